"""`otfs replay`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from blocks import SigmfSource
from flowgraphs.cli import receiver as shared
from flowgraphs.scenario import load_scenario
from otfs_dsp import InputError

RecordingArgument = Annotated[
    list[Path],
    Argument(
        metavar="RECORDING...",
        help="SigMF, WAV, NumPy, MATLAB, GNU Radio's File Meta Sink, or raw IQ. Several files are one antenna each.",
    ),
]
AlignedOption = Annotated[bool, Option("--aligned", help="Frames start at sample 0 and follow back to back.")]
MemberOption = Annotated[str | None, Option(metavar="NAME", help="One recording of an archive, or array of a file.")]
DatatypeOption = Annotated[
    str | None, Option(metavar="TYPE", help="The samples are raw IQ of this type, such as cf32_le, sc16 or cs8.")
]
SampleRateOption = Annotated[float | None, Option(metavar="HZ", help="If the source does not say, or is wrong.")]
FrequencyOption = Annotated[
    float | None, Option(metavar="HZ", help="The centre frequency, if the source does not say, or is wrong.")
]
StartOption = Annotated[
    str | None, Option(metavar="UTC", help="The time of the first sample, such as 2025-03-01T12:00:00.25Z.")
]


def replay(
    recording: RecordingArgument,
    config: shared.ConfigOption = None,
    aligned: AlignedOption = False,
    member: MemberOption = None,
    datatype: DatatypeOption = None,
    sample_rate: SampleRateOption = None,
    frequency: FrequencyOption = None,
    start: StartOption = None,
    detector: shared.DetectorOption = None,
    settings: shared.SettingsOption = None,
    calibration: shared.CalibrationOption = None,
    decode: shared.DecodeOption = True,
    json: shared.JsonOption = False,
    estimates: shared.EstimatesOption = None,
    report: shared.ReportOption = None,
    record: shared.RecordOption = None,
    record_stream: shared.RecordStreamOption = False,
    record_as: shared.RecordAsOption = "cf32_le",
    overwrite: shared.OverwriteOption = False,
    workers: shared.WorkersOption = 1,
    scheduler: shared.SchedulerOption = None,
    processes: shared.ProcessesOption = False,
    stats: shared.StatsOption = False,
) -> None:
    """Receive from a recording."""
    receiver = shared.Receiver.from_arguments(locals())
    link = load_scenario(config).link if config else None
    source = SigmfSource(
        recording, link, member=member, datatype=datatype, sample_rate=sample_rate, frequency_hz=frequency, start=start
    )
    if record and source.reads(record):
        raise InputError("--record must not name the recording that is being replayed")
    shared.Run(receiver, [source], recording[0].name).complete()

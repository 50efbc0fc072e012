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


@shared.with_options
def replay(
    options: shared.Options,
    recording: RecordingArgument,
    config: shared.ConfigOption = None,
    aligned: AlignedOption = False,
    join: Annotated[bool, Option("--join", help="The recordings are consecutive parts of one stream.")] = False,
    member: MemberOption = None,
    datatype: DatatypeOption = None,
    sample_rate: SampleRateOption = None,
    frequency: FrequencyOption = None,
    start: StartOption = None,
) -> None:
    """Receive from a recording."""
    scenario = load_scenario(config) if config else None
    link = scenario.link if scenario else None
    source = SigmfSource(
        recording,
        link,
        member=member,
        datatype=datatype,
        sample_rate=sample_rate,
        frequency_hz=frequency,
        start=start,
        join=join,
    )
    if options.record and source.reads(options.record):
        raise InputError("--record must not name the recording that is being replayed")
    shared.run(options, scenario, [source], recording[0].name, aligned=aligned)

"""`otfs receive`."""

import re
import time
from collections import deque
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from blocks import GnuRadioSource, ReportSink
from blocks.live.backlog import Backlog
from blocks.live.pauses import unheard
from blocks.live.view import LiveView
from blocks.live.warm_up import WarmUp
from blocks.pipe_source import PipeSource
from blocks.recording.utc import parse_utc
from blocks.runtime.processes import processor_s
from flowgraphs.cli import receiver as shared
from flowgraphs.cli import replay as reading
from flowgraphs.cli.terminal import counted, printable, say
from flowgraphs.scenario import load_scenario
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_number

_RECENT_S = 10  # the span of the live page's rates


def receive(
    source: Annotated[
        str, Argument(metavar="SOURCE", help="- for standard input, a named pipe, or the address of a ZeroMQ sink.")
    ],
    config: shared.ConfigOption = None,
    datatype: Annotated[str, Option(metavar="TYPE", help="Of the samples, such as ci16_le or cu8.")] = "cf32_le",
    sample_rate: reading.SampleRateOption = None,
    frequency: reading.FrequencyOption = None,
    start: reading.StartOption = None,
    array: Annotated[
        tuple[int, int] | None, Option(metavar="NY NZ", help="The antennas, if they are not the link file's.")
    ] = None,
    topic: Annotated[str, Option(metavar="KEY", help="Take only the ZeroMQ messages of this key.")] = "",
    timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="End once ZeroMQ has been silent this long.")
    ] = None,
    wait: Annotated[float | None, Option(metavar="SECONDS", help="Give up if ZeroMQ sends nothing so long.")] = None,
    serve: Annotated[int | None, Option(metavar="PORT", help="Show the report live, on the loopback.")] = None,
    aligned: reading.AlignedOption = False,
    detector: Annotated[str, Option(metavar="NAME", help=shared.DETECTOR_HELP)] = "pursuit",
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
    """Receive live, from a pipe or from GNU Radio, until the input ends or Ctrl-C. --start also takes "now"."""
    receiver = shared.Receiver.from_arguments(locals())
    link = load_scenario(config).link if config else Link()
    if array:
        link = replace(link, array=array, positions=None)
    start_ns = None if start in (None, "now") else parse_utc(start, "--start")
    radio = _open(source, link, datatype, sample_rate, frequency, topic, timeout, wait)
    watched = None if serve is None and report is None else ReportSink(report, title=printable(radio.origin))
    with ExitStack() as stack:
        if isinstance(radio, GnuRadioSource):
            _check_options(receiver, radio)
        if watched and serve is not None:
            say(f"Watch at {stack.enter_context(LiveView(serve, watched)).url}")
        if isinstance(radio, GnuRadioSource):
            stack.callback(radio.close)
            _listen(radio)
        drops = isinstance(radio, GnuRadioSource) and radio.pattern == "pub"  # a publisher would drop them unsaid
        backlog = Backlog(radio, drops=drops, start="now" if start == "now" else start_ns)
        run = shared.Run(receiver, [backlog], radio.origin, watched)
        if detector == "pursuit":
            with unheard():
                spare = replace(receiver, aligned=False).stages(backlog.output, backlog.frequency_hz)
            run.graph.connect(run.last, WarmUp(spare))
        pace = _Pace(backlog)
        if watched:
            watched.facts = pace.facts
        centre_hz = backlog.frequency_hz or link.carrier_hz
        tuning = f"{backlog.sample_rate / 1e6:.9g} MS/s around {centre_hz / 1e6:.9g} MHz"
        say(f"Receiving {counted(link.antennas, 'antenna')} of {datatype} at {tuning}, from {radio.origin}.")
        try:
            run.complete()
        finally:
            if backlog.samples:
                say(pace.summary())


def _open(
    source: str,
    link: Link,
    datatype: str,
    sample_rate: float | None,
    frequency_hz: float | None,
    topic: str,
    timeout_s: float | None,
    wait_s: float | None,
) -> PipeSource | GnuRadioSource:
    if sample_rate is not None:
        check_number("--sample-rate", sample_rate, 1e-3)
    if re.fullmatch(r"\w+://.*|([^/]*:)?\d+", source) and not Path(source).exists():
        return GnuRadioSource(
            source,
            link,
            pattern="auto",
            tags="auto",
            vlen="auto",
            topic=topic,
            timeout_s=None if timeout_s is None else check_number("--timeout", timeout_s, 1e-3),
            first_timeout_s=None if wait_s is None else check_number("--wait", wait_s, 1e-3),
            datatype=datatype,
            sample_rate=sample_rate,
            frequency_hz=frequency_hz,
        )
    if topic or timeout_s is not None or wait_s is not None:
        raise InputError("--topic, --timeout and --wait are for ZeroMQ; a pipe ends when its writer closes it")
    if ".sigmf" in Path(source).suffix and Path(source).is_file():
        raise InputError(f"{source} is a recording; give it to otfs replay")
    return PipeSource(source, link, datatype=datatype, sample_rate=sample_rate, frequency_hz=frequency_hz)


def _check_options(receiver: shared.Receiver, radio: GnuRadioSource) -> None:
    """Refuse bad ones before waiting for the sender. Until its rate is known, its centre cannot be judged."""
    backlog = Backlog(radio)
    if radio.output.sample_rate is None:
        backlog.frequency_hz = None
    with unheard():
        shared.Run(receiver, [backlog], radio.origin)


def _listen(radio: GnuRadioSource) -> None:
    say(f"Waiting for samples from {radio.origin}.")
    radio.listen()
    if radio.pattern == "pub" and not radio.tags:
        say("warning: the publisher passes no tags, so samples that it drops cannot be counted; turn on Pass Tags")
    if radio.vlen > 1 and radio.vlen % radio.link.antennas:
        say(f"warning: the sender's items hold {radio.vlen} values, and the link has {radio.link.antennas} antennas")


class _Pace:
    """How the receiver is keeping up."""

    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self._readings = deque([self._reading()])
        self._began = self._readings[0][0]

    def facts(self) -> dict[str, str]:
        """For the report. The rates are since the last time that it asked, or over _RECENT_S if that is longer."""
        readings, backlog = self._readings, self._backlog
        readings.append(self._reading())
        while readings[1][0] < readings[-1][0] - _RECENT_S:
            readings.popleft()
        wall_s, signal_s, processor_s = (now - then for then, now in zip(readings[0], readings[-1], strict=True))
        return {
            "Real-time factor": f"{signal_s / wall_s:.2f}",
            "Cores in use": f"{processor_s / wall_s:.2f}",
            "Behind by": f"{backlog.behind_s:.1f} s",
            "Samples lost": str(backlog.lost),
            "Signal": f"{readings[-1][1]:.1f} s",
        }

    def summary(self) -> str:
        """For the end of the run."""
        now, signal_s, _ = self._reading()
        return f"Took {signal_s:.3f} s of signal in {now - self._began:.1f} s; samples missing: {self._backlog.lost}."

    def _reading(self) -> tuple[float, float, float]:
        return time.monotonic(), self._backlog.samples / self._backlog.sample_rate, processor_s()

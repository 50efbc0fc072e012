"""What `simulate` and `replay` share: their options, and everything downstream of the samples."""

import sys
import time
import tomllib
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, Self

from typer import Option

import blocks
from blocks import Block, Domain, Flowgraph, Frame, Port, Sink, Source
from blocks.chain import Stages, receiver_stages
from blocks.runtime.flowgraph import BlockStats
from flowgraphs.cli.terminal import progress, say
from flowgraphs.cluster import ClusterReplicas
from flowgraphs.scenario import load_array
from otfs_dsp import InputError, Score
from otfs_dsp.detectors import DETECTORS

ConfigOption = Annotated[Path | None, Option(metavar="LINK.toml", help="The link file.")]
DetectorOption = Annotated[str, Option(metavar="NAME", help=f"{', '.join(DETECTORS)}, or your module:function.")]
SettingsOption = Annotated[
    list[str] | None,
    Option("--option", metavar="KEY=VALUE", help="A detector option, such as preset=paper. Repeatable."),
]
CalibrationOption = Annotated[Path | None, Option(metavar="GAINS.npy", help="Each antenna's complex gain, to undo.")]
DecodeOption = Annotated[bool, Option(help="Decode the packets.")]
JsonOption = Annotated[bool, Option("--json", help="Print one line of JSON for each frame, and nothing else.")]
EstimatesOption = Annotated[Path | None, Option(metavar="DIR", help="Save each frame's channel estimates here.")]
ReportOption = Annotated[Path | None, Option(metavar="FILE.html", help="Write a page that shows what happened.")]
RecordOption = Annotated[
    Path | None, Option(metavar="BASE", help="Record the antenna IQ, with the detections, as SigMF.")
]
RecordAsOption = Annotated[str, Option(metavar="TYPE", help="The recording's datatype: cf32_le or ci16_le.")]
OverwriteOption = Annotated[bool, Option("--overwrite", help="Replace an existing recording or estimates.")]
WorkersOption = Annotated[int, Option(min=1, metavar="N", help="Share the frames among this many detector processes.")]
ProcessesOption = Annotated[bool, Option("--processes", help="Give each block a process rather than a thread.")]
StatsOption = Annotated[bool, Option("--stats", help="Show each block's time and queue.")]
SchedulerOption = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster of this scheduler.")]


@dataclass(frozen=True, kw_only=True)
class Receiver:
    """The shared options, as given on the command line."""

    detector: str
    settings: list[str] | None
    calibration: Path | None
    decode: bool
    json: bool
    estimates: Path | None
    report: Path | None
    record: Path | None
    record_as: str
    overwrite: bool
    workers: int
    processes: bool
    stats: bool
    scheduler: str | None = None

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick these options out of a command's arguments."""
        return cls(**{item.name: arguments[item.name] for item in fields(cls) if item.name in arguments})

    def run(self, head: Sequence[Block], port: Port, title: str, *, aligned: bool = False) -> None:
        """Take what `head`, a source and any blocks after it, gives at `port` all the way to the sinks, and sum up."""
        source = head[0]
        assert isinstance(source, Source)
        frequency_hz = getattr(source, "frequency_hz", None)
        stages = self._stages(port, frequency_hz, aligned)
        framed = [*head, *stages.framing]
        chain = [*framed, *stages.front, *stages.back]
        graph = Flowgraph()
        meter = _Meter()
        sinks: list[Sink] = [blocks.JsonSink() if self.json else blocks.ConsoleSink(), meter]
        if self.estimates:
            sinks.append(blocks.EstimatesSink(self.estimates, overwrite=self.overwrite))
        if self.report:
            sinks.append(blocks.ReportSink(self.report, title=f"{title}, {self.detector}"))
        graph.connect(*chain)
        if self.record:
            recorder = blocks.SigmfSink(
                self.record,
                datatype=self.record_as,
                overwrite=self.overwrite,
                provenance=getattr(source, "provenance", None),
                frequency_hz=frequency_hz,
                source_rate=port.sample_rate,
            )
            graph.connect(framed[-1], recorder)
            if port.domain is not Domain.DETECTIONS:
                sinks.append(recorder.annotator)
        for sink in sinks:
            graph.connect(chain[-1], sink)
        meter.total = source.length
        try:
            stats = graph.run(processes=self.processes)
        except KeyboardInterrupt:
            say(f"interrupted after {meter.frames} frames")
            raise
        summary = _summary(meter.frames, meter.devices, meter.score, self.decode)
        print("\n" * (not self.json) + summary, file=sys.stderr if self.json else sys.stdout)
        if self.stats:
            _show_stats(stats, meter)

    def _stages(self, port: Port, frequency_hz: float | None, aligned: bool) -> Stages:
        """The blocks from `port` to packets. The costly ones are replicated if that was asked for."""
        if self.scheduler and self.workers > 1:
            raise InputError("give either --workers or --scheduler")
        stages = receiver_stages(
            port,
            frequency_hz=frequency_hz,
            aligned=aligned,
            detector=self.detector,
            options=_parse_settings(self.settings or []),
            calibration=load_array(self.calibration) if self.calibration else None,
            decode=self.decode,
        )
        if stages.back and self.scheduler:
            return replace(stages, back=[ClusterReplicas(*stages.back, address=self.scheduler)])
        if stages.back and self.workers > 1:
            return replace(stages, back=[blocks.Replicas(*stages.back, workers=self.workers)])
        return stages


class _Meter(blocks.ScoringSink):
    """Also counts and times the frames, and shows progress. It starts after any fork, as the bar's thread must."""

    name = "ScoringSink"
    total: int | None = None
    frames = devices = 0
    first_s = last_s = 0.0

    def start(self) -> None:
        super().start()
        self._stack = ExitStack()
        self._advance: Callable[[int], None] = self._stack.enter_context(progress("frames", self.total))

    def consume(self, frame: Frame) -> None:
        super().consume(frame)
        self.last_s = time.perf_counter()
        self.first_s = self.first_s or self.last_s
        self.frames += 1
        self.devices += len(frame.detection.devices) if frame.detection else 0
        self._advance(1)

    def close(self) -> None:
        self._stack.close()


def _parse_settings(settings: list[str]) -> dict[str, Any]:
    """KEY=VALUE pairs, where a value is TOML or else plain text."""
    options = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or key.strip() in ("link", "algorithm", "self"):
            raise InputError(f"--option takes KEY=VALUE, for one of the detector's options, not {setting!r}")
        try:
            options[key.strip()] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            options[key.strip()] = value
    return options


def _summary(frames: int, devices: int, score: Score, decoded: bool) -> str:
    text = f"{frames} frame{'s' * (frames != 1)}, {devices} detection{'s' * (devices != 1)}."
    if not score.frames:
        return text
    facts = [f"{score.misses} missed", f"{score.false_alarms} false"]
    facts += [] if score.nmse_db is None else [f"NMSE {score.nmse_db:.1f} dB"]
    facts += [f"{score.packets_received} of {score.packets_sent} packets"] * bool(decoded and score.packets_sent)
    return f"{text} Against the truth: {', '.join(facts)}."


def _show_stats(stats: Sequence[BlockStats], meter: _Meter) -> None:
    width = max(len(row.name) for row in stats)
    slowest = max(stats, key=lambda row: row.busy_s)
    say(f"{'block':<{width}}  frames  ms/frame  queue")
    for row in stats:
        figures = f"{row.frames:>6}  {1e3 * row.busy_s / max(row.frames, 1):>8.2f}  {row.queue:>5.1f}"
        say(f"{row.name:<{width}}  {figures}{'  <- busiest' * (row is slowest)}")
    if meter.frames > 1:
        say(f"{(meter.frames - 1) / (meter.last_s - meter.first_s):.1f} frames/s after the first")

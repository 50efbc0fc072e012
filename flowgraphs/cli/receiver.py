"""What `simulate`, `replay` and `receive` share: their options, and the flowgraph from the samples to the terminal."""

import inspect
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import CallbackParam, Context, Option

import blocks
from blocks import Block, Flowgraph, Receiver
from blocks.live.source import LiveSource
from blocks.notices.log import present_log
from blocks.recording.dataset import META, base_name
from blocks.runtime.processes import can_fork
from flowgraphs.cli.summary import Meter, show_stats
from flowgraphs.cli.terminal import counted, printable, say
from flowgraphs.scenario import Scenario
from otfs_dsp import InputError, SatellitePass
from otfs_dsp.detectors import DETECTORS
from otfs_dsp.kernels.memory import keep_freed_memory

Value = TypeVar("Value")


def none_unless_given(context: Context, param: CallbackParam, value: Value) -> Value | None:
    """The callback of an option whose absence means something other than its released default."""
    source = context.get_parameter_source(param.name or "")
    return None if source and source.name == "DEFAULT" else value


SchedulerOption = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster of this scheduler.")]
ConfigOption = Annotated[Path | None, Option(metavar="LINK.toml", help="The link file.")]

_DETECTOR_HELP = (
    f"{', '.join(DETECTORS)}, or your module:function or module:Class."
    f"  [default: {DETECTORS[0]}; pursuit if unslotted or live]"
)
_WORKERS_HELP = "Share the frames or bursts among this many processes.  [default: by the cores]"


@dataclass(frozen=True, kw_only=True)
class Options:
    """The shared options, as given on the command line."""

    detector: Annotated[str | None, Option(metavar="NAME", help=_DETECTOR_HELP)] = None
    settings: Annotated[
        list[str] | None,
        Option("--option", metavar="KEY=VALUE", help="A detector option, such as preset=paper. Repeatable."),
    ] = None
    calibration: Annotated[
        Path | None,
        Option(metavar="FILE", help="From otfs calibrate, or each antenna's complex gain as .npy; to undo."),
    ] = None
    decode: Annotated[bool, Option(help="Decode the packets.")] = True
    json: Annotated[
        bool, Option("--json", help="Print one line of JSON for each frame or burst, and nothing else.")
    ] = False
    estimates: Annotated[Path | None, Option(metavar="DIR", help="Save each frame's channel estimates here.")] = None
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write a page that shows what happened.")] = None
    record: Annotated[
        Path | None, Option(metavar="BASE", help="Record the antenna IQ, with the detections, as SigMF.")
    ] = None
    record_stream: Annotated[
        bool,
        Option("--record-stream", help="Let --record keep the whole stream, and not only the frames that are found."),
    ] = False
    record_as: Annotated[str, Option(metavar="TYPE", help="The recording's datatype, such as ci16_le.")] = "cf32_le"
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing recording or estimates.")] = False
    workers: Annotated[
        int, Option(min=1, max=256, metavar="N", callback=none_unless_given, show_default=False, help=_WORKERS_HELP)
    ] = 1
    scheduler: SchedulerOption = None
    processes: Annotated[bool, Option("--processes", help="Give each block a process rather than a thread.")] = False
    stats: Annotated[bool, Option("--stats", help="Show the chain, its workers, and each block's time.")] = False
    locate: Annotated[
        bool, Option("--locate", help="Give each device a position, by the orbit in the [pass] of --config.")
    ] = False


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the flags of Options after its own. It gets them as its first argument."""
    _, *own = inspect.signature(command).parameters.values()

    @wraps(command)
    def with_flags(**arguments: Any) -> None:
        command(Options(**{item.name: arguments.pop(item.name) for item in fields(Options)}), **arguments)

    parameters = [*own, *inspect.signature(Options).parameters.values()]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(with_flags)["__signature__"] = inspect.Signature(parameters)
    return with_flags


def run(
    options: Options,
    scenario: Scenario | None,
    head: Sequence[Block],
    title: str,
    *,
    aligned: bool = False,
    serve: int | None = None,
) -> None:
    """Receive what the last block of `head` gives, to its end or to an interrupt, and sum up. The first is a source."""
    is_live = isinstance(head[0], LiveSource)
    receiver = _receiver(options, _sky(options, scenario), head[-1], "pursuit" if is_live else None, aligned, serve)
    receiver.title = printable(title)
    assert receiver.input and receiver.input.link
    is_slotted = receiver.input.link.slotted
    printer = blocks.JsonSink() if options.json else blocks.ConsoleSink()
    total = getattr(head[0], "length", None) if is_slotted else None
    meter = Meter(printer, "frame" if is_slotted else "burst", total, shows_progress=not is_live)
    graph = Flowgraph().connect(*head, receiver, meter)
    if options.estimates:
        graph.connect(receiver, blocks.EstimatesSink(options.estimates, overwrite=options.overwrite))
    is_apart = options.processes and _may_fork(head[0])
    outputs = _Outputs(options)
    keep_freed_memory()
    try:
        stats = graph.run(processes=is_apart)
    except KeyboardInterrupt:
        say(f"interrupted after {counted(meter.frames, meter.unit)}")
        raise
    else:
        summary = meter.summary(options.decode, head[-1].unheard if isinstance(head[-1], blocks.LeoChannel) else 0)
        if options.json:
            say(summary)
        else:
            print(f"\n{summary}", flush=True)
        if options.stats:
            show_stats(receiver.choices, stats, meter, is_live, is_apart)
    finally:
        log = present_log()
        if log:
            log.flush()
        for line in filter(None, [log.summary() if log else "", outputs.written()]):
            say(line)


def _sky(options: Options, scenario: Scenario | None) -> SatellitePass | None:
    """The pass to locate by, if that is wanted."""
    if not options.locate:
        return None
    if scenario is None or not isinstance(scenario.propagation, SatellitePass):
        raise InputError("--locate needs an orbit: give --config a link file with a [pass] table")
    return scenario.propagation


def _receiver(
    options: Options, sky: SatellitePass | None, source: Block, detector: str | None, aligned: bool, serve: int | None
) -> Receiver:
    if options.record_stream and not options.record:
        raise InputError("--record-stream needs --record BASE, to say where")
    record = None
    if options.record:
        record = blocks.SigmfSink(options.record, datatype=options.record_as, overwrite=options.overwrite)
    return Receiver(
        source,
        options.detector or detector,
        aligned,
        calibration=options.calibration,
        options=_parse_settings(options.settings or []),
        decode=options.decode,
        workers=options.workers,
        scheduler=options.scheduler,
        report=options.report,
        serve=serve,
        record=record,
        record_stream=options.record_stream,
        locate=sky,
    )


def _may_fork(source: Block) -> bool:
    """Whether each block can be given a process. A ZeroMQ source has a thread from when it listens for its rate."""
    if isinstance(source, blocks.GnuRadioSource) or not can_fork():
        say("warning: --processes is not used, since the input is already being read and a fork would not be safe")
        return False
    return True


class _Outputs:
    """The files that the options ask for, as they were before the run."""

    def __init__(self, options: Options) -> None:
        recording = Path(base_name(options.record) + META) if options.record else None
        paths = {"the recording": recording, "the estimates": options.estimates, "the report": options.report}
        self._paths = {what: path for what, path in paths.items() if path}
        self._before = {what: _modified_ns(path) for what, path in self._paths.items()}

    def written(self) -> str:
        """A line that says where those are that the run has written; empty if there are none."""
        new = [f"{what} to {path}" for what, path in self._paths.items() if _modified_ns(path) != self._before[what]]
        return f"Wrote {', and '.join(new)}." if new else ""


def _modified_ns(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None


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

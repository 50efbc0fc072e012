"""The whole receiver, as one block."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from blocks.files.calibration_file import load_calibration
from blocks.gnuradio_source import GnuRadioSource
from blocks.leo_channel import LeoChannel
from blocks.live.backlog import Backlog
from blocks.live.source import LiveSource
from blocks.live.view import LiveView
from blocks.locator import NO_CLOCK, Locator
from blocks.notices.log import held_notices, tell
from blocks.receiver.chain import Stages, receiver_stages
from blocks.receiver.pauses import ThroughPauses
from blocks.receiver.plan import Plan, Wishes
from blocks.receiver.supervisor import Supervisor
from blocks.report_sink import ReportSink, check_report_path
from blocks.runtime.block import Block, Port, Source
from blocks.runtime.composite import Composite
from blocks.runtime.ending import Ending
from blocks.runtime.flowgraph import Flowgraph
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.ports import check_input
from blocks.runtime.wiring import Wiring, output_of
from blocks.sigmf_sink import SigmfSink
from blocks.stream.source_setup import SourceSetup
from otfs_dsp import InputError, SatellitePass
from otfs_dsp.detectors import Algorithm
from otfs_dsp.errors import check_integer, check_number
from otfs_dsp.frontend.calibration import Calibration
from otfs_dsp.resample import coverage_caution

log = logging.getLogger("otfs")


class Receiver(Composite):
    """From what a `source` gives to detections and packets: all that the `otfs` command does between the two.

    It learns the link, rate, centre and clock from the source, chooses the blocks, and shares them among the cores. It
    warns of a bad input or array. A live source is read without a stop, and its air is skipped if the receiver cannot
    keep up. A flowgraph that has one ends in order at Ctrl-C. It tells what it is doing at the logging level INFO.

    Args:
        source: the block that will feed it.
        detector: a name, or your own function. None is the paper's, or pursuit on an unslotted link.
        aligned: frames start at the first sample and follow back to back, so they need not be searched for.
        sample_rate: is only checked against the source's.
        frequency_hz: the centre frequency, if the source does not know it.
        calibration: to undo: a file from `otfs calibrate`, a Calibration, or each antenna's complex gain [ny, nz].
        options: the detector's.
        decode: also decode the packets.
        workers: how many processes share the work. By default it goes by the cores.
        scheduler: the address of a Dask cluster, whose workers are used instead.
        before: your own blocks, which take and give what the source gives. They see all of it, once and in order.
        report: where to write the HTML report.
        serve: the port at which to show that page while it runs, on the loopback.
        record: a sink for the antenna IQ, which is annotated with the detections.
        record_stream: record the whole stream, and not only the frames that are found.
        locate: the pass whose orbit the array flies. Each device then gets a position, from a Locator.

    Attributes:
        title: the report's.
        choices: once it runs, its chain and its workers in words.
        gives_grids: if false, bursts come as compact frames even where a block or a loop might read their grids.
    """

    gives_grids = True

    def __init__(
        self,
        source: Block,
        detector: str | Algorithm | None = "pursuit",
        aligned: bool = False,
        sample_rate: float | None = None,
        *,
        frequency_hz: float | None = None,
        calibration: str | os.PathLike[str] | np.ndarray | Calibration | None = None,
        options: Mapping[str, Any] | None = None,
        decode: bool = True,
        workers: int | None = None,
        scheduler: str | None = None,
        before: Sequence[Block] = (),
        report: str | os.PathLike[str] | None = None,
        serve: int | None = None,
        record: SigmfSink | None = None,
        record_stream: bool = False,
        locate: SatellitePass | None = None,
    ) -> None:
        self.source = source
        self.input = _checked_port(source, sample_rate)
        self.output = Port(Domain.DETECTIONS, self.input.link)
        self.title: str = getattr(source, "origin", source.name)
        self.choices: dict[str, str] = {}
        self._before = _checked_before(source, before)
        self._frequency_hz = None if frequency_hz is None else check_number("frequency_hz", frequency_hz, 1)
        self._calibration = load_calibration(calibration) if isinstance(calibration, str | os.PathLike) else calibration
        self._chain: dict[str, Any] = {"aligned": aligned, "detector": detector, "options": options, "decode": decode}
        self._workers = None if workers is None else check_integer("workers", workers, 1, 256)
        self._scheduler = scheduler
        self._report = None if report is None else check_report_path(Path(report))
        self._serve = None if serve is None else check_integer("the port", serve, 0, 65535)
        self._record = record
        self._record_stream = record_stream
        assert self.input.link
        self._locators = [] if locate is None else [Locator(self.input.link, locate)]
        if scheduler and (workers or 1) > 1:
            raise InputError("give either workers or a scheduler")
        if not isinstance(record, SigmfSink) and (record is not None or record_stream):
            raise InputError("record must be a SigmfSink, which says where to record")
        with held_notices():  # bad options are refused now, and the run gives the warnings
            self._stages(grids=True)

    def process(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        """Run it alone, on frames of the kind that its source gives."""
        return Flowgraph().connect(_Given(frames, self), self).frames(self)

    @contextmanager
    def expanded(self, wiring: Wiring, ending: Ending) -> Iterator[None]:
        with ExitStack() as stack:
            page = stack.enter_context(self._page(ending))
            backlog = self._read_live(wiring, ending, stack)
            feeder = wiring.upstream[self][0]
            head = [feeder, *self._before][-1]
            setup = self._setup()
            if self._locators and setup.clock.value is None:
                raise InputError(NO_CLOCK)
            stages = self._stages(grids=self._are_grids_needed(wiring.consumers(self), page))
            self._announce(stages, setup, backlog)

            length = getattr(wiring.origin(self), "length", None)
            wishes = Wishes(length=length, live=bool(backlog), workers=self._workers, scheduler=self._scheduler)
            plan = Plan(stages, wishes)
            self.choices = {"chain": stages.in_words(), "workers": plan.sharing}
            supervisor = stack.enter_context(Supervisor(stages, setup, self._calibration, backlog, ending))
            blocks = _through_pauses(plan.blocks, stages, supervisor) if backlog else plan.blocks
            wiring.replace(self, [*self._before, *blocks, *self._locators])
            supervisor.attach(wiring, head, [head, *blocks][-1], self._locators)
            last = [head, *blocks, *self._locators][-1]
            if page:
                self._connect_page(wiring, page, stages, supervisor, head, last)
            if self._record:
                framed = blocks[len(stages.framing) - 1] if stages.framing and not self._record_stream else feeder
                self._connect_record(wiring, self._record, stages, framed, last)
            with backlog.reading_ahead() if backlog else ExitStack():  # a radio cannot wait while kernels compile
                plan.rehearse()
            yield

    def _setup(self) -> SourceSetup:
        port = self.source.output
        assert port and port.link
        return getattr(self.source, "setup", None) or SourceSetup.given(port.link, port.sample_rate, None, "cf32_le")

    def _stages(self, grids: bool) -> Stages:
        """Until GNU Radio has told its rate, its centre cannot be judged."""
        source = self.source
        assert source.output
        frequency_hz = self._frequency_hz or getattr(source, "frequency_hz", None)
        if isinstance(source, GnuRadioSource) and not source.is_listening and source.output.sample_rate is None:
            frequency_hz = None
        calibration = self._calibration
        return receiver_stages(
            source.output, frequency_hz=frequency_hz, calibration=calibration, grids=grids, **self._chain
        )

    def _are_grids_needed(self, consumers: list[Block], page: ReportSink | None) -> bool:
        return (self.gives_grids and any(block.needs_grids for block in consumers)) or bool(page and page.needs_grids)

    def _read_live(self, wiring: Wiring, ending: Ending, stack: ExitStack) -> Backlog | None:
        """Put a Backlog in the place of a live source, once that knows what its samples are."""
        source = wiring.origin(self)
        if not isinstance(source, LiveSource):
            return source if isinstance(source, Backlog) else None
        stack.callback(source.close)
        if isinstance(source, GnuRadioSource) and not source.is_listening:
            log.info("Waiting for samples from %s.", source.origin)
            source.listen(unless=ending.is_requested)
        backlog = Backlog(source)
        wiring.replace(source, [backlog])
        return backlog

    def _announce(self, stages: Stages, setup: SourceSetup, backlog: Backlog | None) -> None:
        link = stages.link
        if backlog:
            caution = coverage_caution(link, backlog.sample_rate, stages.frequency_hz)
            if caution:
                log.warning("%s", caution)
            log.info("Receiving %d antenna%s from %s.", link.antennas, "s" * (link.antennas > 1), backlog.source.origin)
        log.info("%s", setup.sentence())
        if stages.in_bursts and link.slotted:
            log.info("Receiving in bursts: %s.", stages.why_bursts)

    @contextmanager
    def _page(self, ending: Ending) -> Iterator[ReportSink | None]:
        """The report, if one is wanted. It is saved last of all, so that it has every warning."""
        if self._report is None and self._serve is None:
            yield None
            return
        assert self.input and self.input.link
        page = ReportSink(self._report, title=self.title)
        page.needs_grids = not self.input.link.shared_pilots  # they feed only the constellations, which a fleet omits
        with ExitStack() as stack:
            if self._serve is not None:
                log.info("Watch at %s", stack.enter_context(LiveView(self._serve, page)).url)
            page.file.hold(self)
            try:
                yield page
            finally:
                if self._report and ending.is_signalled and ending.has_begun:
                    tell("Finishing: drawing the report. Ctrl-C now abandons it.")
                page.file.release(self)

    def _connect_page(
        self, wiring: Wiring, page: ReportSink, stages: Stages, supervisor: Supervisor, head: Block, last: Block
    ) -> None:
        page.title = f"{self.title}, {getattr(stages.detector, '__name__', stages.detector)}"
        page.frequency_hz = stages.frequency_hz
        page.source = self._setup().sentence()
        if supervisor.status:
            page.facts = supervisor.status.facts
            page.state = supervisor.status.state
        elif isinstance(channel := self.source, LeoChannel):
            page.facts = lambda: {"Below the mask": str(channel.unheard)} if channel.unheard else {}
        wiring.connect(last, page)
        if stages.given.domain in (Domain.STREAM, Domain.ANTENNA_IQ):
            wiring.connect(head, page.spectrum)

    def _connect_record(self, wiring: Wiring, record: SigmfSink, stages: Stages, samples: Block, last: Block) -> None:
        provenance = getattr(self.source, "provenance", {})
        record.describe(provenance, stages.frequency_hz, stages.given.sample_rate, self._setup())
        wiring.connect(samples, record)
        if stages.given.domain is not Domain.DETECTIONS:
            wiring.connect(last, record.annotator)


def _through_pauses(blocks: list[Block], stages: Stages, supervisor: Supervisor) -> list[Block]:
    """The same blocks, with the last that takes the stream made to give what is in hand at a pause."""
    last = [block for block in blocks if block.input and block.input.domain is Domain.STREAM][-1]
    return [ThroughPauses(block, stages.on_stream, supervisor.in_hand) if block is last else block for block in blocks]


def _checked_port(source: Block, sample_rate: float | None) -> Port:
    if not isinstance(source, Block):
        raise InputError(f"a Receiver takes its source, such as a PipeSource or a SigmfSource, not {source!r:.60}")
    port = source.output
    if not port or not port.domain or not port.link:
        raise InputError(f"a Receiver learns its link from its source, and the output of {source.name} names none")
    own_rate = port.sample_rate or port.link.sample_rate
    if sample_rate is not None and sample_rate != own_rate:
        raise InputError(f"{source.name} gives {own_rate:.9g} samples a second; give it the sample_rate")
    return port


def _checked_before(source: Block, before: Sequence[Block]) -> list[Block]:
    blocks: list[Block] = [before] if isinstance(before, Block) else list(before)
    output_of([source, *blocks])
    return blocks


class _Given(Source):
    """Frames that a receiver is to take in place of its source's."""

    local = True

    def __init__(self, frames: Iterable[Frame], receiver: Receiver) -> None:
        self.output = receiver.input
        self.length = getattr(frames, "length", None)
        self._frames = frames
        self._receiver = receiver

    def frames(self) -> Iterator[Frame]:
        for frame in self._frames:
            yield check_input(frame, self.output, self._receiver.name)

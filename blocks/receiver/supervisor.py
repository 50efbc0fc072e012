"""What looks on while a Receiver runs, and accounts for every sample when it ends."""

import logging
from typing import Self

import numpy as np

from blocks.live.backlog import Backlog
from blocks.live.health import HealthWatch
from blocks.live.status import LiveStatus
from blocks.locator import Locator
from blocks.notices.log import notify
from blocks.pipe_source import PipeSource
from blocks.receiver.chain import Stages
from blocks.receiver.in_hand import InHand
from blocks.runtime.block import Block
from blocks.runtime.ending import Ending
from blocks.runtime.frame import Domain
from blocks.runtime.wiring import Tap, Wiring
from blocks.stream.source_setup import Basis, SourceSetup
from otfs_dsp import InputError
from otfs_dsp.frontend.calibration import Calibration

log = logging.getLogger("otfs")


class Supervisor:
    """For one run of some `stages`. Leave it after the blocks have closed, however the run has ended.

    Attributes:
        in_hand: the samples that the receiver has not finished with.
        status: how a live run is going.
    """

    def __init__(
        self,
        stages: Stages,
        setup: SourceSetup,
        calibration: np.ndarray | Calibration | None,
        backlog: Backlog | None,
        ending: Ending,
    ) -> None:
        self.in_hand = InHand()
        self._health = HealthWatch(
            stages.given,
            stages.frequency_hz,
            calibration,
            self.in_hand.recall,
            is_live=bool(backlog),
            is_emulated=setup.sample_rate.basis is Basis.EMULATOR,
        )
        self.status = LiveStatus(backlog, self._health) if backlog else None
        self._is_stream = stages.given.domain is Domain.STREAM
        self._rate = stages.given.sample_rate or stages.link.sample_rate
        self._backlog = backlog
        self._ending = ending

    def attach(self, wiring: Wiring, head: Block, last: Block, locators: list[Locator]) -> None:
        """Tap what goes into the receiver from its `head`, and what comes out of its `last` block.

        The `locators` are told of any fault in the array.
        """
        for locator in locators:
            locator.array_fault = self._health.array_fault
        self._ending.at_stake = lambda: f"up to {self._unfinished() / self._rate:.3g} s of signal"
        wiring.tap(head, self.in_hand.tap)
        if self._is_stream:
            self.in_hand.on_settled = self._health.feed
            wiring.tap(last, Tap(self._health.note))
        if self._backlog and (status := self.status):
            wiring.tap(self._backlog, Tap(lambda _: status.look()))
            source = self._backlog.source
            source.on_retune = self._health.note_retune
            self._health.realign = source.realign if isinstance(source, PipeSource) else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: object) -> None:
        abandoned = self._unfinished()
        has_reader_left = kind is GeneratorExit or (error and isinstance(error.__cause__, BrokenPipeError))
        if abandoned and (self._ending.is_signalled or not has_reader_left):
            text = f"the run was stopped before its end: up to {abandoned / self._rate:.3g} s of signal are abandoned"
            notify("abandoned samples", text, count=abandoned)
        elif not abandoned and not kind and self._is_stream and self.in_hand.taken:
            self.in_hand.release()
            self._health.report()
        if self._backlog and self.status:
            if self._backlog.queue.came:
                log.info("%s", self.status.summary(abandoned))
            elif not kind and not self._ending.is_requested():
                raise InputError(f"no sample came from {self._backlog.source.origin}; did the radio's program start?")

    def _unfinished(self) -> int:
        """The samples that have come, and are neither received nor skipped."""
        if self._backlog is None:
            return self.in_hand.samples
        queue = self._backlog.queue
        on_their_way = 0 if self.in_hand.is_finished else max(queue.taken - self.in_hand.taken, 0)
        return queue.samples + on_their_way + self.in_hand.samples

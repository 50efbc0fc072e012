"""What every source of live samples does: it counts them on through restarts, and dates them."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime

from blocks.live.pace import Pace
from blocks.notices.log import notify
from blocks.runtime.block import Port, Source
from blocks.runtime.frame import Frame
from blocks.stream.clock import SECOND_NS, ArrivalClock, time_after
from blocks.stream.source_setup import Basis, Setting, SourceSetup
from blocks.stream.utc import format_utc, parse_utc

_NOW = "now"


class LiveSource(Source):
    """A source whose samples come from another program, as that makes them. A subclass writes `_chunks`.

    `start` is the UTC of the first sample, and overrides the sender's own clock. With "now", samples are dated by when
    they arrive.

    Attributes:
        frequency_hz: the centre frequency, if it is known.
        arrived_at: the `time.monotonic` at which the latest chunk came, if that was before the source was asked for it.
        pace: how fast the samples come.
        on_retune: is called with the position at which the radio has been retuned or restarted.
    """

    local = True
    output: Port
    frequency_hz: float | None = None
    arrived_at: float | None = None

    def __init__(self, setup: SourceSetup, start: str | datetime | None = None) -> None:
        self._is_dated_now = start == _NOW
        self._start_ns = None if start is None or self._is_dated_now else parse_utc(start, "start")
        self._setup = setup
        self._has_restarted = False
        self.pace = Pace(setup.sample_rate.value)
        self.on_retune: Callable[[int], None] | None = None

    @property
    def origin(self) -> str:
        """Where the samples come from, for messages."""
        return self.name

    @property
    def setup(self) -> SourceSetup:
        """What the samples are taken to be, and on whose word."""
        if self._start_ns is None and not self._is_dated_now:
            return self._setup
        clock = "this computer's" if self._start_ns is None else format_utc(self._start_ns)
        return replace(self._setup, clock=Setting(clock, Basis.FLAG))

    @setup.setter
    def setup(self, setup: SourceSetup) -> None:
        self._setup = setup

    @property
    def unseen_losses(self) -> str | None:
        """Why the chunks' `lost` may not count every missing sample; or None if it does."""
        return "the sender started again" if self._has_restarted else None

    @property
    def cannot_wait(self) -> bool:
        """Whether the sender would lose samples if it were held back, as a radio would."""
        return self.pace.is_real_time

    def frames(self) -> Iterator[Frame | None]:
        rate = self._setup.sample_rate.value
        self.pace = Pace(rate)
        arrival_clock = ArrivalClock(rate)
        elapsed = 0  # samples since the first, those that were lost included
        for chunk in self._rising(self._chunks()):
            if chunk is not None:
                arrived_at = self.arrived_at or time.monotonic()
                self.pace.note(chunk.lost + len(chunk.samples), arrived_at)
                elapsed += chunk.lost
                if self._is_dated_now:
                    chunk = chunk.replace(time_ns=self._time_by_arrival(arrival_clock, chunk, elapsed, arrived_at))
                elif self._start_ns is not None:
                    chunk = chunk.replace(time_ns=time_after(self._start_ns, elapsed, rate))
                elapsed += len(chunk.samples)
            yield chunk

    def _chunks(self) -> Iterator[Frame | None]:
        """The stream as the sender counts and dates it, with None while nothing comes."""
        raise NotImplementedError

    def _rising(self, chunks: Iterator[Frame | None]) -> Iterator[Frame | None]:
        """Where the sender counts afresh, our positions go on, after a break."""
        end = 0
        shift = 0  # from the sender's positions to ours
        for chunk in chunks:
            if chunk is not None:
                if chunk.sample_start + shift < end:
                    self._has_restarted = True
                    notify("restarts", f"the sender started again at sample {end}; what it missed meanwhile is unknown")
                    self._retuned(end)
                    shift = end - chunk.sample_start
                    chunk = chunk.replace(after_break=True)
                if shift:
                    chunk = chunk.replace(sample_start=chunk.sample_start + shift)
                end = chunk.sample_start + len(chunk.samples)
            yield chunk

    def _retuned(self, position: int) -> None:
        if self.on_retune:
            self.on_retune(position)

    def _time_by_arrival(self, clock: ArrivalClock, chunk: Frame, elapsed: int, arrived_at: float) -> int:
        arrival_ns = time.time_ns() - round((time.monotonic() - arrived_at) * SECOND_NS)
        time_ns, remark = clock.take(elapsed, len(chunk.samples), arrival_ns, self.pace.is_real_time)
        if remark:
            notify("steps of the clock", f"at sample {chunk.sample_start}, {remark}")
        return time_ns

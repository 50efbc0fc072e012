"""Frames whose places are not known."""

import logging
from collections.abc import Iterator

from blocks.runtime.frame import Frame
from blocks.runtime.stream import FrameCutter, SampleBuffer
from blocks.slot_watch import SlotWatch
from otfs_dsp.acquisition.diagnosis import Diagnosis
from otfs_dsp.acquisition.gate import Gate
from otfs_dsp.acquisition.timing import LEEWAY, FrameSearch

log = logging.getLogger("otfs")


class FrameSynchroniser(FrameCutter):
    """Finds frames in a stream by their pilots. The size of the chunks makes no difference.

    Pilots cannot tell a late frame from a long delay, so each frame starts at its earliest arrival, which puts every
    path inside the guard. Delays are measured from there. After a frame, the search looks first where the next would
    follow; otherwise it slides on. Frames that are cut, or broken by lost samples, are skipped, and devices outside a
    frame's guard are named in a warning.

    Attributes:
        gated: it passes over stretches that hold no signal strong enough to decode. If false, it searches them all,
            which finds devices some 6 dB weaker still, at many times the cost of an idle channel.
        warns: if the stream ends with no frame found, it says so, and why if it can tell.
    """

    gated = True
    warns = True

    def start(self) -> None:
        super().start()
        self._search = FrameSearch(self.link)
        self._watch = SlotWatch(self.link, self._ratio)
        self._diagnosis = Diagnosis(self.link)

    def work(self, frame: Frame) -> Iterator[Frame]:
        if self.warns and not self.count and self._ratio == 1:  # resampling hides what was wrong with a capture
            self._diagnosis.feed(frame.samples)
        return super().work(frame)

    def begin(self, chunk: Frame, previous: SampleBuffer | None) -> None:
        self._gate = Gate(self.link, chunk.sample_start)
        self._first = chunk.sample_start - self._search.slack
        self._earliest = chunk.sample_start - self.link.frame_samples
        self._expected = True  # that a frame is at `_first`

    def cut(self, buffer: SampleBuffer, ended: bool) -> Iterator[int]:
        link, search = self.link, self._search
        shortest = link.frame_samples - link.guard_bins - LEEWAY  # what a frame's end may lack is only guard
        while self._first + (shortest if ended else search.lookahead) <= buffer.end:
            if not self._expected and self._moves_on(buffer):
                continue
            found, self._expected = search.look(buffer.read, self._first), False
            if found is None or found.start < self._earliest:
                self._first += search.lags
                continue
            self._gate.occupied(found.start + link.frame_samples + link.guard_bins)
            if not found.whole or found.start < buffer.origin - LEEWAY or found.start + shortest > buffer.end:
                log.warning("a frame near sample %d is cut or has lost samples, and is skipped", max(found.start, 0))
                self._earliest = found.start + link.guard_bins + 1
                self._first += search.lags
            else:
                yield max(found.start, buffer.origin)
                self._watch.note(found.start, found.strays)
                self._earliest = found.start + link.frame_samples // 2
                self._first = max(found.start + link.frame_samples - search.slack, self._first + 1)
                self._expected = True
        buffer.discard(min(self._first - search.lookback, self._watch.check(buffer, ended)))

    def finish(self) -> Iterator[Frame]:
        yield from super().finish()
        if self.warns and not self.count:
            log.warning("%s", self._diagnosis.warning(0))

    def _moves_on(self, buffer: SampleBuffer) -> bool:
        """Pass over starts that are not worth a look. False if the next one is."""
        if not self.gated:
            return False
        if (later := self._gate.skip(buffer.read, self._first, buffer.end - self.link.frame_samples)) > self._first:
            self._first = later
            return True
        if self._search.is_wide:
            self._first, self._expected = self._search.next_likely(buffer.read, self._first)
        return self._search.is_wide

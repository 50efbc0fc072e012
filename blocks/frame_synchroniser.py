"""Frames whose places are not known."""

import logging
from collections.abc import Iterator

from blocks.runtime.frame import Frame
from blocks.runtime.stream import FrameCutter, SampleBuffer
from otfs_dsp.acquisition.timing import FrameSearch

log = logging.getLogger("otfs")

_LEEWAY = 2  # samples that a frame may seem to stick out of a capture, since arrivals between taps are rounded outwards


class FrameSynchroniser(FrameCutter):
    """Finds frames in a stream by their pilots. The size of the chunks makes no difference.

    Pilots cannot tell a late frame from a long delay, so each frame starts at its earliest arrival, which puts every
    path inside the guard. Delays are measured from there. After a frame, the search looks first where the next would
    follow; otherwise it slides on. Frames that are cut, or broken by lost samples, are skipped.
    """

    def begin(self, chunk: Frame, previous: SampleBuffer | None) -> None:
        self._search = FrameSearch(self.link)
        self._first = chunk.sample_start - self._search.slack
        self._earliest = chunk.sample_start - self.link.frame_samples

    def cut(self, buffer: SampleBuffer, ended: bool) -> Iterator[int]:
        link, search = self.link, self._search
        shortest = link.frame_samples - link.guard_bins - _LEEWAY  # what a frame's end may lack is only guard
        while self._first + (shortest if ended else search.lookahead) <= buffer.end:
            found = search.look(buffer.read, self._first)
            if found is None or found.start < self._earliest:
                self._first += search.lags
            elif not found.whole or found.start < buffer.origin - _LEEWAY or found.start + shortest > buffer.end:
                log.warning("a frame near sample %d is cut or has lost samples, and is skipped", max(found.start, 0))
                self._earliest = found.start + link.guard_bins + 1
                self._first += search.lags
            else:
                yield max(found.start, buffer.origin)
                self._earliest = found.start + link.frame_samples // 2
                self._first = max(found.start + link.frame_samples - search.slack, self._first + 1)
            buffer.discard(self._first - search.lookback)

    def finish(self) -> Iterator[Frame]:
        yield from super().finish()
        if not self.count:
            log.warning("no frame was found; check that the link parameters and pilots are the transmitters'")

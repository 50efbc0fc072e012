"""How long a stretch is. Lengths are in frame times, and are those of a stretch's own part."""

import math

from otfs_dsp import Link
from otfs_dsp.memory_limit import memory_limit

MIN_LENGTH = 16  # a judgement: the overlaps then add 6/16 to the work
MAX_LENGTH = 128  # and here under 5%
MAX_LIVE_LENGTH = 64  # a judgement between that cost and the delay
_MAX_BYTES = 80 << 20  # unless it is of MIN_LENGTH; a judgement
_MAX_SHARE_OF_MEMORY = 1 / 16  # for one stretch on each worker; with their copies, about a third is then in use


class StretchLength:
    """For a stream of `frame_time` samples a frame, shared among `workers`.

    A recording is cut into equal stretches, the same number for each worker if its `length` is known. A `live` stream
    is cut as soon as a worker is free.
    """

    def __init__(self, link: Link, frame_time: float, workers: int, length: int | None, live: bool) -> None:
        affordable_bytes = min(_MAX_BYTES, _MAX_SHARE_OF_MEMORY * memory_limit() / workers)
        affordable = int(affordable_bytes / (8 * link.antennas * frame_time))
        longest = max(min(affordable, MAX_LIVE_LENGTH if live else MAX_LENGTH), MIN_LENGTH)
        if length:
            rounds = math.ceil(length / (workers * longest))
            longest = max(math.ceil(length / (workers * rounds)), MIN_LENGTH)
        self._longest = longest
        self._frame_s = link.frame_s
        self._is_live = live
        self._length = MIN_LENGTH if live else longest

    def due(self, ready: int, is_worker_free: bool) -> int:
        """The length to cut now, of so much that is `ready`; or 0, to wait for more."""
        least = MIN_LENGTH if self._is_live and is_worker_free else self._length
        return min(ready, self._length) if ready >= least else 0

    def learn(self, frame_times: float, took_s: float, workers: int) -> None:
        """Limit the next live stretches, given how long one of this many frame times took.

        Work that has been handed out cannot be skipped, so it sets how soon the receiver recovers from a crowd. None is
        to take longer than the longest may while the workers keep up. A crowd may come at any moment, so a stretch is
        also at most about twice as long as the last.
        """
        if self._is_live:
            allowed_s = self._longest * self._frame_s * workers
            length = frame_times * min(allowed_s / max(took_s, 1e-9), 2)
            self._length = max(min(int(length), self._longest), MIN_LENGTH)

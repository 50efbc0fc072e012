"""The chunks that wait for a busy receiver, and which of them it skips."""

from collections import deque
from typing import NamedTuple

import numpy as np

from blocks.runtime.frame import Frame
from blocks.stream.continuity import Heading

_MIN_BYTES = 1024  # that a chunk is counted as, for its bookkeeping


class _Waiting(NamedTuple):
    arrived_at: float
    chunk: Frame


class ChunkQueue:
    """A queue of a stream's chunks, from which the oldest can be skipped. It has no lock of its own.

    Scraps would hold no whole frame. So after a skip, a run of `min_run` samples is set aside, and is never skipped.

    Attributes:
        size: the bytes that wait, without those set aside.
        came: how many samples have been put in.
        missing: how many more their source is known to have lost.
        taken: how many have been taken out.
        skipped: how many have been skipped. The next chunk that is taken counts them as lost.
    """

    def __init__(self, min_run: float) -> None:
        self.size = 0
        self.came = 0
        self.missing = 0
        self.taken = 0
        self.skipped = 0
        self._min_run = min_run
        self._waiting: deque[_Waiting] = deque()
        self._set_aside: deque[_Waiting] = deque()
        self._gap = 0  # samples missing before the first that waits
        self._told = 0  # of those skipped

    def __bool__(self) -> bool:
        return bool(self._set_aside or self._waiting)

    @property
    def oldest_arrival(self) -> float:
        """When the next chunk came. The queue must not be empty."""
        return (self._set_aside or self._waiting)[0].arrived_at

    @property
    def samples(self) -> int:
        """How many wait in all."""
        return self.came - self.taken - self.skipped

    @property
    def skipped_share(self) -> float:
        """The share of all that came which was skipped."""
        return self.skipped / max(self.came, 1)

    def put(self, chunk: Frame, arrived_at: float) -> None:
        """Add a chunk at the end."""
        self._waiting.append(_Waiting(arrived_at, chunk))
        self.size += _cost(chunk)
        self.came += len(chunk.samples)
        self.missing += chunk.lost

    def trim(self, size: int) -> None:
        """Skip the oldest chunks until no more than this many bytes wait, or only one chunk."""
        while self.size > size and len(self._waiting) > 1:
            self._skip_oldest()

    def take(self, max_samples: float, catch_up: bool = False) -> tuple[Frame, int]:
        """The next chunks, joined as far as they follow on, up to about `max_samples`; and the samples newly skipped.

        With `catch_up`, or if chunks have been trimmed, it first skips to the newest run.
        """
        if not self._set_aside and (catch_up or self._gap):
            self._set_newest_aside()
        pop = self._set_aside.popleft if self._set_aside else self._pop_waiting
        queue = self._set_aside or self._waiting
        first = pop().chunk
        pieces = [first.samples]
        count = len(first.samples)
        while queue and count < max_samples and Heading.of(first).covers(queue[0].chunk, count):
            pieces.append(pop().chunk.samples)
            count += len(pieces[-1])
        self.taken += count
        newly_skipped = self.skipped - self._told
        self._told = self.skipped
        return first.replace(samples=np.concatenate(pieces)) if len(pieces) > 1 else first, newly_skipped

    def _pop_waiting(self) -> _Waiting:
        item = self._waiting.popleft()
        self.size -= _cost(item.chunk)
        return item

    def _skip_oldest(self) -> int:
        chunk = self._pop_waiting().chunk
        self._gap += chunk.lost + len(chunk.samples)
        self.skipped += len(chunk.samples)
        return len(chunk.samples)

    def _set_newest_aside(self) -> None:
        left = self.samples
        while len(self._waiting) > 1 and left - len(self._waiting[0].chunk.samples) >= self._min_run:
            left -= self._skip_oldest()
        arrived_at, first = self._pop_waiting()
        self._set_aside.append(_Waiting(arrived_at, first.replace(lost=first.lost + self._gap)))
        self._gap = 0
        while self._waiting:
            self._set_aside.append(self._pop_waiting())


def _cost(chunk: Frame) -> int:
    return max(chunk.samples.nbytes, _MIN_BYTES)

"""What the receiver has taken, and has not finished with."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from itertools import islice

import numpy as np

from blocks.runtime.frame import Domain, Frame
from blocks.runtime.wiring import Tap
from blocks.stream.buffer import between


class InHand:
    """The frames that have gone into the receiver, and whose results have not all come out. Any thread may read it.

    They are what a fresh receiver would need, to carry on from this one. So they are what a pause is previewed from,
    what holds the samples of a burst that has just been decoded, and what a stop abandons.

    Attributes:
        tap: for the block that feeds the receiver.
        on_settled: is given each frame once it is finished with, on that block's thread.
        taken: how many samples have gone in.
        fed_at: the `time.monotonic` of the latest.
    """

    def __init__(self) -> None:
        self.tap = Tap(self._take)
        self.on_settled: Callable[[Frame], None] = lambda frame: None
        self.taken = 0
        self.fed_at = 0.0
        self._frames: deque[Frame] = deque()
        self._released = 0  # frames
        self._lock = threading.Lock()

    @property
    def samples(self) -> int:
        """How many are in hand."""
        return sum(map(_length, self.frames()))

    @property
    def is_finished(self) -> bool:
        """Whether the receiver, and every block after it, has come to the end of the stream."""
        return self.tap.settled() == math.inf

    def frames(self) -> list[Frame]:
        """Those in hand, in order."""
        with self._lock:
            return list(islice(self._frames, self._newly_settled(), None))

    def recall(self, first: int, count: int) -> np.ndarray | None:
        """[time, antenna] of a stream from position `first`, if all those samples are here."""
        with self._lock:
            pieces = [chunk.samples for chunk in between(self._frames, first, first + count)]
        return np.concatenate(pieces) if sum(map(len, pieces)) == count else None

    def release(self) -> None:
        """Pass on the frames that have settled."""
        with self._lock:
            settled = [self._frames.popleft() for _ in range(self._newly_settled())]
            self._released += len(settled)
        for frame in settled:
            self.on_settled(frame)

    def _newly_settled(self) -> int:
        return int(max(min(self.tap.settled() - self._released, len(self._frames)), 0))

    def _take(self, frame: Frame | None) -> None:
        self.release()
        if frame is not None:
            with self._lock:
                self._frames.append(frame)
            self.taken += _length(frame)
            self.fed_at = time.monotonic()


def _length(frame: Frame) -> int:
    return len(frame.samples) if frame.domain is Domain.STREAM else frame.link.frame_samples

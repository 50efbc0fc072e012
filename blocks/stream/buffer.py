"""The recent samples of a stream, readable by position."""

from collections.abc import Iterable, Iterator

import numpy as np

from blocks.runtime.frame import Frame
from blocks.runtime.input_aligner import split_chunk
from otfs_dsp.kernels.memory import empty


class SampleBuffer:
    """The samples `start` to `end` of an unbroken run, which began at `origin`."""

    def __init__(self, origin: int, antennas: int) -> None:
        self.origin = origin
        self.start = origin
        self.end = origin
        self._antennas = antennas
        self._chunks: list[np.ndarray] = []

    def append(self, samples: np.ndarray) -> None:
        """Add samples [time, antenna] at the end."""
        self._chunks.append(samples)
        self.end += len(samples)

    def discard(self, before: int) -> None:
        """Let go of the chunks that end at or before this sample."""
        count = 0
        while count < len(self._chunks) and self.start + len(self._chunks[count]) <= before:
            self.start += len(self._chunks[count])
            count += 1
        del self._chunks[:count]

    def read(self, first: int, count: int) -> np.ndarray:
        """[time, antenna] from sample `first`, with zeros outside the run. Copies only if it spans chunks."""
        pieces = []
        position = self.start
        for chunk in self._chunks:
            if position < first + count and position + len(chunk) > first:
                pieces.append(chunk[max(first - position, 0) : first + count - position])
            position += len(chunk)
        if len(pieces) == 1 and len(pieces[0]) == count:
            return pieces[0]
        missing = count - sum(map(len, pieces))
        if missing:
            zeros = np.zeros((missing, self._antennas), np.complex64)
            leading = max(self.start - first, 0)
            pieces = [zeros[:leading], *pieces, zeros[leading:]]
        joined = empty((count, self._antennas))
        return np.concatenate(pieces, out=joined) if count else joined


def between(chunks: Iterable[Frame], first: int, end: float) -> Iterator[Frame]:
    """Some chunks, trimmed to the samples from position `first` to before `end`."""
    for chunk in chunks:
        if chunk.sample_start >= end or chunk.sample_start + len(chunk.samples) <= first:
            continue
        if chunk.sample_start < first:
            _, chunk = split_chunk(chunk, first - chunk.sample_start)
        if chunk.sample_start + len(chunk.samples) > end:
            chunk, _ = split_chunk(chunk, int(end) - chunk.sample_start)
        yield chunk

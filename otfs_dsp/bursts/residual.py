"""The recent samples of a stream, less the bursts that have been cancelled."""

import numpy as np

from otfs_dsp.sync.squelch import slice_covariances


class Residual:
    """The latest samples of a stream whose frames last `hop` samples. Places count from the stream's start.

    The last `memory` samples are always there. Before the stream's start they are zeros.

    Attributes:
        end: how many samples have been appended.
    """

    def __init__(self, antennas: int, hop: int, memory: int) -> None:
        self._hop = hop
        self._memory = memory
        self._samples = np.zeros((3 * memory, antennas), np.complex64)  # spare room, so that few are ever moved
        self._origin = -memory  # the place of the first of them
        self._slices: dict[int, np.ndarray] = {}  # by the place of their frame time
        self.end = 0

    def append(self, samples: np.ndarray) -> None:
        """Add samples [time, antenna] at the end, no more than `memory` at once."""
        if self.end + len(samples) - self._origin > len(self._samples):
            origin = self.end + len(samples) - self._memory
            self._samples[: self.end - origin] = self.read(origin, self.end - origin)
            self._origin = origin
            self._slices = {first: slices for first, slices in self._slices.items() if first >= origin}
        self.read(self.end, len(samples))[:] = samples
        self.end += len(samples)

    def read(self, first: int, count: int) -> np.ndarray:
        """A view [time, antenna], which must not be changed."""
        return self._samples[first - self._origin : first - self._origin + count]

    def edit(self, first: int, count: int) -> np.ndarray:
        """A view [time, antenna], which may be changed until `slices` is next asked for."""
        for place in range(first - first % self._hop, first + count, self._hop):
            self._slices.pop(place, None)
        return self.read(first, count)

    def slices(self, first: int) -> np.ndarray:
        """`slice_covariances` of the frame time from `first`, a multiple of `hop`. They are kept until it is edited."""
        if first not in self._slices:
            self._slices[first] = slice_covariances(self.read(first, self._hop), self._hop)
        return self._slices[first]

"""Where a search for frames is not worth its cost.

A burst that can be decoded adds its SNR to an eigenvalue of the array's covariance, relative to that of the noise:

    R v = lambda R0 v,    lambda = 1 + snr

whichever device sends it, and whatever its Doppler. R0 comes from the latest samples in which the search found nothing,
so the noise may have any level or colour, and one antenna is enough. Until there is an R0, and whenever the noise has
changed, everything is searched.
"""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import zherk
from scipy.linalg.lapack import zhegv

from otfs_dsp.acquisition.pilot_scan import Reader
from otfs_dsp.link import Link
from otfs_dsp.packets.packet import payload_limit

_SLICES = 8  # in a frame
_REMEMBERED = 3 * _SLICES  # quiet ones
_HEADS = 1, 2, 4  # slices at a burst's start, which must show it too
_MARGIN = 0.8  # of the weakest SNR that can be decoded
_DEVIATIONS = 2.5  # by which chance may hide it
_CLEAR = 3  # times the spread of noise's eigenvalues: a rise this large is searched, even if it is too weak to decode


class Gate:
    """Rules out starts in an unbroken run of samples that begins at `origin`, at `oversampling` times the link's rate.

    Ask `skip` about rising starts, and search those that it does not pass over. Tell `occupied` of each burst found:
    all other samples that have been left behind are taken for noise.
    """

    def __init__(self, link: Link, origin: int, oversampling: float = 1) -> None:
        self._origin = origin
        self._length = max(int(link.frame_samples * oversampling) // _SLICES, 1)
        self._snr = _MARGIN * _weakest_snr(link) / oversampling if payload_limit(link) >= 0 else 0
        self._scatters: dict[int, np.ndarray] = {}
        self._quiet = np.zeros((_REMEMBERED, link.antennas, link.antennas), complex)
        self._learned = 0
        self._free = _SLICES + 1  # the first slice that no burst reaches; one may have begun before the run did
        self._index, self._is_open = -1, True

    def occupied(self, until: int) -> None:
        """A burst lasts until this sample."""
        self._free = max(self._free, -((self._origin - until) // self._length))

    def skip(self, read: Reader, first: int) -> int:
        """`first` if a burst may start there; else a later sample to ask about. It reads one frame from `first`."""
        index = (first - self._origin) // self._length
        if index > self._index:
            self._is_open, self._index = self._may_start(read, index), index
        return first if self._is_open else self._origin + (index + 1) * self._length

    def _may_start(self, read: Reader, index: int) -> bool:
        """Whether a burst may start in this slice. If one does, it fills the rest of a frame's slices."""
        if not self._snr:
            return True
        for passed in range(max(self._index, self._free), min(index, self._index + _SLICES)):
            if passed in self._scatters:
                self._quiet[self._learned % _REMEMBERED] = self._scatters[passed]
                self._learned += 1
        known, later = self._scatters, range(index + 1, index + _SLICES)
        self._scatters = {
            i: known[i] if i in known else scatter(read(self._origin + i * self._length, self._length))
            for i in (index, *later)
            if i in known or i > index
        }
        if self._learned < len(later):
            return True
        sums = np.cumsum([self._scatters[i] for i in later], axis=0)
        noise = self._quiet.sum(axis=0) / min(self._learned, _REMEMBERED)
        lowest, highest = relative_extremes(sums[-1] / len(sums), noise)
        rise = _CLEAR * 2 * math.sqrt(len(noise)) * self._error(len(sums))
        if not lowest > 1 / (1 + rise):
            return True
        if highest < min(1 + rise, self._least(len(sums), self._snr)):
            return False
        snr = min(self._snr, (highest - 1) / 4)
        return not any(relative_extremes(sums[n - 1] / n, noise)[1] < self._least(n, snr) for n in _HEADS)

    def _error(self, slices: int) -> float:
        """The relative error of a power that is measured over some slices, against the noise's."""
        return math.sqrt((1 / slices + 1 / min(self._learned, _REMEMBERED)) / self._length)

    def _least(self, slices: int, snr: float) -> float:
        """The least eigenvalue that a burst gives over some slices."""
        return (1 + snr) * (1 - _DEVIATIONS * self._error(slices))


def _weakest_snr(link: Link) -> float:
    """The SNR of a cell at which no code of the link's rate can work: 2 rate = log2(1 + snr)."""
    return 4 ** float(Fraction(link.code_rate)) - 1


def scatter(samples: np.ndarray) -> np.ndarray:
    """The sum of y y^H over samples [time, antenna], in double precision. Only its lower triangle is filled in."""
    return zherk(1, samples.astype(complex).T, lower=1)


def relative_extremes(covariance: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """The least and greatest eigenvalue of a covariance, relative to another; NaN if either is not finite."""
    ridge = (1e-9 * float(reference.trace().real) + 1e-200) * _identity(
        len(reference)
    )  # for a dead antenna, or silence
    values, _, failed = zhegv(covariance + ridge, reference + ridge, jobz="N")
    return (math.nan, math.nan) if failed else (float(values[0]), float(values[-1]))


_identity = lru_cache(maxsize=4)(np.eye)

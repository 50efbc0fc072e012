"""The residual's covariance across the array, where it is not white: an interferer, or one noisy antenna."""

from typing import NamedTuple

import numpy as np

from otfs_dsp.correlation import count_signals
from otfs_dsp.direction import Beams
from otfs_dsp.kernels.simd import dots

_WORTH_HEEDING = 1.1  # times the noise that a beam would have if it heeded the colour


class Colour(NamedTuple):
    """A covariance `noise` (W^H W)^-1. Both matrices are empty if it is white."""

    noise: float
    whitener: np.ndarray
    """conj(W)."""
    inverse: np.ndarray
    """conj(W^H W)."""
    beams: np.ndarray
    """W times each of the array's beams, at unit norm."""


def white(beams: Beams, noise: float) -> Colour:
    """The same noise in every direction."""
    return Colour(noise, beams.vectors[:0], beams.vectors[:0], beams.vectors)


def measured(beams: Beams, powers: np.ndarray, axes: np.ndarray, cells: int) -> Colour:
    """From a residual's principal axes. Those that white noise could have given are levelled, and so cost nothing."""
    count = count_signals(powers, cells)
    level = float(powers[count:].mean())
    if not count:
        return white(beams, level / cells)
    shades = np.sqrt(level / powers)
    shades[count:] = 1
    columns = np.ascontiguousarray(axes * shades, np.complex64)
    whitener, inverse, whitened = columns.T.conj().copy(), np.empty_like(columns), np.empty_like(beams.vectors)
    dots(inverse, columns, columns, False)
    dots(whitened, beams.vectors, whitener, False)
    parts = whitened.view(np.float32)
    parts /= np.sqrt(np.einsum("ba,ba->b", parts, parts))[:, None]
    return Colour(level / cells, whitener, inverse, whitened)


def matters(signatures: np.ndarray, powers: np.ndarray, axes: np.ndarray, cells: int) -> bool:
    """Whether heeding the colour would make the beam of any of these unit signatures [arrival, a] plainly quieter."""
    count = count_signals(powers, cells)
    if not count:
        return False
    shares = np.abs(np.einsum("ia,ak->ik", signatures, axes[:, :count])) ** 2
    foreign = shares.sum(axis=0) < 0.5  # the rest are the arrivals' own leaks, which no beam could shut out
    shares, levels = shares[:, foreign], powers[:count][foreign] / powers[count:].mean()
    rest = np.maximum(1 - shares.sum(axis=1), 0)
    return bool(((rest + shares @ levels) * (rest + shares @ (1 / levels)) > _WORTH_HEEDING).any())

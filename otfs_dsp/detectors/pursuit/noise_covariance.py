"""The residual's covariance across the array, where it is not white: an interferer, or one noisy antenna.

`powers` and `axes` are the residual's `principal_axes` throughout, measured over some number of `cells`.
"""

from typing import NamedTuple

import numpy as np

from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.products import adjoint_product, scaled, vector_energy
from otfs_dsp.spatial.covariance import count_signals, whitener
from otfs_dsp.spatial.direction import Beams

_WORTH_WHITENING = 1.1  # a plain beam's noise over an MVDR beam's, which is 0.4 dB; a judgement
_OWN_AXIS = 0.5  # the share of an axis that lies along the arrivals, from which it is their own ISI; a judgement


class NoiseCovariance(NamedTuple):
    """The covariance `variance` (W^H W)^-1. Both matrices are empty if it is white."""

    variance: float
    whitener: np.ndarray
    """conj(W)."""
    inverse: np.ndarray
    """conj(W^H W)."""
    beams: np.ndarray
    """W times each of the array's beams, at unit norm."""

    @property
    def is_white(self) -> bool:
        """Whether the noise is the same in every direction."""
        return not len(self.whitener)


def white_noise(beams: Beams, variance: float) -> NoiseCovariance:
    """The same noise in every direction."""
    return NoiseCovariance(variance, beams.vectors[:0], beams.vectors[:0], beams.vectors)


def measured_noise(beams: Beams, powers: np.ndarray, axes: np.ndarray, cells: int) -> NoiseCovariance:
    """The residual's own covariance. The eigenvalues that white noise could have given are made equal."""
    count = count_signals(powers, cells)
    level = float(powers[count:].sum()) / (len(powers) - count)
    if not count:
        return white_noise(beams, level / cells)
    relative = powers / level
    relative[count:] = 1
    columns = np.ascontiguousarray(whitener(relative, axes))  # W^T
    return _whitened_noise(level / cells, columns, beams.vectors)


def is_worth_whitening(signatures: np.ndarray, powers: np.ndarray, axes: np.ndarray, cells: int) -> bool:
    """Whether MVDR would make the beam of any of these unit signatures [arrival, antenna] plainly quieter.

    For a signature s, it gains (s^H R s) (s^H R^-1 s).
    """
    count = count_signals(powers, cells)
    if not count:
        return False
    shares = np.abs(signatures @ axes[:, :count]) ** 2  # [arrival, axis]
    is_foreign = shares.sum(axis=0) < _OWN_AXIS  # no beam could shut out an arrival's own ISI
    if not is_foreign.any():
        return False
    shares = shares[:, is_foreign]
    levels = powers[:count][is_foreign] / powers[count:].mean()
    rest = np.maximum(1 - shares.sum(axis=1), 0)
    return bool(((rest + shares @ levels) * (rest + shares @ (1 / levels)) > _WORTH_WHITENING).any())


@kernel
def _whitened_noise(variance: float, columns: np.ndarray, beams: np.ndarray) -> NoiseCovariance:
    """The `NoiseCovariance` whose W is the transpose of `columns`, for an array with these beams [beam, antenna]."""
    size = len(columns)
    conjugate = np.empty((size, size), np.complex64)
    for i in range(size):
        for a in range(size):
            conjugate[i, a] = columns[a, i].conjugate()
    inverse = np.empty((size, size), np.complex64)
    adjoint_product(inverse, columns, columns, False)
    whitened = np.empty((len(beams), size), np.complex64)
    adjoint_product(whitened, beams, conjugate, False)
    for beam in range(len(beams)):
        factor = np.float32(1 / np.sqrt(vector_energy(whitened[beam])))
        for a in range(size):
            whitened[beam, a] = scaled(whitened[beam, a], factor)
    return NoiseCovariance(variance, conjugate, inverse, whitened)

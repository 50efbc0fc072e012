"""Covariances of a few antennas. Only their lower triangles are filled in, or read."""

import numpy as np

from otfs_dsp.kernels.jit import kernel

_RIDGE = 1e-9  # of the trace: for a dead antenna


@kernel
def covariance(samples: np.ndarray) -> np.ndarray:
    """The mean of y y^H over samples [time, antenna], in double precision, which suits any scale."""
    count, antennas = samples.shape
    real, imaginary = np.empty((antennas, count)), np.empty((antennas, count))
    for t in range(count):
        for a in range(antennas):
            real[a, t], imaginary[a, t] = samples[t, a].real, samples[t, a].imag
    result = np.zeros((antennas, antennas), np.complex128)
    for a in range(antennas):
        for b in range(a + 1):
            along = across = 0.0
            for t in range(count):
                along += real[a, t] * real[b, t] + imaginary[a, t] * imaginary[b, t]
                across += imaginary[a, t] * real[b, t] - real[a, t] * imaginary[b, t]
            result[a, b] = complex(along / count, across / count)
    return result


@kernel
def is_below(one: np.ndarray, factor: float, other: np.ndarray) -> bool:
    """Whether `one` has no more than `factor` times the power of `other` in every direction. NaN never has."""
    room, trace = np.empty_like(one), 0.0
    for a in range(len(one)):
        trace += other[a, a].real
        for b in range(a + 1):
            room[a, b] = factor * other[a, b] - one[a, b]
    return factorise(room, _RIDGE * trace)


@kernel
def factorise(matrix: np.ndarray, ridge: float) -> bool:
    """Replace a matrix by Cholesky's factor of it plus `ridge`. False if that is not positive definite."""
    for a in range(len(matrix)):
        for b in range(a + 1):
            for c in range(b):
                matrix[a, b] -= matrix[a, c] * matrix[b, c].conjugate()
            if b < a:
                matrix[a, b] *= 1 / matrix[b, b].real
        pivot = matrix[a, a].real + ridge + 1e-200
        if not pivot > 0:
            return False
        matrix[a, a] = np.sqrt(pivot)
    return True

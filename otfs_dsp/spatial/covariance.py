"""An array's covariance: measuring it, telling its signals from its noise, and whitening by it.

Samples are rows, [time, antenna], and their covariance is R = mean of y y^H. Eigenvalues always fall.
"""

import math
from typing import NamedTuple

import numpy as np

from otfs_dsp.kernels.inverse import invert
from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.products import adjoint_product, scaled

ROUNDING = 1e-6
"""An eigenvalue below this share of the largest is only the rounding of single precision."""

_DEAD_ANTENNA_RIDGE = 1e-9  # of the trace; far below ROUNDING, so it only keeps a zero pivot from failing a comparison
_SIGNAL_MARGIN = 2  # times the spread of noise's eigenvalues, which the law gives only for many samples; a judgement
_MAX_ASPECT = 0.25  # dimensions for each sample; past this the lower edge nears 0, and no signal could be counted
_MIN_DIMENSIONS = 4  # kept where the noise is unknown, since a weak signal may not stand out; a judgement
_SAFE_ENERGIES = 1e-15, 1e20  # between these, squares stay within single precision
_SILENCE = 1e-30  # an amplitude


def eigen_falling(matrix: np.ndarray, floor: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """A Hermitian matrix's eigenvalues, falling, and its eigenvectors as columns. Only its lower triangle is read.

    No eigenvalue is less than `floor`, or than ROUNDING times the largest. All are NaN if the matrix is not finite.
    """
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan), np.eye(len(matrix), dtype=complex)
    powers, axes = np.linalg.eigh(matrix.astype(complex, copy=False))
    return np.maximum(powers[::-1], max(ROUNDING * powers[-1], floor)), axes[:, ::-1]


def principal_axes(cells: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """`eigen_falling` of cells^H cells, for cells [cell, antenna].

    Column i of `cells @ axes` is the i-th principal component, and its energy is the i-th eigenvalue.
    """
    rows = np.require(cells.T, np.complex64, ["C", "W"])
    lower = np.zeros((len(rows), len(rows)), np.complex64)
    adjoint_product(lower, rows, rows, True)
    return eigen_falling(lower.conj(), floor)


def noise_edges(dimensions: float, samples: float) -> tuple[float, float]:
    """The least and the greatest eigenvalue that white noise of unit power gives a measured covariance.

    They are the edges of the Marchenko-Pastur law, (1 -+ sqrt(dimensions / samples))^2.

    >>> noise_edges(4, 16)
    (0.25, 2.25)
    """
    root = math.sqrt(dimensions / max(samples, 1))
    return max(1 - root, 0) ** 2, (1 + root) ** 2


def count_signals(powers: np.ndarray, cells: int) -> int:
    """How many of the falling eigenvalues, measured over this many cells, are too large to be white noise.

    The last is taken to be noise.
    """
    lowest, highest = noise_edges(min(len(powers), _MAX_ASPECT * cells), cells)
    return int(np.count_nonzero(powers > _SIGNAL_MARGIN * highest / lowest * powers[-1]))


def whitener(powers: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """W = axes diag(powers)^-1/2, in complex64: [antenna, dimension].

    From `principal_axes` of some cells, `cells @ W` has orthonormal columns. From `eigen_falling` of R, W^H R W = I.
    """
    return (axes / np.sqrt(powers)).astype(np.complex64)


def covariances(blocks: np.ndarray) -> np.ndarray:
    """The covariance of each block of complex64 samples [block, time, antenna]: complex128 [block, antenna, antenna].

    It multiplies I and Q as real numbers, which BLAS does fastest, and in single precision if their scale allows.
    """
    parts = np.ascontiguousarray(blocks).view(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        result, total = _as_complex(parts.swapaxes(1, 2) @ parts, blocks.shape[1])
        if len(blocks) and not _SAFE_ENERGIES[0] < total < _SAFE_ENERGIES[1]:
            parts = parts.astype(float)
            result, _ = _as_complex(parts.swapaxes(1, 2) @ parts, blocks.shape[1])
    return result


class Subspace(NamedTuple):
    """The dimensions of an array in which a stretch of samples holds signals."""

    weights: np.ndarray
    """Complex64 [dimension, antenna], the strongest first: `weights @ y` is white. There is at least one row."""
    rank: int
    """How many of the rows stand out from the noise."""
    noise_scale: float
    """1; or less, if the samples show that the noise has fallen since it was measured."""


def signal_subspace(measured: np.ndarray, count: int, noise: np.ndarray | None, noise_count: int) -> Subspace:
    """The subspace of a covariance `measured` over `count` samples, against `noise` measured over `noise_count`.

    Its dimensions solve R v = lambda R0 v with a larger lambda than chance gives, so the array need not be calibrated
    and the noise need not be white. Without `noise`, they are the strongest few, or all if many hold signals.
    """
    if noise is None:
        powers, axes = eigen_falling(measured)
        rank = _kept_dimensions(powers, count)
        return Subspace(whitener(powers[:rank], axes[:, :rank]).conj().T, rank, 1.0)
    to_white, white = _whitened_by(noise, measured)
    rising, axes = np.linalg.eigh(white)
    lowest, highest = noise_edges(len(noise), 1 / (1 / count + 1 / noise_count))
    powers = rising.tolist()
    noise_scale = min(powers[0] / lowest, 1.0) if lowest else 1.0
    rank = sum(power > highest * noise_scale for power in powers)
    return Subspace(_strongest_rows(rising, axes, to_white, max(rank, 1)), rank, noise_scale)


def _kept_dimensions(powers: np.ndarray, count: int) -> int:
    """How many of the falling eigenvalues, measured over `count` samples, may hold a signal."""
    rank = max(count_signals(powers, count), _MIN_DIMENSIONS)
    is_crowded = rank > len(powers) // 2  # the weakest dimension is then no measure of the noise
    return len(powers) if is_crowded else rank


@kernel
def _whitened_by(noise: np.ndarray, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L^-1 and L^-1 `measured` L^-H, for the Cholesky factor L of the `noise`. Both are first loaded by ROUNDING."""
    size = len(noise)
    ridge = ROUNDING * (np.trace(measured).real + np.trace(noise).real)
    lower = noise.copy()
    factorise(lower, ridge)
    to_white = np.zeros((size, size), np.complex128)
    loaded = measured.copy()
    for a in range(size):
        to_white[a, a] = 1
        loaded[a, a] += ridge
    _solve_lower(lower, to_white)
    _solve_lower(lower, loaded)
    white = np.empty((size, size), np.complex128)
    for a in range(size):
        for b in range(size):
            white[a, b] = loaded[b, a].conjugate()
    _solve_lower(lower, white)
    return to_white, white


@inner
def _solve_lower(lower: np.ndarray, matrix: np.ndarray) -> None:
    """Replace a matrix by lower^-1 matrix, by forward substitution. The diagonal of `lower` is real."""
    for a in range(len(lower)):
        for b in range(a):
            for column in range(matrix.shape[1]):
                matrix[a, column] -= lower[a, b] * matrix[b, column]
        for column in range(matrix.shape[1]):
            matrix[a, column] = scaled(matrix[a, column], 1 / lower[a, a].real)


@kernel
def _strongest_rows(rising: np.ndarray, axes: np.ndarray, to_white: np.ndarray, count: int) -> np.ndarray:
    """v^H `to_white` / sqrt(lambda), for the `count` greatest of the eigenvalues lambda, with their axes v."""
    size = len(rising)
    rows = np.empty((count, size), np.complex64)
    for row in range(count):
        i = size - 1 - row
        for a in range(size):
            total = 0j
            for b in range(size):
                total += axes[b, i].conjugate() * to_white[b, a]
            rows[row, a] = scaled(total, 1 / np.sqrt(rising[i]))
    return rows


@kernel
def mean_covariance(matrices: np.ndarray) -> np.ndarray:
    """The mean of complex128 covariances [block, a, b]."""
    count, size, _ = matrices.shape
    parts = matrices.reshape(count, -1).view(np.float64)
    mean = np.zeros(parts.shape[1])
    for block in range(count):
        for i in range(len(mean)):
            mean[i] += parts[block, i] * (1 / count)
    return mean.view(np.complex128).reshape(size, size)


@kernel
def loaded_inverses(matrices: np.ndarray, loading: float) -> np.ndarray:
    """(R + `loading` I)^-1 of each covariance [block, a, b]. The loading is at least the ROUNDING of its trace."""
    inverses = matrices.copy()
    for matrix in inverses:
        ridge = loading
        for a in range(len(matrix)):
            ridge += ROUNDING * matrix[a, a].real
        for a in range(len(matrix)):
            matrix[a, a] += ridge
        invert(matrix)
    return inverses


@kernel
def _as_complex(products: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Covariances [block, a, b], from the sums over `count` samples of the products of their parts [block, 2a, 2b].

    Also returns the energy of all the samples.
    """
    antennas = products.shape[1] // 2
    result = np.empty((len(products), antennas, antennas), np.complex128)
    total = 0.0
    for i in range(len(products)):
        for a in range(antennas):
            total += products[i, 2 * a, 2 * a] + products[i, 2 * a + 1, 2 * a + 1]
            for b in range(antennas):
                real = np.float64(products[i, 2 * a, 2 * b]) + products[i, 2 * a + 1, 2 * b + 1]
                imaginary = np.float64(products[i, 2 * a + 1, 2 * b]) - products[i, 2 * a, 2 * b + 1]
                result[i, a, b] = complex(real / count, imaginary / count)
    return result, total


@kernel
def covariance(samples: np.ndarray) -> np.ndarray:
    """The lower triangle of the mean of y y^H over samples [time, antenna], in double precision, for any scale."""
    count, antennas = samples.shape
    real = np.empty((antennas, count))
    imaginary = np.empty((antennas, count))
    for t in range(count):
        for a in range(antennas):
            real[a, t] = samples[t, a].real
            imaginary[a, t] = samples[t, a].imag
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
def whiten_by_span(samples: np.ndarray, first: int, end: int) -> np.ndarray:
    """Samples [time, antenna] as [dimension, time], such that those from `first` to `end` are white and have no mean.

    NaN and infinity count as 0. It keeps every dimension and needs no eigenvectors, so it suits a small array.
    """
    count, antennas = samples.shape
    finite = np.empty_like(samples)
    for t in range(count):
        for a in range(antennas):
            value = samples[t, a]
            finite[t, a] = value if abs(value.real) + abs(value.imag) < np.inf else 0
    means, lower = _mean_and_root(finite[first:end])
    white = np.empty((antennas, count), np.complex64)
    for a in range(antennas):  # forward substitution: lower @ white = samples - means
        row = white[a]
        scale = 1 / lower[a, a].real
        mean = np.complex64(means[a])
        for t in range(count):
            row[t] = scaled(finite[t, a] - mean, np.float32(scale))
        for b in range(a):
            weight = np.complex64(lower[a, b] * scale)
            for t in range(count):
                row[t] -= weight * white[b, t]
    return white


@kernel
def _mean_and_root(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of samples [time, antenna], and the Cholesky factor of their covariance about it."""
    count, antennas = samples.shape
    means = np.zeros(antennas, np.complex128)
    for t in range(count):
        for a in range(antennas):
            means[a] += samples[t, a]
    lower = covariance(samples)
    trace = 0.0
    for a in range(antennas):
        means[a] *= 1 / count
        trace += ROUNDING * lower[a, a].real  # so that a large mean leaves no negative power by rounding
        for b in range(a + 1):
            lower[a, b] -= means[a] * means[b].conjugate()
        trace += lower[a, a].real
    factorise(lower, ROUNDING * trace + _SILENCE**2)
    return means, lower


@kernel
def is_below(one: np.ndarray, factor: float, other: np.ndarray) -> bool:
    """Whether covariance `one` has at most `factor` times the power of `other` in every direction. NaN never has.

    That holds if factor other - one is positive definite. Only the lower triangles are read.
    """
    difference = np.empty_like(one)
    trace = 0.0
    for a in range(len(one)):
        trace += other[a, a].real
        for b in range(a + 1):
            difference[a, b] = factor * other[a, b] - one[a, b]
    return factorise(difference, _DEAD_ANTENNA_RIDGE * trace)


@kernel
def factorise(matrix: np.ndarray, ridge: float) -> bool:
    """Replace a lower triangle by the Cholesky factor of matrix + ridge I. False if that is not positive definite."""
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

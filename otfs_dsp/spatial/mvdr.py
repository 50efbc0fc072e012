"""The minimum-variance distortionless-response (MVDR) beam towards one burst, among others that come and go.

    w[n] = R[n]^-1 a / (a^H R[n]^-1 a)

where a is the burst's spatial signature, and R[n] is the covariance of the samples around its symbol n. Samples are
complex64 [n, time, antenna], with a power near 1. The small matrices are kept in double precision.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp.kernels.interleaved_simd import ANTENNA_LANES, load, multiply_add, store, zeros
from otfs_dsp.kernels.inverse import invert
from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.products import adjoint_product, read_only, squared
from otfs_dsp.spatial.covariance import loaded_inverses

SAMPLES_AN_ANTENNA = 40
"""In one covariance, if the burst has as many. The beam then loses 0.1 dB, by the rule of Reed, Mallett and Brennan."""

_UNSTEADY = 2.0  # covariances that stray this many times further than chance would are really changing; a judgement
_SILENT = 1e-7  # of the mean power: a symbol this quiet lies where the capture has no samples
_SILENCE_COUNTS_AS = 1e3  # times the mean covariance, which stands for a silent symbol's, since that tells nothing
_TINY = 1e-30
_NO_PRIOR = np.zeros(0, np.complex64)


class Correlations(NamedTuple):
    """A waveform s [n, time] matched with the samples y, symbol by symbol."""

    sums: np.ndarray
    """Of conj(s) y: [n, antenna]."""
    energies: np.ndarray
    """Of s: [n]."""


def correlate(symbols: np.ndarray, waveform: np.ndarray) -> Correlations:
    """Match a `waveform` [n, time] with the `symbols` [n, time, antenna]."""
    if waveform.shape != symbols.shape[:2]:
        raise ValueError(f"cannot match {waveform.shape} with {symbols.shape}")
    return Correlations(*_correlate(symbols.reshape(waveform.size, -1), read_only(waveform)))


@kernel
def combine(samples: np.ndarray, weights: np.ndarray, lead: int) -> np.ndarray:
    """The beam w[n]^H y[time], for `samples` [time, antenna] and each symbol's `weights` [n, antenna].

    The symbols begin after `lead` samples, which take the first one's weights.
    """
    length = (len(samples) - lead) // len(weights)
    beam = np.empty((lead + length * len(weights), 1), np.complex64)
    for n in range(len(weights)):
        first = lead + n * length if n else 0
        end = lead + (n + 1) * length
        adjoint_product(beam[first:end], samples[first:end], weights[n : n + 1], False)
    return beam.reshape(-1)


class MvdrBeamformer:
    """The beams that suit the covariance of some `symbols` [n, time, antenna].

    The covariance is measured in sliding windows of symbols. If it is steady, one window of them all serves instead,
    since that is measured best.

    `loading` is a power that is added to each covariance's diagonal. If the burst is in the samples, it keeps the beam
    from nulling the burst itself through a small error in the signature.
    """

    def __init__(self, symbols: np.ndarray, loading: float = 0.0) -> None:
        count, length, antennas = symbols.shape
        samples = symbols.reshape(count * length, antennas)
        span = max(math.ceil(SAMPLES_AN_ANTENNA * antennas / length), 2) | 1
        span = span if 2 * span < count else count
        self._covariances, self._inverses, self._window_of = _measure(
            samples, length, loading + _TINY, span, *_windows(count, span)
        )

    def signature(self, correlations: Correlations, prior: np.ndarray | None = None) -> np.ndarray:
        """The a [antenna] for which the correlated waveform times a best explains the samples.

        It is the generalised least-squares estimate, with each symbol weighted by R[n]^-1. Given a `prior` signature,
        such as a steering vector, it is shrunk towards a multiple of that by as much as the difference could be noise
        (the James-Stein estimate). So a weak burst pays for one unknown gain, and not for one at every antenna.
        """
        return _signature(self._inverses, self._window_of, *correlations, _NO_PRIOR if prior is None else prior)

    def weights(self, signature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights [n, antenna] that pass a signature at unit gain, and the power [n] that comes out of them."""
        return _weights(self._inverses, self._covariances, self._window_of, np.asarray(signature, np.complex64))


@lru_cache(maxsize=16)
def _windows(count: int, span: int) -> tuple[np.ndarray, np.ndarray]:
    """Windows of `span` symbols, half a window apart: the first symbol of each, and each symbol's nearest window."""
    firsts = np.linspace(0, count - span, math.ceil((count - span) / max(span // 2, 1)) + 1).round().astype(np.intp)
    return firsts, np.abs(np.arange(count) - span // 2 - firsts[:, None]).argmin(axis=0)


@kernel
def _measure(
    samples: np.ndarray, length: int, loading: float, span: int, firsts: np.ndarray, window_of: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariances of these `_windows`, their loaded inverses, and each symbol's window; or just one, if steady."""
    by_symbol = _symbol_covariances(samples, length)
    _discount_silence(by_symbol)
    count, antennas, _ = by_symbol.shape
    overall = _window_means(by_symbol, firsts[:1], count)
    inverse = loaded_inverses(overall, loading)
    if span < count:
        local = _window_means(by_symbol, firsts, span)
        by_chance = antennas**2 / (span * length)
        if _strays(local, overall[0], inverse[0], _UNSTEADY * by_chance):
            return local, loaded_inverses(local, loading), window_of
    return overall, inverse, np.zeros(count, np.intp)


@inner
def _symbol_covariances(samples: np.ndarray, length: int) -> np.ndarray:
    """The mean of y y^H in each symbol of `length` samples [time, antenna]: [n, antenna, antenna].

    Four rows are summed at once, conjugated, as far as the diagonal. The other triangle is their mirror image.
    """
    antennas = samples.shape[1]
    last = antennas - 1
    covariances = np.empty((len(samples) // length, antennas, antennas), np.complex64)
    sums = np.empty((antennas + ANTENNA_LANES, antennas), np.complex64)
    for n in range(len(covariances)):
        for row in range(0, antennas, ANTENNA_LANES):
            row1, row2, row3 = min(row + 1, last), min(row + 2, last), min(row + 3, last)
            for column in range(0, row + 1, ANTENNA_LANES):
                sum0 = sum1 = sum2 = sum3 = zeros(ANTENNA_LANES)
                for t in range(n * length, (n + 1) * length):
                    vector = load(samples, t, column, ANTENNA_LANES)
                    sum0 = multiply_add(sum0, samples[np.uintp(t), np.uintp(row)].conjugate(), vector)
                    sum1 = multiply_add(sum1, samples[np.uintp(t), np.uintp(row1)].conjugate(), vector)
                    sum2 = multiply_add(sum2, samples[np.uintp(t), np.uintp(row2)].conjugate(), vector)
                    sum3 = multiply_add(sum3, samples[np.uintp(t), np.uintp(row3)].conjugate(), vector)
                for i, total in enumerate((sum0, sum1, sum2, sum3)):
                    store(sums, row + i, column, np.float32(1 / length) * total)
        for a in range(antennas):
            for b in range(a + 1):
                covariances[n, b, a] = sums[a, b]
                covariances[n, a, b] = sums[a, b].conjugate()
    return covariances


@inner
def _discount_silence(covariances: np.ndarray) -> None:
    """Make each silent symbol count as loud, and not as free of noise, in `covariances` [n, antenna, antenna]."""
    count, antennas, _ = covariances.shape
    powers = np.zeros(count)
    for n in range(count):
        for a in range(antennas):
            powers[n] += covariances[n, a, a].real
    least = _SILENT * powers.sum() / count
    if powers.min() < least:
        mean = _window_means(covariances, np.zeros(1, np.intp), count)[0]
        for n in range(count):
            for a in range(antennas if powers[n] < least else 0):
                for b in range(antennas):
                    covariances[n, a, b] = _SILENCE_COUNTS_AS * mean[a, b]


@inner
def _window_means(covariances: np.ndarray, firsts: np.ndarray, span: int) -> np.ndarray:
    """The mean of the `span` covariances from each of `firsts`: [window, antenna, antenna]."""
    count, antennas, _ = covariances.shape
    parts = covariances.reshape(count, -1).view(np.float32)
    means = np.zeros((len(firsts), parts.shape[1]))
    for window, first in enumerate(firsts):
        for n in range(first, first + span):
            for i in range(parts.shape[1]):
                means[window, i] += parts[np.uintp(n), i] * (1 / span)
    return means.view(np.complex128).reshape(len(firsts), antennas, antennas)


@inner
def _strays(covariances: np.ndarray, mean: np.ndarray, inverse: np.ndarray, limit: float) -> bool:
    """Whether some covariances lie far from their mean: the mean of trace((mean^-1 (R - mean))^2) passes a limit."""
    count, antennas, _ = covariances.shape
    excess = np.empty((antennas, antennas), np.complex128)
    total = 0.0
    for window in range(count):
        excess.fill(0)
        for a in range(antennas):
            for c in range(antennas):
                for b in range(antennas):
                    excess[a, b] += inverse[a, c] * (covariances[window, c, b] - mean[c, b])
        for a in range(antennas):
            for b in range(antennas):
                total += (excess[a, b] * excess[b, a]).real
        if total > limit * count:
            return True
    return False


@kernel
def _correlate(samples: np.ndarray, waveform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`correlate`, for samples [time, antenna]."""
    count, length = waveform.shape
    sums = np.empty((count, samples.shape[1]), np.complex64)
    energies = np.empty(count)
    for n in range(count):
        for column in range(0, samples.shape[1], ANTENNA_LANES):
            total = zeros(ANTENNA_LANES)
            for t in range(length):
                total = total + waveform[n, t].conjugate() * load(samples, n * length + t, column, ANTENNA_LANES)
            store(sums, n, column, total)
        symbol_energy = np.float32(0)
        for t in range(length):
            symbol_energy += squared(waveform[n, t])
        energies[n] = symbol_energy + _TINY
    return sums, energies


@kernel
def _signature(
    inverses: np.ndarray, window_of: np.ndarray, sums: np.ndarray, energies: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """`MvdrBeamformer.signature`. An empty `prior` is none."""
    estimate, information = _least_squares(inverses, window_of, sums, energies)
    if len(prior):
        estimate = _james_stein(estimate, information, prior.astype(np.complex128))
    return estimate.astype(np.complex64)


@inner
def _least_squares(
    inverses: np.ndarray, window_of: np.ndarray, sums: np.ndarray, energies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate J^-1 (sum of R[n]^-1 sums[n]), and its information J = sum of energies[n] R[n]^-1."""
    windows, antennas, _ = inverses.shape
    window_sums = np.zeros((windows, antennas), np.complex128)
    window_energies = np.zeros(windows)
    for n, window in enumerate(window_of):
        window_energies[window] += energies[n]
        for a in range(antennas):
            window_sums[window, a] += sums[n, a]

    information = np.zeros((antennas, antennas), np.complex128)
    weighted = np.zeros(antennas, np.complex128)
    for window in range(windows):
        for a in range(antennas):
            for b in range(antennas):
                information[a, b] += window_energies[window] * inverses[window, a, b]
                weighted[a] += inverses[window, a, b] * window_sums[window, b]
    if windows == 1:  # the weighting cancels
        return window_sums[0] * (1 / window_energies[0]), information
    error_covariance = information.copy()
    invert(error_covariance)
    return _times(error_covariance, weighted), information


@inner
def _james_stein(estimate: np.ndarray, information: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The positive-part James-Stein estimate, from one whose errors have the covariance `information`^-1."""
    weighted = _times(information, prior)
    along = prior * (_inner_product(weighted, estimate) * (1 / (_inner_product(weighted, prior).real + _TINY)))
    across = estimate - along
    chi_squared = _inner_product(across, _times(information, across)).real
    by_chance = len(estimate) - 1
    return along + across * max(1 - by_chance / (chi_squared + _TINY), 0.0)


@kernel
def _weights(
    inverses: np.ndarray, covariances: np.ndarray, window_of: np.ndarray, signature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`MvdrBeamformer.weights`. The power is w^H R w, without the loading."""
    signature = signature.astype(np.complex128)
    weights = np.empty((len(window_of), len(signature)), np.complex64)
    powers = np.empty(len(window_of), np.float32)
    for window in range(len(inverses)):
        unscaled = _times(inverses[window], signature)
        scale = 1 / max(_inner_product(signature, unscaled).real, _TINY)
        power = _inner_product(unscaled, _times(covariances[window], unscaled)).real * scale * scale
        for n in range(len(window_of)):
            if window_of[n] == window:
                powers[n] = max(power, _TINY)
                for a in range(len(signature)):
                    weights[n, a] = unscaled[a] * scale
    return weights, powers


@inner
def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """matrix @ vector."""
    product = np.empty(len(matrix), np.complex128)
    for a in range(len(matrix)):
        total = 0j
        for b in range(len(vector)):
            total += matrix[a, b] * vector[b]
        product[a] = total
    return product


@inner
def _inner_product(left: np.ndarray, right: np.ndarray) -> complex:
    """left^H right."""
    total = 0j
    for a in range(len(left)):
        total += left[a].conjugate() * right[a]
    return total

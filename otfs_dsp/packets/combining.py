"""From the antennas to a few streams in white noise of unit variance, by what the pilot window shows.

What the pilots leave gives the noise: its level, its covariance across the array where that is clearly not white, and
each symbol's share of it where those are clearly not equal.
"""

from typing import NamedTuple

import numpy as np

from otfs_dsp.kernels.inverse import invert
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.simd import accumulate, dots, squared
from otfs_dsp.link import Link

_FLOOR = 1e-5  # of the strongest beam's power: the least noise to believe
_SIGNIFICANT = 6.0  # standard deviations
_FEW = 8  # streams, which are not worth reducing


class Combiner(NamedTuple):
    """stream[d, l, n] = shades[n] sum over a of weights[d, a] y[a, l, n]."""

    weights: np.ndarray
    shades: np.ndarray
    mixing: np.ndarray
    """[d, beam]: how each beam, times the shades, appears in the streams."""


def fit_combiner(
    link: Link, window: np.ndarray, pilots: np.ndarray, signatures: np.ndarray, shades: np.ndarray
) -> Combiner:
    """The combiner for a pilot window [a, l, n], in which the beams `pilots` [beam, l, n] have `signatures` [a, beam].

    A signature is kept unless the pilots show otherwise, as on an uncalibrated array. `shades` [n] is what is known
    beforehand of each symbol's precision, as an amplitude. The window has been multiplied by it, and is overwritten.
    """
    left, sent = window.reshape(len(window), -1), (pilots * shades).reshape(len(pilots), -1)
    count = max(link.pilot_bins * np.count_nonzero(shades) - len(sent), 1)
    fitted = signatures.copy()
    spreads, whitener = _fit(left, sent, fitted, signatures, count)
    dimming = _dimming(whitener @ left if whitener.ndim else left, shades)
    if len(dimming):
        shades, rows = shades * dimming, np.tile(dimming, link.pilot_bins)
        left, sent = (left + fitted @ sent) * rows, sent * rows
        spreads, whitener = _fit(left, sent, fitted, signatures, count)
    errors = np.dot(whitener, fitted - signatures)
    misfit = (errors * errors.conj()).real.sum(axis=0) > 2 * (link.antennas + 4) * spreads
    mixing = np.dot(whitener, signatures) + np.where(misfit, errors, 0)
    if link.antennas <= max(len(pilots), _FEW):
        return Combiner(np.dot(whitener, np.eye(link.antennas, dtype=np.complex64)), shades, mixing)
    basis, mixing = np.linalg.qr(mixing)
    return Combiner(np.dot(whitener, basis).T.conj(), shades, mixing)


def _fit(
    left: np.ndarray, sent: np.ndarray, fitted: np.ndarray, signatures: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """`_regress`, and R^-1/2 for the covariance R of what it leaves, in `count` degrees of freedom: a scalar if white.

    Eigenvalues that white noise could have spread so far (Marchenko and Pastur) are made equal.
    """
    antennas = len(left)
    spreads, lower, strongest, mean, scatter = _regress(left, sent, fitted, signatures)
    floor = _FLOOR * antennas * strongest / count + 1e-20
    level = mean / count + floor
    colour = scatter / (count * level**2)  # about antennas^2, for white noise
    if count < 2 * antennas or colour < antennas**2 + _SIGNIFICANT * (1.4 * antennas + 1) + 0.1 * count:
        return spreads, np.array(level**-0.5, np.float32)
    powers, axes = np.linalg.eigh(lower)
    powers = np.maximum(powers, 1e-6 * powers[-1]) / count + floor
    middle, width = powers[(antennas - 1) // 2], (1 + ((antennas + 8) / count) ** 0.5) ** 2
    bulk = (powers < middle * width) & (powers > middle / width**1.5)
    powers[bulk] = powers[bulk].mean()
    return spreads, ((axes / np.sqrt(powers)) @ axes.T.conj()).astype(np.complex64, copy=False)


@kernel
def _regress(left: np.ndarray, sent: np.ndarray, fitted: np.ndarray, signatures: np.ndarray) -> tuple:
    """Set `fitted` to the least-squares signatures, leaning a little to those given, and take the beams from `left`.

    Returns the variance of each signature in unit noise, the lower triangle of R = left left^H, the largest energy of
    a beam, the mean of R's eigenvalues, and the sum of their squares about it.
    """
    antennas, beams = signatures.shape
    gram, lower = np.empty((beams, beams), np.complex64), np.empty((antennas, antennas), np.complex64)
    inverse, spreads, row = np.empty((beams, beams), np.complex128), np.empty(beams), np.empty(beams, np.complex128)
    dots(gram, sent, sent, False)
    dots(fitted, left, sent, False)
    strongest = mean = scatter = 0.0
    for i in range(beams):
        for j in range(beams):
            inverse[i, j] = gram[i, j]
        strongest = max(strongest, inverse[i, i].real)
        inverse[i, i] += 1e-4 * inverse[i, i] + 1e-20
    invert(inverse)
    opposite = np.empty((antennas, beams), np.complex64)
    for a in range(antennas):
        for i in range(beams):
            row[i], spreads[i] = fitted[a, i] + 1e-4 * gram[i, i] * signatures[a, i], inverse[i, i].real
        for j in range(beams):
            total = 0j
            for i in range(beams):
                total += row[i] * inverse[j, i].conjugate()
            fitted[a, j], opposite[a, j] = total, -total
    accumulate(left, opposite, sent)
    dots(lower, left, left, True)
    for a in range(antennas):
        mean += lower[a, a].real / antennas
    for a in range(antennas):
        scatter += (lower[a, a].real - mean) ** 2
        for b in range(a):
            scatter, lower[b, a] = scatter + 2 * squared(complex(lower[a, b])), 0
    return spreads, lower, strongest, mean, scatter


@kernel
def _dimming(noise: np.ndarray, shades: np.ndarray) -> np.ndarray:
    """The amplitude [n] that brings each symbol of `noise` [a, (l, n)] that is clearly above the median down to it.

    It is empty if there is no such symbol. Those with no shade do not count.
    """
    lanes = len(shades)
    rows, powers, dimming = noise.size // lanes, np.empty(lanes, np.float32), np.empty(lanes, np.float32)
    cells, used, median, uneven = noise.reshape(rows, lanes), 0, np.float32(0), False
    for n in range(lanes):
        powers[n], used = 0, used + (1 if shades[n] else 0)
    for row in range(rows):
        for n in range(lanes):
            powers[n] += squared(cells[row, n])
    for n in range(lanes):
        louder = 0
        for other in range(lanes):
            louder += 1 if powers[other] > powers[n] else 0
        if 2 * louder + 2 > used:
            median = max(median, powers[n])
    for n in range(lanes):
        clear = median > 0 and powers[n] > median * (1.2 + _SIGNIFICANT / rows**0.5)
        dimming[n], uneven = (median / powers[n]) ** 0.5 if clear else 1.0, uneven or clear
    return dimming if uneven else dimming[:0]

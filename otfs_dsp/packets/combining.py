"""From the antennas to a few streams in white noise of unit variance, by what the pilot window shows.

What the pilots leave gives the noise: its level, its covariance across the array where that is clearly not white, and
each symbol's share of it where those are clearly not equal.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp.angle import to_angle
from otfs_dsp.kernels.dft import constant, dft_matrix
from otfs_dsp.kernels.simd import dots
from otfs_dsp.link import Link
from otfs_dsp.packets.filters import width

_FLOOR = 1e-5  # of the strongest beam's power: the least noise to believe
_SIGNIFICANT = 6.0  # standard deviations


class Combiner(NamedTuple):
    """stream[d, l, n] = shades[n] sum over a of weights[d, a] y[a, l, n]."""

    weights: np.ndarray
    shades: np.ndarray
    mixing: np.ndarray
    """[d, beam]: how each beam, times the shades, appears in the streams."""


@lru_cache(maxsize=8)
def symbol_matrix(link: Link) -> np.ndarray:
    """The inverse DFT from Doppler bins to padded symbols: [k, n]."""
    return constant(np.pad(dft_matrix(link.doppler_bins, +1), [(0, 0), (0, width(link) - link.doppler_bins)]))


def to_symbols(link: Link, cells: np.ndarray) -> np.ndarray:
    """[..., k] to [..., n], padded."""
    return (cells.reshape(-1, link.doppler_bins) @ symbol_matrix(link)).reshape(*cells.shape[:-1], -1)


def fit_combiner(
    link: Link, window: np.ndarray, pilots: np.ndarray, steering: np.ndarray, shades: np.ndarray
) -> Combiner:
    """The combiner for a pilot window [angle bin, l, n], in which beams [beam, l, n] have the signatures `steering`.

    A signature is kept unless the pilots show otherwise, as on an uncalibrated array. `shades` [n] is what is known
    beforehand of each symbol's precision, as an amplitude.
    """
    signatures = to_angle(steering).reshape(len(pilots), -1).T
    for again in False, True:
        sent = (pilots * shades).reshape(len(pilots), -1)
        gram = (sent.conj() @ sent.T).astype(complex)
        energies = gram.diagonal().real
        inverse = np.linalg.inv(gram + np.diag(1e-4 * energies + 1e-20))
        heard = (window * shades).reshape(len(window), -1)
        unexplained = heard @ sent.T.conj() - signatures @ gram.T
        errors = (unexplained @ inverse.T).astype(np.complex64)
        heard -= (signatures + errors) @ sent
        count = max(link.pilot_bins * np.count_nonzero(shades) - len(sent), 1)
        whitener = _whitener(heard, count, _FLOOR * link.antennas * energies.max() / link.pilot_cells + 1e-20)
        if again or (uneven := _unevenness(link, heard, whitener, shades > 0)) is None:
            break
        shades = shades / np.sqrt(uneven)
    signatures, errors = _whiten(whitener, signatures), _whiten(whitener, errors)
    misfit = (np.abs(errors) ** 2).sum(axis=0) > 2 * (link.antennas + 4) * inverse.diagonal().real
    signatures = np.where(misfit, signatures + errors, signatures)
    if link.antennas <= len(pilots):
        return Combiner(_whiten(whitener, np.eye(link.antennas, dtype=np.complex64)), shades, signatures)
    basis, mixing = np.linalg.qr(signatures)
    return Combiner(_whiten(whitener, basis).T.conj(), shades, mixing)


def _whiten(whitener: np.ndarray, values: np.ndarray) -> np.ndarray:
    return whitener @ values if whitener.ndim else whitener * values


def _whitener(left: np.ndarray, count: int, floor: float) -> np.ndarray:
    """R^-1/2 for the covariance R of `left` [a, cell], which has `count` degrees of freedom; a scalar if R is white.

    Eigenvalues that white noise could have spread so far (Marchenko and Pastur) are made equal.
    """
    antennas = len(left)
    lower = np.zeros((antennas, antennas), np.complex64)
    dots(lower, left, left, True)
    diagonal = lower.diagonal().real
    mean = float(diagonal.sum()) / antennas
    level = mean / count + floor
    colour = (2 * np.vdot(lower, lower).real - diagonal @ diagonal - antennas * mean**2) / (count * level**2)
    if count < 2 * antennas or colour < antennas**2 + _SIGNIFICANT * (np.sqrt(2) * antennas + 1):
        return np.array(level**-0.5, np.float32)
    powers, axes = np.linalg.eigh(lower.astype(complex) / count)
    powers = np.maximum(powers, 1e-6 * powers[-1]) + floor
    middle, spread = powers[(antennas - 1) // 2], (1 + np.sqrt((antennas + 8) / count)) ** 2
    bulk = (powers < spread * middle) & (powers > middle / spread**1.5)
    powers[bulk] = powers[bulk].mean()
    return ((axes / np.sqrt(powers)) @ axes.T.conj()).astype(np.complex64)


def _unevenness(link: Link, left: np.ndarray, whitener: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """The power of the whitened noise in each symbol over the usual, if any is clearly above it."""
    parts = (whitener @ left if whitener.ndim else left).view(np.float32).reshape(-1, 2 * len(used))
    powers = np.einsum("ij,ij->j", parts, parts)
    powers = powers[::2] + powers[1::2]
    usual = np.sort(powers[used])[np.count_nonzero(used) // 2]
    clear = powers > usual * (1.2 + _SIGNIFICANT / np.sqrt(link.antennas * link.pilot_bins))
    return np.where(clear, powers / usual, 1) if usual and clear.any() else None

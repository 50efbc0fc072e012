"""The activity rule that every detector shares: does a pilot stand out from what is not yet explained?

Take the residual R [cell, angle bin] and a unit-norm delayed, Doppler-shifted pilot x. With c = R^T conj(x) and
S = R^T conj(R), the statistic t = c^H S^-1 c is the share of x that lies in the residual's column space (Kelly's
test). Whatever the noise's level and spatial colour, a silent device gives t ~ Beta(A, K - A), for K cells and A angle
bins. So the threshold follows from the false-alarm rate alone, and needs no model of the array.

*Evidence* is t over its threshold: above 1 means present.
"""

from functools import lru_cache

import numpy as np
from scipy.special import betainccinv

from otfs_dsp.correlation import correlate, count_signals, doppler_grid, principal_axes, project
from otfs_dsp.kernels.simd import LANES, matmul
from otfs_dsp.link import Link
from otfs_dsp.sensing import pilot_energies, pilot_spectra

_DYNAMIC_RANGE = 1e-10  # nothing counts that is this far below the input


class ActivityTest:
    """Kelly's test against one residual spectrum [n, f, a], for input scaled to the energy of one pilot per angle bin.

    `false_alarm` is the probability, per device and frame, that a silent device passes at any tap and Doppler.
    """

    def __init__(self, link: Link, residual: np.ndarray, false_alarm: float) -> None:
        self._link = link
        self._residual = residual
        self._cell_false_alarm = false_alarm / ((link.guard_bins + 1) * len(doppler_grid(link)))
        cells = residual.reshape(link.pilot_cells, link.antennas)
        powers, axes = principal_axes(cells, _DYNAMIC_RANGE * pilot_energies(link).mean())
        # A short pilot cannot tell many dimensions apart: the test keeps the strongest K / 4.
        self._rank = max(min(link.antennas, link.pilot_cells // 4), 1)
        self._powers = np.maximum(powers, powers[self._rank - 1])
        self._whitener = (axes / np.sqrt(self._powers)).astype(np.complex64)

    def confirm(self, signatures: np.ndarray) -> np.ndarray:
        """The evidence for components that have been taken out of the residual, from their c: [..., a] to [...]."""
        whitened = matmul(signatures.reshape(-1, self._link.antennas), self._whitener[None])[0]
        ratio = (np.abs(whitened) ** 2).sum(axis=1).reshape(signatures.shape[:-1])
        return ratio / (1 + ratio) / self._threshold(self._rank)

    def scan(self, *, quick: bool = False, offset: float = 0.0, every_tap: bool = False) -> np.ndarray:
        """The evidence for every pilot in the residual, at delays of tap + `offset`: [device, tap, Doppler].

        A quick scan looks only at the LANES strongest dimensions, which is where any strong device is. Taps
        run to Mg, or with `every_tap` to Mt - 1, which is where the sidelobes of an early path between taps wrap to.
        """
        link = self._link
        rank = min(self._rank, LANES) if quick else self._rank
        cells = self._residual
        if offset:
            cells = cells * np.exp(2j * np.pi * offset * np.fft.fftfreq(link.pilot_bins)).astype(np.complex64)[:, None]
        tiles = project(cells.reshape(link.pilot_cells, -1), self._whitener[:, :rank])
        tiles = tiles.reshape(-1, link.doppler_bins, link.pilot_bins, LANES)
        taps = link.pilot_bins if every_tap else link.guard_bins + 1
        energy = correlate(link, tiles, pilot_spectra(link), taps)
        return energy / (self._threshold(rank) * pilot_energies(link)[:, None, None])

    @property
    def has_strong_signal(self) -> bool:
        """Whether a quick scan is worthwhile: some dimension holds well more than white noise could give it."""
        return self._rank > LANES and count_signals(self._powers, self._link.pilot_cells) > 0

    def _threshold(self, rank: int) -> np.float32:
        return _threshold(rank, self._link.pilot_cells, self._cell_false_alarm)


@lru_cache(maxsize=64)
def _threshold(rank: int, cells: int, probability: float) -> np.float32:
    return np.float32(betainccinv(rank, max(cells - rank, 1), probability))

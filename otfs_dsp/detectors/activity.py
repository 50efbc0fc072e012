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

from otfs_dsp.dft import constant, inverse_dft_stages
from otfs_dsp.jit import kernel, spread
from otfs_dsp.link import Link
from otfs_dsp.sensing import pilot_energies, pilot_spectra
from otfs_dsp.simd import LANES, aligned, empty, matmul, mix, zeros

_PRECISION = 1e-6  # eigenvalues below this share of the largest are single-precision rounding
_DYNAMIC_RANGE = 1e-10  # nor does anything count that is this far below the input


@lru_cache(maxsize=8)
def doppler_grid(link: Link) -> np.ndarray:
    """The Dopplers searched, in Hz: half a bin apart, over the link's range or the N bins that do not alias."""
    count = int(np.clip(np.ceil(4 * link.max_doppler_hz / link.doppler_bin_hz), 1, 2 * link.doppler_bins))
    count = 1 if link.doppler_bins == 1 else count
    return (np.arange(count) - (count - 1) / 2) * link.doppler_bin_hz / 2


@lru_cache(maxsize=8)
def doppler_tones(link: Link) -> np.ndarray:
    """What undoes each Doppler of the grid from symbol to symbol: [Doppler, n]."""
    cycles = np.outer(doppler_grid(link) / link.doppler_bin_hz, np.arange(link.doppler_bins)) / link.doppler_bins
    return constant(np.exp(-2j * np.pi * cycles))


class ActivityTest:
    """Kelly's test against one residual spectrum [n, f, a], for input scaled to the energy of one pilot per angle bin.

    `false_alarm` is the probability, per device and frame, that a silent device passes at any tap and Doppler.
    """

    def __init__(self, link: Link, residual: np.ndarray, false_alarm: float) -> None:
        self._link = link
        self._residual = residual
        self._cell_false_alarm = false_alarm / ((link.guard_bins + 1) * len(doppler_grid(link)))
        cells = residual.reshape(1, link.pilot_cells, link.antennas)
        powers, axes = np.linalg.eigh(matmul(cells[0].T.conj(), cells)[0])
        powers, axes = powers[::-1], axes[:, ::-1]
        # A short pilot cannot tell many dimensions apart: the test keeps the strongest K / 4.
        self._rank = max(min(link.antennas, link.pilot_cells // 4), 1)
        floor = max(powers[self._rank - 1], _PRECISION * powers[0], _DYNAMIC_RANGE * pilot_energies(link).mean())
        self._powers = np.maximum(powers, floor)
        self._whitener = (axes / np.sqrt(self._powers)).astype(np.complex64)

    def confirm(self, signatures: np.ndarray) -> np.ndarray:
        """The evidence for components that have been taken out of the residual, from their c: [..., a] to [...]."""
        whitened = matmul(signatures.reshape(-1, self._link.antennas), self._whitener[None])[0]
        ratio = (np.abs(whitened) ** 2).sum(axis=1).reshape(signatures.shape[:-1])
        return ratio / (1 + ratio) / self._threshold(self._rank)

    def scan(self, *, quick: bool = False, offset: float = 0.0) -> np.ndarray:
        """The evidence for every pilot in the residual, at delays of tap + `offset`: [device, tap <= Mg, Doppler].

        A quick scan looks only at the LANES strongest dimensions, which is where any strong device is.
        """
        link = self._link
        rank = min(self._rank, LANES) if quick else self._rank
        tiles = -(-rank // LANES)
        whitener = zeros((link.antennas, tiles * LANES))
        whitener[:, :rank] = self._whitener[:, :rank]
        cells = self._residual
        if offset:
            cells = cells * np.exp(2j * np.pi * offset * np.fft.fftfreq(link.pilot_bins)).astype(np.complex64)[:, None]
        by_tile = np.ascontiguousarray(whitener.reshape(-1, tiles, LANES).swapaxes(0, 1))
        flat = cells.reshape(link.pilot_cells, link.antennas)
        basis = empty((tiles, link.pilot_cells, LANES))
        for tile in range(tiles):
            matmul(flat, by_tile[tile, None], out=basis[tile, None])
        return correlate(link, basis.reshape(tiles, *cells.shape[:2], LANES)) / self._threshold(rank)

    @property
    def has_strong_signal(self) -> bool:
        """Whether a quick scan is worthwhile: some dimension holds well more than white noise could give it."""
        link = self._link
        bulk = ((1 + np.sqrt(self._rank / link.pilot_cells)) / (1 - np.sqrt(self._rank / link.pilot_cells / 2))) ** 2
        return self._rank > LANES and bool(self._powers[0] > 2 * bulk * self._powers[self._rank - 1])

    def _threshold(self, rank: int) -> np.float32:
        return np.float32(betainccinv(rank, max(self._link.pilot_cells - rank, 1), self._cell_false_alarm))


def correlate(link: Link, basis: np.ndarray) -> np.ndarray:
    """The energy of each unit-norm pilot's correlation with a spectrum, summed over its lanes.

    [tile, n, f, lane] to [device, tap <= Mg, Doppler].
    """
    tones = doppler_tones(link)
    energy = np.zeros((link.devices, link.guard_bins + 1, len(tones)), np.float32)
    cost = 2.0 * link.devices * basis.size * len(tones)
    stages = inverse_dft_stages(link.pilot_bins)
    spread(_correlate, link.devices, energy, basis, pilot_spectra(link), tones, *stages, cost=cost)
    return energy / pilot_energies(link)[:, None, None]


@kernel
def _correlate(
    first: int,
    last: int,
    energy: np.ndarray,
    basis: np.ndarray,
    spectra: np.ndarray,
    tones: np.ndarray,
    first_stage: np.ndarray,
    second_stage: np.ndarray,
) -> None:
    """Pilot product, Doppler DFT, inverse DFT along delay and power, fused so that one tile stays in cache."""
    _, symbols, frequencies, _ = basis.shape
    dopplers, taps = len(tones), energy.shape[1]
    outer, inner, _ = second_stage.shape
    matched = np.empty((frequencies, dopplers, symbols), np.complex64)
    by_frequency = aligned(frequencies * dopplers * LANES).reshape(frequencies, dopplers, LANES)
    halfway = aligned(by_frequency.size).reshape(outer, inner, dopplers * LANES)
    by_delay = aligned(inner * dopplers * LANES).reshape(inner, dopplers * LANES)
    parts = by_delay.view(np.float32)
    sums = np.empty((taps, dopplers * 2 * LANES), np.float32)
    pilot = np.empty(symbols, np.complex64)
    for device in range(first, last):
        for f in range(frequencies):
            for n in range(symbols):
                pilot[n] = spectra[device, n, f].conjugate()
            for q in range(dopplers):
                for n in range(symbols):
                    matched[f, q, n] = tones[q, n] * pilot[n]
        sums.fill(0)
        for tile in basis:
            for f in range(frequencies):
                mix(by_frequency[f], matched[f], tile[:, f])
            mix(halfway.reshape(outer, -1), first_stage, by_frequency.reshape(outer, -1))
            for d1 in range(outer):
                mix(by_delay, second_stage[d1], halfway[d1])
                for d2, tap in enumerate(range(d1, taps, outer)):
                    source, target = parts[d2], sums[tap]
                    for i in range(len(target)):
                        target[i] += source[i] * source[i]
        for tap in range(taps):
            for q in range(dopplers):
                total = np.float32(0)
                for i in range(2 * LANES):
                    total += sums[tap, np.uintp(q * 2 * LANES + i)]
                energy[device, tap, q] = total

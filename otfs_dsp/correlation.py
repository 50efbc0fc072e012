"""Correlating an array's samples with every device's pilot, over delay and Doppler."""

from functools import lru_cache

import numpy as np

from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import inlined, kernel, spread
from otfs_dsp.kernels.lanes import load, power, store, store_pair, turn
from otfs_dsp.kernels.memory import aligned, zeros
from otfs_dsp.kernels.simd import LANES, matmul, mix
from otfs_dsp.kernels.stockham import inverse_dft, inverse_dft_stages
from otfs_dsp.link import Link

_BLOCK = 128  # cells
_PRECISION = 1e-6  # eigenvalues below this share of the largest are single-precision rounding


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


def principal_axes(cells: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of cells^H cells, falling and no less than `floor`, and its eigenvectors as columns."""
    powers, axes = np.linalg.eigh(_scatter(cells))
    return np.maximum(powers[::-1], max(_PRECISION * powers[-1], floor)), axes[:, ::-1]


def count_signals(powers: np.ndarray, cells: int) -> int:
    """How many of the falling eigenvalues are twice what white noise spreads to (the Marchenko-Pastur law)."""
    root = np.sqrt(min(len(powers) / cells, 0.25))
    return int(np.count_nonzero(powers > 2 * ((1 + root) / (1 - root)) ** 2 * powers[-1]))


def project(cells: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """cells @ axes, in tiles of LANES columns, the last one padded with zeros: [tile, cell, lane]."""
    count = -(-axes.shape[1] // LANES)
    padded = zeros((len(axes), count * LANES))
    padded[:, : axes.shape[1]] = axes
    return matmul(cells, padded.reshape(-1, count, LANES).swapaxes(0, 1))


def correlate(link: Link, tiles: np.ndarray, spectra: np.ndarray, lags: int) -> np.ndarray:
    """The energy of each template's circular correlation with a signal, summed over the signal's lanes.

    The signal is `tiles` [tile, n, f, lane] and the templates are `spectra` [device, n, f], both after a unitary DFT
    along time. The result is [device, lag, Doppler], on the link's `doppler_grid`.
    """
    energy = np.empty((len(spectra), lags, len(doppler_grid(link))), np.float32)
    stages = inverse_dft_stages(spectra.shape[2])
    cost = float(len(spectra) * tiles.size * energy.shape[2])
    spread(_correlate, len(spectra), energy, tiles, spectra, _folded_tones(link), *stages, cost=cost)
    return energy


@lru_cache(maxsize=8)
def _folded_tones(link: Link) -> np.ndarray:
    """The real and imaginary parts of a quarter of `doppler_tones`: [part, Doppler, n].

    With n counted from the middle symbol, which changes no energy, the tones are even and odd in both n and Doppler.
    """
    grid, symbols = doppler_grid(link) / link.doppler_bin_hz, link.doppler_bins
    n = np.arange((symbols + 1) // 2) - (symbols - 1) / 2
    angles = -2 * np.pi * np.outer(grid[: (len(grid) + 1) // 2], n) / symbols
    return np.array([np.cos(angles) * np.where(n, 1, 0.5), np.sin(angles)], np.float32)  # the middle pairs with itself


@kernel
def _correlate(
    first: int,
    last: int,
    energy: np.ndarray,
    tiles: np.ndarray,
    spectra: np.ndarray,
    tones: np.ndarray,
    radices: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Pilot product, Doppler DFT, inverse DFT along delay and power, fused so that they stay in cache."""
    (_, symbols, frequencies, _), dopplers = tiles.shape, energy.shape[2]
    folded = aligned(2 * tones.shape[2] * LANES).reshape(2, -1, LANES)
    parts = aligned(2 * tones.shape[1] * LANES).reshape(2, -1, LANES)
    values, spare = aligned(frequencies * dopplers * LANES), aligned(frequencies * dopplers * LANES)
    by_frequency = values.reshape(frequencies, dopplers, LANES)
    pilot = np.empty((frequencies, symbols), np.complex64)
    for device in range(first, last):
        for n in range(symbols):
            for f in range(frequencies):
                pilot[f, n] = spectra[device, n, f].conjugate()
        totals = energy[device].reshape(-1)
        totals.fill(0)
        for tile in range(len(tiles)):
            for f in range(frequencies):
                _match(by_frequency[f], tones, pilot[f], tiles[tile, :, f], folded, parts)
            by_lag = inverse_dft(values, spare, radices, matrices).reshape(-1, LANES)
            for i in range(len(totals)):
                totals[i] += power(load(by_lag, i, 0, LANES))


@inlined
def _match(
    out: np.ndarray, tones: np.ndarray, pilot: np.ndarray, rows: np.ndarray, folded: np.ndarray, parts: np.ndarray
) -> None:
    """out[Doppler] = sum_n tone[Doppler, n] pilot[n] rows[n], from `_folded_tones`. The last two are scratch."""
    even, odd, real, imaginary = folded[0], folded[1], parts[0], parts[1]
    for n in range(len(even)):
        mirror = len(rows) - 1 - n
        early, late = pilot[n] * load(rows, n, 0, LANES), pilot[mirror] * load(rows, mirror, 0, LANES)
        store(even, n, 0, early + late)
        store(odd, n, 0, early - late)
    mix(real, tones[0], even)
    mix(imaginary, tones[1], odd)
    for q in range(len(real)):
        store_pair(out, q, len(out) - 1 - q, 0, load(real, q, 0, LANES), turn(load(imaginary, q, 0, LANES)))


@kernel
def _scatter(cells: np.ndarray) -> np.ndarray:
    """cells^H cells, a block of cells at a time."""
    lanes = cells.shape[1]
    total, part = np.zeros((lanes, lanes), np.complex128), aligned(lanes * lanes).reshape(lanes, lanes)
    conjugates = np.empty((_BLOCK, lanes), np.complex64)
    for start in range(0, len(cells), _BLOCK):
        block = cells[start : start + _BLOCK]
        for i in range(len(block)):
            for a in range(lanes):
                conjugates[i, a] = block[i, a].conjugate()
        mix(part, conjugates[: len(block)].T, block)
        for i in range(lanes):
            for a in range(lanes):
                total[i, a] += part[i, a]
    return total

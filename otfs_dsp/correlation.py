"""Correlating an array's samples with every device's pilot, over delay and Doppler."""

from functools import lru_cache

import numpy as np

from otfs_dsp.dft import constant, inverse_dft_stages
from otfs_dsp.jit import kernel, spread
from otfs_dsp.link import Link
from otfs_dsp.memory import aligned, zeros
from otfs_dsp.simd import LANES, matmul, mix, scale_rows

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


def correlate(tiles: np.ndarray, spectra: np.ndarray, tones: np.ndarray, lags: int) -> np.ndarray:
    """The energy of each template's circular correlation with a signal, summed over the signal's lanes.

    The signal is `tiles` [tile, n, f, lane] and the templates are `spectra` [device, n, f], both after a unitary DFT
    along time. `tones` is [Doppler, n]. The result is [device, lag, Doppler].
    """
    energy = np.empty((len(spectra), lags, len(tones)), np.float32)
    stages = inverse_dft_stages(spectra.shape[2])
    cost = 2.0 * len(spectra) * tiles.size * len(tones)
    spread(_correlate, len(spectra), energy, tiles, spectra, tones, *stages, cost=cost)
    return energy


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
    _, symbols, frequencies, _ = tiles.shape
    matched = aligned(symbols * LANES).reshape(symbols, LANES)
    values, spare = aligned(frequencies * len(tones) * LANES), aligned(frequencies * len(tones) * LANES)
    by_frequency = values.reshape(frequencies, len(tones), LANES)
    pilot = np.empty((frequencies, symbols), np.complex64)
    for device in range(first, last):
        for n in range(symbols):
            for f in range(frequencies):
                pilot[f, n] = spectra[device, n, f].conjugate()
        energy[device].fill(0)
        for tile in range(len(tiles)):
            for f in range(frequencies):
                scale_rows(matched, pilot[f], tiles[tile, :, f])
                mix(by_frequency[f], tones, matched)
            _add_power(energy[device].reshape(-1), _inverse_dft(values, spare, radices, matrices).view(np.float32))


@kernel
def _inverse_dft(values: np.ndarray, spare: np.ndarray, radices: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Transform the first axis of a flattened array, using both buffers. Returns the one that holds the result."""
    done, at = 1, 0
    for radix in radices:
        stage = matrices[at : at + done * radix * radix].reshape(done, radix, radix)
        source, target = values.reshape(done, radix, -1), spare.reshape(radix, done, -1)
        for j in range(done):
            mix(target[:, j], stage[j], source[j])
        values, spare, done, at = spare, values, done * radix, at + stage.size
    return values


@kernel
def _add_power(energy: np.ndarray, parts: np.ndarray) -> None:
    """energy[i] += the sum of squares of tile i of `parts`."""
    for i in range(len(energy)):
        total = np.float32(0)
        for lane in range(2 * LANES):
            part = parts[np.uintp(2 * LANES * i + lane)]
            total += part * part
        energy[i] += total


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

"""Correlating an array's samples with every device's pilot, over delay and Doppler."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.interleaved_simd import WIDTH
from otfs_dsp.kernels.jit import kernel, parallel_for
from otfs_dsp.kernels.memory import empty, zeros
from otfs_dsp.kernels.products import read_only
from otfs_dsp.kernels.split_simd import load, power, store, times_j, where_above
from otfs_dsp.kernels.stockham import SCRATCH, Plan, dft_plan, folded_product, in_blocks, in_scratch, transform
from otfs_dsp.kernels.tiles import to_tiles
from otfs_dsp.link import Link
from otfs_dsp.pulse import delay_response
from otfs_dsp.spatial.pilot_match import ramp_phasors

_RAMP_SPACING = 0.4  # cycles over a template; a Doppler between two ramps then loses 0.6 dB


class PilotBank(NamedTuple):
    """The templates of `devices` devices, side by side in the lanes of vectors, so that any array fills them."""

    devices: int
    tiles: np.ndarray
    """Their conjugate spectra: [tile, f, n, lane]."""

    @classmethod
    def of(cls, spectra: np.ndarray) -> "PilotBank":
        """From their unitary DFTs along time: [device, n, f]."""
        return cls(len(spectra), read_only(to_tiles(spectra.T.conj())))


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


@lru_cache(maxsize=8)
def doppler_ramps(link: Link, length: int) -> np.ndarray:
    """The Dopplers whose ramp within a symbol is taken off, in Hz, so that `length` samples lose 0.6 dB at the most.

    The turn between symbols repeats every fs / (M + Mcp), and only the ramp tells the repeats apart.
    """
    count = max(int(np.ceil(2 * link.max_doppler_hz * length / link.sample_rate / _RAMP_SPACING)), 1)
    reach = min(link.max_doppler_hz, link.sample_rate / 2)  # past that, even the ramp repeats
    count = min(count, int(np.ceil(length / _RAMP_SPACING)))
    return (2 * np.arange(count) + 1 - count) / count * reach


def correlate(link: Link, spectrum: np.ndarray, bank: PilotBank, lags: int) -> np.ndarray:
    """The energy of each template's circular correlation with a signal, summed over the signal's dimensions.

    The signal is after a unitary DFT along time: [dimension, f, n]. The result is [device, lag, Doppler], on the
    link's `doppler_grid`.
    """
    return _energies(link, spectrum[None], bank, lags)[0]


def search(
    link: Link, signal: np.ndarray, bank: PilotBank, lags: int, length: int, offset: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """`correlate` at every Doppler of the link's, however wide, for templates that last `length` samples a symbol.

    The signal is in time, [dimension, l, n], and is delayed by -`offset` samples. Each of the `doppler_ramps` is taken
    off it in turn. Returns the most energy and the ramp that gave it, each [device, lag, Doppler]; `doppler_of` makes
    hertz of the two.
    """
    ramps = doppler_ramps(link, length)
    if len(ramps) > 1:
        signal = signal * ramp_phasors(ramps, link.sample_rate, signal.shape[1])[:, None, :, None]
    spectrum = scipy.fft.fft(signal.reshape(len(ramps), *signal.shape[-3:]), axis=2, norm="ortho")
    if offset:
        spectrum *= _advance(link.rolloff, spectrum.shape[2], offset)
    return _energies(link, spectrum, bank, lags)


def doppler_of(link: Link, length: int, doppler: int, ramp: float) -> float:
    """In Hz, what `search` found: of all that turn as that place in the grid does, the nearest to that ramp."""
    turn = float(doppler_grid(link)[doppler])
    repeat = link.sample_rate / link.symbol_samples
    return turn + repeat * round((float(doppler_ramps(link, length)[int(ramp)]) - turn) / repeat)


@lru_cache(maxsize=8)
def _advance(rolloff: float, size: int, samples: float) -> np.ndarray:
    """What makes a signal so many samples earlier, at each bin of its DFT: [f, 1]."""
    return constant(delay_response(rolloff, size, -samples)[:, None])


def _energies(link: Link, signals: np.ndarray, bank: PilotBank, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """For each correlation, the most energy that any of `signals` [signal, dimension, f, n] has, and which that is."""
    tiles, frequencies, symbols, _ = bank.tiles.shape
    dopplers = len(doppler_grid(link))
    results = zeros((2, lags, dopplers, tiles * WIDTH), np.float32)
    space = empty((tiles, SCRATCH * dopplers * frequencies + symbols + dopplers + 2, WIDTH))
    sums = zeros((tiles, lags * dopplers, WIDTH), np.float32)
    signals = np.ascontiguousarray(signals, np.complex64)
    plan = dft_plan(frequencies, +1)
    cost = float(bank.devices * signals.size * dopplers)
    parallel_for(_correlate, tiles, space, sums, results, signals, bank.tiles, _folded_tones(link), plan, cost=cost)
    by_device = results.transpose(0, 3, 1, 2)[:, : bank.devices]
    return by_device[0], by_device[1]


@lru_cache(maxsize=8)
def _folded_tones(link: Link) -> np.ndarray:
    """The real and imaginary parts of a quarter of `doppler_tones`: [part, Doppler, n], `in_blocks`.

    With n counted from the middle symbol, which changes no energy, the tones are even and odd in both n and Doppler.
    """
    grid = doppler_grid(link) / link.doppler_bin_hz
    symbols = link.doppler_bins
    n = np.arange((symbols + 1) // 2) - (symbols - 1) / 2
    angles = -2 * np.pi * np.outer(grid[: (len(grid) + 1) // 2], n) / symbols
    once = np.where(n, 1, 0.5)  # the middle symbol pairs with itself
    return in_blocks(np.array([np.cos(angles) * once, np.sin(angles)], np.float32))


@kernel
def _correlate(
    first: int,
    last: int,
    space: np.ndarray,
    sums: np.ndarray,
    results: np.ndarray,
    signals: np.ndarray,
    pilots: np.ndarray,
    tones: np.ndarray,
    plan: Plan,
) -> None:
    """Pilot product, Doppler DFT, inverse DFT along delay and power, fused so that they stay in cache.

    `results` is [2, lag, Doppler, device]: the most energy, and the signal that had it. `sums` holds the energy
    of the signal in hand, [tile, lag Doppler, lane]. This does the tiles of devices from `first` to `last`.
    """
    _, dimensions, frequencies, symbols = signals.shape
    _, lags, dopplers, _ = results.shape
    work = space[first]
    pairs = (symbols + 1) // 2  # of symbols that are as far from the middle one
    folded = SCRATCH * dopplers * frequencies  # where their sums and differences go in `work`
    by_frequency, by_lag = in_scratch(plan, dopplers)
    for tile in range(first, last):
        lane = tile * WIDTH
        for signal in range(len(signals)):
            for dimension in range(dimensions):
                for f in range(frequencies):
                    row = signals[signal, dimension, f]
                    for n in range(pairs):
                        mirror = symbols - 1 - n
                        early = row[np.uintp(n)] * load(pilots, (tile, f, n))
                        late = row[np.uintp(mirror)] * load(pilots, (tile, f, mirror))
                        store(work, (folded + n,), early + late)
                        store(work, (folded + pairs + n,), times_j(early - late))
                    folded_product(work, (by_frequency + f * dopplers, 1), dopplers, tones, pairs, folded)
                transform(work, by_lag, by_frequency, dopplers, plan)
                for i in range(lags * dopplers):
                    store(sums, (tile, i), load(sums, (tile, i)) + power(load(work, (by_lag + i,))))
            for lag in range(lags):
                for q in range(dopplers):
                    new = load(sums, (tile, lag * dopplers + q))
                    old = load(results, (0, lag, q, lane))
                    best = where_above(new, old, np.float32(signal), load(results, (1, lag, q, lane)))
                    store(results, (0, lag, q, lane), where_above(new, old, new, old))
                    store(results, (1, lag, q, lane), best)
                    store(sums, (tile, lag * dopplers + q), np.float32(0))

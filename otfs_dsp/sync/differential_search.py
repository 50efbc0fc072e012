"""The differential correlation: which pilots may start when, with no search over Doppler.

Doppler turns the product y[t + k symbols]^T conj(y[t]) by a constant phase only. So for each lag k that one sequence is
correlated with each pilot's own such product, and the powers are added over the lags.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from otfs_dsp.kernels.interleaved_simd import WIDTH
from otfs_dsp.kernels.jit import cores, kernel, parallel_for
from otfs_dsp.kernels.memory import empty
from otfs_dsp.kernels.phasors import phasors
from otfs_dsp.kernels.products import read_only, scaled, squared
from otfs_dsp.kernels.split_simd import filled, load, power, store, where_above
from otfs_dsp.kernels.stockham import Plan, dft_plan, in_scratch, quickest_size, transform
from otfs_dsp.kernels.tiles import to_tiles
from otfs_dsp.link import Link
from otfs_dsp.modem import received_pilot
from otfs_dsp.spatial.cfar import energy_threshold
from otfs_dsp.sync.search_effort import Effort, lag_dimensions

_LEVEL_FLOOR = 0.05  # of the mean symbol's power: keeps a silent symbol from being raised to the others; a judgement
_FLOPS_A_POINT = 20.0  # of one FFT, roughly, for `parallel_for`
_PEAK, _PLACE, _SUM = range(3)  # what `_correlate` finds in each symbol's starts


class Proposal(NamedTuple):
    """A pilot that may start within a sample of the link of the stream's sample `start`."""

    pilot: int
    start: int


def propose(link: Link, values: np.ndarray, ratio: int, effort: Effort) -> list[Proposal]:
    """What may start in the first half of `values` [dimension, time], the likeliest first.

    The values last two frame times, at `ratio` times the link's rate. A pilot may be proposed several times.
    """
    if not effort.lags:  # a frame of one symbol has none to compare it with
        return []
    is_fine = effort.is_exhaustive and ratio > 1
    offsets = (0, ratio // 2) if is_fine else (0,)
    cells = link.devices * link.frame_samples * len(effort.doppler_rates) * len(offsets)
    dimensions = lag_dimensions(link.doppler_bins, effort.lags)
    over_mean = energy_threshold(dimensions, effort.false_proposals / cells) / dimensions
    table = _product_spectra(link, effort.lags, 1 if is_fine else 2)
    middle = ratio // 2 if is_fine else ratio  # of the samples of the stream that a template's first element spans
    peaks = []
    for rate in effort.doppler_rates:
        steady = values * phasors(0, 1 / (ratio * link.sample_rate), values.shape[1], 0, -rate) if rate else values
        for offset in offsets:
            found = _symbol_peaks(link, np.roll(steady, -offset, axis=1) if offset else steady, ratio, table)
            for size, pilot, place in _peaks_above(found, link.devices, link.symbol_samples, over_mean):
                peaks.append((size, Proposal(pilot, place * ratio + offset + middle)))
    return [proposal for _, proposal in sorted(peaks, reverse=True)]


def table_bytes(link: Link, effort: Effort) -> int:
    """The memory that the pilots' products take, for this effort."""
    return 8 * WIDTH * -(-link.devices // WIDTH) * effort.lags * _fft_size(link)


def _fft_size(link: Link) -> int:
    """Enough for a frame time of starts, and a frame after the last of them."""
    return quickest_size(2 * link.frame_samples)


def _symbol_peaks(link: Link, values: np.ndarray, ratio: int, table: np.ndarray) -> np.ndarray:
    """The correlation's power, summed over the lags, among the starts in each symbol time: [3, symbol, lane].

    The three are its peak, the peak's place in the symbol, and its sum. The first lanes are the pilots, whose
    `_product_spectra` are the `table`.
    """
    size = _fft_size(link)
    products = np.zeros((table.shape[1], size), np.complex64)
    _multiply(products, read_only(np.ascontiguousarray(values)), link.symbol_samples, ratio)
    spectra = scipy.fft.fft(products, norm="ortho", overwrite_x=True)
    shares = min(len(table), cores())
    scratch = empty((shares, 2 * size, WIDTH))
    sums = empty((shares, link.frame_samples, WIDTH), np.float32)
    found = np.empty((3, link.doppler_bins, len(table) * WIDTH), np.float32)
    cost = _FLOPS_A_POINT * found.shape[2] * spectra.size
    parallel_for(_correlate, shares, scratch, sums, found, table, spectra, dft_plan(size, +1), cost=cost)
    return found


@lru_cache(maxsize=8)
def _product_spectra(link: Link, lags: int, width: int) -> np.ndarray:
    """The conjugate spectrum of each pilot's product, in tiles: [tile, lag, f, lane].

    Each element of a product is made `width` samples wide: 2 allows for any timing between two samples. Its energy is
    the share of the symbols that it pairs, which weights the lags by their SNR.
    """
    size = _fft_size(link)
    table = empty((-(-link.devices // WIDTH), lags, size, WIDTH))
    for tile, first in enumerate(range(0, link.devices, WIDTH)):
        pilots = range(first, min(first + WIDTH, link.devices))
        sent = np.array([received_pilot(link, pilot) for pilot in pilots], "F")
        for lag in range(1, lags + 1):
            distance = lag * link.symbol_samples
            product = np.pad(sent[:, distance:] * sent[:, :-distance].conj(), ((0, 0), (0, width - 1)))
            wide = np.sum([np.roll(product, shift, axis=1) for shift in range(width)], axis=0)
            wide *= np.sqrt(1 - lag / link.doppler_bins) / (np.linalg.norm(wide, axis=1, keepdims=True) + 1e-30)
            table[tile, lag - 1] = to_tiles(scipy.fft.fft(wide, size).T.conj())[0]
    return table


@kernel
def _peaks_above(found: np.ndarray, pilots: int, symbol_samples: int, over_mean: float) -> list[tuple[float, int, int]]:
    """The (power, pilot, place) of each of `_symbol_peaks` that is so many times the mean: cell-averaging CFAR."""
    symbols = found.shape[1]
    total = 0.0
    for n in range(symbols):
        for pilot in range(pilots):
            total += found[_SUM, n, pilot]
    threshold = over_mean * total / (symbols * symbol_samples * pilots)
    peaks = []
    for n in range(symbols):
        for pilot in range(pilots):
            if found[_PEAK, n, pilot] > threshold:
                peaks.append((found[_PEAK, n, pilot], pilot, n * symbol_samples + int(found[_PLACE, n, pilot])))
    return peaks


@kernel
def _multiply(products: np.ndarray, values: np.ndarray, symbol_samples: int, ratio: int) -> None:
    """products[k - 1, t] = y[t + k symbols]^T conj(y[t]), summed over the `ratio` samples of `values` in each t.

    Each symbol's power is evened out first, so that a burst's quiet part counts for more than its loud one. The mean is
    taken off, since it is all that a tone gives.
    """
    length = symbol_samples * ratio
    gains = _evening_gains(values, length)
    undumped = np.empty(length, np.complex64)
    for lag in range(1, len(products) + 1):
        product = products[lag - 1]
        total: Any = np.complex64(0)
        for n in range(len(gains) - lag):
            undumped[:] = 0
            for d in range(len(values)):
                for t in range(length):
                    early = values[d, np.uintp(n * length + t)]
                    late = values[d, np.uintp((n + lag) * length + t)]
                    undumped[t] += late * early.conjugate()
            gain = gains[n] * gains[n + lag]
            for t in range(symbol_samples):
                value = undumped[np.uintp(t * ratio)]
                for i in range(1, ratio):
                    value += undumped[np.uintp(t * ratio + i)]
                value = scaled(value, gain)
                product[np.uintp(n * symbol_samples + t)] = value
                total += value
        count = (len(gains) - lag) * symbol_samples
        mean = scaled(total, np.float32(1 / count))
        for t in range(count):
            product[t] -= mean


@kernel
def _evening_gains(values: np.ndarray, length: int) -> np.ndarray:
    """What brings each `length` samples of values [dimension, time] to about unit energy."""
    energies = np.zeros(values.shape[1] // length, np.float32)
    for d in range(len(values)):
        for n in range(len(energies)):
            energy = np.float32(0)
            for t in range(length):
                energy += squared(values[d, np.uintp(n * length + t)])
            energies[n] += energy
    floor = _LEVEL_FLOOR * energies.sum() / len(energies) + 1e-15
    for n in range(len(energies)):
        energies[n] = 1 / np.sqrt(energies[n] + floor)
    return energies


@kernel
def _correlate(
    first: int,
    last: int,
    scratch: np.ndarray,
    sums: np.ndarray,
    found: np.ndarray,
    table: np.ndarray,
    spectra: np.ndarray,
    plan: Plan,
) -> None:
    """Fill in `found` for `_symbol_peaks`, a tile of pilots at a time.

    The tiles are cut into as many shares as `scratch` has rows, and this does shares `first` to `last`.
    """
    lags, size = spectra.shape
    starts = sums.shape[1]
    symbol_samples = starts // found.shape[1]
    work = scratch[first]
    zero = filled(np.float32(0))
    source, result = in_scratch(plan, 1)
    for tile in range(first * len(table) // len(scratch), last * len(table) // len(scratch)):
        for lag in range(lags):
            for f in range(size):
                store(work, (source + f,), spectra[lag, f] * load(table, (tile, lag, f)))
            transform(work, result, source, 1, plan)
            for t in range(starts):
                so_far = load(sums, (first, t)) if lag else zero
                store(sums, (first, t), so_far + power(load(work, (result + t,))))
        for n in range(found.shape[1]):
            peak = place = total = zero
            for t in range(symbol_samples):
                value = load(sums, (first, n * symbol_samples + t))
                place = where_above(value, peak, np.float32(t), place)
                peak = where_above(value, peak, value, peak)
                total += value
            store(found, (_PEAK, n, tile * WIDTH), peak)
            store(found, (_PLACE, n, tile * WIDTH), place)
            store(found, (_SUM, n, tile * WIDTH), total)

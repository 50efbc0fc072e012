"""The coherent match of a proposed pilot: its Doppler, Doppler rate, start and signature, and whether it is real.

The template is the guard in each prefix and the pilot after it. `spatial.pilot_match` explains the *fine Doppler* and
the *ramp*.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from otfs_dsp.channel import through_paths
from otfs_dsp.devices import Path
from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.interleaved_simd import ANTENNA_LANES, load, multiply_add, store, zeros
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.products import read_only, squared, vector_energy
from otfs_dsp.link import Link
from otfs_dsp.modem import pilot_waveform
from otfs_dsp.spatial.cfar import energy_threshold
from otfs_dsp.spatial.direction import antenna_cycles, fit_direction
from otfs_dsp.spatial.pilot_match import ramp_phasors, symbol_fold, symbol_matches
from otfs_dsp.sync.search_effort import max_doppler_rate, symmetric_grid

_FALSE_ALARM = 1e-3  # in a channel, if every cell were tried; only those proposed are, so noise passes less often
_FINES_A_BIN = 2  # a Doppler between two of them loses 0.9 dB at the most
_RAMP_CYCLES = 0.5  # between the coarse ramps, over the template; likewise 0.9 dB
_RATE_BINS = 1.5  # between the rates tried, in Doppler bins swept; a rate between two of them loses 0.15 dB
_HOPEFUL = 0.6  # of the threshold: the finer search that follows seldom gains more than the rest; a judgement
_PLANE_WAVE_MARGIN = 1.5  # times what noise leaves beside a plane wave, before any of that is believed; a judgement


class PilotMatch(NamedTuple):
    """Where a pilot matches best. All fields but the last are those of `burst_search.Match`."""

    start: float
    doppler_hz: float
    doppler_rate_hz_s: float
    statistic: float
    pattern: np.ndarray
    """[n, t]: the conjugate of the template as it arrives."""


class CoherentMatcher:
    """Matches pilots with two frame times of a stream at `ratio` times the link's rate."""

    def __init__(self, link: Link, ratio: int) -> None:
        self._link = link
        self._ratio = ratio
        self._stream_rate = ratio * link.sample_rate
        self._symbol_rate = link.sample_rate / link.symbol_samples
        self._step = ratio * link.symbol_samples
        self._length = ratio * (link.guard_bins + link.pilot_bins)
        self._lead = ratio * (link.cyclic_prefix - link.guard_bins)  # from a burst's start to its first template
        self._latest = ratio * (link.frame_samples + link.data_bins + link.guard_bins)  # the last start that fits
        self._places = np.ascontiguousarray(link.places)
        coarse = symmetric_grid(link.max_doppler_hz, _RAMP_CYCLES * self._stream_rate / self._length)
        self._coarse_ramps = constant(ramp_phasors(coarse, self._stream_rate, self._length).T)
        self._repeats = symmetric_grid(link.max_doppler_hz + self._symbol_rate / 2, self._symbol_rate)
        self._repeat_ramps = ramp_phasors(self._repeats, self._stream_rate, self._length)
        self._fine_dopplers = np.fft.fftfreq(_FINES_A_BIN * link.doppler_bins) * self._symbol_rate
        self._fine_ramps = ramp_phasors(self._fine_dopplers, self._stream_rate, self._length)
        self._is_possible = (
            np.abs(self._fine_dopplers[:, None] + self._repeats) <= link.max_doppler_hz + self._symbol_rate / 2
        )
        self._rates = symmetric_grid(max_doppler_rate(link), _RATE_BINS * link.doppler_bin_hz**2)
        self._symbol_phasors = self._phasors_by_symbol()
        dopplers = max(2 * link.max_doppler_hz / link.doppler_bin_hz, 1)
        self._cell_false_alarm = _FALSE_ALARM / (link.devices * link.frame_samples * dopplers * len(self._rates))

    def match(self, values: np.ndarray, pilot: int, near: int) -> PilotMatch:
        """The best match within a sample of the link of the start `near`, in white `values` [dimension, time]."""
        values = read_only(values)
        template = _template(self._link, self._ratio, pilot)
        starts = np.array([near - 1 - self._ratio // 4, min(near + self._ratio // 4, self._latest)])
        products, energies = _products(values, template, starts + self._lead, self._step)
        hypothesis, which, matched = self._best_fine_doppler(products)
        # Other bursts fill only the link's own band, so they match a pilot `ratio` times better than white noise does.
        level = self._ratio * energies[which] / len(values) + 1e-30
        needed = level * energy_threshold(len(values), self._cell_false_alarm)
        rate, fine = divmod(hypothesis, len(self._fine_dopplers))
        start = float(starts[which])
        doppler_hz = float(self._fine_dopplers[fine])
        pattern = _shifted(template, self._symbol_phasors[hypothesis], self._fine_ramps[fine])
        if matched > _HOPEFUL * needed:
            first = int(starts[which]) + self._lead
            repeat = _take_best_repeat(values, pattern, first, self._step, self._repeat_ramps, self._is_possible[fine])
            doppler_hz += float(self._repeats[repeat])
            reach = self._ratio // 2 + 1
            firsts = np.arange(max(first - reach, self._lead), min(first + reach, self._lead + self._latest) + 1)
            place, matched = _best_start(values, pattern, firsts, self._step)
            start = place - self._lead
        return PilotMatch(start, doppler_hz, float(self._rates[rate]), float(matched / needed), pattern)

    def signature(self, samples: np.ndarray, match: PilotMatch, precision: np.ndarray) -> np.ndarray:
        """How a matched burst reaches each antenna of samples [time, antenna]: complex64 [antenna], of unit norm.

        The measured signature is drawn towards the nearest plane wave, as far as noise explains their difference
        (James and Stein's estimator). `precision` is the inverse of the samples' covariance.
        """
        measured = _measured_signature(read_only(samples), match.pattern, round(match.start) + self._lead, self._step)
        direction, gain = fit_direction(self._link, measured)
        return _towards_plane_wave(measured, antenna_cycles(self._places, *direction), gain, precision)

    def _phasors_by_symbol(self) -> np.ndarray:
        """What takes each rate and fine Doppler off the symbols, timed from the burst's middle: [rate fine, n]."""
        link = self._link
        middles = self._lead + self._length / 2 + self._step * np.arange(link.doppler_bins)
        times = middles / self._stream_rate - link.frame_samples / link.sample_rate / 2
        cycles = self._fine_dopplers[:, None] * times + self._rates[:, None, None] / 2 * times**2
        return constant(np.exp(-2j * np.pi * cycles).reshape(-1, link.doppler_bins))

    def _best_fine_doppler(self, products: np.ndarray) -> tuple[int, int, float]:
        """For products [n, dimension, start, t]: the best row of `_symbol_phasors`, the best start, and the energy."""
        symbols, dimensions, starts, length = products.shape
        by_ramp = (products.reshape(-1, length) @ self._coarse_ramps).reshape(symbols, -1)
        sums = (self._symbol_phasors @ by_ramp).reshape(len(self._symbol_phasors), dimensions, -1)
        hypothesis, column, most = _strongest(sums)
        return hypothesis, column // (sums.shape[2] // starts), most


@lru_cache(maxsize=1024)
def _template(link: Link, ratio: int, pilot: int) -> np.ndarray:
    """The conjugate of what a device sends in each symbol's guard and pilot, at the stream's rate: [n, t]."""
    sent = pilot_waveform(link, pilot)
    shaped = through_paths(link, [Path(0, 0, 1, (0, 0))], sent, 0, 1 / ratio, len(sent) * ratio, filtered=ratio == 1)
    symbols = shaped.reshape(link.doppler_bins, -1)[:, ratio * (link.cyclic_prefix - link.guard_bins) :]
    return constant(symbols[:, : ratio * (link.guard_bins + link.pilot_bins)].conj())


@kernel
def _products(values: np.ndarray, template: np.ndarray, starts: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """template[n, t] values[dimension, start + n step + t], as [n, dimension, start, t]; and each start's energy."""
    symbols, length = template.shape
    products = np.empty((symbols, len(values), len(starts), length), np.complex64)
    energies = np.zeros(len(starts))
    for n in range(symbols):
        for d in range(len(values)):
            for i in range(len(starts)):
                first = starts[i] + n * step
                total = np.float32(0)
                for t in range(length):
                    product = template[n, t] * values[d, np.uintp(first + t)]
                    products[n, d, i, t] = product
                    total += squared(product)
                energies[i] += total
    return products, energies


@kernel
def _strongest(sums: np.ndarray) -> tuple[int, int, float]:
    """The row and the column of sums [row, dimension, column] with the most energy over the dimensions, and that."""
    rows, dimensions, columns = sums.shape
    energies = np.empty(columns, np.float32)
    most = np.float32(-1)
    best = (0, 0)
    for row in range(rows):
        energies[:] = 0
        for d in range(dimensions):
            for column in range(columns):
                energies[column] += squared(sums[row, d, column])
        for column in range(columns):
            if energies[column] > most:
                most = energies[column]
                best = (row, column)
    return best[0], best[1], float(most)


@kernel
def _shifted(template: np.ndarray, by_symbol: np.ndarray, ramp: np.ndarray) -> np.ndarray:
    """template[n, t] by_symbol[n] ramp[t]."""
    pattern = np.empty(template.shape, np.complex64)
    for n in range(len(by_symbol)):
        for t in range(len(ramp)):
            pattern[n, t] = template[n, t] * by_symbol[n] * ramp[t]
    return pattern


@kernel
def _take_best_repeat(
    values: np.ndarray, pattern: np.ndarray, first: int, step: int, ramps: np.ndarray, is_possible: np.ndarray
) -> int:
    """Which of the `ramps` [repeat, t] fits best, for a pattern with the fine Doppler, which it multiplies."""
    folded = symbol_fold(values, pattern, first, step)
    best = 0
    most = 0.0
    for repeat in range(len(ramps)):
        matched = 0.0
        for d in range(len(folded) if is_possible[repeat] else 0):
            total: Any = np.complex64(0)
            for t in range(ramps.shape[1]):
                total += ramps[repeat, t] * folded[d, t]
            matched += squared(total)
        if matched > most:
            best = repeat
            most = matched
    for n in range(len(pattern)):
        for t in range(ramps.shape[1]):
            pattern[n, t] *= ramps[best, t]
    return best


@kernel
def _best_start(values: np.ndarray, pattern: np.ndarray, firsts: np.ndarray, step: int) -> tuple[float, float]:
    """The place, between the adjacent samples `firsts`, at which a pattern matches best; and that match's energy."""
    matches = symbol_matches(values, pattern, firsts, step)
    sizes = np.empty(len(firsts))
    best = 0
    for i in range(len(firsts)):
        matched = 0.0
        for d in range(len(values)):
            matched += squared(matches[i, :, d].sum())
        sizes[i] = np.sqrt(matched)
        best = i if sizes[i] > sizes[best] else best
    offset = 0.0
    if 0 < best < len(sizes) - 1:  # to the top of the parabola through it and its neighbours
        before = sizes[best - 1]
        after = sizes[best + 1]
        offset = (after - before) / (2 * (2 * sizes[best] - before - after) + 1e-30)
    return firsts[best] + offset, sizes[best] ** 2


@kernel
def _measured_signature(samples: np.ndarray, pattern: np.ndarray, first: int, step: int) -> np.ndarray:
    """The sum of pattern[n, t] samples[first + n step + t, antenna], over the root of the pattern's energy."""
    sums = np.empty((1, samples.shape[1]), np.complex64)
    for column in range(0, samples.shape[1], ANTENNA_LANES):
        total = zeros(ANTENNA_LANES)
        for n in range(len(pattern)):
            for t in range(pattern.shape[1]):
                total = multiply_add(total, pattern[n, t], load(samples, first + n * step + t, column, ANTENNA_LANES))
        store(sums, 0, column, total)
    return sums[0].astype(np.complex128) * (1 / np.sqrt(vector_energy(pattern.reshape(-1))))


@kernel
def _towards_plane_wave(measured: np.ndarray, cycles: np.ndarray, gain: complex, precision: np.ndarray) -> np.ndarray:
    """A `measured` signature, drawn towards the plane wave gain exp(j 2 pi cycles), and brought to unit norm."""
    antennas = len(measured)
    difference = np.empty(antennas, np.complex128)
    for a in range(antennas):
        difference[a] = measured[a] - gain * np.exp(2j * np.pi * cycles[a])
    misfit = 1e-30  # about antennas - 1, for a true plane wave
    for a in range(antennas):
        for b in range(antennas):
            misfit += (difference[a].conjugate() * precision[a, b] * difference[b]).real
    doubt = min(_PLANE_WAVE_MARGIN * (antennas - 1) / misfit, 1.0)
    norm = 1e-300
    for a in range(antennas):
        norm += squared(measured[a] - doubt * difference[a])
    signature = np.empty(antennas, np.complex64)
    for a in range(antennas):
        signature[a] = (measured[a] - doubt * difference[a]) * (1 / np.sqrt(norm))
    return signature

"""What a device sent, as a Taylor series in the delay, so that a path may lie anywhere between two taps:

    x(t - delta) = sum over q of delta^q series[q, cell]

x is the samples through the pulse and its matched filter. The cells are those of a `Window`, with rows to spare on each
side for every delay. Term q is the samples through the raised cosine's q-th derivative, over q!. A modulation whose
pulse is another is given as its samples `on_the_taps`, which is exact there, and near enough between them.
"""

from functools import lru_cache

import numpy as np
import scipy

from otfs_dsp import pulse
from otfs_dsp.detectors.pursuit.path_rows import MARGIN
from otfs_dsp.kernels.interleaved_simd import WIDTH, load, multiply_add, store, zeros
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.products import scaled
from otfs_dsp.link import Link
from otfs_dsp.modem import received_pilot

TERMS = 9
"""The first one left out is 89 dB down, half-way between taps."""
REACH = MARGIN + 2
"""The taps that are held outside 0..Mg, since a wideband path slips."""

_A_REGISTER = WIDTH // 2  # complex values in one register
_LONGEST_DIRECT = 100  # samples of a pulse's tail, up to which filtering directly is quicker than by FFT; a judgement


@lru_cache(maxsize=1024)
def pilot_series(link: Link, device: int) -> np.ndarray:
    """`series_of` a device's pilot alone, in the pilot window."""
    return series_of(link, received_pilot(link, device), link.pilot_bins)


def series_of(link: Link, samples: np.ndarray, length: int) -> np.ndarray:
    """The series [q, cell] of one frame's samples [time], for a window of `length`. It is exact."""
    filters = _derivative_spectra(link)
    terms: np.ndarray = np.empty((TERMS, filters.shape[1]), np.complex64)
    terms[0, : len(samples)] = samples
    terms[0, len(samples) :] = 0
    np.multiply(np.fft.fft(terms[0], norm="ortho"), filters, out=terms[1:])
    np.fft.ifft(terms[1:], norm="ortho", out=terms[1:])
    return terms.take(_places(link, length, 0), axis=1, mode="wrap")


def frame_series(link: Link, samples: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """`series_of` a whole frame, `weighted`. A short pulse is cut off at half of its tail, which is good to -55 dB."""
    if pulse.tail(link.rolloff) > _LONGEST_DIRECT:
        return weighted(series_of(link, samples, link.delay_bins), amplitudes)
    taps = _derivative_taps(link)
    places = _places(link, link.delay_bins, len(taps) - 1)
    return _filter_rows(np.array(samples, np.complex64), places, amplitudes, taps)


@kernel
def weighted(series: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """A series with each cell multiplied by its symbol's amplitude, from float32 [n]."""
    result = np.empty_like(series)
    parts = series.view(np.float32)
    results = result.view(np.float32)
    factors = np.empty(parts.shape[1], np.float32)  # for I and for Q
    for row in range(0, len(factors), 2 * len(amplitudes)):
        for n in range(len(amplitudes)):
            factors[np.uintp(row + 2 * n)] = factors[np.uintp(row + 2 * n + 1)] = amplitudes[n]
    for q in range(len(parts)):
        for i in range(len(factors)):
            results[q, i] = parts[q, i] * factors[i]
    return result


@lru_cache(maxsize=8)
def _derivative_spectra(link: Link) -> np.ndarray:
    """The spectrum of the filter for each term after the first: [q - 1, f]."""
    spare = 2 * pulse.tail(link.rolloff) if link.rolloff else link.frame_samples
    size = scipy.fft.next_fast_len(link.frame_samples + spare + link.guard_bins + 2 * REACH, real=True)
    derivatives = np.array([pulse.delay_response(link.rolloff, size, 0, q) for q in range(1, TERMS)])
    return (derivatives / np.cumprod(np.arange(1, TERMS))[:, None]).astype(np.complex64)


@lru_cache(maxsize=8)
def _derivative_taps(link: Link) -> np.ndarray:
    """The same filters in time, from their centre outwards: [j, q - 1]. They are odd or even, as q is."""
    taps = np.fft.ifft(_derivative_spectra(link)).real[:, : pulse.tail(link.rolloff) // 2 + 1].T.copy()
    taps[0] /= 2  # the centre is paired with itself
    return taps


@lru_cache(maxsize=8)
def _places(link: Link, length: int, extra: int) -> np.ndarray:
    """The frame's sample that each cell holds, with `extra` more rows on each side."""
    rows = link.cyclic_prefix + np.arange(-link.guard_bins - REACH - extra, length + REACH + extra)
    return np.add.outer(rows, link.symbol_samples * np.arange(link.doppler_bins)).ravel()


@kernel
def _filter_rows(samples: np.ndarray, places: np.ndarray, amplitudes: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """`frame_series` by direct convolution. A delay by one sample is a shift by one row of N cells."""
    symbols = len(amplitudes)
    cells = np.zeros((1, len(places)), np.complex64)
    for row in range(0, len(places), symbols):
        for n in range(symbols):
            place = places[np.uintp(row + n)]
            if 0 <= place < len(samples):
                cells[0, np.uintp(row + n)] = scaled(samples[np.uintp(place)], amplitudes[n])
    margin = (len(taps) - 1) * symbols
    series = np.empty((TERMS, len(places) - 2 * margin), np.complex64)
    for i in range(0, series.shape[1], _A_REGISTER):
        store(series, 0, i, load(cells, 0, margin + i, _A_REGISTER))
        for q in range(0, TERMS - 1, 4):  # four sums hide the delay of each multiply-add
            sum1 = sum2 = sum3 = sum4 = zeros(_A_REGISTER)
            for j in range(len(taps)):
                early = load(cells, 0, margin + i - j * symbols, _A_REGISTER)
                late = load(cells, 0, margin + i + j * symbols, _A_REGISTER)
                sum1 = multiply_add(sum1, taps[j, q], early - late)
                sum2 = multiply_add(sum2, taps[j, q + 1], early + late)
                sum3 = multiply_add(sum3, taps[j, q + 2], early - late)
                sum4 = multiply_add(sum4, taps[j, q + 3], early + late)
            store(series, q + 1, i, sum1)
            store(series, q + 2, i, sum2)
            store(series, q + 3, i, sum3)
            store(series, q + 4, i, sum4)
    return series

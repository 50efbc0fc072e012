"""A burst's way to the array, by a polyphase pulse-shaping filter: fast enough for thousands of bursts a second.

It computes what `otfs_dsp.channel.propagate` does, which is exact and slow, to within an error 45 dB down.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from otfs_dsp import pulse
from otfs_dsp.channel import time_scale
from otfs_dsp.devices import Path
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.phasors import add_products, phasors
from otfs_dsp.link import Link
from otfs_dsp.modulation import modulation_of
from otfs_dsp.resample import is_filtered
from otfs_dsp.shaping import pulse_filters

# A timing error of e samples leaves an error of about 1.8 e of the amplitude, so 0.002 is 49 dB down at its worst.
_MAX_TIMING_ERROR = 0.002
_MAX_SEGMENT = 128  # samples that are shaped with one filter; their sums stay in the fastest cache


@lru_cache(maxsize=4)
def suits(link: Link) -> bool:
    """Whether `add_burst` holds for a link: its pulse is short, and a wave crosses its array in next to no time."""
    crossing_samples = np.linalg.norm(link.places, axis=1).max() * link.sample_rate / link.carrier_hz
    return link.rolloff > 0 and (not link.wideband or crossing_samples < _MAX_TIMING_ERROR)


def add_burst(link: Link, out: np.ndarray, waveform: np.ndarray, paths: Sequence[Path], sample_rate: float) -> None:
    """Add one frame's `waveform` [time], through its `paths`, to the antenna samples `out` [time, antenna].

        out(t) += sum of h exp(j 2 pi nu (t - tau)) exp(j 2 pi (y Oy + z Oz)) x((1 + nu / fc) (t - tau))

    Time counts from the first sample of `out`, and what falls outside `out` is left out.
    """
    step = link.sample_rate / sample_rate
    for direction in dict.fromkeys(path.direction for path in paths):
        together = [path for path in paths if path.direction == direction]
        delays = [path.delay_s * link.sample_rate for path in together]
        tail = pulse.tail(link.rolloff)
        first = max(math.floor((min(delays) - tail) / step), 0)
        last = min(math.ceil((max(delays) + len(waveform) + tail) / step), len(out))
        if first < last:
            arrival = _arrival(link, waveform, together, step, range(first, last))
            steering = np.exp(2j * np.pi * (_places(link) @ direction)).astype(np.complex64)
            add_products(out[first:last], arrival, steering[None])


def _arrival(link: Link, waveform: np.ndarray, paths: Sequence[Path], step: float, span: range) -> np.ndarray:
    """The sum of some paths at one antenna, over a `span` of samples that are `step` of the link's apart."""
    total = np.zeros(len(span), np.complex64)
    for path in paths:
        start = span.start * step - path.delay_s * link.sample_rate  # since the path's first pulse
        scale = time_scale(link, path.doppler_hz)
        signal = _signal(link, waveform, scale * start, scale * step, len(span))
        seconds = start / link.sample_rate
        signal *= phasors(seconds, step / link.sample_rate, len(span), path.doppler_hz, path.doppler_rate_hz_s)
        signal *= np.complex64(path.gain)
        total += signal
    return total


def _signal(link: Link, waveform: np.ndarray, start: float, step: float, count: int) -> np.ndarray:
    """x(start + step i) for i < count. Only a sum of pulses needs a quicker way than its modulation's own."""
    modulation = modulation_of(link)
    filtered = is_filtered(link, link.sample_rate / step)
    if modulation.is_linear:
        return _shaped(waveform, pulse_filters(link, filtered, share=1), start, step, count)
    return modulation.signal(waveform, np.array([start]), step, count, filtered)[0]


def _shaped(waveform: np.ndarray, filters: np.ndarray, start: float, step: float, count: int) -> np.ndarray:
    """x(start + step i) for i < count, where x(t) = sum_n waveform[n] g(t - n).

    If the rate is nearly `ratio` times the link's, every `ratio`th output falls at nearly the same place between two
    inputs. A segment of such outputs shares one filter, for as long as the timing allows.
    """
    ratio = max(round(1 / step), 1)
    drift = abs(ratio * step - 1)
    segment = min(max(int(2 * _MAX_TIMING_ERROR / (drift + 1e-12)), 1), _MAX_SEGMENT)
    rows = segment * math.ceil(count / ratio / segment)
    margin = filters.shape[1] + segment
    before = margin + max(math.ceil(-start), 0)
    padded = np.zeros(before + max(len(waveform), math.ceil(start + step * ratio * rows)) + margin, np.complex64)
    padded[before : before + len(waveform)] = waveform
    out = np.empty((rows, ratio), np.complex64)
    _filter_segments(out, padded.view(np.float32), filters, start + before, step, segment)
    return out.ravel()[:count]


@kernel
def _filter_segments(
    out: np.ndarray, parts: np.ndarray, filters: np.ndarray, start: float, step: float, segment: int
) -> None:
    """out[n, r] = x(start + step (ratio n + r)). `parts` is the input as I, Q, I, Q..., with room on both sides."""
    rows, ratio = out.shape
    taps = filters.shape[1]
    middle = (segment - 1) / 2
    sums = np.empty(2 * segment, np.float32)
    for row in range(0, rows, segment):
        for r in range(ratio):
            time = start + step * (ratio * (row + middle) + r) - middle  # exact for the segment's middle
            whole = int(time)
            weights = filters[int((time - whole) * (len(filters) - 1) + 0.5)]
            sums[:] = 0
            for tap in range(0, taps, 4):
                inputs = parts[2 * (whole + 1 - taps // 2 + tap) :]
                w0, w1, w2, w3 = weights[tap], weights[tap + 1], weights[tap + 2], weights[tap + 3]
                for i in range(len(sums)):
                    sums[i] += w0 * inputs[i] + w1 * inputs[i + 2] + w2 * inputs[i + 4] + w3 * inputs[i + 6]
            for i in range(segment):
                out[row + i, r] = complex(sums[2 * i], sums[2 * i + 1])


@lru_cache(maxsize=4)
def _places(link: Link) -> np.ndarray:
    return link.places

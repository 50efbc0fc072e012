"""Polyphase resampling, from a capture's sample rate and centre frequency to the link's."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from otfs_dsp import pulse
from otfs_dsp.errors import InputError, check_number
from otfs_dsp.kernels.interleaved_simd import WIDTH, add_parts, load, multiply_add, store, sum_parts, times_j, zeros
from otfs_dsp.kernels.jit import inlined, kernel, parallel_for
from otfs_dsp.kernels.phasors import phasors
from otfs_dsp.kernels.products import read_only
from otfs_dsp.link import Link

_TRANSITION_SAMPLES = (
    4  # a filter's reach, times the share of the band that is spare; by Kaiser's formula, 3.2 would do
)
_SHARPEST = 128  # samples on each side of a filter for a signal that fills its band to the edge; a judgement
_PHASES = 1024  # of the polyphase filter, between two samples at the lower rate; the nearest is 65 dB from exact
_MAX_RATIO = 256  # bounds the length of the filters
_KAISER_BETA = 5  # by Kaiser's formula, a stop band 54 dB down
_SPARE_BAND = 0.002  # a capture may miss this share of the band, so that a slightly slow clock is not refused
_CHANNELS = 4  # in one vector


class _Clock(NamedTuple):
    """Row m of an output is at the time start + step (skipped + m), and row 0 of the input at the time `origin`."""

    start: float
    step: float
    skipped: int
    origin: int


def is_filtered(link: Link, sample_rate: float) -> bool:
    """Whether a stream is at the link's rate, and so is taken as having been through the matched filter."""
    return abs(sample_rate / link.sample_rate - 1) <= _SPARE_BAND


def oversampling(link: Link) -> int:
    """The fewest whole samples, for each of the link's, that hold a device at any Doppler."""
    return math.ceil(link.capture_rate / link.sample_rate)


def check_coverage(link: Link, sample_rate: float, frequency_hz: float | None) -> None:
    """Refuse a capture that is too narrow for the link, or too far off its carrier to hold a device with no Doppler.

    With no `frequency_hz`, the capture is centred on the carrier. `coverage_caution` words what is short of a refusal.
    """
    check_number("the sample rate", sample_rate, 1e-3)
    needs_pulse = bool(link.rolloff) and not is_filtered(link, sample_rate)
    if needs_pulse and sample_rate < link.capture_rate * (1 - _SPARE_BAND):
        raise InputError(
            f"a capture at {sample_rate / 1e6:.6g} MS/s cannot cover the link's band: with its rolloff and "
            f"max_doppler_hz, it needs {link.capture_rate / 1e6:.6g} MS/s"
        )
    band = (1 + link.rolloff * needs_pulse) * link.sample_rate * (1 - _SPARE_BAND)
    if sample_rate < band:
        raise InputError(
            f"a capture at {sample_rate / 1e6:.6g} MS/s cannot cover the link's band of "
            f"{link.sample_rate / 1e6:.6g} MHz"
        )
    if sample_rate < band + 2 * abs(_offset_hz(link, frequency_hz)):
        raise InputError(
            f"a capture at {sample_rate / 1e6:.6g} MS/s around {(frequency_hz or 0) / 1e6:.9g} MHz does not cover the "
            f"link's band around {link.carrier_hz / 1e6:.9g} MHz; set carrier_hz to where the signal is"
        )
    if sample_rate > _MAX_RATIO * link.sample_rate:
        raise InputError(f"the sample rate is past the limit of {_MAX_RATIO} times the link's; decimate first")


def coverage_caution(link: Link, sample_rate: float, frequency_hz: float | None) -> str | None:
    """In words, which Dopplers lose part of their band because a capture is tuned off the carrier; or None."""
    offset_hz = _offset_hz(link, frequency_hz)
    spare_hz = (sample_rate - (1 + link.rolloff) * link.sample_rate * (1 - _SPARE_BAND)) / 2 - abs(offset_hz)
    if not offset_hz or spare_hz >= link.max_doppler_hz:
        return None
    side, sign = ("below", -1) if offset_hz > 0 else ("above", +1)
    return (
        f"a capture at {sample_rate / 1e6:.6g} MS/s around {(frequency_hz or 0) / 1e6:.9g} MHz cuts the band of "
        f"devices whose Doppler is {side} {sign * spare_hz / 1e3:+.3g} kHz"
    )


def _offset_hz(link: Link, frequency_hz: float | None) -> float:
    """How far above the link's carrier a capture is tuned."""
    return (frequency_hz or link.carrier_hz) - link.carrier_hz


class Interpolator:
    """y(t) = sum_i x[i] shape(t - i), at any times t, for a `shape` that is 0 beyond `reach` samples of x.

    It is a polyphase filter: the shape is tabulated at many `phases` between two samples, and the nearest is used.

    Attributes:
        reach: how many samples of x on each side of t count.
        filters: the table [phase, tap]. The last phase is a whole sample after the first.
    """

    def __init__(self, shape: Callable[[np.ndarray], np.ndarray], reach: float, phases: int = _PHASES) -> None:
        self.reach = 2 * math.ceil(reach / 2)
        times = np.arange(phases + 1)[:, None] / phases - np.arange(1 - self.reach, self.reach + 1)
        self.filters = (shape(times) * (1 + 1j)).astype(np.complex64)  # a weight for I, and the same for Q

    def at(self, samples: np.ndarray, start: float, step: float, outputs: range, origin: int = 0) -> np.ndarray:
        """y(start + step m) for m in `outputs`: [m, channel]. x is `samples` [time, channel] from i = `origin` on."""
        out = np.empty((len(outputs), samples.shape[1]), np.complex64)
        samples = read_only(np.ascontiguousarray(samples, np.complex64))
        clock = _Clock(float(start), float(step), outputs.start, origin)
        parallel_for(_interpolate, len(out), out, samples, self.filters, clock, cost=out.size * self.reach)
        return out


def kaiser_sinc(times: np.ndarray, reach: float, width: float = 1.0) -> np.ndarray:
    """A low-pass filter's taps at `times`, in samples: sinc(t / width) / width, under a Kaiser window to +-`reach`.

    It passes 1 / `width` of the band at unit gain.
    """
    window = np.i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (times / reach) ** 2, 0))) / np.i0(_KAISER_BETA)
    return np.where(np.abs(times) <= reach, np.sinc(times / width) * window / width, 0)


def band_filter(ratio: float, fill: float) -> Interpolator:
    """A Kaiser-windowed sinc that keeps the band of the lower of two rates, the input's being `ratio` times the other.

    The more of that band the signal may `fill`, the longer it is.
    """
    width = max(ratio, 1)
    reach = width * min(_TRANSITION_SAMPLES / max(1 - fill, 1e-9), _SHARPEST)

    return Interpolator(partial(kaiser_sinc, reach=reach, width=width), reach, math.ceil(_PHASES / width))


@lru_cache(maxsize=8)
def matched_filter(rolloff: float, ratio: float) -> Interpolator:
    """The filter that is matched to the pulse, for a stream at `ratio` times the link's rate.

    It has half of the pulse's tail, which leaves an error over 40 dB down.
    """
    if not rolloff:
        return band_filter(ratio, 1)
    shape = partial(pulse.root_raised_cosine, rolloff)
    return Interpolator(lambda t: shape(t / ratio) / ratio, pulse.tail(rolloff) / 2 * ratio, math.ceil(_PHASES / ratio))


class RateConverter:
    """A streaming interpolator: output m is the input, through `interpolator`, at time m `ratio`. It has no delay.

    The input is first moved down in frequency by `shift` cycles per input sample.
    """

    def __init__(self, ratio: float, shift: float, channels: int, interpolator: Interpolator | None = None) -> None:
        self._ratio = ratio
        self._shift = shift
        self._interpolator = interpolator or band_filter(ratio, 1)
        self._held = np.zeros((0, channels), np.complex64)
        self._taken = 0
        self._given = 0

    def push(self, samples: np.ndarray, last: bool = False) -> np.ndarray:
        """The outputs [time, channel] that these further inputs complete; after the `last` ones, all that are left."""
        if self._shift:
            samples = samples * phasors(self._taken, 1, len(samples), -self._shift)[:, None]
        held = np.concatenate([self._held, samples], dtype=np.complex64)
        self._taken += len(samples)
        origin = self._taken - len(held)
        reach = self._interpolator.reach
        complete = self._taken if last else self._taken - reach - 1  # inputs whose filter has all that it needs
        end = max(math.ceil(complete / self._ratio - 1e-6), self._given)
        out = self._interpolator.at(held, 0, self._ratio, range(self._given, end), origin)
        self._given = end
        self._held = held[max(int(end * self._ratio) - reach - origin, 0) :]
        return out


@kernel
def _interpolate(
    first: int, last: int, out: np.ndarray, samples: np.ndarray, filters: np.ndarray, clock: _Clock
) -> None:
    """Rows `first` to `last` of out [m, channel], from samples [time, channel] and filters [phase, tap]."""
    phases, taps = filters.shape
    flat = samples.reshape(1, -1)
    for m in range(first, last):
        time = clock.start + clock.step * (clock.skipped + m)
        whole = np.floor(time)
        phase = int((time - whole) * (phases - 1) + 0.5)
        row = int(whole) - clock.origin + 1 - taps // 2  # of the sample under the first tap
        low = max(-row, 0)  # the taps from `low` to `high` have samples under them
        high = min(len(samples) - row, taps)
        if samples.shape[1] == 1:
            out[m, 0] = _filter_one_channel(flat, filters, phase, row, low, high)
        elif samples.shape[1] % WIDTH == 0:
            for column in range(0, samples.shape[1], WIDTH):
                store(out, m, column, _filter_many_channels(samples, filters, phase, row, low, high, column))
        else:
            for column in range(0, samples.shape[1], _CHANNELS):
                store(out, m, column, _filter_channels(samples, filters, phase, row, low, high, column))


@inlined
def _filter_one_channel(flat: np.ndarray, filters: np.ndarray, phase: int, row: int, low: int, high: int) -> Any:
    """One output of samples [1, time]. The lanes of a vector hold taps."""
    total = zeros(_CHANNELS)
    for j in range(low, high, _CHANNELS):
        total = add_parts(total, load(filters, phase, j, _CHANNELS), load(flat, 0, row + j, _CHANNELS))
    i_plus_q = sum_parts(total)
    i_minus_q = sum_parts(times_j(total))
    return complex(i_plus_q + i_minus_q, i_plus_q - i_minus_q) * np.float32(0.5)


@inlined
def _filter_channels(
    samples: np.ndarray, filters: np.ndarray, phase: int, row: int, low: int, high: int, column: int
) -> Any:
    """One output of the channels from `column` on, as a vector. Four sums hide the delay of each multiply-add."""
    sum0 = sum1 = sum2 = sum3 = zeros(_CHANNELS)
    j = low
    while j + 4 <= high:
        sum0 = multiply_add(sum0, filters[phase, np.uintp(j)].real, load(samples, row + j, column, _CHANNELS))
        sum1 = multiply_add(sum1, filters[phase, np.uintp(j + 1)].real, load(samples, row + j + 1, column, _CHANNELS))
        sum2 = multiply_add(sum2, filters[phase, np.uintp(j + 2)].real, load(samples, row + j + 2, column, _CHANNELS))
        sum3 = multiply_add(sum3, filters[phase, np.uintp(j + 3)].real, load(samples, row + j + 3, column, _CHANNELS))
        j += 4
    for rest in range(j, high):
        sum0 = multiply_add(sum0, filters[phase, rest].real, load(samples, row + rest, column, _CHANNELS))
    return (sum0 + sum1) + (sum2 + sum3)


@inlined
def _filter_many_channels(
    samples: np.ndarray, filters: np.ndarray, phase: int, row: int, low: int, high: int, column: int
) -> Any:
    """`_filter_channels` for a large array, in the widest vectors. Each spans two registers, so two sums are enough."""
    even = odd = zeros(WIDTH)
    j = low
    while j + 2 <= high:
        even = multiply_add(even, filters[phase, np.uintp(j)].real, load(samples, row + j, column, WIDTH))
        odd = multiply_add(odd, filters[phase, np.uintp(j + 1)].real, load(samples, row + j + 1, column, WIDTH))
        j += 2
    if j < high:
        even = multiply_add(even, filters[phase, j].real, load(samples, row + j, column, WIDTH))
    return even + odd

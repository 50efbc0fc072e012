"""What paths do: to the sample stream, and to the delay-Doppler-angle grid.

A path of gain h, delay tau, Doppler nu and Doppler rate rho turns the signal x(t) that a device sends into

    h exp(j phi(t - tau)) x(t - tau),    phi(t) = 2 pi (nu t + rho t^2 / 2)

`doppler_phase` is phi, and everything here is built on it. `propagate` gives the samples at every antenna, exactly, for
the emulator. `through_paths` gives those of one beam, quickly, for a receiver. `angle_channel` gives the paper's H.
The equalisers' kernels take the same paths as a `path_table`.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from otfs_dsp import pulse
from otfs_dsp.angle import steering, to_angle
from otfs_dsp.devices import Device, Path
from otfs_dsp.kernels.jit import inlined, kernel
from otfs_dsp.kernels.phasors import rotation
from otfs_dsp.link import Link
from otfs_dsp.modulation import modulation_of
from otfs_dsp.resample import is_filtered
from otfs_dsp.shaping import padded, pulse_filters, shape_row

PATH_ROW = np.dtype([("gain", complex), ("delay", float), ("doppler", float), ("rate", float), ("slip", float)])
"""A path as kernels take it: h, tau, nu and rho with time in samples, and `time_scale` less 1."""

_ON_A_TAP = 1e-6  # samples; a delay this near a whole number is one, whatever rounding it met in seconds
_CROSSING_ERROR = 1e-4  # of the amplitude, at the band's edge: -80 dB, a judgement


def delay_taps(link: Link, path: Path) -> float:
    """A path's delay in samples."""
    delay = path.delay_s * link.sample_rate
    off_the_tap = math.remainder(delay, 1)
    return delay - off_the_tap if abs(off_the_tap) < _ON_A_TAP else delay


def delayed(device: Device, seconds: float) -> Device:
    """A device with all its paths later by this much."""
    return replace(device, paths=tuple(replace(path, delay_s=path.delay_s + seconds) for path in device.paths))


def doppler_phase(link: Link, path: Path, times: np.ndarray) -> np.ndarray:
    """phi(t - tau) in radians, at `times` that are in samples of the link from the frame's start."""
    seconds = (times - delay_taps(link, path)) / link.sample_rate
    return 2 * np.pi * (path.doppler_hz + path.doppler_rate_hz_s * seconds / 2) * seconds


def path_table(link: Link, paths: Sequence[Path], scale: float = 1.0) -> np.ndarray:
    """Paths for a kernel, as an array of `PATH_ROW`, with their gains times `scale`."""
    rate = link.sample_rate
    rows = [
        (
            path.gain * scale,
            delay_taps(link, path),
            path.doppler_hz / rate,
            path.doppler_rate_hz_s / rate**2,
            time_scale(link, path.doppler_hz) - 1,
        )
        for path in paths
    ]
    return np.array(rows, PATH_ROW)


@inlined
def tabled_phase(path: np.void, time: float) -> float:
    """`doppler_phase` inside a kernel, for one row of a `path_table` and one time."""
    since = time - path["delay"]
    return 2 * np.pi * (path["doppler"] + path["rate"] * since / 2) * since


def through_paths(
    link: Link, paths: Sequence[Path], sent: np.ndarray, first: float, step: float, count: int, *, filtered: bool
) -> np.ndarray:
    """What `paths` make of the samples `sent` [time] in one beam, at the times `first` + `step` i: complex64 [count].

    Times are in samples of the link, from the first that is sent. With `filtered`, the result has been through the
    matched filter. Directions and time scaling are left out. The pulse comes from a table, and with a roll-off it is
    good to -40 dB. It is quick if `step` is near 1, or 1 over a whole number.

    >>> link = Link(rolloff=0.25)
    >>> late = Path(delay_s=2 / link.sample_rate, doppler_hz=0, gain=0.5, direction=(0, 0))
    >>> through_paths(link, [late], np.array([1, 1j]), 1, 1, 4, filtered=True).round(2) + 0
    array([0. +0.j , 0.5+0.j , 0. +0.5j, 0. +0.j ], dtype=complex64)
    """
    filters = pulse_filters(link, filtered)
    sent = np.array(sent, np.complex64)
    return _through_paths(path_table(link, paths), sent, filters, float(first), float(step), int(count))


def propagate(
    link: Link, signals: Sequence[tuple[np.ndarray, Sequence[Path]]], sample_rate: float | None = None
) -> np.ndarray:
    """The noiseless antenna samples for one frame of each (waveform, paths) pair: [time, antenna].

        r(t) = sum of h exp(j 2 pi nu (t - tau)) exp(j 2 pi p) x(t - tau),    p = y Oy + z Oz

    On a wideband link the last factor is x((1 + nu / fc) (t - tau) + p / fc). At the link's rate, x has been through
    the matched filter; at another `sample_rate` it is as a radio would capture it.

    The result runs past the frame's end by as much as the delays need; that tail belongs to the frames that follow.
    It has the precision of the waveforms.

    >>> link = Link(array=(2, 1))
    >>> late = Path(delay_s=2 / link.sample_rate, doppler_hz=0, gain=0.5, direction=(0.5, 0))
    >>> propagate(link, [(np.ones(link.frame_samples), [late])])[1:3].round(2) + 0
    array([[0. +0.j , 0. +0.j ],
           [0.5+0.j , 0. +0.5j]])
    """
    step = link.sample_rate / (sample_rate or link.sample_rate)
    delays = [delay_taps(link, path) for _, paths in signals for path in paths]
    ends = (int(delay) + (0 if _is_shift(link, delay, step) else pulse.tail(link.rolloff)) for delay in delays)
    length = math.ceil((link.frame_samples + max([0, *ends])) / step)
    dtype = np.result_type(np.complex64, *(waveform for waveform, _ in signals))
    arrivals: dict[tuple[float, float], np.ndarray] = {}
    for waveform, paths in signals:
        for path in paths:
            leads, _ = crossing(link, path.direction)
            arrival = arrivals.setdefault(path.direction, np.zeros((len(leads), length), dtype))
            signal = _signal(link, waveform, path, leads, step, length)
            arrival += path.gain * _doppler_phasors(link, path, step, length) * signal
    if not arrivals:
        return np.zeros((length, link.antennas), dtype)
    vectors = [crossing(link, direction)[1] * steering(link, direction).ravel() for direction in arrivals]
    return np.vstack(list(arrivals.values())).T @ np.vstack(vectors).astype(dtype)


def crossing(link: Link, direction: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """A wave reaches each antenna p / fc early. A few leads, in samples, stand for them all, by interpolation:

        x(t + p / fc) = sum_i weights[i, antenna] x(t + leads[i])

    Returns the leads and the weights. Unless the link is wideband, there is one lead, of 0.
    """
    if not link.wideband:
        return np.zeros(1), np.ones((1, link.antennas))
    early = link.places @ direction * link.sample_rate / link.carrier_hz
    centre = (early.max() + early.min()) / 2
    reach = np.ptp(early) / 2 + 1e-12
    count = 0
    error = 2.0
    while error > _CROSSING_ERROR:  # Chebyshev's bound, for the highest frequency of the pulse
        count += 1
        error *= np.pi * (1 + link.rolloff) * reach / 2 / count
    nodes = chebpts1(count)
    weights = np.linalg.solve(chebvander(nodes, count - 1).T, chebvander((early - centre) / reach, count - 1).T)
    return centre + reach * nodes, weights


def time_scale(link: Link, doppler_hz: float) -> float:
    """How much faster than it was sent a path's waveform runs: 1 + nu / fc on a wideband link."""
    return 1 + doppler_hz / link.carrier_hz if link.wideband else 1.0


def angle_channel(link: Link, paths: Sequence[Path]) -> np.ndarray:
    """The paper's H^DDA of one device, which is what detectors estimate: complex64 [l < Mt, k, ay, az]."""
    channel = np.zeros((link.pilot_bins, link.doppler_bins, *link.array), np.complex64)
    for direction in {path.direction: None for path in paths}:
        response = delay_doppler_response(link, [path for path in paths if path.direction == direction])
        add_arrival(channel, response, to_angle(steering(link, direction)))
    return channel


def add_arrival(channel: np.ndarray, response: np.ndarray, signature: np.ndarray) -> None:
    """channel[l, k, ay, az] += response[l, k] signature[ay, az], touching only the taps in use."""
    taps = np.flatnonzero(response.any(axis=1))
    channel[taps] += np.multiply.outer(response[taps].astype(np.complex64), signature.astype(np.complex64))


def delay_doppler_response(link: Link, paths: Sequence[Path]) -> np.ndarray:
    """H[l, k] = sum over paths of w(l - d) h / N sum_n exp(j phi(Mcp - d + n (M + Mcp))) exp(-j 2 pi n k / N).

    For a delay d on a tap, w is 1 on that tap and 0 elsewhere. Between taps it is the filtered pulse, of period Mt.
    A path that is Mt samples late or more has no place in H.
    """
    by_tap, by_doppler = response_factors(link, paths)
    return (by_tap.T @ by_doppler.view(float)).view(complex)


def response_factors(link: Link, paths: Sequence[Path]) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of each path's `delay_doppler_response`: w, real [path, l < Mt], and the rest, [path, k]."""
    return _response_factors(path_table(link, paths), _response_plan(link))


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], variance: float = 1.0) -> np.ndarray:
    """CN(0, variance) as complex64: half of the power in each of I and Q."""
    parts = rng.standard_normal((*shape, 2), np.float32)
    parts *= np.float32(np.sqrt(variance / 2))
    return parts.view(np.complex64)[..., 0]


def tone(cycles_per_sample: float, start: float, length: int) -> np.ndarray:
    """exp(j 2 pi f t) for t = start, start + 1, ...; an outer product needs only 2 sqrt(length) exponentials."""
    steps = np.arange(math.isqrt(length) + 1)
    phase = 2j * np.pi * cycles_per_sample
    coarse = np.exp(phase * (start + len(steps) * steps))
    fine = np.exp(phase * steps)
    return (coarse[:, None] * fine).ravel()[:length]


def _doppler_phasors(link: Link, path: Path, step: float, length: int) -> np.ndarray:
    """exp(j `doppler_phase`) at `length` times that are `step` samples apart from 0."""
    if path.doppler_rate_hz_s:
        return np.exp(1j * doppler_phase(link, path, step * np.arange(length)))
    return tone(path.doppler_hz / link.sample_rate * step, -delay_taps(link, path) / step, length)


def _is_shift(link: Link, delay: float, step: float) -> bool:
    """Whether a path only moves the samples along, so that the pulse plays no part."""
    return delay.is_integer() and step == 1 and not link.wideband and len(modulation_of(link).taps) == 1


def _shifted(samples: np.ndarray, delay: int, length: int) -> np.ndarray:
    """samples[t - delay] for t < length, with zeros where there are none."""
    out = np.zeros(length, samples.dtype)
    kept = samples[max(-delay, 0) : max(length - delay, 0)]
    out[max(delay, 0) :][: len(kept)] = kept
    return out


def _signal(link: Link, waveform: np.ndarray, path: Path, leads: np.ndarray, step: float, length: int) -> np.ndarray:
    """x(scale (t - delay) + lead) at `length` times that are `step` apart: [lead, time]."""
    delay = delay_taps(link, path)
    if _is_shift(link, delay, step):
        return _shifted(waveform, int(delay), length)[None]
    scale = time_scale(link, path.doppler_hz)
    filtered = is_filtered(link, link.sample_rate / step)
    return modulation_of(link).signal(waveform, leads - scale * delay, scale * step, length, filtered)


@kernel
def _through_paths(
    paths: np.ndarray, sent: np.ndarray, filters: np.ndarray, first: float, step: float, count: int
) -> np.ndarray:
    """`through_paths` for a `path_table`. Outputs that are a sample apart are made together, and then interleaved."""
    ratio = max(round(1 / step), 1)
    length = -(-count // ratio)
    samples = padded(sent, filters)
    arrival = np.empty((1, length), np.complex64)
    phasors = np.empty(length, np.complex64)
    times = np.empty(length)
    total = np.empty(length, np.complex64)
    out = np.empty(length * ratio, np.complex64)
    for branch in range(ratio):
        total.fill(0)
        for p in range(len(paths)):
            start = first + step * branch - paths[p]["delay"]
            shape_row(arrival, samples, filters, start, step * ratio)
            for i in range(length):
                times[i] = start + step * ratio * i
            rotation(phasors, times, paths[p]["doppler"], paths[p]["rate"])
            gain = np.complex64(paths[p]["gain"])
            for i in range(length):
                total[i] += gain * phasors[i] * arrival[0, i]
        for i in range(length):
            out[np.uintp(i * ratio + branch)] = total[i]
    return out[:count]


class _ResponsePlan(NamedTuple):
    """What `response_factors` needs of a link."""

    starts: np.ndarray
    """The time of each symbol's first sample after its prefix: [n]."""
    to_dopplers: np.ndarray
    """The DFT over the symbols, divided by N: [n, k]."""
    harmonics: np.ndarray
    """The filtered pulse of period Mt is the real part of sum_i harmonics[i, l] exp(-j 2 pi i d / Mt), for i >= 0."""


@lru_cache(maxsize=8)
def _response_plan(link: Link) -> _ResponsePlan:
    symbols = np.arange(link.doppler_bins)
    taps = np.arange(link.pilot_bins)
    frequencies = np.arange(math.floor(link.pilot_bins * (1 + link.rolloff) / 2) + 1) / link.pilot_bins
    weights = pulse.spectrum(link.rolloff, frequencies) + pulse.spectrum(link.rolloff, -frequencies)
    weights[0] /= 2
    return _ResponsePlan(
        starts=link.cyclic_prefix + link.symbol_samples * symbols.astype(float),
        to_dopplers=np.exp(-2j * np.pi * np.outer(symbols, symbols) / len(symbols)) / len(symbols),
        harmonics=weights[:, None] * np.exp(2j * np.pi * np.outer(frequencies, taps)) / len(taps),
    )


@kernel
def _response_factors(paths: np.ndarray, plan: _ResponsePlan) -> tuple[np.ndarray, np.ndarray]:
    """`response_factors` of a `path_table`."""
    starts, to_dopplers, harmonics = plan
    taps = harmonics.shape[1]
    by_tap = np.zeros((len(paths), taps))
    by_doppler = np.zeros((len(paths), len(starts)), np.complex128)
    for p in range(len(paths)):
        delay = paths[p]["delay"]
        if not abs(delay) < taps:
            continue
        for n in range(len(starts)):
            gain = paths[p]["gain"] * cmath.rect(1.0, tabled_phase(paths[p], starts[n]))
            for k in range(len(starts)):
                by_doppler[p, k] += gain * to_dopplers[n, k]
        if delay == np.rint(delay):
            by_tap[p, int(delay)] = 1
            continue
        for i in range(len(harmonics)):
            phasor = cmath.rect(1.0, -2 * np.pi * i * delay / taps)
            for l in range(taps):
                by_tap[p, l] += (harmonics[i, l] * phasor).real
    return by_tap, by_doppler

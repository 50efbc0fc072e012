"""What paths do: to the sample stream, and to the delay-Doppler-angle grid."""

from collections.abc import Sequence

import numpy as np

from otfs_dsp.angle import steering, to_angle
from otfs_dsp.devices import Path
from otfs_dsp.link import Link

_ON_A_TAP = 1e-6  # samples; a delay this near a whole number is one, whatever seconds did to it
_SINC_TAIL = 256  # samples kept after the end of a waveform delayed between taps


def delay_taps(link: Link, path: Path) -> float:
    """A path's delay in samples."""
    delay = path.delay_s * link.sample_rate
    return float(round(delay)) if abs(delay - round(delay)) < _ON_A_TAP else delay


def propagate(link: Link, signals: Sequence[tuple[np.ndarray, Sequence[Path]]]) -> np.ndarray:
    """The noiseless antenna samples for one frame of each (waveform, paths) pair: [time, antenna].

        r[t, ny Nz + nz] = sum of h exp(j 2 pi nu (t - d) Ts) s[t - d] exp(j pi (ny Oy + nz Oz))

    The result runs past the frame's end by as much as the delays need; that tail belongs to the frames that follow.
    It has the precision of the waveforms.
    """
    delays = [delay_taps(link, path) for _, paths in signals for path in paths]
    length = link.frame_samples + max(int(d) + _SINC_TAIL * (not d.is_integer()) for d in [0.0, *delays])
    dtype = np.result_type(np.complex64, *(waveform for waveform, _ in signals))
    arrivals: dict[tuple[float, float], np.ndarray] = {}
    for waveform, paths in signals:
        for path in paths:
            delay = delay_taps(link, path)
            rotation = _tone(path.doppler_hz / link.sample_rate, -delay, length)
            arrival = arrivals.setdefault(path.direction, np.zeros(length, dtype))
            arrival += path.gain * rotation * _delayed(waveform, delay, length)
    if not arrivals:
        return np.zeros((length, link.antennas), dtype)
    vectors = np.array([steering(link, direction).ravel() for direction in arrivals], dtype)
    return np.array(list(arrivals.values())).T @ vectors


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
    """H[l, k] = sum of w(l - d) h / N sum_n exp(j 2 pi nu (Mcp - d + n (M + Mcp)) Ts) exp(-j 2 pi n k / N).

    For a delay on a tap, w is 1 on that tap and 0 elsewhere. Between taps it is the sinc of period Mt. A path that is
    Mt samples late or more has no place in H.
    """
    starts = link.cyclic_prefix + link.symbol_samples * np.arange(link.doppler_bins)
    gains = np.zeros((link.pilot_bins, link.doppler_bins), complex)
    for path in paths:
        delay = delay_taps(link, path)
        if delay >= link.pilot_bins:
            continue
        per_symbol = path.gain * np.exp(2j * np.pi * path.doppler_hz / link.sample_rate * (starts - delay))
        if delay.is_integer():
            gains[int(delay)] += per_symbol
        else:
            weights = np.fft.ifft(np.exp(-2j * np.pi * delay * np.fft.fftfreq(link.pilot_bins))).real
            gains += np.outer(weights, per_symbol)
    return np.fft.fft(gains, axis=1, norm="forward")


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...], variance: float = 1.0) -> np.ndarray:
    """CN(0, variance) as complex64: half of the power in each of I and Q."""
    parts = rng.standard_normal((*shape, 2), np.float32)
    parts *= np.float32(np.sqrt(variance / 2))
    return parts.view(np.complex64)[..., 0]


def _tone(cycles_per_sample: float, start: float, length: int) -> np.ndarray:
    """exp(j 2 pi f t) for t = start, start + 1, ...; an outer product needs only 2 sqrt(length) exponentials."""
    side = int(np.sqrt(length)) + 1
    phase = 2j * np.pi * cycles_per_sample
    return np.outer(np.exp(phase * (start + side * np.arange(side))), np.exp(phase * np.arange(side))).ravel()[:length]


def _delayed(waveform: np.ndarray, delay: float, length: int) -> np.ndarray:
    """s[t - delay] for t = 0..length - 1, by band-limited interpolation where the delay is between taps."""
    if delay.is_integer():
        shift = int(delay)
        return np.pad(waveform[max(-shift, 0) :], (max(shift, 0), length - len(waveform) - shift))
    size = 1 << (2 * length).bit_length()
    return np.fft.ifft(np.fft.fft(waveform, size) * np.exp(-2j * np.pi * delay * np.fft.fftfreq(size)))[:length]

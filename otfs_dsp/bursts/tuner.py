"""One burst's way down from the stream to baseband, and back up for cancelling it."""

import cmath
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from otfs_dsp import pulse
from otfs_dsp.bursts.downconverter import downconvert
from otfs_dsp.channel import delay_taps, through_paths, time_scale
from otfs_dsp.devices import Path
from otfs_dsp.kernels.phasors import add_products, phasors
from otfs_dsp.link import Link
from otfs_dsp.resample import matched_filter

_LONGEST_TAIL = 32  # samples of a pulse's tail that are cancelled; what a sinc has beyond is 22 dB below one sample
_SLACK = 4  # samples by which a fit may move a burst from where the search put it; a judgement
_NO_FILTER = np.eye(2, dtype=np.complex64)  # [phase, tap]: it passes the nearest sample


@lru_cache(maxsize=4)
def margin(link: Link) -> int:
    """How far a burst may reach beyond the frame of its strongest path, in samples of the link."""
    return 2 * link.guard_bins + min(pulse.tail(link.rolloff), _LONGEST_TAIL) + _SLACK


class Tuner:
    """Takes a burst's carrier off its *span*, which is the samples `first` to `last` of a stream.

        carrier(u) = exp(j 2 pi (doppler_hz u + rate_hz_s u^2 / 2)),    u = seconds from the middle of the span

    Times are in samples of the link, from the stream's start. The stream has `ratio` samples to each of those. With
    only one, it has been through the matched filter already, and times are rounded to whole samples.
    """

    def __init__(self, link: Link, ratio: int, first: int, last: int, doppler_hz: float, rate_hz_s: float) -> None:
        self._link = link
        self._ratio = ratio
        self._first = first
        self._last = last
        self._middle = (first + last) / 2 / ratio
        self._time_scale = time_scale(link, doppler_hz) if ratio > 1 else 1.0
        self.doppler_hz = doppler_hz
        self.rate_hz_s = rate_hz_s
        self._carrier = self.carrier(first / ratio, 1 / ratio, last - first)

    def carrier(self, start: float, step: float, count: int) -> np.ndarray:
        """The carrier at `count` times that are `step` apart."""
        period = 1 / self._link.sample_rate
        return phasors((start - self._middle) * period, step * period, count, self.doppler_hz, self.rate_hz_s)

    def retuned(self, start: float, path: Path) -> "Tuner":
        """A tuner that also takes off the Doppler and the Doppler rate of a path in the frame at `start`."""
        seconds = (self._middle - start) / self._link.sample_rate - path.delay_s
        doppler_hz = self.doppler_hz + path.doppler_hz + path.doppler_rate_hz_s * seconds
        rate_hz_s = self.rate_hz_s + path.doppler_rate_hz_s
        return Tuner(self._link, self._ratio, self._first, self._last, doppler_hz, rate_hz_s)

    def downconvert(self, span: np.ndarray, start: float, count: int, gain: float = 1.0) -> np.ndarray:
        """`count` samples from the time `start`, in the burst's own time scale, times `gain`: [time, antenna].

        `span` is [time, antenna]. Its carrier is taken off, and it goes through the matched filter.
        """
        return self._filtered(span, gain, start, 1 / self._time_scale, count)

    def frame(self, span: np.ndarray, start: float) -> np.ndarray:
        """The frame at `start` through the burst's matched filter, but with its Doppler left in: [time, antenna]."""
        count = self._link.frame_samples
        baseband = self._filtered(span, 1.0, start, 1, count)
        return add_products(np.zeros_like(baseband), self.carrier(start, 1, count), baseband)

    def sample(self, span: np.ndarray, start: float, stride: int) -> np.ndarray:
        """Every `stride`-th sample of the frame at `start` after the matched filter, for measuring its power."""
        return self._filtered(span, 1.0, start, stride, max(self._link.frame_samples // stride, 1))

    def upconvert(self, sent: np.ndarray, paths: Sequence[Path], start: float) -> np.ndarray:
        """What the `paths` of a frame at `start` make of the samples `sent`, in the span: [time]."""
        first = self._time_scale * (self._first / self._ratio - start)
        step = self._time_scale / self._ratio
        waveform = through_paths(self._link, paths, sent, first, step, len(self._carrier), filtered=self._ratio == 1)
        waveform *= self._carrier
        return waveform

    def untuned(self, path: Path, start: float, origin: float) -> Path:
        """A path that was fitted in the frame at `start`, with the carrier put back, in a frame at `origin`."""
        arrival = start + delay_taps(self._link, path)
        seconds = (arrival - self._middle) / self._link.sample_rate
        cycles = (self.doppler_hz + self.rate_hz_s * seconds / 2) * seconds
        return Path(
            delay_s=(arrival - origin) / self._link.sample_rate,
            doppler_hz=path.doppler_hz + self.doppler_hz + self.rate_hz_s * seconds,
            gain=path.gain * cmath.exp(2j * cmath.pi * cycles),
            direction=path.direction,
            doppler_rate_hz_s=path.doppler_rate_hz_s + self.rate_hz_s,
        )

    def _filtered(self, span: np.ndarray, gain: float, start: float, step: float, count: int) -> np.ndarray:
        """The span at zero Doppler, through the matched filter, at `count` times that are `step` apart."""
        if len(span) != len(self._carrier):
            raise ValueError(f"the span has {len(self._carrier)} samples, not {len(span)}")
        ratio = self._ratio
        filters = matched_filter(self._link.rolloff, ratio).filters if ratio > 1 else _NO_FILTER
        place = (start * ratio if ratio > 1 else round(start)) - self._first
        return downconvert(span, self._carrier, float(gain), filters, float(place), float(step * ratio), count)

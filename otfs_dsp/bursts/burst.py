"""One burst in a stream: what is known of it, and its cancellation from the stream's residual."""

import math

import numpy as np

from otfs_dsp.bursts.demodulator import Demodulator, Estimate, lead
from otfs_dsp.bursts.tuner import Tuner, margin
from otfs_dsp.channel import delay_taps
from otfs_dsp.devices import Device, Path
from otfs_dsp.kernels.phasors import add_products
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.spatial.cfar import energy_threshold
from otfs_dsp.spatial.direction import fit_direction
from otfs_dsp.sync.burst_search import Match

_CERTAIN = 2.0  # times a CFAR threshold: a burst that fails its CRC is reported from here on; a judgement
_FALSE_ALARM = 1e-7  # of that threshold; a judgement, which `nothing` in tests/benchmarks/bursts.py checks
_MAX_NOISE_STRIDE = 16  # samples; a judgement, so that the noise is still measured all through a burst
_SINGLE_PRECISION = 1e-25, 1e30  # the energies that can be summed in it
_SILENCE = 1e-60  # a power
_MAX_ATTEMPTS = 16  # a judgement
_WORTH_A_RETRY = 0.15  # the share of its noise that must have gone; tuned on recordings/sensor.toml near its capacity

# Before a burst is given. These were set to refit most bursts whose NMSE is poor, and only a fifth at a load of 4.
_POOR_SINR = 10.0  # its paths are fitted again if they were fitted below this SINR,
_WORTH_NEW_PATHS = 16  # and the noise in its beam has since fallen this many times
_WORTH_A_NEW_SIGNATURE = 1.1  # otherwise just its signature is, if the background has fallen this many times


class Burst:
    """A burst that the search has matched. Its *span* is the samples `first` to `last` of the stream.

    The methods take that part of the residual, [time, antenna], from which the burst has been cancelled as far as it
    is known, and keep it so. Times are in samples of the link, from the stream's start; the stream has `ratio` samples
    to each. Powers are those of a sample of the stream, summed over the antennas.

    Args:
        link: as the air sees it, so that a device is a pilot.
        ratio: the stream's rate over the link's.
        match: with its `start` counted from the stream's.
        shared: other devices may use the same pilot.
        payload: what it is known to carry, if it is an echo of another burst.

    Attributes:
        anchor: the sample of the stream at which the search put its start.
        payload: None until it is decoded.
        is_echo: its payload was known from the start.
        is_there: its pilot showed at the latest attempt.
        arrival: the time of the centre of its first pulse.
        signature: what multiplies its paths at each antenna: [antenna].
        sinr: in its beam, at the latest fit.
        noise: the power of all else in its beam then, as that of an interferer from its own direction.
        background: the power that was left in its span then.
        noise_cancelled: how much of `noise` has been cancelled since, as its owner reckons it.
    """

    def __init__(self, link: Link, ratio: int, match: Match, shared: bool, payload: bytes | None = None) -> None:
        self._link = link
        self._ratio = ratio
        self._match = match
        self.pilot = match.pilot
        self.anchor = round(match.start)
        self.first = self.anchor - ratio * margin(link)
        self.last = self.anchor + ratio * (link.frame_samples + margin(link))
        self._tuner = Tuner(link, ratio, self.first, self.last, match.doppler_hz, match.doppler_rate_hz_s)
        self._demodulator = Demodulator(link, match.pilot, shared)
        self._timing = match.start / ratio if ratio > 1 else float(self.anchor)  # of the strongest path

        self.payload = payload
        self.is_echo = payload is not None
        self.is_there = False
        self.attempts = 0
        self.arrival = self._timing
        self.signature = np.zeros(link.antennas, np.complex64)
        self.sinr = self.noise = self.background = self.noise_cancelled = 0.0
        self._estimate: Estimate
        self._start = self._timing  # of the estimate's frame
        self._waveform = np.zeros(self.last - self.first, np.complex64)  # times the signature, it is what was cancelled

    @property
    def doppler_hz(self) -> float:
        """Its Doppler, roughly."""
        return self._tuner.doppler_hz

    @property
    def power(self) -> float:
        """What has been cancelled of it, as a mean over its span."""
        return mean_power(self.signature[None]) * mean_power(self._waveform)

    @property
    def is_certain(self) -> bool:
        """Whether it is surely a burst, even if it fails its CRC.

        The search may have tuned a signature to the noise, so its word must be added unless the pilot would stand out
        in any direction.
        """
        dimensions = 1 if self._match.statistic > _CERTAIN else self._link.antennas
        return self._estimate.pilot_snr > _CERTAIN * energy_threshold(dimensions, _FALSE_ALARM)

    @property
    def is_worth_a_retry(self) -> bool:
        """Whether enough of its noise has gone since it failed."""
        return self.attempts < _MAX_ATTEMPTS and self.noise_cancelled > _WORTH_A_RETRY * self.noise

    def attempt(self, residual: np.ndarray) -> float:
        """Demodulate it afresh and cancel it: whole if it decodes, and otherwise as far as the decoder believes it.

        Returns the power by which the residual has changed.
        """
        if self.is_there:
            self._retune()
        self.attempts += 1
        level = self._restore(residual)
        origin = self._timing - lead(self._link)
        samples = self._tuner.downconvert(residual, origin, lead(self._link) + self._link.frame_samples, 1 / level)
        estimate = self._demodulator.demodulate(samples, self._match.signature, self.payload)
        return self._cancel(residual, estimate, origin, level)

    def polish(self, residual: np.ndarray) -> None:
        """Fit a decoded burst again if that was hard, and the bursts around it have gone since."""
        if self.payload is None:
            return
        background = mean_power(residual)
        least_noise = background / self._link.antennas / self._ratio  # in a beam, if the background is white
        if self.sinr < _POOR_SINR and self.noise > _WORTH_NEW_PATHS * least_noise:
            self._refit(residual)
        elif self.background > _WORTH_A_NEW_SIGNATURE * background:
            self._refit_signature(residual)

    def device(self, origin: float) -> tuple[Device, np.ndarray]:
        """The burst as a device with no packet, in a frame that starts at `origin`.

        Its paths have their whole Doppler, and the direction and gain of the plane wave that is nearest to its
        signature. Also returns what multiplies those paths at each antenna.
        """
        direction, along = fit_direction(self._link, self.signature)
        size = math.sqrt(mean_power(self.signature[None]) / self._link.antennas)
        gain = size * along / abs(along) if along else size
        paths = (self._tuner.untuned(path, self._start, origin) for path in self._estimate.paths)
        paths_at_array = tuple(
            Path(path.delay_s, path.doppler_hz, complex(path.gain * gain), direction, path.doppler_rate_hz_s)
            for path in paths
        )
        return Device(self.pilot, paths_at_array), (self.signature / (gain or 1)).astype(np.complex64)

    def noise_variance(self, residual: np.ndarray, origin: float) -> float:
        """What is left at one antenna, after the burst's matched filter, in the frame that starts at `origin`.

        It is measured on about as many values as one antenna has in a frame.
        """
        antennas = self._link.antennas
        return mean_power(self._tuner.sample(residual, origin, min(antennas, _MAX_NOISE_STRIDE))) / antennas

    def frame(self, origin: float, residual: np.ndarray | None = None) -> np.ndarray:
        """The burst as it was cancelled, plus the `residual` if given, in the frame at `origin`: [time, antenna].

        It has been through the burst's matched filter, and keeps its Doppler.
        """
        span = (
            np.zeros((len(self._waveform), self._link.antennas), np.complex64) if residual is None else residual.copy()
        )
        return self._tuner.frame(add_products(span, self._waveform, self.signature[None]), origin)

    def _refit(self, residual: np.ndarray) -> None:
        """Fit a decoded burst's paths and signature again."""
        level = self._restore(residual)
        samples = self._tuner.downconvert(residual, self._start, self._link.frame_samples, 1 / level)
        estimate = self._estimate._replace(signature=self.signature / np.float32(level))
        self._cancel(residual, self._demodulator.refit(samples, estimate), self._start, level)

    def _refit_signature(self, residual: np.ndarray) -> None:
        """Correct just the signature, by least squares. That is as good as a `_refit` of it, if only noise is left."""
        correction = (self._waveform.conj() / np.float32(energy(self._waveform))) @ residual
        add_products(residual, self._waveform, -correction[None])
        self.signature = self.signature + correction

    def _timing_error(self) -> float:
        """How far the strongest path lies from the nearest sample of the latest cut, where a cut can be moved."""
        delay = delay_taps(self._link, self._strongest())
        return delay - round(delay) if self._ratio > 1 else 0.0

    def _retune(self) -> None:
        """Centre the next cut on the strongest path, in time and frequency. It stays within a sample of the anchor."""
        self._tuner = self._tuner.retuned(self._start, self._strongest())
        timing = self._timing + self._timing_error()
        if abs(timing - self.anchor / self._ratio) <= 1:
            self._timing = timing

    def _strongest(self) -> Path:
        return max(self._estimate.paths, key=lambda path: abs(path.gain))

    def _restore(self, residual: np.ndarray) -> float:
        """Put back what was cancelled. Returns the RMS level at one antenna."""
        if self.is_there:
            add_products(residual, self._waveform, self.signature[None])
        return math.sqrt(max(mean_power(residual) / self._link.antennas, _SILENCE))

    def _cancel(self, residual: np.ndarray, estimate: Estimate | None, origin: float, level: float) -> float:
        """Adopt an estimate from samples that began at `origin` and were divided by `level`, and subtract it.

        Returns the power of the difference from what was subtracted before.
        """
        before = (self.signature, self._waveform) if self.is_there else None
        self.noise_cancelled = 0.0
        self.is_there = estimate is not None
        if estimate is None:
            self.signature = np.zeros_like(self.signature)
        else:
            self._estimate = estimate
            self._start = origin + estimate.start
            self._waveform = self._tuner.upconvert(estimate.sent, estimate.paths, self._start)
            self.payload = estimate.payload
            self.signature = (estimate.signature * level).astype(np.complex64)
            self.arrival = self._start + min(delay_taps(self._link, path) for path in estimate.paths)
            self.sinr = estimate.sinr
            self.noise = estimate.noise * energy(estimate.signature) * level**2
            add_products(residual, self._waveform, -self.signature[None])
            self.background = mean_power(residual)
        return _distance(*before, self.signature, self._waveform) / len(residual) if before else self.power


def mean_power(samples: np.ndarray) -> float:
    """The mean over time of the power of samples [time, antenna], summed over the antennas. It suits any scale."""
    total = energy(samples)
    if not _SINGLE_PRECISION[0] < total < _SINGLE_PRECISION[1]:
        total = energy(samples.astype(complex))
    return total / len(samples)


def _distance(signature: np.ndarray, waveform: np.ndarray, other_signature: np.ndarray, other: np.ndarray) -> float:
    """The energy of the difference between two outer products, each of a signature and a waveform."""
    one = signature.astype(complex)
    two = other_signature.astype(complex)
    overlap = (np.vdot(one, two) * complex(np.vdot(waveform, other))).real
    return max(energy(one) * energy(waveform) + energy(two) * energy(other) - 2 * overlap, 0.0)

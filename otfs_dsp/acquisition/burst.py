"""One burst in a stream: shifted back to zero Doppler, beamformed, fitted, decoded, and cancelled.

Once it is shifted and cut out, a burst is an ordinary frame of one device at one antenna. So the path fit and the
decoder are those of the slotted receiver.
"""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from otfs_dsp.acquisition import pulse
from otfs_dsp.acquisition.burst_beam import Beamformer
from otfs_dsp.acquisition.burst_search import BurstSearch, whitened
from otfs_dsp.acquisition.resample import Interpolator, matched_filter
from otfs_dsp.channel import delay_taps, rotation, time_scale, tone
from otfs_dsp.detectors.pursuit.beam import fit_beam
from otfs_dsp.devices import Device, Path
from otfs_dsp.kernels.dft import constant
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.modem import demodulate, device_grid, modulate
from otfs_dsp.packets.decoding import decode_frame
from otfs_dsp.packets.packet import encode_packet

_SIGNIFICANT = 14.0  # a path shows at a delay where the pilot matches this many times better than noise does
_WEAKEST_PATH = 0.02  # of the strongest's power; below that are the pilot's own sidelobes
_QUIETEST = 0.05  # of the burst's own power: a symbol's noise cannot be measured below this


def margin(link: Link) -> int:
    """How far a burst may reach beyond the frame of its strongest path, in samples of the link."""
    return 2 * link.guard_bins + min(pulse.tail(link.rolloff), 32) + 4


class Burst:
    """What is known of one device's burst. It lives in the samples `first` to `last` of a stream.

    Times are in samples of the link, from the stream's start. The stream has `ratio` samples to each of those; with
    only one, it has been through the matched filter already.

    Attributes:
        evidence: of its pilot, at the latest try; above 1 for a likely burst.
        payload: None until it is decoded.
        start: the time of its `paths`' zero delay.
        doppler_hz: what it was shifted back by, which its `paths` leave out.
        signature: what multiplies those paths at each antenna.
        noise: the power of all else in its beam, in the units of the stream's power over all antennas.
        disturbance: how much of that has been cancelled or changed since the latest try.
    """

    def __init__(self, link: Link, ratio: int, device: int, anchor: int) -> None:
        self.device, self.anchor = device, anchor
        self.first = anchor - ratio * margin(link)
        self.last = anchor + ratio * (link.frame_samples + margin(link))
        self._link, self._beam_link, self._ratio = link, _beam_link(link), ratio
        self.payload: bytes | None = None
        self.paths: tuple[Path, ...] = ()
        self.start = anchor / ratio
        self.evidence = self.doppler_hz = self.noise = self.disturbance = 0.0
        self.tries = 0
        self.signature = np.zeros(link.antennas, np.complex64)
        self._waveform = np.zeros(self.last - self.first, np.complex64)  # times the signature, it is what was cancelled

    @property
    def arrival(self) -> float:
        """The time of the centre of its first pulse."""
        return self.start + min(delay_taps(self._link, path) for path in self.paths)

    def attempt(self, search: BurstSearch, residual: np.ndarray) -> float:
        """Fit the burst afresh, and cancel it from its own part of the `residual` [time, antenna], in place.

        If it decodes, or has before, it is cancelled whole; otherwise as far as the decoder believes it. Returns the
        power by which that changed the residual.
        """
        old_signature, old_waveform = self.signature, self._waveform
        samples = residual + np.outer(old_waveform, old_signature) if self.paths else residual
        values, colour = whitened(samples)
        self.tries, self.disturbance = self.tries + 1, 0.0
        if self.payload is None or not self.paths:
            _, self.doppler_hz, self.evidence = match = search.match(values, self.device, self.anchor - self.first)
            self.start, self.paths = (self.first + match.start) / self._ratio, ()
        if self.evidence > 1:
            self._fit(samples, values, colour)
        if not self.paths:
            self.signature, self._waveform = np.zeros_like(old_signature), np.zeros_like(old_waveform)
        np.subtract(samples, np.outer(self._waveform, self.signature), out=residual)
        return _distance(old_signature, old_waveform, self.signature, self._waveform) / len(residual)

    def physical_paths(self, origin: float) -> tuple[Path, ...]:
        """Its paths with their whole Doppler, in a frame that starts at `origin`. `signature` multiplies them."""
        paths = []
        for path in self.paths:
            arrival = self.start + delay_taps(self._link, path)
            turn = self.doppler_hz * (arrival - self.first / self._ratio) / self._link.sample_rate
            delay_s, gain = (arrival - origin) / self._link.sample_rate, path.gain * np.exp(2j * np.pi * turn)
            paths.append(
                replace(path, delay_s=delay_s, doppler_hz=path.doppler_hz + self.doppler_hz, gain=complex(gain))
            )
        return tuple(paths)

    def filtered(self, origin: float, residual: np.ndarray | None = None) -> np.ndarray:
        """The frame at `origin` through this burst's matched filter, Doppler and all: [time, antenna].

        It is of the burst's part of the `residual`, or without that, of what was cancelled from it.
        """
        link, shift = self._link, self._shift().conj()[:, None]
        samples = self._cut((self._waveform[:, None] if residual is None else residual) * shift, origin, 1.0)
        turn = tone(self.doppler_hz / link.sample_rate, origin - self.first / self._ratio, link.frame_samples)
        samples *= turn.astype(np.complex64)[:, None]
        return samples * self.signature if residual is None else samples

    def _fit(self, samples: np.ndarray, values: np.ndarray, colour: np.ndarray) -> None:
        """`values` are the `samples` whitened, and `colour` takes them back. Until the end, all is in their units."""
        link, beam_link = self._link, self._beam_link
        shift, scale = self._shift(), time_scale(link, self.doppler_hz) if self._ratio > 1 else 1.0
        values *= shift.conj()[:, None]
        paths = self.paths or (self._locate(values, scale),)
        symbols = self._cut(values, self.start, scale).reshape(link.doppler_bins, link.symbol_samples, -1)
        beamformer = Beamformer(symbols)
        signature = beamformer.signature(
            self._through(paths, _pilot(link, self.device), True).reshape(len(symbols), -1)
        )
        beam, powers = beamformer.beam(signature)
        cells = beam[:, link.cyclic_prefix :]
        if self.payload is None or not self.paths:
            paths = fit_beam(beam_link, self.device, cells, paths, weights=1 / powers)
        own = sum(abs(path.gain) ** 2 for path in paths) / link.pilot_cells
        noises = np.maximum(powers - own, _QUIETEST * own)
        data = None
        if paths and self.payload is None:
            grid, devices = demodulate(beam_link, beam.reshape(-1, 1, 1)), [Device(self.device, paths)]
            if decoded := decode_frame(beam_link, grid, devices, 1 / noises).get(self.device):
                self.payload, data = decoded.payload, decoded.means
        if self.payload is not None:
            data = encode_packet(link, self.device, self.payload)
            paths = fit_beam(beam_link, self.device, cells, paths, data=data, weights=1 / noises) or paths
        self.paths = paths
        if not paths:
            return
        sent = modulate(link, device_grid(link, self.device, data))
        baseband = self._through(paths, sent, False, scale)
        self._waveform = baseband * shift
        self.signature = (signature @ colour).astype(np.complex64)
        if self.payload is not None:
            signature = beamformer.signature(self._cut(baseband[:, None], self.start, scale).reshape(len(symbols), -1))
            # The weighted fit knows only the dimensions that were kept; a plain one gives the rest.
            plain = self._waveform.conj() @ samples / energy(self._waveform)
            kept = baseband.conj() @ values / energy(baseband)
            self.signature = (plain + (signature - kept) @ colour).astype(np.complex64)
        self.noise = float(1 / np.mean(1 / noises)) * energy(self.signature.astype(complex))

    def _locate(self, values: np.ndarray, scale: float) -> Path:
        """Move `start` to the earliest path, in whole samples from the strongest. Returns the strongest."""
        link, reach = self._link, self._link.guard_bins + 1
        wide = self._cut(values, self.start - reach, scale, link.frame_samples + 2 * reach)
        pilot = _pilot(link, self.device)
        places = np.flatnonzero(pilot)
        matches = pilot[places].conj() @ wide[places + np.arange(2 * reach + 1)[:, None]]  # [delay, dimension]
        peak = reach - 1 + int(np.argmax(np.linalg.norm(matches[reach - 1 : reach + 2], axis=1)))
        weights = np.linalg.solve(wide.T @ wide.conj() / len(wide) + 1e-4 * np.eye(wide.shape[1]), matches[peak])
        profile = np.abs(matches @ weights.conj()) ** 2 / (np.vdot(weights, matches[peak]).real * energy(pilot) + 1e-30)
        # A pulse between two taps shows on both, in the ratio of its distances from them.
        before, at, after = np.sqrt(np.pad(profile, 1)[peak : peak + 3])
        fraction = (after - before) / (at + max(before, after) + 1e-30) if self._ratio > 1 else 0.0
        shows = profile[:peak] > max(_SIGNIFICANT, _WEAKEST_PATH * profile[peak])
        shows &= profile[:peak] > profile[1 : peak + 1]
        delay = min(peak - int(np.argmax(shows)), link.guard_bins) if shows.any() else 0
        self.start += peak - reach + fraction - delay
        return Path(delay / link.sample_rate, 0.0, 1.0, (0.0, 0.0))

    def _shift(self) -> np.ndarray:
        """The burst's Doppler, over its part of the stream."""
        cycles = self.doppler_hz / self._link.sample_rate / self._ratio
        return tone(cycles, 0, self.last - self.first).astype(np.complex64)

    def _cut(self, samples: np.ndarray, start: float, scale: float, count: int | None = None) -> np.ndarray:
        """A frame from the time `start` at the link's rate, from the burst's part of a stream at zero Doppler."""
        count = count or self._link.frame_samples
        if self._ratio == 1:
            return np.pad(samples, ((count, count), (0, 0)))[count + round(start) - self.first :][:count]
        matched = matched_filter(self._link.rolloff, self._ratio)
        return matched.at(samples, start * self._ratio, self._ratio / scale, range(count), self.first)

    def _through(self, paths: tuple[Path, ...], sent: np.ndarray, as_frame: bool, scale: float = 1.0) -> np.ndarray:
        """What the paths make of the samples `sent`: as a cut frame, or else over the burst's part of the stream."""
        link, sent = self._link, sent.astype(np.complex64)[:, None]
        if as_frame:
            first, step, count = 0.0, 1.0, link.frame_samples
        else:
            first, step, count = (
                scale * (self.first / self._ratio - self.start),
                scale / self._ratio,
                len(self._waveform),
            )
        shaper, total = _shaper(link.rolloff, as_frame or self._ratio == 1), np.zeros(count, np.complex64)
        for path in paths:
            late = replace(path, delay_s=path.delay_s - first / link.sample_rate)
            turn = (path.gain * rotation(link, late, step, count)).astype(np.complex64)
            total += turn * shaper.at(sent, -delay_taps(link, late), step, range(count))[:, 0]
        return total


@lru_cache(maxsize=4)
def _beam_link(link: Link) -> Link:
    """The link as one beam sees it, once a burst's Doppler and time scaling are undone."""
    return replace(link, array=(1, 1), positions=None, wideband=False, max_doppler_hz=link.doppler_bin_hz)


@lru_cache(maxsize=1024)
def _pilot(link: Link, device: int) -> np.ndarray:
    """What a device sends apart from its data: [time]."""
    return constant(modulate(link, device_grid(link, device)))


@lru_cache(maxsize=4)
def _shaper(rolloff: float, filtered: bool) -> Interpolator:
    return Interpolator(
        partial(pulse.raised_cosine if filtered else pulse.root_raised_cosine, rolloff), pulse.tail(rolloff)
    )


def _distance(signature: np.ndarray, waveform: np.ndarray, other_signature: np.ndarray, other: np.ndarray) -> float:
    """The energy of the difference between two outer products."""
    one, two = signature.astype(complex), other_signature.astype(complex)
    overlap = (np.vdot(one, two) * complex(np.vdot(waveform, other))).real
    return max(energy(one) * energy(waveform) + energy(two) * energy(other) - 2 * overlap, 0.0)

"""From one burst's down-converted samples to its payload, its paths and its signature.

Once it is down-converted and beamformed, a burst is an ordinary frame of one device at one antenna. So the path fit and
the decoder are those of the slotted receiver. The model of the samples is

    y[time, antenna] = (the paths' response to what was sent)[time] signature[antenna] + all else

Samples have a power near 1, and times are in samples of the link from the first of them.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp.bursts.collisions import has_excess_pilot, lone_paths, plane_wave_beams
from otfs_dsp.channel import through_paths
from otfs_dsp.detectors.pursuit.beam import fit_beam
from otfs_dsp.devices import Path
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.phasors import add_products
from otfs_dsp.kernels.products import scaled, squared
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.modem import modulate_data, received_pilot
from otfs_dsp.packets.decoding import decode_beam
from otfs_dsp.packets.packet import encode_packet
from otfs_dsp.sensitivity import weakest_snr
from otfs_dsp.spatial.cfar import energy_threshold
from otfs_dsp.spatial.mvdr import SAMPLES_AN_ANTENNA, MvdrBeamformer, combine, correlate
from otfs_dsp.spatial.pilot_match import symbol_matches

_PATH_FALSE_ALARM = 1e-6  # that noise passes for a pilot at one delay; a judgement
_PILOT_SIDELOBES = 0.02  # of the strongest path's power: the pilot's own sidelobes in delay are below this
_QUIETEST = 0.05  # of the beam's power: noise that is found by taking the burst's power from it is lost below this
_DOPPLER_DOUBT = 1.5  # symbol rates: the search may pick the next repeat of the Doppler, and a path lies near that
_CLEAR_MARGIN = 2.0  # times the SNR that loses half the packets: a burst that fails with this much is not alone


class Estimate(NamedTuple):
    """What one demodulation made of a burst.

    Attributes:
        start: the time of the `paths`' zero delay.
        paths: in the beam that passes the `signature` at unit gain.
        signature: [antenna].
        payload: None if it failed its CRC.
        sent: the frame's samples [time]: exact if it decoded, and otherwise their means as the decoder believes them.
        noise: the power of all else in the beam.
        sinr: the burst's power in the beam, over that.
        pilot_snr: the pilot's matched-filter statistic, which is exponential with a mean of 1 where there is no burst.
    """

    start: int
    paths: tuple[Path, ...]
    signature: np.ndarray
    payload: bytes | None
    sent: np.ndarray
    noise: float
    sinr: float
    pilot_snr: float


class _Beam(NamedTuple):
    """The beam that passes a `signature` at unit gain, in the frame at `start`."""

    signature: np.ndarray
    start: int
    samples: np.ndarray
    """[n, time]."""
    powers: np.ndarray
    """Of each symbol, the burst included: [n]."""
    pilot_snr: float


def lead(link: Link) -> int:
    """How many samples `demodulate` needs before the strongest path, since a weaker one may be a guard earlier."""
    return link.guard_bins + 1


class Demodulator:
    """For the bursts of one `pilot` of a link. If the pilot is `shared`, two bursts on it may start together."""

    def __init__(self, link: Link, pilot: int, shared: bool) -> None:
        self._link = link
        self._beam_link = _beam_link(link)
        self._lead = lead(link)
        self._pilot = pilot
        self._shared = shared
        self._pilot_waveform = received_pilot(link, pilot)

    def demodulate(self, samples: np.ndarray, prior: np.ndarray, payload: bytes | None = None) -> Estimate | None:
        """Beamform, fit and decode a burst. None if its pilot is not there.

        Args:
            samples: [time, antenna], with the strongest path's frame `lead` samples after the first, to the end.
            prior: the signature that the search gave: [antenna].
            payload: what the burst is known to carry, if it is an echo of another.
        """
        symbols = self._symbols(samples, self._lead)
        correlations = correlate(symbols, self._by_symbol(self._pilot_waveform))
        power = _power_by_pilot(*correlations) / self._link.pilot_cells
        beamformer = MvdrBeamformer(symbols, _loading(self._link, power))
        signature = beamformer.signature(correlations, prior)
        beam = self._form_beam(samples, beamformer, signature)
        paths = self._fit_to_pilot(beam) if beam else ()
        if not beam or not paths:
            return None
        estimate = self._decode(beam, paths, payload)

        if estimate.payload is None:
            is_contested = self._shared and estimate.sinr > _CLEAR_MARGIN * weakest_snr(self._link)
        else:
            precisions = _precisions(beam.powers, self._power_of(paths))
            estimate, model = self._fit_to_data(estimate, samples, beamformer, beam.samples, precisions)
            is_contested = self._shared and has_excess_pilot(self._link, beam.samples, model, estimate.noise)
        if is_contested:
            return self._strongest_alone(samples, signature, power, estimate.payload) or estimate
        return estimate

    def refit(self, samples: np.ndarray, estimate: Estimate) -> Estimate:
        """A decoded burst's paths and signature afresh, from `samples` [time, antenna] that hold just its frame.

        The covariance is measured with the burst taken out, so the beam cannot null it, however strong it is.
        """
        others = add_products(samples.copy(), self._response(estimate), -estimate.signature[None])
        beamformer = MvdrBeamformer(self._symbols(others, 0))
        weights, powers = beamformer.weights(estimate.signature)
        beam = self._by_symbol(combine(samples, weights, 0))
        return self._fit_to_data(estimate._replace(start=0), samples, beamformer, beam, 1 / powers)[0]

    def _form_beam(self, samples: np.ndarray, beamformer: MvdrBeamformer, signature: np.ndarray) -> _Beam | None:
        """The beam towards a signature, cut at the earliest path. None if the pilot does not show in it."""
        link = self._link
        weights, powers = beamformer.weights(signature)
        long_beam = combine(samples, weights, self._lead)
        profile = _delay_profile(long_beam, self._pilot_waveform, powers)
        threshold = energy_threshold(1, _PATH_FALSE_ALARM)
        if not profile[-1] > threshold:
            return None
        start = _earliest_path(profile, threshold)
        frame = self._by_symbol(long_beam[start : start + link.frame_samples])
        return _Beam(signature, start, frame, powers, float(profile[-1]))

    def _fit_to_pilot(self, beam: _Beam) -> tuple[Path, ...]:
        """The paths that the pilot shows in a beam, starting from the one that the search found."""
        link = self._link
        guess = Path((self._lead - beam.start) / link.sample_rate, 0.0, 1.0, (0.0, 0.0))
        cells = beam.samples[:, link.cyclic_prefix :]
        return fit_beam(self._beam_link, self._pilot, cells, [guess], weights=1 / beam.powers)

    def _decode(self, beam: _Beam, paths: tuple[Path, ...], payload: bytes | None) -> Estimate:
        """Equalise a beam by these paths and decode it, unless the `payload` is known."""
        link = self._link
        power = self._power_of(paths)
        precisions = _precisions(beam.powers, power)
        data = None
        if payload is None:
            decoded = decode_beam(
                self._beam_link, self._pilot, beam.samples[:, link.cyclic_prefix :], paths, precisions
            )
            if decoded:
                payload = decoded.payload
                data = decoded.means
        if payload is not None:
            data = encode_packet(link, self._pilot, payload)
        sent = modulate_data(link, self._pilot, data)
        noise = len(precisions) / float(precisions.sum())
        return Estimate(beam.start, paths, beam.signature, payload, sent, noise, power / noise, beam.pilot_snr)

    def _fit_to_data(
        self,
        estimate: Estimate,
        samples: np.ndarray,
        beamformer: MvdrBeamformer,
        beam: np.ndarray,
        precisions: np.ndarray,
    ) -> tuple[Estimate, np.ndarray]:
        """Fit a decoded burst's paths and signature to all its samples. Also returns its model beam [n, time]."""
        cells = beam[:, self._link.cyclic_prefix :]
        paths = fit_beam(
            self._beam_link, self._pilot, cells, estimate.paths, sent=estimate.sent, weights=precisions, has_gains=True
        )
        estimate = estimate._replace(paths=paths or estimate.paths)
        model = self._by_symbol(self._response(estimate))
        signature = beamformer.signature(correlate(self._symbols(samples, estimate.start), model))
        misfit = energy(beam - model) + 1e-30
        return estimate._replace(signature=signature, noise=misfit / beam.size, sinr=energy(model) / misfit), model

    def _strongest_alone(
        self, samples: np.ndarray, signature: np.ndarray, power: float, payload: bytes | None
    ) -> Estimate | None:
        """The strongest of some bursts that share a pilot and a start, or None if it does not decode.

        It is given one direction and one path. The others are left to be found when it has been cancelled. If its
        `payload` is known, its data choose that path, since the pilot is the others' too.
        """
        known = modulate_data(self._link, self._pilot)
        if payload is not None:
            known = modulate_data(self._link, self._pilot, encode_packet(self._link, self._pilot, payload)) - known
        symbols = self._symbols(samples, self._lead)
        for beamformer, plane_wave in plane_wave_beams(self._link, symbols, signature, power, payload is None):
            beam = self._form_beam(samples, beamformer, plane_wave)
            paths = self._fit_to_pilot(beam) if beam else ()
            if not beam or not paths:
                continue
            for path in lone_paths(self._link, known, beam.samples.ravel(), paths):
                estimate = self._decode(beam, (path,), payload)
                if estimate.payload is not None:
                    return estimate
        return None

    def _power_of(self, paths: tuple[Path, ...]) -> float:
        """The power of a sample that has come by these paths, if they are too far apart to interfere."""
        return sum(abs(path.gain) ** 2 for path in paths) / self._link.pilot_cells

    def _response(self, estimate: Estimate) -> np.ndarray:
        """What an estimate's paths make of what it says was sent, in its frame: [time]."""
        link = self._link
        return through_paths(link, estimate.paths, estimate.sent, 0.0, 1.0, link.frame_samples, filtered=True)

    def _symbols(self, samples: np.ndarray, start: int) -> np.ndarray:
        """The frame at `start` in samples [time, antenna], as [n, time, antenna]."""
        link = self._link
        return samples[start : start + link.frame_samples].reshape(link.doppler_bins, link.symbol_samples, -1)

    def _by_symbol(self, frame: np.ndarray) -> np.ndarray:
        """[time] as [n, time]."""
        return frame.reshape(self._link.doppler_bins, -1)


def _loading(link: Link, power: float) -> float:
    """The diagonal loading for a burst of this power over all antennas.

    A signature from the pilot, and a covariance that holds the burst, each have an error of (antennas / samples).
    MVDR magnifies it by the burst's SNR, and so would cap the beam's SINR at the inverse. Loading by half of that share
    of the burst's power lifts the cap, and leaves unnulled only interferers that are as much weaker.
    """
    covariance_error = max(1 / SAMPLES_AN_ANTENNA, link.antennas / link.frame_samples)
    return power * (link.antennas / link.pilot_cells + covariance_error) / 2


@kernel
def _power_by_pilot(sums: np.ndarray, energies: np.ndarray) -> float:
    """The energy of the signature that a plain match of the pilot gives, from its `Correlations`."""
    total = 0.0
    for a in range(sums.shape[1]):
        total += squared(sums[:, a].sum())
    return total / energies.sum() ** 2


@kernel
def _delay_profile(long_beam: np.ndarray, pilot: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The pilot's matched-filter statistic at each start at which it fits: `|sum conj(p) y|^2 / sum |p y|^2`.

    Each symbol of the `pilot` [time] is weighted by 1 / `powers` [n]. The denominator, which is taken at the last
    start, keeps the false alarms constant in any noise.
    """
    length = len(pilot) // len(powers)
    last = len(long_beam) - len(pilot)
    least = powers.min()
    pattern = np.empty((1, len(pilot)), np.complex64)
    variance = np.float32(1e-30)
    for n in range(len(powers)):
        for t in range(np.uintp(n * length), np.uintp((n + 1) * length)):
            pattern[0, t] = scaled(pilot[t].conjugate(), least / powers[n])
            variance += squared(pattern[0, t] * long_beam[np.uintp(last + t)])
    matches = symbol_matches(long_beam.reshape(1, -1), pattern, np.arange(last + 1), 0)
    profile = np.empty(last + 1)
    for start in range(last + 1):
        profile[start] = squared(matches[start, 0, 0]) / variance
    return profile


@kernel
def _earliest_path(profile: np.ndarray, threshold: float) -> int:
    """The first start at which a path shows in a delay profile that ends at the strongest; at most a guard earlier."""
    least = max(threshold, _PILOT_SIDELOBES * profile[-1])
    for start in range(len(profile) - 1):
        if profile[start] > max(profile[start + 1], least):
            return max(start, 1)
    return len(profile) - 1


@kernel
def _precisions(powers: np.ndarray, own: float) -> np.ndarray:
    """1 / noise in each symbol [n], where the noise is the beam's `powers` less the burst's `own`."""
    least = _QUIETEST * powers.min()
    precisions = np.empty(len(powers))
    for n in range(len(powers)):
        precisions[n] = 1 / max(powers[n] - own, least)
    return precisions


@lru_cache(maxsize=4)
def _beam_link(link: Link) -> Link:
    """The link as one beam sees it, once a burst's Doppler and time scaling are undone."""
    doubt_hz = min(_DOPPLER_DOUBT * link.sample_rate / link.symbol_samples, 2 * link.max_doppler_hz)
    return replace(link, array=(1, 1), positions=None, wideband=False, max_doppler_hz=doubt_hz)

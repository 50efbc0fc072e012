"""Where the energy is: the beams and bands in which a weak burst may start.

The samples are cut into slices of time and sub-bands of frequency, and the array's covariance is measured in each. A
*spot* is a beam, a band as wide as a burst, and a frame time. Its *excess* is its power over that of the noise, less 1,
so a burst gives its spot an excess of about its SNR. That needs no pilot, and so costs little.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from otfs_dsp.link import Link
from otfs_dsp.modulation import modulation_of
from otfs_dsp.spatial.covariance import covariances, eigen_falling
from otfs_dsp.spatial.direction import beams_of
from otfs_dsp.sync.search_effort import code_snr, symmetric_grid
from otfs_dsp.sync.squelch import SLICES

_SUBBANDS = 4  # in the link's rate; a burst between two bands loses an eighth of its power at the most
_HEAD = 2  # slices at a spot's start that must show its excess too, or the burst starts later; a judgement
_HEAD_DEVIATIONS = 3  # by which chance may hide a burst there, once in 700 times
_USUAL_SHARE = 0.8  # of a burst's SNR: what the mean errors in beam (0.87) and band (0.92) leave in its spot
_WORST_SHARE = 0.5  # likewise, the worst errors
_DEVIATIONS = 2.5  # by which chance may then lower the excess, once in 160 times
_MIN_DEVIATIONS = 2  # a lower excess says nothing, since many spots of noise have it; a judgement
# Once a spot has been given, those this near are not. Tuned on recordings/fleet.toml, for the least time and loss.
_SAME_BEAM = 0.3  # a squared cosine
_SAME_BAND = 3  # sub-bands
_SPECTRUM_MEMORY = 16  # frame times; the spectrum's error then adds at most 6% to the variance of a spot
_SPECTRUM_ANTENNAS = 4  # that it is measured on, which SciPy transforms as fast as one


class Spot(NamedTuple):
    """A beam and a band that may hold a burst."""

    values: np.ndarray
    """The samples through them, at about unit power: [1, time]."""
    excess: float


class BeamScan:
    """Scans two frame times of a stream at `ratio` times the link's rate, for bursts that start in the first."""

    def __init__(self, link: Link, ratio: int) -> None:
        self._ratio = ratio
        self._bandwidth = modulation_of(link).bandwidth
        self._slice_length = ratio * link.frame_samples // SLICES
        self._subbands = _SUBBANDS * ratio
        self._fft_size = self._subbands * scipy.fft.next_fast_len(-(-self._slice_length // self._subbands))
        reach = min(link.max_doppler_hz / link.sample_rate, (ratio - 1) / 2)
        self._centres = symmetric_grid(_SUBBANDS * reach, 1).astype(int)  # of the bands, in sub-bands
        members = (self._centres[:, None] + np.arange(-_SUBBANDS // 2, _SUBBANDS // 2)) % self._subbands
        self._band_means = _means(members, self._subbands)
        after_start = np.arange(1, SLICES + 1)[:, None]  # a burst that starts in one slice fills the next seven
        self._frame_means = _means(after_start + np.arange(SLICES - 1), 2 * SLICES)
        self._head_means = _means(after_start + np.arange(_HEAD), 2 * SLICES)
        beams = beams_of(link, coarse=True)
        self._steering = beams.vectors.astype(complex)
        self._is_same_beam = np.abs(beams.vectors.conj() @ beams.vectors.T) ** 2 > _SAME_BEAM
        nudges = beams.spacing / 3 * (np.indices((3, 3)).reshape(2, -1).T - 1)
        self._nudges = np.exp(2j * np.pi * nudges @ beams.places.T)  # times a beam, the finer beams around it
        deviation = 1 / math.sqrt(link.frame_samples * (SLICES - 1) / SLICES)  # of a spot's excess in noise
        self._head_error = _HEAD_DEVIATIONS / math.sqrt(link.frame_samples * _HEAD / SLICES)
        snr = code_snr(link)
        self._least_share = _USUAL_SHARE * snr / (1 + snr)  # of its spot's power, that a decodable burst has
        least = min(_USUAL_SHARE * snr - _DEVIATIONS * deviation, _WORST_SHARE * snr)
        self._least_excess = max(least, _MIN_DEVIATIONS * deviation)
        self._spectrum = np.ones(self._subbands)  # the noise's power in each sub-band, over its mean
        self._spectra_learned = 0

    def learn_spectrum(self, quiet: np.ndarray) -> None:
        """Take note of the spectrum of samples [time, antenna] that hold no burst. All antennas share it."""
        sizes = np.abs(self._spectra(quiet[:, :_SPECTRUM_ANTENNAS])).astype(float)
        powers = (sizes**2).reshape(len(sizes), self._subbands, -1).sum(axis=(0, 2))
        if 0 < powers.mean() < math.inf:
            self._spectra_learned = min(self._spectra_learned + 1, _SPECTRUM_MEMORY)
            self._spectrum += (powers / powers.mean() - self._spectrum) / self._spectra_learned

    def spots(self, samples: np.ndarray, measured: np.ndarray, noise: np.ndarray | None) -> Iterator[Spot]:
        """The spots of samples [time, antenna] whose excess may be a burst's, the greatest first and no two alike.

        `measured` is the samples' covariance. Without that of the `noise`, no spot can be ruled out.
        """
        powers, _ = eigen_falling(measured)
        loading = powers[len(powers) // 2] * np.eye(len(powers))  # spares a strong burst that is off its beam
        least = -math.inf if noise is None else self._least_excess
        noise = loading if noise is None else noise
        spectra = self._spectra(samples[: 2 * SLICES * self._slice_length])
        local = self._local_covariances(spectra)
        excesses, starts = self._excesses(local, _mvdr(measured + loading, self._steering, noise))
        while True:
            band, beam = np.unravel_index(excesses.argmax(), excesses.shape)
            excess = float(excesses[band, beam])
            if not excess > least:
                return
            own = local[starts[band, beam] + 1 :][: SLICES - 1, band].mean(axis=0)
            weights = self._best_weights(own, int(beam), loading, noise)
            yield Spot(self._through(spectra, weights, int(band), len(samples)), excess)
            excesses[max(band - _SAME_BAND, 0) : band + _SAME_BAND + 1, self._is_same_beam[beam]] = -math.inf

    def _spectra(self, samples: np.ndarray) -> np.ndarray:
        """The DFT of each slice of samples [time, antenna]: [slice, f, antenna]."""
        slices = len(samples) // self._slice_length
        by_slice = samples[: slices * self._slice_length].reshape(slices, self._slice_length, -1)
        return scipy.fft.fft(by_slice, self._fft_size, axis=1)

    def _local_covariances(self, spectra: np.ndarray) -> np.ndarray:
        """The covariance in each slice and band, which for white noise is that of the samples: [slice, band, a, b]."""
        slices, _, antennas = spectra.shape
        by_subband = covariances(spectra.reshape(slices * self._subbands, -1, antennas))
        by_band = self._band_means / self._slice_length @ by_subband.reshape(slices, self._subbands, -1).view(float)
        return by_band.view(complex).reshape(slices, -1, antennas, antennas)

    def _through(self, spectra: np.ndarray, weights: np.ndarray, band: int, length: int) -> np.ndarray:
        """The samples through a beam and a band: [1, `length`].

        Each slice is filtered alone, which spoils a sample or two at its ends, out of hundreds.
        """
        beam = (spectra.reshape(-1, len(weights)) @ weights.astype(np.complex64)).reshape(len(spectra), -1)
        if self._ratio > 1:
            beam *= _band_response(self._fft_size, self._ratio, int(self._centres[band]), self._bandwidth)
        slices = scipy.fft.ifft(beam, overwrite_x=True)[:, : self._slice_length]
        values = np.zeros((1, length), np.complex64)
        values[0, : slices.size].reshape(slices.shape)[:] = slices
        return values

    def _excesses(self, local: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The excess in each band and beam at its best start, and the slice of that start: each [band, beam]."""
        # w^H R w is the real dot product of R with w w^H.
        outer = (weights[:, :, None] * weights.conj()[:, None]).reshape(len(weights), -1)
        slices, bands = local.shape[:2]
        powers = local.reshape(slices * bands, -1).view(float) @ outer.view(float).T
        floors = self._band_means @ self._spectrum
        by_slice = (powers.reshape(slices, bands, -1) / floors[:, None]).reshape(slices, -1)
        whole = self._frame_means @ by_slice
        head = self._head_means @ by_slice * (1 + self._head_error)  # the most that it may truly be
        # If the head lacks a decodable share of the spot's power, that power is a later burst's, and buries any other.
        excesses = np.where(head - 1 > self._least_share * whole, np.minimum(whole, head) - 1, -math.inf)
        return excesses.max(axis=0).reshape(bands, -1), excesses.argmax(axis=0).reshape(bands, -1)

    def _best_weights(self, own: np.ndarray, beam: int, loading: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """For a spot whose covariance is `own`, the weights of the strongest of the finer beams around its beam."""
        weights = _mvdr(own + loading, self._steering[beam] * self._nudges, noise)
        powers = _beam_powers(weights, own)
        best = powers.argmax()
        return weights[best].conj() / math.sqrt(powers[best] + 1e-30)


def _mvdr(covariance: np.ndarray, steering: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The MVDR weights R^-1 a of steering vectors [beam, antenna], each scaled so that `noise` gives it unit power."""
    weights = np.ascontiguousarray(np.linalg.solve(covariance, steering.T).T)
    # A noiseless stream has no power to scale by: its noise is taken to be far below its signal.
    floors = _beam_powers(weights, noise + 1e-9 * covariance)
    return weights / np.sqrt(floors)[:, None]


def _beam_powers(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """w^H R w for each row of weights [beam, antenna]."""
    return np.vecdot(weights, weights @ covariance.T).real


def _means(members: np.ndarray, size: int) -> np.ndarray:
    """The matrix whose row i averages the elements `members[i]` of a vector of this size."""
    matrix = np.zeros((len(members), size))
    np.put_along_axis(matrix, members, 1 / members.shape[1], axis=1)
    return matrix


@lru_cache(maxsize=64)
def _band_response(size: int, ratio: int, centre: int, width: float) -> np.ndarray:
    """The gain of a band's filter at each bin of a DFT: `width` wide at half its height, with sloping sides."""
    offsets = (np.fft.fftfreq(size) - centre / (_SUBBANDS * ratio) + 0.5) % 1 - 0.5
    from_edge = width / 2 - np.abs(offsets) * ratio
    return np.clip(0.5 + from_edge * _SUBBANDS, 0, 1).astype(np.float32)

"""Pilot collisions: bursts of different devices that share a pilot and start together.

The pilot alone takes them for the paths of one burst, and aims a beam at their sum. These functions notice that, and
propose ways to take just the strongest: as one plane wave, along one path. The CRC says which proposal is right; or
the data do, if they have been decoded.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from otfs_dsp.angle import steering
from otfs_dsp.channel import through_paths
from otfs_dsp.devices import Path
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.spatial.covariance import principal_axes, whitener
from otfs_dsp.spatial.direction import beams_of, nearest_direction
from otfs_dsp.spatial.mvdr import MvdrBeamformer

_EXCESS_DEVIATIONS = 3.5  # by which chance makes a pilot louder than its data in one burst of 4000
_EXCESS_FLOOR = 0.01  # of the amplitude, which faults of a transmitter might explain; a judgement
_LIGHT_LOADING = 0.02  # of the bursts' power: it lets an array be 17 dB from its model; a judgement
_REPEATS = -2, -1, 0, 1, 2  # symbol rates: a pilot matches nearly as well at these Dopplers, on the shipped links
_REPEATS_TRIED = 3  # the best, and one on each side of it in case it lies between two bursts


def has_excess_pilot(link: Link, beam: np.ndarray, model: np.ndarray, noise: float) -> bool:
    """Whether a decoded burst's pilot is louder than its data, as it is when another on that pilot was fitted too.

    `model` [n, time] was fitted to all of the `beam` [n, time], and leaves a power of `noise`. A beam that was aimed by
    the pilot favours the noise there, by up to a noise power for each antenna.
    """
    window = np.s_[:, link.cyclic_prefix : link.cyclic_prefix + link.pilot_bins]
    pilot_energy = energy(model[window]) + 1e-30
    excess = np.vdot(model[window], beam[window]).real / pilot_energy - 1
    variance = noise / pilot_energy
    deviation = math.sqrt(variance / 2 * (1 - link.pilot_bins / link.delay_bins))  # the fit took the rest
    return bool(excess > _EXCESS_FLOOR + link.antennas * variance + _EXCESS_DEVIATIONS * deviation)


def plane_wave_beams(
    link: Link, symbols: np.ndarray, signature: np.ndarray, power: float, may_null: bool
) -> Iterator[tuple[MvdrBeamformer, np.ndarray]]:
    """Beamformers for the strongest plane wave in a `signature` [antenna], each with that wave's own signature.

    `symbols` [n, time, antenna] hold the bursts, whose pilots add up to `power`. The first beamformer is loaded by all
    of that, since the bursts are partly coherent, and MVDR would cancel one with another. If it `may_null`, a second
    follows that does null the others, by the covariance of the data alone. That works unless their data are alike too.
    """
    data = np.ascontiguousarray(symbols[:, link.cyclic_prefix + link.pilot_bins :][:, : link.data_bins])
    plane_wave = _plane_wave(link, data.reshape(-1, link.antennas), signature, _LIGHT_LOADING * power)
    yield MvdrBeamformer(symbols, power), plane_wave
    if may_null and link.antennas > 1:
        yield MvdrBeamformer(data, _LIGHT_LOADING * power), plane_wave


def lone_paths(link: Link, known: np.ndarray, beam: np.ndarray, paths: tuple[Path, ...]) -> list[Path]:
    """What the strongest of some `paths` might be if it were alone in the `beam` [time]; the likeliest first.

    The phase step between symbols gives a Doppler only up to a multiple of the symbol rate, and a fit of two bursts as
    one may settle on a multiple that suits neither. So each is tried, with the gain that matches the `known` [time].
    """
    strongest = max(paths, key=lambda path: abs(path.gain))
    candidates = []
    for repeat in _REPEATS:
        doppler_hz = strongest.doppler_hz + repeat * link.sample_rate / link.symbol_samples
        path = replace(strongest, doppler_hz=doppler_hz, gain=1.0)
        response = through_paths(link, [path], known, 0.0, 1.0, len(beam), filtered=True)
        candidates.append(replace(path, gain=complex(np.vdot(response, beam)) / energy(response)))
    return sorted(candidates, key=lambda path: -abs(path.gain))[:_REPEATS_TRIED]


def _plane_wave(link: Link, samples: np.ndarray, signature: np.ndarray, loading: float) -> np.ndarray:
    """The multiple of a steering vector that is nearest to a signature, once whitened by `samples` [time, antenna].

    Whitening draws it into the signal subspace, as in MUSIC. So it lies on one of two waves, and not between them.
    """
    energies, axes = principal_axes(samples, 0)
    weights = whitener(energies / len(samples) + loading, axes)
    beams = beams_of(link)
    whitened = beams.vectors @ weights
    whitened /= np.linalg.norm(whitened, axis=1, keepdims=True)
    fit = nearest_direction(beams, signature[None], np.ascontiguousarray(weights.conj().T), whitened)
    vector = steering(link, (fit.oy, fit.oz)).ravel()
    return (vector * np.vdot(vector, signature) / link.antennas).astype(np.complex64)

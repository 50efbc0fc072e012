"""Telling a wide-band interferer from a device, so that it can be named. The detector and decoder null it themselves.

Every device repeats its prefix and guard in each symbol, whatever its pilot and Doppler. An interferer is a signal
that dominates the array and repeats nothing.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.spatial.covariance import eigen_falling
from otfs_dsp.spatial.direction import fit_direction

# Judgements, checked by tests/benchmarks/interference.py and by the `quiet` part of tests/benchmarks/search.py.
_DOMINANT = 4  # times the next eigenvalue
_WATCHED = 8  # antennas
_SNAPSHOTS = 256  # samples, spread over the stretch, that the covariance is taken from
_SHORTEST_GUARD = 4  # samples; a shorter guard repeats too little to be seen
_FEWEST_PAIRS = 50  # of samples, below which a repeat cannot be ruled out
_DEVIATIONS = 3  # of the correlation of so many pairs of noise
_REPEATING = 0.15  # the least correlation that counts as a repeat, however many samples there are
_PLANE_WAVE = 0.8  # the share of a signature's power that a direction must explain


@dataclass(frozen=True)
class WidebandInterferer:
    """Its unit `signature` [antenna], its `power` along that, and the power of the `next_strongest` dimension."""

    signature: np.ndarray
    power: float
    next_strongest: float


def find_wideband_interferer(link: Link, samples: np.ndarray, oversampling: float) -> WidebandInterferer | None:
    """The one in samples [time, antenna] at `oversampling` times the link's rate, if there is one."""
    if link.antennas < 2:
        return None
    snapshots = samples[:: max(len(samples) // _SNAPSHOTS, 1)].astype(complex)
    watched = _watched_antennas(snapshots)
    few = snapshots[:, watched]
    covariance = few.T @ few.conj() / len(few)
    if not _may_be_dominated(covariance):
        return None
    powers, axes = eigen_falling(covariance)
    if not powers[0] > _DOMINANT * powers[1]:  # nor is it if the samples are all 0, or not finite
        return None
    weights = axes[:, 0].conj() / np.sqrt(powers[0])
    beam = samples[:, watched] @ weights.astype(np.complex64)
    if any(_may_repeat(link, beam, lag, length, oversampling) for lag, length in _repeats(link)):
        return None
    signature = snapshots.T @ (few @ weights).conj()
    return WidebandInterferer(signature / np.linalg.norm(signature), np.mean(np.abs(beam) ** 2) * powers[0], powers[1])


def direction_of(link: Link, signature: np.ndarray) -> tuple[float, float] | None:
    """The cosines (Oy, Oz) of the plane wave with this signature [antenna], if there is an array and one fits."""
    unit = signature.astype(complex) / np.linalg.norm(signature.astype(complex))
    direction, gain = fit_direction(link, unit)
    return direction if link.antennas > 1 and link.antennas * abs(gain) ** 2 > _PLANE_WAVE else None


def _may_be_dominated(covariance: np.ndarray) -> bool:
    """A cheap test that needs no eigenvalues: the sum of their squares is least if all but the first are equal."""
    others = len(covariance) - 1
    least = (_DOMINANT**2 + others) / (_DOMINANT + others) ** 2
    return energy(covariance) > least * covariance.trace().real ** 2


def _watched_antennas(snapshots: np.ndarray) -> np.ndarray | slice:
    """A few antennas of snapshots [time, antenna], which are enough if the loudest is among them."""
    antennas = snapshots.shape[1]
    if antennas <= _WATCHED:
        return slice(None)
    by_loudness = np.argsort(-np.einsum("ta,ta->a", snapshots.real, snapshots.real))
    return by_loudness[np.linspace(0, antennas - 1, _WATCHED).astype(int)]


def _repeats(link: Link) -> list[tuple[int, int]]:
    """The (lag, length) of each run of samples that every symbol repeats: its prefix, and its guard twice."""
    repeats = [(link.delay_bins, link.cyclic_prefix)]
    if link.guard_bins >= _SHORTEST_GUARD:
        repeats += [(link.delay_bins - link.pilot_bins, link.guard_bins), (link.pilot_bins, link.guard_bins)]
    return repeats


def _may_repeat(link: Link, beam: np.ndarray, lag: int, length: int, oversampling: float) -> bool:
    """Whether some `length` samples of each symbol come again `lag` later; or there are too few to tell."""
    shift = round(lag * oversampling)
    period = link.symbol_samples
    count = length * ((len(beam) - shift) / oversampling // period)
    if count < _FEWEST_PAIRS:
        return True
    products = beam[shift:] * beam[:-shift].conj()
    powers = beam.real**2 + beam.imag**2
    parts = products.real, products.imag, (powers[shift:] + powers[:-shift]) / 2
    phases = _phases(len(products), oversampling, period)
    folded = np.array([np.bincount(phases, part, period) for part in parts])
    running = np.cumsum(np.hstack([folded, folded[:, :length]]), axis=1)
    real, imaginary, power = running[:, length:] - running[:, :-length]
    contrast = np.hypot(real - real.mean(), imaginary - imaginary.mean()) / (power + 1e-30)
    return not contrast.max() < max(_REPEATING, _DEVIATIONS / np.sqrt(count))


@lru_cache(maxsize=8)
def _phases(count: int, oversampling: float, period: int) -> np.ndarray:
    """Each sample's place in a symbol."""
    return (np.arange(count) / oversampling).astype(int) % period

"""What an orbit covers in a day: when a place sees it, and the most that it moves a carrier anywhere."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from otfs_dsp.errors import InputError
from otfs_dsp.geometry.orbit import (
    SECONDS_A_DAY,
    Orbit,
    Vantage,
    footprint_arc,
    ground,
    range_acceleration,
    sight,
    vantage,
    vertical,
)

_STEP_S = 60.0  # between two looks. Elevation has one peak in an orbit, and Doppler changes by under 0.1% in this time.
_CORRECTIONS = 3  # of a place on the ellipsoid, from where it would be on a sphere; each gains a factor of 100


class Pass(NamedTuple):
    """One stay of the satellite above a place's mask. Times are the orbit's."""

    rise_s: float
    set_s: float
    peak_deg: float


class Extremes(NamedTuple):
    """The most and least of a day, anywhere on the ground."""

    range_rates: list[float]
    """The greatest size at each elevation that was asked for, in m/s."""
    range_acceleration: float
    """In m/s^2."""
    lowest_m: float
    highest_m: float


def passes(orbit: Orbit, up: np.ndarray, mask_deg: float, start_s: float) -> Iterator[Pass]:
    """The passes over the place whose vertical is `up`, in the day from `start_s`. Those at its ends are cut there.

    Each peak of elevation is climbed first, so that no pass is too short to be found.
    """

    def clearance(time_s: float) -> float:
        return sight(orbit, up, time_s).elevation_deg - mask_deg

    def peak_between(early_s: float, late_s: float) -> float:
        return scipy.optimize.minimize_scalar(lambda time_s: -clearance(time_s), bounds=(early_s, late_s)).x

    times = _day(orbit, start_s)
    heights = np.pad([clearance(time_s) for time_s in times], 1, constant_values=-math.inf)
    tops = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    peaks = [peak_between(times[max(top - 1, 0)], times[min(top + 1, len(times) - 1)]) for top in tops.tolist()]
    looks = sorted([*zip(times, heights[1:-1], strict=True), *((time_s, clearance(time_s)) for time_s in peaks)])
    edges = np.flatnonzero(np.diff([False, *(height >= 0 for _, height in looks), False]))

    def crossing(index: int) -> float:
        if index in (0, len(looks)):
            return looks[-1 if index else 0][0]
        return scipy.optimize.brentq(clearance, looks[index - 1][0], looks[index][0])

    for first, end in edges.reshape(-1, 2):
        yield Pass(crossing(first), crossing(end), mask_deg + max(height for _, height in looks[first:end]))


def mean_coverage(satellite: Vantage, mask_deg: float) -> tuple[float, float]:
    """The share of the time in view, and the passes in a day, on average over the globe, for a circular orbit.

    The footprint is a cap of some arc, and in each orbit it sweeps a band that holds sin(arc) of the globe.
    """
    arc = footprint_arc(satellite.altitude_m, mask_deg)
    return (1 - math.cos(arc)) / 2, math.sin(arc) * SECONDS_A_DAY * satellite.angular_speed / (2 * math.pi)


def extremes(orbit: Orbit, elevations_deg: list[float], start_s: float) -> Extremes:
    """Over the day from `start_s`. At any elevation, Doppler is greatest on the track, ahead or behind."""
    times = _day(orbit, start_s)
    day = [vantage(orbit, time_s) for time_s in times]
    positions = np.array([satellite.position for satellite in day])
    velocities = np.array([satellite.velocity for satellite in day])
    range_rates = []
    for elevation_deg in elevations_deg:
        lines = positions - ground(orbit, np.array([on_the_track(orbit, day, elevation_deg, side) for side in (1, -1)]))
        range_rates.append(float(np.abs(np.vecdot(lines, velocities) / np.linalg.norm(lines, axis=-1)).max()))
    altitudes = [satellite.altitude_m for satellite in day]
    lowest = int(np.argmin(altitudes))
    overhead = range_acceleration(orbit, vertical(orbit, positions[lowest]), times[lowest])
    return Extremes(range_rates, abs(overhead), min(altitudes), max(altitudes))


def on_the_track(orbit: Orbit, satellites: list[Vantage], elevation_deg: float, side: int = 1) -> np.ndarray:
    """The vertical of the place that sees each satellite at an elevation: [satellite, 3]. `side` is 1 for ahead."""
    positions = np.array([satellite.position for satellite in satellites])
    along = side * np.array([satellite.along for satellite in satellites])
    below = vertical(orbit, positions)
    radii = np.linalg.norm(ground(orbit, below), axis=1) / np.linalg.norm(positions, axis=1)

    def arcs_for(elevations: np.ndarray | float) -> np.ndarray:
        return np.arccos(radii * np.cos(elevations)) - elevations

    arcs = arcs_for(math.radians(elevation_deg))
    for _ in range(_CORRECTIONS + 1):
        ups = np.cos(arcs)[:, None] * below + np.sin(arcs)[:, None] * along
        ups /= np.linalg.norm(ups, axis=1, keepdims=True)
        lines = positions - ground(orbit, ups)
        seen = np.arcsin(np.clip(np.vecdot(lines, ups) / np.linalg.norm(lines, axis=1), -1, 1))
        arcs = np.maximum(arcs + arcs_for(math.radians(elevation_deg)) - arcs_for(seen), 0)
    return ups


def _day(orbit: Orbit, start_s: float) -> list[float]:
    """Times through a day, or for as much of it as the satellite has not decayed."""
    times = (start_s + np.arange(0, SECONDS_A_DAY + 1, _STEP_S)).tolist()
    while len(times) > 1:
        try:
            orbit.state(times[-1])
        except InputError:
            del times[len(times) // 2 :]
        else:
            break
    return times

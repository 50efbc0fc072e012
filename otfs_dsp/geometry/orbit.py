"""Where the satellite is, and how it looks from the ground. Positions are Earth-fixed, in metres."""

import logging
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from otfs_dsp.errors import InputError
from otfs_dsp.geometry.elements import choose, read_element_sets
from otfs_dsp.geometry.omm import as_utc

log = logging.getLogger("otfs")

EARTH_RADIUS_M = 6371e3
_GRAVITY = 3.986004418e14  # GM, m^3 / s^2
_ROTATION = 7.2921159e-5  # rad / s
_WGS84_RADIUS_M = 6378137.0
_WGS84_ECCENTRICITY_SQUARED = 6.69437999014e-3
SECONDS_A_DAY = 86400
_DIFFERENCE_STEP_S = 0.1  # for a central difference; a pass changes over tens of seconds
_VERTICAL_STEPS = 2  # each gains a factor of over 500 at the height of a low orbit
_FRESH_DAYS = 14  # a judgement: older elements of a low orbit can be out by tens of kilometres
_WAY = np.linspace(0, 1, 17)  # where SGP4 is checked for a decay, as shares of the time from the epoch
_MAX_APOGEE_GROWTH = 1.5  # a judgement: a position this far past the elements' apogee is not an orbit


class Orbit(Hashable, Protocol):
    """A satellite's motion, and the shape of the Earth that goes with it, by its `radii_m` along the three axes."""

    radii_m: np.ndarray

    def state(self, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Position and velocity."""


def ground(orbit: Orbit, up: np.ndarray) -> np.ndarray:
    """The point on the surface whose vertical is the unit vector `up` [..., 3]."""
    stretched = orbit.radii_m * up
    return orbit.radii_m * stretched / np.sqrt(np.vecdot(stretched, stretched))[..., None]


def vertical(orbit: Orbit, point: np.ndarray) -> np.ndarray:
    """The vertical that passes through a point [..., 3], on the surface or above it."""
    up = point / orbit.radii_m**2
    for _ in range(_VERTICAL_STEPS):
        up = up / np.sqrt(np.vecdot(up, up))[..., None]
        foot = ground(orbit, up)
        up = (point - np.vecdot(point - foot, up)[..., None] * up) / orbit.radii_m**2
    return up / np.sqrt(np.vecdot(up, up))[..., None]


def latitude_longitude(up: np.ndarray) -> tuple[float, float]:
    """In degrees, of the place whose vertical is along `up`."""
    x, y, z = up.tolist()
    return math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x))


def local_axes(latitude_deg: float, longitude_deg: float) -> np.ndarray:
    """The unit vectors up, north and east at a place, as rows."""
    angles = np.radians([latitude_deg, longitude_deg])
    cos_lat, cos_lon = np.cos(angles)
    sin_lat, sin_lon = np.sin(angles)
    up = [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
    return np.array([up, [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat], [-sin_lon, cos_lon, 0]])


class CircularOrbit:
    """A circle over a still, spherical Earth, heading north over the place `overhead` at time 0."""

    radii_m = np.full(3, EARTH_RADIUS_M)

    def __init__(self, altitude_m: float, overhead: Sequence[float]) -> None:
        self._radius = EARTH_RADIUS_M + altitude_m
        self._up, self._north, _ = local_axes(*overhead)

    def state(self, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        speed = np.sqrt(_GRAVITY / self._radius)
        cos = np.cos(speed * time_s / self._radius)
        sin = np.sin(speed * time_s / self._radius)
        return self._radius * (cos * self._up + sin * self._north), speed * (cos * self._north - sin * self._up)


class TleOrbit:
    """SGP4 from an element set, over the turning WGS 84 Earth. Time 0 is `start`, or else the set's epoch.

    `lines` is anything that `read_element_sets` takes, and `satellite` names one if it holds several. The first time
    asked for that is over two weeks from the epoch is warned of.
    """

    radii_m = _WGS84_RADIUS_M * np.sqrt([1, 1, 1 - _WGS84_ECCENTRICITY_SQUARED])

    def __init__(self, lines: Any, start: datetime | None, satellite: str | int | None = None) -> None:
        self.elements = choose(read_element_sets(lines), satellite, start)
        self._start_days = 0.0 if start is None else (as_utc(start) - self.elements.epoch) / timedelta(days=1)
        self._warned = False

    def state(self, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        from sgp4.propagation import gstime

        model = self.elements.model()
        days = self._start_days + time_s / SECONDS_A_DAY
        position, velocity = self._propagate(model, days, time_s)
        if abs(days) > _FRESH_DAYS and not self._warned:
            self._warned = True
            log.warning(
                f"the pass is {self._age(days)}; past {_FRESH_DAYS} days, the satellite may be far from where its "
                "elements put it"
            )
        fraction = model.jdsatepochF + days
        angle = gstime(model.jdsatepoch + fraction // 1) + _ROTATION * (fraction % 1) * SECONDS_A_DAY  # sidereal
        to_earth = 1e3 * np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        return to_earth @ position, to_earth @ velocity - np.cross([0, 0, _ROTATION], to_earth @ position)

    def _propagate(self, model: Any, days: float, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The state in km, in SGP4's frame. Long after a decay SGP4 gives orbits again, so the way there is checked."""
        from sgp4.api import SGP4_ERRORS

        way = model.jdsatepochF + days * _WAY
        errors, positions, velocities = model.sgp4_array(np.full_like(way, model.jdsatepoch), way)
        if errors.any():
            reason = SGP4_ERRORS[errors[errors > 0][0]]
        elif not np.linalg.norm(positions[-1]) < _MAX_APOGEE_GROWTH * (1 + model.alta) * model.radiusearthkm:
            reason = "its drag term has run away"
        else:
            return positions[-1], velocities[-1]
        raise InputError(f"the tle gives no position at {time_s:g} s: {reason} ({self._age(days)})")

    def _age(self, days: float) -> str:
        side = "before" if days < 0 else "after"
        return f"{abs(days):.1f} days {side} the epoch of {self.elements}, {self.elements.epoch:%F}"


@dataclass(frozen=True)
class Sight:
    """The line from a device to the satellite.

    Attributes:
        range_m: its length.
        range_rate: in m/s; positive when the satellite recedes.
        elevation_deg: above the device's horizon.
        altitude_m: the satellite's, above the surface.
        direction: (Oy, Oz) at an array that faces straight down, with y along the track.
        towards: its unit vector.
    """

    range_m: float
    range_rate: float
    elevation_deg: float
    altitude_m: float
    direction: tuple[float, float]
    towards: np.ndarray = field(compare=False)

    @property
    def off_nadir_deg(self) -> float:
        """The angle at the satellite between the device and straight down."""
        return float(np.degrees(np.arcsin(min(np.hypot(*self.direction), 1))))


@dataclass(frozen=True, eq=False)
class Vantage:
    """The satellite at one moment.

    Attributes:
        position: in metres.
        velocity: in m/s.
        altitude_m: above the surface.
        down: the unit vector to the Earth's centre, which the array faces.
        along: the unit vector along the track, which is the array's y.
        across: the unit vector to the right of the track, which is the array's z.
    """

    position: np.ndarray
    velocity: np.ndarray
    altitude_m: float
    down: np.ndarray
    along: np.ndarray
    across: np.ndarray

    @property
    def angular_speed(self) -> float:
        """How fast it moves over the ground, in radians a second at the Earth's centre."""
        return float(self.velocity @ self.along) / _length(self.position)


@lru_cache(maxsize=8)
def vantage(orbit: Orbit, time_s: float) -> Vantage:
    """The satellite at `time_s`. The latest few are kept, since all the devices of a frame ask for the same ones."""
    position, velocity = orbit.state(time_s)
    down = -_unit(position)
    along = _unit(velocity - (velocity @ down) * down)
    altitude_m = _length(position) - _length(ground(orbit, -down))
    return Vantage(position, velocity, altitude_m, down, along, np.cross(down, along))


def sight(orbit: Orbit, up: np.ndarray, time_s: float) -> Sight:
    """How the satellite looks at `time_s` from the place whose vertical is `up`."""
    satellite = vantage(orbit, time_s)
    line = satellite.position - ground(orbit, up)
    range_m = _length(line)
    towards = line / range_m
    return Sight(
        range_m,
        float(satellite.velocity @ towards),
        math.degrees(math.asin(min(max(towards @ up, -1), 1))),
        satellite.altitude_m,
        (-float(towards @ satellite.along), -float(towards @ satellite.across)),
        towards,
    )


def range_acceleration(orbit: Orbit, up: np.ndarray, time_s: float) -> float:
    """How fast the range rate changes, in m/s^2, from the place whose vertical is `up`."""
    place = ground(orbit, up)
    around = (vantage(orbit, time_s + step) for step in (-_DIFFERENCE_STEP_S, _DIFFERENCE_STEP_S))
    before, after = (float(satellite.velocity @ _unit(satellite.position - place)) for satellite in around)
    return (after - before) / (2 * _DIFFERENCE_STEP_S)


def footprint_arc(altitude_m: float, elevation_deg: float) -> float:
    """The angle at the Earth's centre, in radians, from below a satellite to where it is seen at an elevation."""
    elevation = np.radians(elevation_deg)
    return float(np.arccos(EARTH_RADIUS_M / (EARTH_RADIUS_M + altitude_m) * np.cos(elevation)) - elevation)


def _length(vector: np.ndarray) -> float:
    return math.sqrt(vector @ vector)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / _length(vector)

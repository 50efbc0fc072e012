"""Where the satellite is, and how it looks from the ground. Positions are Earth-fixed, in metres."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Protocol

import numpy as np

from otfs_dsp.errors import InputError
from otfs_dsp.world.elements import choose, read_element_sets
from otfs_dsp.world.omm import as_utc

log = logging.getLogger("otfs")

EARTH_RADIUS_M = 6371e3
_GRAVITY = 3.986004418e14  # GM, m^3 / s^2
_ROTATION = 7.2921159e-5  # rad / s
_WGS84_RADIUS_M, _WGS84_ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3
_FRESH_DAYS = 14
_WAY = np.linspace(0, 1, 17)  # shares of the time from the epoch


class Orbit(Protocol):
    """A satellite's motion, and the shape of the Earth that goes with it."""

    def state(self, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Position and velocity."""

    def ground(self, up: np.ndarray) -> np.ndarray:
        """The point on the surface whose vertical is the unit vector `up`."""


def local_axes(latitude_deg: float, longitude_deg: float) -> np.ndarray:
    """The unit vectors up, north and east at a place, as rows."""
    (cos_lat, cos_lon), (sin_lat, sin_lon) = (f(np.radians([latitude_deg, longitude_deg])) for f in (np.cos, np.sin))
    up = [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
    return np.array([up, [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat], [-sin_lon, cos_lon, 0]])


class CircularOrbit:
    """A circle over a still, spherical Earth, heading north over the place `overhead` at time 0."""

    def __init__(self, altitude_m: float, overhead: Sequence[float]) -> None:
        self._radius = EARTH_RADIUS_M + altitude_m
        self._up, self._north, _ = local_axes(*overhead)

    def state(self, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        speed = np.sqrt(_GRAVITY / self._radius)
        cos, sin = np.cos(speed * time_s / self._radius), np.sin(speed * time_s / self._radius)
        return self._radius * (cos * self._up + sin * self._north), speed * (cos * self._north - sin * self._up)

    def ground(self, up: np.ndarray) -> np.ndarray:
        return EARTH_RADIUS_M * up


class TleOrbit:
    """SGP4 from an element set, over the turning WGS 84 Earth. Time 0 is `start`, or else the set's epoch.

    `lines` is anything that `read_element_sets` takes, and `satellite` names one if it holds several. The first time
    asked for that is over two weeks from the epoch is warned of.
    """

    def __init__(self, lines: Any, start: datetime | None, satellite: str | int | None = None) -> None:
        self.elements = choose(read_element_sets(lines), satellite, start)
        self._start_days = 0.0 if start is None else (as_utc(start) - self.elements.epoch) / timedelta(days=1)
        self._warned = False

    def state(self, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        from sgp4.propagation import gstime

        model, days = self.elements.model(), self._start_days + time_s / 86400
        position, velocity = self._propagate(model, days, time_s)
        if abs(days) > _FRESH_DAYS and not self._warned:
            self._warned = True
            log.warning(
                f"the pass is {self._age(days)}; past {_FRESH_DAYS} days, the satellite may be far from where its "
                "elements put it"
            )
        day, fraction = model.jdsatepoch, model.jdsatepochF + days
        angle = gstime(day + fraction // 1) + _ROTATION * (fraction % 1) * 86400
        to_earth = 1e3 * np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        return to_earth @ position, to_earth @ velocity - np.cross([0, 0, _ROTATION], to_earth @ position)

    def ground(self, up: np.ndarray) -> np.ndarray:
        normal = _WGS84_RADIUS_M / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * up[2] ** 2)
        return normal * up * [1, 1, 1 - _WGS84_ECCENTRICITY_SQUARED]

    def _propagate(self, model: Any, days: float, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The state in km, in SGP4's frame. Long after a decay SGP4 gives orbits again, so the way there is checked."""
        from sgp4.api import SGP4_ERRORS

        way = model.jdsatepochF + days * _WAY
        errors, positions, velocities = model.sgp4_array(np.full_like(way, model.jdsatepoch), way)
        if errors.any():
            reason = SGP4_ERRORS[errors[errors > 0][0]]
        elif not np.linalg.norm(positions[-1]) < 1.5 * (1 + model.alta) * model.radiusearthkm:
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
    """

    range_m: float
    range_rate: float
    elevation_deg: float
    altitude_m: float
    direction: tuple[float, float]

    @property
    def off_nadir_deg(self) -> float:
        """The angle at the satellite between the device and straight down."""
        return float(np.degrees(np.arcsin(min(np.hypot(*self.direction), 1))))


def sight(orbit: Orbit, up: np.ndarray, time_s: float) -> Sight:
    """How the satellite looks at `time_s` from the place whose vertical is `up`."""
    position, velocity = orbit.state(time_s)
    line = position - orbit.ground(up)
    towards, down = _unit(line), -_unit(position)
    along = _unit(velocity - (velocity @ down) * down)
    return Sight(
        float(np.linalg.norm(line)),
        float(velocity @ towards),
        float(np.degrees(np.arcsin(np.clip(towards @ up, -1, 1)))),
        float(np.linalg.norm(position) - np.linalg.norm(orbit.ground(-down))),
        (float(-towards @ along), float(-towards @ np.cross(down, along))),
    )


def sight_at_elevation(altitude_m: float, elevation_deg: float) -> Sight:
    """How a satellite in a circular orbit looks as it rises through an elevation, on its way to the zenith."""
    orbit, elevation = CircularOrbit(altitude_m, (0, 0)), np.radians(elevation_deg)
    arc = np.arccos(EARTH_RADIUS_M / (EARTH_RADIUS_M + altitude_m) * np.cos(elevation)) - elevation
    return sight(orbit, local_axes(np.degrees(arc), 0)[0], 0)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)

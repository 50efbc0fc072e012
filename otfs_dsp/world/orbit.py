"""Where the satellite is, and how it looks from the ground. Positions are Earth-fixed, in metres."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Protocol

import numpy as np

from otfs_dsp.errors import InputError

EARTH_RADIUS_M = 6371e3
_GRAVITY = 3.986004418e14  # GM, m^3 / s^2
_ROTATION = 7.2921159e-5  # rad / s
_WGS84_RADIUS_M, _WGS84_ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3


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
    """SGP4 from a two-line element set, over the turning WGS 84 Earth. Time 0 is `start`, or else the set's epoch."""

    def __init__(self, lines: Sequence[str], start: datetime | None) -> None:
        from sgp4.api import jday
        from sgp4.io import compute_checksum

        self._lines = [line.strip() for line in lines][-2:]  # a name may come first
        for number, line in enumerate(self._lines if len(self._lines) == 2 else ["", ""], 1):
            if len(line) != 69 or not line.isascii() or not line.startswith(f"{number} "):
                raise InputError(f"line {number} of the tle must be 69 characters, starting with {number}")
            if line[-1] != str(compute_checksum(line)):
                raise InputError(f"line {number} of the tle fails its checksum")
        self._day = self._satellite().jdsatepoch, self._satellite().jdsatepochF
        if start is not None:
            start = start.astimezone(UTC) if start.tzinfo else start
            self._day = jday(*start.timetuple()[:5], start.second + start.microsecond / 1e6)

    def state(self, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        from sgp4.api import SGP4_ERRORS
        from sgp4.propagation import gstime

        day, fraction = self._day[0], self._day[1] + time_s / 86400
        error, position, velocity = self._satellite().sgp4(day, fraction)
        if error or not np.isfinite(position).all():
            raise InputError(f"the tle gives no position at {time_s:g} s: {SGP4_ERRORS.get(error, 'it is malformed')}")
        angle = gstime(day) + _ROTATION * fraction * 86400
        to_earth = 1e3 * np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
        return to_earth @ position, to_earth @ velocity - np.cross([0, 0, _ROTATION], to_earth @ position)

    def ground(self, up: np.ndarray) -> np.ndarray:
        normal = _WGS84_RADIUS_M / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * up[2] ** 2)
        return normal * up * [1, 1, 1 - _WGS84_ECCENTRICITY_SQUARED]

    def _satellite(self) -> Any:
        """Made anew each time, because a Satrec cannot be copied to another process."""
        from sgp4.api import Satrec

        return Satrec.twoline2rv(*self._lines)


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


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)

"""A place from one burst: where the line of its direction meets the ground, and how far off that may be.

A plane wave whose energy over the whole array is E gives its direction O = (Oy, Oz) with a covariance of at least

    N0 / (2 E) (4 pi^2 C)^-1

which is the Cramer-Rao bound. C is the covariance of the antennas' places, in wavelengths.
"""

import math
from functools import lru_cache

import numpy as np

from otfs_dsp.angle import steering
from otfs_dsp.devices import Position
from otfs_dsp.geometry.orbit import EARTH_RADIUS_M, Orbit, Vantage, latitude_longitude, local_axes, vertical
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.spatial.direction import beams_of

_FLAT = 1e-6  # square wavelengths: antennas that spread less than this across some line lie on it
_ALIAS = 0.8  # of a beam's power: another peak this tall may be taken for it; a judgement, which allows for the grid


def is_planar(link: Link) -> bool:
    """Whether the array spreads both ways. A line of antennas tells only a cone."""
    return bool(np.linalg.eigvalsh(_aperture(link))[0] > _FLAT)


def direction_covariance(link: Link, noise_over_energy: float) -> np.ndarray:
    """The bound above, for N0 / E: [2, 2]."""
    return noise_over_energy / 2 * np.linalg.inv(_aperture(link))


def misfit_over_energy(link: Link, signature: np.ndarray, direction: tuple[float, float]) -> float:
    """N0 / E, as it shows in what a plane wave leaves of a `signature` [antenna]. The array's faults count too."""
    signature = signature.astype(complex)
    explained = abs(np.vdot(steering(link, direction), signature)) ** 2 / link.antennas
    return (energy(signature) - explained) / (link.antennas - 2) / explained if explained else math.inf


def has_alias(link: Link, orbit: Orbit, satellite: Vantage, direction: tuple[float, float]) -> bool:
    """Whether another direction, outside the main lobe, looks like this one and meets the ground too."""
    beams = beams_of(link)
    if beams.regular:  # its aliases are 2 away in a cosine, and so are no directions
        return False
    matches = np.abs(beams.vectors @ steering(link, direction).ravel().conj()) ** 2 / link.antennas
    alike = beams.directions[matches > _ALIAS]
    offsets = alike - direction
    others = alike[np.vecdot(offsets @ _aperture(link), offsets) > 1]
    return any(_meeting(orbit, satellite, other) is not None for other in others)


def locate(
    orbit: Orbit, satellite: Vantage, direction: tuple[float, float], covariance: np.ndarray, attitude_error: float = 0
) -> Position | None:
    """The place in a `direction`, whose errors have a `covariance` [2, 2]. None if that line misses the Earth.

    `attitude_error` is the standard deviation of the array's turn about each of its axes, in radians.
    """
    meeting = _meeting(orbit, satellite, direction)
    if meeting is None:
        return None
    line, range_m = meeting
    place = latitude_longitude(vertical(orbit, satellite.position + range_m * line))
    up, *level = local_axes(*place)
    # How the line turns with each cosine; and then how far that moves its end over the ground, north and east.
    turns = np.array([satellite.along, satellite.across]) - np.outer(direction, satellite.down) / (
        line @ satellite.down
    )
    jacobian = range_m * np.array(level) @ (turns - np.outer(turns @ up, line) / (line @ up)).T
    covariance = covariance + attitude_error**2 * (np.eye(2) - np.outer(direction, direction))
    (minor, major), axes = np.linalg.eigh(jacobian @ covariance @ jacobian.T)
    north, east = axes[:, 1]
    return Position(*place, math.sqrt(major), math.sqrt(max(minor, 0)), math.degrees(math.atan2(east, north)) % 180)


def miss(found: Position, true: Position) -> tuple[float, float]:
    """How far a position is from the true one: in metres, and in deviations of its ellipse."""
    _, north, east = local_axes(found.latitude_deg, found.longitude_deg) @ local_axes(*true.place)[0] * EARTH_RADIUS_M
    turned = complex(north, east) * np.exp(-1j * math.radians(found.orientation_deg))
    return abs(turned), math.hypot(turned.real / found.semi_major_m, turned.imag / found.semi_minor_m)


def _meeting(
    orbit: Orbit, satellite: Vantage, direction: np.ndarray | tuple[float, float]
) -> tuple[np.ndarray, float] | None:
    """The unit vector of a direction, and how far along it the ground is; or None."""
    oy, oz = direction
    if oy**2 + oz**2 >= 1:
        return None
    line = oy * satellite.along + oz * satellite.across + math.sqrt(1 - oy**2 - oz**2) * satellite.down
    start = satellite.position / orbit.radii_m  # in axes that make the Earth a unit sphere
    step = line / orbit.radii_m
    discriminant = (start @ step) ** 2 - (step @ step) * (start @ start - 1)
    return (line, float(-(start @ step) - math.sqrt(discriminant)) / (step @ step)) if discriminant > 0 else None


@lru_cache(maxsize=4)
def _aperture(link: Link) -> np.ndarray:
    """4 pi^2 C."""
    centred = link.places - link.places.mean(axis=0)
    return 4 * np.pi**2 * centred.T @ centred / link.antennas

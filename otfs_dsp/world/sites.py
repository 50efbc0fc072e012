"""Where on the ground devices stand. A place is given by its vertical, a unit vector in Earth-fixed axes."""

import math

import numpy as np

from otfs_dsp.geometry.orbit import EARTH_RADIUS_M, Vantage, footprint_arc


def in_disc(axes: np.ndarray, radius_m: float | None, rng: np.random.Generator) -> np.ndarray:
    """A place within `radius_m` of a centre, evenly by area; with None, the centre itself.

    `axes` are the centre's up, north and east, as rows.
    """
    up, north, east = axes
    arc = 0.0 if radius_m is None else radius_m / EARTH_RADIUS_M * np.sqrt(rng.random())
    bearing = 2 * np.pi * rng.random()
    return np.cos(arc) * up + np.sin(arc) * (np.cos(bearing) * north + np.sin(bearing) * east)


def in_footprint(satellite: Vantage, elevation_deg: float, flown: float, rng: np.random.Generator) -> np.ndarray:
    """A place that sees the satellite above an elevation, evenly by area.

    `flown` is the angle at the Earth's centre, in radians, that the satellite has covered since the run began. For the
    same random draws, the place stays where it is on the ground while the satellite passes over. When the satellite
    sets there, the place moves to where it is just rising, as far from the ground track as before. So the footprint
    stays evenly filled for any length of run.
    """
    cos_edge = math.cos(footprint_arc(satellite.altitude_m, elevation_deg))
    cos_arc = 1 - rng.random() * (1 - cos_edge)
    sin_arc = math.sqrt(1 - cos_arc**2)
    bearing = 2 * math.pi * rng.random()
    # Take the ground track as an equator: `sideways` is the sine of the latitude, and `ahead` is the longitude.
    sideways = sin_arc * math.sin(bearing)
    cos_latitude = math.sqrt(1 - sideways**2)
    chord = 2 * math.acos(min(cos_edge / cos_latitude, 1))
    at_first = math.atan2(sin_arc * math.cos(bearing), cos_arc)
    ahead = math.remainder(at_first - flown, chord) if chord else 0.0
    on_track = math.sin(ahead) * satellite.along - math.cos(ahead) * satellite.down
    return cos_latitude * on_track + sideways * satellite.across

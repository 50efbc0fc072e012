"""Shadows: the slow fades that trees and buildings put on a device's line of sight.

Each device has a sky of its own, which is a smooth Gaussian field over the directions. The field's value towards the
satellite picks a fade from those that occur at that elevation. So a fade stays while the satellite hardly moves.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr

from otfs_dsp.errors import InputError, check_names

_SKY_STREAM = 6  # keeps the draws of devices' skies apart from all others
_WAVES = 16  # that a field is the sum of
_SHADOW_DEG = 10  # over which a field's correlation falls to 0.6: a tree's crown from 30 m; a judgement
_NEAR_DEG = 2.5  # measured fades within this of an elevation stand for it; a judgement
_TABLE_DEG = np.arange(10, 91, 10)
_URBAN_CLUTTER_DB = 34.3, 30.9, 29.0, 27.7, 26.8, 26.2, 25.8, 25.5, 25.5


class Shadowing(Protocol):
    """The fades of some surroundings, in decibels, by elevation in degrees."""

    def fade_db(self, elevation_deg: float, normals: np.ndarray) -> float:
        """The fade that two standard normal numbers pick."""

    def share_within(self, elevation_deg: float, fade_db: float) -> float:
        """The share of devices whose fade is no deeper than this."""


@dataclass(frozen=True)
class Surroundings:
    """A model of 3GPP TR 38.811, sections 6.6.1 and 6.6.2, in the S band. Each field is for 10, 20 ... 90 degrees.

    A device has a line of sight, with a log-normal fade; or else it has a clutter loss, with a wider one.
    """

    line_of_sight_percent: Sequence[float]
    clear_deviation_db: Sequence[float]
    blocked_deviation_db: Sequence[float]
    clutter_db: Sequence[float]

    def fade_db(self, elevation_deg: float, normals: np.ndarray) -> float:
        percent, clear_db, blocked_db, clutter_db = self._at(elevation_deg)
        is_clear = 100 * ndtr(normals[0]) < percent
        return float(clear_db * normals[1] if is_clear else clutter_db + blocked_db * normals[1])

    def share_within(self, elevation_deg: float, fade_db: float) -> float:
        percent, clear_db, blocked_db, clutter_db = self._at(elevation_deg)
        clear = percent / 100
        return float(clear * ndtr(fade_db / clear_db) + (1 - clear) * ndtr((fade_db - clutter_db) / blocked_db))

    def _at(self, elevation_deg: float) -> list[float]:
        return [float(np.interp(elevation_deg, _TABLE_DEG, column)) for column in vars(self).values()]


SURROUNDINGS = {
    "rural": Surroundings(
        (78.2, 86.9, 91.9, 92.9, 93.5, 94.0, 94.9, 95.2, 99.8),
        (1.79, 1.14, 1.14, 0.92, 1.42, 1.56, 0.85, 0.72, 0.72),
        (8.93, 9.08, 8.78, 10.25, 10.56, 10.74, 10.17, 11.52, 11.52),
        (19.52, 18.17, 18.42, 18.28, 18.63, 17.68, 16.5, 16.3, 16.3),
    ),
    "urban": Surroundings((24.6, 38.6, 49.3, 61.3, 72.6, 80.5, 91.9, 96.8, 99.2), [4] * 9, [6] * 9, _URBAN_CLUTTER_DB),
    "dense-urban": Surroundings(
        (28.2, 33.1, 39.8, 46.8, 53.7, 61.2, 73.8, 82.0, 98.1),
        (3.5, 3.4, 2.9, 3.0, 3.1, 2.7, 2.5, 2.3, 1.2),
        (15.5, 13.9, 12.4, 11.7, 10.6, 10.5, 10.1, 9.2, 9.2),
        _URBAN_CLUTTER_DB,
    ),
}
NAMES = ("none", *SURROUNDINGS)


@dataclass(frozen=True)
class MeasuredFades:
    """Rows of (elevation_deg, fade_db). At an elevation that was not measured, those of the nearest are used."""

    rows: tuple[tuple[float, float], ...] = field(repr=False)

    def __post_init__(self) -> None:
        try:
            table = np.array(self.rows, float)
        except (TypeError, ValueError):
            table = np.empty(0)
        if table.shape[1:] != (2,) or not np.isfinite(table).all() or np.abs(table[:, 0]).max() > 90:
            raise InputError("measured fades must be rows of two numbers: an elevation of up to 90 degrees, and a fade")
        elevations, fades = table[np.lexsort(table.T[::-1])].T
        object.__setattr__(self, "rows", tuple(zip(elevations.tolist(), fades.tolist(), strict=True)))
        nearest = elevations[np.abs(elevations - np.arange(91)[:, None]).argmin(axis=1)]
        vars(self)["_by_degree"] = [np.sort(fades[np.abs(elevations - each) <= _NEAR_DEG]) for each in nearest]

    def __str__(self) -> str:
        return f"{len(self.rows)} measured fades, {hashlib.sha256(np.array(self.rows).tobytes()).hexdigest()[:16]}"

    def fade_db(self, elevation_deg: float, normals: np.ndarray) -> float:
        fades = self._near(elevation_deg)
        return float(fades[min(int(ndtr(normals[0]) * len(fades)), len(fades) - 1)])

    def share_within(self, elevation_deg: float, fade_db: float) -> float:
        return float(np.mean(self._near(elevation_deg) <= fade_db))

    def _near(self, elevation_deg: float) -> np.ndarray:
        return vars(self)["_by_degree"][max(round(elevation_deg), 0)]


def shadowing_of(given: Any) -> Shadowing | None:
    """The shadowing of a name, or of rows of (elevation_deg, fade_db). None is an open sky."""
    if isinstance(given, str):
        if "." in given:
            raise InputError(
                f"shadowing, {given!r:.60}, is no name; if it is a file, give its rows, or use a link file"
            )
        check_names("shadowing", [given], (*NAMES, "FILE.csv"))
        return SURROUNDINGS.get(given)
    return given if isinstance(given, MeasuredFades) else MeasuredFades(given)


def sky_of(device: int, towards: np.ndarray) -> np.ndarray:
    """Two independent standard normal numbers: a device's two fields, in the direction of the unit vector `towards`."""
    draws = np.random.default_rng([_SKY_STREAM, device]).standard_normal((2, _WAVES, 5))
    phases = draws[..., :3] @ towards / math.radians(_SHADOW_DEG)
    return (draws[..., 3] * np.cos(phases) + draws[..., 4] * np.sin(phases)).sum(axis=1) / math.sqrt(_WAVES)

"""A map of where the devices are. It has no coastlines, so that it needs no data and no network.

The projection is azimuthal and equidistant, about the devices' middle. It has no seam at the date line or at a pole.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from blocks.report.history import History, Place
from blocks.report.plots import BLUE, RED
from otfs_dsp.geometry.orbit import EARTH_RADIUS_M, latitude_longitude, local_axes

# All are judgements.
_MIN_REACH_KM = 20
_MARGIN = 1.2  # times the reach of the furthest device
_ASPECT = 1.5  # of the map's width to its height
_LINES = 5  # of the graticule, each way
_POINTS = 200  # on each of them
_CROWD = 300  # with more devices than this, each is drawn small
_GREY = "#8a94a0"


def ground_map(axes: Axes, history: History) -> None:
    """The devices that were placed, those of a simulation that were lost, and the satellite's track."""
    found = [mark.place for mark in history.marks if mark.place]
    lost = list(history.lost_places)
    verticals = _verticals([*found, *lost])
    centre = local_axes(*latitude_longitude(verticals.mean(axis=0)))
    east, north = np.abs(_projected(centre, verticals)).max(axis=1)
    reach_km = _MARGIN * max(east / _ASPECT, north, _MIN_REACH_KM)
    axes.set(xlim=(-_ASPECT * reach_km, _ASPECT * reach_km), ylim=(-reach_km, reach_km), aspect="equal")
    axes.set(xlabel="East (km)", ylabel="North (km)")
    _graticule(axes, centre, reach_km)

    def draw(places: list[Place], **style: Any) -> None:
        if places:
            x, y = _projected(centre, _verticals(places))
            axes.scatter(x, y, **style)

    size = 4 if len(verticals) > _CROWD else 16
    track = [mark.satellite for mark in history.marks if mark.satellite]
    draw(found, s=size, c=BLUE, linewidth=0, label="Heard")
    draw(lost, s=2 * size, c=RED, marker="x", linewidth=0.6, label="Lost")
    draw(track, s=3, c="black", linewidth=0, label="Satellite")
    draw(track[-1:], s=30, c="black", marker="D")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, borderaxespad=0, markerscale=2)


def _graticule(axes: Axes, centre: np.ndarray, reach_km: float) -> None:
    """Parallels and meridians at round degrees, each named near the left or the bottom of the map."""
    east, north = np.meshgrid(*(np.linspace(-reach, reach, 21) for reach in (_ASPECT * reach_km, reach_km)))
    arcs = np.minimum(np.hypot(east, north) * 1e3 / EARTH_RADIUS_M, np.pi).ravel()
    bearings = np.arctan2(east, north).ravel()
    in_view = np.stack([np.cos(arcs), np.sin(arcs) * np.cos(bearings), np.sin(arcs) * np.sin(bearings)], 1) @ centre
    latitudes, longitudes = np.array([latitude_longitude(each) for each in in_view]).T
    _, middle = latitude_longitude(centre[0])
    longitudes = middle + (longitudes - middle + 180) % 360 - 180
    for is_meridian, (own, other) in enumerate([(latitudes, longitudes), (longitudes, latitudes)]):
        for degrees in MaxNLocator(_LINES, steps=[1, 2, 3, 5, 6, 10]).tick_values(own.min(), own.max()):
            places = np.stack([np.full(_POINTS, degrees), np.linspace(other.min(), other.max(), _POINTS)], 1)
            x, y = _projected(centre, _verticals(places[:, ::-1] if is_meridian else places))
            inside = np.flatnonzero((np.abs(x) < 0.97 * _ASPECT * reach_km) & (np.abs(y) < 0.95 * reach_km))
            if own.min() <= degrees <= own.max() and len(inside):
                axes.plot(x, y, color=_GREY, linewidth=0.4, zorder=0)
                wrapped = (degrees + 180) % 360 - 180
                name = f"{abs(wrapped):g}\N{DEGREE SIGN}{('NS', 'EW')[is_meridian][int(wrapped < 0)]}"
                axes.text(x[inside[0]], y[inside[0]], name, color=_GREY, fontsize="x-small", clip_on=True)


def _verticals(places: np.ndarray | list[Place]) -> np.ndarray:
    """The unit vectors [place, 3] of some (latitude, longitude) in degrees."""
    latitudes, longitudes = np.radians(np.reshape(places, (-1, 2))).T
    return np.stack(
        [np.cos(latitudes) * np.cos(longitudes), np.cos(latitudes) * np.sin(longitudes), np.sin(latitudes)], 1
    )


def _projected(centre: np.ndarray, verticals: np.ndarray) -> np.ndarray:
    """Kilometres east and north of a `centre`, which is its up, north and east: [2, place]."""
    up, north, east = centre @ verticals.T
    return np.array([east, north]) * EARTH_RADIUS_M / 1e3 / np.sinc(np.arccos(np.clip(up, -0.9999, 1)) / np.pi)

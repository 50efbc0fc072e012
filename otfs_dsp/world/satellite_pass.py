"""Paths that follow from an orbit and from where the devices stand."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from otfs_dsp.devices import Path
from otfs_dsp.errors import InputError, check_names, check_number
from otfs_dsp.link import SPEED_OF_LIGHT, Link
from otfs_dsp.multipath import Multipath
from otfs_dsp.world.ntn import PROFILES, draw_taps
from otfs_dsp.world.orbit import EARTH_RADIUS_M, CircularOrbit, Orbit, Sight, TleOrbit, local_axes, sight

_AIM = 1 / 3  # devices aim to arrive this far into the guard, so that an early one is still inside it
_SITES_STREAM = 4
_CHECKED_FRAMES = 50


@dataclass(frozen=True, kw_only=True)
class SatellitePass:
    """Devices on the ground under one orbit. Frame f is sent at `start_s` + f `interval_s`.

    A device straight below the satellite has unit gain, so the channel's SNR is that of the best place; the others
    lose with the square of their range. Each device cancels its own delay, from a position and an ephemeris that are
    slightly wrong; what is left is its residual delay. Doppler is not compensated.

    Attributes:
        altitude_km: a circular orbit, overhead at `centre` at time 0. Give either this or `tle`.
        tle: the lines of a two-line element set.
        start: the UTC time that is time 0 for a `tle`; by default its epoch.
        start_s: the time of frame 0.
        interval_s: the time between frames.
        centre: (latitude, longitude) in degrees.
        radius_km: devices are scattered evenly within this of `centre`, unless there are `places`.
        places: the (latitude, longitude) of each device.
        min_elevation_deg: a device that sees the satellite lower than this does not reach it.
        position_error_m: the standard deviation of a device's belief about its place, north and east.
        ephemeris_age_s: how old the range is that a device uses.
        multipath: "paper" (Rician, in what is left of the guard), or "ntn-tdl-a" to "ntn-tdl-d".
        delay_spread_s: the RMS delay spread of an NTN-TDL model.
        doppler_spread_hz: each path is within this of the satellite's Doppler.
    """

    altitude_km: float | None = None
    tle: Sequence[str] | None = None
    start: datetime | None = None
    start_s: float = 0.0
    interval_s: float = 10.0
    centre: Sequence[float] = (0.0, 0.0)
    radius_km: float = 300.0
    places: Sequence[Sequence[float]] | None = None
    min_elevation_deg: float = 10.0
    position_error_m: float = 10.0
    ephemeris_age_s: float = 0.002
    multipath: str = "paper"
    delay_spread_s: float = 5e-9
    doppler_spread_hz: float = 200.0

    def __post_init__(self) -> None:
        limits = {
            "start_s": (-1e8, 1e8),
            "interval_s": (0, 1e6),
            "radius_km": (0, 5000),
            "min_elevation_deg": (0, 90),
            "position_error_m": (0, 1e4),
            "ephemeris_age_s": (0, 10),
            "delay_spread_s": (0, 1e-4),
            "doppler_spread_hz": (0, 1e6),
        }
        for name, (least, most) in limits.items():
            check_number(name, getattr(self, name), least, most)
        check_names("multipath", [self.multipath], ["paper", *PROFILES])
        _check_place("centre", self.centre)
        for place in (
            self.places if isinstance(self.places, list | tuple) else [self.places] * (self.places is not None)
        ):
            _check_place("each of places", place)
        self.orbit.state(self.start_s)

    @cached_property
    def orbit(self) -> Orbit:
        """The satellite's motion."""
        if (self.altitude_km is None) == (self.tle is None):
            raise InputError("a pass needs either altitude_km or tle")
        if self.start is not None and (self.tle is None or not isinstance(self.start, datetime)):
            raise InputError("start must be a date and time such as 2026-03-01T12:00:00Z, and goes with a tle")
        if self.tle is None:
            return CircularOrbit(1e3 * check_number("altitude_km", self.altitude_km, 100, 50_000), self.centre)
        lines = self.tle.strip().splitlines() if isinstance(self.tle, str) else self.tle
        if not isinstance(lines, list | tuple) or not all(isinstance(line, str) for line in lines):
            raise InputError("tle must be two lines of text")
        return TleOrbit(lines, self.start)

    def view(self, link: Link, device: int, frame: int) -> tuple[Sight, float, float]:
        """The satellite as a device sees it in a frame; its Doppler in Hz; and its residual delay in seconds."""
        time_s = self.start_s + frame * self.interval_s
        up, believed_up = self._site(link, device)
        true = sight(self.orbit, up, time_s)
        error_m = true.range_m - sight(self.orbit, believed_up, time_s - self.ephemeris_age_s).range_m
        doppler = -true.range_rate / SPEED_OF_LIGHT * link.carrier_hz
        return true, doppler, _AIM * link.guard_bins / link.sample_rate + error_m / SPEED_OF_LIGHT

    def draw(self, link: Link, device: int, frame: int, rng: np.random.Generator) -> tuple[Path, ...]:
        """One device's paths; none if the satellite is too low, or if it misses the frame altogether."""
        seen, doppler, delay = self.view(link, device, frame)
        if seen.elevation_deg < self.min_elevation_deg or abs(delay) * link.sample_rate >= link.frame_samples:
            return ()
        if self.multipath == "paper":
            paths = Multipath().draw(link, device, frame, rng)
            room = np.clip(1 - delay * link.sample_rate / max(link.guard_bins, 1), 0, 1)
            excess = room * np.array([path.delay_s - paths[0].delay_s for path in paths])
            gains = np.array([path.gain for path in paths])
        else:
            excess, gains = draw_taps(self.multipath, self.delay_spread_s, rng)
        dopplers = doppler + self.doppler_spread_hz * rng.uniform(-1, 1, len(gains))
        columns = (delay + excess).tolist(), dopplers.tolist(), (gains * seen.altitude_m / seen.range_m).tolist()
        return tuple(Path(*path, seen.direction) for path in zip(*columns, strict=True))

    def concerns(self, link: Link, frames: int) -> list[str]:
        """In words, where this pass goes beyond what the link allows for; from a sample of its frames."""
        sampled = np.unique(np.linspace(0, max(frames - 1, 0), _CHECKED_FRAMES).round().astype(int)).tolist()
        views = [self.view(link, device, frame) for frame in sampled for device in range(min(link.devices, 100))]
        visible = [view for view in views if view[0].elevation_deg >= self.min_elevation_deg]
        concerns = []
        if len(visible) < len(views):
            share = 1 - len(visible) / len(views)
            concerns.append(
                f"devices see the satellite below {self.min_elevation_deg:g} degrees {share:.0%} of the time"
            )
        if not visible:
            return concerns
        seen, doppler, _ = max(visible, key=lambda view: abs(view[1]))
        if abs(doppler) > link.max_doppler_hz:
            concerns.append(
                f"Doppler reaches {abs(doppler) / 1e3:.1f} kHz at {seen.elevation_deg:.0f} degrees of elevation, past "
                f"the link's max_doppler_hz of {link.max_doppler_hz / 1e3:g} kHz"
            )
        delays = [delay for _, _, delay in visible]
        latest = max(delays) + self.delay_spread_s * PROFILES.get(self.multipath, [(0.0,)])[-1][0]
        if min(delays) < 0 or latest > link.guard_bins / link.sample_rate:
            guard_ns = link.guard_bins / link.sample_rate * 1e9
            concerns.append(
                f"delays span {min(delays) * 1e9:.0f} to {latest * 1e9:.0f} ns; the guard is {guard_ns:.0f} ns"
            )
        return concerns

    def _site(self, link: Link, device: int) -> tuple[np.ndarray, np.ndarray]:
        """The vertical where a device is, and where it believes it is. Both depend on its id alone."""
        if self.places is not None and len(self.places) != link.devices:
            raise InputError(f"places lists {len(self.places)} devices, and the link has {link.devices}")
        rng = np.random.default_rng([_SITES_STREAM, device])
        up, north, east = local_axes(*(self.centre if self.places is None else self.places[device]))
        arc = 0 if self.places is not None else 1e3 * self.radius_km / EARTH_RADIUS_M * np.sqrt(rng.random())
        bearing = 2 * np.pi * rng.random()
        up = np.cos(arc) * up + np.sin(arc) * (np.cos(bearing) * north + np.sin(bearing) * east)
        believed = up + self.position_error_m / EARTH_RADIUS_M * rng.standard_normal(2) @ [north, east]
        return up, believed / np.linalg.norm(believed)


def _check_place(name: str, place: Any) -> None:
    if not isinstance(place, list | tuple) or len(place) != 2:
        raise InputError(f"{name} must be [latitude, longitude] in degrees, not {place!r:.40}")
    check_number(f"the latitude of {name}", place[0], -90, 90)
    check_number(f"the longitude of {name}", place[1], -360, 360)

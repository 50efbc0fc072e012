"""Paths that follow from an orbit and from where the devices stand."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from otfs_dsp.devices import Path
from otfs_dsp.errors import InputError, check_names, check_number
from otfs_dsp.link import SPEED_OF_LIGHT, Link
from otfs_dsp.multipath import Multipath
from otfs_dsp.world.budget import LinkBudget
from otfs_dsp.world.elements import is_file_name
from otfs_dsp.world.ntn import PROFILES, draw_taps
from otfs_dsp.world.orbit import EARTH_RADIUS_M, CircularOrbit, Orbit, Sight, TleOrbit, local_axes, sight

_AIM = 1 / 3  # devices aim to arrive this far into the guard, so that an early one is still inside it
_SITES_STREAM = 4
_CHECKED_FRAMES = 50
_RATE_STEP_S = 0.1
_RISE_STEP_S, _RISE_SEARCH_S = 30, 86400


@dataclass(frozen=True, kw_only=True)
class SatellitePass:
    """Devices on the ground under one orbit. Frame f is sent at `start_s` + f `interval_s`.

    A device straight below the satellite has unit gain, so the channel's SNR is that of the best place; the others
    lose with the square of their range, and with the element's pattern if there is a `budget`. On a slotted link each
    device cancels its own delay, from a position and an ephemeris that are slightly wrong; what is left is its residual
    delay. On an unslotted link it cancels nothing. Doppler is not compensated.

    Attributes:
        altitude_km: a circular orbit, overhead at `centre` at time 0. Give either this or `tle`.
        tle: element sets, as text or its lines: TLE, or OMM as JSON, CSV, XML or KVN. Or parsed OMM records.
        satellite: the name or catalogue number of one, if `tle` holds several.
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
        budget: powers and gains, from which `snr_db` follows.
    """

    altitude_km: float | None = None
    tle: Sequence[str] | Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None
    satellite: str | int | None = None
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
    budget: LinkBudget | None = None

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
        if self.places is not None:
            for place in self.places if isinstance(self.places, list | tuple) else [self.places]:
                _check_place("each of places", place)
        if not isinstance(self.budget, LinkBudget | None):
            raise InputError(f"budget must be a LinkBudget, not {self.budget!r:.40}")
        self.orbit.state(self.start_s)

    @cached_property
    def orbit(self) -> Orbit:
        """The satellite's motion."""
        if (self.altitude_km is None) == (self.tle is None):
            raise InputError("a pass needs either altitude_km or tle")
        if self.start is not None and (self.tle is None or not isinstance(self.start, datetime)):
            raise InputError("start must be a date and time such as 2026-03-01T12:00:00Z, and goes with a tle")
        if self.satellite is not None and self.tle is None:
            raise InputError("satellite names one in a tle, and this pass has none")
        if self.tle is None:
            return CircularOrbit(1e3 * check_number("altitude_km", self.altitude_km, 100, 50_000), self.centre)
        if isinstance(self.tle, os.PathLike) or is_file_name(self.tle):
            raise InputError(f"the tle, {str(self.tle)!r:.60}, is no element set; if it names a file, give its text")
        return TleOrbit(self.tle, self.start, self.satellite)

    @cached_property
    def altitude_m(self) -> float:
        """The satellite's height at frame 0."""
        return sight(self.orbit, local_axes(*self.centre)[0], self.start_s).altitude_m

    def snr_db(self, link: Link) -> float | None:
        """The SNR to give the channel: that of the `budget`, straight below the satellite at frame 0. Or None."""
        return None if self.budget is None else self.budget.snr_db(link, self.altitude_m)

    def to_dict(self) -> dict[str, Any]:
        """The keys of a `[pass]` table. `satellite` and the budget's are left out unless they are in use."""
        keys = asdict(self)
        if self.satellite is None:
            del keys["satellite"]
        budget = keys.pop("budget")
        return keys | (budget or {})

    def view(self, link: Link, device: int, frame: int) -> tuple[Sight, float, float]:
        """The satellite as a device sees it in a frame; its Doppler in Hz; and its uncancelled delay in seconds."""
        time_s = self.start_s + frame * self.interval_s
        up, believed_up = self._site(link, device)
        true = sight(self.orbit, up, time_s)
        doppler = -true.range_rate / SPEED_OF_LIGHT * link.carrier_hz
        if not link.slotted:
            return true, doppler, true.range_m / SPEED_OF_LIGHT
        error_m = true.range_m - sight(self.orbit, believed_up, time_s - self.ephemeris_age_s).range_m
        return true, doppler, _AIM * link.guard_bins / link.sample_rate + error_m / SPEED_OF_LIGHT

    def draw(self, link: Link, device: int, frame: int, rng: np.random.Generator) -> tuple[Path, ...]:
        """One device's paths; none if the satellite is too low, or if it misses its slot altogether."""
        seen, doppler, delay = self.view(link, device, frame)
        late = delay * link.sample_rate if link.slotted else 0.0
        if seen.elevation_deg < self.min_elevation_deg or abs(late) >= link.frame_samples:
            return ()
        if self.multipath == "paper":
            paths = Multipath().draw(link, device, frame, rng)
            room = np.clip(1 - late / max(link.guard_bins, 1), 0, 1)
            excess = room * np.array([path.delay_s - paths[0].delay_s for path in paths])
            gains = np.array([path.gain for path in paths])
        else:
            excess, gains = draw_taps(self.multipath, self.delay_spread_s, rng)
        dopplers = doppler + self.doppler_spread_hz * rng.uniform(-1, 1, len(gains))
        columns = (delay + excess).tolist(), dopplers.tolist(), (gains * self._amplitude(seen)).tolist()
        rate = self._doppler_rate(link, device, frame)
        return tuple(Path(*path, seen.direction, rate) for path in zip(*columns, strict=True))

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
            return [*concerns, self._next_rise(link)]
        seen, doppler, _ = max(visible, key=lambda view: abs(view[1]))
        if abs(doppler) > link.max_doppler_hz:
            concerns.append(
                f"Doppler reaches {abs(doppler) / 1e3:.1f} kHz at {seen.elevation_deg:.0f} degrees of elevation, past "
                f"the link's max_doppler_hz of {link.max_doppler_hz / 1e3:g} kHz"
            )
        delays = [delay for _, _, delay in visible] if link.slotted else [0.0]
        latest = max(delays) + self.delay_spread_s * PROFILES.get(self.multipath, [(0.0,)])[-1][0]
        if min(delays) < 0 or latest > link.guard_bins / link.sample_rate:
            guard_ns = link.guard_bins / link.sample_rate * 1e9
            concerns.append(
                f"delays span {min(delays) * 1e9:.0f} to {latest * 1e9:.0f} ns; the guard is {guard_ns:.0f} ns"
            )
        return concerns

    def _amplitude(self, seen: Sight) -> float:
        """Of a device's signal, over that of one straight below the satellite."""
        if self.budget is None:
            return seen.altitude_m / seen.range_m
        return self.altitude_m / seen.range_m * 10 ** (self.budget.pattern_db(seen.off_nadir_deg) / 20)

    def _doppler_rate(self, link: Link, device: int, frame: int) -> float:
        """In Hz/s."""
        time_s, (up, _) = self.start_s + frame * self.interval_s, self._site(link, device)
        before, after = (sight(self.orbit, up, time_s + step).range_rate for step in (-_RATE_STEP_S, _RATE_STEP_S))
        return (before - after) / (2 * _RATE_STEP_S) / SPEED_OF_LIGHT * link.carrier_hz

    def _next_rise(self, link: Link) -> str:
        up, _ = self._site(link, 0)
        for time_s in self.start_s + np.arange(0, _RISE_SEARCH_S, _RISE_STEP_S):
            if sight(self.orbit, up, time_s).elevation_deg >= self.min_elevation_deg:
                return f"device 0 next sees the satellite at start_s = {time_s:.0f}"
        return "device 0 does not see the satellite within a day"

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

"""Paths that follow from an orbit and from where the devices stand."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from otfs_dsp.devices import Path
from otfs_dsp.errors import InputError, check_flag, check_id, check_names, check_number, make_plain
from otfs_dsp.geometry.coverage import passes
from otfs_dsp.geometry.elements import is_file_name
from otfs_dsp.geometry.omm import as_utc
from otfs_dsp.geometry.orbit import (
    EARTH_RADIUS_M,
    CircularOrbit,
    Orbit,
    Sight,
    TleOrbit,
    local_axes,
    range_acceleration,
    sight,
    vantage,
)
from otfs_dsp.link import ID_BYTES, SPEED_OF_LIGHT, Link
from otfs_dsp.multipath import Multipath
from otfs_dsp.world import sites
from otfs_dsp.world.budget import LinkBudget
from otfs_dsp.world.ntn import PROFILES, draw_taps
from otfs_dsp.world.shadowing import MeasuredFades, Shadowing, shadowing_of, sky_of

_AIM = 1 / 3  # devices aim to arrive this far into the guard, so that an early one is still inside it
_SITES_STREAM = 4  # keeps the draws of devices' places apart from all others
_CHECKED_FRAMES = 50  # `concerns` looks at this many frames,
_CHECKED_DEVICES = 100  # and this many devices: a judgement, which takes a fraction of a second
_LOWEST_CARRIER_HZ = 30e6  # the ionosphere turns back most of what is lower
_HIGH_SKY_DEG = 45  # fades that stop below this cannot stand for the sky overhead; a judgement
_MEASURED_REACH_DEG = 5  # a judgement: measured fades say little of an elevation that is further than this from them
_UNIX_EPOCH = datetime(1970, 1, 1)
_LATER_KEYS = "satellite", "footprint", "shadowing", "attitude_error_deg"  # that format version 1 lacks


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
        start: the UTC that is time 0, which gives a simulation a clock. For a `tle`, time 0 is by default its epoch.
        start_s: the time of frame 0.
        interval_s: the orbit's time between frames. With the link's `frame_s`, it runs with the samples.
        centre: (latitude, longitude) in degrees.
        radius_km: devices are scattered evenly within this of `centre`, unless there are `places` or `footprint`.
        footprint: devices are scattered evenly over all the ground that sees the satellite above `min_elevation_deg`.
            One for which the satellite sets is moved to where it rises, so that the load stays the same.
        places: the (latitude, longitude) of the devices that send: a list from id 0 on, or a dictionary by id.
        min_elevation_deg: a device that sees the satellite lower than this does not reach it.
        position_error_m: the standard deviation of a device's belief about its place, north and east.
        ephemeris_age_s: how old the range is that a device uses.
        multipath: "paper" (Rician, in what is left of the guard), or "ntn-tdl-a" to "ntn-tdl-d".
        delay_spread_s: the RMS delay spread of an NTN-TDL model.
        doppler_spread_hz: each path is within this of the satellite's Doppler.
        budget: powers and gains, from which `snr_db` follows.
        shadowing: "none", "rural", "urban" or "dense-urban"; or measured rows of (elevation_deg, fade_db).
        attitude_error_deg: the standard deviation of the array's turn about each axis, which widens a position's error.
    """

    altitude_km: float | None = None
    tle: Sequence[str] | Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None
    satellite: str | int | None = None
    start: datetime | None = None
    start_s: float = 0.0
    interval_s: float = 10.0
    centre: Sequence[float] = (0.0, 0.0)
    radius_km: float = 300.0
    places: Sequence[Sequence[float]] | Mapping[int, Sequence[float]] | None = None
    min_elevation_deg: float = 10.0
    position_error_m: float = 10.0
    ephemeris_age_s: float = 0.002
    multipath: str = "paper"
    delay_spread_s: float = 5e-9
    doppler_spread_hz: float = 200.0
    budget: LinkBudget | None = None
    footprint: bool = False
    shadowing: str | MeasuredFades | Sequence[Sequence[float]] = "none"
    attitude_error_deg: float = 0.0

    def __post_init__(self) -> None:
        make_plain(self, SatellitePass)
        limits = {
            "start_s": (-1e8, 1e8),
            "interval_s": (0, 1e6),
            "radius_km": (0, 5000),
            "min_elevation_deg": (0, 90),
            "position_error_m": (0, 1e4),
            "ephemeris_age_s": (0, 10),
            "delay_spread_s": (0, 1e-4),
            "doppler_spread_hz": (0, 1e6),
            "attitude_error_deg": (0, 30),
        }
        for name, (least, most) in limits.items():
            check_number(name, getattr(self, name), least, most)
        check_names("multipath", [self.multipath], ["paper", *PROFILES])
        if check_flag("footprint", self.footprint) and self.places is not None:
            raise InputError("give either footprint or places, not both")
        _check_place("centre", self.centre)
        for place in self._places.values():
            _check_place("each of places", place)
        if self.start is not None:
            object.__setattr__(self, "start", _as_datetime(self.start))
        if isinstance(self.shadows, MeasuredFades):
            object.__setattr__(self, "shadowing", self.shadows)
        if not isinstance(self.budget, LinkBudget | None):
            raise InputError(f"budget must be a LinkBudget, not {self.budget!r:.40}")
        self.orbit.state(self.start_s)

    @cached_property
    def orbit(self) -> Orbit:
        """The satellite's motion."""
        if (self.altitude_km is None) == (self.tle is None):
            raise InputError("a pass needs either altitude_km or tle")
        if self.satellite is not None and self.tle is None:
            raise InputError("satellite names one in a tle, and this pass has none")
        if self.tle is None:
            return CircularOrbit(1e3 * check_number("altitude_km", self.altitude_km, 100, 50_000), self.centre)
        if isinstance(self.tle, os.PathLike) or is_file_name(self.tle):
            raise InputError(f"the tle, {str(self.tle)!r:.60}, is no element set; if it names a file, give its text")
        return TleOrbit(self.tle, self.start, self.satellite)

    @cached_property
    def shadows(self) -> Shadowing | None:
        """The fades that `shadowing` stands for; None under an open sky."""
        return shadowing_of(self.shadowing)

    @cached_property
    def origin_ns(self) -> int | None:
        """The UTC of the orbit's time 0, in nanoseconds since 1970; None for a circular orbit with no `start`."""
        origin = self.start or (self.orbit.elements.epoch if isinstance(self.orbit, TleOrbit) else None)
        return None if origin is None else 1000 * ((as_utc(origin) - _UNIX_EPOCH) // timedelta(microseconds=1))

    def time_ns(self, frame: int) -> int | None:
        """The UTC of a frame, if the pass has a `start`."""
        if self.start is None or self.origin_ns is None:
            return None
        return self.origin_ns + round(1e9 * self._time_s(frame))

    def senders(self, link: Link) -> Sequence[int]:
        """The ids of the devices that have a place."""
        if self.places is None:
            return range(link.devices)
        if max(self._places) >= link.devices:
            raise InputError(f"places lists {max(self._places) + 1} devices, and the link has {link.devices}")
        return sorted(self._places)

    def place_of(self, device: int) -> Sequence[float]:
        """A device's (latitude, longitude) among the `places`; or else the `centre`, about which it stands."""
        return self._places.get(device, self.centre)

    @cached_property
    def altitude_m(self) -> float:
        """The satellite's height at frame 0."""
        return vantage(self.orbit, self.start_s).altitude_m

    def snr_db(self, link: Link) -> float | None:
        """The SNR to give the channel: that of the `budget`, straight below the satellite at frame 0. Or None."""
        return None if self.budget is None else self.budget.snr_db(link, self.altitude_m)

    def to_dict(self) -> dict[str, Any]:
        """The keys of a `[pass]` table. Those of the budget, and some others, are left out unless in use."""
        keys = {item.name: getattr(self, item.name) for item in fields(self)} | {"shadowing": str(self.shadowing)}
        unused = [key for key in _LATER_KEYS if keys[key] == getattr(SatellitePass, key)]
        own = {key: value for key, value in keys.items() if key not in ("budget", *unused)}
        return own | (asdict(self.budget) if self.budget else {})

    def view(self, link: Link, device: int, frame: int) -> tuple[Sight, float, float]:
        """The satellite as a device sees it in a frame; its Doppler in Hz; and its uncancelled delay in seconds."""
        time_s = self._time_s(frame)
        return self._view_from(link, *self._site(link, device, time_s), time_s)

    def draw(self, link: Link, device: int, frame: int, rng: np.random.Generator) -> tuple[Path, ...]:
        """One device's paths; none if the satellite is too low, or if it misses its slot altogether."""
        time_s = self._time_s(frame)
        up, believed_up = self._site(link, device, time_s)
        seen, doppler, delay = self._view_from(link, up, believed_up, time_s)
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
        gains = gains * self._amplitude(seen) * 10 ** (-self.fade_db(device, seen) / 20)
        taps = zip((delay + excess).tolist(), dopplers.tolist(), gains.tolist(), strict=True)
        rate = _doppler(link, range_acceleration(self.orbit, up, time_s))
        return tuple(Path(delay_s, doppler_hz, gain, seen.direction, rate) for delay_s, doppler_hz, gain in taps)

    def fade_db(self, device: int, seen: Sight) -> float:
        """How deep a shadow lies on a device's line of sight."""
        return self.shadows.fade_db(seen.elevation_deg, sky_of(device, seen.towards)) if self.shadows else 0.0

    def doubts(self, link: Link) -> list[str]:
        """In words, what looks like a slip in the link file, whichever frames are sent."""
        doubts = []
        if link.carrier_hz < _LOWEST_CARRIER_HZ:
            doubts.append(f"carrier_hz is {link.carrier_hz:g} Hz, which reaches no satellite; write 868 MHz as 868e6")
        if isinstance(self.shadows, MeasuredFades):
            lowest_deg = self.shadows.rows[0][0]
            if lowest_deg > self.min_elevation_deg + _MEASURED_REACH_DEG:
                doubts.append(f"no fade was measured below {lowest_deg:g} degrees, so those from there are used")
            highest_deg = self.shadows.rows[-1][0]
            if highest_deg < _HIGH_SKY_DEG:
                doubts.append(f"no fade was measured above {highest_deg:g} degrees, so those from there are used")
        return doubts

    def concerns(self, link: Link, frames: int, tcxo_hz: float = 0.0) -> list[str]:
        """In words, where this pass goes beyond what the link allows for; from a sample of its frames.

        `tcxo_hz` is the most that a device's oscillator adds to its Doppler.
        """
        sampled = np.unique(np.linspace(0, max(frames - 1, 0), _CHECKED_FRAMES).round().astype(int)).tolist()
        devices = self.senders(link)[:_CHECKED_DEVICES]
        views = [self.view(link, device, frame) for frame in sampled for device in devices]
        visible = [view for view in views if view[0].elevation_deg >= self.min_elevation_deg]
        concerns = self.doubts(link)
        if len(visible) < len(views):
            share = 1 - len(visible) / len(views)
            concerns.append(
                f"devices see the satellite below {self.min_elevation_deg:g} degrees {share:.0%} of the time"
            )
        if not visible:
            return [*concerns, self._next_rise(link)]
        seen, doppler, _ = max(visible, key=lambda view: abs(view[1]))
        offset_hz = abs(doppler) + tcxo_hz
        if offset_hz > link.max_doppler_hz:
            what = "Doppler with the TCXO's error" if tcxo_hz else "Doppler"
            concerns.append(
                f"{what} reaches {offset_hz / 1e3:.1f} kHz at {seen.elevation_deg:.0f} degrees of elevation, past "
                f"the link's max_doppler_hz of {link.max_doppler_hz / 1e3:g} kHz"
            )
        delays = [delay for _, _, delay in visible] if link.slotted else [0.0]
        latest = max(delays) + self.latest_echo_s
        if min(delays) < 0 or latest > link.guard_bins / link.sample_rate:
            guard_ns = link.guard_bins / link.sample_rate * 1e9
            concerns.append(
                f"delays span {min(delays) * 1e9:.0f} to {latest * 1e9:.0f} ns; the guard is {guard_ns:.0f} ns"
            )
        return concerns

    @property
    def latest_echo_s(self) -> float:
        """How long after the first path the last tap of an NTN-TDL model arrives. The paper's paths fit the guard."""
        return 0.0 if self.multipath == "paper" else self.delay_spread_s * PROFILES[self.multipath][-1][0]

    def room_for_echoes_s(self, link: Link) -> float:
        """How much of a link's guard follows a device's first path. On a slotted link, devices aim a third into it."""
        return link.guard_bins / link.sample_rate * (1 - _AIM if link.slotted else 1)

    def _time_s(self, frame: int) -> float:
        return self.start_s + frame * self.interval_s

    def _view_from(
        self, link: Link, up: np.ndarray, believed_up: np.ndarray, time_s: float
    ) -> tuple[Sight, float, float]:
        """The `view` of a device whose vertical is `up`, and which believes that it is `believed_up`."""
        true = sight(self.orbit, up, time_s)
        doppler = _doppler(link, true.range_rate)
        if not link.slotted:
            # A clock that jumps between frame times would misdate a burst that its delay took into the next.
            has_jumping_clock = self.start is not None and not math.isclose(self.interval_s, link.frame_s)
            return true, doppler, 0.0 if has_jumping_clock else true.range_m / SPEED_OF_LIGHT
        error_m = true.range_m - sight(self.orbit, believed_up, time_s - self.ephemeris_age_s).range_m
        return true, doppler, _AIM * link.guard_bins / link.sample_rate + error_m / SPEED_OF_LIGHT

    def _amplitude(self, seen: Sight) -> float:
        """The amplitude of a device's signal, over that of one straight below the satellite."""
        if self.budget is None:
            return seen.altitude_m / seen.range_m
        return self.altitude_m / seen.range_m * 10 ** (self.budget.pattern_db(seen.off_nadir_deg) / 20)

    def _next_rise(self, link: Link) -> str:
        device = self.senders(link)[0]
        up, _ = self._site(link, device, self.start_s)
        for found in passes(self.orbit, up, self.min_elevation_deg, self.start_s):
            return f"device {device} next sees the satellite at start_s = {math.ceil(found.rise_s)}"
        return f"device {device} does not see the satellite within a day"

    def _site(self, link: Link, device: int, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The vertical where a device is, and where it believes it is. Both are drawn from its id alone."""
        if self.places is not None and device not in self._places:
            raise InputError(f"device {device} sends, and places does not list it")
        rng = np.random.default_rng([_SITES_STREAM, device])
        if self.footprint:
            satellite = vantage(self.orbit, time_s)
            flown = self._angular_speed * (time_s - self.start_s)
            up = sites.in_footprint(satellite, self.min_elevation_deg, flown, rng)
            level_axes = np.array([satellite.along, satellite.across])
        else:
            axes = local_axes(*(self.place_of(device)))
            up = sites.in_disc(axes, 1e3 * self.radius_km if self.places is None else None, rng)
            level_axes = axes[1:]
        if not link.slotted:  # it cancels no delay, so its belief does not matter
            return up, up
        believed = up + self.position_error_m / EARTH_RADIUS_M * rng.standard_normal(2) @ level_axes
        return up, believed / np.linalg.norm(believed)

    @cached_property
    def _angular_speed(self) -> float:
        """How fast the satellite moves over the ground at frame 0, in radians a second at the Earth's centre."""
        return vantage(self.orbit, self.start_s).angular_speed

    @cached_property
    def _places(self) -> dict[int, Sequence[float]]:
        """By id. The keys of a TOML table are text."""
        if self.places is None:
            return {}
        if isinstance(self.places, Mapping) and self.places:
            return {check_id("an id of places", key, 256**ID_BYTES): place for key, place in self.places.items()}
        places: Any = self.places if isinstance(self.places, list | tuple) and self.places else [self.places]
        return dict(enumerate(places))


def _doppler(link: Link, range_rate: float) -> float:
    """The Doppler shift in Hz of a range rate in m/s; or, alike, the Doppler rate of a range's acceleration."""
    return -range_rate / SPEED_OF_LIGHT * link.carrier_hz


def _as_datetime(start: Any) -> datetime:
    """A date and time, whether or not it was written in quotes."""
    if isinstance(start, date):
        return start if isinstance(start, datetime) else datetime.combine(start, time())
    try:
        return datetime.fromisoformat(start.strip().upper().removesuffix("UTC").strip())
    except (AttributeError, ValueError):
        raise InputError(f"start must be a date and time such as 2026-03-01T12:00:00Z, not {start!r:.40}") from None


def _check_place(name: str, place: Any) -> None:
    if not isinstance(place, list | tuple) or len(place) != 2:
        raise InputError(f"{name} must be [latitude, longitude] in degrees, not {place!r:.40}")
    check_number(f"the latitude of {name}", place[0], -90, 90)
    check_number(f"the longitude of {name}", place[1], -360, 360)

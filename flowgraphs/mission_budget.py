"""A scenario's budget. It has no world of its own: the orbit, the amplifier and the shadows are the emulator's."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from blocks.stream.utc import format_utc
from flowgraphs.scenario import Scenario
from otfs_dsp import Link, LinkBudget, SatellitePass, payload_limit
from otfs_dsp.capacity import bits_a_cell
from otfs_dsp.errors import check_number
from otfs_dsp.geometry.coverage import extremes, mean_coverage, on_the_track, passes
from otfs_dsp.geometry.orbit import EARTH_RADIUS_M, SECONDS_A_DAY, footprint_arc, local_axes, sight, vantage
from otfs_dsp.link import SPEED_OF_LIGHT
from otfs_dsp.metrics import decibels
from otfs_dsp.modulation import modulation_of
from otfs_dsp.multipath import UNRESOLVED_TAPS
from otfs_dsp.sync.search_effort import max_doppler_rate, search_cost_db
from otfs_dsp.world.amplifier import operating
from otfs_dsp.world.budget import distortion_loss_db, path_loss_db, pilot_energy_db, required_snr_db
from otfs_dsp.world.traffic import USUAL_ACTIVE

FORMAT_VERSION = 1

# All of these are judgements.
_MIN_PILOT_DB = 20  # of energy over the noise density, below which a pilot is often missed
_HARMLESS_SWEEP = 0.75  # Doppler bins in a frame time, which a search holds without allowing for any rate
_ROUND_ORBIT_DB = 1.0  # of path loss between the highest and the lowest, within which one height stands for all
_CALM_CARRIER_HZ = 1e9  # above this the ionosphere fades a signal by only a few decibels, and seldom
_RINGS = 60  # of the footprint, over which the share that closes is averaged
_BACKOFF_SLACK_DB = 0.5
_RADIO_BYTES = 255  # the buffer of an SX126x
_WIDE_REACH = 0.8  # the direction cosine out to which devices keep every beam busy: 30 degrees up, from 600 km

_SCINTILLATION_DB = 6.22  # at 1 GHz, falling as f^-1.5: 3GPP TR 38.811, section 6.6.6.1

Result = dict[str, Any]
"""The object that `otfs budget --json` prints; docs/formats.md lists its fields."""


def mission_budget(scenario: Scenario, world: SatellitePass, load: float) -> Result:
    """For a scenario's link and radios under this pass, with `load` bursts on the air."""
    link = scenario.link
    powers = world.budget or LinkBudget()
    amplifier = operating(link, scenario.impairments)
    loss_db = distortion_loss_db(link, amplifier.gain)
    elevations = [*range(90, int(world.min_elevation_deg), -10), world.min_elevation_deg]
    day = extremes(world.orbit, elevations, world.start_s)
    to_hz = link.carrier_hz / SPEED_OF_LIGHT
    tcxo_hz = scenario.impairments.max_tcxo_hz(link)
    return {
        "version": FORMAT_VERSION,
        **asdict(powers),
        "saturated_dbm": powers.power_dbm + amplifier.backoff_db,
        "amplifier_loss_db": loss_db,
        "signal_dbm": powers.signal_dbm(link, world.altitude_m) - loss_db,
        "noise_dbm": powers.noise_dbm(link),
        "search_cost_db": search_cost_db(link),
        "required_snr_db": required_snr_db(link),
        "elevations": [
            _row(link, world, loss_db, elevation) | {"doppler_khz": range_rate * to_hz / 1e3}
            for elevation, range_rate in zip(elevations, day.range_rates, strict=True)
        ],
        "share_closing": _share_closing(link, world, loss_db),
        "payload_bytes": payload_limit(link) if payload_limit(link) >= 0 else None,
        "burst_s": link.frame_s,
        "burst_bytes": None if modulation_of(link).is_linear else math.ceil(link.frame_samples / 8),
        "capture_rate": link.capture_rate,
        "messages_per_s": load / link.frame_s,
        "load": load,
        "tcxo_hz": tcxo_hz,
        "max_offset_hz": max(day.range_rates) * to_hz + tcxo_hz,
        "doppler_rate_hz_s": day.range_acceleration * to_hz,
        "lowest_km": day.lowest_m / 1e3,
        "highest_km": day.highest_m / 1e3,
        **_time_in_view(link, world, load / link.frame_s),
    }


def load_of(scenario: Scenario) -> float:
    """The mean number of devices that a scenario has on the air at once."""
    link = scenario.link
    if scenario.load is not None:
        return check_number("load", scenario.load, 0)
    if scenario.active is not None:
        return check_number("active", scenario.active, 0)
    return min(USUAL_ACTIVE, link.devices) if link.slotted else 1


def doubts(link: Link, world: SatellitePass, result: Result) -> Iterator[str]:
    """In words, why packets might be lost in spite of the margin."""
    yield from world.doubts(link) or _ionosphere_doubts(link)
    if 2 * decibels(result["highest_km"] / result["lowest_km"]) > _ROUND_ORBIT_DB:
        heights = f"{result['lowest_km']:.0f} to {result['highest_km']:.0f} km"
        yield f"the orbit is eccentric, from {heights}; the ranges and margins are those at start_s"
    needed_db = modulation_of(link).backoff_db
    backoff_db = result["saturated_dbm"] - result["power_dbm"]
    if backoff_db < needed_db - _BACKOFF_SLACK_DB:
        yield f"the amplifier's output is {backoff_db:.1f} dB below saturation, and leaks unless that is {needed_db:g}"
    if (result["burst_bytes"] or 0) > _RADIO_BYTES:
        yield f"a burst is {result['burst_bytes']} bytes; common radios and our C encoder hold {_RADIO_BYTES}"
    yield from _channel_doubts(link, world, result)
    yield from _packet_doubts(link, world, result["load"])


def _row(link: Link, world: SatellitePass, loss_db: float, elevation_deg: float) -> Result:
    """For a device on the track that sees the satellite at this elevation, at the pass's `start_s`."""
    powers = world.budget or LinkBudget()
    (up,) = on_the_track(world.orbit, [vantage(world.orbit, world.start_s)], elevation_deg)
    seen = sight(world.orbit, up, world.start_s)
    pattern_db = powers.pattern_db(seen.off_nadir_deg)
    snr_db = powers.snr_db(link, seen.range_m) + pattern_db - loss_db
    margin_db = snr_db - required_snr_db(link)
    return {
        "elevation_deg": elevation_deg,
        "range_km": seen.range_m / 1e3,
        "path_loss_db": path_loss_db(link, seen.range_m),
        "pattern_db": pattern_db,
        "snr_db": snr_db,
        "margin_db": margin_db,
        "share_closing": world.shadows.share_within(elevation_deg, margin_db)
        if world.shadows
        else float(margin_db >= 0),
    }


def _share_closing(link: Link, world: SatellitePass, loss_db: float) -> float:
    """Of devices that lie evenly over the ground that sees the satellite above the mask."""
    edges = np.linspace(90, min(world.min_elevation_deg, 89), _RINGS + 1)
    areas = -np.diff([math.cos(footprint_arc(world.altitude_m, edge)) for edge in edges])
    shares = [_row(link, world, loss_db, middle)["share_closing"] for middle in (edges[1:] + edges[:-1]) / 2]
    return float(np.average(shares, weights=areas))


def _time_in_view(link: Link, world: SatellitePass, messages_per_s: float) -> Result:
    """A day at the first of the `places`, or else at the `centre`. A circular orbit gives the globe's mean."""
    place = None
    listed = []
    satellite = vantage(world.orbit, world.start_s)
    if world.tle is None:
        share, count = mean_coverage(satellite, world.min_elevation_deg)
    else:
        place = list(world.place_of(world.senders(link)[0]))
        day = list(passes(world.orbit, local_axes(*place)[0], world.min_elevation_deg, world.start_s))
        share = sum(found.set_s - found.rise_s for found in day) / SECONDS_A_DAY
        count = len(day)
        listed = [
            {
                "rise": format_utc((world.origin_ns or 0) + round(1e9 * found.rise_s), 0),
                "start_s": found.rise_s,
                "duration_s": found.set_s - found.rise_s,
                "peak_deg": found.peak_deg,
                "messages": messages_per_s * (found.set_s - found.rise_s),
            }
            for found in day
        ]
    pass_s = share * SECONDS_A_DAY / count if count else 0.0
    means = {
        "share_in_view": share,
        "passes_a_day": count,
        "pass_s": pass_s,
        "overhead_s": 2 * footprint_arc(satellite.altitude_m, world.min_elevation_deg) / satellite.angular_speed,
        "messages_a_pass": messages_per_s * pass_s,
    }
    return means | {"place": place, "passes": listed}


def _ionosphere_doubts(link: Link) -> Iterator[str]:
    if link.carrier_hz < _CALM_CARRIER_HZ:
        fade_db = _SCINTILLATION_DB / (link.carrier_hz / 1e9) ** 1.5
        depth = f"{fade_db:.0f} dB" if fade_db < 20 else "20 dB or more"
        yield (
            f"the ionosphere is left out; near the magnetic equator it fades {link.carrier_hz / 1e6:g} MHz by {depth} "
            "for 1% of the time, and under the aurora it fades too"
        )


def _channel_doubts(link: Link, world: SatellitePass, result: Result) -> Iterator[str]:
    """Where the link cannot hold the pass's Doppler, Doppler rate or delay spread."""
    room_hz = link.max_doppler_hz - result["tcxo_hz"]
    past = [row["elevation_deg"] for row in result["elevations"] if 1e3 * row["doppler_khz"] > room_hz]
    if past:
        what = "Doppler with the TCXO's error" if result["tcxo_hz"] else "Doppler"
        limit_khz = link.max_doppler_hz / 1e3
        yield f"at {past[0]:g} degrees and below, {what} is past the link's max_doppler_hz of {limit_khz:g} kHz"
    held_hz_s = max(max_doppler_rate(link), _HARMLESS_SWEEP * link.doppler_bin_hz / link.frame_s)
    if result["doppler_rate_hz_s"] > held_hz_s:
        yield (
            f"the Doppler rate reaches {result['doppler_rate_hz_s']:.0f} Hz/s overhead, and the search allows for "
            f"{held_hz_s:.0f} Hz/s with bursts of {1e3 * link.frame_s:.4g} ms; shorten them"
        )
    echo_s = max(world.latest_echo_s, world.delay_spread_s)
    if echo_s > world.room_for_echoes_s(link) + UNRESOLVED_TAPS / link.sample_rate:
        yield (
            f"the delay spread puts an echo {1e6 * echo_s:.3g} us late, and the guard has room for "
            f"{1e6 * world.room_for_echoes_s(link):.3g} us; raise guard_bins and cyclic_prefix"
        )


def _packet_doubts(link: Link, world: SatellitePass, load: float) -> Iterator[str]:
    """Where the traffic or the grid is beyond the receiver."""
    devices_a_beam = 1 if link.slotted else 1 / bits_a_cell(link)  # cancelling uses the code's spreading
    if load > devices_a_beam * link.antennas:
        yield f"{load:.4g} devices on {link.antennas} antennas need more than this threshold; simulate the pass"
    elif load > devices_a_beam * (beams := _beams_in_use(link, world)):
        yield f"the devices lie within about {beams:.0f} of the beams, which may not part {load:.3g} bursts at once"
    if payload_limit(link) < 0:
        yield "this link has too few data cells for a packet"
    elif pilot_energy_db(link) < _MIN_PILOT_DB:
        yield f"a pilot of {link.pilot_cells} cells may not be found at this threshold; simulate the pass"


def _beams_in_use(link: Link, world: SatellitePass) -> float:
    """Roughly how many beams the devices of an unslotted link are spread over, with the satellite above them."""
    if link.slotted or world.footprint:
        return link.antennas
    radius_m = 1e3 * world.radius_km
    if world.places is not None:
        ups = np.array([local_axes(*world.place_of(device))[0] for device in world.senders(link)])
        radius_m = EARTH_RADIUS_M * math.sqrt(2 * ups.var(axis=0).sum())  # of a disc that is spread as widely
    reach = radius_m / math.hypot(radius_m, world.altitude_m)
    return 1 + (link.antennas - 1) * min(reach / _WIDE_REACH, 1) ** 2

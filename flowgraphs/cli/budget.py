"""`otfs budget`."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from flowgraphs.cli.terminal import say
from flowgraphs.scenario import Scenario, load_scenario
from otfs_dsp import Link, LinkBudget, SatellitePass, payload_limit
from otfs_dsp.capacity import bits_a_cell
from otfs_dsp.errors import check_number
from otfs_dsp.link import SPEED_OF_LIGHT
from otfs_dsp.sync.search_effort import max_doppler_rate, search_cost_db
from otfs_dsp.world.budget import path_loss_db, pilot_energy_db, required_snr_db
from otfs_dsp.world.orbit import overhead_acceleration, sight_at_elevation
from otfs_dsp.world.traffic import USUAL_ACTIVE

FORMAT_VERSION = 1
_PAPER_ALTITUDE_KM = 600
_MIN_PILOT_DB = 20  # of energy over the noise density; a judgement, below which a pilot is often missed
_UNRESOLVED_TAPS = 0.05  # a judgement: an echo this few samples past the guard is not told from one inside it
_HARMLESS_SWEEP = 0.75  # Doppler bins in a frame time, which a search holds without allowing for any rate
_COLUMNS = {
    "elevation_deg": ("elevation", ".0f"),
    "range_km": ("range km", ".0f"),
    "doppler_khz": ("Doppler kHz", ".1f"),
    "path_loss_db": ("path loss dB", ".1f"),
    "pattern_db": ("pattern dB", "z.1f"),
    "snr_db": ("SNR dB", "z.1f"),
    "margin_db": ("margin dB", "+.1f"),
}

Result = dict[str, Any]
"""The object that `--json` prints; docs/formats.md lists its fields."""


def budget(
    config: Annotated[
        Path | None, Option(metavar="FILE", help="A link file with a pass.  [default: the paper's link at 600 km]")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object instead of the tables.")] = False,
    messages_per_s: Annotated[
        float | None, Option(metavar="X", help="The whole fleet's traffic.  [default: that of the link file]")
    ] = None,
) -> None:
    """Print what a link carries, its link budget, and its margin against elevation."""
    scenario = load_scenario(config) if config else Scenario()
    link = scenario.link
    world = scenario.propagation
    if not isinstance(world, SatellitePass):
        world = SatellitePass(altitude_km=_PAPER_ALTITUDE_KM)
    if config and world.budget is None:
        say(f"warning: {config} gives no link budget, so this is the default one; it simulates {scenario.snr_db:g} dB")
    if messages_per_s is None:
        load = _load(scenario)
    else:
        load = check_number("--messages-per-s", messages_per_s, 0) * link.frame_s
    result: Result = {"version": FORMAT_VERSION} | _powers(link, world) | _traffic(link, load)
    result |= _offsets(link, world, result["elevations"], scenario.impairments.max_tcxo_hz(link))
    if as_json:
        print(json.dumps(result))
    else:
        sections = _waveform_lines(link, result), _power_lines(link, result), _table(result["elevations"])
        print("\n\n".join("\n".join(lines) for lines in sections))
    for doubt in (*_channel_doubts(link, world, result), *_packet_doubts(link, load)):
        say(f"warning: {doubt}")


def _load(scenario: Scenario) -> float:
    """The mean number of devices that a scenario has on the air at once."""
    link = scenario.link
    if scenario.load is not None:
        return check_number("load", scenario.load, 0)
    if scenario.active is not None:
        return check_number("active", scenario.active, 0)
    return min(USUAL_ACTIVE, link.devices) if link.slotted else 1


def _powers(link: Link, world: SatellitePass) -> Result:
    """The budget straight below the satellite, and a row for every ten degrees of a pass through the zenith."""
    powers = world.budget or LinkBudget()
    rows = []
    for elevation in [*range(90, int(world.min_elevation_deg), -10), world.min_elevation_deg]:
        seen = sight_at_elevation(world.altitude_m, elevation)
        pattern_db = powers.pattern_db(seen.off_nadir_deg)
        snr_db = powers.snr_db(link, seen.range_m) + pattern_db
        rows.append(
            {
                "elevation_deg": elevation,
                "range_km": seen.range_m / 1e3,
                "doppler_khz": abs(seen.range_rate) / SPEED_OF_LIGHT * link.carrier_hz / 1e3,
                "path_loss_db": path_loss_db(link, seen.range_m),
                "pattern_db": pattern_db,
                "snr_db": snr_db,
                "margin_db": snr_db - required_snr_db(link),
            }
        )
    return asdict(powers) | {
        "signal_dbm": powers.signal_dbm(link, world.altitude_m),
        "noise_dbm": powers.noise_dbm(link),
        "search_cost_db": search_cost_db(link),
        "required_snr_db": required_snr_db(link),
        "elevations": rows,
    }


def _traffic(link: Link, load: float) -> Result:
    return {
        "payload_bytes": payload_limit(link) if payload_limit(link) >= 0 else None,
        "burst_s": link.frame_s,
        "capture_rate": link.capture_rate,
        "messages_per_s": load / link.frame_s,
        "load": load,
    }


def _offsets(link: Link, world: SatellitePass, rows: list[dict[str, float]], tcxo_hz: float) -> Result:
    """How far and how fast the pass moves a device's carrier."""
    return {
        "tcxo_hz": tcxo_hz,
        "max_offset_hz": 1e3 * rows[-1]["doppler_khz"] + tcxo_hz,
        "doppler_rate_hz_s": overhead_acceleration(world.altitude_m) / SPEED_OF_LIGHT * link.carrier_hz,
    }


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
    if echo_s > world.room_for_echoes_s(link) + _UNRESOLVED_TAPS / link.sample_rate:
        yield (
            f"the delay spread puts an echo {1e6 * echo_s:.3g} us late, and the guard has room for "
            f"{1e6 * world.room_for_echoes_s(link):.3g} us; raise guard_bins and cyclic_prefix"
        )


def _packet_doubts(link: Link, load: float) -> Iterator[str]:
    """Why packets might be lost in spite of the margin."""
    devices_a_beam = 1 if link.slotted else 1 / bits_a_cell(link)  # cancelling uses the code's spreading
    if load > devices_a_beam * link.antennas:
        yield f"{load:.4g} devices on {link.antennas} antennas need more than this threshold; simulate the pass"
    if payload_limit(link) < 0:
        yield "this link has too few data cells for a packet"
    elif pilot_energy_db(link) < _MIN_PILOT_DB:
        yield f"a pilot of {link.pilot_cells} cells may not be found at this threshold; simulate the pass"


def _waveform_lines(link: Link, result: Result) -> list[str]:
    return [
        _line("Payload", result["payload_bytes"] or 0, "bytes", 0),
        _line("Frame's length" if link.slotted else "Burst's length", 1e3 * result["burst_s"], "ms", 2),
        _line("Capture rate, at least", result["capture_rate"] / 1e3, "kS/s"),
        _line(f"Load of {result['messages_per_s']:.6g} messages a second", result["load"], "at once", 2),
        _line("Largest offset, Doppler and TCXO", result["max_offset_hz"] / 1e3, "kHz", 2),
        _line("Doppler rate overhead", result["doppler_rate_hz_s"], "Hz/s", 0),
    ]


def _power_lines(link: Link, result: Result) -> list[str]:
    overhead = result["elevations"][0]
    noise = f"Noise, {result['noise_temperature_k']:g} K in {link.sample_rate / 1e3:g} kHz"
    needed_db = result["required_snr_db"] - result["search_cost_db"]
    return [
        _line("Device's power", result["power_dbm"], "dBm"),
        _line("Device's gain", result["device_gain_dbi"], "dBi"),
        _line(f"Path, {overhead['range_km']:.0f} km at {link.carrier_hz / 1e6:g} MHz", -overhead["path_loss_db"], "dB"),
        _line("Other losses", -result["loss_db"], "dB"),
        _line("Element's gain", result["element_gain_dbi"], "dBi"),
        _line("Signal at one element", result["signal_dbm"], "dBm"),
        _line(noise, result["noise_dbm"], "dBm"),
        _line("SNR of a sample", result["signal_dbm"] - result["noise_dbm"], "dB"),
        _line("SNR, as the paper counts it", overhead["snr_db"], "dB"),
        _line(f"Needed at rate {link.code_rate}, {link.antennas} antennas", needed_db, "dB"),
        _line("Cost of the search", result["search_cost_db"], "dB"),
        _line("Margin overhead, before fading", overhead["margin_db"], "dB"),
    ]


def _line(label: str, value: float, unit: str, decimals: int = 1) -> str:
    return f"{label:36}{value:z7.{decimals}f} {unit}"


def _table(rows: list[dict[str, float]]) -> list[str]:
    cells = ([format(row[key], form).rjust(len(title)) for key, (title, form) in _COLUMNS.items()] for row in rows)
    return ["  ".join(title for title, _ in _COLUMNS.values()), *map("  ".join, cells)]

"""`otfs budget`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from flowgraphs.cli.terminal import say
from flowgraphs.mission_budget import Result, doubts, load_of, mission_budget
from flowgraphs.scenario import Scenario, load_scenario
from otfs_dsp import Link, SatellitePass
from otfs_dsp.errors import check_number

_PAPER_ALTITUDE_KM = 600
_COLUMNS = {
    "elevation_deg": ("elevation", ".0f"),
    "range_km": ("range km", ".0f"),
    "doppler_khz": ("Doppler kHz", ".1f"),
    "path_loss_db": ("path loss dB", ".1f"),
    "pattern_db": ("pattern dB", "z.1f"),
    "snr_db": ("SNR dB", "z.1f"),
    "margin_db": ("margin dB", "+.1f"),
}
_PASS_COLUMNS = {
    "rise": ("          rise (UTC)", ""),
    "start_s": ("start_s", ".0f"),
    "duration_s": ("seconds", ".0f"),
    "peak_deg": ("peak elevation", ".0f"),
    "messages": ("messages", ".0f"),
}


def budget(
    config: Annotated[
        Path | None, Option(metavar="FILE", help="A link file with a pass.  [default: the paper's link at 600 km]")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object instead of the tables.")] = False,
    messages_per_s: Annotated[
        float | None, Option(metavar="X", help="The whole fleet's traffic.  [default: that of the link file]")
    ] = None,
) -> None:
    """Print what a link carries, its margin against elevation, and its time in view."""
    scenario = load_scenario(config) if config else Scenario()
    link = scenario.link
    world = scenario.propagation
    if not isinstance(world, SatellitePass):
        world = SatellitePass(altitude_km=_PAPER_ALTITUDE_KM)
    if config and world.budget is None:
        say(f"warning: {config} gives no link budget, so this is the default one; it simulates {scenario.snr_db:g} dB")
    if messages_per_s is None:
        load = load_of(scenario)
    else:
        load = check_number("--messages-per-s", messages_per_s, 0) * link.frame_s
    result = mission_budget(scenario, world, load)
    if as_json:
        print(json.dumps(result))
    else:
        columns = _COLUMNS | ({"share_closing": ("closing", ".0%")} if world.shadows else {})
        sections = (
            _waveform_lines(link, result),
            _power_lines(link, result),
            _table(columns, result["elevations"]),
            _view_lines(world, result),
            _table(_PASS_COLUMNS, result["passes"]),
        )
        print("\n\n".join("\n".join(lines) for lines in sections if lines))
    for doubt in doubts(link, world, result):
        say(f"warning: {doubt}")


def _waveform_lines(link: Link, result: Result) -> list[str]:
    return [
        _line("Payload", result["payload_bytes"] or 0, "bytes", 0),
        _line("Frame's length" if link.slotted else "Burst's length", 1e3 * result["burst_s"], "ms", 2),
        *([_line("Burst's size", result["burst_bytes"], "bytes", 0)] if result["burst_bytes"] else []),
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
        _line("Its amplifier saturates at", result["saturated_dbm"], "dBm"),
        _line("Lost to its distortion", -result["amplifier_loss_db"], "dB"),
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


def _view_lines(world: SatellitePass, result: Result) -> list[str]:
    where = "mean over the globe" if result["place"] is None else "at {:g}, {:g}".format(*result["place"])
    return [
        _line("Devices in view that close", 100 * result["share_closing"], "%"),
        _line(f"In view above {world.min_elevation_deg:g} degrees", 100 * result["share_in_view"], "% of the day", 2),
        _line(f"Passes a day, {where}", result["passes_a_day"], ""),
        _line("A pass lasts, on average", result["pass_s"], "s", 0),
        _line("Messages in a pass", result["messages_a_pass"], "", 0),
        *([] if result["passes"] else [_line("One straight overhead lasts", result["overhead_s"], "s", 0)]),
    ]


def _line(label: str, value: float, unit: str, decimals: int = 1) -> str:
    return f"{label:36}{value:z7.{decimals}f} {unit}".rstrip()


def _table(columns: dict[str, tuple[str, str]], rows: list[Result]) -> list[str]:
    """`columns` has the title and the format of each key. A table with no rows has no lines."""
    cells = ([format(row[key], form).rjust(len(title)) for key, (title, form) in columns.items()] for row in rows)
    return ["  ".join(title for title, _ in columns.values()), *map("  ".join, cells)] if rows else []

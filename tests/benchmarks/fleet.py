"""The figures of docs/measurements/fleet.md. Run `python -m tests.benchmarks.fleet [--packets N] [SECTION ...]`.

The world is the link file's, and the IQ is synthetic. The receiver was tuned on seed 1000; these use another.
A point of 10,000 packets takes under a minute of processor time.
"""

import argparse
import logging
import math
from collections import defaultdict
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import beta
from threadpoolctl import threadpool_limits

from blocks import BurstReceiver, DeviceTransmitter, Domain, LeoChannel, Locator, Port
from blocks.files.fade_file import load_fades
from blocks.receiver.chain import receiver_stages
from flowgraphs import load_scenario
from otfs_dsp import Score, score
from otfs_dsp.geometry import locating
from otfs_dsp.geometry.locating import direction_covariance, miss
from otfs_dsp.geometry.orbit import EARTH_RADIUS_M, footprint_arc, vantage
from otfs_dsp.metrics import device_snr_db
from otfs_dsp.world.shadowing import NAMES
from tests.support import ROOT, through

NOMINAL = 1667  # messages a second
TARGET_LOSS = 0.02
EDGE = 2  # frame times at each end of a run, where the load is not whole, and whose bursts are not counted
ENOUGH_LOST = 0.06  # of the packets asked for: a point that has lost this many is plainly past the target, and may stop


def scenario_of(name):
    return load_scenario(ROOT / f"recordings/{name}.toml")


def changed(scenario, per_s=NOMINAL, power_dbm=None, **of_pass):
    """A fleet with other traffic, or another power, or other keys of its pass."""
    budget = scenario.propagation.budget
    world = replace(scenario.propagation, budget=replace(budget, power_dbm=power_dbm or budget.power_dbm), **of_pass)
    return replace(scenario, load=per_s * scenario.link.frame_s, propagation=world)


def steady_frames(scenario, packets, seed):
    """The command's frames for at least this many packets, each with whether the load around it is whole."""
    frames = math.ceil((packets + 4 * math.sqrt(packets)) / scenario.load) + 2 * EDGE
    frame_length = scenario.link.frame_s * scenario.sample_rate
    stages = receiver_stages(Port(Domain.STREAM, scenario.link, scenario.sample_rate), grids=False)
    for frame in stages.process(through(*scenario.emulator(frames, seed=seed))):
        yield frame, EDGE <= frame.sample_start / frame_length < frames - EDGE


def deliver(scenario, packets, seed, enough_lost=math.inf):
    """The score of this many packets of steady traffic. False and wrong ones count at the ends too."""
    total = Score()
    for frame, is_steady in steady_frames(scenario, packets, seed):
        one = score(scenario.link, frame.truth, frame.detection)
        total += one if is_steady else Score(false_alarms=one.false_alarms, wrong_payloads=one.wrong_payloads)
        if total.packets_sent >= packets or lost(total) >= enough_lost:
            break
    world = scenario.propagation
    print(
        f"{scenario.load / scenario.link.frame_s:>5.0f} a second at {world.budget.power_dbm:.1f} dBm, from "
        f"{world.min_elevation_deg:g} degrees up: {lost(total)} of {total.packets_sent} lost ({total.packet_loss:.2%}, "
        f"at most {upper_limit(total):.2%}), {total.false_alarms} false, {total.wrong_payloads} wrong",
        flush=True,
    )
    return total


def loss_of(options, **changes):
    scenario = changed(scenario_of(options.link), **changes)
    return deliver(scenario, options.packets, options.seed, max(ENOUGH_LOST * options.packets, 100)).packet_loss


def lost(total):
    return total.packets_sent - total.packets_received


def upper_limit(total):
    """Of the loss, at 95% confidence, if packets are lost independently (Clopper and Pearson)."""
    return beta.ppf(0.95, lost(total) + 1, max(total.packets_received, 1e-9))


def rate(options):
    """Delivery against messages a second."""
    losses = {per_s: loss_of(options, per_s=per_s) for per_s in options.rates}
    if options.plot:
        draw_rate(scenario_of(options.link).link, losses)


def power(options):
    """Delivery against the devices' power."""
    for power_dbm in options.powers:
        loss_of(options, power_dbm=power_dbm)


def elevation(options):
    """Delivery against the lowest elevation."""
    for lowest in options.elevations:
        loss_of(options, min_elevation_deg=lowest)


def shadows(options):
    """Delivery under each kind of shadow: of a burst, and of a message that is sent three times in a pass."""
    scenario = scenario_of(options.link)
    kinds = {name: name for name in NAMES} | (
        {"the fades of the file": load_fades(options.fades)} if options.fades else {}
    )
    for name, shadowing in kinds.items():
        world = changed(scenario, shadowing=shadowing)
        once, thrice, bursts = repeated(world, options.packets // 3, options.seed)
        print(f"{name}: {once:.1%} of {bursts} bursts delivered, and {thrice:.1%} of messages sent thrice", flush=True)


def repeated(scenario, messages, seed):
    """Each device sends at random times in its pass. The share of bursts that arrive; of first threes that have one."""
    link, sky = scenario.link, scenario.propagation
    arc = np.degrees(footprint_arc(sky.altitude_m, sky.min_elevation_deg))
    degrees_a_second = np.degrees(vantage(sky.orbit, 0).angular_speed)
    rng = np.random.default_rng(seed)
    sideways = rng.uniform(-arc, arc, 4 * messages)
    halves_s = np.sqrt(arc**2 - sideways**2) / degrees_a_second
    is_in_footprint = rng.random(len(halves_s)) < halves_s / halves_s.max()
    chosen = np.flatnonzero(is_in_footprint)[:messages]
    fixed = replace(sky, footprint=False, places=[(0, east) for east in sideways[chosen]], interval_s=1.0, start_s=0)

    class AnyTime:
        """Each burst of a device is sent at a random time in its pass."""

        def draw(self, link, device, frame, rng):
            return fixed.draw(link, device, 0.999 * rng.uniform(-1, 1) * halves_s[chosen[device]], rng)

    ids = range(len(chosen))
    frames = math.ceil(3 * len(ids) / scenario.load)
    sender = DeviceTransmitter(link, frames, ids=ids, load=scenario.load, seed=seed)
    channel = LeoChannel(link, scenario.snr_db, propagation=AnyTime(), impairments=scenario.impairments, seed=seed)
    outcomes = defaultdict(list)
    for frame in through(sender, channel, BurstReceiver(link, grids=False)):
        came = {(device.id, device.packet) for device in frame.detection.devices}
        for device in frame.truth:
            outcomes[device.id].append((device.id, device.packet) in came)
    every = [came for tries in outcomes.values() for came in tries]
    return np.mean(every), np.mean([any(tries[:3]) for tries in outcomes.values() if len(tries) >= 3]), len(every)


def locate(options):
    """Each burst's position against the truth, and against the Cramer-Rao bound for its true SNR, alone in noise."""
    scenario = changed(scenario_of(options.link), start="2026-03-01T12:00:00Z")
    link, sky = scenario.link, scenario.propagation
    rng, rows = np.random.default_rng(options.seed), []
    frames = (frame for frame, is_steady in steady_frames(scenario, options.packets, options.seed) if is_steady)
    for frame in Locator(link, sky).process(frames):
        for found, true in product(frame.detection.devices, frame.truth):
            if found.id == true.id and found.position:
                snr = 10 ** (device_snr_db(link, true, link.noise_variance(scenario.snr_db)) / 10)
                covariance = direction_covariance(link, 1 / (snr * link.frame_samples * link.antennas))
                bound = locating.locate(sky.orbit, vantage(sky.orbit, 0), true.strongest.direction, covariance)
                least_m = np.hypot(*rng.normal(0, [bound.semi_major_m, bound.semi_minor_m], (20, 2)).T)
                rows.append((np.hypot(*true.strongest.direction), *miss(found.position, true.position), *least_m))
    rows = np.array(rows)
    elevations = np.degrees(np.arccos(rows[:, 0] * (1 + sky.altitude_m / EARTH_RADIUS_M)))
    for low, high in (30, 90), (30, 45), (45, 60), (60, 90):
        some = rows[(low < elevations) & (elevations <= high)]
        error_km, bound_km = np.median(some[:, 1]) / 1e3, np.median(some[:, 3:]) / 1e3
        print(
            f"{low} to {high} degrees, {len(some)} bursts: median error {error_km:.2f} km, against {bound_km:.2f}; "
            f"{np.mean(some[:, 2] < 2.448):.1%} within their 95% ellipse"
        )


def draw_rate(link, losses):
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    offered, kept = np.array(list(losses)), 1 - np.array(list(losses.values()))
    left.plot(offered, offered * kept, "o-", fillstyle="none", label="This receiver")
    right.plot(offered, 100 * kept, "o-", fillstyle="none")
    offered = np.geomspace(1, offered.max(), 400)
    for name, channels, style in (
        ("Plain ALOHA", 1, ":"),
        (f"ALOHA on {link.antennas} ideal beams", link.antennas, "--"),
    ):
        kept = np.exp(-2 * offered * link.frame_s / channels)
        left.plot(offered, offered * kept, style, color="black", label=f"{name} (theory)")
        right.plot(offered, 100 * kept, style, color="black")
    left.set(xlabel="Messages sent a second", ylabel="Messages delivered a second")
    right.set(xlabel="Messages sent a second", ylabel="Delivered (%)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    save(figure, "fleet-rate.png", "A million sensors, on synthetic IQ")


def save(figure, name, title):
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.suptitle(title)
    figure.savefig(ROOT / "docs/results" / name, dpi=100)


SECTIONS = {section.__name__: section for section in (rate, power, elevation, shadows, locate)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--packets", type=int, default=10_000, help="for each point")
    parser.add_argument("--link", default="sensor", choices=["sensor", "fleet"])
    parser.add_argument("--powers", type=float, nargs="+", default=[21, 20, 19])
    parser.add_argument("--rates", type=float, nargs="+", default=[NOMINAL, 3000, 4000, 5000])
    parser.add_argument("--elevations", type=float, nargs="+", default=[24, 20])
    parser.add_argument("--fades", type=Path, help="a CSV file of measured fades, for `shadows`")
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--plot", action="store_true", help="redraw the plot in docs/results")
    arguments = parser.parse_args()
    logging.disable()
    with threadpool_limits(1):
        for section in arguments.sections or SECTIONS:
            SECTIONS[section](arguments)

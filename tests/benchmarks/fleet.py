"""The figures of docs/measurements/fleet.md. Run `python -m tests.benchmarks.fleet [--packets N] [SECTION ...]`.

The world is the link file's, and the IQ is synthetic. The receiver was tuned on seed 1000; these use another.
A point of 10,000 packets takes under a minute of processor time.
"""

import argparse
import logging
import math
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import beta
from threadpoolctl import threadpool_limits

from blocks import Domain, Port
from blocks.receiver.chain import receiver_stages
from flowgraphs import load_scenario
from otfs_dsp import Score, score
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


SECTIONS = {section.__name__: section for section in (rate, power, elevation)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--packets", type=int, default=10_000, help="for each point")
    parser.add_argument("--link", default="sensor", choices=["sensor", "fleet"])
    parser.add_argument("--powers", type=float, nargs="+", default=[21, 20, 19])
    parser.add_argument("--rates", type=float, nargs="+", default=[NOMINAL, 3000, 4000, 5000])
    parser.add_argument("--elevations", type=float, nargs="+", default=[24, 20])
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--plot", action="store_true", help="redraw the plot in docs/results")
    arguments = parser.parse_args()
    logging.disable()
    with threadpool_limits(1):
        for section in arguments.sections or SECTIONS:
            SECTIONS[section](arguments)

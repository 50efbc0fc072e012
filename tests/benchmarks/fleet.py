"""The figures of docs/measurements/fleet.md. Run `python -m tests.benchmarks.fleet [--packets N] [SECTION ...]`.

The world is recordings/fleet.toml, and the IQ is synthetic. The receiver was tuned on seed 1000; these use another.
A point of 10,000 packets takes under a minute of processor time, and the whole about six.
"""

import argparse
import logging
import math
import statistics
import time
import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import beta
from threadpoolctl import threadpool_limits

from blocks import Domain, Port
from blocks.receiver.chain import receiver_stages
from flowgraphs import load_scenario
from otfs_dsp import Score, score
from tests.support import ROOT, through

FLEET = load_scenario(ROOT / "recordings/fleet.toml")
LINK = FLEET.link
NOMINAL = 1667  # messages a second
TARGET_LOSS = 0.02
EDGE = 2  # frame times at each end of a run, where the load is not whole, and whose bursts are not counted
HEADLINE_ELEVATIONS = 30, 20  # the others get a quarter of the packets
ENOUGH_LOST = 0.06  # of the packets asked for: a point that has lost this many is plainly past the target, and stops


def receive(stream, link=LINK):
    """Through the chain that the command builds."""
    stages = receiver_stages(Port(Domain.STREAM, link, FLEET.sample_rate), grids=False)
    return through(stream, *stages.framing, *stages.front, *stages.back)


@cache
def deliver(per_s, elevation_deg, packets, seed):
    """The score of at least this many packets of steady traffic. False and wrong ones count at the ends too."""
    packets = packets if elevation_deg in HEADLINE_ELEVATIONS else packets // 4
    world = replace(FLEET.propagation, min_elevation_deg=elevation_deg)
    scenario = replace(FLEET, load=per_s * LINK.frame_s, propagation=world)
    frames = math.ceil((packets + 4 * math.sqrt(packets)) / scenario.load) + 2 * EDGE
    frame_length = LINK.frame_s * FLEET.sample_rate
    total = Score()
    for frame in receive(through(*scenario.emulator(frames, seed=seed))):
        one = score(LINK, frame.truth, frame.detection)
        is_steady = EDGE <= frame.sample_start / frame_length < frames - EDGE
        total += one if is_steady else Score(false_alarms=one.false_alarms, wrong_payloads=one.wrong_payloads)
        if total.packets_sent >= packets or lost(total) >= max(ENOUGH_LOST * packets, 100):
            break
    print(
        f"{per_s:>5g} a second from {elevation_deg:g} degrees up: {lost(total)} of {total.packets_sent} lost "
        f"({total.packet_loss:.2%}, at most {upper_limit(total):.2%}), {total.false_alarms} false, "
        f"{total.wrong_payloads} wrong",
        flush=True,
    )
    return total


def lost(total):
    return total.packets_sent - total.packets_received


def upper_limit(total):
    """Of the loss, at 95% confidence, if packets are lost independently (Clopper and Pearson)."""
    return beta.ppf(0.95, lost(total) + 1, max(total.packets_received, 1e-9))


def rate(options):
    """Delivery against messages a second, from 30 degrees up."""
    losses = {per_s: deliver(per_s, 30, options.packets, options.seed).packet_loss for per_s in options.rates}
    held = [per_s for per_s, loss in losses.items() if loss <= TARGET_LOSS]
    print(f"the most that was tried and held {TARGET_LOSS:.0%}: {max(held, default=0):g} messages a second")
    if options.plot:
        draw_rate(losses)


def elevation(options):
    """Delivery against the lowest elevation, at the nominal rate."""
    losses = {low: deliver(NOMINAL, low, options.packets, options.seed).packet_loss for low in options.elevations}
    held = [low for low, loss in losses.items() if loss <= TARGET_LOSS]
    print(f"the lowest that was tried and held {TARGET_LOSS:.0%}: {min(held, default=math.nan):g} degrees")
    if options.plot:
        draw_elevation(losses)


def ids(options):
    """The receiver's time and memory on the same samples, told of 50 ids and of 2^32, in alternating runs."""
    few = replace(FLEET, link=replace(LINK, devices=50))
    chunks = list(through(*few.emulator(math.ceil(options.packets / 30 / FLEET.load), seed=options.seed)))

    def run(devices):
        link = replace(LINK, devices=devices)
        return sum(1 for _ in receive((chunk.replace(link=link, truth=None) for chunk in chunks), link))

    bursts = run(50)
    times = {50: [], 2**32: []}
    for devices in [*times] * 3:
        start = time.process_time()
        run(devices)
        times[devices].append(1e3 * (time.process_time() - start) / bursts)
    for devices, each in times.items():
        tracemalloc.start()
        count = run(devices)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        spread = f"{min(each):.2f} to {max(each):.2f}"
        print(f"{devices} ids, {count} bursts: {statistics.median(each):.2f} ms each ({spread}), {peak / 1e6:.1f} MB")


def draw_rate(losses):
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    offered, kept = np.array(list(losses)), 1 - np.array(list(losses.values()))
    left.plot(offered, offered * kept, "o-", fillstyle="none", label="This receiver")
    right.plot(offered, 100 * kept, "o-", fillstyle="none")
    offered = np.geomspace(1, offered.max(), 400)
    for name, channels, style in (
        ("Plain ALOHA", 1, ":"),
        (f"ALOHA on {LINK.antennas} ideal beams", LINK.antennas, "--"),
    ):
        kept = np.exp(-2 * offered * LINK.frame_s / channels)
        left.plot(offered, offered * kept, style, color="black", label=f"{name} (theory)")
        right.plot(offered, 100 * kept, style, color="black")
    left.set(xlabel="Messages sent a second", ylabel="Messages delivered a second")
    right.set(xlabel="Messages sent a second", ylabel="Delivered (%)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    save(figure, "fleet-rate.png", "devices from 30 degrees up")


def draw_elevation(losses):
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(
        list(losses), [100 * (1 - loss) for loss in losses.values()], "o-", fillstyle="none", label="This receiver"
    )
    axes.axhline(100 * (1 - TARGET_LOSS), color="black", linestyle=":", label=f"{TARGET_LOSS:.0%} lost")
    axes.set(xlabel="Lowest elevation of the devices (degrees)", ylabel="Delivered (%)")
    axes.legend(frameon=False)
    save(figure, "fleet-elevation.png", f"{NOMINAL:,} messages a second")


def save(figure, name, case):
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.suptitle(f"The fleet link on synthetic IQ: {case}")
    figure.savefig(ROOT / "docs/results" / name, dpi=100)


SECTIONS = {section.__name__: section for section in (rate, elevation, ids)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--packets", type=int, default=10_000, help="for each headline point")
    parser.add_argument("--rates", type=float, nargs="+", default=[NOMINAL, 3300, 4200, 6000, 8000])
    parser.add_argument("--elevations", type=float, nargs="+", default=[30, 24, 20, 18, 16])
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--plot", action="store_true", help="redraw the plots in docs/results")
    arguments = parser.parse_args()
    logging.disable()
    with threadpool_limits(1):
        for section in arguments.sections or SECTIONS:
            SECTIONS[section](arguments)

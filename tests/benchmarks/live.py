"""Whether `otfs receive` lasts: python -m tests.benchmarks.live [SECONDS] [--load X] [--speed X] [-- its options].

A few seconds of the unslotted link's synthetic traffic are made first, and then fed over and over through a pipe, at
their true rate or `--speed` times it. It prints the packets lost, the receiver's memory over time, and the delay from
the moment that a burst's last sample is due to the moment that its line is read. It needs Linux's /proc.
"""

import argparse
import json
import os
import re
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from flowgraphs import load_scenario
from tests.support import OTFS, ROOT, through

LINK_FILE = ROOT / "recordings/unslotted.toml"
PIECE_S = 0.01
MEMORY_READINGS = 10
IDLE = 0.08  # of a core


def traffic(load, frames):
    """The link, the sample rate, samples that end after their last burst, and each burst's (device, payload)."""
    scenario = replace(load_scenario(LINK_FILE), load=load)
    chunks = list(through(*scenario.emulator(frames, seed=7)))
    sent = {(device.id, device.packet.payload.hex()) for chunk in chunks for device in chunk.truth}
    return scenario.link, chunks[0].sample_rate, np.vstack([chunk.samples for chunk in chunks]), sent


def usage(process):
    """Its memory in MB and its processor time in seconds, with its children's. Pages that they share count once."""
    memory = ticks = 0
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has ended
            fields = (folder / "stat").read_text().rpartition(")")[2].split()
            if process.pid in (int(folder.name), int(fields[1])):
                ticks += int(fields[11]) + int(fields[12])
                memory += sum(map(int, re.findall(r"^Pss:\s+(\d+)", (folder / "smaps_rollup").read_text(), re.M)))
    return memory / 1e3, ticks / os.sysconf("SC_CLK_TCK")


def wait_until_idle(process):
    """Start-up is not measured."""
    before = -1
    while (now := usage(process)[1]) - before > IDLE:
        before = now
        time.sleep(1)


def feed(process, samples, rate, laps):
    """Returns when the first sample was due, the longest that a piece was held up, and the memory now and then."""
    piece, total = round(PIECE_S * rate), laps * len(samples)
    began, held_s, memory = time.monotonic(), 0.0, []
    for lap in range(laps):
        for first in range(0, len(samples), piece):
            values = samples[first : first + piece]
            done = lap * len(samples) + first + len(values)
            time.sleep(max(began + done / rate - time.monotonic(), 0))
            process.stdin.write(values.data)
            process.stdin.flush()
            held_s = max(held_s, time.monotonic() - began - done / rate)
            if done * MEMORY_READINGS >= total * (len(memory) + 1):
                memory.append(usage(process)[0])
    return began, held_s, memory


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", type=float, nargs="?", default=600)
    parser.add_argument("--load", type=float, default=0.5)
    parser.add_argument("--speed", type=float, default=1)
    given, options = parser.parse_known_args()
    frame_s = (link := load_scenario(LINK_FILE).link).frame_samples / link.sample_rate
    link, rate, samples, sent = traffic(given.load, min(round(given.seconds / frame_s), 500))
    laps = max(round(given.seconds * rate / len(samples)), 1)

    command = [*OTFS, "receive", "-", "--config", LINK_FILE, "--sample-rate", str(rate), "--json"]
    lines = []
    with subprocess.Popen(
        [*command, *(word for word in options if word != "--")], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        reader = threading.Thread(target=lambda: lines.extend((time.monotonic(), line) for line in process.stdout))
        reader.start()
        wait_until_idle(process)
        started_s = usage(process)[1]
        began, held_s, memory = feed(process, samples, rate * given.speed, laps)
        wait_until_idle(process)  # with the pipe still open, so that the last lines must come without its end
        processor_s, printed = usage(process)[1] - started_s, len(lines)
        process.stdin.close()
        reader.join()

    delays, received, wrong = [], [], 0
    for moment, line in ((moment, json.loads(line)) for moment, line in lines):
        end_s = line["sample_start"] / rate + frame_s
        delays.append(moment - began - end_s / given.speed)
        for device in line["devices"]:
            if (packet := (device["id"], device["payload"])) in sent:
                received.append(((line["sample_start"] + 100) // len(samples), packet))
            elif device["payload"] is not None:
                wrong += 1
    signal_s, total, whole = laps * len(samples) / rate, laps * len(sent), len(set(received))
    print(f"{signal_s:.1f} s of signal at load {given.load:g}, fed at {given.speed:g} times its rate")
    print(f"packets: {total - whole} of {total} lost, {wrong} wrong, {len(received) - whole} twice")
    print(f"lines that waited for the input to end: {len(lines) - printed}")
    print(f"the feed was held up by at most {1e3 * held_s:.0f} ms")
    print(f"processor time for each second of signal: {processor_s / signal_s:.2f} s")
    print(f"memory at each tenth, MB: {' '.join(f'{reading:.0f}' for reading in memory)}")
    if delays:
        median, worst = 1e3 * np.percentile(delays, [50, 100])
        print(f"from a burst's end to its line: median {median:.0f} ms, worst {worst:.0f} ms")
    raise SystemExit(process.returncode)


if __name__ == "__main__":
    main()

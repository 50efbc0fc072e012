"""`otfs receive` on a pipe that is fed in real time, for docs/measurements/speed.md. It needs Linux's /proc.

    python -m tests.benchmarks.live [SECONDS] [--link NAME] [--load X] [--distinct SECONDS] [-- its options]
    python -m tests.benchmarks.live SECONDS --loads X X ... [--link NAME] [--calm SECONDS]

The first form says whether it lasts: the packets lost, its memory over time, and the delay from the moment that a
burst's last sample is due to the moment that its line is read. The second gives packets delivered against load, and
whether it recovers when each crowd has gone.

The synthetic traffic is written to a temporary file first, so that the emulator takes no processor time from the
receiver: 15 MB for each second of the unslotted link, and 31 MB for the fleet's. Past --distinct seconds it is looped.
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from flowgraphs import load_scenario
from tests.support import OTFS, ROOT, through

PIECE_S = 0.01  # of signal in one write
MEMORY_READINGS = 10
IDLE = 0.08  # of a core
CROWD_LOOP_S = 1.0
CALM_LOAD = 0.5
RECOVERED_DELAY_S = 1.5
DRAIN_S = 10


class Traffic:
    """Samples in a file, which end after their last burst, and each burst's (device, payload)."""

    def __init__(self, link_file, load, seconds, path, seed=7):
        scenario = replace(load_scenario(link_file), load=load)
        self.link, self.path, self.sent, self.length = scenario.link, path, set(), 0
        with path.open("wb") as file:
            for chunk in through(*scenario.emulator(max(round(seconds / self.link.frame_s), 2), seed=seed)):
                chunk.samples.tofile(file)
                self.length += len(chunk.samples)
                self.sent |= {(device.id, device.packet.payload.hex()) for device in chunk.truth}
        self.rate = chunk.sample_rate
        self.seconds = self.length / self.rate

    def pieces(self, laps):
        for _ in range(laps):
            with self.path.open("rb") as file:
                yield from iter(lambda file=file: file.read(8 * self.link.antennas * round(PIECE_S * self.rate)), b"")


class Receiver:
    """The command, started and left until it is idle. `lines` holds each line, with the moment that it came."""

    def __init__(self, link_file, traffic, options):
        self.link, self.rate, self.lines = traffic.link, traffic.rate, []
        self.fed, self.held_s, self.began = 0, 0.0, None
        words = ["receive", "-", "--config", link_file, "--sample-rate", str(self.rate), "--json", *options]
        self.errors = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.process = subprocess.Popen([*OTFS, *words], stdin=-1, stdout=-1, stderr=self.errors)
        self.reader = threading.Thread(target=self._read)
        self.reader.start()
        self.wait_until_idle()

    def feed(self, traffic, laps):
        """Write at the true rate. Returns the memory at each tenth of the way."""
        self.began = self.began or time.monotonic()
        first, memory = self.fed, []
        for piece in traffic.pieces(laps):
            self.fed += len(piece) // (8 * self.link.antennas)
            due = self.began + self.fed / self.rate
            time.sleep(max(due - time.monotonic(), 0))
            self.process.stdin.write(piece)
            self.process.stdin.flush()
            self.held_s = max(self.held_s, time.monotonic() - due)
            if (self.fed - first) * MEMORY_READINGS >= laps * traffic.length * (len(memory) + 1):
                memory.append(self.usage()[0])
        return memory

    def usage(self):
        """Its memory in MB and its processor time in seconds, with its children's. Shared pages count once."""
        memory = ticks = 0
        for folder in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):  # it has ended
                fields = (folder / "stat").read_text().rpartition(")")[2].split()
                if self.process.pid in (int(folder.name), int(fields[1])):
                    ticks += int(fields[11]) + int(fields[12])
                    memory += sum(map(int, re.findall(r"^Pss:\s+(\d+)", (folder / "smaps_rollup").read_text(), re.M)))
        return memory / 1e3, ticks / os.sysconf("SC_CLK_TCK")

    def wait_until_idle(self):
        before = -1
        while (now := self.usage()[1]) - before > IDLE:
            before = now
            time.sleep(1)

    def end(self):
        """Close its input. Returns the share of the air that it says it skipped, in percent."""
        self.process.stdin.close()
        self.reader.join(DRAIN_S)
        if self.reader.is_alive():  # it is still far behind
            self.process.terminate()
        self.reader.join()
        status = self.process.wait()
        self.errors.seek(0)
        said = self.errors.read()
        assert status in (0, 130), said
        return float([0, *re.findall(r"Skipped ([\d.]+)% of the air", said)][-1])

    def packets(self):
        """Each packet's start, the (device, payload) itself, and its delay after its last sample was due."""
        for moment, text in self.lines:
            line = json.loads(text)
            delay_s = moment - self.began - line["sample_start"] / self.rate - self.link.frame_s
            for device in line["devices"]:
                if device["payload"] is not None:
                    yield line["sample_start"], (device["id"], device["payload"]), delay_s

    def _read(self):
        self.lines.extend((time.monotonic(), line) for line in self.process.stdout)


def last(link_file, load, seconds, distinct_s, folder, options):
    traffic = Traffic(link_file, load, min(seconds, distinct_s), folder / "traffic")
    laps = max(round(seconds / traffic.seconds), 1)
    receiver = Receiver(link_file, traffic, options)
    started_s = receiver.usage()[1]
    memory = receiver.feed(traffic, laps)
    receiver.wait_until_idle()  # with the pipe still open, so that the last lines must come without its end
    processor_s, printed = receiver.usage()[1] - started_s, len(receiver.lines)
    skipped = receiver.end()
    packets = list(receiver.packets())
    right = [((start + 100) // traffic.length, packet) for start, packet, _ in packets if packet in traffic.sent]
    signal_s, total, whole = laps * traffic.seconds, laps * len(traffic.sent), len(set(right))
    print(f"{signal_s:.1f} s of signal at a load of {load:g}, which is {total / signal_s:.0f} packets a second")
    print(f"packets: {total - whole} of {total} lost, {len(packets) - len(right)} wrong, {len(right) - whole} twice")
    print(f"distinct packets: {len({packet for _, packet in right})} of {len(traffic.sent)} received, in {laps} laps")
    print(f"air skipped: {skipped:g}%; lines that waited for the input to end: {len(receiver.lines) - printed}")
    print(f"the feed was held up by at most {1e3 * receiver.held_s:.0f} ms")
    print(f"processor time for each second of signal: {processor_s / signal_s:.2f} s")
    print(f"memory at each tenth, MB: {' '.join(f'{reading:.0f}' for reading in memory)}")
    if packets:
        median, worst = 1e3 * np.percentile([delay_s for *_, delay_s in packets], [50, 100])
        print(f"from a burst's end to its line: median {median:.0f} ms, worst {worst:.0f} ms")


def overload(link_file, loads, seconds, calm_s, folder, options):
    """Each crowd is followed by a calm. It has recovered once every packet of the calm comes promptly.

    A packet counts as delivered if its line comes while the crowd lasts, after its first quarter.
    """
    calm = Traffic(link_file, CALM_LOAD, calm_s, folder / "calm", seed=8)
    print("load  offered/s  delivered/s  air skipped  recovered after")
    for load in loads:
        crowd = Traffic(link_file, load, min(seconds, CROWD_LOOP_S), folder / "crowd")
        laps = max(round(seconds / crowd.seconds), 1)
        crowd_s = laps * crowd.seconds
        receiver = Receiver(link_file, crowd, options)
        receiver.feed(crowd, laps)
        receiver.feed(calm, 1)
        skipped_s = receiver.end() / 100 * (crowd_s + calm.seconds)
        packets = [(start / crowd.rate, packet, delay_s) for start, packet, delay_s in receiver.packets()]
        came_s = [start_s + delay_s for start_s, packet, delay_s in packets if packet in crowd.sent]
        delivered = sum(crowd_s / 4 < moment < crowd_s for moment in came_s) / (0.75 * crowd_s)
        of_calm = [(start_s - crowd_s, delay_s) for start_s, packet, delay_s in packets if packet in calm.sent]
        late_s = max((start_s for start_s, delay_s in of_calm if delay_s > RECOVERED_DELAY_S), default=0)
        prompt_s = min((start_s for start_s, _ in of_calm if start_s > late_s), default=None)
        recovery = "never" if prompt_s is None else f"{prompt_s:.1f} s"
        offered = len(crowd.sent) / crowd.seconds
        print(f"{load:4g}  {offered:9.0f}  {delivered:11.0f}  {skipped_s:9.1f} s  {recovery:>15}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("seconds", type=float, nargs="?", default=600)
    parser.add_argument("--link", default="unslotted", choices=["unslotted", "fleet"])
    parser.add_argument("--load", type=float, default=2)
    parser.add_argument("--loads", type=float, nargs="+")
    parser.add_argument("--calm", type=float, default=10, metavar="SECONDS")
    parser.add_argument("--distinct", type=float, default=600, metavar="SECONDS")
    given, rest = parser.parse_known_args()
    link_file, options = ROOT / f"recordings/{given.link}.toml", [word for word in rest if word != "--"]
    with tempfile.TemporaryDirectory() as scratch:
        if given.loads:
            overload(link_file, given.loads, given.seconds, given.calm, Path(scratch), options)
        else:
            last(link_file, given.load, given.seconds, given.distinct, Path(scratch), options)


if __name__ == "__main__":
    main()

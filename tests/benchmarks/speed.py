"""Today's costs, and their ratio to the last release, for docs/measurements/speed.md. Run it on two idle cores.

    python -m tests.benchmarks.speed [CASE...] [--size X] [--rounds N] [--release 1.2.0=CHECKOUT]

Both sides replay the same synthetic samples, in alternating runs, with start-up left out (see stopwatch.py). A figure
is the median of the rounds' ratios, with the least and the most. A release that is not given is made from git, in
build/. It needs Linux. Each capture takes a few seconds, so that forking the workers and closing count for little.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from flowgraphs import Scenario, load_scenario
from otfs_dsp import Link, Multipath
from tests.support import ROOT, through, write_capture, write_link

COMMITS = {"1.2.0": "9e14892"}
SEED = 7
WARM_FRAMES = 6


class Stopwatch:
    """A process that has one checkout imported."""

    def __init__(self, checkout):
        environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
        script = Path(__file__).with_name("stopwatch.py")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([sys.executable, "-P", script], env=environment, cwd=checkout, **pipes)

    def run(self, **request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        answer = json.loads(self.process.stdout.readline())
        return answer | {"processor_s": answer["own_s"] + answer["children_s"]}


class Capture:
    """Chunks as plain SigMF, and a short start of them to warm up on."""

    def __init__(self, base, chunks, *flags):
        self.base, self.flags, self.samples = base, flags, 0
        with Path(f"{base}.raw").open("wb") as whole, Path(f"{base}-warm.raw").open("wb") as start:
            for number, chunk in enumerate(chunks):
                for file in (whole, start) if number < WARM_FRAMES else (whole,):
                    chunk.samples.tofile(file)
                self.samples += len(chunk.samples)
        self.link, self.rate = chunk.link, chunk.sample_rate or chunk.link.sample_rate
        self.seconds = self.samples / self.rate
        for name in (base, f"{base}-warm"):
            write_capture(name, b"", {"core:num_channels": self.link.antennas, "core:sample_rate": self.rate})
            Path(f"{name}.raw").replace(f"{name}.sigmf-data")
        write_link(Path(f"{base}.toml"), self.link)

    def command(self, *flags, warm=False):
        name = f"{self.base}-warm" if warm else str(self.base)
        return {"words": [name, "--config", f"{self.base}.toml", *self.flags, *map(str, flags)]}


class Bench:
    def __init__(self, options, folder, stack):
        self.options, self.folder, self.stack = options, folder, stack
        self._stopwatches = {}

    def capture(self, scenario, frames, *flags):
        count = max(round(frames * self.options.size), 2)
        chunks = through(*scenario.emulator(count, seed=SEED))
        return Capture(self.folder / "capture", chunks, *flags)

    def stopwatch(self, release):
        if release not in self._stopwatches:
            self._stopwatches[release] = Stopwatch(self._checkout(release))
            self.stack.enter_context(self._stopwatches[release].process)
        return self._stopwatches[release]

    def rounds(self, capture, **sides):
        """Each side's answers, round by round. A side is (release, cores, flags...)."""
        for release, _, *flags in sides.values():
            for more in [flags] if flags else [["--workers", 1], ["--workers", 2]]:  # workers need kernels of their own
                self.stopwatch(release).run(**capture.command(*more, warm=True), warm=True)
        answers = {name: [] for name in sides}
        for _ in range(self.options.rounds):
            for name, (release, cores, *flags) in sides.items():
                answers[name].append(self.stopwatch(release).run(**capture.command(*flags), cores=cores))
        return answers

    def _checkout(self, release):
        given = dict(pair.split("=") for pair in self.options.release)
        if release == "now" or release in given:
            return Path(given.get(release, ROOT)).resolve()
        folder = ROOT / "build" / f"release-{release}"
        if not (folder / "pyproject.toml").exists():
            folder.mkdir(parents=True, exist_ok=True)
            archive = subprocess.run(["git", "archive", COMMITS[release]], cwd=ROOT, check=True, capture_output=True)
            subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        return folder


def column(answers, key):
    return np.array([answer[key] for answer in answers])


def spread(values, unit=""):
    return f"{np.median(values):6.2f}{unit} ({min(values):.2f} to {max(values):.2f})"


def compare(label, slow, fast, key):
    """One line: how many times less `key` the second side takes, then each side's seconds and distinct packets."""
    seconds = " against ".join(f"{np.median(column(side, key)):.2f} s" for side in (fast, slow))
    packets = " against ".join(str(column(side, "packets").min()) for side in (fast, slow))
    if key == "wall_s":
        processor = np.median(column(slow, "processor_s") / column(fast, "processor_s"))
        seconds += "" if np.isnan(processor) else f"; {processor:.2f} times less processor time"
    print(f"  {label:<56}{spread(column(slow, key) / column(fast, key))}  {seconds}; packets {packets}", flush=True)


def show_cost(capture, answers):
    processor_s, packets = np.median(column(answers, "processor_s")), answers[0]["packets"]
    each = f"{1e3 * processor_s / packets:.2f} ms for each packet, " if packets else ""
    print(f"    on one core: {each}{processor_s / capture.seconds:.3f} s for each second of signal")


def show_serial_share(answers):
    share = 100 * column(answers, "own_s") / column(answers, "processor_s")
    print(f"  {'the share of processor time outside the workers':<56}{spread(share, '%')}", flush=True)


def shipped(name, **changes):
    return replace(load_scenario(ROOT / f"recordings/{name}.toml"), **changes)


def bursts(bench, capture):
    """One core and two, in both releases."""
    runs = bench.rounds(capture, old=("1.2.0", 1), one=("now", 1), old_two=("1.2.0", 2), two=("now", 2))
    compare("times less processor time, on one core", runs["old"], runs["one"], "processor_s")
    show_cost(capture, runs["one"])
    compare("times sooner, on two cores", runs["old_two"], runs["two"], "wall_s")
    compare("times the processor time, on two cores against one", runs["two"], runs["one"], "processor_s")
    show_serial_share(runs["two"])


def unslotted(bench):
    """The unslotted link at a load of 4"""
    bursts(bench, bench.capture(shipped("unslotted", load=4), 1080))


def workers(bench):
    """Two workers against one core, on the unslotted link at a load of 4"""
    from tests.cluster import LoopbackCluster

    capture = bench.capture(shipped("unslotted", load=4), 1500)
    cluster = LoopbackCluster(bench.folder)
    try:
        cluster.mend()
        sides = {"one": ("now", 1), "local": ("now", 2, "--workers", 2)}
        on_dask = "now", 2, "--scheduler", cluster.address
        bench.stopwatch("now").run(**capture.command(*on_dask[2:]), cores=2)  # its workers load their kernels
        runs = bench.rounds(capture, **sides, dask=on_dask)
    finally:
        cluster.stop()
    compare("times sooner, with local processes", runs["one"], runs["local"], "wall_s")
    for answer in runs["dask"]:
        answer["processor_s"] = np.nan  # the cluster's is not seen from here
    compare("times sooner, on Dask", runs["one"], runs["dask"], "wall_s")


def fleet(bench):
    """The fleet link at 1,667 messages a second"""
    bursts(bench, bench.capture(shipped("fleet"), 64))


def light_fleet(bench):
    """The fleet link at 140 messages a second"""
    bursts(bench, bench.capture(shipped("fleet", load=140 * shipped("fleet").link.frame_s), 344))


def noise(bench):
    """Noise alone, on the unslotted link and then on the fleet's"""
    for name, frames in (("unslotted", 3000), ("fleet", 344)):
        bursts(bench, bench.capture(shipped(name, load=0), frames))


def narrowband(bench):
    """The slotted narrow-band link, with 3 devices in every frame, on two cores"""
    scenario = shipped("narrowband")
    scenario = replace(scenario, propagation=replace(scenario.propagation, fractional_delays=True))
    for detector in ("pursuit", "convsbl-gamp"):
        capture = bench.capture(scenario, 300, "--detector", detector)
        runs = bench.rounds(capture, old=("1.2.0", 2), new=("now", 2))
        compare(f"{detector}: times sooner", runs["old"], runs["new"], "wall_s")
        print(f"    {capture.seconds / np.median(column(runs['new'], 'wall_s')):.2f} times real time")


def paper(bench):
    """The paper's link, aligned, on two cores"""
    between = Scenario(Link(wideband=True), Multipath(fractional_delays=True))
    for world, scenario, frames in (("its own world", Scenario(), 40), ("wideband, between taps", between, 16)):
        capture = bench.capture(scenario, frames)
        for detector in ("convsbl-gamp", "pursuit"):
            capture.flags = "--aligned", "--detector", detector
            runs = bench.rounds(capture, old=("1.2.0", 2), new=("now", 2))
            compare(f"{world}, {detector}: times sooner", runs["old"], runs["new"], "wall_s")
            each_s = np.median(column(runs["new"], "wall_s")) * capture.link.frame_s / capture.seconds
            print(f"    {1e3 * each_s:.0f} ms a frame")


CASES = {case.__name__: case for case in (unslotted, workers, fleet, light_fleet, noise, narrowband, paper)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--size", type=float, default=1, help="scales the length of every capture")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--release", action="append", default=[], metavar="VERSION=CHECKOUT")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        bench = Bench(options, Path(scratch), stack)
        for name in options.cases or CASES:
            print(CASES[name].__doc__, flush=True)
            CASES[name](bench)


if __name__ == "__main__":
    main()

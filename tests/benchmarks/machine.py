"""Speed against this machine's own limits, for docs/measurements/speed.md. Run it on an idle machine.

    python -m tests.benchmarks.machine [kernels] [blocks] [edges] [baseline] [starting]

By default it runs the first three. `baseline` takes about a minute, and `starting` compiles everything afresh.
"""

import logging
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zmq
from threadpoolctl import threadpool_info, threadpool_limits

import blocks
from blocks.files.link_file import load_link
from otfs_dsp import Link, pulse
from otfs_dsp.bursts.downconverter import downconvert
from otfs_dsp.channel import complex_noise
from otfs_dsp.detectors import DETECTORS, make_detector
from otfs_dsp.detectors.paper.rows import Start
from otfs_dsp.detectors.pursuit.series import frame_series
from otfs_dsp.detectors.sensing import SensingOperator, pilot_bank
from otfs_dsp.kernels import jit, memory, products
from otfs_dsp.resample import matched_filter
from otfs_dsp.spatial.correlation import correlate, doppler_grid
from otfs_dsp.spatial.covariance import covariances
from otfs_dsp.sync.differential_search import propose
from otfs_dsp.sync.search_effort import plan_search
from tests.benchmarks.reference import dense_baseline_s
from tests.benchmarks.speed import Capture
from tests.support import OTFS, ROOT, angle_frames, antenna_frames

LINK = Link()
FRAMES = 100


def median_s(action, repeats=5):
    """The median time of an action, once it has been run to warm up."""
    marks = []
    for _ in range(repeats + 1):
        action()
        marks.append(time.perf_counter())
    return float(np.median(np.diff(marks)))


def first_line_s(*arguments, environment=None):
    """From the launch of a replay to its first line of JSON."""
    began, command = time.perf_counter(), [*OTFS, "replay", "--json", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment) as process:
        marks = [time.perf_counter() - began for _ in process.stdout]
    assert process.returncode == 0
    return marks[0]


def show(name, seconds):
    print(f"  {name:<52} {1e3 * seconds:9.2f} ms {1 / seconds:8.1f} /s", flush=True)


def baseline(folder):
    """The paper's dense form of a frame, and ConvSBL-GAMP on the same work."""
    with threadpool_limits(jit.cores()):
        dense_s = dense_baseline_s(LINK)
        blas = threadpool_info()[0]
    print(
        f"Dense baseline: {dense_s:.1f} s a frame ({blas['num_threads']} threads, {blas.get('architecture')} kernels)"
    )
    (frame,) = angle_frames(LINK, 1)
    detect = make_detector(screen=False, iterations=60, tolerance=0)
    seconds = median_s(lambda: detect(LINK, frame.samples[: LINK.pilot_bins]), 3)
    print(
        f"  ConvSBL-GAMP alone, every tap, 60 iterations: {1e3 * seconds:.0f} ms, {dense_s / seconds:.0f} times sooner"
    )


def starting(folder):
    def help_text():
        subprocess.run([*OTFS, "--help"], capture_output=True, check=True)

    print("Starting")
    print(f"  otfs --help: {median_s(help_text):.2f} s")
    recording = ROOT / "recordings/paper"
    print(f"  the first result, warm: {np.median([first_line_s(recording) for _ in range(5)]):.2f} s")
    cold = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    for name in ("convsbl-gamp", "pursuit", "tdsbl-cf"):
        seconds = first_line_s(recording, "--detector", name, environment=cold)
        print(f"  the first result, compiling {name} after those above: {seconds:.1f} s", flush=True)


class Clock(blocks.Sink):
    def start(self):
        self.marks = []

    def consume(self, frame):
        self.marks.append(time.perf_counter())


def feed_pipe(address, count):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.sndhwm = 2
        socket.connect(address)
        samples = np.ones((LINK.frame_samples, LINK.antennas), np.complex64)
        for _ in range(count):
            socket.send(samples, copy=False)
        socket.recv()


def bare_pipe_s(folder, count=1000):
    sender = multiprocessing.get_context("fork").Process(target=feed_pipe, args=(f"ipc://{folder}/pipe", count))
    sender.start()
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.rcvhwm = 2
        socket.bind(f"ipc://{folder}/pipe")
        marks = [(socket.recv(copy=False), time.perf_counter())[1] for _ in range(count)]
        socket.send(b"")
        sender.join()
    return (marks[-1] - marks[0]) / (count - 1)


def edges(folder):
    def graph_s(*source):
        clock = Clock()
        blocks.Flowgraph().connect(*source, blocks.SfftReceiver(LINK), blocks.AngleTransform(LINK), clock).run()
        return (clock.marks[-1] - clock.marks[0]) / (len(clock.marks) - 1)

    blocks.SigmfSink(f"{folder}/own").drain(antenna_frames(LINK, FRAMES))
    Capture(folder / "plain", antenna_frames(LINK, FRAMES))
    os.sync()
    capture = blocks.SigmfSource(folder / "plain", LINK), blocks.Framer(LINK)
    own = blocks.SigmfSource(f"{folder}/own")
    pipe, *graphs = np.transpose([(bare_pipe_s(folder), graph_s(*capture), graph_s(own)) for _ in range(5)])
    print("Source, SFFT and angle transform into a null sink: the median of 5 rounds")
    show("bare ZeroMQ pipe between two processes", np.median(pipe))
    for name, graph in zip(("a plain capture, through the framer", "a recording with its truth"), graphs, strict=True):
        show(name, np.median(graph))
        low, middle, high = np.percentile(pipe / graph, [25, 50, 75])
        print(f"    {middle:.2f} of the pipe's rate in the same round; quartiles {low:.2f} and {high:.2f}")


def each_block(folder):
    def measure(name, block, frames):
        show(name, median_s(lambda: sum(1 for _ in block.process(frames)), 3) / len(frames))
        return list(block.process(frames))

    print("Each block alone, per frame")
    transmitter = blocks.DeviceTransmitter(LINK, 20)
    show("DeviceTransmitter", median_s(lambda: list(transmitter), 3) / 20)
    frames = measure("LeoChannel", blocks.LeoChannel(LINK), list(transmitter))
    measure("FrameSynchroniser, locked", blocks.FrameSynchroniser(LINK), frames)
    measure(
        "FrameSynchroniser, searching noise", blocks.FrameSynchroniser(LINK), list(antenna_frames(LINK, 3, active=0))
    )
    fast = [frame.replace(samples=frame.samples.repeat(2, 0), domain=blocks.Domain.STREAM) for frame in frames[:5]]
    measure("Resampler, from twice the rate", blocks.Resampler(LINK, 2 * LINK.sample_rate), fast)
    for block in (blocks.FrontEnd(LINK), blocks.SfftReceiver(LINK), blocks.AngleTransform(LINK)):
        frames = measure(block.name, block, frames)
    for name in (name for name in DETECTORS if not name.endswith("-plain")):
        few = frames[: {"covariance-ml": 1, "tdsbl-cf": 3}.get(name, 10)]
        measure(f"Detector, {name}", blocks.Detector(LINK, name), few)
    found = list(blocks.Detector(LINK, "pursuit").process(frames))
    measure("PacketDecoder", blocks.PacketDecoder(LINK), found)


def burst_kernels(rng):
    """The name, the operations and the action of each, on the unslotted link."""
    link = load_link(ROOT / "recordings/unslotted.toml")
    length, matched = link.frame_samples, matched_filter(link.rolloff, 2)
    stream, carrier = complex_noise(rng, (2 * length, link.antennas)), complex_noise(rng, (2 * length,))
    flops = (6 + 4 * matched.reach) * stream.size
    yield "the down-converter", flops, lambda: downconvert(stream, carrier, 1.0, matched.filters, 0.3, 2.0, length)
    values, effort = complex_noise(rng, (link.antennas, 4 * length)), plan_search(link, 2).in_subspace[False]
    flops = link.devices * 2 * length * (5 * np.log2(2 * length) + 6) + 8 * values.size  # an FFT for each pilot
    yield "the differential correlation", flops, lambda: propose(link, values, 2, effort)
    sent, ones = complex_noise(rng, (length,)), np.ones(link.doppler_bins, np.float32)
    flops = 5 * (pulse.tail(link.rolloff) // 2 + 1) * frame_series(link, sent, ones)[1:].size
    yield "the path fit's Taylor series", flops, lambda: frame_series(link, sent, ones)


def kernels(folder):
    print("The main kernels, on one core")
    jit.limit_threads(1)
    source, target, square = (
        np.ones(1 << 26, np.float32),
        np.ones(1 << 26, np.float32),
        np.ones((2000, 2000), np.float32),
    )
    bandwidth = 2 * source.nbytes / median_s(lambda: np.copyto(target, source))
    peak = 2 * len(square) ** 3 / median_s(lambda: square @ square, 3)
    print(f"  the limits: copying {bandwidth / 1e9:.0f} GB/s, OpenBLAS's matrix product {peak / 1e9:.0f} GFLOP/s")

    def arithmetic(name, flops, action):
        rate = flops / median_s(action, 21)
        print(f"  {name}: {rate / 1e9:.0f} GFLOP/s ({rate / peak:.0%} of that)")

    rng = np.random.default_rng(0)
    matrix, rows = complex_noise(rng, (75, 75)), complex_noise(rng, (15, 75, 64))
    arithmetic("the small matrix product", 8 * 75 * rows.size, lambda: products.matmul(matrix, rows))
    scanned = complex_noise(rng, (LINK.antennas, LINK.pilot_bins, LINK.doppler_bins))
    dopplers, size = len(doppler_grid(LINK)), LINK.pilot_bins
    # For each frequency: the products, their fold, a quarter of the Doppler DFT, and a share of the FFTs and powers.
    flops = 8 * LINK.doppler_bins + 2 * (LINK.doppler_bins + 1) * dopplers + (5 * np.log2(size) + 6) * dopplers
    arithmetic(
        "the activity scan",
        flops * size * LINK.antennas * LINK.devices,
        lambda: correlate(LINK, scanned, pilot_bank(LINK), size),
    )
    for name, flops, action in burst_kernels(rng):
        arithmetic(name, flops, action)
    look = complex_noise(rng, (1, 13992, 16))  # two frame times of the fleet link; half of the matrix is computed
    arithmetic("the burst search's covariance, 16 antennas", 4 * 17 * look.size, lambda: covariances(look))
    devices, taps = np.divmod(np.arange(LINK.devices * LINK.pilot_bins), LINK.pilot_bins)
    operator, observed = SensingOperator(LINK, devices, taps), memory.zeros((15, 75, 64)) + np.complex64(0.03)
    power = np.full((len(taps), 15, 64), 1e-4, np.float32)
    start = Start(np.zeros(power.shape, np.complex64), power, np.full(64, 1e-4, np.float32), 1)
    seconds = median_s(make_detector(shape=1).solver(operator, observed, start).step, 9)
    rate = 48 * power.size / seconds  # 20 bytes of each coefficient are read and written, and 4 again for the prior
    print(f"  a GAMP iteration on every tap: {1e3 * seconds:.0f} ms, {rate / 1e9:.1f} GB/s ({rate / bandwidth:.0%})")
    jit.limit_threads(jit.cores())


CASES = {"kernels": kernels, "blocks": each_block, "edges": edges, "baseline": baseline, "starting": starting}

if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        for case in sys.argv[1:] or ["kernels", "blocks", "edges"]:
            CASES[case](Path(scratch))

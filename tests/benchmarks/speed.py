"""The speed figures of docs/performance.md. Run `make bench` on an idle machine."""

import logging
import multiprocessing
import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numba
import numpy as np
import zmq
from threadpoolctl import threadpool_info, threadpool_limits

import blocks
from flowgraphs import load_scenario
from otfs_dsp import Link
from otfs_dsp.correlation import correlate
from otfs_dsp.detectors import DETECTORS, make_detector
from otfs_dsp.detectors.rows import Start
from otfs_dsp.kernels import jit, memory, simd
from otfs_dsp.sensing import SensingOperator, pilot_spectra
from tests.benchmarks.reference import PlainConvSblGamp, dense_baseline_s
from tests.support import OTFS, ROOT, angle_frames, antenna_frames, write_capture, write_link

LINK = Link()
FRAMES = 150


def median_s(action, repeats=5):
    """The median time of an action, once it has been run to warm up."""
    marks = []
    for _ in range(repeats + 1):
        action()
        marks.append(time.perf_counter())
    return float(np.median(np.diff(marks)))


def write_plain(base, frames):
    """Frames back to back as plain SigMF, with their link file. Returns the arguments that replay them."""
    with Path(f"{base}.raw").open("wb") as file:
        for frame in frames:
            frame.samples.tofile(file)
    write_capture(base, b"", {"core:num_channels": frame.link.antennas})
    Path(f"{base}.raw").replace(f"{base}.sigmf-data")
    return [str(base), "--config", str(write_link(Path(f"{base}.toml"), frame.link))]


def replay(*arguments):
    """The seconds from launch to the first result, and for each frame after that."""
    began = time.perf_counter()
    command = [*OTFS, "replay", "--json", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        marks = [time.perf_counter() for _ in process.stdout]
    assert process.returncode == 0
    return marks[0] - began, (marks[-1] - marks[0]) / (len(marks) - 1)


def show(name, seconds, baseline=None):
    ratio = f"{baseline / seconds:8.0f} x the baseline" if baseline else ""
    print(f"  {name:<52} {1e3 * seconds:9.2f} ms {1 / seconds:8.1f} /s {ratio}", flush=True)


def whole_command(recording, baseline):
    print("otfs replay --aligned, per frame, the median of 3 runs")
    starts = []
    for name in ("convsbl-gamp", "pursuit"):
        for options in ([], ["--no-decode"], ["--workers", "2"]):
            runs = np.array([replay(*recording, "--aligned", "--detector", name, *options) for _ in range(3)])
            show(" ".join([name, *options]), np.median(runs[:, 1]), baseline)
            starts += [] if options else runs[:, 0].tolist()
    print(f"  warm start to the first result: {np.median(starts):.2f} s")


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


def front_end(recording, folder):
    def graph_s(*source):
        clock = Clock()
        blocks.Flowgraph().connect(*source, blocks.SfftReceiver(LINK), blocks.AngleTransform(LINK), clock).run()
        return (clock.marks[-1] - clock.marks[0]) / (len(clock.marks) - 1)

    blocks.SigmfSink(f"{folder}/own").drain(antenna_frames(LINK, FRAMES))
    os.sync()
    capture = blocks.SigmfSource(recording[0], LINK), blocks.Framer(LINK)
    own = blocks.SigmfSource(f"{folder}/own")
    pipe, *graphs = np.transpose([(bare_pipe_s(folder), graph_s(*capture), graph_s(own)) for _ in range(15)])
    print("Source, SFFT and angle transform into a null sink: the median of 15 rounds")
    show("bare ZeroMQ pipe between two processes", np.median(pipe))
    for name, graph in zip(("a plain capture, through the framer", "a recording with its truth"), graphs, strict=True):
        show(name, np.median(graph))
        low, middle, high = np.percentile(pipe / graph, [25, 50, 75])
        print(f"    {middle:.2f} of the pipe's rate in the same round; quartiles {low:.2f} and {high:.2f}")


def each_block(baseline):
    def measure(name, block, frames, ratio=None):
        show(name, median_s(lambda: sum(1 for _ in block.process(frames)), 3) / len(frames), ratio)
        return list(block.process(frames))

    print("Each block alone, per frame")
    transmitter = blocks.DeviceTransmitter(LINK, 20)
    show("DeviceTransmitter", median_s(lambda: list(transmitter), 3) / 20)
    frames = measure("LeoChannel", blocks.LeoChannel(LINK), list(transmitter))
    measure("FrameSynchroniser, locked", blocks.FrameSynchroniser(LINK), frames)
    measure(
        "FrameSynchroniser, searching noise", blocks.FrameSynchroniser(LINK), list(antenna_frames(LINK, 5, active=0))
    )
    fast = [frame.replace(samples=frame.samples.repeat(2, 0), domain=blocks.Domain.STREAM) for frame in frames[:5]]
    measure("Resampler, from twice the rate", blocks.Resampler(LINK, 2 * LINK.sample_rate), fast)
    for block in (blocks.FrontEnd(LINK), blocks.SfftReceiver(LINK), blocks.AngleTransform(LINK)):
        frames = measure(block.name, block, frames)
    for name in DETECTORS:
        found = measure(f"Detector, {name}", blocks.Detector(LINK, name), frames, baseline)
    measure("PacketDecoder", blocks.PacketDecoder(LINK), found, baseline)
    three = Link(devices=3)
    known = blocks.Detector(three, "tdsbl-cf", known_phase=True)
    measure("Detector, tdsbl-cf, 3 of 3 devices, phase known", known, list(angle_frames(three, 5)), baseline)


def against_numpy(baseline):
    print("ConvSBL-GAMP's kernels against plain NumPy and scipy.fft")
    (frame,) = angle_frames(LINK, 1)
    every_tap = {"screen": False, "iterations": 60, "tolerance": 0}
    for label, options in (("as by default", {}), ("every tap, 60 iterations", every_tap)):
        plain, ours = (
            median_s(lambda detect=detect: detect(LINK, frame.samples[: LINK.pilot_bins]), 1 if options else 5)
            for detect in (PlainConvSblGamp(**options), make_detector(**options))
        )
        show(f"plain, {label}", plain, baseline)
        show(f"kernels, {label} ({plain / ours:.1f} x plain)", ours, baseline)


def kernels():
    print("The main kernels, on one core")
    jit.limit_threads(1)
    source, target = np.ones(1 << 26, np.float32), np.ones(1 << 26, np.float32)
    bandwidth = 2 * source.nbytes / median_s(lambda: np.copyto(target, source))
    print(f"  memory bandwidth, copying: {bandwidth / 1e9:.0f} GB/s")
    for rows in (40, LINK.devices * LINK.pilot_bins):
        devices, taps = np.divmod(np.arange(rows), rows // 10 if rows == 40 else LINK.pilot_bins)
        operator, observed = SensingOperator(LINK, devices, taps), memory.zeros((15, 75, 64)) + np.complex64(0.03)
        power = np.full((rows, 15, 64), 1e-4, np.float32)
        start = Start(np.zeros(power.shape, np.complex64), power, np.full(64, 1e-4, np.float32), 1)
        solver = make_detector(shape=1).solver(operator, observed, start)
        seconds = median_s(solver.step, 9)
        # Read and written once each: five complex and two real values per coefficient, and the two messages per cell.
        traffic = 2 * (48 * power.size + 12 * observed.size) + observed.nbytes + 2 * operator.atoms.nbytes
        flops = 16 * 64 * (operator.atoms.size + rows * 15 * 15)
        print(
            f"  a GAMP iteration on {rows} taps: {1e3 * seconds:.2f} ms, {flops / seconds / 1e9:.0f} GFLOP/s, "
            f"{traffic / seconds / 1e9:.0f} GB/s ({traffic / seconds / bandwidth:.0%} of that bandwidth)"
        )
    tiles = memory.zeros((4, 15, 75, 16))
    seconds = median_s(lambda: correlate(LINK, tiles, pilot_spectra(LINK), 69))
    print(f"  the activity scan: {1e3 * seconds:.2f} ms, in cache")
    fresh = numba.njit(simd.mix.py_func)
    fresh(*(np.zeros((5, 5), np.complex64) for _ in range(3)))
    registers = re.findall(r"(?:vfmadd\w+ps.*%([xyz]mm)|(fmla))", fresh.inspect_asm(fresh.signatures[0]))
    print(f"  the product's machine code: {len(registers)} vector multiply-adds, on {set(map(''.join, registers))}")
    jit.limit_threads(jit.cores())


def real_time(folder):
    scenario = load_scenario(ROOT / "recordings/narrowband.toml")
    link, (devices, channel) = scenario.link, scenario.emulator(400)
    recording = write_plain(folder / "narrowband", channel.process(devices))
    print("The narrow-band link, with decoding")
    for options in (["--aligned"], []):
        for name in ("convsbl-gamp", "pursuit"):
            for more in ([], ["--processes"]):
                _, seconds = replay(*recording, "--detector", name, *options, *more)
                factor = link.frame_samples / link.sample_rate / seconds
                show(" ".join([name, *options, *more, f"({factor:.2f} x real time)"]), seconds)


if __name__ == "__main__":
    logging.disable()
    dense = dense_baseline_s(LINK)
    blas = threadpool_info()[0]
    print(f"Dense baseline: {dense:.1f} s a frame ({blas['num_threads']} threads, {blas.get('architecture')} kernels)")
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        plain_recording = write_plain(Path(scratch, "default"), antenna_frames(LINK, FRAMES))
        whole_command(plain_recording, dense)
        front_end(plain_recording, scratch)
        each_block(dense)
        against_numpy(dense)
        kernels()
        real_time(Path(scratch))

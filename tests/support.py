"""Helpers that tests and benchmarks share."""

import itertools
import json
import os
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from blocks import AngleTransform, Detector, Domain, Frame, FrontEnd, SfftReceiver, Source
from flowgraphs import Scenario, load_scenario
from otfs_dsp import Link, Score, score

ROOT = Path(__file__).parent.parent
SMALL = Link(delay_bins=96, doppler_bins=9, cyclic_prefix=16, pilot_bins=30, guard_bins=12, devices=8, array=(2, 3))
NARROWBAND = load_scenario(ROOT / "recordings/narrowband.toml").link
SYSTEM_PYTHON = "/usr/bin/python3"  # which has GNU Radio
OTFS = [sys.executable, "-m", "flowgraphs.cli"]


class ListSource(Source):
    def __init__(self, frames):
        self._frames = list(frames)

    def frames(self):
        yield from self._frames


def through(frames, *blocks):
    """Frames through some blocks, lazily and with no sockets."""
    for block in blocks:
        frames = block.process(frames)
    return frames


def antenna_frames(link=SMALL, frames=3, seed=0, message=None, **scenario):
    scenario.setdefault("active", 3 if link.devices <= 10 else 10)
    return through(*Scenario(link, **scenario).emulator(frames, seed=seed, message=message))


def angle_frames(link=SMALL, frames=3, **scenario):
    return through(antenna_frames(link, frames, **scenario), FrontEnd(link), SfftReceiver(link), AngleTransform(link))


def detections(link=SMALL, frames=3, detector="convsbl-gamp", options=None, **scenario):
    return through(angle_frames(link, frames, **scenario), Detector(link, detector, **options or {}))


def total_score(frames):
    return sum((score(frame.link, frame.truth, frame.detection) for frame in frames), Score())


def chunks(link, samples, size, sample_rate=None):
    """Samples [time, antenna] as a stream."""
    for number, start in enumerate(range(0, len(samples), size)):
        yield Frame(link, Domain.STREAM, samples[start : start + size], number, start, sample_rate=sample_rate)


def same_frames(ours, theirs):
    """Whether two sequences of frames are equal in every respect."""

    def facts(frame):
        found = frame.detection
        detection = found and (found.devices, found.channel.tobytes(), found.channel.shape, found.noise_variance)
        place = frame.number, frame.sample_start, frame.lost, frame.sample_rate
        return (
            frame.link,
            frame.domain,
            frame.samples.tobytes(),
            place,
            frame.truth,
            detection,
            frame.tags,
            frame.time_ns,
        )

    return list(map(facts, ours)) == list(map(facts, theirs))


def write_capture(base, samples, fields=None, captures=()):
    """A plain SigMF recording, as another tool would write it. Samples are [time, channel], or bytes."""
    described = {"core:datatype": "cf32_le", "core:version": "1.0.0"}
    if isinstance(samples, np.ndarray):
        described["core:num_channels"] = samples.shape[1]
        samples = samples.astype("<c8").tobytes()
    document = {"global": described | (fields or {}), "captures": list(captures), "annotations": []}
    Path(f"{base}.sigmf-data").write_bytes(samples)
    Path(f"{base}.sigmf-meta").write_text(json.dumps(document))
    return Path(f"{base}.sigmf-meta")


def write_link(path, link=SMALL, more=""):
    path.write_text(
        "[link]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in link.to_dict().items()) + more
    )
    return path


def otfs(*arguments, **options):
    """Run the command as a user would."""
    options.setdefault("timeout", 240)
    return subprocess.run([*OTFS, *map(str, arguments)], capture_output=True, text=True, **options)


_ports = itertools.count(os.getpid() * 100)


def free_port():
    """A new port each time, below those that the system hands out: nothing else should take it before it is bound."""
    while True:
        port = 10_000 + next(_ports) % 20_000
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port

"""The figures of docs/algorithms.md. Run `python -m tests.benchmarks.sky [SECTION ...]`.

Every frame is synthetic and aligned. The section `directions` also takes a LOFAR station's positions, if STATION names
a .npz file that has them as `position_enu_m`. The defaults were tuned on seed 1000; these figures use another.
"""

import logging
import os
import sys
import time
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from blocks import Detector, PacketDecoder
from flowgraphs import load_scenario
from otfs_dsp import Impairments, Link, Multipath, Score
from otfs_dsp.link import SPEED_OF_LIGHT
from tests.support import ROOT, angle_frames, detections, through, total_score

SEED = int(os.environ.get("SEED", "7"))
NARROW = load_scenario(ROOT / "recordings/narrowband.toml").link
TWO_PATHS = Multipath(paths=2, doppler_spread_hz=10, fractional_delays=True)
PAPERS = ("convsbl-gamp", "tdsbl-cf", "sbl-gamp", "gmmv-amp")
CIRCLE = np.array([(np.cos(turn), np.sin(turn)) for turn in 2 * np.pi * np.arange(5) / 5]) / (4 * np.sin(np.pi / 5))
"""Five antennas, each half a wavelength from the next."""
STATION_HZ = 68.359e6
SOURCES = ((-0.311, 0.180), (-0.757, 0.369), (0.810, -0.109))
"""Cas A, Cyg A and the Sun, as LOFAR's station RS509 saw them."""


@dataclass(frozen=True)
class Altered:
    """Two paths between taps: from the `directions` of devices 0, 1 and so on, or with a Doppler rate."""

    directions: tuple = ()
    rate_hz_s: float = 0.0

    def draw(self, link, device, frame, rng):
        changes = {"direction": self.directions[device]} if self.directions else {"doppler_rate_hz_s": self.rate_hz_s}
        return tuple(replace(path, **changes) for path in TWO_PATHS.draw(link, device, frame, rng))


def a_sample(link, snr_db):
    """The paper's SNR at which each sample has this one."""
    return snr_db - 10 * np.log10(link.delay_bins / link.pilot_bins)


def strongest_pairs(frames):
    """Each found device's strongest path, and the true one's."""
    for frame in frames:
        truth = {device.id: device for device in frame.truth}
        yield from ((d.strongest, truth[d.id].strongest) for d in frame.detection.devices if d.id in truth)


def mistakes(score):
    return f"{score.misses} missed, {score.false_alarms} false"


def wideband():
    compare([("pursuit", snr, 20) for snr in (-10, 0, 10, 20)])


def wideband_cost():
    compare([(name, 10, 1 if name == "tdsbl-cf" else 4) for name in PAPERS])


def compare(cases):
    for name, snr, count in cases:
        for delays, world in (("on taps", Multipath()), ("between", Multipath(fractional_delays=True))):
            line = f"{name:<13}{snr:>4} dB, {delays:<8}"
            for link in (Link(), Link(wideband=True)):
                score, paths, seconds, detector = Score(), [], [], Detector(link, name)
                for frame in angle_frames(link, count, seed=SEED, snr_db=snr, propagation=world):
                    began = time.process_time()
                    (result,) = detector.work(frame)
                    seconds.append(time.process_time() - began)
                    score += total_score([result])
                    paths += [len(device.paths) for device in result.detection.devices]
                line += (
                    f" | {'wide' if link.wideband else 'narrow'} {score.nmse_db:6.1f} dB, {np.mean(paths):.2f} paths"
                )
                line += f", {mistakes(score)}, {1e3 * np.median(seconds):.0f} ms"
            print(line, flush=True)


def directions():
    arrays = [("circle of five", replace(NARROW, positions=CIRCLE, array=(5, 1)), TWO_PATHS, 200)]
    if station := os.environ.get("STATION"):
        positions = np.load(station)["position_enu_m"][:, :2] * STATION_HZ / SPEED_OF_LIGHT
        link = replace(NARROW, positions=positions, array=(len(positions), 1), carrier_hz=STATION_HZ, devices=3)
        arrays.append(("LOFAR station", link, Altered(SOURCES), 100))
    for label, link, world, count in arrays:
        scenario = {"seed": SEED, "active": 3, "snr_db": a_sample(link, 10), "propagation": world}
        for name in ("pursuit", *PAPERS):
            frames = list(detections(link, count if name == "pursuit" else count // 10, name, **scenario))
            errors = [np.hypot(*np.subtract(ours.direction, true.direction)) for ours, true in strongest_pairs(frames)]
            line = f"{label}, {name}: {len(errors)} directions, median error {np.median(errors):.4f}"
            print(f"{line}, worst {max(errors):.4f}; {mistakes(total_score(frames))}", flush=True)


def deliver(case, link, count, snr_db, active=3, **scenario):
    scenario |= {"seed": SEED, "active": active, "snr_db": a_sample(link, snr_db)}
    frames = list(through(detections(link, count, "pursuit", **scenario), PacketDecoder(link)))
    score, errors = total_score(frames), [abs(a.doppler_hz - b.doppler_hz) for a, b in strongest_pairs(frames)]
    line = f"{case}: {score.packets_sent - score.packets_received} of {score.packets_sent} packets lost"
    line += f", {score.wrong_payloads} wrong, {mistakes(score)}"
    print(f"{line}; Doppler error: median {np.median(errors):.1f} Hz, worst {max(errors):.1f} Hz", flush=True)


def doppler():
    link = replace(NARROW, rolloff=0.25, max_doppler_hz=45e3)
    deliver("anywhere in +-45 kHz, 10 dB a sample", link, 700, 10, propagation=TWO_PATHS)
    slow = replace(NARROW, rolloff=0.25, subcarrier_spacing_hz=453)
    deliver("600 Hz/s, frames of 77 ms, 10 dB a sample", slow, 700, 10, propagation=Altered(rate_hz_s=600))


def colour():
    for kind in ("tone", "fsk", "noise"):
        deliver(f"{kind}, 20 dB up", NARROW, 350, 15, propagation=TWO_PATHS, impairments=Impairments(interferer=kind))
    noisy = Impairments(noisy_antenna_db=30)
    deliver("one antenna 30 dB noisier, 2 devices", NARROW, 500, 15, 2, propagation=TWO_PATHS, impairments=noisy)


SECTIONS = {section.__name__: section for section in (wideband, wideband_cost, directions, doppler, colour)}

if __name__ == "__main__":
    logging.disable()
    with threadpool_limits(1):
        for section in sys.argv[1:] or SECTIONS:
            print(f"\n{section}")
            SECTIONS[section]()

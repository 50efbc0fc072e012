"""The accuracy figures of docs/results.md. Run `python -m tests.benchmarks.accuracy [SECTION ...]`.

Every frame is synthetic. The defaults were tuned on seed 1000; these figures use another.
"""

import logging
import os
import sys
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from blocks import AngleTransform, Detector, Domain, Frame, FrameSynchroniser, FrontEnd, PacketDecoder, SfftReceiver
from flowgraphs import Scenario
from flowgraphs.experiments.results import proportion
from otfs_dsp import Impairments, Link, Multipath
from otfs_dsp.channel import complex_noise
from otfs_dsp.metrics import decibels, energy
from tests.benchmarks.reference import cramer_rao_nmse, pilot_window, window_of_estimate
from tests.support import angle_frames, antenna_frames, detections, through, total_score

SEED = int(os.environ.get("SEED", "7"))
LINK = Link()
DETECTION_LINK = Link(devices=10, array=(2, 2), pilot_bins=64, guard_bins=63)
EVERY_FAULT = {
    "propagation": Multipath(fractional_delays=True, power_spread_db=10),
    "impairments": Impairments(gain_error_db=1, phase_error_deg=20, dc_offset=0.05, carrier_offset_hz=3e3, adc_bits=12),
}


@dataclass(frozen=True)
class OneDirection:
    """Every device in one direction, and every other one weaker by `loss_db`."""

    loss_db: float = 0.0

    def draw(self, link, device, frame, rng):
        direction = tuple(np.random.default_rng([SEED, frame]).uniform(-1, 1, 2).tolist())
        loss = 10 ** (-self.loss_db * (device % 2) / 20)
        return tuple(replace(p, direction=direction, gain=p.gain * loss) for p in Multipath().draw(link, 0, 0, rng))


@dataclass(frozen=True)
class TwoOnATap:
    """The second path shares the first one's delay, which is between taps."""

    def draw(self, link, device, frame, rng):
        first, second, *rest = Multipath(fractional_delays=True, independent_doppler=True).draw(link, 0, 0, rng)
        return first, replace(second, delay_s=first.delay_s), *rest


def show(case, score, note=""):
    nmse = "-" if score.nmse_db is None else f"{score.nmse_db:.1f} dB"
    errors = f"{score.misses} missed, {score.false_alarms} false in {score.decisions}"
    print(f"{case:<62} {score.frames:>5} frames  NMSE {nmse:>9}  {errors}  {note}", flush=True)


def measure(case, detector, link=LINK, frames=50, note="", **scenario):
    show(f"{detector}: {case}", total_score(detections(link, frames, detector, seed=SEED, **scenario)), note)


def paper():
    name = "convsbl-gamp"
    for snr in (10, 0, -10):
        measure(f"{snr} dB", name, snr_db=snr)
    measure("4 antennas", name, Link(array=(2, 2)))
    measure("2 of 10, 4 antennas, -5 dB", name, DETECTION_LINK, 1200, active=2, snr_db=-5)
    for factor in (1e-6, 1e6):
        scaled = (frame.replace(samples=frame.samples * factor) for frame in angle_frames(LINK, 50, seed=SEED))
        found = through(scaled, Detector(LINK))
        back = (f.replace(detection=replace(f.detection, channel=f.detection.channel / factor)) for f in found)
        show(f"{name}: input times {factor:g}", total_score(back))
    measure("noise only", name, active=0)
    measure("all zeros", name, active=0, snr_db=None)
    measure("50 of 50 active", name, frames=20, active=50)
    measure("3 of 3 active", name, Link(devices=3))
    measure("3 of 3 active, phase known", "tdsbl-cf", Link(devices=3), options={"known_phase": True})
    measure("10 dB", "tdsbl-cf", frames=20)


def bound():
    def case(label, link=LINK, snr_db=10, **scenario):
        limit = decibels(7 * link.noise_variance(snr_db) / link.antennas)
        measure(label, "pursuit", link, note=f"bound {limit:.1f} dB", snr_db=snr_db, **scenario)

    for snr in (-15, -10, 0, 10, 20, 30):
        case(f"{snr} dB", snr_db=snr)
    for side in (2, 4, 6, 12):
        case(f"{side * side} antennas", Link(array=(side, side)))
    for active in (1, 20, 40):
        case(f"{active} active", active=active)
    case("independent Dopplers", propagation=Multipath(independent_doppler=True))
    (frame,) = antenna_frames(LINK, 1, seed=SEED)
    exact = cramer_rao_nmse(LINK, frame.truth, LINK.noise_variance(10))
    print(f"exact Cramer-Rao bound of one frame at 10 dB: {decibels(exact):.2f} dB")
    measure("2 of 10, 4 antennas, -20 dB", "pursuit", DETECTION_LINK, 1200, active=2, snr_db=-20)
    measure("100 of 1000, 0 dB", "pursuit", Link(devices=1000), active=100, snr_db=0)


def false_alarms():
    for link, frames, rate in ((LINK, 1000, 1e-2), (LINK, 1000, 1e-3), (DETECTION_LINK, 5000, 1e-2)):
        found = detections(link, frames, "pursuit", {"false_alarm": rate}, seed=SEED, active=0)
        score = total_score(found)
        note = "rate {:.5f} ({:.5f} to {:.5f})".format(*proportion(score.false_alarms, score.decisions))
        show(f"pursuit: noise only, {link.antennas} antennas, configured {rate:g}", score, note)


def robustness():
    measure("2 devices in one direction", "pursuit", active=2, propagation=OneDirection())
    measure("10 in one direction, 30 dB apart", "pursuit", propagation=OneDirection(30))
    measure("powers over 30 dB", "pursuit", propagation=Multipath(power_spread_db=30))
    for label, world in (("delays between taps", Multipath(fractional_delays=True)), ("two on a tap", TwoOnATap())):
        for name in ("pursuit", "convsbl-gamp"):
            frames, errors = [], []
            for frame in detections(LINK, 50, name, seed=SEED, propagation=world):
                true, found = pilot_window(LINK, frame.truth), frame.detection
                fitted = pilot_window(LINK, found.devices) if name == "pursuit" else window_of_estimate(LINK, found)
                errors.append(energy(true - fitted) / energy(true))
                frames.append(frame)
            show(f"{name}: {label}", total_score(frames), f"pilot signal error {decibels(np.mean(errors)):.1f} dB")
    uncalibrated = Impairments(phase_error_deg=180)
    hard = {"fractional_delays": True, "power_spread_db": 30}
    for suffix, options in (("", {}), (", between taps, 30 dB spread", hard)):
        world = Multipath(**options)
        found = detections(LINK, 50, "pursuit", seed=SEED, snr_db=0, propagation=world, impairments=uncalibrated)
        show(f"pursuit: uncalibrated, 0 dB{suffix}", replace(total_score(found), active_frames=0))
        measure(f"angular spread, 0 dB{suffix}", "pursuit", snr_db=0, propagation=replace(world, angular_spread=0.1))
    for name in ("pursuit", "convsbl-gamp"):
        for snr in (10, -10):
            measure(f"20 paths, {snr} dB", name, snr_db=snr, propagation=Multipath(paths=20))
        measure("20 paths between taps", name, propagation=Multipath(paths=20, fractional_delays=True))


def capture(frames, longest_gap, **scenario):
    """A stream of frames with noise around them; and, filled in as it runs, where each starts and its truth."""
    rng, placed = np.random.default_rng(SEED), []
    transmitter, channel = Scenario(LINK, **scenario).emulator(frames, seed=SEED)
    hardware = channel.impairments

    def noise(count):
        samples = complex_noise(rng, (count, LINK.antennas), channel.noise_variance)
        return hardware.quantise(samples * channel.antenna_gains.ravel() + channel.antenna_dc.ravel())

    def stream():
        position = 0
        for frame in through(transmitter, channel):
            gap = int(rng.integers(longest_gap)) if frame.number % 10 == 0 else 0
            placed.append((position + gap, frame.truth))
            yield Frame(LINK, Domain.STREAM, np.vstack([noise(gap), frame.samples]), frame.number, position)
            position += gap + LINK.frame_samples

    return stream(), placed


def matched(frames, placed):
    """Found frames with their truth, and how many samples after the true start they were placed."""
    for frame in frames:
        start, truth = min(placed, key=lambda entry: abs(entry[0] - frame.sample_start))
        yield frame.replace(truth=truth), frame.sample_start - start


def captures():
    stream, placed = capture(1000, 6000, snr_db=-10)
    inside = [
        all(0 <= round(p.delay_s * LINK.sample_rate) - late <= LINK.guard_bins for d in frame.truth for p in d.paths)
        for frame, late in matched(through(stream, FrameSynchroniser(LINK)), placed)
    ]
    print(f"synchroniser, -10 dB: {len(inside)} of {len(placed)} found, {sum(inside)} with every path in the guard")
    for name in ("convsbl-gamp", "pursuit"):
        stream, placed = capture(100, 6000, snr_db=0, **EVERY_FAULT)
        blocks = FrameSynchroniser(LINK), FrontEnd(LINK), SfftReceiver(LINK), AngleTransform(LINK), Detector(LINK, name)
        score = total_score(frame for frame, _ in matched(through(stream, *blocks, PacketDecoder(LINK)), placed))
        packets = f"{score.packets_received} of {score.packets_sent} packets"
        show(f"{name}: every impairment, unaligned, 0 dB", replace(score, active_frames=0), packets)


def noise():
    stream = (f.replace(domain=Domain.STREAM) for f in antenna_frames(LINK, 1000, seed=SEED, active=0))
    print(
        f"synchroniser, 1000 frames' worth of noise: {sum(1 for _ in through(stream, FrameSynchroniser(LINK)))} found"
    )


def packets():
    for active, snr, frames in ((10, -12, 200), (40, 0, 50)):
        for name in ("pursuit", "convsbl-gamp"):
            found = detections(LINK, frames, name, seed=SEED, active=active, snr_db=snr)
            score = total_score(through(found, PacketDecoder(LINK)))
            lost = f"{score.packets_sent - score.packets_received} of {score.packets_sent} packets lost"
            show(f"{name}: {active} active, {snr} dB", score, f"{lost}, {score.wrong_payloads} wrong")


SECTIONS = {section.__name__: section for section in (paper, bound, false_alarms, robustness, captures, noise, packets)}

if __name__ == "__main__":
    logging.basicConfig(format="warning: %(message)s")
    with threadpool_limits(1):
        for section in sys.argv[1:] or SECTIONS:
            print(f"\n{section}")
            SECTIONS[section]()

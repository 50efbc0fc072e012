"""One frame from the real transmitter and emulator, through each curve's detector."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blocks import AngleTransform, Detector, Domain, Frame, FrontEnd, PacketDecoder, SfftReceiver
from flowgraphs.cluster import use_one_core
from flowgraphs.experiments.study import BOUNDS, TRUE_CHANNEL, Curve
from flowgraphs.scenario import Scenario
from otfs_dsp import Detection, Score, score
from otfs_dsp.bounds import parametric_bound, support_bound
from otfs_dsp.channel import angle_channel


def receive_frame(scenario: Scenario, seed: int, number: int) -> Frame:
    """Frame `number` of a scenario, in the angle domain. It depends on nothing else, so any worker may make it."""
    transmitter, channel = scenario.emulator(seed=seed)
    link, frame = scenario.link, transmitter.frame(number)
    for block in (channel, FrontEnd(link), SfftReceiver(link), AngleTransform(link)):
        (frame,) = block.process([frame])
    return frame


def run_trial(scenario: Scenario, seed: int, number: int, curves: Sequence[Curve], decode: bool) -> list[Score]:
    """Each curve's score on the same frame."""
    use_one_core()
    frame = receive_frame(scenario, seed, number)
    return [_score(scenario, frame, curve, decode) for curve in curves]


def _score(scenario: Scenario, frame: Frame, curve: Curve, decode: bool) -> Score:
    link, truth = scenario.link, frame.truth or ()
    if curve.detector in BOUNDS:
        bound = support_bound if curve.detector == BOUNDS[0] else parametric_bound
        nmse = bound(link, truth, link.noise_variance(scenario.snr_db)) if truth else 0.0
        return Score(frames=1, active_frames=int(bool(truth)), nmse_sum=float(nmse))
    if curve.detector == TRUE_CHANNEL:
        channels = np.array([angle_channel(link, device.paths) for device in truth], np.complex64)
        detection = Detection(tuple(replace(device, packet=None) for device in truth), channels)
        frame = frame.replace(domain=Domain.DETECTIONS, detection=detection)
    else:
        (frame,) = Detector(link, curve.detector, known_phase=curve.known_phase, **curve.options).process([frame])
    if decode:
        (frame,) = PacketDecoder(link).process([frame])
    assert frame.detection
    return score(link, truth, frame.detection)

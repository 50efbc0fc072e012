"""One trial: what the real transmitter and emulator give, through each curve's receiver."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from blocks import AngleTransform, Detector, Domain, Frame, FrontEnd, PacketDecoder, Port, Receiver, SfftReceiver
from flowgraphs.experiments.own_receiver import OwnReceiver
from flowgraphs.experiments.study import BOUNDS, SUM_CAPACITY, TRUE_CHANNEL, Curve, is_stream
from flowgraphs.scenario import Scenario
from otfs_dsp import Detection, Device, Link, Score, score
from otfs_dsp.bounds import parametric_bound, support_bound
from otfs_dsp.capacity import bits_a_cell, sum_capacity
from otfs_dsp.channel import angle_channel
from otfs_dsp.devices import no_detection

SLOTTED_STRETCH = 4
"""The frames in a trial of a slotted stream."""
UNSLOTTED_STRETCH = 20
"""The frame times whose bursts count in a trial of an unslotted link."""
_MARGIN = 4  # frame times before and after those, so that the bursts that count meet a steady load; a judgement


def receive_frame(scenario: Scenario, seed: int, number: int) -> Frame:
    """Frame `number` of a scenario, in the angle domain. It depends on nothing else, so any worker may make it."""
    return _to_angle(_emulate_frame(scenario, seed, number))


def _emulate_frame(scenario: Scenario, seed: int, number: int) -> Frame:
    transmitter, channel = scenario.emulator(seed=seed)
    (frame,) = channel.process([transmitter.frame(number)])
    return frame


def _to_angle(frame: Frame) -> Frame:
    link = frame.link
    for block in (FrontEnd(link), SfftReceiver(link), AngleTransform(link)):
        (frame,) = block.process([frame])
    return frame


def run_trial(scenario: Scenario, seed: int, number: int, curves: Sequence[Curve], decode: bool) -> list[Score]:
    """Each curve's score on the same frame, or on the same stretch of a stream."""
    scores: dict[int, Score] = {}
    for rate in dict.fromkeys(curve.code_rate for curve in curves):
        own = {c: curve for c, curve in enumerate(curves) if curve.code_rate == rate}
        world = replace(scenario, link=replace(scenario.link, code_rate=rate)) if rate else scenario
        trial = _Stretch(world, seed << 32 | number) if is_stream(world) else _OneFrame(world, seed, number)
        scores |= {c: trial.score(curve, decode) for c, curve in own.items()}
    return [scores[c] for c in range(len(curves))]


class _OneFrame:
    """A frame whose start the receiver is told."""

    def __init__(self, scenario: Scenario, seed: int, number: int) -> None:
        self._scenario = scenario
        self._received = _emulate_frame(scenario, seed, number)
        self._in_angle = _to_angle(self._received)

    def score(self, curve: Curve, decode: bool) -> Score:
        """One curve's score on the frame."""
        if not curve.receiver:
            return _score_detector(self._scenario, self._in_angle, curve, decode)
        link = self._scenario.link
        receiver = OwnReceiver(curve.receiver, curve.options, Port(Domain.ANTENNA_IQ, link))
        return replace(receiver.score([self._received], range(1), decode), frames=1, decisions=link.devices)


def _score_detector(scenario: Scenario, frame: Frame, curve: Curve, decode: bool) -> Score:
    """The score of a detector, or of one of IDEALS, on a frame in the angle domain."""
    link = scenario.link
    truth = frame.truth or ()
    if curve.detector in BOUNDS:
        bound = support_bound if curve.detector == BOUNDS[0] else parametric_bound
        nmse = bound(link, truth, link.noise_variance(scenario.snr_db)) if truth else 0.0
        return Score(frames=1, active_frames=int(bool(truth)), nmse_sum=float(nmse))
    if curve.detector == SUM_CAPACITY:  # as the packets that it has room for, which may be more than were sent
        room = sum_capacity(link, truth, link.noise_variance(scenario.snr_db)) / bits_a_cell(link)
        return Score(frames=1, packets_sent=len(truth), packets_received=int(room))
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


class _Stretch:
    """Some frame times of a stream. The receiver has to find the frames or bursts itself."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._link = scenario.link
        margin = 0 if self._link.slotted else _MARGIN
        length = SLOTTED_STRETCH if self._link.slotted else UNSLOTTED_STRETCH
        transmitter, channel = scenario.emulator(length + 2 * margin, seed=seed)
        self._channel = channel
        self._chunks = list(channel.process(transmitter))
        self._counted = range(margin, margin + length)

    def score(self, curve: Curve, decode: bool) -> Score:
        """One curve's score on what was sent in the frame times that count. What it never reports is missed."""
        if curve.receiver:
            total = OwnReceiver(curve.receiver, curve.options, self._channel.output).score(
                self._chunks, self._counted, decode
            )
        else:
            total = self._score_ours(curve, decode)
        decisions = len(self._counted) * self._link.air.devices
        if self._link.shared_pilots:  # one pilot can carry several bursts in a frame time
            decisions = max(decisions, total.packets_sent + total.false_alarms)
        return replace(total, frames=len(self._counted), decisions=decisions)

    def _score_ours(self, curve: Curve, decode: bool) -> Score:
        """Our blocks hand each frame's truth along with it."""
        receiver = Receiver(self._channel, curve.detector, options=curve.options, decode=decode, workers=1)
        receiver.gives_grids = False
        sent = [self._chunks[number].truth or () for number in self._counted]
        awaited = {_mark(device) for devices in sent for device in devices}
        total = Score()
        for frame in receiver.process(self._chunks):
            marks = set(map(_mark, frame.truth or ()))
            if frame.detection and (not marks or marks & awaited):
                total += score(self._link, frame.truth or (), frame.detection)
                awaited -= marks
        for devices in sent:
            total += _missed(self._link, (device for device in devices if _mark(device) in awaited))
        return total


def _mark(device: Device) -> tuple[object, ...]:
    """What tells one transmission from all others, whatever time its delays are counted from."""
    return device.id, device.packet and device.packet.payload, device.paths[0].direction


def _missed(link: Link, devices: Iterable[Device]) -> Score:
    return score(link, tuple(devices), no_detection(link))

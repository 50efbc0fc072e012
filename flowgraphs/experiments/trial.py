"""One trial: what the real transmitter and emulator give, through each curve's receiver."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from blocks import Detector, Domain, Frame, PacketDecoder, Receiver
from blocks.runtime.frame import no_grid
from flowgraphs.experiments.curve import BOUNDS, SUM_CAPACITY, TRUE_CHANNEL, Curve
from flowgraphs.experiments.emulation import Emulation, emulate
from flowgraphs.experiments.own_receiver import OwnReceiver
from flowgraphs.scenario import Scenario, in_angle_domain
from otfs_dsp import Detection, Device, Score, score
from otfs_dsp.bounds import parametric_bound, support_bound
from otfs_dsp.capacity import bits_a_cell, sum_capacity
from otfs_dsp.channel import angle_channel
from otfs_dsp.devices import no_detection
from otfs_dsp.packets.bit_errors import cell_errors


def run_trial(
    scenario: Scenario, seed: int, number: int, curves: Sequence[Curve], decode: bool, counts_bits: bool = False
) -> list[Score]:
    """Each curve's score on the same frame, or on the same stretch of a stream. Any worker may run any trial."""
    scores: dict[int, Score] = {}
    for c, first in enumerate(curves):
        if c not in scores:
            trial = _Trial(emulate(scenario, first, seed, number), decode, counts_bits)
            scores |= {i: trial.score(curve) for i, curve in enumerate(curves) if curve.emulation == first.emulation}
    return [scores[c] for c in range(len(curves))]


class _Trial:
    """A frame whose start the receiver is told, or a stretch of a stream in which it has to find what was sent."""

    def __init__(self, emulation: Emulation, decode: bool, counts_bits: bool) -> None:
        self._emulation = emulation
        self._link = emulation.scenario.link
        self._decode = decode
        self._counts_bits = counts_bits

    def score(self, curve: Curve) -> Score:
        """One curve's score on what was sent in the frame times that count. What it never reports is missed."""
        emulation = self._emulation
        if curve.receiver:
            receiver = OwnReceiver(curve, emulation.channel)
            total = receiver.score(emulation.chunks, emulation.counted, self._decode or self._counts_bits)
        elif emulation.channel.output.domain is Domain.STREAM:
            total = self._of_a_stream(curve)
        else:
            return self._of_a_frame(curve)
        decisions = len(emulation.counted) * self._link.air.devices
        if self._link.shared_pilots:  # one pilot can carry several bursts in a frame time
            decisions = max(decisions, total.packets_sent + total.false_alarms)
        return replace(total, frames=len(emulation.counted), decisions=decisions)

    @cached_property
    def _in_angle(self) -> Frame:
        return in_angle_domain(self._emulation.chunks[0])

    def _of_a_frame(self, curve: Curve) -> Score:
        """The score of a detector, or of one of IDEALS."""
        link = self._link
        frame = self._in_angle
        truth = frame.truth or ()
        noise_variance = self._emulation.channel.noise_variance
        if curve.detector in BOUNDS:
            bound = support_bound if curve.detector == BOUNDS[0] else parametric_bound
            nmse = bound(link, truth, noise_variance) if truth else 0.0
            return Score(frames=1, active_frames=int(bool(truth)), nmse_sum=float(nmse))
        if curve.detector == SUM_CAPACITY:  # as the packets that it has room for, which may be more than were sent
            room = sum_capacity(link, truth, noise_variance) / bits_a_cell(link)
            return Score(frames=1, packets_sent=len(truth), packets_received=int(room))
        if curve.detector == TRUE_CHANNEL:
            channels = np.array([angle_channel(link, device.paths) for device in truth], np.complex64)
            detection = Detection(tuple(replace(device, packet=None) for device in truth), channels)
            frame = frame.replace(domain=Domain.DETECTIONS, detection=detection)
        else:
            (frame,) = Detector(link, curve.detector, known_phase=curve.known_phase, **curve.options).process([frame])
        if self._decode:
            (frame,) = PacketDecoder(link).process([frame])
        assert frame.detection
        return self._scored(truth, frame.detection, frame.samples)

    def _of_a_stream(self, curve: Curve) -> Score:
        """Our blocks hand each frame's truth along with it."""
        emulation = self._emulation
        receiver = Receiver(emulation.channel, curve.detector, options=curve.options, decode=self._decode, workers=1)
        receiver.gives_grids = self._counts_bits
        sent = [emulation.chunks[number].truth or () for number in emulation.counted]
        awaited = {_mark(device) for devices in sent for device in devices}
        total = Score()
        for frame in receiver.process(emulation.chunks):
            marks = set(map(_mark, frame.truth or ()))
            if frame.detection and (not marks or marks & awaited):
                total += self._scored(frame.truth or (), frame.detection, frame.samples)
                awaited -= marks
        for devices in sent:
            missed = (device for device in devices if _mark(device) in awaited)
            total += self._scored(missed, no_detection(self._link), no_grid(self._link))
        return total

    def _scored(self, sent: Iterable[Device], detection: Detection, grid: np.ndarray) -> Score:
        truth = tuple(sent)
        total = score(self._link, truth, detection)
        return total + cell_errors(self._link, grid, truth, detection.devices) if self._counts_bits else total


def _mark(device: Device) -> tuple[object, ...]:
    """What tells one transmission from all others, whatever time its delays are counted from."""
    return device.id, device.packet and device.packet.payload, device.paths[0].direction

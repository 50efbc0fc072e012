"""Scores against the ground truth."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from otfs_dsp.channel import angle_channel
from otfs_dsp.devices import Detection, Device
from otfs_dsp.link import Link


@dataclass(frozen=True)
class Score:
    """Totals over some frames. Scores add, and `Score()` is zero.

    Attributes:
        frames: frames scored.
        decisions: one per device of the link and frame.
        misses: active devices that were not reported.
        false_alarms: silent devices that were.
        active_frames: frames with an active device; the others have no NMSE.
        nmse_sum: the sum over those frames of |H - estimate|^2 / |H|^2.
        packets_sent: packets in the ground truth.
        packets_received: those that came out intact.
        wrong_payloads: payloads that passed their CRC and are not what the device sent.
    """

    frames: int = 0
    decisions: int = 0
    misses: int = 0
    false_alarms: int = 0
    active_frames: int = 0
    nmse_sum: float = 0.0
    packets_sent: int = 0
    packets_received: int = 0
    wrong_payloads: int = 0

    def __add__(self, other: "Score") -> "Score":
        return Score(*(ours + theirs for ours, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def nmse_db(self) -> float | None:
        """The NMSE, averaged over frames before taking decibels."""
        return decibels(self.nmse_sum / self.active_frames) if self.active_frames else None

    @property
    def error_probability(self) -> float | None:
        """The paper's Pe: the share of activity decisions that were wrong."""
        return (self.misses + self.false_alarms) / self.decisions if self.decisions else None

    @property
    def packet_loss(self) -> float | None:
        """The share of packets sent that did not come out intact."""
        return 1 - self.packets_received / self.packets_sent if self.packets_sent else None


def score(link: Link, truth: Sequence[Device], detection: Detection) -> Score:
    """Score one frame. Of a device that is in the truth twice, only the later burst can have been found."""
    channels = {device.id: angle_channel(link, device.paths) for device in truth}
    estimates = dict(zip(detection.ids, detection.channel, strict=True))
    power = sum(map(energy, channels.values()))
    error = sum(energy(channels.get(u, 0) - estimates.get(u, 0)) for u in channels.keys() | estimates.keys())
    sent = {device.id: device.packet.payload for device in truth if device.packet}
    read = {device.id: device.packet.payload for device in detection.devices if device.packet}
    correct = [payload == sent.get(u) for u, payload in read.items() if payload is not None]
    return Score(
        frames=1,
        decisions=link.devices,
        misses=len(truth) - len(channels.keys() & estimates.keys()),
        false_alarms=len(estimates.keys() - channels.keys()),
        active_frames=int(power > 0),
        nmse_sum=error / power if power else 0.0,
        packets_sent=sum(device.packet is not None for device in truth),
        packets_received=correct.count(True),
        wrong_payloads=correct.count(False),
    )


def energy(values: np.ndarray) -> float:
    """The sum of squared magnitudes."""
    return float(np.vdot(values, values).real)


def decibels(ratio: float) -> float:
    """10 log10 of a power ratio, and -300 for nothing at all, so that it can always be written as JSON."""
    return 10 * math.log10(max(ratio, 1e-30))

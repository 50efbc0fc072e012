"""Scores against the ground truth."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from otfs_dsp.angle import steering
from otfs_dsp.channel import angle_channel, delay_taps
from otfs_dsp.compact import CompactDetection, channel_energies
from otfs_dsp.devices import Detection, Device, Path
from otfs_dsp.link import Link


@dataclass(frozen=True)
class Score:
    """Totals over some frames. Scores add, and `Score()` is zero.

    Attributes:
        frames: frames scored.
        decisions: one for each frame and device of the link; with shared pilots, for each frame and pilot.
        misses: active devices that were not reported.
        false_alarms: silent devices that were.
        active_frames: frames with an active device; the others have no NMSE.
        nmse_sum: the sum over those frames of `|H - estimate|^2 / |H|^2`.
        packets_sent: packets in the ground truth.
        packets_received: those that came out intact.
        wrong_payloads: payloads that passed their CRC and are not what the device sent.
        bits: those whose errors were counted, which only a study does.
        bit_errors: the wrong ones, with a half for each that was not given.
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
    bits: int = 0
    bit_errors: float = 0.0

    def __add__(self, other: "Score") -> "Score":
        return Score(**{name: total + getattr(other, name) for name, total in vars(self).items()})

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
    """Score one frame. Of a device that is in the truth twice, only the later burst can have been found.

    With shared pilots, a burst is found if its pilot is, and its packet is received if its id is right too. A device
    that is reported twice is found once, and is a false alarm once.
    """
    true = {_pilot(device): device for device in truth}
    found = {_pilot(device): index for index, device in enumerate(detection.devices)}
    power = 0.0
    error = 0.0
    for pilot in true.keys() | found.keys():
        paths = true[pilot].paths if pilot in true else ()
        own_power, own_error = _energies(link, paths, detection, found.get(pilot))
        outer = link.antennas * sum(abs(path.gain) ** 2 for path in paths if not _has_a_tap(link, path))
        power += own_power + outer
        error += own_error + outer
    sent = {device.id: device.packet.payload for device in truth if device.packet}
    read = {(device.id, bytes(each)) for device in detection.devices if (each := device.payload) is not None}
    correct = [payload == sent.get(sender) for sender, payload in read]
    return Score(
        frames=1,
        decisions=link.air.devices,
        misses=len(truth) - len(true.keys() & found.keys()),
        false_alarms=len(detection.devices) - len(true.keys() & found.keys()),
        active_frames=int(power > 0),
        nmse_sum=error / power if power else 0.0,
        packets_sent=sum(device.packet is not None for device in truth),
        packets_received=correct.count(True),
        wrong_payloads=correct.count(False),
    )


def _energies(link: Link, paths: Sequence[Path], detection: Detection, index: int | None) -> tuple[float, float]:
    """The energy of the channel of some true paths, and of its difference from the estimate of this `index`, if any."""
    if isinstance(detection, CompactDetection):
        if index is None:
            return channel_energies(link, paths, (), np.zeros(link.antennas))
        return channel_energies(link, paths, detection.devices[index].paths, detection.signatures[index])
    channel = angle_channel(link, paths)
    return energy(channel), energy(channel if index is None else channel - detection.channel[index])


def _has_a_tap(link: Link, path: Path) -> bool:
    """Whether a path has a place in H. One that has none is a part of the channel that no estimate can hold."""
    return abs(delay_taps(link, path)) < link.pilot_bins


def _pilot(device: Device) -> int:
    return device.id if device.pilot is None else device.pilot


def device_snr_db(link: Link, device: Device, noise_variance: float | None) -> float | None:
    """A device's power over the noise's, in one sample of one antenna. None without paths or noise to tell it by.

    A device sends a power of 1 / (Mt N). Its paths add as far as they overlap in delay, in Doppler and across the
    array. A sample is one at the link's rate, after the matched filter.
    """
    if not device.paths or not noise_variance:
        return None
    power = _power_gain(link, device.paths) / link.pilot_cells
    return decibels(power / noise_variance) if power > 0 else None


def _power_gain(link: Link, paths: Sequence[Path]) -> float:
    """The power gain of some paths together, averaged over the frame, the band and the antennas."""
    own = sum(abs(path.gain) ** 2 for path in paths)
    return own + 2 * sum(_cross_power(link, one, other) for one, other in combinations(paths, 2))


def _cross_power(link: Link, one: Path, other: Path) -> float:
    """The real part of two paths' correlation. It runs for every burst, and on scalars `math` is quicker than NumPy."""
    taps = (one.delay_s - other.delay_s) * link.sample_rate
    bins = (one.doppler_hz - other.doppler_hz) * link.frame_s
    # The raised cosine, as in `pulse.raised_cosine`:
    in_delay = _sinc(taps) * math.pi / 4 * (_sinc(link.rolloff * taps + 0.5) + _sinc(link.rolloff * taps - 0.5))
    in_doppler = _sinc(bins) * cmath.exp(1j * math.pi * bins)
    in_space = 1.0
    if one.direction != other.direction:
        in_space = np.vdot(steering(link, other.direction), steering(link, one.direction)) / link.antennas
    return float((one.gain * other.gain.conjugate() * in_delay * in_doppler * in_space).real)


def _sinc(x: float) -> float:
    return math.sin(math.pi * x) / (math.pi * x) if x else 1.0


def energy(values: np.ndarray) -> float:
    """The sum of squared magnitudes."""
    return float(np.vdot(values, values).real)


def are_finite(values: np.ndarray) -> bool:
    """Whether none is NaN or infinite. Their energy usually tells, and is quicker to find."""
    return math.isfinite(energy(values)) or bool(np.isfinite(values).all())


def zero_if_not_finite(values: np.ndarray) -> np.ndarray:
    """Contiguous values, with 0 in place of NaN and infinity."""
    values = np.ascontiguousarray(values)
    return values if are_finite(values) else np.nan_to_num(values, posinf=0, neginf=0)


def decibels(ratio: float) -> float:
    """10 log10 of a power ratio, and -300 for nothing at all, so that it can always be written as JSON."""
    return 10 * math.log10(max(ratio, 1e-30))

"""What flows along an edge."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Self

import numpy as np

from blocks.runtime.tags import plain_tags
from otfs_dsp import Detection, Device, InputError, Link
from otfs_dsp.compact import CompactDetection
from otfs_dsp.devices import brief
from otfs_dsp.metrics import device_snr_db

SATELLITE = "otfs:satellite"
"""The tag of a frame that has been through a Locator: the [latitude, longitude] below the satellite, in degrees."""
MISSED = "otfs:missed"
"""The tag of a frame that only stands for a burst that was sent and not found."""


class Domain(StrEnum):
    """What a frame's samples are, and so their axes."""

    WAVEFORMS = "device-waveforms"
    """[time, device]: one frame from each device; zeros from the silent ones.

    With shared pilots it is [time, 1]: the frames of the devices in `truth`, one after another.
    """
    STREAM = "antenna-stream"
    """[time, antenna]: any number of samples, with frames anywhere among them."""
    ANTENNA_IQ = "antenna-iq"
    """[time, antenna]: exactly one frame."""
    DELAY_DOPPLER = "delay-doppler"
    """[l, k, ny, nz]."""
    ANGLE = "delay-doppler-angle"
    """[l, k, ay, az]."""
    DETECTIONS = "detections"
    """[l, k, ay, az] again, with the frame's `detection` set. In a compact frame there is no grid: l has length 0."""

    def shape(self, link: Link) -> tuple[int, ...]:
        """The shape of a frame's samples; -1 stands for any length."""
        if self is Domain.WAVEFORMS:
            return (-1, 1) if link.shared_pilots else (link.frame_samples, link.devices)
        if self is Domain.STREAM:
            return -1, link.antennas
        if self is Domain.ANTENNA_IQ:
            return link.frame_samples, link.antennas
        return link.delay_bins, link.doppler_bins, *link.array


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """Samples, and what is known about them. Edges share samples without copying, so never change them in place.

    Attributes:
        link: the link that they belong to.
        domain: what they are.
        samples: complex64, in the shape that the domain gives.
        number: counts frames from 0 (in the stream domain, chunks).
        sample_start: the index of its first sample, as its source counts them.
        lost: how many samples of a stream are known to be missing just before this chunk.
        sample_rate: set only on a stream that is not at the link's rate.
        truth: the devices that were really active, if an emulator made the frame. For scoring alone.
        detection: what a detector found.
        tags: plain JSON values by name, such as "mine:level", which every edge and recording keeps.
        time_ns: the UTC of its first sample, in nanoseconds since 1970, if the source has a clock.
        after_break: this chunk does not follow on from the last, though no count of lost samples says so.
    """

    link: Link
    domain: Domain
    samples: np.ndarray
    number: int = 0
    sample_start: int = 0
    lost: int = 0
    sample_rate: float | None = None
    truth: tuple[Device, ...] | None = None
    detection: Detection | None = None
    tags: Mapping[str, Any] = field(default_factory=dict)
    time_ns: int | None = None
    after_break: bool = False

    def __post_init__(self) -> None:
        self._check_samples()
        self._check_tags()

    def __repr__(self) -> str:
        facts = [f"{self.number}", self.domain.value, f"samples {list(self.samples.shape)} from {self.sample_start}"]
        if self.lost:
            facts.append(f"{self.lost} lost")
        if self.after_break:
            facts.append("after a break")
        if self.sample_rate:
            facts.append(f"{self.sample_rate:.9g} S/s")
        if self.detection:
            facts.append(f"found {brief(self.detection.ids)}")
        if self.truth is not None:
            facts.append(f"{len(self.truth)} true")
        if self.tags:
            facts.append(f"tags {brief(list(self.tags), 40)}")
        return f"Frame({', '.join(facts)})"

    @property
    def is_compact(self) -> bool:
        """Whether it holds detections without their grid. Only a block that was asked for such frames gives them."""
        return self.domain is Domain.DETECTIONS and not len(self.samples)

    def snr_db(self, device: Device) -> float | None:
        """The SNR of a device that was detected, in one sample at one antenna. None if the detector cannot tell."""
        return device_snr_db(self.link, device, self.detection.noise_variance) if self.detection else None

    def replace(self, **changes: Any) -> Self:
        """A frame like this one, with some attributes changed."""
        unknown = changes.keys() - self.__dataclass_fields__.keys()
        if unknown:
            raise TypeError(f"a frame has no attribute {unknown.pop()!r}")
        frame = object.__new__(type(self))  # dataclasses.replace takes several times as long
        vars(frame).update(vars(self), **changes)
        frame._check_samples()
        frame._check_tags()
        return frame

    def _check_samples(self) -> None:
        samples = np.ascontiguousarray(self.samples, np.complex64)
        vars(self)["samples"] = samples
        if type(self.domain) is not Domain:
            vars(self)["domain"] = Domain(self.domain)
        expected = self.domain.shape(self.link)
        may_be_empty = isinstance(self.detection, CompactDetection)
        has_length = expected[0] in (-1, len(samples)) or (may_be_empty and not len(samples))
        if samples.shape[1:] != expected[1:] or not has_length:
            raise InputError(f"{self.domain} samples of this link have shape {expected}, not {samples.shape}")
        if (self.domain is Domain.DETECTIONS) != (self.detection is not None):
            raise InputError(f"a frame has a detection exactly when its domain is {Domain.DETECTIONS}")

    def _check_tags(self) -> None:
        vars(self)["tags"] = {} if type(self.tags) is dict and not self.tags else plain_tags(self.tags)


def no_grid(link: Link) -> np.ndarray:
    """The samples of a compact frame of detections, whose `detection` must be a `CompactDetection`."""
    return np.empty((0, link.doppler_bins, *link.array), np.complex64)


def is_missed_burst(frame: Frame) -> bool:
    """Whether a frame is only for scoring, and is not to be shown. On an unslotted link that needs no tag."""
    is_empty = bool(frame.truth) and frame.detection is not None and not frame.detection.devices
    return is_empty and (MISSED in frame.tags or not frame.link.slotted)

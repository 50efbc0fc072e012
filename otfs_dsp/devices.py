"""What is known about a device in one frame: as the emulator drew it, or as a detector found it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from otfs_dsp.errors import plain
from otfs_dsp.link import Link

IntOrNone: TypeAlias = int | Any
"""An int, or None in a case that the attribute's docstring names. Code that never meets that case need not check."""


@dataclass(frozen=True)
class Path:
    """One propagation path: h exp(j 2 pi nu (t - tau)) s(t - tau), with t counted from the frame's start.

    Attributes:
        delay_s: tau.
        doppler_hz: nu.
        gain: h, at antenna (0, 0).
        direction: the cosines (Oy, Oz) of its arrival.
        doppler_rate_hz_s: how fast nu changes; the path also turns by exp(j pi rate (t - tau)^2).
    """

    delay_s: float
    doppler_hz: float
    gain: complex
    direction: tuple[float, float]
    doppler_rate_hz_s: float = 0.0


@dataclass(frozen=True)
class Packet:
    """A device's message. `payload` is None when the CRC failed."""

    payload: bytes | None


@dataclass(frozen=True)
class Position:
    """A place on the ground, at a height of 0, and the ellipse of its error at one standard deviation.

    `orientation_deg` is that of the major axis, clockwise from north. 95% of errors lie within 2.45 times the ellipse.
    """

    latitude_deg: float
    longitude_deg: float
    semi_major_m: float
    semi_minor_m: float
    orientation_deg: float

    @property
    def place(self) -> tuple[float, float]:
        """(latitude, longitude) in degrees."""
        return self.latitude_deg, self.longitude_deg


@dataclass(frozen=True)
class Device:
    """An active device.

    Attributes:
        id: which device it is. On a link with shared pilots the id is in the packet, so it is None if the CRC failed.
        paths: its channel. A transmitter's truth has none, since the channel emulator draws them.
        packet: its message; None where none was sent, or no decoder has run.
        pilot: which of a link's shared pilots this burst used; None on a link without shared pilots.
        position: where it is, if a Locator has run and could tell.
    """

    id: IntOrNone
    paths: tuple[Path, ...] = ()
    packet: Packet | None = None
    pilot: IntOrNone = None
    position: Position | None = None

    def __post_init__(self) -> None:
        if type(self.id) is not int:
            vars(self)["id"] = plain(self.id)

    @property
    def payload(self) -> bytes | None:
        """That of its packet; None if it has none, or if the CRC failed."""
        return self.packet.payload if self.packet else None

    @property
    def strongest(self) -> Path:
        """The path of the largest gain."""
        return max(self.paths, key=lambda path: abs(path.gain))


@dataclass(frozen=True, eq=False, repr=False)
class Detection:
    """A detector's answer for one frame, in the units of its input.

    Attributes:
        devices: the active devices, by rising id.
        channel: their estimated H, complex64 [device, l < Mt, k, ay, az].
        noise_variance: the estimated noise per cell, or None if the detector makes no estimate.
    """

    devices: tuple[Device, ...]
    channel: np.ndarray
    noise_variance: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(devices=tuple(self.devices), noise_variance=plain(self.noise_variance))
        if "channel" in vars(self):  # a compact detection has none yet
            vars(self)["channel"] = np.asarray(self.channel)

    def __repr__(self) -> str:
        facts = [f"ids {brief(self.ids)}", f"channel {list(np.shape(self.channel))}"]
        packets = [device.packet for device in self.devices if device.packet]
        if packets:
            facts.append(f"{sum(packet.payload is not None for packet in packets)} decoded")
        if self.noise_variance is not None:
            facts.append(f"noise variance {self.noise_variance:.3g}")
        return f"Detection({', '.join(facts)})"

    @property
    def ids(self) -> list[IntOrNone]:
        """The ids of the active devices."""
        return [device.id for device in self.devices]


def by_id(devices: Iterable[Device]) -> tuple[Device, ...]:
    """Devices in the order in which frames list them: by rising id, and then those whose id is unknown."""
    return tuple(sorted(devices, key=lambda device: math.inf if device.id is None else device.id))


def no_detection(link: Link, noise_variance: float | None = None) -> Detection:
    """A detection in which no device was found."""
    return Detection((), np.zeros((0, link.pilot_bins, link.doppler_bins, *link.array), np.complex64), noise_variance)


def brief(items: Sequence[object], width: int = 50) -> str:
    """A list as text, cut to about `width` characters."""
    text = ", ".join(map(str, items))
    if len(text) <= width:
        return f"[{text}]"
    return f"[{text[:width].rsplit(', ', 1)[0]}, ... {len(items)} in all]"

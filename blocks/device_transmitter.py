"""The devices on the ground."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from blocks.runtime.block import Port, Source
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import Device, InputError, Link, Packet
from otfs_dsp.errors import check_id, check_integer, check_number
from otfs_dsp.memory_limit import check_memory
from otfs_dsp.modem import device_grid, modulate
from otfs_dsp.packets.packet import payload_limit
from otfs_dsp.packets.sending import as_payload, frame_waveform
from otfs_dsp.world.traffic import USUAL_ACTIVE, draw_starts

_RANDOM_STREAM = 1  # keeps this block's draws apart from those of a channel with the same seed
_TRAFFIC_STREAM = 11
_BYTES_PER_SAMPLE_SENT = 8 * 6  # complex64, in the few frames that an edge holds

Message = str | bytes
STARTS = "otfs:starts"
"""On an unslotted link, the tag that says how many samples into its frame time each device starts, by id."""


class DeviceTransmitter(Source):
    """In each frame, some of the link's devices send their pilot, guard and packet as OTFS.

    They are a random `active` of them, which is 10 by default, or every device if there are fewer; or else those of
    `ids`. With a `load`, they are Poisson traffic of that many bursts a frame time, from `ids` if it is given.

    On an unslotted link the traffic is always Poisson, with a `load` of `active`, or else of 1. A frame then holds the
    bursts that start in its frame time, and a tag says when. No device starts a burst before its last one has ended.
    With shared pilots, each burst has a pilot drawn at random, which its `truth` gives.

    Each sends `message` (text goes as UTF-8), or else as many random bytes as fit. For a message each, give a
    dictionary by id, or a list beside `ids`. A link too small for a packet gets random QPSK. A frame depends only on
    `seed` and its own number.
    """

    def __init__(
        self,
        link: Link,
        frames: int = 1,
        *,
        active: int | None = None,
        message: Message | Mapping[int, Message] | Sequence[Message] | None = None,
        seed: int = 0,
        ids: Iterable[int] | None = None,
        load: float | None = None,
    ) -> None:
        self.output = Port(Domain.WAVEFORMS, link)
        self.link = link
        self.length: int = check_integer("frames", frames)
        self.seed = check_integer("seed", seed)
        if ids is None and isinstance(message, Mapping):
            ids = message.keys()
        self.ids = _all_ids(link) if ids is None else _check_ids(link, ids)
        usual = min(USUAL_ACTIVE, link.devices) if ids is None else len(self.ids)
        self.active = usual if active is None else check_integer("active", active, 0, len(self.ids))
        if load is None and not link.slotted:
            load = 1 if active is None else active
        self.load = None if load is None else check_number("load", load, 0)
        if self.load and self.load > len(self.ids):
            raise InputError(f"load must be at most {len(self.ids)}, the count of devices that send, not {self.load:g}")
        if self.load:
            check_memory(_BYTES_PER_SAMPLE_SENT * self.load * link.frame_samples, f"load = {self.load:g}")
        self.message = as_payload(link, message) if isinstance(message, str | bytes | bytearray) else None
        self._messages = {} if self.message is not None or message is None else _by_id(link, self.ids, message)
        self._latest_number = -1  # the frame time whose starts were drawn last,
        self._latest_starts: dict[int, float] = {}  # and those starts

    def frames(self) -> Iterator[Frame]:
        return map(self.frame, range(self.length))

    def frame(self, number: int) -> Frame:
        """The frame of this number."""
        link = self.link
        rng = np.random.default_rng([self.seed, _RANDOM_STREAM, number])
        tags = {}
        if link.slotted:
            count = self.active if self.load is None else min(rng.poisson(self.load), len(self.ids))
            ids = rng.choice(self.ids, count, replace=False).tolist()
        else:
            starts = self._starts(number)
            ids = list(starts)
            tags[STARTS] = {str(device): start for device, start in starts.items()}
        bursts = [self._burst(device, rng) for device in sorted(ids)]
        truth = tuple(device for device, _ in bursts)
        position = number * link.frame_samples
        return Frame(link, Domain.WAVEFORMS, _pack(link, bursts), number, position, truth=truth, tags=tags)

    def _starts(self, number: int) -> dict[int, float]:
        """When each device starts in a frame time. Who is free follows from the frame time before."""
        if number < self._latest_number:
            self._latest_number = -1
            self._latest_starts = {}
        while self._latest_number < number:
            self._latest_number += 1
            rng = np.random.default_rng([self.seed, _TRAFFIC_STREAM, self._latest_number])
            self._latest_starts = draw_starts(self.link, self.ids, self.load or 0, self._latest_starts, rng)
        return self._latest_starts

    def _burst(self, sender: int, rng: np.random.Generator) -> tuple[Device, np.ndarray]:
        """What one device sends in a frame, and its samples [time]."""
        link = self.link
        pilot = int(rng.integers(link.shared_pilots)) if link.shared_pilots else None
        limit = payload_limit(link)
        if limit < 0:
            qpsk = np.exp(0.5j * np.pi * (rng.integers(4, size=(link.data_bins, link.doppler_bins)) + 0.5))
            grid = device_grid(link.air, sender if pilot is None else pilot, qpsk)
            return Device(sender, pilot=pilot), modulate(link, grid)
        message = self._messages.get(sender, self.message)
        payload = rng.bytes(limit) if message is None else message
        return Device(sender, packet=Packet(payload), pilot=pilot), frame_waveform(link, sender, payload, pilot)


def bursts_of(frame: Frame) -> list[tuple[Device, np.ndarray]]:
    """Each device that transmits in a frame of waveforms, by rising id, and its samples [time]."""
    link = frame.link
    truth = frame.truth or ()
    if link.shared_pilots:
        if len(frame.samples) != len(truth) * link.frame_samples:
            raise InputError("with shared pilots, a frame of waveforms holds one burst for each device of its truth")
        return list(zip(truth, frame.samples.reshape(len(truth), link.frame_samples), strict=True))
    known = {device.id: device for device in truth}
    active = np.flatnonzero(frame.samples.any(axis=0)).tolist()
    return [(known.get(sender, Device(sender)), frame.samples[:, sender]) for sender in active]


def _pack(link: Link, bursts: Sequence[tuple[Device, np.ndarray]]) -> np.ndarray:
    """The samples of a frame of waveforms, from which `bursts_of` gives these bursts again."""
    if link.shared_pilots:
        return np.array([waveform for _, waveform in bursts], np.complex64).reshape(-1, 1)
    waveforms = np.zeros(Domain.WAVEFORMS.shape(link), np.complex64)
    for device, waveform in bursts:
        waveforms[:, device.id] = waveform
    return waveforms


def _all_ids(link: Link) -> Sequence[int]:
    """Every id of a link. Those of a fleet are too many to list."""
    return range(link.devices) if link.shared_pilots else list(range(link.devices))


def _check_ids(link: Link, ids: Iterable[int]) -> list[int]:
    if not isinstance(ids, Iterable):
        raise InputError(f"ids must be a list of devices, not {ids!r:.40}")
    checked = [check_id("a device's id", device, link.devices) for device in ids]
    if len(set(checked)) < len(checked):
        raise InputError("ids names a device twice")
    return checked


def _by_id(link: Link, ids: Sequence[int], messages: Any) -> dict[int, bytes]:
    if isinstance(messages, Sequence) and len(messages) == len(ids):
        messages = dict(zip(ids, messages, strict=True))
    if not isinstance(messages, Mapping):
        raise InputError(f"message must be text, bytes, a dictionary by id, or one for each of the {len(ids)} ids")
    unknown = messages.keys() - set(ids)
    if unknown:
        raise InputError(f"there is a message for device {unknown.pop()!r:.20}, which is not among the ids")
    return {device: as_payload(link, message) for device, message in messages.items()}

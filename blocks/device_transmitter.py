"""The devices on the ground."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from blocks.runtime.block import Port, Source
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import Device, InputError, Link, Packet
from otfs_dsp.errors import check_integer, check_number
from otfs_dsp.modem import device_grid, modulate
from otfs_dsp.packets.packet import check_payload, encode_packet, payload_limit

_RANDOM_STREAM = 1  # keeps this block's draws apart from those of a channel with the same seed
_TRAFFIC_STREAM = 11

Message = str | bytes
STARTS = "otfs:starts"
"""On an unslotted link, the tag that says how many samples into its frame time each device starts, by id."""


class DeviceTransmitter(Source):
    """In each frame, some of the link's devices send their pilot, guard and packet as OTFS.

    They are a random `active` of them, which is 10 by default, or every device if there are fewer; or else those of
    `ids`. With a `load`, they are Poisson traffic of that many bursts a frame time, from `ids` if it is given.

    On an unslotted link the traffic is always Poisson, with a `load` of `active`, or else of 1. A frame then holds the
    bursts that start in its frame time, and a tag says when. No device starts a burst before its last one has ended.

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
        self.ids = _check_ids(link, range(link.devices) if ids is None else ids)
        usual = min(10, link.devices) if ids is None else len(self.ids)
        self.active = usual if active is None else check_integer("active", active, 0, len(self.ids))
        if load is None and not link.slotted:
            load = 1 if active is None else active
        self.load = None if load is None else check_number("load", load, 0, len(self.ids))
        self.message = _encoded(link, message) if isinstance(message, str | bytes | bytearray) else None
        self._messages = {} if self.message is not None or message is None else _by_id(link, self.ids, message)
        self._latest: tuple[int, dict[int, float]] = -1, {}

    def frames(self) -> Iterator[Frame]:
        return map(self.frame, range(self.length))

    def frame(self, number: int) -> Frame:
        """The frame of this number."""
        link, tags = self.link, {}
        rng = np.random.default_rng([self.seed, _RANDOM_STREAM, number])
        if link.slotted:
            count = self.active if self.load is None else min(rng.poisson(self.load), len(self.ids))
            ids = rng.choice(self.ids, count, replace=False).tolist()
        else:
            ids = list(starts := self._starts(number))
            tags[STARTS] = {str(device): start for device, start in starts.items()}
        waveforms = np.zeros(Domain.WAVEFORMS.shape(link), np.complex64)
        truth = []
        for device in sorted(ids):
            data, packet = self._data(device, rng)
            waveforms[:, device] = modulate(link, device_grid(link, device, data))
            truth.append(Device(device, packet=packet))
        position = number * link.frame_samples
        return Frame(link, Domain.WAVEFORMS, waveforms, number, position, truth=tuple(truth), tags=tags)

    def _starts(self, number: int) -> dict[int, float]:
        """When each device starts in a frame time. Who is free follows from the frame time before."""
        done, starts = self._latest if self._latest[0] <= number else (-1, {})
        for each in range(done + 1, number + 1):
            rng = np.random.default_rng([self.seed, _TRAFFIC_STREAM, each])
            busy_until, starts = starts, {}
            for start in np.sort(rng.uniform(0, self.link.frame_samples, rng.poisson(self.load or 0))).tolist():
                if free := [u for u in self.ids if u not in starts and busy_until.get(u, 0) <= start]:
                    starts[free[rng.integers(len(free))]] = start
        self._latest = number, starts
        return starts

    def _data(self, device: int, rng: np.random.Generator) -> tuple[np.ndarray, Packet | None]:
        link = self.link
        if payload_limit(link) < 0:
            return np.exp(0.5j * np.pi * (rng.integers(4, size=(link.data_bins, link.doppler_bins)) + 0.5)), None
        message = self._messages.get(device, self.message)
        payload = rng.bytes(payload_limit(link)) if message is None else message
        return encode_packet(link, device, payload), Packet(payload)


def _check_ids(link: Link, ids: Iterable[int]) -> list[int]:
    if not isinstance(ids, Iterable):
        raise InputError(f"ids must be a list of devices, not {ids!r:.40}")
    checked = [check_integer("a device's id", device, 0, link.devices - 1) for device in ids]
    if len(set(checked)) < len(checked):
        raise InputError("ids names a device twice")
    return checked


def _by_id(link: Link, ids: list[int], messages: Any) -> dict[int, bytes]:
    if isinstance(messages, Sequence) and len(messages) == len(ids):
        messages = dict(zip(ids, messages, strict=True))
    if not isinstance(messages, Mapping):
        raise InputError(f"message must be text, bytes, a dictionary by id, or one for each of the {len(ids)} ids")
    if strangers := messages.keys() - set(ids):
        raise InputError(f"there is a message for device {strangers.pop()!r:.20}, which is not among the ids")
    return {device: _encoded(link, message) for device, message in messages.items()}


def _encoded(link: Link, message: Any) -> bytes:
    if not isinstance(message, str | bytes | bytearray):
        raise InputError(f"a message must be text or bytes, not {message!r:.40}")
    payload = message.encode(errors="surrogateescape") if isinstance(message, str) else bytes(message)
    check_payload(link, payload)
    return payload

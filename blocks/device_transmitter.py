"""The devices on the ground."""

from collections.abc import Iterator

import numpy as np

from blocks.runtime.block import Port, Source
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import Device, Link, Packet
from otfs_dsp.errors import check_integer
from otfs_dsp.modem import device_grid, modulate
from otfs_dsp.packets.packet import check_payload, encode_packet, payload_limit

_RANDOM_STREAM = 1  # keeps this block's draws apart from those of a channel with the same seed


class DeviceTransmitter(Source):
    """In each frame, a random `active` of the link's devices send their pilot, guard and packet as OTFS.

    `active` is 10 by default, or every device if there are fewer. Each sends `message` (text goes as UTF-8), or else as
    many random bytes as fit. A link too small for a packet gets random QPSK. A frame depends only on `seed` and its
    own number.
    """

    def __init__(
        self,
        link: Link,
        frames: int = 1,
        *,
        active: int | None = None,
        message: str | bytes | None = None,
        seed: int = 0,
    ) -> None:
        self.output = Port(Domain.WAVEFORMS, link)
        self.link = link
        self.length: int = check_integer("frames", frames)
        self.active = min(10, link.devices) if active is None else check_integer("active", active, 0, link.devices)
        self.message = message.encode(errors="surrogateescape") if isinstance(message, str) else message
        self.seed = check_integer("seed", seed)
        if self.message is not None:
            check_payload(link, self.message)

    def frames(self) -> Iterator[Frame]:
        return map(self.frame, range(self.length))

    def frame(self, number: int) -> Frame:
        """The frame of this number."""
        link = self.link
        rng = np.random.default_rng([self.seed, _RANDOM_STREAM, number])
        ids = sorted(rng.choice(link.devices, self.active, replace=False).tolist())
        waveforms = np.zeros(Domain.WAVEFORMS.shape(link), np.complex64)
        truth = []
        for device in ids:
            data, packet = self._data(device, rng)
            waveforms[:, device] = modulate(link, device_grid(link, device, data))
            truth.append(Device(device, packet=packet))
        return Frame(link, Domain.WAVEFORMS, waveforms, number, number * link.frame_samples, truth=tuple(truth))

    def _data(self, device: int, rng: np.random.Generator) -> tuple[np.ndarray, Packet | None]:
        link = self.link
        if payload_limit(link) < 0:
            return np.exp(0.5j * np.pi * (rng.integers(4, size=(link.data_bins, link.doppler_bins)) + 0.5)), None
        payload = rng.bytes(payload_limit(link)) if self.message is None else self.message
        return encode_packet(link, device, payload), Packet(payload)

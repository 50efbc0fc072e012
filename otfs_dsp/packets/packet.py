"""The packet in a device's data cells. docs/waveform.md is the specification.

length | payload | CRC-32 | zeros  ->  scramble  ->  convolutional code  ->  interleave  ->  QPSK
"""

import hashlib
import zlib
from functools import lru_cache

import numpy as np

from otfs_dsp.errors import InputError
from otfs_dsp.link import Link
from otfs_dsp.packets import convolutional

_LENGTH_BYTES, _CRC_BYTES = 2, 4


def payload_limit(link: Link) -> int:
    """The most bytes that a packet of this link carries; negative if the data cells cannot hold a packet at all."""
    return min(_block_bits(link) // 8 - _LENGTH_BYTES - _CRC_BYTES, 0xFFFF)


def check_payload(link: Link, payload: bytes) -> None:
    """Refuse a payload that does not fit."""
    if payload_limit(link) < 0:
        raise InputError("this link has too few data cells for a packet")
    if len(payload) > payload_limit(link):
        raise InputError(f"the message is {len(payload)} bytes, and the limit on this link is {payload_limit(link)}")


def encode_packet(link: Link, device: int, payload: bytes) -> np.ndarray:
    """The data cells [M - Mt - Mg, N] that carry a payload, at unit power."""
    check_payload(link, payload)
    body = len(payload).to_bytes(_LENGTH_BYTES) + payload
    block = np.frombuffer(body + zlib.crc32(body).to_bytes(_CRC_BYTES), np.uint8)
    bits = np.unpackbits(block, count=_block_bits(link)) ^ _scrambler(link, device)
    return _cells(link, device, 1 - 2 * convolutional.encode(bits).astype(np.float32))


class ReceivedPacket:
    """Decodes data cells whose real and imaginary parts are log-likelihood ratios, ln P(+) / P(-).

    Attributes:
        payload: None if it fails its check.
    """

    def __init__(self, link: Link, device: int, llrs: np.ndarray) -> None:
        self._link, self._device = link, device
        self._coded = np.empty(2 * llrs.size, np.float32)
        self._coded[_interleaver(link, device)] = np.ascontiguousarray(llrs, np.complex64).view(np.float32).ravel()
        self._trellis = convolutional.Trellis(self._coded)
        block = np.packbits(self._trellis.bits() ^ _scrambler(link, device)).tobytes()
        end = _LENGTH_BYTES + int.from_bytes(block[:_LENGTH_BYTES])
        fits = end - _LENGTH_BYTES <= payload_limit(link)
        intact = fits and zlib.crc32(block[:end]).to_bytes(_CRC_BYTES) == block[end : end + _CRC_BYTES]
        self.payload = block[_LENGTH_BYTES:end] if intact else None

    def mean_cells(self, coded: bool) -> np.ndarray:
        """The cells as sent if the packet is good; otherwise their means, given the code if they are `coded`."""
        if self.payload is not None:
            return encode_packet(self._link, self._device, self.payload)
        return _cells(self._link, self._device, np.tanh((self._trellis.beliefs() if coded else self._coded) / 2))


def _block_bits(link: Link) -> int:
    """The bits that go into the encoder, before its tail: one for each data cell."""
    return link.data_bins * link.doppler_bins - convolutional.TAIL


def _cells(link: Link, device: int, signs: np.ndarray) -> np.ndarray:
    """Interleave float32 coded bits, +1 for a 0, and pair them as I and Q."""
    return (signs[_interleaver(link, device)] * np.float32(np.sqrt(0.5))).view(np.complex64).reshape(link.data_bins, -1)


@lru_cache(maxsize=1024)
def _scrambler(link: Link, device: int) -> np.ndarray:
    """Each device has its own, so that one device's packet never passes as another's."""
    stream = _hash("scrambler", link, device, _block_bits(link) // 8 + 1)
    return np.unpackbits(np.frombuffer(stream, np.uint8), count=_block_bits(link))


@lru_cache(maxsize=1024)
def _interleaver(link: Link, device: int) -> np.ndarray:
    """The coded bit that each place carries."""
    keys = np.frombuffer(_hash("interleaver", link, device, 8 * link.data_bins * link.doppler_bins), "<u4")
    return np.argsort(keys, kind="stable")


def _hash(purpose: str, link: Link, device: int, size: int) -> bytes:
    return hashlib.shake_128(f"otfs-{purpose}/{link.pilot_seed}/{device}".encode()).digest(size)

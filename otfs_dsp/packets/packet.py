"""The packet in a device's data cells. docs/waveform.md is the specification.

length | payload | CRC-32 | zeros  ->  scramble  ->  convolutional code  ->  repeat  ->  interleave  ->  modulation
"""

import zlib
from functools import lru_cache

import numpy as np

from otfs_dsp.errors import InputError
from otfs_dsp.link import Link
from otfs_dsp.modulation import modulation_of
from otfs_dsp.packets import convolutional
from otfs_dsp.sensitivity import CRC_BYTES, TAIL_BITS, block_bits, payload_limit

_EIGHT = (0o153, 0o111, 0o165, 0o173, 0o135, 0o135, 0o147, 0o137)
GENERATORS = {
    "1/2": convolutional.CCSDS,
    "1/4": (0o117, 0o127, 0o155, 0o171),
    "1/5": (0o175, 0o131, 0o135, 0o135, 0o147),
    "1/8": _EIGHT,
    "1/16": _EIGHT,
}
"""Each rate's convolutional code. Its output is repeated to fill the cells."""

_SIGNS = np.array([1, -1], np.float32)  # of a 0 and of a 1

# The limits of list decoding. Each is a judgement of time spent against packets won.
_SEARCHED_BITS = 54_000  # in all the codewords that a search tries
_MIN_LIST = 16  # codewords
_MAX_LIST = 256
_MAX_BITS_IN_DOUBT = 80  # the block's length times the variance of its cells, that a search can mend
_MAX_VARIANCE = 0.3  # of the cells, that a search can mend however short the block


def check_payload(link: Link, payload: bytes) -> None:
    """Refuse a payload that does not fit."""
    if payload_limit(link) < 0:
        raise InputError("this link has too few data cells for a packet")
    if len(payload) > payload_limit(link):
        raise InputError(f"the message is {len(payload)} bytes, and the limit on this link is {payload_limit(link)}")


def encode_packet(link: Link, device: int, payload: bytes) -> np.ndarray:
    """The data cells [M - Mt - Mg, N] that carry a payload, at unit power.

    On a link with shared pilots, `device` is the pilot, and the payload begins with the device's id.

    >>> cells = encode_packet(Link(), 3, b"hello")
    >>> cells.shape, np.sign(cells[0, :2].view(np.float32)).tolist()
    ((113, 15), [-1.0, -1.0, 1.0, -1.0])
    """
    link = link.air
    check_payload(link, payload)
    body = len(payload).to_bytes(modulation_of(link).length_bytes) + payload
    block = np.frombuffer(body + zlib.crc32(body).to_bytes(CRC_BYTES), np.uint8)
    bits = np.unpackbits(block, count=block_bits(link)) ^ _scrambler(link, device)
    coded = convolutional.encode(bits, GENERATORS[link.code_rate])
    return _cells(link, device, _SIGNS.take(coded))


def decode_packet(link: Link, device: int, cells: np.ndarray) -> bytes | None:
    """The payload in a device's equalised data cells [M - Mt - Mg, N], at any scale; None if it fails its check.

    >>> link = Link(code_rate="1/8")
    >>> cells = encode_packet(link, 3, b"hello")
    >>> noise = np.random.default_rng(0).standard_normal((2, *cells.shape)) * 0.7
    >>> decode_packet(link, 3, cells + noise[0] + 1j * noise[1]), decode_packet(link, 4, cells)
    (b'hello', None)
    """
    link = link.air
    check_payload(link, b"")
    cells = np.asarray(cells)
    shape = link.data_bins, link.doppler_bins
    if cells.dtype.kind not in "iufc":
        raise InputError(f"the data cells must be numbers, not {cells.dtype}")
    if cells.shape != shape:
        raise InputError(f"the data cells of this link have shape {shape}, not {cells.shape}")
    if not np.isfinite(cells).all():
        raise InputError("the data cells must be finite")
    packet = ReceivedPacket(link, device, cells / (np.abs(cells).max() or 1))
    packet.search()
    return packet.payload


class ReceivedPacket:
    """Decodes data cells that are scaled so that their places hold log-likelihood ratios (LLRs), ln P(0) / P(1).

    With `attempt` false the code is not consulted, which saves time on cells that are far too noisy.

    Attributes:
        payload: that of the likeliest codeword; None if it fails its check.
    """

    def __init__(self, link: Link, device: int, llrs: np.ndarray, attempt: bool = True) -> None:
        self._link = link.air
        self._device = device
        self._attempt = attempt
        llrs = np.array(llrs, np.complex64, order="C")
        if llrs.shape != (link.data_bins, link.doppler_bins):
            raise InputError(f"the data cells of this link have shape {link.data_bins, link.doppler_bins}")
        by_place = modulation_of(link).to_places(device, llrs)
        self._coded = np.bincount(_interleaver(link, device), by_place, _coded_bits(link)).astype(np.float32)
        self._trellis = convolutional.Trellis(self._coded, GENERATORS[link.code_rate])
        self.payload = self._first_intact(1) if attempt else None

    def search(self, variance: float = 0.0) -> None:
        """List decoding: try the next likeliest codewords, unless the mean cells' `variance` shows too many errors."""
        bits = block_bits(self._link)
        if self.payload is None and variance < min(_MAX_BITS_IN_DOUBT / bits, _MAX_VARIANCE):
            self.payload = self._first_intact(min(max(_SEARCHED_BITS // bits, _MIN_LIST), _MAX_LIST))

    def mean_cells(self) -> np.ndarray:
        """The cells as sent if the packet is good; otherwise their means, given the code."""
        if self.payload is not None:
            return encode_packet(self._link, self._device, self.payload)
        return _cells(self._link, self._device, self._trellis.means() if self._attempt else np.tanh(self._coded / 2))

    def _first_intact(self, count: int) -> bytes | None:
        """The payload of the first of the `count` likeliest codewords that passes its CRC."""
        limit = payload_limit(self._link)
        first = modulation_of(self._link).length_bytes
        for row in np.packbits(self._trellis.likeliest(count) ^ _scrambler(self._link, self._device), axis=1):
            block = row.tobytes()
            length = int.from_bytes(block[:first])
            end = first + length
            if length <= limit and zlib.crc32(block[:end]).to_bytes(CRC_BYTES) == block[end : end + CRC_BYTES]:
                return block[first:end]
        return None


def _cells(link: Link, device: int, signs: np.ndarray) -> np.ndarray:
    """Repeat, interleave and modulate float32 coded bits, +1 for a 0."""
    return modulation_of(link).to_cells(device, signs.take(_interleaver(link, device)))


@lru_cache(maxsize=8)
def _coded_bits(link: Link) -> int:
    """How many bits come out of the encoder, before any are repeated."""
    return (block_bits(link) + TAIL_BITS) * len(GENERATORS[link.code_rate])


@lru_cache(maxsize=1024)
def _scrambler(link: Link, device: int) -> np.ndarray:
    return modulation_of(link).scrambler(device, block_bits(link))


@lru_cache(maxsize=1024)
def _interleaver(link: Link, device: int) -> np.ndarray:
    """The coded bit that each place carries."""
    return modulation_of(link).interleaver(device) % _coded_bits(link)

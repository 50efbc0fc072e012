"""The packet in a device's data cells. docs/waveform.md is the specification.

length | payload | CRC-32 | zeros  ->  scramble  ->  convolutional code  ->  repeat  ->  interleave  ->  QPSK
"""

import hashlib
import zlib
from functools import lru_cache

import numpy as np

from otfs_dsp.errors import InputError
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.link import Link
from otfs_dsp.packets import convolutional
from otfs_dsp.sensitivity import CRC_BYTES, LENGTH_BYTES, TAIL_BITS, block_bits, payload_limit

_EIGHT = (0o153, 0o111, 0o165, 0o173, 0o135, 0o135, 0o147, 0o137)
GENERATORS = {"1/2": convolutional.CCSDS, "1/4": (0o117, 0o127, 0o155, 0o171), "1/8": _EIGHT, "1/16": _EIGHT}
"""Each rate's convolutional code. Its output is repeated to fill the cells."""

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
    body = len(payload).to_bytes(LENGTH_BYTES) + payload
    bits = _scramble(body + zlib.crc32(body).to_bytes(CRC_BYTES), _scrambler(link, device))
    coded = convolutional.encode(bits, GENERATORS[link.code_rate])
    return _cells(link, device, _signs(coded))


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
    if cells.shape != shape or cells.dtype.kind not in "iufc":
        raise InputError(f"the data cells of this link are numbers of shape {shape}, not {cells.dtype} {cells.shape}")
    if not np.isfinite(cells).all():
        raise InputError("the data cells must be finite")
    packet = ReceivedPacket(link, device, cells / (np.abs(cells).max() or 1))
    packet.search()
    return packet.payload


class ReceivedPacket:
    """Decodes data cells whose real and imaginary parts are log-likelihood ratios (LLRs), ln P(+) / P(-).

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
        self._coded = _deinterleave(llrs, _interleaver(link, device), _coded_bits(link))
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
        for row in _descramble(self._trellis.likeliest(count), _scrambler(self._link, self._device)):
            block = row.tobytes()
            length = int.from_bytes(block[:LENGTH_BYTES])
            end = LENGTH_BYTES + length
            if length <= limit and zlib.crc32(block[:end]).to_bytes(CRC_BYTES) == block[end : end + CRC_BYTES]:
                return block[LENGTH_BYTES:end]
        return None


def _cells(link: Link, device: int, signs: np.ndarray) -> np.ndarray:
    """Repeat and interleave float32 coded bits, +1 for a 0, and pair them as I and Q."""
    return _interleave(signs, _interleaver(link, device)).reshape(link.data_bins, -1)


@kernel
def _scramble(block: bytes, scrambler: np.ndarray) -> np.ndarray:
    """The bits of a block, the highest of each byte first and then zeros, each added to the scrambler's."""
    bits = scrambler.copy()
    for i in range(8 * len(block)):
        bits[i] ^= block[i >> 3] >> (7 - (i & 7)) & 1
    return bits


@kernel
def _descramble(bits: np.ndarray, scrambler: np.ndarray) -> np.ndarray:
    """The whole bytes that `_scramble` would have made each row of these bits from: [row, byte]."""
    blocks = np.zeros((len(bits), len(scrambler) // 8), np.uint8)
    for row in range(len(bits)):
        for i in range(8 * blocks.shape[1]):
            blocks[row, i >> 3] |= (bits[row, i] ^ scrambler[i]) << (7 - (i & 7))
    return blocks


@kernel
def _signs(coded: np.ndarray) -> np.ndarray:
    """+1 for each 0 and -1 for each 1, as float32."""
    signs = np.empty(len(coded), np.float32)
    for i in range(len(coded)):
        signs[i] = 1 - 2 * np.float32(coded[i])
    return signs


@kernel
def _interleave(signs: np.ndarray, interleaver: np.ndarray) -> np.ndarray:
    """The QPSK cells, at unit power, whose I and Q carry in turn the `signs` that the `interleaver` lists."""
    cells = np.empty(len(interleaver) // 2, np.complex64)
    parts = cells.view(np.float32)
    for place in range(len(parts)):
        parts[place] = signs[interleaver[place]] * np.float32(0.5**0.5)
    return cells


@kernel
def _deinterleave(llrs: np.ndarray, interleaver: np.ndarray, count: int) -> np.ndarray:
    """The LLRs of `count` coded bits, from those of the cells' I and Q. The copies of a bit add up."""
    parts = llrs.reshape(-1).view(np.float32)
    coded = np.empty(count, np.float32)
    coded.fill(0)
    for place in range(len(parts)):
        coded[interleaver[place]] += parts[place]
    return coded


@lru_cache(maxsize=8)
def _coded_bits(link: Link) -> int:
    """How many bits come out of the encoder, before any are repeated."""
    return (block_bits(link) + TAIL_BITS) * len(GENERATORS[link.code_rate])


@lru_cache(maxsize=1024)
def _scrambler(link: Link, device: int) -> np.ndarray:
    """Each device has its own, so that one device's packet never passes as another's."""
    stream = _hash("scrambler", link, device, block_bits(link) // 8 + 1)
    return np.unpackbits(np.frombuffer(stream, np.uint8), count=block_bits(link))


@lru_cache(maxsize=1024)
def _interleaver(link: Link, device: int) -> np.ndarray:
    """The coded bit that each place carries."""
    keys = np.frombuffer(_hash("interleaver", link, device, 8 * link.data_bins * link.doppler_bins), "<u4")
    return (np.argsort(keys, kind="stable") % _coded_bits(link)).astype(np.uint32)


def _hash(purpose: str, link: Link, device: int, size: int) -> bytes:
    return hashlib.shake_128(f"otfs-{purpose}/{link.pilot_seed}/{device}".encode()).digest(size)

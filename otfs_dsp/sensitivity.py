"""What a link's code can carry, and at what SNR. The search and the squelch need find nothing weaker."""

from functools import lru_cache

import numpy as np

from otfs_dsp.errors import check_number
from otfs_dsp.link import Link
from otfs_dsp.modulation import modulation_of

CRC_BYTES = 4
TAIL_BITS = 6
"""The zeros that return the convolutional encoder, of constraint length 7, to its first state."""

_LOSSES = (0.01, 0.02, 0.1, 0.5)
_THRESHOLDS_DB = {  # for each of _LOSSES, as tests/benchmarks/rates.py measures them on the default link
    "1/2": (2.8, 2.6, 2.3, 1.8),
    "1/4": (-1.1, -1.3, -1.6, -2.2),
    "1/5": (-2.1, -2.2, -2.7, -3.4),  # from recordings/sensor.toml, by the rule of `threshold_db`
    "1/8": (-4.7, -4.8, -5.2, -5.9),
    "1/16": (-8.0, -8.2, -8.8, -9.6),
}
_MEASURED_CELLS = 1695  # the default link's data cells
_DB_PER_DOUBLING = 0.45  # of the packet's length; from the same benchmark with 1178 cells


def places(link: Link) -> int:
    """How many coded bits the data cells hold."""
    return modulation_of(link).bits_a_cell * link.data_cells


@lru_cache(maxsize=16)
def block_bits(link: Link) -> int:
    """The bits that go into the encoder, before its tail."""
    return places(link) // int(link.code_rate[2:]) - TAIL_BITS


@lru_cache(maxsize=16)
def payload_limit(link: Link) -> int:
    """The most bytes that a packet of this link carries; negative if the data cells cannot hold a packet at all.

    With shared pilots, that is the message alone: the device's id takes four bytes more.
    """
    length_bytes = modulation_of(link).length_bytes
    return min(block_bits(link) // 8 - length_bytes - CRC_BYTES, 256**length_bytes - 1) - link.id_bytes


@lru_cache(maxsize=16)
def threshold_db(link: Link, loss: float = 0.02) -> float:
    """The SNR of a data cell, after combining antennas, at which a lone device loses this share of full packets.

    The channel is taken to be flat and known. It was measured for losses from 0.01 to 0.5, with 1178 and 1695 cells.

    >>> threshold_db(Link()), threshold_db(Link(code_rate="1/16"), 0.5)
    (2.6, -9.6)
    """
    check_number("loss", loss, _LOSSES[0], _LOSSES[-1])
    doublings = np.log2(max(places(link), 1) / (2 * _MEASURED_CELLS))
    measured = np.interp(np.log(loss), np.log(_LOSSES), _THRESHOLDS_DB[link.code_rate])
    fewer_bits_db = 10 * np.log10(modulation_of(link).bits_a_cell / 2)
    return float(measured + _DB_PER_DOUBLING * doublings + fewer_bits_db)


@lru_cache(maxsize=16)
def weakest_snr(link: Link) -> float:
    """The SNR of a sample, over the whole array, at which half of the packets are lost; 0 if there are no packets."""
    return 10 ** (threshold_db(link, 0.5) / 10) if payload_limit(link) >= 0 else 0.0

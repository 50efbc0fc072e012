"""The seam between a packet's coded bits and a device's signal. A link's `modulation` chooses what lies behind it.

Every modulation fills the same grid, with a pilot and with data cells of unit power. The grid's samples s[i] are sent
as x(t), which the receiver takes for the sum of s[i] g(t - i). Times are in samples of the link. Whatever is *filtered*
has been through the receiver's filter, the root raised cosine of the link's roll-off.
"""

from functools import lru_cache
from typing import Protocol

import numpy as np

from otfs_dsp.gmsk import Gmsk
from otfs_dsp.link import Link
from otfs_dsp.qpsk import Qpsk


class Modulation(Protocol):
    """One link's modulation. A *place* is where one coded bit is sent.

    Attributes:
        bits_a_cell: the places in a data cell.
        length_bytes: the size of a packet's first field, which counts its payload.
        bandwidth: that of the narrowest filter that loses next to none of the signal, in units of the link's rate.
        is_linear: x(t) is exactly that sum of pulses.
        backoff_db: how far below saturation an amplifier's mean output must be, to leak -30 dB into the next channel.
    """

    bits_a_cell: int
    length_bytes: int
    bandwidth: float
    is_linear: bool
    backoff_db: float

    def pilot_grid(self, pilot: int) -> np.ndarray:
        """A standard pilot, at a power of 1 / (Mt N) in each cell: [l < Mt, k]."""

    def scrambler(self, pilot: int, count: int) -> np.ndarray:
        """The bits that are added to a packet's before they are coded: uint8 [count]."""

    def interleaver(self, pilot: int) -> np.ndarray:
        """Which bit of the codeword, repeated until it fills them all, each place carries: [place]."""

    def to_cells(self, pilot: int, signs: np.ndarray) -> np.ndarray:
        """The data cells [data bin, k] for float32 `signs` [place]: +1 for a 0, -1 for a 1, or a mean between."""

    def to_places(self, pilot: int, cells: np.ndarray) -> np.ndarray:
        """The adjoint of `to_cells`, times the root of 2: float32 [place], from complex64 cells [data bin, k]."""

    def signal(self, samples: np.ndarray, starts: np.ndarray, step: float, count: int, filtered: bool) -> np.ndarray:
        """The true x(start + step i) of a frame's `samples`, for each of `starts` and i < count: [start, i]."""

    def pulse(self, times: np.ndarray, filtered: bool) -> np.ndarray:
        """g(t), which is real and even."""

    def pulse_tail(self, filtered: bool) -> int:
        """How many samples g lasts on each side of its centre."""

    @property
    def taps(self) -> np.ndarray:
        """The filtered pulse at whole samples, about its centre. It is just 1 if samples do not spread into others."""


@lru_cache(maxsize=16)
def modulation_of(link: Link) -> Modulation:
    """The modulation that a link names."""
    return Gmsk(link) if link.modulation == "gmsk" else Qpsk(link)


def on_the_taps(link: Link, samples: np.ndarray) -> np.ndarray:
    """What a receiver has of a frame's `samples` [time] after its filter, if it samples them at the right times."""
    taps = modulation_of(link).taps
    return samples if len(taps) == 1 else np.convolve(samples, taps, "same")

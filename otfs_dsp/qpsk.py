"""The paper's modulation: QPSK in the cells of the grid, a Gaussian pilot, and a root-raised-cosine pulse.

The pilot, scrambler and interleaver come from SHAKE-128 rather than from a library's random generator, so that stored
recordings keep decoding. docs/waveform.md is the specification.
"""

import hashlib

import numpy as np

from otfs_dsp import pulse
from otfs_dsp.link import Link


class Qpsk:
    """A `modulation.Modulation`. Places 2 i and 2 i + 1 are the I and the Q of cell i."""

    bits_a_cell = 2
    length_bytes = 2
    bandwidth = 1.25  # the usual pulse's, with room for an error in its centre
    is_linear = True
    backoff_db = 5.8  # of Rapp's amplifier, as in tests/benchmarks/sensor.py
    taps = np.ones(1, np.float32)

    def __init__(self, link: Link) -> None:
        self._link = link

    def pilot_grid(self, pilot: int) -> np.ndarray:
        """P[l, k] = sqrt(-ln((a + 1) / 2^32) / (Mt N)) exp(j 2 pi b / 2^32), for pair number l N + k of the hash."""
        link = self._link
        a, b = np.frombuffer(self._hash("pilot", pilot, 8 * link.pilot_cells), "<u4").reshape(-1, 2).T.astype(float)
        cells = np.sqrt(-np.log((a + 1) / 2**32) / link.pilot_cells) * np.exp(2j * np.pi * b / 2**32)
        return cells.reshape(link.pilot_bins, link.doppler_bins)

    def scrambler(self, pilot: int, count: int) -> np.ndarray:
        """Each pilot has its own, so that one device's packet never passes as another's."""
        return np.unpackbits(np.frombuffer(self._hash("scrambler", pilot, count // 8 + 1), np.uint8), count=count)

    def interleaver(self, pilot: int) -> np.ndarray:
        """The order of a random key for each place."""
        keys = np.frombuffer(self._hash("interleaver", pilot, 8 * self._link.data_cells), "<u4")
        return np.argsort(keys, kind="stable")

    def to_cells(self, pilot: int, signs: np.ndarray) -> np.ndarray:
        """(I + j Q) / sqrt(2)."""
        return (signs * np.float32(0.5**0.5)).view(np.complex64).reshape(self._link.data_bins, -1)

    def to_places(self, pilot: int, cells: np.ndarray) -> np.ndarray:
        """I and Q in turn."""
        return cells.reshape(-1).view(np.float32)

    def signal(self, samples: np.ndarray, starts: np.ndarray, step: float, count: int, filtered: bool) -> np.ndarray:
        """It is exactly a sum of pulses."""
        return pulse.shape(samples, self._link.rolloff, starts, step, count, filtered=filtered)

    def pulse(self, times: np.ndarray, filtered: bool) -> np.ndarray:
        """The root raised cosine, which the receiver's filter matches."""
        return (pulse.raised_cosine if filtered else pulse.root_raised_cosine)(self._link.rolloff, times)

    def pulse_tail(self, filtered: bool) -> int:
        """The same, filtered or not."""
        return pulse.tail(self._link.rolloff)

    def _hash(self, purpose: str, pilot: int, size: int) -> bytes:
        return hashlib.shake_128(f"otfs-{purpose}/{self._link.pilot_seed}/{pilot}".encode()).digest(size)

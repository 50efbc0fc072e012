"""OTFS of a constant envelope, which a common FSK radio can send. docs/gmsk.md is the specification.

Spreading the grid along its Doppler axis by a DFT undoes OTFS's own inverse DFT, so the samples become the symbols.
Those are pi/2-BPSK: s[i] = c[i] j^i / sqrt(Mt N), with c[i] = +-1. The bits (c[i] c[i - 1] > 0) make a GMSK radio send
just those samples, through Laurent's main pulse.

A microcontroller must make the same burst. So one linear congruential generator gives the pilot and scrambles the data,
and the interleaver is a fixed stride.
"""

import math
from functools import cached_property, lru_cache
from itertools import count

import numpy as np

from otfs_dsp import pulse
from otfs_dsp.errors import InputError
from otfs_dsp.gmsk_signal import REACH, main_pulse, modulate_bits
from otfs_dsp.kernels.dft import constant, dft_matrix
from otfs_dsp.link import Link
from otfs_dsp.resample import matched_filter

_MULTIPLIER = 1664525  # of the generator, modulo 2^32, from Numerical Recipes
_INCREMENT = 1013904223
_SPREAD = 2654435769  # 2^32 over the golden ratio, which sets the states of neighbouring pilots far apart
_STRIDE = 49 / 128  # of the places; it is near the golden section, so that neighbours in the code lie far apart
_OVERSAMPLING = 4  # at which the true signal is filtered; what folds back into the band is 70 dB down
_POINTS = 64  # in a sample, at which the filtered pulse is tabulated
_TAPS_EACH_SIDE = 6  # of the filtered pulse; the rest hold less than -55 dB


class Gmsk:
    """A `modulation.Modulation`. The places are the data samples, in the order in which they are sent."""

    bits_a_cell = 1
    length_bytes = 1
    bandwidth = 0.9  # it passes all but a few hundredths of the power
    is_linear = False
    backoff_db = 0.0

    def __init__(self, link: Link) -> None:
        self._link = link

    def pilot_grid(self, pilot: int) -> np.ndarray:
        """The DFT along the symbols of the pilot's samples."""
        link = self._link
        samples = _known_samples(link, pilot)[:, : link.pilot_bins]
        return np.fft.fft(samples.T.astype(complex), norm="ortho") / math.sqrt(link.pilot_cells)

    def scrambler(self, pilot: int, count: int) -> np.ndarray:
        """Zeros, since it is the coded bits that are scrambled."""
        return np.zeros(count, np.uint8)

    def interleaver(self, pilot: int) -> np.ndarray:
        """Bit b goes to the place b stride, modulo the count of places, with which the stride has no common factor."""
        places = self._link.data_cells
        stride = next(stride for stride in count(int(places * _STRIDE)) if math.gcd(stride, places) == 1)
        return np.argsort(np.arange(places) * stride % places)

    def to_cells(self, pilot: int, signs: np.ndarray) -> np.ndarray:
        """Each sign multiplies its known sample, and a DFT spreads them along Doppler."""
        known = _known_samples(self._link, pilot)[:, self._link.pilot_bins :]
        return (known * signs.reshape(known.shape)).T @ dft_matrix(len(known))

    def to_places(self, pilot: int, cells: np.ndarray) -> np.ndarray:
        """The part of each despread sample that is in phase. What its neighbours leak into it is in quadrature."""
        known = _known_samples(self._link, pilot)[:, self._link.pilot_bins :]
        samples = dft_matrix(len(known), +1) @ cells.T
        return np.float32(2**0.5) * (samples * known.conj()).real.ravel()

    def signal(self, samples: np.ndarray, starts: np.ndarray, step: float, count: int, filtered: bool) -> np.ndarray:
        """True GMSK, and not its sum of pulses."""
        if filtered:
            receiving = matched_filter(self._link.rolloff, _OVERSAMPLING)
            fine_count = _OVERSAMPLING * (len(samples) + 2)
            fine = self.signal(samples, np.array([-1]), 1 / _OVERSAMPLING, fine_count, filtered=False).T
            firsts = _OVERSAMPLING * (starts + 1)
            return np.hstack([receiving.at(fine, first, _OVERSAMPLING * step, range(count)) for first in firsts]).T
        signs = _turns(samples)
        before_first = np.complex64(samples[0] / (1j * signs[0]))
        return before_first * modulate_bits(self._link.bt, signs, np.add.outer(starts, step * np.arange(count)))

    def pulse(self, times: np.ndarray, filtered: bool) -> np.ndarray:
        """Laurent's main pulse."""
        if filtered:
            return np.interp(times, *self._filtered_pulse, left=0, right=0)
        return main_pulse(self._link.bt, times)

    def pulse_tail(self, filtered: bool) -> int:
        """Only the receiver's filter is long."""
        return pulse.tail(self._link.rolloff) if filtered else REACH

    @cached_property
    def taps(self) -> np.ndarray:
        """A sample spreads chiefly into its two neighbours."""
        return self.pulse(np.arange(-_TAPS_EACH_SIDE, _TAPS_EACH_SIDE + 1), filtered=True).astype(np.float32)

    @cached_property
    def _filtered_pulse(self) -> tuple[np.ndarray, np.ndarray]:
        """Some times, and the filtered pulse at them."""
        tail = self.pulse_tail(filtered=True) + REACH
        times = np.arange(-tail * _POINTS, tail * _POINTS + 1) / _POINTS
        main = main_pulse(self._link.bt, times[np.abs(times) <= REACH])
        return times, np.convolve(pulse.root_raised_cosine(self._link.rolloff, times), main / _POINTS, "same")


def radio_bytes(link: Link, samples: np.ndarray) -> bytes:
    """What makes a GMSK radio send a frame's `samples` [time]: a bit for each, and then zeros to fill a byte."""
    if link.modulation != "gmsk":
        raise InputError(f'only a link with modulation = "gmsk" is sent as bits, and this one has "{link.modulation}"')
    return np.packbits(_turns(samples) > 0).tobytes()


def _turns(samples: np.ndarray) -> np.ndarray:
    """Which way the phase turns on its way to each sample: +1 or -1. It starts from that of s[-1] = -j."""
    steps = samples[1:] * samples[:-1].conj()
    power = abs(samples[0]) ** 2
    if np.abs(np.abs(steps.imag) - power).max(initial=0) > 1e-3 * power:
        raise InputError("a GMSK radio cannot send this waveform: each sample must be a quarter turn from the last")
    return np.where(np.concatenate([samples[:1].real, steps.imag]) > 0, 1.0, -1.0)


@lru_cache(maxsize=1024)
def _known_samples(link: Link, pilot: int) -> np.ndarray:
    """c[i] j^i for the pilot, and for data that are all 0: [n, l < M - Mg]. A top bit of 1 makes c = -1."""
    rows = link.pilot_bins + link.data_bins
    state = (_SPREAD * (pilot + 1) + link.pilot_seed) % 2**32
    top_bits = []
    for _ in range(link.doppler_bins * rows):
        state = (_MULTIPLIER * state + _INCREMENT) % 2**32
        top_bits.append(state >> 31)
    times = np.add.outer(link.symbol_samples * np.arange(link.doppler_bins), link.cyclic_prefix + np.arange(rows))
    return constant((1 - 2 * np.reshape(top_bits, times.shape)) * np.array([1, 1j, -1, -1j])[times % 4])

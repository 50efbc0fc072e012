"""What a path makes of a device's known samples in a `Window`. At unit gain, that is the path's *atom*.

    z[l, n] = sum over paths of g x((1 + nu / fc) (t - d) + lead) exp(j 2 pi (nu u + rate u^2 / 2))

This is the model of `channel`, in a form that can be differentiated: x, which is what the device sent through the pulse
and its matched filter, is held as a `series`. nu / fc and the lead are 0 unless the link is wideband.
"""

from math import comb

import numpy as np

from otfs_dsp.detectors.pursuit.path_rows import DELAY, DOPPLER, RATE, gain_of
from otfs_dsp.detectors.pursuit.series import REACH, TERMS
from otfs_dsp.detectors.pursuit.window import Window
from otfs_dsp.kernels.interleaved_simd import WIDTH, load, multiply_add, store, zeros
from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.phasors import rotation
from otfs_dsp.kernels.products import vector_energy
from otfs_dsp.link import Link

# Term k of the series of the q-th Taylor coefficient is _BINOMIALS[q, k] series[q + k].
_BINOMIALS = np.array([[comb(q + k, q) * (q + k < TERMS) for k in range(TERMS)] for q in range(TERMS)], np.float32)


def lead_of(link: Link, direction: tuple[float, float]) -> float:
    """How many samples sooner a wave is at the array's centre than at its origin."""
    return float(link.places.mean(axis=0) @ direction) * link.sample_rate / link.carrier_hz if link.wideband else 0.0


@inner
def start_of(window: Window, tap: int) -> int:
    """Where in a series to find the window's first cell, `tap` samples late."""
    return (window.guard + REACH - tap) * window.tones.shape[1]


@inner
def atom_energy(series: np.ndarray, window: Window) -> float:
    """The energy of a path at unit gain, in the window."""
    return vector_energy(series[0, start_of(window, 0) :][: len(window.times)])


@inner
def atoms(out: np.ndarray, series: np.ndarray, window: Window, path: np.ndarray, lead: float) -> None:
    """Fill `out` [q, cell] with one path's atom, and then its Taylor coefficients in a further delay."""
    times = window.times
    slip = path[DOPPLER] * window.stretch  # samples gained in each sample
    delay = path[DELAY] - lead - slip * (window.centre - path[DELAY])  # at the window's centre
    tap = min(max(int(np.rint(delay)), -REACH), window.guard + REACH)
    start = start_of(window, tap)
    phasors = np.empty(len(times), np.complex64)
    rotation(phasors, times, path[DOPPLER], path[RATE])
    if delay == tap and slip == 0:
        for q in range(len(out)):
            for i in range(len(times)):
                out[q, i] = series[q, np.uintp(start + i)] * phasors[i]
        return
    if slip == 0:
        _shift_series(out, series, start, delay - tap, phasors)
        return
    fractions = np.empty(len(times), np.complex64)  # of a sample, by which each cell is off the tap: for I and for Q
    for i in range(len(times)):
        fraction = delay - tap - slip * window.frame * times[i]
        fractions[i] = complex(fraction, fraction)
    for q in range(len(out)):
        _sum_series(out[q].view(np.float32), series.view(np.float32), 2 * start, q, fractions.view(np.float32))
        for i in range(len(times)):
            out[q, i] *= phasors[i]


@inner
def _shift_series(out: np.ndarray, series: np.ndarray, start: int, fraction: float, phasors: np.ndarray) -> None:
    """The Taylor coefficients [q, cell] at one `fraction` of a sample, times the `phasors`. Two share each load."""
    weights = np.zeros((len(out) + 1, TERMS), np.float32)  # of each term of the series, in each coefficient
    for q in range(len(out)):
        for k in range(TERMS - q):
            weights[q, q + k] = _BINOMIALS[q, k] * fraction**k
    turns = phasors.reshape(1, -1)
    for q in range(0, len(out), 2):
        for i in range(0, len(phasors), WIDTH):
            even = odd = zeros(WIDTH)
            for term in range(TERMS):
                values = load(series, term, start + i, WIDTH)
                even = multiply_add(even, weights[q, term], values)
                odd = multiply_add(odd, weights[q + 1, term], values)
            store(out, q, i, multiply_add(zeros(WIDTH), load(turns, 0, i, WIDTH), even))
            if q + 1 < len(out):
                store(out, q + 1, i, multiply_add(zeros(WIDTH), load(turns, 0, i, WIDTH), odd))


@inner
def _sum_series(out: np.ndarray, series: np.ndarray, start: int, q: int, fractions: np.ndarray) -> None:
    """The q-th Taylor coefficient at these `fractions` of a sample, by Horner's rule, with I and Q as floats."""
    weights = np.empty(TERMS, np.float32)
    for k in range(TERMS):
        weights[k] = _BINOMIALS[q, k]
    for i in range(len(out)):
        total = np.float32(0)
        for k in range(TERMS - 1, -1, -1):
            total = total * fractions[i] + weights[k] * series[min(q + k, TERMS - 1), np.uintp(start + i)]
        out[i] = total


@kernel
def superpose(series: np.ndarray, window: Window, paths: np.ndarray, lead: float, terms: int) -> np.ndarray:
    """The waveform of some paths, as the first `terms` of its Taylor series in a further delay: [q, cell]."""
    waveform = np.empty((terms, len(window.times)), np.complex64)
    waveform.fill(0)
    own = np.empty((terms, len(window.times)), np.complex64)
    for p in range(len(paths)):
        atoms(own, series, window, paths[p], lead)
        gain = np.complex64(gain_of(paths, p))
        for q in range(terms):
            for i in range(len(window.times)):
                waveform[q, i] += gain * own[q, i]
    return waveform

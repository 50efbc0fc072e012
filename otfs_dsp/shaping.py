"""Pulse shaping at about a whole number of outputs for each sample, which a receiver does for every path it cancels.

`resample.Interpolator` picks a phase of its filter for each output. Here the phase changes so slowly that a *run* of
outputs, one sample apart, can share it. The vector lanes then hold time, which is several times quicker.
"""

import math
from functools import lru_cache

import numpy as np

from otfs_dsp.kernels.interleaved_simd import WIDTH, load, multiply_add, store, zeros
from otfs_dsp.kernels.jit import inner
from otfs_dsp.link import Link
from otfs_dsp.modulation import modulation_of

_PHASES = 1024  # between two samples; taking the nearest is good to -65 dB
MAX_RUN = 4 * WIDTH
"""The values in a run: four vectors, whose sums hide the delay of each multiply-add."""
MAX_DRIFT = 4e-3
"""In samples of the link, over a run. That is good to -50 dB."""


@lru_cache(maxsize=8)
def pulse_filters(link: Link, filtered: bool, share: float = 0.5) -> np.ndarray:
    """The pulse with this `share` of its tail, as a polyphase filter: float32 [phase, tap], with 4 k taps.

    If `filtered`, it is the pulse after its matched filter.
    """
    modulation = modulation_of(link)
    reach = 2 * math.ceil(share * modulation.pulse_tail(filtered) / 2)
    times = np.arange(_PHASES + 1)[:, None] / _PHASES - np.arange(1 - reach, reach + 1)
    return modulation.pulse(times, filtered).astype(np.float32)


@inner
def padded(samples: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """Samples [time] as `shape_row` takes them: one row, with zeros in front."""
    margin = filters.shape[1] + MAX_RUN
    row = np.zeros((1, margin + len(samples)), np.complex64)
    for t in range(len(samples)):
        row[0, np.uintp(margin + t)] = samples[t]
    return row


@inner
def shape_row(out: np.ndarray, samples: np.ndarray, filters: np.ndarray, start: float, step: float) -> None:
    """out[0, i] = x(start + step i), for the pulses x of some `padded` samples. It is quick if `step` is near 1."""
    taps = filters.shape[1]
    run = max(int(min(MAX_DRIFT / (abs(step - 1) + 1e-30), MAX_RUN)), 1)
    for i in range(0, out.shape[1], run):
        time = start + step * i + (step - 1) * (run - 1) / 2  # so that it is exact in the middle of the run
        whole = np.floor(time)
        phase = int((time - whole) * _PHASES + 0.5)
        column = int(whole) + 1 - taps // 2 + taps + MAX_RUN  # of the sample under the first tap
        sum0 = sum1 = sum2 = sum3 = zeros(WIDTH)
        if 0 <= column < samples.shape[1]:
            for j in range(taps):
                weight = filters[phase, j]
                sum0 = multiply_add(sum0, weight, load(samples, 0, column + j, WIDTH))
                sum1 = multiply_add(sum1, weight, load(samples, 0, column + j + WIDTH, WIDTH))
                sum2 = multiply_add(sum2, weight, load(samples, 0, column + j + 2 * WIDTH, WIDTH))
                sum3 = multiply_add(sum3, weight, load(samples, 0, column + j + 3 * WIDTH, WIDTH))
        # What lies past the end of a short run is overwritten by the next.
        store(out, 0, i, sum0)
        store(out, 0, i + WIDTH, sum1)
        store(out, 0, i + 2 * WIDTH, sum2)
        store(out, 0, i + 3 * WIDTH, sum3)

"""Complex exponentials in single precision, and short rows that are each scaled by one. NumPy is slow at both."""

import numpy as np

from otfs_dsp.kernels.interleaved_simd import ANTENNA_LANES, load, multiply_add, store
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.products import read_only

# The Taylor coefficients of cos x and sin x, to x^12: enough for single precision up to pi / 2.
_POWERS = np.cumprod([1.0, *(1 / np.arange(1, 13))]) * np.resize([1, 1, -1, -1], 13)
_COSINE = tuple(_POWERS[::2].astype(np.float32))
_SINE = tuple(_POWERS[1::2].astype(np.float32))


def phasors(start: float, step: float, count: int, frequency: float, rate: float = 0.0) -> np.ndarray:
    """exp(j 2 pi (frequency t + rate t^2 / 2)) at `count` times t that are `step` apart, from `start` on."""
    return _phasors(float(start), float(step), int(count), float(frequency), float(rate))


@kernel
def _phasors(start: float, step: float, count: int, frequency: float, rate: float) -> np.ndarray:
    times = np.empty(count)
    for i in range(count):
        times[i] = start + step * i
    out = np.empty(count, np.complex64)
    rotation(out, times, frequency, rate)
    return out


@kernel
def rotation(out: np.ndarray, times: np.ndarray, frequency: float, rate: float) -> None:
    """out = exp(j 2 pi (frequency t + rate t^2 / 2)) at these times.

    It squares the phasor of half the angle, found from polynomials. Those vectorise, and the C library's sine does not.
    """
    for i in range(len(out)):
        cycles = (frequency + rate / 2 * times[i]) * times[i]
        x = np.float32(np.pi * (cycles - np.rint(cycles)))
        y = x * x
        sine = x * (_SINE[0] + y * (_SINE[1] + y * (_SINE[2] + y * (_SINE[3] + y * (_SINE[4] + y * _SINE[5])))))
        tail = _COSINE[3] + y * (_COSINE[4] + y * (_COSINE[5] + y * _COSINE[6]))
        cosine = _COSINE[0] + y * (_COSINE[1] + y * (_COSINE[2] + y * tail))
        out[i] = complex(cosine * cosine - sine * sine, cosine * sine + sine * cosine)


def add_products(out: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """out[t, a] += factors[t] rows[t, a], in complex64. A single row serves for every t. Returns `out`."""
    if len(factors) != len(out) or rows.shape not in (out.shape, (1, out.shape[1])):
        raise ValueError(f"cannot add {factors.shape} times {rows.shape} to {out.shape}")
    _add_products(out, read_only(factors), read_only(rows))
    return out


@kernel
def _add_products(out: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> None:
    """out[t, a] += factors[t] rows[t, a], with no check of the shapes."""
    for t in range(len(out)):
        for a in range(0, out.shape[1], ANTENNA_LANES):
            row = load(rows, min(t, len(rows) - 1), a, ANTENNA_LANES)
            store(out, t, a, multiply_add(load(out, t, a, ANTENNA_LANES), factors[t], row))

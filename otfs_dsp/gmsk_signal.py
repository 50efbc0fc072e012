"""Gaussian minimum-shift keying (GMSK), as a common FSK radio sends it. Times are in bits.

    x(t) = exp(j pi / 2 sum over i of a[i] q(t - i + 1/2))

a[i] is +1 for a 1 and -1 for a 0. The phase pulse q rises from 0 to 1: it is the integral of one bit through a Gaussian
filter of bandwidth `bt`. Once bit i has turned the phase, x is near s[i] = j a[i] s[i - 1]. Laurent showed that x(t) is
nearly the sum of s[i] C0(t - i), for a *main pulse* C0 (IEEE Transactions on Communications 34(2), 1986).
"""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

REACH = 3
"""The bits on each side of its middle beyond which q is within 1e-9 of 0 or 1, for a `bt` of 0.3 or more."""
_POINTS = 32  # of the phase, in each bit; a straight line between them is within 0.001 radian


def phase_pulse(bt: float, times: np.ndarray) -> np.ndarray:
    """q(t), which is 1/2 at t = 0.

    >>> phase_pulse(0.5, np.array([-2, 0, 0.5, 2])).round(2)
    array([0.  , 0.5 , 0.89, 1.  ])
    """
    deviation = math.sqrt(math.log(2)) / (2 * math.pi * bt)

    def filtered_ramp(t: np.ndarray) -> np.ndarray:
        return t * ndtr(t / deviation) + deviation * np.exp(-((t / deviation) ** 2) / 2) / math.sqrt(2 * math.pi)

    return filtered_ramp(times + 0.5) - filtered_ramp(times - 0.5)


def main_pulse(bt: float, times: np.ndarray) -> np.ndarray:
    """C0(t): the product over k >= 0 of sin(pi / 2 q(k + 1/2 + t)) sin(pi / 2 q(k + 1/2 - t)).

    For a wide filter it is the half sine of minimum-shift keying:

    >>> main_pulse(100, np.array([0, 0.5, 1.5])).round(2)
    array([1.  , 0.71, 0.  ])
    """
    edges = np.arange(2 * REACH) + 0.5
    sides = np.add.outer(times, edges), np.add.outer(-times, edges)
    return np.sin(np.pi / 2 * phase_pulse(bt, np.concatenate(sides, axis=-1))).prod(axis=-1)


def modulate_bits(bt: float, signs: np.ndarray, times: np.ndarray) -> np.ndarray:
    """x at any `times`, for the `signs` a: complex64. It is keyed up during the first bit, and down after the last."""
    padded = np.pad(signs, (2 * REACH, 2 * REACH))
    # Row r holds the times from r - REACH to a bit later.
    finished = np.cumsum(padded)[: -2 * REACH] % 4  # quarter turns, by the bits that are over
    phases = finished[:, None] + sliding_window_view(padded[1:], 2 * REACH) @ _turns_within_a_bit(bt)
    places = np.clip((times + REACH) * _POINTS, 0, len(phases) * _POINTS - 1)
    whole = places.astype(np.intp)
    index = whole + whole // _POINTS  # each row has a point more, at which the next begins
    before = phases.take(index)
    radians = (np.pi / 2 * (before + (places - whole) * (phases.take(index + 1) - before))).astype(np.float32)
    keying = np.clip(np.minimum(times + 1, len(signs) - times), 0, 1).astype(np.float32)
    envelope = np.sin(np.float32(np.pi / 2) * keying)
    return np.stack([envelope * np.cos(radians), envelope * np.sin(radians)], axis=-1).view(np.complex64)[..., 0]


@lru_cache(maxsize=4)
def _turns_within_a_bit(bt: float) -> np.ndarray:
    """q of each bit that is under way, the oldest first, at the points of one bit: [bit, point]."""
    middles = np.arange(1 - REACH, REACH + 1) - 0.5
    return phase_pulse(bt, np.linspace(0, 1, _POINTS + 1) - middles[:, None])

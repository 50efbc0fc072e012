"""The CCSDS rate-1/2, K = 7 convolutional code: generators 171 and 133 (octal), the second output inverted."""

import numpy as np

from otfs_dsp.kernels.jit import kernel

TAIL = 6
_TAPS = np.array([[1, 1, 1, 1, 0, 0, 1], [1, 0, 1, 1, 0, 1, 1]], np.uint8)  # the newest bit first
_NEVER = np.float32(-1e30)
_HALF = 32  # of the states; a state is the last six bits, with the newest lowest

# The sign of each output on the branch that takes state j < 32 to state 2 j. Both generators tap the newest and the
# oldest bit, so flipping either one flips both outputs: the four branches of a butterfly share one metric.
_HISTORY = np.arange(_HALF)[:, None] >> np.arange(TAIL) & 1
_SIGNS = np.ascontiguousarray((1 - 2 * ((_HISTORY @ _TAPS[:, 1:].T + [0, 1]) % 2)).T, np.float32)


def encode(bits: np.ndarray) -> np.ndarray:
    """Two coded bits for each of `bits`, and for each of the six zeros that return the encoder to rest."""
    return ((np.stack([np.convolve(bits, taps) for taps in _TAPS], axis=1) + np.array([0, 1], np.uint8)) % 2).ravel()


class Trellis:
    """Decodes ln P(0) / P(1) of each coded bit, by Viterbi's algorithm and on request by max-log BCJR."""

    def __init__(self, llrs: np.ndarray) -> None:
        self._halves = np.multiply(llrs, 0.5, dtype=np.float32)
        self._forward = _forward(self._halves, _SIGNS)

    def bits(self) -> np.ndarray:
        """The likeliest input, without its tail."""
        return _trace_back(self._forward, self._halves, _SIGNS)[:-TAIL]

    def beliefs(self) -> np.ndarray:
        """The ratio of each coded bit, given the code and all the others."""
        return _backward(self._forward, self._halves, _SIGNS)


@kernel
def _forward(halves: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The metric of the best path into each state: [step, state]."""
    forward = np.empty((len(halves) // 2 + 1, 2 * _HALF), np.float32)
    forward[0].fill(_NEVER)
    forward[0, 0] = 0
    even, odd = np.empty(_HALF, np.float32), np.empty(_HALF, np.float32)
    for t in range(len(forward) - 1):
        x, y, base = halves[2 * t], halves[2 * t + 1], forward[t, 0]
        for j in range(_HALF):
            metric, low, high = signs[0, j] * x + signs[1, j] * y, forward[t, j] - base, forward[t, j + _HALF] - base
            even[j], odd[j] = _larger(low + metric, high - metric), _larger(low - metric, high + metric)
        for j in range(_HALF):
            forward[t + 1, 2 * j], forward[t + 1, 2 * j + 1] = even[j], odd[j]
    return forward


@kernel
def _trace_back(forward: np.ndarray, halves: np.ndarray, signs: np.ndarray) -> np.ndarray:
    bits, state = np.empty(len(forward) - 1, np.uint8), 0
    for t in range(len(bits) - 1, -1, -1):
        j, bits[t] = state >> 1, state & 1
        metric = (signs[0, j] * halves[2 * t] + signs[1, j] * halves[2 * t + 1]) * (1 - 2 * (state & 1))
        state = j if forward[t, j] + metric >= forward[t, j + _HALF] - metric else j + _HALF
    return bits


@kernel
def _backward(forward: np.ndarray, halves: np.ndarray, signs: np.ndarray) -> np.ndarray:
    beliefs = np.empty_like(halves)
    later, now = np.full(2 * _HALF, _NEVER), np.empty(2 * _HALF, np.float32)
    later[0] = 0
    best = np.empty(4, np.float32)  # the best path through each pair of coded bits: 00, 01, 10, 11
    for t in range(len(forward) - 2, -1, -1):
        x, y, base = halves[2 * t], halves[2 * t + 1], later[0]
        best.fill(_NEVER)
        for j in range(_HALF):
            metric, zero, one = signs[0, j] * x + signs[1, j] * y, later[2 * j] - base, later[2 * j + 1] - base
            now[j], now[j + _HALF] = _larger(zero + metric, one - metric), _larger(zero - metric, one + metric)
            low, high, pair = forward[t, j], forward[t, j + _HALF], 2 * (signs[0, j] < 0) + (signs[1, j] < 0)
            best[pair] = _larger(best[pair], _larger(low + zero, high + one) + metric)
            best[3 - pair] = _larger(best[3 - pair], _larger(low + one, high + zero) - metric)
        beliefs[2 * t] = _larger(best[0], best[1]) - _larger(best[2], best[3])
        beliefs[2 * t + 1] = _larger(best[0], best[2]) - _larger(best[1], best[3])
        later, now = now, later
    return beliefs


@kernel
def _larger(one: float, other: float) -> float:
    """max, without the care for NaN that keeps it from vectorising."""
    return one if one > other else other

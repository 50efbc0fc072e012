"""The CCSDS rate-1/2, K = 7 convolutional code: generators 171 and 133 (octal), the second output inverted."""

import numpy as np

from otfs_dsp.jit import kernel

TAIL = 6
_TAPS = np.array([[1, 1, 1, 1, 0, 0, 1], [1, 0, 1, 1, 0, 1, 1]], np.uint8)  # the newest bit first
_HALF = 32  # of the states; a state is the last six bits, with the newest lowest

# The sign of each output on the branch that takes state j < 32 to state 2 j. Both generators tap the newest and the
# oldest bit, so flipping either one flips both outputs: the four branches of a butterfly share one metric.
_HISTORY = np.arange(_HALF)[:, None] >> np.arange(TAIL) & 1
_SIGNS = np.ascontiguousarray((1 - 2 * ((_HISTORY @ _TAPS[:, 1:].T + [0, 1]) % 2)).T, np.float32)


def encode(bits: np.ndarray) -> np.ndarray:
    """Two coded bits for each of `bits`, and for each of the six zeros that return the encoder to rest."""
    return ((np.stack([np.convolve(bits, taps) for taps in _TAPS], axis=1) + np.array([0, 1], np.uint8)) % 2).ravel()


def decode(llrs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Max-log BCJR on ln P(0) / P(1) of each coded bit.

    Returns the bits, which are those that Viterbi's algorithm gives, and the coded bits' ratios given the code.
    """
    bits, beliefs = _forward_backward(np.ascontiguousarray(llrs, np.float32), _SIGNS)
    return bits[:-TAIL], beliefs


@kernel
def _forward_backward(llrs: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    steps, never, half = len(llrs) // 2, np.float32(-1e30), np.float32(0.5)
    first, second = signs[0], signs[1]
    forward = np.empty((steps + 1, 2 * _HALF), np.float32)
    forward[0].fill(never)
    forward[0, 0] = 0
    for t in range(steps):
        old, new, x, y = forward[t], forward[t + 1], half * llrs[2 * t], half * llrs[2 * t + 1]
        base = old[0]
        for j in range(len(first)):
            metric, low, high = first[j] * x + second[j] * y, old[j] - base, old[j + _HALF] - base
            new[2 * j], new[2 * j + 1] = max(low + metric, high - metric), max(low - metric, high + metric)
    bits, beliefs = np.empty(steps, np.uint8), np.empty(2 * steps, np.float32)
    later, now = np.full(2 * _HALF, never), np.empty(2 * _HALF, np.float32)
    later[0] = 0
    best = np.empty((6, _HALF), np.float32)  # the best path with: each value of the bit, and of each coded bit
    for t in range(steps - 1, -1, -1):
        old, x, y, base = forward[t], half * llrs[2 * t], half * llrs[2 * t + 1], later[0]
        for j in range(len(first)):
            metric, zero, one = first[j] * x + second[j] * y, later[2 * j] - base, later[2 * j + 1] - base
            now[j], now[j + _HALF] = max(zero + metric, one - metric), max(zero - metric, one + metric)
            low, high = old[j], old[j + _HALF]
            same, flipped = max(low + zero, high + one) + metric, max(low + one, high + zero) - metric
            best[0, j], best[1, j] = zero + max(low + metric, high - metric), one + max(low - metric, high + metric)
            best[2, j], best[3, j] = (same, flipped) if first[j] > 0 else (flipped, same)
            best[4, j], best[5, j] = (same, flipped) if second[j] > 0 else (flipped, same)
        bits[t] = _largest(best[1]) > _largest(best[0])
        beliefs[2 * t], beliefs[2 * t + 1] = (
            _largest(best[2]) - _largest(best[3]),
            _largest(best[4]) - _largest(best[5]),
        )
        later, now = now, later
    return bits, beliefs


@kernel
def _largest(values: np.ndarray) -> float:
    top = values[0]
    for j in range(1, _HALF):
        top = max(top, values[j])
    return top

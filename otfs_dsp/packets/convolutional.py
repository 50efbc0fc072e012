"""Convolutional codes of constraint length 7. Every second output is inverted.

A code is its generators. Each taps both the newest bit, which is its highest, and the oldest. So flipping either of
those bits flips every output, and the four branches of a butterfly share one metric. A state is the last six bits, with
the newest lowest.
"""

from functools import lru_cache

import numpy as np

from otfs_dsp.kernels.interleaved_simd import add_parts, load, multiply_add, store, sum_parts, zeros
from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.reals import deinterleave, interleave, larger
from otfs_dsp.sensitivity import TAIL_BITS as TAIL

CCSDS = (0o171, 0o133)
"""The generators of the standard code of rate 1/2."""

_HALF = 32  # of the states
_VECTOR = _HALF // 2  # lanes that hold a float for each of them. Kernels see their floats as complex pairs.
_NEVER = np.float32(-1e30)  # the metric of a state that cannot be reached
_UNUSED = np.float32(1e29)  # the cost of a place in the list that no path has taken; below that of an impossible one
_RARE = np.float32(1e-12)  # the least probability of a state, which keeps products clear of denormal numbers
_TINY = np.float32(1e-37)  # about the least normal float
_SURE = np.float32(0.9999)  # the most that one LLR is believed, so that two that disagree leave some probability
_METRICS_AT_REST = np.array([[0] + [_NEVER] * (2 * _HALF - 1)], np.float32).view(np.complex64)
_CHANCES_AT_REST = np.array([[1] + [0] * (_HALF - 1), [1] * _HALF], np.float32).view(np.complex64)
_PARENT, _STEP, _STATE = range(3)  # a detour: the path that it leaves, the step at which it does, and its state there


def encode(bits: np.ndarray, generators: tuple[int, ...] = CCSDS) -> np.ndarray:
    """A coded bit from each generator for each of `bits`, and for six zeros that bring the encoder to rest."""
    return _encode(np.array(bits, np.uint8), _outputs(generators))


class Trellis:
    """Decodes the log-likelihood ratio (LLR) of each coded bit, ln P(0) / P(1)."""

    def __init__(self, llrs: np.ndarray, generators: tuple[int, ...] = CCSDS) -> None:
        self._halves = np.multiply(llrs, 0.5, dtype=np.float32).reshape(-1, len(generators))
        self._signs = _signs(generators)

    def likeliest(self, count: int) -> np.ndarray:
        """The `count` likeliest inputs, in order and without their tails, by Viterbi's algorithm: [input, bit]."""
        return _trace_back(self._margins(), count)[:, :-TAIL]

    def means(self) -> np.ndarray:
        """P(0) - P(1) of each coded bit, given the code and every LLR, by the BCJR algorithm."""
        priors = np.tanh(self._halves) * _SURE
        return _posterior(priors, self._signs.view(np.complex64), _CHANCES_AT_REST).ravel()

    def _margins(self) -> np.ndarray:
        return _forward(self._halves, self._signs.view(np.complex64), _METRICS_AT_REST).view(np.float32)


@lru_cache(maxsize=8)
def _outputs(generators: tuple[int, ...]) -> np.ndarray:
    """The coded bits for the last seven inputs, with the newest lowest: [register, generator]."""
    taps = np.array(generators)[:, None] >> np.arange(TAIL, -1, -1) & 1
    registers = np.arange(4 * _HALF)[:, None] >> np.arange(TAIL + 1) & 1
    return ((registers @ taps.T + np.arange(len(generators))) % 2).astype(np.uint8)


@lru_cache(maxsize=8)
def _signs(generators: tuple[int, ...]) -> np.ndarray:
    """The sign of each output on the branch that takes state j < 32 to state 2 j: [generator, j]."""
    return np.ascontiguousarray(1 - 2.0 * _outputs(generators)[: 2 * _HALF : 2].T, np.float32)


@kernel
def _encode(bits: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Shift the bits and then the tail through the register, and look up its `outputs` at each step."""
    count = outputs.shape[1]
    coded = np.empty((len(bits) + TAIL) * count, np.uint8)
    register = 0
    for t in range(len(bits) + TAIL):
        register = (2 * register + (bits[t] if t < len(bits) else 0)) & (4 * _HALF - 1)
        for g in range(count):
            coded[np.uintp(t * count + g)] = outputs[np.uintp(register), g]
    return coded


@kernel
def _forward(halves: np.ndarray, signs: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Viterbi's add-compare-select, on half of each LLR [step, generator], from the path metrics `start`.

    Returns how much better the best path into state 2 j + b is from state j than from j + 32: [step, 32 b + j].
    """
    margins = np.empty((len(halves), 2 * _VECTOR), np.complex64)
    low = load(start, 0, 0, _VECTOR)  # the metrics of the states below 32
    high = load(start, 0, _VECTOR, _VECTOR)
    for t in range(len(halves)):
        metric = zeros(_VECTOR)
        for g in range(len(signs)):
            metric = multiply_add(metric, halves[t, g], load(signs, g, 0, _VECTOR))
        store(margins, t, 0, (low + metric) - (high - metric))
        store(margins, t, _VECTOR, (low - metric) - (high + metric))
        low, high = interleave(larger(low + metric, high - metric), larger(low - metric, high + metric))
    return margins


@kernel
def _trace_back(margins: np.ndarray, count: int) -> np.ndarray:
    """The `count` best paths, by the serial list Viterbi algorithm: [path, step].

    Each but the first is a detour: it follows a better path back from the end, and leaves it at one step.
    """
    steps = len(margins)
    bits = np.empty((count, steps), np.uint8)
    detours = np.empty((count, 3), np.intp)
    costs = np.empty(count, np.float32)  # how much worse each path is than the best, rising
    costs.fill(_UNUSED)
    costs[0] = 0
    for path in range(count):
        if costs[path] >= _UNUSED:
            return bits[:path]
        start = detours[path, _STEP] if path else steps
        state = detours[path, _STATE] if path else 0
        for t in range(start, steps):
            bits[path, t] = bits[detours[path, _PARENT], t]
        for t in range(start - 1, -1, -1):
            bit = state & 1
            bits[path, t] = bit
            margin = margins[t, np.uintp(bit * _HALF + (state >> 1))]
            state = (state >> 1) + (_HALF if margin < 0 else 0)
            if path < count - 1 and t >= TAIL and costs[path] + abs(margin) < costs[count - 1]:
                _queue_detour(costs, detours, costs[path] + abs(margin), path, t, state ^ _HALF)
    return bits


@inner
def _queue_detour(costs: np.ndarray, detours: np.ndarray, cost: float, parent: int, step: int, state: int) -> None:
    """Insert a detour in order of cost, somewhere after its `parent`. The costliest one drops out."""
    place = len(costs) - 1
    while place > parent + 1 and costs[place - 1] > cost:
        costs[place] = costs[place - 1]
        for i in range(3):
            detours[place, i] = detours[place - 1, i]
        place -= 1
    costs[place] = cost
    detours[place, _PARENT] = parent
    detours[place, _STEP] = step
    detours[place, _STATE] = state


@kernel
def _posterior(priors: np.ndarray, signs: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The BCJR algorithm: each coded bit's mean [step, generator], from its mean given only its own LLR.

    `start` holds the probabilities of the states at both ends, and then ones.
    """
    return _backward_pass(_forward_pass(priors, signs, start), signs, start)


@inner
def _forward_pass(priors: np.ndarray, signs: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Four vectors for each step: alpha of the states below 32 and of the rest, and gamma of two kinds of branch.

    In a butterfly, j to 2 j and j + 32 to 2 j + 1 are *straight*, and the other two are *crossed*.
    """
    kept = np.empty((len(priors), 4 * _VECTOR), np.complex64)
    none = zeros(_VECTOR)
    ones = load(start, 1, 0, _VECTOR)
    rare = _RARE * ones
    low = load(start, 0, 0, _VECTOR)
    high = none
    for t in range(len(priors)):
        straight = crossed = ones
        for g in range(len(signs)):
            agreement = priors[t, g] * load(signs, g, 0, _VECTOR)
            straight = add_parts(straight, straight, agreement)
            crossed = add_parts(crossed, crossed, none - agreement)
        straight = straight + rare
        crossed = crossed + rare
        scale = np.float32(1) / sum_parts(low + high)
        store(kept, t, 0, scale * low)
        store(kept, t, _VECTOR, scale * high)
        store(kept, t, 2 * _VECTOR, straight)
        store(kept, t, 3 * _VECTOR, crossed)
        even = add_parts(add_parts(none, low, straight), high, crossed)
        odd = add_parts(add_parts(none, low, crossed), high, straight)
        low, high = interleave(multiply_add(rare, scale, even), multiply_add(rare, scale, odd))
    return kept


@inner
def _backward_pass(kept: np.ndarray, signs: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Carry beta back, for the even states and the odd, and join it with the `_forward_pass` to give the means."""
    means = np.empty((len(kept), len(signs)), np.float32)
    none = zeros(_VECTOR)
    rare = _RARE * load(start, 1, 0, _VECTOR)
    even = load(start, 0, 0, _VECTOR)
    odd = none
    for t in range(len(kept) - 1, -1, -1):
        low = load(kept, t, 0, _VECTOR)
        high = load(kept, t, _VECTOR, _VECTOR)
        straight = load(kept, t, 2 * _VECTOR, _VECTOR)
        crossed = load(kept, t, 3 * _VECTOR, _VECTOR)
        went_straight = add_parts(none, straight, add_parts(add_parts(none, low, even), high, odd))
        went_across = add_parts(none, crossed, add_parts(add_parts(none, low, odd), high, even))
        weight = np.float32(1) / (sum_parts(went_straight + went_across) + _TINY)
        for g in range(len(signs)):
            means[t, g] = weight * sum_parts(add_parts(none, went_straight - went_across, load(signs, g, 0, _VECTOR)))
        scale = np.float32(1) / sum_parts(even + odd)
        low = add_parts(add_parts(none, even, straight), odd, crossed)
        high = add_parts(add_parts(none, even, crossed), odd, straight)
        even, odd = deinterleave(multiply_add(rare, scale, low), multiply_add(rare, scale, high))
    return means

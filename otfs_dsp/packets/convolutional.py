"""Convolutional codes of constraint length 7. Every second output is inverted.

A code is its generators. Each taps both the newest bit, which is its highest, and the oldest. So flipping either of
those bits flips every output, and the four branches of a butterfly share one metric. A state is the last six bits, with
the newest lowest.
"""

from functools import cached_property, lru_cache

import numpy as np

from otfs_dsp.kernels.jit import inlined, kernel

CCSDS = (0o171, 0o133)
TAIL = 6
_HALF = 32  # of the states
_NEVER = np.float32(-1e30)
_RARE = np.float32(1e-12)  # the least probability of a state, which keeps products clear of denormal numbers
_SURE = np.float32(0.9999)


def encode(bits: np.ndarray, generators: tuple[int, ...] = CCSDS) -> np.ndarray:
    """A coded bit from each generator for each of `bits`, and for six zeros that bring the encoder to rest."""
    registers = np.convolve(bits, 2.0 ** np.arange(TAIL + 1)).astype(np.intp)
    return _outputs(generators).take(registers, axis=0).ravel()


class Trellis:
    """Decodes ln P(0) / P(1) of each coded bit."""

    def __init__(self, llrs: np.ndarray, generators: tuple[int, ...] = CCSDS) -> None:
        self._halves = np.multiply(llrs, 0.5, dtype=np.float32).reshape(-1, len(generators))
        self._signs = _signs(generators)

    def bits(self) -> np.ndarray:
        """The likeliest input, without its tail, by Viterbi's algorithm."""
        return self.likeliest(1)[0]

    def likeliest(self, count: int) -> np.ndarray:
        """The `count` likeliest inputs, in order and without their tails: [input, bit]."""
        return _trace_back(self._margins, count)[:, :-TAIL]

    def means(self) -> np.ndarray:
        """P(0) - P(1) of each coded bit, given the code and every ratio, by the BCJR algorithm."""
        return _posterior(np.clip(np.tanh(self._halves), -_SURE, _SURE), self._signs).ravel()

    def beliefs(self) -> np.ndarray:
        """For each coded bit, the log ratio of the likeliest codewords with a 0 and a 1 there: max-log BCJR."""
        steps, states = len(self._halves), np.arange(2 * _HALF)
        shortfalls = np.full(2 * _HALF, np.inf)  # of the best path through each state, against the best of all
        shortfalls[0] = 0
        signs = np.concatenate([self._signs[:, states // 2] * (1 - 2 * (states % 2))] * 2, axis=1)
        signs[:, 2 * _HALF :] *= -1
        beliefs = np.empty(self._halves.shape)
        for t in range(steps - 1, -1, -1):
            margins = self._margins[t].reshape(2, _HALF).T.ravel()
            branches = np.concatenate([shortfalls + np.maximum(side * margins, 0) for side in (-1, 1)])
            zero, one = (np.where(signs == side, branches, np.inf).min(axis=1) for side in (1, -1))
            beliefs[t], shortfalls = one - zero, branches.reshape(-1, 2).min(axis=1)
        return beliefs.ravel()

    @cached_property
    def _margins(self) -> np.ndarray:
        return _forward(self._halves, self._signs)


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
def _forward(halves: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """How much better the best path into state 2 j + b is from state j than from j + 32: [step, 32 b + j]."""
    margins = np.empty((len(halves), 2 * _HALF), np.float32)
    best, later, metrics = np.empty(2 * _HALF, np.float32), np.empty(2 * _HALF, np.float32), np.empty(_HALF, np.float32)
    for j in range(2 * _HALF):
        best[j] = _NEVER if j else 0
    for t in range(len(halves)):
        base = best[0]
        for j in range(_HALF):
            metrics[j] = 0
        for g in range(len(signs)):
            half = halves[t, g]
            for j in range(_HALF):
                metrics[j] += signs[g, j] * half
        for j in range(_HALF):
            metric, low, high = metrics[j], best[j] - base, best[j + _HALF] - base
            later[j], later[j + _HALF] = _larger(low + metric, high - metric), _larger(low - metric, high + metric)
            margins[t, j], margins[t, j + _HALF] = low - high + (metric + metric), low - high - (metric + metric)
        for j in range(_HALF):
            best[2 * j], best[2 * j + 1] = later[j], later[j + _HALF]
    return margins


@kernel
def _trace_back(margins: np.ndarray, count: int) -> np.ndarray:
    """The best paths. Each but the first follows a better one back from the end, and leaves it at one step.

    The detours that may yet be wanted wait in order of their cost.
    """
    steps = len(margins)
    bits = np.empty((count, steps), np.uint8)
    costs, origins = np.empty(count, np.float32), np.empty((count, 3), np.intp)  # the parent, the step, the state there
    for path in range(count):
        costs[path] = -_NEVER / 2 if path else 0
    for path in range(count):
        if costs[path] >= -_NEVER / 2:
            return bits[:path]
        start, state = (origins[path, 1], origins[path, 2]) if path else (steps, 0)
        for t in range(start, steps):
            bits[path, t] = bits[origins[path, 0], t]
        for t in range(start - 1, -1, -1):
            bits[path, t], j = state & 1, state >> 1
            margin = margins[t, np.uintp((state & 1) * _HALF + j)]
            state, cost, slot = j + _HALF if margin < 0 else j, costs[path] + abs(margin), count - 1
            if slot > path and cost < costs[slot] and t >= TAIL:
                while slot > path + 1 and costs[slot - 1] > cost:
                    costs[slot] = costs[slot - 1]
                    for i in range(3):
                        origins[slot, i] = origins[slot - 1, i]
                    slot -= 1
                costs[slot], origins[slot, 0], origins[slot, 1], origins[slot, 2] = cost, path, t, state ^ _HALF
    return bits


@kernel
def _posterior(priors: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Each coded bit's mean [step, generator], from its mean given only its own ratio."""
    steps, one = len(priors), np.float32(1)
    forward, branches = np.empty((steps + 1, 2 * _HALF), np.float32), np.empty((steps, 2 * _HALF), np.float32)
    state, spare, lean = np.empty(2 * _HALF, np.float32), np.empty(2 * _HALF, np.float32), np.empty(_HALF, np.float32)
    for j in range(2 * _HALF):
        forward[0, j] = state[j] = 0 if j else 1
    for t in range(steps):
        for j in range(2 * _HALF):
            branches[t, j] = 1
        for g in range(len(signs)):
            prior = priors[t, g]
            for j in range(_HALF):
                branches[t, j] *= one + signs[g, j] * prior
                branches[t, j + _HALF] *= one - signs[g, j] * prior
        total = _RARE
        for j in range(_HALF):
            same, other = branches[t, j] + _RARE, branches[t, j + _HALF] + _RARE
            low, high = forward[t, j], forward[t, j + _HALF]
            spare[j], spare[j + _HALF] = low * same + high * other, low * other + high * same
            total += spare[j] + spare[j + _HALF]
        scale = one / total
        for j in range(_HALF):
            forward[t + 1, 2 * j], forward[t + 1, 2 * j + 1] = (
                spare[j] * scale + _RARE,
                spare[j + _HALF] * scale + _RARE,
            )
    means = np.empty((steps, len(signs)), np.float32)
    scale = one
    for t in range(steps - 1, -1, -1):
        for j in range(_HALF):
            spare[j], spare[j + _HALF] = state[2 * j] * scale + _RARE, state[2 * j + 1] * scale + _RARE
        total = mass = np.float32(0)
        for j in range(_HALF):
            same, other = branches[t, j] + _RARE, branches[t, j + _HALF] + _RARE
            low, high, even, odd = forward[t, j], forward[t, j + _HALF], spare[j], spare[j + _HALF]
            state[j], state[j + _HALF] = even * same + odd * other, even * other + odd * same
            plus, minus = same * (low * even + high * odd), other * (low * odd + high * even)
            lean[j], total, mass = plus - minus, total + state[j] + state[j + _HALF], mass + plus + minus
        scale = one / total
        for g in range(len(signs)):
            mean = np.float32(0)
            for j in range(_HALF):
                mean += signs[g, j] * lean[j]
            means[t, g] = mean / mass
    return means


@inlined
def _larger(one: float, other: float) -> float:
    """max, without the care for NaN that keeps it from vectorising."""
    return one if one > other else other

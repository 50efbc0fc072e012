"""The paper's pattern-coupled hierarchical prior, and its EM step.

    alpha = a / (b + B * E|h|^2),    1 / gamma = B * alpha

where * is convolution with a 3 x 3 kernel B over (Doppler bin, angle bin), wrapping at the edges. B is 1 at its centre.
A neighbour counts only if it is on the same side of the support as the centre.
"""

from dataclasses import dataclass, replace

import numpy as np

from otfs_dsp.detectors.rows import RowDetector, Start
from otfs_dsp.errors import check_flag, check_number
from otfs_dsp.kernels.jit import kernel, spread
from otfs_dsp.kernels.simd import scaled, squared

_PRINTED_VARIANCE = 1e-2
_PRINTED_NOISE = 1e-3


@dataclass(frozen=True, kw_only=True)
class SblDetector(RowDetector):
    """Options common to the sparse Bayesian detectors.

    Attributes:
        shape: a of the Gamma hyperprior; the larger, the sparser.
        rate: b, relative to the input's power per angle bin.
        printed: follow the paper's text where it is not scale-free: `rate` is in the input's units, the start is
            gamma = 1e-2 and theta = 1e3, and the second moment is |mu|^2 + |Sigma|^2.
    """

    shape: float = 1.0
    rate: float = 1e-10
    printed: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("shape", self.shape, 1e-6, 100)
        check_number("rate", self.rate, 1e-20, 100)
        check_flag("printed", self.printed)

    def starting_point(self, start: Start) -> Start:
        """`start`, or the paper's."""
        if not self.printed:
            return start
        power, noise = (np.clip(value / start.scale**2, 1e-15, 1e15) for value in (_PRINTED_VARIANCE, _PRINTED_NOISE))
        return replace(start, power=np.full_like(start.power, power), noise=np.full_like(start.noise, noise))


class CoupledPrior:
    """h ~ CN(0, gamma). `coupling` is the weight in B of the two neighbours in angle, and of the other six.

    Attributes:
        variance: gamma [row, k, a].
        support: 1 where a coefficient is thought to be non-zero; all ones unless a detector updates it.
    """

    def __init__(self, options: SblDetector, start: Start, coupling: tuple[float, float]) -> None:
        self.variance = start.power.astype(np.float32)
        self.support = np.ones_like(self.variance)
        self._power_unit = np.float32(np.clip(start.scale**2, 1e-15, 1e15)) if options.printed else None
        self._constants = np.array([options.shape, options.rate / (self._power_unit or 1), *coupling], np.float32)

    def denoise(self, seen: np.ndarray, blur: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
        _shrink(seen, blur, self.variance, mean, variance)
        self.learn(mean, variance)

    def learn(self, mean: np.ndarray, variance: np.ndarray) -> None:
        """Update gamma from the posterior."""
        if self._power_unit is not None:
            variance = variance**2 * self._power_unit
        spread(_learn, len(mean), self.variance, mean, variance, self.support, self._constants, cost=20.0 * mean.size)


@kernel
def _shrink(seen: np.ndarray, blur: np.ndarray, prior: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
    """mu = gamma r / (gamma + tau_r) and Sigma = gamma tau_r / (gamma + tau_r)."""
    rows, dopplers, lanes = seen.shape
    for row in range(rows):
        for k in range(dopplers):
            for a in range(lanes):
                trust = prior[row, k, a] / (prior[row, k, a] + blur[row, a])
                mean[row, k, a] = scaled(seen[row, k, a], trust)
                variance[row, k, a] = trust * blur[row, a]


@kernel
def _learn(
    first: int,
    last: int,
    prior: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    support: np.ndarray,
    constants: np.ndarray,
) -> None:
    shape, rate, beside, across = constants[0], constants[1], constants[2], constants[3]
    _, dopplers, lanes = mean.shape
    values = np.empty((dopplers + 2, lanes + 2), np.float32)
    sides = np.empty_like(values)
    sums = np.empty((dopplers, lanes), np.float32)
    for row in range(first, last):
        for k in range(dopplers):
            for a in range(lanes):
                values[k + 1, a + 1] = squared(mean[row, k, a]) + variance[row, k, a]
                sides[k + 1, a + 1] = support[row, k, a]
        _wrap(sides)
        _convolve(sums, values, sides, beside, across)
        for k in range(dopplers):
            for a in range(lanes):
                values[k + 1, a + 1] = shape / (rate + sums[k, a])
        _convolve(sums, values, sides, beside, across)
        for k in range(dopplers):
            for a in range(lanes):
                prior[row, k, a] = np.float32(1) / sums[k, a]


@kernel
def _convolve(sums: np.ndarray, values: np.ndarray, sides: np.ndarray, beside: float, across: float) -> None:
    """B * values, for `values` and `sides` with a border of one all round."""
    _wrap(values)
    zero = np.float32(0)
    for k in range(sums.shape[0]):
        for a in range(sums.shape[1]):
            side, total = sides[k + 1, a + 1], zero
            for dk in range(3):
                for da in range(3):
                    weight = across if dk != 1 else (beside if da != 1 else np.float32(1))
                    value = weight * values[k + dk, a + da]
                    total += value if sides[k + dk, a + da] == side else zero
            sums[k, a] = total


@kernel
def _wrap(padded: np.ndarray) -> None:
    """Fill the border from the opposite edge."""
    rows, columns = padded.shape
    for k in range(1, rows - 1):
        padded[k, 0], padded[k, columns - 1] = padded[k, columns - 2], padded[k, 1]
    for a in range(columns):
        padded[0, a], padded[rows - 1, a] = padded[rows - 2, a], padded[1, a]

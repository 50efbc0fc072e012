"""GMMV-AMP (Ke, Gao, Wu, Gao and Schober, 2020): a spike-and-Gaussian prior whose sparsity is shared across angle."""

from dataclasses import dataclass

import numpy as np

from otfs_dsp.detectors.gamp import Gamp, GampDetector
from otfs_dsp.detectors.rows import Solver, Start
from otfs_dsp.kernels.jit import kernel, spread
from otfs_dsp.kernels.simd import scaled, squared
from otfs_dsp.link import Link
from otfs_dsp.sensing import SensingOperator

_SURE = 1e-6  # a sparsity ratio stays this far from 0 and 1, so that evidence can always move it


@dataclass(frozen=True, kw_only=True)
class GmmvAmp(GampDetector):
    """GMMV-AMP, with neighbours along both axes of the array."""

    def solver(self, operator: SensingOperator, observed: np.ndarray, start: Start) -> Solver:
        return Gamp(self, operator, observed, start, SpikePrior(operator.link, start))


class SpikePrior:
    """h is CN(0, tau) with probability lambda, and otherwise 0.

    tau is learnt per angle bin. lambda is the mean, over a coefficient's four neighbours in angle, of the posterior
    probability that they are non-zero. The slab's mean stays 0, since a channel's phase is uniform.

    Attributes:
        ratio: lambda [row, k, a].
        slab: tau [a].
    """

    def __init__(self, link: Link, start: Start) -> None:
        power = start.power.astype(np.float32)
        self.variance = power
        self.ratio = np.clip(power / (power + 4 * np.maximum(start.noise, power.mean(axis=(0, 1)) / 100)), 0.01, 0.99)
        self.slab = (self.ratio * power).sum(axis=(0, 1)) / self.ratio.sum(axis=(0, 1))
        bins = np.arange(link.antennas).reshape(link.array)
        shifts = [np.roll(bins, step, axis) for axis in (0, 1) if link.array[axis] > 1 for step in (-1, 1)]
        self._neighbours = np.array(shifts or [bins]).reshape(-1, link.antennas)
        self._sums = np.empty((len(power), 2, link.antennas), np.float32)

    def denoise(self, seen: np.ndarray, blur: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
        prior = self.ratio, self.slab, self._neighbours
        spread(_denoise, len(seen), seen, blur, prior, (mean, variance, self._sums), cost=200.0 * seen.size)
        weight, power = self._sums.sum(axis=0) + np.float32(1e-20)
        self.slab = power / weight


@kernel
def _denoise(first: int, last: int, seen: np.ndarray, blur: np.ndarray, prior: tuple, posterior: tuple) -> None:
    ratio, slab, neighbours = prior
    mean, variance, sums = posterior
    _, dopplers, lanes = seen.shape
    present = np.empty(lanes, np.float32)
    one, sure = np.float32(1), np.float32(_SURE)
    for row in range(first, last):
        sums[row].fill(0)
        for k in range(dopplers):
            for a in range(lanes):
                trust = slab[a] / (slab[a] + blur[row, a])
                surprise = min(trust * squared(seen[row, k, a]) / blur[row, a], np.float32(60))
                odds = ratio[row, k, a] / (one - ratio[row, k, a]) * blur[row, a] / (slab[a] + blur[row, a])
                present[a] = one - one / (one + odds * np.exp(surprise))
                value = scaled(seen[row, k, a], trust)
                mean[row, k, a] = scaled(value, present[a])
                variance[row, k, a] = present[a] * ((one - present[a]) * squared(value) + trust * blur[row, a])
                sums[row, 0, a] += present[a]
                sums[row, 1, a] += present[a] * (squared(value) + trust * blur[row, a])
            for a in range(lanes):
                total = np.float32(0)
                for side in range(len(neighbours)):
                    total += present[neighbours[side, a]]
                ratio[row, k, a] = min(max(total / np.float32(len(neighbours)), sure), one - sure)

"""Two-dimensional sparse Bayesian learning, covariance-free (TDSBL-CF): the paper's Algorithm 1, compiled.

The coupling follows the support, and no covariance matrix is ever formed. `algorithm_1.py` has it in plain NumPy.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from otfs_dsp.detectors.paper.coupled_prior import SblDetector, learn_checked
from otfs_dsp.detectors.paper.covariance_free import CovarianceFree
from otfs_dsp.detectors.paper.gamp_kernel import NOISE_FLOOR
from otfs_dsp.detectors.paper.rows import Solver, Start, relative_change
from otfs_dsp.detectors.sensing import SensingOperator
from otfs_dsp.errors import check_integer, check_number

_CONDITION = 1e-5  # the least noise, over an angle bin's power, at which single-precision solves stay sound


@dataclass(frozen=True, kw_only=True)
class TdsblCf(SblDetector):
    """TDSBL-CF, the paper's Algorithm 1.

    A subclass may set `prior` to a subclass of CoupledPrior, and may declare more options as dataclass fields.

    Attributes:
        probes: K, the random vectors that estimate the posterior variances.
        support_false_alarm: Pfa of the likelihood-ratio test on one coefficient.
        coupling: beta between neighbours on the same side of the support; the paper's is 1.
    """

    every_tap: ClassVar = SblDetector.every_tap | {"iterations": 40, "shape": 1.15}

    iterations: int = 20
    probes: int = 4
    support_false_alarm: float = 1e-3
    coupling: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("probes", self.probes, 1, 10_000)
        check_number("support_false_alarm", self.support_false_alarm, 1e-30, 1)
        check_number("coupling", self.coupling, 0, 1)

    def solver(self, operator: SensingOperator, observed: np.ndarray, start: Start) -> Solver:
        return _Em(self, operator, observed, self.starting_point(start))


def min_noise(observed: np.ndarray) -> np.ndarray:
    """The least noise variance [a] that is assumed for a spectrum [n, f, a]."""
    return _CONDITION * (np.abs(observed) ** 2).mean(axis=(0, 1)) + NOISE_FLOOR


class _Em:
    """Expectation maximisation: lines 4 to 8 of Algorithm 1."""

    def __init__(self, options: TdsblCf, operator: SensingOperator, observed: np.ndarray, start: Start) -> None:
        self._operator = operator
        self._observed = observed
        self._threshold = -np.log(options.support_false_alarm)
        self._prior = options.prior(options, start, (options.coupling, options.coupling))
        self._inference = CovarianceFree(operator, observed, start.mean, options.probes)
        self._min_noise = min_noise(observed)
        self.noise = np.maximum(start.noise, self._min_noise)
        self.mean = start.mean

    def step(self) -> float:
        posterior = self._inference.infer(self._prior.variance, self.noise)
        misfit = (np.abs(self._observed - self._operator.forward(posterior.mean)) ** 2).sum(axis=(0, 1))
        cells = self._operator.link.pilot_cells
        fitted = np.clip((1 - posterior.variance / self._prior.variance).sum(axis=(0, 1)), 0, cells)
        self.noise = np.maximum((misfit + self.noise * fitted) / cells, self._min_noise)
        self._prior.support[:] = posterior.statistic >= self._threshold
        learn_checked(self._prior, posterior.mean, posterior.variance)
        change = relative_change(self.mean, posterior.mean)
        self.mean = posterior.mean
        return change

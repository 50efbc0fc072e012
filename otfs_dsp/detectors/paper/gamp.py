"""Damped generalised approximate message passing (GAMP), compiled, with a learnt noise level and any prior.

The measurement side runs in the spectrum, with a variance for each frequency. The paper's single variance per cell
diverges with few devices, whose pilots' summed spectrum is far from flat. The noise is learnt per angle bin, since
what the model leaves out (the phase ramp) is as directional as the devices.

`algorithm_2.py` has the same steps in plain NumPy.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from otfs_dsp.detectors.paper.coupled_prior import CoupledPrior, is_compiled, learn_checked
from otfs_dsp.detectors.paper.gamp_kernel import NOISE_FLOOR, Coefficients, Messages, Shrinkage, iterate
from otfs_dsp.detectors.paper.rows import TINY_ENERGY, RowDetector, Start
from otfs_dsp.detectors.row_groups import cost_of, forward_tiles, workspace
from otfs_dsp.detectors.sensing import SensingOperator, pilot_spectra
from otfs_dsp.errors import check_integer, check_number
from otfs_dsp.kernels.jit import parallel_for
from otfs_dsp.kernels.memory import empty, zeros
from otfs_dsp.kernels.tiles import from_tiles, to_tiles


class Prior(Protocol):
    """A prior that learns its own parameters.

    Attributes:
        variance: each coefficient's first prior variance [row, k, a].
    """

    variance: np.ndarray

    def shrinkage(self) -> Shrinkage:
        """The prior at the start, as the kernel takes it."""

    def update(self, shrinkage: Shrinkage) -> None:
        """One EM step: from what an iteration left in `shrinkage`, put the next prior there."""


@dataclass(frozen=True, kw_only=True)
class GampDetector(RowDetector):
    """Options common to the message-passing detectors.

    Attributes:
        damping: rho, the weight of each new message.
        noise_hold: iterations before the noise level is learnt.
    """

    damping: float = 0.65  # tuned on the paper's scenario; the paper gives none
    noise_hold: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("damping", self.damping, 0.01, 1)
        check_integer("noise_hold", self.noise_hold)


def first_variance(start: Start, prior_variance: np.ndarray) -> np.ndarray:
    """Sigma [row, k, a] before the first iteration: gamma, but no more than the noise on rows that have been fitted."""
    is_fitted = start.mean[:, :1].any(axis=2, keepdims=True)
    return np.minimum(prior_variance, np.where(is_fitted, start.noise, np.float32(np.inf)))


class Gamp:
    """Lines 5 to 13 of the paper's Algorithm 2; the prior does lines 14 and 15. It keeps its arrays in tiles."""

    def __init__(
        self, options: GampDetector, operator: SensingOperator, observed: np.ndarray, start: Start, prior: Prior
    ) -> None:
        self._options = options
        self._operator = operator
        self._prior = prior
        self._numpy_prior = prior if isinstance(prior, CoupledPrior) and not is_compiled(prior) else None
        self._shrinkage = prior.shrinkage()
        self._steps = 0
        devices = np.flatnonzero(np.bincount(operator.devices))
        self._estimate = _first_estimate(start, prior.variance, devices.searchsorted(operator.devices))
        self._messages = _first_messages(operator, devices, observed, start, self._estimate.mean)
        tiles = len(self._estimate.mean)
        self._work = workspace(operator.groups, tiles)
        self._cost = 2 * cost_of(operator.groups, tiles)

    @property
    def mean(self) -> np.ndarray:
        """The posterior mean [row, k, a]."""
        return from_tiles(self._estimate.mean, self._operator.link.antennas)

    @property
    def predicted(self) -> np.ndarray:
        """X times the posterior mean: [n, f, a]."""
        return from_tiles(self._messages.predicted, self._operator.link.antennas)

    @property
    def noise(self) -> np.ndarray:
        """The noise variance [a]."""
        return self._messages.noise.ravel()[: self._operator.link.antennas]

    def step(self) -> float:
        """Do one iteration, and return |change of the mean|^2 / |mean|^2."""
        next_damping = np.float32(self._options.damping)
        damping = next_damping if self._steps else np.float32(1)
        self._steps += 1
        learns_noise = self._steps > self._options.noise_hold
        state = self._work, self._operator.groups, self._messages, self._estimate, self._shrinkage
        parallel_for(iterate, len(self._work), *state, damping, next_damping, learns_noise, cost=self._cost)
        if self._numpy_prior is None:
            self._prior.update(self._shrinkage)
        else:
            self._learn_in_numpy(self._numpy_prior)
        change, size = self._estimate.changes.sum(axis=0).tolist()
        return change / (size + TINY_ENERGY) if learns_noise else np.inf

    def _learn_in_numpy(self, prior: CoupledPrior) -> None:
        """Hand the posterior to the prior's `learn` as ordinary arrays, and its gamma back to the kernel."""
        precisions = from_tiles(self._estimate.precisions, self._operator.link.antennas)
        tau_r = 1 / precisions[self._estimate.owners, None]
        learn_checked(prior, self.mean, prior.variance / (prior.variance + tau_r) * tau_r)
        self._shrinkage = prior.shrinkage()


def _first_estimate(start: Start, prior_variance: np.ndarray, owners: np.ndarray) -> Coefficients:
    """`owners` numbers the device of each row from 0, among the devices that have rows."""
    by_row = first_variance(start, prior_variance).sum(axis=1)
    order = owners.argsort(kind="stable")
    first_rows = owners[order].searchsorted(np.arange(owners.max() + 1))
    variance_sums = to_tiles(np.add.reduceat(by_row[order], first_rows))
    mean = to_tiles(start.mean)
    return Coefficients(
        mean=mean,
        damped_mean=zeros(mean.shape),
        variance_sums=variance_sums,
        precisions=empty(variance_sums.shape, np.float32),
        owners=owners,
        changes=np.empty((len(mean), 2)),
    )


def _first_messages(
    operator: SensingOperator, devices: np.ndarray, observed: np.ndarray, start: Start, mean: np.ndarray
) -> Messages:
    """`devices` are those that have rows, and `mean` is the start's, in tiles."""
    observed = to_tiles(observed)
    by_cell = len(mean), operator.link.pilot_cells, mean.shape[-1]
    return Messages(
        observed=observed,
        gains=(np.abs(pilot_spectra(operator.link)[devices]) ** 2).transpose(1, 2, 0).ravel(),
        predicted=forward_tiles(operator.groups, mean) if start.predicted is None else to_tiles(start.predicted),
        s=zeros(observed.shape),
        tau_s=zeros(by_cell, np.float32),
        tau_p=empty(by_cell, np.float32),
        noise=to_tiles(np.maximum(start.noise, NOISE_FLOOR), padding=1),
    )

"""Sparse Bayesian learning (SBL) on GAMP, compiled: the paper's ConvSBL-GAMP, and the uncoupled baseline.

`algorithm_2.py` has the same algorithm in plain NumPy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from otfs_dsp.detectors.paper.coupled_prior import SblDetector
from otfs_dsp.detectors.paper.gamp import Gamp, GampDetector
from otfs_dsp.detectors.paper.rows import Solver, Start
from otfs_dsp.detectors.sensing import SensingOperator
from otfs_dsp.errors import InputError, check_names, check_number

# The paper's beta for the two neighbours in angle, and for the other six. Either way the neighbours weigh 1 in all.
_KERNELS = {"2d": (0.125, 0.125), "1d": (0.5, 0.0)}
_MAX_WEIGHT = 1e6  # and its inverse is the least for the centre, so that gamma stays within single precision


@dataclass(frozen=True, kw_only=True)
class SblGamp(SblDetector, GampDetector):
    """SBL-GAMP: each coefficient learns its own variance."""

    every_tap: ClassVar = GampDetector.every_tap | {"shape": 1.4}

    shape: float = 1.6  # tuned on the paper's scenario

    @property
    def coupling(self) -> tuple:
        """The weights of a coefficient's neighbours, in either form that CoupledPrior takes."""
        return 0.0, 0.0

    def solver(self, operator: SensingOperator, observed: np.ndarray, start: Start) -> Solver:
        start = self.starting_point(start)
        return Gamp(self, operator, observed, start, self.prior(self, start, self.coupling))


@dataclass(frozen=True, kw_only=True)
class ConvSblGamp(SblGamp):
    """ConvSBL-GAMP, the paper's Algorithm 2: a convolution ties each coefficient's variance to its neighbours'.

    A subclass may set `prior` to a subclass of CoupledPrior, and may declare more options as dataclass fields.

    Attributes:
        kernel: the weights of the coupling kernel B as [Doppler, angle], of any odd sizes. "2d" and "1d" name the
            paper's two, which couple along Doppler and angle, or along angle alone.
    """

    every_tap: ClassVar = SblGamp.every_tap | {"shape": 1.2, "noise_start": 0.01, "noise_hold": 20}

    shape: float = 1.15  # tuned on the paper's scenario
    kernel: str | Sequence[Sequence[float]] = "2d"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.kernel, str):
            check_names("kernel", [self.kernel], _KERNELS)
        else:
            object.__setattr__(self, "kernel", _checked_weights(self.kernel))

    @property
    def coupling(self) -> tuple:
        return _KERNELS[self.kernel] if isinstance(self.kernel, str) else tuple(self.kernel)


def _checked_weights(given: Any) -> tuple[tuple[float, ...], ...]:
    """A coupling kernel as nested tuples, which cannot change afterwards."""
    weights = np.array(given, object)
    if weights.ndim != 2:
        raise InputError('kernel must be "2d", "1d", or rows of weights of one length, such as [[0.5, 1, 0.5]]')
    height, width = weights.shape
    if not height % 2 or not width % 2:
        raise InputError(f"kernel must have odd sizes, so that it has a centre, and this one is {height} x {width}")
    checked = tuple(tuple(check_number("a kernel's weight", value, 0, _MAX_WEIGHT) for value in row) for row in weights)
    check_number("the weight at the kernel's centre", checked[height // 2][width // 2], 1 / _MAX_WEIGHT)
    return checked

"""What the paper's detectors and baselines share: a sparse estimate of H on a growing set of rows.

A *row* is one tap of one device. *Screening* fits only the rows that pass the activity test. Each time that more pass,
a new solver starts from the old one's estimate.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from otfs_dsp.detectors.activity import ActivityTest
from otfs_dsp.detectors.loop import GreedyDetector, Model
from otfs_dsp.detectors.parameters import paths_of_rows
from otfs_dsp.detectors.sensing import PhaseRamps, SensingOperator, to_spectrum
from otfs_dsp.devices import Device
from otfs_dsp.errors import check_flag, check_integer, check_number
from otfs_dsp.link import Link
from otfs_dsp.memory_limit import check_memory
from otfs_dsp.metrics import energy

TINY_ENERGY = 1e-30
"""Added to an energy that is divided by."""

_TINY_POWER = np.float32(1e-20)  # added to a power, so that its inverse stays within single precision
_ROUGH_ITERATIONS = 4  # between admissions. A judgement: enough to uncover weaker paths.
_BYTES_PER_COEFFICIENT = 400  # the hungriest solver, TDSBL-CF with its probes


class Solver(Protocol):
    """An iterative estimate of the rows of one operator. One that has X times its mean may offer it as `predicted`."""

    @property
    def mean(self) -> np.ndarray:
        """The posterior mean [row, k, a]."""

    @property
    def noise(self) -> np.ndarray:
        """The noise variance [a]."""

    def step(self) -> float:
        """Do one iteration, and return |change of the mean|^2 / |mean|^2."""


@dataclass(frozen=True)
class Start:
    """Where a solver starts, in the normalised units of the spectrum.

    Attributes:
        mean: [row, k, a]; zero on new rows.
        power: a first guess of each coefficient's variance, [row, k, a].
        noise: a first guess of the noise variance, [a].
        scale: what the input was divided by, for options that are in its units.
        predicted: X times the mean [n, f, a], if that is known.
        devices: the device of each row.
        taps: the tap of each row.
    """

    mean: np.ndarray
    power: np.ndarray
    noise: np.ndarray
    scale: float
    predicted: np.ndarray | None = None
    devices: np.ndarray | None = None
    taps: np.ndarray | None = None


def relative_change(old: np.ndarray, new: np.ndarray) -> float:
    """|new - old|^2 / |new|^2, which the stop rule compares with the option `tolerance`."""
    return energy(new - old) / (energy(new) + TINY_ENERGY)


@dataclass(frozen=True, kw_only=True)
class RowDetector(GreedyDetector):
    """Options common to the detectors that estimate every coefficient of a row.

    Attributes:
        iterations: the most iterations of the final fit.
        tolerance: it stops once `|change of the mean|^2 / |mean|^2` is below this.
        screen: fit only the rows that pass the activity test. False fits all U Mt, as the paper does, far more slowly.
        noise_start: the least share of the unexplained power that is first taken for noise. With screening, a low
            guess overfits, and hides the rows still to be found.
        every_tap: the options of the preset "every-tap", tuned on the paper's scenario. It is no option itself.
    """

    every_tap: ClassVar[dict[str, Any]] = {"screen": False, "iterations": 100}

    iterations: int = 60
    tolerance: float = 1e-5
    screen: bool = True
    noise_start: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("iterations", self.iterations, 1)
        check_number("tolerance", self.tolerance, 0)
        check_flag("screen", self.screen)
        check_number("noise_start", self.noise_start, 1e-9, 1)

    @abstractmethod
    def solver(self, operator: SensingOperator, observed: np.ndarray, start: Start) -> Solver:
        """A solver for the spectrum `observed` [n, f, a]."""

    def model(self, link: Link, symbols: np.ndarray, scale: float, ramps: PhaseRamps | None) -> Model:
        return _RowModel(self, link, to_spectrum(symbols), scale, ramps)


class _RowModel:
    """The Model of one frame: the rows admitted so far [device, tap], and a solver's estimate of them."""

    _solver: Solver

    def __init__(
        self, options: RowDetector, link: Link, observed: np.ndarray, scale: float, ramps: PhaseRamps | None
    ) -> None:
        self._options = options
        self._link = link
        self._observed = self._residual = observed
        self._scale = scale
        self._ramps = ramps
        self._admitted = np.zeros((link.devices, link.pilot_bins), bool)
        self._mean = np.zeros((0, link.doppler_bins, link.antennas), np.complex64)

    def residual(self) -> np.ndarray:
        return self._residual

    def grow(self, test: ActivityTest, quick: bool) -> bool:
        admitted = self._admitted.copy()
        if self._options.screen:
            admitted |= test.scan(quick=quick, every_tap=True).max(axis=2) > 1
        else:
            admitted[:] = True
        if np.array_equal(admitted, self._admitted):
            return False
        coefficients = int(admitted.sum()) * self._link.doppler_bins * self._link.antennas
        check_memory(_BYTES_PER_COEFFICIENT * coefficients, f"a fit of {admitted.sum()} taps at once")
        devices, taps = np.nonzero(admitted)
        self._operator = SensingOperator(self._link, devices, taps, self._ramps)
        self._solver = self._options.solver(self._operator, self._observed, self._start(self._admitted[admitted]))
        self._admitted = admitted
        if self._options.screen:
            self._iterate(_ROUGH_ITERATIONS)
        return True

    def settle(self) -> bool:
        if self._admitted.any():
            self._iterate(self._options.iterations)
        if not self._options.screen and self._options.energy_threshold is None:
            self._drop_the_silent()
        return bool(self._admitted.any())

    def signatures(self) -> tuple[np.ndarray, np.ndarray]:
        if not self._admitted.any():
            return np.zeros(0, int), self._mean[:, 0]
        operator = self._operator
        unshrunk = operator.matched(self._residual)
        unshrunk += self._mean
        unshrunk.view(np.float32)[:] *= np.sqrt(operator.energies)[:, None, None]
        return np.repeat(operator.devices, self._link.doppler_bins), unshrunk.reshape(-1, self._link.antennas)

    def describe(self, ids: list[int], scale: float) -> tuple[list[Device], np.ndarray]:
        link = self._link
        owners, taps = np.nonzero(self._admitted)
        channel = np.zeros((len(ids), link.pilot_bins, link.doppler_bins, *link.array), np.complex64)
        chosen = [owners == device for device in ids]
        rows = [self._mean[own].reshape(-1, *channel.shape[2:]) for own in chosen]
        for estimate, own, values in zip(channel, chosen, rows, strict=True):
            estimate[taps[own]] = values * np.float32(scale)
        return list(map(Device, ids, paths_of_rows(link, [taps[own] for own in chosen], rows, scale))), channel

    def _drop_the_silent(self) -> None:
        """Clear the rows of each device that does not stand out once only those that do have been taken out.

        A fit of every tap has more unknowns than cells, so it may explain the noise too, and then passes any test.
        """
        owners = self._operator.devices
        means = self._mean
        is_active = np.zeros(self._link.devices, bool)
        self._mean = np.zeros_like(means)
        self._residual = self._observed
        while True:
            stands_out = self._options.test(self._link, self._residual).scan(every_tap=True).max(axis=(1, 2)) > 1
            if not (stands_out & ~is_active).any():
                break
            is_active |= stands_out
            self._mean[is_active[owners]] = means[is_active[owners]]
            self._residual = self._observed - self._operator.forward(self._mean)
        self._mean = self._mean[is_active[owners]]
        self._admitted[~is_active] = False
        if is_active.any():
            devices, taps = np.nonzero(self._admitted)
            self._operator = SensingOperator(self._link, devices, taps, self._ramps)

    def _start(self, old: np.ndarray) -> Start:
        """Keep the old rows' means, and share the residual's energy among all rows as a matched filter would."""
        operator = self._operator
        mean = np.zeros((len(old), *self._mean.shape[1:]), np.complex64)
        mean[old] = self._mean
        guess = operator.matched(self._residual)
        left = _energies(self._residual).sum(axis=0) + _TINY_POWER
        claimed = operator.energies @ _energies(guess) + _TINY_POWER
        guess *= np.sqrt(np.minimum(left / claimed, 1)).astype(np.complex64)
        guess += mean
        parts = np.square(guess.view(np.float32), out=guess.view(np.float32))
        power = parts[..., ::2] + parts[..., 1::2]
        power += _TINY_POWER
        # With more rows than measurements the residual shrinks below the noise, so the learnt level counts too.
        unexplained = np.maximum(left, self._solver.noise * self._link.pilot_cells) if old.any() else left
        noise = np.maximum(left - claimed, self._options.noise_start * unexplained) / self._link.pilot_cells
        return Start(mean, power, noise, self._scale, self._observed - self._residual, operator.devices, operator.taps)

    def _iterate(self, limit: int) -> None:
        """The loop of the paper's algorithms, with its stop rule. It leaves the new mean and residual."""
        for _ in range(limit):
            if self._solver.step() < self._options.tolerance:
                break
        self._mean = self._solver.mean
        predicted = getattr(self._solver, "predicted", None)
        self._residual = self._observed - (self._operator.forward(self._mean) if predicted is None else predicted)


def _energies(values: np.ndarray) -> np.ndarray:
    """The sum of |values|^2 over the middle axis of three."""
    parts = values.view(np.float32)
    sums = np.einsum("ijk,ijk->ik", parts, parts)
    return sums[:, ::2] + sums[:, 1::2]

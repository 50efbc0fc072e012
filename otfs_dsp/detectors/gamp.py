"""Damped GAMP with a learnt noise level, for any prior on the coefficients.

The measurement side runs in the spectrum, with a variance for each frequency. The paper's single variance per cell
diverges with few devices, whose pilots' summed spectrum is far from flat. The noise is learnt per angle bin, since
what the model leaves out (the phase ramp) is as directional as the devices.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from otfs_dsp.detectors.rows import RowDetector, Start
from otfs_dsp.errors import check_integer, check_number
from otfs_dsp.kernels.dft import dft_matrix
from otfs_dsp.kernels.jit import kernel, spread
from otfs_dsp.kernels.memory import aligned, empty, zeros
from otfs_dsp.kernels.simd import Single, mix, scaled, squared
from otfs_dsp.sensing import SensingOperator, pilot_spectra

_NOISE_FLOOR = 1e-13  # of the normalised input: 100 dB below a default pilot cell


class Prior(Protocol):
    """A prior that learns its own parameters.

    Attributes:
        variance: each coefficient's prior variance [row, k, a].
    """

    variance: np.ndarray

    def denoise(self, seen: np.ndarray, blur: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
        """Given each coefficient `seen` [row, k, a] in noise of variance `blur` [row, a], write its posterior `mean`
        and `variance`, then take one EM step."""


@dataclass(frozen=True, kw_only=True)
class GampDetector(RowDetector):
    """Options common to the message-passing detectors.

    Attributes:
        damping: rho, the weight of each new message.
        noise_hold: iterations before the noise level is learnt.
    """

    damping: float = 0.65
    noise_hold: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("damping", self.damping, 0.01, 1)
        check_integer("noise_hold", self.noise_hold)


class Gamp:
    """Lines 5 to 12 of the paper's Algorithm 2; the prior does the rest.

    Attributes:
        mean: the posterior mean [row, k, a].
        variance: the posterior variance [row, k, a].
        noise: the noise variance [a].
    """

    def __init__(
        self, options: GampDetector, operator: SensingOperator, observed: np.ndarray, start: Start, prior: Prior
    ) -> None:
        link = operator.link
        self._options = options
        self._operator = operator
        self._observed = observed
        self._prior = prior
        self._steps = 0
        self.mean = empty(start.mean.shape)
        self.mean[:] = start.mean
        self.variance = np.where(start.mean == 0, prior.variance, np.minimum(prior.variance, start.noise))
        self.noise = np.maximum(start.noise, _NOISE_FLOOR).astype(np.float32)
        devices, self._owner = np.unique(operator.devices, return_inverse=True)
        self._gains = np.ascontiguousarray((np.abs(pilot_spectra(link)[devices]) ** 2).transpose(1, 2, 0))
        self._to_symbols = dft_matrix(link.doppler_bins, +1, False)
        self._to_doppler = dft_matrix(link.doppler_bins, -1, False)
        self._per_symbol, self._seen = empty(self.mean.shape), empty(self.mean.shape)
        self._previous, self._damped_mean = zeros(self.mean.shape), self.mean.copy()
        self._score, self._score_variance = zeros(observed.shape), zeros(observed.shape, np.float32)
        self._spread = np.zeros((len(devices), link.antennas), np.float32)
        self._precision = np.empty((link.doppler_bins, *self._spread.shape), np.float32)
        self._noise_sums = np.empty((link.doppler_bins, link.antennas), np.float32)
        self._publish(1.0)

    def step(self) -> float:
        operator, link = self._operator, self._operator.link
        damping = np.float32(self._options.damping if self._steps else 1)
        self._steps += 1
        spread(
            _measure,
            link.doppler_bins,
            (operator.atoms, operator.adjoint_atoms, self._gains, self._observed),
            (self._per_symbol, self._spread, self.noise, damping),
            (self._score, self._score_variance, self._precision, self._noise_sums),
            cost=2.0 * operator.atoms.size * link.antennas,
        )
        blur = (1 / self._precision.sum(axis=0))[self._owner]
        _see(self._seen, self._damped_mean, self.mean, self._per_symbol, self._to_doppler, blur, damping)
        self._prior.denoise(self._seen, blur, self.mean, self.variance)
        if self._steps > self._options.noise_hold:
            self.noise = np.maximum(self._noise_sums.sum(axis=0) / link.pilot_cells, _NOISE_FLOOR)
        change = self._publish(self._options.damping)
        return change if self._steps > self._options.noise_hold else np.inf

    def _publish(self, damping: float) -> float:
        """Hand the new posterior to the measurement side; return the relative change of the mean."""
        self._spread *= 1 - damping
        posterior = self.mean, self.variance, self._previous
        weight = np.float32(damping)
        return float(_publish(posterior, self._per_symbol, self._spread, self._owner, self._to_symbols, weight))


@kernel
def _measure(first: int, last: int, problem: tuple, estimate: tuple, messages: tuple) -> None:
    """The measurement side for some symbols, fused: X mu, the output messages s and tau_s, and X^H s.

    `per_symbol` [row, n, a] brings the mean in and takes X^H s out. `gains` [n, f, device] is |X|^2, and `spreads`
    [device, a] each device's summed variance.
    """
    atoms, adjoint_atoms, gains, observed = problem
    per_symbol, spreads, noise, damping = estimate
    scores, score_variances, precisions, noise_sums = messages
    _, frequencies, lanes = observed.shape
    predicted = aligned(frequencies * lanes).reshape(frequencies, lanes)
    uncertainty = np.empty(lanes, np.float32)
    one = np.float32(1)
    for n in range(first, last):
        mix(predicted, atoms[n], per_symbol[:, n])
        precisions[n].fill(0)
        noise_sums[n].fill(0)
        for f in range(frequencies):
            uncertainty.fill(0)
            for u in range(len(spreads)):
                gain = gains[n, f, u]
                for a in range(lanes):
                    uncertainty[a] += gain * spreads[u, a]
            for a in range(lanes):
                weight = one / (uncertainty[a] + noise[a])
                old = scores[n, f, a]
                score = scaled(observed[n, f, a] - predicted[f, a] + scaled(old, uncertainty[a]), weight)
                scores[n, f, a] = old + scaled(score - old, damping)
                score_variances[n, f, a] += damping * (weight - score_variances[n, f, a])
                noise_sums[n, a] += squared(scaled(score, noise[a])) + noise[a] * weight * uncertainty[a]
            for u in range(len(spreads)):
                gain = gains[n, f, u]
                for a in range(lanes):
                    precisions[n, u, a] += gain * score_variances[n, f, a]
        mix(per_symbol[:, n], adjoint_atoms[n], scores[n])


@kernel
def _see(
    seen: np.ndarray,
    damped_mean: np.ndarray,
    mean: np.ndarray,
    per_symbol: np.ndarray,
    to_doppler: np.ndarray,
    blur: np.ndarray,
    damping: Single,
) -> None:
    """r = damped mean + tau_r X^H s."""
    rows, dopplers, lanes = mean.shape
    for row in range(rows):
        mix(seen[row], to_doppler, per_symbol[row])
        for k in range(dopplers):
            for a in range(lanes):
                damped_mean[row, k, a] += scaled(mean[row, k, a] - damped_mean[row, k, a], damping)
                seen[row, k, a] = damped_mean[row, k, a] + scaled(seen[row, k, a], blur[row, a])


@kernel
def _publish(
    posterior: tuple,
    per_symbol: np.ndarray,
    spreads: np.ndarray,
    owner: np.ndarray,
    to_symbols: np.ndarray,
    damping: Single,
) -> Single:
    mean, variance, previous = posterior
    rows, dopplers, lanes = mean.shape
    change = size = np.float32(1e-30)
    for row in range(rows):
        mix(per_symbol[row], to_symbols, mean[row])
        total = spreads[owner[row]]
        for k in range(dopplers):
            for a in range(lanes):
                total[a] += damping * variance[row, k, a]
        new, old = mean[row].reshape(-1).view(np.float32), previous[row].reshape(-1).view(np.float32)
        for i in range(len(new)):
            change += (new[i] - old[i]) * (new[i] - old[i])
            size += new[i] * new[i]
            old[i] = new[i]
    return change / size

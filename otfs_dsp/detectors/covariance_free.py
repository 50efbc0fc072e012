"""The Gaussian posterior of y = X h + noise, by conjugate gradients and random probes.

For each angle bin, P = X^H X / sigma^2 + 1 / gamma is the posterior precision, and P mu = X^H y / sigma^2.

The paper's +-1 probes can give negative variances. These cannot: with z drawn from the prior and w from the noise,
the solution of P e = z / gamma - X^H w / sigma^2 is a draw of the posterior's error. Only the part of e_i that comes
from the other coefficients needs averaging, which leaves far less scatter:

    Sigma_i = 1 / P_ii + mean |(P e)_i / P_ii - e_i|^2

The likelihood-ratio statistic needs no solve of its own. With s_i = 1 / Sigma_i - 1 / gamma_i, the precision that the
data give to coefficient i, it is |mu_i / Sigma_i|^2 / s_i.
"""

from dataclasses import dataclass

import numpy as np

from otfs_dsp.channel import complex_noise
from otfs_dsp.kernels.dft import dft_matrix
from otfs_dsp.kernels.jit import kernel, spread
from otfs_dsp.kernels.memory import aligned, empty, zeros
from otfs_dsp.kernels.simd import mix, scaled, squared
from otfs_dsp.sensing import SensingOperator

_MOST_STEPS = 200
_TOLERANCE = 1e-3  # mean squared residual per coefficient, in units of its posterior variance


@dataclass(frozen=True)
class Posterior:
    """mu, the diagonal of Sigma, and the likelihood-ratio statistic: each [row, k, a]."""

    mean: np.ndarray
    variance: np.ndarray
    statistic: np.ndarray


class CovarianceFree:
    """Inference for one spectrum [n, f, a]. The probes are fixed, so each solve starts from the one before."""

    def __init__(self, operator: SensingOperator, observed: np.ndarray, mean: np.ndarray, probes: int) -> None:
        rng = np.random.default_rng(0)
        self._operator = operator
        self._matched = operator.adjoint(observed)
        self._prior_draws = complex_noise(rng, (probes, *mean.shape))
        self._noise_draws = np.stack([operator.adjoint(complex_noise(rng, observed.shape)) for _ in range(probes)])
        self._solutions = zeros((1 + probes, *mean.shape))
        self._solutions[0] = mean
        self._targets = empty(self._solutions.shape)

    def infer(self, prior: np.ndarray, noise: np.ndarray, tolerance: float = _TOLERANCE) -> Posterior:
        """The posterior for prior variances gamma [row, k, a] and noise variances [a]."""
        operator, link = self._operator, self._operator.link
        theta, alpha = (1 / noise).astype(np.float32), (1 / prior).astype(np.float32)
        from_data = operator.energies[:, None, None] * theta
        diagonal = from_data + alpha
        from_prior = self._prior_draws * np.sqrt(alpha)
        self._targets[0] = self._matched * theta
        self._targets[1:] = from_prior - self._noise_draws * np.sqrt(theta)
        transforms = dft_matrix(link.doppler_bins, +1, False), dft_matrix(link.doppler_bins, -1, False)
        system = operator.atoms, operator.adjoint_atoms, *transforms, theta, alpha
        spread(_solve, len(self._targets), self._solutions, self._targets, system, 1 / diagonal, tolerance, cost=1e9)
        mean, errors = self._solutions[0].copy(), self._solutions[1:]
        crosstalk = _mean_power(self._targets[1:] - diagonal * errors) / diagonal
        variance = np.minimum((1 + crosstalk) / diagonal, prior)
        precision = (from_data - alpha * crosstalk) / (1 + crosstalk)
        # That difference can scatter below zero. s_i = gamma_i S_i / Sigma_i is a rougher estimate that cannot.
        rough = _mean_power(from_prior - alpha * errors) * prior / variance
        precision = np.maximum(np.maximum(precision, np.minimum(rough, from_data) / 2), 1e-6 * from_data)
        return Posterior(mean, variance, (np.abs(mean) / variance / np.sqrt(precision)) ** 2)


def _mean_power(draws: np.ndarray) -> np.ndarray:
    return (draws.real**2 + draws.imag**2).mean(axis=0)


@kernel
def _solve(
    first: int,
    last: int,
    solutions: np.ndarray,
    targets: np.ndarray,
    system: tuple,
    preconditioner: np.ndarray,
    tolerance: float,
) -> None:
    """P x = b by Jacobi-preconditioned conjugate gradients, for all angle bins at once, starting from `solutions`."""
    rows, dopplers, lanes = preconditioner.shape
    size, tiny = preconditioner.size, np.float32(1e-30)
    weights = preconditioner.reshape(-1, lanes)
    residual, search = aligned(size).reshape(-1, lanes), aligned(size).reshape(-1, lanes)
    image = aligned(size).reshape(-1, lanes)
    norm, old_norm, step = np.empty(lanes, np.float32), np.empty(lanes, np.float32), np.empty(lanes, np.float32)
    for item in range(first, last):
        x, target = solutions[item].reshape(-1, lanes), targets[item].reshape(-1, lanes)
        _apply_precision(image, x, system)
        search.fill(0)
        old_norm.fill(1)
        for i in range(len(x)):
            for a in range(lanes):
                residual[i, a] = target[i, a] - image[i, a]
        for _ in range(_MOST_STEPS):
            norm.fill(tiny)
            for i in range(len(x)):
                for a in range(lanes):
                    norm[a] += squared(residual[i, a]) * weights[i, a]
            if norm.sum() < tolerance * rows * dopplers * lanes:
                break
            for a in range(lanes):
                step[a], old_norm[a] = norm[a] / old_norm[a], norm[a]
            for i in range(len(x)):
                for a in range(lanes):
                    search[i, a] = scaled(residual[i, a], weights[i, a]) + scaled(search[i, a], step[a])
            _apply_precision(image, search, system)
            step.fill(0)
            for i in range(len(x)):
                for a in range(lanes):
                    step[a] += search[i, a].real * image[i, a].real + search[i, a].imag * image[i, a].imag
            for a in range(lanes):
                step[a] = norm[a] / step[a] if step[a] > tiny else 0
            for i in range(len(x)):
                for a in range(lanes):
                    x[i, a] += scaled(search[i, a], step[a])
                    residual[i, a] -= scaled(image[i, a], step[a])


@kernel
def _apply_precision(image: np.ndarray, x: np.ndarray, system: tuple) -> None:
    """image = P x, both as [row k, a]."""
    atoms, adjoint_atoms, to_symbols, to_doppler, theta, alpha = system
    symbols, frequencies, rows = atoms.shape
    lanes = len(theta)
    per_symbol = aligned(x.size).reshape(rows, symbols, lanes)
    spectrum = aligned(frequencies * lanes).reshape(frequencies, lanes)
    source, result = x.reshape(per_symbol.shape), image.reshape(per_symbol.shape)
    for row in range(rows):
        mix(per_symbol[row], to_symbols, source[row])
    for n in range(symbols):
        mix(spectrum, atoms[n], per_symbol[:, n])
        mix(per_symbol[:, n], adjoint_atoms[n], spectrum)
    for row in range(rows):
        mix(result[row], to_doppler, per_symbol[row])
        for k in range(symbols):
            for a in range(lanes):
                result[row, k, a] = scaled(result[row, k, a], theta[a]) + scaled(source[row, k, a], alpha[row, k, a])

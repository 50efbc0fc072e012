"""One iteration of GAMP, fused into one kernel, so that each coefficient is read once and written once.

The symbols and line numbers are those of `algorithm_2.py`, which is the place to read the algorithm.

Apart from the prior's EM step, angle bins do not meet. So the kernel takes a tile of them through the measurement
side, and then each group of rows through X^H s, the posterior and X mu. Every array starts with the tile, and ends with
its lanes; see `kernels.tiles`.
"""

from typing import Any, NamedTuple

import numpy as np

from otfs_dsp.detectors.row_groups import Groups, gather, scatter, slots_of
from otfs_dsp.kernels.jit import inlined, inner, kernel
from otfs_dsp.kernels.memory import zeros
from otfs_dsp.kernels.split_simd import filled, load, power, store, total, where_above
from otfs_dsp.kernels.tiles import to_tiles

MAX_LLR = np.float32(60)
"""A log-likelihood ratio beyond this is certainty, and its exponential would near the end of single precision."""

NOISE_FLOOR = np.float32(1e-13)
"""The least noise variance, in the solver's units: 100 dB below a pilot cell of the default link."""

_ZERO = np.float32(0)
_ONE = np.float32(1)
_SQUARINGS = 6
_SERIES = tuple(np.float32(-1 / 2**_SQUARINGS / order) for order in range(9, 0, -1))


class Messages(NamedTuple):
    """The side of the measurements, [tile, n, f, lane] unless said otherwise.

    Attributes:
        observed: y.
        gains: |X|^2, as a flat [n, f, device].
        predicted: X mu.
        s: the scaled residual.
        tau_s: its variance, [tile, (n, f), lane].
        tau_p: the variance of the prediction, [tile, (n, f), lane].
        noise: the noise variance, [tile, lane].
    """

    observed: np.ndarray
    gains: np.ndarray
    predicted: np.ndarray
    s: np.ndarray
    tau_s: np.ndarray
    tau_p: np.ndarray
    noise: np.ndarray


class Coefficients(NamedTuple):
    """The side of the coefficients. All of a device's columns of X have the same magnitudes, and so share tau_r.

    Attributes:
        mean: mu, [tile, row, k, lane].
        damped_mean: mu_bar, of the same shape.
        variance_sums: the sum of Sigma over each device's coefficients, damped: [tile, device, lane].
        precisions: 1 / tau_r, [tile, device, lane].
        owners: the device of each row.
        changes: the sums of |change of mu|^2 and of |mu|^2: [tile, 2].
    """

    mean: np.ndarray
    damped_mean: np.ndarray
    variance_sums: np.ndarray
    precisions: np.ndarray
    owners: np.ndarray
    changes: np.ndarray


class Shrinkage(NamedTuple):
    """A prior: CN(0, belief); or, with a slab, CN(0, slab) with probability `belief` and otherwise 0.

    Attributes:
        belief: [tile, row, k, lane]. An iteration leaves in its place what EM needs: the posterior's second moment or,
            with a slab, its probability.
        slab: [tile, lane], or empty.
        sums: with a slab, that probability and the second moment, each summed: [tile, 2, lane].
        unit: if not 0, the second moment is |mu|^2 + unit Sigma^2, as the paper prints it.
    """

    belief: np.ndarray
    slab: np.ndarray
    sums: np.ndarray
    unit: np.float32

    @classmethod
    def gaussian(cls, variance: np.ndarray, unit: np.float32 | None) -> "Shrinkage":
        """The Gaussian prior with variances gamma [row, k, a]."""
        belief = to_tiles(variance, padding=1)
        return cls(belief, zeros((0, 0), np.float32), zeros((0, 0, 0), np.float32), unit or _ZERO)

    @classmethod
    def spike(cls, ratio: np.ndarray, slab: np.ndarray) -> "Shrinkage":
        """The spike-and-slab prior with probabilities lambda [row, k, a] and the slab's variances tau [a]."""
        belief = to_tiles(ratio)
        return cls(belief, to_tiles(slab), zeros((len(belief), 2, belief.shape[-1]), np.float32), _ZERO)


@kernel
def iterate(
    first: int,
    last: int,
    space: np.ndarray,
    groups: Groups,
    messages: Messages,
    estimate: Coefficients,
    prior: Shrinkage,
    damping: np.float32,
    next_damping: np.float32,
    learns_noise: bool,
) -> None:
    """One iteration on the tiles from `first` to `last`. `next_damping` damps the variances for the next (line 5)."""
    variance_sums = estimate.variance_sums
    work = space[first]
    for tile in range(first, last):
        _update_measurements(messages, tile, variance_sums[tile], estimate.precisions[tile], damping, learns_noise)
        for device in range(variance_sums.shape[1]):
            store(variance_sums, (tile, device), (_ONE - next_damping) * load(variance_sums, (tile, device)))
        _update_coefficients(work, groups, messages, estimate, prior, tile, damping, next_damping)


@inner
def _update_measurements(
    messages: Messages,
    tile: int,
    variance_sums: np.ndarray,
    precisions: np.ndarray,
    damping: np.float32,
    learns_noise: bool,
) -> None:
    """Lines 5 to 8 and 13, and each device's 1 / tau_r. X mu is cleared, to be summed again."""
    _, symbols, frequencies, _ = messages.observed.shape
    noise = load(messages.noise, (tile,))
    misfit = filled(_ZERO)
    _real_product(messages.tau_p[tile], messages.gains, len(variance_sums), 1, variance_sums)
    for n in range(symbols):
        for f in range(frequencies):
            cell = (tile, n, f)
            flat = (tile, n * frequencies + f)
            tau_p = load(messages.tau_p, flat)
            s = load(messages.s, cell)
            tau_s = load(messages.tau_s, flat)
            new_tau_s = _ONE / (tau_p + noise)
            new_s = new_tau_s * (load(messages.observed, cell) - load(messages.predicted, cell) + tau_p * s)
            store(messages.s, cell, s + damping * (new_s - s))
            store(messages.tau_s, flat, tau_s + damping * (new_tau_s - tau_s))
            store(messages.predicted, cell, np.complex64(0))
            misfit += power(noise * new_s) + noise * new_tau_s * tau_p
    _real_product(precisions, messages.gains, 1, len(variance_sums), messages.tau_s[tile])
    if learns_noise:
        learnt = misfit * np.float32(1 / (symbols * frequencies))
        store(messages.noise, (tile,), where_above(NOISE_FLOOR, learnt, NOISE_FLOOR, learnt))


@inner
def _update_coefficients(
    work: np.ndarray,
    groups: Groups,
    messages: Messages,
    estimate: Coefficients,
    prior: Shrinkage,
    tile: int,
    damping: np.float32,
    next_damping: np.float32,
) -> None:
    """Lines 9 to 11, and the next iteration's X mu, one group of rows at a time."""
    mean, damped_mean, variance_sums, precisions, owners, changes = estimate
    belief, slabs, sums, unit = prior
    change = size = probability_sum = moment_sum = filled(_ZERO)
    for group in range(len(groups.starts) - 1):
        start, slots = slots_of(groups, group)
        gather(work, groups, group, messages.s[tile])  # the group's grid now holds X^H s
        for slot in range(slots):
            row = groups.rows[start + slot]
            owner = (tile, owners[row])
            tau_r = _ONE / load(precisions, owner)
            variance_sum = filled(_ZERO)
            for k in range(mean.shape[2]):
                place = (tile, row, k)
                in_grid = (groups.grid + k * slots + slot,)
                old = load(mean, place)
                mu_bar = load(damped_mean, place)
                mu_bar += damping * (old - mu_bar)
                r = mu_bar + tau_r * load(work, in_grid)
                if len(slabs):
                    posterior = _spike_posterior(r, tau_r, load(belief, place), load(slabs, (tile,)))
                    mu, variance, probability, moment = posterior
                    probability_sum += probability
                    moment_sum += moment
                    store(belief, place, probability)
                else:
                    mu, variance = _gaussian_posterior(r, tau_r, load(belief, place))
                    store(belief, place, power(mu) + (variance * variance * unit if unit else variance))
                store(damped_mean, place, mu_bar)
                store(mean, place, mu)
                store(work, in_grid, mu)
                variance_sum += variance
                change += power(mu - old)
                size += power(mu)
            store(variance_sums, owner, load(variance_sums, owner) + next_damping * variance_sum)
        scatter(work, groups, group, messages.predicted[tile])
    changes[tile, 0] = total(change)
    changes[tile, 1] = total(size)
    if len(slabs):
        store(sums, (tile, 0), probability_sum)
        store(sums, (tile, 1), moment_sum)


@inlined
def _gaussian_posterior(r: Any, tau_r: Any, gamma: Any) -> tuple[Any, Any]:
    """The mean and variance of h ~ CN(0, gamma), seen as r in noise of variance tau_r."""
    gain = gamma / (gamma + tau_r)
    return gain * r, gain * tau_r


@inlined
def _spike_posterior(r: Any, tau_r: Any, ratio: Any, slab: Any) -> tuple[Any, Any, Any, Any]:
    """The posterior of h, which is CN(0, slab) with probability `ratio` and else 0, seen as r in noise of tau_r.

    Returns its mean, its variance, the probability that it is not 0, and its second moment.
    """
    gain = slab / (slab + tau_r)
    value = gain * r
    llr = gain * power(r) / tau_r
    against = _exp_of_minus(where_above(MAX_LLR, llr, llr, MAX_LLR))
    probability = ratio * tau_r / (ratio * tau_r + (_ONE - ratio) * (slab + tau_r) * against)
    variance = probability * ((_ONE - probability) * power(value) + gain * tau_r)
    return probability * value, variance, probability, probability * (power(value) + gain * tau_r)


@inner
def _real_product(out: np.ndarray, matrix: np.ndarray, down: int, across: int, vectors: np.ndarray) -> None:
    """out[i] = sum_j matrix[i down + j across] vectors[j], all real. Four sums share each load."""
    last = len(out) - 1
    for i0 in range(0, last + 1, 4):
        i1 = min(i0 + 1, last)
        i2 = min(i0 + 2, last)
        i3 = min(i0 + 3, last)
        sum0 = sum1 = sum2 = sum3 = filled(_ZERO)
        for j in range(len(vectors)):
            vector = load(vectors, (j,))
            sum0 += matrix[np.uintp(i0 * down + j * across)] * vector
            sum1 += matrix[np.uintp(i1 * down + j * across)] * vector
            sum2 += matrix[np.uintp(i2 * down + j * across)] * vector
            sum3 += matrix[np.uintp(i3 * down + j * across)] * vector
        store(out, (i0,), sum0)
        store(out, (i1,), sum1)
        store(out, (i2,), sum2)
        store(out, (i3,), sum3)


@inlined
def _exp_of_minus(x: Any) -> Any:
    """exp(-x) to five digits, for x from 0 to MAX_LLR: the series of exp(-x / 64), squared six times."""
    value = filled(_ONE)
    for factor in _SERIES:
        value = _ONE + factor * x * value
    for _ in range(_SQUARINGS):
        value *= value
    return value

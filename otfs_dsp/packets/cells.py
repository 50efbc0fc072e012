"""Row-wise operations on the devices' data cells, which are complex64 [device, data bin, k].

A *row* is one data bin: the N cells that share a delay. The decoder keeps one variance for each row.
"""

from functools import lru_cache

import numpy as np

from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.products import scaled
from otfs_dsp.link import Link

SMOOTHING_CELLS = 300
"""How many cells on each side a measured variance is averaged over. That makes it good to about 5%: a judgement."""
MIN_SHARE = 0.05
"""A difference of two such measurements is taken to be at least this share of the first."""
TINY = 1e-9
"""Keeps a device that is not heard at all from dividing by zero."""

_LLR = 8**0.5  # the LLR of a place is this times `Modulation.to_places` of the cells, over their noise variance


def row_means(cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The mean of Re(cells conj(others)) in each row: [device, data bin]."""
    return np.vecdot(cells.view(np.float32), others.view(np.float32)) / cells.shape[2]


def scale_rows(cells: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The cells times float32 `factors` [device, data bin]."""
    return (cells.view(np.float32) * factors[:, :, None]).view(np.complex64)


def smoothed(link: Link, values: np.ndarray) -> np.ndarray:
    """`values` [device, data bin], averaged over nearby rows.

    One figure for a whole device would not do, since there is less noise in rows that few other devices' data overlap.
    """
    return values @ triangular_window(link)


@kernel
def unbias(scores: np.ndarray, power: np.ndarray, xi: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Divide an equaliser's `scores` by their gain `xi`, in place. Returns the variance of the noise that they hold.

    Their `power`, scaled likewise, is that noise plus the error of the prior means, whose `variances` are known.
    """
    noises = np.empty(power.shape, np.float32)
    for u in range(len(scores)):
        for row in range(scores.shape[1]):
            factor = np.float32(1) / xi[u, row]
            for k in range(scores.shape[2]):
                scores[u, row, k] = scaled(scores[u, row, k], factor)
            total = (power[u, row] + TINY) * factor * factor
            noises[u, row] = max(total - variances[u, row], MIN_SHARE * total)
    return noises


@kernel
def as_llrs(cells: np.ndarray, noises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells, scaled so that their places hold log-likelihood ratios; and each device's mean SNR."""
    llrs = np.empty(cells.shape, np.complex64)
    snrs = np.empty(len(cells))
    for u in range(len(cells)):
        snrs[u] = 0
        for row in range(cells.shape[1]):
            snrs[u] += 1 / (noises[u, row] * cells.shape[1])
            factor = np.float32(_LLR / noises[u, row])
            for k in range(cells.shape[2]):
                llrs[u, row, k] = scaled(cells[u, row, k], factor)
    return llrs, snrs


@lru_cache(maxsize=8)
def triangular_window(link: Link) -> np.ndarray:
    """The weight of each row in each average: [row, average]."""
    bins = np.arange(link.data_bins)
    weights = np.maximum(1 - np.abs(bins - bins[:, None]) * link.doppler_bins / SMOOTHING_CELLS, 0)
    return (weights / weights.sum(axis=0)).astype(np.float32)

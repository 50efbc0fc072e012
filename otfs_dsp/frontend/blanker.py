"""The impulse blanker: samples that are far above those around them are set to zero.

The factors here apply to |I| and |Q|. For Gaussian samples, the mean of those is 0.8 standard deviations.
"""

import numpy as np

from otfs_dsp.frontend.levels import Levels, measure

_CREST = 6.5  # a peak over its own slice's mean, below which nothing more is asked: 5.2 standard deviations
_OVER_PEAKS = 3  # an impulse over the usual peak of a slice; Gaussian samples do this about once in 1e10
_OVER_MEAN = 14  # or over the mean, for when there are impulses in every slice; a judgement
_AMONG_OTHERS = 6  # over the mean, once there are others: Gaussian samples do this about once in 6e5
_MAX_PASSES = 8  # each lowers the means, and so may show weaker impulses; a judgement


def blank_impulses(samples: np.ndarray, levels: Levels) -> tuple[np.ndarray, int]:
    """Samples [time, antenna] with their impulses set to zero, and at how many times there was one.

    An impulse is far above the slices on both sides of it, which the start of a burst is not. So the first slice and
    the last are blanked only if there are impulses elsewhere.
    """
    if levels.crest <= _CREST:
        return samples, 0
    limits = _first_limits(levels)
    is_blanked = np.zeros(len(samples), bool)
    for _ in range(_MAX_PASSES):
        over = _over_limits(samples, levels, limits)
        is_new = over.any(axis=1) & ~is_blanked
        if not over.any():
            break
        samples = np.where(over, np.complex64(0), samples)
        if not is_new.any():
            break
        is_blanked |= is_new
        levels = measure(samples, levels.length)
        limits = _AMONG_OTHERS * _highest_nearby(levels.means)
    return samples, int(is_blanked.sum())


def _first_limits(levels: Levels) -> np.ndarray:
    """The size above which a sample is an impulse, before any has been found: [slice, antenna]."""
    padded = np.pad(levels.peaks, ((2, 2), (0, 0)), "edge")
    lowest_of_three = np.minimum(np.minimum(padded[:-2], padded[1:-1]), padded[2:])
    usual_peaks = np.maximum(lowest_of_three[:-2], lowest_of_three[2:])  # on the louder side
    limits = np.minimum(_OVER_PEAKS * usual_peaks, _OVER_MEAN * _highest_nearby(levels.means))
    limits[[0, -1]] = np.inf
    return limits


def _over_limits(samples: np.ndarray, levels: Levels, limits: np.ndarray) -> np.ndarray:
    """Which samples [time, antenna] are above the limits [slice, antenna]."""
    over = np.zeros(samples.shape, bool)
    for index in np.flatnonzero((levels.peaks > limits).any(axis=1)):
        span = slice(index * levels.length, (index + 1) * levels.length)
        sizes = np.maximum(np.abs(samples[span].real), np.abs(samples[span].imag))
        # Among exact zeros, as from a converter with too little gain, a lone sample is only noise.
        is_mostly_signal = 2 * np.count_nonzero(sizes, axis=0) > len(sizes)
        over[span] = (sizes > limits[index]) & is_mostly_signal
    return over


def _highest_nearby(means: np.ndarray) -> np.ndarray:
    """The greatest of each slice's mean and its two neighbours'."""
    padded = np.concatenate([means[:1], means, means[-1:]])
    return np.maximum(np.maximum(padded[:-2], means), padded[2:])

"""The level of each slice of a stream, which the blanker and the AGC correction both start from.

Levels are taken of |I| and |Q|, which need no square and so suit any scale.
"""

from typing import NamedTuple

import numpy as np

from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.products import read_only
from otfs_dsp.link import Link

_SHORTEST_SLICE = 64  # samples at the link's rate, whose mean is then good to about 7%; a judgement
_ROW = 64  # floats, at least, that the kernel takes at a time: four of the widest vectors


class Levels(NamedTuple):
    """The mean and the largest of |I| and |Q| in each slice of `length` samples: [slice, antenna].

    Attributes:
        loudness: each antenna's greatest mean; NaN or infinite if any of its samples is.
        crest: the greatest ratio of a peak to its own mean.
    """

    length: int
    means: np.ndarray
    peaks: np.ndarray
    loudness: np.ndarray
    crest: float


def measure(samples: np.ndarray, length: int) -> Levels:
    """The levels of samples [time, antenna]. The last slice ends with them, and so overlaps the one before."""
    return Levels(length, *_levels(read_only(samples.view(np.float32)), length))


def slice_length(link: Link, oversampling: float = 1) -> int:
    """The samples over which a level is taken: a whole symbol, so that pilot and data weigh alike in each."""
    return round(max(link.symbol_samples, _SHORTEST_SLICE) * oversampling)


@kernel
def _levels(parts: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The rest of `Levels`, from the I and Q of each antenna: [time, 2 antenna].

    Several times go side by side in a row of `width` floats, so that a small array fills the vectors too.
    """
    count, columns = parts.shape
    flat = parts.reshape(-1)
    width = columns * -(-_ROW // columns)
    means = np.zeros((-(-count // length), columns // 2), np.float32)
    peaks = np.zeros_like(means)
    sums = np.empty(width, np.float32)
    tops = np.empty(width, np.float32)
    for index in range(len(means)):
        end = min((index + 1) * length, count)
        sums.fill(0)
        tops.fill(0)
        for start in range(max(end - length, 0) * columns, end * columns, width):
            for i in range(min(width, end * columns - start)):
                size = abs(flat[np.uintp(start + i)])
                top = tops[i]
                sums[i] += size
                tops[i] = size if size > top else top
        for start in range(0, width, columns):
            for a in range(columns // 2):
                real = np.uintp(start + 2 * a)
                imaginary = np.uintp(start + 2 * a + 1)
                means[index, a] += (sums[real] + sums[imaginary]) / np.float32(2 * length)
                peaks[index, a] = max(peaks[index, a], tops[real], tops[imaginary])
    loudness, crest = _extremes(means, peaks)
    return means, peaks, loudness, crest


@inner
def _extremes(means: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, float]:
    """The loudness and the crest of `Levels`."""
    loudness = np.zeros(means.shape[1], np.float32)
    crest = 0.0
    for index in range(len(means)):
        for a in range(len(loudness)):
            loudness[a] = np.maximum(loudness[a], means[index, a])
            if peaks[index, a] > crest * means[index, a]:
                crest = peaks[index, a] / means[index, a]
    return loudness, crest

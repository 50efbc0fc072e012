"""The coherent match of one known waveform with an array's samples, symbol by symbol.

Doppler f turns a pilot by exp(j 2 pi f (n T + t / fs)), at sample t of symbol n. The phase step from symbol to symbol
gives the *fine Doppler*, which is f modulo 1 / T. The phase *ramp* within a symbol tells the repeats apart. So a match
is summed over t to find the first, or over n to find the second.
"""

import numpy as np

from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.products import read_only


def match_symbols(values: np.ndarray, pattern: np.ndarray, starts: np.ndarray, step: int) -> np.ndarray:
    """The sum over t of pattern[n, t] values[dimension, start + n step + t]: [start, n, dimension].

    `pattern` is the conjugate of what was sent. A waveform that is not cut into symbols is a pattern of one row.
    """
    starts = np.asarray(starts, np.intp)
    _check_reach(values, pattern, starts.min(), starts.max(), step)
    return symbol_matches(_plain(values), _plain(pattern), read_only(starts), step)


def fold_symbols(values: np.ndarray, pattern: np.ndarray, start: int, step: int) -> np.ndarray:
    """The sum over n of pattern[n, t] values[dimension, start + n step + t]: [t, dimension]."""
    _check_reach(values, pattern, start, start, step)
    return symbol_fold(_plain(values), _plain(pattern), int(start), step).T


def ramp_phasors(dopplers_hz: np.ndarray, sample_rate: float, length: int) -> np.ndarray:
    """exp(-j 2 pi f t / fs), which takes each Doppler's ramp off `length` samples: read-only [Doppler, t]."""
    return constant(np.exp(-2j * np.pi * np.outer(dopplers_hz / sample_rate, np.arange(length))))


def _plain(array: np.ndarray) -> np.ndarray:
    """An array in the one layout that the kernels are compiled for."""
    return read_only(np.ascontiguousarray(array, np.complex64))


def _check_reach(values: np.ndarray, pattern: np.ndarray, first: int, last: int, step: int) -> None:
    """The kernels check no index, so it is done here."""
    symbols, length = pattern.shape
    if first < 0 or last + (symbols - 1) * step + length > values.shape[1]:
        raise ValueError(f"a pattern that starts at {first} to {last} does not fit in {values.shape[1]} samples")


@kernel
def symbol_matches(values: np.ndarray, pattern: np.ndarray, starts: np.ndarray, step: int) -> np.ndarray:
    """`match_symbols` inside a kernel. No index is checked."""
    symbols, length = pattern.shape
    matches = np.empty((len(starts), symbols, len(values)), np.complex64)
    for d in range(len(values)):
        for n in range(symbols):
            sent = pattern[n]
            for i in range(len(starts)):
                received = values[d, starts[i] + n * step :]
                total = np.complex64(0)
                for t in range(length):
                    total += sent[t] * received[t]
                matches[i, n, d] = total
    return matches


@kernel
def symbol_fold(values: np.ndarray, pattern: np.ndarray, start: int, step: int) -> np.ndarray:
    """`fold_symbols` inside a kernel, as [dimension, t]. No index is checked."""
    symbols, length = pattern.shape
    folded = np.zeros((len(values), length), np.complex64)
    for d in range(len(values)):
        total = folded[d]
        for n in range(symbols):
            sent = pattern[n]
            received = values[d, start + n * step :]
            for t in range(length):
                total[t] += sent[t] * received[t]
    return folded

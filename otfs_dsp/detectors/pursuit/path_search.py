"""Where to start a path: searches over taps, Dopplers and Doppler rates, with an existing path's turn taken off."""

import numpy as np

from otfs_dsp.detectors.pursuit.atoms import COLUMNS, DELAY, DOPPLER, IMAGINARY, RATE, REAL, Window, rotation, shifted
from otfs_dsp.kernels.lanes import WIDTH, load, store, zeros
from otfs_dsp.kernels.simd import dots, inner, squared


@inner
def by_symbol(
    series: np.ndarray, window: Window, signal: np.ndarray, like: np.ndarray, first: int, taps: int
) -> np.ndarray:
    """Each symbol's correlation of `signal` with a path `like` this one, on `taps` taps from the `first`: [tap, n]."""
    symbols = window.tones.shape[1]
    still = np.empty(len(signal), np.complex64)
    rotation(still, window.times, like[DOPPLER], like[RATE])
    for i in range(len(still)):
        still[i] *= signal[i].conjugate()
    rows, result = still.reshape(-1, symbols), np.empty((taps, symbols), np.complex64)
    for tap in range(taps):
        known = shifted(series, window, 0, first + tap).reshape(-1, symbols)
        for at in range(0, symbols, WIDTH):
            total = zeros(WIDTH)
            for l in range(len(rows)):
                total = total + load(known, l, at, WIDTH) * load(rows, l, at, WIDTH)
            store(result, tap, at, total)
        for n in range(symbols):
            result[tap, n] = result[tap, n].conjugate()
    return result


@inner
def strongest(matches: np.ndarray, window: Window, like: np.ndarray, barred: np.ndarray) -> tuple[np.ndarray, int]:
    """The best of `matches` [row, n] at any Doppler of the link's, leaving out the rows that are `barred`.

    Returns a path `like` the one given, with that Doppler and with the correlation for its gain; and the row.
    """
    middle = len(window.tones) // 2
    first = min(max(middle + int(np.floor(2 * (-window.most_doppler - like[DOPPLER]) - window.most_rate)), 0), middle)
    last = max(middle + int(np.ceil(2 * (window.most_doppler - like[DOPPLER]) + window.most_rate)), middle)
    tones = window.tones[first : last + 1]
    grid = np.empty((len(matches), len(tones)), np.complex64)
    dots(grid, matches, tones, False)
    path, best, found = np.empty(COLUMNS), -1.0, 0
    path[REAL], path[IMAGINARY], path[DOPPLER], path[DELAY], path[RATE] = 0, 0, like[DOPPLER], like[DELAY], like[RATE]
    for row in range(len(matches)):
        for q in range(len(tones)):
            if squared(grid[row, q]) > best and not barred[row]:
                best, found = squared(grid[row, q]), row
                path[REAL], path[IMAGINARY] = grid[row, q].real, grid[row, q].imag
                path[DOPPLER] = like[DOPPLER] + (first + q - middle) / 2
    return path, found


@inner
def dechirped(matches: np.ndarray, most: int) -> np.ndarray:
    """One row of `by_symbol`, with each whole Doppler rate from -most to most taken off: [rate, n]."""
    symbols = len(matches)
    times, result = np.empty(symbols), np.empty((2 * most + 1, symbols), np.complex64)
    for n in range(symbols):
        times[n] = (n - (symbols - 1) / 2) / symbols
    for row in range(len(result)):
        rotation(result[row], times, 0.0, float(most - row))
        for n in range(symbols):
            result[row, n] *= matches[n]
    return result

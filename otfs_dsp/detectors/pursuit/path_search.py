"""Where to start a path: searches over taps, Dopplers and Doppler rates, with an existing path's Doppler taken off."""

import numpy as np

from otfs_dsp.detectors.pursuit.atoms import atom_energy, start_of
from otfs_dsp.detectors.pursuit.path_rows import (
    COLUMNS,
    DELAY,
    DOPPLER,
    RATE,
    at_run_time,
    gain_of,
    power_of,
    set_gain,
    strongest_of,
)
from otfs_dsp.detectors.pursuit.window import Window
from otfs_dsp.kernels.interleaved_simd import WIDTH, load, multiply_add, store, zeros
from otfs_dsp.kernels.jit import inner
from otfs_dsp.kernels.phasors import rotation
from otfs_dsp.kernels.products import adjoint_product, scaled, squared, vector_energy

# Each of these is a judgement.
_FALSE_ALARM = 1e-3  # of one search for a new path; the fit then tests it again
_MAIN_LOBE = 2  # taps on each side of a path, within which a second is not added in the same round
_RATE_EVIDENCE = 4.0  # noise variances by which a Doppler rate must explain more than none does


@inner
def new_paths(
    series: np.ndarray, window: Window, residual: np.ndarray, paths: np.ndarray, noise: float, barred: np.ndarray
) -> np.ndarray:
    """The paths that stand out of the `residual` [cell] on taps not `barred`: the strongest first, with gains.

    After the first, they must be clear of the `paths` that there are, and of each other's sidelobes.
    """
    taps = window.guard + 1
    like = paths[strongest_of(paths)]
    found = _best_dopplers(_correlate_symbols(series, window, residual, like, at_run_time(0), taps), window, like)
    unit = atom_energy(series, window)
    for tap in range(taps):
        set_gain(found, tap, 0j if barred[tap] else scaled(gain_of(found, tap), 1 / unit))
    dopplers = min(4 * window.max_doppler + 1, len(window.tones))
    threshold = np.log(taps * dopplers / _FALSE_ALARM) * noise / unit  # the power of a gain in noise is exponential
    chosen = np.empty((taps, COLUMNS))
    count = 0
    while True:
        tap = strongest_of(found)
        if not power_of(found, tap) > threshold:
            return chosen[:count]
        if not count or _is_clear(tap, power_of(found, tap), paths, chosen[:count]):
            for i in range(COLUMNS):
                chosen[count, i] = found[tap, i]
            count += 1
        set_gain(found, tap, 0j)


@inner
def search_rate(series: np.ndarray, window: Window, beam: np.ndarray, paths: np.ndarray) -> None:
    """Give all the paths the Doppler rate, and the shift of Doppler, at which the first is plainly stronger, if any.

    A short frame is not searched, since Gauss-Newton finds a rate of less than a bin a frame by itself.
    """
    fastest = int(window.max_rate)
    if not fastest:
        return
    like = paths[0]
    matches = _correlate_symbols(series, window, beam, like, int(np.rint(like[DELAY])), at_run_time(1))
    found = _best_dopplers(_dechirped(matches[0], fastest), window, like)
    best = strongest_of(found)
    unit = atom_energy(series, window)
    noise = (vector_energy(beam) - power_of(found, best) / unit) / len(beam)
    if (power_of(found, best) - power_of(found, fastest)) / unit > _RATE_EVIDENCE * noise:
        shift = found[best, DOPPLER] - like[DOPPLER]
        for p in range(len(paths)):
            paths[p, DOPPLER] += shift
            paths[p, RATE] += best - fastest


@inner
def better_alias(window: Window, paths: np.ndarray, waveform: np.ndarray, residual: np.ndarray, noise: float) -> float:
    """N or -N, if the paths fit better that many Doppler bins away; otherwise 0.

    Such a hop leaves the phase from symbol to symbol as it was, so no small step finds it. It changes the ramp within
    each symbol.
    """
    symbols = window.tones.shape[1]
    reach = window.max_doppler + window.max_rate / 2 + 1
    if 2 * reach <= symbols:  # the link's range holds no alias
        return 0.0
    doppler = paths[strongest_of(paths), DOPPLER]
    products = np.empty((1, len(residual)), np.complex64)
    for i in range(len(residual)):
        products[0, i] = (residual[i] + waveform[i]) * waveform[i].conjugate()
    ramps = np.empty((3, len(residual)), np.complex64)  # for no hop, for one up, and for one down
    ramps[0].fill(1)
    rotation(ramps[1], window.times, float(symbols), 0.0)
    for i in range(len(residual)):
        ramps[2, i] = ramps[1, i].conjugate()
    matches = np.empty((3, 1), np.complex64)
    adjoint_product(matches, ramps, products, False)
    best = squared(matches[0, 0]) + noise * vector_energy(waveform)  # a hop must gain a noise variance
    best_hop = 0.0
    for row in range(1, 3):
        hop = float(symbols if row == 1 else -symbols)
        if squared(matches[row, 0]) > best and abs(doppler + hop) < max(reach, abs(doppler)):
            best = squared(matches[row, 0])
            best_hop = hop
    return best_hop


@inner
def _is_clear(tap: int, power: float, paths: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether a path of this power is outside every other's main lobe, and above the sidelobes of those just chosen."""
    is_clear = True
    for p in range(len(paths)):
        is_clear &= abs(paths[p, DELAY] - tap) > _MAIN_LOBE
    for p in range(len(chosen)):
        apart = abs(chosen[p, DELAY] - tap)
        is_clear &= apart > _MAIN_LOBE and power * apart * apart > power_of(chosen, p)
    return is_clear


@inner
def _correlate_symbols(
    series: np.ndarray, window: Window, signal: np.ndarray, like: np.ndarray, first: int, taps: int
) -> np.ndarray:
    """Each symbol's correlation of `signal` [cell] with a path `like` this one, on `taps` taps from the `first`.

    The result is [tap, n].
    """
    symbols = window.tones.shape[1]
    still = np.empty((1, len(signal)), np.complex64)  # the conjugate of the signal without that path's Doppler
    rotation(still[0], window.times, like[DOPPLER], like[RATE])
    for i in range(len(signal)):
        still[0, i] *= signal[i].conjugate()
    result = np.empty((taps, symbols), np.complex64)
    # A vector may run on into the next row, whose lanes are not stored. Three taps share each load of the signal.
    for tap0 in range(0, taps, 3):
        tap1 = min(tap0 + 1, taps - 1)
        tap2 = min(tap0 + 2, taps - 1)
        start0 = start_of(window, first + tap0)
        start1 = start_of(window, first + tap1)
        start2 = start_of(window, first + tap2)
        for n in range(0, symbols, WIDTH):
            sum0 = sum1 = sum2 = zeros(WIDTH)
            for cell in range(n, len(signal), symbols):
                vector = load(still, 0, cell, WIDTH)
                sum0 = multiply_add(sum0, load(series, 0, start0 + cell, WIDTH), vector)
                sum1 = multiply_add(sum1, load(series, 0, start1 + cell, WIDTH), vector)
                sum2 = multiply_add(sum2, load(series, 0, start2 + cell, WIDTH), vector)
            store(result, tap0, n, sum0)
            store(result, tap1, n, sum1)
            store(result, tap2, n, sum2)
    for tap in range(taps):
        for n in range(symbols):
            result[tap, n] = result[tap, n].conjugate()
    return result


@inner
def _best_dopplers(matches: np.ndarray, window: Window, like: np.ndarray) -> np.ndarray:
    """A path `like` this one for each row of `matches` [row, n], at its best Doppler in the link's range.

    Its gain is the correlation, and its delay is the row.
    """
    middle = len(window.tones) // 2  # the tone of `like` itself
    zero = middle - 2 * like[DOPPLER]  # and that of no Doppler
    reach = 2 * window.max_doppler + window.max_rate + 1
    first = min(max(int(zero - reach + 1), 0), middle)
    last = max(int(zero + reach), middle)
    tones = window.tones[first : last + 1]
    grid = np.empty((len(matches), len(tones)), np.complex64)
    adjoint_product(grid, matches, tones, False)
    paths = np.empty((len(matches), COLUMNS))
    for row in range(len(matches)):
        best = 0
        best_power = squared(grid[row, 0])
        for tone in range(len(tones)):
            if squared(grid[row, tone]) > best_power:
                best = tone
                best_power = squared(grid[row, tone])
        set_gain(paths, row, np.complex128(grid[row, best]))
        paths[row, DOPPLER] = like[DOPPLER] + (first + best - middle) / 2
        paths[row, DELAY] = row
        paths[row, RATE] = like[RATE]
    return paths


@inner
def _dechirped(matches: np.ndarray, fastest: int) -> np.ndarray:
    """`matches` [n], with each whole Doppler rate from -fastest to fastest taken off: [rate, n]."""
    symbols = len(matches)
    times = np.empty(symbols)
    for n in range(symbols):
        times[n] = (n - (symbols - 1) / 2) / symbols
    result = np.empty((2 * fastest + 1, symbols), np.complex64)
    for row in range(len(result)):
        rotation(result[row], times, 0.0, float(fastest - row))
        for n in range(symbols):
            result[row, n] *= matches[n]
    return result

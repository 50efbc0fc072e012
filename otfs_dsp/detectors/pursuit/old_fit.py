"""The paths of one device in one beam: found by correlation, refined by Gauss-Newton.

    z[n, l] = sum over paths of g p(n, l - d) exp(j 2 pi nu (t - centre)) + noise,    t = n (M + Mcp) + Mcp + l

p is the device's pilot as transmitted, interpolated between samples. A path is a row (Re g, Im g, nu, d), with nu in
Doppler bins and d in samples. Counting time from the window's centre keeps the gain and the Doppler uncorrelated.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp.correlation import doppler_grid, doppler_tones
from otfs_dsp.devices import Path
from otfs_dsp.kernels.dft import constant, dft_matrix
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.simd import Single, inner_products, mix, scaled, squared
from otfs_dsp.link import Link
from otfs_dsp.modem import device_grid, modulate
from otfs_dsp.sensing import pilot_energies, pilot_spectra

REAL, IMAGINARY, DOPPLER, DELAY = range(4)
SIGNIFICANT = 11.0  # a path is kept while its power is this many times its estimate's variance

_TAYLOR_TERMS = 9  # the first term left out is 89 dB down, half-way between taps
_MARGIN = 2  # taps allowed outside 0..Mg
_MOST_PATHS = 32
_MOST_STEPS = 6
_PATH_FALSE_ALARM = 1e-3  # per search
_OFF_THE_TAP = 3.5  # standard deviations; a delay nearer than this to a tap is on it
_LONGEST_MOVE = 0.3  # bins or taps in one step


class Pilot(NamedTuple):
    """What the kernels know about one device's pilot."""

    series: np.ndarray
    """Taylor coefficients in the fractional delay: [term, n, l + Mg + _MARGIN]."""
    spectrum: np.ndarray
    """[n, f]."""
    energy: float
    symbol_times: np.ndarray
    """2 pi t in frames, split as symbol_times[n] + sample_times[l]; both are centred."""
    sample_times: np.ndarray
    dft: np.ndarray
    inverse_dft: np.ndarray
    """[f, tap <= Mg]."""
    tones: np.ndarray
    dopplers: np.ndarray
    """The search grid, in bins."""


@lru_cache(maxsize=256)
def pilot_of(link: Link, device: int) -> Pilot:
    """Prepare a device's pilot. p(t - delta) = sum_q delta^q (-d/dt)^q p(t) / q!, with the derivatives by FFT."""
    size = 1 << int(1.5 * link.frame_samples + 4 * _MARGIN).bit_length()
    spectrum = np.fft.fft(modulate(link, device_grid(link, device)), size)
    factors = np.outer(1 / np.arange(1, _TAYLOR_TERMS), -2j * np.pi * np.fft.fftfreq(size)).astype(np.complex64)
    terms = np.fft.ifft(np.cumprod(np.vstack([spectrum.astype(np.complex64), factors]), axis=0))
    n, l = np.arange(link.doppler_bins), np.arange(link.pilot_bins)
    span = np.arange(-link.guard_bins - _MARGIN, link.pilot_bins + _MARGIN)
    return Pilot(
        constant(terms[:, n[:, None] * link.symbol_samples + link.cyclic_prefix + span]),
        pilot_spectra(link)[device],
        float(pilot_energies(link)[device]),
        2 * np.pi * (n - n.mean()) / link.doppler_bins,
        2 * np.pi * (l - l.mean()) / link.frame_samples,
        dft_matrix(link.pilot_bins),
        constant(dft_matrix(link.pilot_bins, +1, False)[:, : link.guard_bins + 1]),
        doppler_tones(link),
        doppler_grid(link) / link.doppler_bin_hz,
    )


def physical_paths(link: Link, paths: np.ndarray, scale: float, direction: tuple[float, float]) -> list[Path]:
    """Rows of parameters as paths in seconds and hertz, with their gains times `scale`."""
    centre = link.cyclic_prefix + (link.frame_samples - link.symbol_samples + link.pilot_bins - 1) / 2
    gains = (paths[:, REAL] + 1j * paths[:, IMAGINARY]) * scale
    gains *= np.exp(2j * np.pi * paths[:, DOPPLER] * (paths[:, DELAY] - centre) / link.frame_samples)
    delays, dopplers = paths[:, DELAY] / link.sample_rate, paths[:, DOPPLER] * link.doppler_bin_hz
    return [Path(*path, direction) for path in zip(delays.tolist(), dopplers.tolist(), gains.tolist(), strict=True)]


@kernel
def fit_paths(pilot: Pilot, beam: np.ndarray, paths: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Refine `paths` on `beam` [cell], dropping and adding some. Returns them and their waveform [cell].

    The noise variance is measured on what the paths leave, but taken as no less than `floor`.
    """
    most = min(_MOST_PATHS, max(len(beam) // 8, 1))
    threshold = np.log(pilot.inverse_dft.shape[1] * len(pilot.dopplers) / _PATH_FALSE_ALARM)
    left, trial_left = np.empty_like(beam), np.empty_like(beam)
    paths = _refine(pilot, beam, paths, floor, False)
    waveform = synthesise(pilot, paths)
    misfit = _subtract(left, beam, waveform)
    barred = np.zeros(pilot.inverse_dft.shape[1], np.bool_)  # taps where a new path did no good
    for _ in range(2 * most * (len(paths) > 0)):
        noise, newcomer = misfit / len(beam) + floor, _strongest(pilot, left, barred)
        if len(paths) >= most or (newcomer[REAL] ** 2 + newcomer[IMAGINARY] ** 2) * pilot.energy < threshold * noise:
            break
        crowded = False
        for path in paths:
            crowded |= abs(path[DELAY] - newcomer[DELAY]) < 2
        trial = _refine(pilot, beam, _without(paths, -1, newcomer), floor, crowded)
        trial_waveform = synthesise(pilot, trial)
        trial_misfit = _subtract(trial_left, beam, trial_waveform)
        if trial_misfit < misfit - SIGNIFICANT * noise:
            paths, waveform, misfit = trial, trial_waveform, trial_misfit
            left, trial_left = trial_left, left
        else:
            barred[int(newcomer[DELAY])] = True
    return paths, waveform


@kernel
def synthesise(pilot: Pilot, paths: np.ndarray) -> np.ndarray:
    """The waveform of some paths: [cell]."""
    waveform = np.zeros(pilot.spectrum.size, np.complex64)
    atom = np.empty_like(waveform)
    for path in paths:
        _atom(atom, pilot, path, 0)
        gain = np.complex64(complex(path[REAL], path[IMAGINARY]))
        for i in range(len(atom)):
            waveform[i] += gain * atom[i]
    return waveform


@kernel
def _atom(out: np.ndarray, pilot: Pilot, path: np.ndarray, derivative: int) -> None:
    """One path at unit gain, or (`derivative` = 1) its derivative with respect to the delay."""
    symbols, length = pilot.spectrum.shape
    tap = int(np.rint(path[DELAY]))
    fraction = np.float32(path[DELAY] - tap)
    start = pilot.series.shape[2] - length - _MARGIN - tap
    top = _TAYLOR_TERMS - 1 if fraction else derivative
    ramp, by_symbol = _tone(pilot.sample_times, path[DOPPLER]), _tone(pilot.symbol_times, path[DOPPLER])
    for n in range(symbols):
        row = out[n * length : (n + 1) * length]
        row.fill(0)
        for q in range(top, derivative - 1, -1):
            term, weight = pilot.series[q, n, start : start + length], np.float32(q if derivative else 1)
            for l in range(length):
                row[l] = scaled(row[l], fraction) + scaled(term[l], weight)
        turn = by_symbol[n]
        for l in range(length):
            row[l] *= ramp[l] * turn


@kernel
def _tone(times: np.ndarray, frequency: float) -> np.ndarray:
    """exp(j frequency times), for evenly spaced times."""
    tone = np.empty(len(times), np.complex64)
    value, step = np.exp(1j * frequency * times[0]), np.exp(1j * frequency * (times[min(1, len(times) - 1)] - times[0]))
    for i in range(len(times)):
        tone[i] = value
        value *= step
    return tone


@kernel
def _strongest(pilot: Pilot, signal: np.ndarray, barred: np.ndarray) -> np.ndarray:
    """The path on the search grid that best matches `signal`, on a tap that is not `barred`."""
    symbols, length = pilot.spectrum.shape
    spectrum = np.empty((symbols, length), np.complex64)
    mix(spectrum, signal.reshape(symbols, length), pilot.dft)
    for n in range(symbols):
        for f in range(length):
            spectrum[n, f] *= pilot.spectrum[n, f].conjugate()
    by_tap = np.empty((symbols, pilot.inverse_dft.shape[1]), np.complex64)
    mix(by_tap, spectrum, pilot.inverse_dft)
    grid = np.empty((len(pilot.tones), by_tap.shape[1]), np.complex64)
    mix(grid, pilot.tones, by_tap)
    path, best = np.zeros(4), -1.0
    for q in range(grid.shape[0]):
        for tap in range(grid.shape[1]):
            if squared(grid[q, tap]) > best and not barred[tap]:
                best = squared(grid[q, tap])
                gain = grid[q, tap] * np.exp(-1j * pilot.dopplers[q] * pilot.symbol_times[0]) / pilot.energy
                path[REAL], path[IMAGINARY], path[DOPPLER], path[DELAY] = gain.real, gain.imag, pilot.dopplers[q], tap
    return path


@kernel
def _refine(pilot: Pilot, beam: np.ndarray, paths: np.ndarray, floor: float, crowded: bool) -> np.ndarray:
    """Gauss-Newton steps on all the paths together, until what is left to gain is lost in the noise.

    A path that is `crowded` in beside another has the wrong gain at first, so the first step leaves the delays alone.
    """
    last_tap = pilot.inverse_dft.shape[1] - 1
    steps = 0
    while len(paths) and steps < _MOST_STEPS:
        information, gradient, misfit = _normal_equations(pilot, beam, paths)
        noise = misfit / len(beam) + floor
        move, weakest = _step(paths, information, gradient, noise, last_tap, crowded and not steps)
        if weakest >= 0 and (steps or len(paths) == 1):
            paths = _without(paths, weakest, move[:0])
            continue
        gain = 0.0
        for i in range(len(move)):
            paths[i // 4, i % 4] += move[i]
            gain += move[i] * gradient[i]
        steps += 1
        # The error after a step is of second order, so a step this small leaves far less than the noise.
        if abs(gain) < 10 * noise and weakest < 0 and not (crowded and steps == 1):
            break
    return paths


@kernel
def _normal_equations(pilot: Pilot, beam: np.ndarray, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Re(J^H J), Re(J^H e) and |e|^2, for the error e = beam - waveform and its Jacobian J in the path parameters."""
    count, (symbols, length) = len(paths), pilot.spectrum.shape
    vectors = np.empty((3 * count + 1, len(beam)), np.complex64)
    error = vectors[3 * count]
    for i in range(len(beam)):
        error[i] = beam[i]
    # Column i of J is factors[i] vectors[sources[i]].
    factors, sources = np.empty(4 * count, np.complex128), np.empty(4 * count, np.intp)
    times = pilot.sample_times.astype(np.float32)
    for p, path in enumerate(paths):
        atom, timed = vectors[3 * p], vectors[3 * p + 1]
        _atom(atom, pilot, path, 0)
        _atom(vectors[3 * p + 2], pilot, path, 1)
        gain = np.complex64(complex(path[REAL], path[IMAGINARY]))
        for n in range(symbols):
            source, target, start = atom[n * length :], timed[n * length :], np.float32(pilot.symbol_times[n])
            for l in range(length):
                target[l] = scaled(source[l], start + times[l])
        for i in range(len(beam)):
            error[i] -= gain * atom[i]
        for i, factor in enumerate((1 + 0j, 1j, 1j * complex(gain), complex(gain))):
            factors[4 * p + i], sources[4 * p + i] = factor, 3 * p + max(i - 1, 0)
    gram = _gram(vectors)
    information, gradient = np.empty((4 * count, 4 * count)), np.empty(4 * count)
    for i in range(4 * count):
        gradient[i] = (factors[i].conjugate() * gram[sources[i], 3 * count]).real
        for j in range(4 * count):
            information[i, j] = (factors[i].conjugate() * factors[j] * gram[sources[i], sources[j]]).real
    return information, gradient, float(gram[3 * count, 3 * count].real)


@kernel
def _step(
    paths: np.ndarray, information: np.ndarray, gradient: np.ndarray, noise: float, last_tap: int, frozen: bool
) -> tuple[np.ndarray, int]:
    """The Gauss-Newton move, kept short, within the guard, and on the taps unless the data say otherwise.

    Also the path that is least significant, if it is not worth keeping, or else -1.
    """
    size = len(gradient)
    for i in range(size):
        information[i, i] += 1e-5 * information[i, i] + (4 * noise if i % 4 >= DOPPLER else 0.0)
    covariance = _inverse(information)
    move = np.zeros(size)
    for i in range(size):
        for j in range(size):
            move[i] += covariance[i, j] * gradient[j]
    for p, path in enumerate(paths):
        i = 4 * p + DELAY
        target = path[DELAY] + min(max(move[i], -_LONGEST_MOVE), _LONGEST_MOVE)
        if (path[DELAY] + move[i] - np.rint(target)) ** 2 < _OFF_THE_TAP**2 * covariance[i, i] * noise / 2:
            target = np.rint(target)
        _hold(move, covariance, i, 0.0 if frozen else min(max(target, -_MARGIN), last_tap + _MARGIN) - path[DELAY])
    for i in range(DOPPLER, size, 4):
        _hold(move, covariance, i, min(max(move[i], -_LONGEST_MOVE), _LONGEST_MOVE))
    weakest, least = -1, SIGNIFICANT
    for p, path in enumerate(paths):
        i = 4 * p
        power = (path[REAL] + move[i]) ** 2 + (path[IMAGINARY] + move[i + 1]) ** 2
        if power < least * covariance[i, i] * noise:
            weakest, least = p, power / (covariance[i, i] * noise)
    return move, weakest


@kernel
def _hold(move: np.ndarray, covariance: np.ndarray, index: int, value: float) -> None:
    """Condition the solution on move[index] = value."""
    column = covariance[index].copy()
    shift = (value - move[index]) / column[index]
    for i in range(len(move)):
        move[i] += shift * column[i]
        for j in range(len(move)):
            covariance[i, j] -= column[i] * column[j] / column[index]
    move[index] = value
    for i in range(len(move)):  # exactly, so that rounding never moves a delay off its tap
        covariance[i, index] = covariance[index, i] = 0


@kernel
def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a small positive-definite matrix in place. Numba's LAPACK binding would cost more to load than to use."""
    size = len(matrix)
    for p in range(size):
        pivot = 1 / matrix[p, p]
        matrix[p, p] = 1
        for j in range(size):
            matrix[p, j] *= pivot
        for i in range(size):
            if i != p:
                factor, matrix[i, p] = matrix[i, p], 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[p, j]
    return matrix


@kernel
def _gram(vectors: np.ndarray) -> np.ndarray:
    """conj(vectors) @ vectors.T."""
    gram = np.empty((len(vectors), len(vectors)), np.complex64)
    for i in range(len(vectors)):
        for j, product in enumerate(inner_products(vectors[i:], vectors[i]), i):
            gram[j, i], gram[i, j] = product.conjugate(), product
    return gram


@kernel
def _subtract(out: np.ndarray, signal: np.ndarray, waveform: np.ndarray) -> Single:
    """out = signal - waveform; returns its energy."""
    total = np.float32(0)
    for i in range(len(out)):
        out[i] = signal[i] - waveform[i]
        total += squared(out[i])
    return total


@kernel
def _without(paths: np.ndarray, dropped: int, added: np.ndarray) -> np.ndarray:
    """`paths` less row `dropped` (-1 for none), and with `added` at the end unless that is empty."""
    kept = [p for p in range(len(paths)) if p != dropped]
    result = np.empty((len(kept) + len(added) // 4, 4))
    for row in range(len(result)):
        source = paths[kept[row]] if row < len(kept) else added
        for i in range(4):
            result[row, i] = source[i]
    return result

"""Every device's pilot, correlated with a stretch of a stream at each start and Doppler.

In every symbol a device sends its guard (the end of the prefix) and then its pilot: Mg + Mt known samples. They are the
template, and it is matched in the strongest dimensions of the whitened array. Since the guard repeats the pilot, each
path has ghosts Mt, M - Mt and M samples away. With the pilot alone as the template they would be nearly as tall as the
path; with the guard included they are (Mg / (Mg + Mt))^2 of it.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.fft import fft, next_fast_len
from scipy.special import gammainccinv

from otfs_dsp.correlation import count_signals, doppler_grid, doppler_ramps, doppler_tones, principal_axes, search
from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.memory import empty
from otfs_dsp.kernels.simd import LANES, matmul
from otfs_dsp.link import Link
from otfs_dsp.pilots import pilot_grids

Reader = Callable[[int, int], np.ndarray]
"""(first sample, count) to [time, antenna]."""

DRIFT = 4
"""The samples that a frame may move from one to the next without costing a second scan."""

_FALSE_ALARM = 1e-3  # per scan, before the margin below; with it, noise alone never passes
_REPEATS = 2  # another device's guard and pilot add coherently, which up to doubles the variance of a correlation
_FADED = 0.25  # a symbol with less than this share of the usual amplitude has lost its timing


class Templates:
    """What every scan of a link shares.

    Attributes:
        length: of a template in each symbol.
        size: how many samples of each symbol a scan takes.
        lags: how many starts it covers.
        ghosts: where a path's ghosts are.
        sent: the conjugate of each device's template, [device, n, time].
        spectra: the templates' unitary DFTs at `size` points.
        energies: their energies, [device, n].
        ramps: what undoes each coarse Doppler within a symbol, [ramp, time].
    """

    def __init__(self, link: Link) -> None:
        self.length = link.guard_bins + link.pilot_bins
        least = 3 * link.guard_bins + 2 * DRIFT + self.length
        self.size = 25 * next_fast_len(-(-least // 25), real=True)  # radix 5 suits the kernel best
        self.lags = self.size - self.length + 1
        distances = {link.pilot_bins, link.delay_bins - link.pilot_bins, link.delay_bins} if link.guard_bins else set()
        self.ghosts = np.array([sign * distance for distance in sorted(distances) for sign in (-1, 1)], np.intp)
        symbols = np.fft.ifft(pilot_grids(link), axis=2, norm="ortho").swapaxes(1, 2)
        sent = symbols[:, :, np.arange(-link.guard_bins, link.pilot_bins)]
        self.sent, self.spectra = constant(sent.conj()), constant(fft(sent, self.size, norm="ortho"))
        self.energies = (np.abs(sent) ** 2).sum(axis=2)
        cycles = np.outer(doppler_ramps(link, self.length) / link.sample_rate, np.arange(self.length))
        self.ramps = constant(np.exp(-2j * np.pi * cycles))


@lru_cache(maxsize=2)
def templates_of(link: Link) -> Templates:
    """A link's templates."""
    return Templates(link)


class Scan:
    """The starts from sample `first` on, for all devices or `only` one.

    Attributes:
        evidence: [device, lag], at the best Doppler. It is above 1 for a path or a ghost.
    """

    def __init__(self, link: Link, read: Reader, first: int, only: int | None = None) -> None:
        self._link, self._read, self.first = link, read, first
        self._known = known = templates_of(link)
        rows = self._rows(first, known.size).T
        cells = empty((len(rows), rows[0].size))
        cells.reshape(rows.shape)[:] = rows
        self._offset = cells.sum(axis=1) / np.float32(cells.shape[1])
        cells -= self._offset[:, None]
        self._whitener = self._whitening(cells)
        signal = matmul(self._whitener.T, cells[None]).reshape(-1, *rows.shape[1:])
        self._powers = _running_powers(signal)
        devices = slice(None) if only is None else slice(only, only + 1)
        self._energy, self._ramps = search(link, signal, known.spectra[devices], known.lags, known.length)
        self._row = devices.start or 0
        self._threshold = _threshold(link, len(signal))
        self.evidence = np.zeros((link.devices, known.lags), np.float32)
        _weigh(self.evidence[devices], self._energy, known.energies[devices], self._powers, self._threshold)

    def locate(self, device: int, lag: int) -> int:
        """The sample at which the path starts that shows at this lag, itself or as a ghost."""
        link, known, at = self._link, self._known, self.first + lag
        share = self.evidence[device, lag] * self._threshold / known.sent[0].size  # of one dimension's power
        if share > 2 * (min(link.cyclic_prefix, 2 * link.guard_bins) / known.length) ** 2:
            return at
        pattern, places = self._pattern(device, lag), [at, *(at + known.ghosts).tolist()]
        sums = np.array([np.einsum("nt,nta->ta", pattern, self._rows(place, known.length)) for place in places])
        matches = known.ramps @ (sums - np.outer(pattern.sum(axis=0), self._offset)) @ self._whitener
        return places[(np.abs(matches) ** 2).sum(axis=2).max(axis=1).argmax()]

    def is_in_every_symbol(self, device: int, lag: int) -> bool:
        """Whether a path is as strong in each symbol as in the rest, within the noise, or as large a share of it.

        Lost samples pass neither test. An interferer that joins in passes the first, and a gain step the second.
        """
        known, row = self._known, device - self._row
        pattern = self._pattern(device, lag) * known.ramps[self._ramps[row, lag, self._energy[row, lag].argmax()]]
        sums = (pattern[:, None] @ self._rows(self.first + lag, known.length))[:, 0]
        matches = (sums - np.outer(pattern.sum(axis=1), self._offset)) @ self._whitener
        total, energies = matches.sum(axis=0), known.energies[device]
        amplitudes = np.abs(matches @ total.conj()) / (np.linalg.norm(total) + 1e-30) / (energies + 1e-30)
        if _is_even(amplitudes, energies):
            return True
        levels = (self._powers[lag + known.length] - self._powers[lag]) / known.length
        return _is_even(amplitudes / np.sqrt(levels + 1e-6 * levels.max() + 1e-30), energies)

    def _pattern(self, device: int, lag: int) -> np.ndarray:
        """What matches a path from symbol to symbol: [n, time]."""
        doppler = self._energy[device - self._row, lag].argmax()
        return self._known.sent[device] * doppler_tones(self._link)[doppler, :, None]

    def _rows(self, first: int, length: int) -> np.ndarray:
        """`length` samples from where each symbol's template would begin: [n, time, antenna]."""
        link = self._link
        count = link.frame_samples - link.symbol_samples + length
        samples = self._read(first + link.cyclic_prefix - link.guard_bins, count)
        shape, step = (link.doppler_bins, length, link.antennas), link.antennas * samples.itemsize
        return np.ndarray(shape, samples.dtype, samples, 0, (link.symbol_samples * step, step, samples.itemsize))

    def _whitening(self, cells: np.ndarray) -> np.ndarray:
        """[antenna, dimension] for `cells` [antenna, (l, n)]: onto enough to hold every strong device, at unit power.

        The first and last symbols reach into the neighbouring frames, whose devices are not worth a dimension.
        """
        symbols, most = self._link.doppler_bins, max(self._known.sent[0].size // 8, 1)
        kept = None
        if len(cells) > min(LANES, most):
            inner = cells.reshape(len(cells), -1, symbols)[:, :, 1:-1].reshape(len(cells), -1) if symbols > 4 else cells
            powers, axes = principal_axes(inner.T, 1e-12)
            kept = axes[:, : min(LANES * max(-(-count_signals(powers, inner.shape[1]) // LANES), 1), most)]
            cells = matmul(kept.T, cells[None])[0]
        powers, axes = principal_axes(cells.T, 1e-12)
        return ((axes if kept is None else kept @ axes) * np.sqrt(cells.shape[1] / powers)).astype(np.complex64)


@lru_cache(maxsize=16)
def _threshold(link: Link, dimensions: int) -> float:
    """The energy of a correlation, at unit power and with a template of unit energy, that counts as a path."""
    known = templates_of(link)
    tests = link.devices * known.lags * len(doppler_grid(link)) * len(known.ramps)
    return float(_REPEATS * gammainccinv(dimensions, _FALSE_ALARM / tests))


def _is_even(amplitudes: np.ndarray, energies: np.ndarray) -> bool:
    usual = np.sort(amplitudes)[-(len(amplitudes) // 6 + 1)]
    return not ((amplitudes < _FADED * usual) & ((usual - amplitudes) * np.sqrt(2 * energies) > 6)).any()


@kernel
def _running_powers(signal: np.ndarray) -> np.ndarray:
    """Of `signal` [dimension, l, n], the mean power over the dimensions, summed over all before l: [l, n]."""
    dimensions, size, symbols = signal.shape
    sums = np.zeros((size + 1, symbols))
    for l in range(size):
        for d in range(dimensions):
            for n in range(symbols):
                sums[l + 1, n] += signal[d, l, n].real ** 2 + signal[d, l, n].imag ** 2
        for n in range(symbols):
            sums[l + 1, n] = sums[l, n] + sums[l + 1, n] / dimensions
    return sums


@kernel
def _weigh(out: np.ndarray, energy: np.ndarray, sent: np.ndarray, powers: np.ndarray, threshold: float) -> None:
    """out[device, lag] is the best of `energy` [device, lag, Doppler], over what a path must have.

    A burst's edge makes the power uneven, so each lag is judged against the power under its own template.
    """
    (devices, lags, dopplers), symbols = energy.shape, powers.shape[1]
    length, levels = len(powers) - lags, np.zeros(lags)
    for lag in range(lags):
        for n in range(symbols):
            levels[lag] += (powers[lag + length, n] - powers[lag, n]) / (length * symbols)
    for device in range(devices):
        needed = 0.0
        for n in range(symbols):
            needed += threshold * sent[device, n]
        for lag in range(lags):
            best = np.float32(0)
            for q in range(dopplers):
                best = max(best, energy[device, lag, q])
            out[device, lag] = best / (needed * max(levels[lag], 0.5))

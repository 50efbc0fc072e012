"""Every device's pilot, correlated coherently with a stretch of a stream at each start and Doppler.

In every symbol a device sends its guard (the end of the prefix) and then its pilot: Mg + Mt known samples. They are the
*template*, and it is matched in the strongest dimensions of the whitened array. Since the guard repeats the pilot, each
path has *ambiguity peaks* Mt, M - Mt and M samples away. With the pilot alone as the template they would be nearly as
tall as the path; with the guard included they are (Mg / (Mg + Mt))^2 of it.

Where no origin is given, a constant here is a judgement, checked by tests/benchmarks/search.py.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy

from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.products import LANES, matmul, read_only, squared
from otfs_dsp.link import CODE_RATES, Link
from otfs_dsp.pilots import pilot_grids
from otfs_dsp.sensitivity import weakest_snr
from otfs_dsp.spatial.cfar import energy_threshold
from otfs_dsp.spatial.correlation import PilotBank, doppler_grid, doppler_ramps, doppler_tones, search
from otfs_dsp.spatial.covariance import ROUNDING, count_signals, principal_axes, whiten_by_span
from otfs_dsp.spatial.pilot_match import fold_symbols, match_symbols, ramp_phasors
from otfs_dsp.sync.continuity import is_continuous

Reader = Callable[[int, int], np.ndarray]
"""(first sample, count) to [time, antenna]."""

DRIFT = 4
"""The samples that a frame may move from one to the next without costing a second scan."""

_FALSE_ALARM = 1e-3  # per scan, before the margin below; with it, noise alone never passes
_REPEATS = 2  # another device's guard and pilot add coherently, which up to doubles the variance of a correlation
_SENSITIVE_REPEATS = 1.6  # where the weakest packets need it; few devices' repeats all line up
_AMPLE = 250  # the energy of the weakest packet's template, over the noise, from which on none is missed
_QUIETEST_LEVEL = 0.5  # of the mean power: a template over silence is judged against no less
_ABOVE_AMBIGUITY = 2  # times the most that an ambiguity peak could hold, for a peak to be taken as the path itself
_SAMPLES_A_DIMENSION = 8  # of a template; with more dimensions than that, whitening would fit the template itself
_FAST_FACTOR = 25  # of a scan's size, since radix 5 suits the kernel best
_SAFE_PEAKS = 1e-12, 1e12  # between these, squares stay within single precision


class Templates:
    """What every scan of a link shares.

    Attributes:
        length: of a template in each symbol.
        size: how many samples of each symbol a scan takes.
        lags: how many starts it covers.
        ambiguities: where a path's ambiguity peaks are, in samples from it.
        sent: the conjugate of each device's template, [device, n, time].
        spectra: the templates' unitary DFTs at `size` points.
        bank: the same, to correlate with.
        energies: their energies, [device, n].
        totals: and over all symbols, [device].
        ramps: what undoes each coarse Doppler within a symbol, [ramp, time].
        is_sensitive: the link's code works at so low an SNR that a scan also looks between taps, and asks for less.
    """

    def __init__(self, link: Link) -> None:
        self.length = link.guard_bins + link.pilot_bins
        least = 3 * link.guard_bins + 2 * DRIFT + self.length
        self.size = _FAST_FACTOR * scipy.fft.next_fast_len(-(-least // _FAST_FACTOR), real=True)
        self.lags = self.size - self.length + 1
        distances = {link.pilot_bins, link.delay_bins - link.pilot_bins, link.delay_bins} if link.guard_bins else set()
        self.ambiguities = np.array([sign * distance for distance in sorted(distances) for sign in (-1, 1)], np.intp)
        symbols = np.fft.ifft(pilot_grids(link), axis=2, norm="ortho").swapaxes(1, 2)
        sent = symbols[:, :, np.arange(-link.guard_bins, link.pilot_bins)]
        self.sent = constant(sent.conj())
        self.spectra = constant(np.fft.fft(sent, self.size, norm="ortho"))
        self.bank = PilotBank.of(self.spectra)
        self.energies = (np.abs(sent) ** 2).sum(axis=2)
        self.totals = self.energies.sum(axis=1)
        self.ramps = ramp_phasors(doppler_ramps(link, self.length), link.sample_rate, self.length)
        self.is_sensitive = link.code_rate != CODE_RATES[0] and weakest_snr(link) * self.sent[0].size < _AMPLE


@lru_cache(maxsize=2)
def templates_of(link: Link) -> Templates:
    """A link's templates."""
    return Templates(link)


class Scan:
    """The starts from sample `first` on, for all devices or `only` one.

    Attributes:
        first: the start at lag 0.
        statistics: the CFAR statistic over its threshold, [device, lag], at the best Doppler. It is above 1 for a path
            or for an ambiguity peak.
    """

    def __init__(self, link: Link, read: Reader, first: int, only: int | None = None) -> None:
        self._link = link
        self.first = first
        self._known = known = templates_of(link)
        self._lead = link.delay_bins + link.cyclic_prefix - link.guard_bins  # to the first template of lag 0
        samples = read(first - link.delay_bins, link.frame_samples + 2 * link.delay_bins + known.size)
        span = slice(self._lead, self._lead + link.frame_samples - link.symbol_samples + known.size)
        self._white = whiten_by_span(read_only(_strongest_dimensions(link, samples, span)), span.start, span.stop)
        signal, self._powers = _by_symbol(self._white, self._lead, link.symbol_samples, link.doppler_bins, known.size)
        self._threshold = _threshold(link, len(signal))
        self._devices = slice(0, link.devices) if only is None else slice(only, only + 1)
        self._correlate(signal, known.bank if only is None else PilotBank.of(known.spectra[self._devices]))
        self.statistics = np.zeros((link.devices, known.lags), np.float32)
        needed = known.totals[self._devices, None] * (self._threshold * self._levels())
        self.statistics[self._devices] = self._energies.max(axis=2) / needed

    def locate(self, device: int, lag: int) -> int:
        """The sample at which the path starts that shows at this lag, itself or as an ambiguity peak."""
        link = self._link
        known = self._known
        share = self.statistics[device, lag] * self._threshold / known.sent[0].size  # of one dimension's power
        if share > _ABOVE_AMBIGUITY * (min(link.cyclic_prefix, 2 * link.guard_bins) / known.length) ** 2:
            return self.first + lag
        pattern, _ = self._pattern(device, lag)
        lags = [lag, *(lag + known.ambiguities).tolist()]
        sums = np.array([fold_symbols(self._white, pattern, self._lead + at, link.symbol_samples) for at in lags])
        energies = (np.abs(known.ramps @ sums) ** 2).sum(axis=2)  # an ambiguity peak is too short to tell its ramp
        return self.first + lags[energies.max(axis=1).argmax()]

    def is_in_every_symbol(self, device: int, lag: int, *, may_be_cut: bool = False) -> bool:
        """Whether a path lasts from the first symbol to the last: by its amplitude, or by its share of the power.

        Lost samples pass neither test. An interferer that joins in passes the first, and a gain step the second.
        If it `may_be_cut`, only its start is asked about.
        """
        known = self._known
        pattern, ramp = self._pattern(device, lag)
        starts = np.array([self._lead + lag])
        (matches,) = match_symbols(self._white, pattern * known.ramps[ramp], starts, self._link.symbol_samples)
        if is_continuous(matches, known.energies[device], may_be_cut):
            return True
        levels = (self._powers[lag + known.length] - self._powers[lag])[:, None] / known.length
        shares = matches / np.sqrt(levels + ROUNDING * levels.max() + 1e-30)
        return is_continuous(shares.astype(np.complex64), known.energies[device], may_be_cut)

    def _correlate(self, signal: np.ndarray, bank: PilotBank) -> None:
        """Find each correlation's energy and best ramp, [device, lag, Doppler], for a signal [dimension, l, n]."""
        known = self._known
        self._energies, self._ramps = search(self._link, signal, bank, known.lags, known.length)
        if known.is_sensitive:
            between_taps, ramps = search(self._link, signal, bank, known.lags, known.length, 0.5)
            self._ramps = np.where(between_taps > self._energies, ramps, self._ramps)
            self._energies = np.maximum(between_taps, self._energies)

    def _levels(self) -> np.ndarray:
        """The mean power under the template of each lag, which a burst's edge makes uneven: [lag]."""
        known = self._known
        totals = self._powers.sum(axis=1)
        return np.maximum((totals[known.length :] - totals[: known.lags]) / known.sent[0].size, _QUIETEST_LEVEL)

    def _pattern(self, device: int, lag: int) -> tuple[np.ndarray, int]:
        """What matches a path from symbol to symbol, [n, time]; and which ramp does within one."""
        place = device - self._devices.start, lag
        doppler = self._energies[place].argmax()
        return self._known.sent[device] * doppler_tones(self._link)[doppler, :, None], int(self._ramps[place][doppler])


def _strongest_dimensions(link: Link, samples: np.ndarray, span: slice) -> np.ndarray:
    """Samples [time, antenna] in as few dimensions as hold every strong device of the `span`, or LANES if that is more.

    Its first and last symbols reach into the neighbouring frames, whose devices are not worth a dimension.
    """
    most = max(templates_of(link).sent[0].size // _SAMPLES_A_DIMENSION, 1)
    if link.antennas <= min(LANES, most):
        return samples
    parts = samples.view(np.float32)
    peak = max(parts.max(), -parts.min())
    if not np.isfinite(peak):
        return _strongest_dimensions(link, np.nan_to_num(samples, posinf=0, neginf=0), span)
    if not _SAFE_PEAKS[0] < peak < _SAFE_PEAKS[1]:
        samples = samples / max(peak, np.float32(1e-30))
    edge = link.symbol_samples if link.doppler_bins > 4 else 0
    middle = samples[span.start + edge : span.stop - edge]
    powers, axes = principal_axes(middle, 1e-36)
    vectors = max(-(-count_signals(powers, len(middle)) // LANES), 1)
    return matmul(samples, axes[None, :, : min(LANES * vectors, most)])[0]


@lru_cache(maxsize=16)
def _threshold(link: Link, dimensions: int) -> float:
    """The energy of a correlation, at unit power and with a template of unit energy, that counts as a path."""
    known = templates_of(link)
    tests = link.devices * known.lags * len(doppler_grid(link)) * len(known.ramps)
    return float(
        (_SENSITIVE_REPEATS if known.is_sensitive else _REPEATS) * energy_threshold(dimensions, _FALSE_ALARM / tests)
    )


@kernel
def _by_symbol(white: np.ndarray, first: int, step: int, symbols: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`size` samples of each symbol of white [dimension, time], as [dimension, l, n].

    Also their mean power over the dimensions, summed over all samples before l: [l, n].
    """
    signal = np.empty((len(white), size, symbols), np.complex64)
    sums = np.zeros((size + 1, symbols))
    for n in range(symbols):
        for l in range(size):
            power = np.float32(0)
            for d in range(len(white)):
                value = white[d, np.uintp(first + n * step + l)]
                signal[d, l, n] = value
                power += squared(value)
            sums[l + 1, n] = sums[l, n] + power / len(white)
    return signal, sums

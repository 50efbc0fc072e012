"""Where a frame starts in a stream.

In every symbol a device sends its guard (the end of the prefix) and then its pilot: Mg + Mt known samples. The search
correlates the stream with that template for every device, lag and Doppler, in the strongest dimensions of the whitened
array. Since the guard repeats the pilot, each path has ghosts Mt, M - Mt and M samples away. With the pilot alone as
the template they would be nearly as tall as the path; with the guard included they are (Mg / (Mg + Mt))^2 of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft, next_fast_len
from scipy.special import gammainccinv

from otfs_dsp.correlation import correlate, count_signals, doppler_tones, principal_axes, project
from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.memory import empty
from otfs_dsp.kernels.simd import LANES, matmul
from otfs_dsp.link import Link
from otfs_dsp.pilots import pilot_grids

Reader = Callable[[int, int], np.ndarray]
"""(first sample, count) to [time, antenna]."""
Whitening = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(weights [n, time], samples [n, time, antenna]) to their whitened sum over time: [n, dimension]."""

_FALSE_ALARM = 1e-3  # per look, before the margin below; with it, noise alone never passes
_REPEATS = 2  # another device's guard and pilot add coherently, which up to doubles the variance of a correlation
_DRIFT = 4  # samples that a frame may move from one to the next without costing a second look
_WITNESSES = 3  # devices asked whether a frame is whole
_FADED = 0.25  # a symbol with less than this share of the mean amplitude has lost its timing


@dataclass(frozen=True)
class Found:
    """A frame's earliest arrival, and whether its pilots are in every symbol."""

    start: int
    whole: bool


class FrameSearch:
    """Looks for a frame among `lags` starts at a time.

    Attributes:
        slack: how far before the place where a frame is expected a look should begin.
        lookback: how many samples before its first lag a look may read.
        lookahead: and how many after.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self._length = link.guard_bins + link.pilot_bins
        self.slack = link.guard_bins + _DRIFT
        least = 3 * link.guard_bins + 2 * _DRIFT + self._length
        self._size = 25 * next_fast_len(-(-least // 25), real=True)  # radix 5 suits the kernel best
        self.lags = self._size - self._length + 1
        self.lookback = link.delay_bins + self.lags
        self.lookahead = link.frame_samples + link.delay_bins + self.lags + self._size
        distances = {link.pilot_bins, link.delay_bins - link.pilot_bins, link.delay_bins} if link.guard_bins else set()
        self._ghosts = [sign * distance for distance in sorted(distances) for sign in (-1, 1)]
        self._templates, self._spectra = _templates(link, self._size)
        self._energies = (np.abs(self._templates) ** 2).sum(axis=(1, 2))

    def look(self, read: Reader, first: int) -> Found | None:
        """The frame that has a path, or a ghost of one, among the `lags` starts from sample `first`."""
        guard = self._link.guard_bins
        read = _normalised(read, first - self.lookback, self.lookback + self.lookahead)
        evidence, whiten = self._scan(read, first)
        if evidence.max() <= 1:
            return None
        device, lag, doppler = map(int, np.unravel_index(evidence.argmax(), evidence.shape))
        places = [first + lag + offset for offset in (0, *self._ghosts)]
        anchor = max(places, key=lambda at: np.linalg.norm(self._match(read, whiten, device, at, doppler).sum(axis=0)))
        if not first + guard < anchor < first + self.lags - guard:
            first = anchor - self.lags // 2
            evidence, _ = self._scan(read, first)
        start = self._earliest(evidence.max(axis=2), anchor - first)
        # Lost samples break every device's pilots, whereas a fade within the frame is one device's own.
        inside = evidence[:, start : start + guard + 1]
        strengths = inside.max(axis=(1, 2))
        witnesses = np.argsort(-strengths)[:_WITNESSES]
        for device in witnesses[strengths[witnesses] >= strengths.max() / 4]:
            lag, doppler = divmod(int(inside[device].argmax()), inside.shape[2])
            matches = self._match(read, whiten, device, first + start + lag, doppler)
            if _in_every_symbol(matches, (np.abs(self._templates[device]) ** 2).sum(axis=1)):
                return Found(first + start, whole=True)
        return Found(first + start, whole=False)

    def _match(self, read: Reader, whiten: Whitening, device: int, start: int, doppler: int) -> np.ndarray:
        """One path's correlation with the whitened samples: [n, dimension]."""
        pattern = self._templates[device].conj() * doppler_tones(self._link)[doppler, :, None]
        return whiten(pattern, self._rows(read, start, self._length))

    def _rows(self, read: Reader, first: int, length: int) -> np.ndarray:
        """`length` samples from where each symbol's template would begin: [n, time, antenna]."""
        link = self._link
        samples = read(first + link.cyclic_prefix - link.guard_bins, link.frame_samples - link.symbol_samples + length)
        return sliding_window_view(samples, length, axis=0)[:: link.symbol_samples].swapaxes(1, 2)

    def _scan(self, read: Reader, first: int) -> tuple[np.ndarray, Whitening]:
        """The evidence [device, lag, Doppler], which is above 1 for a path; and the whitening that it used."""
        rows = self._rows(read, first, self._size)
        offset = rows.mean(axis=0).mean(axis=0)
        cells = np.subtract(rows, offset, out=empty(rows.shape)).reshape(-1, rows.shape[2])
        whitener = self._whitener(cells)
        rank = whitener.shape[1]
        tiles = project(cells, whitener).reshape(-1, *rows.shape[:2], LANES)
        # A burst's edge makes the power uneven, so each lag is judged against the power under its own template.
        running = np.cumsum(np.append(0, np.einsum("tnlx,tnlx->l", *[tiles.view(np.float32)] * 2)))
        level = np.maximum((running[self._length :] - running[: self.lags]) / (self._templates[0].size * rank), 0.5)
        energy = correlate(self._link, fft(tiles, axis=2, norm="ortho"), self._spectra, self.lags)
        threshold = _REPEATS * gammainccinv(rank, _FALSE_ALARM / energy.size)

        def whiten(pattern: np.ndarray, samples: np.ndarray) -> np.ndarray:
            return ((pattern[:, None] @ samples)[:, 0] - pattern.sum(axis=1)[:, None] * offset) @ whitener

        return energy / (threshold * np.outer(self._energies, level)).astype(np.float32)[..., None], whiten

    def _whitener(self, cells: np.ndarray) -> np.ndarray:
        """[antenna, dimension]: onto enough tiles to hold every strong device, at unit power.

        The first and last symbols reach into the neighbouring frames, whose devices are not worth a dimension.
        """
        inner = cells[self._size : -self._size] if self._link.doppler_bins > 4 else cells
        powers, axes = principal_axes(inner, 1e-12)
        tiles = max(-(-count_signals(powers, len(inner)) // LANES), 1)
        axes = axes[:, : min(tiles * LANES, max(self._templates[0].size // 8, 1))]
        powers, turn = principal_axes(matmul(cells, axes[None])[0], 1e-12)
        return (axes @ turn * np.sqrt(len(cells) / powers)).astype(np.complex64)

    def _earliest(self, evidence: np.ndarray, anchor: int) -> int:
        """The lag of the earliest path within Mg of the path at `anchor`, from the evidence [device, lag]."""
        guard, edge = self._link.guard_bins, self._link.delay_bins + 1
        padded = np.pad(evidence, ((0, 0), (edge, edge)))
        is_path = evidence > 1
        for offset in (-1, 1, *self._ghosts):
            is_path &= evidence >= padded[:, edge + offset :][:, : self.lags]
        is_path[:, : max(anchor - guard, 0)] = False
        lags = np.flatnonzero(is_path.any(axis=0))
        if not len(lags) or lags[0] > anchor:
            return anchor
        # A path between two taps shows on both. The frame starts on the earlier, if the latest path still fits.
        earliest, latest = int(lags[0]), lags[lags <= lags[0] + guard][-1]
        spills = (padded[is_path[:, earliest], edge + earliest - 1] > 1).any()
        return earliest - int(spills and latest - earliest < guard)


@lru_cache(maxsize=2)
def _templates(link: Link, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each device's guard and pilot as sent, [device, n, time]; and their unitary DFTs at `size` points."""
    symbols = np.fft.ifft(pilot_grids(link), axis=2, norm="ortho").swapaxes(1, 2)
    templates = constant(symbols[:, :, np.arange(-link.guard_bins, link.pilot_bins)])
    return templates, constant(fft(templates, size, norm="ortho"))


def _normalised(read: Reader, origin: int, count: int) -> Reader:
    """A reader of one stretch of samples, scaled to a peak of 1, with any NaN or infinity as zero."""
    parts = read(origin, count).view(np.float32)
    if not np.isfinite(peak := max(parts.max(), -parts.min())):
        parts = np.nan_to_num(parts, posinf=0, neginf=0)
        peak = np.abs(parts).max()
    samples = np.divide(parts, max(peak, np.float32(1e-30)), out=empty(parts.shape, np.float32)).view(np.complex64)
    return lambda first, length: samples[first - origin :][:length]


def _in_every_symbol(matches: np.ndarray, energies: np.ndarray) -> bool:
    """Whether a path's correlation in each symbol, [n, dimension], is as strong as in the rest, within the noise."""
    total = matches.sum(axis=0)
    amplitudes = np.abs(matches @ total.conj()) / (np.linalg.norm(total) + 1e-30) / (energies + 1e-30)
    usual = np.median(np.sort(amplitudes)[-max(len(amplitudes) // 3, 1) :])
    return not ((amplitudes < _FADED * usual) & ((usual - amplitudes) * np.sqrt(2 * energies) > 6)).any()

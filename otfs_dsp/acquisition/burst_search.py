"""Which device starts a burst, when, and at what Doppler, in a stream at `ratio` times the link's rate.

Doppler turns y[t + lag]^T conj(y[t]) by a constant phase only. So that one sequence is correlated with each pilot's own
such product, for lags of a few symbols, and the powers are added. That proposes devices and times with no search over
Doppler. Each proposal is then matched coherently, which gives its Doppler and says whether it is real.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.fft import fft, next_fast_len
from scipy.linalg.blas import cherk
from scipy.special import gammainccinv

from otfs_dsp.acquisition.pulse import shape
from otfs_dsp.correlation import count_signals
from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import kernel, spread
from otfs_dsp.kernels.lanes import WIDTH, add_parts, get, put
from otfs_dsp.kernels.memory import aligned, zeros
from otfs_dsp.kernels.simd import read_only
from otfs_dsp.kernels.stockham import inverse_dft, inverse_dft_stages
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.modem import device_grid, modulate

# What a thorough look needs for the weakest burst of each code rate: lags, and false proposals to be put up with.
_EFFORT = {"1/2": (3, 0.2), "1/4": (8, 1.0), "1/8": (20, 8.0), "1/16": (30, 40.0)}
_QUICK = 1, 1e-3
_LEAST_DIMENSIONS = 4
_CROWDED = 16  # dimensions; with more than this, each product is noisier, and twice the lags are used
_DOPPLER_STEPS = 2  # in a bin
_MOST_FAILURES = 2  # proposals that do not match, after which the less likely ones are let go
_PRECISION = 1e-6  # eigenvalues below this share of the largest are rounding


class Match(NamedTuple):
    """A pilot's best coherent match. `start` is in stream samples, and `evidence` is above 1 if it is worth a try."""

    start: int
    doppler_hz: float
    evidence: float


def whitened(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[time, antenna] as its dimensions that hold signals, each at unit power; and the matrix that takes them back."""
    parts = samples.view(np.float32)
    level = max(float(parts.max()), -float(parts.min()), 1e-30)
    if not 1e-9 < level < 1e9:  # squares would leave single precision
        values, colour = whitened(samples / np.float32(level)) if level > 1e-30 else (samples, np.eye(samples.shape[1]))
        return values, colour * level
    powers, axes = np.linalg.eigh(cherk(1, samples.T, lower=1).astype(complex).conj())
    powers, axes = np.maximum(powers[::-1], _PRECISION * powers[-1]), axes[:, ::-1]
    rank = max(count_signals(powers, len(samples)), _LEAST_DIMENSIONS)
    rank = len(powers) if rank > len(powers) // 2 else rank  # the weakest dimension is then no measure of the noise
    sizes = np.sqrt(powers[:rank] / len(samples))
    whitener = (axes[:, :rank] / sizes).astype(np.complex64)
    return samples @ whitener, (sizes * axes[:, :rank]).conj().T


class BurstSearch:
    """Looks for the bursts that start within one frame time.

    Attributes:
        length: how many samples of the stream a look takes.
    """

    def __init__(self, link: Link, ratio: int) -> None:
        self._link, self._ratio = link, ratio
        self.length = 2 * link.frame_samples * ratio
        self._size = next_fast_len(2 * link.frame_samples, real=True)
        self._spectra = zeros((0, 0, self._size, WIDTH))
        self._places = _template_places(link, ratio)
        # The turn from symbol to symbol repeats at the symbol rate. The ramp within one tells the repeats apart.
        self._symbol_rate = link.sample_rate / link.symbol_samples
        repeats = round(link.max_doppler_hz / self._symbol_rate + 0.05)
        self._repeats = np.arange(-repeats, repeats + 1) * self._symbol_rate
        self._times = np.arange(self._places.shape[1]) / ratio / link.sample_rate
        width = link.sample_rate / (link.guard_bins + link.pilot_bins) / 2
        bands = np.arange(-(side := round(link.max_doppler_hz / width)), side + 1) * width
        self._ramps = constant(np.exp(-2j * np.pi * np.outer(bands, self._times)))

    def find(self, samples: np.ndarray, thorough: bool, is_new: Callable[[int, int], bool]) -> list[tuple[int, Match]]:
        """Of the devices and starts that `propose` gives, those that are new and that `match`."""
        values, found, failures = whitened(samples)[0], [], 0
        patience = _MOST_FAILURES + int(_EFFORT[self._link.code_rate][1] if thorough else 0)
        for device, start in self._proposals(values, thorough):
            if not is_new(device, start):
                continue
            if (match := self.match(values, device, start)).evidence > 1:
                found.append((device, match))
            elif (failures := failures + 1) >= patience + len(found) // 2:
                break
        return found

    def propose(self, samples: np.ndarray, thorough: bool) -> list[tuple[int, int]]:
        """Each device that may start in the first half of `samples` [time, antenna], and where; the likeliest first.

        Unless it is `thorough`, it uses one lag, which is enough for all but the weakest bursts.
        """
        return self._proposals(whitened(samples)[0], thorough)

    def match(self, values: np.ndarray, device: int, start: int) -> Match:
        """The best match of a device's pilot near `start` in `values` [time, dimension], which are `whitened`."""
        link, ratio = self._link, self._ratio
        template = _template(link, ratio, device).conj()
        starts = start + np.array([-1 - ratio // 4, ratio // 4])
        rows = values[starts[:, None, None] + self._places]  # [start, n, time, dimension]
        rows *= template[..., None]
        steps = _DOPPLER_STEPS * link.doppler_bins
        by_band = self._ramps @ rows
        spectrum = (_doppler_dft(steps, link.doppler_bins) @ by_band.reshape(*rows.shape[:2], -1)).view(np.float32)
        parts = spectrum.reshape(len(starts), steps, len(self._ramps), -1)
        power = np.einsum("sqbd,sqbd->sqb", parts, parts)
        best, step, _ = np.unravel_index(power.argmax(), power.shape)
        turn = np.fft.fftfreq(steps)[step]
        folded = np.tensordot(np.exp(-2j * np.pi * turn * np.arange(link.doppler_bins)), rows[best], 1)
        dopplers = turn * self._symbol_rate + self._repeats
        energies = (np.abs(np.exp(-2j * np.pi * np.outer(dopplers, self._times)) @ folded) ** 2).sum(axis=1)
        energies[np.abs(dopplers) > link.max_doppler_hz + self._symbol_rate / 2] = 0
        # Other bursts fill only the link's own band, so they match a pilot `ratio` times better than white noise does.
        chance = ratio * gammainccinv(values.shape[1], 1e-2 / power.size) * energy(rows[best]) / values.shape[1] + 1e-30
        return Match(int(starts[best]), float(dopplers[energies.argmax()]), float(energies.max() / chance))

    def _proposals(self, values: np.ndarray, thorough: bool) -> list[tuple[int, int]]:
        link = self._link
        lags, false_proposals = _EFFORT[link.code_rate] if thorough else _QUICK
        lags = min(2 * lags if thorough and values.shape[1] > _CROWDED else lags, link.doppler_bins - 1)
        if not lags:  # a frame of one symbol has none to compare it with
            return []
        products = np.zeros((lags, self._size), np.complex64)
        _multiply(products, read_only(values.reshape(2 * link.frame_samples, -1)), link.symbol_samples)
        if self._spectra.shape[1] < lags:
            self._spectra = _product_spectra(link, self._size, lags)
        peaks, places, means = (np.empty(len(self._spectra) * WIDTH, kind) for kind in (np.float32, int, np.float32))
        given = self._spectra, fft(products, overwrite_x=True), link.frame_samples, *inverse_dft_stages(self._size)
        spread(_strongest, len(self._spectra), peaks, places, means, *given, cost=20.0 * len(peaks) * products.size)
        cells = link.devices * link.frame_samples
        threshold = gammainccinv(lags, false_proposals / cells) / lags * means[: link.devices].mean()
        order = np.argsort(-peaks[: link.devices], kind="stable")
        return [(int(u), (int(places[u]) + 1) * self._ratio) for u in order if peaks[u] > threshold]


def _product_spectra(link: Link, size: int, lags: int) -> np.ndarray:
    """The conjugate spectrum of each pilot's product, at unit energy and two samples wide: [group, lag, f, lane].

    Device u is in lane u mod WIDTH of its group.
    """
    spectra = zeros((-(-link.devices // WIDTH), lags, size, WIDTH))
    for device in range(link.devices):
        pilot, products = modulate(link, device_grid(link, device)), np.zeros((lags, size), np.complex64)
        for product, distance in zip(products, count(link.symbol_samples, link.symbol_samples), strict=False):
            single = pilot[distance:] * pilot[:-distance].conj()
            wide = np.convolve(single, [1, 1])
            product[: len(wide)] = wide / (np.linalg.norm(wide) + 1e-30)
        spectra[device // WIDTH, ..., device % WIDTH] = fft(products).conj()
    return spectra


@kernel
def _multiply(products: np.ndarray, rows: np.ndarray, symbol: int) -> None:
    """products[lag - 1, t] = y[t + lag symbols]^T conj(y[t]), less its mean, which is all that a tone gives.

    Each symbol's power is evened out first, so that a burst's quiet part counts for more than its loud one.
    """
    parts, symbols = rows.view(np.float32), len(rows) // symbol
    levels = np.zeros(symbols, np.float32)
    for n in range(symbols):
        values, total = parts[n * symbol : (n + 1) * symbol].reshape(-1), np.float32(0)
        for i in range(len(values)):
            total += values[i] * values[i]
        levels[n] = total
    least = 0.05 * levels.sum() / symbols + 1e-15
    for lag in range(1, len(products) + 1):
        product, mean = products[lag - 1], np.complex64(0)
        for n in range(symbols - lag):
            weight = np.float32(1 / np.sqrt((levels[n] + least) * (levels[n + lag] + least)))
            for t in range(n * symbol, (n + 1) * symbol):
                early, late, value = rows[t], rows[t + lag * symbol], np.complex64(0)
                for i in range(len(early)):
                    value += late[i] * early[i].conjugate()
                product[t] = value * weight
                mean += product[t]
        mean *= np.float32(1 / ((symbols - lag) * symbol))
        for t in range((symbols - lag) * symbol):
            product[t] -= mean


@kernel
def _strongest(
    first: int,
    last: int,
    peaks: np.ndarray,
    places: np.ndarray,
    means: np.ndarray,
    spectra: np.ndarray,
    products: np.ndarray,
    starts: int,
    radices: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Each device's correlation at the first `starts`, in power summed over the lags: its peak, place and mean."""
    lags, size = products.shape
    values, spare, sums = aligned(size * WIDTH), aligned(size * WIDTH), aligned(starts * WIDTH).reshape(-1, WIDTH)
    by_frequency = values.reshape(-1, WIDTH)
    for group in range(first, last):
        sums.fill(0)
        for lag in range(lags):
            templates = spectra[group, lag]
            for f in range(size):
                put(by_frequency, f, 0, products[lag, f] * get(templates, f, 0, WIDTH))
            by_start = inverse_dft(values, spare, radices, matrices).reshape(-1, WIDTH)
            for t in range(starts):
                value = get(by_start, t, 0, WIDTH)
                put(sums, t, 0, add_parts(get(sums, t, 0, WIDTH), value, value))
        for lane in range(WIDTH):
            peak, place, total = np.float32(0), 0, np.float32(0)
            for t in range(starts):
                power = sums[t, lane].real + sums[t, lane].imag
                total += power
                if power > peak:
                    peak, place = power, t
            device = group * WIDTH + lane
            peaks[device], places[device], means[device] = peak, place, total / starts


@lru_cache(maxsize=4)
def _doppler_dft(steps: int, symbols: int) -> np.ndarray:
    return constant(np.exp(-2j * np.pi * np.outer(np.arange(steps), np.arange(symbols)) / steps))


def _template_places(link: Link, ratio: int) -> np.ndarray:
    """Where the guard in each prefix, and the pilot after it, are in a burst's samples: [n, time]."""
    starts = link.symbol_samples * np.arange(link.doppler_bins) + link.cyclic_prefix - link.guard_bins
    return starts[:, None] * ratio + np.arange((link.guard_bins + link.pilot_bins) * ratio)


@lru_cache(maxsize=1024)
def _template(link: Link, ratio: int, device: int) -> np.ndarray:
    """What a device sends at those places."""
    pilot = modulate(link, device_grid(link, device))
    shaped = shape(pilot, link.rolloff, np.zeros(1), 1 / ratio, math.ceil(len(pilot) * ratio), filtered=ratio == 1)
    return constant(shaped[0, _template_places(link, ratio)])

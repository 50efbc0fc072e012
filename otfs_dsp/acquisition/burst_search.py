"""Which device starts a burst, when, and at what Doppler, in a stream at `ratio` times the link's rate.

Doppler turns y[t + lag]^T conj(y[t]) by a constant phase only. So that one sequence is correlated with each pilot's own
such product, for lags of a few symbols, and the powers are added. That proposes devices and times with no search over
Doppler. Each proposal is then matched coherently, which gives its Doppler and says whether it is real.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import fft, ifft, next_fast_len
from scipy.special import gammainccinv

from otfs_dsp.acquisition.pulse import shape
from otfs_dsp.correlation import count_signals, principal_axes
from otfs_dsp.kernels.dft import constant
from otfs_dsp.link import Link
from otfs_dsp.modem import device_grid, modulate

_FALSE_PROPOSALS = 0.2  # in one look
_LAGS = {"1/2": 3, "1/4": 8, "1/8": 20, "1/16": 30}  # enough for the weakest burst that each rate decodes
_LEAST_DIMENSIONS = 4
_CROWDED = 16  # dimensions; with more than this, each product is noisier, and twice the lags are used
_DOPPLER_STEPS = 4  # in a bin
_MOST_AT_ONCE = 1 << 20  # values of correlation


class Match(NamedTuple):
    """A pilot's best coherent match. `start` is in stream samples, and `evidence` is above 1 if it is worth a try."""

    start: int
    doppler_hz: float
    evidence: float


def whitened(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[time, antenna] as its dimensions that hold signals, each at unit power; and the matrix that takes them back."""
    level = np.float32(max(np.abs(samples.view(np.float32)).max(), 1e-30))
    samples = samples / level
    powers, axes = principal_axes(samples, 1e-12)
    rank = max(count_signals(powers, len(samples)), _LEAST_DIMENSIONS)
    rank = len(powers) if rank > len(powers) // 2 else rank  # the weakest dimension is then no measure of the noise
    sizes = np.sqrt(powers[:rank] / len(samples))
    return samples @ (axes[:, :rank] / sizes).astype(np.complex64), (level * sizes * axes[:, :rank]).conj().T


class BurstSearch:
    """Looks for the bursts that start within one frame time.

    Attributes:
        length: how many samples of the stream a look takes.
    """

    def __init__(self, link: Link, ratio: int) -> None:
        self._link, self._ratio = link, ratio
        self.length = 2 * link.frame_samples * ratio
        self._size = next_fast_len(2 * link.frame_samples, real=True)
        self._spectra: dict[int, np.ndarray] = {}
        self._places = _template_places(link, ratio)
        # The turn from symbol to symbol repeats at the symbol rate. The ramp within one tells the repeats apart.
        self._symbol_rate = link.sample_rate / link.symbol_samples
        repeats = round(link.max_doppler_hz / self._symbol_rate + 0.05)
        self._repeats = np.arange(-repeats, repeats + 1) * self._symbol_rate
        self._times = np.arange(self._places.shape[1]) / ratio / link.sample_rate
        width = link.sample_rate / (link.guard_bins + link.pilot_bins) / 2
        bands = np.arange(-(count := round(link.max_doppler_hz / width)), count + 1) * width
        self._ramps = constant(np.exp(-2j * np.pi * np.outer(bands, self._times)))

    def may_hold_burst(self, samples: np.ndarray) -> bool:
        """Whether a look at these samples is worth its cost."""
        return bool(samples.any())

    def propose(self, samples: np.ndarray, thorough: bool) -> list[tuple[int, int]]:
        """Each device that may start in the first half of `samples` [time, antenna], and where; the likeliest first.

        Unless it is `thorough`, it uses one lag, which is enough for all but the weakest bursts.
        """
        link, ratio = self._link, self._ratio
        values = self._levelled(whitened(samples)[0])
        most = _LAGS[link.code_rate] * (2 if values.shape[1] > _CROWDED else 1) if thorough else 1
        lags = range(1, min(most, link.doppler_bins - 1) + 1)
        products = [fft(self._product(values, lag), self._size) for lag in lags]
        peaks, places, total = np.empty(link.devices), np.empty(link.devices, int), 0.0
        batch = max(_MOST_AT_ONCE // self._size, 1)
        for first in range(0, link.devices, batch):
            devices = slice(first, first + batch)
            power = np.zeros((len(peaks[devices]), link.frame_samples), np.float32)
            for lag, product in zip(lags, products, strict=True):
                power += (
                    np.abs(ifft(self._spectrum(lag)[devices] * product, overwrite_x=True)[:, : power.shape[1]]) ** 2
                )
            peaks[devices], places[devices], total = power.max(axis=1), power.argmax(axis=1), total + power.sum()
        cells = link.devices * link.frame_samples
        threshold = gammainccinv(len(lags), _FALSE_PROPOSALS / cells) / len(lags) * total / cells
        return [(int(u), (int(places[u]) + 1) * ratio) for u in np.argsort(-peaks) if peaks[u] > threshold]

    def match(self, values: np.ndarray, device: int, start: int) -> Match:
        """The best match of a device's pilot near `start` in `values` [time, dimension], which are `whitened`."""
        link, ratio = self._link, self._ratio
        template = _template(link, ratio, device).conj()
        starts = start + np.array([-1 - ratio // 4, ratio // 4])
        rows = values[starts[:, None, None] + self._places] * template[..., None]  # [start, n, time, dimension]
        steps = next_fast_len(_DOPPLER_STEPS * link.doppler_bins)
        by_band = (self._ramps @ rows).transpose(0, 2, 3, 1)
        power = (np.abs(fft(by_band, steps)) ** 2).sum(axis=2)
        best, _, step = np.unravel_index(power.argmax(), power.shape)
        turn = np.fft.fftfreq(steps)[step]
        folded = np.tensordot(np.exp(-2j * np.pi * turn * np.arange(link.doppler_bins)), rows[best], 1)
        dopplers = turn * self._symbol_rate + self._repeats
        energies = (np.abs(np.exp(-2j * np.pi * np.outer(dopplers, self._times)) @ folded) ** 2).sum(axis=1)
        energies[np.abs(dopplers) > link.max_doppler_hz + self._symbol_rate / 2] = 0
        # Other bursts fill only the link's own band, so they match a pilot `ratio` times better than white noise does.
        chance = ratio * gammainccinv(values.shape[1], 1e-2 / power.size) * np.vdot(template, template).real
        return Match(int(starts[best]), float(dopplers[energies.argmax()]), float(energies.max() / chance))

    def _levelled(self, values: np.ndarray) -> np.ndarray:
        """Evens out the power from symbol to symbol, so that a burst's quiet part counts for more than its loud one."""
        symbols = values.reshape(2 * self._link.doppler_bins, -1)
        parts = symbols.view(np.float32)
        power = np.einsum("ni,ni->n", parts, parts)
        return (symbols / np.sqrt(power + 0.05 * power.mean() + 1e-30)[:, None]).reshape(values.shape)

    def _product(self, values: np.ndarray, lag: int) -> np.ndarray:
        """y[t + lag]^T conj(y[t]) at the link's rate, without its mean, which is all that a tone gives."""
        rows = values.reshape(len(values) // self._ratio, -1)
        distance = lag * self._link.symbol_samples
        product = np.einsum("ti,ti->t", rows[distance:], rows[:-distance].conj())
        return product - product.mean()

    def _spectrum(self, lag: int) -> np.ndarray:
        """The conjugate spectrum of each pilot's product, at unit energy, and two samples wide: [device, f]."""
        if lag not in self._spectra:
            link = self._link
            pilots = np.array([modulate(link, device_grid(link, u)) for u in range(link.devices)], np.complex64)
            products = pilots[:, lag * link.symbol_samples :] * pilots[:, : -lag * link.symbol_samples].conj()
            products[:, 1:] += products[:, :-1].copy()
            products /= np.linalg.norm(products, axis=1, keepdims=True) + 1e-30
            self._spectra[lag] = fft(products, self._size).conj()
        return self._spectra[lag]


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

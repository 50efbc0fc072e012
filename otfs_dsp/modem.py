"""OTFS modulation: between the delay-Doppler grid and the samples of one frame."""

from functools import lru_cache

import numpy as np

from otfs_dsp.errors import InputError, check_integer
from otfs_dsp.kernels.dft import constant, dft_matrix
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.products import matmul
from otfs_dsp.link import Link
from otfs_dsp.modulation import on_the_taps
from otfs_dsp.pilots import pilot_grids

_NO_DATA = np.zeros((0, 0), np.complex64)


def device_grid(link: Link, device: int, data: np.ndarray | None = None) -> np.ndarray:
    """X[l, k] of one device: its pilot, its data, and a guard that copies the pilot's last Mg delay bins.

    `data` is [M - Mt - Mg, N] at unit mean power, and is scaled to the pilot's 1 / (Mt N). Without it the data cells
    are empty.

    >>> grid = device_grid(Link(), 3)
    >>> grid.shape, np.array_equal(grid[-68:], grid[7:75])
    ((256, 15), True)
    """
    pilot = pilot_grids(link)[check_integer("device", device, 0, link.air.devices - 1)]
    cells = np.zeros((link.data_bins, link.doppler_bins)) if data is None else data / np.sqrt(link.pilot_cells)
    return np.concatenate([pilot, cells, pilot[link.pilot_bins - link.guard_bins :]])


def modulate(link: Link, grid: np.ndarray) -> np.ndarray:
    """ISFFT and OFDM with a prefix per symbol: [l, k, ...] to [time, ...].

    The two transforms along delay cancel, which leaves s[n, l] = N^-1/2 sum_k X[l, k] exp(j 2 pi n k / N).

    >>> samples = modulate(Link(), device_grid(Link(), 3))
    >>> samples.shape, np.array_equal(samples[:85], samples[256:341])  # the first prefix
    ((5115,), True)
    """
    if grid.shape[:2] != (link.delay_bins, link.doppler_bins):
        raise InputError(f"a grid of this link has shape {link.delay_bins, link.doppler_bins}, not {grid.shape[:2]}")
    symbols = np.fft.ifft(grid, axis=1, norm="ortho").swapaxes(0, 1)
    return symbols[:, _with_prefix(link)].reshape(link.frame_samples, *grid.shape[2:])


def pilot_waveform(link: Link, device: int) -> np.ndarray:
    """What a device sends apart from its data: [time]."""
    return modulate(link, device_grid(link, device))


@lru_cache(maxsize=1024)
def received_pilot(link: Link, device: int) -> np.ndarray:
    """A `pilot_waveform` as it comes out of the receiver's filter: read-only complex64 [time]."""
    return constant(on_the_taps(link, modulate_data(link, device)))


@lru_cache(maxsize=1024)
def pilot_symbols(link: Link, device: int) -> np.ndarray:
    """What a device sends apart from its data, without the prefixes: read-only complex64 [n, l]."""
    return constant(np.fft.ifft(device_grid(link, device), axis=1, norm="ortho").T)


def modulate_data(link: Link, device: int, data: np.ndarray | None = None) -> np.ndarray:
    """`modulate` of a `device_grid`, in single precision and much sooner: complex64 [time].

    >>> link, data = Link(), np.eye(113, 15)
    >>> np.allclose(modulate_data(link, 3, data), modulate(link, device_grid(link, 3, data)), atol=1e-7)
    True
    """
    if data is not None and data.shape != (link.data_bins, link.doppler_bins):
        raise InputError(
            f"the data cells of this link have shape {link.data_bins, link.doppler_bins}, not {data.shape}"
        )
    by_symbol = _NO_DATA if data is None else np.matmul(_to_symbols(link), data.T, dtype=np.complex64)
    return _frame_samples(pilot_symbols(link, device), by_symbol, link.pilot_bins, link.cyclic_prefix)


def demodulate(link: Link, samples: np.ndarray) -> np.ndarray:
    """Drop each prefix and apply the SFFT: [time, ...] to [l, k, ...]. The inverse of `modulate`, in complex64.

    >>> grid = device_grid(Link(), 3)
    >>> np.allclose(demodulate(Link(), modulate(Link(), grid)), grid, atol=1e-6)
    True
    """
    if len(samples) != link.frame_samples:
        raise InputError(f"a frame of this link has {link.frame_samples} samples, not {len(samples)}")
    symbols = samples.reshape(link.doppler_bins, link.symbol_samples, -1)[:, link.cyclic_prefix :]
    grid = matmul(dft_matrix(link.doppler_bins), symbols.swapaxes(0, 1))
    return grid.reshape(link.delay_bins, link.doppler_bins, *samples.shape[1:])


@lru_cache(maxsize=8)
def _with_prefix(link: Link) -> np.ndarray:
    """The l of each sample of a symbol, its cyclic prefix first."""
    return np.arange(-link.cyclic_prefix, link.delay_bins) % link.delay_bins


@lru_cache(maxsize=8)
def _to_symbols(link: Link) -> np.ndarray:
    """The inverse DFT [n, k], which also brings data of unit power to the pilot's."""
    return constant(dft_matrix(link.doppler_bins, +1) * link.pilot_cells**-0.5)


@kernel
def _frame_samples(pilot: np.ndarray, data: np.ndarray, first: int, prefix: int) -> np.ndarray:
    """Symbols [n, l] of a `pilot`, with `data` [n, data bin] from l = `first` on, each after its cyclic prefix."""
    symbols, length = pilot.shape
    samples = np.empty((symbols, prefix + length), np.complex64)
    for n in range(symbols):
        for l in range(length):
            samples[n, np.uintp(prefix + l)] = pilot[n, l]
        for i in range(data.shape[1]):
            samples[n, np.uintp(prefix + first + i)] = data[n, i]
        for t in range(prefix - 1, -1, -1):
            samples[n, t] = samples[n, t + length]
    return samples.reshape(-1)

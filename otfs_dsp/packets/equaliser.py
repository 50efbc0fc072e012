"""Separating the devices' data, given their paths: joint linear MMSE over all devices.

The array is first reduced to white *streams*, no more of them than there are beams. With A the map from the devices'
data to the streams, and V the variances of the data, the equaliser finds

    q = A^H (A V A^H + I)^-1 (y - A means)
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from otfs_dsp.devices import Device
from otfs_dsp.kernels.dft import constant, dft_matrix
from otfs_dsp.kernels.eigen import eigen
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.modem import device_grid
from otfs_dsp.packets.combining import fit_combiner
from otfs_dsp.packets.filters import Filters, add_filtered, width
from otfs_dsp.packets.solver import conjugate_residuals

_NEGLIGIBLE = 1e-4  # of the weakest device's power: a tap that is not worth its cost
_EARLY = 3  # rows of the pilot window that the data's pulses reach
_NEIGHBOURS = 300  # cells on each side that an estimate of a variance is averaged over


class Equaliser:
    """One frame [l, k, ay, az], the paths of its devices, and if it is known each symbol's relative precision [n].

    Data cells are [device, data bin, k], at unit power, and variances are [device, data bin]. A pulse carries
    some data into the pilot window, where they pass for noise unless they are among the `known` cells.
    """

    def __init__(
        self,
        link: Link,
        grid: np.ndarray,
        devices: Sequence[Device],
        weights: np.ndarray | None = None,
        known: np.ndarray | None = None,
    ) -> None:
        self._link, self._first = link, max(link.pilot_bins - _EARLY, 0)
        cells = np.asarray(grid, np.complex64).reshape(*grid.shape[:2], -1)
        gains = [float(abs(device.strongest.gain)) for device in devices]
        scale = link.pilot_cells**0.5 / max(gains)
        shades = np.zeros(width(link), np.float32)
        shades[: link.doppler_bins] = 1 if weights is None else np.sqrt(weights / weights.max())
        window = _to_symbols(link, cells[: link.pilot_bins].transpose(2, 0, 1), scale * shades)
        # Paths that nearly cancel have gains far above the signal's.
        weakest = min((min(gains) / max(gains)) ** 2, energy(window) / (link.antennas * link.pilot_cells))
        self._filters = filters = Filters(link, devices, 1 / max(gains), _NEGLIGIBLE * max(weakest, 1e-6))
        pilots = filters.send(np.array([_pilot_symbols(link, device.id) for device in devices]), 0)
        sent = pilots if known is None else pilots + self._send(known, 0)
        combiner = fit_combiner(link, window, sent[:, : link.pilot_bins], filters.signatures, shades)
        self._shades, self._mixing = combiner.shades, combiner.mixing
        filters.shade(self._shades)
        streams = combiner.weights @ cells[self._first :].reshape(-1, link.antennas).T
        self._streams = _to_symbols(link, streams.reshape(len(streams), -1, link.doppler_bins), scale)
        self._streams -= _mixed(self._mixing, pilots[:, self._first :])
        self._streams *= self._shades

    @cached_property
    def best_snrs(self) -> np.ndarray:
        """The SNR of each device's cells if nothing but noise were in their way."""
        filters, shade = self._filters, self._shades @ self._shades / self._link.doppler_bins
        return np.bincount(filters.owners, filters.powers * (np.abs(self._mixing) ** 2).sum(axis=0)) * shade

    def estimate(
        self, means: np.ndarray | None, variances: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each device's data as seen given everyone's `means` (None for 0) and `variances`, and its noise variance.

        With xi the diagonal of A^H (A V A^H + I)^-1 A, the estimate is means + q / xi, which owes nothing to its own
        mean. A device of variance 0 is only cancelled. The solver stops at a step of `tolerance` times q's power.

        When the variances are right, xi is the mean of |q|^2. A decoder's own opinion of its variance is not to be
        trusted that far, so xi is then also measured with a random probe. That is the better figure of the two where
        a device's own variance is much of what it hears.
        """
        link, solve = self._link, self._solver(variances, tolerance)
        scores = solve(self._streams if means is None else self._streams - self._heard(means))
        xi = power = smoothed(link, row_means(scores, scores)) + 1e-9
        if means is not None:
            probe, spreads = _probe(link, len(means)), np.sqrt(variances)
            response = solve(self._heard(scale_rows(probe, spreads)))
            measured = smoothed(link, row_means(probe, response) / (spreads + 1e-15))
            own = (variances * np.maximum(power, measured)) ** 3
            xi = np.maximum(power + (measured - power) * own / (own + 2 / _NEIGHBOURS), 0.05 * power)
        cells, noises = scale_rows(scores, 1 / xi), power / xi / xi
        return cells if means is None else means + cells, np.maximum(noises - variances, 0.05 * noises)

    def _heard(self, cells: np.ndarray) -> np.ndarray:
        """A cells."""
        return _mixed(self._mixing, self._send(cells, self._first))

    def _send(self, cells: np.ndarray, first: int) -> np.ndarray:
        link = self._link
        symbols = np.zeros((len(cells), link.delay_bins + 1, width(link)), np.complex64)
        symbols[:, link.pilot_bins : link.pilot_bins + link.data_bins] = _to_symbols(link, cells)
        return self._filters.send(symbols, first)

    def _solver(self, variances: np.ndarray, tolerance: float) -> Callable[[np.ndarray], np.ndarray]:
        """From streams to q. On the principal axes of the streams' covariance, its diagonal is most of it."""
        link, filters = self._link, self._filters
        mixing, beams = self._mixing, filters.beams
        loads = variances.sum(axis=1)[filters.owners] / link.data_bins
        if not loads.all():
            mixing, beams = mixing[:, loads > 0], np.where(loads, np.cumsum(loads > 0) - 1, -1)[beams]
        covariance = (mixing * (loads * filters.powers)[loads > 0]) @ mixing.T.conj()
        powers, axes = eigen(covariance)
        first = np.searchsorted(powers, min(1e-3, 1e-3 * powers[-1], powers[-1]))
        axes, (rows, lanes) = axes[:, first:].T.conj().astype(np.complex64), self._streams.shape[1:]
        mixing, inverse = axes @ mixing, np.empty((len(axes), rows, 2 * lanes), np.float32)
        unmixing, inverse[:] = mixing.T.conj(), 1 / (1 + powers[first:, None, None] * self._shades.repeat(2) ** 2)
        data_at, streams_at = link.pilot_bins, self._first

        def gather(streams: np.ndarray) -> np.ndarray:
            cells = np.zeros((*variances.shape, lanes), np.complex64)
            add_filtered(cells, data_at, filters.devices, _mixed(unmixing, streams), streams_at, beams, filters.adjoint)
            return cells

        def spread(cells: np.ndarray) -> np.ndarray:
            heard, sent = np.zeros((len(unmixing), rows, lanes), np.complex64), scale_rows(cells, variances)
            add_filtered(heard, streams_at, beams, sent, data_at, filters.devices, filters.forward)
            return _mixed(mixing, heard)

        def solve(streams: np.ndarray) -> np.ndarray:
            scores = conjugate_residuals(_mixed(axes, streams), inverse, gather, spread, tolerance).reshape(-1, lanes)
            return (scores[:, : link.doppler_bins] @ dft_matrix(link.doppler_bins)).reshape(*variances.shape, -1)

        return solve


def row_means(cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The mean of Re(cells conj(others)) in each data bin: [device, data bin, k] to [device, data bin]."""
    return np.vecdot(cells.view(np.float32), others.view(np.float32)) / cells.shape[2]


def smoothed(link: Link, values: np.ndarray) -> np.ndarray:
    """`values` [device, data bin], averaged over nearby bins. Where few devices' data overlap, there is less noise."""
    return values @ _smoother(link)


def scale_rows(cells: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """cells [device, data bin, k] times float32 factors [device, data bin]."""
    return (cells.view(np.float32) * factors[:, :, None]).view(np.complex64)


@lru_cache(maxsize=8)
def _smoother(link: Link) -> np.ndarray:
    bins = np.arange(link.data_bins)
    weights = np.maximum(1 - np.abs(bins - bins[:, None]) * link.doppler_bins / _NEIGHBOURS, 0)
    return (weights / weights.sum(axis=0)).astype(np.float32)


@lru_cache(maxsize=4)
def _probe(link: Link, count: int) -> np.ndarray:
    signs = np.random.default_rng(0).integers(2, size=(count, link.data_bins, 2 * link.doppler_bins), dtype=np.int8)
    return ((2 * signs - 1) * np.float32(0.5**0.5)).view(np.complex64)


@lru_cache(maxsize=1024)
def _pilot_symbols(link: Link, device: int) -> np.ndarray:
    """What a device sends apart from its data, on the scale of unit-power cells: [l <= M, n]."""
    grid = np.pad(device_grid(link, device), [(0, 1), (0, 0)]) * link.pilot_cells**0.5
    return constant(_to_symbols(link, grid))


def _to_symbols(link: Link, cells: np.ndarray, factors: float | np.ndarray = 1.0) -> np.ndarray:
    """[..., k] to [..., n], padded, and times `factors`."""
    return (cells.reshape(-1, link.doppler_bins) @ (_symbol_matrix(link) * factors)).reshape(*cells.shape[:-1], -1)


@lru_cache(maxsize=8)
def _symbol_matrix(link: Link) -> np.ndarray:
    return constant(np.pad(dft_matrix(link.doppler_bins, +1), [(0, 0), (0, width(link) - link.doppler_bins)]))


def _mixed(matrix: np.ndarray, signals: np.ndarray) -> np.ndarray:
    return np.dot(matrix, signals.reshape(len(signals), -1)).reshape(-1, *signals.shape[1:])

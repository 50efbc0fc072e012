"""Separating the devices' data, given their paths: joint linear MMSE over all devices.

The array is first reduced to white *streams*, no more of them than there are beams. With A the map from the devices'
data to the streams, and V the variances of the data, the equaliser finds

    q = A^H (A V A^H + I)^-1 (y - A means)
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from otfs_dsp.devices import Device
from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.simd import inner, mix
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.modem import device_grid
from otfs_dsp.packets.combining import fit_combiner, symbol_matrix, to_symbols
from otfs_dsp.packets.filters import Bank, Filters, add_filtered, width

_NEGLIGIBLE = 1e-4  # of the weakest device's power: a tap that is not worth its cost
_BLEND = 2.0
FLAT=True
_EARLY = 3  # rows of the pilot window that the data's pulses reach
_MOST_STEPS = 24
_NEIGHBOURS = 300  # cells that an estimate of a variance is averaged over


class Equaliser:
    """One frame [l, k, ay, az], the paths of its devices, and if it is known each symbol's relative precision [n].

    Data cells are [device, data bin, k], at unit power, and variances are [device, data bin].
    """

    def __init__(
        self, link: Link, grid: np.ndarray, devices: Sequence[Device], weights: np.ndarray | None = None
    ) -> None:
        self._link, self._first = link, max(link.pilot_bins - _EARLY, 0)
        gains = [abs(device.strongest.gain) for device in devices]
        unit = max(gains)
        cells = np.asarray(grid, np.complex64).reshape(*grid.shape[:2], -1)
        scale = np.float32(np.sqrt(link.pilot_cells) / unit)
        window = to_symbols(link, np.multiply(cells[: link.pilot_bins].transpose(2, 0, 1), scale, order="C"))
        # Paths that nearly cancel have gains far above the signal's.
        weakest = min((min(gains) / unit) ** 2, energy(window) / (link.antennas * link.pilot_cells))
        self._filters = filters = Filters(link, devices, 1 / unit, _NEGLIGIBLE * max(weakest, 1e-6))
        pilots = filters.send(np.array([_pilot_symbols(link, device.id) for device in devices]), 0)
        shades = np.zeros(width(link), np.float32)
        shades[: link.doppler_bins] = 1 if weights is None else np.sqrt(weights / np.max(weights))
        combiner = fit_combiner(link, window, pilots[:, : link.pilot_bins], filters.signatures, shades)
        self._shades, self._mixing = combiner.shades, combiner.mixing
        filters.shade(self._shades)
        streams = (combiner.weights * scale) @ cells[self._first :].reshape(-1, link.antennas).T
        streams = to_symbols(link, streams.reshape(len(streams), -1, link.doppler_bins))
        streams -= _mixed(self._mixing, pilots[:, self._first :])
        self._streams = streams * self._shades

    @cached_property
    def best_snrs(self) -> np.ndarray:
        """The SNR of each device's cells if nothing but noise were in their way."""
        filters = self._filters
        powers = np.bincount(
            np.repeat(filters.beams, np.diff(filters.forward.starts)), filters.powers, len(filters.owners)
        )
        shade = np.mean(self._shades[: self._link.doppler_bins] ** 2)
        return np.bincount(filters.owners, powers * (np.abs(self._mixing) ** 2).sum(axis=0)) * shade

    def estimate(self, means: np.ndarray, variances: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Each device's data as seen given everyone's `means` and `variances`, and the variance of its noise.

        With xi the diagonal of A^H (A V A^H + I)^-1 A, the estimate is means + q / xi, which owes nothing to its own
        mean. xi is also the mean of |q|^2. A device of variance 0 is only cancelled.
        """
        link, left = self._link, self._streams
        if means.any():
            left = left - _mixed(self._mixing, self._send(means))
        solve = self._solver(variances, tolerance)
        scores = solve(left)
        xi = power = np.maximum(local_power(link, scores), 1e-9)
        if means.any():
            probe = _probe(link, len(means)) * np.sqrt(variances)[:, :, None]
            response = solve(_mixed(self._mixing, self._send(probe)))
            measured = local_power(link, _probe(link, len(means)), response) / np.sqrt(variances + 1e-30)
            own = variances * np.maximum(power, measured)
            trust = own**3 / (own**3 + _BLEND / _NEIGHBOURS)
            xi = np.maximum(power + trust * (measured - power), 0.05 * power)
        noises = power / xi**2
        return means + scores * (1 / xi)[:, :, None], np.maximum(noises - variances, 0.05 * noises)

    def _send(self, cells: np.ndarray) -> np.ndarray:
        link = self._link
        symbols = np.zeros((len(cells), link.delay_bins + 1, width(link)), np.complex64)
        symbols[:, link.pilot_bins : link.pilot_bins + link.data_bins] = to_symbols(link, cells)
        return self._filters.send(symbols, self._first)

    def _solver(self, variances: np.ndarray, tolerance: float) -> Callable[[np.ndarray], np.ndarray]:
        """From streams to q. On the principal axes of the streams' covariance, its diagonal is nearly all of it."""
        link, filters = self._link, self._filters
        live = variances.any(axis=1)[filters.owners]
        beams = np.where(live, np.cumsum(live) - 1, -1)[filters.beams]
        mixing, loads = self._mixing[:, live], np.zeros((np.count_nonzero(live), self._streams.shape[1]), np.float32)
        offset = link.pilot_bins - self._first
        _add_loads(loads, offset, beams, variances, filters.devices, filters.forward, filters.powers)
        if FLAT: loads[:] = loads.sum(axis=1, keepdims=True) / link.data_bins
        axes = np.ones((1, 1), np.complex64)
        if len(mixing) > 1:
            powers, axes = np.linalg.eigh((mixing * loads.max(axis=1)) @ mixing.T.conj())
            axes = axes[:, powers >= min(1e-3, 1e-3 * powers[-1], powers[-1])].T.conj()
        mixing = axes @ mixing
        inverse = 1 / (1 + (np.abs(mixing) ** 2 @ loads)[:, :, None] * np.repeat(self._shades**2, 2))
        system = inverse.reshape(-1), variances, mixing, np.ascontiguousarray(mixing.T.conj())
        routes = filters.forward, filters.adjoint, beams, filters.devices, self._first, link.pilot_bins

        def solve(streams: np.ndarray) -> np.ndarray:
            scores = _solve(_mixed(axes, streams), *system, *routes, tolerance)
            return (scores.reshape(-1, width(link)) @ symbol_matrix(link).T.conj()).reshape(*variances.shape, -1)

        return solve


@lru_cache(maxsize=2)
def _probe(link: Link, count: int) -> np.ndarray:
    signs = np.random.default_rng(0).integers(2, size=(count, link.data_bins, 2 * link.doppler_bins), dtype=np.int8)
    return ((2 * signs - 1) * np.float32(0.5**0.5)).view(np.complex64)


def local_power(link: Link, cells: np.ndarray, others=None) -> np.ndarray:
    """The mean of |cells|^2 around each data bin: [device, data bin, k] to [device, data bin]."""
    parts = cells.view(np.float32)
    return np.einsum("uik,uik->ui", parts, parts if others is None else others.view(np.float32)) @ _smoother(link)


@lru_cache(maxsize=8)
def _smoother(link: Link) -> np.ndarray:
    bins = np.arange(link.data_bins)
    weights = np.maximum(1 - np.abs(bins - bins[:, None]) * link.doppler_bins / _NEIGHBOURS, 0)
    return (weights / weights.sum(axis=0) / link.doppler_bins).astype(np.float32)


@lru_cache(maxsize=1024)
def _pilot_symbols(link: Link, device: int) -> np.ndarray:
    """What a device sends apart from its data, on the scale of unit-power cells: [l <= M, n]."""
    return constant(to_symbols(link, np.pad(device_grid(link, device), [(0, 1), (0, 0)]) * link.pilot_cells**0.5))


def _mixed(matrix: np.ndarray, signals: np.ndarray) -> np.ndarray:
    return np.dot(matrix, signals.reshape(len(signals), -1)).reshape(-1, *signals.shape[1:])


@kernel
def _add_loads(
    loads: np.ndarray,
    offset: int,
    beams: np.ndarray,
    variances: np.ndarray,
    devices: np.ndarray,
    bank: Bank,
    powers: np.ndarray,
) -> None:
    """loads [beam, l] += the power of what is unknown in each beam, where the data start at l = `offset`."""
    for f in range(len(beams)):
        if beams[f] >= 0:
            for j in range(bank.starts[f], bank.starts[f + 1]):
                start = offset + bank.shifts[j]
                for l in range(max(start, 0), min(start + variances.shape[1], loads.shape[1])):
                    loads[beams[f], np.uintp(l)] += powers[j] * variances[devices[f], np.uintp(l - start)]


@kernel
def _solve(
    streams: np.ndarray,
    inverse: np.ndarray,
    variances: np.ndarray,
    mixing: np.ndarray,
    unmixing: np.ndarray,
    forward: Bank,
    adjoint: Bank,
    beams: np.ndarray,
    devices: np.ndarray,
    first: int,
    first_data: int,
    tolerance: float,
) -> np.ndarray:
    """A^H C^-1 streams for C = A V A^H + I, by conjugate residuals, with `inverse` for that of C's diagonal.

    Conjugate gradients would chase the noise that lies where no data do, and overshoot when stopped early.
    """
    (count, bins), (size, rows, lanes) = variances.shape, streams.shape
    z, image = np.empty((size, rows * lanes), np.complex64), np.empty((size, rows * lanes), np.complex64)
    heard, cells = np.empty((len(unmixing), rows, lanes), np.complex64), np.empty((count, bins, lanes), np.complex64)
    solution = np.empty((count, bins, lanes), np.complex64)
    flat, given, zs, cz = heard.reshape(len(heard), rows * lanes), _floats(streams), _floats(z), _floats(image)
    beam_parts, x, q = _floats(heard), _floats(cells), _floats(solution)
    cp, matched, search = np.empty(len(zs), np.float32), np.empty(len(x), np.float32), np.empty(len(x), np.float32)
    for i in range(len(zs)):
        zs[i], cp[i] = inverse[i] * given[i], 0
    for i in range(len(x)):
        q[i] = search[i] = 0
    old = np.float32(1)
    for step in range(_MOST_STEPS):
        _mix(flat, unmixing, z)
        _clear(x)
        add_filtered(cells, first_data, devices, heard, first, beams, adjoint)
        for row in range(count * bins):
            variance = variances[row // bins, row % bins]
            for i in range(np.uintp(2 * lanes * row), np.uintp(2 * lanes * (row + 1))):
                matched[i], x[i] = x[i], x[i] * variance
        _clear(beam_parts)
        add_filtered(heard, first, beams, cells, first_data, devices, forward)
        _mix(image, mixing, flat)
        norm = curvature = np.float32(0)
        for i in range(len(zs)):
            cz[i] += zs[i]
            norm += zs[i] * cz[i]
        if not norm > 0:
            break
        keep, old = norm / old if step else np.float32(0), norm
        for i in range(len(zs)):
            cp[i] = cz[i] + keep * cp[i]
            curvature += cp[i] * inverse[i] * cp[i]
        length, settled = norm / curvature, True
        for i in range(len(zs)):
            zs[i] -= length * inverse[i] * cp[i]
        for u in range(count):
            moved = total = np.float32(0)
            for i in range(np.uintp(2 * lanes * bins * u), np.uintp(2 * lanes * bins * (u + 1))):
                search[i] = matched[i] + keep * search[i]
                q[i] += length * search[i]
                moved, total = moved + search[i] * search[i], total + q[i] * q[i]
            settled &= length * length * moved <= tolerance * total
        if settled:
            break
    return solution


@inner
def _mix(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    mix(out, matrix, rows)


@inner
def _floats(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.size).view(np.float32)


@inner
def _clear(values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = 0

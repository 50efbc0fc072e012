"""Separating the devices' data, given their paths: joint linear MMSE over all devices, phase ramp included.

Everything here is in the symbol domain [n, l], where a path is a shift along l and a rotation. The array enters only
through the *beams*, one for each direction that a device arrives from, and their Gram matrix. So the cost does not
grow with the number of antennas.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp.angle import steering, to_angle
from otfs_dsp.channel import complex_noise, delay_taps
from otfs_dsp.devices import Device
from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.simd import Single, matmul, mix, scaled
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.modem import device_grid, modulate
from otfs_dsp.sensing import to_symbols

_SINC_REACH = 32  # taps on each side of a delay between taps
_MOST_STEPS = 40
_TOLERANCE = 1e-3  # of the variance of noise, or of 0.2 where that is more: QPSK needs no better


class _Paths(NamedTuple):
    """Every path, for the kernels. Path p is a filter of `lengths[p]` real `weights`, from the delay `shifts[p]`."""

    devices: np.ndarray
    beams: np.ndarray
    shifts: np.ndarray
    lengths: np.ndarray
    weights: np.ndarray
    by_symbol: np.ndarray
    """[path, n]: the gain and Doppler rotation at the start of each symbol."""
    by_sample: np.ndarray
    """[path, l]: the ramp."""


class Equaliser:
    """One frame [l, k, ay, az] and the paths of its devices. Data cells are [device, n, data bin], at unit power."""

    def __init__(self, link: Link, grid: np.ndarray, devices: Sequence[Device]) -> None:
        self._link = link
        unit = max(abs(device.strongest.gain) for device in devices) / np.sqrt(link.pilot_cells)
        beams = {(i, path.direction): None for i, device in enumerate(devices) for path in device.paths}
        self._paths = _tabulate(link, devices, list(beams), 1 / (unit * np.sqrt(link.pilot_cells)))
        received = to_symbols(grid.reshape(*grid.shape[:2], -1) * np.float32(1 / unit))
        known = np.array([_pilot_symbols(link, device.id) for device in devices])
        pilots = np.zeros((len(beams), *received.shape[:2]), np.complex64)
        _propagate(pilots, known, -link.cyclic_prefix, self._paths, np.ones(len(devices), np.float32))
        signatures, self._noise = _signatures(link, received, pilots, [direction for _, direction in beams])
        self._gram = np.ascontiguousarray(signatures.conj() @ signatures.T)
        beamformed = matmul(received.reshape(1, -1, link.antennas), signatures.T.conj()[None])[0].T
        self._beamformed = beamformed - matmul(self._gram, pilots.reshape(1, len(beams), -1))[0]
        powers = self._gram.diagonal().real[self._paths.beams] * np.abs(self._paths.by_symbol[:, 0]) ** 2
        self._powers = np.bincount(self._paths.devices, powers, len(devices)).astype(np.float32)
        self._noise = max(self._noise, 1e-5 * float(self._powers.max()))

    def estimate(self, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each device's data as seen given everyone's `means` and `variances` [device], and its noise variance.

        With C = A V A^H + noise, q = A^H C^-1 (y - A means) and xi = diag(A^H C^-1 A), the estimate is means + q / xi.
        It owes nothing to its own mean. A device of variance 0 is only cancelled.

        When the variances are right, xi is the mean of |q|^2. A decoder's own opinion of its variance is not to be
        trusted that far, so after the first round xi is measured with a random probe.
        """
        link = self._link
        system = self._paths, self._gram, link.pilot_bins, link.delay_bins

        def scores(beamformed: np.ndarray, cells: np.ndarray) -> np.ndarray:
            matched = _matched(beamformed, np.ascontiguousarray(cells, np.complex64), system)
            return _solve(matched, system, variances.astype(np.float32), self._powers, np.float32(self._noise))

        q = scores(self._beamformed, means)
        xi = power = (np.abs(q) ** 2).mean(axis=(1, 2))
        if variances.min() < 1:
            probe = complex_noise(np.random.default_rng(0), means.shape) * np.sqrt(variances)[:, None, None]
            response = (probe.conj() * scores(np.zeros_like(self._beamformed), -probe)).real.sum(axis=(1, 2))
            xi = response / ((np.abs(probe) ** 2).sum(axis=(1, 2)) + 1e-12)
        xi = np.maximum(xi, 1e-6)
        noises = np.maximum(power / xi**2, 1 / xi)
        return means + q / xi[:, None, None], np.maximum(noises - variances, 0.05 * noises)


@lru_cache(maxsize=256)
def _pilot_symbols(link: Link, device: int) -> np.ndarray:
    """What a device sends apart from its data, on the scale of unit-power cells: [n, Mcp + l]."""
    waveform = modulate(link, device_grid(link, device)) * link.pilot_cells**0.5
    return constant(waveform.reshape(link.doppler_bins, -1))


def _tabulate(
    link: Link, devices: Sequence[Device], beams: list[tuple[int, tuple[float, float]]], scale: float
) -> _Paths:
    owners = [(i, path) for i, device in enumerate(devices) for path in device.paths]
    delays = np.array([delay_taps(link, path) for _, path in owners])
    between = delays % 1 > 0
    shifts = np.floor(delays).astype(np.intp) - (_SINC_REACH - 1) * between
    turns = np.array([2j * np.pi * path.doppler_hz / link.sample_rate for _, path in owners])[:, None]
    starts = link.cyclic_prefix + link.symbol_samples * np.arange(link.doppler_bins) - delays[:, None]
    return _Paths(
        np.array([i for i, _ in owners]),
        np.array([beams.index((i, path.direction)) for i, path in owners]),
        shifts,
        np.where(between, 2 * _SINC_REACH, 1),
        np.sinc(np.arange(2 * _SINC_REACH) + (shifts - delays)[:, None]).astype(np.float32),
        (np.array([[path.gain * scale] for _, path in owners]) * np.exp(turns * starts)).astype(np.complex64),
        np.exp(turns * np.arange(link.delay_bins)).astype(np.complex64),
    )


def _signatures(
    link: Link, received: np.ndarray, pilots: np.ndarray, directions: list[tuple[float, float]]
) -> tuple[np.ndarray, float]:
    """Each beam's spatial signature [beam, a], and the noise variance, from the pilot window.

    A signature is its direction's steering vector, unless the pilots show otherwise (an uncalibrated array).
    """
    window = received[:, : link.pilot_bins].reshape(link.pilot_cells, -1)
    sent = pilots[:, :, : link.pilot_bins].reshape(len(pilots), -1)
    signatures = to_angle(np.array([steering(link, d) for d in directions], np.complex64)).reshape(len(sent), -1)
    left = window - matmul(sent.T, signatures[None])[0]
    gram = (sent.conj() @ sent.T).astype(complex)
    inverse = np.linalg.inv(gram + np.diag(1e-4 * gram.diagonal() + 1e-20))
    correlation = matmul(sent.conj(), left[None])[0]
    errors = inverse @ correlation
    noise = (energy(left) - np.vdot(errors, correlation).real) / link.antennas / max(len(window) - len(sent), 1)
    misfit = (np.abs(errors) ** 2).sum(axis=1) > 2 * (link.antennas + 4) * noise * inverse.diagonal().real
    signatures[misfit] += errors[misfit]
    return signatures, float(noise)


@kernel
def _propagate(beams: np.ndarray, cells: np.ndarray, first: int, paths: _Paths, scales: np.ndarray) -> None:
    """beams [beam, n, l] += what the paths make of `cells` [device, n, i] times `scales`, where l = first + i."""
    for p, device in enumerate(paths.devices):
        if not scales[device]:
            continue
        for j in range(paths.lengths[p]):
            start = first + paths.shifts[p] + j
            low, high = max(start, 0), min(start + cells.shape[2], beams.shape[2])
            ramp = paths.by_sample[p, low:high]
            for n in range(beams.shape[1] * (low < high)):
                gain = scaled(paths.by_symbol[p, n], paths.weights[p, j] * scales[device])
                target, source = beams[paths.beams[p], n, low:high], cells[device, n, low - start :]
                for l in range(len(target)):
                    target[l] += gain * ramp[l] * source[l]


@kernel
def _gather(cells: np.ndarray, beams: np.ndarray, first: int, paths: _Paths, wanted: np.ndarray) -> None:
    """cells = the adjoint of `_propagate` on `beams`, for the devices where `wanted` is not 0."""
    cells.fill(0)
    for p, device in enumerate(paths.devices):
        if not wanted[device]:
            continue
        for j in range(paths.lengths[p]):
            start = first + paths.shifts[p] + j
            low, high = max(start, 0), min(start + cells.shape[2], beams.shape[2])
            ramp = paths.by_sample[p, low:high]
            for n in range(beams.shape[1] * (low < high)):
                gain = scaled(paths.by_symbol[p, n], paths.weights[p, j])
                source, target = beams[paths.beams[p], n, low:high], cells[device, n, low - start :]
                for l in range(len(source)):
                    target[l] += (gain * ramp[l]).conjugate() * source[l]


@kernel
def _beamformed(cells: np.ndarray, system: tuple, scales: np.ndarray) -> np.ndarray:
    """What each beam would hear of `cells` times `scales`: [beam, n, l]."""
    paths, gram, first, length = system
    sent = np.zeros((len(gram), cells.shape[1], length), np.complex64)
    _propagate(sent, cells, first, paths, scales)
    heard = np.empty_like(sent)
    mix(heard.reshape(len(gram), -1), gram, sent.reshape(len(gram), -1))
    return heard


@kernel
def _matched(beamformed: np.ndarray, means: np.ndarray, system: tuple) -> np.ndarray:
    """A^H (y - A means)."""
    everyone = np.ones(len(means), np.float32)
    left = _beamformed(means, system, everyone)
    rows = left.reshape(len(left), -1)
    for beam in range(len(rows)):
        for i in range(rows.shape[1]):
            rows[beam, i] = beamformed[beam, i] - rows[beam, i]
    matched = np.empty_like(means)
    _gather(matched, left, system[2], system[0], everyone)
    return matched


@kernel
def _solve(matched: np.ndarray, system: tuple, variances: np.ndarray, powers: np.ndarray, noise: Single) -> np.ndarray:
    """(A^H A V + noise) q = matched, by conjugate gradients in the inner product that V defines."""
    count = len(matched)
    solution, search, image = np.zeros_like(matched), np.zeros_like(matched), np.empty_like(matched)
    q, r = solution.reshape(count, -1).view(np.float32), matched.reshape(count, -1).view(np.float32)
    p, w = search.reshape(count, -1).view(np.float32), image.reshape(count, -1).view(np.float32)
    old = 1.0
    for step in range(_MOST_STEPS):
        norm = worst = 0.0
        for u in range(count):
            left = _dot(r[u], r[u]) if variances[u] else 0.0
            norm += variances[u] * left / (powers[u] * variances[u] + noise)
            worst = max(worst, left / (powers[u] * (noise + 0.2 * powers[u]) * r.shape[1]))
        if (step and worst < _TOLERANCE) or not norm:
            break
        keep, old = np.float32(norm / old), norm
        for u in range(count):
            weight = np.float32(1) / (powers[u] * variances[u] + noise)
            for i in range(r.shape[1] * (variances[u] > 0)):
                p[u, i] = weight * r[u, i] + keep * p[u, i]
        _gather(image, _beamformed(search, system, variances), system[2], system[0], variances)
        curvature = 0.0
        for u in range(count):
            curvature += variances[u] * (_dot(p[u], w[u]) + noise * _dot(p[u], p[u]))
        length = np.float32(norm / curvature)
        for u in range(count):
            for i in range(r.shape[1]):
                q[u, i] += length * p[u, i]
                r[u, i] -= length * (w[u, i] + noise * p[u, i])
    return solution


@kernel
def _dot(left: np.ndarray, right: np.ndarray) -> Single:
    total = np.float32(0)
    for i in range(len(left)):
        total += left[i] * right[i]
    return total

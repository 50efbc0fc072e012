"""One arrival, a waveform times a spatial signature, fitted to what the other arrivals leave."""

from typing import NamedTuple

import numpy as np

from otfs_dsp.detectors.parameters import plane_wave
from otfs_dsp.detectors.pursuit.old_fit import IMAGINARY, REAL, SIGNIFICANT, Pilot, fit_paths, synthesise
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.simd import Single, floats, inner_products, squared

_SETTLED = 10.0  # an update that moves less energy than this many noise variances leaves far less still to move


class Residual(NamedTuple):
    """What no arrival explains. The kernels change `cells` and `noise` in place."""

    cells: np.ndarray
    """[a, cell]."""
    noise: np.ndarray
    """The mean power in each angle bin."""
    floor: float
    """The least noise variance to believe."""
    along_y: np.ndarray
    """The unitary DFT of each axis of the array."""
    along_z: np.ndarray


class Arrival(NamedTuple):
    """An arrival as it has been taken out of the residual."""

    paths: np.ndarray
    """[path, 4], as path_fit has them."""
    waveform: np.ndarray
    """[cell]."""
    signature: np.ndarray
    """[a], of unit norm."""
    direction: tuple[float, float]
    measured: np.ndarray
    """[a]: the correlation of the unit-norm waveform with the input, less the other arrivals."""


@kernel
def propose(residual: Residual, pilot: Pilot, paths: np.ndarray) -> Arrival:
    """A new arrival on these paths, not yet taken out of the residual."""
    waveform = synthesise(pilot, paths)
    arrival = _fit_signature(residual, paths.copy(), waveform, inner_products(residual.cells, waveform))
    arrival.waveform.fill(0)
    return arrival


@kernel
def refit(residual: Residual, pilot: Pilot, old: Arrival) -> tuple[Arrival, bool]:
    """Refit the paths in the arrival's beam and then its signature, and update the residual.

    Returns the new arrival, which may have no path left, and whether it moved.
    """
    beam = _beamform(residual.cells, old.signature, old.waveform)
    paths, waveform = fit_paths(pilot, beam, old.paths, residual.floor)
    correlation = inner_products(residual.cells, waveform)
    overlap = inner_products(old.waveform.reshape(1, -1), waveform)[0]
    noise = residual.floor
    for a in range(len(correlation)):
        correlation[a] += overlap * old.signature[a]
    new = _fit_signature(residual, paths, waveform, correlation)
    moved = _exchange(residual.cells, residual.noise, (old.signature, old.waveform), (new.signature, new.waveform))
    for a in range(len(correlation)):
        noise += residual.noise[a] * squared(old.signature[a])
    return new, bool(moved > _SETTLED * noise)


@kernel
def _fit_signature(residual: Residual, paths: np.ndarray, waveform: np.ndarray, measured: np.ndarray) -> Arrival:
    """Write a waveform's correlation with the input as gain x signature, and put the gain into it and its paths.

    A steering vector is the signature if it explains something and leaves no more than noise would.
    """
    antennas = len(measured)
    norm = np.sqrt(inner_products(waveform.reshape(1, -1), waveform)[0].real) + 1e-30
    for a in range(antennas):
        measured[a] *= 1 / norm
    direction, vector, gain = plane_wave(_transform(residual, measured.astype(np.complex128), True))
    fitted = _transform(residual, vector, False).reshape(-1)
    explained = left = power = 0.0
    for a in range(antennas):
        explained += squared(gain * fitted[a]) / (residual.noise[a] + residual.floor)
        left += squared(measured[a] - gain * fitted[a]) / (residual.noise[a] + residual.floor)
        power += squared(measured[a])
    steered = explained > 2 * SIGNIFICANT and left < antennas + 4 * np.sqrt(antennas) + 4
    gain = gain * np.sqrt(antennas) if steered else (np.sqrt(power) + 1e-30) * np.exp(1j * np.angle(gain))
    signature = np.empty_like(measured)
    for a in range(antennas):
        signature[a] = fitted[a] * antennas**-0.5 if steered else measured[a] / gain
    factor = np.complex64(gain / norm)
    for i in range(len(waveform)):
        waveform[i] *= factor
    for path in paths:
        scaled_gain = complex(path[REAL], path[IMAGINARY]) * factor
        path[REAL], path[IMAGINARY] = scaled_gain.real, scaled_gain.imag
    return Arrival(paths, waveform, signature, direction, measured)


@kernel
def _transform(residual: Residual, values: np.ndarray, inverse: bool) -> np.ndarray:
    """The angle transform of one vector, in double precision: [a] to [ny, nz]."""
    ny, nz = len(residual.along_y), len(residual.along_z)
    halfway, result = np.zeros((ny, nz), np.complex128), np.zeros((ny, nz), np.complex128)
    for y in range(ny):
        for i in range(nz):
            for z in range(nz):
                halfway[y, z] += values[y * nz + i] * residual.along_z[-i if inverse else i, z]
    for y in range(ny):
        for i in range(ny):
            for z in range(nz):
                result[y, z] += residual.along_y[-i if inverse else i, y] * halfway[i, z]
    return result


@kernel
def _beamform(residual: np.ndarray, signature: np.ndarray, own: np.ndarray) -> np.ndarray:
    """own + signature^H residual: [cell]."""
    rows = residual.view(np.float32)
    direct, crossed = np.zeros_like(own), np.zeros_like(own)
    x, y = direct.view(np.float32), crossed.view(np.float32)
    for a in range(len(rows)):
        real, imaginary = signature[a].real, signature[a].imag
        for i in range(len(x)):
            x[i] += real * rows[a, i]
            y[i] += imaginary * rows[a, i]
    for i in range(len(own)):
        direct[i] += own[i] + complex(crossed[i].imag, -crossed[i].real)
    return direct


@kernel
def _exchange(residual: np.ndarray, noise: np.ndarray, old: tuple, new: tuple) -> Single:
    """Put the `old` (signature, waveform) back and take the `new` out. Updates `noise`; returns the energy moved."""
    rows, (x, jx), (y, jy) = residual.view(np.float32), floats(old[1]), floats(new[1])
    moved = np.float32(0)
    for a in range(len(rows)):
        back, out, left = old[0][a], new[0][a], np.float32(0)
        for i in range(len(x)):
            change = back.real * x[i] + back.imag * jx[i] - out.real * y[i] - out.imag * jy[i]
            value = rows[a, i] + change
            rows[a, i] = value
            moved += change * change
            left += value * value
        noise[a] = left / residual.shape[1]
    return moved

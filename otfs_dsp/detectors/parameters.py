"""Physical parameters from estimated coefficients: a tone's frequency, a direction, a path."""

import numpy as np

from otfs_dsp.angle import from_angle
from otfs_dsp.devices import Path
from otfs_dsp.dft import dft_matrix
from otfs_dsp.jit import kernel
from otfs_dsp.link import Link
from otfs_dsp.simd import squared


def paths_of_row(link: Link, taps: np.ndarray, rows: np.ndarray, scale: float = 1.0) -> tuple[Path, ...]:
    """The strongest path in some rows [row, k, ay, az] of a device's H, whose delays are `taps`."""
    best = int(np.argmax((np.abs(rows) ** 2).sum(axis=(1, 2, 3))))
    row = rows[best].reshape(link.doppler_bins, -1)
    row = row / max(np.abs(row).max(), 1e-30)
    beams = row[np.argmax((np.abs(row) ** 2).sum(axis=1))].reshape(link.array)
    direction, vector, _ = plane_wave(np.asarray(from_angle(beams), np.complex128))
    gains = dft_matrix(link.doppler_bins, +1, False) @ (from_angle(rows[best]).reshape(len(row), -1) @ vector.conj())
    (turn, _), _, gain = plane_wave(gains[:, None].astype(np.complex128) / link.antennas)
    doppler = turn / 2 * link.sample_rate / link.symbol_samples
    phase = np.exp(-2j * np.pi * doppler * (link.cyclic_prefix - taps[best]) / link.sample_rate)
    return (Path(float(taps[best] / link.sample_rate), doppler, complex(gain * phase * scale), direction),)


@kernel
def plane_wave(values: np.ndarray) -> tuple[tuple[float, float], np.ndarray, complex]:
    """The least-squares fit g exp(j pi (ny Oy + nz Oz)) to complex128 `values` [ny, nz].

    Returns (Oy, Oz) in [-1, 1), the flattened steering vector, and g. An axis of one element gives 0.
    """
    ny, nz = values.shape
    oy, oz = _coarse_direction(values)
    along_y, along_z = np.empty(ny, np.complex128), np.empty(nz, np.complex128)
    for _ in range(3):
        _collapse(along_y, values, oz)
        oy = _climb(along_y, oy)
        _collapse(along_z, values.T, oy)
        oz = _climb(along_z, oz)
    vector = np.empty(ny * nz, np.complex128)
    gain, step = 0j, _turn(oz)
    for y in range(ny):
        element = _turn(y * oy)
        for z in range(nz):
            vector[y * nz + z] = element
            gain += values[y, z] * element.conjugate()
            element *= step
    return ((oy + 1) % 2 - 1, (oz + 1) % 2 - 1), vector, gain / (ny * nz)


@kernel
def _turn(half_cycles: float) -> complex:
    return complex(np.cos(np.pi * half_cycles), np.sin(np.pi * half_cycles))


@kernel
def _coarse_direction(values: np.ndarray) -> tuple[float, float]:
    """The best of a grid of beams, two to a beamwidth."""
    ny, nz = values.shape
    line = np.empty(ny, np.complex128)
    steps = [_turn(-y / ny) for y in range(2 * ny if ny > 1 else 1)]
    best, direction = -1.0, (0.0, 0.0)
    for z in range(2 * nz if nz > 1 else 1):
        _collapse(line, values, z / nz)
        for y, step in enumerate(steps):
            total = 0j
            for i in range(ny - 1, -1, -1):
                total = total * step + line[i]
            if squared(total) > best:
                best, direction = squared(total), (y / ny, z / nz)
    return direction


@kernel
def _collapse(line: np.ndarray, values: np.ndarray, cosine: float) -> None:
    """Beamform along the second axis."""
    step = _turn(-cosine)
    for i in range(len(line)):
        total = 0j
        for j in range(values.shape[1] - 1, -1, -1):
            total = total * step + values[i, j]
        line[i] = total


@kernel
def _climb(line: np.ndarray, cosine: float) -> float:
    """Newton steps to the nearest peak of |sum_i line[i] exp(-j pi i cosine)|^2."""
    size = len(line)
    for _ in range(3):
        value = slope = bend = 0j
        element, step = 1 + 0j, _turn(-cosine)
        for i in range(size):
            term, arm = line[i] * element, np.pi * (i - (size - 1) / 2)
            value, slope, bend = value + term, slope - 1j * arm * term, bend - arm * arm * term
            element *= step
        gradient = (value.conjugate() * slope).real
        curvature = squared(slope) + (value.conjugate() * bend).real
        move = -gradient / curvature if curvature < 0 else np.sign(gradient)
        cosine += min(max(move, -0.5 / size), 0.5 / size)
    return cosine

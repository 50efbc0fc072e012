"""Physical parameters from estimated coefficients: a tone's frequency, a direction, a path."""

import cmath
from collections.abc import Sequence

import numpy as np

from otfs_dsp.angle import from_angle
from otfs_dsp.devices import Detection, Device, Path
from otfs_dsp.errors import InputError
from otfs_dsp.kernels.dft import dft_matrix
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.simd import squared
from otfs_dsp.link import Link

_WEAKEST_PATH = 0.03  # of the strongest path's amplitude: 30 dB down


def detection_from_channel(link: Link, ids: Sequence[int], channel: np.ndarray) -> Detection:
    """The Detection of these devices, with paths read off their estimated H [device, l < Mt, k, ay, az]."""
    channel = np.asarray(channel, np.complex64)
    shape = len(ids), link.pilot_bins, link.doppler_bins, *link.array
    if channel.shape != shape or len(set(ids)) < len(ids) or not all(0 <= device < link.devices for device in ids):
        raise InputError(f"a detection needs distinct device ids, and a channel of shape {shape}, not {channel.shape}")
    order = np.argsort(ids).astype(int)
    taps = np.arange(link.pilot_bins)
    return Detection(tuple(Device(int(ids[i]), paths_of_rows(link, taps, channel[i])) for i in order), channel[order])


def paths_of_rows(link: Link, taps: np.ndarray, rows: np.ndarray, scale: float = 1.0) -> tuple[Path, ...]:
    """A path for each row of a device's H [row, k, ay, az] that holds one, all in the direction of the strongest.

    An estimate that ignores the phase ramp has taken on the ramp's mean phase. That is removed from the gains.
    """
    peak = float(np.abs(rows.view(np.float32)).max(initial=0))
    if not peak:
        return ()
    cells = rows.reshape(-1, link.antennas) / np.float32(peak)
    signature = cells[np.argmax(np.einsum("ca,ca->c", *[cells.view(np.float32)] * 2))]
    signature = (cells @ signature.conj()).conj() @ cells
    direction, _, along = plane_wave(from_angle(signature.reshape(link.array)).astype(complex))
    signature = signature * np.exp(-1j * np.angle(along)) / np.linalg.norm(signature) / np.sqrt(link.antennas)
    per_symbol = (cells @ signature.conj()).reshape(len(rows), -1) @ dft_matrix(link.doppler_bins, +1, False)
    tones = [plane_wave(gains[:, None].astype(complex)) for gains in per_symbol]
    least = _WEAKEST_PATH * max(abs(gain) for _, _, gain in tones)
    paths = []
    for tap, ((turn, _), _, gain) in zip(taps.tolist(), tones, strict=True):
        if abs(gain) >= least:
            cycles = turn / 2 / link.symbol_samples
            gain *= (
                peak * scale * cmath.exp(-2j * np.pi * cycles * (link.cyclic_prefix - tap + (link.pilot_bins - 1) / 2))
            )
            paths.append(Path(tap / link.sample_rate, cycles * link.sample_rate, gain, direction))
    return tuple(paths)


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

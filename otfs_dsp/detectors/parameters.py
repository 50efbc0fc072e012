"""Physical parameters from estimated coefficients: a tone's frequency, a direction, a path."""

import cmath
from collections.abc import Sequence

import numpy as np

from otfs_dsp.devices import Detection, Device, Path
from otfs_dsp.direction import fit_direction
from otfs_dsp.errors import InputError
from otfs_dsp.kernels.dft import dft_matrix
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
    direction, along = fit_direction(link, np.fft.ifft2(signature.reshape(link.array)))
    signature = signature * np.exp(-1j * np.angle(along)) / np.linalg.norm(signature) / np.sqrt(link.antennas)
    per_symbol = (cells @ signature.conj()).reshape(len(rows), -1) @ dft_matrix(link.doppler_bins, +1, False)
    turns, gains = _tones(per_symbol.astype(complex))
    least = _WEAKEST_PATH * np.abs(gains).max()
    paths = []
    for tap, turn, gain in zip(taps.tolist(), turns.tolist(), gains.tolist(), strict=True):
        if abs(gain) >= least:
            cycles = turn / link.symbol_samples
            gain *= (
                peak * scale * cmath.exp(-2j * np.pi * cycles * (link.cyclic_prefix - tap + (link.pilot_bins - 1) / 2))
            )
            paths.append(Path(tap / link.sample_rate, cycles * link.sample_rate, gain, direction))
    return tuple(paths)


def _tones(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares fit g exp(j 2 pi c n) to each row of `gains` [row, n]: c in [-1/2, 1/2), and g."""
    size = gains.shape[1]
    arms = 2 * np.pi * (np.arange(size) - (size - 1) / 2)
    cycles = np.abs(np.fft.fft(gains, 4 * size)).argmax(axis=1) / (4 * size)
    for _ in range(3 if size > 1 else 0):  # Newton steps to the peak of the periodogram
        terms = gains * np.exp(-1j * np.outer(cycles, arms))
        value, slope, bend = terms.sum(axis=1), -1j * (terms * arms).sum(axis=1), -(terms * arms**2).sum(axis=1)
        curvature = np.minimum(np.abs(slope) ** 2 + (value.conj() * bend).real, -1e-300)
        cycles += np.clip((value.conj() * slope).real, curvature / (4 * size), -curvature / (4 * size)) / -curvature
    cycles = (cycles + 0.5) % 1 - 0.5
    return cycles, (gains * np.exp(-2j * np.pi * np.outer(cycles, np.arange(size)))).mean(axis=1)

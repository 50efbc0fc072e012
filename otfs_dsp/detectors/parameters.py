"""Physical parameters from estimated coefficients: a tone's frequency, a direction, a path."""

import cmath
import math
from collections.abc import Sequence
from itertools import islice

import numpy as np

from otfs_dsp.angle import from_angle
from otfs_dsp.devices import Detection, Device, Path
from otfs_dsp.errors import InputError, check_integer
from otfs_dsp.kernels.dft import dft_matrix
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.peaks import refine_peak
from otfs_dsp.spatial.direction import fit_direction

_WEAKEST_PATH = 0.03  # of the strongest path's amplitude: 30 dB down. A judgement.
_OVERSAMPLING = 4  # of the periodogram, so that its best bin lies well within the main lobe
_NEWTON_STEPS = 3  # from there, enough for single precision


def detection_from_channel(link: Link, ids: Sequence[int], channel: np.ndarray) -> Detection:
    """The Detection of these devices, with paths read off their estimated H [device, l < Mt, k, ay, az]."""
    ids = [check_integer("each of ids", device, 0, link.devices - 1) for device in ids]
    channel = np.asarray(channel, np.complex64)
    shape = len(ids), link.pilot_bins, link.doppler_bins, *link.array
    if len(set(ids)) < len(ids):
        raise InputError("ids names a device twice")
    if channel.shape != shape:
        raise InputError(f"channel must have the shape {shape} for {len(ids)} ids, not {channel.shape}")
    order = np.argsort(ids).astype(int)
    paths = paths_of_rows(link, [np.arange(link.pilot_bins)] * len(ids), list(channel))
    return Detection(tuple(Device(ids[i], paths[i]) for i in order), channel[order])


def paths_of_rows(
    link: Link, taps: Sequence[np.ndarray], rows: Sequence[np.ndarray], scale: float = 1.0
) -> list[tuple[Path, ...]]:
    """For each device, a path for each row of its H [row, k, ay, az] that holds one, in the direction of the strongest.

    An estimate that ignores the phase ramp has taken on the ramp's mean phase. That is removed from the gains.
    """
    if not rows:
        return []
    directions, beams = zip(*(_beam(link, own) for own in rows), strict=True)
    by_symbol = np.concatenate(beams) @ dft_matrix(link.doppler_bins, +1, False)
    cycles_a_symbol, gains = _tones(by_symbol)
    cycles_a_sample = cycles_a_symbol / link.symbol_samples
    every_tap = np.concatenate(taps)
    mid_window = link.cyclic_prefix - every_tap + (link.pilot_bins - 1) / 2  # samples into the sent symbol
    gains *= scale * np.exp(-2j * np.pi * cycles_a_sample * mid_window)
    delays_s = every_tap / link.sample_rate
    dopplers_hz = cycles_a_sample * link.sample_rate
    found = zip(delays_s.tolist(), dopplers_hz.tolist(), gains.tolist(), strict=True)
    paths = []
    for direction, beam in zip(directions, beams, strict=True):
        own = list(islice(found, len(beam)))
        floor = _WEAKEST_PATH * max((abs(gain) for *_, gain in own), default=0)
        paths.append(tuple(Path(delay, hz, gain, direction) for delay, hz, gain in own if 0 < floor <= abs(gain)))
    return paths


def _beam(link: Link, rows: np.ndarray) -> tuple[tuple[float, float], np.ndarray]:
    """The direction of a device's strongest arrival, and its H along that: [row, k]."""
    peak = float(np.abs(rows.view(np.float32)).max(initial=0))
    if not peak:
        return (0.0, 0.0), np.zeros(rows.shape[:2], complex)
    cells = rows.reshape(-1, link.antennas) / np.float32(peak)
    signature = cells[np.vecdot(cells, cells).real.argmax()]
    signature = (cells @ signature.conj()).conj() @ cells  # one power iteration, from the strongest cell
    direction, along = fit_direction(link, from_angle(signature.reshape(link.array)))
    factor = peak * cmath.exp(1j * cmath.phase(along)) / math.sqrt(energy(signature) * link.antennas)
    return direction, (cells @ signature.conj()).reshape(rows.shape[:2]).astype(complex) * factor


def _tones(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares fit g exp(j 2 pi c n) to each row of `gains` [row, n]: c in [-1/2, 1/2), and g."""
    size = gains.shape[1]
    bins = _OVERSAMPLING * size
    cycles = np.abs(np.fft.fft(gains, bins)).argmax(axis=1) / bins
    cycles = refine_peak(gains, -2 * np.pi * np.arange(size), cycles, 1 / bins, _NEWTON_STEPS)
    cycles = (cycles + 0.5) % 1 - 0.5
    return cycles, (gains * np.exp(-2j * np.pi * np.outer(cycles, np.arange(size)))).mean(axis=1)

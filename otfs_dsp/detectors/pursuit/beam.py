"""The path fit as a plain function, for whoever has a beam and a guess at its paths."""

from collections.abc import Sequence

import numpy as np

from otfs_dsp.detectors.pursuit.atoms import lead_of
from otfs_dsp.detectors.pursuit.path_fit import fit_paths
from otfs_dsp.detectors.pursuit.path_rows import physical_paths, rows_of
from otfs_dsp.detectors.pursuit.series import frame_series, pilot_series, weighted
from otfs_dsp.detectors.pursuit.window import window_of
from otfs_dsp.devices import Path
from otfs_dsp.errors import InputError
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.products import scaled, squared
from otfs_dsp.link import Link
from otfs_dsp.modem import modulate_data
from otfs_dsp.modulation import on_the_taps

_NOISE_FLOOR = 1e-8  # of the beam's power: about as far down as the Taylor series is good


def fit_beam(
    link: Link,
    device: int,
    beam: np.ndarray,
    paths: Sequence[Path],
    *,
    data: np.ndarray | None = None,
    sent: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    has_gains: bool = False,
) -> tuple[Path, ...]:
    """A device's paths in one beam, earliest first, with gains in the beam's units; none if nothing is significant.

    Args:
        link: gives the pulse, and whether Doppler scales time.
        device: whose pilot it is.
        beam: complex [n, l < M], with the prefixes dropped. Without `data`, the first Mt of each symbol are enough.
        paths: where to start: within half a tap and half a Doppler bin, or a multiple of N bins from there. All the
            results take the direction of the strongest.
        data: the device's data cells [data bin, k] at unit power, exact or soft. With them all M samples are fitted.
            Without them, what the data leak into the pilot window counts as white noise.
        sent: in place of `data`, the samples [time] of the whole frame that carries them.
        weights: each symbol's relative precision, 1 / noise variance: [n].
        has_gains: the `paths` were fitted to this beam before, so their gains and Doppler rate need only refining.
    """
    if data is not None:
        sent = modulate_data(link, device, data)
    length = link.pilot_bins if sent is None else link.delay_bins
    if beam.ndim != 2 or len(beam) != link.doppler_bins or beam.shape[1] < length:
        raise InputError(f"a beam of this link has shape {link.doppler_bins, link.delay_bins}, not {beam.shape}")
    precisions = np.ones(link.doppler_bins) if weights is None else np.array(weights, float)
    if precisions.shape != (link.doppler_bins,):
        raise InputError(f"weights must be {link.doppler_bins} numbers, one for each symbol")
    cells, amplitudes, level = _weighted_cells(np.array(beam[:, :length], np.complex64, order="C"), precisions)
    if not paths or not 0 < level < np.inf:
        return ()
    if sent is None:
        series = weighted(pilot_series(link, device), amplitudes)
    else:
        series = frame_series(link, on_the_taps(link, sent), amplitudes)

    paths = sorted(paths, key=lambda path: -abs(path.gain))
    window = window_of(link, length)
    direction = paths[0].direction
    lead = lead_of(link, direction)
    rows = rows_of(link, window, paths, level if has_gains else np.inf)  # mere guesses start with gains of 0
    rows = fit_paths(series, window, cells, rows, lead, _NOISE_FLOOR, not has_gains).paths
    return tuple(sorted(physical_paths(link, window, rows, level, direction), key=lambda path: path.delay_s))


@kernel
def _weighted_cells(beam: np.ndarray, precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """A beam [n, l] as cells of unit power, with each symbol weighted by the root of its precision.

    Returns the cells, the weights [n], of which the largest is 1, and the level that the cells were then divided by.
    """
    symbols, length = beam.shape
    largest = 1e-300
    for n in range(symbols):
        largest = max(largest, precisions[n])
    amplitudes = np.empty(symbols, np.float32)
    power = 0.0
    for n in range(symbols):
        amplitudes[n] = np.sqrt(precisions[n] / largest)
        for l in range(length):
            power += squared(np.complex128(beam[n, l])) * (precisions[n] / largest / beam.size)
    level = np.sqrt(power)
    cells = np.empty(beam.size, np.complex64)
    for n in range(symbols):
        factor = amplitudes[n] / level
        for l in range(length):
            cells[l * symbols + n] = scaled(np.complex128(beam[n, l]), factor)
    return cells, amplitudes, level

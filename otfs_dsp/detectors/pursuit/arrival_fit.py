"""One arrival, a waveform times a spatial signature, fitted to what the other arrivals leave.

On a wideband link each antenna has the waveform a little late. The arrival is then a Taylor series in that delay:
sum_q signatures[q, antenna] waveforms[q, cell]. Only the first term is fitted, and the others follow from it.
"""

from typing import NamedTuple

import numpy as np

from otfs_dsp.detectors.pursuit.atoms import IMAGINARY, REAL, TERMS, Window, synthesise
from otfs_dsp.detectors.pursuit.colour import Colour
from otfs_dsp.detectors.pursuit.gauss_newton import SIGNIFICANT
from otfs_dsp.detectors.pursuit.path_fit import fit_paths
from otfs_dsp.direction import Beams, nearest_direction
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.simd import accumulate, dots, squared


class Residual(NamedTuple):
    """What no arrival explains, and what is known about it."""

    cells: np.ndarray
    """[antenna, cell], changed in place."""
    window: Window
    beams: Beams
    floor: float
    """The least noise variance to believe."""
    crossing: float
    """Samples in a cycle of the carrier, or 0 if the link is not wideband."""


class Arrival(NamedTuple):
    """An arrival as it has been taken out of the residual."""

    paths: np.ndarray
    """As `atoms` has them."""
    waveforms: np.ndarray
    """[q, cell]."""
    signatures: np.ndarray
    """[q, antenna]; the first has unit norm."""
    direction: tuple[float, float]
    lead: float
    """How many samples sooner it is at the array's centre than at its origin."""
    measured: np.ndarray
    """[antenna]: the correlation of the unit-norm waveform with the input, less the other arrivals."""


def propose(residual: Residual, colour: Colour, waveform: np.ndarray, paths: np.ndarray) -> Arrival:
    """A new arrival on these paths, whose `waveform` is [1, cell]. It is not yet taken out of the residual."""
    nothing = np.zeros_like(waveform), np.zeros((1, len(residual.cells)), np.complex64)
    signature, measured, direction, lead, _, _ = _fit_signature(residual, colour, *nothing, paths, waveform, waveform)
    return Arrival(paths, nothing[0], signature, direction, lead, measured)


def refit(residual: Residual, colour: Colour, series: np.ndarray, old: Arrival, fresh: bool) -> tuple[Arrival, float]:
    """Refit the paths in the arrival's beam and then its signature, and update the residual.

    Returns the new arrival, which may have no path left, and the energy that moved, in noise variances.
    """
    beam = _beamform(residual.cells, colour.inverse, old.signatures, old.waveforms)
    paths, waveforms, matched = fit_paths(series, residual.window, beam, old.paths, old.lead, residual.floor, fresh)
    signatures, measured, direction, lead, strength, moved = _fit_signature(
        residual, colour, old.waveforms, old.signatures, paths, waveforms, matched
    )
    if residual.crossing:
        places = residual.beams.places
        late = lead - places @ direction * residual.crossing
        terms = _terms(late, strength)
        waveforms = synthesise(series, residual.window, paths, old.lead, terms)
        signatures = (signatures * late ** np.arange(terms)[:, None]).astype(np.complex64)
    accumulate(
        residual.cells,
        np.concatenate([old.signatures, -signatures]).T.copy(),
        np.concatenate([old.waveforms, waveforms]),
    )
    return Arrival(paths, waveforms, signatures, direction, lead, measured), moved


def _terms(late: np.ndarray, strength: float) -> int:
    """How many terms leave less than a noise variance of an arrival that has `strength` of them."""
    terms, left = 0, strength
    while left > 1 and terms < TERMS - 2:
        terms += 1
        left *= (np.pi * np.abs(late).max() / terms) ** 2 * (2 * terms - 1) / (2 * terms + 1) / 2
    return max(terms, 1)


@kernel
def _beamform(cells: np.ndarray, inverse: np.ndarray, signatures: np.ndarray, waveforms: np.ndarray) -> np.ndarray:
    """The arrival's own waveform, plus the residual through the beam that passes it whole with the least noise."""
    weights, total = np.empty((1, len(cells)), np.complex64), 0.0
    for a in range(len(cells)):
        weight = 0j if len(inverse) else complex(signatures[0, a].conjugate())
        for b in range(len(inverse)):
            weight += complex(inverse[a, b]) * signatures[0, b].conjugate()
        weights[0, a] = weight
        total += (weight * signatures[0, a]).real
    for a in range(len(cells)):
        weights[0, a] *= 1 / (total + 1e-30)
    beam = np.empty((1, cells.shape[1]), np.complex64)
    for i in range(cells.shape[1]):
        beam[0, i] = waveforms[0, i]
    accumulate(beam, weights, cells)
    return beam[0]


@kernel
def _fit_signature(
    residual: Residual,
    colour: Colour,
    old_waveforms: np.ndarray,
    old_signatures: np.ndarray,
    paths: np.ndarray,
    waveform: np.ndarray,
    matched: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, tuple[float, float], float, float, float]:
    """Write a waveform's correlation with the input as gain x signature, and put the gain into it and its paths.

    A steering vector is the signature if it explains something and leaves no more than noise would. Returns the
    signature [1, antenna], the correlation, the direction and its lead; and the arrival's energy and the energy that it
    has moved, both in noise variances.
    """
    antennas, places, noise = len(residual.cells), residual.beams.places, colour.noise + residual.floor
    column, product = np.empty((antennas, 1), np.complex64), np.empty((1, 1), np.complex64)
    dots(product, waveform, matched, False)
    norm = np.sqrt(abs(product[0, 0].real)) + 1e-30
    dots(product, old_waveforms[:1], matched, False)
    dots(column, residual.cells, matched, False)
    measured, signature, power = np.empty((1, antennas), np.complex64), np.empty((1, antennas), np.complex64), 0.0
    for a in range(antennas):
        measured[0, a] = (column[a, 0] + product[0, 0] * old_signatures[0, a]) * (1 / norm)
        power += squared(measured[0, a])
    oy, oz, gain, explained, left = nearest_direction(residual.beams, measured, colour.whitener, colour.beams)
    steered = explained > 2 * SIGNIFICANT * noise and left < (antennas + 4 * np.sqrt(antennas) + 4) * noise
    size = np.sqrt(squared(gain)) + 1e-30
    gain = (gain + 1e-30) * (np.sqrt(antennas) if steered else np.sqrt(power) / size)
    overlap, lead, inverse = 0j, 0.0, gain.conjugate() * (1 / (squared(gain) + 1e-60))
    for a in range(antennas):
        cycles = places[a, 0] * oy + places[a, 1] * oz
        element = complex(np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)) * (1 / np.sqrt(antennas))
        signature[0, a] = element if steered else measured[0, a] * inverse
        overlap += signature[0, a] * old_signatures[0, a].conjugate()
        lead += cycles * residual.crossing / antennas
    factor, moved = gain * (1 / norm), 0.0
    for a in range(antennas):
        moved += squared(gain * (signature[0, a] - overlap * old_signatures[0, a]))
    scale, turned, change = np.complex64(factor), np.complex64(overlap), np.float32(0)
    for i in range(waveform.shape[1]):
        waveform[0, i] *= scale
        change += squared(turned * waveform[0, i] - old_waveforms[0, i])
    for p in range(len(paths)):
        scaled_gain = complex(paths[p, REAL], paths[p, IMAGINARY]) * factor
        paths[p, REAL], paths[p, IMAGINARY] = scaled_gain.real, scaled_gain.imag
    return signature, measured[0], (oy, oz), lead, squared(gain) / noise, (moved + change) / noise

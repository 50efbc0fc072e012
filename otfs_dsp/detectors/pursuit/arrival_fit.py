"""One arrival, a waveform times a spatial signature, fitted to what the other arrivals leave.

The two factors are fitted in turn: the paths in the beam of the signature, and then the signature by correlating each
antenna with the paths' waveform. On a wideband link, `crossing` then adds the further terms that follow from those.
"""

import numpy as np

from otfs_dsp.detectors.pursuit.arrival import Arrival, Unexplained, correlation
from otfs_dsp.detectors.pursuit.atoms import superpose
from otfs_dsp.detectors.pursuit.crossing import with_crossing
from otfs_dsp.detectors.pursuit.gauss_newton import SIGNIFICANT
from otfs_dsp.detectors.pursuit.noise_covariance import NoiseCovariance
from otfs_dsp.detectors.pursuit.path_fit import PathFit, fit_paths
from otfs_dsp.detectors.pursuit.path_rows import gain_of, set_gain
from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.phasors import rotation
from otfs_dsp.kernels.products import accumulate, adjoint_product, squared, vector_energy
from otfs_dsp.spatial.direction import Beams, DirectionFit, antenna_cycles, nearest_direction

_PLANE_WAVE = 4.0  # standard deviations by which a signature may differ from a steering vector; a judgement
_TINY = 1e-30  # keeps an arrival with no path from dividing by zero


def propose(residual: Unexplained, noise: NoiseCovariance, series: np.ndarray, paths: np.ndarray) -> Arrival:
    """A new arrival on these paths, whose delays are at the array's centre.

    It has a signature. Its waveform is zeros, since it is not yet taken out of the residual.
    """
    antennas, cells = residual.cells.shape
    silence = np.zeros((1, cells), np.complex64)
    no_signature = np.zeros((1, antennas), np.complex64)
    nothing = Arrival(paths, silence, no_signature, (0.0, 0.0), 0.0, no_signature[0])
    waveform = superpose(series, residual.window, paths, 0.0, 1)
    proposal = _with_signature(residual, noise, series, nothing, PathFit(paths, waveform, waveform))
    return proposal._replace(waveforms=silence)


def refit(
    residual: Unexplained, noise: NoiseCovariance, series: np.ndarray, old: Arrival, fresh: bool
) -> tuple[Arrival, float]:
    """Refit the paths in the arrival's beam and then its signature, and update the residual.

    `fresh` says that `old` is from `propose`. Returns the new arrival, which may have no path left, and the energy by
    which the residual changed.
    """
    beam = _mvdr_beam(residual.cells, noise.inverse, old.signatures, old.waveforms)
    fit = fit_paths(series, residual.window, beam, old.paths, old.lead, residual.floor, fresh)
    new = _with_signature(residual, noise, series, old, fit)
    return new, _exchange(residual.cells, old, new)


def _with_signature(
    residual: Unexplained, noise: NoiseCovariance, series: np.ndarray, old: Arrival, fit: PathFit
) -> Arrival:
    """The arrival that has the paths of this `fit`, in place of an `old` one that is still out of the residual."""
    variance = noise.variance + residual.floor
    new = _fit_signature(residual.cells, residual.beams, noise, variance, old, fit)
    return with_crossing(residual, series, old, new, variance) if residual.crossing else new


@kernel
def _mvdr_beam(cells: np.ndarray, inverse: np.ndarray, signatures: np.ndarray, waveforms: np.ndarray) -> np.ndarray:
    """An arrival's own waveform, plus the residual through the beam that passes it whole with the least noise: [cell].

    `inverse` is that of a `NoiseCovariance`.
    """
    weights = np.empty((1, len(cells)), np.complex64)
    gain = _TINY
    for a in range(len(cells)):
        weight = 0j if len(inverse) else complex(signatures[0, a].conjugate())
        for b in range(len(inverse)):
            weight += complex(inverse[a, b]) * signatures[0, b].conjugate()
        weights[0, a] = weight
        gain += (weight * signatures[0, a]).real
    _scale(weights, complex(1 / gain))
    beam = np.empty((1, cells.shape[1]), np.complex64)
    for i in range(cells.shape[1]):
        beam[0, i] = waveforms[0, i]
    accumulate(beam, weights, cells)
    return beam[0]


@kernel
def _fit_signature(
    cells: np.ndarray, beams: Beams, noise: NoiseCovariance, variance: float, old: Arrival, fit: PathFit
) -> Arrival:
    """Write the waveform's correlation with the input as a gain times a unit signature.

    The gain goes into the fit's own waveform and paths, which become the arrival's. `variance` is the noise's.
    """
    norm = np.sqrt(abs(_dot(fit.waveform, fit.matched).real)) + _TINY
    measured = correlation(cells, old.waveforms[:1], old.signatures, fit.matched)
    _scale(measured, complex(1 / norm))
    nearest = nearest_direction(beams, measured, noise.whitener, noise.beams)
    signature, gain = _signature_and_gain(beams.places, measured, nearest, variance)
    factor = gain * (1 / norm)
    _scale(fit.waveform, factor)
    for p in range(len(fit.paths)):
        set_gain(fit.paths, p, gain_of(fit.paths, p) * factor)
    return Arrival(fit.paths, fit.waveform, signature, (nearest.oy, nearest.oz), 0.0, measured[0])


@inner
def _signature_and_gain(
    places: np.ndarray, measured: np.ndarray, nearest: DirectionFit, variance: float
) -> tuple[np.ndarray, complex]:
    """A unit signature [1, antenna] and a gain, whose product stands for the `measured` one.

    It is the `nearest` steering vector if that explains something and leaves no more than noise would. Otherwise it is
    free, as on an uncalibrated array, and the steering vector gives only the phase of the gain.
    """
    antennas = len(places)
    signature = np.empty((1, antennas), np.complex64)
    most_left = (antennas + _PLANE_WAVE * (np.sqrt(antennas) + 1)) * variance
    if nearest.explained > 2 * SIGNIFICANT * variance and nearest.left < most_left:
        rotation(signature[0], antenna_cycles(places, nearest.oy, nearest.oz), 1.0, 0.0)
        _scale(signature, complex(1 / np.sqrt(antennas)))
        return signature, nearest.gain * np.sqrt(antennas)
    phase = nearest.gain + _TINY
    gain = phase * np.sqrt((vector_energy(measured[0]) + _TINY * _TINY) / squared(phase))
    for a in range(antennas):
        signature[0, a] = measured[0, a] * gain.conjugate() * (1 / squared(gain))
    return signature, gain


@kernel
def _exchange(cells: np.ndarray, old: Arrival, new: Arrival) -> float:
    """Put the old arrival back into the residual and take the new one out, in one pass. Returns the energy moved."""
    olds = len(old.waveforms)
    terms = olds + len(new.waveforms)
    signatures = np.empty((len(cells), terms), np.complex64)
    waveforms = np.empty((terms, cells.shape[1]), np.complex64)
    for q in range(terms):
        waveform = old.waveforms[q] if q < olds else new.waveforms[q - olds]
        for i in range(len(waveform)):
            waveforms[q, i] = waveform[i]
        for a in range(len(cells)):
            signatures[a, q] = old.signatures[q, a] if q < olds else -new.signatures[q - olds, a]
    accumulate(cells, signatures, waveforms)
    return _energy_between(old, new)


@inner
def _energy_between(old: Arrival, new: Arrival) -> float:
    """The energy of the difference of two arrivals: what lies along the old signature, and what lies across it."""
    overlap = np.complex64(_dot(new.signatures, old.signatures))
    along = _distance(new.waveforms[0], overlap, old.waveforms[0])
    across = vector_energy(new.waveforms[0]) * _distance(old.signatures[0], overlap, new.signatures[0])
    if len(new.waveforms) > 1:  # on a wideband link, a new direction also moves the waveform in time
        along += vector_energy(new.waveforms[1]) * (new.lead - old.lead) * (new.lead - old.lead)
    return along + across


@inner
def _dot(left: np.ndarray, right: np.ndarray) -> complex:
    """The sum of left[0] conj(right[0])."""
    result = np.empty((1, 1), np.complex64)
    adjoint_product(result, left[:1], right[:1], False)
    return complex(result[0, 0])


@inner
def _scale(values: np.ndarray, factor: complex) -> None:
    """values[0] *= factor."""
    single = np.complex64(factor)
    for i in range(values.shape[1]):
        values[0, i] *= single


@inner
def _distance(values: np.ndarray, factor: np.complex64, target: np.ndarray) -> float:
    """The energy of factor values - target."""
    total = np.float32(0)
    for i in range(len(values)):
        total += squared(factor * values[i] - target[i])
    return np.float64(total)

"""The direction of a spatial signature, on any array: a search over a grid of beams, and then Gauss-Newton steps."""

import cmath
import logging
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.products import adjoint_product, scaled, squared
from otfs_dsp.link import Link

log = logging.getLogger("otfs")

# Each of these is a judgement, checked by the `directions` section of tests/benchmarks/sky.py.
_BEAMS_A_WAVELENGTH = 4  # of the array's span: two to a beamwidth
_IRREGULAR_BEAMS_A_WAVELENGTH = 10  # five to a beamwidth, since sidelobes may be nearly as tall as the main lobe
_MIN_BEAMS = 8  # along one axis
_MAX_BEAMS = 384
_IRREGULAR_PEAKS = 6  # that are climbed
_PEAK_WIDTH = 2.5  # steps of the grid on each side of a peak
_MAX_STEPS = 8
_SETTLED = 1e-3  # of a step of the grid
_DAMPING = 1e-5  # of the curvature, for an axis along which the array tells nothing
_TIE = 1e-4  # of a beam's power: two beams this alike are equal, and the one nearer the boresight is taken
_FITTED_TIE = 1e-6  # the same, once both have been climbed


class Beams(NamedTuple):
    """An array, and the grid of directions that a search starts from."""

    places: np.ndarray
    """[antenna, 2], in wavelengths."""
    directions: np.ndarray
    """[beam, 2], the nearest to the boresight first."""
    vectors: np.ndarray
    """Their steering vectors, at unit norm: [beam, antenna]."""
    spacing: float
    regular: bool
    """Half a wavelength apart: there is one main lobe, and directions repeat every 2."""


class DirectionFit(NamedTuple):
    """A gain times the steering vector of (Oy, Oz), and the energy of a signature that it explains and leaves."""

    oy: float
    oz: float
    gain: complex
    explained: float
    left: float


@lru_cache(maxsize=4)
def beams_of(link: Link, coarse: bool = False) -> Beams:
    """The grid of beams for a link's array. A `coarse` one catches a wave's power, and may mistake its direction."""
    places = np.ascontiguousarray(link.places)
    regular = link.positions is None
    spans = np.ptp(places, axis=0)
    density = _BEAMS_A_WAVELENGTH if regular or coarse else _IRREGULAR_BEAMS_A_WAVELENGTH
    wanted = [max(int(density * (span + 0.5)), _MIN_BEAMS) if span else 1 for span in spans]
    most = _MAX_BEAMS if spans.all() else _MAX_BEAMS**2
    if max(wanted) > 2 * most:
        log.warning("the array spans %.0f wavelengths, too many to search: directions may be wrong", spans.max())
    counts = np.minimum(wanted, most)
    directions = np.stack(np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in counts)), -1).reshape(-1, 2)
    baselines = places - places[0]
    directions = directions @ np.linalg.pinv(baselines, 1e-4) @ baselines  # a line tells only the cosine along it
    directions = directions[np.argsort(np.hypot(*directions.T), kind="stable")]
    vectors = np.exp(2j * np.pi * (directions @ places.T).astype(np.float32)) / np.float32(np.sqrt(len(places)))
    return Beams(places, directions, vectors.astype(np.complex64, copy=False), float(2 / counts.max()), regular)


def fit_direction(link: Link, signature: np.ndarray) -> tuple[tuple[float, float], complex]:
    """The (Oy, Oz) and g for which g `steering` is nearest to `signature` [antenna]. What the array cannot tell is 0.

    >>> from otfs_dsp.angle import steering
    >>> link = Link(positions=[(0.5 * np.cos(phi), 0.5 * np.sin(phi)) for phi in 2 * np.pi * np.arange(5) / 5])
    >>> direction, gain = fit_direction(link, 2 * steering(link, (0.3, -0.6)))
    >>> np.round([*direction, gain.real], 3).tolist()
    [0.3, -0.6, 2.0]
    """
    beams = beams_of(link)
    values, scale = _normalised(np.array(signature, complex).reshape(link.antennas))
    fit = nearest_direction(beams, values, beams.vectors[:0], beams.vectors)
    return (fit.oy, fit.oz), fit.gain * scale


@kernel
def _normalised(signature: np.ndarray) -> tuple[np.ndarray, float]:
    """A signature of any scale as complex64 [1, antenna] with a peak of 1, and what it was divided by."""
    peak = 0.0
    for value in signature:
        peak = max(peak, abs(value))
    scale = peak or 1.0
    values = np.empty((1, len(signature)), np.complex64)
    for a in range(len(signature)):
        values[0, a] = scaled(signature[a], 1 / scale)
    return values, scale


@kernel
def nearest_direction(beams: Beams, signature: np.ndarray, whitener: np.ndarray, whitened: np.ndarray) -> DirectionFit:
    """The steering vector a and gain g that minimise the energy of W (signature - g a), for `signature` [1, antenna].

    W is conj(`whitener`), or the identity if that is empty; `whitened` is W times each of the beams, at unit norm.
    """
    best = DirectionFit(0.0, 0.0, 0j, 0.0, np.inf)
    peaks = 1 if beams.regular else _IRREGULAR_PEAKS
    # A null is sharper than the grid, so the peaks of the plain beams are tried as well as those of the whitened ones.
    responses = np.empty((len(beams.vectors), 1), np.complex64)
    adjoint_product(responses, beams.vectors, signature, False)
    for _ in range(peaks):
        oy, oz = _take_peak(beams, responses)
        fit = _climb(beams, signature, whitener[:0], oy, oz)
        if len(whitener):
            fit = _climb(beams, signature, whitener, fit.oy, fit.oz)
        best = _better(best, fit, beams.regular)
    if len(whitener):
        white = np.empty(signature.shape, np.complex64)
        adjoint_product(white, signature, whitener, False)
        adjoint_product(responses, whitened, white, False)
        for _ in range(peaks):
            oy, oz = _take_peak(beams, responses)
            best = _better(best, _climb(beams, signature, whitener, oy, oz), beams.regular)
    return best


@kernel
def antenna_cycles(places: np.ndarray, oy: float, oz: float) -> np.ndarray:
    """The phase of a wave from (Oy, Oz) at each antenna, in cycles."""
    cycles = np.empty(len(places))
    for a in range(len(places)):
        cycles[a] = places[a, 0] * oy + places[a, 1] * oz
    return cycles


@inner
def _take_peak(beams: Beams, responses: np.ndarray) -> tuple[float, float]:
    """The direction of the strongest of `responses` [beam, 1]. On an irregular array, that peak is then cleared."""
    directions = beams.directions
    top = 0
    top_power = -1.0
    for i in range(len(responses)):
        if squared(responses[i, 0]) > (1 + _TIE) * top_power:
            top = i
            top_power = squared(responses[i, 0])
    oy = directions[top, 0]
    oz = directions[top, 1]
    if not beams.regular:
        for i in range(len(responses)):
            if max(abs(directions[i, 0] - oy), abs(directions[i, 1] - oz)) < _PEAK_WIDTH * beams.spacing:
                responses[i, 0] = 0
    return oy, oz


@inner
def _better(old: DirectionFit, new: DirectionFit, regular: bool) -> DirectionFit:
    """The fit that leaves less; or of two aliases, the one that is nearer the boresight."""
    handicap = 0.0
    if not regular:
        is_further = new.oy * new.oy + new.oz * new.oz > old.oy * old.oy + old.oz * old.oz
        handicap = _FITTED_TIE * (new.explained if is_further else -new.explained)
    return new if new.left + handicap < old.left else old


@inner
def _climb(beams: Beams, signature: np.ndarray, whitener: np.ndarray, oy: float, oz: float) -> DirectionFit:
    """Gauss-Newton steps from (Oy, Oz), with the gain eliminated (variable projection)."""
    gram = np.empty((4, 4), np.complex64)
    fit = _project(gram, beams.places, signature, whitener, oy, oz)
    for _ in range(_MAX_STEPS):
        move_y, move_z = _newton_move(gram, fit.gain)
        longest = max(abs(move_y), abs(move_z))
        shortening = beams.spacing / max(longest, beams.spacing)
        oy = _in_range(oy + move_y * shortening, beams.regular)
        oz = _in_range(oz + move_z * shortening, beams.regular)
        fit = _project(gram, beams.places, signature, whitener, oy, oz)
        if longest < _SETTLED * beams.spacing:
            break
    return fit


@inner
def _project(
    gram: np.ndarray, places: np.ndarray, signature: np.ndarray, whitener: np.ndarray, oy: float, oz: float
) -> DirectionFit:
    """Fit the gain at one direction, and fill the lower half of `gram` with the products of four whitened vectors.

    They are the steering vector; and what it leaves of its derivatives in Oy and Oz, and of the signature.
    """
    antennas = len(places)
    rows = np.empty((4, antennas), np.complex64)
    for a in range(antennas):
        element = cmath.rect(1.0, 2 * np.pi * (places[a, 0] * oy + places[a, 1] * oz))
        rows[0, a] = element
        for axis in range(2):
            rows[1 + axis, a] = 2j * np.pi * (places[a, axis] - places[0, axis]) * element
        rows[3, a] = signature[0, a]
    if len(whitener):
        plain = rows
        rows = np.empty((4, antennas), np.complex64)
        adjoint_product(rows, plain, whitener, False)
    adjoint_product(gram, rows, rows[:1], False)
    norm = gram[0, 0].real + 1e-30
    gain = gram[3, 0] * (1 / norm)
    for i in range(1, 4):
        share = np.complex64(gram[i, 0] * (1 / norm))
        for a in range(antennas):
            rows[i, a] -= share * rows[0, a]
    adjoint_product(gram, rows, rows, True)
    return DirectionFit(oy, oz, gain, squared(gain) * norm, np.float64(gram[3, 3].real))


@inner
def _newton_move(gram: np.ndarray, gain: complex) -> tuple[float, float]:
    """Solve the normal equations for (Oy, Oz), from the `gram` of `_project`."""
    damping = _DAMPING * (gram[1, 1].real + gram[2, 2].real) + 1e-30
    yy = gram[1, 1].real + damping
    zz = gram[2, 2].real + damping
    yz = gram[2, 1].real
    along_y = (gram[3, 1] * gain.conjugate()).real
    along_z = (gram[3, 2] * gain.conjugate()).real
    determinant = (yy * zz - yz * yz) * squared(gain) + 1e-300
    return (zz * along_y - yz * along_z) / determinant, (yy * along_z - yz * along_y) / determinant


@inner
def _in_range(cosine: float, regular: bool) -> float:
    """A direction cosine within -1 to 1. On a regular array it wraps round, and on any other it stops at the end."""
    return (cosine + 1) % 2 - 1 if regular else min(max(cosine, -1.0), 1.0)

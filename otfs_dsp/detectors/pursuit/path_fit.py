"""The paths of one device in one beam: found by correlation, and refined together by Gauss-Newton.

This is orthogonal matching pursuit with parameters off the grid. `atoms` has the model.
"""

from typing import NamedTuple

import numpy as np

from otfs_dsp.detectors.pursuit.atoms import atom_energy, atoms, superpose
from otfs_dsp.detectors.pursuit.gauss_newton import (
    EVERYTHING,
    GAINS,
    NOT_DELAYS,
    SIGNIFICANT,
    normal_equations,
    step,
    take_step,
)
from otfs_dsp.detectors.pursuit.isi import IsiWhitener, measure_isi, no_isi, whiten_isi
from otfs_dsp.detectors.pursuit.path_rows import (
    DELAY,
    DOPPLER,
    at_run_time,
    gain_of,
    joined,
    power_of,
    shifted,
    strongest_of,
)
from otfs_dsp.detectors.pursuit.path_search import better_alias, new_paths, search_rate
from otfs_dsp.detectors.pursuit.window import Window
from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.products import adjoint_product, scaled, vector_energy

MAX_PATHS = 32
"""Of one device in one beam. This and the constants below are judgements, checked by tests/benchmarks/accuracy.py."""

_MIN_CELLS_A_PATH = 8
_MAX_STEPS = 6
_CONVERGED = 10.0  # noise variances that a step gains; the error after it is of second order, and far below the noise
_RIDGE = 2.0  # noise variances that a path pays for holding as much energy as the whole beam
_MAX_CANCELLING = 10.0  # the paths' energies may sum to this many times their waveform's
_NEIGHBOUR = 2  # taps; nearer than this to another path, a new one's first gain is wrong


class PathFit(NamedTuple):
    """The result of `fit_paths`."""

    paths: np.ndarray
    """As `path_rows` has them."""
    waveform: np.ndarray
    """What they make of the device's samples: [1, cell]."""
    matched: np.ndarray
    """The filter matched to that waveform, which is the same but weighted against ISI."""


class _Problem(NamedTuple):
    """What stays the same throughout one fit. The fields are the arguments of `fit_paths`."""

    series: np.ndarray
    window: Window
    beam: np.ndarray
    lead: float
    floor: float
    isi: IsiWhitener


class _Solution(NamedTuple):
    """Some paths, and how well they fit."""

    paths: np.ndarray
    waveform: np.ndarray
    """[1, cell]."""
    residual: np.ndarray
    """The beam less the waveform, with its ISI whitened: [cell]."""
    misfit: float
    """The residual's energy."""
    noise: float
    """The variance of a cell that this implies."""


@kernel
def fit_paths(
    series: np.ndarray, window: Window, beam: np.ndarray, paths: np.ndarray, lead: float, floor: float, fresh: bool
) -> PathFit:
    """Refine `paths` on `beam` [cell], dropping those that do not matter and adding any that stand out.

    Args:
        series: the device's known samples, as `series.series_of` gives them.
        window: the cells that are fitted.
        beam: what was received in them.
        paths: where to start. They are not changed.
        lead: `atoms.lead_of` the paths' direction.
        floor: the least noise variance to believe. The noise is measured on what the paths leave.
        fresh: the paths are mere guesses, with no gains, and the first is the strongest.
    """
    paths = joined(paths, paths[:0])
    isi = no_isi()
    if fresh:
        search_rate(series, window, beam, paths)
    elif len(window.isi_basis):
        residual = _difference(beam, superpose(series, window, paths, lead, at_run_time(1)))
        isi = measure_isi(window, residual, paths[strongest_of(paths), DOPPLER])
    problem = _Problem(series, window, beam, lead, floor, isi)
    best = _pursue(problem, _solve(problem, paths, GAINS if fresh else EVERYTHING))
    matched = np.empty((1, len(beam)), np.complex64)
    for i in range(len(beam)):
        matched[0, i] = best.waveform[0, i]
    for _ in range(2):  # the inverse of the noise's covariance is the whitener's square
        whiten_isi(matched[0], isi)
    return PathFit(best.paths, best.waveform, matched)


@inner
def _pursue(problem: _Problem, best: _Solution) -> _Solution:
    """Improve a solution by moves that no small step would find, until there is none: another alias, or more paths."""
    window = problem.window
    most = min(MAX_PATHS, max(len(problem.beam) // _MIN_CELLS_A_PATH, 1))
    barred = np.empty(window.guard + 1, np.bool_)  # the taps where a new path did no good
    barred.fill(False)
    for _ in range(2 * most - 1):
        if not len(best.paths):
            break
        hop = better_alias(window, best.paths, best.waveform[0], best.residual, best.noise)
        if hop:
            best = _solve(problem, shifted(best.paths, at_run_time(DOPPLER), hop), at_run_time(GAINS))
            continue
        added = new_paths(problem.series, window, best.residual, best.paths, best.noise, barred)
        if len(best.paths) >= most or not len(added):
            break
        tap = int(added[0, DELAY])
        moving = NOT_DELAYS if _has_neighbour(best.paths, tap) else EVERYTHING
        trial = _solve(problem, joined(best.paths, added[: most - len(best.paths)]), moving)
        if trial.misfit < best.misfit - SIGNIFICANT * best.noise and not _is_cancelling(problem, trial):
            best = trial
        else:
            barred[tap] = True
    return best


@inner
def _solve(problem: _Problem, paths: np.ndarray, moving: int) -> _Solution:
    """`_refine` the paths, and measure what they then leave."""
    paths = _refine(problem, paths, moving)
    waveform = superpose(problem.series, problem.window, paths, problem.lead, at_run_time(1))
    residual = _difference(problem.beam, waveform)
    whiten_isi(residual, problem.isi)
    misfit = vector_energy(residual)
    return _Solution(paths, waveform, residual, misfit, misfit / len(residual) + problem.floor)


@inner
def _refine(problem: _Problem, paths: np.ndarray, moving: int) -> np.ndarray:
    """Gauss-Newton steps on all the paths, which it overwrites, until what is left to gain is lost in the noise.

    `moving` says what the first step may move. A path that is not significant is dropped.
    """
    beam_energy = vector_energy(problem.beam) + 1e-30
    steps = 0
    while len(paths) and steps < _MAX_STEPS:
        gram = _gram(problem, paths)
        noise = gram[-1, -1].real / len(problem.beam) + problem.floor
        information, gradient = normal_equations(paths, gram, _RIDGE * noise * gram[0, 0].real / beam_energy)
        move, weakest = step(paths, information, gradient, noise, problem.window, moving)
        # Before the first step a path's gain may be far out, unless it is alone and has been fitted before.
        if weakest >= 0 and (steps or (len(paths) == 1 and moving == EVERYTHING)):
            paths = joined(paths[:weakest], paths[weakest + 1 :])
            continue
        gained = take_step(paths, move, gradient)
        if abs(gained) < _CONVERGED * noise and weakest < 0 and moving == EVERYTHING:
            break
        steps += 1
        moving = EVERYTHING
    return paths


@inner
def _gram(problem: _Problem, paths: np.ndarray) -> np.ndarray:
    """The lower half of V V^H, for the vectors V that `normal_equations` lists, with their ISI whitened."""
    beam = problem.beam
    times = problem.window.times
    vectors = np.empty((3 * len(paths) + 2, len(beam)), np.complex64)
    waveform = vectors[-2]
    error = vectors[-1]
    waveform.fill(0)
    for p in range(len(paths)):
        atoms(vectors[3 * p : 3 * p + 2], problem.series, problem.window, paths[p], problem.lead)
        atom = vectors[3 * p]
        atom_times_u = vectors[3 * p + 2]
        gain = np.complex64(gain_of(paths, p))
        for i in range(len(beam)):
            atom_times_u[i] = scaled(atom[i], np.float32(times[i]))
            waveform[i] += gain * atom[i]
    for i in range(len(beam)):
        error[i] = beam[i] - waveform[i]
        waveform[i] = scaled(waveform[i], np.float32(times[i] * times[i]))
    for v in range(len(vectors)):
        whiten_isi(vectors[v], problem.isi)
    gram = np.empty((len(vectors), len(vectors)), np.complex64)
    adjoint_product(gram, vectors, vectors, True)
    return gram


@inner
def _has_neighbour(paths: np.ndarray, tap: int) -> bool:
    """Whether any of the paths is near this tap."""
    is_near = False
    for p in range(len(paths)):
        is_near |= abs(paths[p, DELAY] - tap) < _NEIGHBOUR
    return is_near


@inner
def _is_cancelling(problem: _Problem, solution: _Solution) -> bool:
    """Whether the paths are large and nearly cancel, as when they stand in for a filter that is no channel."""
    total_power = 0.0
    for p in range(len(solution.paths)):
        total_power += power_of(solution.paths, p)
    return total_power * atom_energy(problem.series, problem.window) > _MAX_CANCELLING * vector_energy(
        solution.waveform[0]
    )


@inner
def _difference(beam: np.ndarray, waveform: np.ndarray) -> np.ndarray:
    """beam [cell] less waveform [1, cell]."""
    residual = np.empty(len(beam), np.complex64)
    for i in range(len(beam)):
        residual[i] = beam[i] - waveform[0, i]
    return residual

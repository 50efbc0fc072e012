"""The time that a wave takes to cross the array, on a wideband link.

It follows from an arrival's direction, so it adds terms to the arrival but no parameter to the fit.
"""

import numpy as np

from otfs_dsp.detectors.pursuit.arrival import Arrival, Unexplained, correlation
from otfs_dsp.detectors.pursuit.atoms import superpose
from otfs_dsp.detectors.pursuit.path_rows import DELAY, at_run_time, shifted
from otfs_dsp.detectors.pursuit.series import TERMS
from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.products import vector_energy
from otfs_dsp.spatial.direction import antenna_cycles

_SLOPE_ENERGY = np.pi**2 / 3  # the derivative of a waveform with a flat spectrum has this many times its energy
_MAX_TERMS = TERMS - 2  # a later one would have too few of the series left to be moved off its tap
_NEAR_THE_HORIZON = 0.97  # a direction cosine that noise could have carried round from the other side; a judgement
_MIN_JUMP = 0.01  # samples; a smaller change of lead is left to the next fit of the paths; a judgement


@kernel
def with_crossing(residual: Unexplained, series: np.ndarray, old: Arrival, new: Arrival, variance: float) -> Arrival:
    """The `new` arrival with its lead, and with as many terms as show above noise of this `variance`.

    Its paths were fitted with the lead of the `old` one, which is still out of the residual.
    """
    places = residual.beams.places
    oy, oz = new.direction
    lateness, _ = _lateness(antenna_cycles(places, oy, oz), residual.crossing)
    terms = max(_terms_needed(lateness, vector_energy(new.waveforms[0]) / variance), 2)
    waveforms = superpose(series, residual.window, new.paths, old.lead, terms)
    if residual.beams.regular and max(abs(oy), abs(oz)) > _NEAR_THE_HORIZON:
        slopes = correlation(residual.cells, old.waveforms, old.signatures, waveforms[1:2])[0]
        measured = _measured_lateness(new.signatures[0], slopes, vector_energy(waveforms[1]))
        oy = _likelier_horizon(oy, antenna_cycles(places, 1.0, 0.0), measured, residual.crossing)
        oz = _likelier_horizon(oz, antenna_cycles(places, 0.0, 1.0), measured, residual.crossing)
    lateness, lead = _lateness(antenna_cycles(places, oy, oz), residual.crossing)
    paths = new.paths
    if abs(lead - old.lead) > _MIN_JUMP:  # the delay at the centre stays where it was measured
        paths = shifted(paths, at_run_time(DELAY), lead - old.lead)
    signatures = np.empty((terms, len(places)), np.complex64)
    for q in range(terms):
        for a in range(len(places)):
            signatures[q, a] = signatures[q - 1, a] * lateness[a] if q else new.signatures[0, a]
    return Arrival(paths, waveforms, signatures, (oy, oz), lead, new.measured)


@inner
def _lateness(cycles: np.ndarray, crossing: float) -> tuple[np.ndarray, float]:
    """How many samples later than at the array's centre a wave is at each antenna; and the centre's lead.

    `cycles` are the wave's `antenna_cycles`, and `crossing` is the samples in one of them.
    """
    lead = 0.0
    for a in range(len(cycles)):
        lead += cycles[a] * crossing / len(cycles)
    lateness = np.empty(len(cycles))
    for a in range(len(cycles)):
        lateness[a] = lead - cycles[a] * crossing
    return lateness, lead


@inner
def _terms_needed(lateness: np.ndarray, snr: float) -> int:
    """How many terms leave less than a noise variance of an arrival whose energy is `snr` noise variances.

    With a flat spectrum, term q has pi^2q mean(lateness^2q) / (q!^2 (2 q + 1)) of the energy.
    """
    for q in range(1, _MAX_TERMS):
        moment = 0.0
        for a in range(len(lateness)):
            moment += np.exp(q * np.log(lateness[a] * lateness[a] + 1e-30)) / len(lateness)
        snr *= np.pi * np.pi / (q * q)
        if snr * moment < 2 * q + 1:
            return q
    return _MAX_TERMS


@inner
def _measured_lateness(signature: np.ndarray, slopes: np.ndarray, slope_energy: float) -> np.ndarray:
    """Each antenna's lateness times its share of the power, from its correlation with the waveform's derivative."""
    lateness = np.empty(len(signature))
    for a in range(len(signature)):
        lateness[a] = (slopes[a] * signature[a].conjugate()).real / (slope_energy + 1e-60)
    return lateness


@inner
def _likelier_horizon(cosine: float, places: np.ndarray, measured: np.ndarray, crossing: float) -> float:
    """A cosine near one horizon, or the opposite horizon if that is likelier: their phases are alike, their delays not.

    `places` is along that axis of the array, and `measured` is from `_measured_lateness`.
    """
    unit_lateness, _ = _lateness(places, crossing)  # of a wave whose cosine is 1
    product = mean_square = 0.0
    for a in range(len(places)):
        product += measured[a] * unit_lateness[a]
        mean_square += unit_lateness[a] * unit_lateness[a] / len(places)
    by_delay = product / (mean_square + 1e-60)  # the cosine that the delays alone suggest
    opposite = -1.0 if cosine > 0 else 1.0
    gained_in_delay = _SLOPE_ENERGY * crossing * crossing * (cosine - opposite) * (cosine + opposite - 2 * by_delay)
    phase_error = 2 * np.pi * (cosine + opposite)
    return opposite if gained_in_delay > phase_error * phase_error else cosine

"""Frequency-domain linear MMSE equalisation of devices that each have a beam to themselves.

Take the strongest path's Doppler off a beam. If the other paths' Dopplers are near it, the channel then stands still
for a symbol, and the cyclic prefix makes it a circular convolution. So after a DFT along each symbol n,

    Y[n, f] = H[n, f] (pilot[n, f] + X[n, f]) + noise

and each frequency f is equalised on its own, with no iteration. For data of prior `means` and variance v,

    Q = conj(H) (Y - H (pilot + means)) / (v |H|^2 + noise),    xi = mean of |H|^2 / (v |H|^2 + noise)

Whatever else is in the beam counts as noise, which is measured on the pilot window. `equaliser` is the general case.
"""

import cmath
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from otfs_dsp import pulse
from otfs_dsp.channel import path_table, tabled_phase
from otfs_dsp.devices import Device
from otfs_dsp.kernels.dft import dft_matrix
from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.phasors import rotation
from otfs_dsp.kernels.products import matrix_product, scaled, squared, vector_energy
from otfs_dsp.link import Link
from otfs_dsp.modem import pilot_symbols
from otfs_dsp.modulation import modulation_of
from otfs_dsp.packets.cells import TINY, triangular_window, unbias
from otfs_dsp.sensitivity import weakest_snr

_MAX_ICI = 0.015  # of the noise at which the link's code begins to fail, which costs 0.07 dB
_NOISE_FLOOR = 1e-5  # of a device's power: as far down as the pilots can be cancelled; a judgement
_SILENCE = 1e-20  # keeps an empty beam from dividing by zero
_MAX_DELAY_BINS = 512  # the DFTs are matrices, whose cost nears that of the joint equaliser here; a judgement


class _Plan(NamedTuple):
    """What the kernels need of a link. Times are in samples from the frame's start, and DFTs are unitary matrices."""

    times: np.ndarray
    """Of each sample after the prefixes: [n, l]."""
    data_centres: np.ndarray
    """The time of the middle of each symbol's data: [n]."""
    frequencies: np.ndarray
    """In cycles a sample: [f]."""
    bands: np.ndarray
    """The filtered pulse's spectrum at f - 1, f and f + 1, which sampling folds together: [3, f]."""
    to_spectrum: np.ndarray
    """[l, f], scaled so that data cells have unit power."""
    to_pilot_window: np.ndarray
    """[f, l < Mt]."""
    to_data_bins: np.ndarray
    """[f, data bin]."""
    to_dopplers: np.ndarray
    """[n, k]."""
    smoothing: np.ndarray
    """`cells.triangular_window`."""


def suits_beam_equaliser(link: Link, device: Device) -> bool:
    """Whether a device's paths share a direction, and Dopplers so near that little inter-carrier interference is left.

    A path whose phase drifts by a radians over the data leaves a^2 / 12 of its power as that interference (ICI).
    """
    if link.delay_bins > _MAX_DELAY_BINS or len({path.direction for path in device.paths}) > 1:
        return False
    strongest_hz = device.strongest.doppler_hz
    radians_per_hz = 2 * math.pi * link.data_bins / link.sample_rate
    total = interference = 0.0
    for path in device.paths:
        power = abs(path.gain) ** 2
        total += power
        interference += power * ((path.doppler_hz - strongest_hz) * radians_per_hz) ** 2 / 12
    return interference * weakest_snr(link) <= _MAX_ICI * total


class BeamEqualiser:
    """One beam [device, n, l < M] for each device, without the prefixes, in which its paths have their stated gains.

    `symbol_weights` [n] are amplitudes of at most 1, by which each symbol has the same noise.

    Attributes:
        best_snrs: of each device's cells if its paths were combined ideally: the matched-filter bound.
    """

    def __init__(self, link: Link, beams: np.ndarray, devices: Sequence[Device], symbol_weights: np.ndarray) -> None:
        self._link = link
        self._plan = _plan(link)
        self._spectra = np.array(beams, np.complex64, order="C")
        self._responses = np.empty(beams.shape, np.complex64)
        self._noises = np.empty(len(devices), np.float32)
        self.best_snrs = np.empty(len(devices))
        scale = 1 / float(max(abs(path.gain) for device in devices for path in device.paths))
        for i, device in enumerate(devices):
            paths = path_table(link, sorted(device.paths, key=lambda path: -abs(path.gain)), scale)
            pilot = _pilot_spectrum(link, device.id)
            power, noise = _prepare(
                self._spectra[i], self._responses[i], paths, scale, symbol_weights, pilot, self._plan
            )
            self._noises[i] = noise
            self.best_snrs[i] = power / noise

    def estimate(
        self, means: np.ndarray | None, variances: np.ndarray, tolerance: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each device's cells [device, data bin, k] and their noise variance [device, data bin], given the priors.

        `means` are cells too, or None for 0. The solution is direct, so `tolerance` plays no part.
        """
        plan = self._plan
        spectra = self._spectra
        if means is not None:
            expected = (plan.to_data_bins @ (means.conj() @ plan.to_dopplers)).conj().swapaxes(1, 2)
            spectra = np.ascontiguousarray(spectra - self._responses * expected)
        scores, noises = _wiener_filter(spectra, self._responses, variances, self._noises, plan)
        return scores if means is None else means + scores, noises


@lru_cache(maxsize=8)
def _plan(link: Link) -> _Plan:
    starts = link.cyclic_prefix + link.symbol_samples * np.arange(link.doppler_bins, dtype=float)
    frequencies = np.fft.fftfreq(link.delay_bins)
    inverse = dft_matrix(link.delay_bins, +1)
    taps = modulation_of(link).taps
    spreading = np.cos(2 * np.pi * np.outer(frequencies, np.arange(len(taps)) - len(taps) // 2)) @ taps
    bands = spreading * pulse.spectrum(link.rolloff, frequencies + np.array([[-1], [0], [1]]))
    return _Plan(
        times=np.add.outer(starts, np.arange(link.delay_bins)),
        data_centres=starts + link.pilot_bins + (link.data_bins + link.guard_bins) / 2,
        frequencies=frequencies,
        bands=bands.astype(np.float32),
        to_spectrum=dft_matrix(link.delay_bins) * np.float32(link.pilot_cells**0.5),
        to_pilot_window=inverse[:, : link.pilot_bins].copy(),
        to_data_bins=inverse[:, link.pilot_bins : link.pilot_bins + link.data_bins].copy(),
        to_dopplers=dft_matrix(link.doppler_bins).copy(),
        smoothing=triangular_window(link),
    )


@lru_cache(maxsize=1024)
def _pilot_spectrum(link: Link, device: int) -> np.ndarray:
    """What a device sends apart from its data, on the scale of unit-power cells: [n, f]."""
    return pilot_symbols(link, device) @ _plan(link).to_spectrum


@kernel
def _prepare(
    beam: np.ndarray,
    response: np.ndarray,
    paths: np.ndarray,
    scale: float,
    symbol_weights: np.ndarray,
    pilot: np.ndarray,
    plan: _Plan,
) -> tuple[float, float]:
    """Replace a beam [n, l] by Y - H pilot, and fill `response` with H, both [n, f] and weighted by symbol.

    `paths` is a `path_table`, the strongest first, with gains times `scale`. Returns the power of H, and the noise.
    """
    _frequency_response(response, paths, symbol_weights, plan)
    spectrum = _product(_without_doppler(beam, paths, scale, symbol_weights, plan.times), plan.to_spectrum)
    symbols = 0
    for n in range(len(beam)):
        symbols += symbol_weights[n] > 0
        for f in range(beam.shape[1]):
            beam[n, f] = spectrum[n, f] - response[n, f] * pilot[n, f]
    window = _product(beam, plan.to_pilot_window)
    power = vector_energy(response.reshape(-1)) / response.size
    return power, vector_energy(window.reshape(-1)) / (symbols * window.shape[1]) + _NOISE_FLOOR * power + _SILENCE


@inner
def _without_doppler(
    beam: np.ndarray, paths: np.ndarray, scale: float, symbol_weights: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """scale symbol_weights[n] beam[n, l] exp(-j psi(times[n, l])), for the `_reference_phase` psi."""
    still = np.empty(beam.shape, np.complex64)
    rotation(still.reshape(-1), times.reshape(-1), -paths[0]["doppler"], -paths[0]["rate"])
    for n in range(len(beam)):
        factor = np.float32(scale * symbol_weights[n])
        for l in range(beam.shape[1]):
            still[n, l] = scaled(still[n, l] * beam[n, l], factor)
    return still


@inner
def _reference_phase(paths: np.ndarray, time: float) -> float:
    """In radians: the phase of the first path's Doppler and Doppler rate, counted from the frame's start."""
    return 2 * np.pi * (paths[0]["doppler"] + paths[0]["rate"] * time / 2) * time


@inner
def _frequency_response(out: np.ndarray, paths: np.ndarray, symbol_weights: np.ndarray, plan: _Plan) -> None:
    """H[n, f], weighted, once the `_reference_phase` is removed. A path has its phase at the middle of the data."""
    out.fill(0)
    delay_response = np.empty(out.shape[1], np.complex64)
    for p in range(len(paths)):
        _delay_response(delay_response, paths[p]["delay"], plan.frequencies, plan.bands)
        for n in range(len(out)):
            time = plan.data_centres[n]
            phase = tabled_phase(paths[p], time) - _reference_phase(paths, time)
            gain = np.complex64(paths[p]["gain"] * cmath.rect(symbol_weights[n], phase))
            for f in range(out.shape[1]):
                out[n, f] += gain * delay_response[f]


@inner
def _delay_response(out: np.ndarray, delay: float, frequencies: np.ndarray, bands: np.ndarray) -> None:
    """`pulse.delay_response`: the sum over b of bands[b + 1, f] exp(-j 2 pi (f + b) delay), for b of -1, 0 and 1."""
    rotation(out, frequencies, -delay, 0.0)
    upper: Any = np.complex64(cmath.rect(1.0, -2 * np.pi * delay))
    for f in range(len(out)):
        out[f] *= scaled(upper.conjugate(), bands[0, f]) + bands[1, f] + scaled(upper, bands[2, f])


@kernel
def _wiener_filter(
    spectra: np.ndarray, responses: np.ndarray, variances: np.ndarray, noises: np.ndarray, plan: _Plan
) -> tuple[np.ndarray, np.ndarray]:
    """Q / xi of this module's equations, as cells [device, data bin, k], and their noise [device, data bin].

    v is the mean of each device's `variances`.
    """
    devices, symbols, frequencies = spectra.shape
    rows = variances.shape[1]
    scores = np.empty((devices, rows, symbols), np.complex64)
    xi = np.empty((devices, rows), np.float32)
    filtered = np.empty((symbols, frequencies), np.complex64)
    for u in range(devices):
        variance = total = np.float32(0)
        for row in range(rows):
            variance += variances[u, row] / np.float32(rows)
        for n in range(symbols):
            for f in range(frequencies):
                power = squared(responses[u, n, f])
                precision = np.float32(1) / (variance * power + noises[u])
                filtered[n, f] = scaled(responses[u, n, f].conjugate() * spectra[u, n, f], precision)
                total += power * precision
        xi[u].fill(total / filtered.size + TINY)
        matrix_product(scores[u], _product(filtered, plan.to_data_bins).T, plan.to_dopplers)
    return scores, unbias(scores, _smoothed_powers(scores, plan.smoothing), xi, variances)


@inner
def _smoothed_powers(cells: np.ndarray, window: np.ndarray) -> np.ndarray:
    """The mean power of each row of cells, averaged over nearby rows by a `window`: [device, data bin]."""
    powers = np.zeros(cells.shape[:2], np.float32)
    for u in range(len(cells)):
        for row in range(cells.shape[1]):
            power = np.float32(vector_energy(cells[u, row]) / cells.shape[2])
            for average in range(cells.shape[1]):
                powers[u, average] += power * window[row, average]
    return powers


@inner
def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right."""
    out = np.empty((len(left), right.shape[1]), np.complex64)
    matrix_product(out, left, right)
    return out

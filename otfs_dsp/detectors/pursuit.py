"""`pursuit`: fit each device's physical parameters directly, phase ramp included. Not from the paper.

The pilot window is a sum of *arrivals*. An arrival is one device's waveform (a few paths) times one spatial signature.
The signature is a steering vector where that fits, and free where it does not, as with an uncalibrated array. A device
whose paths come from several directions gets several arrivals.
"""

from dataclasses import dataclass

import numpy as np

from otfs_dsp.channel import add_arrival, delay_doppler_response
from otfs_dsp.correlation import doppler_grid
from otfs_dsp.detectors.activity import ActivityTest
from otfs_dsp.detectors.loop import GreedyDetector, Model
from otfs_dsp.detectors.parameters import plane_wave
from otfs_dsp.detectors.path_fit import DELAY, SIGNIFICANT, fit_paths, physical_paths, pilot_of, synthesise
from otfs_dsp.devices import Device
from otfs_dsp.dft import dft_matrix
from otfs_dsp.jit import kernel
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.sensing import PhaseRamps, to_spectrum
from otfs_dsp.simd import Single, squared

_MOST_ARRIVALS = 4  # per device
_MOST_SWEEPS = 8
_SETTLED = 10.0  # an update that moves less energy than this many noise variances leaves far less still to move
_NOISE_FLOOR = 1e-11  # of the input's power per cell: single precision


@dataclass(frozen=True, kw_only=True)
class Pursuit(GreedyDetector):
    """The parametric detector. It estimates the phase ramp itself, so a known one is of no use to it."""

    def model(self, link: Link, symbols: np.ndarray, scale: float, ramps: PhaseRamps | None) -> Model:
        return _Arrivals(link, symbols)


@dataclass(eq=False)
class _Arrival:
    device: int
    paths: np.ndarray  # [path, 4], as path_fit has them
    waveform: np.ndarray  # [cell]; what has been taken out of the residual
    signature: np.ndarray  # [a], of unit norm
    measured: np.ndarray  # [a], the input's correlation with the unit-norm waveform
    direction: tuple[float, float] = (0.0, 0.0)


class _Arrivals:
    def __init__(self, link: Link, symbols: np.ndarray) -> None:
        self._link = link
        self._residual = np.ascontiguousarray(symbols.reshape(link.pilot_cells, -1).T)  # [a, cell]
        self._noise = _mean_powers(self._residual)  # [a]
        self._floor = _NOISE_FLOOR * float(self._noise.sum())
        self._arrivals: list[_Arrival] = []
        self._spectrum: np.ndarray | None = to_spectrum(symbols)
        self._to_beams = [dft_matrix(side).astype(complex) for side in link.array]

    def residual(self) -> np.ndarray:
        if self._spectrum is None:
            self._spectrum = to_spectrum(self._residual.T.reshape(self._link.doppler_bins, self._link.pilot_bins, -1))
        return self._spectrum

    def grow(self, test: ActivityTest, quick: bool) -> bool:
        candidates = self._candidates(test.scan(quick=quick), 0.0)
        if not candidates and not quick and any((a.paths[:, DELAY] % 1).any() for a in self._arrivals):
            candidates = self._candidates(test.scan(offset=0.5), 0.5)  # a weak device may be between taps too
        if not candidates:
            return False
        known = set(self._arrivals)
        for device, path in sorted(candidates, key=lambda candidate: -energy(self._correlation(*candidate))):
            self._admit(device, path)
        for _ in range(_MOST_SWEEPS):
            if not any([self._update(arrival) for arrival in list(self._arrivals)]):  # noqa: C419 (update them all)
                break
        return not known.issuperset(self._arrivals)

    def settle(self) -> bool:
        return False

    def signatures(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([a.device for a in self._arrivals], int), np.array([a.measured for a in self._arrivals])

    def describe(self, ids: list[int], scale: float) -> tuple[list[Device], np.ndarray]:
        link = self._link
        channel = np.zeros((len(ids), link.pilot_bins, link.doppler_bins, *link.array), np.complex64)
        norm = np.sqrt(link.antennas)
        devices = []
        for estimate, device in zip(channel, ids, strict=True):
            paths = []
            for arrival in (arrival for arrival in self._arrivals if arrival.device == device):
                own = physical_paths(link, arrival.paths, scale / norm, arrival.direction)
                add_arrival(estimate, delay_doppler_response(link, own), norm * arrival.signature.reshape(link.array))
                paths += own
            devices.append(Device(device, tuple(sorted(paths, key=lambda path: path.delay_s))))
        return devices, channel

    def _candidates(self, evidence: np.ndarray, offset: float) -> list[tuple[int, np.ndarray]]:
        """Each device that stands out, with its best path on the grid at unit gain."""
        dopplers = doppler_grid(self._link) / self._link.doppler_bin_hz
        found = []
        for device in np.flatnonzero(evidence.max(axis=(1, 2)) > 1).tolist():
            if sum(arrival.device == device for arrival in self._arrivals) < _MOST_ARRIVALS:
                tap, doppler = divmod(int(evidence[device].argmax()), len(dopplers))
                found.append((device, np.array([[1, 0, dopplers[doppler], tap + offset]])))
        return found

    def _correlation(self, device: int, paths: np.ndarray) -> np.ndarray:
        """The residual's correlation with these paths' waveform: [a]."""
        return _correlate(self._residual, synthesise(pilot_of(self._link, device), paths))

    def _admit(self, device: int, paths: np.ndarray) -> None:
        pilot_energy = pilot_of(self._link, device).energy
        measured = self._correlation(device, paths) / np.sqrt(pilot_energy)
        signature, direction, gain = self._fit_signature(measured)
        _scale_gains(paths, gain / np.sqrt(pilot_energy))
        nothing = np.zeros(self._link.pilot_cells, np.complex64)
        self._arrivals.append(_Arrival(device, paths, nothing, signature, measured, direction))
        self._update(self._arrivals[-1])

    def _update(self, arrival: _Arrival) -> bool:
        """Refit one arrival against what the others leave: paths in its beam, then its signature. True if it moved."""
        old_waveform, old_signature = arrival.waveform, arrival.signature
        beam = _beamform(self._residual, old_signature, old_waveform)
        arrival.paths, waveform = fit_paths(pilot_of(self._link, arrival.device), beam, arrival.paths, self._floor)
        if len(arrival.paths):
            norm = np.sqrt(energy(waveform))
            overlap = np.vdot(waveform, old_waveform)
            arrival.measured = (_correlate(self._residual, waveform) + overlap * old_signature) / np.float32(norm)
            arrival.signature, arrival.direction, gain = self._fit_signature(arrival.measured)
            _scale_gains(arrival.paths, gain / norm)
            waveform *= np.complex64(gain / norm)
        else:
            self._arrivals.remove(arrival)
        arrival.waveform = waveform
        moved = _exchange(self._residual, self._noise, (old_signature, old_waveform), (arrival.signature, waveform))
        self._spectrum = None
        return moved > _SETTLED * (float(self._noise @ np.abs(old_signature) ** 2) + self._floor)

    def _fit_signature(self, measured: np.ndarray) -> tuple[np.ndarray, tuple[float, float], complex]:
        """Write `measured` [a] as gain x signature. Returns the signature, the nearest direction and the gain.

        A steering vector is the signature if it explains something and leaves no more than noise would.
        """
        along_y, along_z = self._to_beams
        antennas = len(measured)
        direction, vector, gain = plane_wave(along_y.conj() @ measured.reshape(self._link.array) @ along_z.conj())
        fitted = (along_y @ vector.reshape(self._link.array) @ along_z).ravel()
        weights = 1 / (self._noise + self._floor)
        explained, left = np.abs(gain * fitted) ** 2 @ weights, np.abs(measured - gain * fitted) ** 2 @ weights
        if explained > 2 * SIGNIFICANT and left < antennas + 4 * np.sqrt(antennas) + 4:
            return (fitted / np.sqrt(antennas)).astype(np.complex64), direction, gain * np.sqrt(antennas)
        gain = (np.sqrt(energy(measured)) + 1e-30) * np.exp(1j * np.angle(gain))
        return (measured / gain).astype(np.complex64), direction, gain


def _scale_gains(paths: np.ndarray, factor: complex) -> None:
    paths.view(complex)[:, 0] *= factor


def _mean_powers(residual: np.ndarray) -> np.ndarray:
    parts = residual.view(np.float32)
    return np.einsum("ac,ac->a", parts, parts) / np.float32(residual.shape[1])


@kernel
def _beamform(residual: np.ndarray, signature: np.ndarray, own: np.ndarray) -> np.ndarray:
    """own + signature^H residual: [cell]."""
    beam = own.copy()
    for a, row in enumerate(residual):
        weight = signature[a].conjugate()
        for i in range(len(beam)):
            beam[i] += weight * row[i]
    return beam


@kernel
def _correlate(residual: np.ndarray, waveform: np.ndarray) -> np.ndarray:
    """residual conj(waveform): [a]."""
    result = np.empty(len(residual), np.complex64)
    for a, row in enumerate(residual):
        real = imaginary = np.float32(0)
        for i in range(len(row)):
            product = row[i] * waveform[i].conjugate()
            real, imaginary = real + product.real, imaginary + product.imag
        result[a] = complex(real, imaginary)
    return result


@kernel
def _exchange(residual: np.ndarray, noise: np.ndarray, old: tuple, new: tuple) -> Single:
    """Put the `old` (signature, waveform) back and take the `new` out. Updates `noise`; returns the energy moved."""
    (old_signature, old_waveform), (signature, waveform) = old, new
    moved = np.float32(0)
    for a, row in enumerate(residual):
        back, out, left = old_signature[a], signature[a], np.float32(0)
        for i in range(len(row)):
            change = back * old_waveform[i] - out * waveform[i]
            value = row[i] + change
            row[i] = value
            moved += squared(change)
            left += squared(value)
        noise[a] = left / len(row)
    return moved

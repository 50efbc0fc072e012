"""`pursuit`: fit each device's physical parameters directly, phase ramp included. Not from the paper.

The pilot window is a sum of *arrivals*. An arrival is one device's waveform (a few paths) times one spatial signature.
The signature is a steering vector where that fits, and free where it does not, as with an uncalibrated array. A device
whose paths come from several directions gets several arrivals.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from otfs_dsp.channel import add_arrival, delay_doppler_response
from otfs_dsp.correlation import doppler_grid
from otfs_dsp.detectors.activity import ActivityTest
from otfs_dsp.detectors.loop import GreedyDetector, Model
from otfs_dsp.detectors.pursuit.arrival_fit import Arrival, Residual, propose, refit
from otfs_dsp.detectors.pursuit.old_fit import DELAY, physical_paths, pilot_of
from otfs_dsp.devices import Device
from otfs_dsp.kernels.dft import dft_matrix
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.sensing import PhaseRamps, to_spectrum

_MOST_ARRIVALS = 4  # per device
_MOST_SWEEPS = 8
_NOISE_FLOOR = 1e-11  # of the input's power per cell: single precision


@dataclass(frozen=True, kw_only=True)
class Pursuit(GreedyDetector):
    """The parametric detector. It estimates the phase ramp itself, so a known one is of no use to it."""

    def model(self, link: Link, symbols: np.ndarray, scale: float, ramps: PhaseRamps | None) -> Model:
        return _Arrivals(link, symbols)


class _Arrivals:
    def __init__(self, link: Link, symbols: np.ndarray) -> None:
        self._link = link
        cells = np.ascontiguousarray(symbols.reshape(link.pilot_cells, -1).T)
        noise = np.einsum("ac,ac->a", *[cells.view(np.float32)] * 2) / np.float32(link.pilot_cells)
        self._residual = Residual(cells, noise, _NOISE_FLOOR * float(noise.sum()), *map(dft_matrix, link.array))
        self._spectrum = to_spectrum(symbols)
        self._arrivals: list[tuple[int, Arrival]] = []  # each with its device

    def residual(self) -> np.ndarray:
        return self._spectrum

    def grow(self, test: ActivityTest, quick: bool) -> bool:
        link, before = self._link, len(self._arrivals)
        candidates = self._candidates(test.scan(quick=quick), 0.0)
        if not candidates and not quick and any((arrival.paths[:, DELAY] % 1).any() for _, arrival in self._arrivals):
            candidates = self._candidates(test.scan(offset=0.5), 0.5)  # a weak device may be between taps too
        if not candidates:
            return False
        # Strongest first, each proposed afresh once the stronger ones are out of its way.
        candidates.sort(key=lambda candidate: -energy(self._propose(*candidate).measured))
        for device, path in candidates:
            self._refit(device, self._propose(device, path))
        for _ in range(_MOST_SWEEPS):
            arrivals, self._arrivals = self._arrivals, []
            if not sum(self._refit(*entry) for entry in arrivals):
                break
        self._spectrum = to_spectrum(self._residual.cells.T.reshape(link.doppler_bins, link.pilot_bins, -1))
        return len(self._arrivals) > before

    def settle(self) -> bool:
        return False

    def signatures(self) -> tuple[np.ndarray, np.ndarray]:
        devices = np.array([device for device, _ in self._arrivals], int)
        return devices, np.array([arrival.measured for _, arrival in self._arrivals])

    def describe(self, ids: list[int], scale: float) -> tuple[list[Device], np.ndarray]:
        link = self._link
        channel = np.zeros((len(ids), link.pilot_bins, link.doppler_bins, *link.array), np.complex64)
        norm = np.sqrt(link.antennas)
        devices = []
        for estimate, device in zip(channel, ids, strict=True):
            paths = []
            for arrival in (arrival for owner, arrival in self._arrivals if owner == device):
                own = physical_paths(link, arrival.paths, scale / norm, arrival.direction)
                add_arrival(estimate, delay_doppler_response(link, own), norm * arrival.signature.reshape(link.array))
                paths += own
            devices.append(Device(device, tuple(sorted(paths, key=lambda path: path.delay_s))))
        return devices, channel

    def _candidates(self, evidence: np.ndarray, offset: float) -> list[tuple[int, np.ndarray]]:
        """Each device that stands out, with its best path on the grid at unit gain."""
        dopplers = doppler_grid(self._link) / self._link.doppler_bin_hz
        arrivals = Counter(device for device, _ in self._arrivals)
        found = []
        for device in np.flatnonzero(evidence.max(axis=(1, 2)) > 1).tolist():
            if arrivals[device] < _MOST_ARRIVALS:
                tap, doppler = divmod(int(evidence[device].argmax()), len(dopplers))
                found.append((device, np.array([[1, 0, dopplers[doppler], tap + offset]])))
        return found

    def _propose(self, device: int, path: np.ndarray) -> Arrival:
        return propose(self._residual, pilot_of(self._link, device), path)

    def _refit(self, device: int, arrival: Arrival) -> bool:
        """Refit an arrival, and list it if it has a path left. True if it moved."""
        arrival, moved = refit(self._residual, pilot_of(self._link, device), arrival)
        if len(arrival.paths):
            self._arrivals.append((device, arrival))
        return moved

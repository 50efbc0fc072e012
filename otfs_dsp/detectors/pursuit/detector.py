"""`pursuit`: fit each device's physical parameters directly, phase ramp included. Not from the paper.

The pilot window is a sum of *arrivals*. An arrival is one device's waveform (a few paths) times one spatial signature.
The signature is a steering vector where that fits, and free where it does not, as with an uncalibrated array. A device
whose paths come from several directions gets several arrivals.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.fft import fft2, ifft2

from otfs_dsp.channel import add_arrival, delay_doppler_response
from otfs_dsp.detectors.activity import ActivityTest, WideActivityTest, spatial_spectrum
from otfs_dsp.detectors.loop import GreedyDetector, Model
from otfs_dsp.detectors.pursuit import colour
from otfs_dsp.detectors.pursuit.arrival_fit import Arrival, Residual, propose, refit
from otfs_dsp.detectors.pursuit.atoms import DELAY, physical_paths, pilot_series, synthesise, window_of
from otfs_dsp.devices import Device
from otfs_dsp.direction import beams_of
from otfs_dsp.kernels.simd import dots
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.sensing import PhaseRamps

_MOST_ARRIVALS = 4  # per device
_MOST_SWEEPS = 8
_NOISE_FLOOR = 1e-11  # of the input's power per cell: single precision
_SETTLED = 10.0  # an update that moves less energy than this many noise variances leaves far less still to move
_STALE = 100.0  # and one that moves more than this may change what stands out
_SMALL_ARRAY = 16  # antennas; the plain beams of a larger array shut out enough to begin with


@dataclass(frozen=True, kw_only=True)
class Pursuit(GreedyDetector):
    """The parametric detector. It estimates the phase ramp itself, so a known one is of no use to it."""

    def model(self, link: Link, symbols: np.ndarray, scale: float, ramps: PhaseRamps | None) -> Model:
        return _Arrivals(link, symbols)

    def test(self, link: Link, residual: np.ndarray) -> ActivityTest:
        return WideActivityTest(link, residual, self.false_alarm)

    def most_doppler_hz(self, link: Link) -> float:
        """Half the sample rate, since it reads the ramp within each symbol too."""
        return link.sample_rate / 2


class _Arrivals:
    def __init__(self, link: Link, symbols: np.ndarray) -> None:
        self._link = link
        by_antenna = ifft2(
            symbols.reshape(*symbols.shape[:2], *link.array).transpose(2, 3, 1, 0), axes=(0, 1), norm="ortho"
        )
        cells = np.ascontiguousarray(by_antenna).reshape(link.antennas, -1)
        crossing = link.sample_rate / link.carrier_hz if link.wideband else 0.0
        floor = _NOISE_FLOOR * energy(cells) / link.pilot_cells
        self._residual = Residual(cells, window_of(link, link.pilot_bins), beams_of(link), floor, crossing)
        self._colour = self._white()
        self._arrivals: list[tuple[int, Arrival]] = []  # each with its device
        self._heeding = link.antennas <= _SMALL_ARRAY  # the colour
        self._test: ActivityTest | None = None

    def residual(self) -> np.ndarray:
        return self._residual.cells.reshape(self._link.antennas, self._link.pilot_bins, -1).T

    def grow(self, test: ActivityTest, quick: bool) -> bool:
        assert isinstance(test, WideActivityTest)
        self._test, before = test, len(self._arrivals)
        candidates = self._candidates(test, quick, 0.0)
        if not candidates and not quick and any((arrival.paths[:, DELAY] % 1).any() for _, arrival in self._arrivals):
            candidates = self._candidates(test, False, 0.5)  # a weak device may be between taps too
        if not candidates:
            return False
        heeding, was_white, self._heeding = self._heeding, not len(self._colour.whitener), True
        if heeding:
            self._heed(test.powers, test.axes)
        self._test = None
        if before and was_white and len(self._colour.whitener) and self._sweep() > _STALE:
            return True  # the candidates may have been no more than what that put right
        self._admit(candidates)
        self._sweep()
        return len(self._arrivals) > before or not heeding

    def settle(self) -> bool:
        test, cells = self._test, self._link.pilot_cells
        if test is None or not self._arrivals or len(self._colour.whitener):
            return test is None
        if not colour.matters(np.array([a.signatures[0] for _, a in self._arrivals]), test.powers, test.axes, cells):
            return False
        self._heed(test.powers, test.axes)
        self._sweep()
        return True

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
                own = physical_paths(link, self._residual.window, arrival.paths, scale / norm, arrival.direction)
                add_arrival(
                    estimate, delay_doppler_response(link, own), fft2(arrival.signatures[0].reshape(link.array))
                )
                paths += own
            devices.append(Device(device, tuple(sorted(paths, key=lambda path: path.delay_s))))
        return devices, channel

    def _candidates(self, test: WideActivityTest, quick: bool, offset: float) -> list[tuple[int, np.ndarray]]:
        """Each device that stands out, with its best path on the grid at unit gain."""
        arrivals = Counter(device for device, _ in self._arrivals)
        return [
            (device, np.array([[1, 0, doppler_hz / self._link.doppler_bin_hz, delay, 0]]))
            for device, delay, doppler_hz in test.find(quick, offset)
            if arrivals[device] < _MOST_ARRIVALS
        ]

    def _admit(self, candidates: list[tuple[int, np.ndarray]]) -> None:
        """Strongest first, each proposed once the stronger ones are out of its way."""
        link, residual = self._link, self._residual
        waveforms = np.concatenate(
            [synthesise(pilot_series(link, u), residual.window, p, 0.0, 1) for u, p in candidates]
        )
        correlations = np.empty((link.antennas, len(candidates)), np.complex64)
        dots(correlations, residual.cells, waveforms, False)
        for i in np.argsort(-np.linalg.norm(correlations, axis=0)).tolist():
            device, paths = candidates[i]
            arrival = propose(residual, self._colour, waveforms[i : i + 1], paths)
            arrival.paths[:, DELAY] += arrival.lead
            self._refit(device, arrival, True)

    def _sweep(self) -> float:
        """Refit every arrival in turn until none moves. Returns the largest move."""
        moves = []
        for _ in range(_MOST_SWEEPS):
            if len(self._colour.whitener):
                self._heed(*spatial_spectrum(self._link, self._residual.cells))
            else:
                self._colour = self._white()
            arrivals, self._arrivals = self._arrivals, []
            moves.append(max((self._refit(*entry, False) for entry in arrivals), default=0))
            if moves[-1] < _SETTLED:
                break
        return max(moves)

    def _refit(self, device: int, arrival: Arrival, fresh: bool) -> float:
        """Refit an arrival, and list it if it has a path left. Returns how far it moved."""
        arrival, moved = refit(self._residual, self._colour, pilot_series(self._link, device), arrival, fresh)
        if len(arrival.paths):
            self._arrivals.append((device, arrival))
        return moved

    def _heed(self, powers: np.ndarray, axes: np.ndarray) -> None:
        self._colour = colour.measured(self._residual.beams, powers, axes, self._link.pilot_cells)

    def _white(self) -> colour.Colour:
        return colour.white(self._residual.beams, energy(self._residual.cells) / self._residual.cells.size)

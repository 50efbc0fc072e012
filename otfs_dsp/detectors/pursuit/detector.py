"""`pursuit`: fit each device's physical parameters directly, phase ramp included. Not from the paper.

The pilot window is a sum of *arrivals*. An arrival is one device's waveform (a few paths) times one spatial signature.
The signature is a steering vector where that fits, and free where it does not, as with an uncalibrated array. A device
whose paths come from several directions gets several arrivals.

Arrivals are admitted greedily, and then refitted in turn against what the others leave, as in the SAGE algorithm.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from otfs_dsp.angle import from_angle
from otfs_dsp.detectors.activity import ActivityTest, Candidate, WideActivityTest, spatial_spectrum
from otfs_dsp.detectors.loop import GreedyDetector, Model
from otfs_dsp.detectors.pursuit.arrival import Arrival, Unexplained
from otfs_dsp.detectors.pursuit.arrival_fit import propose, refit
from otfs_dsp.detectors.pursuit.noise_covariance import is_worth_whitening, measured_noise, white_noise
from otfs_dsp.detectors.pursuit.path_fit import MAX_PATHS
from otfs_dsp.detectors.pursuit.path_rows import DELAY, DOPPLER, physical_paths
from otfs_dsp.detectors.pursuit.response import channels
from otfs_dsp.detectors.pursuit.series import pilot_series
from otfs_dsp.detectors.pursuit.window import window_of
from otfs_dsp.detectors.sensing import PhaseRamps
from otfs_dsp.devices import Device, Path
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.spatial.direction import beams_of

_NOISE_FLOOR = 1e-11  # of the input's power per cell: single precision
_PARAMETERS = 8  # complex ones, in a typical arrival of four paths
# Each of these is a judgement, checked by tests/benchmarks/accuracy.py and sky.py.
_MAX_ARRIVALS = 4  # of one device
_MAX_SWEEPS = 8
_SETTLED = 0.3  # noise variances that a refit must be expected to move; the noise itself moves about 7
_OWN_COUPLING = 0.01  # of an arrival's move, which its next refit may move again
_PATIENT_SWEEPS = 3  # after these, an arrival whose moves no longer halve is left alone
_SAME_BEAM = 0.8  # the squared overlap of two unit signatures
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


@dataclass
class _Entry:
    """An arrival, whose it is, and how far it is from settled. Moves are energies."""

    device: int
    arrival: Arrival
    expected_move: float = math.inf
    last_move: float = math.inf

    @property
    def has_paths(self) -> bool:
        return len(self.arrival.paths) > 0


class _Arrivals:
    """The `Model` of one pilot window [n, l, angle bin].

    The noise is taken as white across the array until *whitening* begins; from then on its covariance is measured. A
    small array whitens from the start. On a large one that is costly, and waits until it is seen to matter.
    """

    def __init__(self, link: Link, symbols: np.ndarray) -> None:
        self._link = link
        by_antenna = from_angle(symbols.reshape(-1, *link.array)).reshape(symbols.shape)
        cells = np.ascontiguousarray(by_antenna.T).reshape(link.antennas, -1)
        total = energy(cells)
        self._residual = Unexplained(
            cells=cells,
            window=window_of(link, link.pilot_bins),
            beams=beams_of(link),
            floor=_NOISE_FLOOR * total / link.pilot_cells,
            crossing=link.sample_rate / link.carrier_hz if link.wideband else 0.0,
        )
        self._noise = white_noise(self._residual.beams, total / cells.size)
        self._is_whitening = link.antennas <= _SMALL_ARRAY
        self._entries: list[_Entry] = []
        self._tried: set[int] = set()  # the devices that have been candidates
        self._current_test: ActivityTest | None = None  # None if the residual has changed since the last one

    def residual(self) -> np.ndarray:
        return self._residual.cells.reshape(self._link.antennas, self._link.pilot_bins, -1).T

    def grow(self, test: ActivityTest, quick: bool) -> bool:
        assert isinstance(test, WideActivityTest)
        counts = Counter(entry.device for entry in self._entries)
        full = [device for device, count in counts.items() if count >= _MAX_ARRIVALS]
        candidates = test.find(quick, not quick and self._has_delay_between_taps(), full)
        self._current_test = None if candidates else test
        if not candidates:
            return False
        if self._is_whitening:
            self._measure_noise(test.powers, test.axes)
            return self._admit(candidates)
        untried = [candidate for candidate in candidates if candidate.device not in self._tried]
        if untried:  # what looks like coloured noise may be no more than these devices
            self._admit(untried)
            return True
        has_failed_before = any(candidate.device not in counts for candidate in candidates)
        if has_failed_before or self._is_worth_whitening(test):
            self._begin_whitening(test)
            return True  # the candidates may have been no more than what that put right
        return self._admit(candidates)

    def settle(self) -> bool:
        test = self._current_test
        if test is None:
            return True
        if not self._noise.is_white or not self._is_worth_whitening(test):
            return False
        self._begin_whitening(test)
        return True

    def signatures(self) -> tuple[np.ndarray, np.ndarray]:
        devices = np.array([entry.device for entry in self._entries], int)
        return devices, np.array([entry.arrival.measured for entry in self._entries])

    def describe(self, ids: list[int], scale: float) -> tuple[list[Device], np.ndarray]:
        link = self._link
        norm = math.sqrt(link.antennas)  # of a steering vector, where an arrival's signature has 1
        owned: dict[int, list[tuple[Path, np.ndarray]]] = {device: [] for device in ids}
        for entry in self._entries:
            if entry.device in owned:
                arrival = entry.arrival
                paths = physical_paths(link, self._residual.window, arrival.paths, scale / norm, arrival.direction)
                signature = arrival.signatures[0] * np.float32(norm)
                owned[entry.device] += [(path, signature) for path in paths]
        devices = []
        signatures = []
        for device, pairs in owned.items():
            pairs.sort(key=lambda pair: pair[0].delay_s)
            devices.append(Device(device, tuple(path for path, _ in pairs)))
            signatures += [signature for _, signature in pairs]
        return devices, channels(link, devices, signatures)

    def _admit(self, candidates: list[Candidate]) -> bool:
        """Fit the candidates, each once the stronger ones are out of its way, and then `_sweep`. True if any stayed."""
        link = self._link
        before = len(self._entries)
        for _, device, delay, doppler_hz in sorted(candidates, reverse=True):
            self._tried.add(device)
            series = pilot_series(link, device)
            paths = np.array([[1, 0, doppler_hz / link.doppler_bin_hz, delay, 0]])
            proposal = propose(self._residual, self._noise, series, paths)
            if any(entry.device == device and self._covers(entry.arrival, proposal) for entry in self._entries):
                continue
            arrival, _ = refit(self._residual, self._noise, series, proposal, True)
            if len(arrival.paths):
                self._entries.append(_Entry(device, arrival))
        self._sweep()
        return len(self._entries) > before

    def _covers(self, arrival: Arrival, proposal: Arrival) -> bool:
        """Whether the arrival's own fit has already searched there. A second would only add twins of its paths.

        That is asked only while the residual is coloured, as it is when paths cannot fit a receiver's filter.
        """
        if self._noise.is_white:
            return False
        same_beam = abs(np.vdot(arrival.signatures[0], proposal.signatures[0])) ** 2 > _SAME_BEAM
        near = abs(arrival.paths[0, DOPPLER] - proposal.paths[0, DOPPLER]) < self._link.doppler_bins / 2
        return bool(same_beam and near and len(arrival.paths) < MAX_PATHS)

    def _sweep(self) -> None:
        """Refit the arrivals in turn: all of them once, and then those that their own or others' moves have upset."""
        for entry in self._entries:
            entry.expected_move = entry.last_move = math.inf
        for sweep in range(_MAX_SWEEPS):
            if not any(map(self._is_unsettled, self._entries)):
                break
            self._update_noise()
            couplings = self._couplings()
            for entry, coupling in zip(self._entries, couplings, strict=True):
                if self._is_unsettled(entry):
                    self._refit(entry, coupling, is_patient=sweep < _PATIENT_SWEEPS)
        self._entries = [entry for entry in self._entries if entry.has_paths]

    def _is_unsettled(self, entry: _Entry) -> bool:
        return entry.expected_move > _SETTLED * (self._noise.variance + self._residual.floor) and entry.has_paths

    def _refit(self, entry: _Entry, couplings: list[float], is_patient: bool) -> None:
        """Refit one arrival, and raise what each of the others is expected to move by its share of that move."""
        series = pilot_series(self._link, entry.device)
        entry.arrival, moved = refit(self._residual, self._noise, series, entry.arrival, False)
        for other, coupling in zip(self._entries, couplings, strict=True):
            other.expected_move += coupling * moved
        is_converging = is_patient or moved <= entry.last_move / 2
        entry.expected_move = _OWN_COUPLING * moved if is_converging else 0.0
        entry.last_move = moved

    def _couplings(self) -> list[list[float]]:
        """The share of one arrival's move that another takes up: 1 / K of what is in its beam for each parameter."""
        signatures = self._unit_signatures()
        overlaps = np.abs(signatures @ signatures.T.conj()) ** 2
        return ((overlaps + 1 / self._link.antennas) * (_PARAMETERS / self._link.pilot_cells)).tolist()

    def _unit_signatures(self) -> np.ndarray:
        """[arrival, antenna]."""
        signatures = [entry.arrival.signatures[0] for entry in self._entries]
        return np.array(signatures, np.complex64).reshape(-1, self._link.antennas)

    def _has_delay_between_taps(self) -> bool:
        """Whether any path so far is off its tap, which makes a search half-way between taps worth its cost."""
        return any(delay % 1 for entry in self._entries for delay in entry.arrival.paths[:, DELAY].tolist())

    def _is_worth_whitening(self, test: ActivityTest) -> bool:
        return is_worth_whitening(self._unit_signatures(), test.powers, test.axes, self._link.pilot_cells)

    def _begin_whitening(self, test: ActivityTest) -> None:
        self._is_whitening = True
        self._measure_noise(test.powers, test.axes)
        self._sweep()

    def _update_noise(self) -> None:
        """Measure the residual again. Noise that was white is taken to have stayed so."""
        cells = self._residual.cells
        if self._noise.is_white:
            self._noise = white_noise(self._residual.beams, energy(cells) / cells.size)
        else:
            self._measure_noise(*spatial_spectrum(self._link, cells))

    def _measure_noise(self, powers: np.ndarray, axes: np.ndarray) -> None:
        self._noise = measured_noise(self._residual.beams, powers, axes, self._link.pilot_cells)

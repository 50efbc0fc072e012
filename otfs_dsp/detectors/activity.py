"""The activity rule that every detector shares: does a pilot stand out from what is not yet explained?

Take the residual R [cell, angle bin] and a unit-norm delayed, Doppler-shifted pilot x. With c = R^T conj(x) and
S = R^T conj(R), the statistic t = c^H S^-1 c is the share of x that lies in the residual's column space (Kelly's
test). Whatever the noise's level and spatial colour, a silent device gives t ~ Beta(A, K - A), for K cells and A angle
bins. So the threshold follows from the false-alarm rate alone, and needs no model of the array.

That makes it a constant false-alarm rate (CFAR) test. The *CFAR ratio* is t over its threshold: above 1 means present.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp.detectors.sensing import pilot_bank, pilot_energies, pilot_spectra
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.spatial.cfar import share_threshold
from otfs_dsp.spatial.correlation import PilotBank, correlate, doppler_grid, doppler_of, doppler_ramps, search
from otfs_dsp.spatial.covariance import count_signals, principal_axes, whitener

_DYNAMIC_RANGE = 1e-10  # nothing counts that is this far below the input: single precision leaves about that much
_QUICK_DIMENSIONS = 16  # the most that a quick scan looks at; a judgement
_CELLS_A_DIMENSION = 4  # the fewest cells from which a dimension's power is measured; a judgement
_PAIR_SHARE = 0.8  # of a path half-way between two taps, the energy that those two hold: 2 sinc(1/2)^2
_PAIR_VARIANCE = 0.3  # what the pair's energy scatters by, for each unit of the path's; a judgement


class ActivityTest:
    """Kelly's test against one residual spectrum [n, f, a], for input scaled to the energy of one pilot per angle bin.

    `false_alarm` is the probability, per device and frame, that a silent device passes at any tap and Doppler.

    Attributes:
        powers: the residual's energy along each of its principal axes, falling.
        axes: those axes, as columns.
    """

    def __init__(self, link: Link, residual: np.ndarray, false_alarm: float) -> None:
        self._link = link
        self._rows = np.ascontiguousarray(residual.T).reshape(link.antennas, -1)
        self._cell_false_alarm = false_alarm / ((link.guard_bins + 1) * len(doppler_grid(link)))
        self.powers, self.axes = spatial_spectrum(link, self._rows)
        self._rank = _max_dimensions(link)
        self._whitener = np.ascontiguousarray(whitener(self.powers, self.axes).T)

    def confirm(self, signatures: np.ndarray) -> np.ndarray:
        """The CFAR ratio of components that have been taken out of the residual, from their c: [..., a] to [...]."""
        whitened = signatures.astype(np.complex64, copy=False) @ self._whitener.T
        ratio = np.vecdot(whitened, whitened).real
        return ratio / (1 + ratio) / self._threshold(self._rank)

    def scan(self, *, quick: bool = False, every_tap: bool = False) -> np.ndarray:
        """The CFAR ratio of every pilot in the residual: [device, tap, Doppler].

        A quick scan looks only at the strongest dimensions, which is where any strong device is. Taps run to Mg, or
        with `every_tap` to Mt - 1, which is where the sidelobes of an early path between taps wrap to.
        """
        link = self._link
        whitened = self._whitened(quick)
        taps = link.pilot_bins if every_tap else link.guard_bins + 1
        energies = correlate(link, whitened, pilot_bank(link), taps)
        return energies / (self._threshold(len(whitened)) * pilot_energies(link)[:, None, None])

    @property
    def noise(self) -> float:
        """The residual's mean power."""
        return energy(self._rows) / self._rows.size

    @property
    def has_strong_signal(self) -> bool:
        """Whether a quick scan is worthwhile: some dimension holds well more than white noise could give it."""
        return self._rank > _QUICK_DIMENSIONS and count_signals(self.powers, self._link.pilot_cells) > 0

    def _whitened(self, quick: bool) -> np.ndarray:
        """The residual with its dimensions made white, or only the strongest of them: [dimension, f or l, n]."""
        rank = self._rank
        if quick:
            rank = min(rank, _QUICK_DIMENSIONS, max(count_signals(self.powers, self._link.pilot_cells), 1))
        return (self._whitener[:rank] @ self._rows).reshape(rank, self._link.pilot_bins, -1)

    def _threshold(self, rank: int) -> np.float32:
        """The t that a silent device passes with the chosen probability, in this many dimensions."""
        return np.float32(share_threshold(rank, max(self._link.pilot_cells - rank, 1), self._cell_false_alarm))


class Candidate(NamedTuple):
    """A device that stands out, and where. `evidence` is its CFAR ratio, and its delay is in samples."""

    evidence: float
    device: int
    delay: float
    doppler_hz: float


class WideActivityTest(ActivityTest):
    """Kelly's test at any Doppler, against a residual in time: [n, l, a]."""

    def __init__(self, link: Link, residual: np.ndarray, false_alarm: float) -> None:
        super().__init__(link, residual, false_alarm / len(doppler_ramps(link, link.pilot_bins)))

    def find(self, quick: bool, between: bool, excluded: list[int]) -> list[Candidate]:
        """The devices that stand out on a tap, but for those `excluded`; or failing that, half-way `between` taps."""
        link = self._link
        whitened = self._whitened(quick)
        taps = link.guard_bins + 1
        energies, ramps = search(link, whitened, pilot_bank(link), taps, link.pilot_bins, 0.0)
        energies[excluded] = 0
        found = self._candidates(np.arange(link.devices), energies, ramps, len(whitened), 0.0)
        if found or not between:
            return found
        devices = self._near_misses(energies, len(whitened))
        if not len(devices):
            return []
        energies, ramps = search(link, whitened, PilotBank.of(pilot_spectra(link)[devices]), taps, link.pilot_bins, 0.5)
        return self._candidates(devices, energies, ramps, len(whitened), 0.5)

    def _candidates(
        self, devices: np.ndarray, energies: np.ndarray, ramps: np.ndarray, rank: int, offset: float
    ) -> list[Candidate]:
        """Those of some devices that pass, from a `search` [device, tap, Doppler] at `offset` samples past each tap."""
        link = self._link
        ratios = energies.max(axis=(1, 2)) / pilot_energies(link)[devices] / self._threshold(rank)
        found = []
        for i in np.flatnonzero(ratios > 1).tolist():
            tap, doppler = divmod(int(energies[i].argmax()), energies.shape[2])
            doppler_hz = doppler_of(link, link.pilot_bins, doppler, ramps[i, tap, doppler])
            found.append(Candidate(float(ratios[i]), int(devices[i]), tap + offset, doppler_hz))
        return found

    def _near_misses(self, energies: np.ndarray, rank: int) -> np.ndarray:
        """The devices that might pass half-way between two taps, judged by the energy on those two.

        In units of the noise, each tap holds `rank`, and a path that just passes adds `excess`. A device is kept if
        its best pair is no more than a standard deviation below what such a path would give.
        """
        cells = self._link.pilot_cells
        pairs = energies[:, 1:] + energies[:, :-1] if energies.shape[1] > 1 else 2 * energies
        excess = max(float(self._threshold(rank)) * cells - rank, 0)
        expected = 2 * rank + _PAIR_SHARE * excess
        deviation = (rank + _PAIR_VARIANCE * excess) ** 0.5
        return np.flatnonzero(pairs.max(axis=(1, 2)) * cells > (expected - deviation) * pilot_energies(self._link))


def spatial_spectrum(link: Link, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`principal_axes` of a residual [a, cell], with those that it cannot measure raised to the last that it can."""
    powers, axes = principal_axes(rows.T, _floor(link))
    return np.maximum(powers, powers[_max_dimensions(link) - 1]), axes


@lru_cache(maxsize=8)
def _floor(link: Link) -> float:
    """The least energy that a dimension is taken to hold."""
    return _DYNAMIC_RANGE * float(pilot_energies(link).mean())


def _max_dimensions(link: Link) -> int:
    """A short pilot cannot tell many dimensions apart: the test keeps the strongest K / 4."""
    return max(min(link.antennas, link.pilot_cells // _CELLS_A_DIMENSION), 1)

"""The paper's pilot matrix X, applied without ever forming it.

A unitary transform of the pilot window, a DFT along delay (l to f) and an inverse DFT along Doppler (k to symbol n),
turns each device's doubly circulant block into a product. Detectors do all their measuring in this *spectrum*:

    y[n, f, a] = sum over rows r = (device u, tap d) of  atom[n, f, r] sum_k h[r, k, a] exp(j 2 pi n k / N)
    atom[n, f, r] = spectrum(P_u)[n, f] exp(-j 2 pi f d / Mt)

A *row* is one tap of one device: N Doppler bins by all angle bins. Only the rows asked for cost anything.
"""

from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np

from otfs_dsp.detectors.row_groups import adjoint_tiles, forward_tiles, group_rows
from otfs_dsp.kernels.dft import constant, dft_matrix
from otfs_dsp.kernels.memory import empty
from otfs_dsp.kernels.products import matmul
from otfs_dsp.kernels.tiles import from_tiles, to_tiles
from otfs_dsp.link import Link
from otfs_dsp.pilots import pilot_grids
from otfs_dsp.spatial.correlation import PilotBank

_WORTH_A_TRANSFORM = 8  # rows of one device, from which an FFT along delay beats a matrix of atoms; a judgement

PhaseRamps = Mapping[tuple[int, int], float]
"""The paper's phase matrix: the Doppler in Hz of each (device, tap) that has a path."""


def to_symbols(window: np.ndarray) -> np.ndarray:
    """Undo the SFFT of a block of delay bins: [l, k, a] to [n, l, a]."""
    delays, dopplers, lanes = window.shape
    symbols = empty((dopplers, delays, lanes))
    matmul(dft_matrix(dopplers, +1), window, out=symbols.swapaxes(0, 1))
    return symbols


def to_spectrum(symbols: np.ndarray) -> np.ndarray:
    """The unitary DFT along delay: [n, l, a] to [n, f, a]."""
    return matmul(dft_matrix(symbols.shape[1]), symbols)


@lru_cache(maxsize=4)
def pilot_spectra(link: Link) -> np.ndarray:
    """The spectrum of every pilot: [device, n, f]."""
    return constant(
        np.fft.fft(np.fft.ifft(pilot_grids(link), axis=2, norm="ortho"), axis=1, norm="ortho").swapaxes(1, 2)
    )


@lru_cache(maxsize=4)
def pilot_bank(link: Link) -> PilotBank:
    """The spectrum of every pilot, in the form that `correlate` takes."""
    return PilotBank.of(pilot_spectra(link))


@lru_cache(maxsize=4)
def pilot_energies(link: Link) -> np.ndarray:
    """The squared norm of each device's columns of X: [device]. Close to 1 for the standard pilots."""
    return (np.abs(pilot_grids(link)) ** 2).sum(axis=(1, 2)).astype(np.float32)


class SensingOperator:
    """The columns of X that belong to some rows. With `ramps`, those of the paper's Phi o X (its "FULL" mode).

    Attributes:
        devices: the device of each row.
        taps: the tap of each row.
        energies: the squared norm of each row's columns.
        groups: the rows, as the kernels of `row_groups` take it.
    """

    def __init__(self, link: Link, devices: np.ndarray, taps: np.ndarray, ramps: PhaseRamps | None = None) -> None:
        self.link = link
        self.devices = devices
        self.taps = taps
        self.energies = pilot_energies(link)[devices]
        self._dopplers = np.zeros(len(devices))
        if ramps:
            self._dopplers[:] = [ramps.get(row, 0.0) for row in zip(devices.tolist(), taps.tolist(), strict=True)]
        counts = np.bincount(devices[self._dopplers == 0], minlength=link.devices)
        singly = (self._dopplers != 0) | (counts[devices] < _WORTH_A_TRANSFORM)
        self.groups = group_rows(pilot_spectra(link), devices, taps, singly, self._atoms_of(singly))

    @cached_property
    def atoms(self) -> np.ndarray:
        """Every row's atom, as a matrix for each symbol: [n, f, row]. The operator itself has no need of it."""
        return constant(self._atoms_of(np.ones(len(self.taps), bool)).transpose(1, 2, 0))

    def matrix(self) -> np.ndarray:
        """These columns of X in the spectrum, [(n, f), (row, k)], as complex128. `problem.py` has the paper's X."""
        tones = dft_matrix(self.link.doppler_bins, +1, False).astype(complex)
        return (self.atoms[..., None] * tones[:, None, None, :]).reshape(self.link.pilot_cells, -1)

    def forward(self, channel: np.ndarray) -> np.ndarray:
        """X h: [row, k, a] to the spectrum [n, f, a]."""
        tiles = to_tiles(channel.astype(np.complex64, copy=False))
        return from_tiles(forward_tiles(self.groups, tiles), channel.shape[2])

    def adjoint(self, spectrum: np.ndarray) -> np.ndarray:
        """X^H y: [n, f, a] to [row, k, a]."""
        tiles = to_tiles(spectrum.astype(np.complex64, copy=False))
        return from_tiles(adjoint_tiles(self.groups, tiles, len(self.taps)), spectrum.shape[2])

    def matched(self, spectrum: np.ndarray) -> np.ndarray:
        """The least-squares estimate of each coefficient taken alone: X^H y over its column's squared norm."""
        estimate = self.adjoint(spectrum)
        estimate.view(np.float32)[:] /= self.energies[:, None, None]
        return estimate

    def _atoms_of(self, chosen: np.ndarray) -> np.ndarray:
        """The atoms [row, n, f] of the rows that are `chosen`, with their phase ramps."""
        link = self.link
        dopplers = self._dopplers[chosen]
        delays = dft_matrix(link.pilot_bins, -1, False)[self.taps[chosen], None]
        atoms = pilot_spectra(link)[self.devices[chosen]] * delays
        if dopplers.any():
            ramp = np.exp(2j * np.pi * np.outer(dopplers / link.sample_rate, np.arange(link.pilot_bins)))
            atoms = np.fft.fft(np.fft.ifft(atoms) * ramp[:, None])
        return atoms

"""The paper's pilot matrix X, applied without ever forming it.

A unitary transform of the pilot window, a DFT along delay (l to f) and an inverse DFT along Doppler (k to symbol n),
turns each device's doubly circulant block into a product. Detectors do all their measuring in this *spectrum*:

    y[n, f, a] = sum over rows r = (device u, tap d) of  atom[n, f, r] sum_k h[r, k, a] exp(j 2 pi n k / N)
    atom[n, f, r] = spectrum(P_u)[n, f] exp(-j 2 pi f d / Mt)

A *row* is one tap of one device: N Doppler bins by all angle bins. Only the rows asked for cost anything.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from otfs_dsp.kernels.dft import constant, dft_matrix
from otfs_dsp.kernels.memory import empty
from otfs_dsp.kernels.simd import matmul
from otfs_dsp.link import Link
from otfs_dsp.pilots import pilot_grids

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
def pilot_energies(link: Link) -> np.ndarray:
    """The squared norm of each device's columns of X: [device]. Close to 1 for the standard pilots."""
    return (np.abs(pilot_grids(link)) ** 2).sum(axis=(1, 2)).astype(np.float32)


class SensingOperator:
    """The columns of X that belong to some rows. With `ramps`, those of the paper's Phi o X (its "FULL" mode).

    Attributes:
        devices: the device of each row.
        taps: the tap of each row.
        atoms: [n, f, row].
        adjoint_atoms: their conjugates, as [n, row, f].
        energies: the squared norm of each row's columns.
    """

    def __init__(self, link: Link, devices: np.ndarray, taps: np.ndarray, ramps: PhaseRamps | None = None) -> None:
        self.link = link
        self.devices = devices
        self.taps = taps
        self.energies = pilot_energies(link)[devices]
        atoms = pilot_spectra(link)[devices] * dft_matrix(link.pilot_bins, -1, False)[taps, None]
        if ramps:
            doppler = np.array([ramps.get(row, 0.0) for row in zip(devices.tolist(), taps.tolist(), strict=True)])
            ramp = np.exp(2j * np.pi * np.outer(doppler / link.sample_rate, np.arange(link.pilot_bins)))
            atoms = np.fft.fft(np.fft.ifft(atoms) * ramp[:, None])
        self.atoms = constant(atoms.transpose(1, 2, 0))
        self.adjoint_atoms = constant(atoms.conj().transpose(1, 0, 2))

    def forward(self, channel: np.ndarray) -> np.ndarray:
        """X h: [row, k, a] to the spectrum [n, f, a]."""
        per_symbol = matmul(dft_matrix(self.link.doppler_bins, +1, False), channel)
        return matmul(self.atoms, per_symbol.swapaxes(0, 1))

    def adjoint(self, spectrum: np.ndarray) -> np.ndarray:
        """X^H y: [n, f, a] to [row, k, a]."""
        per_symbol = matmul(self.adjoint_atoms, spectrum)
        return matmul(dft_matrix(self.link.doppler_bins, -1, False), per_symbol.swapaxes(0, 1))

    def matched(self, spectrum: np.ndarray) -> np.ndarray:
        """The least-squares estimate of each coefficient taken alone: X^H y over its column's squared norm."""
        return self.adjoint(spectrum) / self.energies[:, None, None]

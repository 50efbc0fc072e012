"""One frame in the paper's own letters: Y = X H + Z.

A row of Y is a cell of the pilot window, l N + k. A row of H is (u Mt + l) N + k, for device u. A column of either is
an angle bin, ay Nz + az. X convolves each device's H with its pilot, circularly in l and in k, and sums the devices.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import fft2, ifft2
from scipy.sparse.linalg import LinearOperator

from otfs_dsp.channel import angle_channel
from otfs_dsp.devices import Device
from otfs_dsp.link import Link
from otfs_dsp.pilots import pilot_grids


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """What a detector is given, and what it should find. Y - X H is the noise, and the phase ramp that X leaves out.

    Attributes:
        Y: the pilot window, complex64 [Mt N, antennas].
        X: the pilot matrix [Mt N, U Mt N], as a SciPy LinearOperator. `X.H` is its adjoint.
        H: the true channel, with zeros for the silent devices: complex64 [U Mt N, antennas].
        active: bool [U].
        noise_variance: that of each element of Z.
    """

    Y: np.ndarray
    X: LinearOperator
    H: np.ndarray
    active: np.ndarray
    noise_variance: float


def problem_of(link: Link, grid: np.ndarray, truth: Sequence[Device], noise_variance: float) -> Problem:
    """The problem in a received `grid` [l, k, ay, az]."""
    channel = np.zeros((link.devices, link.pilot_cells, link.antennas), np.complex64)
    active = np.zeros(link.devices, bool)
    for device in truth:
        channel[device.id] = angle_channel(link, device.paths).reshape(-1, link.antennas)
        active[device.id] = True
    window = grid[: link.pilot_bins].reshape(-1, link.antennas).copy()
    return Problem(window, PilotMatrix(link), channel.reshape(-1, link.antennas), active, noise_variance)


class PilotMatrix(LinearOperator):
    """A link's X. It is never formed, since the DFT over l and k makes each device's block diagonal."""

    def __init__(self, link: Link) -> None:
        super().__init__(np.complex64, (link.pilot_cells, link.devices * link.pilot_cells))
        self._spectra = fft2(pilot_grids(link)).astype(np.complex64)[..., None]

    def _matmat(self, channel: np.ndarray) -> np.ndarray:
        by_device = np.asarray(channel).reshape(*self._spectra.shape[:3], -1)
        sending = by_device.any(axis=(1, 2, 3))
        total = (self._spectra[sending] * fft2(by_device[sending], axes=(1, 2))).sum(axis=0)
        return ifft2(total, axes=(0, 1)).reshape(self.shape[0], -1)

    def _rmatvec(self, window: np.ndarray) -> np.ndarray:
        return self._rmatmat(window)

    def _rmatmat(self, window: np.ndarray) -> np.ndarray:
        spectrum = fft2(np.asarray(window).reshape(*self._spectra.shape[1:3], -1), axes=(0, 1))
        return ifft2(self._spectra.conj() * spectrum, axes=(1, 2), overwrite_x=True).reshape(self.shape[1], -1)

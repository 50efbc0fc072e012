"""Undoing the receiver's own faults."""

import numpy as np
from scipy.special import gammainccinv

from otfs_dsp.correlation import principal_axes
from otfs_dsp.errors import InputError
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.simd import read_only
from otfs_dsp.link import Link

_DC_FALSE_ALARM = 1e-9
_REPEATS = 3  # the end of the pilot is in a symbol three times, which up to triples the variance of the signal's mean


def dc_offset(samples: np.ndarray) -> np.ndarray | None:
    """Each antenna's mean over [time, antenna], or None if the signal itself could have given it.

    Removing a mean that is not there takes a little of the signal with it, which at high SNR would limit the
    estimates. The mean is judged after whitening across the array, where even a small DC stands out from the devices.
    """
    count, antennas = samples.shape
    sums, squares = _moments(read_only(samples.view(np.float32)))
    mean = sums.view(complex) / count
    power = np.vdot(mean, mean).real
    if not power * count > _REPEATS * (squares / count - power):  # leaving so little does no more harm than removing it
        return None
    level = np.sqrt(squares / count)
    powers, axes = principal_axes((samples - mean.astype(np.complex64)) / np.float32(level), 1e-12)
    evidence = (np.abs(count * mean / level @ axes) ** 2 / powers).sum()
    return mean.astype(np.complex64) if evidence > _REPEATS * gammainccinv(antennas, _DC_FALSE_ALARM) else None


def check_calibration(link: Link, gains: np.ndarray) -> np.ndarray:
    """The antennas' complex gains as [antenna], from [antenna] or [ny, nz]."""
    gains = np.asarray(gains)
    if gains.shape not in (link.array, (link.antennas,)) or gains.dtype.kind not in "iufc":
        raise InputError(f"a calibration is one number for each antenna, shape {link.array}, not {gains.shape}")
    if not np.isfinite(gains).all() or not gains.all():
        raise InputError("a calibration's gains must be finite, and none may be zero")
    return gains.reshape(-1).astype(np.complex64)


@kernel
def _moments(parts: np.ndarray) -> tuple[np.ndarray, float]:
    """The sum of each column, and the sum of all squares."""
    sums, squares = np.zeros(parts.shape[1]), np.zeros(parts.shape[1])
    for t in range(len(parts)):
        for i in range(len(sums)):
            value = np.float64(parts[t, i])
            sums[i] += value
            squares[i] += value * value
    return sums, squares.sum()

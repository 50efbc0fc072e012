"""What a real receiver's hardware does to the samples, and what can be undone."""

import cmath
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainccinv

from otfs_dsp.correlation import principal_axes
from otfs_dsp.devices import Path
from otfs_dsp.errors import InputError, check_integer, check_number
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.simd import read_only
from otfs_dsp.link import Link

_DC_FALSE_ALARM = 1e-9
_REPEATS = 3  # the end of the pilot is in a symbol three times, which up to triples the variance of the signal's mean


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """Faults of the receiving array. All are off by default.

    Attributes:
        gain_error_db: the standard deviation of each antenna's gain.
        phase_error_deg: each antenna's phase is uniform within this; 180 is an uncalibrated array.
        dc_offset: the magnitude of each antenna's DC, at a random phase.
        carrier_offset_hz: added to every path's Doppler, with its phase running on from frame to frame.
        adc_bits: the resolution of I and of Q over -1 to 1, or None for no quantisation.
    """

    gain_error_db: float = 0.0
    phase_error_deg: float = 0.0
    dc_offset: float = 0.0
    carrier_offset_hz: float = 0.0
    adc_bits: int | None = None

    def __post_init__(self) -> None:
        check_number("gain_error_db", self.gain_error_db, 0, 40)
        check_number("phase_error_deg", self.phase_error_deg, 0, 180)
        check_number("dc_offset", self.dc_offset, 0, 1e6)
        check_number("carrier_offset_hz", self.carrier_offset_hz, -1e12, 1e12)
        if self.adc_bits is not None:
            check_integer("adc_bits", self.adc_bits, 1, 24)

    def draw(self, link: Link, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each antenna's complex gain, and its DC."""
        levels = 10 ** (self.gain_error_db * rng.standard_normal(link.antennas) / 20)
        gains = levels * np.exp(1j * np.radians(self.phase_error_deg) * rng.uniform(-1, 1, link.antennas))
        offsets = self.dc_offset * np.exp(2j * np.pi * rng.random(link.antennas))
        return gains.astype(np.complex64), offsets.astype(np.complex64)

    def detune(self, path: Path, start_s: float) -> Path:
        """A path as a receiver with this carrier offset sees it, in a frame that starts at `start_s`."""
        turn = cmath.exp(2j * cmath.pi * self.carrier_offset_hz * (start_s + path.delay_s))
        return replace(path, doppler_hz=path.doppler_hz + self.carrier_offset_hz, gain=path.gain * turn)

    def quantise(self, samples: np.ndarray) -> np.ndarray:
        """The ADC: round to the nearest level, and clip."""
        if self.adc_bits is None:
            return samples
        half = np.float32(2 ** (self.adc_bits - 1))
        return (np.clip(np.rint(samples.view(np.float32) * half), -half, half - 1) / half).view(np.complex64)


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

"""What real hardware, and other people's transmitters, do to the samples."""

import cmath
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from otfs_dsp.devices import Path
from otfs_dsp.errors import InputError, check_integer, check_names, check_number, make_plain
from otfs_dsp.frontend.cleaning import check_calibration, dc_offset  # noqa: F401 (they were released here)
from otfs_dsp.link import Link

INTERFERERS = ("tone", "fsk", "noise", "recording")
_FIRST_KEYS = ("gain_error_db", "phase_error_deg", "dc_offset", "carrier_offset_hz", "adc_bits")
_TCXO_STREAM = 5  # keeps the draws of devices' oscillators apart from all others


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """Faults of the radios, and interference. All are off by default. "A device" is one whose path powers sum to 1.

    Attributes:
        gain_error_db: the standard deviation of each antenna's gain.
        phase_error_deg: each antenna's phase is uniform within this; 180 is an uncalibrated array.
        dc_offset: the magnitude of each antenna's DC, at a random phase.
        carrier_offset_hz: added to every path's Doppler, with its phase running on from frame to frame.
        adc_bits: the resolution of I and of Q over -1 to 1, or None for no quantisation.
        amplifier_backoff_db: how far each device's mean power is below the input that saturates its amplifier.
        amplifier_curve: that amplifier's output [amplitude, degrees] for inputs in equal steps from 0 to saturation.
            Without it, the amplifier is Rapp's, of smoothness 2.
        interferer: "tone", "fsk", "noise" (which fills the band) or "recording".
        interferer_db: its power above a device's. That of noise is within the link's band, and that of a recording is
            while it transmits.
        interferer_hz: its offset from the carrier. By default a tone or FSK is anywhere in the middle 80% of the band.
        interferer_direction: its cosines [Oy, Oz]; random by default.
        interferer_baud: the rate of FSK, and the distance between its two tones; by default 4% of the link's band.
        interferer_file: the recording: SigMF of one channel, played in a loop.
        impulse_rate: the share of samples at which an impulse hits every antenna, each with its own Gaussian value.
        impulse_db: their power above a device's.
        noisy_antenna_db: how much more noise one antenna has.
        noisy_antenna: which channel that is.
        gain_step_db: once in each frame time, at a random sample, the receiver's gain goes up by this, or back down.
        filter_flat: the receiver's filter is flat over this share of the sample rate, then falls to nothing as cos^2.
        clock_offset_ppm: how much faster than it claims the receiver samples.
        tcxo_ppm: each device's oscillator is off by a share that is uniform within this, and fixed by its id.
            That moves its carrier, and on a wideband link its sample clock too, just as Doppler does.
    """

    gain_error_db: float = 0.0
    phase_error_deg: float = 0.0
    dc_offset: float = 0.0
    carrier_offset_hz: float = 0.0
    adc_bits: int | None = None
    amplifier_backoff_db: float | None = None
    amplifier_curve: tuple[tuple[float, float], ...] | None = None
    interferer: str | None = None
    interferer_db: float = 20.0
    interferer_hz: float | None = None
    interferer_direction: tuple[float, float] | None = None
    interferer_baud: float | None = None
    interferer_file: str | None = None
    impulse_rate: float = 0.0
    impulse_db: float = 30.0
    noisy_antenna_db: float = 0.0
    noisy_antenna: int = 0
    gain_step_db: float = 0.0
    filter_flat: float = 1.0
    clock_offset_ppm: float = 0.0
    tcxo_ppm: float = 0.0

    def __post_init__(self) -> None:
        make_plain(self, Impairments)
        check_number("gain_error_db", self.gain_error_db, 0, 40)
        check_number("phase_error_deg", self.phase_error_deg, 0, 180)
        check_number("dc_offset", self.dc_offset, 0, 1e6)
        check_number("carrier_offset_hz", self.carrier_offset_hz, -1e12, 1e12)
        if self.adc_bits is not None:
            check_integer("adc_bits", self.adc_bits, 1, 24)
        check_number("impulse_rate", self.impulse_rate, 0, 1)
        check_number("impulse_db", self.impulse_db, -100, 100)
        check_number("noisy_antenna_db", self.noisy_antenna_db, 0, 100)
        check_integer("noisy_antenna", self.noisy_antenna)
        check_number("gain_step_db", self.gain_step_db, -60, 60)
        check_number("filter_flat", self.filter_flat, 0, 1)
        check_number("clock_offset_ppm", self.clock_offset_ppm, -1000, 1000)
        check_number("tcxo_ppm", self.tcxo_ppm, 0, 1000)
        self._check_amplifier()
        self._check_interferer()

    def to_dict(self) -> dict[str, Any]:
        """The keys of an `[impairments]` table. One that format version 1 lacks is left out while at its default."""
        table = asdict(self)
        return {key: value for key, value in table.items() if key in _FIRST_KEYS or value != getattr(Impairments, key)}

    def draw(self, link: Link, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each antenna's complex gain, and its DC."""
        levels = 10 ** (self.gain_error_db * rng.standard_normal(link.antennas) / 20)
        gains = levels * np.exp(1j * np.radians(self.phase_error_deg) * rng.uniform(-1, 1, link.antennas))
        offsets = self.dc_offset * np.exp(2j * np.pi * rng.random(link.antennas))
        return gains.astype(np.complex64), offsets.astype(np.complex64)

    def detune(self, path: Path, start_s: float) -> Path:
        """A path as a receiver with this carrier offset sees it, in a frame that starts at `start_s`."""
        turn = cmath.exp(2j * cmath.pi * self.carrier_offset_hz * (start_s + path.delay_s))
        doppler_hz = path.doppler_hz + self.carrier_offset_hz
        return Path(path.delay_s, doppler_hz, path.gain * turn, path.direction, path.doppler_rate_hz_s)

    def max_tcxo_hz(self, link: Link) -> float:
        """The most that a device's oscillator moves its carrier."""
        return self.tcxo_ppm / 1e6 * link.carrier_hz

    def tcxo_hz(self, link: Link, device: int) -> float:
        """How far one device's oscillator moves its carrier."""
        if not self.tcxo_ppm:
            return 0.0
        return self.max_tcxo_hz(link) * np.random.default_rng([_TCXO_STREAM, device]).uniform(-1, 1)

    def quantise(self, samples: np.ndarray) -> np.ndarray:
        """The ADC: round to the nearest level, and clip."""
        if self.adc_bits is None:
            return samples
        half = np.float32(2 ** (self.adc_bits - 1))
        return (np.clip(np.rint(samples.view(np.float32) * half), -half, half - 1) / half).view(np.complex64)

    def _check_amplifier(self) -> None:
        if self.amplifier_backoff_db is not None:
            check_number("amplifier_backoff_db", self.amplifier_backoff_db, -20, 60)
        if self.amplifier_curve is None:
            return
        if self.amplifier_backoff_db is None:
            raise InputError("amplifier_curve needs amplifier_backoff_db")
        if not isinstance(self.amplifier_curve, list | tuple) or len(self.amplifier_curve) < 2:
            raise InputError("amplifier_curve must be a list of two or more [amplitude, degrees]")
        curve = tuple(_pair("a point of amplifier_curve", point, 1e6) for point in self.amplifier_curve)
        if curve[0][0] != 0 or any(amplitude <= 0 for amplitude, _ in curve[1:]):
            raise InputError("amplifier_curve's first amplitude must be 0, and the others more")
        object.__setattr__(self, "amplifier_curve", curve)

    def _check_interferer(self) -> None:
        if self.interferer is None:
            for key in self.to_dict():
                if key.startswith("interferer_"):
                    raise InputError(f"{key} needs an interferer; choose from {', '.join(INTERFERERS)}")
            return
        check_names("interferer", [self.interferer], INTERFERERS)
        check_number("interferer_db", self.interferer_db, -100, 100)
        if self.interferer_hz is not None:
            check_number("interferer_hz", self.interferer_hz)
        if self.interferer_baud is not None:
            check_number("interferer_baud", self.interferer_baud, 1e-3)
        if self.interferer_direction is not None:
            direction = _pair("interferer_direction", self.interferer_direction, 1)
            object.__setattr__(self, "interferer_direction", direction)
        if (self.interferer == "recording") != isinstance(self.interferer_file, str):
            raise InputError('interferer = "recording" and a file name in interferer_file go together')


def _pair(name: str, value: Any, limit: float) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{name} must be two numbers, not {value!r:.40}")
    return check_number(name, value[0], -limit, limit), check_number(name, value[1], -limit, limit)

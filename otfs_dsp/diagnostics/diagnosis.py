"""Why a capture gave no frame, or no packet. The usual causes are tried on its loudest stretch."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from otfs_dsp.diagnostics.array_check import misfit
from otfs_dsp.diagnostics.misreading import CONVINCING, BestMatch, Reading, Stretch
from otfs_dsp.frontend.calibration import Calibration
from otfs_dsp.link import Link
from otfs_dsp.metrics import zero_if_not_finite

UNEXPLAINED = "check that the link parameters and pilots are the transmitters'"
SILENCE = "the capture is silence: every sample is the same"

# All are judgements.
_PART_VALUES = 1 << 17  # a stretch is three parts of this size, so as to hold frames at several times the given rate
_CLIPPED = 0.02  # of the values
_MIN_CLIPPING_SPAN = 200  # samples; in fewer, the one highest and one lowest value would pass for clipping
_WIDEST_RANGE = 1e12  # between the median and the 99th percentile; bytes of another type give random exponents
_FEW_LEVELS = 7  # that a converter gives for noise of under one step
_FEW_STEPS = 0.05  # of full scale: six steps of an 8-bit converter
_CLEAR = 0.2  # evidence for each antenna, above which its phase can be trusted
_MIN_CONSTANT = 16  # samples that must be equal to mean anything


class Mistake(NamedTuple):
    """How a capture is misread, in `words`; and whether that includes I and Q being the wrong way round."""

    words: str
    is_swapped: bool


class Diagnosis:
    """Keeps the loudest stretch of a capture at `sample_rate`, centred on `frequency_hz`, and says what is wrong.

    `calibration` is the antennas' gains, if they are known.
    """

    def __init__(
        self,
        link: Link,
        sample_rate: float | None = None,
        frequency_hz: float | None = None,
        calibration: np.ndarray | Calibration | None = None,
    ) -> None:
        gains = calibration.gains if isinstance(calibration, Calibration) else calibration
        ratio = (sample_rate or link.sample_rate) / link.sample_rate
        self._link = link.air
        self._gains = 1 if gains is None else np.ravel(gains)
        self._given = Reading(link.antennas, ratio, link.carrier_hz - (frequency_hz or link.carrier_hz))
        self._frame = math.ceil(link.frame_samples * ratio)
        self._part = max(_PART_VALUES // link.antennas, 2 * self._frame)
        self._parts: list[list[np.ndarray]] = [[]]  # the last two, each a list of pieces of up to a frame
        self._kept = self._parts[:]  # the part that has the loudest piece, and its neighbours
        self._filled = 0  # samples in the last part
        self._loudest = -1.0

    def feed(self, samples: np.ndarray) -> None:
        """Take the next samples [time, antenna], which must not be changed afterwards."""
        for first in range(0, len(samples), self._frame):
            if self._filled >= self._part:
                self._begin_part()
            piece = samples[first : first + self._frame]
            self._parts[-1].append(piece)
            self._filled += len(piece)
            energy = np.vdot(piece, piece).real
            if energy > self._loudest:
                self._loudest = energy
                self._kept = self._parts[:]

    def warning(self, frames_found: int) -> str | None:
        """What to tell the user of a run that gave no packet. None if it found frames, and no usual cause fits."""
        samples = self._stretch()
        with np.errstate(all="ignore"):
            cause = "no samples came" if samples is None else self._cause(samples, frames_found)
        if frames_found:
            return cause and f"no packet was received; {cause}"
        return f"no frame was found; {cause or UNEXPLAINED}"

    def mistake(self) -> Mistake | None:
        """For a run that goes on, and whose air may simply be empty: how the capture is misread, if it surely is."""
        samples = self._stretch()
        with np.errstate(all="ignore"):
            if samples is None or unusable(samples):
                return None
            samples = zero_if_not_finite(samples)
            stretch = Stretch(self._link, samples, self._given)
            if stretch.is_noise():
                return None
            best = stretch.best()
            words = self._misreading(best, samples)
        return Mistake(words, best.reading.is_swapped) if words else None

    def _begin_part(self) -> None:
        full = self._parts[-1]
        self._parts = [full, []]
        self._filled = 0
        if self._kept[-1] is full and len(self._kept) < 3:
            self._kept.append(self._parts[-1])

    def _stretch(self) -> np.ndarray | None:
        pieces = [piece for part in self._kept for piece in part]
        return np.ascontiguousarray(np.concatenate(pieces), np.complex64) if pieces else None

    def _cause(self, samples: np.ndarray, frames_found: int) -> str | None:
        fault = unusable(samples) or _too_quiet(samples)
        if fault:
            return fault
        samples = zero_if_not_finite(samples)
        stretch = Stretch(self._link, samples, self._given)
        is_noise = stretch.is_noise()
        best = stretch.plain if is_noise else stretch.best()  # noise is not worth reading in other ways
        fault = self._misreading(best, samples)
        if fault:
            return fault
        if len(samples) < self._frame and not frames_found:
            return f"the capture has {len(samples)} samples, and a frame takes {self._frame}"
        if best.evidence <= CONVINCING:
            quiet = "the capture is silence, with nothing above the noise: check the antennas, the gain and the tuning"
            return quiet if is_noise else None
        if frames_found:
            is_clear = best.evidence > self._link.antennas * _CLEAR
            return misfit(self._link, stretch.signature() / self._gains) if is_clear else None
        return f"device {best.device} is there, but its frame is not whole, or is too weak"

    def _misreading(self, best: BestMatch, samples: np.ndarray) -> str | None:
        """The settings that the `best` sighting shows to be wrong; or else clipping."""
        mistakes = "; and ".join(self._mistakes(best)) if best.evidence > CONVINCING else ""
        if mistakes:
            return mistakes
        share = _clipped_share(samples, self._frame)
        if share > _CLIPPED:
            return f"the capture is clipped, with {share:.0%} of its values at their limit: lower the radio's gain"
        return None

    def _mistakes(self, best: BestMatch) -> Iterator[str]:
        link = self._link
        given = self._given
        reading = best.reading
        rate = reading.ratio * link.sample_rate
        if reading.is_swapped:
            yield "I and Q are swapped, or the spectrum is inverted: devices appear once the samples are conjugated"
        if reading.channels == 1 != given.channels:
            yield (
                f"the channel order is wrong: it holds one antenna, or each in turn, and not {given.channels} "
                "interleaved channels"
            )
        elif reading.channels != given.channels:
            yield f"the channel count is wrong: devices appear if it is {reading.channels}, not {given.channels}"
        if reading.ratio != given.ratio:
            yield (
                f"the sample rate is wrong: devices appear at about {rate / 1e6:.4g} MS/s, "
                f"not {given.ratio * link.sample_rate / 1e6:.6g}"
            )
        offset_hz = (reading.centre_hz + best.doppler_hz - given.centre_hz + rate / 2) % rate - rate / 2
        if abs(offset_hz) > link.max_doppler_hz + link.doppler_bin_hz / 4:
            yield (
                f"there is a frequency offset of about {offset_hz:+.0f} Hz, Doppler included, past the link's "
                f"max_doppler_hz of {link.max_doppler_hz:g}: correct the centre frequency, or raise that limit"
            )


def unusable(samples: np.ndarray) -> str | None:
    """What is wrong with the values of contiguous samples [time, antenna], if they cannot be a working radio's."""
    values = samples.view(np.float32)
    is_finite = np.isfinite(values)
    if np.count_nonzero(is_finite) < values.size / 2:
        return "most of the values are NaN or infinite: check the datatype"
    sizes = np.sort(np.abs(values[is_finite & (values != 0)]))
    if len(sizes) and float(sizes[len(sizes) * 99 // 100]) > _WIDEST_RANGE * float(sizes[len(sizes) // 2]):
        return "the values range too widely to be samples: check the datatype and its byte order"
    is_constant = ((values == values[0]) | ~is_finite).all()
    if not len(sizes) or (is_constant and len(values) >= _MIN_CONSTANT):
        return SILENCE
    return None


def _too_quiet(samples: np.ndarray) -> str | None:
    values = zero_if_not_finite(samples).view(np.float32)
    if np.abs(values).max() < _FEW_STEPS and len(np.unique(values)) <= _FEW_LEVELS:
        return "the capture is nearly silence, within a few steps of the converter: raise the radio's gain"
    return None


def _clipped_share(samples: np.ndarray, length: int) -> float:
    """The share of I and Q that stand at their highest or lowest, where that is largest over `length` samples."""
    values = samples.view(np.float32).T.copy()  # [I or Q of an antenna, time]
    high = values.max(axis=1, keepdims=True)
    low = values.min(axis=1, keepdims=True)
    is_at_limit = ((values == high) | (values == low)) & (high > low)
    running = np.cumsum(np.append(0, is_at_limit.mean(axis=0)))
    length = min(length, len(samples))
    return float((running[length:] - running[:-length]).max() / max(length, _MIN_CLIPPING_SPAN))

"""The ways in which a capture is commonly misread, each undone in turn to see whether a pilot then stands out.

The burst search does the looking. It is blind to Doppler, so one look covers every frequency offset.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from numpy.fft import fft, ifft

from otfs_dsp.link import Link
from otfs_dsp.modem import pilot_waveform
from otfs_dsp.resample import Interpolator, band_filter
from otfs_dsp.spatial.covariance import principal_axes
from otfs_dsp.sync.burst_search import BurstSearch

CONVINCING = 1.7
"""The evidence for a pilot. Noise reaches about 0.6, and frames with other pilots 1.2."""

# All are judgements, checked on the mistakes that the tests make.
_BETTER = 1.4  # how many times the evidence for a simpler reading another one needs
_COMPARABLE = 0.25  # of the best evidence: a reading with this much also shows the pilot
_PROPOSALS = 3  # of the search, that are matched
_MAX_DIMENSIONS = 8  # of the array, that are searched
_MAX_SCANNED = 3e7  # devices times samples, over a scan of rates
_RATIOS = (1, 2, 3, 4, 5, 8, 10)  # usual rates, over the link's
_MIN_RATIO = 0.9
_MAX_RATIO = 64
_ROOMY_RATIO = 1.05  # above this, the band has room to lie elsewhere in the capture
_SCAN_STEP = 0.05  # samples by which a symbol's length changes, in the coarse scan of rates
_SCAN_REACH = 0.35  # and how far that may be out, which the fine scan covers
_CHANNELS = (1, 2, 3, 4, 5, 6, 8, 16)  # usual counts
_IMAGE_POWER = 0.01  # of the band's; interleaving two equal channels leaves 0.05, and unequal ones more
_BLOCK = 256  # samples over which power is averaged
_MIN_BLOCKS = 8  # to call a capture noise
_POWER_DEVIATIONS = 8  # that noise's loudest block stays within
_CORRELATION_DEVIATIONS = 6  # and its largest correlation
_BAND_FILL = 0.7  # of the link's band, that the filter before a look passes flat


@dataclass(frozen=True)
class Reading:
    """A way to read a capture's values.

    Attributes:
        channels: how many are interleaved.
        ratio: its rate, over the link's.
        centre_hz: where the link's carrier lies in its band.
        is_swapped: I and Q are the wrong way round.
    """

    channels: int
    ratio: float
    centre_hz: float
    is_swapped: bool = False


class BestMatch(NamedTuple):
    """The pilot that stands out most under a reading. `start` counts in that reading's window of the stretch."""

    evidence: float
    reading: Reading
    device: int = 0
    start: int = 0
    doppler_hz: float = 0.0


class Stretch:
    """Some finite samples [time, antenna] of a capture that was `given` to be read in one way."""

    def __init__(self, link: Link, samples: np.ndarray, given: Reading) -> None:
        self._link = replace(link, max_doppler_hz=link.sample_rate / 2, rolloff=0.0)
        self._given = given
        self._search = BurstSearch(self._link, 1)
        samples = samples / np.abs(samples.view(np.float32)).max()
        self._samples = samples - samples.mean(axis=0, dtype=complex).astype(np.complex64)

    @cached_property
    def plain(self) -> BestMatch:
        """What there is to see as it was given."""
        return self._look(self._given)

    def best(self) -> BestMatch:
        """The sighting under the reading that fits: the given one, unless another is clearly better."""
        best = self.plain
        for readings in (self._retuned(self._given), self._recounted(), self._rescaled(), self._scanned()):
            rival = max(map(self._look, readings), key=lambda sighting: sighting.evidence, default=best)
            if rival.evidence > max(_BETTER * best.evidence, CONVINCING):
                best = rival
        return self._rate_or_channels(best)

    def signature(self) -> np.ndarray:
        """How the `plain` sighting's device reaches each antenna: [antenna]."""
        link = self._link
        seen = self.plain
        times = np.arange(link.frame_samples) / link.sample_rate
        pilot = pilot_waveform(link, seen.device) * np.exp(2j * np.pi * seen.doppler_hz * times)
        window = self._window(self._samples, self._given, self._loudest(self._strongest, self._given))
        matches = [pilot.conj() @ window[at : at + len(pilot)] for at in self._starts_near(seen.start)]
        return max(matches, key=np.linalg.norm)

    def is_noise(self) -> bool:
        """Whether the power is steady over blocks and over frames, and no antennas or samples are correlated."""
        count = len(self._samples) // _BLOCK * _BLOCK
        if count < _MIN_BLOCKS * _BLOCK:
            return False
        rows = self._samples[:count].T.copy()  # [antenna, time], since NumPy is slow across short rows
        antennas = len(rows)
        rows *= 1 / np.maximum(np.sqrt(np.vecdot(rows, rows).real / count), np.float32(1e-12))[:, None]
        blocks = rows.reshape(antennas, -1, _BLOCK)
        powers = np.vecdot(blocks, blocks).real.mean(axis=0) / _BLOCK
        both = np.vstack([rows, np.roll(rows, self._lag(self._given.ratio), axis=1)])
        common = np.abs(both @ rows.conj().T / count - np.eye(2 * antennas, antennas)).max()
        frame_blocks = round(self._link.frame_samples * self._given.ratio / _BLOCK)
        is_steady = all(
            np.convolve(powers, np.ones(span) / span, "valid").max()
            < 1 + _POWER_DEVIATIONS / math.sqrt(span * _BLOCK * antennas)
            for span in (1, min(max(frame_blocks, 1), len(powers)))
        )
        return bool(is_steady and common < _CORRELATION_DEVIATIONS / math.sqrt(count))

    def _starts_near(self, start: int) -> range:
        return range(max(start - 1, 0), min(start + 1, self._link.frame_samples) + 1)

    def _lag(self, ratio: float) -> int:
        """The samples between a prefix and what it copies."""
        return round(self._link.delay_bins * ratio)

    def _retuned(self, reading: Reading) -> Iterator[Reading]:
        """With I and Q either way round, and with the band where it should be or where the power is."""
        readings = [reading, replace(reading, is_swapped=True)]
        if reading.ratio > _ROOMY_RATIO:
            power = self._spectrum
            width = max(int(len(power) / reading.ratio), 1)
            running = np.cumsum(np.tile(np.sqrt(power), 2))
            middle = ((running[width:] - running[:-width]).argmax() + width / 2) / len(power)
            found_hz = ((middle + 0.5) % 1 - 0.5) * reading.ratio * self._link.sample_rate
            readings += [replace(reading, centre_hz=found_hz), replace(readings[1], centre_hz=-found_hz)]
        return (other for other in readings if other != self._given)

    def _recounted(self) -> Iterator[Reading]:
        """With each usual number of channels."""
        given = self._given
        counts = {*_CHANNELS, 2 * given.channels, max(given.channels // 2, 1)} - {given.channels}
        return (replace(given, channels=count) for count in sorted(counts))

    def _rescaled(self) -> Iterator[Reading]:
        """At each usual rate, with I and Q either way round."""
        given = self._given
        for ratio in sorted({*_RATIOS, 2 * given.ratio, max(given.ratio / 2, 1)} - {given.ratio}):
            yield from (replace(given, ratio=ratio, is_swapped=is_swapped) for is_swapped in (False, True))

    def _scanned(self) -> Iterator[Reading]:
        """The rates near that at which the prefix and the guard best repeat what they copy, a sample a frame apart."""
        link = self._link
        power = self._spectrum
        fine = np.zeros(4 * len(power), np.float32)
        fine[: len(power)] = np.fft.fftshift(np.minimum(power, np.quantile(power, 0.99)))  # less any tone
        repeats = np.abs(ifft(fine))
        most = min(len(self._samples) / link.frame_samples, _MAX_RATIO)
        if most <= _MIN_RATIO:
            return
        ratios = np.exp(np.arange(math.log(_MIN_RATIO), math.log(most), _SCAN_STEP / link.delay_bins))
        lags = [link.delay_bins, link.delay_bins - link.pilot_bins] if link.guard_bins else [link.delay_bins]
        scores = [np.interp(4 * lag * ratios, np.arange(len(repeats)), repeats) for lag in lags]
        likeliest = ratios[np.prod(scores, axis=0).argmax()]
        affordable = _MAX_SCANNED / (link.devices * link.frame_samples) / 2
        reach = min(_SCAN_REACH * link.frame_samples / link.delay_bins, affordable)
        for step in range(-int(reach), int(reach) + 1):
            ratio = float(likeliest * (1 + step / link.frame_samples))
            if abs(ratio / self._given.ratio - 1) * link.frame_samples > 2:
                yield replace(self._given, ratio=ratio)

    def _rate_or_channels(self, best: BestMatch) -> BestMatch:
        """Twice the rate and twice the channels both show the pilots. Only interleaving leaves an image of the band."""
        given = self._given
        reading = best.reading
        if reading.channels != given.channels:
            rival = replace(given, ratio=given.ratio * reading.channels / given.channels)
        else:
            rival = replace(given, channels=round(given.channels * reading.ratio / given.ratio))
        factor = max(rival.channels, reading.channels) / max(min(rival.channels, reading.channels), 1)
        if factor == 1 or not factor.is_integer() or not rival.channels or rival.ratio < _MIN_RATIO:
            return best
        fewer, more = sorted((best, self._look(rival)), key=lambda sighting: sighting.reading.channels)
        if min(fewer.evidence, more.evidence) < _COMPARABLE * best.evidence:
            return best
        spacing_hz = fewer.reading.ratio * self._link.sample_rate / factor
        if not self._has_power_at(fewer.reading, spacing_hz):  # with no noise, even a pulse's tail shows the pilot
            return fewer
        image = self._look(replace(fewer.reading, centre_hz=given.centre_hz + spacing_hz))
        return more if image.evidence > max(_COMPARABLE * fewer.evidence, CONVINCING) else fewer

    def _has_power_at(self, reading: Reading, offset_hz: float) -> bool:
        """Whether the middle of the link's band, moved by this much, holds enough power to be an image of it."""
        values = self._values(reading.channels)
        power = (np.abs(fft(values, axis=0)) ** 2).sum(axis=1)
        rate = reading.ratio * self._link.sample_rate
        from_carrier_hz = np.fft.fftfreq(len(values), 1 / rate) - reading.centre_hz

        def power_near(hz: float) -> float:
            distance_hz = np.abs((from_carrier_hz - hz + rate / 2) % rate - rate / 2)
            return float(power[distance_hz < self._link.sample_rate / 4].sum())

        return power_near(offset_hz) > _IMAGE_POWER * power_near(0)

    def _look(self, reading: Reading) -> BestMatch:
        """Search the loudest two frame times, read in this way."""
        link = self._link
        values = self._values(reading.channels)
        best = BestMatch(0.0, reading)
        if len(values) < link.frame_samples * reading.ratio / 2:
            return best
        first = self._loudest(values, reading)
        window = self._window(values, reading, first)
        proposals = self._search.propose(window, thorough=True)[:_PROPOSALS] if window.any() else []
        if not proposals:
            return best
        for samples in (window, self._window(values, reading, first + reading.ratio / 2)):  # a path may be between taps
            for proposal, match in zip(proposals, self._search.match(samples, proposals), strict=False):
                if match.statistic > best.evidence:
                    best = BestMatch(match.statistic, reading, proposal.pilot, round(match.start), match.doppler_hz)
        return best

    def _values(self, channels: int) -> np.ndarray:
        if channels == self._given.channels:
            return self._strongest
        values = self._samples.reshape(-1)
        return values[: len(values) // channels * channels].reshape(-1, channels)

    @cached_property
    def _strongest(self) -> np.ndarray:
        """The samples in the few dimensions of the array that hold most of the power."""
        if self._samples.shape[1] <= _MAX_DIMENSIONS:
            return self._samples
        return self._samples @ principal_axes(self._samples, 1e-12)[1][:, :_MAX_DIMENSIONS].astype(np.complex64)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        """The power at each frequency, of the samples weighted to where the power stands above its floor."""
        values = self._strongest
        powers = np.add.reduceat((np.abs(values) ** 2).sum(axis=1), np.arange(0, len(values), _BLOCK))
        weights = np.repeat(np.maximum(powers - np.quantile(powers, 0.1), 0.01 * powers.max()), _BLOCK)[: len(values)]
        size = scipy.fft.next_fast_len(len(values), real=True)
        spectra = fft(values * np.sqrt(weights / weights.max())[:, None], size, axis=0)
        return (np.abs(spectra) ** 2).sum(axis=1)

    def _loudest(self, values: np.ndarray, reading: Reading) -> float:
        """Where a window should begin, for the loudest frame's length to start in the middle of its first half."""
        length = min(round(self._link.frame_samples * reading.ratio), len(values))
        running = np.cumsum(np.append(0, np.einsum("ti,ti->t", *[values.view(np.float32)] * 2)), dtype=float)
        return int((running[length:] - running[:-length]).argmax()) - length // 2

    def _window(self, values: np.ndarray, reading: Reading, first: float) -> np.ndarray:
        """Two frames at the link's rate from sample `first`, with zeros past the ends."""
        ratio = reading.ratio
        count = self._search.length
        origin = max(int(first), 0)
        values = values[origin : max(math.ceil(first + count * ratio), origin + 1)]
        values = values.conj() if reading.is_swapped else values
        cycles = reading.centre_hz / (ratio * self._link.sample_rate) * np.arange(len(values))
        values = values * np.exp(-2j * np.pi * cycles).astype(np.complex64)[:, None]
        return _lowpass(round(ratio, 1)).at(values, first, ratio, range(count), origin)


@lru_cache(maxsize=16)
def _lowpass(ratio: float) -> Interpolator:
    return band_filter(ratio, _BAND_FILL)

"""Bursts as the bytes that a radio takes, one after another."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

import numpy as np

from blocks.recording.datatypes import SampleType
from blocks.runtime.metadata import Json
from blocks.transmitter.message_lines import Message
from otfs_dsp import InputError, Link
from otfs_dsp.packets.sending import choose_pilot, frame_waveform
from otfs_dsp.transmit import LEAKAGE_DB, at_level, burst, in_steps, leakage_db

MAX_ANNOTATED = 100_000
"""The most bursts in a SigMF recording. Each has an annotation, and other programs read those whole."""
_SILENCE_SAMPLES = 1 << 16  # encoded once, and written as often as a gap needs
_FLOAT32_BITS = 23  # finer steps than this would not survive single precision
_NOTICEABLE_DB = 3  # over the modulation's own leakage, at which that of the rounding is as great
_REMEMBERED = 64  # bursts; a repeated message is shaped once for each pilot


class BurstWriter:
    """Encodes messages for a radio's converter, each as a burst and then `silence` samples of zeros.

    `level` is the largest I or Q, as a share of full scale. `pilot` is the shared pilot, if it is not to be random.
    `warn` is given the words of any warning.

    Attributes:
        count: the bursts so far.
        length: the samples in a burst, with both tails of its pulse.
        annotations: with `annotate`, SigMF's for the bursts so far. Each starts at the centre of the first pulse.
    """

    def __init__(
        self,
        link: Link,
        sample_rate: float,
        sample_type: SampleType,
        *,
        level: float,
        silence: int,
        warn: Callable[[str], None],
        pilot: int | None = None,
        annotate: bool = False,
    ) -> None:
        choose_pilot(link, pilot)  # refuses a bad one before anything is written
        self.link = link
        self.sample_rate = sample_rate
        self.sample_type = sample_type
        self._level = level
        self._silence = silence
        self._warn = warn
        self._pilot = pilot
        self.annotate = annotate
        self._has_leaked = False
        empty, self._lead = burst(link, np.zeros(link.frame_samples), sample_rate)
        self.length = len(empty)
        self.count = 0
        self.annotations: list[Json] = []

    def pieces(self, messages: Iterable[Message]) -> Iterator[bytes]:
        """The encoded samples. All those of one message are given before the next message is asked for."""
        zeros = self._encode(np.zeros(_SILENCE_SAMPLES))
        encoded_burst = lru_cache(_REMEMBERED)(self._burst)
        for message in messages:
            pilot = choose_pilot(self.link, self._pilot)
            if self.annotate:
                self._add_annotation(message.device, pilot)
            self.count += 1
            yield encoded_burst(message, pilot)
            for done in range(0, self._silence, _SILENCE_SAMPLES):
                yield zeros[: (self._silence - done) * self.sample_type.size]

    def _burst(self, message: Message, pilot: int | None) -> bytes:
        """One burst at the level, and in the steps of an integer type. Warns once if those steps leak."""
        link = self.link
        samples, _ = burst(link, frame_waveform(link, message.device, message.payload, pilot), self.sample_rate)
        samples = at_level(samples, self._level)
        band = (1 + link.rolloff) * link.sample_rate / self.sample_rate
        unrounded = samples
        if self.sample_type.component.kind != "f":
            full_scale = 2 ** min(8 * self.sample_type.component.itemsize - 1, _FLOAT32_BITS)
            samples = in_steps(samples * (1 - 1 / full_scale), full_scale, band)
        if link.rolloff and not self._has_leaked:
            leakage = leakage_db(samples, band)
            self._has_leaked = leakage > max(LEAKAGE_DB, leakage_db(unrounded, band) + _NOTICEABLE_DB)
            if self._has_leaked:
                remedy = "use more bits or level, or a lower rate"
                self._warn(f"{self.sample_type.name} leaks {leakage:.0f} dB outside the band; {remedy}")
        return self._encode(samples)

    def _encode(self, samples: np.ndarray) -> bytes:
        return self.sample_type.encode(samples)[0].tobytes()

    def _add_annotation(self, device: int, pilot: int | None) -> None:
        link = self.link
        if self.count == MAX_ANNOTATED:
            raise InputError(f"a recording holds 1 to {MAX_ANNOTATED} bursts; for more, write raw samples")
        half_band = (1 + link.rolloff) * link.sample_rate / 2
        self.annotations.append(
            {
                "core:sample_start": self._lead + self.count * (self.length + self._silence),
                "core:sample_count": round(link.frame_s * self.sample_rate),
                "core:label": f"device {device}" if pilot is None else f"device {device}, pilot {pilot}",
                "core:freq_lower_edge": link.carrier_hz - half_band,
                "core:freq_upper_edge": link.carrier_hz + half_band,
            }
        )

"""Channels that are out of step."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from blocks.runtime.block import Port
from blocks.runtime.frame import Domain, Frame
from blocks.stream.base import Run, StreamBlock
from blocks.stream.buffer import SampleBuffer
from blocks.stream.nan_blanker import NanBlanker
from otfs_dsp import Link
from otfs_dsp.frontend.calibration import Calibration, Correction


class Calibrator(StreamBlock):
    """Undoes each antenna's gain and delay in a stream at `sample_rate`, centred on `frequency_hz`.

    Delays may be hundreds of samples, and fractions of one. A chunk is held until the longest of them has arrived.
    NaN and infinity are taken as silence, with a warning.
    """

    def __init__(
        self, link: Link, calibration: Calibration, sample_rate: float | None = None, frequency_hz: float | None = None
    ) -> None:
        self.input = self.output = Port(Domain.STREAM, link, sample_rate)
        self.link = link
        offset_hz = link.carrier_hz - (frequency_hz or link.carrier_hz)
        self._correction = Correction(calibration.checked(link), sample_rate or link.sample_rate, offset_hz)
        self.start()

    def start(self) -> None:
        super().start()
        self._blanker = NanBlanker()

    def begin_run(self, run: Run) -> None:
        self._buffer = SampleBuffer(run.origin, self.link.antennas)
        self._held: deque[Frame] = deque()

    def extend_run(self, run: Run, chunk: Frame) -> Iterator[Frame]:
        self._buffer.append(self._blanker.blank(chunk))  # or the filter would spread one NaN over the chunk
        self._held.append(chunk)
        return self._release(run.end - self._correction.reach)

    def end_run(self, run: Run) -> Iterator[Frame]:
        return self._release(run.end)

    def _release(self, until: int) -> Iterator[Frame]:
        """The held chunks that end by this sample, corrected."""
        while self._held and _end_of(self._held[0]) <= until:
            chunk = self._held.popleft()
            if len(chunk.samples):
                corrected = self._correction.apply(self._with_margins(chunk))
                self._buffer.discard(_end_of(chunk) - self._correction.reach)
                chunk = chunk.replace(domain=Domain.STREAM, samples=corrected)
            yield chunk

    def _with_margins(self, chunk: Frame) -> np.ndarray:
        """A chunk's samples, and those that the filter reaches on each side.

        Past the ends of the run they are the mean of the nearest, since zeros would make a step of a radio's DC.
        """
        wanted_first = chunk.sample_start - self._correction.reach
        wanted_end = _end_of(chunk) + self._correction.reach
        first = max(wanted_first, self._buffer.origin)
        end = min(wanted_end, self._buffer.end)
        samples = self._buffer.read(first, end - first)
        missing = (first - wanted_first, wanted_end - end)
        if not any(missing):
            return samples
        return np.pad(samples, (missing, (0, 0)), "mean", stat_length=self._correction.reach)


def _end_of(chunk: Frame) -> int:
    return chunk.sample_start + len(chunk.samples)

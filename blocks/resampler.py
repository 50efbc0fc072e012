"""A capture at another rate."""

import math
from collections.abc import Iterator

import numpy as np

from blocks.runtime.block import Port
from blocks.runtime.frame import Domain, Frame
from blocks.stream.base import Run, StreamBlock
from otfs_dsp import Link
from otfs_dsp.errors import check_number
from otfs_dsp.resample import RateConverter, band_filter, check_coverage, is_filtered, matched_filter


class Resampler(StreamBlock):
    """Brings a stream at `sample_rate`, centred on `frequency_hz`, to the link's rate and carrier.

    The stream must cover the link's band. On a link with a roll-off, this is the matched filter. With an `output_rate`
    it keeps the band of every Doppler instead, for a BurstReceiver. The output's `sample_start` counts its own samples.
    """

    def __init__(
        self, link: Link, sample_rate: float, frequency_hz: float | None = None, *, output_rate: float | None = None
    ) -> None:
        check_coverage(link, sample_rate, frequency_hz)
        self.input = Port(Domain.STREAM, link, sample_rate)
        self.output: Port = Port(Domain.STREAM, link, None if output_rate == link.sample_rate else output_rate)
        self.link = link
        self.sample_rate = sample_rate
        self.ratio = sample_rate / check_number("output_rate", output_rate or link.sample_rate, link.sample_rate)
        self.shift = (link.carrier_hz - (frequency_hz or link.carrier_hz)) / sample_rate
        if output_rate:
            self._filter = band_filter(self.ratio, link.capture_rate / min(sample_rate, output_rate))
        else:
            self._filter = matched_filter(0.0 if is_filtered(link, sample_rate) else link.rolloff, self.ratio)
        self.start()

    def begin_run(self, run: Run) -> None:
        self._converter = RateConverter(self.ratio, self.shift, self.link.antennas, self._filter)
        self._position = round(run.origin / self.ratio)  # of the next output sample
        self._offset = run.origin - self._position * self.ratio  # the input position of output sample 0
        self._lost = max(round(run.lost / self.ratio), 1) if run.lost else 0
        self._after_break = run.after_break

    def extend_run(self, run: Run, chunk: Frame) -> Iterator[Frame]:
        return self._as_chunks(run, self._converter.push(chunk.samples), is_last=False)

    def end_run(self, run: Run) -> Iterator[Frame]:
        nothing = np.zeros((0, self.link.antennas), np.complex64)
        return self._as_chunks(run, self._converter.push(nothing, last=True), is_last=True)

    def held_from(self, run: Run) -> float:
        return self._offset + self._position * self.ratio

    def _as_chunks(self, run: Run, samples: np.ndarray, is_last: bool) -> Iterator[Frame]:
        """The next output samples, cut wherever the tags change or the clock steps."""
        while len(samples):
            start = self.held_from(run)
            count = math.ceil(min((run.timeline.next_change(start) - start) / self.ratio, len(samples)))
            yield self._as_chunk(run, samples[:count], is_last and count == len(samples))
            samples = samples[count:]

    def _as_chunk(self, run: Run, samples: np.ndarray, is_last: bool) -> Frame:
        """The next output samples, with the tags, time and truth of the input that they span."""
        start = self.held_from(run)
        end = start + len(samples) * self.ratio
        chunk = Frame(
            self.link,
            Domain.STREAM,
            samples,
            self._chunks_given,
            self._position,
            self._lost,
            self.output.sample_rate,
            truth=run.timeline.take_truth(start, math.inf if is_last else end),
            tags=run.timeline.tags(start, end),
            time_ns=run.timeline.time_ns(start),
            after_break=self._after_break,
        )
        self._chunks_given += 1
        self._position += len(samples)
        self._lost = 0
        self._after_break = False
        return chunk

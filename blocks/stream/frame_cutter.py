"""From a stream to frames: what Framer and FrameSynchroniser share."""

import math
from collections.abc import Iterator

import numpy as np

from blocks.runtime.block import Port
from blocks.runtime.frame import MISSED, Domain, Frame
from blocks.stream.base import Run, StreamBlock
from blocks.stream.buffer import SampleBuffer
from otfs_dsp import Link


class FrameCutter(StreamBlock):
    """From a stream to numbered frames of antenna IQ. A subclass writes `begin` and `cut`.

    If the stream was resampled, `source_rate` makes `sample_start` count the samples of the original. A frame has the
    tags of the chunks that it overlaps, and its time by their clock.

    If the stream carries its truth, a frame that was sent and not cut gives one of zeros with that truth, tagged
    "otfs:missed", so that it is scored.

    Attributes:
        count: how many frames it has cut.
    """

    def __init__(self, link: Link, *, source_rate: float | None = None) -> None:
        self.input = Port(Domain.STREAM, link)
        self.output = Port(Domain.ANTENNA_IQ, link)
        self.link = link
        self._to_source = source_rate / link.sample_rate if source_rate else 1
        self.start()

    def begin(self, chunk: Frame, previous: SampleBuffer | None) -> None:
        """A new run starts with this chunk. `previous` holds the end of the run before, if there was one."""
        raise NotImplementedError

    def cut(self, buffer: SampleBuffer, ended: bool) -> Iterator[int]:
        """The first sample of each frame that `buffer` now completes. After `ended`, nothing more will be added."""
        raise NotImplementedError

    def start(self) -> None:
        super().start()
        self.count = 0
        self._previous: SampleBuffer | None = None

    def begin_run(self, run: Run) -> None:
        self.begin(run.first, self._previous)
        self._buffer = SampleBuffer(run.origin, self.link.antennas)

    def extend_run(self, run: Run, chunk: Frame) -> Iterator[Frame]:
        self._buffer.append(chunk.samples)
        yield from self._frames(run, ended=False)
        yield from self._missed(run, self.held_from(run))

    def end_run(self, run: Run) -> Iterator[Frame]:
        yield from self._frames(run, ended=True)
        yield from self._missed(run, math.inf)
        self._previous = self._buffer

    def held_from(self, run: Run) -> float:
        return self._buffer.start - self.link.frame_samples

    def _frames(self, run: Run, ended: bool) -> Iterator[Frame]:
        length = self.link.frame_samples
        for start in self.cut(self._buffer, ended):
            yield from self._missed(run, start - length / 2)
            yield Frame(
                self.link,
                Domain.ANTENNA_IQ,
                self._buffer.read(start, length),
                self.count,
                round(start * self._to_source),
                truth=run.timeline.take_truth(start, start + length / 2),
                tags=run.timeline.tags(start, start + length),
                time_ns=run.timeline.time_ns(start),
            )
            self.count += 1

    def _missed(self, run: Run, before: float) -> Iterator[Frame]:
        """A stand-in for each true frame that arrived before this position, and was not cut."""
        link = self.link
        while arrivals := run.timeline.arrivals(before):
            start = arrivals[0][0]
            yield Frame(
                link,
                Domain.ANTENNA_IQ,
                np.zeros(Domain.ANTENNA_IQ.shape(link), np.complex64),
                self.count,
                max(round(start * self._to_source), 0),
                truth=run.timeline.take_truth(start, start + link.frame_samples / 2),
                tags={MISSED: True},
            )

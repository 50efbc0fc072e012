"""The model of a stream, and the base class of the blocks that take one.

A stream comes in chunks of any size. A *run* is a series of chunks with no sample missing between them. A *break* ends
a run: the next chunk says that samples were `lost`, says that it is `after_break`, or does not start where the last one
ended. No filter, search or frame reaches across a break. Positions are the stream's own `sample_start`.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from blocks.runtime.block import Block
from blocks.runtime.frame import Domain, Frame
from blocks.stream.continuity import follows
from blocks.stream.timeline import Timeline


class Run:
    """An unbroken series of samples, as far as it has come. `is_first` says that no run came before it.

    Attributes:
        first: its first chunk.
        origin: the position of its first sample.
        end: the position after its latest sample.
        lost: how many samples are known to be missing just before it.
        after_break: a break comes before it, of which `lost` does not tell.
        timeline: the tags, clock and truth of its chunks.
    """

    def __init__(self, first: Frame, sample_rate: float, is_first: bool = True) -> None:
        self.first = first
        self.origin = first.sample_start
        self.end = first.sample_start
        self.lost = first.lost
        self.after_break = first.after_break or not (is_first or first.lost)
        self.timeline = Timeline(sample_rate)
        self.sample_rate = sample_rate

    def add(self, chunk: Frame) -> None:
        """Take note of the next chunk. Its samples are not kept."""
        self.end = chunk.sample_start + len(chunk.samples)
        self.timeline.add(chunk)


class StreamBlock(Block):
    """A block that takes a stream, one run at a time, so that nothing it does reaches across a break.

    Each run gets `begin_run`, then `extend_run` for every chunk, the first included, and then `end_run`. Only
    `extend_run` is required. A block that holds samples back gives them through `chunks`.
    """

    _run: Run | None = None
    _chunks_given = 0
    _max_gap: float = 0  # a block that only hands chunks on to other stream blocks may leave short breaks to them

    def begin_run(self, run: Run) -> None:
        """Set up for a run that has no samples yet."""

    def extend_run(self, run: Run, chunk: Frame) -> Iterable[Frame | None]:
        """The frames that a chunk completes. `run` already counts it."""
        raise NotImplementedError(f"{self.name} has no extend_run method")

    def end_run(self, run: Run) -> Iterable[Frame | None]:
        """The frames still held back, now that a break or the stream's end has come."""
        return ()

    def held_from(self, run: Run) -> float:
        """The position from which it may still give samples. The tags, times and truth before that are forgotten.

        By default it is three frame times before the run's end.
        """
        return run.end - self._usual_memory_s(run.first.link) * run.sample_rate

    def chunks(self, run: Run, samples: np.ndarray, start: int) -> Iterator[Frame]:
        """The run's samples [time, antenna] from position `start`, as chunks with their break, tags, time and truth."""
        position = start
        last = start + len(samples)
        while position < last:
            end = int(min(run.timeline.next_change(position), last))
            is_opening = position == run.origin
            yield Frame(
                run.first.link,
                Domain.STREAM,
                samples[position - start : end - start],
                self._chunks_given,
                position,
                run.lost if is_opening else 0,
                self.output.sample_rate if self.output and self.output.link else run.first.sample_rate,
                truth=run.timeline.take_truth(position, end if end < run.end else np.inf),
                tags=run.timeline.tags(position, end),
                time_ns=run.timeline.time_ns(position),
                after_break=run.after_break and is_opening,
            )
            self._chunks_given += 1
            position = end

    def start(self) -> None:
        self._run = None
        self._chunks_given = 0

    def work(self, frame: Frame) -> Iterator[Frame | None]:
        run = self._run
        if run is None or not follows(frame, run.end, self._max_gap):
            yield from self._close_run()
            rate = (self.input and self.input.sample_rate) or frame.sample_rate or frame.link.sample_rate
            run = self._run = Run(frame, rate, is_first=run is None)
            self.begin_run(run)
        run.add(frame)
        yield from self.extend_run(run, frame)
        run.timeline.forget(self.held_from(run))

    def finish(self) -> Iterator[Frame | None]:
        return self._close_run()

    def _close_run(self) -> Iterator[Frame | None]:
        run = self._run
        if run is not None:
            self._run = None
            yield from self.end_run(run)

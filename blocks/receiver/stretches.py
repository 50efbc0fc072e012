"""Bursts on many workers: the stream is cut into overlapping stretches, and each is received alone.

          lead-in |        own part        | tail
    stretch 1  ...|------------------------|...
    stretch 2                           ...|------------------------|...
                                       seam^

A receiver that starts or stops in the middle of traffic loses packets only within two frame times of its first and
last sample, so each stretch has a lead-in and a tail whose bursts it only cancels. Cleaning and resampling go with the
stretch, which leaves little for the caller to do but hand out samples and pass on results.

Two stretches may date a burst a few samples apart. So they do not meet at a fixed sample, but at a *seam* that the
earlier one chooses, just before the cut, where no burst starts. Each burst is then given once, and in order.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from blocks.notices.log import deliver, held_notices
from blocks.receiver.chain import run_copies
from blocks.receiver.stretch_length import StretchLength
from blocks.runtime import message
from blocks.runtime.block import Block
from blocks.runtime.frame import MISSED, Frame
from blocks.runtime.ordered_map import Job, OrderedMap, Pool, Reply
from blocks.runtime.replicas import BlocksJob
from blocks.stream.base import Run, StreamBlock
from blocks.stream.buffer import between
from otfs_dsp import Link

# In frame times.
OVERLAP = 3  # of the lead-in and of the tail: the two in which packets are lost, and one for the seam or the last burst
_SEAM_RANGE = 0.5  # before a cut, in which the seam is chosen


class _Stretch(NamedTuple):
    """A task: its chunks as SigMF `messages`, and the range of `sample_start` that is `wanted`."""

    messages: list[list[Any]]
    wanted: tuple[float, float]


class _Received(NamedTuple):
    """A result: its frames as SigMF `messages`, the `sample_start` of each, and how long the worker took."""

    messages: list[list[Any]]
    starts: list[int]
    took_s: float


class _Out(NamedTuple):
    """A stretch that is out: its `length` in samples, and the `cut` where its own part ends, or infinity."""

    length: int
    cut: float


class StretchJob(BlocksJob):
    """Runs fresh copies of the blocks on a stretch."""

    def start(self) -> None:
        if self.rehearsal:
            with held_notices():
                run_copies(self._blocks, self.rehearsal)

    def run(self, task: _Stretch) -> _Received:
        began = time.monotonic()
        chunks = filter(None, (message.decode(parts, self._link) for parts in task.messages))
        frames = run_copies(self._blocks, chunks, task.wanted)
        return _Received(
            list(map(_to_send, frames)), [frame.sample_start for frame in frames], time.monotonic() - began
        )


class Stretches(StreamBlock):
    """Runs `blocks`, from a stream to a BurstReceiver, on a pool's workers. `make_pool` is given the job.

    `length` is the stream's in frame times, if that is known. At most two stretches for each worker are out at a time,
    or one if the stream is `live`. `where` ends the block's name.

    Attributes:
        job: what the workers do.
    """

    local = True

    def __init__(
        self,
        blocks: Sequence[Block],
        make_pool: Callable[[Job], Pool],
        where: str,
        *,
        length: int | None = None,
        live: bool = False,
    ) -> None:
        port = blocks[0].input
        assert port and port.link
        self.input = port
        self.output = blocks[-1].output
        self.job = StretchJob(blocks, port.link)
        self._link = port.link
        self._name = f"{'+'.join(block.name for block in blocks)} {where}"
        self._frame_time = port.link.frame_s * (port.sample_rate or port.link.sample_rate)  # in the source's samples
        self._max_gap = self._frame_time  # so that one worker gets both parts of a cut burst, and gives it once
        self._stream_length = length
        self._is_live = live
        self._pool = make_pool(self.job)

    @property
    def name(self) -> str:
        return self._name

    @property
    def is_waiting(self) -> bool:
        """Whether any stretch is out."""
        return bool(self._out)

    def prepare(self) -> None:
        self._pool.prepare()

    def start(self) -> None:
        super().start()
        self._map = OrderedMap(self._pool, depth=1 if self._is_live else 2)
        self._pool.start()
        workers = self._pool.workers
        self._length = StretchLength(self._link, self._frame_time, workers, self._stream_length, self._is_live)
        self._joiner = _Joiner(self._link, _SEAM_RANGE * self._frame_time)
        self._out: deque[_Out] = deque()
        self._held: deque[Frame] = deque()

    def begin_run(self, run: Run) -> None:
        self._cut = 0  # where the next own part begins, in frame times from the run's origin

    def extend_run(self, run: Run, chunk: Frame) -> Iterator[Frame | None]:
        self._held.append(chunk)
        yield from self._frames(self._map.replies())
        yield from self._cut_what_is_due(run)

    def idle(self) -> Iterator[Frame | None]:
        yield from self._frames(self._map.replies())
        if self._run:
            yield from self._cut_what_is_due(self._run)

    def end_run(self, run: Run) -> Iterator[Frame | None]:
        yield from self._submit(run, math.inf, run.end)
        self._held.clear()

    def held_from(self, run: Run) -> float:
        return run.end  # the chunks themselves are sent on

    def finish(self) -> Iterator[Frame | None]:
        yield from super().finish()
        yield from self._frames(self._map.drain())

    def close(self) -> None:
        self._pool.close()

    def _memory_s(self) -> float:
        gathered = self._run.end - self._held[0].sample_start if self._run and self._held else 0
        return (sum(out.length for out in self._out) + gathered) * self._link.frame_s / self._frame_time

    def _position(self, run: Run, frame_times: int) -> int:
        """Cuts fall on whole frame times, so that frames which are aligned with the run are so with each stretch."""
        return run.origin + round(max(frame_times, 0) * self._frame_time)

    def _cut_what_is_due(self, run: Run) -> Iterator[Frame | None]:
        complete = int((run.end - run.origin) / self._frame_time) - OVERLAP
        while length := self._length.due(complete - self._cut, is_worker_free=len(self._map) < self._pool.workers):
            cut = self._cut + length
            yield from self._submit(run, self._position(run, cut), self._position(run, cut + OVERLAP))
            self._cut = cut
            while self._held[0].sample_start + len(self._held[0].samples) <= self._position(run, cut - OVERLAP):
                self._held.popleft()

    def _submit(self, run: Run, cut: float, end: int) -> Iterator[Frame | None]:
        """Send the next stretch, whose own part ends at `cut`, and wait if too many are out."""
        first = self._position(run, self._cut - OVERLAP)
        earliest = self._position(run, self._cut) - _SEAM_RANGE * self._frame_time if self._cut else -math.inf
        self._map.submit(_Stretch(list(map(message.encode, between(self._held, first, end))), (earliest, cut)))
        self._out.append(_Out(end - first, cut))
        yield from self._frames(self._map.replies())

    def _frames(self, replies: Iterable[Reply | None]) -> Iterator[Frame | None]:
        for reply in replies:
            if reply is None:
                yield None
                continue
            out = self._out.popleft()
            self._length.learn(out.length / self._frame_time, reply.result.took_s, self._pool.workers)
            yield from self._joiner.join_on(reply, out.cut)


class _Joiner:
    """Makes one numbered series of the stretches' frames. A seam lies within `seam_range` samples before its cut."""

    def __init__(self, link: Link, seam_range: float) -> None:
        self._link = link
        self._seam_range = seam_range
        self._seam = -math.inf
        self._count = 0

    def join_on(self, reply: Reply, cut: float) -> Iterator[Frame]:
        """The frames of the next stretch that lie between the last seam and the next, with the notices about them.

        They come one at a time, so that the next block finds each frame's devices still in the messages' cache.
        """
        received: _Received = reply.result
        low = self._seam
        high = choose_seam(received.starts, cut - self._seam_range, cut)
        self._seam = high if math.isfinite(high) else -math.inf
        for notice in reply.notices:
            if notice.subject is not None or notice.place is None or low <= notice.place < high:
                deliver(notice)
        for start, parts in zip(received.starts, received.messages, strict=True):
            if low <= start < high:
                frame = message.decode(parts, self._link)
                assert frame
                yield frame.replace(number=self._count)
                self._count += MISSED not in frame.tags


def choose_seam(starts: Iterable[float], low: float, high: float) -> float:
    """The middle of the widest gap among the `starts` between `low` and `high`; infinite if `high` is.

    >>> choose_seam([1, 3, 9, 40], 0, 10)
    6.0
    """
    if math.isinf(high):
        return high
    edges = sorted([low, high, *(start for start in starts if low < start < high)])
    return sum(max(pairwise(edges), key=lambda gap: gap[1] - gap[0])) / 2


def _to_send(frame: Frame) -> list[Any]:
    """A frame's message. Short parts travel fastest as bytes, and a grid as the array that it is."""
    parts = message.encode(frame)
    return list(map(bytes, parts)) if frame.is_compact else parts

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

import copy
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from blocks.burst_receiver import BurstReceiver
from blocks.live.pauses import PAUSE_S
from blocks.live.previews import Previews
from blocks.notices.rate_limit import RateLimitedLog
from blocks.runtime import message
from blocks.runtime.block import Block
from blocks.runtime.frame import Frame, is_missed_burst
from blocks.runtime.held_warnings import HeldWarning, held_warnings
from blocks.runtime.input_aligner import split_chunk
from blocks.runtime.ordered_map import Job, OrderedMap, Pool
from blocks.runtime.replicas import BlocksJob
from blocks.stream.base import Run, StreamBlock

log = logging.getLogger("otfs")

# Lengths are in frame times.
OVERLAP = 3  # of the lead-in and of the tail: the two in which packets are lost, and one for the seam or the last burst
MIN_LENGTH = 16  # of an own part; a judgement: the overlaps then add 6/16 to the work
MAX_LENGTH = 128  # and here under 5%
MAX_LIVE_LENGTH = 64  # a judgement between that cost and the delay
_SEAM_RANGE = 0.5  # before a cut, in which the seam is chosen
_MAX_BYTES = 80 << 20  # of an own part, unless it is of MIN_LENGTH; a judgement


@dataclass
class _Stretch:
    """A task. Places count the source's samples.

    Attributes:
        messages: its chunks, each as a SigMF message.
        wanted: the starts of the bursts that it is to report.
    """

    messages: list[list[Any]]
    wanted: tuple[float, float]


@dataclass
class _Received:
    """A result.

    Attributes:
        starts: the `sample_start` of each frame.
        messages: those frames.
        conditions: the warnings of the blocks before the BurstReceiver, such as of interference.
        took_s: how long the worker took.
    """

    starts: list[int]
    messages: list[list[Any]]
    conditions: list[HeldWarning]
    took_s: float


@dataclass
class _Place:
    """What the caller remembers of a stretch that is out.

    Attributes:
        first: its first sample.
        end: the place after its last sample.
        cut: where its own part ends; infinite at the end of a run.
        is_preview: it was sent because the input paused, and its samples will be sent again.
    """

    first: int
    end: int
    cut: float
    is_preview: bool


class StretchJob(BlocksJob):
    """Runs fresh copies of the blocks, the last of which is a BurstReceiver, on a stretch."""

    def start(self) -> None:
        if self.rehearsal:
            with held_warnings():
                self.run(_Stretch([message.encode(chunk) for chunk in self.rehearsal], (-math.inf, math.inf)))

    def run(self, task: _Stretch) -> _Received:
        began = time.monotonic()
        *conditioners, receiver = map(copy.copy, self._blocks)
        assert isinstance(receiver, BurstReceiver)
        receiver.wanted = task.wanted
        receiver.warns = False
        chunks: Iterator[Frame] = filter(None, (message.decode(parts, self._link) for parts in task.messages))
        for block in conditioners:
            chunks = block.process(chunks)
        conditions: list[HeldWarning] = []
        frames = list(receiver.process(_holding_warnings(chunks, conditions)))
        messages = [_to_send(frame) for frame in frames]
        return _Received([frame.sample_start for frame in frames], messages, conditions, time.monotonic() - began)


class Stretches(StreamBlock):
    """Runs `blocks`, from a stream to a BurstReceiver, on a pool's workers. `make_pool` is given the job.

    A recording is cut into equal stretches, the same number for each worker if its `length` in frame times is known.
    A `live` stream is cut as soon as a worker is free, and gives what it holds when the input pauses. At most two
    stretches for each worker are out at a time, or one if live. `where` ends the block's name. Unlike other stream
    blocks it waits for the outside, and so yields None now and then.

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
        self._rate = port.sample_rate or port.link.sample_rate
        self._frame_time = port.link.frame_s * self._rate  # in the source's samples
        self._max_gap = self._frame_time  # so that one worker gets both parts of a cut burst, and gives it once
        self._warns = getattr(blocks[-1], "warns", False)
        self._stream_length = length
        self._is_live = live
        self._pool = make_pool(self.job)

    @property
    def name(self) -> str:
        return self._name

    def prepare(self) -> None:
        self._pool.prepare()

    def start(self) -> None:
        super().start()
        self._map = OrderedMap(self._pool, depth=1 if self._is_live else 2)
        self._pool.start()
        self._max_length = self._longest_own_part()
        self._length = MIN_LENGTH if self._is_live else self._max_length
        self._places: deque[_Place] = deque()
        self._chunks: deque[Frame] = deque()
        self._seam = -math.inf
        self._previews = Previews(self._link, self._rate)
        self._fed_at: float | None = None  # when the latest chunk came, unless a preview has followed it
        self._conditions: set[str] = set()
        self._log = RateLimitedLog()
        self._has_found = False

    def begin_run(self, run: Run) -> None:
        self._cut = 0  # where the next own part begins, in frame times from the run's origin

    def extend_run(self, run: Run, chunk: Frame) -> Iterator[Frame | None]:  # type: ignore[override]
        self._chunks.append(chunk)
        run.timeline.forget(run.end)
        yield from self._frames(self._map.results())
        yield from self._cut_what_is_due(run)
        self._fed_at = time.monotonic()

    def idle(self) -> Iterator[Frame | None]:
        yield from self._frames(self._map.results())
        if self._is_live and self._run and self._fed_at and time.monotonic() - self._fed_at > PAUSE_S:
            self._fed_at = None
            yield from self._cut_what_is_due(self._run)
            yield from self._submit(self._run, math.inf, self._run.end, is_preview=True)

    def end_run(self, run: Run) -> Iterator[Frame | None]:  # type: ignore[override]
        yield from self._submit(run, math.inf, run.end)
        self._chunks.clear()

    def finish(self) -> Iterator[Frame | None]:  # type: ignore[override]
        yield from super().finish()
        yield from self._frames(self._map.drain())
        self._log.flush()
        if self._warns and not self._has_found:
            log.warning("no burst was found; check that the link parameters and pilots are the transmitters'")

    def close(self) -> None:
        self._pool.close()

    def _memory_s(self) -> float:
        out = sum(place.end - place.first for place in self._places)
        gathered = self._run.end - self._chunks[0].sample_start if self._run and self._chunks else 0
        return (out + gathered) / self._rate

    def _longest_own_part(self) -> int:
        """In frame times. All those of a recording are this long."""
        affordable = int(_MAX_BYTES / (8 * self._link.antennas * self._frame_time))
        length = min(affordable, MAX_LIVE_LENGTH if self._is_live else MAX_LENGTH)
        if self._stream_length:
            rounds = math.ceil(self._stream_length / (self._pool.workers * max(length, MIN_LENGTH)))
            length = math.ceil(self._stream_length / (self._pool.workers * rounds))
        return max(length, MIN_LENGTH)

    def _position(self, run: Run, frame_times: int) -> int:
        """Cuts fall on whole frame times, so that frames which are aligned with the run are so with each stretch."""
        return run.origin + round(max(frame_times, 0) * self._frame_time)

    def _cut_what_is_due(self, run: Run) -> Iterator[Frame | None]:
        while True:
            ready = int((run.end - run.origin) / self._frame_time) - OVERLAP - self._cut
            is_worker_waiting = self._is_live and len(self._map) < self._pool.workers
            if ready < (MIN_LENGTH if is_worker_waiting else self._length):
                return
            cut = self._cut + min(ready, self._length)
            yield from self._submit(run, self._position(run, cut), self._position(run, cut + OVERLAP))
            self._cut = cut
            while self._chunks[0].sample_start + len(self._chunks[0].samples) <= self._position(run, cut - OVERLAP):
                self._chunks.popleft()

    def _submit(self, run: Run, cut: float, end: int, *, is_preview: bool = False) -> Iterator[Frame | None]:
        """Send the next stretch, whose own part ends at `cut`, and wait if too many are out."""
        first = self._position(run, self._cut - OVERLAP)
        earliest = self._position(run, self._cut) - _SEAM_RANGE * self._frame_time if self._cut else -math.inf
        messages = [message.encode(chunk) for chunk in _between(self._chunks, first, end)]
        self._map.submit(_Stretch(messages, (earliest, cut)))
        self._places.append(_Place(first, end, cut, is_preview))
        yield from self._frames(self._map.results())

    def _frames(self, results: Iterable[_Received | None]) -> Iterator[Frame | None]:
        for received in results:
            if received is None:
                yield None
            else:
                yield from self._join_on(received, self._places.popleft())

    def _join_on(self, received: _Received, place: _Place) -> Iterable[Frame | None]:
        """The frames of a stretch that lie between the last seam and the next."""
        seam = choose_seam(received.starts, place.cut - _SEAM_RANGE * self._frame_time, place.cut)
        frames = self._decoded(received, self._seam, seam)
        if place.is_preview:
            return self._previews.early(frames, place.end)
        self._seam = seam if math.isfinite(seam) else -math.inf
        self._name_new_conditions(received.conditions)
        if self._is_live:
            self._fit_length((place.end - place.first) / self._frame_time, received.took_s)
        return self._previews.final(frames)

    def _fit_length(self, frame_times: float, took_s: float) -> None:
        """Limit the next live stretches, given how long one of this many frame times took.

        Work that has been handed out cannot be skipped, so it sets how soon the receiver recovers from a crowd. None is
        to take longer than the longest may while the workers keep up. A crowd may come at any moment, so a stretch is
        also at most about twice as long as the last.
        """
        allowed_s = self._max_length * self._link.frame_s * self._pool.workers
        length = frame_times * min(allowed_s / max(took_s, 1e-9), 2)
        self._length = max(min(int(length), self._max_length), MIN_LENGTH)

    def _decoded(self, received: _Received, low: float, high: float) -> Iterator[Frame]:
        """One at a time, so that the next block finds each frame's devices still in the messages' cache."""
        for start, parts in zip(received.starts, received.messages, strict=True):
            if low <= start < high:
                frame = message.decode(parts, self._link)
                assert frame
                self._has_found = self._has_found or not is_missed_burst(frame)
                yield frame

    def _name_new_conditions(self, conditions: Sequence[HeldWarning]) -> None:
        """Every stretch meets a lasting interferer afresh, and only the first is to name it."""
        for warning in conditions:
            if warning.kind not in self._conditions:
                self._log.warn(warning.text, kind=warning.kind)
        self._conditions = {warning.kind for warning in conditions}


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


def _holding_warnings(chunks: Iterator[Frame], held: list[HeldWarning]) -> Iterator[Frame]:
    """The same chunks. Whatever is warned of while they are made goes into `held`."""
    while True:
        with held_warnings() as warnings:
            chunk = next(chunks, None)
        held.extend(warnings)
        if chunk is None:
            return
        yield chunk


def _between(chunks: Iterable[Frame], first: int, end: int) -> Iterator[Frame]:
    """The chunks of a run, trimmed to the samples from `first` to before `end`."""
    for chunk in chunks:
        if chunk.sample_start >= end:
            return
        if chunk.sample_start + len(chunk.samples) <= first:
            continue
        if chunk.sample_start < first:
            _, chunk = split_chunk(chunk, first - chunk.sample_start)
        if chunk.sample_start + len(chunk.samples) > end:
            chunk, _ = split_chunk(chunk, end - chunk.sample_start)
        yield chunk

"""What rides on a stream's chunks, kept for blocks that cut the stream anew."""

import math
from bisect import bisect_right
from collections import deque
from itertools import takewhile
from typing import Any, NamedTuple

from blocks.runtime.frame import Domain, Frame
from blocks.stream.continuity import Heading
from otfs_dsp import Device
from otfs_dsp.channel import delayed


class _Tagged(NamedTuple):
    start: int
    end: int
    tags: dict[str, Any]


class _Stamp(NamedTuple):
    position: int
    time_ns: int


class _TrueBurst(NamedTuple):
    arrival: float
    chunk_start: int  # from which the device's delays count
    device: Device


class Timeline:
    """The tags, clock and truth of a stream at `sample_rate`. Positions count its samples, and may be fractions.

    On a chunk, `truth` lists the bursts that start in it, with their delays counted from its first sample.
    """

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._tagged: deque[_Tagged] = deque()
        self._stamps: deque[_Stamp] = deque()
        self._changes: deque[int] = deque()  # where the tags change, or the clock steps
        self._heading: Heading | None = None  # of the last chunk
        self._truth: list[_TrueBurst] | None = None  # in order of arrival

    def add(self, chunk: Frame) -> None:
        """Take note of the next chunk."""
        start = chunk.sample_start
        if self._heading and not self._heading.covers(chunk, start - self._heading.position):
            self._changes.append(start)
        self._heading = Heading.of(chunk)._replace(sample_rate=self._rate)
        if chunk.tags:
            self._tagged.append(_Tagged(start, start + len(chunk.samples), dict(chunk.tags)))
        if chunk.time_ns is not None:
            self._stamps.append(_Stamp(start, chunk.time_ns))
        if chunk.truth is not None and chunk.domain is Domain.STREAM:
            truth = self._truth = self._truth or []
            for device in chunk.truth:
                delay_s = min((path.delay_s for path in device.paths), default=0)
                truth.append(_TrueBurst(start + delay_s * self._rate, start, device))
            truth.sort(key=lambda burst: burst.arrival)

    def forget(self, before: float) -> None:
        """No tag, time or true burst before this position will be asked about."""
        while self._tagged and self._tagged[0].end <= before:
            self._tagged.popleft()
        while len(self._stamps) > 1 and self._stamps[1].position <= before:
            self._stamps.popleft()
        while self._changes and self._changes[0] <= before:
            self._changes.popleft()
        if self._truth and self._truth[0].arrival < before:
            self._truth = [burst for burst in self._truth if max(burst.arrival, burst.chunk_start) >= before]

    def next_change(self, after: float) -> float:
        """The first later position at which the tags change or the clock steps, where a chunk must end; or infinity."""
        return next((position for position in self._changes if position > after), math.inf)

    def tags(self, start: float, end: float) -> dict[str, Any]:
        """The tags of every chunk that overlaps these samples. Of two values for a name, the later one counts."""
        merged: dict[str, Any] = {}
        for span in self._tagged:
            if span.start < end and span.end > start:
                merged |= span.tags
        return merged

    def time_ns(self, position: float) -> int | None:
        """The UTC of a position, counted on from the latest stamp before it. None if the stream has no clock."""
        if not self._stamps:
            return None
        earlier = (stamp for stamp in reversed(self._stamps) if stamp.position <= position)
        stamp = next(earlier, self._stamps[0])
        return stamp.time_ns + round((position - stamp.position) / self._rate * 1e9)

    def arrivals(self, before: float, pilot: int | None = None) -> list[tuple[float, int]]:
        """The position and device of each true burst that arrives before this position, and is not yet taken.

        With a `pilot`, only those that drew that shared pilot.
        """
        earlier = takewhile(lambda burst: burst.arrival < before, self._truth or ())
        return [(burst.arrival, burst.device.id) for burst in earlier if pilot in (None, burst.device.pilot)]

    def take_truth(self, origin: float, before: float) -> tuple[Device, ...] | None:
        """`take` all the bursts that arrive before a position."""
        return self.take(origin, self.arrivals(before))

    def take(self, origin: float, arrivals: list[tuple[float, int]]) -> tuple[Device, ...] | None:
        """Remove some of the `arrivals`, and give them with their delays counted from `origin`. None with no truth."""
        if self._truth is None:
            return None
        wanted = set(arrivals)
        count = bisect_right(self._truth, max(arrivals)[0], key=lambda burst: burst.arrival) if arrivals else 0
        earlier = self._truth[:count]
        taken = [burst for burst in earlier if (burst.arrival, burst.device.id) in wanted]
        self._truth[:count] = [burst for burst in earlier if (burst.arrival, burst.device.id) not in wanted]
        taken.sort(key=lambda burst: burst.device.id)
        return tuple(delayed(burst.device, (burst.chunk_start - origin) / self._rate) for burst in taken)

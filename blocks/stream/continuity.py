"""Whether a chunk goes on from the samples before it. Every block, queue and recording asks this here."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from blocks.runtime.frame import Frame
from blocks.stream.clock import time_after

_ROUNDING_NS = 2  # between two ways of counting to the same time


def follows(chunk: Frame, end: int, max_gap: float = 0) -> bool:
    """Whether a chunk follows the samples before position `end` with no break; or with one of at most `max_gap`."""
    return max(chunk.lost, chunk.after_break) <= max_gap and 0 <= chunk.sample_start - end <= max_gap


class Heading(NamedTuple):
    """What a chunk says of its first sample. It holds for later ones too, until a chunk says otherwise."""

    position: int
    sample_rate: float
    time_ns: int | None
    tags: Mapping[str, Any]

    @classmethod
    def of(cls, chunk: Frame) -> Self:
        """That of a chunk."""
        return cls(chunk.sample_start, chunk.sample_rate or chunk.link.sample_rate, chunk.time_ns, chunk.tags)

    def covers(self, chunk: Frame, count: int) -> bool:
        """Whether a chunk that comes `count` samples on says nothing new: no break, no other tags, no step in time."""
        if not follows(chunk, self.position + count) or chunk.tags != self.tags:
            return False
        expected_ns = time_after(self.time_ns, count, self.sample_rate)
        if expected_ns is None or chunk.time_ns is None:
            return expected_ns is chunk.time_ns
        return abs(chunk.time_ns - expected_ns) <= _ROUNDING_NS

"""Bursts that a gap cuts in two."""

import math
from dataclasses import dataclass

from blocks.notices.log import notify
from blocks.stream.base import Run


@dataclass
class _Part:
    """The part of a burst that lies in one run."""

    pilot: int
    position: float
    payload: bytes | None


class CutBursts:
    """Gives a burst once although a gap cuts it, and calls it skipped only if neither part decodes.

    Each run is received alone, so both sides of a short gap find the burst, and the code may decode it from either.
    `length` is a burst's, in the stream's samples, and `to_source` converts those to the source's.
    """

    def __init__(self, length: float, to_source: float = 1) -> None:
        self._length = length
        self._to_source = to_source
        self._parts: list[_Part] = []

    def begin_run(self, run: Run) -> None:
        """A new run starts. No burst reaches across a gap that is longer than itself."""
        if run.lost >= self._length:
            self.settle(math.inf)

    def admit(self, pilot: int, position: float, payload: bytes | None) -> bool:
        """Whether to give a burst that sticks out of its run. It starts at `position`; None is a failed CRC."""
        for part in self._parts:
            is_near = part.pilot == pilot and abs(part.position - position) < self._length
            if is_near and (part.payload is None or payload in (None, part.payload)):
                is_rescued = part.payload is None and payload is not None
                if is_rescued:
                    part.payload = payload
                return is_rescued
        self._parts.append(_Part(pilot, position, payload))
        return payload is not None

    def settle(self, before: float) -> None:
        """Every burst that starts before this position has been found. Warn of those that no part can now rescue."""
        if not self._parts:
            return
        for part in self._parts:
            if part.position + self._length < before and part.payload is None:
                place = round(max(part.position, 0) * self._to_source)
                notify(
                    "cut bursts", f"a burst near sample {place} is cut or has lost samples, and is skipped", place=place
                )
        self._parts = [part for part in self._parts if part.position + self._length >= before]

    def finish(self) -> None:
        """The stream has ended."""
        self.settle(math.inf)

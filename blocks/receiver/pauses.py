"""Giving the last frame before a pause.

A block that takes a stream holds its end back, to see what follows. When the input pauses, nobody knows whether it was
cut in the middle of a frame. So the blocks keep their state, and fresh copies of them are run on the samples in hand.
What the copies find is given at once, and is left out when the blocks themselves come to it.
"""

import copy
import math
import time
from collections.abc import Iterator, Sequence

from blocks.notices.log import held_notices
from blocks.receiver.chain import run_copies
from blocks.receiver.in_hand import InHand
from blocks.receiver.previews import Previews
from blocks.receiver.stretches import Stretches
from blocks.runtime.block import Block
from blocks.runtime.composite import Wrapper
from blocks.runtime.frame import Frame
from blocks.stream.buffer import between

PAUSE_S = 0.2
"""Input that stops this long has paused. A judgement: longer than the time between two buffers of a radio."""
_LEAD_IN = 2  # frame times at the start of the samples in hand, which a fresh receiver needs to settle


class ThroughPauses(Wrapper):
    """Stands in for the last `block` that takes the stream, and also gives what is `in_hand` once the input pauses.

    `chain` leads from the stream to what that block gives.
    """

    def __init__(self, block: Block, chain: Sequence[Block], in_hand: InHand) -> None:
        super().__init__(block)
        port = chain[0].input
        assert port and port.link
        self._chain = list(map(copy.copy, chain))
        self._in_hand = in_hand
        self._frame_time = port.link.frame_s * (port.sample_rate or port.link.sample_rate)  # in the source's samples
        self._previews = Previews(port.link, self._frame_time)
        self._previewed = 0  # samples taken, at the last preview

    def work(self, frame: Frame) -> Iterator[Frame | None]:
        return self._previews.final(self.block.work(frame))

    def idle(self) -> Iterator[Frame | None]:
        yield from self._previews.final(self.block.idle())
        has_paused = self._in_hand.taken > self._previewed and time.monotonic() - self._in_hand.fed_at > PAUSE_S
        if has_paused and not (isinstance(self.block, Stretches) and self.block.is_waiting):
            self._previewed = self._in_hand.taken
            yield from self._preview(self._in_hand.frames())

    def finish(self) -> Iterator[Frame | None]:
        return self._previews.final(self.block.finish())

    def _preview(self, chunks: list[Frame]) -> Iterator[Frame]:
        """Its notices are dropped, since the blocks themselves will come to whatever they are about."""
        if not chunks:
            return
        first = chunks[0].sample_start
        end = chunks[-1].sample_start + len(chunks[-1].samples)
        earliest = -math.inf
        if sum(len(chunk.samples) for chunk in chunks) < self._previewed:  # this is not the start of the stream
            earliest = first + _LEAD_IN * self._frame_time
            first += round(self._to_next_slot(first))
        with held_notices():
            frames = run_copies(self._chain, between(chunks, first, end), (earliest, math.inf))
        yield from self._previews.early((frame for frame in frames if frame.sample_start >= earliest), end)

    def _to_next_slot(self, position: int) -> float:
        """Frames that are aligned with the stream must be so with the preview too."""
        return (self._previews.latest_start - position) % self._frame_time

"""Blocks that are made of other blocks."""

import threading
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

from blocks.runtime.block import Block, Port, Sink
from blocks.runtime.ending import Ending
from blocks.runtime.frame import Frame
from blocks.runtime.wiring import Wiring


class Composite(Block):
    """A block that is a small flowgraph, as GNU Radio's hier_block2 is. Its parts are joined by ordinary edges.

    A flowgraph that has one ends in order at Ctrl-C, SIGTERM and SIGHUP.
    """

    local = True

    def expanded(self, wiring: Wiring, ending: Ending) -> AbstractContextManager[None]:
        """Entered before a run, to put its parts in its place; and left once they have all closed."""
        raise NotImplementedError


class Wrapper(Block):
    """Stands in for a `block`, and passes every call on to it. A subclass overrides those that it adds to."""

    local = True

    def __init__(self, block: Block) -> None:
        self.block = block
        self.input = block.input
        self.output = block.output
        self.needs_grids = block.needs_grids

    @property
    def name(self) -> str:
        return self.block.name

    def prepare(self) -> None:
        self.block.prepare()

    def start(self) -> None:
        self.block.start()

    def work(self, frame: Frame) -> Iterable[Frame | None]:
        return self.block.work(frame)

    def idle(self) -> Iterable[Frame | None]:
        return self.block.idle()

    def finish(self) -> Iterable[Frame | None]:
        return self.block.finish()

    def close(self) -> None:
        self.block.close()

    def _frames_in_hand(self) -> int:
        return self.block._frames_in_hand()

    def _memory_s(self) -> float:
        return self.block._memory_s()


class SharedOutput:
    """A file that several sinks feed. Each holds it for a run, and the last to let go calls `complete`."""

    def __init__(self, complete: Callable[[], None]) -> None:
        self._complete = complete
        self._holders: set[object] = set()
        self._lock = threading.Lock()

    def hold(self, holder: object) -> None:
        """Keep the output open until `release`."""
        self._holders.add(holder)

    def release(self, holder: object) -> None:
        """Let go."""
        with self._lock:
            self._holders.discard(holder)
            if not self._holders:
                self._complete()


class SideSink(Sink):
    """A second input of a sink: it gives its frames to `consume`, and holds the sink's `output` open meanwhile."""

    needs_grids = False

    def __init__(self, name: str, port: Port, consume: Callable[[Frame], None], output: SharedOutput) -> None:
        self.input = port
        self._name = name
        self._consume = consume
        self._output = output

    @property
    def name(self) -> str:
        return self._name

    def prepare(self) -> None:
        self._output.hold(self)

    def consume(self, frame: Frame) -> None:
        self._consume(frame)

    def close(self) -> None:
        self._output.release(self)

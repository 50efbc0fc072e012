"""The interface of a block. A block never sees a socket."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from blocks.runtime.frame import Domain, Frame
from otfs_dsp import Link


@dataclass(frozen=True)
class Port:
    """The frames that a block takes or gives.

    A domain or link left as None accepts any on an input, and on an output means "the same as came in".
    An input for a stream also takes whole frames of antenna IQ. `sample_rate` is set only for a stream that is not at
    the link's rate.
    """

    domain: Domain | None = None
    link: Link | None = None
    sample_rate: float | None = None


class Block:
    """A step from frames to frames. Set `input` and `output`, and write `work`.

    A flowgraph calls `start`, then `work` for each frame, then `finish` if the stream ended cleanly, and `close`
    whatever happened; all on the block's own thread or process.

    A block that waits for the outside yields None now and then, so that the flowgraph can stop it.

    Attributes:
        stateless: `work` depends on its frame alone, so that replicas may share out the frames.
        local: it stays in the caller's process when the others get their own, so that its results can be read there.
    """

    input: Port | None = Port()
    output: Port | None = Port()
    stateless: bool = False
    local: bool = False

    @property
    def name(self) -> str:
        """What errors and statistics call this block."""
        return type(self).__name__

    def prepare(self) -> None:
        """Called in the caller's thread before any block starts: the only safe moment to fork."""

    def start(self) -> None:
        """Open what the block needs."""

    def work(self, frame: Frame) -> Iterable[Frame | None]:
        """The frames, if any, that follow from this one."""
        raise NotImplementedError(f"{self.name} has no work method")

    def idle(self) -> Iterable[Frame | None]:
        """The frames that became ready while no input came."""
        return ()

    def finish(self) -> Iterable[Frame | None]:
        """The frames still held back when the stream ends."""
        return ()

    def close(self) -> None:
        """Release what `start` opened."""

    def process(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        """Run this block alone, with no flowgraph and no socket. Nothing happens until the result is iterated."""
        try:
            self.prepare()
            self.start()
            for frame in frames:
                yield from filter(None, self.work(frame))
            yield from filter(None, self.finish())
        finally:
            self.close()


class Source(Block):
    """A block with no input. Set `output`, and write `frames`.

    Attributes:
        length: how many frames (or for a stream, frames' worth of samples) will come, if that is known.
    """

    input = None
    length: int | None = None

    def frames(self) -> Iterator[Frame | None]:
        """The stream."""
        raise NotImplementedError(f"{self.name} has no frames method")

    def __iter__(self) -> Iterator[Frame]:
        """Run this source alone, with no flowgraph."""
        try:
            self.start()
            yield from filter(None, self.frames())
        finally:
            self.close()


class Sink(Block):
    """A block with no output. Write `consume`."""

    output = None
    local = True

    def consume(self, frame: Frame) -> None:
        """Take one frame."""
        raise NotImplementedError(f"{self.name} has no consume method")

    def work(self, frame: Frame) -> Iterable[Frame | None]:
        self.consume(frame)
        return ()

    def drain(self, frames: Iterable[Frame]) -> None:
        """Run this sink alone, with no flowgraph."""
        for _ in self.process(frames):
            pass

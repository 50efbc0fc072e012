"""The interface of a block. A block never sees a socket."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence

from blocks.notices.log import logged_lazily
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.ports import Port, check_input
from otfs_dsp import InputError, Link

_MIN_HELD_SAMPLES = 1024  # Cleaner's shortest window, however short a frame is


class Block:
    """A step from frames to frames. Set `input` and `output`, and write `work`.

    A flowgraph calls `start`, then `work` for each frame, then `finish` if the stream ended cleanly, and `close`
    whatever happened; all on the block's own thread or process.

    A block that waits for the outside yields None now and then, so that the flowgraph can stop it.

    Attributes:
        stateless: `work` depends on its frame alone, so that replicas may share out the frames.
        only_warnings_have_state: it would be stateless, but for remembering what it has warned of. Replicas take it.
        local: it stays in the caller's process when the others get their own, so that its results can be read there.
        needs_grids: it reads the `samples` of frames of detections. If no sink does, bursts are sent without.
        takes_turns: accepted from older programs, and without effect.
    """

    input: Port | None = Port()
    output: Port | None = Port()
    stateless: bool = False
    only_warnings_have_state: bool = False
    local: bool = False
    needs_grids: bool = True
    takes_turns: bool = False

    _memory_frame_times: float = 3  # of a stream; FrameSynchroniser holds the most, a frame and its neighbours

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
        """Run this block alone, with no flowgraph and no socket. Nothing happens until the result is iterated.

        A frame that does not suit `input` is refused, as `connect` would refuse its source.
        """
        return self._alone([check_input(frame, self.input, self.name)] for frame in _lazily(frames))

    def _noise_seed(self) -> int | None:
        """The seed of the noise that it adds, if any. Two blocks of a graph should not have the same."""
        return None

    def _frames_in_hand(self) -> int:
        """How many of the latest frames `work` has returned from, and is still working on elsewhere."""
        return 0

    def _memory_s(self) -> float:
        """How many of the latest seconds of its stream would have to come again, if the block were restarted now."""
        port = self.input
        if self.stateless or not self.output or not port or not port.link or port.domain is not Domain.STREAM:
            return 0
        return self._usual_memory_s(port.link)

    def _usual_memory_s(self, link: Link) -> float:
        return self._memory_frame_times * max(link.frame_samples, _MIN_HELD_SAMPLES) / link.sample_rate

    def _end_input(self) -> bool:
        """Asked of a source while the run is to finish: take nothing more in. Returns whether all taken was given."""
        return True

    def _alone(self, steps: Iterable[Sequence[Frame]]) -> Iterator[Frame]:
        return logged_lazily(self._life(steps))

    def _life(self, steps: Iterable[Sequence[Frame]]) -> Generator[Frame, None, None]:
        try:
            self.prepare()
            self.start()
            for frames in steps:
                given = self.work(*frames)
                if isinstance(given, Frame):
                    raise InputError(f"{self.name}.work must yield its frames, and it returns one")
                yield from filter(None, given or ())
            yield from filter(None, self.finish() or ())
        finally:
            self.close()


def _lazily(frames: Iterable[Frame]) -> Iterator[Frame]:
    if isinstance(frames, Frame):
        raise InputError("give an iterable of frames, such as [frame]")
    yield from frames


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
        return logged_lazily(self._own_frames())

    def _own_frames(self) -> Generator[Frame, None, None]:
        try:
            self.start()
            yield from filter(None, self.frames())
        finally:
            self.close()


class AcknowledgingSource(Source):
    """A source that tells its own sender which frames are done with.

    Attributes:
        settled: set by a flowgraph: how many of the frames given have been through every block after this one.
            It is infinite once those have all finished, and the flowgraph closes this source only then.
    """

    settled: Callable[[], float] | None = None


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

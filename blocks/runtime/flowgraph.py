"""Blocks, joined by ZeroMQ."""

import queue
import threading
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Self

from threadpoolctl import threadpool_limits

from blocks.notices.log import logged, logged_lazily
from blocks.runtime.block import Block, Sink
from blocks.runtime.composite import Composite
from blocks.runtime.ending import Ending
from blocks.runtime.execution import WATCH_S, BlockStats, Execution
from blocks.runtime.frame import Frame
from blocks.runtime.sockets import PATIENCE_S, QUEUE_FRAMES
from blocks.runtime.wiring import Wiring
from otfs_dsp import InputError
from otfs_dsp.kernels.jit import end_kernel_threads


class Flowgraph:
    """Blocks from sources to sinks. An output may feed many inputs; the slowest sets the pace, and none loses."""

    def __init__(self) -> None:
        self._wiring = Wiring()
        self._ending = Ending()

    def connect(self, *blocks: Block) -> Self:
        """Join each block to the next. Name a block again to branch from it, or to feed its next input."""
        self._wiring = self._joined(*blocks)
        return self

    def run(self, *, processes: bool | Collection[Block] = False) -> list[BlockStats]:
        """Run until every source has ended and every frame has arrived. Raises BlockError if a block fails.

        Each block gets a thread. With `processes`, each gets a process instead, except that sinks and other `local`
        blocks stay in this one. It may also list the blocks that are to get one.
        """
        with logged(), self._running(self._joined(), processes) as execution:
            while not execution.is_over(WATCH_S):
                pass
        return execution.stats()

    def frames(self, block: Block) -> Iterator[Frame]:
        """Run while the result is iterated, and give what one block gives. Leaving the loop stops the run."""
        handover = _Handover()
        return logged_lazily(self._handed_over(self._joined(block, handover), handover))

    def stop(self) -> None:
        """From a block or another thread: end the run early. Frames still on their way are dropped.

        If no run is going on, this applies to the next one, and so does `finish`.
        """
        self._ending.stop()

    def finish(self) -> None:
        """From a block, another thread or a signal handler: end the sources now, and let every frame arrive."""
        self._ending.control.finish = True

    def _joined(self, *blocks: Block) -> Wiring:
        """A copy of the wiring, with these blocks joined too."""
        wiring = Wiring(self._wiring.upstream)
        wiring.connect(*blocks)
        wiring.ports()
        return wiring

    @contextmanager
    def _running(self, wiring: Wiring, processes: bool | Collection[Block]) -> Iterator[Execution]:
        with ExitStack() as stack:
            stack.callback(self._forget_requests)
            stack.callback(end_kernel_threads)
            stack.enter_context(_one_blas_thread)
            wiring.check_fed()
            wiring.warn_of_shared_noise()
            apart = _apart(wiring, processes)
            composites = [block for block in wiring.upstream if isinstance(block, Composite)]
            if composites:
                stack.enter_context(self._ending.heeding_signals())
            for composite in composites:
                others = set(wiring.upstream)
                stack.enter_context(composite.expanded(wiring, self._ending))
                if composite in apart:
                    apart |= wiring.upstream.keys() - others
            yield stack.enter_context(Execution(wiring, self._ending, apart))

    def _handed_over(self, wiring: Wiring, handover: "_Handover") -> Generator[Frame, None, None]:
        with self._running(wiring, processes=False) as execution:
            while not execution.is_over(WATCH_S if handover.has_ended else 0) or not handover.waiting.empty():
                with suppress(queue.Empty):
                    frame = handover.waiting.get(block=not handover.has_ended, timeout=WATCH_S)
                    if frame is not None:
                        yield frame

    def _forget_requests(self) -> None:
        """The old Ending stays with any thread that is stuck in its block, and still tells that one to stop."""
        self._ending = Ending()


def _apart(wiring: Wiring, processes: bool | Collection[Block]) -> set[Block]:
    """The blocks that are asked to have a process."""
    if not isinstance(processes, Collection):
        return set(wiring.upstream if processes else ())
    for block in processes:
        if not isinstance(block, Block) or block not in wiring.upstream:
            raise InputError(f"processes lists {block!r:.60}, which is not a block of this flowgraph")
    return set(processes)


class _Handover(Sink):
    """Passes frames to the caller's thread, through `waiting`. A None only wakes that thread at the end."""

    def __init__(self) -> None:
        self.waiting: queue.Queue[Frame | None] = queue.Queue(QUEUE_FRAMES)
        self.has_ended = False

    @property
    def name(self) -> str:
        return "your loop"

    def work(self, frame: Frame) -> Iterator[None]:
        while True:
            with suppress(queue.Full):
                self.waiting.put(frame, timeout=PATIENCE_S)
                return
            yield None

    def close(self) -> None:
        self.has_ended = True
        with suppress(queue.Full):
            self.waiting.put_nowait(None)


class _OneBlasThread:
    """More threads would only fight the blocks for the cores, and make the rounding depend on their number.

    The limit is the whole process's. So of runs that overlap, the first to start sets it, and the last to end lifts it.
    """

    def __init__(self) -> None:
        self._runs = 0
        self._limit = ExitStack()
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._runs:
                self._limit.enter_context(threadpool_limits(1))
            self._runs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                self._limit.close()


_one_blas_thread = _OneBlasThread()

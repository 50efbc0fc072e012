"""Two frames at once, on threads."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, wait

from blocks.runtime.block import Block
from blocks.runtime.frame import Frame
from blocks.runtime.sockets import PATIENCE_S
from otfs_dsp.kernels.jit import cores, limit_threads

_AT_ONCE = 2


class Abreast(Block):
    """A stateless block that works on the next frame before it has finished this one, and gives them in order.

    It suits large frames, whose time is in kernels: they leave Python's lock free, and are too costly to send to
    Replicas. The first frame goes alone, so that it is not slowed while the kernels load.
    """

    def __init__(self, block: Block) -> None:
        self.input, self.output, self._block = block.input, block.output, block

    @property
    def name(self) -> str:
        return self._block.name

    def start(self) -> None:
        self._block.start()
        self._results: deque[Future[list[Frame | None]]] = deque()
        self._is_first = True

    def work(self, frame: Frame) -> Iterator[Frame | None]:
        if self._is_first:
            self._is_first = False
            yield from self._block.work(frame)
            return
        yield from self._until(_AT_ONCE - 1)
        self._results.append(Future())
        threading.Thread(target=self._work, args=(frame, self._results[-1]), name=self.name, daemon=True).start()

    def idle(self) -> Iterator[Frame | None]:
        return self._until(_AT_ONCE)

    def finish(self) -> Iterator[Frame | None]:
        return self._until(0)

    def close(self) -> None:
        self._block.close()

    def _frames_in_hand(self) -> int:
        return len(self._results)

    def _until(self, running: int) -> Iterator[Frame | None]:
        """Give the frames that are next in order, until no more than this many are being worked on."""
        while True:
            unfinished = [result for result in self._results if not result.done()]
            while self._results and self._results[0] not in unfinished:
                yield from self._results.popleft().result()
            if len(unfinished) <= running and len(self._results) <= 2 * running:
                return
            wait(unfinished, PATIENCE_S, "FIRST_COMPLETED")
            yield None

    def _work(self, frame: Frame, result: Future[list[Frame | None]]) -> None:
        limit_threads(cores() // _AT_ONCE)
        try:
            result.set_result(list(self._block.work(frame)))
        except BaseException as error:
            result.set_exception(error)

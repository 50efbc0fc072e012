"""Independent frames, shared among workers by the ordered map."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

from blocks.notices.log import held_notices
from blocks.runtime import message
from blocks.runtime.block import Block
from blocks.runtime.frame import Frame
from blocks.runtime.junction import Junction
from blocks.runtime.ordered_map import Job, OrderedMap, Pool, Reply
from blocks.runtime.pools import ProcessPool
from blocks.runtime.ports import check_input
from blocks.runtime.wiring import output_of
from otfs_dsp import InputError, Link


class BlocksJob(Job):
    """A job that some `blocks` of one `link` do.

    Attributes:
        rehearsal: frames that each worker runs first, to load its kernels.
    """

    def __init__(self, blocks: Sequence[Block], link: Link) -> None:
        self._blocks = blocks
        self._link = link
        self.rehearsal: Sequence[Frame] = ()


class FrameJob(BlocksJob):
    """Runs stateless blocks on a batch of frames, one block after another.

    Between processes, each frame of a task or a result is its SigMF message.
    """

    def start(self) -> None:
        for block in self._blocks:
            block.prepare()
            block.start()
        with held_notices():
            self._through(list(self.rehearsal))

    def run(self, task: list[Any]) -> list[Any]:
        if isinstance(task[0], Frame):
            return self._through(task)
        frames = [message.decode(parts, self._link) for parts in task]
        return list(map(message.encode, self._through(list(filter(None, frames)))))

    def close(self) -> None:
        with ExitStack() as stack:
            for block in self._blocks:
                stack.callback(block.close)

    def _through(self, frames: list[Frame]) -> list[Frame]:
        for block in self._blocks:
            steps = (block.work(check_input(frame, block.input, block.name)) or () for frame in frames)
            frames = [frame for step in steps for frame in step if frame]
        return frames


class SharedFrames(Block):
    """Runs stateless `blocks` on a pool's workers, and gives their frames in order. `make_pool` is given the job.

    `where` ends the block's name. While every worker is busy, up to `batch` frames are gathered into one task, which
    saves messages and keeps each block's code in the cache. At most two tasks are out for each worker.

    Attributes:
        job: what the workers do.
    """

    local = True

    def __init__(self, blocks: Sequence[Block], make_pool: Callable[[Job], Pool], where: str, batch: int = 1) -> None:
        self._batch = batch
        self._link = _check_shareable(blocks)
        self.input = blocks[0].input
        self.output = output_of(blocks)
        self._name = f"{'+'.join(block.name for block in blocks)} {where}"
        self.job = FrameJob(blocks, self._link)
        self._pool = make_pool(self.job)

    @property
    def name(self) -> str:
        return self._name

    def prepare(self) -> None:
        self._pool.prepare()

    def start(self) -> None:
        self._map = OrderedMap(self._pool)
        self._gathered: list[Frame] = []
        self._sizes: deque[int] = deque()  # of the tasks that are out
        self._pool.start()

    def work(self, frame: Frame) -> Iterator[Frame | None]:
        self._gathered.append(frame)
        if len(self._gathered) == self._batch or len(self._map) < self._pool.workers:
            self._submit()
        return self._frames(self._map.replies())

    def idle(self) -> Iterator[Frame | None]:
        self._submit()
        return self._frames(self._map.replies())

    def finish(self) -> Iterator[Frame | None]:
        self._submit()
        return self._frames(self._map.drain())

    def close(self) -> None:
        self._pool.close()

    def _frames_in_hand(self) -> int:
        return len(self._gathered) + sum(self._sizes)

    def _submit(self) -> None:
        frames = self._gathered
        if frames:
            self._gathered = []
            self._map.submit(frames if self._pool.shares_memory else list(map(message.encode, frames)))
            self._sizes.append(len(frames))

    def _frames(self, replies: Iterable[Reply | None]) -> Iterator[Frame | None]:
        for reply in replies:
            if reply is None:
                yield None
                continue
            result = reply.accept()
            self._sizes.popleft()
            yield from result if self._pool.shares_memory else [message.decode(parts, self._link) for parts in result]


class Replicas(SharedFrames):
    """Runs a chain of stateless blocks in `workers` processes at once, and gives its frames in their first order.

    Each process starts and closes its blocks once. A worker that dies or hangs is replaced, and no frame is lost.
    """

    def __init__(self, *blocks: Block, workers: int) -> None:
        super().__init__(blocks, lambda job: ProcessPool(job, workers, self.name), f"x{workers}")
        self.workers = self._pool.workers


def _check_shareable(blocks: Sequence[Block]) -> Link:
    """Refuse blocks whose frames depend on one another. Returns their link."""
    for block in blocks:
        if isinstance(block, Junction):
            raise InputError(f"{block.name} has several inputs, and replicas share out only one")
        if not block.stateless and not block.only_warnings_have_state:
            raise InputError(f"{block.name} is not stateless, so its frames cannot be shared among replicas")
    if not blocks or not blocks[0].input or not blocks[0].input.link:
        raise InputError("replicas need a first block whose input names its link")
    return blocks[0].input.link

"""The ordered map: one job, done on many tasks at once, with the results in the order of the tasks.

It is the only way in which work is shared out. The tasks are frames, stretches of a stream, or a study's trials. The
workers are a Pool: threads (thread_pool.py), local processes (pools.py), or a Dask cluster (dask_pool.py).
"""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

from blocks.notices.log import deliver, held_notices
from blocks.notices.notice import Notice
from blocks.runtime.sockets import PATIENCE_S


class Job:
    """What each worker does. Write `run`, whose result must depend on its task alone.

    A task may be run twice, if its first worker dies or hangs.
    """

    def start(self) -> None:
        """Called once in each process that does the job, before its first task."""

    def run(self, task: Any) -> Any:
        """The result of one task."""
        raise NotImplementedError

    def close(self) -> None:
        """Release what `start` opened."""


class Reply(NamedTuple):
    """A task's result, with the notices that it gave."""

    result: Any
    notices: list[Notice]

    def accept(self) -> Any:
        """Deliver the notices, and give the result."""
        for notice in self.notices:
            deliver(notice)
        return self.result


def perform(job: Job, task: Any) -> Reply:
    """Run a task, as a worker does. Its notices go back with the result, to be logged where the user is."""
    with held_notices() as notices:
        return Reply(job.run(task), notices)


class Pool:
    """Workers that do one job. Call `prepare` and `start`, submit tasks, and `close` whatever happened.

    Attributes:
        workers: how many tasks can run at once, just now.
        shares_memory: tasks and results are passed as they are, and need not be picklable.
    """

    workers = 1
    shares_memory = False

    def prepare(self) -> None:
        """Start any processes. This comes before the caller starts its threads."""

    def start(self) -> None:
        """Get ready for tasks, on the thread that will submit them."""

    def submit(self, task: Any) -> Future[Reply]:
        """Have a worker `perform` a task."""
        raise NotImplementedError

    def wait(self, future: Future[Reply], seconds: float) -> None:
        """Let the work go on for up to this long, and return early if the future is done."""
        wait([future], seconds)

    def close(self) -> None:
        """Stop the workers, and drop the tasks that are still out."""


class OrderedMap:
    """Gives a pool tasks, and their replies back in order.

    Memory is bounded: `replies` waits until no more than `depth` tasks are out for each worker.
    """

    def __init__(self, pool: Pool, depth: int = 2) -> None:
        self._pool = pool
        self._depth = depth
        self._futures: deque[Future[Reply]] = deque()

    def __len__(self) -> int:
        """How many tasks are out: submitted, with their replies not yet given."""
        return len(self._futures)

    def submit(self, task: Any) -> None:
        """Add a task. Follow this with `replies`."""
        self._futures.append(self._pool.submit(task))

    def replies(self) -> Iterator[Reply | None]:
        """The replies that are next in order. While too many tasks are out it waits, and yields None now and then."""
        return self._until(self._depth * self._pool.workers)

    def drain(self) -> Iterator[Reply | None]:
        """All the remaining replies, with None now and then while it waits."""
        return self._until(0)

    def _until(self, out: int) -> Iterator[Reply | None]:
        while self._futures:
            must_wait = len(self._futures) > out
            self._pool.wait(self._futures[0], PATIENCE_S if must_wait else 0)
            if self._futures[0].done():
                yield self._futures.popleft().result()
            elif must_wait:
                yield None
            else:
                return


def ordered_map(pool: Pool, tasks: Iterable[Any], depth: int = 2) -> Generator[Any, None, None]:
    """The result of each task, lazily and in order. It opens the pool, and closes it when the iterator is closed."""
    ordered = OrderedMap(pool, depth)
    try:
        pool.prepare()
        pool.start()
        for task in tasks:
            ordered.submit(task)
            yield from (reply.accept() for reply in ordered.replies() if reply)
        yield from (reply.accept() for reply in ordered.drain() if reply)
    finally:
        pool.close()

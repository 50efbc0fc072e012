"""Threads as workers, for the ordered map."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from blocks.runtime.ordered_map import Job, Pool, Reply, perform
from otfs_dsp.kernels.jit import cores, limit_threads


class ThreadPool(Pool):
    """Threads that share one job. They suit tasks whose time is in kernels, which leave Python's lock free."""

    shares_memory = True

    def __init__(self, job: Job, workers: int) -> None:
        self.workers = workers
        self._job = job
        self._threads: ThreadPoolExecutor | None = None

    def start(self) -> None:
        self._job.start()
        self._threads = ThreadPoolExecutor(self.workers, initializer=limit_threads, initargs=(cores() // self.workers,))

    def submit(self, task: Any) -> Future[Reply]:
        assert self._threads
        return self._threads.submit(perform, self._job, task)

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(cancel_futures=True)
            self._threads = None
            self._job.close()

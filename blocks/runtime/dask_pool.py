"""A Dask cluster as workers, for the ordered map. Dask pickles its traffic, so use only a cluster that you trust."""

import asyncio
import errno
import inspect
import io
import logging
import pickle
import threading
import uuid
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from importlib import import_module
from typing import Any

import numpy as np

from blocks.notices.log import notify
from blocks.runtime.ordered_map import Job, Pool, Reply, perform
from blocks.runtime.pools import become_worker, portable_error
from blocks.runtime.user_code import Code, code_behind
from otfs_dsp import InputError
from otfs_dsp.kernels.jit import limit_threads

log = logging.getLogger("otfs")

_CONNECT_S = 10  # how long a scheduler may take to answer; a judgement
_WATCH_S = 0.5  # between two counts of the workers; a judgement
_FAREWELL_S = 2  # how long the workers may take to close a job; a judgement
_LARGE_TASKS = {"distributed.admin.large-graph-warning-threshold": "4GB"}  # samples travel with their tasks on purpose

_thread = threading.local()


class DaskPool(Pool):
    """The workers of the Dask scheduler at `address`.

    The job and its data travel with each task, so workers may join at any time, and need no shared disk. A task is
    sent again if its worker is lost, or the cluster is restarted. With no worker left the pool says so, and waits for
    one. Any other failure of the cluster is a ConnectionError.

    Its futures are the standard library's, so waiting on one with a timeout is harmless. A timeout on one of Dask's
    own cancels the fetch of its result, which then never completes on a slow network.
    """

    def __init__(self, job: Job, address: str) -> None:
        self._job = job
        self._address = address
        self._client: Any = None

    def start(self) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("a scheduler needs Dask: install this project with its [dask] extra") from None
        self._key = uuid.uuid4().hex
        self._pickled_job, self._code = _pickled(self._job)
        try:
            self._client = Client(self._address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {self._address}: {error}") from None
        for name in list(logging.root.manager.loggerDict):
            if name.partition(".")[0] in ("distributed", "tornado", "asyncio"):
                logging.getLogger(name).addFilter(_is_wanted)
        self._context = copy_context()  # whose listener the client's own thread gives its notices to
        self._is_deserted = False
        self._watcher: asyncio.Task[None] | None = None
        try:
            self._on_loop(self._begin()).result()
        except OSError:
            raise self._failure("lost the Dask scheduler at {}") from None

    def submit(self, task: Any) -> Future[Reply]:
        """The scheduler is given only bytes, and a function of the standard library, so it needs none of our code."""
        buffers: list[pickle.PickleBuffer] = []
        call = _Call(_perform, self._key, self._code, self._pickled_job, task)
        head = import_module("cloudpickle").dumps(call, protocol=5, buffer_callback=buffers.append)
        return self._on_loop(self._run(head, [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]))

    def close(self) -> None:
        if not self._client:
            return
        if self._watcher and not self._watcher.done():
            self._on_loop(self._dismiss()).result()
        _thread.hushed = True
        try:
            with suppress(OSError):  # there may be nothing left to take leave of
                self._client.close()
        finally:
            _thread.hushed = False
            self._client = None

    def _on_loop(self, steps: Coroutine[Any, Any, Any]) -> Future[Any]:
        return asyncio.run_coroutine_threadsafe(steps, self._client.loop.asyncio_loop)

    # The rest of the class runs on the client's own thread.

    async def _begin(self) -> None:
        _thread.hushed = True
        # Its abandoned tasks are reported from whichever thread collects them.
        asyncio.get_running_loop().set_exception_handler(lambda _, context: log.debug("%s", context["message"]))
        await self._count_workers()
        self._watcher = asyncio.create_task(self._watch())

    async def _watch(self) -> None:
        """Follow the workers as they come and go. Ends when the scheduler is lost."""
        client = self._client
        while client.status == "running":
            try:
                await self._count_workers()
            except Exception as error:
                if isinstance(error, OSError) or client.status != "running":
                    return
                raise
            await asyncio.sleep(_WATCH_S)

    async def _count_workers(self) -> None:
        threads = sum((await self._client.nthreads(asynchronous=True)).values())
        if not threads and not self._is_deserted:
            self._notify("the Dask scheduler at {} has no workers; waiting for one to join")
        elif threads and self._is_deserted:
            self._notify("a worker has joined the Dask scheduler at {}; carrying on")
        self._is_deserted = not threads
        self.workers = max(threads, 1)

    async def _run(self, head: bytes, buffers: list[np.ndarray]) -> Reply:
        assert self._watcher
        while not self._watcher.done() and self._client.status == "running":
            with import_module("dask.config").set(_LARGE_TASKS):
                task = self._client.submit(pickle.loads, head, buffers=buffers, pure=False)
            fetch = asyncio.ensure_future(self._client.gather(task, asynchronous=True))
            await asyncio.wait([fetch, self._watcher], return_when=asyncio.FIRST_COMPLETED)
            if fetch.done() and not fetch.cancelled() and (fetch.exception() is None or task.status == "error"):
                return self._reply(fetch)
            fetch.cancel()
            await asyncio.wait([self._watcher], timeout=2 * _WATCH_S)  # a lost scheduler cancels tasks too
            if not self._watcher.done():
                self._notify("the Dask scheduler at {} dropped a task, as at a restart; it is sent again")
        has_ended = self._watcher.done() and not self._watcher.cancelled()
        raise (self._watcher.exception() if has_ended else None) or self._failure("lost the Dask scheduler at {}")

    def _reply(self, fetch: asyncio.Future[Reply | Exception]) -> Reply:
        """A job's own error comes as a result. So one that Dask raises is the cluster's."""
        error = fetch.exception()
        if isinstance(error, import_module("distributed").KilledWorker):
            raise self._failure(
                "workers of the Dask scheduler at {} died on one task, until it gave up; see their logs"
            )
        if error:
            cause = f"{type(error).__name__}: {error}"
            raise self._failure("a worker of the Dask scheduler at {} cannot run this leo-otfs: {:.200}", cause)
        result = fetch.result()
        if isinstance(result, Exception):
            raise result
        return result

    async def _dismiss(self) -> None:
        calls = self._client.run(
            pickle.loads, pickle.dumps(_Call(_close_job, self._key)), on_error="ignore", asynchronous=True
        )
        with suppress(OSError):  # which includes the timeout
            await asyncio.wait_for(calls, _FAREWELL_S)

    def _notify(self, text: str) -> None:
        self._context.run(notify, "changes of the cluster", text.format(self._address))

    def _failure(self, text: str, *values: str) -> ConnectionError:
        return ConnectionError(errno.ECONNRESET, text.format(self._address, *values))


def _is_wanted(record: logging.LogRecord) -> bool:
    """A client that loses its scheduler logs tracebacks, from whichever of its parts was busy. One error says it."""
    hushed = getattr(_thread, "hushed", False)
    if hushed:
        log.debug("%s: %s", record.name, record.getMessage(), exc_info=record.exc_info)
    return not hushed


def _pickled(job: Job) -> tuple[bytes, Code]:
    """A job, and the code behind the functions and classes in it. Those of a module are pickled only by their names."""
    modules: set[str] = set()

    class Pickler(import_module("cloudpickle").Pickler):  # type: ignore[misc]
        def persistent_id(self, value: Any) -> None:
            if inspect.ismodule(value):
                modules.add(value.__name__)
            elif inspect.isfunction(value) or inspect.isclass(value):
                modules.add(value.__module__ or "__main__")

    file = io.BytesIO()
    Pickler(file).dump(job)
    return file.getvalue(), code_behind(modules - {"__main__"})


class _Call:
    """Unpickling it calls the function, and gives the result."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return self._call


# The rest runs in Dask's workers.

_started_jobs: dict[str, Job] = {}
_starting = threading.Lock()


def _perform(key: str, code: Code, pickled_job: bytes, task: Any) -> Reply | Exception:
    limit_threads(1)
    try:
        with _starting:
            if key not in _started_jobs:
                become_worker(threads=1)
                code.require()
                job = pickle.loads(pickled_job)
                job.start()
                _started_jobs[key] = job
            job = _started_jobs[key]
        return perform(job, task)
    except Exception as error:
        return portable_error(error)


def _close_job(key: str) -> None:
    if key in _started_jobs:
        _started_jobs.pop(key).close()

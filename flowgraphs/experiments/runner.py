"""Runs a study's trials, keeping each result as it comes so that an interrupted run can resume."""

import hashlib
import json
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from itertools import islice
from pathlib import Path

from blocks import BlockError
from flowgraphs.cluster import Cluster
from flowgraphs.experiments.results import describe, write_results
from flowgraphs.experiments.study import Curve, Point, Study
from flowgraphs.experiments.trial import run_trial
from otfs_dsp import InputError, Score
from otfs_dsp.kernels.jit import cores

_JOURNAL_VERSION = 1


def run_study(
    study: Study,
    folder: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    advance: Callable[[int], None] = lambda frames: None,
) -> list[Path]:
    """Run what `folder` does not already hold, on local processes or a Dask cluster. Returns the files written.

    `advance` is told of each frame done. The results do not depend on the workers, or on interruptions.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    journal = folder / f"{study.name}.trials.jsonl"
    scores = _read_journal(journal)
    keys = [[_key(study, point, curve) for curve in study.curves] for point in study.points]
    todo = list(_missing(study, keys, scores))
    advance(study.frames - len(todo))
    if todo:
        with _executor(workers, scheduler) as (executor, slots), journal.open("a") as file:
            for key, number, score in _run(study, todo, executor, slots, advance):
                scores[key, number] = score
                print(
                    json.dumps({"version": _JOURNAL_VERSION, "key": key, "trial": number} | asdict(score)),
                    file=file,
                    flush=True,
                )
    trials = [
        [[scores[key, number] for number in range(curve.trials)] for key, curve in zip(row, study.curves, strict=True)]
        for row in keys
    ]
    return write_results(study, trials, folder)


Task = tuple[Point, int, dict[str, Curve]]
"""A frame, and the curves that still need it, by key."""


def _key(study: Study, point: Point, curve: Curve) -> str:
    """Names whatever a trial's score depends on, so that results are reused exactly when they still apply."""
    what = describe(point.scenario), study.seed, study.metric == "packet_loss"
    how = curve.detector, curve.known_phase, curve.options, version("leo-otfs"), _source(curve.detector)
    return hashlib.sha256(json.dumps([what, how], sort_keys=True, default=str).encode()).hexdigest()[:16]


def _source(detector: str) -> str:
    """The code of a user's own detector, so that editing it does not leave its old results standing."""
    path = getattr(sys.modules.get(detector.partition(":")[0]), "__file__", None) if ":" in detector else None
    return Path(path).read_text(errors="replace") if path else ""


def _missing(study: Study, keys: list[list[str]], scores: dict[tuple[str, int], Score]) -> Iterator[Task]:
    for number in range(max(curve.trials for curve in study.curves)):
        for point, row in zip(study.points, keys, strict=True):
            pairs = zip(row, study.curves, strict=True)
            if curves := {key: curve for key, curve in pairs if number < curve.trials and (key, number) not in scores}:
                yield point, number, curves


def _run(
    study: Study, todo: list[Task], executor: Executor, slots: int, advance: Callable[[int], None]
) -> Iterator[tuple[str, int, Score]]:
    waiting, decode = iter(todo), study.metric == "packet_loss"
    running: dict[Future[list[Score]], Task] = {}
    while True:
        for point, number, curves in islice(waiting, slots - len(running)):
            future = executor.submit(run_trial, point.scenario, study.seed, number, list(curves.values()), decode)
            running[future] = point, number, curves
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            _, number, curves = running.pop(future)
            yield from ((key, number, score) for key, score in zip(curves, future.result(), strict=True))
            advance(1)


@contextmanager
def _executor(workers: int | None, scheduler: str | None) -> Iterator[tuple[Executor, int]]:
    """An executor, and how many tasks to keep in it."""
    if scheduler:
        with Cluster(scheduler) as cluster:
            yield cluster, cluster.slots
        return
    workers, others = workers or cores(), set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _begin_worker, (os.getpid(),))
    try:
        yield pool, 2 * workers
    except BrokenProcessPool:
        raise BlockError("a worker", "its process died; run the same command again to resume") from None
    finally:
        for child in set(multiprocessing.active_children()) - others:
            child.kill()
        pool.shutdown(cancel_futures=True)


def _begin_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def check(*_: object) -> None:
        if os.getppid() != parent:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGALRM, check)
    signal.setitimer(signal.ITIMER_REAL, 1, 1)


def _read_journal(path: Path) -> dict[tuple[str, int], Score]:
    """The trials done so far. A last line that a kill cut short is dropped from the file."""
    text = path.read_bytes() if path.exists() else b""
    whole = text[: text.rfind(b"\n") + 1]
    if whole != text:
        os.truncate(path, len(whole))
    scores = {}
    for index, line in enumerate(whole.splitlines(), 1):
        try:
            entry = json.loads(line)
            if entry.pop("version") == _JOURNAL_VERSION:
                key = entry.pop("key"), entry.pop("trial")
                scores[key] = Score(**entry)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"line {index} of {path} is damaged; delete it, and that trial will run again") from None
    return scores

"""Runs a study's trials through the ordered map, on local processes or a cluster."""

import os
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from blocks.notices.log import logged, once_each
from blocks.runtime.dask_pool import DaskPool
from blocks.runtime.ordered_map import Job, ordered_map
from blocks.runtime.pools import ProcessPool, affordable_workers
from blocks.runtime.project_code import warn_if_edited
from blocks.runtime.user_code import Code, forget_if_edited
from flowgraphs.experiments.checks import check_effect, check_outputs, warn_of_limits
from flowgraphs.experiments.curve import Curve
from flowgraphs.experiments.journal import Journal, Trials
from flowgraphs.experiments.results import result_files, write_results
from flowgraphs.experiments.study import Study
from flowgraphs.experiments.trial import run_trial
from flowgraphs.scenario import Scenario
from otfs_dsp import InputError, Score
from otfs_dsp.errors import check_integer
from otfs_dsp.kernels.memory import keep_freed_memory

_MAX_SCORES = 10_000_000  # all are held in memory, at about 300 bytes each
_DEPTH = 8  # tasks out for each worker. A judgement: one slow trial should not idle the others, nor a kill lose many.

_Result = tuple[int, int, dict[int, Score]]  # the point, the trial, and the scores by curve


class _Task(NamedTuple):
    """One trial at one point, for the curves that still need it, which are given by their place in the study."""

    point: int
    number: int
    scenario: Scenario
    curves: dict[int, Curve]


class _TrialJob(Job):
    """Scores trials, with the same code as that under which the journal files them."""

    def __init__(self, study: Study, user_code: Mapping[str, str]) -> None:
        self._seed = study.seed
        self._decodes = study.decodes
        self._counts_bits = study.metric == "ber"
        self._code = Code(user_code)

    def start(self) -> None:
        self._code.require()

    def run(self, task: _Task) -> _Result:
        curves = list(task.curves.values())
        scores = run_trial(task.scenario, self._seed, task.number, curves, self._decodes, self._counts_bits)
        return task.point, task.number, dict(zip(task.curves, scores, strict=True))


def run_study(
    study: Study,
    folder: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    advance: Callable[[int], None] = lambda frames: None,
    fresh: bool = False,
    format: str = "png",
) -> list[Path]:
    """Run what `folder` does not already hold, on local processes or a Dask cluster. Returns the files written.

    `advance` is told of each frame done. The results do not depend on the workers, or on interruptions. With `fresh`,
    the trials in `folder` are set aside, and all are run again. The plot's `format` may also be "pdf" or "svg".
    """
    if study.scores > _MAX_SCORES:
        raise InputError(
            f"{study.name} asks for {study.scores:,} trials over its points and curves; the limit is {_MAX_SCORES:,}"
        )
    workers = check_integer("workers", workers or affordable_workers(), 1)
    folder = Path(folder)
    files = result_files(study, folder, format)
    check_outputs(study, files)
    folder.mkdir(parents=True, exist_ok=True)
    warn_if_edited()
    journal = Journal(study, folder, fresh=fresh)
    forget_if_edited(journal.user_code)
    done = _count_done(study, journal)
    with logged(once_each()), threadpool_limits(1):
        check_effect(study)
        warn_of_limits(study)
        advance(done)
        if done < study.frames:
            with closing(_run_trials(study, journal, min(workers, study.frames - done), scheduler)) as results:
                for point, number, scores in results:
                    for curve, score in scores.items():
                        journal.add(point, curve, number, score)
                    advance(1)
    trials = [
        [[scores[number] for number in range(curve.trials)] for scores, curve in zip(row, study.curves, strict=True)]
        for row in journal.scores
    ]
    write_results(study, trials, files, journal.inherited, journal.keys_in_use)
    return files


def _run_trials(study: Study, journal: Journal, workers: int, scheduler: str | None) -> Generator[_Result, None, None]:
    """Those that the journal lacks. One worker is this process itself, so that nothing is forked."""
    job = _TrialJob(study, journal.user_code)
    tasks = _missing(study, journal)
    if scheduler:
        yield from ordered_map(DaskPool(job, scheduler), tasks, _DEPTH)
    elif workers > 1:
        is_importable = not any(name.startswith("__main__:") for name in journal.names)
        pool = ProcessPool(job, workers, f"the study {study.name}", portable=is_importable)
        yield from ordered_map(pool, tasks, _DEPTH)
    else:
        keep_freed_memory()
        yield from map(job.run, tasks)


def _needed(curves: Sequence[Curve], scores: list[Trials], number: int) -> dict[int, Curve]:
    """The curves that lack a trial, by their place in the study, given one point's scores."""
    return {c: curve for c, curve in enumerate(curves) if number < curve.trials and number not in scores[c]}


def _count_done(study: Study, journal: Journal) -> int:
    """How many of the study's frames every curve has been scored on."""
    begun = ((row, number) for row in journal.scores for number in set().union(*row) if number < study.most_trials)
    return sum(not _needed(study.curves, row, number) for row, number in begun)


def _missing(study: Study, journal: Journal) -> Iterator[_Task]:
    """Trial by trial, so that an interrupted run has about as many at every point."""
    curves_at = [study.curves_at(point) for point in study.points]
    for number in range(study.most_trials):
        for point, scores in enumerate(journal.scores):
            curves = _needed(curves_at[point], scores, number)
            if curves:
                yield _Task(point, number, study.points[point].scenario, curves)

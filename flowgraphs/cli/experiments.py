"""`otfs sweep` and `otfs reproduce`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from flowgraphs.cli.receiver import SchedulerOption
from flowgraphs.cli.terminal import printable, progress, say
from flowgraphs.experiments import load_study, run_study
from flowgraphs.experiments.study import PAPER_STUDIES, SHIPPED_STUDIES, Study
from otfs_dsp.errors import InputError, check_names

OutOption = Annotated[Path, Option(metavar="DIR", help="Where results go. A run that was interrupted resumes there.")]
QuickOption = Annotated[bool, Option("--quick", help="A few trials of the fast curves, for a first look.")]
FreshOption = Annotated[bool, Option("--fresh", help="Set aside the trials that DIR holds, and run all again.")]
FormatOption = Annotated[str, Option(metavar="png|pdf|svg", help="The plot's. The last two fit a journal's column.")]
TrialsOption = Annotated[int | None, Option(min=1, metavar="N", help="Trials for every point of every curve.")]
WorkersOption = Annotated[int | None, Option(min=1, metavar="N", help="Local processes.  [default: one per core]")]


def sweep(
    study: Annotated[Path, Argument(metavar="STUDY.toml", help="The study to run.")],
    out: OutOption = Path("results"),
    quick: QuickOption = False,
    trials: TrialsOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    fresh: FreshOption = False,
    format: FormatOption = "png",
) -> None:
    """Run a Monte Carlo study."""
    sys.path.append(str(study.parent))  # so that its modules may lie beside it
    _run([_sized(load_study(study), quick, trials, False)], out, workers, scheduler, fresh, format)


def reproduce(
    names: Annotated[
        list[str] | None,
        Argument(metavar="[NAME]...", help=f"Some of {', '.join(SHIPPED_STUDIES)}.  [default: the first five]"),
    ] = None,
    out: OutOption = Path("results"),
    quick: QuickOption = False,
    paper_trials: Annotated[bool, Option("--paper-trials", help="The paper's counts for the slow curves too.")] = False,
    trials: TrialsOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    fresh: FreshOption = False,
    format: FormatOption = "png",
) -> None:
    """Run the paper's five experiments, or our own studies."""
    check_names("experiment", names or (), SHIPPED_STUDIES)
    studies = [
        _sized(load_study(SHIPPED_STUDIES[name]), quick, trials, paper_trials) for name in names or PAPER_STUDIES
    ]
    _run(studies, out, workers, scheduler, fresh, format)


def _sized(study: Study, quick: bool, trials: int | None, full: bool) -> Study:
    if quick + bool(trials) + full > 1:
        raise InputError("give only one of --quick, --trials and --paper-trials")
    if quick:
        return study.quick()
    return study.with_trials(trials or study.trials) if trials or full else study


def _run(studies: list[Study], out: Path, workers: int | None, scheduler: str | None, fresh: bool, format: str) -> None:
    if workers and scheduler:
        raise InputError("give either --workers or --scheduler")
    for study in studies:
        try:
            with progress(printable(f"frames of {study.name}"), study.frames) as advance:
                written = run_study(
                    study, out, workers=workers, scheduler=scheduler, advance=advance, fresh=fresh, format=format
                )
        except KeyboardInterrupt:
            say("interrupted; run the same command again to resume")
            raise
        print(printable(f"{study.title}: {', '.join(map(str, written))}"), flush=True)

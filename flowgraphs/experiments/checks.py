"""What could make a study mislead, looked for before its trials are run."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from blocks.notices.log import held_notices
from flowgraphs.experiments.curve import Curve
from flowgraphs.experiments.emulation import emulate, frames_of, world_of
from flowgraphs.experiments.study import Point, Study
from otfs_dsp import InputError

# Judgements, which keep the checks quick.
_PROBED_TRIALS = 30
_PROBED_POINTS = 12

_RECEIVERS_TABLES = "link", "options"  # whose keys may matter without changing a sample


def check_outputs(study: Study, outputs: Iterable[Path]) -> None:
    """Refuse to write over a file that the study reads."""
    curves = (curve for point in study.points for curve in study.curves_at(point))
    inputs = {*study.inputs, *(path for curve in curves for path in curve.inputs())}
    for output in filter(Path.exists, outputs):
        if any(path.exists() and path.samefile(output) for path in inputs):
            raise InputError(f"the results would replace {output}, which the study reads; choose another --out")


def check_effect(study: Study) -> None:
    """Refuse a parameter of the emulator that leaves every sample as it is, in trials from all through the study."""
    if len(study.points) < 2 or study.parameter.partition(".")[0] in _RECEIVERS_TABLES:
        return
    first, *others = study.points
    with held_notices():  # the trials themselves will give those
        for number in _spread(study.most_trials, _PROBED_TRIALS):
            usual = _digest(study, first, number)
            if any(_digest(study, others[index], number) != usual for index in _spread(len(others), _PROBED_POINTS)):
                return
    hint = "; it needs an ntn-tdl multipath" if study.parameter == "pass.delay_spread_s" else ""
    raise InputError(f"{study.parameter} has no effect in {study.name}: every value gives the same samples{hint}")


def warn_of_limits(study: Study) -> None:
    """Give the warnings that a simulation of each point would."""
    for index in _spread(len(study.points), _PROBED_POINTS):
        point = study.points[index]
        for curve in _emulations(study, point):
            world = world_of(point.scenario, curve)
            numbers, _ = frames_of(world, study.most_trials - 1)
            world.warn_of_limits(numbers.stop, f"at {study.parameter} = {point.x}, ")


def _digest(study: Study, point: Point, number: int) -> str:
    """Of all the samples that the curves are given in a trial."""
    digest = hashlib.sha256()
    for curve in _emulations(study, point):
        for chunk in emulate(point.scenario, curve, study.seed, number).chunks:
            digest.update(chunk.samples.data)
    return digest.hexdigest()


def _emulations(study: Study, point: Point) -> Iterable[Curve]:
    """One curve for each way of making the samples."""
    return {repr(curve.emulation): curve for curve in study.curves_at(point)}.values()


def _spread(count: int, most: int) -> list[int]:
    """Up to `most` of range(count), evenly, from the last down."""
    return np.linspace(count - 1, 0, min(count, most)).round().astype(int).tolist()

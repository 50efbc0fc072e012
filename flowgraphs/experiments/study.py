"""A study: one scenario, one parameter that varies, and the detectors to compare. See docs/experiments.md."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from flowgraphs.experiments.user_code import digests, forget_if_edited, user_modules
from flowgraphs.scenario import TABLES, Scenario, check_tables, parse_scenario, read_toml, table
from otfs_dsp import InputError
from otfs_dsp.detectors import make_detector
from otfs_dsp.errors import check_flag, check_integer, check_names

STUDIES = Path(__file__).with_name("studies")
PAPER_STUDIES = {name: STUDIES / f"{name}.toml" for name in ("kernels", "snr", "antennas", "overhead", "detection")}
PACKET_STUDIES = {name: STUDIES / f"{name}.toml" for name in ("packets-snr", "packets-load")}
METRICS = ("nmse", "error_probability", "packet_loss")
BOUNDS = ("support-bound", "parametric-bound")
TRUE_CHANNEL = "true-channel"

_MOST_VALUES = 10_000
_QUICK_SHARE = 50  # a quick run has one in this many of the trials


@dataclass(frozen=True)
class Curve:
    """One line of a plot. `detector` may also be one of BOUNDS, or TRUE_CHANNEL."""

    label: str
    detector: str
    trials: int
    known_phase: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    panel: str = ""


@dataclass(frozen=True)
class Point:
    """One value of the parameter, and the scenario there."""

    x: float
    scenario: Scenario


@dataclass(frozen=True)
class Study:
    """A study file, checked. Trial t of every point and curve is frame t of the emulator with this `seed`."""

    name: str
    title: str
    metric: str
    parameter: str
    trials: int
    seed: int
    points: tuple[Point, ...]
    curves: tuple[Curve, ...]

    @property
    def frames(self) -> int:
        """How many frames it emulates."""
        return len(self.points) * self.most_trials

    @property
    def most_trials(self) -> int:
        """The trials of the curve that has most."""
        return max(curve.trials for curve in self.curves)

    @property
    def scores(self) -> int:
        """The trials of all curves at all points."""
        return len(self.points) * sum(curve.trials for curve in self.curves)

    @property
    def decodes(self) -> bool:
        """Whether its metric needs the packets."""
        return self.metric in ("packet_loss", "throughput")

    def with_trials(self, trials: int) -> Self:
        """The same study, with this many trials for every curve."""
        return replace(self, trials=trials, curves=tuple(replace(curve, trials=trials) for curve in self.curves))

    def quick(self) -> Self:
        """A few trials, without the curves that ask for fewer than the study does: those are the slow ones."""
        fast = tuple(curve for curve in self.curves if curve.trials >= self.trials) or self.curves
        return replace(self, curves=fast).with_trials(min(max(self.trials // _QUICK_SHARE, 3), self.trials))


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file."""
    path = Path(path)
    document = read_toml(path)
    try:
        check_tables(document, (*TABLES, "sweep", "curve"))
        sweep = table(document, "sweep")
        check_names("[sweep] key", sweep, ("title", "metric", "parameter", "values", "trials", "seed"))
        metric, parameter, values = sweep.get("metric", "nmse"), sweep.get("parameter"), sweep.get("values")
        check_names("metric", [metric], METRICS)
        if not isinstance(parameter, str) or not isinstance(values, list) or not values:
            raise InputError('[sweep] needs a parameter, such as "simulation.snr_db", and a list of values')
        if len(values) > _MOST_VALUES:
            raise InputError(f"[sweep] has {len(values):,} values; the limit is {_MOST_VALUES:,}")
        trials = _trials(sweep.get("trials", 100))
        points = tuple(_point(document, parameter, value, path.parent) for value in values)
        curves = _curves(document.get("curve"), trials, metric)
        seed = check_integer("seed", sweep.get("seed", 0))
        return Study(path.stem, str(sweep.get("title", path.stem)), metric, parameter, trials, seed, points, curves)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _trials(value: Any) -> int:
    """A count, which TOML makes a float if it is written as 1e4."""
    return check_integer("trials", int(value) if isinstance(value, float) and value.is_integer() else value, 1)


def _point(document: Mapping[str, Any], parameter: str, value: Any, folder: Path) -> Point:
    name, _, key = parameter.partition(".")
    check_names("table in the parameter", [name], TABLES)
    changed = table(document, name) | {key: value}
    if parameter == "link.pilot_bins":  # a short pilot cannot span the whole guard
        changed["guard_bins"] = min(
            changed.get("guard_bins", Scenario().link.guard_bins), check_integer(key, value, 1) - 1
        )
    scenario = parse_scenario({**document, name: changed}, folder)
    x = scenario.link.antennas if parameter == "link.array" else value
    if not isinstance(x, int | float):
        raise InputError(f"the values of {parameter} are not numbers, so they cannot be plotted")
    return Point(x, scenario)


def _curves(tables: Any, trials: int, metric: str) -> tuple[Curve, ...]:
    if not isinstance(tables, list) or not tables or not all(isinstance(entry, dict) for entry in tables):
        raise InputError("a study needs at least one [[curve]]")
    curves = []
    for entry in tables:
        check_names("[[curve]] key", entry, ("label", "detector", "trials", "known_phase", "options", "panel"))
        detector, options = str(entry.get("detector")), table(entry, "options")
        if detector in BOUNDS and metric != "nmse":
            raise InputError(f"{detector} is a bound on nmse, not on {metric}")
        if detector not in (*BOUNDS, TRUE_CHANNEL):
            forget_if_edited(digests(user_modules(detector)))
            make_detector(detector, **options)
        own_trials = _trials(entry.get("trials", trials))
        known_phase = check_flag("known_phase", entry.get("known_phase", False))
        label, panel = str(entry.get("label", detector)), str(entry.get("panel", ""))
        curves.append(Curve(label, detector, own_trials, known_phase, options, panel))
    if len({(curve.panel, curve.label) for curve in curves}) < len(curves):
        raise InputError("two curves have the same label")
    return tuple(curves)

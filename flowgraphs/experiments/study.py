"""A study: one scenario, one parameter that varies, and the curves to compare. See docs/experiments.md."""

import inspect
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

from blocks.files.link_file import TABLES, check_tables, read_toml, table
from blocks.receiver.chain import receiver_stages
from blocks.runtime.user_code import digests, forget_if_edited, user_modules
from flowgraphs.experiments.curve import (
    BOUNDS,
    IDEALS,
    OPTION_TABLES,
    SUM_CAPACITY,
    Curve,
    check_trials,
    files_named,
    located,
    parse_curves,
)
from flowgraphs.experiments.emulation import is_stream, own_transmitter, world_of
from flowgraphs.experiments.own_receiver import OwnReceiver
from flowgraphs.scenario import Scenario, parse_scenario
from otfs_dsp import InputError
from otfs_dsp.detectors import make_detector
from otfs_dsp.errors import check_integer, check_names
from otfs_dsp.naming import import_name

STUDIES = Path(__file__).with_name("studies")
PAPER_STUDIES = {name: STUDIES / f"{name}.toml" for name in ("kernels", "snr", "antennas", "overhead", "detection")}
PACKET_STUDIES = {name: STUDIES / f"{name}.toml" for name in ("packets-snr", "packets-load", "packets-pass")}
CROWD_STUDIES = {"detection-load": STUDIES / "detection-load.toml"}
SHIPPED_STUDIES = PAPER_STUDIES | PACKET_STUDIES | CROWD_STUDIES | {"ofdm": STUDIES / "ofdm.toml"}
PACKET_METRICS = ("packet_loss", "throughput")
METRICS = ("nmse", "error_probability", *PACKET_METRICS, "ber")

_SYNONYMS = ("load", "messages_per_s"), ("snr_db", "ebn0_db")  # keys of [simulation] that give one quantity
_MAX_VALUES = 10_000
_QUICK_SHARE = 50  # a quick run has one in this many of the trials


@dataclass(frozen=True)
class Point:
    """The scenario at one `value` of the parameter. `x` stands for that: a number, or else text."""

    x: float | str
    scenario: Scenario
    value: Any = None


@dataclass(frozen=True)
class Study:
    """A study file, checked. Trial t of every point and curve is frame t of the emulator with this `seed`.

    `inputs` are that file, and those that it names.
    """

    name: str
    title: str
    metric: str
    parameter: str
    trials: int
    seed: int
    points: tuple[Point, ...]
    curves: tuple[Curve, ...]
    inputs: tuple[Path, ...] = ()
    xlabel: str = ""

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
        return self.metric in PACKET_METRICS

    def curves_at(self, point: Point) -> tuple[Curve, ...]:
        """The curves, with their option's value there if that is what is swept.

        It is swept in each curve whose stage has an option of that name.
        """
        name, _, key = self.parameter.partition(".")
        if name not in OPTION_TABLES:
            return self.curves
        able = [curve for curve in self.curves if getattr(curve, OPTION_TABLES[name]) not in (None, *IDEALS)]
        swept = [curve for curve in able if key in getattr(curve, name) or _takes(curve, name, key)] or able
        if not swept:
            raise InputError(f"no curve takes {name}, so {self.parameter} cannot be swept")
        return tuple(
            replace(curve, **{name: getattr(curve, name) | {key: point.value}}) if curve in swept else curve
            for curve in self.curves
        )

    def with_trials(self, trials: int) -> Self:
        """The same study, with this many trials for every curve."""
        trials = check_trials(trials)
        return replace(self, trials=trials, curves=tuple(replace(curve, trials=trials) for curve in self.curves))

    def quick(self) -> Self:
        """A few trials, without the curves that ask for fewer than the study does: those are the slow ones."""
        fast = tuple(curve for curve in self.curves if curve.trials >= self.trials) or self.curves
        return replace(self, curves=fast).with_trials(min(max(self.trials // _QUICK_SHARE, 3), self.trials))


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file. The modules that it names are imported, to check them."""
    path = Path(path)
    document = read_toml(path)
    try:
        check_tables(document, (*TABLES, "sweep", "curve"))
        sweep = table(document, "sweep")
        check_names("[sweep] key", sweep, ("title", "metric", "parameter", "values", "trials", "seed", "xlabel"))
        metric = sweep.get("metric", "nmse")
        check_names("metric", [metric], METRICS)
        trials = check_trials(sweep.get("trials", 100))
        study = Study(
            name=path.stem,
            title=str(sweep.get("title", path.stem)),
            metric=metric,
            parameter=sweep.get("parameter", ""),
            trials=trials,
            seed=check_integer("seed", sweep.get("seed", 0)),
            points=_points(document, sweep.get("parameter"), sweep.get("values"), path.parent),
            curves=parse_curves(document.get("curve"), trials, path.parent),
            inputs=(path, *files_named(document, path.parent)),
            xlabel=str(sweep.get("xlabel", "")),
        )
        _check_curves(study)
        return study
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _takes(curve: Curve, options: str, key: str) -> bool:
    """Whether the stage behind one of a curve's OPTION_TABLES declares an option."""
    name = getattr(curve, OPTION_TABLES[options])
    stage = import_name("stage", name) if ":" in name else make_detector(name)
    return hasattr(stage, key) or key in inspect.signature(stage).parameters


def _points(document: Mapping[str, Any], parameter: Any, values: Any, folder: Path) -> tuple[Point, ...]:
    """Values that are no numbers, or that the same number would stand for, are told apart by their text."""
    if not isinstance(parameter, str) or not isinstance(values, list) or not values:
        raise InputError('[sweep] needs a parameter, such as "simulation.snr_db", and a list of values')
    if len(values) > _MAX_VALUES:
        raise InputError(f"[sweep] has {len(values):,} values; the limit is {_MAX_VALUES:,}")
    scenarios = [_scenario(document, parameter, value, folder) for value in values]
    places = values
    if parameter == "link.array":
        places = [scenario.link.antennas for scenario in scenarios]
    elif parameter == "link.code_rate":
        places = [float(Fraction(scenario.link.code_rate)) for scenario in scenarios]
    if not all(type(x) in (int, float) for x in places) or len(set(places)) < len(places):
        places = [value if isinstance(value, str) else json.dumps(value, default=str) for value in values]
    if repeated := [value for index, value in enumerate(values) if value in values[:index]]:
        raise InputError(f"[sweep] has the value {repeated[0]!r:.40} twice")
    return tuple(map(Point, places, scenarios, (located(value, folder) for value in values)))


def _scenario(document: Mapping[str, Any], parameter: str, value: Any, folder: Path) -> Scenario:
    """The scenario of a document in which the parameter has this value."""
    name, _, key = parameter.partition(".")
    check_names("table in the parameter", [name], (*TABLES, *OPTION_TABLES))
    if name in OPTION_TABLES:
        return parse_scenario(document, folder)
    replaced = next((keys for keys in _SYNONYMS if name == "simulation" and key in keys), ())
    changed = {other: given for other, given in table(document, name).items() if other not in replaced} | {key: value}
    if parameter == "link.pilot_bins":  # a short pilot cannot span the whole guard
        guard_bins = changed.get("guard_bins", Scenario().link.guard_bins)
        changed["guard_bins"] = min(guard_bins, check_integer(key, value, 1) - 1)
    return parse_scenario({**document, name: changed}, folder)


def _check_curves(study: Study) -> None:
    """Refuse now what would fail at some point of the run."""
    for curve in study.curves:
        if curve.detector in BOUNDS and study.metric != "nmse":
            raise InputError(f"{curve.detector} is a bound on nmse, not on {study.metric}")
        if curve.detector == SUM_CAPACITY and not study.decodes:
            raise InputError(f"{curve.detector} is a bound on {' or '.join(PACKET_METRICS)}, not on {study.metric}")
        for name in curve.names:
            forget_if_edited(digests(user_modules(name)))
    is_of_options = study.parameter.partition(".")[0] in OPTION_TABLES
    kinds = {
        (point.scenario.link, is_stream(point.scenario), is_of_options and point.x): point for point in study.points
    }
    for point in kinds.values():
        for curve in study.curves_at(point):
            _check_suits(world_of(point.scenario, curve), curve)


def _check_suits(scenario: Scenario, curve: Curve) -> None:
    """Build a curve's stages for a scenario."""
    if is_stream(scenario) and (curve.known_phase or curve.detector in IDEALS):
        what = "known_phase" if curve.known_phase else curve.detector
        raise InputError(f"{what} needs frames at the link's rate, and this scenario gives a stream")
    transmitter, channel = scenario.emulator()
    if curve.transmitter:
        own_transmitter(curve, transmitter)
    if curve.receiver:
        OwnReceiver(curve, channel)
    elif curve.detector not in IDEALS:
        make_detector(curve.detector, **curve.options)
        receiver_stages(channel.output, detector=curve.detector, options=curve.options, decode=False)

"""A study: one scenario, one parameter that varies, and the detectors to compare. See docs/experiments.md."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

from blocks import Domain
from blocks.files.link_file import TABLES, check_tables, read_toml, table
from blocks.receiver.chain import receiver_stages
from blocks.runtime.user_code import digests, forget_if_edited, user_modules
from flowgraphs.experiments.own_receiver import OwnReceiver
from flowgraphs.scenario import Scenario, parse_scenario
from otfs_dsp import InputError
from otfs_dsp.detectors import make_detector
from otfs_dsp.errors import check_flag, check_integer, check_names
from otfs_dsp.link import GMSK_CODE_RATES

STUDIES = Path(__file__).with_name("studies")
PAPER_STUDIES = {name: STUDIES / f"{name}.toml" for name in ("kernels", "snr", "antennas", "overhead", "detection")}
PACKET_STUDIES = {name: STUDIES / f"{name}.toml" for name in ("packets-snr", "packets-load", "packets-pass")}
CROWD_STUDIES = {"detection-load": STUDIES / "detection-load.toml"}
PACKET_METRICS = ("packet_loss", "throughput")
METRICS = ("nmse", "error_probability", *PACKET_METRICS)
BOUNDS = ("support-bound", "parametric-bound")
TRUE_CHANNEL = "true-channel"
SUM_CAPACITY = "sum-capacity"
IDEALS = (*BOUNDS, TRUE_CHANNEL, SUM_CAPACITY)
"""Curves that are worked out from the truth."""

_TRAFFIC_KEYS = ("load", "messages_per_s")  # two ways to give one quantity
_MAX_VALUES = 10_000
_QUICK_SHARE = 50  # a quick run has one in this many of the trials


@dataclass(frozen=True)
class Curve:
    """One line of a plot. It has either a `detector`, which may be one of IDEALS, or a user's whole `receiver`.

    A `code_rate` replaces the link's.
    """

    label: str
    detector: str
    trials: int
    known_phase: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    panel: str = ""
    code_rate: str | None = None
    receiver: str | None = None

    @property
    def algorithm(self) -> str:
        """The name of its receiver or detector."""
        return self.receiver or self.detector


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
        return self.metric in PACKET_METRICS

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
        metric = sweep.get("metric", "nmse")
        parameter = sweep.get("parameter")
        values = sweep.get("values")
        check_names("metric", [metric], METRICS)
        if not isinstance(parameter, str) or not isinstance(values, list) or not values:
            raise InputError('[sweep] needs a parameter, such as "simulation.snr_db", and a list of values')
        if len(values) > _MAX_VALUES:
            raise InputError(f"[sweep] has {len(values):,} values; the limit is {_MAX_VALUES:,}")
        trials = _trials(sweep.get("trials", 100))
        points = tuple(_point(document, parameter, value, path.parent) for value in values)
        curves = _curves(document.get("curve"), trials, metric)
        for scenario in {(point.scenario.link, is_stream(point.scenario)): point.scenario for point in points}.values():
            for curve in curves:
                _check_suits(scenario, curve)
        seed = check_integer("seed", sweep.get("seed", 0))
        return Study(path.stem, str(sweep.get("title", path.stem)), metric, parameter, trials, seed, points, curves)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def is_stream(scenario: Scenario) -> bool:
    """Whether its emulator gives a stream, in which the receiver has to find the frames or bursts."""
    return scenario.emulator()[1].output.domain is Domain.STREAM


def _check_suits(scenario: Scenario, curve: Curve) -> None:
    """Refuse now what would fail at that point of the run."""
    if is_stream(scenario) and (curve.known_phase or curve.detector in IDEALS):
        what = "known_phase" if curve.known_phase else curve.detector
        raise InputError(f"{what} needs frames at the link's rate, and this scenario gives a stream")
    emulated = scenario.emulator()[1].output
    if curve.receiver:
        OwnReceiver(curve.receiver, curve.options, emulated)
    elif curve.detector not in IDEALS:
        receiver_stages(emulated, detector=curve.detector, options=curve.options, decode=False)


def _trials(value: Any) -> int:
    """A count, which TOML makes a float if it is written as 1e4."""
    return check_integer("trials", int(value) if isinstance(value, float) and value.is_integer() else value, 1)


def _point(document: Mapping[str, Any], parameter: str, value: Any, folder: Path) -> Point:
    """The scenario of a document in which the parameter has this value."""
    name, _, key = parameter.partition(".")
    check_names("table in the parameter", [name], TABLES)
    changed = table(document, name) | {key: value}
    if name == "simulation" and key in _TRAFFIC_KEYS:
        changed = {other: given for other, given in changed.items() if other == key or other not in _TRAFFIC_KEYS}
    if parameter == "link.pilot_bins":  # a short pilot cannot span the whole guard
        changed["guard_bins"] = min(
            changed.get("guard_bins", Scenario().link.guard_bins), check_integer(key, value, 1) - 1
        )
    scenario = parse_scenario({**document, name: changed}, folder)
    as_numbers = {"link.array": scenario.link.antennas, "link.code_rate": float(Fraction(scenario.link.code_rate))}
    x = as_numbers.get(parameter, value)
    if not isinstance(x, int | float):
        raise InputError(f"the values of {parameter} are not numbers, so they cannot be plotted")
    return Point(x, scenario)


def _curves(tables: Any, trials: int, metric: str) -> tuple[Curve, ...]:
    if not isinstance(tables, list) or not tables or not all(isinstance(entry, dict) for entry in tables):
        raise InputError("a study needs at least one [[curve]]")
    curves = tuple(_curve(entry, trials, metric) for entry in tables)
    if len({(curve.panel, curve.label) for curve in curves}) < len(curves):
        raise InputError("two curves have the same label; give each a `label` of its own")
    return curves


def _curve(entry: dict[str, Any], trials: int, metric: str) -> Curve:
    """One [[curve]] table, checked. `trials` is the study's count."""
    check_names("[[curve]] key", entry, [item.name for item in fields(Curve)])
    if ("detector" in entry) == ("receiver" in entry):
        raise InputError("a [[curve]] needs either a detector or a receiver")
    algorithm = str(entry.get("receiver", entry.get("detector")))
    curve = Curve(
        label=str(entry.get("label", algorithm)),
        detector=algorithm if "detector" in entry else "",
        trials=_trials(entry.get("trials", trials)),
        known_phase=check_flag("known_phase", entry.get("known_phase", False)),
        options=table(entry, "options"),
        panel=str(entry.get("panel", "")),
        code_rate=entry.get("code_rate"),
        receiver=algorithm if "receiver" in entry else None,
    )
    if curve.detector in BOUNDS and metric != "nmse":
        raise InputError(f"{algorithm} is a bound on nmse, not on {metric}")
    if curve.detector == SUM_CAPACITY and metric not in PACKET_METRICS:
        raise InputError(f"{algorithm} is a bound on {' or '.join(PACKET_METRICS)}, not on {metric}")
    if "code_rate" in entry:
        check_names("code_rate", [curve.code_rate], GMSK_CODE_RATES)
    if "receiver" in entry and (":" not in algorithm or curve.known_phase):
        raise InputError('a receiver is named as "module:name", and takes no known_phase')
    forget_if_edited(digests(user_modules(algorithm)))
    if "detector" in entry and algorithm not in IDEALS:
        make_detector(algorithm, **curve.options)
    return curve

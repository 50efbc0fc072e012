"""A study's results: a table with 95% confidence intervals, its plot, and the parameters that made them."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import betaincinv, stdtrit

from blocks.files.whole_file import replacing, write_text
from blocks.runtime.project_code import project_digest
from flowgraphs.experiments.study import SUM_CAPACITY, Study
from flowgraphs.experiments.text import cell
from flowgraphs.scenario import Scenario
from otfs_dsp import SatellitePass, Score
from otfs_dsp.capacity import bits_a_cell
from otfs_dsp.metrics import decibels

FORMAT_VERSION = 1
_TAIL = 0.025  # on each side of a 95% interval
_COUNTS = "misses", "false_alarms", "wrong_payloads"

Scores = Sequence[Sequence[Sequence[Score]]]
"""[point][curve][trial]."""


def describe(scenario: Scenario) -> dict[str, Any]:
    """Every parameter of a scenario, defaults included.

    Stored trials are found by a hash of this, so a key that the first release lacked is left out unless it is in use.
    """
    transmitter, _ = scenario.emulator()
    propagation = scenario.propagation
    later = {"load": transmitter.load, "sample_rate": scenario.sample_rate}
    return {
        "link": scenario.link.to_dict() | {"pilots_sha256": scenario.link.pilots_sha256},
        "simulation": {"active": transmitter.active, "snr_db": float(scenario.snr_db)}
        | {key: float(value) for key, value in later.items() if value is not None},
        "propagation": propagation.to_dict() if isinstance(propagation, SatellitePass) else asdict(propagation),
        "impairments": scenario.impairments.to_dict(),
    }


def estimate(metric: str, trials: Sequence[Score]) -> tuple[float, float, float]:
    """A metric over some trials, and its 95% interval; NaN where the trials do not give one.

    NMSE is in dB, with Student's interval for the logarithm of the mean. Probabilities have Clopper and Pearson's.
    Throughput is in packets a frame time, with Student's.
    """
    total = sum(trials, Score())
    if metric == "error_probability":
        return proportion(total.misses + total.false_alarms, total.decisions)
    if metric == "packet_loss":
        lost = sum(max(trial.packets_sent - trial.packets_received, 0) for trial in trials)
        return proportion(lost, total.packets_sent)
    if metric == "throughput":
        rates = np.array([trial.packets_received / trial.frames for trial in trials])
        margin = _margin(rates) if len(rates) > 1 else np.nan
        return rates.mean(), np.maximum(rates.mean() - margin, 0), rates.mean() + margin
    values = np.array([trial.nmse_sum for trial in trials if trial.active_frames])
    if len(values) < 2 or not values.any():
        return np.nan if total.nmse_db is None else total.nmse_db, np.nan, np.nan
    centre = decibels(values.mean())
    margin = 10 / np.log(10) * _margin(values) / values.mean()
    return centre, centre - margin, centre + margin


def _margin(values: np.ndarray) -> float:
    """Half of Student's 95% interval for the mean."""
    return stdtrit(len(values) - 1, 1 - _TAIL) * values.std(ddof=1) / np.sqrt(len(values))


def proportion(events: int, chances: int) -> tuple[float, float, float]:
    """events / chances, and its exact 95% interval."""
    if not chances:
        return np.nan, np.nan, np.nan
    low = betaincinv(events, chances - events + 1, _TAIL) if events else 0.0
    high = betaincinv(events + 1, chances - events, 1 - _TAIL) if events < chances else 1.0
    return events / chances, low, high


def write_results(study: Study, trials: Scores, folder: Path, inherited: Mapping[str, int] | None = None) -> list[Path]:
    """Write NAME.csv, NAME.png and NAME.json. `inherited` is how many of the trials each earlier release ran."""
    from flowgraphs.experiments.plot import plot_study  # matplotlib is slow to import

    table, picture, parameters = (folder / f"{study.name}{suffix}" for suffix in (".csv", ".png", ".json"))
    estimates = np.array([[estimate(study.metric, scores) for scores in row] for row in trials])
    bits = _bits_a_cell(study, trials) if any(curve.detector == SUM_CAPACITY for curve in study.curves) else None
    _write_table(table, study, trials, estimates, bits)
    _write_parameters(parameters, study, inherited or {})
    notes = [f"{count} of {study.scores} trials are from leo-otfs {name}" for name, count in (inherited or {}).items()]
    plot_study(replace(study, title="\n".join([study.title, *notes])), estimates, picture, bits)
    return [table, picture, parameters]


def _write_table(path: Path, study: Study, trials: Scores, estimates: np.ndarray, bits: np.ndarray | None) -> None:
    """A row for each curve and point. `estimates` and `bits` are [point, curve, (value, low, high)]."""
    metric = "nmse_db" if study.metric == "nmse" else study.metric
    heading = ["panel", "curve", study.parameter, "trials", metric, "low", "high", *_COUNTS]
    with replacing(path) as raw, io.TextIOWrapper(raw, "utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(heading if bits is None else [*heading, "bits_a_cell"])
        for c, curve in enumerate(study.curves):
            for p, point in enumerate(study.points):
                total = sum(trials[p][c], Score())
                row = [cell(curve.panel), cell(curve.label), point.x, len(trials[p][c])]
                row += [f"{value:.5g}" for value in estimates[p, c]]
                row += [getattr(total, name) for name in _COUNTS]
                writer.writerow(row if bits is None else [*row, f"{bits[p, c, 0]:.4g}"])


def _write_parameters(path: Path, study: Study, inherited: Mapping[str, int]) -> None:
    record = {
        "version": FORMAT_VERSION,
        "software": {name: version(name) for name in ("leo-otfs", "numpy", "numba", "scipy")},
        "code": project_digest(),
        "inherited_trials": dict(inherited),
        **{name: getattr(study, name) for name in ("title", "metric", "parameter", "seed")},
        "curves": [asdict(curve) for curve in study.curves],
        "points": [{"x": point.x} | describe(point.scenario) for point in study.points],
    }
    write_text(path, json.dumps(record, indent=1, default=str) + "\n")


def _bits_a_cell(study: Study, trials: Scores) -> np.ndarray:
    """The throughput in the unit that code rates and the sum capacity share: [point, curve, (value, low, high)]."""
    links = [point.scenario.link for point in study.points]
    bits = [
        [bits_a_cell(replace(link, code_rate=c.code_rate or link.code_rate)) for c in study.curves] for link in links
    ]
    packets = np.array([[estimate("throughput", scores) for scores in row] for row in trials])
    return packets * np.array(bits)[..., None]

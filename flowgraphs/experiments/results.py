"""A study's results: a table with 95% confidence intervals, its plot, and the parameters that made them."""

import csv
import io
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
from scipy.special import betaincinv, stdtrit

from blocks.files.whole_file import replacing, write_text
from blocks.report.style import import_matplotlib
from blocks.runtime.project_code import project_digest
from flowgraphs.experiments.curve import OPTION_TABLES, SUM_CAPACITY
from flowgraphs.experiments.description import as_json, describe
from flowgraphs.experiments.study import Study
from flowgraphs.experiments.text import cell
from otfs_dsp import Score
from otfs_dsp.capacity import bits_a_cell
from otfs_dsp.errors import check_names
from otfs_dsp.metrics import decibels

log = logging.getLogger("otfs")

FORMAT_VERSION = 1
PICTURE_FORMATS = "png", "pdf", "svg"
_TAIL = 0.025  # on each side of a 95% interval
_COUNTS = "misses", "false_alarms", "wrong_payloads"

Scores = Sequence[Sequence[Sequence[Score]]]
"""[point][curve][trial]."""


def estimate(metric: str, trials: Sequence[Score]) -> tuple[float, float, float]:
    """A metric over some trials, and its 95% interval; NaN where the trials do not give one.

    NMSE is in dB, with Student's interval for the logarithm of the mean. Probabilities have Clopper and Pearson's.
    Throughput is in packets a frame time, with Student's. Bit errors cluster, and have the wider of the two.
    """
    total = sum(trials, Score())
    if metric == "error_probability":
        return proportion(total.misses + total.false_alarms, total.decisions)
    if metric == "packet_loss":
        lost = sum(max(trial.packets_sent - trial.packets_received, 0) for trial in trials)
        return proportion(lost, total.packets_sent)
    if metric == "ber":
        return _bit_error_rate(trials)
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


def _bit_error_rate(trials: Sequence[Score]) -> tuple[float, float, float]:
    errors, bits = np.array([(trial.bit_errors, trial.bits) for trial in trials]).T
    rate, low, high = proportion(errors.sum(), bits.sum())
    if len(trials) < 2 or not rate > 0:
        return rate, low, high
    factor = np.exp(_margin(errors - rate * bits) / errors.mean())
    return rate, min(low, rate / factor), min(max(high, rate * factor), 1)


def _margin(values: np.ndarray) -> float:
    """Half of Student's 95% interval for the mean."""
    return stdtrit(len(values) - 1, 1 - _TAIL) * values.std(ddof=1) / np.sqrt(len(values))


def proportion(events: float, chances: float) -> tuple[float, float, float]:
    """events / chances, and its exact 95% interval."""
    if not chances:
        return np.nan, np.nan, np.nan
    low = betaincinv(events, chances - events + 1, _TAIL) if events else 0.0
    high = betaincinv(events + 1, chances - events, 1 - _TAIL) if events < chances else 1.0
    return events / chances, low, high


def result_files(study: Study, folder: Path, picture_format: str) -> list[Path]:
    """NAME.csv, the plot, and NAME.json."""
    check_names("format", [picture_format], PICTURE_FORMATS)
    return [folder / f"{study.name}.{suffix}" for suffix in ("csv", picture_format, "json")]


def write_results(
    study: Study, trials: Scores, files: Sequence[Path], inherited: Mapping[str, int], keys: Sequence[str]
) -> None:
    """Write the `result_files`. `inherited` is how many trials each earlier release ran, and `keys` those of all."""
    import_matplotlib()
    from flowgraphs.experiments.plot import plot_study  # matplotlib is slow to import

    table, picture, parameters = files
    estimates = np.array([[estimate(study.metric, scores) for scores in row] for row in trials])
    _warn_if_empty_or_flat(study, trials, estimates)
    bits = _bits_a_cell(study, trials) if any(curve.detector == SUM_CAPACITY for curve in study.curves) else None
    _write_table(table, study, trials, estimates, bits)
    _write_parameters(parameters, study, inherited, keys)
    notes = [f"{count} of {study.scores} trials are from leo-otfs {name}" for name, count in inherited.items()]
    plot_study(replace(study, title="\n".join([study.title, *notes])), estimates, picture, bits)


def _warn_if_empty_or_flat(study: Study, trials: Scores, estimates: np.ndarray) -> None:
    for c, curve in enumerate(study.curves):
        if gaps := int(np.isnan(estimates[:, c, 0]).sum()):
            log.warning(
                "%s has no %s at %d points, where nothing that counts was sent", curve.label, study.metric, gaps
            )
    level = [curve.label for c, curve in enumerate(study.curves) if all(row[c] == trials[0][c] for row in trials)]
    has_baselines = study.parameter.partition(".")[0] in OPTION_TABLES and len(level) < len(study.curves)
    if len(trials) > 1 and level and not has_baselines:
        log.warning("%s had no effect on the score of any trial of %s", study.parameter, ", ".join(level))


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
                row = [cell(curve.panel), cell(curve.label), cell(str(point.x)), len(trials[p][c])]
                row += [f"{value:.5g}" for value in estimates[p, c]]
                row += [getattr(total, name) for name in _COUNTS]
                writer.writerow(row if bits is None else [*row, f"{bits[p, c, 0]:.4g}"])


def _write_parameters(path: Path, study: Study, inherited: Mapping[str, int], keys: Sequence[str]) -> None:
    record = {
        "version": FORMAT_VERSION,
        "software": {name: version(name) for name in ("leo-otfs", "numpy", "numba", "scipy")},
        "code": project_digest(),
        "inherited_trials": dict(inherited),
        **{name: getattr(study, name) for name in ("title", "metric", "parameter", "seed")},
        "curves": [asdict(curve) for curve in study.curves],
        "points": [{"x": point.x} | describe(point.scenario) for point in study.points],
        "keys": list(keys),
    }
    write_text(path, json.dumps(record, indent=1, default=as_json) + "\n")


def _bits_a_cell(study: Study, trials: Scores) -> np.ndarray:
    """The throughput in the unit that code rates and the sum capacity share: [point, curve, (value, low, high)]."""
    links = [point.scenario.link for point in study.points]
    bits = [
        [bits_a_cell(replace(link, code_rate=c.code_rate or link.code_rate)) for c in study.curves] for link in links
    ]
    packets = np.array([[estimate("throughput", scores) for scores in row] for row in trials])
    return packets * np.array(bits)[..., None]

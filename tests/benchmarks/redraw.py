"""Draw the published plots of the shipped studies again from their tables: python -m tests.benchmarks.redraw."""

import csv
from dataclasses import replace

import numpy as np

from flowgraphs.experiments import load_study
from flowgraphs.experiments.plot import plot_study
from flowgraphs.experiments.study import SHIPPED_STUDIES
from tests.support import ROOT


def redraw(study, table):
    rows = list(csv.DictReader(table.read_text().splitlines()))
    by_curve = [[row for row in rows if (row["panel"], row["curve"]) == (c.panel, c.label)] for c in study.curves]
    assert all([float(row[study.parameter]) for row in own] == [p.x for p in study.points] for own in by_curve)

    def columns(*names):
        return np.array([[[float(row[name]) for name in names] for row in own] for own in by_curve]).swapaxes(0, 1)

    estimates = columns("nmse_db" if study.metric == "nmse" else study.metric, "low", "high")
    bits = columns(*["bits_a_cell"] * 3) if "bits_a_cell" in rows[0] else None  # the table keeps no interval for these
    curves = [replace(curve, trials=int(own[0]["trials"])) for curve, own in zip(study.curves, by_curve, strict=True)]
    plot_study(replace(study, curves=tuple(curves)), estimates, table.with_suffix(".png"), bits)


if __name__ == "__main__":
    for name, path in SHIPPED_STUDIES.items():
        redraw(load_study(path), ROOT / f"docs/results/{name}.csv")

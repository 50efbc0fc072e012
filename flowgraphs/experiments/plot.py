"""A study's plot. A detector keeps its colour from panel to panel, and from study to study."""

from collections import Counter
from dataclasses import replace
from itertools import product
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowgraphs.experiments.study import BOUNDS, IDEALS, SUM_CAPACITY, Curve, Study, is_stream
from flowgraphs.experiments.text import fonts_for, visible
from otfs_dsp.detectors import DETECTORS

_AXIS_LABELS = {
    "nmse": "NMSE (dB)",
    "error_probability": "Error probability",
    "packet_loss": "Packet loss",
    "throughput": "Packets delivered in a frame time",
    "bits_a_cell": "Bits delivered in a data cell",
    "simulation.load": "Load (bursts in a frame time)",
    "link.code_rate": "Code rate",
    "simulation.snr_db": "SNR (dB)",
    "simulation.active": "Active devices",
    "link.array": "Antennas",
    "link.pilot_bins": "Pilot bins",
}
_PROBABILITIES = ("error_probability", "packet_loss")
_TITLE_CHARACTERS = 22  # to two inches
_COLOURS = ("#0072b2", "#cc79a7", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#8c564b", "#7f7f7f")
_MARKERS = "osD^P<>X"


def plot_study(study: Study, estimates: np.ndarray, path: Path, bits: np.ndarray | None = None) -> None:
    """Draw [point, curve, (value, low, high)], with a panel for each that the curves name.

    With `bits` a cell in the same form, each panel has another beside it.
    """
    words = [study.title, *(curve.panel + curve.label for curve in study.curves)]
    families, missing = fonts_for("".join(words) + study.parameter)
    curves = tuple(replace(c, label=visible(c.label, missing), panel=visible(c.panel, missing)) for c in study.curves)
    metrics = {study.metric: estimates} if bits is None else {study.metric: estimates, "bits_a_cell": bits}
    with rc_context({"font.family": families, "text.usetex": False}):
        _figure(replace(study, title=visible(study.title, missing), curves=curves), metrics).savefig(path, dpi=100)


def _figure(study: Study, metrics: dict[str, np.ndarray]) -> Figure:
    panels = list(product(dict.fromkeys(curve.panel for curve in study.curves), metrics))
    figure = Figure(figsize=(2 + 4.2 * len(panels), 5.6), layout="constrained")
    lines_of_title = (fill(line, _TITLE_CHARACTERS * (1 + 2 * len(panels))) for line in study.title.splitlines())
    figure.suptitle("\n".join(lines_of_title), parse_math=False)
    names = list(dict.fromkeys([*DETECTORS, *(c.detector for c in study.curves if ":" in c.detector)]))
    x = np.array([point.x for point in study.points])
    unit = "trials" if any(is_stream(point.scenario) for point in study.points) else "frames"
    for (panel, metric), axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        uses: Counter[tuple[str, bool]] = Counter()
        shown = {c: curve for c, curve in enumerate(study.curves) if curve.panel == panel}
        lines = [_draw(axes, x, metrics[metric][:, c], metric, _style(shown[c], names, uses)) for c in shown]
        trials = sorted({curve.trials for curve in shown.values()})
        note = f"{' to '.join(map(str, dict.fromkeys([trials[0], trials[-1]])))} {unit} a point, 95% intervals"
        note += "\nhollow triangle: none seen, so the upper limit" if metric in _PROBABILITIES else ""
        axes.set_title("\n".join(filter(None, [panel, note])), fontsize="medium", parse_math=False)
        axes.set(xlabel=_AXIS_LABELS.get(study.parameter, study.parameter), ylabel=_AXIS_LABELS[metric])
        if len(x) <= 12 and x.dtype.kind == "i":
            axes.set_xticks(x)
        axes.grid(alpha=0.3)
        _legend(axes, lines, [curve.label for curve in shown.values()])
    return figure


def _legend(axes: Axes, lines: list[Any], labels: list[str]) -> None:
    """The labels go in afterwards: Matplotlib would drop one that starts with an underscore, and read $ as maths."""
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 2}
    legend = axes.legend(lines, ["label"] * len(lines), **place, fontsize="small", frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def _style(curve: Curve, names: list[str], uses: Counter[tuple[str, bool]]) -> dict[str, Any]:
    if curve.detector in IDEALS:
        return {
            "color": "black",
            "linestyle": "-." if curve.detector in (BOUNDS[0], SUM_CAPACITY) else ":",
            "zorder": 3,
        }
    index, variant = names.index(curve.detector), uses[curve.detector, curve.known_phase]
    uses[curve.detector, curve.known_phase] += 1
    colour = _COLOURS[index % len(_COLOURS)] if not variant else _COLOURS[(5 + variant) % len(_COLOURS)]
    marker = _MARKERS[(index + 5 * variant) % len(_MARKERS)]
    return {"color": colour, "linestyle": "--" if curve.known_phase else "-", "marker": marker, "markersize": 4}


def _draw(axes: Axes, x: np.ndarray, estimates: np.ndarray, metric: str, style: dict[str, Any]) -> Any:
    value, low, high = estimates.T
    if metric in _PROBABILITIES:
        axes.set_yscale("log")
        axes.plot(x[value == 0], high[value == 0], "v", color=style["color"], markerfacecolor="none")
        value = np.where(value > 0, value, np.nan)
    return axes.errorbar(x, value, [value - low, high - value], linewidth=1.3, elinewidth=0.8, capsize=2, **style)

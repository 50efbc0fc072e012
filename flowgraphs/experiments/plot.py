"""A study's plot. A detector keeps its colour from panel to panel, and from study to study."""

from collections import Counter
from dataclasses import replace
from itertools import count, product
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blocks.files.whole_file import replacing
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
    "simulation.messages_per_s": "Messages a second",
    "pass.min_elevation_deg": "Lowest elevation (degrees)",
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
_MAX_TICKS = 12
_MARKER_SIZES = 9, 4  # points: the first curve's and the last's. Hollow, they nest where curves coincide.
_ROW = 0.03  # of a panel's height: each curve's row in the band of points where nothing was seen
_MAX_BAND = 0.3


def plot_study(study: Study, estimates: np.ndarray, path: Path, bits: np.ndarray | None = None) -> None:
    """Draw [point, curve, (value, low, high)], with a panel for each that the curves name.

    With `bits` a cell in the same form, each panel has another beside it.
    """
    words = [study.title, *(curve.panel + curve.label for curve in study.curves)]
    families, missing = fonts_for("".join(words) + study.parameter)
    curves = tuple(replace(c, label=visible(c.label, missing), panel=visible(c.panel, missing)) for c in study.curves)
    metrics = {study.metric: estimates} if bits is None else {study.metric: estimates, "bits_a_cell": bits}
    with rc_context({"font.family": families, "text.usetex": False}), replacing(path) as file:
        _figure(replace(study, title=visible(study.title, missing), curves=curves), metrics).savefig(
            file, format=path.suffix[1:], dpi=100
        )


def _figure(study: Study, metrics: dict[str, np.ndarray]) -> Figure:
    """Panels of one metric share their vertical scale."""
    panels = list(product(dict.fromkeys(curve.panel for curve in study.curves), metrics))
    figure = Figure(figsize=(2 + 4.2 * len(panels), 5.6), layout="constrained")
    lines_of_title = (fill(line, _TITLE_CHARACTERS * (1 + 2 * len(panels))) for line in study.title.splitlines())
    figure.suptitle("\n".join(lines_of_title), parse_math=False)
    max_curves = max(Counter(curve.panel for curve in study.curves).values())
    styles = _styles(study.curves)
    first_of_metric: dict[str, Axes] = {}
    for place, (panel, metric) in enumerate(panels, 1):
        axes = figure.add_subplot(1, len(panels), place, sharey=first_of_metric.get(metric))
        first_of_metric.setdefault(metric, axes)
        shown = [c for c, curve in enumerate(study.curves) if curve.panel == panel]
        x = np.array([point.x for point in study.points])
        band = _scale_probabilities(axes, metrics[metric], max_curves) if metric in _PROBABILITIES else None
        lines = []
        for row, (c, size) in enumerate(zip(shown, np.linspace(*_MARKER_SIZES, len(shown)), strict=True)):
            style = {"markersize": size, "markerfacecolor": "none"} | styles[c]
            height = None if band is None else band * (1 - (row + 1) / (len(shown) + 1))
            lines.append(_draw(axes, x, metrics[metric][:, c], style, height))
        _label(axes, study, panel, metric)
        _legend(axes, lines, [study.curves[c].label for c in shown])
    return figure


def _scale_probabilities(axes: Axes, estimates: np.ndarray, curves: int) -> float:
    """Set a logarithmic scale, with a band below it for the points where no event was seen.

    Returns the band's share of the height. Drawn at their upper limits, those points would seem to follow a trend.
    """
    value, low, high = np.moveaxis(estimates, -1, 0)
    seen = value > 0
    bottom = 10 ** np.floor(np.log10(np.nanmin(low[seen] if seen.any() else np.append(high, 0.1))))
    top = 1.5
    band = min(_ROW * (curves + 1), _MAX_BAND) if (value == 0).any() else 0.0
    axes.set_yscale("log")
    axes.set_ylim(bottom * (bottom / top) ** (band / (1 - band)), top)
    decades = 10.0 ** np.arange(round(np.log10(bottom)), 1)
    axes.set_yticks(decades)
    axes.set_yticks(np.outer(decades[:-1], range(2, 10)).ravel(), [""] * (8 * len(decades[:-1])), minor=True)
    if band:
        axes.axhspan(axes.get_ylim()[0], bottom, color="0.92", zorder=0)
        axes.text(-0.015, band / 2, "none\nseen", transform=axes.transAxes, ha="right", va="center", fontsize="small")
    return band


def _label(axes: Axes, study: Study, panel: str, metric: str) -> None:
    """A panel's title, axes and grid."""
    trials = sorted({curve.trials for curve in study.curves if curve.panel == panel})
    counts = " to ".join(map(str, dict.fromkeys([trials[0], trials[-1]])))
    unit = "trials" if any(is_stream(point.scenario) for point in study.points) else "frames"
    title = "\n".join(filter(None, [panel, f"{counts} {unit} a point, 95% intervals"]))
    axes.set_title(title, fontsize="medium", parse_math=False)
    axes.set(xlabel=_AXIS_LABELS.get(study.parameter, study.parameter), ylabel=_AXIS_LABELS[metric])
    x = np.array([point.x for point in study.points])
    if len(x) <= _MAX_TICKS and x.dtype.kind == "i":
        axes.set_xticks(x)
    axes.grid(alpha=0.3)


def _legend(axes: Axes, lines: list[Any], labels: list[str]) -> None:
    """The labels go in afterwards: Matplotlib would drop one that starts with an underscore, and read $ as maths."""
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "ncols": 2}
    legend = axes.legend(lines, ["label"] * len(lines), **place, fontsize="small", frameon=False, handlelength=4)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def _styles(curves: tuple[Curve, ...]) -> list[dict[str, Any]]:
    """Each curve's line. Each of our detectors has its own colour; a variant of one, or a user's, gets a spare."""
    taken = {DETECTORS.index(curve.detector) for curve in curves if curve.detector in DETECTORS}
    spare = (index for index in count() if index not in taken)
    indices: dict[tuple[str, bool], dict[str, int]] = {}  # by detector and known_phase, and then by label
    styles: list[dict[str, Any]] = []
    for curve in curves:
        if curve.detector in IDEALS:
            dashes = "-." if curve.detector in (BOUNDS[0], SUM_CAPACITY) else ":"
            styles.append({"color": "black", "linestyle": dashes, "marker": ".", "markersize": 3, "zorder": 3})
            continue
        by_label = indices.setdefault((curve.algorithm, curve.known_phase), {})
        if curve.label not in by_label:
            has_own_colour = curve.detector in DETECTORS and not by_label
            by_label[curve.label] = DETECTORS.index(curve.detector) if has_own_colour else next(spare)
        index = by_label[curve.label]
        colour = _COLOURS[index % len(_COLOURS)]
        marker = _MARKERS[(index + index // len(_COLOURS)) % len(_MARKERS)]
        dashes = "--" if curve.known_phase else "-"
        styles.append({"color": colour, "linestyle": dashes, "marker": marker})
    return styles


def _draw(axes: Axes, x: np.ndarray, estimates: np.ndarray, style: dict[str, Any], zero_height: float | None) -> Any:
    """One curve [point, (value, low, high)]. A probability of 0 is marked at `zero_height`, a share of the panel's."""
    value, low, high = estimates.T
    if zero_height is not None:
        heights = np.where(value == 0, zero_height, np.nan)
        thin: dict[str, Any] = style | {"markersize": 5, "linewidth": 0.8}
        axes.plot(x, heights, **thin, transform=axes.get_xaxis_transform())
        value = np.where(value > 0, value, np.nan)
    return axes.errorbar(x, value, [value - low, high - value], linewidth=1.3, elinewidth=0.8, capsize=2, **style)

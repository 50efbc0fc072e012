"""A study's plot. A detector keeps its colour from panel to panel, and from study to study."""

import math
from collections import Counter
from dataclasses import replace
from itertools import count, product
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blocks.files.whole_file import replacing
from blocks.report.style import own_style
from flowgraphs.experiments.curve import BOUNDS, IDEALS, SUM_CAPACITY, Curve
from flowgraphs.experiments.emulation import is_stream
from flowgraphs.experiments.study import Study
from flowgraphs.experiments.text import fonts_for, visible
from otfs_dsp.detectors import DETECTORS

_AXIS_LABELS = {
    "nmse": "NMSE (dB)",
    "error_probability": "Error probability",
    "packet_loss": "Packet loss",
    "ber": "Bit error rate",
    "simulation.ebn0_db": "Eb/N0 (dB)",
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
_PROBABILITIES = ("error_probability", "packet_loss", "ber")
_TITLE_CHARACTERS = 105  # to an inch, at a font size of one point
_COLUMN_INCHES = (
    3.5  # of the IEEE's journals, which also ask for text of 8 points, and for fonts that are not of Type 3
)
_IN_PRINT = {"font.size": 8, "figure.titlesize": 8, "pdf.fonttype": 42, "lines.markersize": 4, "lines.linewidth": 1}
_LEGEND_ROW_INCHES = 0.14
_SHORT_LABEL = 20  # characters, of which two fit side by side in a column
_COLOURS = ("#0072b2", "#cc79a7", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#8c564b", "#7f7f7f")
_MARKERS = "osD^P<>X"
_IDEALS_MARKERS = ".x+*1"
_MAX_TICKS = 12
_MARKER_SIZES = 1.5, 0.67  # of the usual: the first curve's and the last's. Hollow, they nest where curves coincide.
_ROW = 0.03  # of a panel's height: each curve's row in the band of points where nothing was seen
_MAX_BAND = 0.3


def plot_study(study: Study, estimates: np.ndarray, path: Path, bits: np.ndarray | None = None) -> None:
    """Draw [point, curve, (value, low, high)], with a panel for each that the curves name.

    With `bits` a cell in the same form, each panel has another beside it. A vector plot is a journal's column wide.
    """
    words = [
        study.title,
        study.xlabel or study.parameter,
        *(c.panel + c.label for c in study.curves),
        *(str(p.x) for p in study.points),
    ]
    families, missing = fonts_for("".join(words))
    curves = tuple(replace(c, label=visible(c.label, missing), panel=visible(c.panel, missing)) for c in study.curves)
    places = [visible(point.x, missing) if isinstance(point.x, str) else point.x for point in study.points]
    order = list(range(len(places))) if isinstance(places[0], str) else np.argsort(places).tolist()
    points = tuple(replace(study.points[p], x=places[p]) for p in order)
    shown = replace(study, title=visible(study.title, missing), curves=curves, points=points)
    metrics = {study.metric: estimates[order]} | ({} if bits is None else {"bits_a_cell": bits[order]})
    in_column = path.suffix != ".png"
    with own_style({"font.family": families} | (_IN_PRINT if in_column else {})), replacing(path) as file:
        _figure(shown, metrics, in_column).savefig(file, format=path.suffix[1:], dpi=100)


def _figure(study: Study, metrics: dict[str, np.ndarray], in_column: bool) -> Figure:
    """Panels of one metric share their vertical scale. They stand side by side, or else one below another."""
    panels = list(product(dict.fromkeys(curve.panel for curve in study.curves), metrics))
    max_curves = max(Counter(curve.panel for curve in study.curves).values())
    longest = max(len(_name(study, curve)) for curve in study.curves)
    columns = 1 if in_column and longest > _SHORT_LABEL else 2
    if in_column:
        size = _COLUMN_INCHES, 0.3 + len(panels) * (2.6 + _LEGEND_ROW_INCHES * math.ceil(max_curves / columns))
        layout = len(panels), 1
    else:
        size = 2 + 4.2 * len(panels), 5.6
        layout = 1, len(panels)
    figure = Figure(figsize=size, layout="constrained")
    width = int(_TITLE_CHARACTERS * size[0] / rcParams["font.size"])
    title = [line for line in study.title.splitlines() if not (in_column and line == study.name)]
    figure.suptitle("\n".join(fill(line, width) for line in title), parse_math=False)
    styles = _styles(study.curves)
    x = np.array([p if isinstance(point.x, str) else point.x for p, point in enumerate(study.points)])
    first_of_metric: dict[str, Axes] = {}
    for place, (panel, metric) in enumerate(panels, 1):
        axes = figure.add_subplot(*layout, place, sharey=first_of_metric.get(metric))
        first_of_metric.setdefault(metric, axes)
        shown = [c for c, curve in enumerate(study.curves) if curve.panel == panel]
        band = _scale_probabilities(axes, metrics[metric], max_curves) if metric in _PROBABILITIES else None
        sizes = np.linspace(*_MARKER_SIZES, len(shown)) * rcParams["lines.markersize"]
        lines = []
        for row, (c, marker_size) in enumerate(zip(shown, sizes, strict=True)):
            style = {"markersize": marker_size, "markerfacecolor": "none"} | styles[c]
            height = None if band is None else band * (1 - (row + 1) / (len(shown) + 1))
            lines.append(_draw(axes, x, metrics[metric][:, c], style, height))
        axes.set_title(
            panel if in_column else f"{panel}\n{_counts(study, panel)}".strip(), size="medium", parse_math=False
        )
        _label(axes, study, metric, x)
        _legend(axes, lines, [_name(study, study.curves[c]) for c in shown], columns)
    return figure


def _scale_probabilities(axes: Axes, estimates: np.ndarray, curves: int) -> float:
    """Set a logarithmic scale, with a band below it for the points where no event was seen.

    Returns the band's share of the height. Drawn at their upper limits, those points would seem to follow a trend.
    """
    value, low, high = np.moveaxis(estimates, -1, 0)
    seen = value > 0
    bottom = 10 ** np.floor(
        np.log10(np.nanmin(np.maximum(low, value / 100)[seen] if seen.any() else np.append(high, 0.1)))
    )
    highest = 10 ** np.ceil(np.log10(np.nanmax(high[seen]))) if seen.any() else 1
    top = 1.5 * max(highest, 10 * bottom)
    band = min(_ROW * (curves + 1), _MAX_BAND) if (value == 0).any() else 0.0
    axes.set_yscale("log")
    axes.set_ylim(bottom * (bottom / top) ** (band / (1 - band)), top)
    decades = 10.0 ** np.arange(round(np.log10(bottom)), np.log10(top))
    axes.set_yticks(decades)
    axes.set_yticks(np.outer(decades[:-1], range(2, 10)).ravel(), [""] * (8 * len(decades[:-1])), minor=True)
    if band:
        axes.axhspan(axes.get_ylim()[0], bottom, color="0.92", zorder=0)
        axes.text(-0.015, band / 2, "none\nseen", transform=axes.transAxes, ha="right", va="center", fontsize="small")
    return band


def _counts(study: Study, panel: str) -> str:
    """What stands behind each point of a panel. In print that is left to the caption."""
    trials = sorted({curve.trials for curve in study.curves if curve.panel == panel})
    counts = " to ".join(map(str, dict.fromkeys([trials[0], trials[-1]])))
    unit = "trials" if any(is_stream(point.scenario) for point in study.points) else "frames"
    return f"{counts} {unit} a point, 95% intervals"


def _label(axes: Axes, study: Study, metric: str, x: np.ndarray) -> None:
    """A panel's axes and grid."""
    axes.set_xlabel(study.xlabel or _AXIS_LABELS.get(study.parameter, study.parameter), parse_math=False)
    axes.set_ylabel(_AXIS_LABELS[metric])
    if isinstance(study.points[0].x, str):
        axes.set_xticks(x, [str(point.x) for point in study.points], parse_math=False)
    elif len(x) <= _MAX_TICKS and x.dtype.kind == "i":
        axes.set_xticks(x)
    axes.grid(alpha=0.3)


def _name(study: Study, curve: Curve) -> str:
    """A curve's label. One that was told the channel says so, unless its own words do."""
    is_unsaid = curve.known_channel and "known" not in (study.title + curve.panel + curve.label).lower()
    return f"{curve.label} (channel known)" if is_unsaid else curve.label


def _legend(axes: Axes, lines: list[Any], labels: list[str], columns: int) -> None:
    """The labels go in afterwards: Matplotlib would drop one that starts with an underscore, and read $ as maths."""
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "ncols": columns}
    legend = axes.legend(lines, ["label"] * len(lines), **place, fontsize="small", frameon=False, handlelength=3)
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
            labels = indices.setdefault((curve.detector, False), {})
            marker = _IDEALS_MARKERS[labels.setdefault(curve.label, len(labels)) % len(_IDEALS_MARKERS)]
            styles.append({"color": "black", "linestyle": dashes, "marker": marker, "markersize": 4, "zorder": 3})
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
    return axes.errorbar(x, value, [value - low, high - value], elinewidth=0.8, capsize=2, **style)

"""The report's pictures."""

import io
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from blocks.report.history import History
from blocks.runtime.frame import Frame
from otfs_dsp.packets.decoding import decode_frame

_BLUE, _RED = "#0072b2", "#d55e00"
_RANGE_DB = 40
_MOST_CONSTELLATIONS = 12
_MOST_POINTS = 2000


def pictures(history: History) -> Iterator[tuple[str, str, bytes]]:
    """Each picture's heading, caption and PNG."""
    thinned = len(history.sightings) < history.detections
    caption = "Each detection's strongest path" + (", thinned to a sample." if thinned else ".")
    yield (
        "Devices",
        f"{caption} Directions are as the array sees them; rings are 30 and 60 degrees off its axis.",
        _png(_devices(history)),
    )
    frame = history.busiest
    if frame and frame.detection and frame.detection.devices:
        yield "Channel", f"The estimated channel's power in frame {frame.number}, over all devices.", _png(_maps(frame))
        if figure := _constellations(frame):
            yield "Constellations", f"Each device's equalised data cells in frame {frame.number}.", _png(figure)
    if history.score.frames:
        yield "Errors", "Against the emulator's ground truth.", _png(_errors(history))


def _devices(history: History) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    activity, doppler, sky = figure.subplots(1, 3, width_ratios=[1, 1, 1.15])
    edges = _edges(history)
    ids = np.linspace(-0.5, history.link.devices - 0.5, len(history.columns[0].found) + 1)
    share = np.array([column.found / column.frames for column in history.columns]).T
    activity.pcolormesh(edges, ids, share, cmap="Blues", vmin=0, vmax=1.3 * max(share.max(), 1e-9))
    columns, rows = np.nonzero([column.wrong for column in history.columns])
    if len(rows):
        activity.plot(_centres(edges)[columns], _centres(ids)[rows], "x", color=_RED, ms=4)
    activity.set(title="Activity" + " (x: an error)" * bool(len(rows)), xlabel="Frame", ylabel="Device")
    activity.yaxis.set_major_locator(MaxNLocator(integer=True))
    frames, oy, oz, hertz = np.array(history.sightings).reshape(-1, 4).T
    shading = {"c": frames, "s": 9, "cmap": "viridis", "vmin": edges[0], "vmax": edges[-1]}
    doppler.scatter(frames, hertz / 1e3, **shading)
    doppler.set(title="Doppler", xlabel="Frame", ylabel="kHz", xlim=(edges[0], edges[-1]))
    doppler.grid(alpha=0.3)
    for radius in (0.5, np.sqrt(0.75), 1):
        sky.add_patch(Circle((0, 0), radius, fill=False, color="0.75", linewidth=0.8))
    figure.colorbar(sky.scatter(oy, oz, **shading), label="Frame", ticks=MaxNLocator(integer=True, min_n_ticks=1))
    sky.set(title="Direction", xlabel="Oy", ylabel="Oz", xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), aspect="equal")
    _whole_frames(activity, doppler)
    return figure


def _maps(frame: Frame) -> Figure:
    assert frame.detection
    link = frame.link
    power = sum(np.abs(channel).astype(float) ** 2 for channel in frame.detection.channel) + np.zeros((1, 1, 1, 1))
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1.1])
    delays = (np.arange(link.pilot_bins + 1) - 0.5) / link.sample_rate * 1e9
    dopplers = _bin_edges(link.doppler_bins) * link.doppler_bin_hz / 1e3
    by_delay = np.fft.fftshift(power.sum(axis=(2, 3)), axes=1).T
    by_angle = np.fft.fftshift(power.sum(axis=(0, 1))).T
    cosines = (2 * _bin_edges(side) / side for side in link.array)
    for axes, mesh, values in ((left, (delays, dopplers), by_delay), (right, tuple(cosines), by_angle)):
        decibels = 10 * np.log10(np.maximum(values / max(values.max(), 1e-300), 1e-10))
        image = axes.pcolormesh(*mesh, decibels, cmap="magma", vmin=-_RANGE_DB, vmax=0)
    figure.colorbar(image, ax=right, label="dB below the peak")
    left.set(title="Delay and Doppler", xlabel="Delay (ns)", ylabel="Doppler (kHz)")
    right.set(title="Angle", xlabel="Oy", ylabel="Oz", aspect="equal")
    return figure


def _constellations(frame: Frame) -> Figure | None:
    assert frame.detection
    decoded = list(decode_frame(frame.link, frame.samples, frame.detection.devices).items())[:_MOST_CONSTELLATIONS]
    if not decoded:
        return None
    rows = -(-len(decoded) // 6)
    figure = Figure(figsize=(11, 2.05 * rows), layout="constrained")
    for index, (device, result) in enumerate(decoded, 1):
        axes, cells, failed = (
            figure.add_subplot(rows, 6, index),
            result.cells.ravel()[:_MOST_POINTS],
            result.payload is None,
        )
        axes.plot(cells.real, cells.imag, ".", color=_RED if failed else _BLUE, ms=1.5, alpha=0.5)
        axes.set_title(f"Device {device}" + ": CRC failed" * failed, fontsize="medium")
        axes.set(xlim=(-2, 2), ylim=(-2, 2), xticks=[], yticks=[], aspect="equal")
    return figure


def _errors(history: History) -> Figure:
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    frames, scores = _centres(_edges(history)), [column.score for column in history.columns]
    left.plot(frames, np.array([score.nmse_db for score in scores], float), ".-", color=_BLUE)
    left.set(title="Channel estimate", xlabel="Frame", ylabel="NMSE (dB)")
    counts = {"missed": [score.misses for score in scores], "false": [score.false_alarms for score in scores]}
    if history.decoded or history.failed:
        counts["packets lost"] = [score.packets_sent - score.packets_received for score in scores]
    for (label, values), marker in zip(counts.items(), "ox+", strict=False):
        right.plot(frames, values, marker, label=label, fillstyle="none")
    top = max(1, *map(max, counts.values()))
    right.set(title="Devices", xlabel="Frame", ylabel="Count", ylim=(-0.1 * top, 1.4 * top))
    right.yaxis.set_major_locator(MaxNLocator(integer=True))
    right.legend(ncols=3, frameon=False, loc="upper center")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    _whole_frames(left, right)
    return figure


def _edges(history: History) -> np.ndarray:
    return np.array([*(column.first for column in history.columns), history.columns[-1].last + 1]) - 0.5


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def _bin_edges(size: int) -> np.ndarray:
    """Around the bins of a centred DFT."""
    return np.arange(size + 1) - size // 2 - 0.5


def _whole_frames(*axes: Axes) -> None:
    for each in axes:
        each.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110, metadata={"Software": None})
    return file.getvalue()

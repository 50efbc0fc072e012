"""Which pictures the report of a run has. A picture is drawn only when its PNG is asked for."""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from blocks.report import plots, run_plots
from blocks.report.ground_map import ground_map
from blocks.report.history import History
from blocks.report.snapshot import Snapshot
from blocks.report.style import own_style
from blocks.report.time_axis import TimeAxis, run_axis, waterfall_axis
from blocks.report.waterfall import Waterfall
from blocks.report.words import frame_word
from blocks.runtime.frame import Frame
from otfs_dsp.packets.decoding import Decoded

PIXELS = 720, 450
"""The size of every picture: twice what a phone shows of it."""
_DPI = 156  # at which Matplotlib's 10-point text is 11 pixels high on that phone
_COLOURS = 128  # a judgement: a palette makes a PNG about a third of the size, and this one shows no bands
_CELLS_A_PICTURE = 6
_MAX_CONSTELLATIONS = 12


@dataclass(frozen=True)
class Picture:
    """One plot, which `draw` puts on an axis. `name` is unique, and `section` is the heading that it stands under."""

    section: str
    name: str
    caption: str
    draw: Callable[[Axes], object]

    def figure(self) -> Figure:
        """The plot, with every tick giving its whole value."""
        figure = Figure(figsize=(PIXELS[0] / _DPI, PIXELS[1] / _DPI), dpi=_DPI, layout="constrained")
        self.draw(figure.subplots())
        for axes in figure.axes:
            plots.plain_ticks(axes)
        return figure

    def png(self) -> bytes:
        """The plot as a small PNG."""
        with own_style():
            canvas = FigureCanvasAgg(self.figure())
            canvas.draw()
        image = Image.frombytes("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba())).convert("RGB")
        file = io.BytesIO()
        image.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(file, "png")
        return file.getvalue()


def pictures(snapshot: Snapshot, is_live: bool) -> Iterator[Picture]:
    """All the pictures of a run. A live page has the maps of the newest frame, and a saved one those of the busiest."""
    history = snapshot.history
    if snapshot.waterfall and snapshot.waterfall.end > snapshot.waterfall.whole.first:
        yield from _waterfalls(snapshot.waterfall, history)
    if history is None:
        return
    if history.lost_places or any(mark.place for mark in history.marks):
        each = "each good burst" if history.mark_step == 1 else f"one burst in {history.mark_step}"
        caption = f"Where {each} came from, and the ground below the satellite then, up to a diamond."
        yield Picture("Map", "map", caption, partial(ground_map, history=history))
    time = run_axis(history, snapshot.waterfall)
    caption = "How many devices were heard, and what became of their packets."
    yield Picture("Traffic", "traffic", caption, partial(run_plots.traffic, history=history, time=time))
    if history.marks:
        yield from _detections(history, time)
    frame = history.newest if is_live else history.busiest
    if frame and not history.link.shared_pilots:  # one burst says little of a fleet
        yield from _one_frame(frame)
    score = history.totals.score
    if score.frames:
        caption = "Errors against the emulator's ground truth."
        yield Picture("Errors", "errors", caption, partial(run_plots.errors, history=history, time=time))
    if score.nmse_db is not None:
        caption = "The normalised mean squared error of the channel estimates."
        yield Picture("Errors", "nmse", caption, partial(run_plots.nmse, history=history, time=time))


def _waterfalls(waterfall: Waterfall, history: History | None) -> Iterator[Picture]:
    """The whole run; and, once that has lost detail, its end as well."""
    what = "the samples as they came" if waterfall.is_stream else "the frames, back to back"
    key = "Detections are marked, unless they are a crowd: red if the CRC failed. Grey is lost samples."
    draw = partial(run_plots.spectrum, waterfall=waterfall)
    time = waterfall_axis(waterfall, history)
    whole = partial(draw, strip=waterfall.whole, marks=history.marks if history else [], time=time)
    yield Picture("Traffic", "waterfall", f"Waterfall of {what}. {key}", whole)
    if waterfall.whole.width > waterfall.recent.width:
        time = replace(time, begin=waterfall.recent.first, begin_utc_s=None, counts_back=True)
        end = partial(draw, strip=waterfall.recent, marks=history.recent if history else [], time=time)
        yield Picture("Traffic", "waterfall-end", "The end of the waterfall, in full detail.", end)


def _detections(history: History, time: TimeAxis) -> Iterator[Picture]:
    each = "each detection" if history.mark_step == 1 else f"one detection in {history.mark_step}"
    if any(mark.snr_db is not None for mark in history.marks):
        caption = f"The SNR of {each}, in one sample at one antenna."
        yield Picture("Traffic", "snr", caption, partial(run_plots.snr, history=history, time=time))
    if history.link.shared_pilots:
        caption = "The pilots that the bursts used. Devices draw them at random, so the counts should be alike."
        yield Picture("Devices", "pilots", caption, partial(run_plots.pilots, history=history))
    else:
        caption = f"The device of {each}."
        yield Picture("Devices", "activity", caption, partial(run_plots.activity, history=history, time=time))
    caption = f"The Doppler of the strongest path of {each}."
    yield Picture("Devices", "doppler", caption, partial(run_plots.doppler, history=history, time=time))
    if history.link.antennas > 1:
        caption = f"The direction cosines of {each}. The rings are 30, 60 and 90 degrees off the array's axis."
        yield Picture("Devices", "directions", caption, partial(run_plots.directions, history=history))


def _one_frame(frame: Frame) -> Iterator[Picture]:
    assert frame.detection
    which = f"{frame_word(frame.link)} {frame.number}"
    caption = f"The estimated channel's power in {which}, over all devices."
    yield Picture("Channel", "delay-doppler", caption, partial(_map, plot=plots.delay_doppler, frame=frame))
    if frame.link.antennas > 1:
        caption = "The same power, in a beam steered to each direction."
        yield Picture("Channel", "angles", caption, partial(_map, plot=plots.angles, frame=frame))
    count = min(len(plots.decodable(frame)), _MAX_CONSTELLATIONS)
    decode = cache(lambda: list(plots.cells_of(frame).items())[:count])
    for first in range(0, count, _CELLS_A_PICTURE):
        caption = f"The equalised data cells of {'further' if first else 'the'} devices in {which}."
        yield Picture("Constellations", f"cells-{first}", caption, partial(_constellations, decode=decode, first=first))


def _map(axes: Axes, plot: Callable, frame: Frame) -> None:
    axes.figure.colorbar(plot(axes, frame), ax=axes, label="dB below the peak")


def _constellations(axes: Axes, decode: Callable[[], list[tuple[int, Decoded]]], first: int) -> None:
    """Up to _CELLS_A_PICTURE devices from the `first`, in the place of `axes`."""
    figure = axes.figure
    axes.remove()
    shown = decode()[first : first + _CELLS_A_PICTURE]
    columns = min(len(shown), 3)
    for index, (device, decoded) in enumerate(shown, 1):
        cell_axes = figure.add_subplot(math.ceil(len(shown) / columns), columns, index)
        plots.draw_cells(cell_axes, device, decoded)
        cell_axes.title.set_fontsize("small")

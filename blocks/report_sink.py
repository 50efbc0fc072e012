"""A picture of what happened."""

import os
import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from blocks.files.whole_file import is_stream, write_text
from blocks.notices.log import NoticeLog, present_log
from blocks.report.census import Census
from blocks.report.history import MAX_FLEET_LISTED, MAX_LATEST, MAX_LISTED, History, Sighting
from blocks.report.snapshot import Snapshot
from blocks.report.style import import_matplotlib
from blocks.report.waterfall import Waterfall
from blocks.runtime.block import Port, Sink
from blocks.runtime.composite import SharedOutput, SideSink
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import InputError


class ReportSink(Sink):
    """Writes one self-contained HTML page when the run ends or is stopped.

    The page's size, and the sink's memory, are bounded however long the run and however many the devices. With no
    `path` it only keeps what a live page shows.

    Attributes:
        spectrum: a second sink. Connect it to the antenna IQ, which is centred on `frequency_hz` if it is a stream, and
            the page gains a waterfall with the detections marked. A resampled stream needs it for a true time axis.
        file: the page is written when the last that holds this has let go.
        source: a sentence on what the input was taken to be.
        facts: gives further figures for the page's summary, by name.
        state: gives whether all is well, and a sentence on what the receiver is doing. A live page leads with it.
    """

    input = Port(Domain.DETECTIONS)

    def __init__(
        self, path: str | os.PathLike[str] | None, *, title: str = "leo-otfs", frequency_hz: float | None = None
    ) -> None:
        self.path = None if path is None else check_report_path(Path(path))
        self.title = title
        self.frequency_hz = frequency_hz
        self.file = SharedOutput(self._save)
        self.spectrum: Sink = SideSink("ReportSink.spectrum", Port(Domain.STREAM), self._add_spectrum, self.file)
        self.source = ""
        self.facts: Callable[[], Mapping[str, str]] = dict
        self.state: Callable[[], tuple[bool, str]] = lambda: (True, "Running.")
        self.on_start: Callable[[], None] | None = None  # for a live view
        self.history: History | None = None
        self.waterfall: Waterfall | None = None
        self.lock = threading.Lock()
        self._census = Census()
        self._listed: list[Sighting] = []
        self._log: NoticeLog | None = None
        self._is_due = False

    def prepare(self) -> None:
        self.history = None
        self._census = Census()
        self._listed = []
        self.waterfall = None
        self._log = present_log()
        self.file.hold(self)

    def start(self) -> None:
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.on_start:
            self.on_start()

    def consume(self, frame: Frame) -> None:
        with self.lock:
            self.history = self.history or History(frame.link)
            sightings = self.history.add(frame, self._census)
            room = (MAX_FLEET_LISTED if frame.link.shared_pilots else MAX_LISTED) - len(self._listed)
            self._listed += sightings[:room]
            self._is_due = True

    def finish(self) -> list[Frame]:
        self._is_due = True
        return []

    def close(self) -> None:
        self.file.release(self)

    def _add_spectrum(self, frame: Frame) -> None:
        with self.lock:
            self.waterfall = self.waterfall or Waterfall(frame, self.frequency_hz)
            self.waterfall.add(frame)
            self._is_due = True

    def _save(self) -> None:
        """A run that stopped before any input writes no page."""
        if self._is_due and self.path:
            import_matplotlib()
            from blocks.report.page import saved_report  # matplotlib is slow to import

            self._is_due = False
            write_text(self.path, saved_report(replace(take_snapshot(self), listed=self._listed)))


def take_snapshot(report: ReportSink) -> Snapshot:
    """What the page shows. It shares the sink's arrays, so hold the sink's `lock` for as long as it is in use."""
    census = report._census
    is_fleet = report.history is not None and report.history.link.shared_pilots
    return Snapshot(
        title=report.title,
        source=report.source,
        facts=report.facts(),
        warnings=report._log.latest() if report._log else (),
        counted=report._log.summary() if report._log else "",
        history=report.history,
        waterfall=report.waterfall,
        devices_heard=census.count,
        census_step=census.step,
        tallies=census.most_heard(MAX_LATEST if is_fleet else MAX_LISTED),
    )


def check_report_path(path: Path) -> Path:
    """Refuse now, rather than at the end of a long run, a report that cannot be written."""
    if path.is_dir() or ".sigmf" in path.suffix:
        raise InputError(f"{path} cannot be the report: name an .html file")
    folder = next(place for place in path.resolve().parents if place.exists())  # where its draft will be
    for place in [path] if is_stream(path) else [path, folder]:
        if place.exists() and not os.access(place, os.W_OK):
            raise InputError(f"{path} cannot be the report: {place} is not writable")
    return path

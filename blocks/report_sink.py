"""A picture of what happened."""

import os
import threading
from collections.abc import Callable, Mapping
from pathlib import Path

from blocks.report.history import History
from blocks.report.waterfall import Waterfall
from blocks.runtime.block import Port, Sink
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import InputError


class ReportSink(Sink):
    """Writes one self-contained HTML page when the run ends or is stopped. Its size is bounded, however long the run.

    With no `path` it only keeps what a live page shows.

    Attributes:
        spectrum: a second sink. Connect it to the antenna IQ, which is centred on `frequency_hz` if it is a stream, and
            the page gains a waterfall with the detections marked.
        facts: gives further figures for the page's summary, by name.
    """

    input = Port(Domain.DETECTIONS)

    def __init__(
        self, path: str | os.PathLike[str] | None, *, title: str = "leo-otfs", frequency_hz: float | None = None
    ) -> None:
        self.path = None if path is None else check_report_path(Path(path))
        self.title, self.frequency_hz = title, frequency_hz
        self.spectrum: Sink = _Spectrum(self)
        self.facts: Callable[[], Mapping[str, str]] = dict
        self.history: History | None = None
        self.waterfall: Waterfall | None = None
        self.lock = threading.Lock()
        self._users: set[Sink] = set()
        self._is_due = False

    def prepare(self) -> None:
        self.history = None
        self._users.add(self)

    def start(self) -> None:
        if self.path:
            self.path.parent.mkdir(parents=True, exist_ok=True)

    def consume(self, frame: Frame) -> None:
        with self.lock:
            self.history, self._is_due = self.history or History(frame.link), True
            self.history.add(frame)

    def finish(self) -> list[Frame]:
        self._is_due = True
        return []

    def close(self) -> None:
        self._release(self)

    def _release(self, user: Sink) -> None:
        """Whichever of the two sinks closes last writes the page. A run that stopped before any input writes none."""
        with self.lock:
            self._users.discard(user)
            if self.path and self._is_due and not self._users:
                from blocks.report.page import render  # matplotlib is slow to import

                self._is_due = False
                page = render(self.title, self.history, self.waterfall, self.facts())
                self.path.write_text(page, encoding="utf-8", errors="backslashreplace")


class _Spectrum(Sink):
    input = Port(Domain.STREAM)

    def __init__(self, report: ReportSink) -> None:
        self._report = report

    @property
    def name(self) -> str:
        return "ReportSink.spectrum"

    def prepare(self) -> None:
        self._report.waterfall = None
        self._report._users.add(self)

    def consume(self, frame: Frame) -> None:
        report = self._report
        with report.lock:
            report.waterfall, report._is_due = report.waterfall or Waterfall(frame, report.frequency_hz), True
            report.waterfall.add(frame)

    def close(self) -> None:
        self._report._release(self)


def check_report_path(path: Path) -> Path:
    """Refuse now, rather than at the end of a long run, a report that cannot be written."""
    if path.is_dir() or ".sigmf" in path.suffix:
        raise InputError(f"{path} cannot be the report: name an .html file")
    nearest = next(place for place in (path, *path.parents) if place.exists())
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{path} cannot be the report: {nearest} is not writable")
    return path

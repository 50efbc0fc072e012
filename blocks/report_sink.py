"""A picture of what happened."""

import os
from pathlib import Path

from blocks.report.history import History
from blocks.runtime.block import Port, Sink
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import InputError


class ReportSink(Sink):
    """Writes one self-contained HTML page when the stream ends. Its size is bounded, however long the run."""

    input = Port(Domain.DETECTIONS)

    def __init__(self, path: str | os.PathLike[str], *, title: str = "leo-otfs") -> None:
        self.path = Path(path)
        self.title = title
        self._history: History | None = None
        if self.path.is_dir() or ".sigmf" in self.path.suffix:
            raise InputError(f"{self.path} cannot be the report: name an .html file")

    def start(self) -> None:
        self._history = None
        self.path.parent.mkdir(parents=True, exist_ok=True)

    def consume(self, frame: Frame) -> None:
        self._history = self._history or History(frame.link)
        self._history.add(frame)

    def finish(self) -> list[Frame]:
        from blocks.report.page import render  # matplotlib is slow to import

        self.path.write_text(render(self.title, self._history), encoding="utf-8", errors="backslashreplace")
        return []

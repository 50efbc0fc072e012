"""What the report keeps of a run. However long the run is, this stays small."""

from dataclasses import dataclass, field

import numpy as np

from blocks.runtime.frame import Frame
from otfs_dsp import Device, Link, Score, score

MOST_COLUMNS = 256
MOST_ROWS = 256
MOST_SIGHTINGS = 2000
MOST_LISTED = 200


@dataclass
class Column:
    """A run of consecutive frames. `found` and `wrong` count by device (or band of devices, if there are many)."""

    first: int
    last: int
    frames: int
    found: np.ndarray
    wrong: np.ndarray
    score: Score

    def __add__(self, later: "Column") -> "Column":
        counts = self.frames + later.frames, self.found + later.found, self.wrong + later.wrong
        return Column(self.first, later.last, *counts, self.score + later.score)


@dataclass
class History:
    """Totals over all frames, and a thinned sample of the detail.

    Attributes:
        columns: the run in at most MOST_COLUMNS pieces; neighbours merge as it grows.
        sightings: every so-manyth detection, as (frame, Oy, Oz, Doppler).
        listed: the first detections, with their frame numbers.
        busiest: the frame with the most detections, which the maps and constellations show.
    """

    link: Link
    frames: int = 0
    detections: int = 0
    decoded: int = 0
    failed: int = 0
    columns: list[Column] = field(default_factory=list)
    sightings: list[tuple[int, float, float, float]] = field(default_factory=list)
    listed: list[tuple[int, Device]] = field(default_factory=list)
    busiest: Frame | None = None
    _most_found: int = -1
    _column_frames: int = 1
    _sighting_step: int = 1

    @property
    def score(self) -> Score:
        """Over the frames that had ground truth."""
        return sum((column.score for column in self.columns), Score())

    def add(self, frame: Frame) -> None:
        """Take in a frame of detections."""
        assert frame.detection
        self.frames += 1
        if len(frame.detection.devices) > self._most_found:
            self.busiest, self._most_found = frame, len(frame.detection.devices)
        for device in frame.detection.devices:
            self._add_device(frame.number, device)
        found = set(frame.detection.ids)
        wrong = set() if frame.truth is None else found ^ {device.id for device in frame.truth}
        marks = Score() if frame.truth is None else score(self.link, frame.truth, frame.detection)
        self._add_column(Column(frame.number, frame.number, 1, self._count(found), self._count(wrong), marks))

    def _count(self, ids: set[int]) -> np.ndarray:
        rows = min(self.link.devices, MOST_ROWS)
        return np.bincount(np.array(list(ids), int) * rows // self.link.devices, minlength=rows)

    def _add_device(self, number: int, device: Device) -> None:
        if device.paths and self.detections % self._sighting_step == 0:
            self.sightings.append((number, *device.strongest.direction, device.strongest.doppler_hz))
        if len(self.sightings) > MOST_SIGHTINGS:
            self.sightings, self._sighting_step = self.sightings[::2], 2 * self._sighting_step
        if len(self.listed) < MOST_LISTED:
            self.listed.append((number, device))
        self.detections += 1
        if device.packet:
            self.decoded += device.packet.payload is not None
            self.failed += device.packet.payload is None

    def _add_column(self, column: Column) -> None:
        if self.columns and self.columns[-1].frames < self._column_frames:
            self.columns[-1] += column
            return
        if len(self.columns) == MOST_COLUMNS:
            self.columns = [one + two for one, two in zip(self.columns[::2], self.columns[1::2], strict=True)]
            self._column_frames *= 2
        self.columns.append(column)

"""What the report keeps of a run's detections. It stays small, however long the run and however large the fleet.

A *position* is a place in the signal, counted as `sample_start` counts it, but without ever starting afresh.
"""

from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

from blocks.report.census import Census
from blocks.runtime.frame import Frame, is_missed_burst
from otfs_dsp import Device, Link, Score, score

# These sizes are judgements: about as much as a plot or a table can show.
MAX_COLUMNS = 256
MAX_MARKS = 2000
MAX_LISTED = 200
MAX_LATEST = 20
_DISORDER_FRAMES = 16  # a judgement: a burst may be reported this late, and a longer step back is a fresh count


class Sighting(NamedTuple):
    """One device in one frame. `serial` counts the run's detections."""

    serial: int
    number: int
    time_ns: int | None
    device: Device
    snr_db: float | None


class Mark(NamedTuple):
    """What the plots need of a sighting: where it was, and its strongest path."""

    position: int
    number: int
    sample_start: int
    id: int | None
    doppler_hz: float
    direction: tuple[float, float]
    snr_db: float | None
    failed: bool


@dataclass(slots=True)
class Counts:
    """The totals of a stretch of the run. `score` is over its frames that had ground truth."""

    detections: int = 0
    decoded: int = 0
    failed: int = 0
    score: Score = Score()  # noqa: RUF009 (it is frozen)

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            self.detections + other.detections,
            self.decoded + other.decoded,
            self.failed + other.failed,
            self.score + other.score,
        )


class History:
    """Exact totals over all frames, and a thinned sample of the detail.

    Attributes:
        frames, detections: how many there have been.
        begin, latest_start: the positions of the first frame, and of the latest.
        stamps: (position, UTC in nanoseconds) of the first frame and of the latest, if the source has a clock.
        columns: the totals of each stretch of `column_width` positions that had a frame, by the stretch's index.
        marks: one detection in `mark_step`.
        recent: each of the last detections.
        errors: (position, id) of the last devices that were missed or false, where each device has its own pilot.
        pilots: how many bursts used each shared pilot.
        listed: the first detections, in full.
        latest: the last ones, in full.
        busiest: the frame with the most detections, which the maps and constellations show.
        newest: the last frame that had any, which a live page shows instead.
    """

    def __init__(self, link: Link) -> None:
        self.link = link
        self.frames = 0
        self.detections = 0
        self.begin = 0
        self.latest_start = 0
        self.stamps: tuple[tuple[int, int], tuple[int, int]] | None = None
        self.columns: dict[int, Counts] = {}
        self.column_width = link.frame_samples
        self.marks: list[Mark] = []
        self.mark_step = 1
        self.recent: deque[Mark] = deque(maxlen=MAX_MARKS)
        self.errors: deque[tuple[int, int]] = deque(maxlen=MAX_MARKS)
        self.pilots: Counter[int] = Counter()
        self.listed: list[Sighting] = []
        self.latest: deque[Sighting] = deque(maxlen=MAX_LATEST)
        self.busiest: Frame | None = None
        self.newest: Frame | None = None
        self._most_found = (0, 0)  # the devices of the busiest frame, and how many of them were decoded
        self._shift = 0  # from `sample_start` to position

    @property
    def totals(self) -> Counts:
        """Of the whole run."""
        return sum(self.columns.values(), Counts())

    def add(self, frame: Frame, census: Census) -> None:
        """Take in a frame of detections, and count its devices in `census`."""
        if not self.columns:
            self.begin = frame.sample_start
            self.latest_start = frame.sample_start
        if not is_missed_burst(frame):
            self._add_found(frame, census)
        if frame.truth is not None:
            self._add_score(frame)

    def _add_found(self, frame: Frame, census: Census) -> None:
        assert frame.detection
        position = self._advance(frame)
        column = self._column(position)
        devices = frame.detection.devices
        decoded = 0
        for device in devices:
            is_decoded = device.packet is not None and device.packet.payload is not None
            has_failed = device.packet is not None and not is_decoded
            snr_db = frame.snr_db(device)
            if device.id is not None:
                census.add(device.id, is_decoded, snr_db, frame.time_ns)
            if device.pilot is not None:
                self.pilots[device.pilot] += 1
            if device.paths:
                path = device.strongest
                place = position, frame.number, frame.sample_start
                self._add_mark(Mark(*place, device.id, path.doppler_hz, path.direction, snr_db, has_failed))
            self._list(Sighting(self.detections, frame.number, frame.time_ns, device, snr_db))
            self.detections += 1
            decoded += is_decoded
            column.failed += has_failed
        column.detections += len(devices)
        column.decoded += decoded
        if devices:
            self.newest = frame
        if (len(devices), decoded) > self._most_found:
            self._most_found = len(devices), decoded
            self.busiest = frame

    def _add_score(self, frame: Frame) -> None:
        assert frame.detection and frame.truth is not None
        position = max(frame.sample_start + self._shift, self.begin)
        self.latest_start = max(self.latest_start, position)
        self._column(position).score += score(self.link, frame.truth, frame.detection)
        if not self.link.shared_pilots:
            wrong = set(frame.detection.ids) ^ {device.id for device in frame.truth}
            self.errors.extend((position, device) for device in wrong)

    def _advance(self, frame: Frame) -> int:
        """Count a frame and note its time. Returns its position."""
        length = self.link.frame_samples
        if frame.sample_start + self._shift < self.latest_start - _DISORDER_FRAMES * length:
            self._shift = self.latest_start + length - frame.sample_start
        position = max(frame.sample_start + self._shift, self.begin)
        self.latest_start = max(self.latest_start, position)
        self.frames += 1
        if frame.time_ns is not None:
            stamp = position, frame.time_ns
            self.stamps = self.stamps[0] if self.stamps else stamp, stamp
        return position

    def _column(self, position: int) -> Counts:
        """The column in which the middle of a frame lies. Neighbours merge when there are too many."""
        while len(self.columns) >= MAX_COLUMNS:
            self.columns = self.merged(2)
            self.column_width *= 2
        middle = position + self.link.frame_samples // 2
        return self.columns.setdefault((middle - self.begin) // self.column_width, Counts())

    def merged(self, count: int) -> dict[int, Counts]:
        """The columns, if each were `count` times as wide."""
        wider: dict[int, Counts] = {}
        for index, column in self.columns.items():
            wider[index // count] = wider.get(index // count, Counts()) + column
        return wider

    def _add_mark(self, mark: Mark) -> None:
        self.recent.append(mark)
        if self.detections % self.mark_step == 0:
            self.marks.append(mark)
        if len(self.marks) > MAX_MARKS:
            self.marks = self.marks[::2]
            self.mark_step *= 2

    def _list(self, sighting: Sighting) -> None:
        self.latest.append(sighting)
        if len(self.listed) < MAX_LISTED:
            self.listed.append(sighting)

"""What the report keeps of a run's detections. It stays small, however long the run and however large the fleet.

A *position* is a place in the signal, counted as `sample_start` counts it, but without ever starting afresh.
"""

from collections import Counter, deque
from dataclasses import dataclass
from typing import NamedTuple

from blocks.report.census import Census
from blocks.runtime.frame import SATELLITE, Frame, is_missed_burst
from otfs_dsp import Device, Link, Score, score

# These sizes are judgements: about as much as a plot or a table can show.
MAX_COLUMNS = 256
MAX_MARKS = 2000
MAX_LISTED = 200
MAX_LATEST = 20
MAX_FLEET_LISTED = 10_000  # which make a page of about 3 MB
_DISORDER_FRAMES = 16  # a judgement: a burst may be reported this late, and a longer step back is a fresh count

Place = tuple[float, float]
"""(latitude, longitude) in degrees."""


class Sighting(NamedTuple):
    """One device in one frame. `serial` counts the detections. One that `is_lost` is from the truth."""

    serial: int
    number: int
    time_ns: int | None
    device: Device
    snr_db: float | None
    is_lost: bool = False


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
    place: Place | None = None
    satellite: Place | None = None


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
        lost_places: where the last devices were whose packets were lost, if that is known.
        latest: the last detections, in full.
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
        self.lost_places: deque[Place] = deque(maxlen=MAX_MARKS)
        self.latest: deque[Sighting] = deque(maxlen=MAX_LATEST)
        self.busiest: Frame | None = None
        self.newest: Frame | None = None
        self._most_found = (0, 0)  # the devices of the busiest frame, and how many of them were decoded
        self._shift = 0  # from `sample_start` to position

    @property
    def totals(self) -> Counts:
        """Of the whole run."""
        return sum(self.columns.values(), Counts())

    def add(self, frame: Frame, census: Census) -> list[Sighting]:
        """Take in a frame of detections, and count its devices in `census`. Returns them, and on a fleet those lost."""
        if not self.columns:
            self.begin = frame.sample_start
            self.latest_start = frame.sample_start
        found = [] if is_missed_burst(frame) else self._add_found(frame, census)
        self.latest += found
        if frame.truth is not None:
            self._add_score(frame)
        lost = _lost(frame)
        self.lost_places += (device.position.place for device in lost if device.position)
        if not self.link.shared_pilots:
            return found
        return found + [Sighting(-1, frame.number, frame.time_ns, device, None, is_lost=True) for device in lost]

    def _add_found(self, frame: Frame, census: Census) -> list[Sighting]:
        assert frame.detection
        position = self._advance(frame)
        column = self._column(position)
        devices = frame.detection.devices
        decoded = 0
        sightings = []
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
                when = position, frame.number, frame.sample_start
                where = device.position.place if device.position and not has_failed else None, frame.tags.get(SATELLITE)
                self._add_mark(Mark(*when, device.id, path.doppler_hz, path.direction, snr_db, has_failed, *where))
            sightings.append(Sighting(self.detections, frame.number, frame.time_ns, device, snr_db))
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
        return sightings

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


def _lost(frame: Frame) -> list[Device]:
    """The true devices of a frame whose packets did not come."""
    assert frame.detection
    came = {(device.id, device.packet) for device in frame.detection.devices}
    is_decoded = all(packet for _, packet in came)
    return [true for true in frame.truth or () if is_decoded and true.packet and (true.id, true.packet) not in came]

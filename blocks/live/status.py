"""How a live run is going, in words and figures for its operator."""

import threading
import time
from collections import deque
from typing import NamedTuple

from blocks.live.backlog import BEHIND_S, Backlog
from blocks.live.health import HealthWatch
from blocks.notices.log import notify
from blocks.runtime.processes import processor_s

# All are judgements.
_RECENT_S = 10.0  # the span of the rates, and how long a loss counts as recent
_READING_S = 0.5  # between two readings, whether or not a page is open
_SILENT_S = 2.0  # after which the page shows a stall
_STALL_S = 5.0  # and the log; radios' programs take a few seconds to start
_STALL_REPEAT_S = 60.0
_SLOW = 0.8  # of the sample rate; a radio's buffers are late by less than a fifth of the recent span
_MIN_SPAN_S = 2.0  # over which the rate is judged


class _Reading(NamedTuple):
    wall_s: float
    processor_s: float
    sent: int
    taken: int
    missing: int
    skipped: int


class LiveStatus:
    """Reads a run's `backlog`, and the `health` of its input. Call `look` often."""

    def __init__(self, backlog: Backlog, health: HealthWatch) -> None:
        self._backlog = backlog
        self._health = health
        self._readings = deque([self._read()])
        self._began = self._readings[0].wall_s
        self._lock = threading.Lock()

    def look(self) -> None:
        """Take a reading if one is due, and give notice of a stall."""
        if time.monotonic() - self._readings[-1].wall_s < _READING_S:
            return
        _, now = self._recent()
        silent_s = self._backlog.silent_s
        if silent_s > _STALL_S:
            text = f"no samples have come from {self._backlog.source.origin} for {silent_s:.0f} s"
            which_minute = now.sent, silent_s // _STALL_REPEAT_S
            notify("stalls", f"{text}: the sender has stalled, or has not started", subject=which_minute)

    def state(self) -> tuple[bool, str]:
        """Whether all is well; and sentences on what the receiver is doing, and on its last packet."""
        if not self._backlog.queue.came:
            return False, f"Waiting for the first samples from {self._backlog.source.origin}."
        trouble = self._trouble()
        heard_at = self._health.heard_at
        packet = f"The last packet came {_ago(time.monotonic() - heard_at)}." if heard_at else "No packet has come yet."
        return trouble is None, f"{trouble or 'Receiving.'} {packet}"

    def facts(self) -> dict[str, str]:
        """Figures for the report, by name."""
        backlog = self._backlog
        then, now = self._recent()
        wall_s = now.wall_s - then.wall_s
        return {
            "Real-time factor": f"{(now.taken - then.taken) / backlog.sample_rate / wall_s:.2f}",
            "Cores in use": f"{(now.processor_s - then.processor_s) / wall_s:.2f}",
            "Behind by": "no input" if backlog.silent_s > _SILENT_S else f"{backlog.behind_s:.1f} s",
            "Samples lost": self._missing(),
            "Air skipped": f"{backlog.queue.skipped_share:.1%}",
            "Signal": f"{now.taken / backlog.sample_rate:.1f} s",
        }

    def summary(self, abandoned: int) -> str:
        """For the end of a run that left this many samples unfinished. It accounts for every sample that came."""
        queue = self._backlog.queue
        rate = self._backlog.sample_rate
        unseen = self._backlog.source.unseen_losses
        received = queue.came - queue.skipped - abandoned
        text = f"Took {received / rate:.3f} s of signal in {time.monotonic() - self._began:.1f} s; "
        text += f"samples missing: {self._missing()}{f' ({unseen})' if unseen else ''}."
        if queue.skipped:
            text += f" Skipped {queue.skipped_share:.1%} of the air, {queue.skipped} samples, for lack of time."
        if abandoned:
            text += f" Abandoned {abandoned / rate:.3f} s, {abandoned} samples."
        return text

    def _trouble(self) -> str | None:
        backlog = self._backlog
        then, now = self._recent()
        span_s = now.wall_s - then.wall_s
        speed = (now.sent - then.sent) / backlog.sample_rate / span_s
        if backlog.silent_s > _SILENT_S:
            return f"No samples for {backlog.silent_s:.0f} s: the sender has stalled or stopped."
        if self._health.fault:
            return f"Receiving, but {self._health.fault}."
        if now.skipped > then.skipped:
            return "Overloaded: the receiver is skipping some of the air to keep up."
        if backlog.behind_s > BEHIND_S:
            return f"Receiving, but {backlog.behind_s:.0f} s behind the input."
        if now.missing > then.missing:
            return "Receiving, but the sender is losing samples."
        if span_s > _MIN_SPAN_S and speed < _SLOW:
            return f"Receiving, but samples come at only {speed:.0%} of the sample rate."
        return None

    def _missing(self) -> str:
        missing = self._backlog.queue.missing
        if self._backlog.source.unseen_losses:
            return f"at least {missing}" if missing else "unknown"
        return str(missing)

    def _recent(self) -> tuple[_Reading, _Reading]:
        """The latest reading that is no longer recent, or else the last before any sample came; and a new one."""
        with self._lock:
            readings = self._readings
            now = self._read()
            while len(readings) > 1 and (readings[1].wall_s < now.wall_s - _RECENT_S or not readings[1].sent):
                readings.popleft()
            readings.append(now)
            return readings[0], now

    def _read(self) -> _Reading:
        queue = self._backlog.queue
        sent = queue.came + queue.missing
        return _Reading(time.monotonic(), processor_s(), sent, queue.taken, queue.missing, queue.skipped)


def _ago(seconds: float) -> str:
    for unit_s, unit in (3600, "h"), (60, "min"):
        if seconds >= 2 * unit_s:
            return f"{seconds // unit_s:.0f} {unit} ago"
    return f"{seconds:.0f} s ago"

"""The one log of a run. It limits the rate of warnings, names a lasting condition once, and keeps the totals.

A block calls `notify`, or just warns on the logger "otfs". Either way the notice goes to the *listener* of the present
context: a run's log, or a list that a worker sends back with its result. With no listener it is logged as it is.
"""

import logging
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

from blocks.notices.notice import Conditions, Notice, Subject

Item = TypeVar("Item")
Listener = Callable[[Notice], None]

# Judgements: a log stays readable, and a lasting fault still shows.
_AT_ONCE = 5  # warnings of one kind
_PERIOD_S = 10.0  # and then between two more
_KEPT = 5  # of each kind's latest texts, for the report
_MAX_KINDS = 100  # past which new ones are counted together
_OTHER = "other warnings"

_logger = logging.getLogger("otfs")
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@dataclass
class _History:
    """Of one kind. Each warning that is said uses up one of its `allowance`, which grows back with time."""

    allowance: float
    updated_s: float
    total: int = 0
    withheld: int = 0
    latest: deque[tuple[int, str]] = field(default_factory=lambda: deque(maxlen=_KEPT))


class NoticeLog:
    """A listener that says up to `at_once` warnings of a kind, and then one each `period_s`. Any thread may call it.

    The next warning that is said tells how many were withheld, and `flush` says those that none has followed.
    """

    def __init__(self, at_once: int = _AT_ONCE, period_s: float = _PERIOD_S) -> None:
        self._at_once = at_once
        self._period_s = period_s
        self._kinds: dict[str, _History] = {}
        self._conditions = Conditions()
        self._lock = threading.RLock()

    def __call__(self, notice: Notice) -> None:
        now_s = time.monotonic()
        with self._lock:
            if notice.subject is not None and not self._conditions.is_news(notice.kind, notice.subject, now_s):
                return
            history = self._history(notice.kind, now_s)
            history.total += notice.count
            history.latest.append((time.time_ns(), notice.text))
            history.withheld += 1
            if history.allowance >= 1:
                history.allowance -= 1
                _say_latest(history)

    def flush(self) -> None:
        """Say the last warning of each kind that was withheld, with their number."""
        with self._lock:
            for history in self._kinds.values():
                if history.withheld:
                    _say_latest(history)

    def latest(self) -> list[tuple[int, str]]:
        """The last few warnings of each kind, oldest first, as (UTC in nanoseconds, text)."""
        with self._lock:
            return sorted(entry for history in self._kinds.values() for entry in history.latest)

    def totals(self) -> Counter[str]:
        """The count of each kind, withheld or not."""
        totals: Counter[str] = Counter()
        with self._lock:
            for kind, history in self._kinds.items():
                totals[kind.partition(":")[0]] += history.total
        return totals

    def summary(self) -> str:
        """The totals as a sentence; empty if there was no warning."""
        totals = "; ".join(f"{kind}: {count}" for kind, count in self.totals().items())
        return totals and f"Counted {totals}."

    def _history(self, kind: str, now_s: float) -> _History:
        if kind not in self._kinds and len(self._kinds) >= _MAX_KINDS:
            kind = _OTHER
        history = self._kinds.setdefault(kind, _History(self._at_once, now_s))
        history.allowance = min(history.allowance + (now_s - history.updated_s) / self._period_s, self._at_once)
        history.updated_s = now_s
        return history


def once_each() -> NoticeLog:
    """A log for work that would repeat its warnings, such as a study's trials."""
    return NoticeLog(1, math.inf)


def notify(kind: str, text: str, *, place: float | None = None, count: int = 1, subject: Subject | None = None) -> None:
    """Give a Notice with these attributes."""
    deliver(Notice(kind, text, place, count, subject))


def deliver(notice: Notice) -> None:
    """Hand a notice to the present listener."""
    listener = _listener.get()
    if listener is None:
        _say(notice.text)
    else:
        listener(notice)


def tell(text: str) -> None:
    """Say at once something that is no fault, and that the user must see all the same."""
    _logger.warning("%s", text, extra={"is_said": True, "is_remark": True})


def present_log() -> NoticeLog | None:
    """The present listener, if it is a log."""
    listener = _listener.get()
    return listener if isinstance(listener, NoticeLog) else None


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Meanwhile, notices go to this listener. A new thread inherits it only by running in a copy of the context."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def held_notices() -> Iterator[list[Notice]]:
    """Meanwhile, notices go into a list, to be delivered somewhere else or dropped."""
    held: list[Notice] = []
    with listening(held.append):
        yield held


@contextmanager
def logged(log: NoticeLog | None = None) -> Iterator[None]:
    """Meanwhile, notices go to this log. By default they go to a new one, unless there is a listener already."""
    own = log or NoticeLog()
    try:
        with listening(log or _listener.get() or own):
            yield
    finally:
        own.flush()


def logged_lazily(steps: Generator[Item, None, None]) -> Iterator[Item]:
    """`logged`, for a generator. What its caller does between two items is left out."""
    own = NoticeLog()
    try:
        while True:
            with listening(_listener.get() or own):
                try:
                    item = next(steps)
                except StopIteration:
                    return
            yield item
    finally:
        with listening(_listener.get() or own):
            steps.close()
        own.flush()


def _say_latest(history: _History) -> None:
    _, text = history.latest[-1]
    _say(f"{text} (and {history.withheld - 1} more like it)" if history.withheld > 1 else text)
    history.withheld = 0


def _say(text: str) -> None:
    _logger.warning("%s", text, extra={"is_said": True})


def _passes(record: logging.LogRecord) -> bool:
    """Make a notice of a plain warning, if there is a listener. Its kind is its text before the figures went in."""
    if _listener.get() is None or hasattr(record, "is_said") or record.levelno > logging.WARNING:
        return True
    if record.levelno < logging.WARNING:
        return present_log() is not None
    text = record.getMessage()
    notify(f"{_OTHER}: {text if record.msg == '%s' else record.msg}", text)
    return False


_logger.addFilter(_passes)

import logging
from types import SimpleNamespace

import pytest

from blocks.notices.log import NoticeLog, held_notices, logged, notify, once_each


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now, time_ns=lambda: 0)
    monkeypatch.setattr("blocks.notices.log.time", clock)
    return clock


def test_each_kind_is_limited_alone_and_everything_is_counted(clock, caplog):
    log = NoticeLog(at_once=2, period_s=8)
    with logged(log):
        for clock.now in range(12):
            notify("lost samples", f"lost {clock.now}", count=5)
        notify("stalls", "other")
    log.flush()
    log.flush()
    assert caplog.messages == [
        "lost 0",
        "lost 1",
        "lost 8 (and 6 more like it)",
        "other",
        "lost 11 (and 2 more like it)",
    ]
    assert log.summary() == "Counted lost samples: 60; stalls: 1."


def test_a_condition_is_named_once_until_it_has_been_away(clock, caplog):
    with logged():
        for clock.now, place in [(0, 1.0), (300, 1.2), (500, 7.0), (800, 1.1), (1500, 1.0)]:
            notify("tones", f"{place} at {clock.now}", subject=(place,))
    assert caplog.messages == ["1.0 at 0", "7.0 at 500", "1.0 at 1500"]


def test_plain_warnings_are_told_apart_by_their_words_and_not_their_figures(caplog):
    warn = logging.getLogger("otfs").warning
    with logged(once_each()):
        for number in range(3):
            warn("frame %d is cut", number)
            warn("%s", "one thing")
            warn("%s", "another")
        assert caplog.messages == ["frame 0 is cut", "one thing", "another"]


def test_held_notices_are_not_said(caplog):
    with held_notices() as held:
        notify("cut bursts", "cut", place=7)
    assert [(notice.kind, notice.place) for notice in held] == [("cut bursts", 7)] and not caplog.text

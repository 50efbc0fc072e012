from types import SimpleNamespace

import numpy as np
import pytest

from blocks import Domain, Frame
from blocks.live import backlog, status
from blocks.notices.log import logged
from tests.blocks.radio import Radio
from tests.support import SMALL


@pytest.fixture
def station(monkeypatch):
    """A status whose clock the test moves, by `send(samples, seconds)`: so many samples come in each second."""
    clock = SimpleNamespace(now=1000.0, monotonic=lambda: clock.now)
    for module in (backlog, status):
        monkeypatch.setattr(module, "time", clock)
    source = backlog.Backlog(Radio((), sample_rate=1000))
    health = SimpleNamespace(heard_at=None, fault=None)
    page = status.LiveStatus(source, health)

    def send(samples, seconds):
        for _ in range(seconds):
            clock.now += 1
            if samples:
                source._keep(Frame(SMALL, Domain.STREAM, np.zeros((samples, 6))))
                source.queue.take(samples)
            page.look()

    return SimpleNamespace(page=page, send=send, health=health, clock=clock)


def test_the_state_follows_the_rate_of_samples_and_dates_the_last_packet(station):
    assert station.page.state() == (False, "Waiting for the first samples from Radio.")
    station.send(1000, 15)
    assert station.page.state() == (True, "Receiving. No packet has come yet.")
    station.health.heard_at = station.clock.now
    station.send(10, 15)
    words = "Receiving, but samples come at only 1% of the sample rate. The last packet came 15 s ago."
    assert station.page.state() == (False, words)
    station.send(1000, 200)
    assert station.page.state() == (True, "Receiving. The last packet came 3 min ago.")


def test_a_stall_is_named_once_and_leads_the_page(station, caplog):
    with logged():
        station.send(1000, 3)
        station.send(0, 30)
    assert caplog.text.count("has stalled") == 1
    assert station.page.state()[1].startswith("No samples for 30 s") and station.page.facts()["Behind by"] == "no input"

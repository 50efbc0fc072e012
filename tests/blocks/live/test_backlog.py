import threading
from itertools import pairwise

import numpy as np
import pytest

from blocks import Domain, Frame
from blocks.live import backlog
from blocks.live.backlog import Backlog
from blocks.live.chunk_queue import ChunkQueue
from blocks.live.pace import Pace
from blocks.notices.log import logged
from otfs_dsp import InputError
from tests.blocks.radio import Radio
from tests.support import SMALL, chunks

IQ = np.arange(6 * 4000, dtype=np.complex64).reshape(-1, 6)


def test_a_fast_sender_is_held_back_with_a_warning_and_loses_nothing(monkeypatch, caplog):
    monkeypatch.setattr(backlog, "_HELD_BACK_S", 0)
    radio = Radio(chunks(SMALL, IQ, 100))
    with logged():
        stream = iter(Backlog(radio, limit=20_000))
        given = [next(stream)]
        assert not radio.done.wait(0.15)
        given += stream
    assert np.array_equal(np.vstack([chunk.samples for chunk in given]), IQ) and len(given) < 40
    assert caplog.text.count("holding it back") == 1


def test_what_is_dropped_is_counted_and_the_rest_keeps_its_place_and_time(monkeypatch, caplog):
    monkeypatch.setattr(Radio, "cannot_wait", True)
    radio = Radio(chunks(SMALL, IQ, 100), start="2001-09-09T01:46:40Z")
    source = Backlog(radio, limit=24_000)
    source.start()
    assert radio.done.wait(20)
    (chunk,) = source
    assert (chunk.sample_start, chunk.lost) == (3500, 3500) and np.array_equal(chunk.samples, IQ[3500:])
    queue = source.queue
    assert (queue.taken, queue.skipped, queue.missing) == (500, 3500, 0) and "dropping samples: 88%" in caplog.text
    assert chunk.time_ns == 10**18 + round(3500 / SMALL.sample_rate * 1e9)


def test_a_receiver_that_is_ten_times_too_slow_takes_long_runs_and_stays_near_the_present():
    queue, given = ChunkQueue(min_run=500), []
    for chunk in chunks(SMALL, np.zeros((100_000, 6)), 10):
        queue.put(chunk, chunk.sample_start)
        queue.trim(200 * 1024)
        if chunk.number % 100 == 99:
            given.append(queue.take(100, catch_up=chunk.sample_start - queue.oldest_arrival > 3000)[0])
            assert chunk.sample_start - given[-1].sample_start < 6000
    starts = [number for number, chunk in enumerate(given) if chunk.lost]
    assert len(starts) > 10 and np.diff(starts).min() >= 5
    assert all(b.sample_start == a.sample_start + len(a.samples) + b.lost for a, b in pairwise(given))


@pytest.mark.parametrize(("speeds", "is_radio"), [([1], True), ([50], False), ([0.3], False), ([1, 50], False)])
def test_only_a_sender_in_real_time_is_taken_for_a_radio(speeds, is_radio):
    pace, now, rng = Pace(1000), 0.0, np.random.default_rng(0)
    for speed in np.repeat(speeds, 60):
        now += 0.05 / speed
        pace.note(50, now + rng.uniform(0, 0.02 / speed))
    assert pace.is_real_time == is_radio


def test_reading_stops_for_a_fork_and_goes_on_with_nothing_lost():
    source = Backlog(Radio(chunks(SMALL, IQ, 100)), limit=20_000)
    with source.reading_ahead():
        pass
    assert not any(thread.name == "Radio reader" for thread in threading.enumerate())
    assert np.array_equal(np.vstack([chunk.samples for chunk in source]), IQ)


def test_a_sender_that_starts_again_is_counted_on_after_a_break(caplog):
    given = list(Backlog(Radio([Frame(SMALL, Domain.STREAM, IQ[:50])] * 2)))
    assert [(chunk.sample_start, chunk.after_break) for chunk in given] == [(0, False), (50, True)]
    assert "started again" in caplog.text


def test_a_failure_of_the_source_comes_after_its_samples():
    def sender():
        yield Frame(SMALL, Domain.STREAM, IQ)
        raise InputError("broken")

    stream = iter(Backlog(Radio(sender())))
    assert len(next(stream).samples) == len(IQ)
    with pytest.raises(InputError, match="broken"):
        next(stream)

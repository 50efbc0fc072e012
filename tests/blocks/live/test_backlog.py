import threading

import numpy as np
import pytest

from blocks import Domain, Frame, Port, Source
from blocks.live import backlog
from blocks.live.backlog import Backlog
from otfs_dsp import InputError
from tests.support import SMALL, chunks

IQ = np.arange(6 * 4000, dtype=np.complex64).reshape(-1, 6)


class Radio(Source):
    output = Port(Domain.STREAM, SMALL)

    def __init__(self, frames):
        self._frames, self.done = frames, threading.Event()

    def frames(self):
        yield from self._frames
        self.done.set()


def test_a_fast_sender_is_held_back_with_a_warning_and_loses_nothing(monkeypatch, caplog):
    monkeypatch.setattr(backlog, "_HELD_BACK_S", 0)
    radio = Radio(chunks(SMALL, IQ, 100))
    stream = iter(Backlog(radio, limit=20_000))
    given = [next(stream)]
    assert not radio.done.wait(0.15)
    given += stream
    assert np.array_equal(np.vstack([chunk.samples for chunk in given]), IQ) and len(given) < 40
    assert caplog.text.count("holding it back") == 1


def test_what_is_dropped_is_counted_and_the_rest_keeps_its_place_and_time(caplog):
    is_full, is_emptied = threading.Event(), threading.Event()

    def sender():
        for chunk in chunks(SMALL, IQ, 100):
            if chunk.number == 37:
                is_full.set()
                is_emptied.wait(20)
            yield chunk

    source = Backlog(Radio(sender()), drops=True, start=10**18, limit=24_000)
    source.start()
    assert is_full.wait(20)
    stream = filter(None, source.frames())
    given = [next(stream)]
    is_emptied.set()
    given += stream
    source.close()
    assert [(chunk.sample_start, chunk.lost) for chunk in given[:2]] == [(0, 0), (3700, 3200)]
    assert (source.samples, source.lost) == (800, 3200) and "dropping samples" in caplog.text
    assert given[1].time_ns == 10**18 + round(3700 / SMALL.sample_rate * 1e9) and given[1].samples[0, 0] == IQ[3700, 0]


def test_a_sender_that_starts_again_is_counted_on_after_a_break(caplog):
    given = list(Backlog(Radio([Frame(SMALL, Domain.STREAM, IQ[:50])] * 2)))
    assert [chunk.sample_start for chunk in given] == [0, 51] and "started again" in caplog.text


def test_a_failure_of_the_source_comes_after_its_samples():
    def sender():
        yield Frame(SMALL, Domain.STREAM, IQ)
        raise InputError("broken")

    stream = iter(Backlog(Radio(sender())))
    assert len(next(stream).samples) == len(IQ)
    with pytest.raises(InputError, match="broken"):
        next(stream)

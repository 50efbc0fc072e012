"""Bursts shared among workers, and the policy that chooses them."""

import os
import signal
import threading
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from blocks import CollectingSink, Domain, Flowgraph, Port, receive
from blocks.receiver import plan, stretches
from blocks.receiver.chain import receiver_stages
from blocks.receiver.plan import Plan, Wishes
from blocks.receiver.stretches import Stretches
from blocks.runtime.frame import is_missed_burst
from blocks.runtime.ordered_map import Pool, Reply
from blocks.runtime.pools import ProcessPool
from blocks.runtime.thread_pool import ThreadPool
from flowgraphs import load_scenario
from otfs_dsp import Link
from otfs_dsp.detectors import make_detector
from tests.on_air import SLOTTED
from tests.support import NARROWBAND, ROOT, SMALL, ListSource, antenna_frames, chunks, through

pytestmark = pytest.mark.slow


SCENARIO = replace(load_scenario(ROOT / "recordings/unslotted.toml"), load=2)
LINK, RATE = SCENARIO.link, 480e3
PORT = Port(Domain.STREAM, LINK, RATE)
FRAME = 2 * LINK.frame_samples


@pytest.fixture(scope="module")
def stream():
    return list(through(*SCENARIO.emulator(36, seed=7)))


@pytest.fixture(scope="module")
def alone(stream):
    """What one worker gives."""
    return list(receiver_stages(PORT).process(stream))


@pytest.fixture
def short_stretches(monkeypatch):
    """Many seams in little signal."""
    monkeypatch.setattr("blocks.receiver.stretch_length.MIN_LENGTH", 6)
    monkeypatch.setattr("blocks.receiver.stretch_length.MAX_LENGTH", 6)


def shared(make_pool=None, **options):
    return Stretches(receiver_stages(PORT).blocks, make_pool or partial(ThreadPool, workers=1), "x", **options)


def packets(frames):
    devices = (device for frame in filter(None, frames) for device in frame.detection.devices)
    return [(device.id, device.packet.payload) for device in devices if device.packet.payload is not None]


@pytest.mark.usefixtures("short_stretches")
@pytest.mark.parametrize("live", [False, True])
def test_bursts_come_once_and_in_order_and_a_killed_worker_loses_none(stream, alone, caplog, live):
    pool = []

    def make_pool(job):
        pool.append(ProcessPool(job, 2, "the receiver", ahead=1))
        return pool[0]

    class Killer(CollectingSink):
        def consume(self, frame):
            if not self.frames:
                os.kill(next(iter(pool[0]._processes)).pid, signal.SIGKILL)
            super().consume(frame)

    sink = Killer()
    Flowgraph().connect(ListSource(stream), shared(make_pool, live=live), sink).run()
    assert packets(sink.frames) == packets(alone) and len(packets(alone)) > 50
    found = [frame for frame in sink.frames if not is_missed_burst(frame)]
    assert [frame.number for frame in found] == list(range(len(found)))
    assert sum(len(frame.truth) for frame in sink.frames) == sum(len(chunk.truth) for chunk in stream)
    assert caplog.messages == ["a worker of the receiver was killed by SIGKILL, and is replaced; nothing is lost"]


@pytest.mark.usefixtures("short_stretches")
def test_a_gap_ends_a_stretch_and_a_lasting_tone_is_named_once(stream, caplog):
    samples = np.vstack([chunk.samples for chunk in stream])[: 24 * FRAME]
    samples = samples + 3 * np.exp(0.4j * np.arange(len(samples)))[:, None]
    pieces = list(chunks(LINK, samples, 5000, RATE))
    pieces[15:17] = [pieces[16].replace(lost=5000)]
    expected = packets(receiver_stages(PORT).process(pieces))
    caplog.clear()
    assert packets(shared().process(pieces)) == expected and expected
    assert caplog.text.count("interference") == 1


@pytest.mark.usefixtures("short_stretches")
def test_a_second_tone_is_named_too(stream, caplog):
    samples = np.vstack([chunk.samples for chunk in stream])
    times = np.arange(len(samples))
    tones = np.where(times < 18 * FRAME, np.exp(0.4j * times), np.exp(-0.9j * times))
    Flowgraph().connect(ListSource(chunks(LINK, samples + 3 * tones[:, None], 5000, RATE)), shared()).run()
    assert caplog.text.count(" at +30.") == caplog.text.count(" at -68.") == 1


@pytest.mark.parametrize(("overload", "longest"), [(0.9, 64), (2, 32), (10, 16)])
def test_live_stretches_are_long_while_a_busy_worker_keeps_up_and_short_when_it_cannot(overload, longest):
    lengths = []

    class Busy(Pool):
        """A worker that never finishes a stretch until it is waited for."""

        def submit(self, task):
            lengths.append(len(task.messages) - 2 * stretches.OVERLAP)
            future = Future()
            future.reply = Reply(stretches._Received([], [], overload * len(task.messages) * LINK.frame_s), [])
            return future

        def wait(self, future, seconds):
            if seconds:
                future.set_result(future.reply)

    silence = np.broadcast_to(np.complex64(0), (400 * FRAME, LINK.antennas))
    list(shared(lambda job: Busy(), live=True).process(chunks(LINK, silence, FRAME, RATE)))
    assert lengths[1] == 16 and max(lengths[:-1]) == pytest.approx(longest, abs=1)


def test_receive_shares_bursts_among_as_many_workers_as_it_is_told(stream, alone, monkeypatch, forking):
    monkeypatch.setattr(plan, "cores", lambda: 1)
    fork, forks = os.fork, []
    monkeypatch.setattr(os, "fork", lambda: forks.append(1) or fork())
    frames = receive(np.vstack([chunk.samples for chunk in stream]), LINK, sample_rate=RATE, workers=2)
    assert packets(frames) == packets(alone) and len(forks) == 2 and frames[0].samples.any()


def test_beside_another_thread_workers_still_take_a_detector_that_cannot_be_pickled():
    samples, detect = np.vstack([frame.samples for frame in antenna_frames()]), make_detector("pursuit")
    done = threading.Event()
    threading.Thread(target=done.wait).start()
    try:
        frames = receive(samples, SMALL, lambda link, window: detect(link, window), aligned=True, workers=2)
    finally:
        done.set()
    assert len(packets(frames)) == 9


def own(link, window):
    raise AssertionError("a detector of the user's own was run")


@pytest.mark.parametrize(
    ("port", "detector", "wishes", "words"),
    [
        (PORT, None, {}, "stretches of the stream, on 2 worker processes"),
        (PORT, None, {"length": 10}, "one worker"),
        (PORT, None, {"workers": 1}, "one worker"),
        (PORT, None, {"length": 10, "workers": 3}, "on 3 worker processes"),
        (Port(Domain.STREAM, NARROWBAND), None, {}, "frames, from FrontEnd on, on 2 worker processes"),
        (Port(Domain.STREAM, NARROWBAND), own, {"live": True}, "one worker"),
        (Port(Domain.ANTENNA_IQ, Link()), None, {}, "frames, from Detector on, on 2 threads"),
    ],
)
def test_the_plan_on_two_cores(monkeypatch, port, detector, wishes, words):
    monkeypatch.setattr(plan, "cores", lambda: 2)
    monkeypatch.setattr(plan, "affordable_workers", lambda: 2)
    chosen = Plan(receiver_stages(port, detector=detector), Wishes(**wishes))
    assert words in chosen.sharing
    if detector:
        chosen.rehearse()


def test_a_slotted_link_goes_to_the_burst_receiver_by_its_detector_however_named_and_says_why():
    port = Port(Domain.STREAM, replace(SLOTTED, max_doppler_hz=20e3), RATE)
    for detector in ("pursuit", make_detector("pursuit")):
        stages = receiver_stages(port, detector=detector)
        assert stages.blocks[-1].name == "BurstReceiver" and "max_doppler_hz is over 2%" in stages.why_bursts

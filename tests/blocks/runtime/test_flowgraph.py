import multiprocessing
import os
import signal
import tempfile
import threading
import time
from dataclasses import replace
from unittest.mock import patch

import pytest

from blocks import (
    AngleTransform,
    Block,
    BlockError,
    CollectingSink,
    Detector,
    DeviceTransmitter,
    Domain,
    Flowgraph,
    FrameSynchroniser,
    LeoChannel,
    PacketDecoder,
    Port,
    Replicas,
    SfftReceiver,
    SigmfSink,
    SigmfSource,
    Sink,
)
from blocks.runtime import flowgraph
from otfs_dsp import InputError
from tests.support import SMALL, ListSource, angle_frames, antenna_frames, same_frames, through

pytestmark = pytest.mark.slow


both_ways = pytest.mark.parametrize("processes", [False, True], ids=["threads", "processes"])


class Step(Block):
    """Passes frames on, after calling a function."""

    stateless = True

    def __init__(self, action, port=None):
        self.action = action
        self.input = self.output = port or Port()

    def work(self, frame):
        self.action(frame)
        yield frame


def emulator(frames):
    return DeviceTransmitter(SMALL, frames, active=3), LeoChannel(SMALL)


def receiver():
    return SfftReceiver(SMALL), AngleTransform(SMALL), Detector(SMALL), PacketDecoder(SMALL)


def test_threads_processes_replicas_and_replay_give_the_same_frames(tmp_path):
    expected = list(through(*emulator(7), *receiver()))
    threads, processes, replicas, replayed = (CollectingSink() for _ in range(4))
    devices, channel = emulator(7)
    Flowgraph().connect(devices, channel, *receiver(), threads).connect(channel, SigmfSink(tmp_path / "iq")).run()
    Flowgraph().connect(*emulator(7), *receiver(), processes).run(processes=True)
    Flowgraph().connect(*emulator(7), Replicas(*receiver(), workers=3), replicas).run()
    Flowgraph().connect(SigmfSource(tmp_path / "iq"), *receiver(), replayed).run()
    assert all(same_frames(sink.frames, expected) for sink in (threads, processes, replicas, replayed))


def test_each_block_gets_a_process_on_request(tmp_path):
    steps = [Step(lambda frame: (tmp_path / str(os.getpid())).touch()) for _ in range(3)]
    Flowgraph().connect(*emulator(1), *steps).run(processes=True)
    pids = {int(path.name) for path in tmp_path.iterdir()}
    assert len(pids) == 3 and os.getpid() not in pids


def test_only_the_blocks_listed_get_a_process(tmp_path):
    steps = [Step(lambda frame, name=name: (tmp_path / name).write_text(str(os.getpid()))) for name in "abc"]
    graph = Flowgraph().connect(*emulator(3), *steps, sink := CollectingSink())
    graph.run(processes=[steps[1]])
    assert [int((tmp_path / name).read_text()) == os.getpid() for name in "abc"] == [True, False, True]
    assert same_frames(sink.frames, through(*emulator(3)))
    with pytest.raises(InputError, match="not a block of this flowgraph"):
        graph.run(processes=[Step(print)])


def test_a_request_to_stop_just_before_a_run_is_heeded_and_then_forgotten():
    sink = CollectingSink()
    graph = Flowgraph().connect(*emulator(30), sink)
    graph.stop()
    graph.run()
    assert not sink.frames
    graph.run()
    assert len(sink.frames) == 30


def test_overlapping_runs_give_blas_its_threads_back(monkeypatch):
    """The first run to start is the first to end, so that restoring in turn would restore a limit of one."""
    blas = {"threads": 8}  # threadpoolctl before 3.8 obeys any thread, as this does
    monkeypatch.setattr(flowgraph, "threadpool_limits", lambda count: patch.dict(blas, threads=count))
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def outlast_the_first(frame):
        second_began.set()
        assert first_ended.wait(60) and blas["threads"] == 1

    first = Flowgraph().connect(*emulator(1), Step(lambda frame: (first_began.set(), second_began.wait(60))))
    second = Flowgraph().connect(*emulator(1), Step(outlast_the_first))
    thread = threading.Thread(target=lambda: (first.run(), first_ended.set()))
    thread.start()
    assert first_began.wait(60) and blas["threads"] == 1
    second.run()
    thread.join()
    assert blas["threads"] == 8


def test_a_slow_branch_holds_the_source_back_and_loses_nothing():
    made, lead, fast, slow = [], [], CollectingSink(), CollectingSink()
    counter, dawdler = Step(made.append), Step(lambda frame: (time.sleep(0.01), lead.append(len(made) - frame.number)))
    stats = Flowgraph().connect(*emulator(40), counter, fast).connect(counter, dawdler, slow).run()
    assert [frame.number for frame in slow.frames] == list(range(40)) and same_frames(fast.frames, slow.frames)
    assert max(lead) <= 8
    assert {row.frames for row in stats} == {40}


def test_a_slow_reader_in_another_process_gets_the_last_frames():
    sink = CollectingSink()
    Flowgraph().connect(*emulator(12), Step(lambda frame: time.sleep(0.06)), sink).run(processes=True)
    assert len(sink.frames) == 12


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        (
            (*emulator(1), AngleTransform(SMALL)),
            "LeoChannel to AngleTransform: it gives antenna-iq where delay-doppler",
        ),
        ((*emulator(1), Step(print), Detector(SMALL)), "Step to Detector: it gives antenna-iq"),
        ((*emulator(1), SfftReceiver(replace(SMALL, pilot_seed=1))), "pilot_seed is 0, not 1"),
        ((*emulator(1), Step(print, Port(Domain.STREAM, SMALL, 1e9))), "samples per second"),
        ((CollectingSink(), CollectingSink()), "has no output"),
        ((*emulator(1), DeviceTransmitter(SMALL)), "has no input"),
        ((*emulator(1), SfftReceiver), "connect takes blocks"),
    ],
)
def test_mismatched_ports_fail_when_they_are_connected(blocks, words):
    with pytest.raises(InputError, match=words):
        Flowgraph().connect(*blocks)


def test_loops_merges_and_unfed_blocks_are_refused():
    one, two = Step(print), Step(print)
    with pytest.raises(InputError, match="loop"):
        Flowgraph().connect(one, two, one)
    with pytest.raises(InputError, match="already fed"):
        Flowgraph().connect(*emulator(1), one).connect(*emulator(1), one)
    with pytest.raises(InputError, match="nothing feeds SfftReceiver"):
        Flowgraph().connect(*receiver()).run()
    with pytest.raises(InputError, match="FrameSynchroniser is not stateless"):
        Replicas(FrameSynchroniser(SMALL), workers=2)


def test_a_frame_that_belies_its_port_is_caught():
    with pytest.raises(BlockError, match=r"Step failed: .*does not match the output port"):
        Flowgraph().connect(ListSource(antenna_frames()), Step(id, Port(Domain.ANGLE)), CollectingSink()).run()


def kill_self(frame=None):
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize(
    ("processes", "accident", "words"),
    [
        (False, lambda: 1 / 0, "Step failed: ZeroDivisionError"),
        (True, lambda: 1 / 0, "Step failed: ZeroDivisionError"),
        (True, kill_self, "Step failed: its process was killed by SIGKILL"),
    ],
)
def test_a_failure_stops_everything_names_the_block_and_leaves_a_valid_recording(tmp_path, processes, accident, words):
    devices, channel = emulator(10**9)
    graph = Flowgraph().connect(
        devices, channel, Step(lambda frame: frame.number == 20 and accident()), CollectingSink()
    )
    graph.connect(channel, SigmfSink(tmp_path / "iq"))
    with pytest.raises(BlockError, match=words):
        graph.run(processes=processes)
    assert not multiprocessing.active_children()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["iq.sigmf-data", "iq.sigmf-meta"]
    frames = list(SigmfSource(tmp_path / "iq"))
    assert len(frames) > 10 and same_frames(frames, antenna_frames(frames=len(frames)))


@both_ways
def test_stopping_does_not_wait_for_a_stuck_block(processes, monkeypatch):
    monkeypatch.setattr("blocks.runtime.execution._GRACE_S", 0.1)
    graph = Flowgraph()

    class Stopper(Sink):
        def consume(self, frame):
            if frame.number == 3:
                graph.stop()

    devices, channel = emulator(10**9)
    stats = graph.connect(devices, channel, Step(lambda frame: time.sleep(10**4))).connect(channel, Stopper())
    assert stats.run(processes=processes)[-1].frames >= 4
    assert not multiprocessing.active_children()


def test_a_run_that_cannot_start_leaves_no_worker(tmp_path):
    graph = Flowgraph().connect(*emulator(1), Replicas(*receiver(), workers=2), SigmfSink(tmp_path / "iq"))
    graph.run()
    with pytest.raises(InputError, match="already exists"):
        graph.run()
    assert not multiprocessing.active_children()


def test_a_lost_worker_loses_no_frame(tmp_path, caplog):
    def die_once(frame):
        if frame.number == 4 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            kill_self()

    frames, sink = list(angle_frames(frames=12)), CollectingSink()
    replicas = Replicas(Step(die_once, Port(Domain.ANGLE, SMALL)), Detector(SMALL), workers=2)
    Flowgraph().connect(ListSource(frames), replicas, sink).run()
    assert same_frames(sink.frames, Detector(SMALL).process(frames))
    assert "was killed by SIGKILL, and is replaced; nothing is lost" in caplog.text


@pytest.mark.parametrize(
    ("action", "words"), [(kill_self, "last worker was killed"), (lambda f: 1 / 0, "ZeroDivision")]
)
def test_replicas_that_cannot_go_on_say_why(action, words):
    replicas = Replicas(Step(action, Port(Domain.ANGLE, SMALL)), workers=2)
    with pytest.raises(BlockError, match=f"Step x2 failed: .*{words}"):
        Flowgraph().connect(ListSource(angle_frames()), replicas).run()
    assert not multiprocessing.active_children()


@both_ways
def test_finishing_ends_the_sources_and_every_frame_given_arrives(processes):
    class Finisher(CollectingSink):
        def consume(self, frame):
            super().consume(frame)
            graph.finish()

        def finish(self):
            self.finished = True

    sink = Finisher()
    graph = Flowgraph().connect(*emulator(10**9), sink)
    assert graph.run(processes=processes)[0].frames == len(sink.frames) > 0 and sink.finished


def test_a_sink_that_is_closing_is_waited_for(monkeypatch):
    class Slow(Sink):
        def consume(self, frame):
            raise SystemExit

        def close(self):
            time.sleep(0.6)
            self.closed = True

    monkeypatch.setattr("blocks.runtime.execution._SINK_GRACE_S", 0.2)
    sink = Slow()
    with pytest.raises(BlockError):
        Flowgraph().connect(*emulator(1), sink).run()
    assert sink.closed


def test_a_long_tmpdir_is_no_obstacle(tmp_path, monkeypatch):
    (folder := tmp_path / ("é" * 60)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    sink, replicas = CollectingSink(), Replicas(SfftReceiver(SMALL), workers=1)
    Flowgraph().connect(*emulator(2), replicas, sink).run(processes=True)
    assert len(sink.frames) == 2


def test_each_replica_starts_and_closes_its_blocks_once(tmp_path):
    class Logged(Step):
        def start(self):
            self.note("start")

        def close(self):
            self.note("close")

        def note(self, event):
            with (tmp_path / str(os.getpid())).open("a") as file:
                print(event, file=file)

    replicas = Replicas(Logged(id, Port(Domain.ANTENNA_IQ, SMALL)), workers=2)
    Flowgraph().connect(*emulator(8), replicas, CollectingSink()).run()
    assert [path.read_text().split() for path in tmp_path.iterdir()] == [["start", "close"]] * 2

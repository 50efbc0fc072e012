import logging
import os
import signal
import threading
import time

import numpy as np
import pytest

from blocks import AngleTransform, SfftReceiver
from blocks.runtime import processes
from blocks.runtime.ordered_map import Job, ordered_map
from blocks.runtime.pools import ProcessPool
from blocks.runtime.replicas import FrameJob, SharedFrames
from blocks.runtime.thread_pool import ThreadPool
from tests.support import SMALL, antenna_frames, same_frames, through

pytestmark = pytest.mark.slow


POOLS = {"threads": lambda job: ThreadPool(job, 2), "processes": lambda job: ProcessPool(job, 2, "the pool")}
every_pool = pytest.mark.parametrize("make_pool", POOLS.values(), ids=POOLS)


class Call(Job):
    def __init__(self, function):
        self.run = function


@every_pool
def test_results_and_warnings_keep_the_order_of_the_tasks(make_pool, caplog):
    def double(task):
        time.sleep(0.02 * (task[0] % 2 == 0))
        logging.getLogger("otfs").warning("task %d is 100%% done", task[0])
        return 2 * task

    results = list(ordered_map(make_pool(Call(double)), (np.full(3, number) for number in range(6))))
    assert [result.tolist() for result in results] == [[2 * number] * 3 for number in range(6)]
    assert caplog.messages == [f"task {number} is 100% done" for number in range(6)]


@every_pool
def test_only_a_few_tasks_are_taken_ahead_of_their_results(make_pool):
    taken = []
    tasks = (taken.append(number) or number for number in range(30))
    leads = [len(taken) - result for result in ordered_map(make_pool(Call(lambda n: time.sleep(0.002) or n)), tasks)]
    assert max(leads) == 5  # two for each worker, and the one that is being given


@every_pool
def test_a_tasks_error_comes_after_the_results_before_it(make_pool):
    given = []
    with pytest.raises(ZeroDivisionError):
        given.extend(ordered_map(make_pool(Call(lambda number: 6 // (3 - number))), range(6)))
    assert given == [2, 3, 6]


def test_a_worker_that_hangs_is_named_and_replaced(tmp_path, monkeypatch, caplog):
    def freeze_once(number):
        if number == 2 and not (tmp_path / "froze").exists():
            (tmp_path / "froze").touch()
            os.kill(os.getpid(), signal.SIGSTOP)
        return number

    monkeypatch.setattr("blocks.runtime.watchdog._STEP_S", 0.05)
    monkeypatch.setattr("blocks.runtime.pools._HUNG_IDLE", (0.5, 3))
    assert list(ordered_map(ProcessPool(Call(freeze_once), 2, "the pool"), range(6))) == list(range(6))
    assert "has hung" in caplog.text and not processes._running


def test_threads_work_at_once():
    together = threading.Barrier(2, timeout=60)
    assert len(list(ordered_map(ThreadPool(Call(lambda _: together.wait()), 2), range(4)))) == 4


def test_beside_another_thread_a_portable_job_gets_a_fresh_interpreter(monkeypatch):
    monkeypatch.setattr(os, "fork", lambda: pytest.fail("it forked"))
    chain, frames = [SfftReceiver(SMALL), AngleTransform(SMALL)], list(antenna_frames())
    done = threading.Event()
    threading.Thread(target=done.wait).start()
    try:
        results = list(ordered_map(ProcessPool(FrameJob(chain, SMALL), 1, "the pool", portable=True), [frames]))
    finally:
        done.set()
    assert same_frames(results[0], through(frames, *chain)) and not processes._running


def test_frames_are_gathered_only_while_every_worker_is_busy_and_none_is_left_behind():
    sizes, go = [], threading.Event()

    class Held(ThreadPool):
        def submit(self, task):
            sizes.append(len(task))
            return super().submit(task)

    class Waiting(SfftReceiver):
        def work(self, frame):
            assert go.wait(60)
            return super().work(frame)

    frames = list(antenna_frames(frames=6))
    shared = SharedFrames([Waiting(SMALL)], lambda job: Held(job, 1), "here", batch=3)
    shared.start()
    assert not any(list(shared.work(frame)) for frame in frames)
    assert sizes == [1, 3] and shared._frames_in_hand() == 6
    go.set()
    results = [frame for frame in shared.finish() if frame]
    shared.close()
    assert sizes == [1, 3, 2] and same_frames(results, through(frames, SfftReceiver(SMALL)))

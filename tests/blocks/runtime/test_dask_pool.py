import asyncio
import logging
import re
import subprocess
import time
from contextlib import closing
from dataclasses import replace

import pytest

from blocks import Detector, SigmfSink
from blocks.runtime.dask_pool import DaskPool
from blocks.runtime.ordered_map import Job
from flowgraphs import ClusterReplicas, load_scenario
from flowgraphs.experiments import load_study, run_study
from otfs_dsp import InputError
from tests.flowgraphs.experiments.test_runner import STUDY, table
from tests.on_air import command
from tests.support import OTFS, ROOT, SMALL, angle_frames, antenna_frames, through, write_link


def pool_of(function, cluster):
    """A started pool whose job is this function. The job's class is local, so that it travels whole."""

    class Call(Job):
        run = staticmethod(function)

    pool = DaskPool(Call(), cluster.address)
    pool.start()
    return closing(pool)


def test_results_that_are_slow_to_fetch_still_arrive(cluster):
    def delay_fetches(dask_worker):
        get_data = dask_worker.handlers["get_data"]

        async def slowly(comm, **request):
            await asyncio.sleep(0.5)
            return await get_data(comm, **request)

        dask_worker.handlers["get_data"] = slowly

    def restore_fetches(dask_worker):
        dask_worker.handlers["get_data"] = dask_worker.get_data

    cluster.client.run(delay_fetches)
    replicas = ClusterReplicas(Detector(SMALL), address=cluster.address)
    try:
        assert [frame.number for frame in replicas.process(angle_frames(frames=6))] == list(range(6))
    finally:
        cluster.client.run(restore_fetches)


def test_a_tasks_own_error_reaches_the_caller(cluster):
    with pool_of(int, cluster) as pool, pytest.raises(ValueError, match="invalid literal"):
        pool.submit("seven").result(timeout=60)


def test_a_fault_in_watching_the_workers_is_not_called_a_lost_scheduler(cluster):
    with pool_of(time.sleep, cluster) as pool:
        pool._count_workers = lambda: 1 / 0
        with pytest.raises(ZeroDivisionError):
            pool.submit(2).result(timeout=60)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"project": "older"}, "runs other code"),
        ({"modules": {"json": "edited"}}, "another version of your module json"),
    ],
)
def test_a_worker_with_other_code_refuses(cluster, change, words):
    with pool_of(int, cluster) as pool, pytest.raises(InputError, match=words):
        pool._code = replace(pool._code, **change)
        pool.submit("7").result(timeout=60)


def test_bursts_are_shared_over_a_cluster_that_cannot_see_the_recording(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # the workers are in another folder, where the relative path means nothing
    scenario = load_scenario(ROOT / "recordings/unslotted.toml")
    SigmfSink("iq").drain(through(*scenario.emulator(34, seed=7)))
    alone, shared = (
        command("replay", "iq", "--json", "--stats", *flags)
        for flags in (["--workers", 1], ["--scheduler", cluster.address])
    )
    payloads = [re.findall(r'"payload": ?"(\w+)"', result.stdout) for result in (alone, shared)]
    assert payloads[0] == payloads[1] and len(payloads[0]) > 20
    assert "stretches of the stream, on the workers of a Dask cluster" in shared.stderr


def test_nothing_that_the_client_logs_reaches_the_user(cluster, caplog):
    async def complain():
        for name in ("distributed.batched", "distributed.client", "tornado.application", "asyncio"):
            logging.getLogger(name).error("Batched Comm Closed", exc_info=OSError())

    logging.getLogger("distributed").addHandler(caplog.handler)
    try:
        with pool_of(int, cluster) as pool:
            pool._on_loop(complain()).result()
            logging.getLogger("distributed.client").error("from the user's own thread")
    finally:
        logging.getLogger("distributed").removeHandler(caplog.handler)
    assert set(caplog.messages) == {"from the user's own thread"}


def test_a_cluster_that_loses_a_worker_gives_the_same_results(tmp_path, cluster):
    study, done = load_study(write_link(tmp_path / "study.toml", more=STUDY)), []

    def kill_midway(frames):
        done.append(frames)
        if sum(done) == 5:
            cluster.workers[1].kill()

    run_study(study, tmp_path / "dask", scheduler=cluster.address, advance=kill_midway)
    run_study(study, tmp_path / "local")
    assert cluster.workers[1].wait() == -9 and table(tmp_path / "dask") == table(tmp_path / "local")


def test_with_no_worker_left_a_run_says_so_and_waits(cluster, caplog):
    with pool_of(int, cluster) as pool:
        for worker in cluster.workers:
            worker.kill()
            worker.wait()
        answer, deadline = pool.submit("7"), time.monotonic() + 200
        while "has no workers" not in caplog.text:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        cluster.mend()
        assert answer.result(timeout=200).result == 7
    assert caplog.text.count("has no workers") == 1


def test_a_lost_scheduler_ends_the_replay_with_one_line(cluster, tmp_path):
    SigmfSink(tmp_path / "iq").drain(antenna_frames(frames=200))
    command = [*OTFS, "replay", tmp_path / "iq", "--json", "--scheduler", cluster.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        cluster.scheduler.kill()
        cluster.scheduler.wait()
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 2 and "lost the Dask scheduler" in errors and "Traceback" not in errors, errors
    assert "distributed" not in errors, errors

import asyncio
import subprocess

import pytest

from blocks import Detector, SigmfSink
from flowgraphs import ClusterReplicas
from flowgraphs.cluster import Cluster
from tests.support import OTFS, SMALL, angle_frames, antenna_frames


def test_results_that_are_slow_to_fetch_still_arrive(cluster):
    def delay_fetches(dask_worker):
        get_data = dask_worker.handlers["get_data"]

        async def slowly(comm, **request):
            await asyncio.sleep(0.5)
            return await get_data(comm, **request)

        dask_worker.handlers["get_data"] = slowly

    cluster.client.run(delay_fetches)
    replicas = ClusterReplicas(Detector(SMALL), address=cluster.address)
    assert [frame.number for frame in replicas.process(angle_frames(frames=6))] == list(range(6))


def test_a_tasks_own_error_reaches_the_caller(cluster):
    with Cluster(cluster.address) as executor, pytest.raises(ValueError, match="invalid literal"):
        executor.submit(int, "seven").result(timeout=60)


def test_a_lost_scheduler_ends_the_replay_with_one_line(cluster, tmp_path):
    SigmfSink(tmp_path / "iq").drain(antenna_frames(frames=200))
    command = [*OTFS, "replay", tmp_path / "iq", "--json", "--scheduler", cluster.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        cluster.scheduler.kill()
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 2 and "lost the Dask scheduler" in errors and "Traceback" not in errors

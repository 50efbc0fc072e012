from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

from blocks import Flowgraph


@pytest.fixture
def background():
    """Runs flowgraphs on other threads, and stops them afterwards."""

    def start(*blocks):
        graphs.append(Flowgraph().connect(*blocks))
        run = pool.submit(graphs[-1].run)
        run.graph = graphs[-1]
        return run

    graphs = []
    with ThreadPoolExecutor(8) as pool:
        yield start
        for graph in graphs:
            graph.stop()


@pytest.fixture
def context():
    context = zmq.Context()
    context.sndtimeo = context.rcvtimeo = 20_000
    context.linger = 0  # also for a socket that is collected first, which would keep the context waiting for ever
    yield context
    context.destroy(0)

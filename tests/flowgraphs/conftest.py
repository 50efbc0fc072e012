import subprocess
import sys
from types import SimpleNamespace

import pytest

from tests.support import free_port


@pytest.fixture
def cluster(require, tmp_path):
    """A real Dask scheduler on the loopback, with two worker processes."""
    try:
        from distributed import Client
    except ImportError:
        require(False, "the [dask] extra is not installed")
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, *local, "--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)]
    commands = ["scheduler", "--port", str(port), *local], worker, worker
    processes = [subprocess.Popen([sys.executable, "-m", "dask", *c], stderr=subprocess.DEVNULL) for c in commands]
    try:
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield SimpleNamespace(address=address, client=client, scheduler=processes[0], workers=processes[1:])
    finally:
        for process in processes:
            process.kill()
            process.wait()

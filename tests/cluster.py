import subprocess
import sys
import time

from tests.support import free_port

_LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_PATIENCE_S = 200


class LoopbackCluster:
    """A real Dask scheduler on the loopback, and two worker processes. `mend` replaces those that a test killed."""

    def __init__(self, folder):
        self._folder = folder
        self.scheduler, self.client, self.workers = None, None, []

    def mend(self):
        from distributed import Client

        if not self.scheduler or self.scheduler.poll() is not None:
            self.stop()
            port = free_port()
            self.address = f"tcp://127.0.0.1:{port}"
            self.scheduler = self._start("scheduler", "--port", str(port))
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        options = "--nthreads", "1", "--no-nanny", "--local-directory", str(self._folder)
        self.workers += [self._start("worker", self.address, *options) for _ in range(2 - len(self.workers))]
        self.client = self.client or Client(self.address, timeout=_PATIENCE_S, set_as_default=False)
        deadline = time.monotonic() + _PATIENCE_S
        while len(self.client.nthreads()) != 2:
            assert time.monotonic() < deadline, "the workers did not start"
            time.sleep(0.05)

    def stop(self):
        if self.client:
            self.client.close()
        for process in filter(None, [self.scheduler, *self.workers]):
            process.kill()
            process.wait()
        self.client = None

    def _start(self, *arguments):
        return subprocess.Popen([sys.executable, "-m", "dask", *arguments, *_LOCAL], stderr=subprocess.DEVNULL)

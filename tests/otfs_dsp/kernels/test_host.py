"""The library uses Numba's documented interfaces, and leaves the program that imports it as it was."""

import re
import subprocess
import sys
import threading
from contextvars import ContextVar

import pytest

from otfs_dsp.kernels import jit
from tests.support import ROOT

pytestmark = pytest.mark.slow


HOST = """
import ctypes, gc, os, signal, sys, threading, warnings
import numba, numpy as np, threadpoolctl
from numba.core.registry import cpu_target

changes = []
register_at_fork = os.register_at_fork

def spy(**hooks):
    if sys._getframe(1).f_globals["__name__"].startswith(("otfs_dsp", "blocks", "flowgraphs")):
        changes.append("a fork hook")
    register_at_fork(**hooks)

os.register_at_fork = spy
sys.addaudithook(lambda event, what: event == "ctypes.dlsym" and what[1] == "mallopt" and changes.append("mallopt"))

def state():
    cpu_target.target_context.refresh()
    z = numba.complex64
    product = cpu_target.target_context.get_function(__import__("operator").mul, z(z, z))
    return {
        "gc": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "environment": dict(os.environ),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)],
        "threads": [thread.name for thread in threading.enumerate()],
        "switch interval": sys.getswitchinterval(),
        "NumPy's errors": np.geterr(),
        "BLAS": threadpoolctl.threadpool_info()[0]["num_threads"],
        "complex product": product._callable.func.__module__,
    }

before = state()
import blocks
from tests.support import SMALL, antenna_frames
samples = np.concatenate([frame.samples.reshape(-1, SMALL.antennas) for frame in antenna_frames(frames=2)])
assert len(blocks.receive(samples, SMALL, "convsbl-gamp", aligned=True, decode=False)) == 2
after = state()
print(changes + [name for name in before if before[name] != after[name]])
"""


def test_importing_and_receiving_change_nothing_in_the_host():
    run = subprocess.run([sys.executable, "-c", HOST], cwd=ROOT, capture_output=True, text=True, timeout=240)
    assert run.stdout.strip() == "[]", run.stderr


def test_only_the_cache_uses_what_numba_does_not_document():
    private = re.compile(r"numba\.(core(?!\.event| import event)|cpython|np)\b|\b_nrt\b|no_c\w+_wrapper")
    sources = [path for package in ("otfs_dsp", "blocks", "flowgraphs") for path in (ROOT / package).rglob("*.py")]
    assert [path.name for path in sources if private.search(path.read_text())] == ["cache.py"]


def test_the_kernels_threads_can_be_stopped_and_start_again(monkeypatch):
    monkeypatch.setattr(jit, "_threads", ContextVar("threads"))
    jit.limit_threads(2)
    for _ in range(2):
        both = threading.Barrier(2, timeout=30)
        jit.parallel_for(lambda first, last, barrier: barrier.wait(), 2, both, cost=1e12)
        jit.end_kernel_threads()
        assert not [thread for thread in threading.enumerate() if thread.name.startswith("otfs-kernel")]

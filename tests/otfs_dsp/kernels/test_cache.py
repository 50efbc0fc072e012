"""Compiled kernels on disk are never stale, and never trusted when damaged."""

import importlib
import subprocess
import sys

import numba
import pytest

from otfs_dsp.kernels import cache
from otfs_dsp.kernels.progress import watch_compiling

pytestmark = pytest.mark.slow


CALLEE = """
from otfs_dsp.kernels.jit import kernel
from cached_constants import STEP

@kernel
def inner(x):
    "Adds a step."
    return x + STEP
"""
CALLER = """
import cached_constants
from otfs_dsp.kernels.jit import kernel
from cached_callee import inner

@kernel
def outer(x):
    return inner(x) * cached_constants.SCALE
"""
SLOW_COMPILER = """
import fcntl, os, sys, time
fcntl.lockf(lock := open(sys.argv[1], "ab"), fcntl.LOCK_EX)
print(flush=True)
time.sleep(0.5)
os.rename(*sys.argv[2:])
"""
FILES = {"cached_constants": "STEP = 1\nSCALE = 10\n", "cached_callee": CALLEE, "cached_caller": CALLER}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports three files anew, one perhaps edited. Gives outer(1), and whether that came from the cache."""

    def forget():
        for name in FILES:
            sys.modules.pop(name, None)

    def call(old="", new=""):
        forget()
        for name, text in FILES.items():
            path = tmp_path / f"{name}.py"
            if not path.exists() or path.read_text() != text.replace(old, new):  # Numba 0.67 goes by a file's time
                path.write_text(text.replace(old, new))
        importlib.invalidate_caches()
        outer = importlib.import_module("cached_caller").outer
        return outer(1), bool(outer.stats.cache_hits)

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "")
    yield call
    forget()


def test_an_edit_in_another_file_compiles_the_caller_again_and_a_comment_does_not(run):
    assert run() == (20, False)
    assert run("@kernel", "# a remark\n@kernel") == (20, True)
    assert run("Adds a step", "Takes a step") == (20, True)
    assert run("x + STEP", "x - STEP") == (0, False)
    assert run("STEP = 1", "STEP = 2") == (30, False)
    assert run("SCALE = 10", "SCALE = 11") == (22, False)
    assert run() == (20, True)


def test_a_process_waits_for_the_one_that_is_compiling(run, tmp_path):
    run()
    (entry,) = tmp_path.rglob("*outer*.nbc")
    assert not list(tmp_path.rglob("*.lock"))
    aside = entry.rename(tmp_path / "aside")
    command = [sys.executable, "-c", SLOW_COMPILER, entry.with_suffix(".lock"), aside, entry]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert run() == (20, True)


def test_an_edit_to_a_plain_function_that_numba_may_call_compiles_the_caller_again(run, monkeypatch):
    plain = "from numba.extending import register_jitable as kernel"
    monkeypatch.setitem(FILES, "cached_callee", CALLEE.replace("from otfs_dsp.kernels.jit import kernel", plain))
    assert run() == (20, False)
    assert run("x + STEP", "x - STEP") == (0, False)


def test_an_unknown_numba_uses_its_own_cache_and_an_edit_to_the_package_still_counts(run, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "KNOWN_SERIES", ())
    monkeypatch.setattr(cache, "_cache_class", lambda: pytest.fail("it touched Numba's internals"))
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "kernels/cache.py"))  # so the three files are the package
    assert run() == (20, False)
    assert run() == (20, True)
    assert list(tmp_path.rglob("*outer*.nbi"))  # only Numba's cache has an index
    cache.source_digest.cache_clear()  # as in a new process
    assert run("x + STEP", "x - STEP") == (0, False)


def test_compiling_is_reported_for_each_kernel_that_python_calls_and_only_within_the_context(run):
    heard = []
    with watch_compiling(lambda name: heard.append(f"start {name}"), lambda name: heard.append(f"end {name}")):
        run()
        run()
        numba.njit(lambda: 0)()
    run("STEP = 1", "STEP = 2")
    assert heard == ["start outer", "end outer"]


def test_a_damaged_entry_is_compiled_again_and_mended(run, tmp_path):
    run()
    (entry,) = tmp_path.rglob("*outer*.nbc")
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-100], whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]):
        entry.write_bytes(damaged)
        assert run() == (20, False)
    assert run() == (20, True)

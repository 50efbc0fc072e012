import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from otfs_dsp.naming import imported_by_name
from tests.cluster import LoopbackCluster
from tests.support import SYSTEM_PYTHON

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")
threadpool_limits(1)


def pytest_ignore_collect(collection_path):
    """Doctests are looked for in the source, not in the scripts and helpers under tests/."""
    return True if collection_path.suffix == ".py" and not collection_path.name.startswith("test_") else None


def pytest_collection_modifyitems(items):
    """A test that needs an outside tool is slow, as is one that says so. `make quick` leaves those out."""
    for item in items:
        if "require" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def require():
    """Skips a test whose outside tool is missing; where the tools are promised, fails it."""

    def check(present, reason):
        if not present:
            (pytest.fail if os.environ.get("OTFS_REQUIRE_TOOLS") else pytest.skip)(reason)

    return check


@pytest.fixture(autouse=True)
def forget_users_modules():
    """Or else one test's module would keep every later test's workers from being forked."""
    imported_by_name.clear()


@pytest.fixture
def forking(monkeypatch):
    """pytest's own threads are idle, so workers may be forked beside them, and need not start as fresh interpreters."""
    monkeypatch.setattr("blocks.runtime.pools.can_fork", lambda: True)


@pytest.fixture
def chromium(require):
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    require(path, "Chromium is not installed")
    return path


@pytest.fixture
def gnuradio(require):
    found = Path(SYSTEM_PYTHON).exists() and not subprocess.run([SYSTEM_PYTHON, "-c", "import gnuradio"]).returncode
    require(found, "GNU Radio is not installed for the system's Python (Debian: apt-get install gnuradio)")


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    shared = LoopbackCluster(tmp_path_factory.mktemp("dask"))
    yield shared
    shared.stop()


@pytest.fixture
def cluster(require, shared_cluster):
    try:
        import distributed  # noqa: F401
    except ImportError:
        require(False, "the [dask] extra is not installed")
    shared_cluster.mend()
    return shared_cluster

import os
import shutil

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")
threadpool_limits(1)


def pytest_ignore_collect(collection_path):
    """Doctests are looked for in the source, not in the scripts and helpers under tests/."""
    return True if collection_path.suffix == ".py" and not collection_path.name.startswith("test_") else None


@pytest.fixture
def require():
    """Skips a test whose outside tool is missing; where the tools are promised, fails it."""

    def check(present, reason):
        if not present:
            (pytest.fail if os.environ.get("OTFS_REQUIRE_TOOLS") else pytest.skip)(reason)

    return check


@pytest.fixture
def chromium(require):
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    require(path, "Chromium is not installed")
    return path

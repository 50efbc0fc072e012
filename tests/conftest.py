import os

import pytest
from hypothesis import settings

from otfs_dsp import Link

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def small_link():
    """A link that takes milliseconds, with a non-square array."""
    return Link(delay_bins=96, doppler_bins=9, cyclic_prefix=16, pilot_bins=30, guard_bins=12, devices=8, array=(2, 3))

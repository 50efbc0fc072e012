import numpy as np
import pytest

from blocks import ArraySource, Domain
from otfs_dsp import Link
from tests.support import SMALL


@pytest.mark.parametrize(
    "layout",
    [np.transpose, lambda x: x.reshape(-1, 2, 3), lambda x: x.T.reshape(2, 3, -1), np.ndarray.tolist, np.complex128],
)
def test_every_layout_gives_the_same_stream(layout):
    samples = np.arange(9000, dtype=np.complex64).reshape(1500, 6)
    given = list(ArraySource(layout(samples), SMALL, tags={"a": 1}, time_ns=7))
    assert np.array_equal(np.concatenate([chunk.samples for chunk in given]), samples)
    facts = [(chunk.domain, chunk.sample_start, chunk.tags, chunk.time_ns) for chunk in given]
    assert facts == [(Domain.STREAM, 0, {"a": 1}, 7), (Domain.STREAM, 1008, {"a": 1}, 7 + 31818)]


def test_one_antenna_needs_no_axis():
    assert next(iter(ArraySource(np.ones(9, complex), Link(array=(1, 1))))).samples.shape == (9, 1)

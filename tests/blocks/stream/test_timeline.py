import numpy as np
import pytest

from blocks import Domain, Frame, Framer, Resampler
from tests.blocks.traffic import T
from tests.support import SMALL, through


def test_tags_and_time_follow_the_samples_when_a_stream_is_cut_anew():
    rate, silence = 2 * SMALL.sample_rate, np.zeros((2 * T, 6))
    stream = [
        Frame(
            SMALL,
            Domain.STREAM,
            silence,
            n,
            2 * T * n,
            sample_rate=rate,
            tags={"all": 1, f"only {n}": n},
            time_ns=clock,
        )
        for n, clock in enumerate([5000, None, None, None])
    ]
    frames = list(through(stream, Resampler(SMALL, rate), Framer(SMALL)))
    assert [frame.time_ns for frame in frames] == pytest.approx(
        5000 + np.arange(4) * T / SMALL.sample_rate * 1e9, abs=2
    )
    assert all(frame.tags.items() >= {"all": 1, f"only {frame.number}": frame.number}.items() for frame in frames)
    assert "only 0" not in frames[3].tags

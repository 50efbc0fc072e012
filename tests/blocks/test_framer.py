import numpy as np
import pytest

from blocks import Domain, Frame, Framer
from tests.blocks.streams import T, joined
from tests.support import SMALL, antenna_frames, chunks, same_frames


def test_framer_cuts_back_to_back_frames_and_warns_of_the_rest(caplog):
    frames = list(antenna_frames())
    cut = Framer(SMALL).process(chunks(SMALL, joined(frames)[:-5], 333))
    assert same_frames(cut, [frame.replace(truth=None) for frame in frames[:2]])
    assert "cut short" in caplog.text


@pytest.mark.parametrize(
    ("kept", "resumed", "lost", "whole"), [(T + 100, T + 150, 50, [0, 2]), (T, T, 12345, [0, 1, 2])]
)
def test_framer_keeps_its_place_across_a_gap(kept, resumed, lost, whole):
    frames = list(antenna_frames())
    samples = joined(frames)
    stream = Frame(SMALL, Domain.STREAM, samples[:kept]), Frame(SMALL, Domain.STREAM, samples[resumed:], 1, kept, lost)
    assert np.array_equal(joined(Framer(SMALL).process(stream)), joined(frames[n] for n in whole))

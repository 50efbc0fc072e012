import numpy as np
import pytest

from blocks import (
    AngleTransform,
    Detector,
    FrontEnd,
    SfftReceiver,
)
from otfs_dsp import Detection
from tests.support import SMALL, angle_frames, antenna_frames, through


def test_a_detector_is_given_the_link_and_the_pilot_window_and_nothing_else():
    calls = []

    def own(*arguments, **options):
        calls.append((arguments, options))
        return Detection((), np.zeros((0, 30, 9, 2, 3), np.complex64))

    (frame,) = angle_frames(frames=1)
    (result,) = Detector(SMALL, own, level=2).process([frame])
    (((link, window), options),) = calls
    assert link == SMALL and np.array_equal(window, frame.samples[:30]) and options == {"level": 2}
    assert result.truth == frame.truth and result.detection.ids == []


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_frame_that_is_not_finite_is_reported_and_skipped(bad, caplog):
    frames = list(antenna_frames())
    frames[1].samples[500, 2] = bad
    found = through(frames, FrontEnd(SMALL), SfftReceiver(SMALL), AngleTransform(SMALL), Detector(SMALL))
    assert [frame.number for frame in found] == [0, 2]
    assert "frame 1 holds NaN or infinity" in caplog.text

import numpy as np
import pytest
from scipy.signal import resample

from blocks import AngleTransform, Detector, Framer, Resampler, SfftReceiver
from otfs_dsp import InputError
from tests.blocks.streams import joined
from tests.support import SMALL, antenna_frames, chunks, through


@pytest.mark.parametrize(("ratio", "offset"), [(2, 0), (125 / 96, 0), (3, 0.7)])
def test_a_faster_capture_is_brought_to_the_links_rate(ratio, offset):
    frames = list(antenna_frames(frames=4))
    rate, original = ratio * SMALL.sample_rate, joined(frames)
    fast = resample(original, round(len(original) * ratio))
    fast = fast * np.exp(2j * np.pi * offset / ratio * np.arange(len(fast)))[:, None]
    centre = SMALL.carrier_hz - offset * SMALL.sample_rate
    slow, again = (joined(Resampler(SMALL, rate, centre).process(chunks(SMALL, fast, n, rate))) for n in (5000, 37))
    np.testing.assert_allclose(slow, again, atol=1e-6)
    assert np.linalg.norm(slow - original) < 0.06 * np.linalg.norm(original)
    blocks = Framer(SMALL, source_rate=rate), SfftReceiver(SMALL), AngleTransform(SMALL), Detector(SMALL)
    found = [(frame.sample_start, frame.detection.ids) for frame in through(chunks(SMALL, slow, 500), *blocks)]
    assert found == [(round(frame.sample_start * ratio), [d.id for d in frame.truth]) for frame in frames]


def test_a_capture_that_misses_the_band_is_refused():
    with pytest.raises(InputError, match="cannot cover the link's band"):
        Resampler(SMALL, 0.9 * SMALL.sample_rate)
    with pytest.raises(InputError, match="set carrier_hz"):
        Resampler(SMALL, 2 * SMALL.sample_rate, 2.1e9)

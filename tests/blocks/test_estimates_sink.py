import numpy as np
import pytest

from blocks import EstimatesSink
from otfs_dsp import InputError
from tests.blocks.results import decoded


def test_estimates_are_saved_and_not_overwritten_unasked(tmp_path):
    frames = decoded()
    EstimatesSink(tmp_path).drain(frames)
    with np.load(tmp_path / "frame-000001.npz") as saved:
        assert saved["devices"].tolist() == frames[1].detection.ids and saved["channel"].dtype == np.complex64
        assert np.array_equal(saved["channel"], frames[1].detection.channel)
    with pytest.raises(InputError, match="already holds estimates"):
        EstimatesSink(tmp_path)
    EstimatesSink(tmp_path, overwrite=True).drain(frames[:1])
    assert [path.name for path in tmp_path.iterdir()] == ["frame-000000.npz"]

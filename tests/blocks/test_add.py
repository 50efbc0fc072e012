import pytest

from blocks import (
    Add,
    DeviceTransmitter,
)
from otfs_dsp import (
    Device,
    InputError,
)
from tests.blocks.fleets import FLEET
from tests.blocks.junctions import TINY, frame
from tests.support import same_frames


def test_a_fleets_waveforms_are_not_added():
    with pytest.raises(InputError, match="after each LeoChannel"):
        Add().joined([DeviceTransmitter(FLEET).output] * 2)


def test_a_sum_has_the_truth_and_tags_of_all():
    one = frame(2, truth=(Device(2), Device(1)), tags={"a": 1, "b": 1})
    two = frame(2, truth=(Device(0), Device(1)), tags={"b": 2, "c": 2}, time_ns=5)
    expected = one.replace(samples=2 * one.samples, truth=tuple(map(Device, range(3))), time_ns=5)
    assert same_frames(Add(TINY).process([one], [two]), [expected.replace(tags={"a": 1, "b": 1, "c": 2})])

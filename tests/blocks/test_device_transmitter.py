from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from blocks import (
    DeviceTransmitter,
)
from blocks.device_transmitter import STARTS
from otfs_dsp import (
    InputError,
    Packet,
)
from otfs_dsp.pilots import pilot_grids
from tests.blocks.fleets import FLEET
from tests.blocks.traffic import UNSLOTTED
from tests.support import SMALL, same_frames


def test_transmitter_sends_pilots_and_unit_qpsk_from_the_active_devices_only():
    frames = list(DeviceTransmitter(SMALL, 6, active=3, message="hi"))
    assert len({tuple(device.id for device in frame.truth) for frame in frames}) > 1
    for frame in frames:
        ids = [device.id for device in frame.truth]
        assert np.flatnonzero(frame.samples.any(axis=0)).tolist() == ids and len(ids) == 3
        grid = np.fft.fft(frame.samples[:, ids[0]].reshape(9, 112)[:, 16:], axis=0, norm="ortho").T
        np.testing.assert_allclose(grid[:30], pilot_grids(SMALL)[ids[0]], atol=1e-6)
        np.testing.assert_allclose(np.abs(grid[30:84].copy().view(np.float32)), np.sqrt(1 / 540), atol=1e-6)
        assert frame.truth[0].packet == Packet(b"hi")
    assert same_frames(frames, DeviceTransmitter(SMALL, 6, active=3, message="hi"))
    with pytest.raises(InputError, match="active must be at most 8"):
        DeviceTransmitter(SMALL, active=9)


def messages(transmitter):
    return {device.id: device.packet.payload for device in transmitter.frame(0).truth}


def test_chosen_devices_send_their_own_messages():
    expected = {2: b"two", 5: b"five"}
    assert messages(DeviceTransmitter(SMALL, message={5: "five", 2: b"two"})) == expected
    assert messages(DeviceTransmitter(SMALL, ids=[5, 2], message=["five", "two"])) == expected
    assert messages(DeviceTransmitter(SMALL, ids=[1, 6], message="a")) == {1: b"a", 6: b"a"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ids": [8]}, "id must be at most 7"),
        ({"ids": [1, 1]}, "twice"),
        ({"ids": [1], "message": {2: "a"}}, "message for device 2"),
        ({"ids": [1, 2], "message": ["a"]}, "one for each of the 2 ids"),
        ({"load": 9}, "load must be at most 8"),
    ],
)
def test_bad_traffic_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        DeviceTransmitter(SMALL, **options)


def test_traffic_is_poisson_and_no_device_overlaps_itself():
    transmitter = DeviceTransmitter(UNSLOTTED, 300, load=1.5)
    starts = [frame.tags[STARTS] for frame in transmitter]
    counts = np.array([len(each) for each in starts])
    assert counts.mean() == pytest.approx(1.5, abs=0.2) and counts.var() == pytest.approx(1.5, abs=0.4)
    again = [later[u] - earlier[u] for earlier, later in pairwise(starts) for u in later if u in earlier]
    assert len(again) > 20 and min(again) >= 0
    assert transmitter.frame(7).tags[STARTS] == starts[7]


def test_a_small_fleet_never_overlaps_itself():
    starts = [frame.tags[STARTS] for frame in DeviceTransmitter(replace(FLEET, devices=4), 60, load=3)]
    again = [later[u] - earlier[u] for earlier, later in pairwise(starts) for u in later if u in earlier]
    assert len(again) > 20 and min(again) >= 0

from dataclasses import replace

import numpy as np
import pytest

from blocks import ScoringSink
from otfs_dsp import Detection, Device, Packet
from otfs_dsp.channel import angle_channel
from tests.blocks.results import decoded
from tests.support import SMALL


def test_scoring_counts_each_kind_of_error():
    (frame,) = decoded(frames=1)
    right, wrong, missed = frame.truth
    stranger = Device(min(set(range(8)) - {right.id, wrong.id, missed.id}))
    channels = np.array([angle_channel(SMALL, device.paths) for device in (right, wrong, stranger)])
    detection = Detection((right, replace(wrong, packet=Packet(b"?")), stranger), channels)
    sink = ScoringSink()
    sink.drain([frame.replace(detection=detection), frame.replace(truth=None)])
    result = sink.score
    assert (result.frames, result.misses, result.false_alarms, result.error_probability) == (1, 1, 1, 2 / 8)
    assert (result.packets_sent, result.packets_received, result.wrong_payloads) == (3, 1, 1)
    assert result.nmse_db == pytest.approx(10 * np.log10(1 / 3), abs=1e-3)

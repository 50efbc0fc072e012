import io
import json

import numpy as np
import pytest

from blocks import (
    EstimatesSink,
    JsonSink,
)
from blocks.runtime import message
from otfs_dsp import (
    Device,
    Packet,
)
from tests.blocks.fleets import FLEET, PATH, compact_frame
from tests.blocks.results import decoded, printed, with_packets
from tests.support import SMALL


def test_json_lines_follow_the_contract():
    frames = decoded("hi")
    lines = list(map(json.loads, printed(JsonSink, [frames[0], with_packets(frames[1], None, b"", b"\x01")])))
    assert [(line["frame"], line["sample_start"]) for line in lines] == [(0, 0), (1, SMALL.frame_samples)]
    first, true = lines[0]["devices"][0], frames[0].truth[0]
    assert (first["id"], first["payload"], first["delay_s"]) == (true.id, "6869", pytest.approx(true.strongest.delay_s))
    assert first["direction"] == pytest.approx(true.strongest.direction, abs=0.03)
    assert [device["payload"] for device in lines[1]["devices"]] == [None, "", "01"]


def test_sinks_give_the_pilot_and_no_id_where_the_crc_failed(tmp_path):
    devices = (Device(2**32 - 1, (PATH,), Packet(b"\0"), 2), Device(None, (PATH,), Packet(None), 3))
    frame = message.decode(message.encode(compact_frame(FLEET, devices)))
    text = io.StringIO()
    JsonSink(text).consume(frame)
    good, bad = json.loads(text.getvalue())["devices"]
    assert (good["id"], good["pilot"], good["payload"]) == (2**32 - 1, 2, "00")
    assert (bad["id"], bad["pilot"], bad["payload"]) == (None, 3, None)
    assert good["snr_db"] == pytest.approx(10 * np.log10(0.25 / 150 / 0.01))
    EstimatesSink(tmp_path).consume(frame)
    with np.load(tmp_path / "frame-000000.npz") as saved:
        assert saved["devices"].tolist() == [2**32 - 1, -1] and saved["pilots"].tolist() == [2, 3]

import contextlib
import json

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st

from blocks import (
    DeviceTransmitter,
    PacketDecoder,
    SigmfSource,
)
from blocks.runtime import message
from otfs_dsp import (
    Device,
    InputError,
    Packet,
)
from otfs_dsp.channel import angle_channel
from tests.blocks.damage import mutated
from tests.blocks.fleets import FLEET, PATH, compact_frame
from tests.support import SMALL, detections, same_frames


def test_a_fleets_frames_cross_an_edge_whole_as_version_3():
    sent = DeviceTransmitter(FLEET, load=5).frame(0)
    parts = message.encode(sent)
    assert json.loads(parts[0])["global"]["core:extensions"][0]["version"] == "3.0.0"
    came = message.decode(parts)
    assert came.link == FLEET and came.truth == sent.truth and np.array_equal(came.samples, sent.samples)


def test_a_compact_frame_is_small_gives_its_channel_on_demand_and_is_marked_for_new_readers():
    parts = message.encode(compact_frame(FLEET.air, (Device(2, (PATH,), Packet(bytes(140))),)))
    assert sum(map(len, parts)) < 1500
    assert json.loads(parts[0])["global"]["core:extensions"][0]["version"] == "3.0.0"
    came = message.decode(parts)
    assert came.is_compact and came.detection.devices[0].packet.payload == bytes(140)
    np.testing.assert_allclose(came.detection.channel[0], angle_channel(FLEET, [PATH]), atol=1e-6)
    assert message.decode(message.encode(compact_frame(FLEET, ()))).detection.devices == ()


@pytest.fixture(scope="module")
def frame():
    return next(PacketDecoder(SMALL).process(detections(frames=1)))


@pytest.fixture(scope="module")
def sent(frame):
    """Its message. Hypothesis writes out a test's arguments, and a frame's take longer than the test."""
    return lambda: message.encode(frame)


def test_a_message_is_a_recording_and_is_not_copied(frame, tmp_path):
    meta, *data = message.encode(frame)
    assert np.shares_memory(message.decode([meta, *data]).samples, frame.samples)
    assert same_frames([message.decode([meta, b"".join(data)], SMALL)], [frame])
    (tmp_path / "x.sigmf-meta").write_bytes(meta)
    (tmp_path / "x.sigmf-data").write_bytes(b"".join(data))
    sigmf.fromfile(tmp_path / "x.sigmf-meta").validate()
    assert same_frames(SigmfSource(tmp_path / "x"), [frame])
    sigmf.validate.validate(json.loads(message.END[0]))
    assert message.decode(message.END) is None


def test_a_message_means_the_same_however_its_json_is_laid_out(frame):
    meta, *data = message.encode(frame)
    indented = json.dumps(json.loads(meta), indent=1, sort_keys=True).encode()
    for layout in (meta, indented, meta + b"\n", meta[:-1] + b',"extra":[]}'):
        assert same_frames([message.decode([layout, *data], SMALL)], [frame])
    with pytest.raises(InputError, match="not SigMF metadata"):
        message.decode([meta[:-1] + b"]", *data], SMALL)


@given(st.lists(st.binary(max_size=40), min_size=1, max_size=3))
def test_random_bytes_are_not_a_message(parts):
    with pytest.raises(InputError):
        message.decode(parts, SMALL)


@settings(max_examples=400)
@given(st.data())
@pytest.mark.slow
def test_a_damaged_message_is_refused_or_still_a_frame(sent, data):
    meta, *parts = sent()
    with contextlib.suppress(InputError):
        separators = data.draw(st.sampled_from([(",", ":"), (", ", ": ")]))  # as we write it, and as others do
        damaged = json.dumps(mutated(json.loads(meta), data), separators=separators)
        decoded = message.decode([damaged.encode(), *parts], SMALL)
        assert decoded.samples.tobytes() == parts[0].tobytes() and message.encode(decoded)

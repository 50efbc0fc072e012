"""Whatever bytes come, a parser gives a result or an InputError."""

import contextlib
import copy
import io
import json

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st

from blocks import PacketDecoder, SigmfSink, SigmfSource
from blocks.network.gnuradio_wire import MAGIC, Tag, pack_header, unpack_header
from blocks.recording import text
from blocks.runtime import message
from otfs_dsp import InputError
from tests.support import SMALL, antenna_frames, detections, same_frames

SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=8)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=3), inner), max_leaves=6
)
GNU_RADIO_MESSAGE = bytes.fromhex(
    "f05f01 0000000000000000 0100000000000000 0000000000000000 02000772785f74696d65 0c00000002 0b000000006553f100"
    "043fd0000000000000 01 0000000000000000 0000803f000080bf"
)


@pytest.fixture(scope="module")
def frame():
    return next(PacketDecoder(SMALL).process(detections(frames=1)))


@pytest.fixture(scope="module")
def sent(frame):
    """Its message. Hypothesis writes out a test's arguments, and a frame's take longer than the test."""
    return lambda: message.encode(frame)


def mutated(document, data):
    """A copy with one value replaced."""
    document = holder = copy.deepcopy(document)
    while True:
        key = data.draw(st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder))))
        if not isinstance(holder[key], dict | list) or not holder[key] or data.draw(st.integers(0, 5)) == 5:
            holder[key] = data.draw(VALUES)
            return document
        holder = holder[key]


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
def test_a_damaged_message_is_refused_or_still_a_frame(sent, data):
    meta, *parts = sent()
    with contextlib.suppress(InputError):
        separators = data.draw(st.sampled_from([(",", ":"), (", ", ": ")]))  # as we write it, and as others do
        damaged = json.dumps(mutated(json.loads(meta), data), separators=separators)
        decoded = message.decode([damaged.encode(), *parts], SMALL)
        assert decoded.samples.tobytes() == parts[0].tobytes() and message.encode(decoded)


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "x.sigmf-meta"
    SigmfSink(path).drain(antenna_frames(frames=2, active=1))
    return path, json.loads(path.read_text())


@settings(max_examples=400)
@given(st.data())
def test_damaged_metadata_is_refused_or_still_replays(recording, data):
    path, document = recording
    path.write_text(json.dumps(mutated(document, data)))
    with contextlib.suppress(InputError):
        assert sum(frame.samples.size for frame in SigmfSource(path)) <= 4 * 1008 * 6


@given(st.dictionaries(st.text(max_size=3), VALUES), st.integers(1, 9), st.sampled_from([None, 2]))
def test_the_streaming_reader_agrees_with_json_at_any_block_size(document, block, indent):
    expected = [
        (key, item) for key, value in document.items() for item in (value if isinstance(value, list) else [value])
    ]
    whole = json.dumps(document, indent=indent)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_BLOCK", block)
        assert list(text.read_entries(io.StringIO(whole), "x")) == expected
        with pytest.raises(InputError):
            list(text.read_entries(io.StringIO(whole[:-1]), "x"))


def test_a_message_that_gnu_radio_wrote():
    first, tags, start = unpack_header(GNU_RADIO_MESSAGE)
    assert (first, tags) == (0, [Tag(0, "rx_time", (1700000000, 0.25))])
    assert np.frombuffer(GNU_RADIO_MESSAGE[start:], "<c8").tolist() == [0, 1 - 1j]


COUNTS = st.integers(0, 2**63 - 1)


@given(COUNTS, st.lists(st.builds(Tag, COUNTS, st.text(), st.booleans() | COUNTS | st.floats(allow_nan=False))))
def test_tags_round_trip_and_a_cut_header_is_refused(first, tags):
    header = pack_header(first, tags)
    assert unpack_header(header + b"items") == (first, tags, len(header))
    with pytest.raises(InputError):
        unpack_header(header[:-1])


@settings(max_examples=300)
@given(st.lists(st.integers(0, 14), max_size=60).map(bytes))
def test_random_tags_are_refused_or_parsed(body):
    sent = MAGIC + bytes(8) + (1).to_bytes(8, "little") + bytes(8) + body
    with contextlib.suppress(InputError):
        assert unpack_header(sent)[2] <= len(sent)


def test_deep_nesting_is_refused():
    with pytest.raises(InputError, match="nested too deeply"):
        unpack_header(pack_header(0, [Tag(0, "", "")])[:27] + b"\x07" * 5000)
    with pytest.raises(InputError):
        message.decode([b"[" * 100_000])

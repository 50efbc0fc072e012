import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blocks.network.gnuradio_wire import MAGIC, Tag, pack_header, unpack_header
from blocks.runtime import message
from otfs_dsp import InputError

GNU_RADIO_MESSAGE = bytes.fromhex(
    "f05f01 0000000000000000 0100000000000000 0000000000000000 02000772785f74696d65 0c00000002 0b000000006553f100"
    "043fd0000000000000 01 0000000000000000 0000803f000080bf"
)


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

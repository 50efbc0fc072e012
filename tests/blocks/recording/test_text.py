import contextlib
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blocks import SigmfSink, SigmfSource
from blocks.recording import text
from otfs_dsp import InputError
from tests.blocks.damage import VALUES, mutated
from tests.support import antenna_frames


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "x.sigmf-meta"
    SigmfSink(path).drain(antenna_frames(frames=2, active=1))
    return path, json.loads(path.read_text())


@settings(max_examples=400)
@given(st.data())
@pytest.mark.slow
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

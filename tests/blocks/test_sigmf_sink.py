"""What a recording keeps of the capture that it was made from, and that no run spoils another's."""

import json

import numpy as np
import pytest
import sigmf

from blocks import Domain, Frame, Framer, Resampler, SigmfSink, SigmfSource
from blocks.recording import saving, writer
from blocks.recording.reader import Playback
from blocks.runtime.frame import MISSED
from blocks.stream.clock import time_after
from blocks.stream.utc import parse_utc
from otfs_dsp import Detection, Device, InputError, Path
from tests.support import SMALL, angle_frames, antenna_frames, same_frames, through, write_capture

NOON = parse_utc("2025-03-01T12:00:00.000000007Z")
DEVICE = Device(3, (Path(1e-7, 20.0, 1 + 0j, (0.1, 0.2)),))


def meta_of(base):
    sigmf.fromfile(f"{base}.sigmf-meta").validate()
    return json.loads(base.with_suffix(".sigmf-meta").read_text())


def found_at(number, sample_start):
    channel = np.zeros((1, SMALL.pilot_bins, SMALL.doppler_bins, *SMALL.array), np.complex64)
    grid = np.zeros(Domain.DETECTIONS.shape(SMALL))
    return Frame(SMALL, Domain.DETECTIONS, grid, number, sample_start, detection=Detection((DEVICE,), channel, None))


def stream(count, rate):
    """Chunks of 100 samples from sample 5000, with a burst, a change of tags and a gap late among them."""
    for number in range(count):
        samples, lost = np.full((100, 6), number, np.complex64), 40 if number == 50 else 0
        time_ns = time_after(NOON, 100 * number + (40 if number >= 50 else 0), rate)
        known = {"truth": (DEVICE,) if number == 20 else (), "tags": {"mine:late": number >= 30}, "time_ns": time_ns}
        yield Frame(SMALL, Domain.STREAM, samples, number, 5000 + 100 * number, lost, rate, **known)


def test_frames_cut_from_a_resampled_capture_keep_its_time_and_origin_and_count_at_their_own_rate(tmp_path):
    rate, length = 2 * SMALL.sample_rate, 2 * SMALL.frame_samples
    origin = {"core:author": "A radio club", "core:hw": "USRP", "core:license": "https://example.org/licence"}
    place = {"type": "point", "coordinates": [12.3, 43.2]}
    captures = [
        {"core:sample_start": 0, "core:datetime": "2025-03-01T12:00:00.000000007Z", "core:geolocation": place},
        {"core:sample_start": 2 * length, "core:global_index": 2 * length + 600},
    ]
    write_capture(tmp_path / "in", np.ones((3 * length, 6)), origin | {"core:sample_rate": rate}, captures)
    source = SigmfSource(tmp_path / "in", SMALL)
    frames = list(through(source, Resampler(SMALL, rate), Framer(SMALL, source_rate=rate)))
    SigmfSink(tmp_path / "out", provenance=source.provenance, source_rate=rate).drain(frames)
    meta = meta_of(tmp_path / "out")
    assert meta["global"].items() >= (origin | {"core:geolocation": place | {"type": "Point"}}).items()
    said = [(c["core:sample_start"], c["core:global_index"], parse_utc(c["core:datetime"])) for c in meta["captures"]]
    assert said == [(0, 0, NOON), (length, length + 300, time_after(NOON, 2 * length + 600, rate))]
    assert [frame.time_ns for frame in SigmfSource(tmp_path / "out")] == [frame.time_ns for frame in frames]
    later = SigmfSource(tmp_path / "out", start="2025-03-01T12:00:01.000000007Z")
    assert [frame.time_ns for frame in later] == [frame.time_ns + 10**9 for frame in frames]


def test_frames_that_overlap_or_stand_apart_have_their_true_global_index(tmp_path):
    starts = [100, 100 + 2 * 1005, 100 + 2 * 2020]
    frames = [frame.replace(sample_start=start) for frame, start in zip(antenna_frames(), starts, strict=True)]
    SigmfSink(tmp_path / "x", source_rate=2 * SMALL.sample_rate).drain(frames)
    assert [capture["core:global_index"] for capture in meta_of(tmp_path / "x")["captures"]] == [0, 1005, 2020]
    assert same_frames(SigmfSource(tmp_path / "x"), frames)


@pytest.mark.parametrize("plain_chunks", [100, 5])
def test_a_stream_comes_back_with_its_centre_truth_tags_and_times(tmp_path, monkeypatch, plain_chunks):
    def facts(chunks):
        for chunk in chunks:
            for i, sample in enumerate(chunk.samples[::100, 0]):
                opening = (chunk.lost, chunk.truth) if i == 0 else (0, ())
                late = time_after(chunk.time_ns, 100 * i, rate) - NOON
                yield sample, chunk.sample_start + 100 * i, *opening, chunk.tags, late

    rate = 5e7
    monkeypatch.setattr(writer, "PLAIN_CHUNKS", plain_chunks)
    monkeypatch.setattr(Playback, "_chunk_samples", 1000)  # so that the chunks made on replay line up with ours
    sink = SigmfSink(tmp_path / "x", frequency_hz=2.001e9)
    sink.annotator.prepare()
    sink.drain(stream(80, rate))
    for number, start in enumerate((5000, 7345, 7340, 12_950)):
        sink.annotator.consume(found_at(number, start))
    assert list(facts(SigmfSource(tmp_path / "x"))) == list(facts(stream(80, rate)))  # while it is still open
    sink.annotator.close()
    source, notes = SigmfSource(tmp_path / "x"), meta_of(tmp_path / "x")["annotations"]
    assert list(facts(source)) == list(facts(stream(80, rate)))
    assert (source.frequency_hz, source.output.sample_rate) == (2.001e9, rate)
    spans = [
        (note["core:sample_start"], note["core:sample_count"]) for note in notes if note["core:label"] == "device 3"
    ]
    assert spans == [(0, 1591), (2340, 1591), (2345, 1591), (7950, 50)]
    assert sum(note["otfs:kind"] == "frame" for note in notes) == (80 if plain_chunks == 100 else 8)


def test_whatever_declares_the_spatial_extension_has_its_geometry(tmp_path):
    SigmfSink(tmp_path / "x").drain(angle_frames(frames=1))
    assert len(meta_of(tmp_path / "x")["captures"][0]["spatial:element_geometry"]) == 6


def test_a_second_run_to_one_name_is_refused_and_spoils_nothing(tmp_path):
    frames = list(antenna_frames())
    first, second = (SigmfSink(tmp_path / "x", overwrite=True) for _ in range(2))
    first.consume(frames[0])
    with pytest.raises(InputError, match="another run is writing"):
        second.consume(frames[2])
    second.close()
    with pytest.raises(InputError, match="another run is writing"):
        SigmfSink(tmp_path / "x", overwrite=True)
    first.consume(frames[1])
    first.close()
    assert same_frames(SigmfSource(tmp_path / "x"), frames[:2]) and meta_of(tmp_path / "x")
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".sigmf-data", ".sigmf-meta"]


def test_a_replay_finishes_the_recording_that_it_began_though_that_is_overwritten(tmp_path):
    SigmfSink(tmp_path / "x").drain(antenna_frames())
    replay = iter(SigmfSource(tmp_path / "x"))
    first = next(replay)
    SigmfSink(tmp_path / "x", overwrite=True).drain(antenna_frames(seed=1))
    assert same_frames([first, *replay], antenna_frames())


def test_a_run_that_records_nothing_says_so(tmp_path, caplog):
    SigmfSink(tmp_path / "x", overwrite=True).drain([])
    assert "nothing was recorded" in caplog.text and not list(tmp_path.iterdir())
    SigmfSink(tmp_path / "x").drain(antenna_frames(frames=1))
    SigmfSink(tmp_path / "x", overwrite=True).drain([])
    assert "is still the old one" in caplog.messages[-1] and len(caplog.messages) == 2


def test_a_waveform_is_plain_sigmf_and_is_saved_whole_or_not_at_all(tmp_path):
    notes, samples = [], np.arange(6, dtype=np.complex64)

    def pieces(fails):
        for start in (0, 3):
            notes.append({"core:sample_start": start, "core:sample_count": 3})
            yield samples[start : start + 3].tobytes()
            if fails:
                raise InputError("a bad message")

    known = {"datatype": "cf32_le", "sample_rate": 1e6, "frequency_hz": 2e9, "description": "Two bursts."}
    saving.write_waveform(tmp_path / "x", pieces(fails=False), notes, **known)
    with pytest.raises(InputError, match="a bad message"):
        saving.write_waveform(tmp_path / "x", pieces(fails=True), notes, **known)
    recording = sigmf.fromfile(tmp_path / "x.sigmf-meta")
    recording.validate()
    assert np.array_equal(recording.read_samples(), samples) and recording.get_annotations() == notes[:2]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["x.sigmf-data", "x.sigmf-meta"]


def test_a_frame_that_only_stands_for_a_missed_one_is_not_recorded(tmp_path):
    first, missed = antenna_frames(frames=2)
    SigmfSink(tmp_path / "x").drain([first, missed.replace(tags={MISSED: True})])
    assert same_frames(SigmfSource(tmp_path / "x"), [first])

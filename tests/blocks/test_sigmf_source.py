import io
import json
import resource
import signal
import tarfile
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import sigmf

from blocks import (
    AngleTransform,
    Detector,
    DeviceTransmitter,
    Domain,
    Flowgraph,
    PacketDecoder,
    SfftReceiver,
    SigmfSink,
    SigmfSource,
)
from blocks.recording import store
from otfs_dsp import InputError
from otfs_dsp.channel import complex_noise
from otfs_dsp.pilots import pilot_grids
from tests.support import (
    ROOT,
    SMALL,
    ListSource,
    angle_frames,
    antenna_frames,
    chunks,
    detections,
    same_frames,
    through,
    total_score,
    write_capture,
)

IQ = complex_noise(np.random.default_rng(0), (2500, 6), 0.02)
DOMAINS = {
    Domain.WAVEFORMS: lambda: DeviceTransmitter(SMALL, 3, active=2),
    Domain.STREAM: lambda: [f.replace(lost=9 * (f.number == 2)) for f in chunks(SMALL, IQ, 700, 5e7)],
    Domain.ANTENNA_IQ: antenna_frames,
    Domain.DELAY_DOPPLER: lambda: SfftReceiver(SMALL).process(antenna_frames()),
    Domain.ANGLE: angle_frames,
    Domain.DETECTIONS: lambda: PacketDecoder(SMALL).process([*detections(), *detections(frames=1, active=0)]),
}


def samples_of(path, **options):
    return np.vstack([frame.samples for frame in SigmfSource(path, SMALL, **options)])


def write_antennas(folder, order, tuples=False):
    for antenna in range(6):
        write_capture(folder / f"a{antenna}", IQ[:, [antenna]], {"core:collection": "array"})
    streams = [[f"a{i}", "0"] if tuples else {"name": f"a{i}", "hash": "0"} for i in order]
    (folder / "array.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))


def pack(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, file in files.items():
                archive.writestr(name, file.read_bytes())
        return path
    with tarfile.open(path, "w:" + path.suffix[1:].replace("sigmf", "")) as archive:
        for name, file in files.items():
            member = tarfile.TarInfo(name)
            member.size = file.stat().st_size
            archive.addfile(member, io.BytesIO(file.read_bytes()))
    return path


@pytest.mark.parametrize("domain", Domain)
def test_every_domain_comes_back_whole_and_opens_in_the_sigmf_package(tmp_path, domain, recwarn):
    frames = list(DOMAINS[domain]())
    SigmfSink(tmp_path / "x").drain(frames)
    assert same_frames(SigmfSource(tmp_path / "x"), frames)
    theirs = sigmf.fromfile(tmp_path / "x.sigmf-meta")  # which checks the hash
    theirs.validate()
    first = frames[0].samples.reshape(-1, theirs.get_global_field("core:num_channels"))
    assert np.array_equal(theirs[: len(first)], first)
    assert not [warning for warning in recwarn if "namespace" in str(warning.message)]


def test_integers_are_written_at_full_scale_1_and_clipping_is_reported(tmp_path, caplog):
    (frame,) = antenna_frames(frames=1)
    frame.samples[0, 0] = 3
    SigmfSink(tmp_path / "x", datatype="ci16_le").drain([frame])
    (back,) = SigmfSource(tmp_path / "x")
    np.testing.assert_allclose(back.samples[1:], frame.samples[1:], atol=1 / 32768)
    np.testing.assert_array_equal(sigmf.fromfile(tmp_path / "x.sigmf-meta").read_samples(), back.samples)
    assert "1 values were past full scale" in caplog.text


def test_recordings_carry_geometry_gaps_and_labelled_detections(tmp_path):
    frames = [frame.replace(sample_start=frame.sample_start + 50 * (frame.number == 2)) for frame in antenna_frames()]
    source, recorder = ListSource(frames), SigmfSink(tmp_path / "x")
    graph = Flowgraph().connect(source, recorder)
    graph.connect(source, SfftReceiver(SMALL), AngleTransform(SMALL), Detector(SMALL), recorder.annotator).run()
    meta = json.loads((tmp_path / "x.sigmf-meta").read_text())
    assert meta["captures"][0]["spatial:element_geometry"][5]["point"] == pytest.approx([0, 0.07495, 0.1499], abs=1e-4)
    assert [capture["core:global_index"] - capture["core:sample_start"] for capture in meta["captures"]] == [0, 50]
    found = [entry for entry in meta["annotations"] if entry["otfs:kind"] == "detection"]
    expected = [(frame.number * 1008, f"device {device.id}") for frame in frames for device in frame.truth]
    assert [(entry["core:sample_start"], entry["core:label"]) for entry in found] == expected
    entry = next(entry for entry in found if "spatial:signal_bearing" in entry)
    azimuth, elevation = np.radians(list(entry["spatial:signal_bearing"].values()))
    assert [-np.cos(elevation) * np.sin(azimuth), np.sin(elevation)] == pytest.approx(entry["otfs:paths"][0][4:])
    assert same_frames(SigmfSource(tmp_path / "x"), frames)


def test_a_users_pilots_travel_with_the_recording(tmp_path):
    link = replace(SMALL, pilots=pilot_grids(SMALL)[::-1])
    SigmfSink(tmp_path / "x").drain(antenna_frames(link))
    assert np.array_equal(SigmfSource(tmp_path / "x").link.pilots, link.pilots)


def test_version_1_recordings_still_decode():
    source = SigmfSource(ROOT / "recordings/paper")
    blocks = (block(source.link) for block in (SfftReceiver, AngleTransform, Detector, PacketDecoder))
    (frame,) = through(source, *blocks)
    assert {device.packet.payload for device in frame.detection.devices} == {b"hello, orbit"}
    assert total_score([frame]).packets_received == 10


@pytest.mark.parametrize(
    "datatype",
    ["ci8", "cu8", *(f"c{kind}_{order}e" for kind in ("f32", "f64", "i32", "i16", "u32", "u16") for order in "lb")],
)
def test_every_complex_datatype_reads_as_the_sigmf_package_reads_it(tmp_path, datatype):
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    values = IQ.view(np.float32).astype(float)
    values = values if kind == "f" else np.rint((values + (kind == "u")) * 2 ** (bits - 1))
    data = values.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tobytes()
    path = write_capture(tmp_path / "x", data, {"core:datatype": datatype, "core:num_channels": 6})
    np.testing.assert_allclose(samples_of(path), IQ, atol=max(2.0 ** (1 - bits), 1e-6))
    np.testing.assert_allclose(samples_of(path), sigmf.fromfile(path).read_samples(), atol=1e-6)
    (tmp_path / "raw.bin").write_bytes(data)
    assert np.array_equal(samples_of(tmp_path / "raw.bin", datatype=datatype), samples_of(path))


def test_headers_trailers_offsets_and_gaps(tmp_path, caplog):
    captures = [
        {"core:sample_start": 7000, "core:header_bytes": 5, "core:global_index": 100},
        {"core:sample_start": 8200, "core:header_bytes": 11, "core:global_index": 1340},
        {"core:sample_start": 99999},
    ]
    fields = {"core:num_channels": 6, "core:offset": 7000, "core:trailing_bytes": 99, "core:dataset": "x.bin"}
    path = write_capture(tmp_path / "x", b"", fields, captures)
    (tmp_path / "x.bin").write_bytes(b"h" * 5 + IQ[:1200].tobytes() + b"h" * 11 + IQ[1200:].tobytes() + b"t" * 99)
    assert np.array_equal(samples_of(path), IQ) and "40 samples are missing" in caplog.text
    places = [(frame.sample_start, frame.lost) for frame in SigmfSource(path, SMALL)]
    assert places == [(7000, 0), (8200, 40)]


@pytest.mark.parametrize("tuples", [False, True])
def test_a_collection_gives_its_antennas_in_the_listed_order(tmp_path, tuples):
    order = [3, 0, 5, 1, 2, 4]
    write_antennas(tmp_path, order, tuples)
    files = {
        f"deep/{path.name}" if "meta" in path.name or "data" in path.name else path.name: path
        for path in tmp_path.iterdir()
    }
    for name in ("array.sigmf-collection", "array", "a2.sigmf-meta", pack(tmp_path / "all.sigmf", files)):
        assert np.array_equal(samples_of(tmp_path / name), IQ[:, order])


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_an_archive_of_several_recordings_keeps_them_apart_and_unpacks_nothing(tmp_path, suffix):
    write_capture(tmp_path / "one", IQ[:1000]), write_capture(tmp_path / "two", IQ[1000:])
    (tmp_path / "inside").mkdir()
    path = pack(tmp_path / "inside" / f"x{suffix}", {f"../{file.name}": file for file in sorted(tmp_path.glob("*.*"))})
    for file in tmp_path.glob("*.*"):
        file.unlink()
    assert np.array_equal(samples_of(path), IQ)
    assert np.array_equal(samples_of(path, member="two"), IQ[1000:])
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [path]
    with pytest.raises(InputError, match="no recording 'three', only"):
        samples_of(path, member="three")


def test_an_archive_past_the_limit_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MAX_UNPACKED_BYTES", 1000)
    data = write_capture(tmp_path / "x", IQ).with_suffix(".sigmf-data")
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        samples_of(pack(tmp_path / "big.sigmf.gz", {data.name: data}))


@pytest.mark.parametrize("suffix", ["", ".sigmf-meta", ".sigmf-data"])
def test_any_file_name_will_do(tmp_path, suffix):
    write_capture(tmp_path / "pass 3.é.1.2GHz", IQ)
    assert np.array_equal(samples_of(tmp_path / f"pass 3.é.1.2GHz{suffix}"), IQ)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_metadata_as_tools_really_write_it(tmp_path, encoding):
    path = write_capture(tmp_path / "x", IQ)
    fields = '{"core:datatype": "cf32", "core:num_channels": 6.0, "by": "é"}'
    text = '{"captures": [{"core:frequency": NaN}],\r\n"global": ' + fields + "}"
    path.write_bytes(text.encode(encoding))
    assert np.array_equal(samples_of(path), IQ)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"core:num_channels": 4}, "has 4 channels, but the link's 2 x 3 antennas need 6"),
        ({"core:datatype": "rf32_le"}, "real-valued"),
        ({"core:datatype": "cf16"}, "not a SigMF datatype"),
        ({"core:num_channels": 10**9}, "core:num_channels must be at most 65536"),
        ({"core:sample_rate": 1e6}, "cannot cover"),
        ({"core:sample_rate": "fast"}, "core:sample_rate must be a number"),
        ({"core:trailing_bytes": 10**9}, "holds no samples"),
        ({"otfs:domain": "antenna-iq", "core:extensions": [{"name": "otfs", "version": "5.0.0"}]}, "newer leo-otfs"),
    ],
)
def test_what_cannot_be_replayed_is_refused_with_the_cause(tmp_path, fields, words):
    with pytest.raises(InputError, match=words):
        SigmfSource(write_capture(tmp_path / "x", IQ, fields), SMALL)


def test_missing_and_broken_files_are_named(tmp_path):
    def refused(words, link=SMALL):
        with pytest.raises(InputError, match=words):
            SigmfSource(tmp_path / "x.sigmf-data", link)

    refused("no such recording")
    path = write_capture(tmp_path / "x", IQ)
    refused("give a link file", None)
    path.with_suffix(".sigmf-data").unlink()
    refused("x.sigmf-data is missing")
    path.write_text('{"global": {\n"a": }}')
    refused(r"not valid JSON: expecting value \(line 2\)")


@pytest.mark.parametrize("missing", [5, 48 * 100])
def test_a_cut_data_file_gives_its_whole_frames_and_a_warning(tmp_path, missing, caplog):
    SigmfSink(tmp_path / "x").drain(antenna_frames())
    data = tmp_path / "x.sigmf-data"
    data.write_bytes(data.read_bytes()[:-missing])
    assert same_frames(SigmfSource(data), antenna_frames(frames=2)) and "cut short" in caplog.text


def test_nothing_is_overwritten_unless_asked(tmp_path):
    SigmfSink(tmp_path / "x").drain(antenna_frames())
    with pytest.raises(InputError, match="already exists"):
        SigmfSink(tmp_path / "x.sigmf-meta")
    SigmfSink(tmp_path / "x", overwrite=True).drain([])
    assert len(list(SigmfSource(tmp_path / "x"))) == 3
    SigmfSink(tmp_path / "x", overwrite=True).drain(antenna_frames(frames=1))
    assert len(list(SigmfSource(tmp_path / "x"))) == 1


def test_a_recording_that_was_never_closed_replays_with_its_truth(tmp_path, caplog):
    frames, sink = list(detections()), SigmfSink(tmp_path / "x")
    for frame in frames:
        sink.consume(frame)
    with (tmp_path / "x.sigmf-journal").open("a") as journal:
        journal.write('[{"core:sample_st')
    sigmf.fromfile(tmp_path / "x.sigmf-meta").validate()
    assert same_frames(SigmfSource(tmp_path / "x"), frames) and "never closed" in caplog.text
    sink.close()


def test_after_a_full_disk_the_whole_frames_replay(tmp_path):
    frames = list(antenna_frames(frames=4))
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(2.5 * frames[0].samples.nbytes), limits[1]))
    try:
        with pytest.raises(OSError, match="x.sigmf-data"):  # noqa: RUF043
            SigmfSink(tmp_path / "x").drain(frames)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert same_frames(SigmfSource(tmp_path / "x"), frames[:2])
    assert sigmf.fromfile(tmp_path / "x.sigmf-meta").sample_count == 2 * SMALL.frame_samples

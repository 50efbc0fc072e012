"""Files as their programs write them. A rate, a centre or a time that nothing vouches for is called assumed."""

import json
import struct
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import sigmf
import soundfile
from scipy.io import savemat

from blocks import SigmfSink, SigmfSource
from flowgraphs import Scenario
from flowgraphs.cli.files import info
from otfs_dsp import InputError
from tests.blocks.fleet_frames import FLEET, burst
from tests.support import SMALL, chunks, same_frames, write_capture, write_link

LINK = replace(SMALL, subcarrier_spacing_hz=2500, max_doppler_hz=100, array=(1, 1))
THREE = replace(LINK, array=(3, 1))
LEVELS = np.random.default_rng(0).integers(-128, 128, (1600, 6)).astype(np.int16) * 256
ALL = (LEVELS / np.float32(32768)).view(np.complex64)
IQ, DATA = ALL[:, :1], LEVELS[:, :2].tobytes()
RATE, TUNED, NOON = 480_000, 2_000_040_000, 1_740_830_400


def samples_of(source):
    return np.vstack([chunk.samples for chunk in source])


def centre_of(path, **options):
    centre = SigmfSource(path, LINK, **options).setup.frequency_hz
    return centre.value, centre.basis


def chunk(name, content, size=None):
    return name + struct.pack("<I", len(content) if size is None else size) + content + bytes(len(content) % 2)


def wav(path, *chunks, bits=16, riff_size=None):
    layout = struct.pack("<HHIIHH", 1, 2, RATE, RATE * bits // 4, bits // 4, bits)
    path.write_bytes(chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", layout) + b"".join(chunks), riff_size))
    return path


@pytest.mark.parametrize(
    ("name", "centre", "warning"),
    [
        ("baseband_2000040000Hz_12-00-00_01-03-2025.wav", (TUNED, "file"), ""),
        ("HDSDR_20250301_120000Z_2000040kHz_RF.wav", (TUNED, "file"), ""),
        ("01-Mar-2025 120000.000 2000.040MHz.wav", (TUNED, "file"), ""),
        ("SDRconnect_IQ_20250301_120000_2000040000HZ_480kHz.wav", (TUNED, "file"), ""),
        ("wide_480kHz.wav", (2e9, "assumed"), ""),
        ("baseband_433920000Hz.wav", (2e9, "assumed"), "its name gives 433.92 MHz, but the link's carrier"),
        ("2000.04MHz_to_2000.05MHz.wav", (2e9, "assumed"), "they disagree"),
    ],
)
def test_a_centre_in_a_name_is_believed_if_it_suits_the_link(tmp_path, caplog, name, centre, warning):
    assert centre_of(wav(tmp_path / name, chunk(b"data", DATA))) == centre
    assert warning in caplog.text and bool(warning) == bool(caplog.text)
    assert centre_of(tmp_path / name, frequency_hz=2e9 + 5) == (2e9 + 5, "flag")


def test_a_capture_that_misses_the_band_is_refused_with_what_was_assumed(tmp_path, caplog):
    with pytest.raises(InputError, match=r"does not cover.* 0.24 MS/s \(assumed\); centre 2000.04 MHz \(from the file"):
        SigmfSource(write_capture(tmp_path / "x", IQ, {}, [{"core:frequency": TUNED}]), LINK)
    SigmfSource(tmp_path / "x", replace(LINK, rolloff=0.25, slotted=False, max_doppler_hz=55e3), sample_rate=RATE)
    assert "Doppler" in caplog.text


def test_a_name_that_only_rounds_the_carrier_says_nothing_and_gqrx_gives_the_rate(tmp_path):
    link = replace(LINK, carrier_hz=2.0001e9)
    assert SigmfSource(wav(tmp_path / "2GHz.wav", chunk(b"data", DATA)), link).setup.frequency_hz.is_assumed
    IQ.tofile(tmp_path / f"gqrx_20250301_120000_{TUNED}_{RATE}_fc.raw")
    source = SigmfSource(next(tmp_path.glob("gqrx*")), LINK, datatype="fc32")
    assert (source.output.sample_rate, source.frequency_hz, source.setup.datatype.basis) == (RATE, TUNED, "flag")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16", "utf-8"])
def test_sdr_consoles_xml_gives_the_centre_and_utc(tmp_path, caplog, encoding):
    xml = f'<?xml version="1.0"?><SDR-XML-Root><Definition RadioCenterFreq="{TUNED}" UTCSeconds="{NOON}"/>'
    source = SigmfSource(wav(tmp_path / "x", chunk(b"data", DATA), chunk(b"auxi", xml.encode(encoding))), LINK)
    assert (source.frequency_hz, next(iter(source)).time_ns) == (TUNED, NOON * 10**9)
    assert set(source.setup.bases().values()) == {"file"} and not caplog.text


def test_what_is_assumed_is_said_by_info_and_stays_assumed_in_a_recording(tmp_path, caplog, capsys):
    path = write_capture(tmp_path / "x", IQ, {}, [{"core:datetime": "2025-03-01T13:00:00"}])
    source = SigmfSource(path, LINK)
    assert "no zone, and is assumed to be UTC" in caplog.text
    SigmfSink(tmp_path / "copy", setup=source.setup).drain(source)
    sigmf.fromfile(tmp_path / "copy.sigmf-meta").validate()
    assumed = {"sample_rate": "assumed", "frequency_hz": "assumed", "clock": "assumed", "datatype": "file"}
    assert source.setup.bases() == SigmfSource(tmp_path / "copy").setup.bases() == assumed
    assert SigmfSource(tmp_path / "copy", start="2025-03-01T12:00Z").setup.clock.basis == "flag"
    for config in (None, write_link(tmp_path / "link.toml", LINK)):
        info([path], config)
        said = [line.split()[0] for line in capsys.readouterr().out.splitlines() if "assumed" in line]
        assert said[:3] == ["sample", "centre", "clock"]


@pytest.mark.parametrize("name", ["centerFreq", "Centre_Frequency_Hz", "RadioCenterFrequency", "freq", "fc_MHz"])
def test_a_centre_by_the_names_that_people_give_it(tmp_path, name):
    savemat(tmp_path / "x.mat", {"iq": IQ, "samplingRate": RATE, name: TUNED / 1e6 if "MHz" in name else TUNED})
    assert centre_of(tmp_path / "x.mat") == (TUNED, "file")


@pytest.mark.parametrize(
    ("numbers", "centre"),
    [
        ({"a/fc": 2e9, "b/fc": TUNED}, (TUNED, "file")),
        ({"fc": 2e9, "b/radio/fc": TUNED}, (TUNED, "file")),
        ({"a/fc": 2e9, "fc": TUNED}, (TUNED, "file")),
        ({"a/iq@center_freq": 2e9, "b/iq@center_freq": TUNED}, (TUNED, "file")),
        ({"a/fc": TUNED}, (2e9, "assumed")),
        ({"settings/a/fc": TUNED}, (2e9, "assumed")),
        ({"b/fc": TUNED, "b/center_freq": TUNED + 9e3}, (2e9, "assumed")),
    ],
)
def test_a_capture_in_hdf5_never_takes_another_captures_centre(tmp_path, numbers, centre):
    with h5py.File(tmp_path / "x", "w") as file:
        file["a/iq"], file["b/iq"], file["fs"] = IQ, IQ, RATE
        for place, value in numbers.items():
            owner, _, name = place.rpartition("@")
            (file[owner].attrs if owner else file)[name] = value
    assert centre_of(tmp_path / "x", member="b/iq") == centre_of(tmp_path / "x", member="b") == centre


def test_hdf5_from_octave_is_transposed_and_has_its_names_on_groups(tmp_path):
    def variable(parent, name, kind, value=None):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        group["type"] = np.bytes_(kind)
        return group.create_group("value") if value is None else group.create_dataset("value", data=value)

    planes = np.hstack([ALL, ALL[::-1]]).reshape(-1, 2, 3)
    with h5py.File(tmp_path / "x", "w") as file:
        run = variable(file, "run", "scalar struct")
        variable(run, "iq", "complex matrix", np.rec.fromarrays([planes.T.real, planes.T.imag], names="real,imag"))
        variable(run, "fc", "scalar", float(TUNED))
        variable(file, "fs", "scalar", float(RATE))
        variable(file, "note", "string", np.zeros((300, 2), np.int8))
    for member in (None, "run.iq"):
        source = SigmfSource(tmp_path / "x", replace(LINK, array=(2, 3)), member=member)
        assert (source.output.sample_rate, source.frequency_hz) == (RATE, TUNED)
        assert np.array_equal(samples_of(source), planes.reshape(-1, 6))


@pytest.mark.parametrize("trailer", [b"", chunk(b"LIST", b"INFO")])
def test_a_wav_past_4_gib_is_read_whole_though_its_samples_look_like_a_chunk(tmp_path, caplog, trailer):
    path = wav(tmp_path / "x", chunk(b"data", bytes(1000)), b"vypx\x83\x7f\x8c\x7d", bits=8)
    with path.open("r+b") as file:
        file.truncate(44 + 1000 + 2**32)
        file.seek(0, 2)
        file.write(trailer)
    SigmfSource(path, LINK)
    assert f"past the 4 GiB that its header can count: reading the {500 + 2**31} samples" in caplog.text


@pytest.mark.parametrize("container", ["WAV", "RF64", "W64"])
def test_a_wav_whose_writer_was_killed_gives_all_that_it_holds(tmp_path, container):
    with soundfile.SoundFile(tmp_path / "open", "w", RATE, 2, "PCM_16", format=container) as sound:
        sound.write(LEVELS[:, :2].copy())
        (tmp_path / "killed").write_bytes((tmp_path / "open").read_bytes())
    wav(tmp_path / "zeros", chunk(b"data", DATA, 0), riff_size=0)
    for name in ("killed", "zeros"):
        assert np.array_equal(samples_of(SigmfSource(tmp_path / name, LINK)), IQ)


def test_a_wav_in_many_data_chunks_is_refused_by_name(tmp_path):
    blocks = [chunk(b"kiwi", bytes(10)) + chunk(b"data", DATA[at : at + 640]) for at in range(0, 6400, 640)]
    with pytest.raises(InputError, match="several data chunks"):
        SigmfSource(wav(tmp_path / "x", *blocks), LINK)


def test_a_collection_without_its_wrapper_and_metadata_inside_one(tmp_path):
    for antenna in range(3):
        meta = write_capture(tmp_path / f"a{antenna}", ALL[:, [antenna]], {"core:collection": "c.sigmf-collection"})
        inner = json.loads(meta.read_text()) | {"captures": [{"core:sample_start": 0, "core:frequency": 2e9}]}
        meta.write_text(json.dumps({"version": "0.0.1", "data_file": None, "_metadata": inner}))
    streams = [{"name": f"a{antenna}", "hash": ""} for antenna in range(3)]
    (tmp_path / "c.sigmf-collection").write_text(json.dumps({"core:version": "1.2.5", "core:streams": streams}))
    for name in ("c.sigmf-collection", "a1"):
        source = SigmfSource(tmp_path / name, THREE)
        assert np.array_equal(samples_of(source), ALL) and source.frequency_hz == 2e9


def test_file_meta_sink_with_shorts_after_interleave_and_with_a_relative_rate(tmp_path, caplog, require):
    LEVELS.tofile(tmp_path / "levels.bin")
    command = ["/usr/bin/python3", Path(__file__).with_name("gnuradio_items.py"), tmp_path, str(RATE)]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120) if Path(command[0]).exists() else None
    require(run and "ModuleNotFoundError" not in run.stderr, "GNU Radio is not installed for the system's Python")

    def read(name, link, **options):
        source = SigmfSource(tmp_path / name, link, **options)
        assert source.output.sample_rate == RATE and np.array_equal(samples_of(source), ALL[:, : link.antennas])
        return [(chunk.sample_start, chunk.lost) for chunk in source if chunk.lost]

    assert read("pairs", LINK) == read("decimated-with-tags", LINK) == [] and not caplog.text
    assert read("decimated", LINK) == [] and "as with a relative rate" in caplog.text
    assert read("shorts", LINK, datatype="sc16") == read("interleaved-thrice", THREE, datatype="fc32") == []
    assert read("interleaved", THREE, datatype="fc32") == [(700, 64)] and "each 3 items are read as one" in caplog.text
    assert read("clock-set", LINK) == [(700, 64)]
    times = [chunk.time_ns for chunk in SigmfSource(tmp_path / "clock-set", LINK)]
    assert times[0] is None and times[-1] // 10**9 == NOON
    for name, link in (("shorts", LINK), ("interleaved", THREE)):
        with pytest.raises(InputError, match="in turn make a time step, as after Interleave"):
            SigmfSource(tmp_path / name, link)


def test_a_fleet_is_recorded_as_version_3_with_its_unknown_ids(tmp_path, monkeypatch):
    monkeypatch.setattr("blocks.recording.writer.PLAIN_CHUNKS", 2)
    sink = SigmfSink(tmp_path / "x")
    sink.prepare()
    sink.annotator.drain([burst(1, 2**32 - 1, b"a"), burst(2, 5, None)])
    sink.drain(chunks(FLEET, np.ones((4000, 4)), 500))
    meta = json.loads((tmp_path / "x.sigmf-meta").read_text())
    found = [(note["core:label"], note["otfs:pilot"]) for note in meta["annotations"] if "otfs:pilot" in note]
    assert found == [("device 4294967295", 1), ("device ?", 2)]
    assert meta["global"]["core:extensions"][0]["version"] == "3.0.0" and SigmfSource(tmp_path / "x").link == FLEET
    with pytest.raises(InputError, match="needs their grids"):
        SigmfSink(tmp_path / "y").drain([burst(1, 1, b"a")])


def test_a_fleets_waveforms_replay_though_some_frames_have_no_burst(tmp_path):
    frames = list(Scenario(FLEET, load=0.7).emulator(12)[0])
    assert {bool(len(frame.samples)) for frame in frames} == {False, True}
    SigmfSink(tmp_path / "x").drain(frames)
    assert same_frames(SigmfSource(tmp_path / "x"), frames)

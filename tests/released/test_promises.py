"""What each release wrote opens whole, and programs written for it keep working. make.py had it write the files."""

import csv
import importlib
import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from blocks import Detector, EstimatesSink, JsonSink, PacketDecoder, SigmfSource, transmit
from blocks.runtime import message
from flowgraphs import load_scenario
from flowgraphs.experiments import load_study, run_study
from otfs_dsp import Impairments, Multipath
from otfs_dsp.moved import MOVED
from tests.on_air import command
from tests.released import interface
from tests.released.contents import contents, later_contents
from tests.support import otfs, through

pytestmark = pytest.mark.slow

RELEASES = sorted(Path(__file__).parent.glob("*.*.*/"))
SINCE_VERSION_2 = RELEASES[1:]
SINCE_VERSION_3 = RELEASES[2:]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def files(request):
    return request.param


def stored(files, name):
    return json.loads((files / f"{name}.json").read_text())


def as_json(value):
    return json.loads(json.dumps(value))


def missing(old, new, place=""):
    """The fields of some JSON that other JSON lacks, or has with another type. It may have more."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [gap for key in old for gap in missing(old[key], new.get(key, ...), f"{place}.{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [gap for ours, theirs in zip(old, new, strict=True) for gap in missing(ours, theirs, f"{place}[]")]
    return [] if type(old) is type(new) and not isinstance(old, list) else [place]


def accepts(old, new):
    """Whether every call that suited some parameters suits the others, and means the same."""

    def parts(texts):
        star = texts.index("*") if "*" in texts else len(texts)
        return texts[:star], texts[star + 1 :]

    (by_place, by_name), (places, _) = parts(old), parts(new)
    kept = [text for text in by_place if not text.startswith("*")]
    in_place = len(places) >= len(kept) and all(
        a in (b, b.partition("=")[0]) for a, b in zip(kept, places, strict=False)
    )
    named = all(any(a in (b, b.partition("=")[0]) for b in new) for a in by_place + by_name)
    return in_place and named and all("=" in text or text.startswith("*") or text in old for text in new)


def test_every_recording_opens_whole(files):
    for name, frames in stored(files, "recordings").items():
        assert as_json(list(map(contents, SigmfSource(files / name)))) == frames, name


@pytest.mark.parametrize("files", SINCE_VERSION_2, ids=lambda folder: folder.name)
class TestVersion2:
    def test_recordings_keep_their_tags_times_and_doppler_rates(self, files):
        for name, frames in stored(files, "later").items():
            assert as_json(list(map(later_contents, SigmfSource(files / name)))) == frames, name

    def test_a_message_is_read_and_is_written_alike(self, files):
        parts = [(files / f"v2-message.{suffix}").read_bytes() for suffix in ("json", "bin")]
        frame = message.decode(parts)
        assert as_json(contents(frame)) == stored(files, "recordings")["v2-detections"][0]
        meta, *data = message.encode(frame)
        assert json.loads(meta) == json.loads(parts[0]) and b"".join(data) == parts[1]

    def test_a_burst_is_sent_alike(self, files, tmp_path):
        sending = "--config", files / "bursts.toml", "--device", 2, "--message", "hi", "--sample-rate", 240e3
        assert otfs("transmit", tmp_path / "burst.cf32", "--raw", *sending).returncode == 0
        old, new = (np.fromfile(folder / "burst.cf32", np.complex64) for folder in (files, tmp_path))
        assert np.allclose(new, old, atol=1e-4)

    def test_a_stream_gives_its_line_through_its_calibration(self, files):
        printed = otfs("replay", files / "v2-stream", "--json", "--calibration", files / "calibration.json").stdout
        old, new = json.loads((files / "v2-lines.jsonl").read_text()), json.loads(printed)
        assert not missing(old, new) and (new["time"], new["devices"][0]["payload"]) == (old["time"], "6869")
        assert new["devices"][0]["direction"] == pytest.approx([0, 0], abs=0.02)

    def test_a_budget_keeps_its_fields(self, files):
        old = stored(files, "budget")
        new = json.loads(otfs("budget", "--config", files / "pass.toml", "--json").stdout)
        assert not missing(old, new)
        assert [row["snr_db"] for row in new["elevations"]] == pytest.approx([r["snr_db"] for r in old["elevations"]])

    def test_every_name_that_the_manual_gave_takes_its_arguments(self, files):
        old = stored(files, "names")
        now = interface.named_members([name for name in old if "." not in name.partition(":")[2]])
        assert not old.keys() - now.keys()
        assert not {name for name, parameters in old.items() if parameters and not accepts(parameters, now[name])}


@pytest.mark.parametrize("files", SINCE_VERSION_3, ids=lambda folder: folder.name)
class TestVersion3:
    def test_a_compact_message_is_read_and_is_written_alike(self, files):
        parts = [(files / f"v3-message.{suffix}").read_bytes() for suffix in ("json", "bin")]
        frame = message.decode(parts)
        (whole,) = SigmfSource(files / "v3-detections")
        assert frame.is_compact and frame.detection.devices == whole.detection.devices
        assert np.allclose(frame.detection.channel, whole.detection.channel, atol=1e-4)
        meta, *data = message.encode(frame)
        assert json.loads(meta) == json.loads(parts[0]) and b"".join(data) == parts[1]

    def test_a_burst_on_a_shared_pilot_is_sent_alike(self, files):
        burst = transmit(files / "fleet.toml", 765_432, b"hi", 240e3, pilot=3)
        assert np.allclose(burst, np.fromfile(files / "fleet-burst.cf32", "<c8"), atol=1e-4)

    def test_a_stream_gives_its_line_and_estimates(self, files, tmp_path):
        new = json.loads(command("replay", files / "v3-stream", "--json", "--estimates", tmp_path).stdout)
        old = json.loads((files / "v3-lines.jsonl").read_text())
        assert not missing(old, new) and new["time"] == old["time"]
        assert [new["devices"][0][key] for key in ("id", "pilot", "payload")] == [765_432, 3, "6869"]
        with np.load(files / "v3-estimates/frame-000000.npz") as was, np.load(tmp_path / "frame-000000.npz") as now:
            assert all(np.linalg.norm(now[key] - was[key]) <= 0.05 * np.linalg.norm(was[key]) for key in was)


def test_a_message_is_read_and_is_written_alike(files):
    parts = [(files / f"message.{suffix}").read_bytes() for suffix in ("json", "bin")]
    frame = message.decode(parts)
    assert as_json(contents(frame)) == stored(files, "recordings")["detections-cf32_le"][0]
    meta, *data = message.encode(frame.replace(truth=(*frame.truth,)))
    assert json.loads(meta) == json.loads(parts[0]) and b"".join(data) == parts[1]


def test_link_files_mean_what_they_did(files):
    plain, own, flown = (load_scenario(files / f"{name}.toml") for name in ("link", "pilots", "pass"))
    assert plain.link == SigmfSource(files / "iq-cf32_le").link and own.link == SigmfSource(files / "pilots").link
    assert (plain.active, plain.snr_db, plain.propagation) == (1, 20, Multipath(paths=2))
    assert flown.impairments == Impairments(gain_error_db=0.5, adc_bits=10)
    assert (flown.propagation.altitude_km, flown.propagation.multipath) == (600, "ntn-tdl-d")
    for old, new in zip(SigmfSource(files / "iq-cf32_le"), through(*plain.emulator(2, message="hi")), strict=True):
        assert np.allclose(new.samples, old.samples, atol=1e-5)


def test_json_lines_and_estimates_keep_their_fields(files, tmp_path, capsys):
    source = SigmfSource(files / "angle-cf32_le")
    frames = list(through(source, Detector(source.link, "pursuit"), PacketDecoder(source.link)))
    JsonSink().drain(frames)
    for lines in zip(
        (files / "lines.jsonl").read_text().splitlines(), capsys.readouterr().out.splitlines(), strict=True
    ):
        old, new = map(json.loads, lines)
        assert not missing(old, new) and all(old[key] == new[key] for key in ("version", "frame", "sample_start"))
        (was,), (now,) = old["devices"], new["devices"]
        assert (was["id"], was["payload"]) == (now["id"], now["payload"])
        assert now["doppler_hz"] == pytest.approx(was["doppler_hz"], rel=0.02)
        assert now["gain"] + now["direction"] == pytest.approx(was["gain"] + was["direction"], abs=0.05)
    EstimatesSink(tmp_path).drain(frames)
    for name in ("frame-000000.npz", "frame-000001.npz"):
        with np.load(files / name) as old, np.load(tmp_path / name) as new:
            for key in old:
                assert (new[key].dtype, new[key].shape) == (old[key].dtype, old[key].shape)
                assert np.linalg.norm(new[key] - old[key]) <= 0.05 * np.linalg.norm(old[key])


def test_a_half_run_sweep_resumes_with_its_trials(files, tmp_path):
    journal = Path(shutil.copy(files / "sweep.trials.jsonl", tmp_path))
    done, advances = journal.read_text().splitlines()[:2], []
    run_study(load_study(files / "sweep.toml"), tmp_path, workers=1, advance=advances.append)
    lines = journal.read_text().splitlines()
    assert advances == [2, 1, 1] and lines[:2] == done and len(lines) == 4
    assert not missing(json.loads(done[0]), json.loads(lines[3]))
    assert not missing(stored(files, "sweep"), json.loads((tmp_path / "sweep.json").read_text()))
    old, new = (list(csv.reader(io.StringIO((folder / "sweep.csv").read_text()))) for folder in (files, tmp_path))
    assert new[0][: len(old[0])] == old[0] and [row[:4] for row in new] == [row[:4] for row in old]


def test_every_name_is_there_and_takes_its_arguments(files):
    now = interface.members()
    assert not stored(files, "members").keys() - now.keys()
    assert not {name for name, old in stored(files, "members").items() if old and not accepts(old, now[name])}


def test_every_flag_is_there_and_keeps_its_default(files):
    now = interface.flags()
    for flag, old in stored(files, "flags").items():
        assert now[flag]["value"] == old["value"] and now[flag]["required"] <= old["required"], flag
        follows_link = flag.endswith("--detector") and now[flag]["default"] is None
        assert now[flag]["default"] == old["default"] or follows_link, flag


def test_every_module_imports_and_a_moved_one_is_the_module_itself(files):
    for name in stored(files, "modules"):
        if not name.endswith("__main__"):
            importlib.import_module(name)
    for old, new in MOVED.items():
        assert importlib.import_module(old) is sys.modules[new] and sys.modules[new].__spec__.name == new
    from otfs_dsp import jit

    assert jit is sys.modules["otfs_dsp.kernels.jit"]
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("otfs_dsp.never")


def test_these_checks_can_fail():
    old = ["a", "b=1", "*", "c=2"]
    assert accepts(old, ["a=0", "b=1", "d=0", "c=2"]) and accepts(old, old)
    for new in (["b=1", "a", "c=2"], ["a", "b=2", "c=2"], ["a", "*", "b=1", "c=2"], ["a", "b=1"], [*old, "d"]):
        assert not accepts(old, new)
    assert missing({"a": [{"b": 1.0}], "c": 1}, {"a": [{"x": 1.0}], "c": "1", "d": 0}) == [".a[].b", ".c"]

"""What 1.0.0 wrote opens whole, and programs written for it keep working. make.py had it write the files here."""

import csv
import importlib
import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from blocks import Detector, EstimatesSink, JsonSink, PacketDecoder, SigmfSource
from blocks.runtime import message
from flowgraphs import load_scenario
from flowgraphs.experiments import load_study, run_study
from otfs_dsp import Impairments, Multipath
from otfs_dsp.moved import MOVED
from tests.released import interface
from tests.released.contents import contents
from tests.support import through

FILES = Path(__file__).parent / "1.0.0"


def stored(name):
    return json.loads((FILES / f"{name}.json").read_text())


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


@pytest.mark.parametrize("name", stored("recordings"))
def test_a_recording_opens_whole(name):
    assert json.loads(json.dumps(list(map(contents, SigmfSource(FILES / name))))) == stored("recordings")[name]


def test_a_message_is_read_and_is_written_alike():
    parts = [(FILES / f"message.{suffix}").read_bytes() for suffix in ("json", "bin")]
    frame = message.decode(parts)
    assert json.loads(json.dumps(contents(frame))) == stored("recordings")["detections-cf32_le"][0]
    meta, *data = message.encode(frame.replace(truth=(*frame.truth,)))
    assert json.loads(meta) == json.loads(parts[0]) and b"".join(data) == parts[1]


def test_link_files_mean_what_they_did():
    plain, own, flown = (load_scenario(FILES / f"{name}.toml") for name in ("link", "pilots", "pass"))
    assert plain.link == SigmfSource(FILES / "iq-cf32_le").link and own.link == SigmfSource(FILES / "pilots").link
    assert (plain.active, plain.snr_db, plain.propagation) == (1, 20, Multipath(paths=2))
    assert flown.impairments == Impairments(gain_error_db=0.5, adc_bits=10)
    assert (flown.propagation.altitude_km, flown.propagation.multipath) == (600, "ntn-tdl-d")
    for old, new in zip(SigmfSource(FILES / "iq-cf32_le"), through(*plain.emulator(2, message="hi")), strict=True):
        assert np.allclose(new.samples, old.samples, atol=1e-5)


def test_json_lines_and_estimates_keep_their_fields(tmp_path, capsys):
    source = SigmfSource(FILES / "angle-cf32_le")
    frames = list(through(source, Detector(source.link, "pursuit"), PacketDecoder(source.link)))
    JsonSink().drain(frames)
    for lines in zip(
        (FILES / "lines.jsonl").read_text().splitlines(), capsys.readouterr().out.splitlines(), strict=True
    ):
        old, new = map(json.loads, lines)
        assert not missing(old, new) and all(old[key] == new[key] for key in ("version", "frame", "sample_start"))
        (was,), (now,) = old["devices"], new["devices"]
        assert (was["id"], was["payload"]) == (now["id"], now["payload"])
        assert now["doppler_hz"] == pytest.approx(was["doppler_hz"], rel=0.02)
        assert now["gain"] + now["direction"] == pytest.approx(was["gain"] + was["direction"], abs=0.05)
    EstimatesSink(tmp_path).drain(frames)
    for name in ("frame-000000.npz", "frame-000001.npz"):
        with np.load(FILES / name) as old, np.load(tmp_path / name) as new:
            for key in old:
                assert (new[key].dtype, new[key].shape) == (old[key].dtype, old[key].shape)
                assert np.linalg.norm(new[key] - old[key]) <= 0.05 * np.linalg.norm(old[key])


def test_a_half_run_sweep_resumes_with_its_trials(tmp_path):
    journal = Path(shutil.copy(FILES / "sweep.trials.jsonl", tmp_path))
    done, advances = journal.read_text().splitlines()[:2], []
    run_study(load_study(FILES / "sweep.toml"), tmp_path, workers=1, advance=advances.append)
    lines = journal.read_text().splitlines()
    assert advances == [2, 1, 1] and lines[:2] == done and len(lines) == 4
    assert not missing(json.loads(done[0]), json.loads(lines[3]))
    assert not missing(stored("sweep"), json.loads((tmp_path / "sweep.json").read_text()))
    old, new = (list(csv.reader(io.StringIO((folder / "sweep.csv").read_text()))) for folder in (FILES, tmp_path))
    assert new[0][: len(old[0])] == old[0] and [row[:4] for row in new] == [row[:4] for row in old]


def test_every_name_is_there_and_takes_its_arguments():
    now = interface.members()
    assert not stored("members").keys() - now.keys()
    changed = {name: (old, now[name]) for name, old in stored("members").items() if old and not accepts(old, now[name])}
    assert not changed


def test_every_flag_is_there_and_keeps_its_default():
    now = interface.flags()
    for flag, old in stored("flags").items():
        assert now[flag]["value"] == old["value"] and now[flag]["required"] <= old["required"], flag
        follows_link = flag.endswith("--detector") and now[flag]["default"] is None
        assert now[flag]["default"] == old["default"] or follows_link, flag


def test_every_module_imports_and_a_moved_one_is_the_module_itself():
    for name in stored("modules"):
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

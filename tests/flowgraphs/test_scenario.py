import numpy as np
import pytest

from flowgraphs import Scenario, load_scenario
from otfs_dsp import Impairments, InputError, Link, Multipath, SatellitePass
from tests.support import ROOT, detections, total_score


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "link.toml").write_bytes(text.encode(encoding))
    return load_scenario(tmp_path / "link.toml")


def test_missing_keys_take_their_defaults(tmp_path):
    assert load(tmp_path, "") == load_scenario(ROOT / "recordings/paper.toml") == Scenario()
    text = "[link]\ndevices = 9\n[simulation]\nactive = 2\n[multipath]\npaths = 7\n[impairments]\nadc_bits = 8"
    assert load(tmp_path, text) == Scenario(Link(devices=9), Multipath(paths=7), Impairments(adc_bits=8), active=2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    assert load(tmp_path, "# 0.8 µs\r\n[link]\r\ndevices = 7\r\n", encoding).link == Link(devices=7)


def test_pilots_come_from_a_file_beside_the_link(tmp_path):
    np.save(tmp_path / "p.npy", np.full((2, 75, 15), 1j))
    assert (load(tmp_path, '[link]\ndevices = 2\npilots = "p.npy"').link.pilots == 1j).all()
    np.save(tmp_path / "p.npy", np.array([{}]))
    with pytest.raises(InputError, match=r"not a \.npy file of numbers"):
        load(tmp_path, '[link]\npilots = "p.npy"')


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[link", "not valid TOML"),
        ("[lnk]", "did you mean 'link'"),
        ("devices = 3", r"belongs under the heading \[link\]"),
        ("link = 3", "link must be a table"),
        ("version = 3", "newer leo-otfs"),
        ("[link]\ndevices = 2.5", "link.toml: devices must be a whole number"),
        ("[simulation]\nactive = 51", "active must be at most 50"),
        ("[multipath]\npath = 3", "did you mean 'paths'"),
        ("[multipath]\n[pass]", "either"),
        ("[link]\npilots = 'gone.npy'", "gone.npy: No such file"),
        ("[pass]\naltitude_km = 600\nplaces = [[0, 0]]", "places lists 1 devices, and the link has 50"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, text)


@pytest.mark.parametrize("multipath", ["paper", "ntn-tdl-a", "ntn-tdl-b", "ntn-tdl-c", "ntn-tdl-d"])
def test_a_pass_is_received(multipath):
    world = SatellitePass(altitude_km=600, start_s=-60, interval_s=60, multipath=multipath)
    frames = list(detections(Link(), 3, "pursuit", active=4, propagation=world))
    result = total_score(frames)
    assert result.misses == result.false_alarms == 0 and result.nmse_db < -30
    assert frames[0].detection.devices[0].strongest.doppler_hz > 0 > frames[2].detection.devices[0].strongest.doppler_hz

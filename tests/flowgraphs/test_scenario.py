import os

import numpy as np
import pytest

from blocks.files.link_file import load_link
from flowgraphs import Scenario, load_scenario
from otfs_dsp import Impairments, InputError, Link, Multipath, SatellitePass
from tests.otfs_dsp.geometry.test_elements import MANY, OTHER, position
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


def test_a_receiver_reads_the_link_alone(tmp_path):
    (tmp_path / "link.toml").write_text("[link]\ndevices = 7\n[pass]\ntle = 'gone.tle'")
    assert load_link(tmp_path / "link.toml") == Link(devices=7)
    (tmp_path / "link.toml").write_text("devices = 7")
    with pytest.raises(InputError, match=r"link\.toml: devices belongs under"):
        load_link(tmp_path / "link.toml")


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
        ("version = 5", "newer leo-otfs"),
        ("[link]\ndevices = 2.5", "link.toml: devices must be a whole number"),
        ("[simulation]\nactive = 51", "active must be at most 50"),
        ("[multipath]\npath = 3", "did you mean 'paths'"),
        ("[multipath]\n[pass]", "either"),
        ("[link]\npilots = 'gone.npy'", "gone.npy: No such file"),
        ("[pass]\naltitude_km = 600\nplaces = {50 = [0, 0]}", "places lists 51 devices, and the link has 50"),
        ("[pass]\naltitude_km = 600\npower_db = 23", "did you mean 'power_dbm'"),
        ("[simulation]\nsnr_db = 10\n[pass]\naltitude_km = 600\npower_dbm = 23", "either an SNR or a link budget"),
        ("[pass]\ntle = 'gone.tle'", "gone.tle: No such file"),
        ("[impairments]\ninterferer = 'recording'\ninterferer_file = 'gone'", r"link\.toml: .*/gone"),
        ("[pass]\ntle = '.'", "not a folder"),
        ("[pass]\naltitude_km = 600\nsatellite = 'DEMO 1'", "this pass has none"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, text)


EXCESSES = {
    "dotted key": ("a." * 20_000 + "a = 1", "line 1 is over the limit of 8 parts"),
    "quoted parts": ("\n" + "\"a=\" . 'b#'." * 5000 + "a = 1", "line 2 is over the limit of 8 parts"),
    "table": ("[[" + "a." * 20_000 + "a]]", "limit of 8 parts"),
    "after a string": ('x = """\\""""\ny = {' + "a." * 20_000 + "a = 1}", "line 2 is over the limit of 8 parts"),
    "inline tables": ("a = " + "{a = " * 5000, "limit of 8 brackets"),
    "lists": ("a = " + "[" * 5000, "limit of 8 brackets"),
    "many tables": ("".join(f"[{n}.a.b]\n" for n in range(10_001)), "limit of 10000 keys"),
    "size": (" " * (5 << 20), "limit of 4 MiB"),
}


@pytest.mark.parametrize(("text", "words"), EXCESSES.values(), ids=EXCESSES)
def test_a_file_past_a_limit_is_refused_before_it_is_parsed(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, text)


def test_numbers_strings_and_comments_count_towards_no_limit(tmp_path):
    text = f"# {'.[' * 99}\nlink.devices = 99\n[pass]\naltitude_km = 600.5\nplaces = {[[0.5, 1.5]] * 99}"
    assert len(load(tmp_path, text).propagation.places) == 99


def test_folders_and_pipes_are_called_what_they_are(tmp_path, monkeypatch):
    monkeypatch.setattr("blocks.files.text_files._PIPE_WAIT_S", 0)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a folder"):
        load_scenario(tmp_path)
    with pytest.raises(InputError, match="is a pipe, and nothing was written"):
        load_scenario(tmp_path / "pipe")
    with pytest.raises(InputError, match="is a pipe"):
        load(tmp_path, "[link]\npilots = 'pipe'")
    reader, writer = os.pipe()
    with os.fdopen(reader), os.fdopen(writer, "w") as file:
        file.write("[link]\ndevices = 7")
        file.close()
        assert load_scenario(f"/dev/fd/{reader}").link.devices == 7


@pytest.mark.parametrize("form", ["json", "csv", "xml"])
def test_element_sets_come_from_a_file_beside_the_link_or_are_pasted(tmp_path, form):
    (tmp_path / "sets.txt").write_text(MANY[form], "utf-16")
    for given in ("sets.txt", MANY[form]):
        world = load(tmp_path, f"[pass]\nsatellite = 'DEMO 2'\ntle = '''\n{given}\n'''").propagation
        np.testing.assert_allclose(world.orbit.state(3000)[0], position(OTHER), atol=0.1)


@pytest.mark.parametrize("multipath", ["paper", "ntn-tdl-a", "ntn-tdl-b", "ntn-tdl-c", "ntn-tdl-d"])
def test_a_pass_is_received(multipath):
    world = SatellitePass(altitude_km=600, start_s=-60, interval_s=60, multipath=multipath)
    frames = list(detections(Link(), 3, "pursuit", active=4, propagation=world))
    result = total_score(frames)
    assert result.misses == result.false_alarms == 0 and result.nmse_db < -30
    assert frames[0].detection.devices[0].strongest.doppler_hz > 0 > frames[2].detection.devices[0].strongest.doppler_hz


@pytest.mark.parametrize("start", ["2026-03-01T12:00:00Z", '"2026-03-01T13:00:00+01:00"', '"2026-03-01 12:00 UTC"'])
def test_a_start_dates_the_frames_and_only_devices_with_a_place_send(start, tmp_path):
    path = tmp_path / "link.toml"
    path.write_text(
        f"[link]\narray = [1, 1]\n[pass]\naltitude_km = 600\nstart = {start}\nplaces.7 = [0, 1]\nplaces.9 = [60, 0]"
    )
    transmitter, channel = load_scenario(path).emulator(2)
    frames = list(channel.process(transmitter))
    assert [frame.time_ns for frame in frames] == [1772366400 * 10**9, 1772366410 * 10**9]
    assert [device.id for frame in frames for device in frame.truth] == [7, 7] and channel.unheard == 2

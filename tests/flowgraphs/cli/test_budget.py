import json

import pytest

from flowgraphs import load_scenario
from flowgraphs.cli.budget import budget
from otfs_dsp import InputError
from tests.benchmarks.closing_pass import deliveries
from tests.support import ROOT


def test_the_default_is_the_papers_link_at_600_km(capsys):
    budget()
    out, err = capsys.readouterr()
    lines = [line.split() for line in out.splitlines()]
    assert "SNR, as the paper counts it -38.7 dB" in map(" ".join, lines)
    assert ["10", "1932", "45.4", "164.2", "-3.6", "-52.4"] in [line[:6] for line in lines]
    assert "at 20 degrees and below, Doppler is past" in err


def test_it_prints_what_a_simulation_uses(tmp_path, capsys):
    path = tmp_path / "link.toml"
    path.write_text("[link]\nmax_doppler_hz = 5e4\n[pass]\naltitude_km = 500\npower_dbm = 30\nmin_elevation_deg = 25")
    budget(path, as_json=True)
    out, err = capsys.readouterr()
    result = json.loads(out)
    rows = result["elevations"]
    assert [row["elevation_deg"] for row in rows] == [90, 80, 70, 60, 50, 40, 30, 25] and not err
    assert rows[0]["snr_db"] == pytest.approx(load_scenario(path).snr_db) == pytest.approx(-38.66 + 7 + 1.58, abs=0.02)
    assert rows[-1]["margin_db"] == rows[-1]["snr_db"] - result["required_snr_db"]


def test_a_file_without_a_budget_is_named(tmp_path, capsys):
    (tmp_path / "link.toml").write_text("[link]\narray = [2, 2]\ndoppler_bins = 5\ncode_rate = '1/16'")
    budget(tmp_path / "link.toml")
    err = capsys.readouterr().err
    assert "gives no link budget" in err and "10 devices on 4 antennas" in err and "pilot of 375 cells" in err


def test_it_gives_what_a_fleets_link_carries_and_the_load_of_its_traffic(capsys):
    budget(ROOT / "recordings/fleet.toml", as_json=True, messages_per_s=1000)
    out, err = capsys.readouterr()
    result = json.loads(out)
    link = load_scenario(ROOT / "recordings/fleet.toml").link
    assert result["payload_bytes"] >= 24 and result["capture_rate"] <= 240e3 and not err
    assert result["load"] == pytest.approx(1000 * result["burst_s"]) == 1000 * link.frame_samples / link.sample_rate
    assert result["max_offset_hz"] == pytest.approx(39.9e3 + 4e3, abs=50)
    speed_squared = 3.986e14 / 6971e3
    assert result["doppler_rate_hz_s"] == pytest.approx(speed_squared * 6371 / 6971 / 600e3 * 2e9 / 2.998e8, rel=1e-3)


@pytest.mark.parametrize(
    ("link", "more", "words"),
    [
        ("max_doppler_hz = 46e3", "[impairments]\ntcxo_ppm = 2", "at 20 degrees and below, Doppler with the TCXO"),
        ("subcarrier_spacing_hz = 5", "", "the Doppler rate reaches 581 Hz/s overhead"),
        (
            "",
            "multipath = 'ntn-tdl-d'\ndelay_spread_s = 1e-7",
            "an echo 0.733 us late, and the guard has room for 0.537",
        ),
    ],
)
def test_it_warns_where_the_link_cannot_hold_the_pass(tmp_path, capsys, link, more, words):
    (tmp_path / "link.toml").write_text(f"[link]\n{link}\n[pass]\naltitude_km = 600\npower_dbm = 23\n{more}")
    budget(tmp_path / "link.toml")
    assert words in capsys.readouterr().err


def test_a_link_that_no_machine_could_run_has_a_budget_and_no_emulator(tmp_path, capsys):
    (tmp_path / "link.toml").write_text("[link]\ndevices = 10_000_000_000")
    budget(tmp_path / "link.toml")
    assert "Margin overhead" in capsys.readouterr().out
    with pytest.raises(InputError, match="devices = 10000000000 is too large"):
        load_scenario(tmp_path / "link.toml").emulator()


def test_the_shipped_pass_closes_where_it_is_lowest():
    scenario = load_scenario(ROOT / "flowgraphs/closing_pass.toml")
    assert scenario.link.wideband and scenario.link.array == (8, 8) and scenario.propagation.budget.power_dbm == 23
    elevations, delivered = zip(*deliveries(scenario, frames=1, seed=7), strict=True)
    assert delivered == (True,) * 10 and min(elevations) < 20

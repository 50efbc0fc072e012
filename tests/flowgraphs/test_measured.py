"""The scripts for measured data, on synthetic stand-ins."""

import re

import numpy as np
import pytest
from sgp4.api import Satrec
from sgp4.propagation import gstime

from flowgraphs import measured_backgrounds, measured_bursts, measured_doppler
from tests.otfs_dsp.geometry.test_elements import ONE, TWO


@pytest.mark.parametrize("script", [measured_backgrounds, measured_bursts, measured_doppler])
def test_without_data_there_is_one_line_of_usage(script, tmp_path, capsys):
    for arguments in ([], [str(tmp_path)]):
        assert script.main(arguments) == 2
        assert re.fullmatch(r"usage: .*FOLDER.*\n", capsys.readouterr().err)


def test_the_training_field_is_that_of_the_standard():
    field = measured_bursts.training_field() * np.sqrt(52) / 64
    np.testing.assert_allclose(
        field[[1, 2, 32, 33]], [0.012 - 0.098j, 0.092 - 0.106j, 0.156, -0.005 - 0.12j], atol=1e-3
    )


def test_a_burst_counts_only_if_both_transmitters_are_found(tmp_path, capsys):
    rng = np.random.default_rng(0)

    def burst(starts):
        samples = 0.1 * rng.standard_normal((8, 1200, 2)) @ [1, 1j]
        for start in starts:
            samples[:, start : start + 160] += np.outer(np.exp(2j * np.pi * rng.random(8)), field)
        return samples

    field = measured_bursts.training_field()
    np.savez(tmp_path / measured_bursts.FILE, both=burst([76, 236]), one=burst([76]))
    assert measured_bursts.main([str(tmp_path)]) == 1
    out = capsys.readouterr().out
    assert "both: [11, 37] at" in out and "in 1 of 2 bursts" in out


def test_the_doppler_curve_is_that_of_the_changing_range(tmp_path, capsys):
    latitude, longitude = np.radians(measured_doppler.OBSERVER)
    normal_km = 6378.137 / np.sqrt(1 - 0.00669438 * np.sin(latitude) ** 2)

    def range_km(day):
        angle = gstime(2400000.5 + day) + longitude
        site = [np.cos(latitude) * np.cos(angle), np.cos(latitude) * np.sin(angle), 0.99330562 * np.sin(latitude)]
        return np.linalg.norm(Satrec.twoline2rv(ONE, TWO).sgp4(2400000.5, day)[1] - normal_km * np.array(site))

    days, second = 61100.5 + np.arange(40) / 400, 1 / 86400
    speeds = np.array([range_km(day + second / 2) - range_km(day - second / 2) for day in days])
    hertz = measured_doppler.CARRIER_HZ * (1 - speeds / 299792.458) + 700 + 30 * (-1) ** np.arange(40)
    (tmp_path / "smogp").mkdir()
    (tmp_path / measured_doppler.ELEMENTS).write_text(f"{ONE}\n{TWO}\n")
    np.savetxt(tmp_path / measured_doppler.CURVE, np.c_[days, hertz])
    assert measured_doppler.main([str(tmp_path)]) == 0
    assert np.ptp(hertz) > 10e3 and "to 30 Hz rms, less a constant of 700 Hz" in capsys.readouterr().out


def test_a_background_passes_only_if_every_packet_comes_through(tmp_path, capsys, monkeypatch):
    levels = np.random.default_rng(0).normal(0, 10, 2 * 16000)
    levels.round().astype("i1").tofile(tmp_path / "pocketsdr_l2.ci8")
    (levels + 127.5).round().astype("u1").tofile(tmp_path / "dump1090_modes1.cu8")
    assert measured_backgrounds.main([str(tmp_path)]) == 0
    assert capsys.readouterr().out.count("2 sent, 0 lost, 0 false") == 2
    monkeypatch.setattr(measured_backgrounds, "SNR_DB", -15)
    assert measured_backgrounds.main([str(tmp_path)]) == 1

from contextvars import ContextVar
from dataclasses import replace

import numpy as np
import pytest

from otfs_dsp import Impairments, InputError, Link, Multipath, score
from otfs_dsp.bounds import parametric_bound, support_bound
from otfs_dsp.channel import angle_channel, complex_noise
from otfs_dsp.detectors import DETECTORS, detection_from_channel, make_detector
from otfs_dsp.kernels import jit
from otfs_dsp.metrics import decibels, energy
from otfs_dsp.pilots import pilot_grids
from tests.benchmarks.accuracy import OneDirection, TwoOnATap
from tests.benchmarks.reference import cramer_rao_nmse, pilot_window, window_of_estimate
from tests.support import SMALL, angle_frames, detections, total_score

every_detector = pytest.mark.parametrize("name", DETECTORS)


def errors(result):
    return result.misses + result.false_alarms


@pytest.mark.parametrize(
    ("name", "link", "snr_db", "options", "target"),
    [
        ("convsbl-gamp", Link(), 10, {}, -19),
        ("convsbl-gamp", Link(), 0, {}, -17),
        ("convsbl-gamp", Link(), -10, {}, -12),
        ("convsbl-gamp", Link(array=(2, 2)), 10, {}, -17.5),
        ("convsbl-gamp", Link(), 10, {"kernel": "1d"}, -19),
        ("sbl-gamp", Link(), 10, {}, -19),
        ("gmmv-amp", Link(), 10, {}, -19),
        ("tdsbl-cf", Link(), 10, {}, -19),
        ("tdsbl-cf", Link(devices=3), 10, {"known_phase": True}, -29),
        ("pursuit", Link(), 10, {}, -54.5),
        ("pursuit", Link(), 30, {}, -74.5),
        ("pursuit", Link(), -15, {}, -29.5),
    ],
)
def test_accuracy_on_the_papers_scenario(name, link, snr_db, options, target):
    result = total_score(detections(link, 6, name, options, snr_db=snr_db))
    assert errors(result) == 0 and result.nmse_db <= target


@every_detector
def test_reported_parameters_are_the_strongest_paths(name):
    for frame in detections(detector=name, snr_db=20):
        for found, true in zip(frame.detection.devices, frame.truth, strict=True):
            assert found.strongest.delay_s == pytest.approx(true.strongest.delay_s, abs=1e-12)
            assert found.strongest.doppler_hz == pytest.approx(true.strongest.doppler_hz, abs=600)
            assert found.strongest.direction == pytest.approx(true.strongest.direction, abs=0.02)
            assert found.strongest.gain == pytest.approx(true.strongest.gain, abs=0.08)


@every_detector
@pytest.mark.parametrize("factor", [1e-25, 1e-6, 1e6, 1e25])
def test_the_inputs_scale_makes_no_difference(name, factor):
    (frame,) = angle_frames(frames=1)
    plain, scaled = (make_detector(name)(SMALL, frame.samples[:30] * np.float32(f)) for f in (1, factor))
    assert scaled.ids == plain.ids == [device.id for device in frame.truth]
    np.testing.assert_allclose(scaled.channel.astype(complex) / factor, plain.channel, atol=3e-3)


@every_detector
@pytest.mark.parametrize(("active", "snr_db"), [(0, 10), (0, None), (8, 10), (1, None), (8, None)])
def test_nobody_everybody_and_no_noise(name, active, snr_db):
    result = total_score(detections(detector=name, active=active, snr_db=snr_db))
    assert errors(result) == 0
    assert result.nmse_db < -8 if active else result.nmse_db is None


@every_detector
@pytest.mark.parametrize(
    "changes",
    [
        {"array": (1, 1)},
        {"array": (5, 1)},
        {"array": (9, 9)},
        {"pilot_bins": 31, "doppler_bins": 8},
        {"guard_bins": 0, "cyclic_prefix": 0},
        {"max_doppler_hz": 0},
        {"devices": 2},
        {"doppler_bins": 1, "max_doppler_hz": 0, "delay_bins": 300, "pilot_bins": 250},
    ],
    ids=str,
)
def test_other_links(name, changes):
    result = total_score(detections(replace(SMALL, **changes), 2, name, active=2, snr_db=20))
    assert errors(result) == 0 and result.nmse_db < -17


@every_detector
def test_a_users_pilots_may_have_any_scale(name):
    link = replace(SMALL, pilots=np.exp(1j * np.angle(pilot_grids(SMALL))) * 40)
    result = total_score(detections(link, 2, name, snr_db=-40))
    assert errors(result) == 0 and result.nmse_db < -15


@every_detector
def test_the_number_of_threads_makes_no_difference(name, monkeypatch):
    link = replace(Link(), devices=12) if name == "covariance-ml" else Link()
    (frame,) = angle_frames(link, 1, active=2 if name == "covariance-ml" else 10)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(jit, "_threads", ContextVar("threads"))
        jit.limit_threads(threads)
        results.append(make_detector(name)(link, frame.samples[:75]))
    assert results[0].devices == results[1].devices and np.array_equal(results[0].channel, results[1].channel)


def test_the_papers_rule_and_constants_are_options():
    (frame,) = angle_frames(frames=1)
    window, ids = frame.samples[:30], [device.id for device in frame.truth]
    assert make_detector(energy_threshold=0.5)(SMALL, window).ids == ids
    assert make_detector(energy_threshold=0.5)(SMALL, window / 100).ids == []
    printed = make_detector(preset="paper")
    assert (printed.shape, printed.rate, printed.screen, printed.energy_threshold) == (1, 1e-4, False, 0.5)
    assert printed(SMALL, window).ids == ids


def test_knowing_the_phase_lifts_the_floor():
    blind, full = (total_score(detections(Link(), 3, options={"known_phase": k}, snr_db=20)) for k in (False, True))
    assert full.nmse_db < blind.nmse_db - 5


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("persuit", {}, "did you mean 'pursuit'"),
        ("pursuit", {"kernel": "1d"}, "unknown pursuit option 'kernel'"),
        ("convsbl-gamp", {"kernel": "3d"}, "unknown kernel"),
        ("convsbl-gamp", {"damping": 2}, "damping must be at most 1"),
        ("no_such_module:detect", {}, "cannot load the detector"),
    ],
)
def test_bad_options_are_refused(name, options, words):
    with pytest.raises(InputError, match=words):
        make_detector(name, **options)


def test_a_detection_can_be_read_off_a_channel():
    (frame,) = angle_frames(frames=1)
    devices = frame.truth[::-1]
    detection = detection_from_channel(SMALL, [d.id for d in devices], [angle_channel(SMALL, d.paths) for d in devices])
    assert score(SMALL, frame.truth, detection).nmse_db < -100
    for found, true in zip(detection.devices, frame.truth, strict=True):
        assert found.strongest.doppler_hz == pytest.approx(true.strongest.doppler_hz, abs=1)
        assert found.strongest.direction == pytest.approx(true.strongest.direction, abs=1e-4)


def test_counting_parameters_gives_the_cramer_rao_bound():
    (frame,) = angle_frames(frames=1)
    counted = parametric_bound(SMALL, frame.truth, 1e-4)
    assert counted == pytest.approx(7e-4 / 6)
    assert decibels(cramer_rao_nmse(SMALL, frame.truth, 1e-4)) == pytest.approx(decibels(counted), abs=0.3)


def test_no_detector_of_coefficients_beats_the_support_bound():
    frames = list(detections(Link(), 3, options={"known_phase": True}, snr_db=0))
    bound = decibels(np.mean([support_bound(Link(), frame.truth, Link().noise_variance(0)) for frame in frames]))
    assert bound < total_score(frames).nmse_db < bound + 4


def test_false_alarms_come_at_the_configured_rate():
    detect, rng = make_detector("pursuit", false_alarm=0.05), np.random.default_rng(0)
    alarms = sum(len(detect(SMALL, complex_noise(rng, (30, 9, 2, 3))).ids) for _ in range(500))
    assert 155 < alarms < 245  # 200 expected, with a standard deviation of 14


@pytest.mark.parametrize(
    "world",
    [
        {"propagation": OneDirection(30)},
        {"propagation": Multipath(independent_doppler=True), "active": 40},
        {"propagation": Multipath(angular_spread=0.1), "snr_db": 0},
        {
            "propagation": Multipath(fractional_delays=True, power_spread_db=30),
            "impairments": Impairments(phase_error_deg=180),
            "snr_db": 0,
        },
    ],
    ids=["one direction, 30 dB apart", "crowded", "angular spread", "uncalibrated"],
)
def test_pursuit_finds_everyone_in_a_hard_world(world):
    assert errors(total_score(detections(Link(), 3, "pursuit", **world))) == 0


@pytest.mark.parametrize("world", [Multipath(fractional_delays=True), TwoOnATap()])
def test_pursuit_rebuilds_pilots_that_arrive_between_taps(world):
    (ours,), (theirs,) = (detections(Link(), 1, name, propagation=world) for name in ("pursuit", "convsbl-gamp"))
    true = pilot_window(Link(), ours.truth)
    error = energy(true - pilot_window(Link(), ours.detection.devices))
    assert error < energy(true - window_of_estimate(Link(), theirs.detection)) / 100


def test_pursuit_fits_dense_multipath():
    assert total_score(detections(Link(), 2, "pursuit", propagation=Multipath(paths=20))).nmse_db < -45


def test_pursuit_frees_the_signature_of_an_uncalibrated_array():
    (frame,) = detections(Link(), 1, "pursuit", impairments=Impairments(phase_error_deg=180))
    assert frame.detection.noise_variance == pytest.approx(Link().noise_variance(10), rel=0.05)

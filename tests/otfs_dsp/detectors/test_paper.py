"""The paper's algorithms: the fast ones against the plain ones, and the ways in which a researcher changes them."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy
from typer.testing import CliRunner

from blocks import Detector
from flowgraphs.cli import build_app
from otfs_dsp import InputError
from otfs_dsp.detectors import DETECTORS, ConvSblGamp, CoupledPrior, TdsblCf, make_detector
from otfs_dsp.detectors.paper.covariance_free import CovarianceFree
from otfs_dsp.detectors.paper.plain import PlainConvSblGamp
from otfs_dsp.detectors.paper.rows import Start
from otfs_dsp.metrics import energy
from tests.support import SMALL, angle_frames, detections, total_score, write_link

BRIEFLY = {"iterations": 8, "tolerance": 0}
LOPSIDED = [[0, 0.1, 0.3, 0, 0], [0.2, 0, 1, 0.4, 0.1], [0, 0, 0, 0, 0.2]]


@pytest.fixture(scope="module")
def frame():
    return next(angle_frames(frames=1))


def estimate(frame, algorithm, **options):
    detection = make_detector(algorithm, **BRIEFLY | options)(SMALL, frame.samples[: SMALL.pilot_bins])
    assert detection.ids == [device.id for device in frame.truth]
    return detection.channel


def distance(one, other):
    return energy(one - other) / energy(other)


@pytest.mark.parametrize(
    "options",
    [{}, {"kernel": "1d"}, {"kernel": LOPSIDED}, {"screen": False, "noise_hold": 3}, {"printed": True, "rate": 1e-4}],
    ids=str,
)
def test_the_fast_algorithm_2_is_the_plain_one(frame, options):
    assert distance(estimate(frame, "convsbl-gamp", **options), estimate(frame, "convsbl-gamp-plain", **options)) < 1e-9


@pytest.mark.parametrize("options", [{}, {"coupling": 0.3, "probes": 2}])
def test_the_fast_algorithm_1_is_the_plain_one(frame, options, monkeypatch):
    plain = estimate(frame, "tdsbl-cf-plain", **options)
    assert distance(estimate(frame, "tdsbl-cf", **options), plain) < 2e-4  # its solver stops early
    monkeypatch.setattr(CovarianceFree.infer, "__defaults__", (1e-8,))
    assert distance(estimate(frame, "tdsbl-cf", **options), plain) < 1e-8


def test_the_weights_of_the_papers_kernels_are_those_kernels(frame):
    square = np.full((3, 3), 0.125)
    square[1, 1] = 1
    assert np.array_equal(estimate(frame, "convsbl-gamp", kernel=square), estimate(frame, "convsbl-gamp"))
    line = estimate(frame, "convsbl-gamp", kernel="1d")
    assert distance(estimate(frame, "convsbl-gamp", kernel=[[0.5, 1, 0.5]]), line) < 1e-9
    assert distance(estimate(frame, "convsbl-gamp", kernel=[[0.5], [1], [0.5]]), line) > 1e-5
    assert distance(estimate(frame, "convsbl-gamp", kernel=[[1]], shape=1.6), estimate(frame, "sbl-gamp")) < 1e-9


@pytest.mark.parametrize("shape", [(2, 9, 6), (1, 1, 1), (1, 2, 3)])
def test_the_prior_convolves_as_scipy_does(shape):
    values = np.random.default_rng(0).random(shape, np.float32)
    prior = CoupledPrior(ConvSblGamp(), Start(values, values, np.ones(shape[2]), 1), LOPSIDED)
    expected = scipy.ndimage.convolve(values, np.array([LOPSIDED]), mode="wrap")
    np.testing.assert_allclose(prior.convolve(values), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        ([[1, 1]], "odd sizes"),
        ([0.5, 1, 0.5], "rows of weights"),
        ([[1, 1, 1], [1]], "rows of weights"),
        (0.125, "rows of weights"),
        ([[-1, 1, 0]], "at least 0"),
        ([[1, 0, 1]], "centre"),
        ([[1, float("nan"), "x"]], "finite number"),
    ],
)
def test_a_bad_kernel_is_refused(kernel, words):
    with pytest.raises(InputError, match=words):
        Detector(SMALL, "convsbl-gamp", kernel=kernel)


class ScaledPrior(CoupledPrior):
    def learn(self, mean, variance):
        assert mean.shape == variance.shape == (len(self.taps), SMALL.doppler_bins, SMALL.antennas)
        super().learn(mean, variance)
        self.variance *= self.options.factor


@dataclass(frozen=True, kw_only=True)
class Scaled(ConvSblGamp):
    prior = ScaledPrior
    factor: float = 1.0


class Undecorated(TdsblCf):
    prior = ScaledPrior
    factor: float = 1.0
    probes = 2


@pytest.mark.parametrize(("own", "ours"), [(Scaled, ConvSblGamp()), (Undecorated, TdsblCf(probes=2))])
def test_a_prior_of_ones_own_is_what_runs(frame, own, ours):
    assert distance(estimate(frame, own), estimate(frame, ours)) < 1e-9
    assert distance(estimate(frame, own, factor=0.3), estimate(frame, ours)) > 1e-5


def test_replacing_learn_on_the_class_itself_takes_effect(frame, monkeypatch):
    before = estimate(frame, "convsbl-gamp")
    monkeypatch.setattr(CoupledPrior, "learn", lambda self, mean, variance: None)
    assert distance(estimate(frame, "convsbl-gamp"), before) > 1e-5


@pytest.mark.parametrize(
    ("learn", "words"),
    [
        (lambda self, mean, variance: variance, "must set self.variance"),
        (lambda self, mean, variance: setattr(self, "variance", mean), "complex, negative or NaN"),
        (lambda self, mean, variance: setattr(self, "variance", -variance), "complex, negative or NaN"),
        (lambda self, mean, variance: setattr(self, "variance", variance[:, :2]), "a variance of shape"),
    ],
)
def test_a_prior_that_learns_no_variance_is_named(frame, learn, words):
    prior = type("Broken", (CoupledPrior,), {"learn": learn})
    with pytest.raises(InputError, match=f"Broken.learn.*{words}"):
        estimate(frame, type("Mine", (ConvSblGamp,), {"prior": prior}))


def test_a_prior_in_the_wrong_place_is_not_ignored(frame):
    with pytest.raises(InputError, match="a prior, not a detector"):
        make_detector(ScaledPrior)
    with pytest.raises(InputError, match="their prior written in"):
        estimate(frame, type("Mine", (PlainConvSblGamp,), {"prior": ScaledPrior}))


def test_a_subclass_takes_presets_and_options_and_refuses_others():
    assert make_detector(f"{__name__}:Scaled", preset="paper", factor=2) == replace(
        Scaled(**vars(make_detector(preset="paper"))), factor=2
    )
    assert make_detector(Scaled(factor=2), damping=0.5) == Scaled(factor=2, damping=0.5)
    with pytest.raises(InputError, match="did you mean 'factor'"):
        make_detector(Scaled, facter=2)
    with pytest.raises(InputError, match="did you mean 'margin'"):
        make_detector(lambda link, window, margin=1: None, margins=2)


def test_the_command_gives_a_subclass_its_options(tmp_path):
    link = write_link(tmp_path / "link.toml", more="[simulation]\nactive = 2\n")
    command = ["simulate", "--config", str(link), "--frames", "1", "--json", "--no-decode"]
    command += ["--detector", f"{__name__}:Scaled", "--option", "factor=0.9", "--option", "kernel=[[0.2, 1, 0.2]]"]
    for threshold, devices in ((0.5, 2), (1e9, 0)):
        run = CliRunner().invoke(build_app(), [*command, "--option", f"energy_threshold={threshold}"])
        assert len(json.loads(run.stdout)["devices"]) == devices, run.output


class Overfitting(CoupledPrior):
    def learn(self, mean, variance):
        power = self.second_moment(mean, variance)
        self.variance = (
            power.sum(axis=2, keepdims=True) * power.sum(axis=1, keepdims=True) / power.sum(axis=(1, 2), keepdims=True)
        )


@pytest.mark.parametrize("active", [0, 2])
@pytest.mark.parametrize("detector", [*DETECTORS, type("Own", (ConvSblGamp,), {"prior": Overfitting})])
def test_a_fit_of_every_tap_calls_no_silent_device_active(detector, active):
    result = total_score(detections(frames=1, detector=detector, options={"preset": "every-tap"}, active=active))
    assert (result.misses, result.false_alarms) == (0, 0)

"""The search for bursts, on lone bursts at the SNR where the code loses 2% of them, and on pairs."""

from dataclasses import replace

import numpy as np
import pytest

from otfs_dsp import InputError, Link, Path, memory_limit, propagate
from otfs_dsp.channel import complex_noise
from otfs_dsp.packets.sending import frame_waveform
from otfs_dsp.resample import oversampling
from otfs_dsp.sensitivity import threshold_db
from otfs_dsp.sync.burst_search import BurstSearch

LINK = Link(
    delay_bins=64,
    doppler_bins=31,
    cyclic_prefix=8,
    subcarrier_spacing_hz=3750,
    pilot_bins=20,
    guard_bins=6,
    devices=8,
    array=(2, 2),
    rolloff=0.25,
    slotted=False,
    max_doppler_hz=55e3,
)
LONG = replace(LINK, doppler_bins=23, subcarrier_spacing_hz=255, max_doppler_hz=12e3, array=(1, 1), code_rate="1/8")


class Scene:
    """Two frame times of unit noise, and a search that has heard other noise like it."""

    def __init__(self, link, seed=0, knows_noise=True):
        self.link, self.ratio, self.rng = link, oversampling(link), np.random.default_rng(seed)
        self.search = BurstSearch(link, self.ratio)
        self.samples = complex_noise(self.rng, (self.search.length, link.antennas))
        for _ in range(3 * knows_noise):
            self.search.learn_noise(complex_noise(self.rng, (self.search.length // 2, link.antennas)))

    def add(self, pilot, start, doppler_hz, direction=(0.3, -0.4), above_db=0.0, rate=0.0, cycles=None):
        """Add a burst at a start in samples of the link, so far above the code's threshold. Returns its signature."""
        link = self.link
        gain = np.sqrt(10 ** ((threshold_db(link) + above_db) / 10) / self.ratio * link.pilot_cells)
        first_hz = doppler_hz - rate / link.doppler_bin_hz / 2
        sent = [(frame_waveform(link, pilot, b""), [Path(start / link.sample_rate, first_hz, gain, (0, 0), rate)])]
        wave = propagate(replace(link, array=(1, 1)), sent, self.ratio * link.sample_rate)[: len(self.samples)]
        signature = np.exp(2j * np.pi * (link.places @ direction if cycles is None else cycles)) / link.antennas**0.5
        self.samples[: len(wave)] += wave * signature
        return signature

    def find(self):
        look = self.search.look(self.samples)
        return [] if self.search.is_quiet(look) else self.search.find(look, thorough=True)


@pytest.mark.parametrize(
    ("code_rate", "array"), [("1/2", (2, 2)), ("1/4", (4, 4)), ("1/8", (2, 1)), ("1/16", (1, 1)), ("1/16", (8, 8))]
)
def test_a_burst_at_the_codes_threshold_is_found_and_measured(code_rate, array):
    scene = Scene(replace(LINK, code_rate=code_rate, array=array))
    signature = scene.add(5, 1234.3, -41e3)
    (match,) = scene.find()
    assert (match.pilot, match.doppler_rate_hz_s) == (5, 0) and match.statistic > 1.5
    assert match.start / scene.ratio == pytest.approx(1234.3, abs=0.2)
    assert match.doppler_hz == pytest.approx(-41e3, abs=LINK.doppler_bin_hz / 2)
    assert abs(np.vdot(signature, match.signature)) > 0.95


def test_a_long_burst_overhead_is_found_with_its_doppler_rate():
    scene = Scene(LONG)
    scene.add(2, 700.5, 3e3, rate=-650)
    (match,) = scene.find()
    assert match.doppler_rate_hz_s == pytest.approx(-650, abs=150)
    assert match.doppler_hz == pytest.approx(3e3, abs=LONG.doppler_bin_hz)


@pytest.mark.parametrize("knows_noise", [True, False])
def test_an_uncalibrated_array_is_searched_in_its_eigenvectors(knows_noise):
    scene = Scene(replace(LINK, code_rate="1/8", array=(8, 4)), knows_noise=knows_noise)
    signature = scene.add(1, 900, 20e3, above_db=3, cycles=scene.rng.random(32))
    (match,) = scene.find()
    assert match.pilot == 1 and abs(np.vdot(signature, match.signature)) > 0.8


@pytest.mark.parametrize("code_rate", ["1/2", "1/16"])
def test_one_pilot_is_found_at_several_starts_and_its_ambiguity_peaks_are_not(code_rate):
    scene = Scene(replace(LINK, code_rate=code_rate))
    for start, doppler_hz in (100, 5e3), (900, -30e3), (1700, 44e3):
        scene.add(3, start, doppler_hz, direction=(doppler_hz / 60e3, 0), above_db=12)
    assert sorted(round(match.start / scene.ratio) for match in scene.find()) == [100, 900, 1700]


def test_a_start_is_never_past_the_first_frame_time():
    starts = []
    for late in np.arange(-1, 1.6, 0.5):
        scene = Scene(LINK)
        scene.add(0, LINK.frame_samples + late, 0, above_db=15)
        starts += [match.start for match in scene.search.find(scene.search.look(scene.samples), thorough=True)]
    assert max(starts) == scene.search.length / 2


@pytest.mark.parametrize("code_rate", ["1/2", "1/16"])
@pytest.mark.parametrize("scale", [0, 1e-20, 1, 1e20])
def test_the_scale_makes_no_difference_and_noise_gives_nothing(code_rate, scale):
    scene = Scene(replace(LINK, code_rate=code_rate), knows_noise=False)
    assert scene.search.find(scene.search.look(scene.samples * np.float32(scale)), thorough=True) == []
    scene.add(4, 50, 1e3, above_db=3)
    found = scene.search.find(scene.search.look(scene.samples * np.float32(scale)), thorough=True)
    assert [match.pilot for match in found] == ([4] if scale else [])


def test_a_weak_burst_is_found_beside_a_strong_interferer():
    scene = Scene(replace(LINK, code_rate="1/16", array=(4, 4)), knows_noise=False)
    interferer = 30 * np.exp(2j * np.pi * scene.link.places @ (-0.5, 0.2)).astype(np.complex64)
    for _ in range(3):
        count = scene.search.length // 2
        scene.search.learn_noise(
            complex_noise(scene.rng, (count, 16)) + complex_noise(scene.rng, (count, 1)) * interferer
        )
    scene.samples += complex_noise(scene.rng, (scene.search.length, 1)) * interferer
    scene.add(6, 400, 10e3, above_db=1)
    assert [match.pilot for match in scene.find()] == [6]


def test_tables_that_would_not_fit_are_refused_before_they_are_made(monkeypatch):
    monkeypatch.setattr(memory_limit, "memory_limit", lambda: 4e9)
    crowded = replace(LINK, devices=50_000, code_rate="1/16")
    with pytest.raises(InputError, match=r"50000 pilots is too large.*4 GB.*shared_pilots"):
        BurstSearch(crowded, 2)
    assert BurstSearch(replace(crowded, shared_pilots=16), 2).length == 4 * LINK.frame_samples

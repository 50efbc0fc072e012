import csv
import json

import numpy as np
import pytest
from scipy import stats

from flowgraphs.experiments import load_study, run_study
from flowgraphs.experiments.results import estimate, proportion
from flowgraphs.experiments.study import CROWD_STUDIES, PACKET_STUDIES, PAPER_STUDIES
from otfs_dsp import InputError, Score
from tests.support import otfs, write_link

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("forking")]

STUDY = """
[simulation]
active = 2
[sweep]
parameter = "simulation.snr_db"
values = [0, 10]
trials = 8
[[curve]]
detector = "convsbl-gamp"
[[curve]]
label = "again"
detector = "convsbl-gamp"
options = { kernel = "2d" }
[[curve]]
detector = "pursuit"
trials = 5
[[curve]]
detector = "parametric-bound"
"""


@pytest.fixture
def study(tmp_path):
    return load_study(write_link(tmp_path / "study.toml", more=STUDY))


def table(folder):
    return (folder / "study.csv").read_text()


def test_a_sweep_writes_its_table_plot_and_parameters(study, tmp_path):
    assert otfs("sweep", tmp_path / "study.toml", "--out", tmp_path).returncode == 0
    rows = {(row["curve"], row["simulation.snr_db"]): row for row in csv.DictReader(table(tmp_path).splitlines())}
    nmse = {key: float(row["nmse_db"]) for key, row in rows.items()}
    assert nmse["again", "10"] == nmse["convsbl-gamp", "10"] < nmse["convsbl-gamp", "0"]  # the same frames
    assert nmse["pursuit", "10"] == pytest.approx(nmse["parametric-bound", "10"], abs=1.5)
    row = rows["pursuit", "0"]
    assert row["trials"] == "5" and float(row["low"]) < float(row["nmse_db"]) < float(row["high"])
    parameters = json.loads((tmp_path / "study.json").read_text())
    assert parameters["points"][1]["link"]["pilot_bins"] == 30 and parameters["software"]["leo-otfs"]
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


def test_workers_and_interruptions_make_no_difference(study, tmp_path):
    run_study(study, tmp_path / "whole", workers=1)
    done = []

    def interrupt(frames):
        done.append(frames)
        if sum(done) == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(study, tmp_path / "broken", workers=3, advance=interrupt)
    with (tmp_path / "broken/study.trials.jsonl").open("a") as journal:
        journal.write('{"version": 1, "ke')
    resumed = []
    run_study(study, tmp_path / "broken", workers=2, advance=resumed.append)
    assert resumed == [6, *[1] * 10] and table(tmp_path / "broken") == table(tmp_path / "whole")


def test_a_changed_study_does_not_reuse_stale_trials(study, tmp_path):
    run_study(study.with_trials(2), tmp_path, workers=1)
    changed, done = load_study(write_link(tmp_path / "study.toml", more=STUDY.replace("= 2", "= 3"))), []
    run_study(changed.with_trials(2), tmp_path, workers=1, advance=done.append)
    assert done == [0, 1, 1, 1, 1]


def test_packet_loss_against_the_true_channel(tmp_path):
    text = STUDY.partition("[[curve]]")[0].replace("[0, 10]", '[-25, 10]\nmetric = "packet_loss"')
    run_study(
        load_study(write_link(tmp_path / "study.toml", more=text + '[[curve]]\ndetector = "true-channel"')), tmp_path
    )
    assert [row["packet_loss"] for row in csv.DictReader(table(tmp_path).splitlines())] == ["1", "0"]


def test_the_intervals_are_the_textbook_ones():
    assert proportion(3, 200)[1:] == pytest.approx(stats.binomtest(3, 200).proportion_ci())
    assert proportion(0, 1000) == pytest.approx((0, 0, 0.003682), abs=1e-6)
    values = 1 + 0.01 * np.random.default_rng(0).standard_normal(12)
    _, low, high = estimate("nmse", [Score(active_frames=1, nmse_sum=value) for value in values])
    assert (low, high) == pytest.approx(10 * np.log10(stats.ttest_1samp(values, 0).confidence_interval()), abs=1e-3)


@pytest.mark.parametrize("path", (PAPER_STUDIES | PACKET_STUDIES | CROWD_STUDIES).values(), ids=lambda path: path.stem)
def test_the_shipped_studies_load_and_have_a_quick_form(path):
    study = load_study(path)
    assert study.quick().frames < study.frames and "pursuit" in {curve.detector for curve in study.quick().curves}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("snr_db", "snr", "did you mean 'snr_db'"),
        ("values = [0, 10]", "", "a list of values"),
        ('"pursuit"', '"omp"', "unknown detector 'omp'"),
        ('"2d"', '"4d"', "unknown kernel"),
        ('"again"', '"pursuit"', "same label"),
        ('"parametric-bound"', '"sum-capacity"', "a bound on packet_loss or throughput, not on nmse"),
        ("trials = 5", 'code_rate = "1/3"', "unknown code_rate"),
        ("active = 2", "sample_rate = 64e6", "parametric-bound needs frames at the link's rate"),
    ],
)
def test_a_bad_study_is_refused_before_it_runs(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        load_study(write_link(tmp_path / "study.toml", more=STUDY.replace(old, new)))

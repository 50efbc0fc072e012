"""No study is silently wrong, and each runs in its user's own surroundings."""

import csv
import json
import os
import re
import sys
from dataclasses import replace

import matplotlib
import pytest

from flowgraphs.experiments import load_study, plot, run_study
from otfs_dsp import InputError
from tests.flowgraphs.experiments.test_emulation import Faint
from tests.support import write_link

PURSUIT = '[[curve]]\ndetector = "pursuit"\n'


@pytest.fixture
def study_of(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)

    def load(parameter="simulation.snr_db", values="[10]", more=PURSUIT):
        text = f'[simulation]\nactive = 2\n[sweep]\nparameter = "{parameter}"\nvalues = {values}\ntrials = 2\n{more}'
        return load_study(write_link(tmp_path / "study.toml", more=text))

    yield load
    sys.modules.pop("own_stage", None)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives how many frames were reused, and the table."""
    monkeypatch.setattr(plot, "plot_study", lambda *_: None)

    def run_once(study, workers=1):
        done = []
        table, *_ = run_study(study, tmp_path, workers=workers, advance=done.append)
        return done[0], list(csv.DictReader(table.read_text().splitlines()))

    return run_once


def test_a_subclass_does_not_take_the_trials_of_its_parent(study_of, run):
    study = study_of()
    (point,) = study.points
    own = replace(study, points=(replace(point, scenario=replace(point.scenario, propagation=Faint())),))
    (_, usual), (reused, faint) = run(study), run(own)
    assert reused == 0 and float(faint[0]["nmse_db"]) > float(usual[0]["nmse_db"]) + 10 and run(own)[0] == 2


@pytest.mark.parametrize("named", ['files = ["gain.txt"]', 'propagation_options = {name = "gain.txt"}'])
def test_a_trial_is_keyed_by_every_stage_and_file(study_of, run, tmp_path, named):
    source = "from otfs_dsp import Multipath\ndef make(name='gain.txt'):\n"
    source += "    return Multipath(paths=int(open(name).read()))\n"
    (tmp_path / "own_stage.py").write_text(source)
    (tmp_path / "gain.txt").write_text("1")
    study = study_of(more=f'{PURSUIT}propagation = "own_stage:make"\n{named}')
    assert (run(study)[0], run(study)[0]) == (0, 2)
    (tmp_path / "gain.txt").write_text("2")
    assert (run(study)[0], run(study)[0]) == (0, 2)
    (tmp_path / "own_stage.py").write_text(source + "# edited\n")
    assert run(study)[0] == 0


def test_an_option_is_swept_where_it_is_taken_and_each_line_names_its_curve_and_point(study_of, run, tmp_path):
    more = PURSUIT + '[[curve]]\ndetector = "convsbl-gamp"'
    _, rows = run(study_of("options.kernel", '["1d", "2d"]', more))
    assert [row["options.kernel"] for row in rows] == ["1d", "2d"] * 2
    assert rows[0]["nmse_db"] == rows[1]["nmse_db"] and rows[2]["nmse_db"] != rows[3]["nmse_db"]
    lines = [json.loads(line) for line in (tmp_path / "study.trials.jsonl").read_text().splitlines()]
    assert len({(line["curve"], line["point"], line["trial"]) for line in lines}) == len(lines) == 8
    assert {line["key"] for line in lines} == set(json.loads((tmp_path / "study.json").read_text())["keys"])


def test_trials_that_are_reused_take_their_curves_new_names(study_of, run, tmp_path):
    def by_label():
        lines = map(json.loads, (tmp_path / "study.trials.jsonl").read_text().splitlines())
        return {(line["curve"], line["trial"]): line["nmse_sum"] for line in lines}

    curves = PURSUIT + 'label = "{}"\n[[curve]]\ndetector = "support-bound"\nlabel = "{}"'
    run(study_of(more=curves.format("A", "B")))
    before = by_label()
    assert run(study_of(more=curves.format("B", "A")))[0] == 2
    assert by_label() == {("AB"[label == "A"], trial): value for (label, trial), value in before.items()} != before


def test_points_that_one_number_would_confuse_are_told_apart(study_of):
    assert [point.x for point in study_of("link.array", "[[1, 4], [2, 2]]").points] == ["[1, 4]", "[2, 2]"]
    assert [point.x for point in study_of("link.array", "[[1, 2], [2, 2]]").points] == [2, 4]
    with pytest.raises(InputError, match=r"the value 10\.0 twice"):
        study_of(values="[10, 0, 10.0]")


def test_a_key_without_effect_is_refused_or_named(study_of, run, caplog):
    with pytest.raises(InputError, match=r"multipath\.rician_db has no effect"):
        run(study_of("multipath.rician_db", "[0, 10]", PURSUIT + "[multipath]\npaths = 1"))
    run(study_of("link.carrier_hz", "[1e9, 2e9]"))
    assert "link.carrier_hz had no effect" in caplog.text


def test_it_gives_the_warnings_of_a_simulation_and_spares_its_inputs(study_of, run, tmp_path, caplog):
    run(study_of(more=PURSUIT + "[pass]\naltitude_km = 600\ninterval_s = 900"))
    assert "at simulation.snr_db = 10, devices see the satellite below" in caplog.text
    with pytest.raises(InputError, match="which the study reads"):
        run(study_of(more=PURSUIT + 'files = ["study.csv"]'))


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_module_runs_only_in_a_process_that_imported_it(study_of, run, tmp_path, workers):
    source = "import os\nfrom otfs_dsp import Multipath\nIMPORTER = os.getpid()\ndef make():\n"
    source += "    assert os.getpid() == IMPORTER\n    open(f'{IMPORTER}.pid', 'w').close()\n    return Multipath()\n"
    (tmp_path / "own_stage.py").write_text(source)
    run(study_of(more=PURSUIT + 'propagation = "own_stage:make"'), workers)
    assert ({path.stem for path in tmp_path.glob("*.pid")} == {str(os.getpid())}) == (workers == 1)


@pytest.mark.slow
def test_a_vector_plot_fits_a_column_whatever_the_users_settings(study_of, tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "font.size": 40}):
        _, picture, _ = run_study(study_of(values="[10, 0, 5]"), tmp_path, workers=1, format="pdf")
        assert matplotlib.rcParams["text.usetex"]
    width = re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", picture.read_bytes())[1]
    assert float(width) == 3.5 * 72 and b"/Type3" not in picture.read_bytes()

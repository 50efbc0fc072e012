import csv
import json
import os
import re
import sys
import warnings

import pytest

from blocks.runtime import project_code
from blocks.runtime.user_code import user_modules
from flowgraphs.cli.experiments import sweep
from flowgraphs.experiments import journal, load_study, plot, run_study, runner
from otfs_dsp import InputError
from tests.support import detections, write_link

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("forking")]

SWEEP = '[simulation]\nactive = 2\n[sweep]\nparameter = "simulation.snr_db"\nvalues = [10]\ntrials = 2\n'
MODULES = {
    "own_detector.py": "import numpy\nfrom own_parts import first\n\ndef detect(*x):\n    return first.go(*x)\n",
    "own_parts/__init__.py": "",
    "own_parts/first.py": (
        "import json\nfrom otfs_dsp.detectors import make_detector\n\n"
        "def go(*given):\n    from .deep import second\n    return make_detector(**second.OPTIONS)(*given)\n"
    ),
    "own_parts/deep/second.py": "import importlib\nOPTIONS = importlib.import_module('own_settings').OPTIONS\n",
    "own_settings.py": "OPTIONS = {}\n",
    "own_unused.py": "",
}


@pytest.fixture
def own(tmp_path, monkeypatch):
    """A study of a user's detector that is spread over several modules. It draws no plot."""
    for name, text in MODULES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    next(detections(frames=1))  # or else each forked worker loads the kernels
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(plot, "plot_study", lambda *_: None)
    yield load_study(write_link(tmp_path / "own.toml", more=SWEEP + '[[curve]]\ndetector = "own_detector:detect"'))
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


def reused(study, folder, **options):
    done = []
    run_study(study, folder, workers=1, advance=done.append, **options)
    return done[0]


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_detectors_modules_are_found_at_any_depth_and_libraries_are_not(own):
    expected = {"own_detector", "own_parts", "own_parts.first", "own_parts.deep.second", "own_settings"}
    assert set(user_modules("own_detector:detect")) == expected and not user_modules("pursuit")


def test_a_later_release_reuses_this_ones_trials_and_says_whose_they_are(own, tmp_path, monkeypatch, caplog):
    ours = journal.version("leo-otfs")
    assert reused(own.with_trials(1), tmp_path) == 0
    assert json.loads((tmp_path / "own.json").read_text())["inherited_trials"] == {}
    titles = []
    monkeypatch.setattr(plot, "plot_study", lambda study, *_: titles.append(study.title))
    monkeypatch.setattr(journal, "version", lambda name: "99.0.0")
    monkeypatch.setattr(journal, "project_digest", lambda: "later")
    assert reused(own, tmp_path) == 1 and f"leo-otfs {ours} ran 1 of them" in caplog.text
    assert json.loads((tmp_path / "own.json").read_text())["inherited_trials"] == {ours: 1}
    assert f"1 of 2 trials are from leo-otfs {ours}" in titles[0]
    assert reused(own, tmp_path) == 2
    monkeypatch.setattr(journal, "project_digest", lambda: "later, and edited")
    assert reused(own, tmp_path) == 0


def test_an_edit_to_a_built_in_detector_runs_its_trials_again(own, tmp_path, monkeypatch, caplog):
    source = project_code._ROOT / "otfs_dsp/detectors/pursuit/detector.py"
    read_bytes = type(source).read_bytes
    study = load_study(write_link(tmp_path / "ours.toml", more=SWEEP + '[[curve]]\ndetector = "pursuit"'))
    assert (reused(study, tmp_path), reused(study, tmp_path)) == (0, 2)
    monkeypatch.setattr(type(source), "read_bytes", lambda path: read_bytes(path) + b"edit" * (path == source))
    assert reused(study, tmp_path) == 2 and "start the program again" in caplog.text
    monkeypatch.setattr(journal, "project_digest", project_code._digest_on_disk)  # as in a new program
    assert reused(study, tmp_path) == 0 and "of other settings or code" in caplog.text


def test_an_edit_to_an_imported_module_is_noticed_and_run(own, tmp_path, caplog):
    __import__("own_parts.deep.second")  # as in a notebook, which keeps the old code
    assert reused(own, tmp_path) == 0 and rows(tmp_path / "own.csv")[0]["misses"] == "0" and not caplog.text
    (tmp_path / "own_unused.py").write_text("x = 1")
    assert reused(own, tmp_path) == 2 and "reusing 2 of 2 trials" in caplog.text and "--fresh" in caplog.text
    (tmp_path / "own_settings.py").write_text("OPTIONS = {'energy_threshold': 1e9}\n")
    assert reused(own, tmp_path) == 0 and rows(tmp_path / "own.csv")[0]["misses"] == "4"
    assert "2 trials in" in caplog.text and "kept, and not used" in caplog.text


def test_a_fresh_start_keeps_the_old_trials(own, tmp_path, caplog):
    reused(own, tmp_path)
    first = (tmp_path / "own.trials.jsonl").read_text()
    assert reused(own, tmp_path, fresh=True) == reused(own, tmp_path, fresh=True) == 0
    assert (tmp_path / "own.trials.1.jsonl").read_text() == first and "own.trials.2.jsonl" in caplog.text


@pytest.mark.parametrize("edited", [False, True])
def test_the_first_releases_trials_stand_unless_an_import_is_newer(own, tmp_path, monkeypatch, caplog, edited):
    with monkeypatch.context() as then:
        then.setattr(journal, "version", lambda _: "1.0.0")
        then.setattr(journal, "user_modules", lambda _: {"own_detector": tmp_path / "own_detector.py"})
        reused(own.with_trials(1), tmp_path)
    stored = tmp_path / "own.trials.jsonl"
    stored.write_text(re.sub(r'-\w{16}"', '"', stored.read_text()))  # its keys had one part
    if edited:
        os.utime(tmp_path / "own.trials.jsonl", (1e9, 1e9))
    monkeypatch.setattr(journal, "version", lambda _: "1.1.0")
    assert reused(own, tmp_path) == (0 if edited else 1) and ("leo-otfs 1.0.0" in caplog.text) != edited
    (tmp_path / "own_settings.py").write_text("OPTIONS = {'iterations': 5}\n")
    assert reused(own, tmp_path) == 0


@pytest.mark.parametrize("trials", ["1e9", "1_000_000_000"])
def test_too_many_trials_are_refused_at_once(tmp_path, monkeypatch, trials):
    monkeypatch.delattr(runner, "Journal")
    text = SWEEP.replace("trials = 2", f"trials = {trials}") + '[[curve]]\ndetector = "pursuit"'
    with pytest.raises(InputError, match=r"asks for 1,000,000,000 trials .* the limit is 10,000,000"):
        run_study(load_study(write_link(tmp_path / "study.toml", more=text)), tmp_path / "out")


def test_text_stays_text(tmp_path, monkeypatch, capsys, caplog):
    labels = ["=1+1", "_mine", "@a $x^{$", "-10", "Ελληνικά \U00016a40", "bell\a"]
    curves = "".join(f'[[curve]]\ndetector = "support-bound"\nlabel = {toml_text(label)}\n' for label in labels)
    path = write_link(tmp_path / "words.toml", more=SWEEP + 'title = "red\\u001b[31m"\n' + curves)
    figures, draw = [], plot._figure
    monkeypatch.setattr(plot, "_figure", lambda *given: figures.append(draw(*given)) or figures[0])
    with warnings.catch_warnings(action="error", category=UserWarning):
        sweep(path, tmp_path, workers=1)
    assert capsys.readouterr().out.startswith(r"red\x1b[31m: ")
    cells = [row["curve"] for row in rows(tmp_path / "words.csv")]
    assert cells == ["'=1+1", "_mine", "'@a $x^{$", "-10", labels[4], r"bell\x07"]
    legend = [text.get_text() for text in figures[0].axes[0].get_legend().get_texts()]
    assert legend[:4] == labels[:4] and legend[4].startswith("Ελληνικά")
    assert (legend[4] == labels[4]) != ("no installed font has" in caplog.text)
    assert [curve["label"] for curve in json.loads((tmp_path / "words.json").read_text())["curves"]] == labels


def toml_text(text):
    return json.dumps(text, ensure_ascii=False)

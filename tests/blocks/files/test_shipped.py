from pathlib import Path

from blocks import SigmfSource
from blocks.files.shipped import find_shipped
from flowgraphs import load_scenario
from tests.support import ROOT


def test_examples_are_found_from_any_folder_and_never_in_place_of_your_own(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    assert SigmfSource("recordings/paper").length == 1 and load_scenario("recordings/narrowband.toml").active == 3
    assert find_shipped("flowgraphs/satellite_pass.toml") == ROOT / "flowgraphs/satellite_pass.toml"
    for other in ("paper", "recordings/mine", "recordings/../README.md", tmp_path / "recordings/paper"):
        assert find_shipped(other) == Path(other)
    assert not caplog.text
    Path("recordings").mkdir()
    assert find_shipped("recordings/paper") == ROOT / "recordings/paper" and "using the example" in caplog.text
    Path("recordings/paper.sigmf-data").touch()
    assert find_shipped("recordings/paper") == Path("recordings/paper")

"""The manual's examples run, its links lead somewhere, and the public interface is what it was at release."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = {
    "otfs_dsp": """Detection Device Impairments InputError Link Multipath Packet Path SatellitePass Score
        pilot_grids score""",
    "otfs_dsp.detectors": "DETECTORS detection_from_channel make_detector",
    "blocks": """AngleTransform Block BlockError ConsoleSink Detector DeviceTransmitter Domain EstimatesSink Flowgraph
        Frame FrameSynchroniser Framer FrontEnd GnuRadioSink GnuRadioSource JsonSink LeoChannel NetworkSink
        NetworkSource PacketDecoder Port Replicas ReportSink Resampler ScoringSink SfftReceiver SigmfSink SigmfSource
        Sink Source""",
    "flowgraphs": "ClusterReplicas Scenario load_scenario",
    "flowgraphs.experiments": "load_study run_study",
}


def examples(page):
    """The fenced `python`, `sh` and `toml` blocks. Those fenced as `console` take too long, or need other hosts."""
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run_in_order_and_print_what_the_page_shows(page, tmp_path):
    for folder in ("recordings", "flowgraphs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code, shown in examples(page):
        if name := re.match(r"# (\w+\.(?:py|toml))\n", code):  # a file for a later command
            (tmp_path / name[1]).write_text(code)
            continue
        command = {"python": [sys.executable, "-c"], "sh": ["bash", "-euc"]}[language]
        result = subprocess.run(
            [*command, code], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=240
        )
        assert result.returncode == 0, f"{code}\n{result.stderr}"
        # The last digit of an estimate may differ from one processor to another.
        printed = [re.sub(r"[-+\d.]+| +", "", line) for line in result.stdout.splitlines()]
        assert all(re.sub(r"[-+\d.]+| +", "", line) in printed for line in shown.splitlines() if line != "...")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_functions_exist(page):
    text = page.read_text()
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        other = page.parent / target if target else page
        assert other.exists(), target
        assert not heading or re.search(f"^#+ {heading.replace('-', '.')}$", other.read_text(), re.I | re.M), heading
    for module, name in re.findall(r"`(otfs_dsp[\w.]*):(\w+)`", text):
        assert hasattr(importlib.import_module(module), name), name


@pytest.mark.parametrize("package", RELEASED)
def test_no_released_name_has_gone(package):
    module = importlib.import_module(package)
    assert set(RELEASED[package].split()) <= {name for name in module.__all__ if hasattr(module, name)}


@pytest.mark.parametrize(("package", "above"), [("otfs_dsp", "blocks|flowgraphs|zmq|sigmf"), ("blocks", "flowgraphs")])
def test_imports_run_one_way(package, above):
    pattern = re.compile(rf"^\s*(from|import) ({above})\b", re.M)
    assert not [path for path in (ROOT / package).rglob("*.py") if pattern.search(path.read_text())]

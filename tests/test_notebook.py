"""The notebook runs, draws a plot at each stage, and finds what its text says."""

import json

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


def test_the_notebook_goes_from_the_grid_to_the_packets(monkeypatch):
    cells = json.loads((ROOT / "docs/paper.ipynb").read_text())["cells"]
    stages = sum(cell["source"][0].startswith("## ") for cell in cells)
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
    plt.switch_backend("agg")
    names = {}
    with plt.rc_context():
        for cell in cells:
            if cell["cell_type"] == "code":
                assert not cell["outputs"], "the notebook is stored without its outputs"
                exec("".join(cell["source"]), names)
    plt.close("all")
    assert len(shown) == stages == 8 and all(figure.axes[0].has_data() for figure in shown)
    assert names["active"] == [device.id for device in names["frame"].truth]
    assert names["nmse_db"]["2-D"][-1] < min(-12, names["nmse_db"]["No coupling"][-1])
    assert [device.packet.payload for device in names["decoded"].detection.devices] == [b"hello"] * 3

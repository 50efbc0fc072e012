"""The pages that specify links say what the code does."""

import hashlib
import re
import tomllib
import zlib
from dataclasses import fields

import numpy as np
import pytest

from flowgraphs.scenario import SIMULATION_KEYS, Scenario
from otfs_dsp import Impairments, Link, LinkBudget, Multipath, SatellitePass, demodulate, pilot_grids
from otfs_dsp.packets.sending import frame_waveform
from otfs_dsp.pulse import root_raised_cosine, shape
from tests.support import ROOT


def defaults(*kinds, without=""):
    return {item.name: item.default for kind in kinds for item in fields(kind) if item.init and item.name != without}


TABLES = {
    "link": defaults(Link),
    "simulation": {key: defaults(Scenario).get(key) for key in SIMULATION_KEYS},
    "multipath": defaults(Multipath),
    "pass": defaults(SatellitePass, LinkBudget, without="budget"),
    "impairments": defaults(Impairments),
}


def shown_value(text):
    value = None if text == "none" else tomllib.loads(f"value = {text}")["value"]
    return tuple(value) if isinstance(value, list) else value


@pytest.mark.parametrize("table", TABLES)
def test_every_link_key_is_on_its_page_once_with_its_default(table):
    section = (ROOT / "docs/link-keys.md").read_text().split(f"## The {table} table\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)` \| (.+?) \| .+ \|$", section, re.M)
    assert {key: shown_value(default) for key, default in rows} == TABLES[table] and len(rows) == len(TABLES[table])


def test_the_vector_for_shared_pilots_is_what_a_device_sends():
    page = (ROOT / "docs/waveform.md").read_text()
    grid = {"delay_bins": 64, "doppler_bins": 53, "cyclic_prefix": 2, "pilot_bins": 20, "guard_bins": 2}
    link = Link(**grid, code_rate="1/16", slotted=False, devices=10**6, shared_pilots=16)
    samples = frame_waveform(link, 123456, b"\x00\xff\n", pilot=5)

    body = bytes.fromhex("0007" + f"{123456:08x}" + "00ff0a")
    cells = np.ascontiguousarray(demodulate(link, samples)[20:62])
    coded = np.packbits(cells.view(np.float32) < 0).tobytes()
    for value in (body[2:], body + zlib.crc32(body).to_bytes(4), coded[:16], hashlib.sha256(coded).digest()):
        assert f"| `{value.hex()}` |" in page

    rows = re.findall(r"^\| ([Xs])\[([\d, ]+)\] \| (\S+) \| (\S+) \|$", page, re.M)
    assert len(rows) == 8
    for name, index, real, imaginary in rows:
        values = pilot_grids(link)[5] if name == "X" else samples
        assert values[tuple(map(int, index.split(",")))] == pytest.approx(float(real) + 1j * float(imaginary), abs=1e-6)

    rows = re.findall(r"^\| x\((\S+)\) \| (\S+) \| (\S+) \|$", page, re.M)
    times, reals, imaginaries = np.array(rows, float).T
    assert len(rows) == 4 and shape(samples, 0.2, times, 1, 1)[:, 0] == pytest.approx(
        reals + 1j * imaginaries, abs=1e-4
    )


def test_the_pulses_limits_are_those_on_the_page():
    b = 0.2
    edge = b / 2**0.5 * ((1 + 2 / np.pi) * np.sin(np.pi / 4 / b) + (1 - 2 / np.pi) * np.cos(np.pi / 4 / b))
    assert root_raised_cosine(b, np.array([0, 1 / 4 / b])) == pytest.approx([1 - b + 4 * b / np.pi, edge])

import json
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import blocks
from flowgraphs import load_scenario
from otfs_dsp import payload_limit
from otfs_dsp.link import GMSK_CODE_RATES
from tests.flowgraphs.firmware.device import SOURCE, STRICT, c_keys, compiled_encoder, through_gnuradio
from tests.on_air import command
from tests.support import ROOT

TRIAL = ROOT / "recordings/sensor-868.toml"
LINK = load_scenario(TRIAL).link


@pytest.fixture(scope="module")
def encode(require, tmp_path_factory):
    require(shutil.which("cc"), "there is no C compiler")
    return compiled_encoder(tmp_path_factory.mktemp("firmware"))


@given(st.integers(0, 2**32 - 1), st.binary(max_size=24), st.integers(0, 15))
def test_it_gives_the_bytes_of_the_python(encode, device, message, pilot):
    expected = blocks.transmit_bits(replace(LINK, devices=2**32), device, message, pilot=pilot)
    assert encode(c_keys(LINK), device, message, pilot) == expected and len(expected) == 255


@given(st.data())
def test_it_does_so_on_any_link_that_fits(encode, data):
    def number(low, high):
        return data.draw(st.integers(low, high))

    size, guard = 2 * number(15, 120), number(0, 3)
    prefix = guard + number(0, 2)
    grid = {"delay_bins": size, "guard_bins": guard, "cyclic_prefix": prefix, "pilot_bins": 2 * number(2, 6)}
    grid |= {"doppler_bins": 2040 // (size + prefix) - number(0, 2), "pilot_seed": number(0, 2**32 - 1)}
    link = replace(LINK, **grid, code_rate=GMSK_CODE_RATES[number(0, 4)], shared_pilots=number(0, 3), devices=3)
    assume(payload_limit(link) >= 0)
    message, pilot = data.draw(st.binary(max_size=payload_limit(link))), link.shared_pilots - 1
    expected = blocks.transmit_bits(link, 2, message, pilot=pilot if link.shared_pilots else None)
    assert encode(c_keys(link), 2, message, max(pilot, 0)) == expected
    assert encode(c_keys(link), 2, bytes(payload_limit(link) + 1), 0) == -2


def test_what_it_cannot_send_is_refused(encode):
    assert encode(c_keys(LINK), 1, b"", 16) == -3
    for place, value in [(0, 83), (1, 25), (2, 0), (3, 84), (5, 3)]:
        keys = c_keys(LINK)
        keys[place] = value
        assert encode(keys, 1, b"", 0) == -1


@pytest.mark.parametrize("name", ["sensor", "sensor-868"])
def test_the_header_has_the_shipped_links(name):
    keys = c_keys(load_scenario(ROOT / f"recordings/{name}.toml").link)
    assert f"OTFS_SENSOR_LINK {{{str(keys)[1:-1]}}}" in SOURCE.with_suffix(".h").read_text()


def test_on_a_cortex_m0_it_is_small_and_needs_no_library(require, tmp_path):
    require(shutil.which("arm-none-eabi-gcc"), "Debian's gcc-arm-none-eabi is not installed")

    def run(tool, *words):
        return subprocess.check_output([f"arm-none-eabi-{tool}", *words], cwd=tmp_path, text=True)

    run("gcc", *STRICT, "-mcpu=cortex-m0", "-mthumb", "-Os", "-ffreestanding", "-fstack-usage", "-c", SOURCE)
    code, data, zeroed = map(int, run("size", "otfs_encoder.o").splitlines()[1].split()[:3])
    stack = sum(map(int, re.findall(r"\t(\d+)\tstatic", (tmp_path / "otfs_encoder.su").read_text())))
    assert code <= 4096 and 0 < stack + data + zeroed + 255 <= 1024 and not run("nm", "-u", "otfs_encoder.o")


@pytest.mark.parametrize(("sample_rate", "noise"), [(240e3, 2.0), (960e3, 0.02)], ids=["weak", "strong"])
def test_its_bytes_come_through_gnu_radio_as_the_messages(encode, gnuradio, tmp_path, sample_rate, noise):
    rng = np.random.default_rng(7)
    sent = [(int(rng.integers(10**6)), rng.bytes(length)) for length in range(0, 25, 3)]
    bursts = [encode(c_keys(LINK), *packet, int(rng.integers(16))) for packet in sent]
    through_gnuradio(tmp_path, LINK, bursts, sample_rate, noise)
    result = command("receive", tmp_path / "air", "--config", TRIAL, "--sample-rate", sample_rate, "--json")
    devices = [device for line in result.stdout.splitlines() for device in json.loads(line)["devices"]]
    assert [(device["id"], bytes.fromhex(device["payload"])) for device in devices] == sent
    assert "warning" not in result.stderr

"""Sending real data: `otfs transmit --hex` and `--messages`, and `blocks.transmit`."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from blocks import receive
from blocks.recording.datatypes import SampleType
from blocks.transmitter.burst_writer import BurstWriter
from blocks.transmitter.message_lines import MessageLines
from blocks.transmitter.transmitting import transmit
from flowgraphs.cli import build_app
from otfs_dsp import InputError, payload_limit
from otfs_dsp.channel import complex_noise
from tests.on_air import BURSTY, RATE, command
from tests.support import write_link

ONE = replace(BURSTY, array=(1, 1))
FLEET = replace(ONE, devices=2**32, shared_pilots=4)
LINK = "--config", "link.toml"
LINES = '{"id": 7, "payload": "00ff"}\n\n{"id": 4294967295, "payload": ""}\r\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_link(tmp_path / "link.toml", FLEET)


def heard(link, data, sample_rate=RATE):
    samples = np.frombuffer(data, np.complex64)
    samples = samples + complex_noise(np.random.default_rng(7), samples.shape, 1e-3)
    frames = receive(samples[:, None], link, sample_rate=sample_rate)
    return [(device.id, device.packet.payload.hex()) for frame in frames for device in frame.detection.devices]


def test_any_bytes_go_as_hex_and_a_receiver_with_a_device_for_each_pilot_decodes_them():
    data = command("transmit", "-", *LINK, "--device", 258, "--hex", "00ff0a", "--pilot", 3).stdout_bytes
    assert heard(replace(ONE, devices=4), data) == [(3, "0000010200ff0a")]
    assert data == transmit("link.toml", 258, b"\x00\xff\n", RATE, pilot=3).tobytes()


def test_transmit_and_receive_agree_on_their_default_rate():
    assert heard(ONE, transmit(ONE, 5, b"\0\1").tobytes(), None) == [(5, "0001")]


def test_each_repeat_draws_its_own_pilot():
    assert command("transmit", "a", *LINK, "--device", 9, "--hex", "00", "--repeat", 120).exit_code == 0
    labels = {note["core:label"] for note in json.loads(Path("a.sigmf-meta").read_text())["annotations"]}
    assert labels == {f"device 9, pilot {pilot}" for pilot in range(4)}  # chance fails this once in 10^14 runs


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_gives_a_burst_for_each_line(encoding):
    Path("lines").write_bytes(LINES.encode(encoding))
    data = command("transmit", "-", *LINK, "--messages", "lines", "--gap", 0.01, "--pilot", 1).stdout_bytes
    assert heard(FLEET.air, data) == [(1, "0000000700ff"), (1, "ffffffff")]


def test_a_burst_is_out_before_the_next_line_is_read():
    lines = io.BytesIO(LINES.encode())
    writer = BurstWriter(FLEET, RATE, SampleType.iq("cf32_le"), level=0.9, silence=0, warn=print)
    first = next(writer.pieces(MessageLines(FLEET, lines, "lines")))
    assert len(first) == 8 * writer.length and lines.tell() == LINES.index("\n") + 1


def test_a_bad_line_in_a_pipe_is_named_and_costs_no_other():
    text = "x" * 600_000 + "\n" + LINES
    result = CliRunner().invoke(build_app(), ["transmit", "a", *LINK, "--messages", "-"], input=text)
    assert result.exit_code and "standard input, line 1: it is over the limit" in result.stderr
    assert "Wrote 2 bursts" in result.stderr and "1 line could not be sent" in result.stderr


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("hello", "not a JSON object"),
        ('{"id": 1}', "it has no payload"),
        ('{"id": 1, "paylod": ""}', "did you mean 'payload'"),
        ('{"id": null, "payload": ""}', "id must be a whole number"),
        ('{"id": 4294967296, "payload": ""}', "id must be at most 4294967295"),
        ('{"id": 1, "payload": "0"}', "pairs of hexadecimal digits"),
        (json.dumps({"id": 1, "payload": "00" * (payload_limit(FLEET) + 1)}), "the limit on this link"),
    ],
)
def test_a_bad_line_in_a_file_is_refused_before_anything_is_sent(line, words):
    Path("lines").write_text(LINES + line)
    result = command("transmit", "-", *LINK, "--messages", "lines")
    assert (
        result.exit_code and not result.stdout_bytes and "lines, line 4: " in result.stderr and words in result.stderr
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--device", 1], "exactly one of"),
        (["--device", 1, "--hex", "00", "--message", "a"], "exactly one of"),
        (["--hex", "00"], "give --device"),
        (["--device", 1, "--hex", "0g"], "--hex must be pairs"),
        (["--device", 1, "--messages", "-"], "leave out --device"),
        (["--device", 1, "--hex", "00", "--pilot", 4], "pilot must be at most 3"),
        (["--messages", "gone"], "gone: No such file"),
    ],
)
def test_bad_flags_are_refused(flags, words):
    result = command("transmit", "a", *LINK, *flags)
    assert result.exit_code and words in result.stderr and not list(Path().glob("a*"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((8, b""), "device must be at most 7"), ((1, 5), "text or bytes"), ((1, b"", 250e3), "cannot carry the signal")],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        transmit(ONE, *arguments)

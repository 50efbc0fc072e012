import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sigmf
from scipy.signal import welch

from blocks import GnuRadioSource, SigmfSource, receive
from blocks.files.calibration_file import load_calibration, save_calibration
from blocks.stream.utc import parse_utc
from otfs_dsp import Calibration, InputError
from tests.on_air import BURSTY, RATE, SLOTTED, capture, command, packets, sent
from tests.support import OTFS, ROOT, SYSTEM_PYTHON, free_port, write_capture, write_link

pytestmark = pytest.mark.slow


LINK = "--config", "link.toml"
HELLO = *LINK, "--device", 3, "--message", "héllo"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_link(tmp_path / "link.toml", BURSTY)


def lines(result):
    assert result.exit_code == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def payloads(found):
    return [(device["id"], bytes.fromhex(device["payload"])) for line in found for device in line["devices"]]


@pytest.mark.parametrize(
    ("datatype", "rate", "error_db"),
    [("cf32_le", 333e3, -60), ("ci16_le", 1e6, -60), ("cu8", 480e3, -36), ("cs8", 2e6, -25)],
)
def test_a_burst_is_the_formula_within_full_scale_and_within_its_band(datatype, rate, error_db):
    result = command("transmit", "burst", *HELLO, "--sample-rate", rate, "--datatype", datatype)
    recording = sigmf.fromfile("burst.sigmf-meta")
    recording.validate()
    samples, (note,) = recording.read_samples(), recording.get_annotations()
    times = (np.arange(len(samples)) - note["core:sample_start"]) * BURSTY.sample_rate / rate
    expected = sent(BURSTY, 3, "héllo".encode(), times)
    error = samples - expected * (np.vdot(expected, samples) / np.vdot(expected, expected)).real
    assert 10 * np.log10(np.vdot(error, error).real / np.vdot(samples, samples).real) < error_db
    assert times[0] <= -24 and times[-1] >= BURSTY.frame_samples + 23 and "warning" not in result.stderr
    assert 0.8 < np.abs(samples.view(np.float32)).max() < 0.91
    hertz, power = welch(np.pad(samples, 4096), rate, nperseg=4096, detrend=False, return_onesided=False)
    assert power[np.abs(hertz) > 150e3].sum() < 10**-4.5 * power.sum()


def test_repeats_are_the_same_in_a_recording_a_raw_file_and_standard_output():
    options = *HELLO, "--datatype", "cu8", "--repeat", 3, "--gap", 0.2
    piped = command("transmit", "-", *options).stdout_bytes
    assert command("transmit", "a", *options).exit_code == command("transmit", "b", "--raw", *options).exit_code == 0
    assert piped == Path("a.sigmf-data").read_bytes() == Path("b").read_bytes() == 3 * piped[: len(piped) // 3]
    assert piped.endswith(bytes([128]) * 2 * 96_000) and "already exists" in command("transmit", "a", *HELLO).stderr


def test_leakage_that_cannot_be_helped_is_named():
    assert "ci8 leaks" in command("transmit", "a", *HELLO, "--datatype", "cs8", "--level", 0.1).stderr
    write_link(Path("link.toml"), replace(SLOTTED, rolloff=0))
    assert "fills its band to the edge" in command("transmit", "b", *HELLO).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["transmit", "x", *LINK, "--device", 8, "--message", ""], "--device must be at most 7"),
        (["transmit", "x", *LINK, "--device", 1, "--message", "x" * 99], "the limit on this link"),
        (["transmit", "x", *HELLO, "--sample-rate", 240e3], "which is 0.3 MHz wide"),
        (["transmit", "x", *HELLO, "--datatype", "ri16_le"], "real-valued"),
        (["transmit", "x", *HELLO, "--raw", "--repeat", 0], "never ends"),
        (["receive", "gone", *LINK], "gone: No such file"),
        (["receive", "udp://127.0.0.1:9", *LINK], "is not a port number"),
        (["receive", "ipc://nobody", *LINK, "--detector", "sbl-gamp"], "needs a slotted link"),
        (["receive", "ipc://nobody", *LINK, "--start", "noon"], "--start must be a UTC time"),
        (["receive", "ipc://nobody", *LINK, "--sample-rate", 300e3], "cannot cover"),
        (["receive", "ipc://nobody", *LINK, "--calibration", "link.toml"], "not a .npy file"),
        (["receive", "ipc://nobody", *LINK, "--wait", 0.1], "nothing came from ipc://nobody in 0.1 s"),
        (["simulate", *LINK, "--load", 1, "--active", 1], "either --active or --load"),
    ],
)
def test_bad_input_is_refused_at_once_and_writes_nothing(arguments, words):
    result = command(*arguments)
    assert (
        result.exit_code == 2 and words in result.stderr and [path.name for path in Path().iterdir()] == ["link.toml"]
    )


def test_a_calibration_is_measured_and_undoes_long_delays():
    gains, delays = np.array([1, 0.6j, -1.4, 0.8 - 0.5j]), np.array([0, 431.3, -287.5, 12.75])
    fields, centre = {"core:sample_rate": RATE}, [{"core:sample_start": 0, "core:frequency": BURSTY.carrier_hz + 25e3}]
    gains_off_centre = gains * np.exp(-2j * np.pi * 25e3 * delays / RATE)
    beacon = [(2, b"beacon", start, 7e3 - 25e3, (0.3, -0.2)) for start in (600, 2700)]
    write_capture("known", capture(BURSTY, beacon, 5400, delays=delays) * gains_off_centre, fields, centre)
    result = command("calibrate", "known", *LINK, "--direction", 0.3, -0.2, "--out", "array.json")
    assert result.exit_code == 0 and "from 2 bursts of device 2" in result.stderr
    calibration = load_calibration("array.json")
    assert calibration.delays_s * RATE == pytest.approx(delays, abs=0.02)
    assert calibration.gains == pytest.approx(gains, abs=0.02)

    write_capture("other", capture(BURSTY, [(6, b"hi", 500, -9e3, (-0.6, 0.4))], 3200, delays=delays) * gains, fields)
    (line,) = lines(command("replay", "other", *LINK, "--calibration", "array.json", "--json"))
    assert payloads([line]) == [(6, b"hi")] and line["devices"][0]["direction"] == pytest.approx([-0.6, 0.4], abs=0.02)

    write_capture("deaf", capture(BURSTY, beacon[:1], 3000, delays=[0, 0, 9000, 0]), fields, centre)
    assert "antenna 2 does not hear" in command("calibrate", "deaf", *LINK, "--direction", 0, 0, "--out", "x").stderr


def test_bursts_that_were_missed_are_scored_and_not_shown():
    result = command("simulate", *LINK, "--frames", 4, "--load", 2, "--snr", -30, "--json", "--estimates", "h")
    assert not lines(result) and not list(Path("h").iterdir())
    assert "0 bursts, 0 detections. Against the truth:" in result.stderr and " 0 missed" not in result.stderr


def test_the_last_packet_comes_while_the_pipe_is_open_and_sigterm_completes_the_recording_and_the_report():
    write_link(Path("link.toml"), SLOTTED)
    samples = capture(SLOTTED, [(4, b"last", 1000, 30, (0, 0))], 1000 + 2 * SLOTTED.frame_samples)
    options = "--sample-rate 480e3 --start 2025-03-01T12:00:00Z --json --report r.html --record all --record-stream"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*OTFS, "receive", "-", *LINK, *options.split()], **pipes) as process:
        process.stdin.write(samples.tobytes())
        process.stdin.flush()
        line = json.loads(process.stdout.readline())
        process.send_signal(signal.SIGTERM)
        assert process.wait(120) == 130 and not process.stdout.read() and b"warning" not in process.stderr.read()
    assert payloads([line]) == [(4, b"last")] and line["sample_start"] == pytest.approx(1000, abs=2)
    assert parse_utc(line["time"]) == parse_utc("2025-03-01T12:00:00Z") + round(line["sample_start"] / RATE * 1e9)
    assert np.array_equal(np.vstack([chunk.samples for chunk in SigmfSource("all")]), samples)
    assert sigmf.fromfile("all.sigmf-meta").get_captures()[0]["core:datetime"].startswith("2025-03-01T12:00:00")
    assert all(words in Path("r.html").read_text() for words in ("Waterfall", "last&#x27;", "2025-03-01T12:00:00.002"))


@pytest.mark.usefixtures("gnuradio")
def test_gnu_radio_adds_up_devices_with_its_own_delays_offsets_and_noise():
    link, port = ("--config", ROOT / "recordings/unslotted.toml"), free_port()
    senders = [("a", 700, 41e3, (0.5, -0.3)), ("b", 2311, -38e3, (-0.4, 0.1)), ("c", 4903, 2e3, (0.1, 0.7))]
    for device, (name, *_) in enumerate(senders):
        command("transmit", name, *link, "--device", 10 + device, "--message", name, "--sample-rate", 750e3)
    air = [SYSTEM_PYTHON, Path(__file__).with_name("gnuradio_channel.py"), port, 600_000, 12_000, json.dumps(senders)]
    with subprocess.Popen(list(map(str, air)), stdin=subprocess.PIPE):
        found = lines(command("receive", f"tcp://127.0.0.1:{port}", *link, "--json"))
    assert payloads(found) == [(10, b"a"), (11, b"b"), (12, b"c")]
    for line, (_, delay, offset_hz, direction) in zip(found, senders, strict=True):
        assert line["sample_start"] - found[0]["sample_start"] == pytest.approx(delay - 700, abs=2)
        assert line["devices"][0]["doppler_hz"] == pytest.approx(offset_hz, abs=20)
        assert line["devices"][0]["direction"] == pytest.approx(direction, abs=0.02)
        assert parse_utc(line["time"]) - 1_750_000_000_500_000_000 == pytest.approx(line["sample_start"] / 6e-4, abs=2)


@pytest.mark.usefixtures("gnuradio")
def test_the_two_flowgraphs_carry_a_message_and_compile_with_their_radios(tmp_path):
    system, files = os.environ | {"HOME": str(tmp_path), "PATH": "/usr/bin:/bin"}, []
    for name in ("transmit", "receive"):
        files += [ROOT / f"flowgraphs/{name}.grc", Path(f"radio_{name}.grc")]
        head, *blocks = files[-2].read_text().replace("id: otfs_", "id: radio_").split("\n- name: ")
        for index, block in enumerate(blocks):
            is_stand_in = block.split()[0] in ("throttle", "stand_in", "doppler", "to_each", "noise", "add", "gather")
            blocks[index] = block.replace(*(": enabled", ": disabled") if is_stand_in else (": disabled", ": enabled"))
        files[-1].write_text("\n- name: ".join([head, *blocks]))
    subprocess.run(["grcc", "-o", tmp_path, *files], env=system, check=True, timeout=120)
    assert "uhd.usrp_sink" in Path("radio_transmit.py").read_text()
    code = Path("radio_receive.py").read_text()
    assert "self.connect((self.radio, 3), (self.interleave, 3))" in code and "set_antenna(ports[3], 3)" in code
    assert "set_time_next_pps" in code and "set_time_now" not in code

    command("transmit", "burst", *HELLO, "--gap", 0.05)
    cable, address = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    scripts = ["otfs_transmit.py", "--cable", cable], ["otfs_receive.py", "--cable", cable, "--address", address]
    source = GnuRadioSource(address, BURSTY, tags=True, sample_rate=RATE, samples=4000)
    with ExitStack() as stack:
        for script in scripts:
            process = subprocess.Popen([SYSTEM_PYTHON, *script], env=system, stdin=subprocess.PIPE)
            stack.enter_context(process)
            stack.callback(process.kill)
        samples = np.vstack([chunk.samples for chunk in source])
    assert packets(receive(samples, BURSTY, sample_rate=RATE)) == [(3, "héllo".encode())]


@pytest.mark.parametrize(("bursts", "drift_hz"), [(3, 12), (1, 150)])
def test_channels_that_drift_are_not_calibrated(bursts, drift_hz):
    samples = np.tile(capture(BURSTY, [(2, b"beacon", 600, 0, (0, 0))], 12_000), (bursts, 1))
    samples[:, 2] *= np.exp(2j * np.pi * drift_hz / RATE * np.arange(len(samples)))
    write_capture("drifting", samples, {"core:sample_rate": RATE})
    result = command("calibrate", "drifting", *LINK, "--direction", 0, 0, "--out", "array.json")
    assert result.exit_code == 2 and "antenna 2 drifts" in result.stderr and not Path("array.json").exists()


def test_a_calibration_keeps_its_carrier_and_date_in_any_encoding_and_is_refused_on_another_carrier():
    save_calibration(path := Path("array.json"), Calibration(np.ones(4, complex), np.zeros(4), 433e6, 10**18))
    path.write_text(path.read_text(), "utf-16")
    calibration = load_calibration(path)
    assert (calibration.carrier_hz, calibration.time_ns) == (433e6, 10**18)
    with pytest.raises(InputError, match="measured at a carrier of 433 MHz"):
        calibration.checked(BURSTY)


def test_a_pipe_with_no_sample_is_a_failure_and_a_wrong_rate_is_named_as_such(caplog):
    write_link(Path("link.toml"), replace(BURSTY, array=(1, 1)))
    Path("empty").touch()
    result = command("receive", "empty", *LINK)
    assert result.exit_code == 2 and "no sample came" in result.stderr
    command("transmit", "raw", "--raw", *HELLO, "--gap", 0.1)
    said = command("receive", "raw", *LINK, "--datatype", "cf32_le").stderr
    assert "the sample rate is wrong" in caplog.text and "channel" not in caplog.text
    assert "samples missing: unknown" in said
    assert "0.24 MS/s (assumed)" in said and "cf32_le (given)" in said


def test_standard_input_is_read_before_anything_slow_is_imported():
    script = """import sys, time
from flowgraphs.cli import early_input
early_input.read_ahead(["receive", "-"])
while sum(len(data) for _, data in early_input._reads) < 5 << 20:
    time.sleep(0.01)
print(sum(len(data) for _, data in early_input.take_over()), "numpy" in sys.modules)"""
    done = subprocess.run([sys.executable, "-c", script], input=bytes(5 << 20), capture_output=True, timeout=120)
    assert done.stdout.split() == [b"5242880", b"False"]

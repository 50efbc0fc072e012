import json
import os
import re
import signal
import subprocess
import sys
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import sigmf

from blocks import SigmfSink, SigmfSource
from flowgraphs import load_scenario
from tests.on_air import command
from tests.support import (
    OTFS,
    ROOT,
    SMALL,
    angle_frames,
    antenna_frames,
    detections,
    free_port,
    otfs,
    through,
    write_capture,
    write_link,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def link(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ["--config", write_link(tmp_path / "link.toml", more="[simulation]\nactive = 3\n")]


@pytest.fixture
def compiled(link):
    """For exact comparisons: the run that compiles a kernel can differ from later ones in the last digit."""
    assert command("simulate", *link).exit_code == 0


def lines(result):
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def ids(result):
    return [[device["id"] for device in line["devices"]] for line in lines(result)]


@pytest.mark.usefixtures("compiled")
def test_simulate_and_every_way_of_replaying_print_the_same_lines(link):
    simulated = lines(otfs("simulate", *link, "--frames", 4, "--message", "héllo", "--record", "iq", "--json"))
    assert {device["payload"] for line in simulated for device in line["devices"]} == {"héllo".encode().hex()}
    assert lines(otfs("replay", "iq.sigmf-meta", "--json", "--estimates", "h", "--report", "r.html")) == simulated
    assert lines(otfs("replay", "iq", "--json", "--processes", "--workers", 2)) == simulated
    assert lines(otfs("replay", "iq.sigmf-data", "--json", "--datatype", "cf32_le", "--aligned", *link)) == simulated
    with np.load("h/frame-000003.npz") as saved:
        assert saved["channel"].shape == (3, 30, 9, 2, 3)
    assert os.path.getsize("r.html") > 10_000  # noqa: PTH202


def test_the_table_the_summary_and_the_stats(link):
    result = otfs("simulate", *link, "--active", 2, "--snr", 20, "--detector", "pursuit", "--stats")
    assert result.stdout.startswith("frame  device") and "0 missed, 0 false" in result.stdout
    assert "4 of 4 packets" in result.stdout and "<- busiest" in result.stderr
    assert "chain: frames, by pursuit: FrontEnd > SfftReceiver" in result.stderr
    assert "workers: one worker" in result.stderr and result.stderr.count("(emulated)") == 3


@pytest.mark.parametrize("signalled", [True, False], ids=["signal first", "write first"])
def test_a_closed_terminal_completes_the_files_and_the_last_line_names_them(link, signalled):
    ours, theirs = os.openpty()
    words = [*OTFS, "simulate", *map(str, link), "--frames", "100000", "--record", "iq", "--report", "r.html"]
    heed = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)}
    with subprocess.Popen(words, stdout=theirs, stderr=subprocess.PIPE, text=True, **heed) as process:
        os.close(theirs)
        with open(ours, "rb") as terminal:  # noqa: PTH123
            for _ in range(12):
                terminal.readline()
            if signalled:
                process.send_signal(signal.SIGHUP)
        _, errors = process.communicate(timeout=120)
    assert errors.endswith("Wrote the recording to iq.sigmf-meta, and the report to r.html.\n"), errors
    assert '"detection"' in Path("iq.sigmf-meta").read_text() and Path("r.html").exists()


def test_a_live_receiver_with_a_page_forks_beside_no_thread_and_its_workers_load_no_kernel():
    script = """
import os, sys, threading
from flowgraphs import cli

def loaded():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("otfs_dsp")]
    values = [value for module in modules for value in vars(module).values()]
    return sum(len(value.signatures) for value in values if hasattr(value, "py_func"))

def leave(status, leave=os._exit):
    if os.getpid() != parent:
        os.write(2, b"[%d loaded late]" % (loaded() - at_fork[-1]))
    leave(status)

def note():
    at_fork.append(loaded())
    os.write(2, b"[%d threads]" % threading.active_count())

parent, at_fork, os._exit = os.getpid(), [], leave
os.register_at_fork(before=note)
cli.main()
"""
    config = ROOT / "recordings/unslotted.toml"
    stream = through(*replace(load_scenario(config), load=4, snr_db=8).emulator(6))
    words = ["receive", "-", "--config", config, "--sample-rate", 480e3, "--json", "--serve", free_port()]
    result = subprocess.run(
        [sys.executable, "-c", script, *map(str, words), "--workers", "2"],
        input=b"".join(chunk.samples.tobytes() for chunk in stream),
        capture_output=True,
        timeout=240,
    )
    notes = re.findall(r"\[(.*?)\]", result.stderr.decode())
    assert result.stdout and sorted(notes) == ["0 loaded late"] * 2 + ["1 threads"] * 2, result.stderr


def test_replay_resumes_from_any_domain(link):
    expected = [[device.id for device in frame.truth] for frame in antenna_frames()]
    for name, frames in (("angle", angle_frames()), ("found", detections())):
        SigmfSink(name).drain(frames)
        assert ids(otfs("replay", name, "--json")) == expected


def test_a_foreign_capture_at_another_rate_just_works(link):
    from scipy.signal import resample

    frames = list(antenna_frames())
    gains = np.exp(1j * np.arange(6.0))
    np.save("gains.npy", gains)
    samples = np.vstack([np.zeros((500, 6)), *(frame.samples for frame in frames), np.zeros((300, 6))]) * gains + 0.1
    write_capture("capture", resample(samples, 2 * len(samples)), {"core:sample_rate": 2 * SMALL.sample_rate})
    found = lines(otfs("replay", "capture.sigmf-meta", *link, "--json", "--calibration", "gains.npy"))
    for line, frame in zip(found, frames, strict=True):
        assert [bytes.fromhex(device["payload"]) for device in line["devices"]] == [
            d.packet.payload for d in frame.truth
        ]
        assert line["devices"][0]["direction"] == pytest.approx(frame.truth[0].strongest.direction, abs=0.03)
        assert 0 <= line["sample_start"] / 2 - 500 - frame.sample_start <= SMALL.guard_bins


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["simulate", "--config", "gone.toml"], "gone.toml: No such file"),
        (["simulate", "--message", "x" * 300], "the limit on this link is 205"),
        (["simulate", "--detector", "persuit"], "did you mean 'pursuit'"),
        (["simulate", "--option", "damping=7"], "damping must be at most 1"),
        (["simulate", "--snr", "nan"], "snr must be a finite number"),
        (["simulate", "--frames", "0"], "--frames"),
        (["simulate", "--record", ROOT / "recordings/paper"], "already exists"),
        (["simulate", "--record", "link.toml/x"], "link.toml"),
        (["replay", "gone"], "no such recording"),
        (["replay", ROOT / "recordings/narrowband"], "--config"),
        (["replay", ROOT / "recordings/narrowband", "--config", "link.toml"], "has 4 channels"),
        (["reproduce", "snrr"], "did you mean 'snr'"),
    ],
)
@pytest.mark.usefixtures("link")
def test_bad_input_exits_with_2_and_the_cause(arguments, words):
    result = command(*arguments)
    assert result.exit_code == 2 and words in result.stderr and "Traceback" not in result.stderr


def test_help_and_the_version_import_nothing_slow():
    script = "import sys, atexit, flowgraphs.cli as c; atexit.register(lambda: print(*sys.modules)); c.main()"
    for flag, words in (("--help", "calibrate"), ("--version", f"leo-otfs {version('leo-otfs')}")):
        printed = subprocess.run(
            [sys.executable, "-c", script, flag], capture_output=True, text=True, check=True
        ).stdout
        assert words in printed and "typer" in printed.split() and not {"numpy", "numba", "zmq"} & set(printed.split())


@pytest.mark.parametrize("arguments", [["budget"], ["simulate", "--config", "link.toml", "--frames", "100000"]])
@pytest.mark.usefixtures("link")
def test_a_closed_pipe_ends_a_command_quietly(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run([*OTFS, *arguments], stdout=writer, stderr=subprocess.PIPE, text=True, timeout=240)
    os.close(writer)
    assert result.returncode == 141 and "Error" not in result.stderr


def test_info_describes_and_checks_the_hash(link):
    SigmfSink("iq", description="red\x1b[31m").drain(antenna_frames())
    text = otfs("info", "iq", "--check-hash").stdout
    assert all(words in text for words in ("cf32_le, 6 channels", "yes: 3 frames of antenna-iq", "matches", r"red\x1b"))
    with open("iq.sigmf-data", "r+b") as data:  # noqa: PTH123
        data.write(b"damage")
    result = otfs("info", "iq", "--check-hash")
    assert result.returncode == 2 and "DOES NOT MATCH" in result.stdout
    write_capture("real", bytes(64), {"core:datatype": "ri16_le"})
    assert "no: real is real-valued" in otfs("info", "real", *link).stdout


def test_a_pass_past_the_links_doppler_is_announced(link):
    write_link(link[1], more="[pass]\naltitude_km = 600\nstart_s = -200\n")
    assert "past the link's max_doppler_hz of 41 kHz" in otfs("simulate", *link, "--frames", 1, "--active", 1).stderr


@pytest.mark.parametrize("how", [[], ["--processes", "--workers", "2"]], ids=["threads", "processes"])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_however_it_is_stopped_the_recording_replays_and_no_process_is_left(link, stop, how):
    reports = stop == signal.SIGINT and not how
    words = [*OTFS, "simulate", *map(str, link), "--frames", "100000", "--record", "iq", "--json", *how]
    words += ["--report", "r.html"] if reports else []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(words, start_new_session=True, text=True, **pipes, **restore) as process:
        for _ in range(20):
            process.stdout.readline()
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        _, errors = process.communicate(timeout=60)  # the pipes close only when every child has gone
    assert process.returncode == (-9 if stop == signal.SIGKILL else 130) and "Traceback" not in errors
    frames = list(SigmfSource("iq"))
    assert len(frames) >= 10 and frames[9].truth
    if stop != signal.SIGKILL:
        sigmf.fromfile("iq.sigmf-meta").validate()
    if reports:
        assert f"<dt>Frames</dt><dd>{len(frames)}</dd>" in Path("r.html").read_text()


@pytest.mark.usefixtures("compiled")
def test_replay_on_dask_loses_no_frame_with_a_worker(link, cluster):
    SigmfSink("iq").drain(antenna_frames(frames=40))
    words = [*OTFS, "replay", "iq", "--json", "--scheduler", cluster.address]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        first = [process.stdout.readline() for _ in range(5)]
        cluster.workers[0].kill()
        output = "".join([*first, *process.stdout])
    assert process.returncode == 0 and output == otfs("replay", "iq", "--json").stdout and output.count("\n") == 40

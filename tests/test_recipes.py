"""The recipes of docs/recipes.md that need outside tools, run as the page prints them."""

import json
import os
import re
import shlex
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

import blocks
from blocks.recording.datatypes import SampleType
from tests.support import ROOT, free_port

pytestmark = pytest.mark.slow

PAGE = (ROOT / "docs/recipes.md").read_text()
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
PATIENCE_S = 240


@pytest.fixture
def station(tmp_path):
    """A folder with each file that the page prints."""
    for text, name in re.findall(r"^```\w+\n(# (\w+\.\w+).*?)^```", PAGE, re.S | re.M):
        (tmp_path / name).write_text(text)
    return tmp_path


def tools(require, *names):
    for name in names:
        require(shutil.which(name, path=PATH), f"{name} is not installed")


@contextmanager
def running(command, folder, **options):
    environment = os.environ | {"PATH": PATH}
    with subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def air(station, datatype, rate, device, payload):
    burst = blocks.transmit(station / "station.toml", device, payload, rate)
    samples = np.pad(0.5 * burst / np.abs(burst).max(), round(0.03 * rate))
    samples += 0.01 * np.random.default_rng(0).standard_normal(2 * len(samples)).view(complex)
    return SampleType.named(datatype).encode(samples)[0].tobytes()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_each_packet_reaches_a_real_broker_while_the_radio_runs(station, require):
    tools(require, "mosquitto", "mosquitto_pub", "mosquitto_sub", "jq")
    port, script = free_port(), station / "to_mqtt.sh"
    script.write_text(script.read_text().replace("-p 1883", f"-p {port}"))
    assert "1883" not in script.read_text().replace(str(port), "")
    (station / "broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_type subscribe\n")
    subscribe = re.search(r"^\$ (mosquitto_sub .*)", PAGE, re.M)[1].replace("-p 1883", f"-p {port}")
    with ExitStack() as stack:
        broker = stack.enter_context(running(["mosquitto", "-c", "broker.conf"], station, stderr=subprocess.PIPE))
        wait_until(lambda: is_listening(port))
        listener = running([*subscribe.split(), "-W", str(PATIENCE_S)], station, stdout=subprocess.PIPE)
        messages = stack.enter_context(listener).stdout
        assert any(b"otfs/packets" in line for line in broker.stderr)
        recipe = stack.enter_context(running(["bash", "to_mqtt.sh"], station, stdin=subprocess.PIPE))
        for device, payload in ((7, b"\x00\xff\n"), (8, b"")):
            recipe.stdin.write(air(station, "cf32", 480e3, device, payload))
            recipe.stdin.flush()
            message = json.loads(messages.readline())
            assert (message["id"], message["payload"]) == (device, payload.hex())
            assert message["time"].endswith("Z") and message["snr_db"] > 10 and abs(message["doppler_hz"]) < 50
        recipe.stdin.close()
        assert recipe.wait(PATIENCE_S) == 0


def test_the_unit_is_valid_and_stopping_its_command_loses_no_packet(station, require):
    tools(require, "systemd-analyze")
    check = subprocess.run(["systemd-analyze", "verify", station / "otfs.service"], capture_output=True, text=True)
    assert check.returncode == 0 and "otfs.service" not in check.stderr, check.stderr

    def stored():
        with suppress(sqlite3.OperationalError), closing(sqlite3.connect(station / "packets.db")) as database:
            return database.execute("SELECT device, payload FROM packets WHERE time IS NOT NULL").fetchall()

    (station / "first").write_bytes(air(station, "cs8", 2.4e6, 7, b"\x00first"))
    (station / "last").write_bytes(air(station, "cs8", 2.4e6, 8, b"last"))
    radio = ["sh", "-c", "trap 'cat last; exit' TERM; cat first; while :; do sleep 0.05; done"]
    command = re.search("^ExecStart=(.*) hackrf_transfer", PAGE, re.M)[1]
    with running([*shlex.split(command), *radio], station) as service:
        wait_until(lambda: stored() or service.poll() is not None)
        service.terminate()  # as KillMode=mixed does: the main process alone
        assert service.wait(PATIENCE_S) == 0
        assert stored() == [(7, b"\x00first"), (8, b"last")]

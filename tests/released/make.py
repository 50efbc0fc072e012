"""Has an installed release write one small file of each kind, and what it reads back from them.

Run as a script, with that release importable and this checkout not: python tests/released/make.py FOLDER CHECKOUT
where CHECKOUT is that release's, for the names that its manual gives.
"""

import json
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from contents import contents, later_contents
from interface import flags, manual_names, members

import blocks
from blocks.runtime import message
from flowgraphs import load_scenario

LINK = """version = 1

[link]
delay_bins = 32
doppler_bins = 7
cyclic_prefix = 4
pilot_bins = 12
guard_bins = 2
devices = 3
array = [1, 2]

[simulation]
active = 1
snr_db = 20

[multipath]
paths = 2
"""
SWEEP = """
[sweep]
parameter = "simulation.snr_db"
values = [10, 20]
trials = 2

[[curve]]
detector = "pursuit"
"""
PASS = """[link]
devices = 3
array = [1, 2]

[simulation]
active = 1

[pass]
altitude_km = 600
radius_km = 100
multipath = "ntn-tdl-d"

[impairments]
gain_error_db = 0.5
adc_bits = 10
"""
BURSTS = """version = 2

[link]
delay_bins = 32
doppler_bins = 31
cyclic_prefix = 4
subcarrier_spacing_hz = 3750
pilot_bins = 12
guard_bins = 2
devices = 3
positions = [[0, 0], [0.4, 0.1]]
max_doppler_hz = 20e3
rolloff = 0.25
slotted = false
wideband = true
code_rate = "1/4"

[simulation]
load = 0.5
snr_db = 20

[multipath]
paths = 1
"""
FLEET = BURSTS.replace("version = 2", "version = 3").replace("devices = 3", "devices = 1_000_000\nshared_pilots = 4")


def otfs(*arguments):
    return subprocess.run(
        [sys.executable, "-m", "flowgraphs.cli", *arguments], check=True, stdout=subprocess.PIPE
    ).stdout


def record():
    scenario = load_scenario("link.toml")
    link, (transmitter, channel) = scenario.link, scenario.emulator(2, message="hi")
    stages = {"waveforms": list(transmitter)}
    stages["iq"] = list(channel.process(stages["waveforms"]))
    stages["grid"] = list(blocks.SfftReceiver(link).process(stages["iq"]))
    stages["angle"] = list(blocks.AngleTransform(link).process(stages["grid"]))
    detected = blocks.Detector(link, "pursuit").process(stages["angle"])
    stages["detections"] = list(blocks.PacketDecoder(link).process(detected))
    stages["stream"] = [
        blocks.Frame(link, blocks.Domain.STREAM, frame.samples[:100], n, 130 * n, 30 * n, 2 * link.sample_rate)
        for n, frame in enumerate(stages["iq"])
    ]
    for name, frames in stages.items():
        for datatype in ["cf32_le"] if name == "detections" else ["cf32_le", "ci16_le"]:
            blocks.SigmfSink(f"{name}-{datatype}", datatype=datatype).drain(frames)
    meta, *data = message.encode(stages["detections"][0])
    Path("message.json").write_bytes(meta)
    Path("message.bin").write_bytes(b"".join(data))
    if not (child := os.fork()):
        unclosed = blocks.SigmfSink("unfinished")
        unclosed.prepare()
        for frame in stages["iq"]:
            unclosed.consume(frame)
        os._exit(0)
    os.waitpid(child, 0)


def record_version_2():
    """A link with a pulse and a lower code rate: its stream, bursts, message, calibration and budget."""
    Path("bursts.toml").write_text(BURSTS)
    sending = "--config", "bursts.toml", "--device", "2", "--message", "hi"
    Path("burst.cf32").write_bytes(otfs("transmit", "-", *sending, "--sample-rate", "240e3"))
    link, beacon = load_scenario("bursts.toml").link, np.fromfile("burst.cf32", np.complex64)
    samples = np.pad(beacon, 500)[:, None] * np.array([1, 0.5j])
    samples += 0.01 * np.random.default_rng(0).standard_normal((len(samples), 4)).view(complex)
    chunk = blocks.Frame(link, blocks.Domain.STREAM, samples, sample_rate=240e3, tags={"site": "roof"}, time_ns=10**18)
    blocks.SigmfSink("v2-stream").drain([chunk])
    bursts = list(blocks.BurstReceiver(link, 240e3).process([chunk]))
    blocks.SigmfSink("v2-detections").drain(bursts)
    meta, *data = message.encode(bursts[0])
    Path("v2-message.json").write_bytes(meta)
    Path("v2-message.bin").write_bytes(b"".join(data))
    Path("v2-lines.jsonl").write_bytes(otfs("replay", "v2-stream", "--json"))
    otfs("calibrate", "v2-stream", "--direction", "0", "0", "--out", "calibration.json")
    Path("budget.json").write_bytes(otfs("budget", "--config", "pass.toml", "--json"))


def record_version_3():
    """A link with shared pilots: its burst, stream, lines and estimates, and a compact frame's message."""
    Path("fleet.toml").write_text(FLEET)
    link = load_scenario("fleet.toml").link
    burst = blocks.transmit(link, 765_432, b"hi", 240e3, pilot=3)
    burst.astype("<c8").tofile("fleet-burst.cf32")
    samples = np.pad(burst, 500)[:, None] * np.array([1, 0.5j])
    samples += 0.01 * np.random.default_rng(0).standard_normal((len(samples), 4)).view(complex)
    chunk = blocks.Frame(link, blocks.Domain.STREAM, samples, sample_rate=240e3, time_ns=10**18)
    blocks.SigmfSink("v3-stream").drain([chunk])
    blocks.SigmfSink("v3-detections").drain(blocks.BurstReceiver(link, 240e3).process([chunk]))
    (compact,) = blocks.BurstReceiver(link, 240e3, grids=False).process([chunk])
    meta, *data = message.encode(compact)
    Path("v3-message.json").write_bytes(meta)
    Path("v3-message.bin").write_bytes(b"".join(data))
    Path("v3-lines.jsonl").write_bytes(otfs("replay", "v3-stream", "--json", "--estimates", "v3-estimates"))


def main(checkout):
    Path("link.toml").write_text(LINK)
    Path("pass.toml").write_text(PASS)
    np.save("pilots.npy", np.exp(2j * np.pi * np.random.default_rng(0).random((3, 12, 7))).astype("<c8") / 15)
    Path("pilots.toml").write_text(LINK.replace("[1, 2]\n", '[1, 2]\npilots = "pilots.npy"\n'))
    record()
    record_version_2()
    record_version_3()
    otfs("simulate", "--config", "pilots.toml", "--frames", "1", "--detector", "pursuit", "--record", "pilots")
    Path("lines.jsonl").write_bytes(otfs("replay", "iq-cf32_le", "--detector", "pursuit", "--json", "--estimates", "."))
    Path("sweep.toml").write_text(LINK + SWEEP)
    otfs("sweep", "sweep.toml", "--out", ".", "--workers", "1")
    Path("sweep.png").unlink()
    journal = Path("sweep.trials.jsonl")
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:3])[:-20])  # as a kill leaves it
    packages = [__import__(name) for name in ("otfs_dsp", "blocks", "flowgraphs")]
    known = {
        "recordings": {
            path.stem: list(map(contents, blocks.SigmfSource(path))) for path in sorted(Path().glob("*.sigmf-meta"))
        },
        "later": {
            path.stem: list(map(later_contents, blocks.SigmfSource(path))) for path in Path().glob("v?-*.sigmf-meta")
        },
        "names": manual_names(checkout),
        "members": members(),
        "flags": flags(),
        "modules": [m.name for p in packages for m in pkgutil.walk_packages(p.__path__, f"{p.__name__}.")],
    }
    for name, table in known.items():
        items = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in table.items()) if isinstance(table, dict) else None
        text = "{\n" + ",\n".join(items) + "\n}" if items else json.dumps(table, indent=0)
        Path(f"{name}.json").write_text(text + "\n")


if __name__ == "__main__":
    folder, checkout = (Path(name).resolve() for name in sys.argv[1:])
    folder.mkdir()
    os.chdir(folder)
    main(checkout)

"""Has an installed release write one small file of each kind, and what it reads back from them.

Run as a script, with that release importable and this checkout not: python tests/released/make.py FOLDER
"""

import json
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from contents import contents
from interface import flags, members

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


def main():
    Path("link.toml").write_text(LINK)
    Path("pass.toml").write_text(PASS)
    np.save("pilots.npy", np.exp(2j * np.pi * np.random.default_rng(0).random((3, 12, 7))).astype("<c8") / 15)
    Path("pilots.toml").write_text(LINK.replace("[1, 2]\n", '[1, 2]\npilots = "pilots.npy"\n'))
    record()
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
        "members": members(),
        "flags": flags(),
        "modules": [m.name for p in packages for m in pkgutil.walk_packages(p.__path__, f"{p.__name__}.")],
    }
    for name, table in known.items():
        items = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in table.items()) if isinstance(table, dict) else None
        text = "{\n" + ",\n".join(items) + "\n}" if items else json.dumps(table, indent=0)
        Path(f"{name}.json").write_text(text + "\n")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    main()

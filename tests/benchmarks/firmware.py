"""The C encoder's bytes, through GNU Radio, over the two measured backgrounds, into `otfs receive`.

    python -m tests.benchmarks.firmware FOLDER SNR_DB

The SNR is that of a sample at the link's rate, were the background's whole power white noise. The result is
semi-synthetic. docs/measurements/measured.md says what the folder holds.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from flowgraphs import load_scenario
from flowgraphs.measured_backgrounds import BACKGROUNDS, read_background
from tests.flowgraphs.firmware.device import c_keys, compiled_encoder, through_gnuradio
from tests.support import ROOT, otfs

TRIAL = ROOT / "recordings/sensor-868.toml"
RATE = 240e3

if __name__ == "__main__":
    link, rng = load_scenario(TRIAL).link, np.random.default_rng(7)
    for name in BACKGROUNDS:
        background = read_background(Path(sys.argv[1], name))[:, 0]
        count = int(len(background) / (1.55 * link.frame_s * RATE))
        sent = [(int(rng.integers(link.devices)), rng.bytes(24)) for _ in range(count)]
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            encode = compiled_encoder(folder)
            bursts = [encode(c_keys(link), *packet, int(rng.integers(16))) for packet in sent]
            air = through_gnuradio(folder, link, bursts, RATE, noise=0)
            background[: len(air)] += air * np.sqrt(
                10 ** (float(sys.argv[2]) / 10) * background.var() * link.sample_rate / RATE
            )
            background.tofile(folder / "both")
            result = otfs("receive", folder / "both", "--config", TRIAL, "--sample-rate", RATE, "--json")
        found = [(d["id"], d["payload"]) for line in result.stdout.splitlines() for d in json.loads(line)["devices"]]
        good = set(found) & {(device, message.hex()) for device, message in sent}
        print(f"{name}: {count} sent, {count - len(good)} lost, {len(found) - len(good)} false or failing their CRC")

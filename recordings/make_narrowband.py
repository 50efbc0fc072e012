"""Writes narrowband.sigmf-*: synthetic IQ as another tool might capture it, unaligned and with none of our metadata."""

from pathlib import Path

import numpy as np
from sigmf import SigMFFile

from flowgraphs import load_scenario
from otfs_dsp.channel import complex_noise

base = Path(__file__).with_name("narrowband")
scenario = load_scenario(base.with_suffix(".toml"))
link, rng = scenario.link, np.random.default_rng(0)
devices, channel = scenario.emulator(frames=4, message="buoy ok")

pieces = []
for gap, frame in zip((1000, 0, 3210, 0), channel.process(devices), strict=True):
    pieces += [complex_noise(rng, (gap, link.antennas), channel.noise_variance), frame.samples]
pieces.append(complex_noise(rng, (500, link.antennas), channel.noise_variance))
(np.concatenate(pieces) + 0.02).astype("<c8").tofile(base.with_suffix(".sigmf-data"))

fields = {
    "core:datatype": "cf32_le",
    "core:num_channels": link.antennas,
    "core:sample_rate": link.sample_rate,
    "core:description": "Synthetic IQ: four frames among noise, with a DC offset.",
}
recording = SigMFFile(data_file=base.with_suffix(".sigmf-data"), global_info=fields)
recording.add_capture(0, {"core:frequency": link.carrier_hz})
recording.tofile(base, overwrite=True)

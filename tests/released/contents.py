"""All that a frame of the first release holds, as plain JSON values."""

import hashlib

import numpy as np


def digest(array):
    return [list(array.shape), hashlib.sha256(np.ascontiguousarray(array, "<c8").tobytes()).hexdigest()[:16]]


def contents(frame):
    found = frame.detection
    return {
        "link": frame.link.to_dict() | {"pilots": frame.link.pilots_sha256},
        "place": [frame.domain.value, frame.number, frame.sample_start, frame.lost, frame.sample_rate],
        "samples": digest(frame.samples),
        "truth": frame.truth and [_device(device) for device in frame.truth],
        "detection": found and [list(map(_device, found.devices)), digest(found.channel), found.noise_variance],
    }


def _device(device):
    paths = [[p.delay_s, p.doppler_hz, p.gain.real, p.gain.imag, *p.direction] for p in device.paths]
    return [device.id, paths, device.packet and [device.packet.payload and device.packet.payload.hex()]]

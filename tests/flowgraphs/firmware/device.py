"""A sensor that shares no code with the receiver: the C encoder, and GNU Radio's modulator and channel."""

import ctypes
import json
import subprocess
from pathlib import Path

import numpy as np

from tests.support import ROOT, SYSTEM_PYTHON

SOURCE = ROOT / "flowgraphs/firmware/otfs_encoder.c"
STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror"
SMALL_KEYS = "delay_bins", "doppler_bins", "cyclic_prefix", "pilot_bins", "guard_bins", "code_rate"


class CLink(ctypes.Structure):
    _fields_ = (
        *((key, ctypes.c_uint8) for key in SMALL_KEYS),
        *((key, ctypes.c_uint32) for key in ("shared_pilots", "pilot_seed")),
    )


def c_keys(link):
    return [int(link.code_rate[2:]) if key == "code_rate" else getattr(link, key) for key, _ in CLink._fields_]


def compiled_encoder(folder):
    """A function from (the keys of a link, id, message, pilot) to the burst's bytes, or else the error's number."""
    subprocess.run(["cc", *STRICT, "-O2", "-shared", "-fPIC", SOURCE, "-o", folder / "encoder.so"], check=True)
    function = ctypes.CDLL(str(folder / "encoder.so")).otfs_encode

    def encode(keys, device, message, pilot):
        burst = ctypes.create_string_buffer(b"\xa5" * 256, 256)
        numbers = ctypes.c_uint32(device), message, ctypes.c_size_t(len(message)), ctypes.c_uint32(pilot)
        size = function(ctypes.byref(CLink(*keys)), *numbers, burst)
        assert set(burst.raw[max(size, 0) :]) == {0xA5}
        return burst.raw[:size] if size >= 0 else size

    return encode


def through_gnuradio(folder, link, bursts, sample_rate, noise):
    """Each burst's bytes after a preamble, with crystals of up to 20 ppm between the two radios: [time]."""
    ppms = np.linspace(-20, 20, len(bursts))
    sent = [("5555c194" + burst.hex() + "00", ppm) for burst, ppm in zip(bursts, ppms, strict=True)]
    numbers = round(sample_rate / link.sample_rate), link.bt, link.carrier_hz / sample_rate, noise
    script = Path(__file__).with_name("gnuradio_sensor.py")
    subprocess.run([SYSTEM_PYTHON, script, folder / "air", json.dumps([*numbers, sent])], check=True, timeout=200)
    return np.fromfile(folder / "air", np.complex64)

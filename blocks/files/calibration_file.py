"""Calibrations as files: JSON with gains and delays, or a .npy of gains alone."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from blocks.files.link_file import load_array
from blocks.files.text_files import as_text
from blocks.files.whole_file import write_text
from blocks.stream.utc import format_utc, parse_utc
from otfs_dsp import InputError
from otfs_dsp.errors import check_number
from otfs_dsp.frontend.calibration import Calibration

FORMAT_VERSION = 1
_MAX_CHARACTERS = 16 << 20


def load_calibration(path: str | os.PathLike[str]) -> Calibration | np.ndarray:
    """What `save_calibration` wrote, or else the gains in a .npy file. The content tells which, and not the name."""
    if not Path(path).is_file():
        return load_array(path)
    with Path(path).open("rb") as file, as_text(file) as decoded:
        text = decoded.read(_MAX_CHARACTERS).lstrip("\ufeff \t\r\n")
    if not text.startswith("{"):
        return load_array(path)
    try:
        document = json.loads(text)
        if document.get("version", FORMAT_VERSION) <= FORMAT_VERSION:
            return _from_document(document, path)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise InputError(f"{path} is not a calibration: it needs `antennas`, each with a gain and a delay_s") from None
    raise InputError(f"{path}: its version needs a newer leo-otfs")


def _from_document(document: dict[str, Any], path: str | os.PathLike[str]) -> Calibration:
    antennas = document["antennas"]
    gains = np.array([complex(real, imaginary) for real, imaginary in (antenna["gain"] for antenna in antennas)])
    delays_s = np.array([antenna["delay_s"] for antenna in antennas], float)
    carrier_hz = check_number(f"{path}: carrier_hz", document["carrier_hz"], 1) if "carrier_hz" in document else None
    time_ns = parse_utc(document["date"], f"{path}: date") if "date" in document else None
    return Calibration(gains, delays_s, carrier_hz, time_ns)


def save_calibration(path: Path, calibration: Calibration) -> None:
    """Write JSON, with a line for each antenna."""
    fields: dict[str, Any] = {"version": FORMAT_VERSION}
    if calibration.carrier_hz is not None:
        fields["carrier_hz"] = calibration.carrier_hz
    if calibration.time_ns is not None:
        fields["date"] = format_utc(calibration.time_ns, digits=0)
    antennas = (
        json.dumps({"gain": [gain.real, gain.imag], "delay_s": delay_s})
        for gain, delay_s in zip(calibration.gains.tolist(), calibration.delays_s.tolist(), strict=True)
    )
    opening = json.dumps(fields).removesuffix("}")
    write_text(path, f'{opening}, "antennas": [\n  ' + ",\n  ".join(antennas) + "\n]}\n")

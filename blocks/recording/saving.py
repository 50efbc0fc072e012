"""Saving SigMF, whole or not at all. All the SigMF metadata that we save goes through `write_metadata`."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from blocks.files.whole_file import is_stream, replacing
from blocks.recording.dataset import DATA, META, base_name
from blocks.runtime.metadata import SIGMF_VERSION, Json
from otfs_dsp import InputError

RECORDER = "leo-otfs"
"""The `core:recorder` of what we write."""

to_json = json.JSONEncoder(allow_nan=False).encode


def write_waveform(
    base: str | os.PathLike[str],
    pieces: Iterable[bytes],
    annotations: Iterable[Json],
    *,
    datatype: str,
    sample_rate: float,
    frequency_hz: float,
    description: str,
) -> None:
    """Save the encoded samples of one antenna as plain SigMF, without the `otfs` extension.

    `annotations` is read only after the last of `pieces`, so it may be a list that grows as they are made.
    """
    stem = base_name(base)
    fields = {
        "core:version": SIGMF_VERSION,
        "core:datatype": datatype,
        "core:sample_rate": sample_rate,
        "core:num_channels": 1,
        "core:recorder": RECORDER,
        "core:description": description,
    }
    fields["core:sha512"] = write_samples(Path(stem + DATA), pieces)
    capture = {"core:sample_start": 0, "core:frequency": frequency_hz}
    write_metadata(Path(stem + META), fields, iter([capture]), annotations)


def write_samples(path: Path, pieces: Iterable[bytes]) -> str:
    """Save a file whole or not at all, or feed a named pipe piece by piece. Returns the SHA-512 of the bytes."""
    digest = hashlib.sha512()
    with replacing(path) as file:
        for piece in pieces:
            file.write(piece)
            file.flush()
            digest.update(piece)
    return digest.hexdigest()


def write_metadata(path: Path, fields: Json, captures: Iterator[Json], annotations: Iterable[Json]) -> None:
    """Replace a `.sigmf-meta` file in one step, without holding its captures or annotations in memory.

    `fields` is the `global` object. It and the first capture are checked against SigMF's schema.
    """
    from sigmf.validate import validate  # slow to import, and replay does not need it

    opening = next(captures)
    validate({"global": fields, "captures": [opening], "annotations": []})
    with replacing(path) as file:
        file.write(b'{"global": {')
        file.writelines(_lines(f'"{key}": {to_json(value)}' for key, value in fields.items()))
        file.write(b'\n},\n"captures": [')
        file.writelines(_lines(map(to_json, chain([opening], captures))))
        file.write(b'\n],\n"annotations": [')
        file.writelines(_lines(map(to_json, annotations)))
        file.write(b"\n]}\n")


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Refuse to write over a folder, or over a file unless the user asked for that. A named pipe is welcome."""
    if path.is_dir():
        raise InputError(f"{path} is a folder")
    if os.path.lexists(path) and not overwrite and not is_stream(path):
        raise InputError(f"{path} already exists; choose another name, or ask to overwrite it")


def _lines(items: Iterable[str]) -> Iterator[bytes]:
    """The items of a JSON list or object, one to a line."""
    separator = ""
    for item in items:
        yield f"{separator}\n  {item}".encode()
        separator = ","

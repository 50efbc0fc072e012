"""Link files, as far as a receiver needs them. `flowgraphs.scenario` reads the tables of a simulation."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from blocks.files.shipped import find_shipped
from blocks.files.text_files import load_toml
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_integer, check_names
from otfs_dsp.link import KEYS

FORMAT_VERSION = 4
TABLES = ("link", "simulation", "multipath", "pass", "impairments")

Parsed = TypeVar("Parsed")


def load_link(path: str | os.PathLike[str]) -> Link:
    """The `[link]` of a link file."""
    return load_file(path, parse_link)


def load_file(path: str | os.PathLike[str], parse: Callable[[Mapping[str, Any], Path], Parsed]) -> Parsed:
    """What `parse` makes of a link file's document and its folder. An error names the file."""
    path = find_shipped(path)
    document = read_toml(path)
    try:
        check_tables(document, TABLES)
        return parse(document, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_link(document: Mapping[str, Any], folder: Path) -> Link:
    """The `[link]` of a document. A file of pilots is looked for in `folder`."""
    link = table(document, "link")
    pilots = link.pop("pilots", None)
    if not isinstance(pilots, str | None):
        raise InputError("pilots must be the name of a .npy file")
    return Link.from_dict(link, None if pilots is None else load_array(beside(folder, pilots)))


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A TOML file, in whatever encoding and line endings an editor gave it, of a version that this release reads."""
    document = load_toml(path)
    try:
        if check_integer("version", document.pop("version", 1), 1) > FORMAT_VERSION:
            raise InputError("its version needs a newer leo-otfs")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return document


def check_tables(document: Mapping[str, Any], known: tuple[str, ...]) -> None:
    """Refuse an unknown top-level name, noticing a link key that lacks its heading."""
    for name in document:
        if name not in known and name in KEYS:
            raise InputError(f"{name} belongs under the heading [link]")
    check_names("table", document, known)


def table(document: Mapping[str, Any], name: str) -> dict[str, Any]:
    """A copy of one table; empty if it is absent."""
    value = document.get(name, {})
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table, written [{name}]")
    return dict(value)


def load_array(path: str | os.PathLike[str]) -> np.ndarray:
    """A .npy file of numbers. It is mapped rather than read, so its shape can be checked whatever its size."""
    if Path(path).is_fifo():
        raise InputError(f"{path} is a pipe; an array is read from a .npy file")
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (ValueError, EOFError, SyntaxError):
        raise InputError(f"{path} is not a .npy file of numbers") from None


def beside(folder: Path, name: str) -> Path:
    """A file that a link file names, perhaps as Windows writes it."""
    return folder / name.replace("\\", "/")

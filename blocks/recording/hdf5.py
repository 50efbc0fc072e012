"""The arrays in an HDF5 file, as h5py, MATLAB 7.3 and Octave write them.

MATLAB and Octave store an array transposed. Octave makes each variable a group, of a `type` and a `value`.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from blocks.recording.arrays import Slicer, Variable, column_major
from blocks.recording.store import MAX_MEMBERS, Blob
from otfs_dsp import InputError

_MAX_CHUNK_BYTES = 256 << 20
_CACHE = {"rdcc_nbytes": 96 << 20, "rdcc_nslots": 10_007, "rdcc_w0": 1}  # a judgement: a chunk of each antenna
_OCTAVE = "OCTAVE_NEW_FORMAT"


def hdf5_variables(blob: Blob, is_matlab: bool) -> list[Variable]:
    """The arrays that the file itself holds, and the attributes that are single numbers, by their paths."""
    variables: list[Variable] = []

    def visit(path: str, item: Any) -> None:
        if len(variables) > MAX_MEMBERS:
            raise InputError(f"{blob.name} holds more than the limit of {MAX_MEMBERS} arrays")
        if path.startswith("#"):  # MATLAB's own bookkeeping
            return
        if not is_matlab and _OCTAVE not in item.attrs:
            variables.extend(_attributes(path, item))
        if _holds_numbers(path, item):
            is_octave = _OCTAVE in item.parent.attrs
            is_transposed = is_matlab or is_octave
            name = _octave_name(path) if is_octave else path
            shape = item.shape or (1,)
            opener = partial(_opened_array, blob, path, is_transposed)
            variables.append(Variable(name, shape[::-1] if is_transposed else shape, item.dtype, opener))

    with _opened(blob) as file:
        visit("", file)
        file.visititems(visit)
    return variables


def _holds_numbers(path: str, item: Any) -> bool:
    """Whether this is an array that is stored in the file, and is neither text nor truth values."""
    if getattr(item, "shape", None) is None or item.is_virtual or item.external:
        return False
    if _OCTAVE in item.parent.attrs:
        kind = str(item.parent["type"][()])
        return path.endswith("/value") and "string" not in kind and "bool" not in kind
    return item.attrs.get("MATLAB_class") not in (b"char", b"logical")


def _octave_name(path: str) -> str:
    """Octave's `run.iq` is stored as run/value/iq/value."""
    return "/".join(path.split("/")[::2])


def _attributes(path: str, item: Any) -> Iterator[Variable]:
    for key in item.attrs:
        try:
            value = np.asarray(item.attrs[key])
        except (OSError, TypeError):  # a type that h5py cannot read
            continue
        if value.size == 1 and value.dtype.kind in "fiu":
            yield Variable(f"{path}/{key}".lstrip("/"), (1,), value.dtype, partial(_opened_number, value))


def _opened_number(value: np.ndarray) -> AbstractContextManager[Slicer]:
    return nullcontext(lambda axis, first, count: value.reshape(1))


@contextmanager
def _opened_array(blob: Blob, path: str, is_transposed: bool) -> Iterator[Slicer]:
    def slicer(axis: int, first: int, count: int) -> np.ndarray:
        where = (*[slice(None)] * axis, slice(first, first + count)) if array.shape else ()
        return np.atleast_1d(array[where])

    with _opened(blob) as file:
        array = file[path]
        if math.prod(array.chunks or ()) * array.dtype.itemsize > _MAX_CHUNK_BYTES:
            raise InputError(f"{blob.name} has chunks over the limit of {_MAX_CHUNK_BYTES >> 20} MiB")
        yield column_major(slicer, max(array.ndim, 1)) if is_transposed else slicer


@contextmanager
def _opened(blob: Blob) -> Iterator[Any]:
    """Through a file of Python's, for which HDF5 takes no lock, and minds none that this program or another holds."""
    import h5py  # slow to import

    try:
        with blob.path.open("rb") as raw, h5py.File(raw, "r", **_CACHE) as file:
            yield file
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{blob.name} is not a readable HDF5 or MATLAB 7.3 file: {error!s:.200}") from None

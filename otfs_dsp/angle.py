"""The planar array: steering vectors and the angle domain."""

import numpy as np

from otfs_dsp.dft import dft_matrix
from otfs_dsp.jit import kernel
from otfs_dsp.link import Link
from otfs_dsp.memory import aligned, empty
from otfs_dsp.simd import mix, read_only, scale_rows

_BATCH = 30  # cells


def steering(link: Link, direction: tuple[float, float]) -> np.ndarray:
    """exp(j pi (ny Oy + nz Oz)) for the direction cosines (Oy, Oz): [ny, nz]."""
    along_y, along_z = (np.exp(1j * np.pi * o * np.arange(n)) for o, n in zip(direction, link.array, strict=True))
    return np.outer(along_y, along_z)


def to_angle(values: np.ndarray) -> np.ndarray:
    """The unitary 2-D DFT over the array, in complex64: [..., ny, nz] to [..., ay, az]."""
    return _transform(values, -1)


def from_angle(values: np.ndarray) -> np.ndarray:
    """The inverse of `to_angle`."""
    return _transform(values, +1)


def _transform(values: np.ndarray, sign: int) -> np.ndarray:
    ny, nz = values.shape[-2:]
    cells = read_only(np.ascontiguousarray(values, np.complex64).reshape(-1, ny, nz))
    out = empty(cells.shape)
    _transform_cells(out, cells, dft_matrix(ny, sign), dft_matrix(nz, sign))
    return out.reshape(values.shape)


@kernel
def _transform_cells(out: np.ndarray, cells: np.ndarray, along_y: np.ndarray, along_z: np.ndarray) -> None:
    """A batch at a time, laid out as [y, cell, z] so that the DFT along y runs over long rows."""
    _, ny, nz = cells.shape
    turned, halfway = aligned(ny * _BATCH * nz), aligned(ny * _BATCH * nz)
    turned.fill(0)
    source, target = turned.reshape(ny, _BATCH, nz), halfway.reshape(ny, _BATCH, nz)
    ones = np.ones(_BATCH, np.complex64)
    for start in range(0, len(cells), _BATCH):
        count = min(_BATCH, len(cells) - start)
        for y in range(ny):
            scale_rows(source[y, :count], ones, cells[start : start + count, y])
        mix(halfway.reshape(ny, -1), along_y, turned.reshape(ny, -1))
        for y in range(ny):
            mix(out[start : start + count, y], target[y], along_z)

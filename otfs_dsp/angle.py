"""The planar array: steering vectors and the angle domain."""

import numpy as np

from otfs_dsp.dft import dft_matrix
from otfs_dsp.jit import kernel, spread
from otfs_dsp.link import Link
from otfs_dsp.simd import aligned, copy_rows, empty, mix, read_only

_BATCH = 20  # cells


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
    matrices = dft_matrix(ny, sign), dft_matrix(nz, sign)
    spread(_transform_cells, len(cells), out, cells, *matrices, cost=cells.size * (ny + nz))
    return out.reshape(values.shape)


@kernel
def _transform_cells(
    first: int, last: int, out: np.ndarray, cells: np.ndarray, along_y: np.ndarray, along_z: np.ndarray
) -> None:
    """A batch at a time, turned in between so that the second DFT also runs over long rows."""
    _, ny, nz = cells.shape
    halfway, result = aligned(ny * _BATCH * nz).reshape(ny, -1), aligned(ny * _BATCH * nz).reshape(ny, -1)
    for start in range(first, last, _BATCH):
        count = min(_BATCH, last - start)
        for y in range(ny):
            mix(halfway[y].reshape(_BATCH, nz)[:count], cells[start : start + count, y], along_z)
        mix(result[:, : count * nz], along_y, halfway[:, : count * nz])
        for y in range(ny):
            copy_rows(out[start : start + count, y], result[y].reshape(_BATCH, nz))

"""The planar array: steering vectors and the angle domain."""

import numpy as np

from otfs_dsp.dft import dft_matrix
from otfs_dsp.link import Link
from otfs_dsp.simd import matmul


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
    along_z = matmul(values.reshape(-1, nz), dft_matrix(nz, sign)[None])
    return matmul(dft_matrix(ny, sign), along_z.reshape(-1, ny, nz)).reshape(values.shape)

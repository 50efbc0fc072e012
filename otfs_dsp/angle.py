"""The planar array: steering vectors and the angle domain."""

import numpy as np

from otfs_dsp.link import Link


def steering(link: Link, direction: tuple[float, float]) -> np.ndarray:
    """exp(j pi (ny Oy + nz Oz)) for the direction cosines (Oy, Oz): [ny, nz]."""
    along_y, along_z = (np.exp(1j * np.pi * o * np.arange(n)) for o, n in zip(direction, link.array, strict=True))
    return np.outer(along_y, along_z)


def to_angle(values: np.ndarray) -> np.ndarray:
    """The unitary 2-D DFT over the array: [..., ny, nz] to [..., ay, az]."""
    return np.fft.fft2(values, norm="ortho")


def from_angle(values: np.ndarray) -> np.ndarray:
    """The inverse of `to_angle`."""
    return np.fft.ifft2(values, norm="ortho")

"""Whitening the inter-symbol interference (ISI) that unknown data put into the pilot window.

Between taps, the pulse's tails bring data into the window. They come in a few shapes along l, the window's `isi_basis`.
The fit measures how much more than noise each shape holds, and turns it down by that much.
"""

from typing import NamedTuple

import numpy as np

from otfs_dsp.detectors.pursuit.window import Window
from otfs_dsp.kernels.jit import inner
from otfs_dsp.kernels.phasors import rotation
from otfs_dsp.kernels.products import matrix_product, vector_energy

_SIGNIFICANT = 4.0  # standard deviations by which a shape must hold more than noise; a judgement
_MIN_NOISE_SHARE = 1e-5  # of the residual, since the noise is found as a difference in single precision


class IsiWhitener(NamedTuple):
    """v + back @ into @ v is v [l, n] with its ISI turned down to the noise. With no shapes, it changes nothing."""

    into: np.ndarray
    """[shape, l]."""
    back: np.ndarray
    """[l, shape], with columns to spare."""


@inner
def no_isi() -> IsiWhitener:
    """The whitener that changes nothing."""
    nothing = np.empty((0, 0), np.complex64)
    return IsiWhitener(nothing, nothing)


@inner
def measure_isi(window: Window, residual: np.ndarray, doppler: float) -> IsiWhitener:
    """The whitener for the shapes in which `residual` [cell] holds plainly more than elsewhere, at this Doppler."""
    count, length = window.isi_basis.shape
    symbols = window.tones.shape[1]
    into = _ramped_basis(window, doppler)
    held = np.empty((count, symbols), np.complex64)
    _product(held, into, residual.reshape(length, symbols))
    total = vector_energy(residual)
    noise = max(total - vector_energy(held.reshape(-1)), _MIN_NOISE_SHARE * total) / (
        length - count
    )  # in any one shape
    back = np.empty((length, count), np.complex64)
    kept = 0
    for shape in range(count):
        power = vector_energy(held[shape])
        if power > noise * (1 + _SIGNIFICANT / np.sqrt(symbols)):
            for l in range(length):
                into[kept, l] = into[shape, l]
                back[l, kept] = into[shape, l].conjugate() * (np.sqrt(noise / power) - 1)
            kept += 1
    return IsiWhitener(into[:kept], back)


@inner
def whiten_isi(vector: np.ndarray, whitener: IsiWhitener) -> None:
    """Apply the whitener to `vector` [cell], in place."""
    if not len(whitener.into):
        return
    rows = vector.reshape(len(whitener.back), -1)
    held = np.empty((len(whitener.into), rows.shape[1]), np.complex64)
    _product(held, whitener.into, rows)
    change = np.empty(len(vector), np.complex64)
    _product(change.reshape(rows.shape), whitener.back, held)
    for i in range(len(vector)):
        vector[i] += change[i]


@inner
def _ramped_basis(window: Window, doppler: float) -> np.ndarray:
    """The conjugate of each shape as it arrives, with the Doppler's phase ramp along l: [shape, l]."""
    count, length = window.isi_basis.shape
    ramp = np.empty(len(window.times), np.complex64)
    rotation(ramp, window.times, -doppler, 0.0)
    basis = np.empty((count, length), np.complex64)
    for shape in range(count):
        for l in range(length):
            basis[shape, l] = window.isi_basis[shape, l] * ramp[l * window.tones.shape[1]]
    return basis


@inner
def _product(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    """`matrix_product`, compiled once rather than at each place that calls it."""
    matrix_product(out, matrix, rows)

"""Sixteen complex numbers at a time, for Numba kernels.

Nearly all of the receiver's arithmetic is a small matrix applied to rows that run along the angle bins. `mix` is that
product.
"""

from functools import partial

import numpy as np

from otfs_dsp.kernels.jit import inlined, kernel, spread
from otfs_dsp.kernels.lanes import load, multiply_add, store, zeros
from otfs_dsp.kernels.memory import empty

Single = float | np.float32
"""A real number that kernels keep in single precision."""

LANES = 16
_NARROW = LANES // 2


@inlined
def mix(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    """out = matrix @ rows, in complex64; the matrix may be float32. Each row is contiguous, at any stride."""
    _mix(out, matrix, rows, LANES, 5)


@inlined
def mix_narrow(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    """`mix` for rows as short as one side of the array, which would leave half of its lanes empty."""
    _mix(out, matrix, rows, _NARROW, 4)


@partial(kernel, inline="always")  # before typing, so that the last two arguments are constants
def _mix(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray, lanes: int, block: int) -> None:
    """A `block` of four or five sums stays in registers while `rows` streams past. A short one repeats its last row."""
    last = out.shape[0] - 1
    for column in range(0, out.shape[1], lanes):
        for i0 in range(0, last + 1, block):
            i1, i2, i3, i4 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last), min(i0 + 4, last)
            sum0 = sum1 = sum2 = sum3 = sum4 = zeros(lanes)
            for j in range(rows.shape[0]):
                vector = load(rows, j, column, lanes)
                sum0 = multiply_add(sum0, matrix[np.uintp(i0), j], vector)
                sum1 = multiply_add(sum1, matrix[np.uintp(i1), j], vector)
                sum2 = multiply_add(sum2, matrix[np.uintp(i2), j], vector)
                sum3 = multiply_add(sum3, matrix[np.uintp(i3), j], vector)
                sum4 = multiply_add(sum4, matrix[np.uintp(i4), j], vector)
            store(out, i0, column, sum0)
            store(out, i1, column, sum1)
            store(out, i2, column, sum2)
            store(out, i3, column, sum3)
            if block == 5:  # otherwise the compiler drops that sum altogether
                store(out, i4, column, sum4)


@kernel
def _mix_each(first: int, last: int, out: np.ndarray, matrices: np.ndarray, rows: np.ndarray) -> None:
    for item in range(first, last):
        mix(out[item], matrices[item % len(matrices)], rows[item])


def matmul(matrices: np.ndarray, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """matrices @ rows in complex64, for `rows` [item, j, lane] and either one matrix [i, j] or one for each item.

    `rows` and `out` may be strided views, as long as their last axis is contiguous.
    """
    matrices = np.array(matrices, np.complex64, order="C", ndmin=3, copy=None)
    if rows.dtype != np.complex64 or rows.strides[2] != rows.itemsize:
        rows = np.ascontiguousarray(rows, np.complex64)
    shape = len(rows), matrices.shape[1], rows.shape[2]
    out = empty(shape) if out is None else out
    if out.shape != shape or matrices.shape[2] != rows.shape[1]:
        raise ValueError(f"cannot multiply {matrices.shape} by {rows.shape} into {out.shape}")
    spread(_mix_each, len(rows), out, read_only(matrices), read_only(rows), cost=out.size * rows.shape[1])
    return out


def read_only(array: np.ndarray) -> np.ndarray:
    """Numba compiles anew for read-only arguments, so hand it only those."""
    view = array.view()
    view.flags.writeable = False
    return view


@kernel
def squared(value: complex) -> float:
    """|value|^2."""
    return value.real * value.real + value.imag * value.imag


@kernel
def scaled(value: complex, factor: Single) -> complex:
    """value factor for a real factor, which Numba would otherwise promote to complex."""
    return complex(value.real * factor, value.imag * factor)


@kernel
def floats(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and j x, each as interleaved floats. A long complex loop written on these vectorises with no shuffles."""
    turned = np.empty_like(values)
    for i in range(len(values)):
        turned[i] = complex(-values[i].imag, values[i].real)
    return values.view(np.float32), turned.view(np.float32)


@kernel
def inner_products(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """rows @ conj(vector), for long rows."""
    parts, (x, jx) = rows.view(np.float32), floats(vector)
    result = np.empty(len(parts), np.complex64)
    for row in range(len(parts)):
        real = imaginary = np.float32(0)
        for i in range(len(x)):
            real += parts[row, i] * x[i]
            imaginary += parts[row, i] * jx[i]
        result[row] = complex(real, imaginary)
    return result

"""Small complex matrix products, for Numba kernels.

Nearly all of the receiver's arithmetic is a small matrix applied to rows that run along the angle bins.
`matrix_product` is that product.
"""

import numba
import numpy as np

from otfs_dsp.kernels.interleaved_simd import WIDTH, add_parts, load, multiply_add, store, sum_parts, times_j, zeros
from otfs_dsp.kernels.jit import inlined, inner, kernel, parallel_for
from otfs_dsp.kernels.memory import empty

Single = float | np.float32
"""A real number that kernels keep in single precision."""

LANES = 16
"""A row length that is a whole number of vectors on every processor."""

_NARROW = LANES // 2  # lanes: one side of the paper's 8 x 8 array
_REGISTER = WIDTH // 2  # complex values in one register


@inlined
def matrix_product(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    """out = matrix @ rows, in complex64; the matrix may be float32. Each row is contiguous, at any stride."""
    _blocked_product(out, matrix, rows, WIDTH, 5)


@inlined
def narrow_product(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    """`matrix_product` for rows as short as one side of the array, which would leave half of its lanes empty."""
    _blocked_product(out, matrix, rows, _NARROW, 4)


@numba.njit(inline="always")  # before typing, so that the last two arguments are constants
def _blocked_product(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray, lanes: int, block: int) -> None:
    """out = matrix @ rows, `lanes` columns at a time.

    A `block` of four or five sums stays in registers while `rows` streams past. A short block repeats its last row.
    """
    last = out.shape[0] - 1
    for column in range(0, out.shape[1], lanes):
        for i0 in range(0, last + 1, block):
            i1 = min(i0 + 1, last)
            i2 = min(i0 + 2, last)
            i3 = min(i0 + 3, last)
            i4 = min(i0 + 4, last)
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
def _product_of_each(first: int, last: int, out: np.ndarray, matrices: np.ndarray, rows: np.ndarray) -> None:
    """out[item] = matrices[item] @ rows[item] for items from `first` to `last`. One matrix may serve them all."""
    for item in range(first, last):
        matrix_product(out[item], matrices[item % len(matrices)], rows[item])


def matmul(matrices: np.ndarray, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """matrices @ rows in complex64, for `rows` [item, j, lane] and either one matrix [i, j] or one for each item.

    `rows` and `out` may be strided views, as long as their last axis is contiguous.
    """
    matrices = np.array(matrices, np.complex64, order="C", ndmin=3, copy=None)
    if rows.dtype != np.complex64 or rows.strides[2] != rows.itemsize:
        rows = np.ascontiguousarray(rows, np.complex64)
    shape = len(rows), matrices.shape[1], rows.shape[2]
    out = empty(shape) if out is None else out
    if out.shape != shape or out.dtype != np.complex64 or matrices.shape[2:] != rows.shape[1:2]:
        raise ValueError(f"cannot multiply {matrices.shape} by {rows.shape} into {out.shape}")
    if shape[2] < _NARROW and len(matrices) == 1:  # the items go side by side, so as to fill the vectors
        with np.errstate(invalid="ignore", over="ignore"):  # as the kernel does
            product = matrices[0] @ rows.swapaxes(0, 1).reshape(rows.shape[1], shape[0] * shape[2])
        _whole_rows(out)[:] = _whole_rows(product.reshape(shape[1], shape[0], shape[2])).T
    else:
        cost = out.size * rows.shape[1]
        parallel_for(_product_of_each, len(rows), out, read_only(matrices), read_only(rows), cost=cost)
    return out


def _whole_rows(array: np.ndarray) -> np.ndarray:
    """[i, j, lane] as [i, j], so that NumPy copies a row at a time."""
    return array.view(f"V{array.shape[2] * array.itemsize}")[..., 0]


def read_only(array: np.ndarray) -> np.ndarray:
    """A read-only view. Numba compiles apart for arrays that can be written, so passing only these compiles once."""
    view = array.view()
    view.setflags(write=False)
    return view


@inlined
def squared(value: complex) -> float:
    """|value|^2."""
    return value.real * value.real + value.imag * value.imag


@inlined
def scaled(value: complex, factor: Single) -> complex:
    """value * factor for a real factor, which Numba would otherwise promote to complex."""
    return complex(value.real * factor, value.imag * factor)


@inner
def vector_energy(values: np.ndarray) -> float:
    """The sum of the squared magnitudes of a complex64 vector."""
    total = np.float32(0)
    for i in range(len(values)):
        total += squared(values[i])
    return np.float64(total)


@kernel
def adjoint_product(out: np.ndarray, rows: np.ndarray, vectors: np.ndarray, lower: bool) -> None:
    """out = rows @ vectors^H, for long rows; if `lower`, only on and below the diagonal. Four rows share each load."""
    last = len(rows) - 1
    for j in range(len(vectors)):
        for i0 in range(j if lower else 0, last + 1, 4):
            i1 = min(i0 + 1, last)
            i2 = min(i0 + 2, last)
            i3 = min(i0 + 3, last)
            re0 = re1 = re2 = re3 = im0 = im1 = im2 = im3 = zeros(_REGISTER)
            for at in range(0, rows.shape[1], _REGISTER):
                x = load(vectors, j, at, _REGISTER)
                jx = times_j(x)
                y0 = load(rows, i0, at, _REGISTER)
                y1 = load(rows, i1, at, _REGISTER)
                y2 = load(rows, i2, at, _REGISTER)
                y3 = load(rows, i3, at, _REGISTER)
                re0 = add_parts(re0, y0, x)
                im0 = add_parts(im0, y0, jx)
                re1 = add_parts(re1, y1, x)
                im1 = add_parts(im1, y1, jx)
                re2 = add_parts(re2, y2, x)
                im2 = add_parts(im2, y2, jx)
                re3 = add_parts(re3, y3, x)
                im3 = add_parts(im3, y3, jx)
            out[i0, j] = complex(sum_parts(re0), sum_parts(im0))
            out[i1, j] = complex(sum_parts(re1), sum_parts(im1))
            out[i2, j] = complex(sum_parts(re2), sum_parts(im2))
            out[i3, j] = complex(sum_parts(re3), sum_parts(im3))


@kernel
def accumulate(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    """out += matrix @ rows, for few or long rows. Four of them are added in each pass over a row of `out`."""
    last = len(rows) - 1
    none = np.complex64(0)
    for i in range(len(out)):
        for j in range(0, last + 1, 4):
            j1 = min(j + 1, last)
            j2 = min(j + 2, last)
            j3 = min(j + 3, last)
            m0 = matrix[i, j]
            m1 = matrix[i, j1] if j + 1 <= last else none
            m2 = matrix[i, j2] if j + 2 <= last else none
            m3 = matrix[i, j3] if j + 3 <= last else none
            for at in range(0, out.shape[1], _REGISTER):
                x0 = load(rows, j, at, _REGISTER)
                x1 = load(rows, j1, at, _REGISTER)
                x2 = load(rows, j2, at, _REGISTER)
                x3 = load(rows, j3, at, _REGISTER)
                direct = load(out, i, at, _REGISTER) + m0.real * x0 + m1.real * x1 + m2.real * x2 + m3.real * x3
                store(out, i, at, direct + times_j(m0.imag * x0 + m1.imag * x1 + m2.imag * x2 + m3.imag * x3))

"""Sixteen complex numbers at a time, for Numba kernels.

Nearly all of the receiver's arithmetic is a small matrix applied to rows that run along the angle bins. `mix` is that
product. It is written on an explicit vector type, because the compiler will not keep a block of sums in registers on
its own. LLVM maps the type to whatever the processor has: AVX-512, AVX2 or NEON.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from otfs_dsp.jit import inlined, kernel, spread
from otfs_dsp.memory import empty

Single = float | np.float32
"""A real number that kernels keep in single precision."""

LANES = 16
_FLOATS = 2 * LANES
_VECTOR = ir.VectorType(ir.FloatType(), _FLOATS)
_INDICES = ir.VectorType(ir.IntType(32), _FLOATS)
_FUSE = ("contract",)


class _Lanes(types.Type):
    """LANES complex64 values, I and Q interleaved as in memory."""


_lanes = _Lanes("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _splat(builder: Any, value: Any) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, _FLOATS), ir.Undefined)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, vector, _INDICES([0] * _FLOATS))


def _locate(context: Any, builder: Any, array_type: Any, array: Any, row: Any, column: Any) -> tuple[Any, Any, Any]:
    """The address of array[row, column], whether a whole vector fits there, and the mask of the floats that do."""
    array = context.make_array(array_type)(context, builder, array)
    address = cgutils.get_item_pointer(context, builder, array_type, array, [row, column])
    left = builder.sub(builder.extract_value(array.shape, 1), column)
    floats = _splat(builder, builder.trunc(builder.add(left, left), ir.IntType(32)))
    mask = builder.icmp_signed("<", _INDICES(list(range(_FLOATS))), floats)
    return builder.bitcast(address, _VECTOR.as_pointer()), builder.icmp_signed(">=", left, left.type(LANES)), mask


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def _zeros(typing: Any) -> Any:
    return _lanes(), lambda *_: _VECTOR(None)


@intrinsic
def _load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + LANES], with zeros past the end of the row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, whole, mask = _locate(context, builder, array, *arguments)
        result = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(builder.load(address, align=4), result)
            with masked:
                name = f"llvm.masked.load.v{_FLOATS}f32.p0"
                builder.store(_call(builder, name, _VECTOR, address, ir.IntType(32)(4), mask, _VECTOR(None)), result)
        return builder.load(result)

    return (_lanes(array, types.intp, types.intp), generate) if array.dtype == types.complex64 else None


@intrinsic
def _store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """array[row, column : column + LANES] = value, as far as the row goes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, whole, mask = _locate(context, builder, array, *arguments[:3])
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(arguments[3], address, align=4)
            with masked:
                name = f"llvm.masked.store.v{_FLOATS}f32.p0"
                _call(builder, name, ir.VoidType(), arguments[3], address, ir.IntType(32)(4), mask)

    return (types.void(array, types.intp, types.intp, _lanes), generate) if array.dtype == types.complex64 else None


@intrinsic
def _multiply_add(typing: Any, total: Any, scalar: Any, vector: Any) -> Any:
    """total + scalar vector, as Re(scalar) vector + Im(scalar) (j vector): two fused multiply-adds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, scalar, vector = arguments
        swapped = builder.shuffle_vector(vector, vector, _INDICES([i ^ 1 for i in range(_FLOATS)]))
        for part, operand in enumerate((vector, builder.fmul(swapped, _VECTOR([-1.0, 1.0] * LANES)))):
            product = builder.fmul(_splat(builder, builder.extract_value(scalar, part)), operand, flags=_FUSE)
            total = builder.fadd(total, product, flags=_FUSE)
        return total

    return _lanes(_lanes, types.complex64, _lanes), generate


@inlined
def mix(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    """out = matrix @ rows, all complex64. `out` and `rows` may have any row stride, but each row is contiguous.

    Five sums stay in registers while `rows` streams past. A last, short block repeats its final row.
    """
    last = out.shape[0] - 1
    for column in range(0, out.shape[1], LANES):
        for i0 in range(0, last + 1, 5):
            i1, i2, i3, i4 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last), min(i0 + 4, last)
            sum0 = sum1 = sum2 = sum3 = sum4 = _zeros()
            for j in range(rows.shape[0]):
                vector = _load(rows, j, column)
                sum0 = _multiply_add(sum0, matrix[np.uintp(i0), j], vector)
                sum1 = _multiply_add(sum1, matrix[np.uintp(i1), j], vector)
                sum2 = _multiply_add(sum2, matrix[np.uintp(i2), j], vector)
                sum3 = _multiply_add(sum3, matrix[np.uintp(i3), j], vector)
                sum4 = _multiply_add(sum4, matrix[np.uintp(i4), j], vector)
            _store(out, i0, column, sum0)
            _store(out, i1, column, sum1)
            _store(out, i2, column, sum2)
            _store(out, i3, column, sum3)
            _store(out, i4, column, sum4)


@inlined
def scale_rows(out: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> None:
    """out[i] = factors[i] rows[i]."""
    for column in range(0, out.shape[1], LANES):
        for i in range(out.shape[0]):
            _store(out, i, column, _multiply_add(_zeros(), factors[i], _load(rows, i, column)))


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

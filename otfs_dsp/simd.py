"""Sixteen complex numbers at a time, for Numba kernels.

Nearly all of the receiver's arithmetic is a small matrix applied to rows that run along the angle bins. `mix` is that
product. It is written on an explicit vector type, because the compiler will not keep a block of sums in registers on
its own. LLVM maps the type to whatever the processor has: AVX-512, AVX2 or NEON.
"""

from collections.abc import Iterable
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
_NARROW = LANES // 2
_FUSE = ("contract",)
_INT = ir.IntType(32)


class _Lanes(types.Type):
    """`count` complex64 values, I and Q interleaved as in memory."""

    def __init__(self, count: int) -> None:
        super().__init__(f"Lanes({count})")
        self.count = count


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.FloatType(), 2 * lanes.count))


def _indices(values: Iterable[int]) -> Any:
    listed = list(values)
    return ir.VectorType(_INT, len(listed))(listed)


def _splat(builder: Any, value: Any, count: int) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(vector, value, _INT(0)), vector, _indices([0] * count))


def _locate(context: Any, builder: Any, vector: Any, array_type: Any, array: Any, row: Any, column: Any) -> Any:
    """The address of array[row, column], whether a whole `vector` fits there, and the mask of the floats that do."""
    array = context.make_array(array_type)(context, builder, array)
    address = cgutils.get_item_pointer(context, builder, array_type, array, [row, column])
    left = builder.sub(builder.extract_value(array.shape, 1), column)
    floats = _splat(builder, builder.trunc(builder.add(left, left), _INT), vector.count)
    whole = builder.icmp_signed(">=", left, left.type(vector.count // 2))
    mask = builder.icmp_signed("<", _indices(range(vector.count)), floats)
    return builder.bitcast(address, vector.as_pointer()), whole, mask


def _call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic(prefer_literal=True)
def _zeros(typing: Any, count: Any) -> Any:
    """`count` lanes, which must be a constant."""
    lanes = _Lanes(count.literal_value)
    return lanes(count), lambda context, *_: context.get_value_type(lanes)(None)


@intrinsic(prefer_literal=True)
def _load(typing: Any, array: Any, row: Any, column: Any, count: Any) -> Any:
    """array[row, column : column + count], with zeros past the end of the row."""
    lanes = _Lanes(count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(lanes)
        address, whole, mask = _locate(context, builder, vector, array, *arguments[:3])
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(builder.load(address, align=4), result)
            with masked:
                name = f"llvm.masked.load.v{vector.count}f32.p0"
                builder.store(_call(builder, name, vector, address, _INT(4), mask, vector(None)), result)
        return builder.load(result)

    return (lanes(array, types.intp, types.intp, count), generate) if array.dtype == types.complex64 else None


@intrinsic
def _store(typing: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    """array[row, column:] = lanes, as far as both go."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        *place, value = arguments
        address, whole, mask = _locate(context, builder, value.type, array, *place)
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(value, address, align=4)
            with masked:
                name = f"llvm.masked.store.v{value.type.count}f32.p0"
                _call(builder, name, ir.VoidType(), value, address, _INT(4), mask)

    return (types.void(array, types.intp, types.intp, lanes), generate) if array.dtype == types.complex64 else None


@intrinsic
def _multiply_add(typing: Any, total: Any, scalar: Any, lanes: Any) -> Any:
    """total + scalar lanes, as Re(scalar) lanes + Im(scalar) (j lanes): two fused multiply-adds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, scalar, vector = arguments
        count = vector.type.count
        swapped = builder.shuffle_vector(vector, vector, _indices(i ^ 1 for i in range(count)))
        for part, operand in enumerate((vector, builder.fmul(swapped, vector.type([-1.0, 1.0] * lanes.count)))):
            product = builder.fmul(_splat(builder, builder.extract_value(scalar, part), count), operand, flags=_FUSE)
            total = builder.fadd(total, product, flags=_FUSE)
        return total

    return lanes(lanes, types.complex64, lanes), generate


@inlined
def mix(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    """out = matrix @ rows, all complex64. `out` and `rows` may have any row stride, but each row is contiguous.

    Five sums stay in registers while `rows` streams past. A last, short block repeats its final row.
    """
    last = out.shape[0] - 1
    for column in range(0, out.shape[1], LANES):
        for i0 in range(0, last + 1, 5):
            i1, i2, i3, i4 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last), min(i0 + 4, last)
            sum0 = sum1 = sum2 = sum3 = sum4 = _zeros(LANES)
            for j in range(rows.shape[0]):
                vector = _load(rows, j, column, LANES)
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
def mix_narrow(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    """`mix` for rows as short as one side of the array, which would leave half of its lanes empty."""
    last = out.shape[0] - 1
    for column in range(0, out.shape[1], _NARROW):
        for i0 in range(0, last + 1, 4):
            i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
            sum0 = sum1 = sum2 = sum3 = _zeros(_NARROW)
            for j in range(rows.shape[0]):
                vector = _load(rows, j, column, _NARROW)
                sum0 = _multiply_add(sum0, matrix[np.uintp(i0), j], vector)
                sum1 = _multiply_add(sum1, matrix[np.uintp(i1), j], vector)
                sum2 = _multiply_add(sum2, matrix[np.uintp(i2), j], vector)
                sum3 = _multiply_add(sum3, matrix[np.uintp(i3), j], vector)
            _store(out, i0, column, sum0)
            _store(out, i1, column, sum1)
            _store(out, i2, column, sum2)
            _store(out, i3, column, sum3)


@inlined
def scale_rows(out: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> None:
    """out[i] = factors[i] rows[i]."""
    for column in range(0, out.shape[1], LANES):
        for i in range(out.shape[0]):
            _store(out, i, column, _multiply_add(_zeros(LANES), factors[i], _load(rows, i, column, LANES)))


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

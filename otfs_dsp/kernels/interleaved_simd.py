"""A vector of complex64 values, with I and Q interleaved as in memory, that a kernel can keep in registers.

The compiler will not do that with arrays. LLVM maps the type to whatever the processor has: AVX-512, AVX2 or NEON.
Each complex value is a *lane*. Vectors take `+` and `-`, and `factor * vector` for a float32, a complex64 or another
vector. `simd_ir` explains how the operations are written.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from otfs_dsp.kernels.simd_ir import FLOAT, FUSE, INT32, array_field, broadcast, call, constant_vector, shuffle
from otfs_dsp.kernels.simd_ir import WIDTH as WIDTH

ANTENNA_LANES = 4
"""The complex values that are taken at once along an array's antennas, of which there may be as few."""

_SCALARS = types.float32, types.complex64
_ALIGNMENT = 4  # bytes: a vector may start at any float


class _Lanes(types.Type):
    """Numba's type for `count` lanes."""

    def __init__(self, count: int) -> None:
        super().__init__(f"Lanes({count})")
        self.count = count


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, _floats_of(lanes))


def _floats_of(lanes: _Lanes) -> Any:
    return ir.VectorType(FLOAT, 2 * lanes.count)


def _locate(context: Any, builder: Any, vector: Any, array_type: Any, array: Any, row: Any, column: Any) -> Any:
    """The address of array[row, column], whether a whole `vector` fits there, and the mask of the floats that do.

    The row must be contiguous. Negative indices do not count from the end.
    """
    in_first_row = builder.gep(array_field(context, builder, array_type, array, "data"), [column])
    row_offset = builder.mul(row, array_field(context, builder, array_type, array, "strides", 0))
    address = builder.gep(builder.bitcast(in_first_row, ir.IntType(8).as_pointer()), [row_offset])
    lanes_left = builder.sub(array_field(context, builder, array_type, array, "shape", 1), column)
    fits = builder.icmp_signed(">=", lanes_left, lanes_left.type(vector.count // 2))
    floats_left = builder.trunc(builder.add(lanes_left, lanes_left), INT32)
    places = constant_vector(INT32, tuple(range(vector.count)))
    mask = builder.icmp_signed("<", places, broadcast(builder, floats_left, vector.count))
    return builder.bitcast(address, vector.as_pointer()), fits, mask


@intrinsic(prefer_literal=True)
def zeros(typing: Any, count: Any) -> Any:
    """A vector of `count` zeros. The count must be a constant."""
    lanes = _Lanes(count.literal_value)
    return lanes(count), lambda *_: _floats_of(lanes)(None)


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, row: Any, column: Any, count: Any) -> Any:
    """array[row, column : column + count], with zeros past the end of the row. The count must be a constant."""
    lanes = _Lanes(count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _floats_of(lanes)
        address, fits, mask = _locate(context, builder, vector, array, *arguments[:3])
        with builder.if_else(fits, likely=True) as (if_whole, if_partial):
            with if_whole:
                whole = builder.load(address, align=_ALIGNMENT)
            with if_partial:
                name = f"llvm.masked.load.v{vector.count}f32.p0"
                partial = call(builder, name, vector, address, INT32(_ALIGNMENT), mask, vector(None))
        loaded = builder.phi(vector)
        loaded.add_incoming(whole, whole.parent)
        loaded.add_incoming(partial, partial.parent)
        return loaded

    return (lanes(array, types.intp, types.intp, count), generate) if array.dtype == types.complex64 else None


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    """array[row, column:] = lanes, as far as both go."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        *place, value = arguments
        address, fits, mask = _locate(context, builder, value.type, array, *place)
        with builder.if_else(fits, likely=True) as (if_whole, if_partial):
            with if_whole:
                builder.store(value, address, align=_ALIGNMENT)
            with if_partial:
                name = f"llvm.masked.store.v{value.type.count}f32.p0"
                call(builder, name, ir.VoidType(), value, address, INT32(_ALIGNMENT), mask)

    return (types.void(array, types.intp, types.intp, lanes), generate) if array.dtype == types.complex64 else None


def _times_j(builder: Any, vector: Any) -> Any:
    """Each pair (I, Q) becomes (-Q, I)."""
    count = vector.type.count
    swapped = shuffle(builder, vector, vector, (i ^ 1 for i in range(count)))
    return builder.fmul(swapped, constant_vector(FLOAT, (-1.0, 1.0) * (count // 2)), flags=FUSE)


@intrinsic
def times_j(typing: Any, lanes: Any) -> Any:
    """Each lane times the imaginary unit."""
    return lanes(lanes), lambda context, builder, signature, arguments: _times_j(builder, *arguments)


def _product_terms(builder: Any, factor: Any, vector: Any) -> list[Any]:
    """The terms of factor * vector: one for a real factor, and otherwise Re(factor) vector and Im(factor) (j vector).

    The factor may also be a vector, which has a value for each lane.
    """
    count = vector.type.count
    if factor.type == FLOAT:
        return [builder.fmul(broadcast(builder, factor, count), vector, flags=FUSE)]
    if factor.type == vector.type:
        real = shuffle(builder, factor, factor, (i // 2 * 2 for i in range(count)))
        imaginary = shuffle(builder, factor, factor, (i // 2 * 2 + 1 for i in range(count)))
    else:
        real = broadcast(builder, builder.extract_value(factor, 0), count)
        imaginary = broadcast(builder, builder.extract_value(factor, 1), count)
    return [builder.fmul(real, vector, flags=FUSE), builder.fmul(imaginary, _times_j(builder, vector), flags=FUSE)]


def _sum(builder: Any, total: Any, *terms: Any) -> Any:
    for term in terms:
        total = builder.fadd(total, term, flags=FUSE)
    return total


@intrinsic
def multiply_add(typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """total + factor * lanes, in nothing but fused multiply-adds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _sum(builder, arguments[0], *_product_terms(builder, *arguments[1:]))

    return (lanes(lanes, factor, lanes), generate) if factor in (*_SCALARS, lanes) else None


@intrinsic
def add_parts(typing: Any, total: Any, left: Any, right: Any) -> Any:
    """total + Re(left) Re(right) + j Im(left) Im(right): one fused multiply-add on the floats as they lie."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _sum(builder, arguments[0], builder.fmul(*arguments[1:], flags=FUSE))

    return total(total, left, right), generate


@intrinsic
def sum_parts(typing: Any, lanes: Any) -> Any:
    """The sum of every lane's real and imaginary parts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = arguments
        while vector.type.count > 1:
            half = vector.type.count // 2
            lower = shuffle(builder, vector, vector, range(half))
            upper = shuffle(builder, vector, vector, range(half, 2 * half))
            vector = builder.fadd(lower, upper)
        return builder.extract_element(vector, INT32(0))

    return types.float32(lanes), generate


def _define_operator(operation: Any, emit: Callable[..., Any], *scalars: Any) -> None:
    """Give vectors an operator, whose code is emit(builder, left, right). The left may be one of the `scalars`.

    The right operand is always one of our vectors, so no other program's arithmetic is touched.
    """

    def result_type(left: Any, right: Any) -> Any:
        return right if isinstance(right, _Lanes) and left in (right, *scalars) else None

    type_callable(operation)(lambda context: result_type)
    for left in (_Lanes, *scalars):
        lower_builtin(operation, left, _Lanes)(lambda context, builder, signature, values: emit(builder, *values))


_define_operator(operator.add, _sum)
_define_operator(operator.sub, lambda builder, left, right: builder.fsub(left, right, flags=FUSE))
_define_operator(operator.mul, lambda builder, *pair: _sum(builder, *_product_terms(builder, *pair)), *_SCALARS)

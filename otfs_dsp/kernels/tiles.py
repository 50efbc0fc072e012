"""Arrays cut along their last axis into tiles of one vector, and linear maps of a line of such vectors.

Work that treats each lane alone can then take one tile from start to finish, on a small share of the data. A line is
given as (first, step): its vector i is `work[first + i step]`.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.lanes import WIDTH
from otfs_dsp.kernels.memory import empty
from otfs_dsp.kernels.planes import bare, bare_inner, filled, interleaved, load, multiply_add, separated, store, turn
from otfs_dsp.kernels.stockham import inverse_dft_stages

Line = tuple[int, int]
Plan = tuple[np.ndarray, np.ndarray, np.float32]

_inlined = partial(bare_inner, forceinline=True)
_HALF, _SIN_60 = np.float32(0.5), np.float32(np.sqrt(0.75))
_COS_72, _COS_144 = np.cos(np.radians([72, 144])).astype(np.float32)
_SIN_72, _SIN_144 = np.sin(np.radians([72, 144])).astype(np.float32)


def to_tiles(values: np.ndarray, padding: float = 0.0) -> np.ndarray:
    """[..., lane] to [tile, ..., WIDTH], in single precision. Complex values become planes, for `planes.load`."""
    values = np.require(values, np.complex64 if np.iscomplexobj(values) else np.float32, ["C", "W"])
    *shape, lanes = values.shape
    count = -(-lanes // WIDTH)
    if lanes % WIDTH:
        whole = np.full((*shape, count * WIDTH), padding, values.dtype)
        whole[..., :lanes] = values
        values = whole
    tiles = empty((count, *shape, WIDTH), values.dtype)
    _rearrange(tiles.reshape(count, -1, WIDTH), values.reshape(-1, count, WIDTH), True)
    return tiles


def from_tiles(tiles: np.ndarray, lanes: int) -> np.ndarray:
    """The opposite of `to_tiles`."""
    count, *shape, _ = tiles.shape
    values = empty((*shape, count * WIDTH), tiles.dtype)
    _rearrange(tiles.reshape(count, -1, WIDTH), values.reshape(-1, count, WIDTH), False)
    return np.ascontiguousarray(values[..., :lanes])


@bare
def _rearrange(tiles: np.ndarray, values: np.ndarray, inward: bool) -> None:
    """Copy between [tile, i, lane] and [i, tile, lane]."""
    for i in range(len(values)):
        for tile in range(len(tiles)):
            if inward:
                store(tiles, (tile, i), separated(load(values, (i, tile))))
            else:
                store(values, (i, tile), interleaved(load(tiles, (tile, i))))


@lru_cache(maxsize=16)
def dft_plan(size: int, sign: int) -> Plan:
    """For `transform`: the unscaled DFT with exp(sign j 2 pi i k / size)."""
    radices, matrices = inverse_dft_stages(size)
    return radices, constant(matrices if sign > 0 else matrices.conj()), np.float32(sign)


@bare_inner
def transform(work: np.ndarray, target: Line, source: Line, size: int, plan: Plan) -> None:
    """A DFT from one line to another, by Stockham's stages. The first 2 `size` vectors of `work` are overwritten."""
    radices, matrices, sign = plan
    done, at, rest = np.intp(1), np.intp(0), size
    for stage in range(len(radices)):
        radix = radices[stage]
        rest //= radix
        out: Any = target if rest == 1 else (stage % 2 * size, np.intp(1))
        step, gap = rest * source[1], done * rest * out[1]
        for j in range(done):
            for q in range(rest):
                i, o = source[0] + (j * radix * rest + q) * source[1], out[0] + (j * rest + q) * out[1]
                if radix == 5:
                    _five(work, (o, gap), matrices, at, sign, (i, step), j > 0)
                elif radix == 3:
                    _three(work, (o, gap), matrices, at, sign, (i, step))
                elif radix == 4:
                    _four(work, (o, gap), matrices, at, sign, (i, step))
                else:
                    product(work, (o, gap), matrices, at, radix, radix, (i, step))
            at += radix * radix
        source, done = out, done * radix


@_inlined
def _three(work: np.ndarray, target: Line, twiddles: np.ndarray, at: int, sign: np.float32, source: Line) -> None:
    (o, gap), (i, step) = target, source
    x0 = load(work, (i,))
    x1 = twiddles[np.uintp(at + 1)] * load(work, (i + step,))
    x2 = twiddles[np.uintp(at + 2)] * load(work, (i + 2 * step,))
    even, odd = x0 - _HALF * (x1 + x2), sign * _SIN_60 * turn(x1 - x2)
    store(work, (o,), x0 + (x1 + x2))
    store(work, (o + gap,), even + odd)
    store(work, (o + 2 * gap,), even - odd)


@_inlined
def _four(work: np.ndarray, target: Line, twiddles: np.ndarray, at: int, sign: np.float32, source: Line) -> None:
    (o, gap), (i, step) = target, source
    x0 = load(work, (i,))
    x1 = twiddles[np.uintp(at + 1)] * load(work, (i + step,))
    x2 = twiddles[np.uintp(at + 2)] * load(work, (i + 2 * step,))
    x3 = twiddles[np.uintp(at + 3)] * load(work, (i + 3 * step,))
    even, odd = x0 - x2, sign * turn(x1 - x3)
    store(work, (o,), (x0 + x2) + (x1 + x3))
    store(work, (o + gap,), even + odd)
    store(work, (o + 2 * gap,), (x0 + x2) - (x1 + x3))
    store(work, (o + 3 * gap,), even - odd)


@_inlined
def _five(
    work: np.ndarray, target: Line, twiddles: np.ndarray, at: int, sign: np.float32, source: Line, twiddled: bool
) -> None:
    (o, gap), (i, step) = target, source
    x1, x2 = load(work, (i + step,)), load(work, (i + 2 * step,))
    x3, x4 = load(work, (i + 3 * step,)), load(work, (i + 4 * step,))
    if twiddled:
        x1, x2 = twiddles[np.uintp(at + 1)] * x1, twiddles[np.uintp(at + 2)] * x2
        x3, x4 = twiddles[np.uintp(at + 3)] * x3, twiddles[np.uintp(at + 4)] * x4
    x0, outer, inner, outer_odd, inner_odd = load(work, (i,)), x1 + x4, x2 + x3, x1 - x4, x2 - x3
    store(work, (o,), x0 + outer + inner)
    even = x0 + _COS_72 * outer + _COS_144 * inner
    odd = turn(sign * _SIN_72 * outer_odd + sign * _SIN_144 * inner_odd)
    store(work, (o + gap,), even + odd)
    store(work, (o + 4 * gap,), even - odd)
    even = x0 + _COS_144 * outer + _COS_72 * inner
    odd = turn(sign * _SIN_144 * outer_odd - sign * _SIN_72 * inner_odd)
    store(work, (o + 2 * gap,), even + odd)
    store(work, (o + 3 * gap,), even - odd)


@bare_inner
def product(work: np.ndarray, target: Line, matrices: np.ndarray, at: int, rows: int, terms: int, source: Line) -> None:
    """target = matrix @ source, for the [rows, terms] matrix that starts at `matrices[at]`.

    Five sums stay in registers while the source streams past. A short block repeats its last row.
    """
    last = rows - 1
    for i0 in range(0, rows, 5):
        i1, i2, i3, i4 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last), min(i0 + 4, last)
        sum0 = sum1 = sum2 = sum3 = sum4 = filled(np.complex64(0))
        for j in range(terms):
            vector = load(work, (source[0] + j * source[1],))
            sum0 = multiply_add(sum0, matrices[np.uintp(at + i0 * terms + j)], vector)
            sum1 = multiply_add(sum1, matrices[np.uintp(at + i1 * terms + j)], vector)
            sum2 = multiply_add(sum2, matrices[np.uintp(at + i2 * terms + j)], vector)
            sum3 = multiply_add(sum3, matrices[np.uintp(at + i3 * terms + j)], vector)
            sum4 = multiply_add(sum4, matrices[np.uintp(at + i4 * terms + j)], vector)
        store(work, (target[0] + i0 * target[1],), sum0)
        store(work, (target[0] + i1 * target[1],), sum1)
        store(work, (target[0] + i2 * target[1],), sum2)
        store(work, (target[0] + i3 * target[1],), sum3)
        store(work, (target[0] + i4 * target[1],), sum4)

"""Linear maps of a line of `split_simd` vectors, for use inside a kernel: the DFT, and products with a small matrix.

A line is given as (first, step): its vector i is `work[first + i step]`.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import inlined, inner
from otfs_dsp.kernels.split_simd import filled, load, multiply_add, store, times_j

Line = tuple[int, int]

SCRATCH = 4
"""A transform may overwrite this many times its data at the start of `work`; twice, if no prime factor is above 5."""

_BLOCK = 5  # sums that `product` keeps in registers: ten of the sixteen that AVX2 has
_MAX_BUTTERFLY = 5  # the largest radix that is written out; a larger prime goes through a matrix
_MAX_PADDING = 1.1  # times the least size; more cannot be repaid by one stage fewer, and costs memory
_HALF = np.float32(0.5)
_SIN_60 = np.float32(np.sqrt(0.75))
_COS_72, _COS_144 = np.cos(np.radians([72, 144])).astype(np.float32)
_SIN_72, _SIN_144 = np.sin(np.radians([72, 144])).astype(np.float32)


class Plan(NamedTuple):
    """Stockham's stages. With L the product of the radices before it, radix R takes [L, R, rest] to [R, L, rest].

    Attributes:
        size: of the transform.
        radices: of each stage.
        twiddles: each stage's exp(sign j 2 pi j r / (L R)), as a flat [j < L, r < R].
        tones: for `folded_product`, for each radix above 5.
        sign: of the exponent.
    """

    size: int
    radices: np.ndarray
    twiddles: np.ndarray
    tones: np.ndarray
    sign: np.float32


@lru_cache(maxsize=16)
def dft_plan(size: int, sign: int) -> Plan:
    """The plan with which `transform` takes the unscaled DFT with exp(sign j 2 pi i k / size)."""
    radices: list[int] = []
    twiddles = []
    tones = []
    done = 1  # the product of the radices so far
    while done < size or not radices:
        left = size // done
        radix = next(factor for factor in (5, 4, 3, 2, *range(7, left), left) if left % factor == 0)
        twiddles.append(np.exp(sign * 2j * np.pi * np.outer(range(done), range(radix)) / (done * radix)).ravel())
        if radix > _MAX_BUTTERFLY:
            angles = sign * 2 * np.pi * np.outer(range(1, radix // 2 + 1), range(radix // 2 + 1)) / radix
            tones += in_blocks(np.array([np.cos(angles), np.sin(angles)])).tolist()
        radices.append(radix)
        done *= radix
    tables = np.array(radices), constant(np.concatenate(twiddles)), np.array(tones, np.float32)
    return Plan(size, *tables, np.float32(sign))


@lru_cache(maxsize=16)
def quickest_size(least: int) -> int:
    """The size, of at least `least`, for which `transform` passes over the fewest vectors.

    >>> quickest_size(4464), quickest_size(6996)
    (4500, 7500)
    """
    sizes = [scipy.fft.next_fast_len(least, real=True)]
    while sizes[-1] < _MAX_PADDING * least:
        sizes.append(scipy.fft.next_fast_len(sizes[-1] + 1, real=True))
    return min(sizes, key=lambda size: size * len(dft_plan(size, +1).radices))


@inner
def transform(work: np.ndarray, target: int, source: int, batch: int, plan: Plan) -> None:
    """`batch` DFTs, from the vectors [i, batch] at `source` to [k, batch] at `target`. The more at once, the quicker.

    The two may be one place. Stage s writes part s mod 2 of the scratch, unless it is the last.
    """
    size, radices, twiddles, tones, sign = plan
    done = 1  # the product of the radices so far
    at = 0  # in `twiddles`
    tone = 0  # in `tones`
    rest = size * batch
    for stage in range(len(radices)):
        radix = radices[stage]
        rest //= radix
        out = target if rest == batch else stage % 2 * size * batch
        gap = done * rest
        for j in range(done):
            i = source + j * radix * rest
            o = out + j * rest
            if 2 <= radix <= _MAX_BUTTERFLY:
                _butterflies(work, (o, gap), (i, rest), radix, twiddles, at if j else -1, sign)
            else:
                for q in range(rest):
                    _prime(work, (o + q, gap), (i + q, rest), radix, twiddles[at:], tones[tone:], 2 * size * batch)
            at += radix
        if radix > _MAX_BUTTERFLY:
            tone += 2 * -(-(radix // 2) // _BLOCK) * _BLOCK * (radix // 2 + 1)
        source = out
        done = done * radix


@inlined
def in_scratch(plan: Plan, batch: int) -> tuple[int, int]:
    """A source and a target that lie in the transform's own scratch, which saves cache."""
    return plan.size * batch, (len(plan.radices) - 1) % 2 * plan.size * batch


@inlined
def _butterflies(
    work: np.ndarray, target: Line, source: Line, radix: int, twiddles: np.ndarray, at: int, sign: np.float32
) -> None:
    """The DFTs of `step` adjacent lines of 2 to 5 vectors, with the twiddles from `at` on; or none, if negative."""
    o, gap = target
    first, step = source
    for i in range(first, first + step):
        x0 = load(work, (i,))
        x1 = _twiddled(work, i + step, twiddles, at, 1)
        if radix == 2:
            _store_pair(work, o, o + gap, x0, x1)
        elif radix == 3:
            x2 = _twiddled(work, i + 2 * step, twiddles, at, 2)
            store(work, (o,), x0 + (x1 + x2))
            _store_pair(work, o + gap, o + 2 * gap, x0 - _HALF * (x1 + x2), sign * _SIN_60 * times_j(x1 - x2))
        else:
            x2 = _twiddled(work, i + 2 * step, twiddles, at, 2)
            x3 = _twiddled(work, i + 3 * step, twiddles, at, 3)
            if radix == 4:
                _store_pair(work, o, o + 2 * gap, x0 + x2, x1 + x3)
                _store_pair(work, o + gap, o + 3 * gap, x0 - x2, sign * times_j(x1 - x3))
            else:
                x4 = _twiddled(work, i + 4 * step, twiddles, at, 4)
                outer = x1 + x4
                inner = x2 + x3
                outer_odd = x1 - x4
                inner_odd = x2 - x3
                store(work, (o,), x0 + outer + inner)
                odd = times_j(sign * _SIN_72 * outer_odd + sign * _SIN_144 * inner_odd)
                _store_pair(work, o + gap, o + 4 * gap, x0 + _COS_72 * outer + _COS_144 * inner, odd)
                odd = times_j(sign * _SIN_144 * outer_odd - sign * _SIN_72 * inner_odd)
                _store_pair(work, o + 2 * gap, o + 3 * gap, x0 + _COS_144 * outer + _COS_72 * inner, odd)
        o += 1


@inlined
def _twiddled(work: np.ndarray, place: int, twiddles: np.ndarray, at: int, r: int) -> Any:
    return load(work, (place,)) if at < 0 else twiddles[np.uintp(at + r)] * load(work, (place,))


@inlined
def _store_pair(work: np.ndarray, first: int, second: int, even: Any, odd: Any) -> None:
    store(work, (first,), even + odd)
    store(work, (second,), even - odd)


@inner
def _prime(
    work: np.ndarray, target: Line, source: Line, radix: int, twiddles: np.ndarray, tones: np.ndarray, spare: int
) -> None:
    """The DFT of any odd count of vectors, folded about the first."""
    o, gap = target
    i, step = source
    pairs = radix // 2 + 1
    total = load(work, (i,))
    store(work, (spare,), total)
    store(work, (spare + pairs,), total)  # its tone is 0
    for r in range(1, pairs):
        early = _twiddled(work, i + r * step, twiddles, 0, r)
        late = _twiddled(work, i + (radix - r) * step, twiddles, 0, radix - r)
        store(work, (spare + r,), early + late)
        store(work, (spare + pairs + r,), times_j(early - late))
        total += early + late
    store(work, (o,), total)
    folded_product(work, (o + gap, gap), radix - 1, tones, pairs, spare)


@inlined
def folded_product(work: np.ndarray, target: Line, count: int, tones: np.ndarray, terms: int, folded: int) -> None:
    """A line of `count` vectors, whose first half is C e + S o and whose second, backwards, is C e - S o.

    That is a quarter of the work of a complex matrix with the DFT's symmetries. `tones` is the real matrices C and S,
    `in_blocks`. From `folded` on are `terms` vectors of e, as many of o, and room for `count` more, rounded up to even.
    """
    o, gap = target
    rows = (count + 1) // 2
    sums = folded + 2 * terms
    at = 0
    for part in range(2):
        at = product(work, sums + part * rows, tones, at, rows, terms, folded + part * terms)
    for q in range(rows):
        even = load(work, (sums + q,))
        odd = load(work, (sums + rows + q,))
        _store_pair(work, o + q * gap, o + (count - 1 - q) * gap, even, odd)


def in_blocks(matrices: np.ndarray) -> np.ndarray:
    """Matrices [matrix, row, term] in the order that `product` reads them: a flat [matrix, block, term, row in it]."""
    count, rows, terms = matrices.shape
    padded = np.zeros((count, -(-rows // _BLOCK) * _BLOCK, terms), matrices.dtype)
    padded[:, :rows] = matrices
    return padded.reshape(count, padded.shape[1] // _BLOCK, _BLOCK, terms).swapaxes(2, 3).ravel()


@inlined
def product(work: np.ndarray, target: int, matrices: np.ndarray, at: int, rows: int, terms: int, source: int) -> int:
    """target = matrix @ source, for lines of step 1 and the matrix at `matrices[at]`. Returns where the next is.

    A block of five sums stays in registers while the source streams past.
    """
    for row in range(target, target + rows, _BLOCK):
        sum0 = sum1 = sum2 = sum3 = sum4 = filled(np.complex64(0))
        for j in range(source, source + terms):
            vector = load(work, (j,))
            sum0 = multiply_add(sum0, matrices[np.uintp(at)], vector)
            sum1 = multiply_add(sum1, matrices[np.uintp(at + 1)], vector)
            sum2 = multiply_add(sum2, matrices[np.uintp(at + 2)], vector)
            sum3 = multiply_add(sum3, matrices[np.uintp(at + 3)], vector)
            sum4 = multiply_add(sum4, matrices[np.uintp(at + 4)], vector)
            at += _BLOCK
        last = target + rows - 1  # backwards, so that the rows which a short block lacks are overwritten
        store(work, (min(row + 4, last),), sum4)
        store(work, (min(row + 3, last),), sum3)
        store(work, (min(row + 2, last),), sum2)
        store(work, (min(row + 1, last),), sum1)
        store(work, (row,), sum0)
    return at

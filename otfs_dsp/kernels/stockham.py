"""An inverse FFT of many signals at once, for use inside a kernel."""

from functools import lru_cache

import numpy as np

from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.lanes import WIDTH, get, multiply_add, put, put_pair, turn, zeros
from otfs_dsp.kernels.parts import inner, inner_inlined

_HALF, _SIN_60 = np.float32(0.5), np.float32(np.sqrt(0.75))
_COS_72, _COS_144 = np.cos(np.radians([72, 144])).astype(np.float32)
_SIN_72, _SIN_144 = np.sin(np.radians([72, 144])).astype(np.float32)


@lru_cache(maxsize=8)
def inverse_dft_stages(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The unscaled inverse DFT as Stockham stages: their radices, and all their matrices in one flat array.

    With L the product of the radices before it, a stage of radix R takes [L, R, rest] to [R, L, rest], by one R x R
    matrix for each j < L. The twiddle factors are folded in: matrix[j, r', r] = exp(j 2 pi (j + L r') r / (L R)).
    """
    radices: list[int] = []
    matrices, done = [], 1
    while done < size or not radices:
        left = size // done
        radix = next(factor for factor in (5, 4, 3, 2, *range(7, left), left) if left % factor == 0)
        outputs = np.arange(done * radix).reshape(radix, done).T
        matrices.append(np.exp(2j * np.pi * np.multiply.outer(outputs, np.arange(radix)) / (done * radix)).ravel())
        radices.append(radix)
        done *= radix
    return np.array(radices), constant(np.concatenate(matrices))


@inner
def inverse_dft(values: np.ndarray, spare: np.ndarray, radices: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Transform the first axis of a flattened array, using both buffers. Returns the one that holds the result.

    The other axes must come to a multiple of WIDTH.
    """
    done, start = 1, 0
    for stage in range(len(radices)):
        radix = radices[stage]
        rows, out = values.reshape(done * radix, -1), spare.reshape(done * radix, -1)
        for j in range(done):
            matrix = matrices[start + j * radix * radix :]
            if 2 <= radix <= 5:
                _butterflies(out, j, done, matrix, rows, radix)
                continue
            for i in range(radix):
                for at in range(0, rows.shape[1], WIDTH):
                    total = zeros(WIDTH)
                    for r in range(radix):
                        total = multiply_add(total, matrix[i * radix + r], get(rows, j * radix + r, at, WIDTH))
                    put(out, j + i * done, at, total)
        values, spare, done, start = spare, values, done * radix, start + done * radix * radix
    return values


@inner_inlined
def _butterflies(out: np.ndarray, j: int, done: int, twiddles: np.ndarray, rows: np.ndarray, radix: int) -> None:
    """out[j + done i] = sum_r exp(j 2 pi i r / R) twiddles[r] rows[j R + r], for R from 2 to 5. twiddles[0] is 1."""
    row, out1, out2, out3, out4 = j * radix, j + done, j + 2 * done, j + 3 * done, j + 4 * done
    for at in range(0, rows.shape[1], WIDTH):
        x0, x1 = get(rows, row, at, WIDTH), twiddles[1] * get(rows, row + 1, at, WIDTH)
        if radix == 2:
            put_pair(out, j, out1, at, x0, x1)
            continue
        x2 = twiddles[2] * get(rows, row + 2, at, WIDTH)
        if radix == 3:
            put(out, j, at, x0 + (x1 + x2))
            put_pair(out, out1, out2, at, x0 - _HALF * (x1 + x2), _SIN_60 * turn(x1 - x2))
            continue
        x3 = twiddles[3] * get(rows, row + 3, at, WIDTH)
        if radix == 4:
            put_pair(out, j, out2, at, x0 + x2, x1 + x3)
            put_pair(out, out1, out3, at, x0 - x2, turn(x1 - x3))
            continue
        x4 = twiddles[4] * get(rows, row + 4, at, WIDTH)
        outer, middle, outer_odd, middle_odd = x1 + x4, x2 + x3, x1 - x4, x2 - x3
        put(out, j, at, x0 + outer + middle)
        odd = turn(_SIN_72 * outer_odd + _SIN_144 * middle_odd)
        put_pair(out, out1, out4, at, x0 + _COS_72 * outer + _COS_144 * middle, odd)
        odd = turn(_SIN_144 * outer_odd - _SIN_72 * middle_odd)
        put_pair(out, out2, out3, at, x0 + _COS_144 * outer + _COS_72 * middle, odd)

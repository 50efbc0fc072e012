"""An inverse FFT of many signals at once, for use inside a kernel."""

from functools import lru_cache

import numpy as np

from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import inlined, kernel
from otfs_dsp.kernels.lanes import load, store, store_pair, turn
from otfs_dsp.kernels.simd import LANES, mix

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


@kernel
def inverse_dft(values: np.ndarray, spare: np.ndarray, radices: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Transform the first axis of a flattened array, using both buffers. Returns the one that holds the result."""
    done, at = 1, 0
    for radix in radices:
        stage = matrices[at : at + done * radix * radix].reshape(done, radix, radix)
        source, target = values.reshape(done, radix, -1), spare.reshape(radix, done, -1)
        for j in range(done):
            if 2 <= radix <= 5:
                _butterflies(target[:, j], stage[j, 0], source[j])
            else:
                mix(target[:, j], stage[j], source[j])
        values, spare, done, at = spare, values, done * radix, at + stage.size
    return values


@inlined
def _butterflies(out: np.ndarray, twiddles: np.ndarray, rows: np.ndarray) -> None:
    """out[i] = sum_r exp(j 2 pi i r / R) twiddles[r] rows[r], for R from 2 to 5. The first twiddle is 1."""
    radix = len(rows)
    for at in range(0, rows.shape[1], LANES):
        x0, x1 = load(rows, 0, at, LANES), twiddles[1] * load(rows, 1, at, LANES)
        if radix == 2:
            store_pair(out, 0, 1, at, x0, x1)
            continue
        x2 = twiddles[2] * load(rows, 2, at, LANES)
        if radix == 3:
            store(out, 0, at, x0 + (x1 + x2))
            store_pair(out, 1, 2, at, x0 - _HALF * (x1 + x2), _SIN_60 * turn(x1 - x2))
            continue
        x3 = twiddles[3] * load(rows, 3, at, LANES)
        if radix == 4:
            store_pair(out, 0, 2, at, x0 + x2, x1 + x3)
            store_pair(out, 1, 3, at, x0 - x2, turn(x1 - x3))
            continue
        x4 = twiddles[4] * load(rows, 4, at, LANES)
        outer, inner, outer_odd, inner_odd = x1 + x4, x2 + x3, x1 - x4, x2 - x3
        store(out, 0, at, x0 + outer + inner)
        odd = turn(_SIN_72 * outer_odd + _SIN_144 * inner_odd)
        store_pair(out, 1, 4, at, x0 + _COS_72 * outer + _COS_144 * inner, odd)
        odd = turn(_SIN_144 * outer_odd - _SIN_72 * inner_odd)
        store_pair(out, 2, 3, at, x0 + _COS_144 * outer + _COS_72 * inner, odd)

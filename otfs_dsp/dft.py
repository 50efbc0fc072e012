"""Short DFTs as matrices, for `simd.mix` to apply across the angle bins."""

from functools import lru_cache

import numpy as np


@lru_cache(maxsize=32)
def dft_matrix(size: int, sign: int = -1, unitary: bool = True) -> np.ndarray:
    """exp(sign j 2 pi i j / size), over sqrt(size) if unitary: read-only complex64 [i, j]."""
    index = np.arange(size)
    matrix = np.exp(sign * 2j * np.pi * (np.outer(index, index) % size) / size) / (np.sqrt(size) if unitary else 1)
    return constant(matrix)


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


def constant(values: np.ndarray) -> np.ndarray:
    """A read-only complex64 copy, safe to cache and to share between threads."""
    values = np.array(values, np.complex64, order="C")
    values.flags.writeable = False
    return values

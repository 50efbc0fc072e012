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
    """The unscaled inverse DFT in two Cooley-Tukey stages, for size = A B with A and B as close as they come.

    With f = f1 B + f2 and d = d1 + A d2, exp(j 2 pi f d / size) = first[d1, f1] second[d1, d2, f2].
    """
    b = max(factor for factor in range(1, int(np.sqrt(size)) + 1) if size % factor == 0)
    a = size // b
    delays = np.arange(size).reshape(b, a).T
    return dft_matrix(a, +1, False), constant(np.exp(2j * np.pi * np.multiply.outer(delays, np.arange(b)) / size))


def constant(values: np.ndarray) -> np.ndarray:
    """A read-only complex64 copy, safe to cache and to share between threads."""
    values = np.array(values, np.complex64, order="C")
    values.flags.writeable = False
    return values

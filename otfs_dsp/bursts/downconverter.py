"""A digital down-converter: a mixer, and then a polyphase filter that decimates by about a whole number.

    out[i, antenna] = sum over t of h(start + step i - t) gain conj(carrier[t]) samples[t, antenna]

As in `shaping`, the filter's phase changes so slowly that a *run* of outputs shares it. So the vector lanes hold both
time and antennas, and are full on any array.
"""

import numpy as np

from otfs_dsp.kernels.interleaved_simd import ANTENNA_LANES, WIDTH, load, multiply_add, store, zeros
from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.memory import aligned
from otfs_dsp.kernels.products import scaled
from otfs_dsp.shaping import MAX_DRIFT, MAX_RUN

_BLOCK_VALUES = 8192  # that are mixed and filtered at once, so that they stay in the cache; a judgement
_MIN_BLOCK_TAPS = 8  # filter lengths in a block, so that its margins add little


@kernel
def downconvert(
    samples: np.ndarray, carrier: np.ndarray, gain: float, filters: np.ndarray, start: float, step: float, count: int
) -> np.ndarray:
    """`count` outputs [i, antenna], from samples [time, antenna] with silence around them.

    `filters` is h, as an `Interpolator` tabulates it. `start` and `step` are in samples of the input.
    """
    antennas = samples.shape[1]
    factor = round(step)
    taps = filters.shape[1]
    block = max(_BLOCK_VALUES // antennas, _MIN_BLOCK_TAPS * taps) // factor + 1  # outputs
    slack = int(abs(step - factor) * (block + MAX_RUN)) + 1  # samples by which they may drift
    out = np.empty((count, antennas), np.complex64)
    for done in range(0, count, block):
        part = out[done : done + block]
        time = start + step * done
        first = int(np.floor(time)) - taps // 2 - slack
        branches = _mixed_branches(samples, carrier, gain, first, factor, len(part) + (taps + 2 * slack) // factor + 2)
        _decimate(part.reshape(1, -1), branches, antennas, filters, time - first, step)
    return out


@inner
def _mixed_branches(
    samples: np.ndarray, carrier: np.ndarray, gain: float, first: int, factor: int, length: int
) -> np.ndarray:
    """The mixer's output from sample `first` on, dealt out in turn to `factor` branches: [branch, time antenna]."""
    antennas = samples.shape[1]
    branches = aligned(factor * length * antennas).reshape(factor, length * antennas)
    for m in range(length):  # what a vector spills past the last antenna is overwritten by the next time
        for branch in range(factor):
            t = first + m * factor + branch
            for a in range(0, antennas, ANTENNA_LANES):
                mixed = zeros(ANTENNA_LANES)
                if 0 <= t < len(samples):
                    mixed = scaled(carrier[np.uintp(t)].conjugate(), np.float32(gain)) * load(
                        samples, t, a, ANTENNA_LANES
                    )
                store(branches, branch, m * antennas + a, mixed)
    return branches


@inner
def _decimate(
    out: np.ndarray, branches: np.ndarray, antennas: int, filters: np.ndarray, start: float, step: float
) -> None:
    """Fill `out` [1, i antenna], with `start` counted from the first sample of the `_mixed_branches`."""
    factor = len(branches)
    phases, taps = filters.shape
    drift = step - factor
    run = max(int(min(MAX_DRIFT * factor / (abs(drift) + 1e-30) * antennas, MAX_RUN)), 1)
    for i in range(0, out.shape[1], run):
        time = start + drift * (i + run / 2) / antennas  # less factor i, and exact in the middle of the run
        whole = np.floor(time)
        phase = int((time - whole) * (phases - 1) + 0.5)
        row, branch = divmod(int(whole) + 1 - taps // 2, factor)  # of the sample under the first tap
        column = row * antennas + i
        sum0 = sum1 = sum2 = sum3 = zeros(WIDTH)
        for j in range(taps):
            weight = filters[np.uintp(phase), j].real
            sum0 = multiply_add(sum0, weight, load(branches, branch, column, WIDTH))
            sum1 = multiply_add(sum1, weight, load(branches, branch, column + WIDTH, WIDTH))
            sum2 = multiply_add(sum2, weight, load(branches, branch, column + 2 * WIDTH, WIDTH))
            sum3 = multiply_add(sum3, weight, load(branches, branch, column + 3 * WIDTH, WIDTH))
            branch += 1
            if branch == factor:
                branch = 0
                column += antennas
        # What lies past the end of a short run is overwritten by the next.
        store(out, 0, i, sum0)
        store(out, 0, i + WIDTH, sum1)
        store(out, 0, i + 2 * WIDTH, sum2)
        store(out, 0, i + 3 * WIDTH, sum3)

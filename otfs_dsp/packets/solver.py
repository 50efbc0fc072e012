"""The equaliser's linear system, solved without forming it."""

import numpy as np

from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.simd import inner, mix
from otfs_dsp.packets.filters import Bank, add_filtered

_MOST_STEPS = 24


@kernel
def conjugate_residuals(
    streams: np.ndarray,
    axes: np.ndarray,
    inverse: np.ndarray,
    variances: np.ndarray,
    mixing: np.ndarray,
    unmixing: np.ndarray,
    forward: Bank,
    adjoint: Bank,
    beams: np.ndarray,
    devices: np.ndarray,
    first: int,
    first_data: int,
    tolerance: float,
) -> np.ndarray:
    """q = A^H C^-1 `axes` `streams`, for C = A V A^H + I: [device, data bin, n].

    A is the `forward` filters, each from one of `devices` to one of `beams`, and then `mixing` [d, beam], whose adjoint
    is `unmixing`. The streams start at l = `first` and the data at `first_data`. `inverse` [d, 2 n] is about that of
    C's diagonal, for I and for Q.

    Conjugate gradients would chase the noise that lies where no data do, and overshoot when stopped early. Here z is
    the residual times `inverse`, p is the direction of search, and only C p and A^H p are kept.
    """
    (count, bins), (_, rows, lanes), size = variances.shape, streams.shape, len(axes)
    residual, image = np.empty((size, rows * lanes), np.complex64), np.empty((size, rows * lanes), np.complex64)
    heard, cells = np.empty((len(unmixing), rows, lanes), np.complex64), np.empty((count, bins, lanes), np.complex64)
    solution, flat = np.empty((count, bins, lanes), np.complex64), heard.reshape(len(heard), rows * lanes)
    z, cz = residual.view(np.float32), image.view(np.float32)
    x, q = cells.reshape(count, bins * lanes).view(np.float32), solution.reshape(count, bins * lanes).view(np.float32)
    cp, weights = np.empty(z.shape, np.float32), np.empty(z.shape, np.float32)
    matched, search = np.empty(x.shape, np.float32), np.empty(x.shape, np.float32)
    _mix(residual, axes, streams.reshape(len(streams), rows * lanes))
    for d in range(size):
        for l in range(rows):
            for i in range(2 * lanes):
                weights[d, np.uintp(2 * lanes * l + i)] = inverse[d, i]
        for i in range(z.shape[1]):
            z[d, i] *= weights[d, i]
    for values in cp, q, search:
        _clear(values)
    old = np.float32(np.inf)
    for _ in range(_MOST_STEPS):
        _mix(flat, unmixing, residual)
        _clear(x)
        add_filtered(cells, first_data, devices, heard, first, beams, adjoint)
        for u in range(count):
            for i in range(x.shape[1]):
                matched[u, i] = x[u, i]
            for l in range(bins):
                variance = variances[u, l]
                for i in range(2 * lanes):
                    x[u, np.uintp(2 * lanes * l + i)] *= variance
        _clear(flat.view(np.float32))
        add_filtered(heard, first, beams, cells, first_data, devices, forward)
        _mix(image, mixing, flat)
        norm = curvature = np.float32(0)
        for d in range(size):
            for i in range(z.shape[1]):
                norm += z[d, i] * (cz[d, i] + z[d, i])
        if not norm > 0:
            break
        keep, old = norm / old, norm
        for d in range(size):
            for i in range(z.shape[1]):
                cp[d, i] = cz[d, i] + z[d, i] + keep * cp[d, i]
                curvature += cp[d, i] * weights[d, i] * cp[d, i]
        length, settled = norm / curvature, True
        for u in range(count):
            moved = total = np.float32(0)
            for i in range(x.shape[1]):
                direction = matched[u, i] + keep * search[u, i]
                value = q[u, i] + length * direction
                search[u, i], q[u, i] = direction, value
                moved, total = moved + direction * direction, total + value * value
            settled &= length * length * moved <= tolerance * total
        if settled:
            break
        for d in range(size):
            for i in range(z.shape[1]):
                z[d, i] -= length * weights[d, i] * cp[d, i]
    return solution


@inner
def _mix(out: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> None:
    mix(out, matrix, rows)


@inner
def _clear(values: np.ndarray) -> None:
    for row in range(len(values)):
        for i in range(values.shape[1]):
            values[row, i] = 0

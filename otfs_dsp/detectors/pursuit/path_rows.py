"""Paths as the fit holds them: rows of (Re g, Im g, nu, d, rate), in the units of a `Window`.

The gain g and the Doppler nu are those at the window's centre, and d is the delay in samples.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from otfs_dsp.channel import delay_taps
from otfs_dsp.detectors.pursuit.window import Window
from otfs_dsp.devices import Path
from otfs_dsp.kernels.jit import inlined, inner
from otfs_dsp.kernels.products import squared
from otfs_dsp.link import Link

REAL, IMAGINARY, DOPPLER, DELAY, RATE = range(5)
COLUMNS = 5
MARGIN = 2
"""How many taps a delay may lie outside 0..Mg, since a frame's start is known only to a tap or so."""

at_run_time = cast(Callable[[int], int], np.intp)
"""Hides a constant argument from Numba, which would otherwise compile the function again for each value."""


def physical_paths(
    link: Link, window: Window, rows: np.ndarray, scale: float, direction: tuple[float, float]
) -> list[Path]:
    """Rows as paths in seconds and hertz, with their gains times `scale`."""
    bin_hz = link.doppler_bin_hz
    paths = []
    for real, imaginary, doppler, delay, rate in rows.tolist():
        u = (delay - window.centre) / window.frame  # when the frame's start arrives, which is a Path's origin of time
        gain = complex(real, imaginary) * cmath.rect(scale, 2 * math.pi * (doppler + rate * u / 2) * u)
        paths.append(Path(delay / link.sample_rate, (doppler + rate * u) * bin_hz, gain, direction, rate * bin_hz**2))
    return paths


def rows_of(link: Link, window: Window, paths: Sequence[Path], scale: float) -> np.ndarray:
    """The inverse of `physical_paths`, but with the first path's Doppler rate for all."""
    bin_hz = link.doppler_bin_hz
    rate = paths[0].doppler_rate_hz_s / bin_hz**2
    rows = []
    for path in paths:
        delay = delay_taps(link, path)
        seconds = (window.centre - delay) / link.sample_rate
        doppler_hz = path.doppler_hz + path.doppler_rate_hz_s * seconds
        gain = path.gain * cmath.rect(1 / scale, math.pi * (path.doppler_hz + doppler_hz) * seconds)
        rows.append((gain.real, gain.imag, doppler_hz / bin_hz, min(max(delay, -MARGIN), window.guard + MARGIN), rate))
    return np.array(rows)


@inlined
def gain_of(paths: np.ndarray, p: int) -> complex:
    """g of path p."""
    return complex(paths[p, REAL], paths[p, IMAGINARY])


@inlined
def set_gain(paths: np.ndarray, p: int, gain: complex) -> None:
    """Give path p this g."""
    paths[p, REAL] = gain.real
    paths[p, IMAGINARY] = gain.imag


@inlined
def power_of(paths: np.ndarray, p: int) -> float:
    """The squared magnitude of path p's gain."""
    return squared(gain_of(paths, p))


@inner
def strongest_of(paths: np.ndarray) -> int:
    """The row of the largest gain; of equals, the first."""
    strongest = 0
    for p in range(len(paths)):
        if power_of(paths, p) > power_of(paths, strongest):
            strongest = p
    return strongest


@inner
def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The rows of both, in a new array. NumPy's own function would take longer to compile."""
    rows = np.empty((len(first) + len(second), COLUMNS))
    for p in range(len(rows)):
        for i in range(COLUMNS):
            rows[p, i] = first[p, i] if p < len(first) else second[p - len(first), i]
    return rows


@inner
def shifted(paths: np.ndarray, column: int, change: float) -> np.ndarray:
    """A copy of the paths, with `change` added to one column."""
    rows = joined(paths, paths[:0])
    for p in range(len(rows)):
        rows[p, column] += change
    return rows

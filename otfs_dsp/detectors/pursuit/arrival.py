"""What `pursuit` takes the pilot window apart into: arrivals, and the residual that they leave."""

from typing import NamedTuple

import numpy as np

from otfs_dsp.detectors.pursuit.window import Window
from otfs_dsp.kernels.jit import inner
from otfs_dsp.kernels.products import adjoint_product
from otfs_dsp.spatial.direction import Beams


class Unexplained(NamedTuple):
    """What no arrival explains, and what is known about it."""

    cells: np.ndarray
    """[antenna, cell], changed in place."""
    window: Window
    beams: Beams
    floor: float
    """The least noise variance to believe."""
    crossing: float
    """Samples in a cycle of the carrier, or 0 if the link is not wideband."""


class Arrival(NamedTuple):
    """One device's paths from one direction: the sum over q of signatures[q, antenna] waveforms[q, cell].

    There is one term, unless the link is wideband. Each antenna then has the waveform a little late, and the terms are
    the Taylor series in that delay.
    """

    paths: np.ndarray
    """As `path_rows` has them."""
    waveforms: np.ndarray
    """[q, cell]."""
    signatures: np.ndarray
    """[q, antenna]; the first has unit norm."""
    direction: tuple[float, float]
    lead: float
    """How many samples sooner it is at the array's centre than at its origin."""
    measured: np.ndarray
    """[antenna]: the correlation of the unit-norm waveform with the input, less the other arrivals."""


@inner
def correlation(cells: np.ndarray, waveforms: np.ndarray, signatures: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Each antenna's correlation with `vector` [1, cell], once these terms of an arrival are put back: [1, antenna]."""
    result = np.empty((len(cells), 1), np.complex64)
    adjoint_product(result, cells, vector, False)
    shares = np.empty((len(waveforms), 1), np.complex64)
    adjoint_product(shares, waveforms, vector, False)
    for q in range(len(waveforms)):
        for a in range(len(cells)):
            result[a, 0] += shares[q, 0] * signatures[q, a]
    return result.reshape(1, len(cells))

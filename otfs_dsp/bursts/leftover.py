"""Power that is left when all that could be found has been cancelled: a crowd too dense to part, or a stranger.

It is the greatest lambda of R v = lambda R0 v, for the residual's covariance R and the noise's R0.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from otfs_dsp.bursts.burst import Burst
from otfs_dsp.link import Link
from otfs_dsp.metrics import energy
from otfs_dsp.spatial.covariance import eigen_falling, whitener
from otfs_dsp.spatial.direction import fit_direction
from otfs_dsp.sync.search_effort import code_snr

# All are judgements.
_BURSTS_WORTH = 4  # the leftover must be as strong as this many that just decode, and as the noise
_UNCANCELLED = 0.03  # of a decoded burst's power: what a cheap radio's faults may leave of it
_FAILED = 2.0  # times the power of a burst that is reported as failed, whose channel is poorly known


class Leftover(NamedTuple):
    """In the frame time from the stream's sample `first`. `snr` is that of a sample of the link, in its own beam."""

    first: int
    snr: float
    direction: tuple[float, float]


def find_leftover(
    link: Link, ratio: int, first: int, measured: np.ndarray, noise: np.ndarray, bursts: Iterable[Burst]
) -> Leftover | None:
    """What stands out in a `measured` covariance, if it is more than the `bursts` found there account for."""
    to_white = whitener(*eigen_falling(noise))
    powers, axes = eigen_falling(to_white.conj().T @ measured @ to_white)
    floor = max(powers[len(powers) // 2], 1) if len(powers) > 1 else 1  # a step in gain raises all alike
    snr = ratio * (powers[0] / floor - 1)
    if not snr > max(_BURSTS_WORTH * code_snr(link), 1):
        return None
    signature = noise @ to_white @ axes[:, 0]
    if (powers[0] - floor) * energy(signature) < sum(map(_accounted_for, bursts)):
        return None
    return Leftover(first, float(snr), fit_direction(link, signature)[0])


def _accounted_for(burst: Burst) -> float:
    if burst.payload is not None:
        return _UNCANCELLED * burst.power
    return _FAILED * burst.sinr * burst.noise if burst.is_certain else 0.0

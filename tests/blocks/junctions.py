import numpy as np

from blocks import Domain, Frame
from otfs_dsp import Link

TINY = Link(delay_bins=8, doppler_bins=2, cyclic_prefix=2, pilot_bins=3, guard_bins=1, devices=3, array=(1, 2))


def frame(number, **more):
    """Its samples are its number."""
    return Frame(TINY, Domain.ANTENNA_IQ, np.full((20, 2), number), number, 20 * number, **more)

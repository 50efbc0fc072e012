"""The pilots: known cells of the delay-Doppler grid, by which a receiver finds a device and measures its channel."""

from functools import lru_cache

import numpy as np

from otfs_dsp.link import Link
from otfs_dsp.memory_limit import check_frames_fit
from otfs_dsp.modulation import modulation_of


@lru_cache(maxsize=4)
def pilot_grids(link: Link) -> np.ndarray:
    """Every pilot of a link: read-only complex [pilot, l < Mt, k].

    A standard pilot has a mean power of 1 / (Mt N) in each cell, and is as the link's modulation defines it.
    """
    if link.pilots is not None:
        return link.pilots
    check_frames_fit(link)
    table = np.stack([modulation_of(link).pilot_grid(pilot) for pilot in range(link.air.devices)])
    table.flags.writeable = False
    return table

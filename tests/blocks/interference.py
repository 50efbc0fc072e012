from dataclasses import replace

import numpy as np

from otfs_dsp.metrics import decibels, energy
from tests.support import SMALL

LINK = replace(SMALL, doppler_bins=19, array=(2, 2), max_doppler_hz=5e3)


ONE = replace(LINK, array=(1, 1))


T, RATE, DEVICE = LINK.frame_samples, LINK.sample_rate, 1 / np.sqrt(LINK.pilot_cells)


WAVE = np.exp(1j * np.pi * np.array([0, -0.5, 0.3, -0.2]))  # from (0.3, -0.5)


def left_db(mended, clean):
    return decibels(energy(mended - clean) / energy(clean))


def turning(cycles):
    return np.exp(2j * np.pi * np.cumsum(cycles))[:, None]

import numpy as np

from tests.support import SMALL

T = SMALL.frame_samples


def joined(frames):
    return np.vstack([frame.samples for frame in frames])

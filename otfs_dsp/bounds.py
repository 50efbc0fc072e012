"""How well any estimator could do on one frame. Each bound is an NMSE, as a ratio."""

from collections.abc import Sequence

import numpy as np

from otfs_dsp.channel import angle_channel
from otfs_dsp.devices import Device
from otfs_dsp.link import Link


def support_bound(link: Link, truth: Sequence[Device], noise_variance: float) -> float:
    """For an estimator that takes each coefficient of H on its own, and knows the support.

    Leakage leaves no coefficient of an occupied tap exactly zero, so "the support" is taken in its most generous sense:
    the power |h|^2 of each one. With no interference and no phase ramp, the error of each is then
    |h|^2 sigma^2 / (|h|^2 + sigma^2).
    """
    error = power = 0.0
    for device in truth:
        powers = np.abs(angle_channel(link, device.paths)).astype(float) ** 2
        error += (powers * noise_variance / (powers + noise_variance)).sum()
        power += powers.sum()
    return error / power


def parametric_bound(link: Link, truth: Sequence[Device], noise_variance: float) -> float:
    """For an unbiased estimator of the physical parameters, each of which costs sigma^2 / 2.

    A device has a direction cosine for each axis of the array, and a complex gain and a Doppler for each path. With
    four paths and unit power that is 7 sigma^2 / (Ny Nz).
    """
    axes = int(np.linalg.matrix_rank(link.places - link.places[0], 1e-6))
    parameters = sum(axes + 3 * len(device.paths) for device in truth)
    power = link.antennas * sum(abs(path.gain) ** 2 for device in truth for path in device.paths)
    return parameters * noise_variance / 2 / power

"""How much the devices of one frame could deliver between them, with any code and any receiver."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from otfs_dsp.angle import steering
from otfs_dsp.devices import Device
from otfs_dsp.errors import InputError
from otfs_dsp.link import Link
from otfs_dsp.modulation import modulation_of
from otfs_dsp.sensitivity import payload_limit

# At how many places in the band, and in the frame, the channel is sampled. Both are judgements.
_FREQUENCIES = 32
_TIMES = 3


def sum_capacity(link: Link, truth: Sequence[Device], noise_variance: float) -> float:
    """The sum capacity in bits a data cell, averaged over the band and the frame.

        log2 det(I + H^H H / (Mt N sigma^2))

    H [antenna, device] is the channel at one frequency and time, which the receiver is taken to know.
    """
    frequencies = ((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES - 0.5) * link.sample_rate
    times = (np.arange(_TIMES) + 0.5) / _TIMES * link.frame_samples / link.sample_rate
    channel = np.zeros((_TIMES, _FREQUENCIES, link.antennas, len(truth)), complex)
    for u, device in enumerate(truth):
        for path in device.paths:
            cycles = path.doppler_hz * (times[:, None] - path.delay_s) - frequencies * path.delay_s
            gains = path.gain * np.exp(2j * np.pi * cycles)
            channel[..., u] += np.multiply.outer(gains, steering(link, path.direction).ravel())
    if len(truth) > link.antennas:  # the determinant is the same either way round
        channel = channel.swapaxes(2, 3)
    gram = channel.conj().swapaxes(2, 3) @ channel / (link.pilot_cells * noise_variance)
    return float(np.linalg.slogdet(np.eye(gram.shape[2]) + gram).logabsdet.mean() / np.log(2))


def bits_a_cell(link: Link) -> float:
    """What one device carries in a data cell, its packet's header and CRC included."""
    return float(modulation_of(link).bits_a_cell * Fraction(link.code_rate))


def ebn0_over_snr_db(link: Link) -> float:
    """Eb/N0 over the paper's SNR. Eb is a whole frame's energy at all the antennas, for each bit of a full payload.

    A sample has the power 1 / (Mt N), and N0 is 1 / (M N snr). With shared pilots, the payload includes the id.
    """
    bits = 8 * payload_limit(link.air)
    if bits <= 0:
        raise InputError("this link has no room for a payload, and so no Eb/N0")
    return 10 * math.log10(link.antennas * link.frame_samples * link.delay_bins / link.pilot_bins / bits)

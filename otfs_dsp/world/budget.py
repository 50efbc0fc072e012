"""A link budget: from a device's power to the paper's SNR, and the SNR that the receiver needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from otfs_dsp.errors import InputError, check_number, make_plain
from otfs_dsp.link import SPEED_OF_LIGHT, Link
from otfs_dsp.sensitivity import threshold_db
from otfs_dsp.sync.search_effort import search_cost_db

_BOLTZMANN = 1.380649e-23  # J / K
_NOTHING_USEFUL = 1e-10  # a share of the power that stands for none, and can still be printed in decibels
_ESTIMATION_DB = 0.6  # what fitting the paths costs, against knowing them, as measured with `pursuit`


@dataclass(frozen=True, kw_only=True)
class LinkBudget:
    """What a device radiates, and what one element of the array makes of it.

    Attributes:
        power_dbm: the device's mean power during a frame.
        device_gain_dbi: of its antenna, in every direction.
        element_gain_dbi: of one element of the array, straight down.
        element_pattern: q, for a gain that falls as cos^q of the angle from straight down; 0 is no fall. Or a table
            of [degrees, dB over `element_gain_dbi`] that starts at 0 degrees, joined by lines and level past its end.
        noise_temperature_k: of one element's antenna and receiver together.
        loss_db: all else, such as polarisation and the atmosphere.

    >>> round(LinkBudget().snr_db(Link(), range_m=600e3), 1)
    -38.7
    """

    power_dbm: float = 23.0
    device_gain_dbi: float = 0.0
    element_gain_dbi: float = 5.0
    element_pattern: float | Sequence[Sequence[float]] = 1.0
    noise_temperature_k: float = 460.0
    loss_db: float = 0.0

    def __post_init__(self) -> None:
        make_plain(self, LinkBudget)
        check_number("power_dbm", self.power_dbm, -50, 100)
        check_number("device_gain_dbi", self.device_gain_dbi, -50, 80)
        check_number("element_gain_dbi", self.element_gain_dbi, -50, 80)
        check_number("noise_temperature_k", self.noise_temperature_k, 1, 1e6)
        check_number("loss_db", self.loss_db, 0, 100)
        if isinstance(self.element_pattern, list | tuple):
            _check_table(self.element_pattern)
        else:
            check_number("element_pattern", self.element_pattern, 0, 100)

    def pattern_db(self, off_nadir_deg: float) -> float:
        """The element's gain in a direction, over `element_gain_dbi`."""
        if isinstance(self.element_pattern, Sequence):
            angles, gains = np.transpose(self.element_pattern)
            return float(np.interp(off_nadir_deg, angles, gains))
        return self.element_pattern * _db(math.cos(math.radians(off_nadir_deg)))

    def signal_dbm(self, link: Link, range_m: float) -> float:
        """The power out of one element, from a device straight below it."""
        gains = self.device_gain_dbi + self.element_gain_dbi
        return self.power_dbm + gains - path_loss_db(link, range_m) - self.loss_db

    def noise_dbm(self, link: Link) -> float:
        """k T M df: the noise of one element. The matched filter passes as much at any roll-off."""
        return _db(1e3 * _BOLTZMANN * self.noise_temperature_k * link.sample_rate)

    def snr_db(self, link: Link, range_m: float) -> float:
        """The paper's SNR of a device straight below the array. `pattern_db` is to be added for any other."""
        return self.signal_dbm(link, range_m) - self.noise_dbm(link) - sample_gain_db(link)


def path_loss_db(link: Link, range_m: float) -> float:
    """(4 pi range / wavelength)^2, the loss of free space."""
    return 2 * _db(4 * math.pi * range_m * link.carrier_hz / SPEED_OF_LIGHT)


def sample_gain_db(link: Link) -> float:
    """M / Mt: how far the SNR of a sample is above the paper's. Its power is 1 / (Mt N), its noise 1 / (M N snr)."""
    return _db(link.delay_bins / link.pilot_bins)


def required_snr_db(link: Link) -> float:
    """The paper's SNR at which a device loses 2% of its packets, with no fading and a beam of its own.

    It is the code's threshold, plus what it costs to find the burst and to estimate its channel.
    """
    return _required_cell_db(link) + search_cost_db(link) - sample_gain_db(link) - _db(link.antennas)


def distortion_loss_db(link: Link, gain: float) -> float:
    """How much more power a device needs, if only gain^2 of it is undistorted and the rest acts as noise.

    No beam parts that noise from the signal. So a code that needs the SNR g has only gain^2 - g (1 - gain^2) of use.
    """
    useful = gain**2 - 10 ** (_required_cell_db(link) / 10) * (1 - gain**2)
    return -_db(max(useful, _NOTHING_USEFUL)) + 0.0


def pilot_energy_db(link: Link) -> float:
    """A whole pilot's energy over the noise density, across the array, at the SNR that the decoder needs."""
    return _required_cell_db(link) + _db(link.pilot_cells)


def _required_cell_db(link: Link) -> float:
    return threshold_db(link) + _ESTIMATION_DB


def _db(ratio: float) -> float:
    return 10 * math.log10(ratio)


def _check_table(table: Sequence[Sequence[float]]) -> None:
    if not table or not all(isinstance(row, list | tuple) and len(row) == 2 for row in table):
        raise InputError(f"element_pattern must be a number, or a list of [degrees, dB], not {table!r:.40}")
    angles = [check_number("an angle of element_pattern", angle, 0, 180) for angle, _ in table]
    gains = [check_number("a gain of element_pattern", gain, -200, 50) for _, gain in table]
    if angles[0] != 0 or gains[0] != 0 or any(first >= second for first, second in pairwise(angles)):
        raise InputError("element_pattern must start at [0, 0], which is element_gain_dbi, and its angles must rise")

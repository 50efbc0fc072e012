"""A model of an FSK radio chip that shares no code with the product: bytes in, IQ out."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

POINTS = 24  # in each bit


@dataclass(frozen=True)
class Chip:
    """By default it is ideal.

    The `ramp` of the power at each end is in bits. The synthesiser's phase noise is flat up to 10 kHz from the carrier,
    and its flicker near the carrier is a random walk of this Lorentzian linewidth. At key-up the carrier is `pull_hz`
    off, and settles with a time constant of 5 ms; it also drifts steadily.
    """

    bt: float = 0.5
    index: float = 0.5
    preamble: bytes = b""
    ramp: float = 0
    phase_noise_deg: float = 0
    linewidth_hz: float = 0
    pull_hz: float = 0
    drift_hz_s: float = 0

    def send(self, data, bit_rate, times, rng):
        """The signal at `times`, which are in bits from the start of the first bit of `data`."""
        margin = 4 + round(self.ramp)
        bits = np.unpackbits(np.frombuffer(self.preamble + data, np.uint8))
        levels = np.repeat(np.pad(2.0 * bits - 1, margin), POINTS)
        deviation = POINTS * np.sqrt(np.log(2)) / (2 * np.pi * self.bt)
        phase = np.pi * self.index * np.cumsum(gaussian_filter1d(levels, deviation)) / POINTS
        seconds = np.arange(len(phase)) / POINTS / bit_rate
        phase += 2 * np.pi * (self.drift_hz_s * seconds**2 / 2 - self.pull_hz * 5e-3 * np.exp(-seconds / 5e-3))
        if self.linewidth_hz:
            phase += np.cumsum(rng.normal(0, np.sqrt(2 * np.pi * self.linewidth_hz * seconds[1]), len(phase)))
        if self.phase_noise_deg:
            noise = gaussian_filter1d(rng.standard_normal(len(phase)), 1 / (2 * np.pi * 10e3 * seconds[1]))
            phase += np.radians(self.phase_noise_deg) * noise / noise.std()
        since_on = times + 8 * len(self.preamble)
        power_up = np.clip(1 + np.minimum(since_on, len(bits) - since_on) / max(self.ramp, 1e-9), 0, 1)
        return power_up * np.exp(1j * np.interp(since_on, np.arange(1, len(phase) + 1) / POINTS - margin, phase))

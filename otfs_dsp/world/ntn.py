"""The NTN-TDL channel models of 3GPP TR 38.811, Tables 6.9.2-1 to 6.9.2-4."""

import numpy as np

# Each tap: its delay over the RMS delay spread, its power in dB, and whether it is a line of sight (or else Rayleigh).
PROFILES: dict[str, list[tuple[float, float, bool]]] = {
    "ntn-tdl-a": [(0, 0, False), (1.0811, -4.675, False), (2.8416, -6.482, False)],
    "ntn-tdl-b": [(0, 0, False), (0.7249, -1.973, False), (0.7410, -4.332, False), (5.7392, -11.914, False)],
    "ntn-tdl-c": [(0, -0.394, True), (0, -10.618, False), (14.8124, -23.373, False)],
    "ntn-tdl-d": [(0, -0.284, True), (0, -11.991, False), (0.5596, -9.887, False), (7.3340, -16.771, False)],
}


def draw_taps(profile: str, delay_spread_s: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """One realisation: each tap's delay in seconds, and its gain. The mean powers sum to 1; the tables' do not."""
    delays, decibels, direct = np.array(PROFILES[profile]).T
    powers = 10 ** (decibels / 10)
    rayleigh = (rng.standard_normal(len(powers)) + 1j * rng.standard_normal(len(powers))) / np.sqrt(2)
    fading = np.where(direct, np.exp(2j * np.pi * rng.random(len(powers))), rayleigh)
    return delays * delay_spread_s, fading * np.sqrt(powers / powers.sum())

"""From a frame and its devices' paths to their payloads, by turbo equalisation with cancellation.

Each round separates the devices that are still undecoded, and decodes them softly. A packet that passes its CRC is
cancelled exactly; one that fails is cancelled as far as the decoder believes it. That parts devices sharing a beam.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otfs_dsp.devices import Device
from otfs_dsp.kernels.dft import dft_matrix
from otfs_dsp.link import Link
from otfs_dsp.packets.equaliser import Equaliser
from otfs_dsp.packets.packet import ReceivedPacket, payload_limit

_MOST_ROUNDS = 12
_CLEAN = 0.1  # cells this free of noise that fail the CRC hold no packet
_PROGRESS = 0.02  # the least drop in some device's variance that is worth another round
_CAUTION = 0.45  # the ratios that go round the loop are too sure of themselves, and would lock in wrong bits


@dataclass(frozen=True)
class Decoded:
    """One device's payload (None if it failed its CRC), and its equalised data cells [data bin, k] at unit power."""

    payload: bytes | None
    cells: np.ndarray


def decode_frame(link: Link, grid: np.ndarray, devices: Sequence[Device]) -> dict[int, Decoded]:
    """Decode the frame [l, k, ay, az], by device id. A device with no path, or a link with no packet, gives nothing."""
    devices = [device for device in devices if device.paths and device.strongest.gain]
    if not devices or payload_limit(link) < 0:
        return {}
    equaliser = Equaliser(link, grid, devices)
    to_doppler, to_symbols = dft_matrix(link.doppler_bins), dft_matrix(link.doppler_bins, +1)
    means = np.zeros((len(devices), link.doppler_bins, link.data_bins), np.complex64)
    variances = np.ones(len(devices))
    results = {}
    for _ in range(_MOST_ROUNDS):
        estimates, noises = equaliser.estimate(means, variances)
        before, packets = variances.copy(), {}
        for i in np.flatnonzero(variances):
            device, cells = devices[i].id, (to_doppler @ estimates[i]).T
            packets[i] = ReceivedPacket(link, device, cells * np.float32(_CAUTION * np.sqrt(8) / noises[i]))
            results[device] = Decoded(packets[i].payload, cells)
            variances[i] *= packets[i].payload is None and noises[i] > _CLEAN
        if not variances.any():
            break
        for i, packet in packets.items():
            belief = packet.mean_cells(coded=bool(variances[i]))
            means[i] = to_symbols @ belief.T
            variances[i] = max(1 - np.mean(np.abs(belief) ** 2), 0.01) if variances[i] else 0
        if (before - variances).max() < _PROGRESS:
            break
    return results

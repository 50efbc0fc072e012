"""From a frame and its devices' paths to their payloads, by turbo equalisation with cancellation.

Each round separates the devices that are still undecoded, and decodes them softly. A packet that passes its CRC is
cancelled exactly; one that fails is cancelled as far as the decoder believes it. That parts devices sharing a beam.

The two halves pass each other only what is new (expectation propagation): if cells z in noise of variance t decode to
means x of variance v, the equaliser is given (x - z v / t) / (1 - v / t), of variance v / (1 - v / t).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otfs_dsp.devices import Device
from otfs_dsp.errors import InputError
from otfs_dsp.link import Link
from otfs_dsp.packets.equaliser import Equaliser, local_power
from otfs_dsp.packets.packet import ReceivedPacket, payload_limit

_MOST_ROUNDS = 100
_PROGRESS = 0.01
_NEARLY = 0.1  # the variance of decoded cells below which the right codeword may be among the likeliest few
_LEAST_VARIANCE = 0.005
_DAMPING = 0.0
_CAUTION = 1.0


@dataclass(frozen=True)
class Decoded:
    """What became of one device's data cells, which are [data bin, k] at unit power.

    Attributes:
        payload: None if it failed its CRC.
        cells: as equalised.
        means: the decoder's soft means of the cells if the CRC failed, and otherwise None.
    """

    payload: bytes | None
    cells: np.ndarray
    means: np.ndarray | None = None


def decode_frame(
    link: Link, grid: np.ndarray, devices: Sequence[Device], weights: np.ndarray | None = None
) -> dict[int, Decoded]:
    """Decode the frame [l, k, ay, az], by device id. A device with no path, or a link with no packet, gives nothing.

    `weights` [n] is each symbol's relative precision, 1 / noise variance, where that is known.
    """
    if weights is not None:
        weights = _checked(link, weights)
    devices = [device for device in devices if device.paths and device.strongest.gain]
    if not devices or payload_limit(link) < 0:
        return {}
    equaliser = Equaliser(link, grid, devices, weights)
    means = np.zeros((len(devices), link.data_bins, link.doppler_bins), np.complex64)
    variances = np.ones(means.shape[:2], np.float32)
    waiting, results = np.arange(len(devices)), {}
    doubts: list[float] = []
    for _ in range(_MOST_ROUNDS):
        cells, noises = (values[waiting] for values in equaliser.estimate(means, variances))
        llrs = cells * (_CAUTION * 8**0.5 / noises)[:, :, None]
        packets = [ReceivedPacket(link, devices[i].id, ratios) for i, ratios in zip(waiting, llrs, strict=True)]
        if all(packet.payload is not None for packet in packets):
            return results | {devices[i].id: Decoded(packets[j].payload, cells[j]) for j, i in enumerate(waiting)}
        beliefs = np.array([packet.mean_cells() for packet in packets])
        left = np.maximum(1 - local_power(link, beliefs), 0)
        for j, (i, packet) in enumerate(zip(waiting, packets, strict=True)):
            if packet.payload is None and left[j].mean() < _NEARLY:
                packet.search()
                if packet.payload is not None:
                    beliefs[j] = packet.mean_cells()
            results[devices[i].id] = Decoded(packet.payload, cells[j], beliefs[j] if packet.payload is None else None)
        failed = np.array([packet.payload is None for packet in packets])
        means[waiting[~failed]], variances[waiting[~failed]] = beliefs[~failed], 0
        waiting, cells, noises, beliefs, left = (part[failed] for part in (waiting, cells, noises, beliefs, left))
        doubts.append(float(left.mean(axis=1).sum()))
        if not len(waiting) or (len(doubts) > 2 and doubts[-1] > doubts[-3] - _PROGRESS * len(waiting) ** 0.5):
            break
        shares = np.minimum(left / noises, 0.9)
        fresh = (beliefs - shares[:, :, None] * cells) * (1 / (1 - shares))[:, :, None]
        means[waiting] += (1 - _DAMPING) * (fresh - means[waiting])
        spread = np.sqrt(np.clip(left / (1 - shares), _LEAST_VARIANCE, 1))
        variances[waiting] = (_DAMPING * np.sqrt(variances[waiting]) + (1 - _DAMPING) * spread) ** 2
    return results


def _checked(link: Link, weights: np.ndarray) -> np.ndarray:
    weights = np.asarray(weights, float)
    if weights.shape != (link.doppler_bins,) or not (weights.min() >= 0 and 0 < weights.max() < np.inf):
        raise InputError(f"weights must be {link.doppler_bins} finite numbers, none negative and not all zero")
    return weights

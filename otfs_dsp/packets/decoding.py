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
from otfs_dsp.metrics import energy
from otfs_dsp.packets.equaliser import Equaliser, row_means, scale_rows, smoothed
from otfs_dsp.packets.packet import ReceivedPacket, payload_limit, threshold_db

_MOST_ROUNDS = 100
_PROGRESS = 0.01  # the least drop in the total variance in two rounds, for one device, that is worth another
_ROUGH, _FINE = 5e-2, 3e-3  # the equaliser's tolerances: most packets need no better than the first
_LEAST_VARIANCE = 0.005
_HOPELESS = 3.0  # times the noise at which half the packets are lost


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
    link: Link, grid: np.ndarray, devices: Sequence[Device], weights: np.ndarray | None = None, *, precise: bool = False
) -> dict[int, Decoded]:
    """Decode the frame [l, k, ay, az], by device id. A device with no path, or a link with no packet, gives nothing.

    `weights` [n] is each symbol's relative precision, 1 / noise variance, where that is known. The cells are equalised
    only as well as decoding needs, unless they are to be `precise`, as for a picture.
    """
    if weights is not None:
        weights = _checked(link, weights)
    devices = [device for device in devices if device.paths and device.strongest.gain]
    if not devices or payload_limit(link) < 0:
        return {}
    equaliser, hopeless = Equaliser(link, grid, devices, weights), _HOPELESS * 10 ** (-threshold_db(link, 0.5) / 10)
    means = np.zeros((len(devices), link.data_bins, link.doppler_bins), np.complex64)
    variances = np.ones(means.shape[:2], np.float32)
    waiting, totals, results = list(range(len(devices))), [len(devices)] * 2, {}
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        cells, noises = equaliser.estimate(
            means if results else None, variances, _FINE if results or precise else _ROUGH
        )
        precisions = 1 / noises
        llrs, snrs = scale_rows(cells, 8**0.5 * precisions), precisions.sum(axis=1) / link.data_bins
        packets = {i: ReceivedPacket(link, devices[i].id, llrs[i], snrs[i] * hopeless > 1) for i in waiting}
        results |= {devices[i].id: Decoded(packet.payload, cells[i]) for i, packet in packets.items()}
        failed = [i for i in waiting if packets[i].payload is None]
        if not failed:
            break
        beliefs = np.zeros_like(means)
        beliefs[waiting] = [packet.mean_cells() for packet in packets.values()]
        means[waiting], variances[waiting] = beliefs[waiting], 0
        means[failed], variances[failed] = _news(link, cells[failed], noises[failed], beliefs[failed])
        totals.append(float(variances.sum()) / link.data_bins)
        best = equaliser.best_snrs[failed]
        stuck = totals[-1] > totals[-3] - _PROGRESS * len(failed) ** 0.5 or not rounds_left
        stuck |= not ((best > 1.05 * snrs[failed]) & (best * hopeless > 2)).any()
        for i in failed:
            if stuck or len(failed) == 1:
                packets[i].search(1 - energy(beliefs[i]) / beliefs[i].size)
            if packets[i].payload is not None:
                means[i], variances[i] = packets[i].mean_cells(), 0
            results[devices[i].id] = Decoded(packets[i].payload, cells[i], beliefs[i] if variances[i, 0] else None)
        waiting = [i for i in failed if packets[i].payload is None]
        if not waiting or (stuck and waiting == failed):
            break
    return results


def _news(link: Link, cells: np.ndarray, noises: np.ndarray, beliefs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances that the code adds to `cells` in `noises`, to make `beliefs`.

    v / t is never above 0.5, even for uncoded QPSK.
    """
    doubts = np.maximum(1 - row_means(beliefs, beliefs), 0)
    shares = np.minimum(smoothed(link, doubts / noises), 0.5)
    means = scale_rows(beliefs - scale_rows(cells, shares), 1 / (1 - shares))
    return means, np.clip(shares * noises / (1 - shares), _LEAST_VARIANCE, 1)


def _checked(link: Link, weights: np.ndarray) -> np.ndarray:
    weights = np.asarray(weights, float)
    if weights.shape != (link.doppler_bins,) or not (weights.min() >= 0 and 0 < weights.max() < np.inf):
        raise InputError(f"weights must be {link.doppler_bins} finite numbers, none negative and not all zero")
    return weights

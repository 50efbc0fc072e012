"""Bit errors against the truth. A bit that was not given at all counts as half an error, as a guess would."""

from collections.abc import Sequence

import numpy as np

from otfs_dsp.devices import Device
from otfs_dsp.link import Link
from otfs_dsp.metrics import Score
from otfs_dsp.modulation import modulation_of
from otfs_dsp.packets.equaliser import Equaliser
from otfs_dsp.packets.packet import encode_packet
from otfs_dsp.packets.turbo import FINE
from otfs_dsp.shared_pilots import to_air


def cell_errors(link: Link, grid: np.ndarray, truth: Sequence[Device], found: Sequence[Device]) -> Score:
    """Of the coded bits in the data cells of a `grid` [l, k, ay, az]: after linear MMSE, and before any decoding."""
    heard = [to_air(link, device) for device in found if device.paths and device.strongest.gain]
    estimates = {}
    if heard and link.data_bins:
        variances = np.ones((len(heard), link.data_bins), np.float32)
        cells, _ = Equaliser(link.air, grid, heard).estimate(None, variances, FINE)
        estimates = {device.id: own for device, own in zip(heard, cells, strict=True)}
    to_places = modulation_of(link.air).to_places
    total = Score()
    for device in (to_air(link, device) for device in truth):
        if device.payload is not None:
            sent = to_places(device.id, encode_packet(link.air, device.id, device.payload))
            got = to_places(device.id, estimates[device.id]) if device.id in estimates else np.zeros_like(sent)
            total += Score(bits=len(sent), bit_errors=float((1 - np.sign(sent * got)).sum(dtype=float) / 2))
    return total


def payload_errors(truth: Sequence[Device], found: Sequence[Device]) -> Score:
    """Of the payloads that a receiver reports."""
    payloads = {device.id: device.payload or b"" for device in found}
    total = Score()
    for device in truth:
        sent = device.payload or b""
        got = payloads.get(device.id, b"")[: len(sent)]
        wrong = (int.from_bytes(sent[: len(got)]) ^ int.from_bytes(got)).bit_count()
        total += Score(bits=8 * len(sent), bit_errors=wrong + 4 * (len(sent) - len(got)))
    return total

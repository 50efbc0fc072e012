"""From a frame and its devices' paths to their payloads, by the cheapest equaliser that will do.

Most packets need only a beam that nulls the other devices, and the direct `BeamEqualiser`. Those that fail there go on
to the joint `Equaliser`, in the loop of `turbo`.
"""

from collections.abc import Sequence

import numpy as np

from otfs_dsp.angle import angle_signatures
from otfs_dsp.devices import Device, Path
from otfs_dsp.errors import InputError
from otfs_dsp.kernels.dft import dft_matrix
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.link import Link
from otfs_dsp.packets.beam_equaliser import BeamEqualiser, suits_beam_equaliser
from otfs_dsp.packets.equaliser import Equaliser
from otfs_dsp.packets.turbo import FINE, ROUGH, Decoded, TurboDecoder
from otfs_dsp.sensitivity import payload_limit

_LOUD_SNR = 30.0  # the data of a device this strong may spill into the pilot window above the noise; a judgement
_DESIGN_SNR = 30.0  # of the weakest device, that beams are formed for: nulls no deeper than QPSK needs; a judgement


def decode_frame(
    link: Link, grid: np.ndarray, devices: Sequence[Device], weights: np.ndarray | None = None, *, precise: bool = False
) -> dict[int, Decoded]:
    """Decode the frame [l, k, ay, az], by device id. A device with no path, or a link with no packet, gives nothing.

    `weights` [n] is each symbol's relative precision, 1 / noise variance, where that is known. The cells are equalised
    only as well as decoding needs, unless they are to be `precise`, as for a picture.
    """
    symbol_weights = _symbol_weights(link, weights)
    devices = [device for device in devices if device.paths and device.strongest.gain]
    if not devices or payload_limit(link.air) < 0:
        return {}
    turbo = TurboDecoder(link, [device.id for device in devices])
    can_null = len(devices) <= link.antennas
    if not precise and can_null and all(suits_beam_equaliser(link, device) for device in devices):
        turbo.try_once(BeamEqualiser(link, _separate_beams(link, grid, devices), devices, symbol_weights))
    while turbo.waiting:
        equaliser = Equaliser(link, grid, devices, symbol_weights, turbo.means)
        before = set(turbo.waiting)
        turbo.run(equaliser, FINE if precise or turbo.results else ROUGH)
        retired = list(before.difference(turbo.waiting))
        if turbo.waiting and not (equaliser.best_snrs[retired] > _LOUD_SNR).any():
            break  # otherwise the noise is worth measuring again, without the loud devices' data
    return {device.id: turbo.results[i] for i, device in enumerate(devices)}


def decode_beam(
    link: Link, device: int, beam: np.ndarray, paths: Sequence[Path], weights: np.ndarray | None = None
) -> Decoded | None:
    """Decode one device in a beam [n, l < M] without its prefixes, on a link of one antenna that is not wideband.

    The paths' gains are in the beam's units, and `weights` is as for `decode_frame`. The result is None if there is no
    path, or the link has no room for a packet.
    """
    if beam.shape != (link.doppler_bins, link.delay_bins):
        raise InputError(f"a beam of this link has shape {link.doppler_bins, link.delay_bins}, not {beam.shape}")
    if not any(path.gain for path in paths) or payload_limit(link.air) < 0:
        return None
    sender = Device(device, tuple(paths))
    if not suits_beam_equaliser(link, sender):
        grid = (dft_matrix(link.doppler_bins) @ beam).T
        return decode_frame(link, grid[:, :, None, None], [sender], weights)[device]
    turbo = TurboDecoder(link, [device])
    turbo.run(BeamEqualiser(link, beam[None], [sender], _symbol_weights(link, weights)))
    return turbo.results[0]


def _separate_beams(link: Link, grid: np.ndarray, devices: Sequence[Device]) -> np.ndarray:
    """A beam [device, n, l] that passes each device at unit gain and nulls the others: regularised zero forcing."""
    signatures = angle_signatures(link, [device.paths[0].direction for device in devices])
    powers = np.array([abs(device.strongest.gain) ** 2 for device in devices])
    gram = signatures.conj() @ signatures.T
    ridge = np.diag(link.antennas / _DESIGN_SNR * (powers.min() / powers + 1e-4))
    inverse = np.linalg.inv(gram + ridge)
    own_gains = (inverse @ gram).diagonal()
    weights = (inverse / own_gains[:, None] @ signatures.conj()).astype(np.complex64)
    beams = weights @ np.asarray(grid, np.complex64).reshape(-1, link.antennas).T
    return dft_matrix(link.doppler_bins, +1) @ beams.reshape(len(devices), link.delay_bins, -1).swapaxes(1, 2)


def _symbol_weights(link: Link, precisions: np.ndarray | None) -> np.ndarray:
    """The amplitudes [n], of at most 1, that give symbols of these precisions the same noise."""
    if precisions is None:
        return np.ones(link.doppler_bins, np.float32)
    precisions = np.array(precisions, float)
    amplitudes = _amplitudes(precisions) if precisions.shape == (link.doppler_bins,) else None
    if amplitudes is None:
        raise InputError(f"weights must be {link.doppler_bins} finite numbers, none negative and not all zero")
    return amplitudes


@kernel
def _amplitudes(precisions: np.ndarray) -> np.ndarray | None:
    """The root of each precision over the largest, as float32; None if they make no sense."""
    largest = precisions.max()
    if not (precisions.min() >= 0 and 0 < largest < np.inf):
        return None
    amplitudes = np.empty(len(precisions), np.float32)
    for n in range(len(precisions)):
        amplitudes[n] = np.sqrt(precisions[n] / largest)
    return amplitudes

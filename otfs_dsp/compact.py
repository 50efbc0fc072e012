"""A detection that is cheap to make and to send, since its channel estimate is kept as two factors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from otfs_dsp import pulse
from otfs_dsp.angle import from_angle, to_angle
from otfs_dsp.channel import delay_doppler_response
from otfs_dsp.devices import Detection, Device, Path
from otfs_dsp.kernels.phasors import add_products
from otfs_dsp.link import Link


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CompactDetection(Detection):
    """A `Detection` whose `channel` is multiplied out when it is first asked for.

        channel[device, l, k, ay, az] = (the response of the device's paths)[l, k] to_angle(signature)[ay, az]

    Attributes:
        link: the link that the channel belongs to.
        signatures: complex64 [device, antenna]: what multiplies a device's paths, gains included, at each antenna.
            For a plane wave on a calibrated array it is the steering vector.
    """

    channel: np.ndarray = field(init=False)
    link: Link
    signatures: np.ndarray

    def __getattr__(self, name: str) -> np.ndarray:
        """Python calls this only for an attribute that has not been set, as `channel` is at first."""
        if name != "channel":
            raise AttributeError(f"a detection has no attribute {name!r}")
        channel = _multiply_out(self.link, self.devices, self.signatures)
        object.__setattr__(self, "channel", channel)
        return channel


def _multiply_out(link: Link, devices: Sequence[Device], signatures: np.ndarray) -> np.ndarray:
    channel = np.zeros((len(devices), link.pilot_bins, link.doppler_bins, *link.array), np.complex64)
    by_angle = to_angle(signatures.reshape(-1, *link.array)).reshape(len(devices), 1, link.antennas)
    for estimate, device, signature in zip(channel, devices, by_angle, strict=True):
        response = delay_doppler_response(link, device.paths).astype(np.complex64)
        add_products(estimate.reshape(-1, link.antennas), response.ravel(), signature)
    return channel


def channel_energies(
    link: Link, true: Sequence[Path], found: Sequence[Path], signature: np.ndarray
) -> tuple[float, float]:
    """The energy of a true channel H, and of its difference from a compact estimate, without multiplying either out.

    The estimate is the `found` paths, times `signature` [antenna]. Each path's share of H is an outer product over
    taps, symbols and antennas. So the inner product of two paths is the product of three short ones.
    """
    paths = [*true, *found]
    if not paths:
        return 0.0, 0.0
    table = np.array([(p.delay_s, p.doppler_hz, p.doppler_rate_hz_s, *p.direction) for p in paths])
    delays_s, dopplers_hz, rates = table.T[:3, :, None]
    directions = table[:, 3:]
    symbols_s, frequencies, to_taps, places = _tables(link)

    taps = (np.exp(-2j * np.pi * delays_s * frequencies) @ to_taps).real
    taps *= np.abs(delays_s) * link.sample_rate < link.pilot_bins
    seconds = symbols_s - delays_s
    symbols = np.exp(2j * np.pi * (dopplers_hz + rates / 2 * seconds) * seconds)
    antennas = np.exp(2j * np.pi * directions @ places.T)
    antennas[len(true) :] = -signature
    antennas *= np.array([[path.gain] for path in paths])

    gram = (taps @ taps.T) * ((symbols @ symbols.conj().T) * (antennas @ antennas.conj().T)).real / link.doppler_bins
    return float(gram[: len(true), : len(true)].sum()), max(float(gram.sum()), 0.0)


@lru_cache(maxsize=4)
def _tables(link: Link) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each symbol's time; the pulse's frequencies in Hz; what takes those to taps [frequency, l]; antennas' places."""
    symbols_s = (link.cyclic_prefix + link.symbol_samples * np.arange(link.doppler_bins)) / link.sample_rate
    cycles = np.arange(-link.pilot_bins, link.pilot_bins) / link.pilot_bins
    cycles = cycles[np.abs(cycles) <= (1 + link.rolloff) / 2]
    inverse_dft = np.exp(2j * np.pi * np.outer(cycles, np.arange(link.pilot_bins))) / link.pilot_bins
    to_taps = pulse.spectrum(link.rolloff, cycles)[:, None] * inverse_dft
    return symbols_s, cycles * link.sample_rate, to_taps, link.places


def signature_of(detection: Detection, index: int) -> np.ndarray:
    """How one of a detection's devices reaches each antenna, by its strongest delay and Doppler: [antenna]."""
    if isinstance(detection, CompactDetection):
        return detection.signatures[index]
    channel = detection.channel[index]
    cells = channel.reshape(-1, *channel.shape[2:])
    strongest = (np.abs(cells) ** 2).sum(axis=(1, 2)).argmax()
    return from_angle(cells[strongest]).ravel()

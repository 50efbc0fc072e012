"""OTFS against OFDM, uncoded, with a known channel: the stages of `otfs reproduce ofdm`. Copy it to try a waveform.

Both fill all M x N cells with Gray-coded QAM, and have the same prefix. Both receivers take off the device's common
Doppler, and equalise each subcarrier of each symbol by MMSE. It uses only the project's public names.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blocks import Block, Domain, Frame, Port
from otfs_dsp import Detection, Device, InputError, Link, Packet, demodulate, modulate, steering

_LEVELS = {4: np.array([1, -1]) / 2**0.5, 16: np.array([3, 1, -3, -1]) / 10**0.5}  # of I or Q, by its bits


class Transmitter(Block):
    """Sends random bits from each device that our transmitter made active. `order` is 4 for QPSK, or 16."""

    def __init__(self, link: Link, waveform: str, order: int, seed: int = 0) -> None:
        _check(waveform, order)
        self.input = self.output = Port(Domain.WAVEFORMS, link)
        self.link = link
        self.waveform = waveform
        self.levels = _LEVELS[order]
        self.seed = seed

    def work(self, frame: Frame) -> Iterator[Frame]:
        link = self.link
        rng = np.random.default_rng([self.seed, frame.number])
        samples = np.zeros_like(frame.samples)
        truth = []
        for device in frame.truth or ():
            labels = rng.integers(len(self.levels), size=(link.delay_bins, 2 * link.doppler_bins))
            cells = self.levels[labels].view(complex)
            grid = cells if self.waveform == "otfs" else _to_delay_doppler(cells)
            samples[:, device.id] = modulate(link, grid) / np.sqrt(link.pilot_cells)
            truth.append(replace(device, packet=Packet(_as_bytes(labels, self.levels))))
        yield frame.replace(samples=samples, truth=tuple(truth))


class Receiver(Block):
    """Receives each device alone, in its own beam. It needs `known_channel`, which gives it the paths and the noise."""

    def __init__(self, link: Link, waveform: str, order: int, noise_variance: float) -> None:
        _check(waveform, order)
        self.input = Port(Domain.ANTENNA_IQ, link)
        self.output = Port(Domain.DETECTIONS, link)
        self.link = link
        self.waveform = waveform
        self.levels = _LEVELS[order]
        self.noise = noise_variance * link.pilot_cells / link.antennas  # in a beam, over the power of a cell

    def work(self, frame: Frame) -> Iterator[Frame]:
        link = self.link
        devices = tuple(replace(each, packet=Packet(self._payload(frame, each))) for each in frame.truth or ())
        no_estimate = np.zeros((len(devices), link.pilot_bins, link.doppler_bins, *link.array))
        grid = np.zeros(Domain.DETECTIONS.shape(link))
        yield frame.replace(domain=Domain.DETECTIONS, samples=grid, detection=Detection(devices, no_estimate))

    def _payload(self, frame: Frame, device: Device) -> bytes:
        link = self.link
        common_hz = device.strongest.doppler_hz
        beam = frame.samples @ steering(link, device.strongest.direction).ravel().conj() / link.antennas
        beam = beam * np.exp(-2j * np.pi * common_hz * np.arange(link.frame_samples) / link.sample_rate)
        received = _to_time_frequency(demodulate(link, beam)) * np.sqrt(link.pilot_cells)
        response = self._response(device, common_hz)
        if self.waveform == "otfs":
            weights = response.conj() / (np.abs(response) ** 2 + self.noise)
            cells = _to_delay_doppler(weights * received) / np.mean(weights * response).real
        else:
            cells = received / response  # which is what MMSE gives once its bias is taken out
        labels = np.abs(np.ascontiguousarray(cells).view(float)[..., None] - self.levels).argmin(axis=-1)
        return _as_bytes(labels, self.levels)

    def _response(self, device: Device, common_hz: float) -> np.ndarray:
        """The sum over paths of h exp(j 2 pi ((nu - common) t - (nu + f) tau)), at each symbol's middle: [f, n]."""
        link = self.link
        middles = link.symbol_samples * np.arange(link.doppler_bins) + link.cyclic_prefix + (link.delay_bins - 1) / 2
        times = middles / link.sample_rate
        frequencies = np.fft.fftfreq(link.delay_bins, 1 / link.sample_rate)[:, None]
        cycles = [(p.doppler_hz - common_hz) * times - (p.doppler_hz + frequencies) * p.delay_s for p in device.paths]
        return np.tensordot([path.gain for path in device.paths], np.exp(2j * np.pi * np.array(cycles)), 1)


def _to_time_frequency(grid: np.ndarray) -> np.ndarray:
    """The inverse symplectic FFT: [l, k] to [f, n]."""
    return np.fft.fft(np.fft.ifft(grid, axis=1, norm="ortho"), axis=0, norm="ortho")


def _to_delay_doppler(cells: np.ndarray) -> np.ndarray:
    """The symplectic FFT: [f, n] to [l, k]."""
    return np.fft.fft(np.fft.ifft(cells, axis=0, norm="ortho"), axis=1, norm="ortho")


def _as_bytes(labels: np.ndarray, levels: np.ndarray) -> bytes:
    """The bits of each level's label, packed."""
    return np.packbits(labels[..., None] >> np.arange(len(levels) // 2) & 1).tobytes()


def _check(waveform: str, order: int) -> None:
    if waveform not in ("otfs", "ofdm") or order not in _LEVELS:
        raise InputError(f'waveform must be "otfs" or "ofdm", and order 4 or 16; not {waveform!r} and {order!r}')

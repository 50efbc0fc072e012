"""The way from the ground to the satellite's array."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blocks.runtime.block import Block, Port
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import Device, Impairments, Link, Multipath
from otfs_dsp.channel import complex_noise, propagate
from otfs_dsp.errors import check_integer, check_number
from otfs_dsp.multipath import Propagation

_RANDOM_STREAM = 2  # keeps this block's draws apart from those of a transmitter with the same seed
_HARDWARE_STREAM = 3


class LeoChannel(Block):
    """Emulates the channel on the sample stream, and records each active device's paths as the frame's truth.

        r[t] = sum over devices and paths of h exp(j 2 pi nu (t - d) Ts) s[t - d] exp(j pi (ny Oy + nz Oz)) + noise

    What a delay pushes past the end of one frame arrives in the next. `snr_db` is the paper's SNR, or None for no
    noise. `propagation` draws the paths; the default is the paper's scenario. `impairments` are the array's faults.

    Attributes:
        antenna_gains: each antenna's complex gain [ny, nz], which is the calibration that would undo it.
        antenna_dc: each antenna's DC [ny, nz].
    """

    def __init__(
        self,
        link: Link,
        snr_db: float | None = 10.0,
        *,
        propagation: Propagation | None = None,
        impairments: Impairments | None = None,
        seed: int = 0,
    ) -> None:
        self.input = Port(Domain.WAVEFORMS, link)
        self.output = Port(Domain.ANTENNA_IQ, link)
        self.link = link
        self.noise_variance = 0.0 if snr_db is None else link.noise_variance(check_number("snr", snr_db, -200, 200))
        self.propagation = propagation or Multipath()
        self.seed = check_integer("seed", seed)
        self.impairments = impairments or Impairments()
        gains, offsets = self.impairments.draw(link, np.random.default_rng([self.seed, _HARDWARE_STREAM]))
        self.antenna_gains, self.antenna_dc = gains.reshape(link.array), offsets.reshape(link.array)
        self.start()

    def start(self) -> None:
        self._tail = np.zeros((0, self.link.antennas), np.complex64)

    def work(self, frame: Frame) -> Iterator[Frame]:
        link = self.link
        rng = np.random.default_rng([self.seed, _RANDOM_STREAM, frame.number])
        truth = tuple(self._arrivals(frame, rng))
        received = propagate(link, [(frame.samples[:, device.id], device.paths) for device in truth])
        if len(received) < len(self._tail):
            received, self._tail = self._tail, received
        received[: len(self._tail)] += self._tail
        samples, self._tail = received[: link.frame_samples], received[link.frame_samples :].copy()
        if self.noise_variance:
            samples += complex_noise(rng, samples.shape, self.noise_variance)
        if self.impairments != Impairments():
            samples = self.impairments.quantise(samples * self.antenna_gains.ravel() + self.antenna_dc.ravel())
        yield frame.replace(domain=Domain.ANTENNA_IQ, samples=samples, truth=truth)

    def _arrivals(self, frame: Frame, rng: np.random.Generator) -> Iterator[Device]:
        """The devices that transmit and have a way to the satellite."""
        sent = {device.id: device for device in frame.truth or ()}
        start_s = frame.sample_start / self.link.sample_rate
        for device in np.flatnonzero(frame.samples.any(axis=0)).tolist():
            if paths := self.propagation.draw(self.link, device, frame.number, rng):
                detuned = tuple(self.impairments.detune(path, start_s) for path in paths)
                yield replace(sent.get(device, Device(device)), paths=detuned)

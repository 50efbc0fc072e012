"""The way from the ground to the satellite's array."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blocks.device_transmitter import STARTS, bursts_of
from blocks.notices.log import notify
from blocks.recording.locate import open_recordings
from blocks.runtime.block import Block, Port
from blocks.runtime.frame import Domain, Frame
from blocks.runtime.status import Count, shared
from blocks.sigmf_source import SigmfSource
from blocks.stream.clock import time_after
from blocks.stream.source_setup import Basis, Setting, SourceSetup
from blocks.stream.utc import format_utc
from otfs_dsp import Device, Impairments, InputError, Link, Multipath, Path, SatellitePass, pulse
from otfs_dsp.channel import complex_noise, delayed, propagate
from otfs_dsp.errors import check_integer, check_number
from otfs_dsp.multipath import Propagation, beyond_limits, draw_paths
from otfs_dsp.resample import check_coverage, oversampling
from otfs_dsp.world import polyphase
from otfs_dsp.world.amplifier import operating, propagate_amplified
from otfs_dsp.world.interferers import Recording
from otfs_dsp.world.radio import Radio

log = logging.getLogger("otfs")

_RANDOM_STREAM = 2  # keeps this block's draws apart from those of a transmitter with the same seed
_MAX_INTERFERER_SAMPLES = 1 << 26  # half a gigabyte
_SAME_SNR_DB = 0.01  # an SNR that was rounded to two decimals is still the budget's


class LeoChannel(Block):
    """Emulates the channel on the sample stream, and records each active device's paths as the frame's truth.

        r[t] = sum over devices and paths of h exp(j 2 pi nu (t - d) Ts) s[t - d] exp(j pi (ny Oy + nz Oz)) + noise

    What a delay pushes past the end of one frame arrives in the next. `snr_db` is the paper's SNR, or None for no
    noise. `propagation` draws the paths; the default is the paper's scenario. `impairments` are the radios' faults.

    It gives frames at the link's rate, as they are after the matched filter. With a `sample_rate` it gives a stream
    instead, as a radio would capture it, with the same noise in each hertz. On an unslotted link it always does, by
    default at the least multiple of the link's rate that covers its band, and goes on until the last burst has ended.
    A receiver's filter or clock offset moves the frames, and so gives a stream too. A pass with a `start` dates them.

    Attributes:
        antenna_gains: each antenna's complex gain [ny, nz], which is the calibration that would undo it.
        antenna_dc: each antenna's DC [ny, nz].
        interferer: the samples and rate of the impairments' `interferer_file`, if there is one.
        setup: its rate and centre, as a source tells its own.
    """

    def __init__(
        self,
        link: Link,
        snr_db: float | None = 10.0,
        *,
        propagation: Propagation | None = None,
        impairments: Impairments | None = None,
        seed: int = 0,
        sample_rate: float | None = None,
    ) -> None:
        faults = impairments or Impairments()
        self.impairments = faults
        if sample_rate is None and not link.slotted:
            sample_rate = oversampling(link) * link.sample_rate
        if sample_rate is None and (faults.clock_offset_ppm or faults.filter_flat < 1):
            sample_rate = link.sample_rate
        if sample_rate is not None:
            check_coverage(link, sample_rate, None)
        self.link = link
        self.sample_rate = sample_rate or link.sample_rate
        self._true_rate = self.sample_rate * (1 + faults.clock_offset_ppm / 1e6)
        self._ratio = self._true_rate / link.sample_rate
        self.input = Port(Domain.WAVEFORMS, link)
        self._domain = Domain.ANTENNA_IQ if sample_rate is None else Domain.STREAM
        self.output: Port = Port(self._domain, link, None if sample_rate == link.sample_rate else sample_rate)
        emulated = SourceSetup.of_link(link, Basis.EMULATOR)
        self.setup = replace(emulated, sample_rate=Setting(self.sample_rate, Basis.EMULATOR))
        self.noise_variance = 0.0 if snr_db is None else link.noise_variance(check_number("snr", snr_db, -200, 200))
        self.noise_variance *= self._ratio
        self.propagation = propagation or Multipath()
        _warn_if_off_budget(link, self.propagation, snr_db)
        self._sky = self.propagation if isinstance(self.propagation, SatellitePass) else None
        first_ns = self._sky.time_ns(0) if self._sky else None
        if first_ns is not None:
            self.setup = replace(self.setup, clock=Setting(format_utc(first_ns), Basis.EMULATOR))
        self._unheard = shared(Count)  # so that it is counted in a process of its own too
        self.seed = check_integer("seed", seed)
        self.interferer = None if faults.interferer_file is None else _read_recording(faults.interferer_file, link)
        self.start()
        self.antenna_gains = self._radio.gains.reshape(link.array)
        self.antenna_dc = self._radio.offsets.reshape(link.array)

    @property
    def unheard(self) -> int:
        """How many of the latest run's bursts had no way to the satellite, and so are in no frame's truth."""
        return self._unheard.value

    def _noise_seed(self) -> int | None:
        return self.seed if self.noise_variance else None

    def start(self) -> None:
        self._unheard.value = 0
        self._ahead = np.zeros((0, self.link.antennas), np.complex64)  # what has yet to arrive, from the next sample
        self._latest: Frame | None = None
        self._radio = Radio(
            self.link, self.impairments, self._true_rate, self.noise_variance, self.seed, self.interferer
        )

    def work(self, frame: Frame) -> Iterator[Frame]:
        rng = np.random.default_rng([self.seed, _RANDOM_STREAM, frame.number])
        first = math.ceil(frame.sample_start * self._ratio)
        end = math.ceil((frame.sample_start + self.link.frame_samples) * self._ratio)
        bursts = list(self._arrivals(frame, first, rng))
        self._propagate(bursts)
        truth = tuple(device for device, _ in bursts)
        if self._radio.delay:
            self._extend(end - first + self._radio.delay)
            truth = tuple(delayed(device, self._radio.delay / self._true_rate) for device in truth)
        tags = {key: value for key, value in frame.tags.items() if key != STARTS}
        self._latest = frame.replace(
            domain=self._domain,
            samples=self._receive(first, end - first, rng),
            sample_start=first,
            sample_rate=self.output.sample_rate,
            truth=truth,
            tags=tags,
            time_ns=(self._sky.time_ns(frame.number) if self._sky else None) or frame.time_ns,
        )
        yield self._latest

    def finish(self) -> Iterator[Frame]:
        """The end of the bursts that are still arriving."""
        while self._latest and self._domain is Domain.STREAM and len(self._ahead):
            latest = self._latest
            number = latest.number + 1
            first = latest.sample_start + len(latest.samples)
            rng = np.random.default_rng([self.seed, _RANDOM_STREAM, number])
            samples = self._receive(first, min(len(self._ahead), len(latest.samples)), rng)
            time_ns = time_after(latest.time_ns, len(latest.samples), self.sample_rate)
            self._latest = latest.replace(samples=samples, number=number, sample_start=first, truth=(), time_ns=time_ns)
            yield self._latest

    def _arrivals(self, frame: Frame, first: int, rng: np.random.Generator) -> Iterator[tuple[Device, np.ndarray]]:
        """The devices that transmit and have a way to the satellite, and their waveforms.

        Their delays are counted from sample `first`, and their Doppler includes the errors of both oscillators.
        """
        link = self.link
        starts = frame.tags.get(STARTS, {})
        first_s = first / self._true_rate
        linear_gain = operating(link, self.impairments).gain
        for device, waveform in bursts_of(frame):
            drawn = draw_paths(self.propagation, link, device.id, frame.number, rng)
            if not drawn:
                self._unheard.value += 1
                continue
            for limit, text in beyond_limits(link, drawn):
                notify(f"paths beyond the link's limits: {limit}", f"device {device.id} has {text}", subject=())
            later_s = (frame.sample_start + starts.get(str(device.id), 0)) / link.sample_rate - first_s
            tcxo_hz = self.impairments.tcxo_hz(link, device.id)
            sent = (
                replace(p, delay_s=p.delay_s + later_s, doppler_hz=p.doppler_hz + tcxo_hz, gain=p.gain * linear_gain)
                for p in drawn
            )
            paths = tuple(self.impairments.detune(path, first_s) for path in sent)
            yield replace(device, paths=paths), waveform

    def _propagate(self, bursts: list[tuple[Device, np.ndarray]]) -> None:
        """Add one frame time's bursts to what has yet to arrive."""
        link = self.link
        if link.slotted:
            self._add(self._exactly([(waveform, device.paths) for device, waveform in bursts]), 0)
        elif link.shared_pilots and polyphase.suits(link) and self.impairments.amplifier_backoff_db is None:
            self._propagate_fleet(bursts)
        else:
            lead = pulse.tail(link.rolloff) * self._ratio
            for device, waveform in bursts:  # each from a little before its first pulse
                skipped = max(int(min(path.delay_s for path in device.paths) * self._true_rate - lead), 0)
                self._add(self._exactly([(waveform, delayed(device, -skipped / self._true_rate).paths)]), skipped)

    def _propagate_fleet(self, bursts: list[tuple[Device, np.ndarray]]) -> None:
        if not bursts:
            return
        latest_s = max(path.delay_s for device, _ in bursts for path in device.paths)
        length = self.link.frame_samples + pulse.tail(self.link.rolloff)
        self._extend(math.ceil(latest_s * self._true_rate + length * self._ratio))
        for device, waveform in bursts:
            polyphase.add_burst(self.link, self._ahead, waveform, device.paths, self._true_rate)

    def _exactly(self, signals: list[tuple[np.ndarray, tuple[Path, ...]]]) -> np.ndarray:
        """The antenna samples [time, antenna] of some waveforms through their paths."""
        if self.impairments.amplifier_backoff_db is None:
            return propagate(self.link, signals, self._true_rate)
        return propagate_amplified(self.link, signals, self._true_rate, self.impairments)

    def _extend(self, length: int) -> None:
        """Make room for this many samples that have yet to arrive."""
        if length > len(self._ahead):
            self._ahead = np.pad(self._ahead, ((0, length - len(self._ahead)), (0, 0)))

    def _add(self, samples: np.ndarray, offset: int) -> None:
        """Add to what has yet to arrive, from `offset` samples ahead. `samples` may be changed."""
        if not offset and len(samples) >= len(self._ahead):
            samples, self._ahead = self._ahead, samples  # adding the shorter to the longer saves a copy
        self._extend(offset + len(samples))
        self._ahead[offset : offset + len(samples)] += samples

    def _receive(self, first: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """The next `count` samples, which are numbered from `first`, with their noise and the array's faults."""
        self._extend(count)
        samples = self._ahead[:count]
        self._ahead = self._ahead[count:].copy()
        if self.noise_variance:
            samples += complex_noise(rng, samples.shape, self.noise_variance)
        return self._radio.receive(samples, first)


def _warn_if_off_budget(link: Link, propagation: Propagation, snr_db: float | None) -> None:
    budget_db = propagation.snr_db(link) if isinstance(propagation, SatellitePass) else None
    if budget_db is not None and snr_db is not None and abs(snr_db - budget_db) > _SAME_SNR_DB:
        log.warning("snr_db is %g, and the link budget of the pass gives %.1f; use its snr_db(link)", snr_db, budget_db)


def _read_recording(path: str, link: Link) -> Recording:
    """Another transmitter's signal. Without a rate of its own, it has the link's."""
    recording = open_recordings(path)[0]
    if recording.channels != 1:
        raise InputError(f"{path} has {recording.channels} channels, and an interferer has one")
    rate = recording.sample_rate or link.sample_rate
    any_link = Link(array=(1, 1), subcarrier_spacing_hz=rate / Link.delay_bins)  # that the recording would cover
    pieces = []
    count = 0
    for chunk in SigmfSource(path, any_link, frequency_hz=any_link.carrier_hz):
        pieces.append(chunk.samples.ravel())
        count += len(pieces[-1])
        if count > _MAX_INTERFERER_SAMPLES:
            raise InputError(f"{path} is past the limit of {_MAX_INTERFERER_SAMPLES} samples for an interferer")
    samples = np.concatenate(pieces)
    if not samples.any() or not np.isfinite(samples).all():
        raise InputError(f"{path} cannot be an interferer: it is silent, or holds NaN or infinity")
    return Recording(samples, rate)

"""Synthetic bursts that load a receiver's kernels, or compile them, before the first real burst needs them.

Otherwise a live receiver would stall at its first burst, perhaps hours later, and each forked worker would load or
compile every kernel for itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.notices.log import held_notices
from blocks.receiver.chain import run_copies
from blocks.runtime.block import Block, Port
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import Link, payload_limit, steering
from otfs_dsp.channel import complex_noise
from otfs_dsp.metrics import energy
from otfs_dsp.packets.sending import frame_waveform
from otfs_dsp.sensitivity import weakest_snr
from otfs_dsp.transmit import burst


class _Burst(NamedTuple):
    start: float  # in frame times; a slotted link rounds it down
    margin_db: float  # over the SNR at which half of the packets are lost
    echo: float  # the amplitude of a second path, one sample of the link behind the first
    direction: tuple[float, float]


# Two that overlap take the usual kernels. Those at the threshold take the ones of soft decoding and of a failed CRC.
_USUAL = _Burst(1, 12, 0, (0.1, 0.2)), _Burst(1.25, 12, 0.5, (0.3, -0.2))
_MARGINAL = tuple(_Burst(3 + index, margin_db, 0.5, (-0.3, 0.1)) for index, margin_db in enumerate([1, 0, -1, -2]))
_DC_OFFSET = 0.2  # of the noise's amplitude: enough to take the kernels that remove it
_QUIET_FRAME_TIMES = 3  # after the last burst


def rehearsal_stream(port: Port, frequency_hz: float | None, thorough: bool) -> list[Frame]:
    """A chunk of bursts in unit noise, for a port whose stream is centred on `frequency_hz`.

    A `thorough` one also takes the kernels that only a weak burst needs.
    """
    assert port.link
    link = port.link.air
    rate = port.sample_rate or link.sample_rate
    frame_time = link.frame_s * rate
    bursts = _USUAL + _MARGINAL if thorough else _USUAL
    count = round((bursts[-1].start + 1 + _QUIET_FRAME_TIMES) * frame_time)
    samples = complex_noise(np.random.default_rng(0), (count, link.antennas))
    for index, each in enumerate(bursts):
        sent, lead = _sent(link, index % link.devices, each, rate)
        start = max(round((int(each.start) if link.slotted else each.start) * frame_time) - lead, 0)
        place = samples[start : start + len(sent)]
        in_band = math.sqrt(min(link.sample_rate / rate, 1))  # the noise that passes the matched filter
        place += in_band * np.outer(sent[: len(place)], steering(link, each.direction).reshape(-1))
    offset = (link.carrier_hz - (frequency_hz or link.carrier_hz)) / rate
    samples *= np.exp(2j * np.pi * offset * np.arange(count))[:, None]
    samples += _DC_OFFSET
    return [Frame(port.link, Domain.STREAM, samples, sample_rate=port.sample_rate)]


def rehearse(blocks: Sequence[Block], frames: list[Frame]) -> list[Frame]:
    """What copies of some blocks make of these frames. Their warnings are dropped."""
    with held_notices():
        return run_copies(blocks, frames)


def _sent(link: Link, device: int, each: _Burst, rate: float) -> tuple[np.ndarray, int]:
    """A device's `burst` with its echo, at the power that gives its margin at one antenna in unit noise."""
    samples, lead = burst(link, frame_waveform(link, device, b"" if payload_limit(link) >= 0 else None), rate)
    samples = samples + each.echo * np.roll(samples, round(rate / link.sample_rate))
    power = (weakest_snr(link) or 1) * 10 ** (each.margin_db / 10) / link.antennas
    return samples * math.sqrt(power * link.frame_s * rate / energy(samples)), lead

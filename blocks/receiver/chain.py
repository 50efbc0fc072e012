"""Which blocks receive a source's samples, and how copies of them are run."""

import copy
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from blocks.angle_transform import AngleTransform
from blocks.burst_receiver import BurstReceiver
from blocks.calibrator import Calibrator
from blocks.cleaner import Cleaner
from blocks.detector import Detector
from blocks.frame_synchroniser import FrameSynchroniser
from blocks.framer import Framer
from blocks.front_end import FrontEnd
from blocks.packet_decoder import PacketDecoder
from blocks.resampler import Resampler
from blocks.runtime.block import Block, Port
from blocks.runtime.frame import Domain, Frame
from blocks.sfft_receiver import SfftReceiver
from otfs_dsp import InputError, Link
from otfs_dsp.detectors import DETECTORS, Algorithm, make_detector
from otfs_dsp.detectors.pursuit import Pursuit
from otfs_dsp.frontend.calibration import Calibration
from otfs_dsp.packets.packet import payload_limit
from otfs_dsp.resample import is_filtered, oversampling

log = logging.getLogger("otfs")

_ONE_FILTER = 0.02  # of the link's rate: the Doppler up to which one matched filter serves all; a judgement
_NEGLIGIBLE_DELAY = 0.005  # samples; ignoring it leaves an error 41 dB down
_TOLERABLE_DELAY = 0.05  # and this, 21 dB down


@dataclass(frozen=True)
class Stages:
    """The blocks from a source to packets, in order, and how they were chosen. Any of the three lists may be empty.

    Attributes:
        given: what the source gives.
        frequency_hz: its centre frequency, if it is a stream and that is known.
        framing: from a stream to frames of antenna IQ, which are what a recording keeps.
        front: from there to the detector; or, for bursts, all the blocks.
        back: the detector and the decoder, which are costly and stateless.
        detector: its name, or the user's function.
        why_bursts: why the stream goes to a BurstReceiver, in words; empty if it does not.
    """

    given: Port
    frequency_hz: float | None
    framing: list[Block]
    front: list[Block]
    back: list[Block]
    detector: str | Algorithm
    why_bursts: str = ""

    @property
    def link(self) -> Link:
        """That of all the blocks."""
        assert self.given.link
        return self.given.link

    @property
    def is_built_in(self) -> bool:
        """Whether the detector is one of ours, so that any number of copies may run at once."""
        return self.detector in DETECTORS

    @property
    def in_bursts(self) -> bool:
        """Whether the last block is a BurstReceiver."""
        return bool(self.why_bursts)

    @property
    def blocks(self) -> list[Block]:
        """All of them."""
        return [*self.framing, *self.front, *self.back]

    @property
    def on_stream(self) -> list[Block]:
        """Those that take a stream."""
        return self.front if self.in_bursts else self.framing

    def in_words(self) -> str:
        """Which chain it is, and why."""
        name = getattr(self.detector, "__name__", self.detector)
        kind = f"bursts, since {self.why_bursts}" if self.in_bursts else f"frames, by {name}"
        return f"{kind}: {' > '.join(block.name for block in self.blocks) or 'no blocks'}"

    def process(self, frames: Iterable[Frame]) -> Iterable[Frame]:
        """Run them alone, with no flowgraph."""
        for block in self.blocks:
            frames = block.process(frames)
        return frames


def receiver_stages(
    given: Port,
    *,
    frequency_hz: float | None = None,
    aligned: bool = False,
    detector: str | Algorithm | None = None,
    options: Mapping[str, Any] | None = None,
    calibration: np.ndarray | Calibration | None = None,
    decode: bool = True,
    grids: bool = True,
) -> Stages:
    """The blocks that take what a source gives, centred on `frequency_hz` if it is a stream, to detections.

    Without `grids`, the frames of bursts carry no samples, which makes them about a hundredth of the size. None of the
    blocks warns that nothing was found, since the caller knows more.
    """
    link = given.link
    domain = given.domain
    assert link and domain
    if domain is Domain.WAVEFORMS:
        raise InputError("device waveforms have not been through a channel; feed them to LeoChannel in a flowgraph")
    if calibration is not None and domain not in (Domain.STREAM, Domain.ANTENNA_IQ):
        raise InputError(f"a calibration applies to antenna IQ, and this is {domain}")
    detector = detector or default_detector(link)
    calibrators, gains = _calibrating(given, frequency_hz, calibration)
    stages = Stages(given, frequency_hz, [], [], [], detector)
    if domain is Domain.STREAM:
        cleaning = [*calibrators, Cleaner(link, given.sample_rate, frequency_hz, gains)]
        why_bursts = _why_bursts(link, given.sample_rate, detector, options or {})
        if why_bursts:
            _warn_of_ignored(detector, options)
            wanted: dict[str, Any] = {"aligned": aligned, "calibration": gains, "decode": decode, "grids": grids}
            bursts = _bursts(link, given.sample_rate, frequency_hz, **wanted)
            return Stages(given, frequency_hz, [], [*cleaning, *bursts], [], "pursuit", why_bursts)
        stages.framing.extend([*cleaning, *_framing(link, given.sample_rate, frequency_hz, aligned)])
    if domain in (Domain.STREAM, Domain.ANTENNA_IQ):
        stages.front.extend([FrontEnd(link, gains, cleaned=domain is Domain.STREAM), SfftReceiver(link)])
    if domain not in (Domain.ANGLE, Domain.DETECTIONS):
        stages.front.append(AngleTransform(link))
    if domain is not Domain.DETECTIONS:
        stages.back.append(Detector(link, detector, **options or {}))
    if decode:
        stages.back.append(PacketDecoder(link))
    return stages


def run_copies(
    blocks: Sequence[Block], frames: Iterable[Frame], wanted: tuple[float, float] = (-math.inf, math.inf)
) -> list[Frame]:
    """What fresh copies of some blocks make of these frames. A BurstReceiver gives only the `wanted` starts."""
    for block in map(copy.copy, blocks):
        if isinstance(block, BurstReceiver):
            block.wanted = wanted
        frames = block.process(frames)
    return list(frames)


def default_detector(link: Link) -> str:
    """The paper's, unless the link is unslotted."""
    return DETECTORS[0] if link.slotted else "pursuit"


def _calibrating(
    given: Port, frequency_hz: float | None, calibration: np.ndarray | Calibration | None
) -> tuple[list[Block], np.ndarray | None]:
    """A block to undo a calibration that has delays; or else the gains, which later blocks undo as they go."""
    if not isinstance(calibration, Calibration):
        return [], calibration
    assert given.link
    calibration = calibration.checked(given.link)
    longest = np.abs(calibration.delays_s).max() * given.link.sample_rate
    if given.domain is Domain.STREAM and longest > _NEGLIGIBLE_DELAY:
        return [Calibrator(given.link, calibration, given.sample_rate, frequency_hz)], None
    if longest > _TOLERABLE_DELAY:
        raise InputError(f"the calibration has delays of up to {longest:.3g} samples, and these frames are already cut")
    return [], calibration.gains


def _why_bursts(link: Link, sample_rate: float | None, detector: str | Algorithm, options: Mapping[str, Any]) -> str:
    """Why each device needs a time, or a matched filter, of its own; empty if one of each serves them all.

    A BurstReceiver fits paths as pursuit does, and can stand in for no other detector.
    """
    is_pursuit = detector == "pursuit" or type(make_detector(detector, **options)) is Pursuit
    if not link.slotted:
        if not is_pursuit:
            name = getattr(detector, "__name__", detector)
            raise InputError(f"{name} needs a slotted link; the detector for bursts is pursuit")
        return "the link is unslotted"
    is_wide = link.max_doppler_hz > _ONE_FILTER * link.sample_rate
    has_packets = link.doppler_bins > 1 and payload_limit(link) >= 0
    if is_pursuit and is_wide and has_packets and not is_filtered(link, sample_rate or link.sample_rate):
        return (
            f"max_doppler_hz is over {_ONE_FILTER:.0%} of the link's rate and the samples are not yet matched-filtered,"
            " so pursuit gives each device a filter of its own"
        )
    return ""


def _warn_of_ignored(detector: str | Algorithm, options: Mapping[str, Any] | None) -> None:
    if options:
        log.warning("bursts are received with no options, so %s is ignored", ", ".join(options))
    elif make_detector(detector) != Pursuit():
        log.warning("bursts are received with no options, so those of the detector are ignored")


def _bursts(link: Link, sample_rate: float | None, frequency_hz: float | None, **options: Any) -> list[Block]:
    given = sample_rate or link.sample_rate
    rate = link.sample_rate if is_filtered(link, given) else oversampling(link) * link.sample_rate
    if not is_filtered(link, given) and given < link.capture_rate and not link.rolloff:
        log.warning("at max_doppler_hz, part of a device is outside a capture below %.6g MS/s", link.capture_rate / 1e6)
    receiver = BurstReceiver(link, rate, source_rate=given, **options)
    receiver.warns = False
    if given == rate and frequency_hz in (None, link.carrier_hz):
        return [receiver]
    return [Resampler(link, given, frequency_hz, output_rate=rate), receiver]


def _framing(link: Link, sample_rate: float | None, frequency_hz: float | None, aligned: bool) -> list[Block]:
    cutter = (Framer if aligned else FrameSynchroniser)(link, source_rate=sample_rate)
    if isinstance(cutter, FrameSynchroniser):
        cutter.warns = False
    if sample_rate is None and frequency_hz in (None, link.carrier_hz):
        return [cutter]
    return [Resampler(link, sample_rate or link.sample_rate, frequency_hz), cutter]

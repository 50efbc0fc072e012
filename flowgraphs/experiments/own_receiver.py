"""A user's own receiver in a study: building its blocks, and scoring what they give.

The receiver is never shown what was sent, so each device that it reports is matched to a transmission here.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from blocks import Block, Domain, Frame, LeoChannel, Port, Resampler
from blocks.receiver.chain import receiver_stages
from flowgraphs.experiments.curve import Curve
from otfs_dsp import Detection, Device, InputError, Link, Score, score
from otfs_dsp.channel import delayed
from otfs_dsp.devices import no_detection
from otfs_dsp.naming import call, import_name
from otfs_dsp.packets.bit_errors import payload_errors

log = logging.getLogger("otfs")


@dataclass(eq=False)
class _Sent:
    """One transmission. Its paths' delays count from `chunk_s`, and both times are in seconds of the stream."""

    device: Device
    chunk_s: float
    arrival_s: float
    counts: bool


class OwnReceiver:
    """The block, or list of blocks, that a curve's `receiver` makes when it is called with the link and options.

    If it has a parameter `sample_rate`, it is also given the `channel`'s; and with `known_channel`, likewise its
    `noise_variance`. Our own blocks go before it as far as its input port asks for them.
    """

    def __init__(self, curve: Curve, channel: LeoChannel) -> None:
        given = channel.output
        self._name = curve.algorithm
        self._knows_channel = curve.known_channel
        self._link = channel.link
        self._given_rate = channel.sample_rate
        known = {"noise_variance": channel.noise_variance} if curve.known_channel else {}
        own = self._build(curve.options, known | {"sample_rate": channel.sample_rate})
        wanted = own[0].input
        assert wanted
        if wanted.domain in (None, Domain.STREAM):
            self._output_rate = wanted.sample_rate or (self._link.sample_rate if wanted.link else self._given_rate)
            self._blocks = [*self._resampling(), *own]
        else:
            self._output_rate = self._given_rate
            self._blocks = [*self._front(given, wanted.domain), *own]

    def score(self, chunks: Sequence[Frame], counted: range, decode: bool) -> Score:
        """Run it on the emulator's chunks, and score the transmissions that start in those that are `counted`."""
        waiting = [sent for c, chunk in enumerate(chunks) for sent in self._sent_in(chunk, c in counted)]
        frames: Iterable[Frame] = map(self._as_shown, chunks)
        for block in self._blocks:
            frames = block.process(frames)
        total = Score()
        for frame in frames:
            detection = self._checked(frame, decode)
            total += self._score_frame(detection, frame.sample_start / self._output_rate, waiting)
        missed = [sent.device for sent in waiting if sent.counts]
        for devices in [missed] if self._link.slotted else [[device] for device in missed]:
            total += score(self._link, devices, no_detection(self._link)) + payload_errors(devices, ())
        return total

    def _as_shown(self, chunk: Frame) -> Frame:
        """A chunk without its truth; or, with `known_channel`, with only who sent and along what paths."""
        truth = tuple(replace(device, packet=None) for device in chunk.truth or ()) if self._knows_channel else None
        return chunk.replace(truth=truth, tags={})

    def _build(self, options: dict[str, Any], offered: dict[str, Any]) -> list[Block]:
        made = call(self._name, import_name("receiver", self._name), (self._link,), options, offered)
        blocks = list(made) if isinstance(made, list | tuple) else [made]
        if not blocks or not all(isinstance(block, Block) and block.input and block.output for block in blocks):
            raise InputError(f"{self._name} must give a block with an input and an output, or a list of such blocks")
        return blocks

    def _resampling(self) -> list[Block]:
        if self._output_rate == self._given_rate:
            return []
        return [Resampler(self._link, self._given_rate, output_rate=self._output_rate)]

    def _front(self, given: Port, wanted: Domain | None) -> list[Block]:
        """The start of our own chain, as far as frames of the `wanted` domain."""
        if given.domain is wanted:
            return []
        if self._link.slotted:
            stages = receiver_stages(given, detector=_never_called, decode=False)
            ours = [*stages.framing, *stages.front]
            for count, block in enumerate(ours, 1):
                if block.output and block.output.domain is wanted:
                    return ours[:count]
        raise InputError(f"{self._name} takes {wanted}, which cannot be made from this link's {given.domain}")

    def _sent_in(self, chunk: Frame, counts: bool) -> list[_Sent]:
        chunk_s = chunk.sample_start / self._given_rate
        devices = chunk.truth or ()
        return [_Sent(d, chunk_s, chunk_s + min(path.delay_s for path in d.paths), counts) for d in devices]

    def _checked(self, frame: Frame, decode: bool) -> Detection:
        detection = frame.detection
        if detection is None:
            raise InputError(f"{self._name} must give frames of {Domain.DETECTIONS}, not of {frame.domain}")
        shape = len(detection.devices), self._link.pilot_bins, self._link.doppler_bins, *self._link.array
        if detection.devices and detection.channel.shape != shape:
            given = f"of shape {shape}, not {detection.channel.shape}"
            raise InputError(f"{self._name} must give a channel for each device, {given}; zeros will do, but for nmse")
        if decode and any(device.packet is None for device in detection.devices):
            log.warning("%s reports devices without packets, which count as lost; add a PacketDecoder", self._name)
        return detection

    def _score_frame(self, detection: Detection, start_s: float, waiting: list[_Sent]) -> Score:
        """Score one frame's devices, and take the transmissions that they stand for out of `waiting`."""
        link = self._link
        truth: list[_Sent] = []
        kept: dict[int, Device] = {}
        for index, device in enumerate(detection.devices):
            sent = _match(link, device, start_s, waiting)
            if sent is None:
                kept[index] = device
                continue
            waiting.remove(sent)
            if sent.counts:
                truth.append(sent)
                kept[index] = replace(device, pilot=sent.device.pilot)
        if link.slotted:  # a frame answers for its whole slot
            rest = [sent for sent in waiting if abs(sent.arrival_s - start_s) < link.frame_s / 2]
            truth += rest
            waiting[:] = [sent for sent in waiting if sent not in rest]
        devices = [delayed(sent.device, sent.chunk_s - start_s) for sent in truth]
        found = Detection(tuple(kept.values()), detection.channel[list(kept)])
        return score(link, devices, found) + payload_errors(devices, found.devices)


def _match(link: Link, device: Device, start_s: float, waiting: list[_Sent]) -> _Sent | None:
    """The transmission with a device's id and payload; or else the nearest with its pilot, within a frame time."""
    payload = device.payload
    matches = [sent for sent in waiting if sent.device.id == device.id and sent.device.payload == payload]
    if payload is None or not matches:
        near = (sent for sent in waiting if abs(sent.arrival_s - start_s) < link.frame_s)
        matches = [sent for sent in near if _has_same_pilot(sent.device, device)]
    return min(matches, key=lambda sent: abs(sent.arrival_s - start_s), default=None)


def _has_same_pilot(true: Device, found: Device) -> bool:
    return true.id == found.id if found.pilot is None else true.pilot == found.pilot


def _never_called(*_: object) -> NoReturn:
    """Stands for the detector of a chain of which only the start is used."""
    raise AssertionError

"""The samples of one trial: from our transmitter and propagation, or from a curve's own."""

import inspect
from dataclasses import dataclass, fields, replace
from itertools import islice
from typing import Any

import numpy as np

from blocks import Block, DeviceTransmitter, Domain, Frame, LeoChannel, Source
from blocks.notices.log import notify
from flowgraphs.experiments.curve import Curve
from flowgraphs.scenario import Scenario
from otfs_dsp import InputError, SatellitePass
from otfs_dsp.metrics import decibels, energy
from otfs_dsp.naming import call, import_name

SLOTTED_STRETCH = 4
"""The frames in a trial of a slotted stream."""
UNSLOTTED_STRETCH = 20
"""The frame times whose bursts count in a trial of an unslotted link."""
_MARGIN = 4  # frame times before and after those, so that the bursts that count meet a steady load; a judgement


@dataclass(frozen=True)
class Emulation:
    """What a `channel` gave. Only the transmissions that start in the `counted` of its `chunks` are scored."""

    scenario: Scenario
    channel: LeoChannel
    chunks: list[Frame]
    counted: range


def is_stream(scenario: Scenario) -> bool:
    """Whether its emulator gives a stream, in which the receiver has to find the frames or bursts."""
    return scenario.emulator()[1].output.domain is Domain.STREAM


def frames_of(scenario: Scenario, number: int) -> tuple[range, range]:
    """The numbers of the frames that a trial emulates; and which of those count, from the first of them."""
    if not is_stream(scenario):
        return range(number, number + 1), range(1)
    if scenario.link.slotted:
        return range(SLOTTED_STRETCH), range(SLOTTED_STRETCH)
    return range(UNSLOTTED_STRETCH + 2 * _MARGIN), range(_MARGIN, _MARGIN + UNSLOTTED_STRETCH)


def emulate(scenario: Scenario, curve: Curve, seed: int, number: int) -> Emulation:
    """Trial `number`: that frame of a run with this seed; or, of a stream, a short run with a seed of its own."""
    scenario = world_of(scenario, curve)
    numbers, counted = frames_of(scenario, number)
    if is_stream(scenario):
        seed = seed << 32 | number
    transmitter, channel = scenario.emulator(numbers.stop, seed=seed)
    sent = [transmitter.frame(each) for each in numbers]
    if curve.transmitter:
        usual_db = _energy_a_bit_db(sent)
        sent = _own_frames(curve, transmitter, sent)
        own_db = _energy_a_bit_db(sent)
        if scenario.ebn0_db is not None and usual_db is not None and own_db is not None:
            scenario = replace(scenario, ebn0_db=None, snr_db=scenario.snr_db + usual_db - own_db)
            _, channel = scenario.emulator(seed=seed)
    return Emulation(scenario, channel, list(channel.process(sent)), counted)


def world_of(scenario: Scenario, curve: Curve) -> Scenario:
    """A scenario with a curve's code rate and propagation. A subclass of the scenario's own gets its keys too."""
    if curve.code_rate:
        scenario = replace(scenario, link=replace(scenario.link, code_rate=curve.code_rate))
    if not curve.propagation:
        return scenario
    make = import_name("propagation", curve.propagation)
    usual: Any = scenario.propagation
    offered = {"link": scenario.link}
    if isinstance(make, type) and issubclass(make, type(usual)):
        keys = ((key, getattr(usual, key.name)) for key in fields(usual))
        offered |= {key.name: value for key, value in keys if value != key.default}
    own = call(curve.propagation, make, (), curve.propagation_options, offered)
    if not callable(getattr(own, "draw", None)):
        raise InputError(f"{curve.propagation} must give an object with a method draw(link, device, frame, rng)")
    keeps_snr = scenario.ebn0_db is None and not (isinstance(own, SatellitePass) and own.budget)
    return replace(scenario, propagation=own, snr_db=float(scenario.snr_db) if keeps_snr else scenario.snr_db)


def own_transmitter(curve: Curve, ours: DeviceTransmitter) -> list[Block]:
    """The blocks that a curve names. They go after our transmitter, unless the first is a source."""
    assert curve.transmitter
    make = import_name("transmitter", curve.transmitter)
    ids = ours.ids if len(ours.ids) < ours.link.devices else None
    traffic = {"frames": ours.length, "seed": ours.seed, "active": ours.active, "load": ours.load, "ids": ids}
    options = curve.transmitter_options
    if isinstance(make, type) and issubclass(make, DeviceTransmitter):  # which may pass them on unnamed
        options = {key: value for key, value in traffic.items() if _takes_any_keyword(make)} | options
    made = call(curve.transmitter, make, (ours.link,), options, traffic)
    blocks = list(made) if isinstance(made, list | tuple) else [made]
    if not blocks or not all(isinstance(block, Block) and block.output for block in blocks):
        raise InputError(f"{curve.transmitter} must give a block with an output, or a list of such blocks")
    return blocks


def _own_frames(curve: Curve, ours: DeviceTransmitter, usual: list[Frame]) -> list[Frame]:
    """What a curve's transmitter sends in place of the `usual` frames."""
    blocks = own_transmitter(curve, ours)
    sent = usual
    if isinstance(source := blocks[0], Source):
        del blocks[0]
        if isinstance(source, DeviceTransmitter) and type(source).frames is DeviceTransmitter.frames:
            sent = [source.frame(frame.number) for frame in usual]
        else:
            sent = list(islice(source, usual[0].number, ours.length))
    for block in blocks:
        sent = list(block.process(sent))
    if len(sent) != len(usual) or any(frame.domain is not Domain.WAVEFORMS for frame in sent):
        raise InputError(f"{curve.transmitter} must give a frame of {Domain.WAVEFORMS} for each frame time")
    return [
        own.replace(samples=_as_sent(curve, own), number=at.number, sample_start=at.sample_start)
        for own, at in zip(sent, usual, strict=True)
    ]


def _as_sent(curve: Curve, frame: Frame) -> np.ndarray:
    """A frame's waveforms, with zeros for the devices that are not in its truth, since those send nothing."""
    samples = frame.samples
    if frame.truth is not None and not frame.link.shared_pilots:
        is_silent = ~np.isin(np.arange(frame.link.devices), [device.id for device in frame.truth])
        if samples[:, is_silent].any():
            text = (
                f"{curve.transmitter} gives samples for devices that are not in the frame's truth; those are not sent"
            )
            notify("samples of silent devices", text, subject=())
            samples = np.where(is_silent, 0, samples)
    if not np.isfinite(samples).all():
        raise InputError(f"{curve.transmitter} gives samples that are NaN or infinite")
    return samples


def _takes_any_keyword(kind: type) -> bool:
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in inspect.signature(kind).parameters.values())


def _energy_a_bit_db(frames: list[Frame]) -> float | None:
    """What some frames of waveforms spend on each bit of their payloads. None if they carry none."""
    packets = [device.packet for frame in frames for device in frame.truth or () if device.packet]
    bits = sum(8 * (frames[0].link.id_bytes + len(packet.payload or b"")) for packet in packets)
    return decibels(sum(energy(frame.samples) for frame in frames) / bits) if bits else None

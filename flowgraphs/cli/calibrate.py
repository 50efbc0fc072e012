"""`otfs calibrate`."""

import cmath
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from typer import Option

from blocks import Domain, Frame, Port, SigmfSource
from blocks.files.calibration_file import save_calibration
from blocks.notices.log import held_notices
from blocks.receiver.chain import receiver_stages
from blocks.stream.buffer import SampleBuffer
from blocks.stream.clock import is_utc
from flowgraphs.cli import receiver as shared
from flowgraphs.cli import replay as reading
from flowgraphs.cli.terminal import counted, say
from flowgraphs.scenario import load_scenario
from otfs_dsp import Device, InputError, Link
from otfs_dsp.channel import propagate, tone
from otfs_dsp.errors import check_integer, check_number
from otfs_dsp.frontend.calibration import Calibration, measure
from otfs_dsp.packets.sending import frame_waveform

_MAX_BURSTS = 32  # a judgement: they average the noise down by 15 dB
_MARGIN_FRAMES = 2  # on each side of a burst, and so the longest delay that is found


class _Burst(NamedTuple):
    """A burst's first sample, and the device as antenna 0 heard it."""

    start: int
    device: Device


def calibrate(
    recording: reading.RecordingArgument,
    direction: Annotated[
        tuple[float, float], Option(metavar="OY OZ", help="The device's direction cosines; 0 0 is straight ahead.")
    ],
    out: Annotated[Path, Option(metavar="FILE.json", help="Where to write the calibration.")],
    config: shared.ConfigOption = None,
    device: Annotated[int | None, Option(metavar="ID", help="Which device, if the capture holds several.")] = None,
    member: reading.MemberOption = None,
    datatype: reading.DatatypeOption = None,
    sample_rate: reading.SampleRateOption = None,
    frequency: reading.FrequencyOption = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing file.")] = False,
) -> None:
    """Measure each antenna's gain and delay, from a capture of one device in a known direction."""
    for cosine in direction:
        check_number("a direction cosine", cosine, -1, 1)
    if out.is_dir() or ".sigmf" in out.suffix or out.resolve() in map(Path.resolve, recording):
        raise InputError(f"{out} cannot be the calibration: name a .json file")
    if out.exists() and not overwrite:
        raise InputError(f"{out} already exists; choose another name, or ask to overwrite it")
    given = load_scenario(config).link if config else None
    source = SigmfSource(
        recording, given, member=member, datatype=datatype, sample_rate=sample_rate, frequency_hz=frequency
    )
    link = source.link
    rate = source.output.sample_rate or link.sample_rate
    if source.domain not in (Domain.STREAM, Domain.ANTENNA_IQ):
        raise InputError(f"a calibration is measured on antenna IQ, and this is {source.domain}")
    if device is not None:
        check_integer("--device", device, 0, link.devices - 1)

    heard = _of_one_device(list(islice(_heard_by_first_antenna(source, device), _MAX_BURSTS)), device)
    offset_hz = link.carrier_hz - (source.frequency_hz or link.carrier_hz)
    calibration = measure(link, _captured_and_expected(source, heard, rate, offset_hz), direction, rate, offset_hz)
    with held_notices():
        captured_ns = next(iter(source)).time_ns
    save_calibration(out, replace(calibration, time_ns=captured_ns if is_utc(captured_ns or 0) else time.time_ns()))
    _print_table(calibration, rate)
    say(f"Wrote {out}, from {counted(len(heard), 'burst')} of device {heard[0].device.id}. Give it to --calibration.")


def _print_table(calibration: Calibration, rate: float) -> None:
    print("antenna  gain dB  phase deg  delay, samples")
    for antenna, (gain, delay_s) in enumerate(zip(calibration.gains, calibration.delays_s, strict=True)):
        level_db = 20 * math.log10(abs(gain))
        phase_deg = math.degrees(cmath.phase(gain))
        print(f"{antenna:>7}  {level_db:>z7.2f}  {phase_deg:>z9.1f}  {delay_s * rate:>z14.2f}")


def _with_one_antenna(link: Link) -> Link:
    return replace(link, array=(1, 1), positions=None)


def _first_antenna(source: SigmfSource) -> Iterator[Frame]:
    """Antenna 0 as a stream, whose positions count the samples that the file holds."""
    link = _with_one_antenna(source.link)
    position = 0
    for number, chunk in enumerate(source):
        yield Frame(link, Domain.STREAM, chunk.samples[:, :1], number, position, chunk.lost, source.output.sample_rate)
        position += len(chunk.samples)


def _heard_by_first_antenna(source: SigmfSource, wanted: int | None) -> Iterator[_Burst]:
    """The bursts of the `wanted` device, or of all. One antenna is enough, however far out of step the others are."""
    port = Port(Domain.STREAM, _with_one_antenna(source.link), source.output.sample_rate)
    stages = receiver_stages(port, frequency_hz=source.frequency_hz, detector="pursuit")
    for frame in stages.process(_first_antenna(source)):
        assert frame.detection
        for device in frame.detection.devices:
            if device.paths and device.id is not None and wanted in (None, device.id):
                yield _Burst(frame.sample_start, device)


def _of_one_device(heard: list[_Burst], wanted: int | None) -> list[_Burst]:
    """The bursts that decoded, or all if none did. They must be from one device."""
    if not heard:
        raise InputError(f"antenna 0 hears {'no device' if wanted is None else f'nothing of device {wanted}'}")
    heard = [burst for burst in heard if burst.device.packet and burst.device.packet.payload is not None] or heard
    ids = sorted({burst.device.id for burst in heard})
    if len(ids) > 1:
        names = f"{', '.join(map(str, ids)):.100}"
        raise InputError(f"the capture holds devices {names}; say with --device which is in that direction")
    return heard


def _captured_and_expected(
    source: SigmfSource, heard: list[_Burst], rate: float, offset_hz: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The capture around each burst, and the burst as antenna 0 heard it; with its pilot alone if the CRC failed."""
    link = _with_one_antenna(source.link)
    buffer = SampleBuffer(0, source.link.antennas)
    chunks = iter(source)
    frame = math.ceil(link.frame_s * rate)
    margin = _MARGIN_FRAMES * frame
    length = frame + 2 * margin
    for start, device in sorted(heard, key=lambda burst: burst.start):
        first = start - margin
        while buffer.end < first + length and (chunk := next(chunks, None)):
            buffer.append(chunk.samples)
            buffer.discard(first)
        payload = device.packet.payload if device.packet else None
        waveform = frame_waveform(link, device.id, payload, device.pilot)
        arrived = propagate(link, [(waveform, device.paths)], rate)[: length - margin, 0]
        expected = np.pad(arrived, (margin, length - margin - len(arrived))) * tone(offset_hz / rate, 0, length)
        yield np.nan_to_num(buffer.read(first, length), posinf=0, neginf=0), expected

"""`otfs info` and `otfs keygen`."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from blocks import Domain
from blocks.network.endpoint import create_key
from blocks.recording.locate import open_recordings
from blocks.recording.reader import Playback
from blocks.recording.settings import Given
from blocks.recording.streams import Alignment, Recording
from blocks.recording.tuning import describe_hints
from blocks.stream.clock import time_after
from blocks.stream.utc import format_utc
from flowgraphs.cli import replay
from flowgraphs.cli.receiver import ConfigOption
from flowgraphs.cli.terminal import counted, printable, say
from flowgraphs.scenario import load_scenario
from otfs_dsp import InputError, Link

_TEXT_FIELDS = ("description", "recorder", "hw", "author", "license")

Fact = tuple[str, str]


def info(
    recording: replay.RecordingArgument,
    config: ConfigOption = None,
    member: replay.MemberOption = None,
    datatype: replay.DatatypeOption = None,
    sample_rate: replay.SampleRateOption = None,
    frequency: replay.FrequencyOption = None,
    start: replay.StartOption = None,
    check_hash: Annotated[bool, Option("--check-hash", help="Read all the data, and compare its SHA-512.")] = False,
) -> None:
    """Say what a recording holds, and whether it can be replayed."""
    link = load_scenario(config).link if config else None
    given = Given.checked(sample_rate, frequency, start)
    damaged = []
    for index, held in enumerate(open_recordings(recording, member=member, datatype=datatype, link=link)):
        facts = _facts(held, link, given)
        if check_hash:
            matches = held.hashes_match()
            damaged += [what for what, match in matches.items() if match is False]
            unchecked = "cannot be checked: the hash or the data is missing" if None in matches.values() else "matches"
            facts.append(("hash", "DOES NOT MATCH" if False in matches.values() else unchecked))
        print(("\n" if index else "") + printable(held.name))
        for name, fact in facts:
            print(f"  {name:<12} {printable(fact)}")
    if damaged:
        raise InputError(f"{damaged[0]} does not match its SHA-512")


def keygen(path: Annotated[Path, Argument(metavar="FILE", help="Where to write the key.")]) -> None:
    """Make a CURVE key for an edge between hosts."""
    create_key(path)
    say(f"Wrote {path}. Give the same file to both ends, and to nobody else.")


def _facts(recording: Recording, link: Link | None, given: Given) -> list[Fact]:
    """All that is said of one recording. Of one that cannot be replayed, as much as can be told."""
    try:
        playback = Playback(recording, link, given)
    except InputError as error:
        alignment = None
        with suppress(InputError):  # the verdict gives the cause
            alignment = Alignment(recording, given.sample_rate or recording.sample_rate)
        settings = list(_stated(recording, given))
        cautions = list(recording.cautions())
        verdict = f"no: {error}"
    else:
        alignment = playback.alignment
        settings = [(name.lower(), text) for name, text in playback.setup.rows().items()]
        cautions = playback.cautions
        verdict = _verdict(playback)
    return [
        *_contents(recording, alignment),
        *settings,
        *_times(recording, alignment, given),
        *_origin(recording),
        *(("warning", text) for text in cautions),
        ("replay", verdict),
    ]


def _contents(recording: Recording, alignment: Alignment | None) -> Iterator[Fact]:
    first = recording.datasets[0]
    if first.container:
        yield "file", first.container
    spread = f", in {len(recording.datasets)} recordings" if len(recording.datasets) > 1 else ""
    yield "format", f"{first.datatype}, {counted(recording.channels, 'channel')}{spread}"
    if alignment and alignment.length:
        lost = sum(span.lost for span in alignment.spans)
        duration = f" ({alignment.length / alignment.sample_rate:.6g} s)" if alignment.sample_rate else ""
        gaps = f", {lost} more lost in gaps" if lost else ""
        yield "samples", f"{alignment.length} per channel{duration}{gaps}"
    else:
        yield "samples", "none"
    yield "captures", str(first.capture_count)
    yield "annotations", str(first.annotation_count)


def _stated(recording: Recording, given: Given) -> Iterator[Fact]:
    """The rate, centre and clock, where there is no link to assume them by."""
    unknown = "not given; the link's would be assumed"
    rate = given.sample_rate or recording.sample_rate
    yield "sample rate", f"{rate / 1e6:.9g} MS/s ({_whose(given.sample_rate)})" if rate else unknown
    centre = given.frequency_hz or recording.frequency_hz
    if centre:
        yield "centre", f"{centre / 1e6:.10g} MHz ({_whose(given.frequency_hz)})"
    else:
        yield "centre", f"not in the metadata; {describe_hints(recording.hints)}" if recording.hints else unknown
    if given.start_ns is None and recording.datasets[0].may_be_local_time:
        yield "clock", "assumed to be UTC; it names no zone, and may be local time"


def _whose(flag: float | None) -> str:
    return "given" if flag else "from the file"


def _times(recording: Recording, alignment: Alignment | None, given: Given) -> Iterator[Fact]:
    first = recording.datasets[0]
    spans = alignment.spans if alignment else []
    rate = alignment.sample_rate if alignment else None
    start_ns = spans[0].time_ns if spans else first.time_ns
    end_ns = None
    if given.start_ns is not None:
        start_ns = given.start_ns
        end_ns = time_after(start_ns, sum(span.count + span.lost for span in spans), rate) if rate else None
    elif rate and spans and first.capture_count == len(first.captures):
        end_ns = time_after(spans[-1].time_ns, spans[-1].count, rate)
    if start_ns is not None:
        yield "start", format_utc(start_ns)
    if end_ns is not None and first.fields.get("otfs:domain") in (None, Domain.STREAM, Domain.ANTENNA_IQ):
        yield "end", format_utc(end_ns)


def _origin(recording: Recording) -> Iterator[Fact]:
    fields = recording.datasets[0].fields | recording.provenance
    for name in _TEXT_FIELDS:
        text = fields.get(f"core:{name}")
        if text:
            yield name, f"{text!s:.200}"
    place = recording.provenance.get("core:geolocation")
    if place:
        longitude, latitude, *height = place["coordinates"]
        yield "place", f"latitude {latitude:.9g}, longitude {longitude:.9g}" + (f", {height[0]:g} m" if height else "")
    if fields.get("otfs:unfinished"):
        yield "state", "never closed; the frames that were written are kept"


def _verdict(playback: Playback) -> str:
    link = playback.link
    domain = playback.domain
    frames = playback.frame_count
    if domain is Domain.STREAM:
        return f"yes, as a stream as long as {frames} frames{', resampled' if playback.port.sample_rate else ''}"
    if domain is Domain.WAVEFORMS:
        return f"in a flowgraph, into LeoChannel: {frames} frames of {domain}"
    what = "frames" if domain is Domain.DETECTIONS else counted(frames, "frame")
    return f"yes: {what} of {domain}, for {link.devices} devices and {link.array[0]} x {link.array[1]} antennas"

"""`otfs info` and `otfs keygen`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from blocks import Domain
from blocks.network.endpoint import create_key
from blocks.recording.locate import open_recordings
from blocks.recording.reader import Recording
from flowgraphs.cli.receiver import ConfigOption
from flowgraphs.cli.replay import DatatypeOption, MemberOption, RecordingArgument
from flowgraphs.cli.terminal import printable, say
from flowgraphs.scenario import load_scenario
from otfs_dsp import InputError, Link

_TEXT_FIELDS = ("description", "recorder", "hw", "author")


def info(
    recording: RecordingArgument,
    config: ConfigOption = None,
    member: MemberOption = None,
    datatype: DatatypeOption = None,
    check_hash: Annotated[bool, Option("--check-hash", help="Read all the data, and compare its SHA-512.")] = False,
) -> None:
    """Say what a recording holds, and whether it can be replayed."""
    link = load_scenario(config).link if config else None
    damaged = []
    for index, held in enumerate(open_recordings(recording, member=member, datatype=datatype, link=link)):
        facts = [*_contents(held), ("replay", _verdict(held, link))]
        if check_hash:
            matches = {dataset.name: dataset.hash_matches() for dataset in held.datasets}
            damaged += [name for name, match in matches.items() if match is False]
            unchecked = "cannot be checked: the hash or the data is missing" if None in matches.values() else "matches"
            facts.append(("hash", "DOES NOT MATCH" if False in matches.values() else unchecked))
        print("\n" * bool(index) + printable(held.name))
        for name, fact in facts:
            print(f"  {name:<12} {printable(fact)}")
    if damaged:
        raise InputError(f"the data of {damaged[0]} does not match its SHA-512")


def keygen(path: Annotated[Path, Argument(metavar="FILE", help="Where to write the key.")]) -> None:
    """Make a CURVE key for an edge between hosts."""
    create_key(path)
    say(f"Wrote {path}. Give the same file to both ends, and to nobody else.")


def _contents(recording: Recording) -> Iterator[tuple[str, str]]:
    first, rate = recording.datasets[0], recording.sample_rate
    spread = f", in {len(recording.datasets)} recordings" * (len(recording.datasets) > 1)
    yield "format", f"{first.datatype}, {recording.channels} channel{'s' * (recording.channels != 1)}{spread}"
    yield "sample rate", f"{rate / 1e6:.9g} MS/s" if rate else "not given"
    try:
        length, lost = recording.length, sum(segment.lost for segment in recording.segments)
    except InputError:  # the verdict gives the cause
        length = lost = 0
    duration = f" per channel ({length / rate:.6g} s)" if rate else " per channel"
    yield "samples", f"{length}{duration}" + f", {lost} more lost in gaps" * bool(lost) if length else "none"
    if first.frequency_hz:
        yield "centre", f"{first.frequency_hz / 1e6:.9g} MHz"
    yield "captures", str(len(first.captures))
    yield "annotations", str(first.annotation_count)
    for name in _TEXT_FIELDS:
        if text := first.fields.get(f"core:{name}"):
            yield name, f"{text!s:.200}"
    if first.fields.get("otfs:unfinished"):
        yield "state", "never closed; the frames that were written are kept"


def _verdict(recording: Recording, link: Link | None) -> str:
    try:
        port = recording.port(link)
    except InputError as error:
        return f"no: {error}"
    assert port.link and port.domain
    frames = recording.frame_count(port.link, port.domain)
    if port.domain is Domain.STREAM:
        return f"yes, as a stream as long as {frames} frames{', resampled' * bool(port.sample_rate)}"
    if port.domain is Domain.WAVEFORMS:
        return f"in a flowgraph, into LeoChannel: {frames} frames of {port.domain}"
    what = "frames" if port.domain is Domain.DETECTIONS else f"{frames} frame{'s' * (frames != 1)}"
    ny, nz = port.link.array
    return f"yes: {what} of {port.domain}, for {port.link.devices} devices and {ny} x {nz} antennas"

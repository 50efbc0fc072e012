"""What a recording's samples are taken to be, and on whose word: the user's, the file's, or nobody's."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from blocks.recording.description import BASES
from blocks.recording.fields import same_frequency, same_rate
from blocks.recording.streams import Recording
from blocks.recording.tuning import hinted_centre
from blocks.stream.source_setup import Basis, Setting, SourceSetup
from blocks.stream.utc import format_utc, parse_utc
from otfs_dsp import Link
from otfs_dsp.errors import check_number

Value = TypeVar("Value")


@dataclass(frozen=True)
class Given:
    """What the user says of a recording, which overrides its metadata. `start_ns` is the first sample's UTC."""

    sample_rate: float | None
    frequency_hz: float | None
    start_ns: int | None

    @classmethod
    def checked(cls, sample_rate: Any, frequency_hz: Any, start: Any) -> Self:
        """From the user's arguments, any of which may be None."""
        return cls(
            None if sample_rate is None else check_number("sample_rate", sample_rate, 1e-3),
            None if frequency_hz is None else check_number("the centre frequency", frequency_hz, 1),
            None if start is None else parse_utc(start, "start"),
        )


def choose_rate(recording: Recording, link: Link, given: Given) -> Setting[float]:
    """The sample rate. One that is the link's but for rounding is the link's exactly."""
    rate = Setting.choose(link.sample_rate, flag=given.sample_rate, file=recording.sample_rate)
    if same_rate(rate.value, link.sample_rate):
        rate = replace(rate, value=link.sample_rate)
    return _still_assumed(recording, "sample_rate", rate)


def choose_setup(
    recording: Recording, link: Link, given: Given, first_time_ns: int | None
) -> tuple[SourceSetup, list[str]]:
    """All four settings, and cautions about them. `first_time_ns` is the time that the file gives its first sample."""
    cautions = []
    rate = choose_rate(recording, link, given)
    in_file = recording.frequency_hz
    if not given.frequency_hz and not in_file:
        in_file, doubt = hinted_centre(recording.hints, link.carrier_hz, rate.value)
        cautions += [f"{recording.name}: {doubt}"] if doubt else []
    centre = Setting.choose(link.carrier_hz, flag=given.frequency_hz, file=in_file)
    if same_frequency(centre.value, link.carrier_hz):
        centre = replace(centre, value=link.carrier_hz)

    clock = Setting[str | None].choose(None, flag=_in_words(given.start_ns), file=_in_words(first_time_ns))
    if clock.basis is Basis.FILE and any(dataset.may_be_local_time for dataset in recording.datasets):
        clock = replace(clock, basis=Basis.ASSUMED)
        cautions.append(
            f"{recording.name}: its time names no zone, and is assumed to be UTC; if it is local time, give --start"
        )

    first = recording.datasets[0]
    datatype = Setting(first.sample_type.name, Basis.FILE if first.meta or first.container else Basis.FLAG)
    centre = _still_assumed(recording, "frequency_hz", centre)
    return SourceSetup(rate, centre, _still_assumed(recording, "clock", clock), datatype), cautions


def _still_assumed(recording: Recording, name: str, setting: Setting[Value]) -> Setting[Value]:
    """What was assumed when we made a recording does not become known by being written in it."""
    bases = recording.datasets[0].fields.get(BASES)
    was_assumed = isinstance(bases, dict) and bases.get(name) == Basis.ASSUMED
    return replace(setting, basis=Basis.ASSUMED) if was_assumed and setting.basis is Basis.FILE else setting


def _in_words(time_ns: int | None) -> str | None:
    return None if time_ns is None else format_utc(time_ns, 6)

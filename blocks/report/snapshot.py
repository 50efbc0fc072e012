"""Everything that the page shows, at one moment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from blocks.report.census import Tally
from blocks.report.history import History, Sighting
from blocks.report.waterfall import Waterfall


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """What a ReportSink knows. A live view sends it to the process that serves the page.

    Attributes:
        title: the page's heading.
        state: what the receiver is doing, as a sentence; empty in a saved report.
        is_well: whether that state needs no attention.
        source: what the input was taken to be, as a sentence.
        facts: further figures for the summary, by name.
        warnings: the latest of each kind, as (UTC in nanoseconds, text).
        counted: the totals of all the warnings, as a sentence.
        devices_heard: how many different devices were heard.
        census_step: 1 if that count is exact. Otherwise it is an estimate from one device in this many.
        tallies: of the devices that were heard most, by id.
        listed: the first sightings of the run, for a saved report.
    """

    title: str
    state: str = ""
    is_well: bool = True
    source: str
    facts: Mapping[str, str]
    warnings: Sequence[tuple[int, str]] = ()
    counted: str = ""
    history: History | None
    waterfall: Waterfall | None
    devices_heard: int
    census_step: int
    tallies: Mapping[int, Tally]
    listed: Sequence[Sighting] = ()

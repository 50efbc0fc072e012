"""Element sets as they are downloaded: TLE, or OMM as JSON, CSV, XML or KVN. The content tells which."""

import difflib
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from otfs_dsp.errors import InputError
from otfs_dsp.geometry import omm, tle

log = logging.getLogger("otfs")

_J2000 = datetime(2000, 1, 1, 12)
_J2000_DAY = 2451545.0  # its Julian date
_OTHER_THEORIES = ("4", "6")  # the ephemeris types of SGP4-XP and of special perturbations
_EPHEMERIS_TYPE_COLUMN = 62  # in line 1 of a TLE
_LOWEST_PERIGEE_KM = 80  # nothing goes round twice below this


@dataclass(frozen=True)
class ElementSet:
    """One satellite at one epoch: the two `lines` of a TLE, or the `fields` of an OMM. `check` says if it is sound."""

    name: str
    number: str
    lines: tuple[str, ...] = ()
    fields: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        if self.name and self.number:
            return f"{self.name:.40} ({self.number:.12})"
        return f"{self.name or 'satellite ' + (self.number or 'unnamed'):.40}"

    def model(self) -> Any:
        """An sgp4 Satrec. It is made anew each time, because one cannot be copied to another process."""
        from sgp4.api import Satrec
        from sgp4.omm import initialize

        if self.lines:
            return Satrec.twoline2rv(*self.lines)
        model = Satrec()
        initialize(model, omm.for_sgp4(self.fields))
        return model

    @property
    def epoch(self) -> datetime:
        """The UTC at which the elements hold, without a time zone."""
        model = self.model()
        return _J2000 + timedelta(model.jdsatepoch - _J2000_DAY) + timedelta(model.jdsatepochF)

    def check(self) -> None:
        """Refuse elements that are malformed, are not for SGP4, or describe no orbit."""
        if self.lines:
            tle.check(self.lines)
        else:
            omm.check(self.fields)
        theory = self.lines[0][_EPHEMERIS_TYPE_COLUMN] if self.lines else self.fields.get("EPHEMERIS_TYPE")
        if theory in _OTHER_THEORIES:
            raise InputError(f"the ephemeris type of {self} says that its elements are not for plain SGP4")
        model = self.model()
        perigee_km = model.altp * model.radiusearthkm
        if not perigee_km > _LOWEST_PERIGEE_KM:
            raise InputError(
                f"the mean motion and the eccentricity of {self} put its perigee at a height of {perigee_km:.0f} km; "
                f"an orbit needs {_LOWEST_PERIGEE_KM}"
            )


def read_element_sets(source: Any) -> list[ElementSet]:
    """Every set in a text, a list of its lines, or OMM records that have been parsed already."""
    items = source if isinstance(source, list | tuple) else [source]
    if items and all(isinstance(item, Mapping) for item in items):
        return _in_records(items)
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"tle must be two lines of text, or the text of a file of element sets, not {source!r:.40}")
    text = "\n".join(items).replace("\ufeff", "").strip().rstrip("\x1a\0")
    records = omm.read(text)
    if records is not None:
        sets = _in_records(records)
    else:
        listed = list(tle.read(text))
        is_tidy = listed and all(len(lines) == 2 and len(lines[0]) == len(lines[1]) == 69 for *_, lines in listed)
        sets = [ElementSet(*found) for found in (listed if is_tidy else list(tle.within(text)) or listed)]
    if not sets:
        raise InputError(
            f"the tle, {text!r:.40}, holds no element set: neither an OMM, nor two lines of 69 characters that start "
            "with 1 and 2"
        )
    return sets


def is_file_name(source: Any) -> bool:
    """Whether `source` is a single line that cannot be an element set, or a part of one."""
    if not isinstance(source, str):
        return False
    text = source.strip()
    return len(text.splitlines()) == 1 and not tle.LINE.match(text) and not re.match(r"[{<]|\[\s*[{\]]", text)


def choose(sets: Sequence[ElementSet], satellite: str | int | None, start: datetime | None) -> ElementSet:
    """The checked set of a satellite, by name or catalogue number. Of several: the nearest `start`, or the newest."""
    if isinstance(satellite, bool) or not isinstance(satellite, str | int | None):
        raise InputError(f"satellite must be a name or a catalogue number, not {satellite!r:.40}")
    wanted = tle.plain(str(satellite))
    found = [one for one in sets if satellite is None or wanted in (tle.plain(one.name), one.number)]
    if not found:
        names = {tle.plain(one.name) or one.number: str(one) for one in sets}
        near = [name for name in names if wanted in name] or difflib.get_close_matches(wanted, names) or list(names)
        raise InputError(f"the tle has no satellite {satellite!r:.40}; it has {_some([names[name] for name in near])}")
    distinct = list({one.number or one.name: str(one) for one in found}.values())
    if len(distinct) > 1 and satellite is None:
        raise InputError(f"the tle holds {len(distinct)} satellites; name one with satellite = ...: {_some(distinct)}")
    if len(distinct) > 1:
        raise InputError(f"{len(distinct)} satellites have that name; give the number of one: {_some(distinct)}")
    for one in found:
        one.check()
    if start is not None:
        return min(found, key=lambda one: abs(one.epoch - omm.as_utc(start)))
    newest = max(found, key=lambda one: one.epoch)
    if any(one.epoch != newest.epoch for one in found):
        log.warning(f"the tle holds {len(found)} sets of {newest}; time 0 is the newest, {newest.epoch:%F %T} UTC")
    return newest


def _some(names: Sequence[str]) -> str:
    """The first four names, and how many more there are."""
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _in_records(records: Sequence[Mapping[Any, Any]]) -> list[ElementSet]:
    """Each record is an OMM, unless it has no mean motion and holds the lines of some TLEs."""
    sets = []
    for record in records:
        message = _from_omm(record)
        lines = [] if "MEAN_MOTION" in message.fields else [ElementSet(*found) for found in tle.within(record)]
        sets += lines or [message]
    return sets


def _from_omm(record: Mapping[Any, Any]) -> ElementSet:
    given = {str(key).strip().upper(): str(value).strip() for key, value in record.items() if value is not None}
    fields = {key: value for key, value in given.items() if value}
    return ElementSet(fields.get("OBJECT_NAME", ""), tle.plain(fields.get("NORAD_CAT_ID", "")), fields=fields)

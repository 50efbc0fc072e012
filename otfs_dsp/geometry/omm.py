"""Orbit Mean-Elements Messages (CCSDS 502.0), as JSON, XML, KVN or CSV."""

import csv
import json
import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any
from xml.etree import ElementTree

from otfs_dsp.errors import InputError, check_number

RANGES = {
    "MEAN_MOTION": (1e-3, 20),
    "ECCENTRICITY": (0, 0.9999999),
    "INCLINATION": (0, 180),
    "RA_OF_ASC_NODE": (-360, 360),
    "ARG_OF_PERICENTER": (-360, 360),
    "MEAN_ANOMALY": (-360, 360),
    "BSTAR": (-1e3, 1e3),
}
"""The least and the most of each element that SGP4 needs."""
_WGS72_GRAVITY = 398600.8  # GM in km^3 / s^2, as SGP4 has it
_AXIS_TOLERANCE = 0.005  # a judgement: well above what the Earth's flattening makes of a mean semi-major axis
_MEANING = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SDP4", "SGP4/SDP4", "TLE"),
    "CENTER_NAME": ("EARTH",),
    "REF_FRAME": ("TEME", "TEME OF DATE"),
    "TIME_SYSTEM": ("UTC",),
}
_UNUSED = {"CLASSIFICATION_TYPE": "U", "OBJECT_ID": ""} | dict.fromkeys(
    ("NORAD_CAT_ID", "EPHEMERIS_TYPE", "ELEMENT_SET_NO", "REV_AT_EPOCH", "MEAN_MOTION_DOT", "MEAN_MOTION_DDOT"), "0"
)


def read(text: str) -> list[Mapping[str, Any]] | None:
    """The records in a text, as it gives them; None if it is no OMM."""
    if re.match(r"\{|\[\s*[{\]]", text):
        return _json_records(text)
    if "MEAN_MOTION" not in text.upper():
        return None
    if text.startswith("<"):
        return _xml_records(text)
    return _kvn_records(text) if re.search(r"MEAN_MOTION\s*=", text) else _csv_records(text)


def for_sgp4(fields: Mapping[str, str]) -> dict[str, Any]:
    """The fields as `sgp4.omm.initialize` takes them. It insists on some that do not affect the orbit."""
    return _UNUSED | {key: _number(fields, key) for key in RANGES} | {"EPOCH": _epoch(fields)}


def as_utc(time: datetime) -> datetime:
    """The UTC of a time, without a time zone. One that has no zone is UTC already."""
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def check(fields: Mapping[str, str]) -> None:
    """Refuse a record that is incomplete, is not for SGP4, or contradicts itself."""
    for key, allowed in _MEANING.items():
        if fields.get(key, allowed[0]).upper() not in allowed:
            raise InputError(f"the OMM's {key} is {fields[key]!r:.40}, and only {allowed[0]} can be flown")
    missing = [key for key in ("EPOCH", *RANGES) if key not in fields]
    if missing:
        raise InputError(f"the OMM lacks {', '.join(missing)}")
    for key in fields.keys() & {"SEMI_MAJOR_AXIS", "SEMIMAJOR_AXIS"}:
        radians_a_second = _number(fields, "MEAN_MOTION") * 2 * math.pi / 86400
        axis_km = (_WGS72_GRAVITY / radians_a_second**2) ** (1 / 3)  # Kepler's third law
        if not math.isclose(_number(fields, key), axis_km, rel_tol=_AXIS_TOLERANCE):
            raise InputError(f"the OMM's {key} is {fields[key]:.20} km, and its MEAN_MOTION gives {axis_km:.0f}")


def _json_records(text: str) -> list[Mapping[str, Any]]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the OMM is not valid JSON: {error}") from None
    records = document if isinstance(document, list) else [document]
    if not all(isinstance(record, dict) for record in records):
        raise InputError("an OMM in JSON must be an object, or a list of objects")
    return records


def _xml_records(text: str) -> list[Mapping[str, Any]]:
    if "<!ENTITY" in text:
        raise InputError("the OMM declares XML entities, which are not read")
    try:
        segments = ElementTree.fromstring(text).findall(".//{*}segment")
    except ElementTree.ParseError as error:
        raise InputError(f"the OMM is not valid XML: {error}") from None
    return [{item.tag.rpartition("}")[2]: item.text for item in segment.iter()} for segment in segments]


def _kvn_records(text: str) -> list[Mapping[str, Any]]:
    """Lines of KEY = value [unit]. A key that comes again starts the next record."""
    records: list[dict[str, str]] = [{}]
    for line in text.splitlines():
        key, equals, value = (part.strip() for part in line.partition("="))
        if equals and not key.startswith("COMMENT"):
            if key in records[-1]:
                records.append({})
            records[-1][key] = value if key == "OBJECT_NAME" else value.partition("[")[0]
    return list(records)


def _csv_records(text: str) -> list[Mapping[str, Any]]:
    """The rows under the header, with whichever separator that has."""
    lines = text.splitlines()
    at = next(at for at, line in enumerate(lines) if "MEAN_MOTION" in line.upper())
    separator = max(",;\t|", key=lines[at].count)
    try:
        header, *rows = csv.reader(lines[at:], delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"the OMM is not valid CSV: {error}") from None
    rows = [row for row in rows if row != header and sum(bool(cell.strip()) for cell in row) > 1]
    for row in rows:
        if len(row) < len(header) - header.count("") or any(row[len(header) :]):
            raise InputError(f"the OMM's row {row[0]!r:.40} has {len(row)} cells, and its header has {len(header)}")
    return [dict(zip(header, row, strict=False)) for row in rows]


def _number(fields: Mapping[str, str], key: str) -> float:
    try:
        number = float(fields[key].replace("\u2212", "-").replace(",", "."))
    except ValueError:
        raise InputError(f"the OMM's {key} must be a number, not {fields[key]!r:.40}") from None
    return check_number(f"the OMM's {key}", number, *RANGES.get(key, ()))


def _epoch(fields: Mapping[str, str]) -> str:
    """The epoch in the one form that sgp4 reads. CCSDS also allows a day of the year, as in 2026-060T12:00:00."""
    text = fields["EPOCH"].removesuffix("UTC").strip()
    try:
        if re.match(r"\d{4}-\d{3}T", text):
            text = f"{datetime.strptime(text[:8], '%Y-%j'):%F}{text[8:]}"
        if text.count(":") >= 2:  # a spreadsheet may have dropped the seconds, and each is 7 km
            return as_utc(datetime.fromisoformat(text)).isoformat(timespec="microseconds")
    except (ValueError, OverflowError):
        pass
    raise InputError(f"the OMM's EPOCH must be a time such as 2026-03-01T12:00:00.5, not {fields['EPOCH']!r:.40}")

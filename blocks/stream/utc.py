"""UTC as text, and as nanoseconds since 1970. Python's own datetime stops at microseconds, which is many samples."""

import re
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Any

from blocks.stream.clock import SECOND_NS
from otfs_dsp import InputError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME = re.compile(
    r"(\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d)(?::?([0-5]\d|60)(?:[.,](\d{1,30}))?)? ?(?:UTC)?([+-]\d\d(?::?\d\d)?)?Z?"
)


def parse_utc(text: Any, name: str = "the time") -> int:
    """Nanoseconds since 1970, from ISO 8601 or a datetime. A time with no zone is UTC."""
    refusal = InputError(f"{name} must be a UTC time such as 2025-03-01T12:00:00.25Z, not {text!r:.50}")
    match = _TIME.fullmatch(str(text).strip().upper())
    if not match:
        raise refusal
    minute, seconds, fraction, zone = match.groups("")
    try:
        whole = (datetime.fromisoformat(minute + (zone or "Z")) - _EPOCH) // timedelta(seconds=1)
    except ValueError:
        raise refusal from None
    time_ns = (whole + int(seconds or 0)) * SECOND_NS + round(Fraction(f"0.{fraction}0") * SECOND_NS)
    if abs(time_ns) >= 2**63:
        raise refusal
    return time_ns


def lacks_zone(text: Any) -> bool:
    """Whether this is a time that names no zone, and so may be a local one."""
    plain = str(text).strip().upper()
    match = _TIME.fullmatch(plain)
    return match is not None and not match[4] and not plain.endswith(("Z", "UTC"))


def format_utc(time_ns: int, digits: int = 9) -> str:
    """ISO 8601, as SigMF has it, with this many digits of the second's fraction."""
    seconds, fraction = divmod(int(time_ns), SECOND_NS)
    text = f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}.{fraction:09d}"
    return text[: 20 + digits].removesuffix(".") + "Z"

"""Two-line element sets, as they are downloaded or pasted."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from otfs_dsp.errors import InputError, check_number
from otfs_dsp.geometry.omm import RANGES

_COLUMNS = {
    1: re.compile(r"1 .{15} [\d ]{5}\.[\d ]{8} [-+ 0]\.[\d ]{8}( [-+ 0][\d ]{5}[-+ 0][\d ]){2} .{7}"),
    2: re.compile(r"2 .{5}( [\d ]{3}\.[\d ]{4}){2} [\d ]{7}( [\d ]{3}\.[\d ]{4}){2} [\d ]{2}\.[\d ]{8}.{6}"),
}
LINE = re.compile(r"[12] +[A-Z]?\d+[A-Z]? .{20}")
_PAIR = re.compile(f"(?P<first>{_COLUMNS[1].pattern})[\\s\\S]{{0,200}}?(?P<second>{_COLUMNS[2].pattern})")
_NAME = re.compile(r"name|(tle|line)_?0", re.IGNORECASE)  # the key of a set's name
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\t\xa0\u2002\u2007\u2009\u202f", " ")
    | dict.fromkeys("\u2010\u2011\u2013\u2212", "-")
    | dict.fromkeys("\ufeff\u200b\x1a\0", None)
)


def plain(name: str) -> str:
    """A name or number as it is compared. In the number A0001, A stands for 10; there is no I or O."""
    name = " ".join(name.upper().split())
    if re.fullmatch(r"[A-HJ-NP-Z]\d{4}", name):
        return f"{10 + 'ABCDEFGHJKLMNPQRSTUVWXYZ'.index(name[0])}{name[1:]}"
    return (name.lstrip("0") or "0") if name.isdigit() else name


def read(text: str) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    """The name, catalogue number and lines of each set. Other lines are headings and comments."""
    lines = [line.strip() for line in text.translate(_LOOKALIKES).splitlines() if line.strip()]
    name = ""
    at = 0
    while at < len(lines):
        pair = [*lines[at : at + 2], ""][:2]
        if LINE.match(pair[0]):
            is_whole = pair[0].startswith("1") and pair[1].startswith("2 ")
            own = tuple(map(_respaced, pair)) if is_whole else (pair[0],)
            yield name, plain(pair[0].split()[1].rstrip("UCS")), own
            name = ""
            at += len(own)
        else:
            name = re.sub(r"^(0|Satellite:) +", "", pair[0])
            at += 1


def within(document: Any) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    """As `read`, for sets that lie anywhere in some other text, such as HTML or CSV, or in what JSON has given."""
    if isinstance(document, str):
        for found in _PAIR.finditer(document.translate(_LOOKALIKES)):
            yield from read(f"{found['first']}\n{found['second']}")
    elif isinstance(document, list | tuple):
        yield from within("\n".join(item for item in document if isinstance(item, str)))
        yield from (found for item in document if not isinstance(item, str) for found in within(item))
    elif isinstance(document, Mapping):
        names = (value for key, value in document.items() if _NAME.search(str(key)) and isinstance(value, str))
        name = next(names, "").removeprefix("0 ").strip()
        for inner_name, number, lines in within(sorted(document.values(), key=str)):  # so line 1 comes before line 2
            yield inner_name or name, number, lines


def _respaced(line: str) -> str:
    """A line back in its columns, if a web page or a mail has made each run of spaces into one."""
    words = line.split()
    if len(line) >= 69 or "  " in line:
        return line
    if words[0] == "1" and len(words) == 9:
        return "{} {:>6} {:8} {:>14} {:>10} {:>8} {:>8} {} {:>5}".format(*words)
    tail = re.fullmatch(r"(\d+\.\d{8}) ?(\d+)", " ".join(words[7:]))  # the mean motion, and the revolution's number
    if words[0] == "2" and tail:
        return "{} {:>5} {:>8} {:>8} {} {:>8} {:>8} {:>11}{:>6}".format(*words[:7], *tail.groups())
    return line


def check(lines: Sequence[str]) -> None:
    """Refuse lines that are damaged or do not belong together. sgp4 reads whatever it is given, without a word."""
    from sgp4.io import compute_checksum

    if len(lines) == 1:
        raise InputError(f"the tle lacks the line {'2 after' if lines[0][0] == '1' else '1 before'} {lines[0]!r:.30}")
    for number, line in enumerate(lines, 1):
        if not line.isascii():
            raise InputError(f"line {number} of the tle holds {next(c for c in line if not c.isascii())!a}")
        if len(line) != 69:
            raise InputError(
                f"line {number} of the tle must be 69 characters, starting with {number}, and it has {len(line)}"
            )
        if line[-1] != str(compute_checksum(line)):
            raise InputError(f"line {number} of the tle fails its checksum")
        if not _COLUMNS[number].fullmatch(line):
            raise InputError(f"line {number} of the tle has a field out of its columns, or a letter in a number")
    first, second = lines
    if plain(first[2:7]) != plain(second[2:7]):
        raise InputError(f"line 1 of the tle is of satellite {first[2:7]}, and line 2 of {second[2:7]}")
    try:
        year = int(first[18:20])
        day = float(first[20:32])
        numbers = {
            "MEAN_MOTION": float(second[52:63]),
            "INCLINATION": float(second[8:16]),
            "RA_OF_ASC_NODE": float(second[17:25]),
            "ARG_OF_PERICENTER": float(second[34:42]),
            "MEAN_ANOMALY": float(second[43:51]),
        }
    except ValueError:
        raise InputError("the tle has a gap in its epoch, its mean motion or an angle") from None
    check_number("the day of the year in the tle's epoch", day, 0, 367 if year % 4 == 0 else 366)
    for key, value in numbers.items():
        check_number(f"the tle's {key}", value, *RANGES[key])

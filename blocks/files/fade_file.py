"""Measured fades: a CSV file with the columns elevation_deg and fade_db, as a person or a spreadsheet saves one."""

import csv
import math
import re
from pathlib import Path

from blocks.files.text_files import read_text
from blocks.notices.log import notify
from otfs_dsp import InputError
from otfs_dsp.world.shadowing import MeasuredFades

_COLUMNS = "elevation_deg", "fade_db"
_SEPARATORS = ",;\t| "
_MISSING = "", "nan", "na", "n/a", "#n/a", "null"
_MAX_MIB = 64


def load_fades(path: Path) -> MeasuredFades:
    """The columns may be in any order, among others, and below a title or comments. A decimal comma is a point."""
    lines = read_text(path, _MAX_MIB).splitlines()
    start, separator, columns = _heading(path, lines)
    rows = []
    skipped = 0
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _cells(line, separator)
        if not any(cells) or cells[0].startswith("#") or set(_COLUMNS) <= set(map(_plain, cells)):
            continue
        texts = [cells[column] if column < len(cells) else "" for column in columns]
        if number == start + 2 and not any(map(str.isdigit, "".join(texts))):  # a row of units
            continue
        if any(text.lower() in _MISSING for text in texts):
            skipped += 1
            continue
        elevation_deg, fade_db = (_number(text, f"{path}, line {number}") for text in texts)
        if abs(elevation_deg) > 90:
            raise InputError(f"{path}, line {number}: an elevation is at most 90 degrees, not {elevation_deg:g}")
        rows.append((elevation_deg, fade_db))
    if not rows:
        raise InputError(f"{path} holds no fades")
    if skipped:
        notify("rows without a value", f"{path}: {skipped} rows lack a value, and are left out", count=skipped)
    if sum(fade_db < 0 for _, fade_db in rows) > len(rows) / 2:
        notify("negative fades", f"{path}: most fades are negative, which makes them gains; a loss is positive")
    return MeasuredFades(tuple(rows))


def _heading(path: Path, lines: list[str]) -> tuple[int, str, list[int]]:
    """Which line names the columns, what separates them, and where the two are."""
    for index, line in enumerate(lines):
        for separator in _SEPARATORS if "fade" in line.lower() else "":
            names = [_plain(cell) for cell in _cells(line.lstrip("# "), separator)]
            if set(_COLUMNS) <= set(names):
                return index, separator, [names.index(name) for name in _COLUMNS]
    raise InputError(f"{path} has no line that names the columns {' and '.join(_COLUMNS)}")


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [
            cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _plain(name: str) -> str:
    """As in "Fade (dB)", which is fade_db."""
    return "_".join(re.findall(r"[a-z]+", name.lower()))


def _number(text: str, place: str) -> float:
    try:
        value = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{place}: {text!r:.40} is not a number")
    return value

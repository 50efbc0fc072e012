"""A study's own words, kept as words in a spreadsheet and in a plot."""

import logging
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

log = logging.getLogger("otfs")

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")  # noqa: RUF001 (spreadsheets take the wide forms too)
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?(e[+-]\d+)?")
_USUAL_FONT = "DejaVu Sans"


def visible(text: str, missing: Iterable[str] = ()) -> str:
    """Text with escapes in place of the `missing` characters, and of control characters other than a new line."""
    hidden = {c for c in text if unicodedata.category(c) in ("Cc", "Cs") and c != "\n"}.union(missing)
    return "".join(ascii(c)[1:-1] if c in hidden else c for c in text)


def cell(text: str) -> str:
    """Text for a CSV file. An apostrophe goes before what a spreadsheet would take for a formula."""
    return f"'{visible(text)}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else visible(text)


def fonts_for(text: str) -> tuple[list[str], set[str]]:
    """Installed font families that between them draw `text`, and the characters that none has."""
    from matplotlib import font_manager  # slow to import

    families = []
    missing = set(visible(text)) - {"\n"}
    plain = {font.name for font in font_manager.fontManager.ttflist if (font.style, font.weight) == ("normal", 400)}
    others = sorted(name for name in plain if not name.startswith("Last Resort"))  # which draws only boxes
    for family in [_USUAL_FONT, *others]:
        with suppress(OSError, RuntimeError, ValueError):  # a font that has gone, or is damaged
            path = font_manager.findfont(font_manager.FontProperties(family=[family]), fallback_to_default=False)
            drawn = {c for c in missing if font_manager.get_font(path).get_char_index(ord(c))}
            if drawn:
                families.append(family)
                missing -= drawn
        if not missing:
            break
    if missing:
        log.warning("no installed font has %.40s, so the plot shows their codes", "".join(sorted(missing)))
    return families, missing

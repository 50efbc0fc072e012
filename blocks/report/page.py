"""The report as one HTML page that loads nothing and runs nothing. Every piece of text is escaped."""

import base64
from collections.abc import Iterator, Sequence
from html import escape

from blocks.console_sink import HEADINGS, device_columns
from blocks.report.history import History
from blocks.report.pictures import pictures

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="leo-otfs report 1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: white; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.5rem; margin-bottom: 0; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 0; }
p { color: #56616e; margin: 0.2rem 0 0.8rem; }
img { width: 100%; }
dl { display: flex; flex-wrap: wrap; gap: 0.6rem; }
dl div { background: #eef3f8; border-radius: 6px; padding: 0.5rem 0.9rem; }
dt { color: #56616e; font-size: 0.85rem; }
dd { margin: 0; font-size: 1.25rem; font-weight: 600; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: right; padding: 0.15rem 0.7rem; border-bottom: 1px solid #e3e8ee; white-space: nowrap; }
th:last-child, td:last-child { text-align: left; white-space: pre-wrap; overflow-wrap: anywhere; width: 50%; }
</style>
"""
_MOST_CHARACTERS = 300  # of one cell


def render(title: str, history: History | None) -> str:
    """The whole page."""
    body = "\n".join(_body(history)) if history else "<p>No frame was received.</p>"
    return f"{_HEAD}<title>{escape(title)}</title>\n<h1>{escape(title)}</h1>\n{body}\n</html>\n"


def _body(history: History) -> Iterator[str]:
    link = history.link
    yield (
        f"<p>{link.delay_bins} x {link.doppler_bins} grid at {link.sample_rate / 1e6:.6g} MS/s, "
        f"{link.devices} devices, {link.array[0]} x {link.array[1]} antennas.</p>"
    )
    yield "<dl>" + "".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in _summary(history)) + "</dl>"
    for heading, caption, png in pictures(history):
        source = "data:image/png;base64," + base64.b64encode(png).decode()
        yield f'<h2>{heading}</h2><p>{escape(caption)}</p><img alt="{heading}" src="{source}">'
    if history.listed:
        shown = len(history.listed)
        yield "<h2>Packets</h2>"
        yield f"<p>The first {shown} of {history.detections} detections.</p>" * (shown < history.detections)
        rows = [_row("td", [str(number), *device_columns(device)]) for number, device in history.listed]
        yield "\n".join(["<table>", _row("th", HEADINGS), *rows, "</table>"])


def _summary(history: History) -> Iterator[tuple[str, object]]:
    yield from (("Frames", history.frames), ("Detections", history.detections))
    if history.decoded or history.failed:
        yield from (("Packets decoded", history.decoded), ("CRC failed", history.failed))
    if (score := history.score).frames:
        yield from (("Missed", score.misses), ("False alarms", score.false_alarms))
        if score.nmse_db is not None:
            yield "NMSE", f"{score.nmse_db:.1f} dB"


def _row(tag: str, cells: Sequence[str]) -> str:
    texts = (cell if len(cell) <= _MOST_CHARACTERS else cell[:_MOST_CHARACTERS] + "..." for cell in cells)
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

"""The report as HTML, in sections that a live page can replace one by one. Every piece of text is escaped.

A saved report is one file that loads nothing and runs nothing. A live page loads `page.js`, and its pictures.
"""

import base64
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files

from blocks.report.history import MAX_FLEET_LISTED, History, Sighting
from blocks.report.pictures import PIXELS, Picture, pictures
from blocks.report.snapshot import Snapshot
from blocks.report.words import describe_packet, device_name, frame_word, position_cells, time_of_day
from blocks.stream.utc import format_utc
from otfs_dsp.metrics import decibels

_SAVED_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LIVE_POLICY = (
    "default-src 'none'; img-src 'self' data:; style-src 'unsafe-inline'; script-src 'self'; connect-src 'self'"
)
_LIVE_HEAD = '<link rel="icon" href="data:,">\n<script src="page.js" defer></script>\n'
_PICTURE_SECTIONS = "Map", "Traffic", "Devices", "Channel", "Constellations", "Errors"
_LIVE_WARNINGS = 5  # so that the packets stay in view
_MAX_CHARACTERS = 600  # of one cell; the length and hex of a payload of 255 bytes fit
_NOT_ON_A_PHONE = "frame", "burst", "pilot", "delay ns", "direction", "gain dB", "last SNR dB", "error km"
_CLASSES = {"packet": "packet", "UTC": "time"} | dict.fromkeys(_NOT_ON_A_PHONE, "extra")  # in page.css, by heading

Row = Mapping[str, str]
"""A table's cells, by their headings."""


def saved_report(snapshot: Snapshot) -> str:
    """The whole page, with its pictures inside it."""
    return document(snapshot.title, sections(snapshot, list(pictures(snapshot, is_live=False)), inline))


def inline(picture: Picture) -> str:
    """A picture as an address that holds it."""
    return "data:image/png;base64," + base64.b64encode(picture.png()).decode()


def asset(name: str) -> str:
    """The text of `page.css` or `page.js`."""
    return files("blocks.report").joinpath(name).read_text(encoding="utf-8")


def document(title: str, parts: Mapping[str, str], revision: int | None = None) -> str:
    """The page made of these sections. With a `revision` it is live, and asks for whatever changes after that."""
    is_live = revision is not None
    body = "\n".join(f'<section id="{name}">{html}</section>' for name, html in parts.items())
    return f"""<!doctype html>
<html lang="en" data-revision="{revision or ""}">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="leo-otfs report 1">
<meta http-equiv="Content-Security-Policy" content="{_LIVE_POLICY if is_live else _SAVED_POLICY}">
<title>{escape(title)}</title>
{_LIVE_HEAD if is_live else ""}<style>
{asset("page.css")}</style>
{body}
</html>
"""


def sections(snapshot: Snapshot, plots: Sequence[Picture], address: Callable[[Picture], str]) -> dict[str, str]:
    """The HTML of each section in order, by its id; empty where there is nothing to show.

    `address` gives a picture's URL. A snapshot with a state is of a live run, whose newest packets come near the top.
    """
    history = snapshot.history
    is_live = bool(snapshot.state)
    parts = {
        "state": _state(snapshot) if is_live else "",
        "heading": f"<h1>{escape(snapshot.title)}</h1>",
        "summary": _summary(snapshot, is_live),
        "warnings": _warnings(snapshot, is_live),
    }
    packets = _packets(history, snapshot.listed, is_live) if history else ""
    if is_live:
        parts["packets"] = packets
    for heading in _PICTURE_SECTIONS:
        parts[heading.lower()] = _figures(heading, [plot for plot in plots if plot.section == heading], address)
        if heading == "Devices":
            parts["tallies"] = _tallies(snapshot)
    parts["packets"] = packets
    return parts


def _state(snapshot: Snapshot) -> str:
    return f'<p role="status" class="{"well" if snapshot.is_well else "unwell"}">{escape(snapshot.state)}</p>'


def _summary(snapshot: Snapshot, is_live: bool) -> str:
    history = snapshot.history
    facts = {**dict(_totals(snapshot)), **snapshot.facts}
    tiles = "".join(
        f'<div data-key="{escape(name)}"><dt>{escape(name)}</dt><dd>{escape(str(value))}</dd></div>'
        for name, value in facts.items()
    )
    if history:
        sentences = [_link(history), snapshot.source, _span(history)]
    else:
        sentences = [snapshot.source, "Nothing has been received yet." if is_live else "No frame was received."]
    return f"<dl>{tiles}</dl>" + "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences if sentence)


def _totals(snapshot: Snapshot) -> Iterator[tuple[str, object]]:
    history = snapshot.history
    if history is None:
        return
    totals = history.totals
    score = totals.score
    if score.packets_sent and (totals.decoded or totals.failed or not history.detections):
        yield "Sent", score.packets_sent
        yield "Delivered", score.packets_received
        yield "Lost", f"{score.packets_sent - score.packets_received} ({score.packet_loss:.1%})"
    yield f"{frame_word(history.link).title()}s", history.frames
    yield "Detections", history.detections
    if totals.decoded or totals.failed:
        yield "Packets decoded", totals.decoded
        yield "CRC failed", totals.failed
    is_exact = snapshot.census_step == 1
    yield "Devices heard", snapshot.devices_heard if is_exact else f"about {float(f'{snapshot.devices_heard:.2g}'):.0f}"
    if totals.score.frames:
        yield "Missed", totals.score.misses
        yield "False alarms", totals.score.false_alarms
    if totals.score.nmse_db is not None:
        yield "NMSE", f"{totals.score.nmse_db:.1f} dB"


def _link(history: History) -> str:
    link = history.link
    sharing = f" on {link.shared_pilots} shared pilots" if link.shared_pilots else ""
    return (
        f"Link: {link.delay_bins} x {link.doppler_bins} grid at {link.sample_rate / 1e6:.6g} MS/s, "
        f"{link.devices:,} devices{sharing}, {link.array[0]} x {link.array[1]} antennas."
    )


def _span(history: History) -> str:
    if history.stamps is None:
        return ""
    first, last = (format_utc(time_ns, 6) for _, time_ns in history.stamps)
    return f"Heard from {first} to {last}."


def _warnings(snapshot: Snapshot, is_live: bool) -> str:
    warnings = snapshot.warnings[-_LIVE_WARNINGS:] if is_live else snapshot.warnings
    items = "".join(
        f'<li data-key="{time_ns}"><time>{_to_the_second(time_ns)} UTC</time> {escape(text)}</li>'
        for time_ns, text in reversed(warnings)
    )
    return f"<h2>Latest warnings</h2><p>{escape(snapshot.counted)}</p><ul>{items}</ul>" if items else ""


def _figures(heading: str, plots: Sequence[Picture], address: Callable[[Picture], str]) -> str:
    figures = "".join(
        f'<figure data-key="{plot.name}"><img alt="{plot.name}" width="{PIXELS[0]}" height="{PIXELS[1]}" '
        f'src="{address(plot)}"><figcaption>{escape(plot.caption)}</figcaption></figure>'
        for plot in plots
    )
    return f'<h2>{heading}</h2><div class="figures">{figures}</div>' if plots else ""


def _tallies(snapshot: Snapshot) -> str:
    """The table of devices."""
    rows = {
        device: {
            "device": str(device),
            "heard": str(tally.heard),
            "decoded": str(tally.decoded),
            "mean SNR dB": _tenths(tally.mean_snr_db),
            "last SNR dB": _tenths(tally.last_snr_db),
            "last heard, UTC": _to_the_second(tally.last_time_ns),
        }
        for device, tally in snapshot.tallies.items()
    }
    which = "Each device that was heard."
    if snapshot.devices_heard > len(rows):
        sample = f", of a sample of one device in {snapshot.census_step}" if snapshot.census_step > 1 else ""
        which = f"The {len(rows)} devices that were heard most{sample}."
    return f"<p>{which} The SNR is that of one sample at one antenna.</p>{_table('devices', rows)}" if rows else ""


def _packets(history: History, listed: Sequence[Sighting], is_live: bool) -> str:
    """The latest on a live page. A saved one has the first, and lists those of a fleet by id."""
    shown = list(reversed(history.latest) if is_live else listed)
    if not shown:
        return ""
    found = sum(not sighting.is_lost for sighting in shown)
    which = "All the detections."
    if found < history.detections:
        which = f"The {'last' if is_live else 'first'} {found} of {history.detections} detections."
    if history.link.shared_pilots and not is_live:
        shown.sort(key=lambda sighting: math.inf if sighting.device.id is None else sighting.device.id)
        which += f" They are in order of id, with any that were lost, and the table stops at {MAX_FLEET_LISTED:,} rows."
        which += " To find a device, search the page for its id."
    keys = [sighting.serial for sighting in shown] if is_live else range(len(shown))
    rows = {key: _packet_row(history, sighting) for key, sighting in zip(keys, shown, strict=True)}
    return f"<h2>Packets</h2><p>{which}</p>{_table('packets', rows)}"


def _packet_row(history: History, sighting: Sighting) -> Row:
    device = sighting.device
    path = device.strongest if device.paths else None
    return {
        frame_word(history.link): "" if sighting.is_lost else str(sighting.number),
        "UTC": time_of_day(sighting.time_ns),
        "device": device_name(device),
        "pilot": "" if device.pilot is None else str(device.pilot),
        "delay ns": f"{path.delay_s * 1e9:.1f}" if path and history.link.slotted else "",
        "Doppler Hz": str(round(path.doppler_hz)) if path else "",
        "direction": "{:+.3f} {:+.3f}".format(*path.direction) if path else "",
        "gain dB": _tenths(decibels(abs(path.gain) ** 2)) if path else "",
        **position_cells(device),
        "SNR dB": _tenths(sighting.snr_db),
        "packet": "lost" if sighting.is_lost else describe_packet(device.packet, _MAX_CHARACTERS),
    }


def _table(kind: str, rows: Mapping[int, Row]) -> str:
    """Rows by their keys, which let a live page keep a row in place. A column that is empty is left out."""
    headings = [heading for heading in next(iter(rows.values())) if any(row[heading] for row in rows.values())]
    head = _cells("th", ((heading, heading) for heading in headings))
    body = "".join(
        f'<tr data-key="{key}">{_cells("td", ((heading, row[heading]) for heading in headings))}</tr>'
        for key, row in rows.items()
    )
    return f'<div class="{kind}"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _cells(tag: str, texts: Iterable[tuple[str, str]]) -> str:
    """One row's cells, from (heading, text)."""
    cells = []
    for heading, text in texts:
        style = f' class="{_CLASSES[heading]}"' if heading in _CLASSES else ""
        shown = text if len(text) <= _MAX_CHARACTERS else text[:_MAX_CHARACTERS] + "..."
        cells.append(f"<{tag}{style}>{escape(shown)}</{tag}>")
    return "".join(cells)


def _tenths(value: float | None) -> str:
    return "" if value is None else f"{value:.1f}"


def _to_the_second(time_ns: int | None) -> str:
    return "" if time_ns is None else format_utc(time_ns, 0).replace("T", " ").removesuffix("Z")

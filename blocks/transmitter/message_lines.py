"""Messages to send, as lines of JSON such as {"id": 7, "payload": "00ff"}."""

import json
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_id, check_names
from otfs_dsp.packets.sending import as_payload

_KEYS = ("id", "payload")
_MAX_LINE = 1 << 18  # characters; twice what the longest payload needs


class Message(NamedTuple):
    """What one burst carries."""

    device: int
    payload: bytes


class MessageLines:
    """The messages in a file or a pipe, each given as soon as its line has come. Blank lines are passed over.

    A bad line is an InputError, unless there is a function to `warn` with. Then it is skipped, so that it does not cost
    the lines that follow it.

    Attributes:
        skipped: how many bad lines there have been.
    """

    def __init__(self, link: Link, file: IO[Any], name: str, warn: Callable[[str], None] | None = None) -> None:
        self._link = link
        self._file = file
        self._name = name
        self._warn = warn
        self.skipped = 0

    def __iter__(self) -> Iterator[Message]:
        for number, line in enumerate(_lines(self._file), 1):
            if not line.strip():
                continue
            try:
                message = _parse(self._link, line)
            except InputError as error:
                reason = f"{self._name}, line {number}: {error}"
                if self._warn is None:
                    raise InputError(reason) from None
                self._warn(f"{reason}; it is skipped")
                self.skipped += 1
            else:
                yield message


def from_hex(name: str, text: Any) -> bytes:
    """The bytes that some text spells in hexadecimal. If it does not, it is refused by `name`."""
    try:
        return bytes.fromhex(text)
    except (TypeError, ValueError):
        raise InputError(f'{name} must be pairs of hexadecimal digits, such as "00ff0a", not {text!r:.40}') from None


def _lines(file: IO[Any]) -> Iterator[str | bytes]:
    """The lines of a text or binary file. Of one that is too long, only the first _MAX_LINE characters are kept."""
    while line := file.readline(_MAX_LINE):
        yield line
        while len(line) == _MAX_LINE and line[-1:] not in ("\n", b"\n"):
            line = file.readline(_MAX_LINE)


def _parse(link: Link, line: str | bytes) -> Message:
    if len(line) == _MAX_LINE:
        raise InputError(f"it is over the limit of {_MAX_LINE} characters")
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise InputError('it is not a JSON object such as {"id": 7, "payload": "00ff"}')
    check_names("key", fields, _KEYS)
    for key in _KEYS:
        if key not in fields:
            raise InputError(f"it has no {key}")
    device = check_id("id", fields["id"], link.devices)
    return Message(device, as_payload(link, from_hex("payload", fields["payload"])))

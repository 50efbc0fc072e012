"""What the two ends of an acknowledged edge tell each other between frames. See docs/formats.md."""

import json
from collections.abc import Sequence
from typing import Any

from blocks.runtime import metadata
from otfs_dsp import InputError

WINDOW = 16  # messages that a sender may be ahead of those that its receiver has taken
HEARTBEAT_S = 1.0

_OPENING = b'{"global":{"otfs:edge":'
_FIELDS = {"core:datatype": "cf32_le", "core:version": metadata.SIGMF_VERSION, "core:metadata_only": True}
_FIELDS["core:extensions"] = [{"name": "otfs", "version": metadata.VERSION, "optional": True}]
_LONGEST = 4096


def write_note(**counts: int) -> list[bytes]:
    """A message of SigMF metadata alone."""
    document = {"global": {"otfs:edge": counts, **_FIELDS}, "captures": [], "annotations": []}
    return [json.dumps(document, separators=(",", ":")).encode()]


def read_note(parts: Sequence[Any], names: Sequence[str]) -> list[int] | None:
    """The counts of these names in a note, or None if the message is not one."""
    if len(parts) > 1 or len(parts[0]) > _LONGEST or not bytes(parts[0]).startswith(_OPENING):
        return None
    try:
        note = json.loads(bytes(parts[0]))["global"]["otfs:edge"]
        counts = [note[name] for name in names]
    except (ValueError, KeyError, TypeError, RecursionError):
        counts = [None]
    if not all(type(count) is int and 0 <= count < 2**63 for count in counts):
        raise InputError("it sent a malformed note")
    return counts

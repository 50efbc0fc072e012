"""Replacing a file only by a whole one. All that we save goes through here, but for what grows as a run goes on."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A draft that takes the place of `path` once it is complete. Errors name `path`, and not the draft.

    A symbolic link is followed, and the file keeps its permissions. A named pipe or a device is written in place.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") if is_stream(path) else _draft_of(path.resolve()) as file:
            yield file
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_text(path: Path, text: str) -> None:
    """Save some text as UTF-8, whole or not at all."""
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def is_stream(path: Path) -> bool:
    """Whether this is a named pipe or a device, which is written in place and has no end."""
    return path.is_fifo() or path.is_char_device()


@contextmanager
def _draft_of(target: Path) -> Iterator[IO[bytes]]:
    draft = target.with_name(f"{target.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
        with suppress(OSError):  # it is new, or its file system has no permissions
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)

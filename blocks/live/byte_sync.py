"""Keeping a pipe's bytes in step with its samples, although its writer may print text among them."""

import re

import numpy as np

from blocks.notices.log import notify
from blocks.recording.datatypes import SampleType, to_float

# Text. Of random bytes, 24 in a row are printable once in 2e10, and few of those have 14 small letters or spaces.
_PRINTABLE = rb"[ -~\t\r\n\x1b]"
_MIN_TEXT_BYTES = 24
_RUN = re.compile(_PRINTABLE + rb"*")
_OPENING_TEXT = re.compile(_PRINTABLE + rb"{7,}\n")  # before the first sample, less is proof enough
_LETTER = re.compile(rb"[a-z ]")
_MIN_LETTERS = 14
_MIN_OPENING_LETTERS = 4
_MAX_LOOK_BACK = 256  # bytes before a suspect place; text would have been suspect sooner
_MAX_SUSPECTS = 32  # in one read, which bounds the cost on 8-bit samples that often look like letters
_BIT_7 = np.uint64(0x8080808080808080)  # of each byte in a word; clear in text
_BITS_5_AND_6 = np.uint64(0x6060606060606060)  # one is set in any printable byte

# Slips. Out of step, a value's top byte is noise, so a block of integers has a mean size of 0.5 +- 0.03 of full scale.
_BLOCK = 128  # values
_PROBED = 16  # one block in this many is looked at, until one is garbled
_UNIFORM = 0.38, 0.62
_FULL_SCALE = 0.999
_MAX_CLIPPED = 0.04  # of a block's integers; values at full scale have steady low bytes, which would pass for sane
_MAX_SANE_SIZE = 0.3  # the mean size of a signal that does not clip is less
_SANE_FLOATS = 1e-12, 1e9  # a random exponent is outside these three times in four
_MAX_INSANE = 0.4  # of a block's floats


class ByteSync:
    """Cuts what is read from `origin` into whole time steps of `antennas` samples.

    Lines of text are left out. A stray byte makes garbage of every later value, unless the values are single bytes.
    Garbage that makes sense a few bytes further on is taken for that, and those bytes are left out too.
    """

    def __init__(self, origin: str, sample_type: SampleType, antennas: int) -> None:
        self._origin = origin
        self._value_type = sample_type.component
        self._step = sample_type.size * antennas
        self._held = b""  # the start of a time step
        self._given = 0  # time steps
        self._must_skip = False

    @property
    def left_over(self) -> int:
        """The bytes that do not yet make a time step."""
        return len(self._held)

    def skip_value(self) -> None:
        """Leave out the next I or Q, since one too many has come. Another thread may call this."""
        self._must_skip = True

    def push(self, data: bytes) -> memoryview:
        """The whole time steps that these further bytes complete."""
        data = self._without_slips(self._without_text(self._held + data))
        if self._must_skip and len(data) >= self._value_type.itemsize:
            self._must_skip = False
            data = data[self._value_type.itemsize :]
        whole = len(data) - len(data) % self._step
        self._held = data[whole:]
        self._given += whole // self._step
        return memoryview(data)[:whole]

    def _without_text(self, data: bytes) -> bytes:
        opening = None if self._given else _OPENING_TEXT.match(data)
        if opening and len(_LETTER.findall(opening[0])) >= _MIN_OPENING_LETTERS:
            data = self._cut_text(data, 0, opening.end())
        while (span := _find_text(data)) is not None:
            start, end = span
            start += -start % self._step  # text comes between two writes, and samples before it may look printable
            if start >= end:
                break
            data = self._cut_text(data, start, end)
        return data

    def _cut_text(self, data: bytes, start: int, end: int) -> bytes:
        words = data[start:end].decode().strip()[:60]
        text = (
            f"{self._origin} holds {end - start} bytes of text at sample {self._given + start // self._step}, "
            f"which are left out: {words!r}; send the program's messages elsewhere"
        )
        notify("bytes of text", text, count=end - start)
        return data[:start] + data[end:]

    def _without_slips(self, data: bytes) -> bytes:
        while (slip := _find_slip(data, self._value_type)) is not None:
            place, extra = slip
            sample = self._given + place // self._step
            text = (
                f"the bytes of {self._origin} slip out of step near sample {sample}, and {extra} "
                "are left out to regain it; if packets stop, or directions change, restart the radio's program"
            )
            notify("slips", text)
            before = data[:place]
            if self._value_type.kind == "f":  # the block in which it slipped may end in values of any size
                doubtful = min(_BLOCK * self._value_type.itemsize, place)
                before = before[: place - doubtful] + bytes(doubtful)
            data = before + data[place + extra :]
        return data


def _find_text(data: bytes) -> tuple[int, int] | None:
    """The start and end of the first run of lines of text, if there is one."""
    words = np.frombuffer(data, np.uint64, len(data) // 8)
    seven_bit = np.flatnonzero(words & _BIT_7 == 0)
    printable = seven_bit[words[seven_bit] & _BITS_5_AND_6 != 0]
    end = 0
    for suspect in (8 * printable[1:][np.diff(printable) == 1][:_MAX_SUSPECTS]).tolist():
        if suspect < end:
            continue
        start = suspect - _printable_length(data[max(suspect - _MAX_LOOK_BACK, 0) : suspect][::-1], 0)
        end = suspect + _printable_length(data, suspect)
        lines = data[start : data.rfind(b"\n", start, end) + 1]
        if len(lines) >= _MIN_TEXT_BYTES and len(_LETTER.findall(lines)) >= _MIN_LETTERS:
            return start, start + len(lines)
    return None


def _printable_length(data: bytes, start: int) -> int:
    """How many bytes in a row are printable."""
    run = _RUN.match(data, start)
    return run.end() - start if run else 0


def _find_slip(data: bytes, value_type: np.dtype) -> tuple[int, int] | None:
    """The byte from which the values are garbled, and how many bytes later they make sense; if they do."""
    if value_type.itemsize == 1:
        return None
    size = _BLOCK * value_type.itemsize
    blocks = np.frombuffer(data, value_type, len(data) // size * _BLOCK).reshape(-1, _BLOCK)
    if not _is_garbled(blocks[::-_PROBED]).any():
        return None
    garbled = size * np.flatnonzero(_is_garbled(blocks))
    for place in garbled[:2].tolist():  # the first may be garbled only in part
        for extra in range(1, value_type.itemsize):
            shifted = data[place + extra : place + extra + size]
            if len(shifted) == size and _is_sane(np.frombuffer(shifted, value_type)):
                return place, extra
    return None


def _is_garbled(blocks: np.ndarray) -> np.ndarray:
    """For each row of values, whether their top bytes are like noise."""
    sizes = np.abs(to_float(blocks))
    if blocks.dtype.kind == "f":
        return _share_insane(sizes) > _MAX_INSANE
    mean = sizes.mean(axis=1)
    is_clipped = (sizes > _FULL_SCALE).mean(axis=1) > _MAX_CLIPPED
    return (mean > _UNIFORM[0]) & (mean < _UNIFORM[1]) & ~is_clipped


def _is_sane(block: np.ndarray) -> bool:
    """Whether some values are like a radio's: of both signs, and of a usual size."""
    values = to_float(block)
    if not values.min() < 0 < values.max():
        return False
    if block.dtype.kind == "f":
        return not _share_insane(np.abs(values))
    return bool(np.abs(values).mean() < _MAX_SANE_SIZE)


def _share_insane(sizes: np.ndarray) -> np.ndarray:
    is_sane = (sizes == 0) | ((sizes > _SANE_FLOATS[0]) & (sizes < _SANE_FLOATS[1]))
    return 1 - is_sane.mean(axis=-1)

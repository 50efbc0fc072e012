"""IQ from GNU Radio's ZMQ PUSH Sink or ZMQ PUB Sink."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime
from itertools import chain, groupby
from typing import Literal

import zmq

from blocks.live import radio_tags
from blocks.live.gnuradio_items import Message, StepJoiner, bodies, item_bytes_between
from blocks.live.source import LiveSource
from blocks.network.gnuradio_wire import MAGIC, Tag, unpack_header
from blocks.network.inbox import Inbox
from blocks.network.peer_kind import TrialInbox, sender_pattern
from blocks.notices.log import notify
from blocks.recording.datatypes import SampleType
from blocks.runtime.block import Port
from blocks.runtime.frame import Domain, Frame
from blocks.stream.clock import is_utc
from blocks.stream.source_setup import Basis, Setting, SourceSetup
from blocks.stream.utc import format_utc
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_integer, check_names, check_number

log = logging.getLogger("otfs")

_KINDS = {"push": zmq.PULL, "pub": zmq.SUB}

# All are judgements.
_SIZE_LIMIT = 128 << 20  # bytes in a message; GNU Radio's are some tens of kilobytes
_HEADERLESS_MESSAGES = 3  # this many at the start are a wrong setting, not damage
_OPENING_MESSAGES = 4  # `listen` waits for this many, to learn the size of an item
_OPENING_S = 0.1  # but no longer than this after the first


class GnuRadioSource(LiveSource):
    """Gives a stream of antenna IQ, from items of `vlen` values (by default one for each antenna) of `datatype`.

    `pattern` ("push" or "pub"), `topic` (GNU Radio's key) and `tags` (its pass_tags) must match the sender's; or give
    "auto" for `pattern`, `tags` and `vlen`, and call `listen`. Only tags reveal lost samples, by a jump in the item
    index or in `rx_time`; they are reported and counted in `lost`.

    GNU Radio marks no end: the stream ends after `samples` per antenna, `timeout_s` of silence, or an `otfs_end` tag.
    If nothing at all has come after `first_timeout_s`, the source fails.

    The stream is at `sample_rate` and centred on `frequency_hz`. If `rx_rate` or `rx_freq` tags show the radio to be
    elsewhere, its samples are brought there. An `rx_time` from the year 2000 on gives the chunks their time, unless
    `start` does: that is the UTC of the first sample, or "now" to date samples by when they arrive.
    """

    def __init__(
        self,
        address: str | int,
        link: Link,
        *,
        pattern: str = "push",
        topic: str = "",
        tags: bool | Literal["auto"] = False,
        vlen: int | Literal["auto"] | None = None,
        sample_rate: float | None = None,
        samples: int | None = None,
        timeout_s: float | None = None,
        bind: bool = False,
        frequency_hz: float | None = None,
        datatype: str = "cf32_le",
        first_timeout_s: float | None = None,
        start: str | datetime | None = None,
    ) -> None:
        self.first_timeout_s = None if first_timeout_s is None else check_number("first_timeout_s", first_timeout_s, 0)
        check_names("pattern", [pattern], tuple(_KINDS) if bind else (*_KINDS, "auto"))
        self.link = link
        self.pattern = pattern
        self.topic = topic
        self.tags = tags
        self.timeout_s = timeout_s
        self.vlen = link.antennas if vlen in (None, "auto") else check_integer("vlen", vlen, 1)
        self.sample_rate = check_number("sample_rate", sample_rate or link.sample_rate, 1e-3)
        self.frequency_hz = None if frequency_hz is None else check_number("frequency_hz", frequency_hz, 1, 1e12)
        self.samples = math.inf if samples is None else check_integer("samples", samples, 1)
        self.output = Port(Domain.STREAM, link, sample_rate)
        self.lost = 0
        self._type = SampleType.iq(datatype)
        self._is_vlen_given = vlen != "auto"
        self._item_bytes = self.vlen * self._type.size
        super().__init__(SourceSetup.given(link, sample_rate, self.frequency_hz, self._type.name), start)
        self._radio = radio_tags.RadioTags(link, sample_rate, self.frequency_hz, self._retuned)
        self._inbox = Inbox(address, _KINDS.get(pattern, zmq.PULL), bind, topic=topic)
        self._opening: list[Message] | None = None

    @property
    def refused(self) -> int:
        """How many messages were malformed or too large."""
        return self._inbox.refused

    @property
    def origin(self) -> str:
        """The sender's address, in full."""
        return self._inbox.address

    @property
    def cannot_wait(self) -> bool:
        return self.pattern == "pub" or super().cannot_wait  # a publisher would drop samples without a word

    @property
    def is_listening(self) -> bool:
        """Whether `listen` has been called, so that its rate and centre are known."""
        return self._opening is not None

    @property
    def unseen_losses(self) -> str | None:
        if self._radio.overflows:
            return f"the radio marked overflows without their length, {self._radio.overflows} in all"
        return super().unseen_losses if self.tags is True else "the sender passes no tags"

    def listen(self, unless: Callable[[], bool] = lambda: False) -> None:
        """Wait for the first samples, `unless` there is a reason to give up, and keep them. A Receiver calls this.

        Do this before connecting the source, which then takes from them whatever was "auto", and from their tags the
        `sample_rate` and `frequency_hz` that were not given.
        """
        opening = self._find_pattern(unless) if self.pattern == "auto" else self._first_messages(unless)
        tags = [tag for message in opening for _, together in self._radio_tags(message) for tag in together]
        self._radio.adopt(tags)
        self.output = Port(Domain.STREAM, self.link, self._radio.sample_rate)
        self.sample_rate = self._radio.sample_rate or self.link.sample_rate
        self.frequency_hz = self._radio.frequency_hz
        self._setup = self._setup_by(tags)
        self._opening = opening
        if opening and opening[0].first_item and not tags:
            self._warn_of_joining_late(opening[0].first_item)
        if opening and self.pattern == "pub" and not self.tags:
            log.warning("the publisher passes no tags, so samples that it drops cannot be counted; turn on Pass Tags")
        if self.vlen > 1 and self.vlen % self.link.antennas:
            log.warning(
                "the sender's items hold %d values, and the link has %d antennas", self.vlen, self.link.antennas
            )

    def start(self) -> None:
        if self._opening is not None:
            return
        if self.pattern == "auto":
            raise InputError('with pattern="auto", call listen() first')
        self._inbox.open(_SIZE_LIMIT)
        self._joiner = StepJoiner(self.link.antennas * self._type.size)
        self._radio = radio_tags.RadioTags(self.link, self.output.sample_rate, self.frequency_hz, self._retuned)
        self._headerless = 0
        self._accepted = 0
        self.lost = 0
        self._messages = self._receive()

    def _chunks(self) -> Iterator[Frame | None]:
        given = 0
        for chunk in self._all_chunks():
            if chunk is not None:
                if len(chunk.samples) > self.samples - given:
                    chunk = chunk.replace(samples=chunk.samples[: int(self.samples - given)])
                if chunk.lost:
                    self.lost += chunk.lost
                    text = f"lost {chunk.lost} samples before sample {chunk.sample_start} from {self.origin}"
                    notify("lost samples", text, count=chunk.lost)
                given += len(chunk.samples)
            yield chunk
            if given >= self.samples:
                return

    def close(self) -> None:
        self._opening = None
        self._inbox.close()

    # Listening for the first samples.

    def _find_pattern(self, unless: Callable[[], bool]) -> list[Message]:
        """Try to receive as from a PUSH Sink; if the sender is something else, ask it what. Returns the opening."""
        trial = self._inbox = TrialInbox(self.origin)
        self.pattern = "push"
        opening = self._first_messages(lambda: trial.is_refused or unless())
        if opening or not trial.is_refused:
            return opening
        trial.close()
        self.pattern = sender_pattern(self.origin, self.first_timeout_s)
        self._inbox = Inbox(self.origin, _KINDS[self.pattern], bind=False, topic=self.topic)
        return self._first_messages(unless)

    def _first_messages(self, unless: Callable[[], bool]) -> list[Message]:
        """Start, and wait for the first few messages that hold samples, `unless` there is a reason to give up."""
        self.start()
        opening: list[Message] = []
        deadline = math.inf
        for message in self._messages:
            if message is None:
                if time.monotonic() > deadline or unless():
                    break
            elif message.data:
                opening.append(message)
                deadline = min(deadline, time.monotonic() + _OPENING_S)
                if len(opening) == _OPENING_MESSAGES:
                    break
        return opening

    def _setup_by(self, tags: list[Tag]) -> SourceSetup:
        """The setup, as the radio's first tags amend it."""
        setup = self._setup
        basis = self._radio.basis
        if basis[radio_tags.RATE] is Basis.TAG:
            setup = replace(setup, sample_rate=Setting(self.sample_rate, Basis.TAG))
        if basis[radio_tags.FREQUENCY] is Basis.TAG and self.frequency_hz:
            setup = replace(setup, frequency_hz=Setting(self.frequency_hz, Basis.TAG))
        stamps = (radio_tags.stamp_of(tag) for tag in tags if tag.key == radio_tags.TIME)
        utc = next((stamp for stamp in stamps if stamp is not None and is_utc(stamp)), None)
        return setup if utc is None else replace(setup, clock=Setting(format_utc(utc), Basis.TAG))

    def _warn_of_joining_late(self, first_item: int) -> None:
        settings = {"--sample-rate": self._setup.sample_rate, "--frequency": self._setup.frequency_hz}
        assumed = [flag for flag, setting in settings.items() if setting.is_assumed]
        if assumed:
            log.warning(
                "the sender is already at its item %d, so any tags of its radio were missed, and the link's values are "
                "assumed: start the receiver first, or give %s",
                first_item,
                " and ".join(assumed),
            )

    # From the socket to messages.

    def _receive(self) -> Iterator[Message | None]:
        """Each good message, and None meanwhile."""
        previous: Message | None = None
        self._widest_item = 0
        for parts in self._inbox.messages(self.timeout_s, self.first_timeout_s):
            if not parts:
                yield None
                continue
            for body in bodies([part.buffer for part in parts], self.pattern == "pub", bool(self.topic)):
                message = self._parse(body)
                if message and message.first_item is not None and not self._is_vlen_given:
                    self._learn_item_size(previous, message)
                    previous = message
                yield message
        self._check_tag_setting(1)

    def _learn_item_size(self, previous: Message | None, message: Message) -> None:
        """Keep the widest size that the item index has shown, since a loss makes items seem narrower, never wider."""
        value_bytes = self._type.component.itemsize
        shown = item_bytes_between(previous, message) if previous else 0
        if shown > self._widest_item and (shown == value_bytes or shown % self._type.size == 0):
            self._widest_item = shown
            self._item_bytes = shown
        elif not self._widest_item and len(message.data) % self._item_bytes:
            self._item_bytes = math.gcd(len(message.data), self._type.size)
        self.vlen = max(self._item_bytes // self._type.size, 1)

    def _parse(self, body: memoryview) -> Message | None:
        has_header = body[: len(MAGIC)] == MAGIC
        if self.tags == "auto":
            if not body:
                return None
            self.tags = has_header
        unit = self._item_bytes if self._is_vlen_given else self._type.component.itemsize
        if has_header and not self.tags and not self._accepted:
            raise InputError("the sender has pass_tags on and this source does not: set tags=True")
        if self.tags and not has_header and len(body) % unit == 0:
            self._headerless += 1
            self._check_tag_setting(_HEADERLESS_MESSAGES)
        try:
            first_item, tags, start = unpack_header(body) if self.tags else (None, [], 0)
            if (len(body) - start) % unit:
                raise InputError(f"it is not a whole number of items of {self.vlen} complex values; check vlen")
        except InputError as error:
            self._inbox.refuse(error)
            return None
        self._accepted += 1
        return Message(first_item, tags, bytes(body[start:]))

    def _check_tag_setting(self, enough: int) -> None:
        if self._headerless >= enough and not self._accepted:
            raise InputError("the sender has pass_tags off and this source expects tags: set tags=False")

    # From messages to chunks.

    def _all_chunks(self) -> Iterator[Frame | None]:
        for message in chain(self._opening or (), self._messages):
            if message:
                yield from self._cut_at_tags(message)
                if any(_key(tag) == "otfs_end" for tag in message.tags):
                    break
            yield None
        yield from self._radio.finish()

    def _cut_at_tags(self, message: Message) -> Iterator[Frame]:
        """The chunks in a message, with a new one at each item that has a radio's tags."""
        first_item, _, data = message
        if not data:
            return
        done = 0  # bytes
        if first_item is not None:
            self._joiner.seek(first_item * self._item_bytes)
            for position, together in self._radio_tags(message):
                cut = (together[0].item - first_item) * self._item_bytes
                if 0 <= cut < len(data):
                    yield from self._push(data[done:cut])
                    done = cut
                    self._joiner.lost += self._radio.heed(together, position)
        yield from self._push(data[done:])

    def _radio_tags(self, message: Message) -> Iterator[tuple[int, list[Tag]]]:
        """Each time step of a message that a radio has tagged, with the tags on which its channels agree."""
        step_bytes = self.link.antennas * self._type.size
        in_order = sorted((tag for tag in message.tags if _key(tag) in radio_tags.KEYS), key=lambda tag: tag.item)
        for position, together in groupby(in_order, key=lambda tag: tag.item * self._item_bytes // step_bytes):
            yield position, self._radio.agreed(list(together), position)

    def _push(self, data: bytes) -> Iterator[Frame]:
        steps = self._joiner.push(data)
        if steps:
            yield from self._radio.chunks(steps.start, steps.lost, self._type.decode(steps.data, self.link.antennas))


def _key(tag: Tag) -> str | None:
    return tag.key if isinstance(tag.key, str) else None

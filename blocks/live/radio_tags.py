"""What a radio's tags say about its stream: rx_time, rx_rate and rx_freq."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from blocks.network.gnuradio_wire import Tag
from blocks.notices.log import notify
from blocks.resampler import Resampler
from blocks.runtime.frame import Domain, Frame
from blocks.stream.clock import SECOND_NS, Accuracy, Clock, is_utc
from blocks.stream.source_setup import Basis
from otfs_dsp import InputError, Link
from otfs_dsp.channel import tone
from otfs_dsp.resample import check_coverage, is_filtered

TIME = "rx_time"
RATE = "rx_rate"
FREQUENCY = "rx_freq"
KEYS = (TIME, RATE, FREQUENCY)
_DISAGREEMENTS = {TIME: "out of step", RATE: "at different rates", FREQUENCY: "tuned to different frequencies"}

# All are judgements.
_SAME_RATE = 1e-6  # a radio's rounding is not a change, and this is how far its rate may be from its clock
_SAME_HZ = 1.0
_NEAREST_RATE = 0.02  # a radio divides its clock by a whole number, and gives a rate this near to the one asked for
_WOBBLE_SAMPLES = 2.5  # between two stamps that are each off by one sample
_QUEUED_S = 30.0  # how much longer than this computer has waited a gap may be, since the sender's queues delay it
_MIN_RUN_FRAMES = 4  # repeated tags that are closer together than this end no run, or no frame would be whole

_BAD_TAGS = "tags that were not used"


class RadioTags:
    """Makes chunks of a stream that stays at one rate and centre, with times, whatever the radio is set to meanwhile.

    A `sample_rate` or `frequency_hz` that is given overrides the first such tag, which a resampler or a converter on
    the way may have made untrue. But a tag within 2% of the given rate is the radio's true rate, and counts. Later tags
    count as changes from the first, and `on_retune` is called with the position of each.

    Attributes:
        sample_rate: of the chunks; None for the link's.
        frequency_hz: their centre; None for the link's carrier.
        basis: where each of those came from, by its tag's key.
        overflows: how many times the radio has marked a loss without telling its length.
    """

    def __init__(
        self,
        link: Link,
        sample_rate: float | None,
        frequency_hz: float | None,
        on_retune: Callable[[int], None] = lambda position: None,
    ) -> None:
        self.link = link
        self.sample_rate = sample_rate
        self.frequency_hz = frequency_hz
        self.basis = {
            RATE: Basis.ASSUMED if sample_rate is None else Basis.FLAG,
            FREQUENCY: Basis.ASSUMED if frequency_hz is None else Basis.FLAG,
        }
        self.overflows = 0
        self._setting = {RATE: sample_rate or link.sample_rate, FREQUENCY: frequency_hz or link.carrier_hz}
        self._followed = dict(self._setting)  # the setting that the resampler is made for
        self._tagged: dict[str, float] = {}  # the latest value of each tag
        self._clock: Clock | None = None
        self._stamped_at = 0.0  # by this computer's clock
        self._stamped_position = 0
        self._repeated_position = -math.inf
        self._resampler: Resampler | None = None
        self._is_off_band = False
        self._has_overflowed = False  # since the last chunk
        self._number = 0
        self._end = 0  # of the last chunk, in our count of samples
        self._missed = 0  # while the radio was off the band
        self._shift: int | None = 0  # from the radio's count of samples to ours; None if a new run is to begin
        self._on_retune = on_retune

    def agreed(self, tags: Sequence[Tag], position: int) -> list[Tag]:
        """One of each key, from the tags on one time step. Each channel may bring its own, and most of them count."""
        chosen = []
        for key in dict.fromkeys(tag.key for tag in tags):
            own = [tag for tag in tags if tag.key == key]
            votes = [sum(self._agree(tag, other) for other in own) for tag in own]
            chosen.append(own[votes.index(max(votes))])
            if max(votes) < len(own):
                values = ", ".join(dict.fromkeys(map(_in_words, own)))
                text = (
                    f"the channels are {_DISAGREEMENTS[key]} at sample {position}, by their {key} tags: {values:.200}"
                )
                notify(f"faults of the array: {key}", f"{text}; directions cannot be trusted", subject=())
        return sorted(chosen, key=lambda tag: tag.item)

    def adopt(self, tags: Iterable[Tag]) -> None:
        """Before any chunk: let the chunks have the rate and centre of the first such tags, unless those were given."""
        for tag in tags:
            if tag.key != TIME and tag.key not in self._tagged:
                self._heed_setting(tag, must_cover=False)
        rate = self._setting[RATE]
        self.sample_rate = None if rate == self.link.sample_rate else rate
        self.frequency_hz = self._setting[FREQUENCY]
        self._followed = dict(self._setting)

    def heed(self, tags: Sequence[Tag], position: int) -> int:
        """Take in the tags on one sample, whose keys are among KEYS. Returns how many samples they show to be lost."""
        before = dict(self._setting)
        had_clock = self._clock is not None
        had_tags = bool(self._tagged)  # a late subscriber has missed those that these repeat
        lost = sum(self._heed_time(tag, position) for tag in tags if tag.key == TIME)
        for tag in tags:
            if tag.key != TIME:
                self._heed_setting(tag, must_cover=True)
        if self._clock and self._setting[RATE] != before[RATE]:
            self._clock.change_rate(position, self._setting[RATE])
        keys = {tag.key for tag in tags}
        is_repeated = self._number > 0 and {RATE, FREQUENCY} <= keys and (self._setting == before or not had_tags)
        if is_repeated and not (had_clock and TIME in keys):
            self._note_overflow(position)
        return lost

    def chunks(self, start: int, lost: int, samples: np.ndarray) -> Iterator[Frame]:
        """What becomes of samples [time, antenna] from the radio's sample `start`, after `lost` that are missing."""
        if self._setting != self._followed:
            self._announce_change(start)
        if self._setting != self._followed or self._has_overflowed:
            yield from self._begin_run()
        rate = self._setting[RATE]
        if self._is_off_band:
            self._missed += round((lost + len(samples)) * self._own_rate / rate)
            return
        time_ns = self._clock.time_ns(start) if self._clock else None
        utc = time_ns if time_ns is not None and is_utc(time_ns) else None
        chunk = Frame(self.link, Domain.STREAM, samples, 0, start, lost, rate, time_ns=utc)
        yield from self._placed(self._resampler.work(chunk) if self._resampler else [chunk])

    def finish(self) -> Iterator[Frame]:
        """What is still held back."""
        return self._flush_resampler()

    @property
    def _own_rate(self) -> float:
        return self.sample_rate or self.link.sample_rate

    def _agree(self, one: Tag, other: Tag) -> bool:
        """Whether two tags of one key say the same. One that is malformed is left to be named as such."""
        if one.key == TIME:
            stamps = [stamp for stamp in map(stamp_of, (one, other)) if stamp is not None]
            return len(stamps) < 2 or abs(stamps[0] - stamps[1]) * self._setting[RATE] < SECOND_NS / 2
        return not (_is_setting(one.value) and _is_setting(other.value)) or _is_same(one.key, one.value, other.value)

    def _heed_time(self, tag: Tag, position: int) -> int:
        stamp = stamp_of(tag)
        if stamp is None:
            notify(_BAD_TAGS, "an rx_time tag is not whole seconds and a fraction, and is ignored")
            return 0
        rate = self._setting[RATE]
        if self._clock is None:
            self._clock = Clock(rate, Accuracy(1, _WOBBLE_SAMPLES * SECOND_NS / rate, _SAME_RATE))
        waited_s = time.monotonic() - self._stamped_at
        unexplained_s = max(waited_s - (position - self._stamped_position) / rate, 0)
        verdict = self._clock.take(position, stamp, longest_gap_s=unexplained_s + _QUEUED_S)
        self._stamped_at = time.monotonic()
        self._stamped_position = position
        if verdict.remark:
            notify("steps of the clock", f"at the radio's sample {position}, {verdict.remark}")
        return verdict.lost

    def _heed_setting(self, tag: Tag, must_cover: bool) -> None:
        """Take in an rx_rate or rx_freq. If it `must_cover` the link's band and does not, a first one is not used."""
        key = tag.key
        value = tag.value
        if not _is_setting(value):
            notify(_BAD_TAGS, f"an {key} tag is not a positive number, and is ignored")
            return
        if key not in self._tagged:
            self._tagged[key] = value
            if self._believes_first(key, value, must_cover):
                self.basis[key] = Basis.TAG
                self._move(key, self._setting[key], value)
        elif not _is_same(key, value, self._tagged[key]):
            self._move(key, self._tagged[key], value)
            self._tagged[key] = value

    def _believes_first(self, key: str, value: float, must_cover: bool) -> bool:
        """Whether the first tag of its kind overrides what was given or assumed. A conflict is named."""
        used = self._setting[key]
        if _is_same(key, value, used):
            return True
        if self.basis[key] is not Basis.FLAG:
            if not must_cover or not self._objection(self._setting | {key: value}):
                return True
        elif key == RATE and math.isclose(value, used, rel_tol=_NEAREST_RATE):
            notify("retunes", f"the radio's true rate is {value:.10g} by its tag, and is used in place of {used:.10g}")
            return True
        notify(_BAD_TAGS, f"the stream's {key} tag says {value:.10g}, and {used:.10g} is used")
        return False

    def _move(self, key: str, old: float, new: float) -> None:
        """Change a setting as its tag has changed."""
        if _is_same(key, old, new):
            return
        if key == FREQUENCY:
            self._setting[key] += new - old
            return
        rate = self._setting[key] * new / old
        multiple = round(rate / self.link.sample_rate) * self.link.sample_rate
        self._setting[key] = multiple if _is_same(key, rate, multiple) else rate

    def _note_overflow(self, position: int) -> None:
        """A radio with no clock marks an overflow only by repeating its other tags, as gr-soapy does."""
        self.overflows += 1
        text = f"the radio repeats its tags at sample {position}, which marks an overflow"
        notify("overflows", f"{text}: an unknown number of samples is lost")
        frame_length = self.link.frame_samples * self._setting[RATE] / self.link.sample_rate
        self._has_overflowed = position - self._repeated_position > _MIN_RUN_FRAMES * frame_length
        self._repeated_position = position

    def _objection(self, setting: dict[str, float]) -> str | None:
        try:
            check_coverage(self.link, setting[RATE], setting[FREQUENCY])
        except InputError as error:
            return str(error)
        return None

    def _announce_change(self, start: int) -> None:
        tuning = f"{self._setting[RATE] / 1e6:.6g} MS/s around {self._setting[FREQUENCY] / 1e6:.9g} MHz"
        change = f"from its sample {start}, the radio is at {tuning}"
        objection = self._objection(self._setting)
        self._is_off_band = objection is not None
        if objection:
            notify("retunes", f"{change}, and nothing is received until that changes: {objection}")
        else:
            notify("retunes", f"{change}; the receiver follows it")
        if self._number:
            self._on_retune(self._end)

    def _begin_run(self) -> Iterator[Frame]:
        """End the run, and make the resampler that the radio's present setting needs, if it needs one."""
        yield from self._flush_resampler()
        link = self.link
        rate = self._setting[RATE]
        frequency_hz = self._setting[FREQUENCY]
        self._followed = dict(self._setting)
        self._has_overflowed = False
        self._shift = None if self._number else 0
        is_ours = rate == self._own_rate and _is_same(FREQUENCY, frequency_hz, self.frequency_hz or link.carrier_hz)
        self._resampler = None
        if not is_ours and not self._is_off_band:
            output_rate = None if is_filtered(link, self._own_rate) else self._own_rate
            self._resampler = Resampler(link, rate, frequency_hz, output_rate=output_rate)

    def _flush_resampler(self) -> Iterator[Frame]:
        return self._placed(self._resampler.finish() if self._resampler else [])

    def _placed(self, chunks: Iterable[Frame | None]) -> Iterator[Frame]:
        """Numbered, at our centre, and counted on from the last, with a break wherever a new run begins."""
        link = self.link
        carrier_cycles = (link.carrier_hz - (self.frequency_hz or link.carrier_hz)) / self._own_rate
        for chunk in filter(None, chunks):
            after_break = chunk.after_break or (self._shift is None and not self._missed)
            if self._shift is None:
                self._shift = self._end + self._missed - chunk.sample_start
            start = chunk.sample_start + self._shift
            samples = chunk.samples
            if self._resampler and carrier_cycles:
                samples = samples * tone(carrier_cycles, start, len(samples))[:, None]
            lost = chunk.lost + self._missed
            self._missed = 0
            self._end = start + len(samples)
            place = {"number": self._number, "sample_start": start, "lost": lost, "after_break": after_break}
            yield chunk.replace(samples=samples, sample_rate=self.sample_rate, **place)
            self._number += 1


def stamp_of(tag: Tag) -> int | None:
    """An rx_time tag in nanoseconds, or None if it is malformed."""
    match tag.value:
        case (int(seconds), float(fraction)) if abs(fraction) <= 1:
            return seconds * SECOND_NS + round(fraction * SECOND_NS)
    return None


def _is_setting(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 1e-3 < value < 1e15


def _in_words(tag: Tag) -> str:
    stamp = stamp_of(tag)
    if stamp is not None:
        return f"{stamp // SECOND_NS}.{stamp % SECOND_NS:09d} s"
    return f"{tag.value / 1e6:.10g} MHz" if _is_setting(tag.value) else "malformed"


def _is_same(key: str, one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_SAME_RATE) if key == RATE else abs(one - other) <= _SAME_HZ

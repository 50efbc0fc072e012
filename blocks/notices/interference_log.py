"""Naming interference: once, and again only when it has changed."""

import math

import numpy as np

from blocks.notices.log import notify
from blocks.notices.notice import Conditions, Subject
from otfs_dsp import Link
from otfs_dsp.diagnostics.wideband_interferer import WidebandInterferer, direction_of, find_wideband_interferer
from otfs_dsp.frontend.agc import GainStep
from otfs_dsp.frontend.notch import NarrowbandInterferer
from otfs_dsp.metrics import decibels

# Times are in seconds of signal. All are judgements, which keep the tests' clean signals free of warnings.
_MIN_IMPULSES = 3
_IMPULSES_APART_S = 10.0  # at most, for them to count together
_MIN_STEP_DB = 5.3  # a fast fade can pass for less
_NEW_FREQUENCY = 0.05  # of the link's band, from every narrowband interferer that has been named
_NEW_DIRECTION = 0.1  # in direction cosines, from every wideband one
_MAX_NAMED = 3  # narrowband interferers of one window
_WINDOWS_PER_LOOK = 4  # for a wideband interferer, until one is seen
_STEADY_LOOKS = 2  # in a row, before it is named
_STEADY_LOOKS_IN_A_CROWD = 8
_STEADY_POWER = 1.25  # the most by which its power may change between two looks
_SAME_SIGNATURE = 0.95  # the correlation of two that are one interferer's
_ONE_ANTENNA = 0.9  # of its power: then the antenna is noisy, and nothing is on the air
_MAX_LEVEL = 1e9  # over all else, which bounds the figure if there is nothing else

_NARROWBAND = "interferers: narrowband"


class InterferenceLog:
    """Gives notice of what a cleaner finds in a stream at `sample_rate`, whose carrier is at `centre` cycles a sample.

    `gains` are the antennas', which the samples still have, and which directions must allow for.
    """

    def __init__(self, link: Link, sample_rate: float, centre: float = 0, gains: np.ndarray | None = None) -> None:
        self._link = link
        self._rate = sample_rate
        self._centre = centre
        self._gains = np.ones(link.antennas) if gains is None else gains
        # Many devices in one beam look like noise for a while, unless their repeats share a time and a phase.
        may_be_crowd = not link.slotted or link.max_doppler_hz > link.subcarrier_spacing_hz / 4
        self._looks_needed = _STEADY_LOOKS_IN_A_CROWD if may_be_crowd else _STEADY_LOOKS
        self._conditions = Conditions()
        self._impulses = 0
        self._last_impulse_s = -math.inf
        self._steady_looks = 0
        self._windows_to_skip = 0
        self._wideband: WidebandInterferer | None = None  # at the last look

    def note(self, cleaned: np.ndarray, impulses: int, narrow: list[NarrowbandInterferer], sample: int) -> None:
        """What `clean` gave for the window that starts at this sample."""
        if impulses:
            self._note_impulses(impulses, sample)
        narrow = [signal for signal in narrow if signal.width or not self._is_dc(signal)]
        for signal in narrow[:_MAX_NAMED]:
            self._note_narrowband(signal, sample)
        if any(signal.width for signal in narrow):  # what its notch leaves is no second interferer
            return
        if self._windows_to_skip:
            self._windows_to_skip -= 1
        else:
            self._look_for_wideband(cleaned, sample)

    def note_step(self, step: GainStep, number: int, sample: int) -> None:
        """A gain step in the frame of this number, which starts at this sample."""
        step_db = decibels(step.ratio)
        if abs(step_db) > _MIN_STEP_DB:
            what = f"the receiver's gain steps by {step_db:+.0f} dB within frame {number}"
            self._name("faults of the input: gain", (), sample, f"{what}; such steps are undone, but turn AGC off")

    def _name(self, kind: str, subject: Subject, sample: int, text: str) -> None:
        if self._conditions.is_news(kind, subject, sample / self._rate):
            notify(kind, text, place=sample, subject=subject)

    def _note_impulses(self, count: int, sample: int) -> None:
        now_s = sample / self._rate
        if now_s - self._last_impulse_s >= _IMPULSES_APART_S:
            self._impulses = 0
        self._impulses += count
        self._last_impulse_s = now_s
        if self._impulses >= _MIN_IMPULSES:
            text = f"interference near sample {sample}: impulses, which are blanked"
            self._name("interferers: impulses", (), sample, text)

    def _is_dc(self, signal: NarrowbandInterferer) -> bool:
        return abs(signal.frequency) * self._rate < self._link.doppler_bin_hz / 2

    def _note_narrowband(self, signal: NarrowbandInterferer, sample: int) -> None:
        """Its direction is worked out only if it is news, since a tone is in every window."""
        offset_hz = ((signal.frequency - self._centre + 0.5) % 1 - 0.5) * self._rate
        subject = (offset_hz / (_NEW_FREQUENCY * self._link.sample_rate),)
        if self._conditions.is_news(_NARROWBAND, subject, sample / self._rate):
            what = f"a signal {signal.width * self._rate / 1e3:.3g} kHz wide" if signal.width else "a tone"
            what += f" at {offset_hz / 1e3:+.2f} kHz{_from(self._direction(signal.signature))}"
            text = f"interference near sample {sample} is notched out: {what}"
            notify(_NARROWBAND, text, place=sample, subject=subject)

    def _look_for_wideband(self, samples: np.ndarray, sample: int) -> None:
        previous = self._wideband
        found = find_wideband_interferer(self._link, samples, self._rate / self._link.sample_rate)
        self._wideband = found
        if found is None:
            self._windows_to_skip = _WINDOWS_PER_LOOK - 1
            return
        is_steady = (
            previous and _alike(previous, found) and 1 / _STEADY_POWER < found.power / previous.power < _STEADY_POWER
        )
        self._steady_looks = self._steady_looks + 1 if is_steady else 1
        if self._steady_looks >= self._looks_needed:
            self._windows_to_skip = _WINDOWS_PER_LOOK - 1
            self._note_wideband(found, sample)

    def _note_wideband(self, found: WidebandInterferer, sample: int) -> None:
        shares = np.abs(found.signature) ** 2
        level_db = decibels(found.power / max(found.next_strongest, found.power / _MAX_LEVEL))
        level = f"{level_db:.0f} dB above all else"
        if shares.max() > _ONE_ANTENNA:
            antenna = int(shares.argmax())
            text = f"antenna {antenna} is noisy near sample {sample}: its interference is {level}"
            self._name("noisy antennas", (antenna,), sample, text)
            return
        direction = self._direction(found.signature)
        place = _from(direction) or " that fits no direction"
        subject = tuple(cosine / _NEW_DIRECTION for cosine in direction or ())
        text = f"interference near sample {sample}: a wide-band signal{place}, {level}"
        self._name("interferers: wideband", subject, sample, text)

    def _direction(self, signature: np.ndarray) -> tuple[float, float] | None:
        return direction_of(self._link, signature / self._gains)


def _from(direction: tuple[float, float] | None) -> str:
    return " from direction ({:+.2f}, {:+.2f})".format(*direction) if direction else ""


def _alike(one: WidebandInterferer, other: WidebandInterferer) -> bool:
    return abs(np.vdot(one.signature, other.signature)) > _SAME_SIGNATURE

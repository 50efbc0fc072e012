"""The health of a capture, live or recorded, while it is being received."""

import time
from collections.abc import Callable

import numpy as np

from blocks.notices.log import notify
from blocks.runtime.block import Port
from blocks.runtime.frame import Frame, is_missed_burst
from blocks.stream.clock import SECOND_NS
from blocks.stream.utc import format_utc
from otfs_dsp.compact import signature_of
from otfs_dsp.diagnostics.array_check import ArrayCheck
from otfs_dsp.diagnostics.diagnosis import SILENCE, Diagnosis, Mistake, unusable
from otfs_dsp.frontend.calibration import Calibration

# All are judgements, between how soon a fault is named and what watching costs. Times are in seconds of signal.
_PROBE_S = 0.25  # between two looks at values that are good
_PROBE_VALUES = 4096
_LASTING_S = 2.0  # for which the values must be bad
_NOISELESS_DB = 20  # a packet above this SNR, with exact silence after it, is a transmitter's own output
_QUIET_S = 3.0  # with no packet, before the first diagnosis
_BACKOFF = 4  # each further one waits this many times longer
_MAX_QUIET_S = 600.0
_MIN_TAIL_FRAMES = 2  # after the last packet, that are worth a diagnosis at the end
_BURSTS_AT_ONCE = 32  # that are checked before the limit on their rate applies
_BURSTS_PER_S = 8
_CALIBRATION_DAYS = 1  # radios are seldom left running for longer, and a restart changes their phases
_DAY_NS = 86_400 * SECOND_NS

_INPUT = "faults of the input"
_ARRAY = "faults of the array"

Recall = Callable[[int, int], np.ndarray | None]
"""Gives some samples [time, antenna] by their first position and their count, if they are still at hand."""


class HealthWatch:
    """Names what is wrong with a stream from `port`, centred on `frequency_hz`.

    Give it each frame of detections through `note`, and each chunk through `feed` once the receiver has finished with
    it. The two may come on different threads. It watches for an array that has come apart. In samples that gave no
    packet, and only there, it looks for a cause: at the end, and also from time to time if the stream `is_live`. A
    stream that `is_emulated` cannot be misread, and is not searched.

    Attributes:
        heard_at: the `time.monotonic` of the last packet.
        realign: if it is set, it is called when packets have stopped because I and Q have changed places.
    """

    def __init__(
        self,
        port: Port,
        frequency_hz: float | None,
        calibration: np.ndarray | Calibration | None,
        recall: Recall,
        *,
        is_live: bool = False,
        is_emulated: bool = False,
    ) -> None:
        assert port.link
        self.heard_at: float | None = None
        self.realign: Callable[[], None] | None = None
        self._link = port.link.air
        self._rate = port.sample_rate or self._link.sample_rate
        self._frame_length = round(self._link.frame_s * self._rate)
        self._frequency_hz = frequency_hz
        self._calibration = calibration
        self._recall = recall
        self._is_live = is_live
        self._is_emulated = is_emulated
        self._faults: dict[str, str | None] = dict.fromkeys(("values", "reading", "array", "calibration"))
        self._signal_s = 0.0
        self._frames = 0
        self._lull = _Lull(self._new_diagnosis(), first=0)
        self._array = ArrayCheck(self._link)
        self._checked_s = -_BURSTS_AT_ONCE / _BURSTS_PER_S  # the time that the checks of bursts have used up

    @property
    def fault(self) -> str | None:
        """What is wrong at present, if anything is known to be."""
        return next(filter(None, self._faults.values()), None)

    def array_fault(self) -> str | None:
        """Why directions cannot be trusted at present, if anything shows that they cannot."""
        return self._faults["array"] or self._faults["calibration"]

    def feed(self, chunk: Frame) -> None:
        """Take the next chunk of the stream, whose packets have all been noted."""
        if not self._signal_s and len(chunk.samples):
            self._check_calibration_date(chunk.time_ns)
        self._signal_s += len(chunk.samples) / self._rate
        lull = self._lull
        samples = chunk.samples[max(lull.first - chunk.sample_start, 0) :]
        if self._is_emulated or not len(samples):
            return
        lull.seconds += len(samples) / self._rate
        self._probe_values(lull, samples, chunk.sample_start)
        if self._is_live or not self.heard_at:
            lull.diagnosis.feed(samples)
        if self._is_live and lull.seconds >= lull.diagnose_s and not self._faults["values"]:
            lull.diagnose_s += min((_BACKOFF - 1) * lull.seconds, _MAX_QUIET_S)
            self._heed(lull, lull.diagnosis.mistake())

    def note(self, frame: Frame | None) -> None:
        """Take the next frame of detections."""
        if frame is None or frame.detection is None or is_missed_burst(frame):
            return
        self._frames += 1
        for index, device in enumerate(frame.detection.devices):
            if device.packet is None or device.packet.payload is not None:
                self.heard_at = time.monotonic()
                first = frame.sample_start + 2 * self._frame_length  # well past the tail of its pulse
                self._lull = _Lull(self._new_diagnosis(), first, after=(frame, index))
                self._faults |= {"values": None, "reading": None}
                if device.packet and self._is_array_due():
                    self._check_array(frame, index)
                return

    def note_retune(self, position: int) -> None:
        """The radio has been retuned or restarted, after which its channels may lock with other phases."""
        if self._calibration is not None and self._link.antennas > 1:
            fault = f"the radio was retuned or restarted at sample {position}, so the calibration may no longer hold"
            self._faults["calibration"] = fault
            notify(_ARRAY, f"{fault}; calibrate again before trusting directions")

    def report(self) -> None:
        """At the end: give the likely cause if no packet came at all, or if I and Q changed places near the end."""
        lull = self._lull
        if self._is_emulated:
            word = "frame" if self._link.slotted else "burst"
            text = (
                None if self._frames else f"no {word} was found"
            )  # the link is the transmitter's, so guess at nothing
        elif not self.heard_at:
            text = lull.diagnosis.warning(self._frames)
        else:
            is_worth_a_look = self._is_live and lull.seconds > _MIN_TAIL_FRAMES * self._link.frame_s
            mistake = lull.diagnosis.mistake() if is_worth_a_look and not self.fault else None
            is_sure = mistake and (mistake.is_swapped or lull.seconds >= _QUIET_S)
            text = f"no packet came after sample {lull.first}; {mistake.words}" if mistake and is_sure else None
        if text:
            notify("runs without packets", text)

    def _new_diagnosis(self) -> Diagnosis:
        return Diagnosis(self._link, self._rate, self._frequency_hz, self._calibration)

    def _probe_values(self, lull: "_Lull", samples: np.ndarray, position: int) -> None:
        """Look at some samples from all over a chunk: now and then, and at every chunk while they are bad."""
        if lull.good_s is not None and lull.seconds < lull.good_s + _PROBE_S:
            return
        fault = unusable(samples[:: max(samples.size // _PROBE_VALUES, 1)].copy())
        if fault is None:
            lull.good_s = lull.seconds
        elif fault == SILENCE and lull.good_s is None and self._may_be_blank(lull):
            return
        is_lasting = fault and lull.seconds - (lull.good_s or 0) >= _LASTING_S
        text = f"the input is bad near sample {position}; {fault}" if is_lasting else None
        if text and not self._faults["values"]:
            notify(_INPUT, text)
        self._faults["values"] = text

    def _may_be_blank(self, lull: "_Lull") -> bool:
        """Whether exact silence is to be expected: in a transmitter's own output, or as a file's padding."""
        if lull.after is None:
            return not self._is_live
        frame, index = lull.after
        assert frame.detection
        snr_db = frame.snr_db(frame.detection.devices[index])
        return snr_db is None or snr_db > _NOISELESS_DB

    def _heed(self, lull: "_Lull", mistake: Mistake | None) -> None:
        words = mistake and mistake.words
        if mistake and mistake.is_swapped and self.realign and lull.after:
            self._lull = _Lull(self._new_diagnosis(), lull.first)  # so only once, unless packets come back
            self.realign()
            words = "I and Q have changed places, as after a stray value, so one value is left out to regain step"
        self._faults["reading"] = words and f"no packet has come for {lull.seconds:.0f} s; {words}"
        if self._faults["reading"]:
            notify(_INPUT, self._faults["reading"])

    def _check_calibration_date(self, time_ns: int | None) -> None:
        measured_ns = self._calibration.time_ns if isinstance(self._calibration, Calibration) else None
        if time_ns is None and self._is_live:
            time_ns = time.time_ns()
        if measured_ns is not None and time_ns is not None and abs(time_ns - measured_ns) > _CALIBRATION_DAYS * _DAY_NS:
            age = f"{format_utc(measured_ns, digits=0)}, {abs(time_ns - measured_ns) / _DAY_NS:.1f} days"
            notify(
                _ARRAY, f"the calibration is of {age} from these samples; it holds only if the radios have kept running"
            )

    def _is_array_due(self) -> bool:
        return self._link.antennas > 1 and not self._is_emulated and self._checked_s <= self._signal_s

    def _check_array(self, frame: Frame, index: int) -> None:
        assert frame.detection
        self._checked_s = max(self._checked_s, self._signal_s - _BURSTS_AT_ONCE / _BURSTS_PER_S) + 1 / _BURSTS_PER_S
        samples = self._recall(frame.sample_start, self._frame_length)
        if samples is None:
            return
        with np.errstate(all="ignore"):
            self._array.add(frame.detection.devices[index], signature_of(frame.detection, index), samples, self._rate)
        fault = self._array.fault()
        self._faults["array"] = fault and f"directions cannot be trusted near sample {frame.sample_start}; {fault}"
        if self._faults["array"]:
            notify(_ARRAY, self._faults["array"], subject=())


class _Lull:
    """The samples from position `first` on, which have given no packet. They come `after` this frame and device.

    Attributes:
        seconds: how long they have lasted.
        good_s: how far into them the values were last seen to be good.
        diagnose_s: how far into them the next diagnosis is due.
    """

    def __init__(self, diagnosis: Diagnosis, first: int, after: tuple[Frame, int] | None = None) -> None:
        self.diagnosis = diagnosis
        self.first = first
        self.after = after
        self.seconds = 0.0
        self.good_s: float | None = None
        self.diagnose_s = _QUIET_S

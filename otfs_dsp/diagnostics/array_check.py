"""Whether the channels of an array still belong together, judged by the bursts that it decodes.

One antenna can decode a burst, so packets go on coming when channels slip in time, differ in tuning, or have outlived
their calibration. Only the directions are wrong. A burst's *signature*, its complex gain at each antenna, shows it.
"""

from collections import deque

import numpy as np

from otfs_dsp.devices import Device
from otfs_dsp.link import Link
from otfs_dsp.metrics import device_snr_db
from otfs_dsp.spatial.direction import fit_direction

# All are judgements. A decoded burst gives each antenna's gain to within about a quarter, even on 64 antennas.
_REMEMBERED = 6  # bursts
_WITNESSES = 4  # of those, that must show the same fault; a collision can spoil one or two
_WITNESS_DB = 10  # a whole burst's energy at one antenna, over the density of all else there
_FAINT = 0.15  # of the mean power of a signature
_PLANE_WAVE = 0.8  # the share of a signature's power that one direction should explain
_CLEARLY_PLANE = 0.9
_PARTS = 4  # of a burst, between which phases are compared
_COHERENT = 0.8  # the least correlation between two antennas that shows a single signal
_MIN_STEP = 0.02  # radians from one part to the next
_SPREAD = 0.25  # by which measurements of one tuning error may differ


class ArrayCheck:
    """Weighs the evidence of the latest bursts on a link with more than one antenna."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._faint: deque[np.ndarray] = deque(maxlen=_REMEMBERED)
        self._misfits: deque[str | None] = deque(maxlen=_REMEMBERED)
        self._tuning_errors_hz: deque[np.ndarray] = deque(maxlen=_REMEMBERED)

    def add(self, device: Device, signature: np.ndarray, samples: np.ndarray, sample_rate: float) -> None:
        """A decoded burst: its gain at each antenna after calibration, and the capture [time, antenna] while it lasts.

        A beam can decode a burst under a jammer that hides it from each antenna alone. Its signature is then ignored.
        """
        self._tuning_errors_hz.append(tuning_errors_hz(samples, sample_rate))
        all_else = float(samples.var(axis=0).mean()) * self._link.sample_rate / sample_rate
        snr_db = device_snr_db(self._link, device, all_else / self._link.frame_samples)
        if snr_db is not None and snr_db < _WITNESS_DB:
            return
        powers = np.abs(signature.astype(complex)) ** 2
        is_faint = powers < _FAINT * powers.mean()
        self._faint.append(is_faint)
        self._misfits.append(None if is_faint.any() else misfit(self._link, signature))

    def fault(self) -> str | None:
        """What most of the latest bursts show to be wrong, if anything."""
        return self._detuned() or self._out_of_step() or self._misplaced()

    def _detuned(self) -> str | None:
        if sum(errors_hz.any() for errors_hz in self._tuning_errors_hz) < _WITNESSES:
            return None
        errors_hz = np.array(self._tuning_errors_hz)
        typical_hz = np.median(errors_hz, axis=0)
        agreeing = (np.abs(errors_hz - typical_hz) < _SPREAD * np.abs(typical_hz)).sum(axis=0)
        antennas = np.flatnonzero(agreeing >= _WITNESSES)
        if not len(antennas):
            return None
        return (
            f"the channels differ in tuning, {_named(antennas)} by {typical_hz[antennas[0]]:+.1f} Hz from antenna 0: "
            "the radios must share an oscillator"
        )

    def _out_of_step(self) -> str | None:
        """A slipped channel misses the burst. If it finds it apart, the others miss that, so faults may alternate."""
        if sum(is_faint.any() for is_faint in self._faint) < _WITNESSES:
            return None
        counts = np.sum(self._faint, axis=0)
        antennas = np.flatnonzero((counts >= _WITNESSES - 1) & self._faint[-1])
        if not len(antennas):
            return None
        causes = "some channels have slipped out of step, are tuned apart, or are dead"
        return f"bursts miss {_named(antennas)}, and reach the others: {causes}"

    def _misplaced(self) -> str | None:
        misfits = [words for words in self._misfits if words]
        return max(misfits, key=misfits.count) if len(misfits) >= _WITNESSES else None


def misfit(link: Link, signature: np.ndarray) -> str | None:
    """What is wrong with the array, if a device's phases across it [antenna] are those of no direction."""

    def plane_share(phases: np.ndarray) -> float:
        return abs(fit_direction(link, phases.astype(np.complex64))[1]) ** 2

    phases = np.exp(1j * np.angle(signature))
    as_given = plane_share(phases)
    if as_given >= _CLEARLY_PLANE:
        return None
    transposed = plane_share(phases.reshape(link.array[::-1]).T.ravel())
    if transposed > max(as_given + (1 - _CLEARLY_PLANE), _CLEARLY_PLANE):
        return "the channel order is wrong: ny counts fastest, where antenna (ny, nz) should be channel ny Nz + nz"
    if as_given < _PLANE_WAVE:
        return "a device's phases across the array fit no direction: check the channel order and the calibration"
    return None


def tuning_errors_hz(samples: np.ndarray, sample_rate: float) -> np.ndarray:
    """A signal's frequency at each antenna, less that at antenna 0; or 0 where samples [time, antenna] do not tell.

    The signal must dominate, and the phase of the sum of x_a conj(x_0) must advance evenly from part to part.
    """
    length = len(samples) // _PARTS
    parts = samples[: length * _PARTS].reshape(_PARTS, length, -1).swapaxes(1, 2).astype(complex, order="C")
    parts -= parts.mean(axis=2, keepdims=True)
    products = np.vecdot(parts[:, :1], parts)  # [part, antenna]
    powers = np.vecdot(parts, parts).real
    is_coherent = (np.abs(products) ** 2 > _COHERENT**2 * powers * powers[:, :1]).all(axis=0)
    steps = np.angle(products[1:] * products[:-1].conj())
    step = steps.mean(axis=0)
    is_even = (np.abs(steps - step) < _SPREAD * np.abs(step)).all(axis=0) & (np.abs(step) > _MIN_STEP)
    return np.where(is_coherent & is_even, step * sample_rate / (2 * np.pi * length), 0)


def _named(antennas: np.ndarray) -> str:
    listed = ", ".join(map(str, antennas[:8])) + (" and more" if len(antennas) > 8 else "")
    return f"antenna{'s' if len(antennas) > 1 else ''} {listed}"

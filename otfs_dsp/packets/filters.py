"""A frame's paths as filters along the delay axis: `channel.propagate`, in the form that is quickest to repeat.

Signals are [l, n], with the symbols side by side in the vector lanes, padded with zeros to `width`. A *beam* is what
one device sends to one spatial signature. Its paths make one filter if their Dopplers are near enough to share a ramp:

    beam[l, n] = sum over its filters of step[n]^(l + 1) sum over j of taps[j, n] x[l - shifts[j], n]

The taps hold the pulse, and each symbol's phase and slip in time. On a wideband link a direction has a beam for each
term of `channel.crossing` that matters.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp.acquisition import pulse
from otfs_dsp.angle import to_angle
from otfs_dsp.channel import crossing, delay_taps, time_scale
from otfs_dsp.devices import Device, Path
from otfs_dsp.kernels.jit import kernel
from otfs_dsp.kernels.lanes import load, multiply_add, store, zeros
from otfs_dsp.kernels.simd import scaled, squared
from otfs_dsp.link import Link

_LANES = 8
_FINE = 256  # points a sample in the table of the pulse
_REALS = [(name, float) for name in ("delay", "doppler", "rate", "slip", "lead")]
_TERM = np.dtype([("gain", complex), *_REALS, ("low", np.intp), ("high", np.intp)])
"""A path at one lead, in samples and radians, and the shifts that its pulse reaches."""


class Bank(NamedTuple):
    """Filter f has the taps from `starts[f]` to `starts[f + 1]`, by rising shift."""

    starts: np.ndarray
    shifts: np.ndarray
    taps: np.ndarray
    """[tap, n]."""
    steps: np.ndarray
    """[filter, n]."""


class Filters:
    """The devices' paths, with gains times `scale`. A tap of less power than `negligible` is left out.

    Attributes:
        forward: from what devices send to the beams.
        adjoint: from the beams back.
        devices: the index of each filter's device.
        beams: the beam of each filter.
        owners: the index of each beam's device.
        powers: of each beam, for data of unit power.
        signatures: [angle bin, beam], at a mean power of about 1.
    """

    def __init__(self, link: Link, devices: Sequence[Device], scale: float, negligible: float) -> None:
        self._link = link
        terms: list[tuple] = []
        firsts, beams, owners, directions, tapers = [0], [], [], [], []
        for owner, device in enumerate(devices):
            paths = sorted(device.paths, key=lambda path: -abs(path.gain))
            for direction in {path.direction: None for path in paths}:
                own = [path for path in paths if path.direction == direction]
                for leads, blend, strength, taper in _crossing_terms(link, direction, negligible / scale**2, own):
                    least = negligible / (scale * strength) ** 2
                    for group in _sharing_a_ramp(link, own, least):
                        terms += [term for path in group for term in _terms(link, path, leads, blend, scale, least)]
                        firsts.append(len(terms))
                        beams.append(len(owners))
                    owners.append(owner)
                    directions.append(direction)
                    tapers.append(taper)
        self.beams, self.owners = np.array(beams), np.array(owners)
        self.devices = self.owners[self.beams]
        phases, to_bins, times = _geometry(link)
        self.signatures = to_bins @ (np.exp(np.dot(directions, phases)) * tapers).astype(np.complex64).T
        layout = times, link.delay_bins / 2, width(link)
        tables = _tabulate(np.array(terms, _TERM), np.array(firsts), _pulse_table(link.rolloff), *layout, negligible)
        starts, shifts, taps, steps, back_shifts, back_taps, powers = tables
        self.powers = np.bincount(self.beams, powers).astype(np.float32)
        self._reach = min(term[-2] for term in terms), max(term[-1] for term in terms)
        self.forward, self.adjoint = (
            Bank(starts, shifts, taps, steps),
            Bank(starts, back_shifts, back_taps, steps.conj()),
        )

    def shade(self, amplitudes: np.ndarray) -> None:
        """Scale what is heard in each symbol: [n], padded."""
        for taps in self.forward.taps, self.adjoint.taps:
            taps *= amplitudes

    def send(self, symbols: np.ndarray, first: int) -> np.ndarray:
        """The beams [beam, l >= first, n] when devices send `symbols` [device, l <= M, n], whose last row is zeros.

        Prefixes are included, and so is what a pulse carries from one symbol into another.
        """
        link, (earliest, latest) = self._link, self._reach
        low, high = (first - latest) // 8 * 8, (link.delay_bins - earliest + 7) // 8 * 8
        sent = symbols.reshape(len(symbols), -1).take(_places(link, low, high), axis=1)
        beams = np.zeros((len(self.owners), link.delay_bins - first, symbols.shape[2]), np.complex64)
        add_filtered(beams, first, self.beams, sent, low, self.devices, self.forward)
        return beams


def width(link: Link) -> int:
    """N, rounded up to whole vectors."""
    return -(-link.doppler_bins // _LANES) * _LANES


def _crossing_terms(
    link: Link, direction: tuple[float, float], negligible: float, paths: list[Path]
) -> Iterator[tuple[list[float], list[float], float, np.ndarray]]:
    """The principal terms of a wave's crossing: each is taper[antenna] times the sum of blend[i] x(t + leads[i]).

    Gives the leads, the blend, its RMS amplitude and the taper.
    """
    if not link.wideband:
        yield [0.0], [1.0], 1.0, np.ones(link.antennas)
        return
    leads, weights = crossing(link, direction)
    if len(leads) == 1:
        yield leads.tolist(), [1.0], 1.0, weights[0]
        return
    basis, shares = np.linalg.qr(weights.T)
    overlaps = np.sinc(leads - leads[:, None])  # of the signal at one lead with that at another
    powers, turn = np.linalg.eigh(shares @ overlaps @ shares.T / link.antennas)
    norm, total = math.sqrt(link.antennas), sum(abs(path.gain) ** 2 for path in paths)
    for rank, (power, axis) in enumerate(zip(powers[::-1].tolist(), turn.T[::-1], strict=True)):
        if not rank or power * total > 10 * negligible:
            yield leads.tolist(), (axis @ shares / norm).tolist(), math.sqrt(power), basis @ axis * norm


def _sharing_a_ramp(link: Link, paths: list[Path], negligible: float) -> list[list[Path]]:
    """Paths in groups. Each can take the ramp of its group's first, with an error of a few negligible taps."""
    groups: list[list[Path]] = []
    for path in paths:
        for group in groups:
            apart = abs(path.doppler_hz - group[0].doppler_hz)
            apart += abs(path.doppler_rate_hz_s - group[0].doppler_rate_hz_s) / link.doppler_bin_hz
            if abs(path.gain * apart / link.subcarrier_spacing_hz) ** 2 < negligible:
                group.append(path)
                break
        else:
            groups.append([path])
    return groups


def _terms(
    link: Link, path: Path, leads: list[float], blend: list[float], scale: float, negligible: float
) -> list[tuple]:
    """A path as rows of _TERM. The sinc's power at a distance t is at most 0.1 / t^2."""
    delay, slip, rate = delay_taps(link, path), time_scale(link, path.doppler_hz) - 1, link.sample_rate
    reach = 0
    if link.wideband or not delay.is_integer():
        reach = min(int(abs(path.gain) * math.sqrt(0.1 / negligible)) + 2, pulse.tail(link.rolloff))
        reach += int(abs(slip) * link.frame_samples + max(map(abs, leads)))
    motion = delay, 2 * math.pi * path.doppler_hz / rate, 2 * math.pi * path.doppler_rate_hz_s / rate**2, slip
    span = round(delay) - reach, round(delay) + reach + 1
    return [(path.gain * scale * share, *motion, lead, *span) for lead, share in zip(leads, blend, strict=True)]


@lru_cache(maxsize=4)
def _geometry(link: Link) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """j 2 pi times the antennas' places [2, antenna], the angle transform as a matrix, and each symbol's start."""
    to_bins = to_angle(np.eye(link.antennas).reshape(-1, *link.array)).reshape(link.antennas, -1)
    times = link.cyclic_prefix + link.symbol_samples * np.arange(link.doppler_bins, dtype=float)
    return 2j * np.pi * link.places.T, to_bins, times


@lru_cache(maxsize=4)
def _pulse_table(rolloff: float) -> np.ndarray:
    """The filtered pulse from its centre on, ending in two zeros."""
    times = np.arange((pulse.tail(rolloff) + 2) * _FINE) / _FINE
    return np.append(pulse.raised_cosine(rolloff, times), [0, 0]).astype(np.float32)


@lru_cache(maxsize=64)
def _places(link: Link, low: int, high: int) -> np.ndarray:
    """Where in flattened symbols [l <= M, n] to find what is sent l samples into symbol n, for low <= l < high."""
    lanes = np.arange(width(link))
    symbol, sample = np.divmod(np.arange(low, high)[:, None] + link.cyclic_prefix, link.symbol_samples)
    symbol = symbol + lanes
    places = (sample - link.cyclic_prefix) % link.delay_bins * len(lanes) + symbol
    return np.where((symbol >= 0) & (symbol < link.doppler_bins), places, link.delay_bins * len(lanes))


@kernel
def _tabulate(
    terms: np.ndarray,
    firsts: np.ndarray,
    table: np.ndarray,
    times: np.ndarray,
    middle: float,
    lanes: int,
    negligible: float,
) -> tuple:
    """Sum each filter's terms into taps, as they are `middle` samples into the symbols that start at `times`."""
    count, room = len(firsts) - 1, 0
    lows, highs = np.empty(count, np.intp), np.empty(count, np.intp)
    for f in range(count):
        lows[f], highs[f] = terms[firsts[f]].low, terms[firsts[f]].high
        for t in range(firsts[f], firsts[f + 1]):
            lows[f], highs[f] = min(lows[f], terms[t].low), max(highs[f], terms[t].high)
        room += highs[f] - lows[f]
    taps, back_taps = np.empty((room, lanes), np.complex64), np.empty((room, lanes), np.complex64)
    shifts, back_shifts, starts = np.empty(room, np.intp), np.empty(room, np.intp), np.empty(count + 1, np.intp)
    steps, powers = np.empty((count, lanes), np.complex64), np.empty(count, np.float32)
    starts[0] = kept = 0
    for f in range(count):
        main, base, powers[f] = terms[firsts[f]], kept - lows[f], 0
        for n in range(lanes):
            steps[f, n] = 0
            for shift in range(lows[f], highs[f]):
                taps[base + shift, n] = 0
        for n in range(len(times)):
            ramp = main.doppler + main.rate * (times[n] + middle - main.delay)
            steps[f, n] = complex(math.cos(ramp), math.sin(ramp))
            for t in range(firsts[f], firsts[f + 1]):
                term = terms[t]
                time = times[n] + middle - term.delay
                phase = (term.doppler + term.rate * time / 2) * time - ramp * (middle + 1)
                gain = np.complex64(term.gain * complex(math.cos(phase), math.sin(phase)))
                centre = term.delay - term.slip * time - term.lead
                for shift in range(term.low, term.high):
                    place = min(abs(shift - centre) * _FINE, len(table) - 2.0)
                    i = int(place)
                    taps[base + shift, n] += scaled(gain, table[i] + np.float32(place - i) * (table[i + 1] - table[i]))
        for shift in range(lows[f], highs[f]):
            power = np.float32(0)
            for n in range(lanes):
                taps[kept, n] = taps[base + shift, n]
                power += squared(taps[kept, n])
            if power > negligible * len(times):
                shifts[kept] = shift
                powers[f] += power / len(times)
                kept += 1
        starts[f + 1] = kept
        for n in range(lanes):  # the adjoint has the ramp after its taps too, so they take in step^shift
            turn, shift, step = 1 + 0j, 0, complex(steps[f, n])
            for j in range(starts[f], kept):
                while shift > shifts[j]:
                    turn, shift = turn * step.conjugate(), shift - 1
                while shift < shifts[j]:
                    turn, shift = turn * step, shift + 1
                mirror = starts[f] + kept - 1 - j
                back_shifts[mirror], back_taps[mirror, n] = -shift, (taps[j, n] * turn).conjugate()
    return starts, shifts[:kept], taps[:kept], steps, back_shifts[:kept], back_taps[:kept], powers


@kernel
def add_filtered(
    out: np.ndarray,
    out_first: int,
    targets: np.ndarray,
    signals: np.ndarray,
    first: int,
    origins: np.ndarray,
    bank: Bank,
) -> None:
    """out[targets[f]] += filter f of signals[origins[f]], unless either index is negative.

    The rows of `out` start at l = `out_first`, and those of `signals` at `first`. Four sums share each load of a tap.
    """
    starts, shifts, taps, steps = bank
    rows, length = out.shape[1], signals.shape[1]
    for f in range(len(targets)):
        if targets[f] < 0 or origins[f] < 0:
            continue
        target, signal = out[targets[f]], signals[origins[f]]
        for n in range(0, out.shape[2], _LANES):
            step = load(steps, f, n, _LANES)
            ramp = step
            for _ in range(out_first):
                ramp = ramp * step
            low = high = starts[f]
            for row in range(0, rows, 4):
                now = row + out_first - first
                while low < starts[f + 1] and now - shifts[low] >= length:
                    low += 1
                while high < starts[f + 1] and now - shifts[high] > -4:
                    high += 1
                sum0 = sum1 = sum2 = sum3 = zeros(_LANES)
                for j in range(low, high):
                    tap, i = load(taps, j, n, _LANES), now - shifts[np.uintp(j)]
                    if i >= 0:
                        sum0 = multiply_add(sum0, load(signal, i, n, _LANES), tap)
                    if 0 <= i + 1 < length:
                        sum1 = multiply_add(sum1, load(signal, i + 1, n, _LANES), tap)
                    if 0 <= i + 2 < length:
                        sum2 = multiply_add(sum2, load(signal, i + 2, n, _LANES), tap)
                    if i + 3 < length:
                        sum3 = multiply_add(sum3, load(signal, i + 3, n, _LANES), tap)
                for i in range(row, min(row + 4, rows)):
                    store(target, i, n, multiply_add(load(target, i, n, _LANES), ramp, sum0))
                    sum0, sum1, sum2, ramp = sum1, sum2, sum3, ramp * step

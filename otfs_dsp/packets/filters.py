"""A frame's paths as filters along the delay axis: `channel.propagate`, in the form that is quickest to repeat.

Signals are [l, n], with n padded with zeros to `width`. A *beam* is what one device sends to one spatial signature. Its
paths make one filter if their Dopplers are near enough to share a ramp. The taps hold the pulse, and each symbol's
phase and slip in time. On a wideband link a direction has a beam for each term of `channel.crossing` that matters.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp import pulse
from otfs_dsp.angle import angle_signatures
from otfs_dsp.channel import crossing, delay_taps, path_table, time_scale
from otfs_dsp.devices import Device, Path
from otfs_dsp.link import Link
from otfs_dsp.modulation import modulation_of
from otfs_dsp.packets.filter_bank import PLAN, PULSE_POINTS, SYMBOL_LANES, Design, FilterBank, add_filtered, tabulate

_TAPS_OF_A_TERM = 10  # a term of the crossing is worth its cost if it has the power of so many negligible taps
_ROW_STEP = 8  # the rows that `send` gathers are rounded out to this, so that few tables of places are made


class _Term(NamedTuple):
    """One term of a wave's crossing: taper[antenna] times the sum of blend[i] x(t + leads[i]), of this mean power."""

    leads: list[float]
    blend: list[float]
    taper: np.ndarray
    power: float = 1.0


class _Crossing(NamedTuple):
    """One term of the crossing of some paths from one direction."""

    owner: int
    """The index of their device."""
    paths: list[Path]
    """The strongest first."""
    term: _Term
    negligible: float
    """The power of a tap that can be left out, in the units of the paths' gains."""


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
        beams = list(_beams(link, devices, negligible / scale**2))
        design = _design(link, beams, scale)
        plans = design.plans
        self.beams = plans["beam"].copy()
        self.owners = np.array([beam.owner for beam in beams])
        self.devices = self.owners[self.beams]
        tapers = np.array([beam.term.taper for beam in beams])
        self.signatures = angle_signatures(link, [beam.paths[0].direction for beam in beams], tapers).T
        self._first_shift = int(plans["first_shift"].min())
        self._end_shift = int(plans["end_shift"].max())

        most_taps = int((plans["end_shift"] - plans["first_shift"]).sum())
        forward = _empty_bank(len(plans), most_taps, width(link))
        adjoint = _empty_bank(len(plans), most_taps, width(link))
        self.powers = np.zeros(len(beams), np.float32)
        tabulate(forward, adjoint, self.powers, design, negligible)
        self.forward = forward._replace(taps=forward.taps[: forward.starts[-1]])
        self.adjoint = adjoint._replace(taps=adjoint.taps[: adjoint.starts[-1]])

    def weigh_symbols(self, symbol_weights: np.ndarray) -> None:
        """Scale what is heard in each symbol by these amplitudes: [n], padded."""
        for taps in self.forward.taps, self.adjoint.taps:
            taps *= symbol_weights

    def send(self, symbols: np.ndarray, first: int) -> np.ndarray:
        """The beams [beam, l >= first, n] when devices send `symbols` [device, l <= M, n], whose last row is zeros.

        Prefixes are included, and so is what a pulse carries from one symbol into another.
        """
        link = self._link
        low = math.floor((first - self._end_shift) / _ROW_STEP) * _ROW_STEP
        high = math.ceil((link.delay_bins - self._first_shift) / _ROW_STEP) * _ROW_STEP
        sent = symbols.reshape(len(symbols), -1).take(_places(link, low, high), axis=1)
        beams = np.zeros((len(self.owners), link.delay_bins - first, symbols.shape[2]), np.complex64)
        add_filtered(beams, first, self.beams, sent, low, self.devices, self.forward)
        return beams


def width(link: Link) -> int:
    """N, rounded up to whole vectors."""
    return -(-link.doppler_bins // SYMBOL_LANES) * SYMBOL_LANES


def _beams(link: Link, devices: Sequence[Device], negligible: float) -> Iterator[_Crossing]:
    """Every device's beams: one for each direction that it comes from, and each term of that direction's crossing."""
    for owner, device in enumerate(devices):
        by_direction: dict[tuple[float, float], list[Path]] = {}
        for path in sorted(device.paths, key=lambda path: -abs(path.gain)):
            by_direction.setdefault(path.direction, []).append(path)
        for paths in by_direction.values():
            for term in _crossing_terms(link, paths, negligible):
                yield _Crossing(owner, paths, term, negligible / term.power)


def _design(link: Link, beams: list[_Crossing], scale: float) -> Design:
    """Share each beam's paths among filters, and find the shifts that each filter needs."""
    plans = []
    paths: list[Path] = []
    reaches: list[int] = []
    leads = np.zeros((len(beams), max(len(beam.term.leads) for beam in beams)))
    blends = np.zeros(leads.shape)
    for index, beam in enumerate(beams):
        leads[index, : len(beam.term.leads)] = beam.term.leads
        blends[index, : len(beam.term.blend)] = beam.term.blend
        for group in _sharing_a_ramp(link, beam):
            spans = [(round(delay_taps(link, path)), _reach(link, path, beam)) for path in group]
            first_shift = min(nearest - reach for nearest, reach in spans)
            end_shift = max(nearest + reach for nearest, reach in spans) + 1
            plans.append((len(paths), len(paths) + len(group), first_shift, end_shift, index))
            paths += group
            reaches += [reach for _, reach in spans]
    middle = link.delay_bins / 2
    return Design(
        plans=np.array(plans, PLAN),
        paths=path_table(link, paths, scale),
        reaches=np.array(reaches),
        leads=leads,
        blends=blends,
        pulse=_pulse_table(link),
        centres=link.cyclic_prefix + middle + link.symbol_samples * np.arange(link.doppler_bins),
        middle=middle,
    )


def _crossing_terms(link: Link, paths: list[Path], negligible: float) -> list[_Term]:
    """The principal components of the crossing of these paths, which share a direction: the strongest first."""
    if not link.wideband:
        return [_Term([0.0], [1.0], np.ones(link.antennas))]
    leads, weights = crossing(link, paths[0].direction)
    if len(leads) == 1:
        return [_Term(leads.tolist(), [1.0], weights[0])]
    basis, shares = np.linalg.qr(weights.T)
    overlaps = np.sinc(leads - leads[:, None])  # of the signal at one lead with that at another
    powers, axes = np.linalg.eigh(shares @ overlaps @ shares.T / link.antennas)
    norm = math.sqrt(link.antennas)
    least = _TAPS_OF_A_TERM * negligible / (sum(abs(path.gain) ** 2 for path in paths) or 1)
    return [
        _Term(leads.tolist(), (axis @ shares / norm).tolist(), basis @ axis * norm, power)
        for power, axis in zip(powers[::-1].tolist(), axes.T[::-1], strict=True)
        if power > least or power == powers[-1]
    ]


def _sharing_a_ramp(link: Link, beam: _Crossing) -> list[list[Path]]:
    """A beam's paths in groups. Each can take the ramp of its group's first, with an error of a few negligible taps."""
    groups: list[list[Path]] = []
    for path in beam.paths:
        for group in groups:
            apart_hz = abs(path.doppler_hz - group[0].doppler_hz)
            apart_hz += abs(path.doppler_rate_hz_s - group[0].doppler_rate_hz_s) / link.doppler_bin_hz
            if abs(path.gain * apart_hz / link.subcarrier_spacing_hz) ** 2 < beam.negligible:
                group.append(path)
                break
        else:
            groups.append([path])
    return groups


def _reach(link: Link, path: Path, beam: _Crossing) -> int:
    """How many taps a path needs on each side of its nearest.

    At t samples from its centre, a sinc that is e off the taps is at most min(e, 1 / pi) / t.
    """
    delay = delay_taps(link, path)
    slip = abs(time_scale(link, path.doppler_hz) - 1) * link.frame_samples
    off_the_tap = abs(delay - round(delay)) + slip + max(map(abs, beam.term.leads))
    spread = len(modulation_of(link).taps) // 2
    if not off_the_tap:
        return spread
    tail = abs(path.gain) * min(off_the_tap, 1 / math.pi) / math.sqrt(beam.negligible)
    return min(max(int(tail) + 1, spread), pulse.tail(link.rolloff)) + int(off_the_tap)


def _empty_bank(filters: int, taps: int, lanes: int) -> FilterBank:
    return FilterBank(
        starts=np.zeros(filters + 1, np.intp),
        shifts=np.zeros(taps, np.intp),
        taps=np.zeros((taps, lanes), np.complex64),
        steps=np.zeros((filters, lanes), np.complex64),
    )


@lru_cache(maxsize=4)
def _pulse_table(link: Link) -> np.ndarray:
    """The filtered pulse from its centre on."""
    times = np.arange((pulse.tail(link.rolloff) + 2) * PULSE_POINTS) / PULSE_POINTS
    return modulation_of(link).pulse(times, filtered=True).astype(np.float32)


@lru_cache(maxsize=64)
def _places(link: Link, low: int, high: int) -> np.ndarray:
    """Where in flattened symbols [l <= M, n] to find what is sent l samples into symbol n, for low <= l < high.

    An l outside 0..M - 1 is in a prefix or in another symbol. Outside the frame, the place is in the row of zeros.
    """
    lanes = np.arange(width(link))
    symbols_away, sample = np.divmod(np.arange(low, high)[:, None] + link.cyclic_prefix, link.symbol_samples)
    symbol = symbols_away + lanes
    places = (sample - link.cyclic_prefix) % link.delay_bins * len(lanes) + symbol
    return np.where((symbol >= 0) & (symbol < link.doppler_bins), places, link.delay_bins * len(lanes))

"""The kernels behind `filters`: tabulating the taps of time-varying FIR filters, and applying them.

Signals are [l, n], with the symbols side by side in the vector lanes. A filter is a Doppler ramp and some taps:

    out[l, n] = steps[n]^(l + 1) sum over j of taps[j, n] x[l - shifts[j], n]
"""

import cmath
from typing import Any, NamedTuple

import numpy as np

from otfs_dsp.channel import tabled_phase
from otfs_dsp.kernels.interleaved_simd import load, multiply_add, store, zeros
from otfs_dsp.kernels.jit import inner, kernel
from otfs_dsp.kernels.products import scaled, squared

SYMBOL_LANES = 8
"""Symbols in one vector."""
PULSE_POINTS = 256
"""Points a sample in the table of the pulse. Linear interpolation between them is good to -100 dB."""
PLAN = np.dtype([(name, np.intp) for name in ("first_path", "end_path", "first_shift", "end_shift", "beam")])
"""One filter: its range of paths, the strongest first; the range of shifts that they reach; and its beam."""


class FilterBank(NamedTuple):
    """Filter f has the taps from `starts[f]` to `starts[f + 1]`, by rising shift."""

    starts: np.ndarray
    shifts: np.ndarray
    taps: np.ndarray
    """[tap, n]."""
    steps: np.ndarray
    """exp(j Doppler phase) over one sample: [filter, n]."""


class Design(NamedTuple):
    """What a bank is tabulated from. Times are in samples."""

    plans: np.ndarray
    """A `PLAN` for each filter."""
    paths: np.ndarray
    """A `channel.path_table`."""
    reaches: np.ndarray
    """How many taps each path has on each side of its nearest."""
    leads: np.ndarray
    """[beam, i]: a beam is the sum over i of blends[beam, i] x(t + leads[beam, i])."""
    blends: np.ndarray
    pulse: np.ndarray
    """The filtered pulse from its centre on, at `PULSE_POINTS` points a sample."""
    centres: np.ndarray
    """The time of the middle of each symbol, at which its taps are exact: [n]."""
    middle: float
    """The l of that time."""


@kernel
def tabulate(forward: FilterBank, adjoint: FilterBank, powers: np.ndarray, design: Design, negligible: float) -> None:
    """Fill two banks of zeros, and add each filter's power to that of its beam. Negligible taps are left out."""
    ramps = np.empty(len(design.centres))
    for f in range(len(design.plans)):
        plan = design.plans[f]
        first = forward.starts[f]
        leader = design.paths[plan["first_path"]]
        for n in range(len(ramps)):
            ramps[n] = 2 * np.pi * (leader["doppler"] + leader["rate"] * (design.centres[n] - leader["delay"]))
            forward.steps[f, n] = cmath.rect(1.0, ramps[n])
            adjoint.steps[f, n] = forward.steps[f, n].conjugate()
        taps = np.zeros((plan["end_shift"] - plan["first_shift"], len(ramps)), np.complex64)
        for p in range(plan["first_path"], plan["end_path"]):
            _add_path(taps, design, f, p, ramps)
        end, power = _keep_taps(forward, first, taps, plan["first_shift"], negligible)
        powers[plan["beam"]] += power
        forward.starts[f + 1] = adjoint.starts[f + 1] = end
        _mirror(adjoint, forward, f, ramps)


@inner
def _add_path(taps: np.ndarray, design: Design, f: int, p: int, ramps: np.ndarray) -> None:
    """Add path p to the taps [shift, n] of filter f, less the phase that its `ramps` [n], in radians a sample, give."""
    plan = design.plans[f]
    path = design.paths[p]
    pulse = design.pulse
    nearest = round(path["delay"])
    for n in range(len(ramps)):
        time = design.centres[n]
        gain = path["gain"] * cmath.rect(1.0, tabled_phase(path, time) - ramps[n] * (design.middle + 1))
        for i in range(design.leads.shape[1]):
            delay = path["delay"] - path["slip"] * (time - path["delay"]) - design.leads[plan["beam"], i]
            share: Any = np.complex64(gain * design.blends[plan["beam"], i])
            for shift in range(nearest - design.reaches[p], nearest + design.reaches[p] + 1):
                place = abs(shift - delay) * PULSE_POINTS
                below = np.intp(place)
                if below + 1 < len(pulse):
                    value = pulse[below] + np.float32(place - below) * (pulse[below + 1] - pulse[below])
                    taps[shift - plan["first_shift"], n] += scaled(share, value)


@inner
def _keep_taps(
    bank: FilterBank, first: int, taps: np.ndarray, first_shift: int, negligible: float
) -> tuple[int, float]:
    """Put the taps that matter into the bank, from its row `first` on. Returns the next free row, and their power."""
    row = first
    total = 0.0
    for j in range(len(taps)):
        power = 0.0
        for n in range(taps.shape[1]):
            power += squared(taps[j, n]) / taps.shape[1]
        if power > negligible:
            for n in range(taps.shape[1]):
                bank.taps[row, n] = taps[j, n]
            bank.shifts[row] = first_shift + j
            total += power
            row += 1
    return row, total


@inner
def _mirror(adjoint: FilterBank, forward: FilterBank, f: int, ramps: np.ndarray) -> None:
    """Make the adjoint of filter f. It has its ramp after its taps too, so each tap takes in step^shift."""
    first = forward.starts[f]
    end = forward.starts[f + 1]
    if first == end:
        return
    for n in range(len(ramps)):
        shift = forward.shifts[first]
        phasor = cmath.rect(1.0, ramps[n] * shift)
        for j in range(first, end):
            while shift < forward.shifts[j]:
                phasor *= forward.steps[f, n]
                shift += 1
            mirrored = first + end - 1 - j
            adjoint.shifts[mirrored] = -shift
            adjoint.taps[mirrored, n] = (forward.taps[j, n] * phasor).conjugate()


@kernel
def add_filtered(
    out: np.ndarray,
    out_first: int,
    targets: np.ndarray,
    signals: np.ndarray,
    first: int,
    origins: np.ndarray,
    bank: FilterBank,
) -> None:
    """out[targets[f]] += filter f of signals[origins[f]], unless either index is negative.

    The rows of `out` start at l = `out_first`, and those of `signals` at `first`.
    """
    for f in range(len(targets)):
        if targets[f] >= 0 and origins[f] >= 0:
            for n in range(0, out.shape[2], SYMBOL_LANES):
                _add_lanes(out[targets[f]], out_first, signals[origins[f]], first, bank, f, n)


@inner
def _add_lanes(
    out: np.ndarray, out_first: int, signal: np.ndarray, first: int, bank: FilterBank, f: int, n: int
) -> None:
    """Filter f, for the `SYMBOL_LANES` symbols from n on. Four rows of output share each load of a tap."""
    starts, shifts, taps, steps = bank
    length = len(signal)
    step = load(steps, f, n, SYMBOL_LANES)
    ramp = step
    for _ in range(out_first):
        ramp = ramp * step
    low = high = starts[f]  # the taps that bring a row of the signal to any of the four
    for row in range(0, len(out), 4):
        now = row + out_first - first
        while low < starts[f + 1] and now - shifts[low] >= length:
            low += 1
        while high < starts[f + 1] and now - shifts[high] > -4:
            high += 1
        sum0 = sum1 = sum2 = sum3 = zeros(SYMBOL_LANES)
        for j in range(low, high):
            tap = load(taps, j, n, SYMBOL_LANES)
            i = now - shifts[np.uintp(j)]
            if i >= 0:
                sum0 = multiply_add(sum0, load(signal, i, n, SYMBOL_LANES), tap)
            if 0 <= i + 1 < length:
                sum1 = multiply_add(sum1, load(signal, i + 1, n, SYMBOL_LANES), tap)
            if 0 <= i + 2 < length:
                sum2 = multiply_add(sum2, load(signal, i + 2, n, SYMBOL_LANES), tap)
            if i + 3 < length:
                sum3 = multiply_add(sum3, load(signal, i + 3, n, SYMBOL_LANES), tap)
        for i in range(row, min(row + 4, len(out))):
            store(out, i, n, multiply_add(load(out, i, n, SYMBOL_LANES), ramp, sum0))
            sum0, sum1, sum2 = sum1, sum2, sum3  # the next row's sum comes to the front
            ramp = ramp * step

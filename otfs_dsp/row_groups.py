"""The kernels of the sensing operator, which take one tile of angle bins and one group of rows at a time.

The rows of a device with many make a group, whose delays are one FFT. All other rows make a last group, which goes
through a matrix of their atoms. A group's *grid* [n, slot] is small enough to stay in cache, so that GAMP can go from
the spectrum to its coefficients and back in one visit.

A tile's workspace holds two lines for the transforms, a line for the caller, and then the grid.
"""

from typing import NamedTuple

import numpy as np

from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import spread
from otfs_dsp.kernels.lanes import WIDTH
from otfs_dsp.kernels.memory import empty, zeros
from otfs_dsp.kernels.planes import bare, bare_inner, filled, load, multiply_add, store
from otfs_dsp.kernels.tiles import Plan, dft_plan, product, transform


class Groups(NamedTuple):
    """Some rows of X.

    Attributes:
        rows: the row in each slot, group after group; -1 for a tap that is not among them.
        starts: where each group's slots start in `rows`, and where the last one's end.
        pilots: the spectrum [group, n, f] of each group that is a device.
        atoms: those of the last group, as a flat [n, f, slot].
        adjoint_atoms: their conjugates, as a flat [n, slot, f].
        line: where the line is in a workspace. It is at twice the longest transform, and the grid at three times.
    """

    rows: np.ndarray
    starts: np.ndarray
    pilots: np.ndarray
    atoms: np.ndarray
    adjoint_atoms: np.ndarray
    to_taps: Plan
    to_frequencies: Plan
    to_dopplers: Plan
    to_symbols: Plan
    line: int


def group_rows(
    spectra: np.ndarray, devices: np.ndarray, taps: np.ndarray, singly: np.ndarray, atoms: np.ndarray
) -> Groups:
    """The groups of rows (device, tap), where those marked `singly` have these `atoms` [row, n, f]."""
    _, symbols, frequencies = spectra.shape
    whole, group = np.unique(devices[~singly], return_inverse=True)
    slots = np.full((len(whole), frequencies), -1)
    slots[group, taps[~singly]] = np.flatnonzero(~singly)
    rows = np.concatenate([slots.ravel(), np.flatnonzero(singly)])
    return Groups(
        rows,
        np.append(np.arange(0, slots.size, frequencies), np.unique([slots.size, len(rows)])),
        spectra[whole],
        constant(atoms.transpose(1, 2, 0)).ravel(),
        constant(atoms.conj().swapaxes(0, 1)).ravel(),
        dft_plan(frequencies, +1),
        dft_plan(frequencies, -1),
        dft_plan(symbols, -1),
        dft_plan(symbols, +1),
        2 * max(symbols, frequencies),
    )


def workspace(groups: Groups, tiles: int) -> np.ndarray:
    """Scratch for the kernels: [tile, vector, lane]."""
    most = int(np.diff(groups.starts).max(initial=0)) | 1
    return empty((tiles, groups.line * 3 // 2 + groups.pilots.shape[1] * most, WIDTH))


def cost_of(groups: Groups, tiles: int) -> float:
    """Roughly the multiply-adds of X or of X^H."""
    return float(WIDTH * tiles * (16 * groups.pilots.size + groups.atoms.size))


def forward_tiles(groups: Groups, channel: np.ndarray) -> np.ndarray:
    """X h: [tile, row, k, lane] to [tile, n, f, lane]."""
    tiles = len(channel)
    spectrum = zeros((tiles, *groups.pilots.shape[1:], WIDTH))
    spread(_apply, tiles, workspace(groups, tiles), groups, channel, spectrum, False, cost=cost_of(groups, tiles))
    return spectrum


def adjoint_tiles(groups: Groups, spectrum: np.ndarray, rows: int) -> np.ndarray:
    """X^H y: [tile, n, f, lane] to [tile, row, k, lane]."""
    tiles = len(spectrum)
    channel = empty((tiles, rows, spectrum.shape[1], WIDTH))
    spread(_apply, tiles, workspace(groups, tiles), groups, channel, spectrum, True, cost=cost_of(groups, tiles))
    return channel


@bare
def _apply(
    first: int, last: int, space: np.ndarray, groups: Groups, channel: np.ndarray, spectrum: np.ndarray, adjoint: bool
) -> None:
    for tile in range(first, last):
        apply_to_tile(space[first], groups, channel[tile], spectrum[tile], adjoint)


@bare_inner
def apply_to_tile(work: np.ndarray, groups: Groups, channel: np.ndarray, spectrum: np.ndarray, adjoint: bool) -> None:
    """spectrum += X channel, or if `adjoint`, channel = X^H spectrum."""
    symbols, line = channel.shape[1], (groups.line, np.intp(1))
    for group in range(len(groups.starts) - 1):
        grid, pitch = grid_of(groups, group)
        if adjoint:
            gather(work, groups, group, spectrum)
        for slot in range(groups.starts[group + 1] - groups.starts[group]):
            row = groups.rows[groups.starts[group] + slot]
            if row >= 0 and adjoint:
                transform(work, line, (grid + slot, pitch), symbols, groups.to_dopplers)
                for k in range(symbols):
                    store(channel, (row, k), load(work, (groups.line + k,)))
            elif row >= 0:
                for k in range(symbols):
                    store(work, (groups.line + k,), load(channel, (row, k)))
                transform(work, (grid + slot, pitch), line, symbols, groups.to_symbols)
        if not adjoint:
            scatter(work, groups, group, spectrum)


@bare_inner
def grid_of(groups: Groups, group: int) -> tuple[int, int]:
    """Where a group's grid starts, and the step from symbol to symbol. That is odd, to spread over the cache's sets."""
    return groups.line * 3 // 2, (groups.starts[group + 1] - groups.starts[group]) | 1


@bare_inner
def gather(work: np.ndarray, groups: Groups, group: int, spectrum: np.ndarray) -> None:
    """grid[n, slot] = sum_f conj(atom[n, f, slot]) spectrum[n, f]."""
    (symbols, frequencies, _), (grid, pitch), one = spectrum.shape, grid_of(groups, group), np.intp(1)
    slots, pilots, line = groups.starts[group + 1] - groups.starts[group], groups.pilots, groups.line
    for n in range(symbols):
        if group < len(pilots):
            for f in range(frequencies):
                store(work, (line + f,), pilots[group, n, f].conjugate() * load(spectrum, (n, f)))
            transform(work, (grid + n * pitch, one), (line, one), frequencies, groups.to_taps)
        else:
            for f in range(frequencies):
                store(work, (line + f,), load(spectrum, (n, f)))
            at = n * slots * frequencies
            product(work, (grid + n * pitch, one), groups.adjoint_atoms, at, slots, frequencies, (line, one))


@bare_inner
def scatter(work: np.ndarray, groups: Groups, group: int, spectrum: np.ndarray) -> None:
    """spectrum[n, f] += sum of atom[n, f, slot] grid[n, slot], over the slots that hold a row."""
    (symbols, frequencies, _), (grid, pitch), one = spectrum.shape, grid_of(groups, group), np.intp(1)
    slots, pilots, line = groups.starts[group + 1] - groups.starts[group], groups.pilots, groups.line
    for slot in range(slots):
        if groups.rows[groups.starts[group] + slot] < 0:
            for n in range(symbols):
                store(work, (grid + n * pitch + slot,), filled(np.complex64(0)))
    for n in range(symbols):
        if group < len(pilots):
            transform(work, (line, one), (grid + n * pitch, one), frequencies, groups.to_frequencies)
            for f in range(frequencies):
                total = multiply_add(load(spectrum, (n, f)), pilots[group, n, f], load(work, (line + f,)))
                store(spectrum, (n, f), total)
        else:
            at = n * slots * frequencies
            product(work, (line, one), groups.atoms, at, frequencies, slots, (grid + n * pitch, one))
            for f in range(frequencies):
                store(spectrum, (n, f), load(spectrum, (n, f)) + load(work, (line + f,)))

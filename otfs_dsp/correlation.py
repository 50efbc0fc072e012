"""Correlating an array's samples with every device's pilot, over delay and Doppler."""

from functools import lru_cache

import numpy as np
from scipy.fft import fft

from otfs_dsp.acquisition.pulse import delay_response
from otfs_dsp.kernels.dft import constant
from otfs_dsp.kernels.jit import kernel, spread
from otfs_dsp.kernels.lanes import WIDTH, add_parts, get, put, put_pair, turn, zeros
from otfs_dsp.kernels.memory import aligned
from otfs_dsp.kernels.parts import inner_inlined, leaf
from otfs_dsp.kernels.simd import dots, read_only
from otfs_dsp.kernels.stockham import inverse_dft, inverse_dft_stages
from otfs_dsp.link import Link

_RAMP_SPACING = 0.4  # cycles over a template
_PRECISION = 1e-6  # eigenvalues below this share of the largest are single-precision rounding


@lru_cache(maxsize=8)
def doppler_grid(link: Link) -> np.ndarray:
    """The Dopplers searched, in Hz: half a bin apart, over the link's range or the N bins that do not alias."""
    count = int(np.clip(np.ceil(4 * link.max_doppler_hz / link.doppler_bin_hz), 1, 2 * link.doppler_bins))
    count = 1 if link.doppler_bins == 1 else count
    return (np.arange(count) - (count - 1) / 2) * link.doppler_bin_hz / 2


@lru_cache(maxsize=8)
def doppler_tones(link: Link) -> np.ndarray:
    """What undoes each Doppler of the grid from symbol to symbol: [Doppler, n]."""
    cycles = np.outer(doppler_grid(link) / link.doppler_bin_hz, np.arange(link.doppler_bins)) / link.doppler_bins
    return constant(np.exp(-2j * np.pi * cycles))


@lru_cache(maxsize=8)
def doppler_ramps(link: Link, length: int) -> np.ndarray:
    """The Dopplers whose ramp within a symbol is taken off, in Hz, so that `length` samples lose 0.6 dB at the most.

    The turn between symbols repeats every fs / (M + Mcp), and only the ramp tells the repeats apart.
    """
    count = max(int(np.ceil(2 * link.max_doppler_hz * length / link.sample_rate / _RAMP_SPACING)), 1)
    reach = min(link.max_doppler_hz, link.sample_rate / 2)  # past that, even the ramp repeats
    count = min(count, int(np.ceil(length / _RAMP_SPACING)))
    return (2 * np.arange(count) + 1 - count) / count * reach


def principal_axes(cells: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of cells^H cells, falling and no less than `floor`, and its eigenvectors as columns."""
    rows = np.require(cells.T, np.complex64, ["C", "W"])
    scatter = np.zeros((len(rows), len(rows)), np.complex64)
    dots(scatter, rows, rows, True)
    powers, axes = np.linalg.eigh(scatter.astype(complex).conj())
    return np.maximum(powers[::-1], max(_PRECISION * powers[-1], floor)), axes[:, ::-1]


def count_signals(powers: np.ndarray, cells: int) -> int:
    """How many of the falling eigenvalues are twice what white noise spreads to (the Marchenko-Pastur law)."""
    root = min(len(powers) / cells, 0.25) ** 0.5
    return int(np.count_nonzero(powers > 2 * ((1 + root) / (1 - root)) ** 2 * powers[-1]))


def correlate(link: Link, tiles: np.ndarray, spectra: np.ndarray, lags: int) -> np.ndarray:
    """The energy of each template's circular correlation with a signal, summed over the signal's dimensions.

    The signal is `tiles` [tile, n, f, lane], with any number of lanes, and the templates are `spectra` [device, n, f],
    both after a unitary DFT along time. The result is [device, lag, Doppler], on the link's `doppler_grid`.
    """
    signal = np.ascontiguousarray(tiles.transpose(0, 3, 2, 1), np.complex64).reshape(-1, *tiles.shape[2:0:-1])
    return _energies(link, signal[None, signal.any(axis=(1, 2))], spectra, lags)[0]


def search(
    link: Link, signal: np.ndarray, spectra: np.ndarray, lags: int, length: int, offset: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """`correlate` at every Doppler of the link's, however wide, for templates that last `length` samples a symbol.

    The signal is in time, [dimension, l, n], and is delayed by -`offset` samples. Each of the `doppler_ramps` is taken
    off it in turn. Returns the most energy and the ramp that gave it, each [device, lag, Doppler]; `doppler_of` makes
    hertz of the two.
    """
    ramps = doppler_ramps(link, length)
    if len(ramps) > 1:
        turns = np.exp(-2j * np.pi * np.outer(ramps / link.sample_rate, np.arange(signal.shape[1])))
        signal = signal * turns.astype(np.complex64)[:, None, :, None]
    spectrum = fft(signal.reshape(len(ramps), *signal.shape[-3:]), axis=2, norm="ortho")
    if offset:
        spectrum *= delay_response(link.rolloff, spectrum.shape[2], -offset).astype(np.complex64)[:, None]
    return _energies(link, spectrum, spectra, lags)


def doppler_of(link: Link, length: int, doppler: int, ramp: int) -> float:
    """In Hz, what `search` found: of all that turn as that place in the grid does, the nearest to that ramp."""
    turn, repeat = doppler_grid(link)[doppler], link.sample_rate / link.symbol_samples
    return float(turn + repeat * round((doppler_ramps(link, length)[ramp] - turn) / repeat))


def _energies(link: Link, signals: np.ndarray, spectra: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """For each correlation, the most energy that any of `signals` [signal, dimension, f, n] has, and which that is."""
    shape = len(spectra), lags, len(doppler_grid(link))
    energy, best = np.zeros(shape, np.float32), np.zeros(shape, np.int32)
    known = read_only(np.ascontiguousarray(spectra)), _folded_tones(link), *inverse_dft_stages(spectra.shape[2])
    cost = float(len(spectra) * signals.size * shape[2])
    spread(_correlate, -(-len(spectra) // WIDTH), energy, best, np.ascontiguousarray(signals), *known, cost=cost)
    return energy, best


@lru_cache(maxsize=8)
def _folded_tones(link: Link) -> np.ndarray:
    """The real and imaginary parts of a quarter of `doppler_tones`: [part, Doppler, n].

    With n counted from the middle symbol, which changes no energy, the tones are even and odd in both n and Doppler.
    """
    grid, symbols = doppler_grid(link) / link.doppler_bin_hz, link.doppler_bins
    n = np.arange((symbols + 1) // 2) - (symbols - 1) / 2
    angles = -2 * np.pi * np.outer(grid[: (len(grid) + 1) // 2], n) / symbols
    return np.array([np.cos(angles) * np.where(n, 1, 0.5), np.sin(angles)], np.float32)  # the middle pairs with itself


@kernel
def _correlate(
    first: int,
    last: int,
    energy: np.ndarray,
    best: np.ndarray,
    signals: np.ndarray,
    spectra: np.ndarray,
    tones: np.ndarray,
    radices: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Pilot product, Doppler DFT, inverse DFT along delay and power, fused so that they stay in cache.

    The lanes hold WIDTH devices, so they are full with any number of antennas.
    """
    (_, dimensions, frequencies, symbols), (_, lags, dopplers) = signals.shape, energy.shape
    pilots = aligned(frequencies * symbols * WIDTH).reshape(frequencies * symbols, WIDTH)
    folded, sums = (
        aligned((symbols + 1) * WIDTH).reshape(-1, WIDTH),
        aligned(lags * dopplers * WIDTH).reshape(-1, WIDTH),
    )
    values, spare = aligned(frequencies * dopplers * WIDTH), aligned(frequencies * dopplers * WIDTH)
    by_frequency, pairs = values.reshape(-1, WIDTH), tones.shape[2]
    for group in range(first * WIDTH, last * WIDTH, WIDTH):
        _gather(pilots, spectra, group)
        for signal in range(len(signals)):
            for dimension in range(dimensions):
                for f in range(frequencies):
                    for n in range(pairs):
                        mirror = symbols - 1 - n
                        early = signals[signal, dimension, f, n] * get(pilots, f * symbols + n, 0, WIDTH)
                        late = signals[signal, dimension, f, np.uintp(mirror)] * get(
                            pilots, f * symbols + mirror, 0, WIDTH
                        )
                        put(folded, 2 * n, 0, early + late)
                        put(folded, 2 * n + 1, 0, turn(early - late))
                    _doppler_dft(by_frequency, f * dopplers, dopplers, tones, folded)
                by_lag = inverse_dft(values, spare, radices, matrices).reshape(-1, WIDTH)
                for i in range(len(sums)):
                    value = get(by_lag, i, 0, WIDTH)
                    put(sums, i, 0, add_parts(get(sums, i, 0, WIDTH) if dimension else zeros(WIDTH), value, value))
            for lane in range(min(WIDTH, len(spectra) - group) if dimensions else 0):
                for lag in range(lags):
                    for q in range(dopplers):
                        parts = sums[lag * dopplers + q, lane]
                        if parts.real + parts.imag > energy[group + lane, lag, q]:
                            energy[group + lane, lag, q], best[group + lane, lag, q] = parts.real + parts.imag, signal


@leaf
def _gather(pilots: np.ndarray, spectra: np.ndarray, first: int) -> None:
    """pilots[(f, n), lane] = conj(spectra[first + lane, n, f]); the last device fills any lanes left over."""
    devices, symbols, frequencies = spectra.shape
    for n in range(symbols):
        for f in range(frequencies):
            for lane in range(WIDTH):
                device = np.uintp(min(first + lane, devices - 1))
                pilots[np.uintp(f * symbols + n), lane] = spectra[device, n, f].conjugate()


@inner_inlined
def _doppler_dft(out: np.ndarray, at: int, dopplers: int, tones: np.ndarray, folded: np.ndarray) -> None:
    """out[at + Doppler] = sum_n tone[Doppler, n] row[n], from `_folded_tones` and the rows' even and odd parts."""
    last = tones.shape[1] - 1
    for q0 in range(0, last + 1, 3):
        q1, q2 = min(q0 + 1, last), min(q0 + 2, last)
        even0 = even1 = even2 = odd0 = odd1 = odd2 = zeros(WIDTH)
        for n in range(tones.shape[2]):
            even, odd = get(folded, 2 * n, 0, WIDTH), get(folded, 2 * n + 1, 0, WIDTH)
            even0, odd0 = even0 + tones[0, np.uintp(q0), n] * even, odd0 + tones[1, np.uintp(q0), n] * odd
            even1, odd1 = even1 + tones[0, np.uintp(q1), n] * even, odd1 + tones[1, np.uintp(q1), n] * odd
            even2, odd2 = even2 + tones[0, np.uintp(q2), n] * even, odd2 + tones[1, np.uintp(q2), n] * odd
        put_pair(out, at + q0, at + dopplers - 1 - q0, 0, even0, odd0)
        put_pair(out, at + q1, at + dopplers - 1 - q1, 0, even1, odd1)
        put_pair(out, at + q2, at + dopplers - 1 - q2, 0, even2, odd2)

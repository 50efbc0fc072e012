"""How hard a link's bursts must be searched for, so that the search is as good as the code.

At one lag, the differential correlation of a burst whose samples have the SNR rho has the SNR

    lambda = _TIMING_GAIN K rho^2 / (B + 2 rho + rho^2)

where K is the count of pilot samples that the lag pairs up, and B is the count of noise dimensions that go with each of
them: the dimensions of the array, times the bandwidth in units of the link's rate. A weak burst therefore needs a beam
and a band of its own, which bring B down to about 1, and several lags.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from otfs_dsp.link import Link
from otfs_dsp.modulation import modulation_of
from otfs_dsp.resample import oversampling
from otfs_dsp.sensitivity import threshold_db
from otfs_dsp.spatial.cfar import energy_threshold
from otfs_dsp.spatial.direction import beams_of

_COST_DB = 0.3  # see `search_cost_db`
_SHORT_PILOT_COST_DB = 1.0  # likewise
_NO_BEAMS_COST_DB = 4.6  # likewise
_MAX_BEAMS = 4096  # those of an array 15 wavelengths wide each way; more would take longer than all the rest
_MIN_SCANNED_SAMPLES = 32  # of a frame: one for each slice and sub-band
_TIMING_GAIN = 0.5  # derived: what summing the product over two samples, at an unknown timing, leaves of its SNR
_DEVIATIONS = 2.3  # of a Gaussian variable: the weakest burst is then proposed 99 times in 100
_FALSE_PROPOSALS = 1.0  # in a channel; refuting one costs about as much as one more lag would
_EXHAUSTIVE_PROPOSALS = 8.0  # where every lag is in use and is still too few; a judgement
_QUICK_PROPOSALS = 0.05  # a judgement: a quick look should seldom waste a match
_SUBSPACE_MARGIN = 0.45  # of the code's SNR: what the stronger of two equal paths holds, less a little
_BEAM_MARGIN = 0.8  # of the code's SNR: what the errors in a beam's direction and band leave
_QUICK_BEAM_MARGIN = 1.5  # times the code's SNR, for a quick look in a beam; tuned on recordings/fleet.toml
_MAX_DIMENSIONS = 16  # that the signals are taken to fill; a judgement
_MAX_SUBSPACE_LAGS = 8  # past this, scanning the beams costs less than the lags that it saves; a judgement
_MAX_LAGS = 32  # bounds the tables; only a link with very few pilot bins would ask for more
_RATE_PER_HZ = 3.6e-7  # v^2 R / (c h (R + h)), overhead at h = 500 km: 720 Hz/s at 2 GHz
_MAX_SWEEP_BINS = 16  # Doppler bins that a burst may sweep, which bounds the work: 720 Hz/s for 150 ms; a judgement
_PRODUCT_CYCLES = 0.5  # between the rates tried, over a product; half of it, the worst case, loses 0.9 dB


class Effort(NamedTuple):
    """What one differential correlation uses."""

    lags: int
    false_proposals: float
    """The mean count that noise gives."""
    doppler_rates: tuple[float, ...]
    """In Hz/s. Each is taken off in turn."""
    is_exhaustive: bool = False
    """Every lag is still too few. So the timing is tried every half sample, which gains 2 dB for twice the work."""


class SearchPlan(NamedTuple):
    """The effort of a quick look and of a thorough one, each indexed by `thorough`."""

    in_subspace: tuple[Effort, Effort]
    in_beam: tuple[Effort, Effort] | None
    """None if the code needs so high an SNR that beams are not worth forming."""


def max_doppler_rate(link: Link) -> float:
    """The fastest fall of the Doppler, in Hz/s, that the search allows for.

    It is that of an orbit at 500 km, unless the bursts are so long that too many rates would have to be tried.
    """
    burst_s = link.frame_samples / link.sample_rate
    return min(_RATE_PER_HZ * link.carrier_hz, _MAX_SWEEP_BINS / burst_s**2)


def can_scan(link: Link) -> bool:
    """Whether a link's frames are long enough to slice, and its array has few enough beams, for a `BeamScan`."""
    return link.frame_samples >= _MIN_SCANNED_SAMPLES and len(beams_of(link, coarse=True).vectors) <= _MAX_BEAMS


def lacks_its_beams(link: Link) -> bool:
    """Whether a link's weakest bursts show only in their own beams, and those cannot be scanned."""
    return bool(plan_search(link.air, oversampling(link)).in_beam) and not can_scan(link)


def search_cost_db(link: Link) -> float:
    """The SNR that finding a burst adds at 2% loss, over a receiver that is told its time and frequency.

    It is the most that tests/benchmarks/sensitivity.py measured with a calibrated array, rounded up. One figure is
    for links whose search has all the lags that it needs, and one for those with too few pilot samples for that.
    An array whose beams cannot be scanned is searched as if it had no calibration.
    """
    if not link.slotted and lacks_its_beams(link):
        return _NO_BEAMS_COST_DB
    plan = plan_search(link.air, oversampling(link))
    _, thorough = plan.in_beam or plan.in_subspace
    return _SHORT_PILOT_COST_DB if thorough.is_exhaustive else _COST_DB


def code_snr(link: Link) -> float:
    """The SNR of a sample, over the whole array, at which the code loses 2% of the packets."""
    return 10 ** (threshold_db(link) / 10)


def symmetric_grid(reach: float, spacing: float) -> np.ndarray:
    """The fewest points, `spacing` apart with one at 0, that come within half a spacing of all from -reach to reach.

    >>> symmetric_grid(2.4, 1).tolist()
    [-2.0, -1.0, 0.0, 1.0, 2.0]
    """
    side = round(reach / spacing)
    return np.arange(-side, side + 1.0) * spacing


@lru_cache(maxsize=8)
def plan_search(link: Link, ratio: int) -> SearchPlan:
    """The plan for a stream at `ratio` times the link's rate."""
    snr = code_snr(link)
    bandwidth = modulation_of(link).bandwidth
    noise_dimensions = min(link.antennas, _MAX_DIMENSIONS) * ratio
    quick = Effort(min(link.doppler_bins - 1, 1), _QUICK_PROPOSALS, (0.0,))
    thorough = _fewest_lags(link, _SUBSPACE_MARGIN * snr, noise_dimensions, _FALSE_PROPOSALS)
    if thorough.lags <= _MAX_SUBSPACE_LAGS or noise_dimensions <= bandwidth:
        return SearchPlan((quick, thorough), None)
    width = min(bandwidth, ratio)
    quick_beam = _fewest_lags(link, _QUICK_BEAM_MARGIN * snr, width, _QUICK_PROPOSALS)
    thorough_beam = _fewest_lags(link, _BEAM_MARGIN * snr, width, _FALSE_PROPOSALS)
    # The subspace is then only for what fits no beam, as on an uncalibrated array. A lone burst is one dimension of it.
    thorough = _fewest_lags(link, snr, ratio, _FALSE_PROPOSALS)
    return SearchPlan((quick, thorough), (quick_beam, thorough_beam))


@lru_cache(maxsize=256)
def lag_dimensions(symbols: int, lags: int) -> float:
    """How many equal dimensions noise has in a sum of the lags' powers, each weighted by the symbols that it pairs."""
    pairs = symbols - np.arange(1.0, lags + 1)
    return float(pairs.sum() ** 2 / (pairs**2).sum())


def _fewest_lags(link: Link, snr: float, noise_dimensions: float, false_proposals: float) -> Effort:
    """The least effort that finds a burst of this SNR."""
    most = min(link.doppler_bins - 1, _MAX_LAGS)
    for lags in range(1, most + 1):
        effort = Effort(lags, false_proposals, _doppler_rates(link, lags))
        if _is_enough(link, effort, snr, noise_dimensions):
            return effort
    return Effort(most, _EXHAUSTIVE_PROPOSALS, _doppler_rates(link, most), is_exhaustive=True)


def _is_enough(link: Link, effort: Effort, snr: float, noise_dimensions: float) -> bool:
    """Whether the statistic of such a burst, a noncentral chi-square variable, nearly always passes its threshold."""
    known_in_symbol = link.pilot_bins + 2 * link.guard_bins
    pairs = known_in_symbol * sum(link.doppler_bins - lag for lag in range(1, effort.lags + 1))
    signal = _TIMING_GAIN * pairs * snr**2 / (noise_dimensions + 2 * snr + snr**2)
    dimensions = lag_dimensions(link.doppler_bins, effort.lags)
    cells = link.devices * link.frame_samples * len(effort.doppler_rates)
    least = signal + dimensions - _DEVIATIONS * math.sqrt(dimensions + 2 * signal)
    return least > energy_threshold(dimensions, effort.false_proposals / cells)


def _doppler_rates(link: Link, lags: int) -> tuple[float, ...]:
    """The rates to try. A rate r makes the product at lag k a tone of r k T, which lasts (N - k) T.

    A pass only ever lowers the Doppler, so none is positive. A rising Doppler is found by the shortest lags alone.
    """
    symbol_s = link.symbol_samples / link.sample_rate
    worst_lag = max(min(lags, link.doppler_bins // 2), 1)
    cycles_per_rate = worst_lag * max(link.doppler_bins - worst_lag, 1) * symbol_s**2
    rates = symmetric_grid(max_doppler_rate(link), _PRODUCT_CYCLES / cycles_per_rate)
    return tuple(rates[rates <= 0].tolist())

"""Random paths for a device: what any propagation must give, and the paper's scenario."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import Protocol

import numpy as np

from otfs_dsp.devices import Path
from otfs_dsp.errors import InputError, check_flag, check_integer, check_number, make_plain
from otfs_dsp.link import Link

UNRESOLVED_TAPS = 0.05
"""A path this few samples outside the guard is not told from one inside it; a judgement."""


class Propagation(Protocol):
    """Anything that gives a device its paths for one frame."""

    def draw(self, link: Link, device: int, frame: int, rng: np.random.Generator) -> tuple[Path, ...]:
        """The paths of `device` in frame number `frame`."""


def draw_paths(
    propagation: Propagation, link: Link, device: int, frame: int, rng: np.random.Generator
) -> tuple[Path, ...]:
    """What a propagation draws. That of a user may hold any library's numbers, and is refused if it is no paths."""
    drawn = propagation.draw(link, device, frame, rng)
    if type(propagation).__module__.startswith("otfs_dsp."):
        return drawn
    try:
        paths = tuple(map(_plain_path, drawn or ()))
        is_sound = all(np.isfinite(np.hstack(astuple(path))).all() for path in paths)
    except (TypeError, ValueError, AttributeError):
        is_sound = False
    if not is_sound:
        raise InputError(f"{type(propagation).__name__}.draw must give Paths of finite numbers, not {drawn!r:.120}")
    if any(abs(path.delay_s) >= 1 for path in paths):
        raise InputError(f"{type(propagation).__name__}.draw gives a delay_s of a second or more; is it in samples?")
    return paths


def _plain_path(path: Path) -> Path:
    oy, oz = map(float, path.direction)
    return Path(
        float(path.delay_s), float(path.doppler_hz), complex(path.gain), (oy, oz), float(path.doppler_rate_hz_s)
    )


def beyond_limits(link: Link, paths: Sequence[Path]) -> Iterator[tuple[str, str]]:
    """Each limit of a link that one device's paths pass, with the words for it."""
    taps = [path.delay_s * link.sample_rate for path in paths]
    start = 0 if link.slotted else min(taps)  # a burst starts with its first path
    worst = max((tap - start for tap in taps), key=lambda tap: abs(tap - link.guard_bins / 2))
    if not -UNRESOLVED_TAPS < worst < link.guard_bins + UNRESOLVED_TAPS:
        yield "delay", f"a path with a delay of {worst:.3g} samples, outside the guard of 0 to {link.guard_bins}"
    doppler_hz = max(abs(path.doppler_hz) for path in paths)
    if doppler_hz > link.max_doppler_hz:
        yield "Doppler", f"a path with a Doppler of {doppler_hz:.0f} Hz, past max_doppler_hz of {link.max_doppler_hz:g}"
    cosine = max(abs(cosine) for path in paths for cosine in path.direction)
    if cosine > 1:
        yield "direction", f"a path with a direction cosine of {cosine:.3g}, which is past 1, and so aliases"


@dataclass(frozen=True, kw_only=True)
class Multipath:
    """Rician multipath, drawn afresh for each frame. The defaults are the paper's scenario.

    The earliest path is the line of sight, and the path powers sum to 1. Direction cosines are uniform in [-1, 1].

    Attributes:
        paths: per device, the line of sight included. On whole taps there are at most Mg + 1.
        rician_db: the line of sight's power over that of all other paths.
        doppler_spread_hz: each path is within this of its device's satellite Doppler.
        independent_doppler: each path draws its own Doppler over the link's whole range.
        fractional_delays: delays are uniform in [0, Mg] rather than on distinct whole taps.
        power_spread_db: each device is weakened by a loss uniform between 0 dB and this.
        angular_spread: the standard deviation of a scattered path's direction cosines about the line of sight's.
    """

    paths: int = 4
    rician_db: float = 5.0
    doppler_spread_hz: float = 200.0
    independent_doppler: bool = False
    fractional_delays: bool = False
    power_spread_db: float = 0.0
    angular_spread: float = 0.0

    def __post_init__(self) -> None:
        make_plain(self, Multipath)
        check_integer("paths", self.paths, 1, 1000)
        check_number("rician_db", self.rician_db, -100, 100)
        check_number("doppler_spread_hz", self.doppler_spread_hz, 0)
        check_flag("independent_doppler", self.independent_doppler)
        check_flag("fractional_delays", self.fractional_delays)
        check_number("power_spread_db", self.power_spread_db, 0, 200)
        check_number("angular_spread", self.angular_spread, 0, 2)

    def draw(self, link: Link, device: int, frame: int, rng: np.random.Generator) -> tuple[Path, ...]:
        """One device's paths, earliest first."""
        delays = self._delays(link, rng) / link.sample_rate
        count = len(delays)
        gains = self._gains(count, rng) * 10 ** (-rng.uniform(0, self.power_spread_db) / 20)
        dopplers = self._dopplers(count, link.max_doppler_hz, rng)
        scatter = np.vstack([[0, 0], self.angular_spread * rng.standard_normal((count - 1, 2))])
        directions = np.clip(rng.uniform(-1, 1, 2) + scatter, -1, 1)
        return tuple(
            Path(float(delay), float(doppler), complex(gain), (float(oy), float(oz)))
            for delay, doppler, gain, (oy, oz) in zip(delays, dopplers, gains, directions, strict=True)
        )

    def _delays(self, link: Link, rng: np.random.Generator) -> np.ndarray:
        if self.fractional_delays:
            return np.sort(rng.uniform(0, link.guard_bins, self.paths))
        return np.sort(rng.choice(link.guard_bins + 1, min(self.paths, link.guard_bins + 1), replace=False))

    def _gains(self, count: int, rng: np.random.Generator) -> np.ndarray:
        direct = np.exp(2j * np.pi * rng.random(1))
        if count == 1:
            return direct
        scattered = rng.standard_normal(count - 1) + 1j * rng.standard_normal(count - 1)
        rician = 10 ** (self.rician_db / 10)
        return np.concatenate([np.sqrt(rician) * direct, scattered / np.linalg.norm(scattered)]) / np.sqrt(rician + 1)

    def _dopplers(self, count: int, limit: float, rng: np.random.Generator) -> np.ndarray:
        if self.independent_doppler:
            return rng.uniform(-limit, limit, count)
        doppler_spread = min(self.doppler_spread_hz, limit)
        satellite = rng.uniform(doppler_spread - limit, limit - doppler_spread)
        return satellite + rng.uniform(-doppler_spread, doppler_spread, count)

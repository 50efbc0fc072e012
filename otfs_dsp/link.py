"""The parameters that the devices and the satellite agree on."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from otfs_dsp.errors import InputError, check_flag, check_integer, check_names, check_number, make_plain

SPEED_OF_LIGHT = 299_792_458.0
CODE_RATES = ("1/2", "1/4", "1/8", "1/16")
MODULATIONS = ("qpsk", "gmsk")
GMSK_CODE_RATES = ("1/2", "1/4", "1/5", "1/8", "1/16")
_GMSK_BTS = (0.3, 0.5, 1.0)  # those that the common radios offer
_GMSK_ROLLOFF = 0.2  # of the receiver's filter, if the link gives none; it passes all but 0.05 dB of the signal
_PAPER_ARRAY = (8, 8)
ID_BYTES = 4  # with shared pilots, each payload begins with its sender's id
_LARGEST_SIZE = 2**40  # of any count in a link; it keeps their products within a float's range


@dataclass(frozen=True, kw_only=True)
class Link:
    """The waveform, the population of devices and the array. The defaults are the paper's.

    Attributes:
        delay_bins: M, subcarriers.
        doppler_bins: N, OFDM symbols per frame.
        cyclic_prefix: Mcp, samples before each symbol.
        subcarrier_spacing_hz: df; the sample rate is M df.
        carrier_hz: the centre frequency.
        pilot_bins: Mt, delay bins that hold the pilot.
        guard_bins: Mg, the largest delay in samples.
        devices: U; ids run from 0 to U - 1.
        pilot_seed: selects the set of standard pilots.
        array: (Ny, Nz) antennas, half a wavelength apart unless there are `positions`.
        max_doppler_hz: the largest Doppler shift, of either sign, the devices' oscillator errors included.
        rolloff: of the root-raised-cosine pulse; 0 sends the samples as they are. With GMSK it is that of the
            receiver's filter alone, and 0 stands for 0.2.
        slotted: devices share one frame clock. If false, each starts its frame, a burst, whenever it likes.
        positions: (y, z) of each channel's antenna, in wavelengths. Without `array`, that is (count, 1).
        wideband: Doppler also scales time, and a wave takes time to cross the array.
        code_rate: "1/2", "1/4", "1/8" or "1/16". GMSK also has "1/5".
        shared_pilots: P. Above 0, a device draws one of P pilots for each burst, and sends its id in the packet. The
            link must then be unslotted, and may have up to 2^32 devices at no cost.
        modulation: "qpsk"; or on an unslotted link "gmsk", which has a constant envelope.
        bt: with GMSK, the bandwidth-time product of the radio's Gaussian filter: 0.3, 0.5 or 1.0.
        pilots: complex [pilot, l < Mt, k], to use in place of the standard pilots.
        pilots_sha256: identifies `pilots`; empty with the standard ones.
    """

    delay_bins: int = 256
    doppler_bins: int = 15
    cyclic_prefix: int = 85
    subcarrier_spacing_hz: float = 330e3
    carrier_hz: float = 2e9
    pilot_bins: int = 75
    guard_bins: int = 68
    devices: int = 50
    pilot_seed: int = 0
    array: tuple[int, int] = _PAPER_ARRAY
    max_doppler_hz: float = 41e3
    rolloff: float = 0.0
    slotted: bool = True
    positions: tuple[tuple[float, float], ...] | None = None
    wideband: bool = False
    code_rate: str = CODE_RATES[0]
    shared_pilots: int = 0
    modulation: str = MODULATIONS[0]
    bt: float = 0.5
    pilots: np.ndarray | None = field(default=None, compare=False, repr=False)
    pilots_sha256: str = field(default="", init=False, repr=False)

    def __post_init__(self) -> None:
        make_plain(self, Link, but="pilots")
        for name in ("delay_bins", "doppler_bins", "pilot_bins", "devices"):
            self._set(name, check_integer(name, getattr(self, name), 1, _LARGEST_SIZE))
        for name in ("cyclic_prefix", "guard_bins", "shared_pilots"):
            self._set(name, check_integer(name, getattr(self, name), 0, _LARGEST_SIZE))
        for name, minimum in (("subcarrier_spacing_hz", 1e-3), ("carrier_hz", 1), ("max_doppler_hz", 0)):
            self._set(name, check_number(name, getattr(self, name), minimum, 1e15))
        self._set("pilot_seed", check_integer("pilot_seed", self.pilot_seed))
        if not isinstance(self.array, list | tuple) or len(self.array) != 2:
            raise InputError(f"array must be two whole numbers, [Ny, Nz], not {self.array!r:.40}")
        if self.array is not _PAPER_ARRAY:
            self._set("array", tuple(check_integer("array", side, 1, _LARGEST_SIZE) for side in self.array))
        self._set("rolloff", check_number("rolloff", self.rolloff, 0, 1))
        check_flag("slotted", self.slotted)
        check_flag("wideband", self.wideband)
        if self.positions is not None:
            self._adopt_positions(self.positions)
        self._check_layout()
        self._check_shared_pilots()
        self._check_modulation()
        if self.pilots is not None:
            self._adopt_pilots(np.asarray(self.pilots))

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], pilots: np.ndarray | None = None) -> Self:
        """Build a link from the keys of a `[link]` table. A missing key takes its default."""
        check_names("link key", table, KEYS)
        return cls(**table, pilots=pilots)

    def to_dict(self) -> dict[str, Any]:
        """The keys of a `[link]` table, as plain JSON values. A user's own pilots are not among them.

        A key that format version 1 lacks is left out while it has its default.
        """
        table = self._table()
        return {key: table[key] for key in KEYS if key not in _FIRST_VERSION or table[key] != getattr(Link, key)}

    def difference(self, other: "Link") -> str:
        """In words, how this link differs from another that is not equal to it."""
        ours = self._table()
        theirs = other._table()
        changes = [f"{key} is {ours[key]!s:.60}, not {theirs[key]!s:.60}" for key in KEYS if ours[key] != theirs[key]]
        return "; ".join(changes) or "the pilots differ"

    @property
    def format_version(self) -> int:
        """The oldest version of the formats that can hold this link."""
        return max(_FIRST_VERSION.get(key, 1) for key in self.to_dict())

    @property
    def air(self) -> "Link":
        """The link as the air sees it, on which all signal processing works: one "device" for each pilot.

        Without `shared_pilots` it is this link itself.

        >>> Link(slotted=False, devices=10**6, shared_pilots=16).air == Link(slotted=False, devices=16)
        True
        """
        return self._with_a_device_for_each_pilot if self.shared_pilots else self

    @cached_property
    def id_bytes(self) -> int:
        """How many bytes of a packet's payload hold its sender's id: 4 with `shared_pilots`, and otherwise none."""
        return ID_BYTES if self.shared_pilots else 0

    @property
    def places(self) -> np.ndarray:
        """(y, z) of each channel's antenna in wavelengths, whether from `positions` or from `array`: [antenna, 2]."""
        return np.indices(self.array).reshape(2, -1).T / 2 if self.positions is None else np.array(self.positions)

    @cached_property
    def capture_rate(self) -> float:
        """The least sample rate that holds a device's pulse at any Doppler: (1 + rolloff) M df + 2 max_doppler_hz."""
        return (1 + self.rolloff) * self.sample_rate + 2 * self.max_doppler_hz

    @cached_property
    def antennas(self) -> int:
        """The number of antennas, Ny Nz."""
        return self.array[0] * self.array[1]

    @cached_property
    def sample_rate(self) -> float:
        """The link's rate, M df, in samples per second."""
        return self.delay_bins * self.subcarrier_spacing_hz

    @cached_property
    def symbol_samples(self) -> int:
        """The samples in a symbol with its prefix, M + Mcp."""
        return self.delay_bins + self.cyclic_prefix

    @cached_property
    def frame_samples(self) -> int:
        """The samples in a frame, N (M + Mcp)."""
        return self.doppler_bins * self.symbol_samples

    @cached_property
    def frame_s(self) -> float:
        """The frame time: how long one frame, or one burst, lasts in seconds."""
        return self.frame_samples / self.sample_rate

    @cached_property
    def data_bins(self) -> int:
        """M - Mt - Mg, the delay bins that carry data."""
        return self.delay_bins - self.pilot_bins - self.guard_bins

    @cached_property
    def data_cells(self) -> int:
        """The cells of the grid that carry data, (M - Mt - Mg) N."""
        return self.data_bins * self.doppler_bins

    @cached_property
    def pilot_cells(self) -> int:
        """The cells of the grid that hold the pilot, Mt N."""
        return self.pilot_bins * self.doppler_bins

    @cached_property
    def doppler_bin_hz(self) -> float:
        """The width of one Doppler bin: one cycle per frame."""
        return self.sample_rate / self.frame_samples

    def noise_variance(self, snr_db: float) -> float:
        """The noise variance per sample at the paper's SNR: 1 / (M N snr)."""
        return 10 ** (-snr_db / 10) / (self.delay_bins * self.doppler_bins)

    @cached_property
    def _with_a_device_for_each_pilot(self) -> "Link":
        return replace(self, devices=self.shared_pilots, shared_pilots=0)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        """Every cache is keyed by the link, so this and the hash are kept cheap."""
        return self._values == other._values if isinstance(other, Link) else NotImplemented

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, item.name) for item in fields(self) if item.compare)

    @cached_property
    def _hash(self) -> int:
        """Of numbers only, whose hashes are the same in every process. Links that differ only elsewhere are rare."""
        return hash((self.delay_bins, self.pilot_bins, self.devices, self.array, self.max_doppler_hz, self.rolloff))

    def _table(self) -> dict[str, Any]:
        """Every key and its value, with lists in place of tuples, as JSON would give them back."""
        table = {key: getattr(self, key) for key in KEYS}
        table["array"] = list(self.array)
        if self.positions is not None:
            table["positions"] = [list(place) for place in self.positions]
        return table

    def _adopt_positions(self, places: Any) -> None:
        is_list = isinstance(places, list | tuple) and len(places) > 0
        if not is_list or not all(isinstance(place, list | tuple) and len(place) == 2 for place in places):
            raise InputError(f"positions must be a list of [y, z] in wavelengths, not {places!r:.40}")
        self._set("positions", tuple(tuple(check_number("positions", x, -1e4, 1e4) for x in p) for p in places))
        if self.array is _PAPER_ARRAY:
            self._set("array", (len(places), 1))
        if len(places) != self.antennas:
            raise InputError(f"positions lists {len(places)} antennas, and array has {self.antennas}")

    def _check_layout(self) -> None:
        guard = f"guard_bins ({self.guard_bins})"
        if self.guard_bins >= self.pilot_bins:
            raise InputError(f"{guard} must be less than pilot_bins ({self.pilot_bins})")
        if self.guard_bins > self.cyclic_prefix:
            raise InputError(f"{guard} must not exceed cyclic_prefix ({self.cyclic_prefix})")
        if self.data_bins < 0:
            raise InputError(f"pilot_bins ({self.pilot_bins}) and {guard} must fit in delay_bins ({self.delay_bins})")

    def _check_shared_pilots(self) -> None:
        if not self.shared_pilots:
            return
        if self.slotted:
            raise InputError("shared_pilots needs an unslotted link: set slotted = false")
        if self.devices > 256**ID_BYTES:
            raise InputError(f"devices must be at most 2^32, since an id has {ID_BYTES} bytes, not {self.devices}")

    def _check_modulation(self) -> None:
        check_names("modulation", [self.modulation], MODULATIONS)
        self._set("bt", check_number("bt", self.bt))
        if self.modulation == "qpsk":
            check_names("code_rate", [self.code_rate], CODE_RATES)
            if self.bt != Link.bt:
                raise InputError('bt is the filter of a GMSK radio, so it needs modulation = "gmsk"')
            return
        check_names("code_rate", [self.code_rate], GMSK_CODE_RATES)
        if self.bt not in _GMSK_BTS:
            raise InputError(f"bt must be 0.3, 0.5 or 1.0, not {self.bt:g}")
        if self.slotted:
            raise InputError('modulation = "gmsk" needs an unslotted link: set slotted = false')
        if self.pilots is not None:
            raise InputError('modulation = "gmsk" has pilots of its own, so leave out pilots')
        for key in ("delay_bins", "pilot_bins"):  # or the guard and the prefix would break the quarter turns
            if getattr(self, key) % 2:
                raise InputError(f'modulation = "gmsk" needs an even {key}, not {getattr(self, key)}')
        self._set("rolloff", self.rolloff or _GMSK_ROLLOFF)

    def _adopt_pilots(self, pilots: np.ndarray) -> None:
        count = "shared_pilots" if self.shared_pilots else "devices"
        shape = (getattr(self, count), self.pilot_bins, self.doppler_bins)
        if pilots.shape != shape or pilots.dtype.kind not in "iufc":
            raise InputError(
                f"pilots must be numbers of shape ({count}, pilot_bins, doppler_bins) = {shape}, "
                f"not {pilots.dtype} of shape {pilots.shape}"
            )
        pilots = np.array(pilots, "<c8", order="C")
        if not np.isfinite(pilots).all() or not pilots.any(axis=(1, 2)).all():
            raise InputError("pilots must be finite, and no device's pilot may be all zeros")
        pilots.flags.writeable = False
        self._set("pilots", pilots)
        self._set("pilots_sha256", hashlib.sha256(pilots.tobytes()).hexdigest())


KEYS = tuple(item.name for item in fields(Link) if not item.name.startswith("pilots"))
"""The keys of a `[link]` table."""
_FIRST_VERSION = {
    **dict.fromkeys(("rolloff", "slotted", "positions", "wideband", "code_rate"), 2),
    "shared_pilots": 3,
    **dict.fromkeys(("modulation", "bt"), 4),
}
"""The first version of the formats that has a key, for the keys that version 1 lacks."""

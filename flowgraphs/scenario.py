"""Link files: the link, and optionally the world that a simulation puts around it."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from blocks import AngleTransform, DeviceTransmitter, Domain, Frame, FrontEnd, LeoChannel, SfftReceiver
from blocks.files.fade_file import load_fades
from blocks.files.link_file import beside, load_file, parse_link, table
from blocks.files.text_files import read_text
from blocks.notices.log import notify
from otfs_dsp import Impairments, InputError, Link, Multipath, SatellitePass
from otfs_dsp.capacity import ebn0_over_snr_db
from otfs_dsp.errors import check_integer, check_names, check_number, make_plain
from otfs_dsp.geometry.elements import is_file_name
from otfs_dsp.memory_limit import TooLargeError
from otfs_dsp.multipath import Propagation, draw_paths
from otfs_dsp.world import shadowing
from otfs_dsp.world.budget import LinkBudget
from otfs_dsp.world.traffic import USUAL_ACTIVE

if TYPE_CHECKING:
    from otfs_dsp.problem import Problem

SIMULATION_KEYS = ("active", "snr_db", "load", "messages_per_s", "sample_rate", "ebn0_db")
_MAX_ELEMENTS_MIB = 64  # room for a catalogue of every satellite

Options = TypeVar("Options", Multipath, Impairments)


class _Implied(float):
    """An SNR that nobody gave, and that a link budget may therefore set, in a copy of the scenario too."""


_PAPER_SNR_DB = _Implied(10)


@dataclass(frozen=True)
class Scenario:
    """Everything in a link file. The defaults are the paper's scenario; a receiver needs only `link`.

    `snr_db` follows from `ebn0_db`, or from the link budget of the pass, and cannot be given as well.

    Attributes:
        link: the `[link]` table.
        propagation: the `[multipath]` table, or the `[pass]` table.
        impairments: the `[impairments]` table.
        active: how many devices send in each frame.
        snr_db: the paper's SNR.
        load: Poisson traffic, in bursts a frame time. It is the messages a second times `link.frame_s`.
        sample_rate: that of the emulated capture, if it is to be a stream as a radio would give it.
        ebn0_db: the energy for a bit of a full payload, summed over the antennas, over the noise's density.
    """

    link: Link = field(default_factory=Link)
    propagation: Propagation = field(default_factory=Multipath)
    impairments: Impairments = field(default_factory=Impairments)
    active: int | None = None
    snr_db: float = _PAPER_SNR_DB
    load: float | None = None
    sample_rate: float | None = None
    ebn0_db: float | None = None

    def __post_init__(self) -> None:
        make_plain(self, Scenario)
        budgeted = self.propagation.snr_db(self.link) if isinstance(self.propagation, SatellitePass) else None
        if self.ebn0_db is not None:
            if budgeted is not None or not isinstance(self.snr_db, _Implied):
                raise InputError("give only one of snr_db, ebn0_db and a link budget")
            snr_db = check_number("ebn0_db", self.ebn0_db, -100, 100) - ebn0_over_snr_db(self.link)
            object.__setattr__(self, "snr_db", _Implied(snr_db))
        elif isinstance(self.snr_db, _Implied):
            object.__setattr__(self, "snr_db", _PAPER_SNR_DB if budgeted is None else _Implied(budgeted))
        elif budgeted is not None and self.snr_db != budgeted:
            raise InputError(f"give either an SNR or a link budget, not both; the pass's gives {budgeted:.1f} dB")
        with suppress(TooLargeError):  # a budget needs no memory, and whatever does will refuse in its turn
            self.emulator()  # the blocks check the keys of [simulation]
        first = (self._senders() or [0])[0]
        draw_paths(
            self.propagation, self.link, first, 0, np.random.default_rng(0)
        )  # which checks that it suits the link

    def emulator(
        self, frames: int = 1, *, seed: int = 0, message: str | bytes | None = None
    ) -> tuple[DeviceTransmitter, LeoChannel]:
        """The two blocks that make this scenario's synthetic IQ."""
        ids = self._senders()
        active = min(USUAL_ACTIVE, len(ids)) if ids and self.active is None and self.link.slotted else self.active
        transmitter = DeviceTransmitter(
            self.link, frames, active=active, message=message, seed=seed, ids=ids, load=self.load
        )
        channel = LeoChannel(
            self.link,
            self.snr_db,
            propagation=self.propagation,
            impairments=self.impairments,
            seed=seed,
            sample_rate=self.sample_rate,
        )
        return transmitter, channel

    def problem(self, seed: int = 0, frame: int = 0) -> "Problem":
        """One frame as the paper's Y = X H + Z. It is the frame that a study with this seed has as that trial."""
        from otfs_dsp.problem import problem_of  # SciPy's operators are slow to import

        transmitter, channel = self.emulator(seed=seed)
        if channel.output.domain is Domain.STREAM:
            raise InputError("the paper's problem needs a slotted link, and frames at its rate; this gives a stream")
        (received,) = channel.process([transmitter.frame(check_integer("frame", frame))])
        return problem_of(self.link, in_angle_domain(received).samples, received.truth or (), channel.noise_variance)

    def warn_of_limits(self, frames: int, where: str = "") -> None:
        """Say where the pass of so many frames goes beyond the link, or is not what its author is likely to mean."""
        link = self.link
        world = self.propagation
        if not isinstance(world, SatellitePass):
            return
        concerns = world.concerns(link, frames, self.impairments.max_tcxo_hz(link))
        if link.shared_pilots and world.interval_s == SatellitePass.interval_s:
            concerns.append(
                f"the orbit flies {world.interval_s:g} s for every {link.frame_s:.3g} s of samples; "
                'to have it run with them, set interval_s = "frame"'
            )
        for concern in concerns:
            notify(f"limits of the pass: {''.join(filter(str.isalpha, concern))}", where + concern)

    def _senders(self) -> Sequence[int] | None:
        """The devices that send, unless all may."""
        ids = self.propagation.senders(self.link) if isinstance(self.propagation, SatellitePass) else None
        return ids if ids and len(ids) < self.link.devices else None


def in_angle_domain(frame: Frame) -> Frame:
    """A frame of antenna IQ, through the blocks that come before a detector."""
    link = frame.link
    for block in (FrontEnd(link), SfftReceiver(link), AngleTransform(link)):
        (frame,) = block.process([frame])
    return frame


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read a link file. docs/link-keys.md lists its tables and keys."""
    return load_file(path, parse_scenario)


def parse_scenario(document: Mapping[str, Any], folder: Path) -> Scenario:
    """The scenario in the TABLES of a document. The files that it names are looked for in `folder`."""
    link = parse_link(document, folder)
    simulation = _simulation(table(document, "simulation"), link)
    if "pass" in document and "multipath" in document:
        raise InputError("give either [pass] or [multipath], not both")
    propagation: Multipath | SatellitePass
    if "pass" in document:
        propagation = _pass(table(document, "pass"), link, folder)
    else:
        propagation = _options(Multipath, document, "multipath")
    return Scenario(link, propagation, _impairments(document, folder), **simulation)


def _simulation(keys: dict[str, Any], link: Link) -> dict[str, Any]:
    """The keys of a `[simulation]` table, with any `messages_per_s` turned into the `load` that it makes."""
    check_names("[simulation] key", keys, SIMULATION_KEYS)
    if "messages_per_s" in keys:
        if "load" in keys or "active" in keys:
            raise InputError("give either messages_per_s, or load or active")
        keys["load"] = check_number("messages_per_s", keys.pop("messages_per_s"), 0) * link.frame_s
    return keys


def _pass(keys: dict[str, Any], link: Link, folder: Path) -> SatellitePass:
    """A `[pass]` table holds the keys of the budget among its own."""
    of_budget = [item.name for item in fields(LinkBudget)]
    check_names("[pass] key", keys, [item.name for item in fields(SatellitePass) if item.name != "budget"] + of_budget)
    if keys.get("footprint") is True and "radius_km" in keys:
        raise InputError("give either footprint or radius_km, not both")
    if isinstance(keys.get("interval_s"), str):
        check_names("interval_s", [keys["interval_s"]], ["frame"])
        keys["interval_s"] = link.frame_s
    budget = {name: keys.pop(name) for name in of_budget if name in keys}
    if budget:
        keys["budget"] = LinkBudget(**budget)
    if is_file_name(keys.get("tle")):
        keys["tle"] = _element_sets(keys["tle"].strip(), folder)
    name = keys.get("shadowing")
    if isinstance(name, str) and name not in shadowing.NAMES and ("." in name or beside(folder, name).is_file()):
        keys["shadowing"] = load_fades(beside(folder, name))
    return SatellitePass(**keys)


def _element_sets(name: str, folder: Path) -> list[str]:
    if "://" in name:
        raise InputError("tle is an address, and nothing is fetched; download the file and give its name")
    return read_text(beside(folder, name), _MAX_ELEMENTS_MIB).splitlines()


def _impairments(document: Mapping[str, Any], folder: Path) -> Impairments:
    impairments = _options(Impairments, document, "impairments")
    if impairments.interferer_file is None:
        return impairments
    return replace(impairments, interferer_file=str(beside(folder, impairments.interferer_file)))


def _options(kind: type[Options], document: Mapping[str, Any], name: str) -> Options:
    values = table(document, name)
    check_names(f"[{name}] key", values, [item.name for item in fields(kind)])
    return kind(**values)

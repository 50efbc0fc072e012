"""One line of a study's plot: the stages that it runs, and how a [[curve]] table gives them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from blocks.files.link_file import beside, table
from otfs_dsp import InputError
from otfs_dsp.errors import check_flag, check_integer, check_names
from otfs_dsp.link import GMSK_CODE_RATES

BOUNDS = ("support-bound", "parametric-bound")
TRUE_CHANNEL = "true-channel"
SUM_CAPACITY = "sum-capacity"
IDEALS = (*BOUNDS, TRUE_CHANNEL, SUM_CAPACITY)
"""Curves that are worked out from the truth."""

OPTION_TABLES = {"options": "algorithm", "propagation_options": "propagation", "transmitter_options": "transmitter"}
"""A curve's tables of options, and the stage that each is for."""


@dataclass(frozen=True)
class Curve:
    """It has either a `detector`, which may be one of IDEALS, or a user's whole `receiver`.

    A `code_rate` replaces the link's, and a `propagation` the scenario's. `files` are the paths of those that its code
    reads. docs/experiments.md defines the rest.
    """

    label: str
    detector: str
    trials: int
    known_phase: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    panel: str = ""
    code_rate: str | None = None
    receiver: str | None = None
    known_channel: bool = False
    propagation: str | None = None
    propagation_options: dict[str, Any] = field(default_factory=dict)
    transmitter: str | None = None
    transmitter_options: dict[str, Any] = field(default_factory=dict)
    files: tuple[str, ...] = ()

    @property
    def algorithm(self) -> str:
        """The name of its receiver or detector."""
        return self.receiver or self.detector

    @property
    def names(self) -> list[str]:
        """Those of all the stages that it chooses."""
        return [name for name in (self.algorithm, self.propagation, self.transmitter) if name]

    @property
    def emulation(self) -> list[Any]:
        """What it changes of the samples. Curves that agree in this are scored on the same ones."""
        return [self.code_rate, self.propagation, self.propagation_options, self.transmitter, self.transmitter_options]

    def inputs(self) -> list[Path]:
        """Its `files`, and any file that one of its options names."""
        return [*map(Path, self.files), *files_named([getattr(self, name) for name in OPTION_TABLES], Path())]


def files_named(value: Any, folder: Path) -> Iterator[Path]:
    """The files in a folder whose names are anywhere in a value of TOML."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from files_named(item, folder)
    elif isinstance(value, str | Path):
        with suppress(OSError):  # as when some text is too long for a name
            yield from filter(Path.is_file, [beside(folder, str(value))])


def located(value: Any, folder: Path) -> Any:
    """An option's value; or, if that names a file which is beside the study and not here, its path."""
    if not isinstance(value, str) or "." not in value or any(files_named(value, Path())):
        return value
    return next(map(str, files_named(value, folder)), value)


def parse_curves(tables: Any, trials: int, folder: Path) -> tuple[Curve, ...]:
    """The [[curve]] tables of a study in `folder`, whose own count is `trials`. Nothing is imported."""
    if not isinstance(tables, list) or not tables or not all(isinstance(entry, dict) for entry in tables):
        raise InputError("a study needs at least one [[curve]]")
    curves = tuple(_curve(entry, trials, folder) for entry in tables)
    if len({(curve.panel, curve.label) for curve in curves}) < len(curves):
        raise InputError("two curves have the same label; give each a `label` of its own")
    return curves


def check_trials(value: Any) -> int:
    """A count, which TOML makes a float if it is written as 1e4."""
    return check_integer("trials", int(value) if isinstance(value, float) and value.is_integer() else value, 1)


def _curve(entry: dict[str, Any], trials: int, folder: Path) -> Curve:
    check_names("[[curve]] key", entry, [item.name for item in fields(Curve)])
    if ("detector" in entry) == ("receiver" in entry):
        raise InputError("a [[curve]] needs either a detector or a receiver")
    for stage in ("receiver", "propagation", "transmitter"):
        if stage in entry and not (isinstance(entry[stage], str) and ":" in entry[stage]):
            raise InputError(f'a {stage} is named as "module:name", not {entry[stage]!r:.40}')
        if f"{stage}_options" in entry and stage not in entry:
            raise InputError(f"a [[curve]] has {stage}_options, and no {stage}")
    if "code_rate" in entry:
        check_names("code_rate", [entry["code_rate"]], GMSK_CODE_RATES)
    curve = Curve(
        label=str(entry.get("label", entry.get("receiver", entry.get("detector")))),
        detector=str(entry.get("detector", "")),
        trials=check_trials(entry.get("trials", trials)),
        known_phase=check_flag("known_phase", entry.get("known_phase", False)),
        options=_options(entry, "options", folder),
        panel=str(entry.get("panel", "")),
        code_rate=entry.get("code_rate"),
        receiver=entry.get("receiver"),
        known_channel=check_flag("known_channel", entry.get("known_channel", False)),
        propagation=entry.get("propagation"),
        propagation_options=_options(entry, "propagation_options", folder),
        transmitter=entry.get("transmitter"),
        transmitter_options=_options(entry, "transmitter_options", folder),
        files=_files(entry.get("files", []), folder),
    )
    if curve.receiver and curve.known_phase:
        raise InputError("a receiver takes no known_phase; it may have known_channel")
    if curve.known_channel and not curve.receiver:
        raise InputError(f'known_channel is for a receiver; to give ours the channel, use detector = "{TRUE_CHANNEL}"')
    return curve


def _options(entry: dict[str, Any], name: str, folder: Path) -> dict[str, Any]:
    return {key: located(value, folder) for key, value in table(entry, name).items()}


def _files(names: Any, folder: Path) -> tuple[str, ...]:
    """The paths of some files beside the study. A folder stands for all that it holds."""
    paths = []
    for name in names if isinstance(names, list) else [names]:
        path = beside(folder, str(name))
        if not path.exists():
            raise InputError(f"files names {path}, which does not exist")
        paths += sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    return tuple(map(str, paths))

"""The trials that a study has done, kept as they come so that an interrupted run can resume.

A line's key is SETTINGS-CODE. The first part is a hash of the scenario, the curve, the release, and the user's own
modules and files. The second is the digest of this project's code. Releases 1.0.0 and 1.1.0 wrote only the first part.

Trials of the running release are reused only if its code is unchanged. Those of an earlier release are *inherited*:
they are reused, with a warning and a note in the results, until the running release's code is edited.
"""

import hashlib
import json
import logging
import os
import uuid
from collections import Counter
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from itertools import chain, count
from pathlib import Path
from typing import Any

from blocks.files.whole_file import write_text
from blocks.runtime.project_code import project_digest
from blocks.runtime.user_code import digests, user_modules
from flowgraphs.experiments.curve import Curve
from flowgraphs.experiments.description import as_json, describe, own_parts
from flowgraphs.experiments.study import Study
from otfs_dsp import InputError, Score

log = logging.getLogger("otfs")

_VERSION = 1
_RELEASES = "1.0.0", "1.1.0", "1.2.0", "1.3.0"  # this one, and those whose trials it inherits
_NAMES = "panel", "curve", "point"  # of a line, which are for its readers
_FIRST_RELEASE = _RELEASES[0]  # its keys cover the module of a user's detector, and not what that imports

Trials = dict[int, Score]
"""The scores of one curve at one point, by trial number."""


class Journal:
    """NAME.trials.jsonl. With `fresh`, the file that is there is set aside under another name.

    Attributes:
        scores: those that apply to the study: [point][curve].
        inherited: how many of the study's trials each earlier release ran.
        names: those of all the stages and classes that the study runs.
        user_code: the digest of each of the user's modules behind those.
    """

    def __init__(self, study: Study, folder: Path, *, fresh: bool = False) -> None:
        self.path = folder / f"{study.name}.trials.jsonl"
        self._heir_path = self.path.with_suffix(".heir")  # names the code that first took up the inherited trials
        self._release = version("leo-otfs")
        self._code = project_digest()
        if fresh and self.path.exists():
            self._set_aside()
        self._stored = self._read()
        self._study = study
        self.names = {name for curve in study.curves for name in curve.names}
        self.names.update(*(own_parts(point.scenario) for point in study.points))
        self._modules = {name: user_modules(name) for name in self.names}
        self.user_code = digests({name: path for files in self._modules.values() for name, path in files.items()})
        self._sources = {name: self._source(name) for name in self.names}
        self._file_digest = cache(_file_digest)
        work = "ber" if study.metric == "ber" else study.decodes
        worlds = [(describe(point.scenario), study.seed, work) for point in study.points]
        rows = [(world, study.curves_at(point)) for world, point in zip(worlds, study.points, strict=True)]
        self._rekey_first_release(worlds, study.curves)
        self._keys = [[self._own_key(world, curve) for curve in curves] for world, curves in rows]
        self.inherited: Counter[str] = Counter()
        self._used: set[str] = set()
        self._inherits = self._may_inherit()
        self._latest_keys = {key.partition("-")[0]: key for key in self._stored}
        self.scores = [[self._gather(world, curve) for curve in curves] for world, curves in rows]
        if self.inherited:
            write_text(self._heir_path, f"{self._release} {self._code}\n")
        self._rename_lines()
        self._announce(study)

    def add(self, point: int, curve: int, number: int, score: Score) -> None:
        """Keep the score of one trial."""
        self.scores[point][curve][number] = score
        with self.path.open("a") as file:
            print(self._line(point, curve, number, score), file=file)

    @property
    def keys_in_use(self) -> list[str]:
        """Those of the lines that the study's results come from."""
        return sorted({*chain(*self._keys), *(self._used & self._stored.keys())})

    def _line(self, point: int, curve: int, number: int, score: Score) -> str:
        named = self._study.curves[curve]
        entry = {"version": _VERSION, "key": self._keys[point][curve], "trial": number}
        names = {"panel": named.panel, "curve": named.label, "point": self._study.points[point].x}
        return json.dumps(entry | names | asdict(score))

    def _rename_lines(self) -> None:
        """Give the trials that are reused the names of today's curves and points, a line for each that uses one."""
        own = [
            self._line(point, curve, number, score)
            for point, keys in enumerate(self._keys)
            for curve, key in enumerate(keys)
            for number, score in self._stored.get(key, {}).items()
        ]
        lines = self.path.read_text().splitlines() if own else []
        own_keys = set(chain(*self._keys))
        renamed = [line for line in lines if json.loads(line)["key"] not in own_keys] + own
        if set(renamed) != set(lines):
            write_text(self.path, "".join(f"{line}\n" for line in renamed))

    def _own_key(self, world: Any, curve: Curve) -> str:
        return f"{_settings(world, curve, self._release, self._users_part(world, curve))}-{self._code}"

    def _users_part(self, world: Any, curve: Curve) -> str:
        """All of a user's that a curve runs or reads in a world."""
        sources = (self._sources[name] for name in [*curve.names, *world[0].get("own", ())])
        return "".join([*sources, *map(self._file_digest, curve.inputs())])

    def _gather(self, world: Any, curve: Curve) -> Trials:
        """The stored trials of one curve at one point. Of two with one number, that of the later code counts."""
        keys: dict[str | None, str] = {}  # by the release that they are inherited from
        for release in _RELEASES if self._inherits else ():
            settings = _settings(world, curve, release, self._users_part(world, curve))
            keys[release] = settings if release == self._release else self._latest_keys.get(settings, settings)
        keys[None] = self._own_key(world, curve)
        trials: Trials = {}
        origins: dict[int, str | None] = {}
        for origin, key in keys.items():
            found = self._stored.get(key, {})
            trials |= found
            origins |= dict.fromkeys(found, origin)
            self._used.add(key)
        self.inherited.update(origin for number, origin in origins.items() if origin and number < curve.trials)
        return trials

    def _may_inherit(self) -> bool:
        """Whether this release's code is as it was when it first took up an earlier release's trials."""
        heir = self._heir_path.read_text(errors="replace") if self._heir_path.exists() else ""
        release, _, code = heir.strip().partition(" ")
        return release != self._release or code == self._code

    def _source(self, algorithm: str) -> str:
        """The text of a user's own module, and the digests of what it imports. Empty for one of our detectors."""
        files = self._modules[algorithm]
        if files:
            own, *imported = files
            return files[own].read_text(errors="replace") + "".join(self.user_code[name] for name in sorted(imported))
        if ":" in algorithm:
            log.warning("%s is in no file, so an edit to it cannot be seen, and its trials are never reused", algorithm)
            return uuid.uuid4().hex
        return ""

    def _rekey_first_release(self, worlds: list[Any], curves: tuple[Curve, ...]) -> None:
        """Extend the first release's keys to the imported modules. Only their times tell whether they were edited."""
        renamed: dict[str, str] = {}
        for curve in curves if self._stored else ():
            paths = list(self._modules[curve.algorithm].values())
            if len(paths) < 2:
                continue
            was_edited = max(path.stat().st_mtime for path in paths[1:]) > self.path.stat().st_mtime
            then = paths[0].read_text(errors="replace")
            now = "edited" if was_edited else self._sources[curve.algorithm]
            for world in worlds:
                renamed[_settings(world, curve, _FIRST_RELEASE, then)] = _settings(world, curve, _FIRST_RELEASE, now)
        found = renamed.keys() & self._stored.keys()
        if not found:
            return
        text = self.path.read_text()
        for old in found:
            self._stored.setdefault(renamed[old], {}).update(self._stored.pop(old))
            text = text.replace(f'"{old}"', f'"{renamed[old]}"')
        write_text(self.path, text)

    def _announce(self, study: Study) -> None:
        """Say how many trials are reused, whose they are, and how many are not."""
        pairs = [pair for row in self.scores for pair in zip(row, study.curves, strict=True)]
        reused = sum(number < curve.trials for trials, curve in pairs for number in trials)
        if reused:
            whose = "".join(f"; leo-otfs {release} ran {number} of them" for release, number in self.inherited.items())
            advice = "--fresh sets them aside and starts again"
            log.warning("reusing %d of %d trials from %s%s; %s", reused, study.scores, self.path, whose, advice)
        stale = sum(len(trials) for key, trials in self._stored.items() if key not in self._used)
        if stale:
            log.warning("%d trials in %s are of other settings or code; they are kept, and not used", stale, self.path)

    def _set_aside(self) -> None:
        names = (self.path.with_suffix(f".{number}.jsonl") for number in count(1))
        aside = self.path.rename(next(name for name in names if not name.exists()))
        self._heir_path.unlink(missing_ok=True)
        log.warning("starting afresh; the earlier trials are now in %s", aside)

    def _read(self) -> dict[str, Trials]:
        """The trials of each key, the latest written last. A last line that a kill cut short is dropped."""
        text = self.path.read_bytes() if self.path.exists() else b""
        whole = text[: text.rfind(b"\n") + 1]
        if whole != text:
            before = self.path.stat()
            os.truncate(self.path, len(whole))
            os.utime(self.path, ns=(before.st_atime_ns, before.st_mtime_ns))
        stored: dict[str, Trials] = {}
        for index, line in enumerate(whole.splitlines(), 1):
            try:
                entry = json.loads(line)
                if entry.pop("version") == _VERSION:
                    key = str(entry.pop("key"))
                    number = int(entry.pop("trial"))
                    stored[key] = stored.pop(key, {})
                    stored[key][number] = Score(**{name: value for name, value in entry.items() if name not in _NAMES})
            except (ValueError, KeyError, TypeError, AttributeError):
                advice = "delete it, and that trial will run again"
                raise InputError(f"line {index} of {self.path} is damaged; {advice}") from None
        return stored


def _settings(world: Any, curve: Curve, release: str, source: str) -> str:
    """The first part of a key. What earlier releases lacked is hashed only where it is in use."""
    how = [curve.detector, curve.known_phase, curve.options, release, source]
    if curve.code_rate:
        how.append(curve.code_rate)
    if curve.receiver:
        how.append(curve.receiver)
    if curve.propagation or curve.transmitter or curve.known_channel:
        how += [curve.emulation, curve.known_channel]
    return hashlib.sha256(json.dumps([world, how], sort_keys=True, default=as_json).encode()).hexdigest()[:16]


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

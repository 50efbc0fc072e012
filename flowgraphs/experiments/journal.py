"""The trials that a study has done, kept as they come so that an interrupted run can resume."""

import hashlib
import json
import logging
import os
from dataclasses import asdict
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

from flowgraphs.experiments.results import describe
from flowgraphs.experiments.study import Curve, Study
from flowgraphs.experiments.user_code import digests, user_modules
from otfs_dsp import InputError, Score

log = logging.getLogger("otfs")

_VERSION = 1
_RELEASES = "1.0.0", "1.1.0"  # whose trials are reused
_FIRST_RELEASE = _RELEASES[0]  # its keys cover the module of a user's detector, and not what that imports


class Journal:
    """NAME.trials.jsonl. With `fresh`, the file that is there is set aside under another name.

    A line's key names whatever its score depends on, so that it is reused exactly when it still applies.

    Attributes:
        scores: those that apply to the study, by trial number: [point][curve].
        code: the digest of each of the user's modules that the study's detectors run.
    """

    def __init__(self, study: Study, folder: Path, *, fresh: bool = False) -> None:
        self.path = folder / f"{study.name}.trials.jsonl"
        if fresh and self.path.exists():
            self._set_aside()
        stored = self._read()
        modules = {curve.detector: user_modules(curve.detector) for curve in study.curves}
        self.code = digests({name: path for files in modules.values() for name, path in files.items()})
        sources = {detector: self._source(files) for detector, files in modules.items()}
        worlds = [(describe(point.scenario), study.seed, study.decodes) for point in study.points]
        self._adopt_first_release(stored, worlds, study.curves, modules, sources)
        ours = version("leo-otfs")
        self._keys = [[_key(world, c, ours, sources[c.detector]) for c in study.curves] for world in worlds]
        self.scores: list[list[dict[int, Score]]] = [[{} for _ in study.curves] for _ in worlds]
        used: set[str] = set()
        inherited: list[str] = []
        for release in (*(release for release in _RELEASES if release != ours), ours):
            for row, world in zip(self.scores, worlds, strict=True):
                for scores, curve in zip(row, study.curves, strict=True):
                    if (key := _key(world, curve, release, sources[curve.detector])) in stored:
                        scores.update(stored[key])
                        used.add(key)
                        inherited += [release] if release not in (ours, *inherited) else []
        self._announce(study, sum(len(scores) for key, scores in stored.items() if key not in used), inherited)

    def add(self, point: int, curve: int, number: int, score: Score) -> None:
        """Keep the score of one trial."""
        self.scores[point][curve][number] = score
        with self.path.open("a") as file:
            entry = {"version": _VERSION, "key": self._keys[point][curve], "trial": number}
            print(json.dumps(entry | asdict(score)), file=file)

    def _source(self, files: dict[str, Path]) -> str:
        """The text of a user's own detector, and the digests of what it imports."""
        if not files:
            return ""
        own, *imported = files
        return files[own].read_text(errors="replace") + "".join(self.code[name] for name in sorted(imported))

    def _adopt_first_release(
        self,
        stored: dict[str, dict[int, Score]],
        worlds: list[Any],
        curves: tuple[Curve, ...],
        modules: dict[str, dict[str, Path]],
        sources: dict[str, str],
    ) -> None:
        """Extend the first release's keys to the imported modules. Only their times tell whether they were edited."""
        renamed: dict[str, str] = {}
        for curve in curves:
            if len(paths := list(modules[curve.detector].values())) > 1 and stored:
                edited = max(path.stat().st_mtime for path in paths[1:]) > self.path.stat().st_mtime
                then, now = paths[0].read_text(errors="replace"), "edited" if edited else sources[curve.detector]
                renamed |= {_key(w, curve, _FIRST_RELEASE, then): _key(w, curve, _FIRST_RELEASE, now) for w in worlds}
        if found := renamed.keys() & stored.keys():
            text = self.path.read_text()
            for old in found:
                stored.setdefault(renamed[old], {}).update(stored.pop(old))
                text = text.replace(f'"{old}"', f'"{renamed[old]}"')
            (draft := self.path.with_suffix(".draft")).write_text(text)
            draft.replace(self.path)

    def _announce(self, study: Study, stale: int, inherited: list[str]) -> None:
        pairs = [pair for row in self.scores for pair in zip(row, study.curves, strict=True)]
        if reused := sum(number < curve.trials for scores, curve in pairs for number in scores):
            whose = f", where leo-otfs {' or '.join(inherited)} ran some or all of them" if inherited else ""
            advice = "--fresh sets them aside and starts again"
            log.warning("reusing %d of %d trials from %s%s; %s", reused, study.scores, self.path, whose, advice)
        if stale:
            log.warning("%d trials in %s are of other settings or code; they are kept, and not used", stale, self.path)

    def _set_aside(self) -> None:
        names = (self.path.with_suffix(f".{number}.jsonl") for number in count(1))
        aside = self.path.rename(next(name for name in names if not name.exists()))
        log.warning("starting afresh; the earlier trials are now in %s", aside)

    def _read(self) -> dict[str, dict[int, Score]]:
        """The scores by key and trial. A last line that a kill cut short is dropped from the file."""
        text = self.path.read_bytes() if self.path.exists() else b""
        whole = text[: text.rfind(b"\n") + 1]
        if whole != text:
            before = self.path.stat()
            os.truncate(self.path, len(whole))
            os.utime(self.path, ns=(before.st_atime_ns, before.st_mtime_ns))
        scores: dict[str, dict[int, Score]] = {}
        for index, line in enumerate(whole.splitlines(), 1):
            try:
                entry = json.loads(line)
                if entry.pop("version") == _VERSION:
                    key, number = str(entry.pop("key")), int(entry.pop("trial"))
                    scores.setdefault(key, {})[number] = Score(**entry)
            except (ValueError, KeyError, TypeError, AttributeError):
                advice = "delete it, and that trial will run again"
                raise InputError(f"line {index} of {self.path} is damaged; {advice}") from None
        return scores


def _key(world: Any, curve: Curve, release: str, source: str) -> str:
    how = [curve.detector, curve.known_phase, curve.options, release, source]
    if curve.code_rate:
        how.append(curve.code_rate)
    return hashlib.sha256(json.dumps([world, how], sort_keys=True, default=str).encode()).hexdigest()[:16]

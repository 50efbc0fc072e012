"""The modules behind a user's own stages, so that nothing runs them as they were before an edit."""

import ast
import hashlib
import importlib
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path

from blocks.runtime.project_code import project_digest
from otfs_dsp import InputError
from otfs_dsp.naming import OUR_PACKAGES

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")

_imported: dict[str, str] = {}  # the digest that each module's file had when this process last looked


@dataclass(frozen=True)
class Code:
    """The code that a job was made with: the `digests` of the user's modules, and the digest of this project."""

    modules: Mapping[str, str]
    project: str = project_digest()

    def require(self) -> None:
        """In a worker: make sure that this is the code that it will run, or refuse."""
        if project_digest() != self.project:
            raise InputError("a worker runs other code of leo-otfs than this program; update or restart the older one")
        importlib.invalidate_caches()
        for name in self.modules.keys() - {"__main__"}:
            path = _file(name)
            if path is None:
                raise InputError(f"a worker cannot find your module {name}; put it where every worker can import it")
            if _digest(path) != self.modules[name]:
                raise InputError(f"a worker has another version of your module {name}, in {path}; update it there")
            if name in sys.modules:  # perhaps from before an edit, for all that is known
                _imported.setdefault(name, "")
        forget_if_edited(self.modules)


def code_behind(modules: Iterable[str]) -> Code:
    """The code behind those of some modules that are the user's own, and not installed."""
    own = [name for name in modules if _is_the_users(name, root="")]
    return Code(digests({name: path for root in own for name, path in user_modules(f"{root}:").items()}))


def user_modules(detector: str) -> dict[str, Path]:
    """The files behind a "module:name", by module: its own first, then all that it imports at any depth.

    Imports inside functions count. This project and other installed packages do not.
    """
    root, colon, _ = detector.partition(":")
    files: dict[str, Path] = {}
    waiting = [root] if colon else []
    seen = set()
    while waiting:
        name = waiting.pop()
        if name in seen:
            continue
        seen.add(name)
        path = _file(name) if name == root or _is_the_users(name, root) else None
        if path:
            files[name] = path
            waiting += [name.rpartition(".")[0] or name, *_written_imports(name, path), *_held_modules(name)]
    return files


def digests(files: Mapping[str, Path]) -> dict[str, str]:
    """A hash of each module's file."""
    return {name: _digest(path) for name, path in files.items()}


def forget_if_edited(modules: Mapping[str, str]) -> None:
    """Have modules with these `digests` imported anew, if this process knew any of them before an edit.

    A notebook, or a Dask worker, would otherwise run the old code and file its scores under the new.
    """
    if any(_imported.get(name, digest) != digest for name, digest in modules.items()):
        for name in modules.keys() - {"__main__"}:
            while name and name.partition(".")[0] not in OUR_PACKAGES:  # with its packages, which hold it too
                sys.modules.pop(name, None)
                name = name.rpartition(".")[0]
    _imported.update(modules)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _file(name: str) -> Path | None:
    path = getattr(sys.modules.get(name), "__file__", None) or getattr(_spec(name), "origin", None)
    return Path(path) if path and Path(path).is_file() else None


def _spec(name: str) -> ModuleSpec | None:
    """Where a module would be found, without running it or its packages."""
    parent, _, child = name.rpartition(".")
    try:
        if not parent:
            return find_spec(name)
        folders = getattr(_spec(parent), "submodule_search_locations", None)
        return PathFinder.find_spec(child, list(folders)) if folders else None
    except (ImportError, ValueError):
        return None


def _is_the_users(name: str, root: str) -> bool:
    """Whether a module is in the same package as the detector's own, or else in none that is installed."""
    package = name.partition(".")[0]
    path = _file(package) or _file(name)
    if package in OUR_PACKAGES or not path:
        return False
    in_a_library = {"site-packages", "dist-packages"} & set(path.parts) or path.is_relative_to(_STANDARD_LIBRARY)
    return package == root.partition(".")[0] or not in_a_library


def _written_imports(name: str, path: Path) -> Iterator[str]:
    """What a module's text imports. In `from a import b`, b may be a module too."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # compiled code
        return
    package = name if path.stem == "__init__" else name.rpartition(".")[0]
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                with suppress(ImportError):
                    base = resolve_name("." * level + (module or ""), package)
                    yield from (base, *(f"{base}.{alias.name}" for alias in names))
            case ast.Call(function, [ast.Constant(str(module)), *_]):
                if ast.unparse(function).endswith(("import_module", "__import__")):
                    with suppress(ImportError):
                        yield resolve_name(module, package)


def _held_modules(name: str) -> Iterator[str]:
    """The modules that an imported module holds, or took code from, however it came by them."""
    for value in list(getattr(sys.modules.get(name), "__dict__", {}).values()):
        if inspect.ismodule(value):
            yield value.__name__
        elif (inspect.isfunction(value) or inspect.isclass(value)) and value.__module__:
            yield value.__module__

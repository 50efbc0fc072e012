"""Imports run one way: between the packages, between their rooms, and between modules."""

import ast
import importlib
from functools import cache
from graphlib import CycleError, TopologicalSorter

import pytest

from blocks import Block
from tests.support import ROOT

PACKAGES = "otfs_dsp", "blocks", "flowgraphs"
TOP = "*.py"  # the files that lie directly in a package, taken as one room
DSP_ROOMS = (
    "kernels",
    TOP,
    "spatial",
    "frontend",
    "sync",
    "detectors",
    "packets",
    "bursts",
    "diagnostics",
    "geometry",
    "world",
)


@cache
def modules():
    """Each module's file, by its name."""
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    return {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path for path in paths}


@cache
def imports(module):
    """The modules that one imports, anywhere in it."""
    found = set()
    for node in ast.walk(ast.parse(modules()[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in modules() else node.module for name in names}
    return found


def room(module):
    parts = modules()[module].relative_to(ROOT).parts
    return parts[1] if len(parts) > 2 else TOP


def imports_within(package):
    """Each (importer, imported) of a package's modules. Its own __init__ gathers all rooms, and is left out."""
    inside = {name for name in modules() if name.startswith(f"{package}.")}
    return [(name, other) for name in sorted(inside) for other in sorted(imports(name) & inside)]


def ring(edges):
    """A cycle among some (from, to) pairs, or None."""
    graph = TopologicalSorter()
    for one, other in edges:
        if one != other:
            graph.add(one, other)
    try:
        graph.prepare()
    except CycleError as error:
        return error.args[1]
    return None


@pytest.mark.parametrize(
    ("package", "forbidden"), [("otfs_dsp", {"blocks", "flowgraphs", "zmq", "sigmf"}), ("blocks", {"flowgraphs"})]
)
def test_no_package_imports_one_above_it(package, forbidden):
    inside = [name for name in modules() if name.partition(".")[0] == package]
    assert not [(name, other) for name in inside for other in imports(name) if other.partition(".")[0] in forbidden]


def test_a_room_of_otfs_dsp_imports_only_from_those_before_it():
    place = DSP_ROOMS.index
    assert not [pair for pair in imports_within("otfs_dsp") if place(room(pair[1])) > place(room(pair[0]))]


def test_the_rooms_of_blocks_make_no_ring():
    """Each flat file counts as a room of its own."""
    assert not ring((one.split(".")[1], other.split(".")[1]) for one, other in imports_within("blocks"))


@pytest.mark.parametrize("package", PACKAGES)
def test_modules_make_no_ring(package):
    assert not ring(imports_within(package))


def test_a_flat_file_in_blocks_is_a_block_and_has_its_tests():
    for name in (name for name in modules() if name.startswith("blocks.") and room(name) == TOP):
        classes = [value for value in vars(importlib.import_module(name)).values() if isinstance(value, type)]
        assert any(issubclass(kind, Block) and kind.__module__ == name for kind in classes), name
        assert (ROOT / "tests/blocks" / f"test_{modules()[name].name}").exists(), name


def test_a_ring_is_found():
    assert set(ring([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d")])) == {"a", "b", "c"}

"""The manual's examples run and print what it shows, and its links lead somewhere."""

import importlib
import logging
import multiprocessing
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"([-+]?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """The fenced `python`, `sh` and `toml` blocks. Those fenced as `console` take too long, or need other hosts."""
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", page.read_text(), re.S | re.M)


def anchors(page):
    """What a link may name of a page's headings."""
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def agrees(shown, printed):
    """Whether two lines have the same words and nearly the same numbers. An estimate differs between processors."""
    ours, theirs = (NUMBER.split(line) for line in (shown, printed))
    if [word.split() for word in ours[::2]] != [word.split() for word in theirs[::2]]:
        return False
    return all(abs(float(a) - float(b)) <= tolerance(a) for a, b in zip(ours[1::2], theirs[1::2], strict=True))


def tolerance(number):
    """2%, so that a count below 50 must be exact; and one more in the last place of a fraction."""
    digits, _, exponent = number.partition("e")
    last_place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if "." in digits else 0
    return 0.02 * abs(float(number)) + 1.01 * last_place


def not_printed(shown, printed):
    """The lines that the page shows, and the example did not print in that order."""
    lines = iter(printed.splitlines())  # each search goes on from the last, so the order counts
    return [line for line in shown.splitlines() if line != "..." and not any(agrees(line, other) for other in lines)]


def run_python(code, folder):
    """As `python -c` would, but forked, which saves importing everything again. Gives the status and the output."""

    def main():
        os.chdir(folder)
        sys.path.insert(0, str(folder))
        logging.root.handlers.clear()
        sys.stdout, sys.stderr = (Path(name).open("w", buffering=1) for name in (".stdout", ".stderr"))  # noqa: SIM115
        exec(code, {"__name__": "__main__"})

    child = multiprocessing.get_context("fork").Process(target=main)
    child.start()
    child.join(240)
    child.kill()
    return child.exitcode, *((folder / name).read_text() for name in (".stdout", ".stderr"))


def run_shell(code, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    result = subprocess.run(
        ["bash", "-o", "pipefail", "-euc", code],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    return result.returncode, result.stdout, result.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_examples_run_in_order_and_print_what_the_page_shows(page, tmp_path):
    for folder in ("recordings", "flowgraphs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    for language, code, shown in examples(page):
        if name := re.match(r"# (\w+\.(?:py|toml))\n", code):  # a file for a later command
            (tmp_path / name[1]).write_text(code)
            continue
        status, printed, errors = {"python": run_python, "sh": run_shell}[language](code, tmp_path)
        assert status == 0, f"{code}\n{errors}"
        assert not not_printed(shown, printed), f"{code}\n{printed}"


def test_an_example_can_fail(tmp_path):
    shown = "0 missed, NMSE -55 dB, gain +0.975"
    assert not not_printed(f"{shown}\n...", "first\n0  missed, NMSE -56 dB, gain +0.974")
    for right, wrong in [
        ("0 m", "10 m"),
        ("0 m", "1 m"),
        ("-55", "3"),
        ("-55", "55"),
        ("0.975", "0.9"),
        ("missed", "false"),
    ]:
        assert not_printed(shown, shown.replace(right, wrong)) == [shown]
    status, printed, errors = run_python("print(1); 1 / 0", tmp_path)
    assert (status, printed) == (1, "1\n") and "ZeroDivisionError" in errors


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_named_functions_exist(page):
    text = page.read_text()
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        other = page.parent / target if target else page
        assert other.exists(), target
        assert not heading or heading in anchors(other), heading
    for module, name in re.findall(r"`(otfs_dsp[\w.]*):(\w+)`", text):
        assert hasattr(importlib.import_module(module), name), name

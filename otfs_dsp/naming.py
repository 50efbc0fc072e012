"""A user's own code, named as "module:name". Only a study or a command line may name any."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from otfs_dsp.errors import InputError, check_names

OUR_PACKAGES = frozenset({"blocks", "flowgraphs", "otfs_dsp"})

imported_by_name: set[str] = set()
"""The users' modules that were imported here. Their libraries may have threads that a fork would leave behind."""


def import_name(what: str, name: str) -> Any:
    """The function or class that "module:name" names. `what` says what it is for, should it be missing."""
    module, _, attribute = name.partition(":")
    try:
        loaded = importlib.import_module(module)
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        raise InputError(f"cannot load the {what} {name!r}: {error}") from None
    if not hasattr(loaded, attribute):
        raise InputError(f"cannot load the {what} {name!r}: {loaded!r} has no attribute {attribute!r}")
    found = getattr(loaded, attribute)
    if not callable(found):
        raise InputError(f"the {what} {name!r} is neither a function nor a class")
    if module.partition(".")[0] not in {*OUR_PACKAGES, "__main__"}:
        imported_by_name.add(module)
    return found


def check_options(name: str, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse an option that a user's function or class does not take, before it fails in mid-run."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # compiled code may have no signature
        return
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        check_names(f"{name} option", options, parameters)


def call(
    name: str, function: Callable[..., Any], arguments: tuple, options: Mapping[str, Any], offered: Mapping[str, Any]
) -> Any:
    """Call a user's function or class with `arguments`, `options`, and those of `offered` that it names."""
    check_options(name, function, options)
    try:
        signature = inspect.signature(function)
    except ValueError:
        return function(*arguments, **options)
    keywords = {key: value for key, value in offered.items() if key in signature.parameters} | dict(options)
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        raise InputError(f"{name} cannot be called with its options: {error}") from None
    return function(*arguments, **keywords)

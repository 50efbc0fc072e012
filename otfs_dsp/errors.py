"""The one exception for bad input, and the checks that raise it."""

import difflib
import math
import operator
import re
from collections.abc import Collection, Iterable
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

_LARGEST = 1e300  # a comparison with this refuses NaN, infinity, and whole numbers too large for a float


class InputError(ValueError):
    """Something the user supplied is wrong. The message is short and names the cause."""


def plain(value: Any) -> Any:
    """A value with Python's own numbers and tuples in place of any library's scalars and arrays, at any depth."""
    if hasattr(value, "tolist") and not isinstance(value, type):
        return _as_tuples(value.tolist())
    if type(value) in (list, tuple):
        items = type(value)(map(plain, value))
        return value if all(map(operator.is_, items, value)) else items
    if type(value) is dict:
        return {plain(key): plain(item) for key, item in value.items()}
    return value


def make_plain(options: Any, kind: type, but: str = "") -> None:
    """Make `plain` each field that a frozen dataclass has from its class `kind`, `but` for one."""
    vars(options).update({key.name: plain(getattr(options, key.name)) for key in fields(kind) if key.name != but})


def check_id(name: str, value: Any, count: int) -> int:
    """Return a device's id, one of `count`. Text is in decimal, unless it begins with 0x or holds a letter."""
    if isinstance(value, str) and re.fullmatch(r"(0x)?[0-9a-f]{1,40}", value.strip(), re.IGNORECASE):
        value = int(value, 10 if value.strip().isdecimal() else 16)
    return check_integer(name, value, 0, count - 1)


def check_integer(name: str, value: Any, minimum: int = 0, maximum: float = math.inf) -> int:
    """Return `value` as an int, or refuse it by name."""
    value = value if type(value) is int else plain(value)
    if isinstance(value, bool) or not isinstance(value, (int, Integral)):  # int first, for speed
        raise InputError(f"{name} must be a whole number, not {value!r:.40}")
    _check_range(name, int(value), minimum, maximum)
    return int(value)


def check_number(name: str, value: Any, minimum: float = -math.inf, maximum: float = math.inf) -> float:
    """Return `value` as a finite float, or refuse it by name."""
    value = plain(value)
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not -_LARGEST < value < _LARGEST:
        raise InputError(f"{name} must be a finite number, not {value!r:.40}")
    _check_range(name, float(value), minimum, maximum)
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    """Return `value` if it is true or false, or refuse it by name."""
    value = plain(value)
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r:.40}")
    return value


def check_names(what: str, names: Iterable[Any], known: Collection[str]) -> None:
    """Refuse the first of `names` that is not `known`, suggesting the nearest one that is."""
    for name in names:
        if not isinstance(name, str) or name not in known:
            nearest = difflib.get_close_matches(str(name), known, n=1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
            raise InputError(f"unknown {what} {name!r:.60}; {hint}")


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _check_range(name: str, value: float, minimum: float, maximum: float) -> None:
    if value < minimum:
        raise InputError(f"{name} must be at least {minimum:.10g}, not {value}")
    if value > maximum:
        raise InputError(f"{name} must be at most {maximum:.10g}, not {value}")

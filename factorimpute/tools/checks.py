"""Checks on the values of options."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..exceptions import InputError
from .messages import quoted, suggestion


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    """Return `value` if it is one of the allowed words."""
    if isinstance(value, str) and value in allowed:
        return value
    hint = suggestion(value, allowed)
    if hint.startswith("Did"):
        hint += f" The choices are {quoted(allowed, most=12)}."
    raise InputError(f"{name}={value!r} is not available. {hint}")


def whole_number(name: str, value: Any, least: int | None = 0) -> int:
    """Return `value` if it is an integer of at least `least`."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if whole and (least is None or value >= least):
        return int(value)
    bound = "" if least is None else f" of {least} or more"
    raise InputError(f"{name} must be an integer{bound}, not {value!r}.")


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r}.")


def level(alpha: Any) -> float:
    """Return `alpha` if it is a significance level."""
    if isinstance(alpha, Real) and 0 < float(alpha) < 1:
        return float(alpha)
    raise InputError(f"alpha must lie between 0 and 1, as 0.05 does for 95%, not {alpha!r}.")


def two_sided_level(alpha: Any, alternative: Any) -> float:
    """The level of the two-sided interval whose ends a test at the level `alpha` uses."""
    if choice("alternative", alternative, ("two-sided", "greater", "less")) == "two-sided":
        return level(alpha)
    if level(alpha) >= 0.5:
        raise InputError(f"A one-sided test needs alpha below 0.5, such as 0.05, not {alpha!r}.")
    return 2 * float(alpha)


def is_number(value: Any) -> bool:
    """Whether it is a finite number, and not True or False."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def positive(name: str, value: Any) -> float:
    """Return `value` if it is a number above zero."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0:
        return float(value)
    raise InputError(f"{name} must be a number above 0, not {value!r}.")


def event_window(window: Any, name: str = "window") -> tuple[int, int]:
    """Return a (first, last) pair of event times."""
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise InputError(f"{name} must be a pair of event times such as (-3, 2), not {window!r}.")
    first, last = (whole_number(f"Each end of {name}", end, None) for end in window)
    if first > last:
        raise InputError(f"{name}={window!r} runs backwards. Give the earlier event time first.")
    return first, last

"""Finding the code that called into this package, and warning it."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any

from ..exceptions import Notice


def outside_frame() -> tuple[FrameType, int]:
    """The first frame outside this package, and how far it is above this function's caller."""
    frame, depth = inspect.currentframe(), -1
    assert frame is not None
    while frame.f_back is not None and _package(frame) == "factorimpute":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def calling_package() -> str:
    """The top-level name of the calling module."""
    return _package(outside_frame()[0])


def caller_namespace() -> Mapping[str, Any]:
    """The caller's variables, which a formula may use."""
    frame = outside_frame()[0]
    return {**frame.f_globals, **frame.f_locals}


def issue(notices: Iterable[Notice]) -> None:
    """Issue warnings that point at the first line outside this package."""
    level = outside_frame()[1] + 1
    for notice in dict.fromkeys(notices):
        if notice.category is not None:
            warnings.warn(notice.message, notice.category, stacklevel=level)

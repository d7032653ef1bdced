"""Dataclasses and named tuples as plain values under their field names, and back.

The proxy study's few records are saved in this way. A field that is added later needs a default.
"""

import dataclasses
import typing
from collections.abc import Mapping
from functools import cache
from types import UnionType
from typing import Any

from .. import exceptions


@cache
def _fields(kind: Any) -> dict[str, Any] | None:
    """A record's fields with their types, or None for any other class."""
    if not getattr(kind, "__module__", "").startswith(f"{__name__.partition('.')[0]}."):
        return None  # A label of the user's own class stays as it is.
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind) if field.init]
    elif not (names := list(getattr(kind, "_fields", ()))):
        return None
    hints = typing.get_type_hints(kind)
    return {name: hints[name] for name in names}


def plain(value: Any) -> Any:
    """With every record in it as a dict, and every class of warning as its name."""
    kind: Any = type(value)
    if isinstance(value, type) and issubclass(value, Warning):
        return value.__name__
    if (names := _fields(kind)) is not None:
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return kind(map(plain, value)) if kind in (list, tuple) else value


def rebuilt(kind: Any, value: Any) -> Any:
    """The inverse of `plain`, for a value of some type. A record's fields may come in order."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if value is None:
        return None
    if origin in (UnionType, typing.Union):
        return rebuilt(arguments[0], value)
    if origin is type:
        return getattr(exceptions, value, exceptions.FactorImputeWarning)
    if origin is Mapping:
        return {key: rebuilt(arguments[1], item) for key, item in value.items()}
    if origin is list or arguments[1:] == (...,):
        return type(value)(rebuilt(arguments[0], item) for item in value)
    if origin or (fields := _fields(kind)) is None:
        return value
    given = value if isinstance(value, dict) else dict(zip(fields, value, strict=False))
    if unknown := given.keys() - fields.keys():
        raise exceptions.InputError(
            f"The file holds {min(map(str, unknown))!r}, which this release of factorimpute does "
            "not know. It is damaged, or else upgrade to read it."
        )
    return kind(**{name: rebuilt(fields[name], item) for name, item in given.items()})

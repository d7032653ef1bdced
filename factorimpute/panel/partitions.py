"""Mapping and summing over the pieces of a data set."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import pandas as pd

Item = TypeVar("Item")


def add(left: Any, right: Any) -> Any:
    """Add two partial sums: numbers, arrays, or tuples and dicts of them. None is zero.

    Sets are united and lists are joined.
    """
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return left | right | {key: add(left[key], right[key]) for key in right.keys() & left}
    if isinstance(left, tuple):
        parts = [add(a, b) for a, b in zip(left, right, strict=True)]
        return type(left)(*parts) if hasattr(left, "_fields") else tuple(parts)
    return left | right if isinstance(left, set) else left + right


def total(parts: Iterable[Any]) -> Any:
    """Add any number of partial sums."""
    return functools.reduce(add, parts, None)


class Partitions(Generic[Item]):
    """Pieces of a data set held in memory. `distributed.DaskPartitions` has the same methods."""

    in_memory = True

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def map(self, function: Callable[[Item], Any]) -> "Partitions[Any]":
        """Apply a function to each piece."""
        return Partitions([function(item) for item in self.items])

    def sum(
        self, function: Callable[[Item], Any], finish: Callable[[Any], Any] | None = None
    ) -> Any:
        """Add a function's values over the pieces, and apply `finish` where the total lives."""
        result = total(function(item) for item in self.items)
        return result if finish is None else finish(result)

    def keep(self) -> "Partitions[Item]":
        """Hold the pieces in memory for repeated use."""
        return self

    def with_whole_units(self) -> "Partitions[Item]":
        """The same rows, with all those of a unit in one piece."""
        return self

    def frame(self, function: Callable[[Item], pd.DataFrame]) -> Any:
        """Stack one frame from each piece."""
        return pd.concat([function(item) for item in self.items], ignore_index=True)


class Batches(Partitions[Item]):
    """Pieces in memory that are formed one at a time, and again for each sum."""

    def __init__(self, items: list[Any], steps: tuple[Callable[[Any], Any], ...] = ()) -> None:
        super().__init__(items)
        self._steps = steps

    def map(self, function: Callable[[Item], Any]) -> "Batches[Any]":
        """Apply a function to each piece, lazily."""
        return Batches(self.items, (*self._steps, function))

    def sum(
        self, function: Callable[[Item], Any], finish: Callable[[Any], Any] | None = None
    ) -> Any:
        """Add a function's values over the pieces."""

        def formed(item: Any) -> Any:
            return functools.reduce(lambda value, step: step(value), (*self._steps, function), item)

        return super().sum(formed, finish)

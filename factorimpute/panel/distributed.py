"""Partitions that live on Dask's workers. Imported only when a Dask frame arrives."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from ..exceptions import InputError
from .expressions import Categories, Expression
from .partitions import Item, Partitions, total

_FAN_IN = 8


class DaskPartitions(Partitions[Item]):
    """Lazy pieces. The scheduler can rebuild any of them, so a lost worker loses nothing."""

    in_memory = False

    def __init__(self, items: list[Any], regroup: Callable[[], list[Any]] | None = None) -> None:
        super().__init__(items)
        self._regroup = regroup

    def map(self, function: Callable[[Item], Any]) -> "DaskPartitions[Any]":
        """Apply a function to each piece, lazily."""
        regroup = self._regroup
        return DaskPartitions(
            _lazily(function, self.items), regroup and (lambda: _lazily(function, regroup()))
        )

    def sum(
        self, function: Callable[[Item], Any], finish: Callable[[Any], Any] | None = None
    ) -> Any:
        """Add in a fixed tree on the workers, so that rounding does not depend on timing."""
        parts = _lazily(function, self.items)
        while len(parts) > 1:
            parts = _lazily(total, [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)])
        return (parts if finish is None else _lazily(finish, parts))[0].compute()

    def keep(self) -> "DaskPartitions[Item]":
        """Hold the pieces in the workers' memory."""
        return DaskPartitions(list(dask.persist(*self.items)))

    def with_whole_units(self) -> "DaskPartitions[Item]":
        """Shuffle by unit, unless each piece already has its own range of units."""
        return self if self._regroup is None else DaskPartitions(self._regroup())

    def frame(self, function: Callable[[Item], pd.DataFrame]) -> Any:
        """A lazy Dask frame with one partition from each piece."""
        parts = _lazily(function, self.items)
        meta = dask.delayed(pd.DataFrame.head)(parts[0], 0).compute()
        return dd.from_delayed(parts, meta=meta, verify_meta=False)


def _lazily(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    task = dask.delayed(partial(function), pure=False, traverse=False)
    return [task(item) for item in items]


def open_frame(data: Any, columns: list[Any], unit: Any) -> DaskPartitions[pd.DataFrame]:
    """Some columns of a Dask frame, as pandas frames on the workers."""
    if any(name not in data.columns for name in columns):
        data = data.reset_index()
    data = data[columns]

    def regroup() -> list[Any]:
        ranges = DaskPartitions[pd.DataFrame](data[[unit]].to_delayed()).sum(_unit_range)
        if None not in ranges:
            ranges.sort()
            if all(a[1] < b[0] for a, b in zip(ranges, ranges[1:], strict=False)):
                return data.to_delayed()
        return data.shuffle(on=unit, ignore_index=True).to_delayed()

    return DaskPartitions(data.to_delayed(), regroup).map(
        partial(pd.DataFrame.reset_index, drop=True)
    )


def _unit_range(frame: pd.DataFrame) -> list[Any]:
    ids = frame.iloc[:, 0].dropna()
    if isinstance(ids.dtype, pd.CategoricalDtype) or ids.dtype == object:
        return [None]
    return [(ids.min(), ids.max())] if len(ids) else []


def require_row_wise(frames: Partitions[pd.DataFrame], expressions: Iterable[Expression]) -> None:
    """Refuse expressions such as center(x), which would differ from partition to partition."""
    computed = [expression for expression in expressions if not expression.bare]
    culprits = frames.sum(partial(_not_row_wise, computed)) if computed else set()
    if culprits:
        raise InputError(
            f"{min(culprits)!r} depends on other rows, so each Dask partition would compute it "
            "differently. Add it to the data as a column first."
        )


def _not_row_wise(expressions: list[Expression], frame: pd.DataFrame) -> set[str]:
    """Find the expressions whose values change when most of the other rows are removed."""
    if not len(frame):
        return set()
    rows = np.unique(np.linspace(0, len(frame) - 1, 7).astype(int))
    culprits = set()
    for expression in expressions:
        whole = _table(expression(frame))
        for few in (rows, rows[:1], rows[-1:]):
            try:
                part = _table(expression(frame.iloc[few].reset_index(drop=True)))
                pd.testing.assert_frame_equal(
                    whole.iloc[few].reset_index(drop=True),
                    part,
                    check_dtype=False,
                    rtol=1e-12,
                    atol=0,
                )
            except (AssertionError, InputError):
                culprits.add(expression.code)
    return culprits


def _table(value: Any) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(value.data if isinstance(value, Categories) else value))

"""Partitions that live on Dask's workers. Imported only when a Dask frame arrives."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from ...exceptions import InputError
from ...panel.partitions import Item, Partitions, total
from ..terms.expressions import Categories, Expression, same_values
from . import cells
from .layout import has_unit, no_units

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
        """A lazy Dask frame with one partition from each piece that gives rows."""
        parts = _lazily(function, self.items)
        heads = dask.compute(*_lazily(lambda part: part.head(1), parts))
        # A piece without rows cannot know the columns' types.
        filled = [part for part, head in zip(parts, heads, strict=True) if len(head)]
        return dd.from_delayed(filled, meta=max(heads, key=len).head(0), verify_meta=False)


def _lazily(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    task = dask.delayed(partial(function), pure=False, traverse=False)
    return [task(item) for item in items]


def index_levels(data: Any) -> list[Any]:
    """The names of a Dask frame's index levels, of which a groupby leaves several."""
    return list(make_meta(data).index.names)


def open_frame(data: Any, columns: list[Any], unit: Any) -> DaskPartitions[pd.DataFrame]:
    """Some columns of a Dask frame, as pandas frames on the workers."""
    if len(index_levels(data)) > 1:  # Dask's optimiser fails on a selection of a groupby's keys.
        data = data.map_partitions(_with_levels)
    elif any(name not in data.columns for name in columns):
        data = data.reset_index()
    # Dask's optimiser fails on a selection from a selection of a categorized frame.
    units, data = data[[unit]], data[columns]

    def regroup() -> list[Any]:
        ranges = DaskPartitions[pd.DataFrame](units.to_delayed()).map(_plain).sum(_unit_range)
        if not ranges:
            raise no_units(unit)
        if None not in ranges:
            ranges.sort()
            if all(a[1] < b[0] for a, b in zip(ranges, ranges[1:], strict=False)):
                return data.to_delayed()
        return data.shuffle(on=unit, ignore_index=True).to_delayed()

    return DaskPartitions(data.to_delayed(), regroup).map(_plain)


def _with_levels(frame: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(levels).reset_index(drop=True)


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.reset_index(drop=True)
    return pd.DataFrame({name: cells.plain(c, name) for name, c in frame.items()}, copy=False)


def _unit_range(frame: pd.DataFrame) -> list[Any]:
    ids = frame.iloc[:, 0].dropna()
    if not has_unit(ids):
        return []
    if isinstance(ids.dtype, pd.CategoricalDtype | pd.IntervalDtype) or ids.dtype == object:
        return [None]
    return [(ids.min(), ids.max())]


def require_row_wise(frames: Partitions[pd.DataFrame], expressions: Iterable[Expression]) -> None:
    """Refuse expressions such as center(x), which would differ from partition to partition.

    Telling rows of every partition are evaluated in it, alone, and together with the others'.
    """
    computed = [expression for expression in expressions if not expression.bare]
    probes = frames.sum(partial(_probe, computed)) if computed else {}
    for expression in computed if probes else ():
        rows, values, agree = probes[expression.code]
        together = pd.concat(rows, ignore_index=True)
        if not (all(agree) and _reproduces(expression, together, pd.concat(values))):
            raise InputError(
                f"{expression.code!r} depends on other rows, so each Dask partition would compute "
                "it differently. Use lag(x, k) or diff(x, k), or add it to the data as a column."
            )


_UNSHIFTED = dict.fromkeys(["lag", "diff"], lambda values, k=1: values)


def _probe(expressions: list[Expression], frame: pd.DataFrame) -> dict[str, Any] | None:
    probes = {}
    for expression in expressions if len(frame) else ():
        telling = {*np.linspace(0, len(frame) - 1, 7).astype(int)}
        for _, column in frame[list(expression.columns)].items():
            telling.add(column.isna().argmax())
            if column.dtype.kind in "iuf" and column.count():
                telling |= {column.argmin(), column.argmax()}
        at = sorted(telling)
        rows, values = frame.iloc[at], _table(expression(frame, **_UNSHIFTED)).iloc[at]
        agree = [_reproduces(expression, rows.iloc[[i]], values.iloc[[i]]) for i in range(len(at))]
        probes[expression.code] = [rows[list(expression.columns)]], [values], agree
    return probes or None


def _reproduces(expression: Expression, rows: pd.DataFrame, values: pd.DataFrame) -> bool:
    try:
        again = expression(rows.reset_index(drop=True), **_UNSHIFTED)
    except InputError:
        return False
    return bool(same_values(values, _table(again)).all())


def _table(value: Any) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(value.data if isinstance(value, Categories) else value))

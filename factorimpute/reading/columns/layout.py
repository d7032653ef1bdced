"""Which row of a long frame holds which unit and period."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...panel import limits
from ...tools.linalg import Array
from ...tools.messages import count, listing, text
from ..periods.calendar import Calendar
from . import cells


class DuplicateRows(InputError):
    """Some unit has several rows for one period."""


@dataclass(frozen=True)
class Layout:
    """A units × periods view of long columns."""

    units: pd.Index
    n_periods: int
    #: The row of each cell, or -1. None when the rows are already in that order.
    rows: Array | None = None
    #: Whether every unit has a row for every period.
    balanced: bool = True

    def wide(self, values: Array, absent: Any = np.nan) -> Array:
        """A long column as units × periods, without a copy where the rows are in order."""
        if self.rows is None:
            return values.reshape(len(self.units), self.n_periods)
        return self._gather(values, self.rows, absent)

    def at(self, values: Array, period: int | Array, absent: Any = np.nan) -> Array:
        """Each unit's value in one period, which may differ between units."""
        if self.rows is None and isinstance(period, int):
            return np.array(values[period :: self.n_periods])
        unit = np.arange(len(self.units))
        rows = unit * self.n_periods + period if self.rows is None else self.rows[unit, period]
        return self._gather(values, rows, absent)

    def _gather(self, values: Array, rows: Array, absent: Any) -> Array:
        picked = values.take(rows, axis=0)
        if self.balanced:
            return picked
        return np.where((rows < 0).reshape(rows.shape + (1,) * (values.ndim - 1)), absent, picked)


def changes_within_rows(wide: Array) -> bool:
    """Whether any row has two different entries; NaN differs from everything."""
    flat, width = wide.reshape(-1), wide.shape[1]
    differs = flat[1:] != flat[:-1]
    differs[width - 1 :: width] = False
    return bool(differs.any())


class Keys:
    """The unit and time columns of one frame."""

    def __init__(self, unit: pd.Series, time: pd.Series) -> None:
        self.unit, self.time = unit, time

    @cached_property
    def _run(self) -> int:
        """The rows for each unit, if units follow one another with the same periods; else 0."""
        n_rows = len(self.unit)
        head = _differs(self.unit.iloc[: limits.PERIODS + 1], 1)
        if head is None or not head.any():
            return 0
        run = int(head.argmax()) + 1
        if n_rows % run or (run == 1 and n_rows > 1):
            return 0
        repeats, changes = _differs(self.time, run), _differs(self.unit, 1)
        if repeats is None or changes is None or repeats.any():
            return 0
        regular = np.count_nonzero(changes) == n_rows // run - 1 and changes[run - 1 :: run].all()
        return run if regular else 0

    @cached_property
    def _first_times(self) -> tuple[Array, pd.Index]:
        """The codes and the labels of the periods in the first run."""
        return cells.distinct(self.time.iloc[: self._run])

    @cached_property
    def _time_codes(self) -> tuple[Array, pd.Index]:
        if not self._run:
            return cells.distinct(self.time)
        codes, labels = self._first_times
        return np.tile(codes, len(self.time) // self._run), labels

    @cached_property
    def _unit_codes(self) -> tuple[Array, pd.Index]:
        codes, units = cells.distinct(self.unit.iloc[:: self._run or 1])
        codes = codes.repeat(self._run) if self._run else codes
        blank = _blank(units)
        if blank.any():
            codes = cells.spread(np.where(blank, -1, np.cumsum(~blank) - 1), codes, -1)
            units = units[~blank]
        return codes, units

    def times(self, where: Array | None = None) -> pd.Index:
        """The distinct cells of the time column, in all rows or in the flagged ones."""
        if where is None and self._run:
            return self._first_times[1]
        codes, labels = self._time_codes
        if where is None:
            return labels
        return labels[np.bincount(codes[where] + 1, minlength=len(labels) + 1)[1:] > 0]

    def unplaced(self, calendar: Calendar) -> Array:
        """The rows that lack a unit or a period."""
        if self._ordered_units(calendar) is not None:
            return np.array([], dtype=np.intp)
        return np.flatnonzero((self._unit_codes[0] < 0) | (self.periods(calendar) < 0))

    def positions(self, calendar: Calendar) -> tuple[Array, pd.Index, Array]:
        """Each row's position among the units, those units, and each row's period. -1 is none."""
        return *self._unit_codes, self.periods(calendar)

    def unit_among(self, units: Any) -> Array:
        """Each row's position in an array of labels, or -1."""
        codes, own = self._unit_codes
        # An index of its own, since threads cannot share the hash table that pandas builds.
        return cells.spread(cells.plain_index(units).get_indexer(own), codes, -1)

    def periods(self, calendar: Calendar) -> Array:
        """Each row's period, or -1."""
        codes, labels = self._time_codes
        return cells.spread(calendar.periods_of(labels).astype(np.int32), codes, np.int32(-1))

    @cached_property
    def _heads(self) -> pd.Index | None:
        """The units, if each has one run of rows."""
        if not self._run:
            return None
        heads = self.unit.iloc[:: self._run]
        if heads.dtype.kind == "O":
            cells.distinct(heads)  # Refuses lists, which cannot label a unit.
        units = cells.plain_index(heads.array.copy())
        ascending = units.dtype.kind in "iuf" and units.is_monotonic_increasing
        return units if (ascending or units.is_unique) and not _blank(units).any() else None

    def _ordered_units(self, calendar: Calendar) -> pd.Index | None:
        codes, labels = self._first_times
        periods = cells.spread(calendar.periods_of(labels), codes, -1)
        return self._heads if np.array_equal(periods, np.arange(len(calendar))) else None

    def layout(self, calendar: Calendar) -> Layout:
        """Place the rows on the units × periods grid, refusing repeats."""
        n_periods = len(calendar)
        units = self._ordered_units(calendar)
        if units is not None:
            return Layout(units, n_periods)
        codes, units, periods = self.positions(calendar)
        limits.check_density(len(units), n_periods, len(codes), self.unit.name, self.time.name)
        cell = codes * n_periods
        cell += periods
        placed: Array = np.arange(len(cell), dtype=np.int32 if len(cell) < 2**31 else np.intp)
        if min(codes.min(initial=0), periods.min(initial=0)) < 0:
            placed = placed[(codes >= 0) & (periods >= 0)]
            cell = cell[placed]
        rows: Array = np.full(len(units) * n_periods, -1, dtype=placed.dtype)
        rows[cell] = placed
        n_filled = np.count_nonzero(rows >= 0)
        if n_filled < len(cell):
            repeated = np.unique(cell[rows[cell] != placed])
            pairs = [
                f"({text((units[c // n_periods], calendar.labels[c % n_periods]))})"
                for c in repeated[:5]
            ]
            raise DuplicateRows(
                f"Found duplicate rows for {count(len(repeated), 'pair')} of ({self.unit.name}, "
                f"{self.time.name}): {listing(pairs, total=len(repeated))}. Keep one row for each "
                "unit and period, or check that unit= and time= name the right columns. If rows "
                "are individuals within groups, pass panel=False."
            )
        return Layout(units, n_periods, rows.reshape(-1, n_periods), n_filled == len(rows))


def has_unit(column: pd.Series) -> bool:
    """Whether any cell of a unit column has a value. The first nearly always settles it."""
    return any(not _blank(cells.distinct(part)[1]).all() for part in (column.iloc[:1], column))


def no_units(name: Any) -> InputError:
    """The error for a unit column without any value."""
    return InputError(f"The unit column {name!r} is empty. Fill it, or name another with unit=.")


def _blank(units: pd.Index) -> Array:
    if not pd.api.types.is_string_dtype(units.dtype):
        return np.asarray(units.isna())
    return np.asarray(units.isin(["", " ", "."]) | units.isna())


def _differs(column: pd.Series, lag: int) -> Array | None:
    """Whether each cell differs from the one `lag` rows on; None if that cannot be told."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.codes
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    try:
        return np.asarray(values[lag:] != values[:-lag], dtype=bool)
    except (TypeError, ValueError, NotImplementedError):  # pd.NA is neither equal nor unequal.
        return None

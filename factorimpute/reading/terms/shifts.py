"""Evaluating a term whatever the order of the rows: lag(), diff() and the check on the rest."""

import ast
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...tools.checks import whole_number
from ...tools.linalg import Array
from ..columns import cells
from ..columns.layout import Keys
from ..periods.calendar import Calendar
from .expressions import BY_POSITION, Expression, missing_rows, same_values
from .formula import syntax_tree


class Timeline:
    """Where each row of a frame of whole units lies in time."""

    def __init__(self, frame: pd.DataFrame, keys: Keys, calendar: Calendar) -> None:
        self._frame = frame
        self._grid = calendar.grid()
        #: Units × periods: the row of each cell, or -1.
        self._rows = keys.layout(calendar).wide(np.arange(len(frame)), -1)

    def _earlier(self, periods: int) -> Array:
        """For each row, the same unit's row that many periods before, or -1."""
        wanted = self._grid - whole_number("The periods in lag() and diff()", periods, None)
        column = np.minimum(np.searchsorted(self._grid, wanted), len(wanted) - 1)
        source = np.where(self._grid[column] == wanted, self._rows[:, column], -1)
        earlier = np.full(len(self._frame) + 1, -1)  # Absent cells write to the spare last entry.
        earlier[self._rows] = source
        return earlier[:-1]

    def lag(self, values: Any, k: int = 1) -> pd.Series:
        """The same unit's value k periods earlier; missing if it has no row then."""
        column = pd.Series(values)
        source = self._earlier(k)
        if column.dtype.kind in "biuf":
            return pd.Series(cells.spread(cells.numbers(column, ""), source, np.nan))
        return pd.Series(column.array.take(source, allow_fill=True))

    def diff(self, values: Any, k: int = 1) -> pd.Series:
        """The change over the last k periods."""
        column = pd.Series(cells.numbers(pd.Series(values), "The argument of diff()"))
        return column - self.lag(column, k)

    @cached_property
    def _has_gaps(self) -> bool:
        seen = self._rows >= 0
        first, last = seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
        spanned = self._grid[last] - self._grid[first] + 1
        return bool((spanned != seen.sum(axis=1))[seen.any(axis=1)].any())

    def evaluate(self, expression: Expression) -> Any:
        """An expression's value within units and in time order, whatever the order of the rows.

        Two orders that each run forward in time agree only on a term that stays within units.
        """
        if not expression.may_read_order:
            return expression(self._frame, lag=self.lag, diff=self.diff)
        by_unit, by_period = (
            self._in_order(expression, rows[rows >= 0]) for rows in (self._rows, self._rows[::-1].T)
        )
        if not same_values(by_unit, by_period).all():
            problem = "reads other rows in their order in the frame, so it runs across units"
        elif self._has_gaps and _counts_rows(expression.code):
            problem = "counts rows, so it would jump the gaps in the panel"
        else:
            return by_unit
        raise InputError(
            f"{expression.code!r} {problem}. Use lag(x, k) or diff(x, k), which follow time "
            "within units, or add the term to the data as a column."
        )

    def _in_order(self, expression: Expression, placed: Array) -> Any:
        rest = np.flatnonzero(np.bincount(placed, minlength=len(self._frame)) == 0)
        order = np.concatenate([placed, rest])
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        moved = copy(self)
        moved._rows = cells.spread(back, self._rows, -1)
        return take(expression.on_rows(self._frame, order, lag=moved.lag, diff=moved.diff), back)


def no_history() -> InputError:
    """The error for lag() or diff() on rows that are individuals."""
    return InputError(
        "lag() and diff() follow one row for each unit and period, but these rows are individuals. "
        "Add the group's earlier value to the data as a column."
    )


def evaluate(expression: Expression, frame: pd.DataFrame, timeline: Timeline | None) -> Any:
    """Without a timeline the rows have no order, and a term that reads one is refused.

    So is a term that makes up a value for a missing cell, unless it says that it means to.
    """
    value = timeline.evaluate(expression) if timeline else _unordered(frame, expression)
    for part in expression.inputs if len(frame) else ():
        missing = missing_rows(part(frame))
        if missing.any() and (missing & ~missing_rows(value)).any():
            raise InputError(
                f"{expression.code!r} has a value where {part.code!r} is missing. To keep those "
                f"cells missing, wrap it in np.where({part.code}.notna(), ..., np.nan). To give "
                f"them a value, write {part.code}.fillna(value) in it."
            )
    return value


def _unordered(frame: pd.DataFrame, expression: Expression) -> Any:
    if expression.shifts and len(frame):
        raise no_history()
    if reads_order(expression, frame, value := expression(frame)):
        raise InputError(
            f"{expression.code!r} reads other rows in their order in the frame, but individuals "
            "have no order. Add the term to the data as a column."
        )
    return value


def reads_order(expression: Expression, frame: pd.DataFrame, value: Any) -> bool:
    """Whether an expression's `value` changes with the order of the rows."""
    if not (expression.may_read_order and len(frame)):
        return False
    # Reversing alone would pass a centred window, which has the same neighbours either way.
    backwards = np.arange(len(frame))[::-1]
    order = np.concatenate([backwards[::2], backwards[1::2]])
    return not same_values(take(value, order), expression.on_rows(frame, order)).all()


def take(value: Any, rows: Array | slice) -> Any:
    """Some rows of a frame or of an evaluated expression."""
    if isinstance(value, tuple):
        return value._replace(data=take(value.data, rows))  # type: ignore[attr-defined]
    return value[rows] if isinstance(value, np.ndarray) else value.iloc[rows].reset_index(drop=True)


def _counts_rows(code: str) -> bool:
    return any(getattr(node, "attr", None) in BY_POSITION for node in ast.walk(syntax_tree(code)))

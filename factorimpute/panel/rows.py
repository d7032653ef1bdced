"""The first step of every estimator: named columns, evaluated, with their calendar."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..linalg import Array
from . import cells, limits, regressors
from .calendar import Calendar
from .expressions import Expression, bind
from .formula import Formula, Variable, variables_of
from .frames import Table
from .layout import Keys
from .partitions import Partitions


@dataclass(frozen=True)
class Rows:
    """One partition of the long data, with the formula's variables evaluated."""

    frame: pd.DataFrame
    keys: Keys
    outcome: Array
    #: Where the outcome is finite; None if it is so everywhere.
    observed: Array | None
    treatment: pd.Series
    values: dict[Variable, regressors.Values]


class Long(NamedTuple):
    """Long data, and what is true of it across all partitions."""

    rows: Partitions[Rows]
    unit: Any
    calendar: Calendar
    #: The periods in which some unit has an outcome.
    with_outcome: Array
    levels: regressors.Levels


def read_long(
    formula: Formula,
    table: Table,
    keys: tuple[Any, Any],
    other_columns: list[Any],
    namespace: Mapping[str, Any],
    most_periods: int = limits.PERIODS,
) -> Long:
    """Read and evaluate what the formula and the options name."""
    unit, time = keys
    bound = {v: bind(v.code, table.names, namespace) for v in formula.variables()}
    used = [column for expression in bound.values() for column in expression.columns]
    frames = table.read([unit, time, *used, *other_columns], unit)
    if not frames.in_memory:
        from .distributed import require_row_wise

        require_row_wise(frames, bound.values())
    rows = frames.map(partial(_evaluate, formula, bound, keys))
    times, observed, declared, levels = rows.sum(partial(_survey, most_periods))
    limits.check_periods(len(times), time, most_periods)
    if not times:
        raise InputError(f"The data have no rows with a period in {time!r}.")
    order = max(declared, key=len)
    calendar = Calendar.read(time, cells.in_order(times), order)
    with_outcome = np.setdiff1d(calendar.periods_of(list(observed)), [-1])
    if not len(with_outcome):
        raise InputError(
            f"The outcome {formula.outcome.name!r} is missing or infinite in every row."
        )
    return Long(rows, unit, calendar, with_outcome, regressors.settle_levels(levels))


def single_column(value: Any, name: str) -> pd.Series:
    """An evaluated expression that must be one plain column."""
    if not isinstance(value, pd.Series):
        raise InputError(f"{name!r} must be a single column here, without C() or a basis.")
    return value


def _evaluate(
    formula: Formula, bound: dict[Variable, Expression], keys: tuple[Any, Any], frame: pd.DataFrame
) -> Rows:
    outcome, treatment = (
        single_column(bound[variable](frame), variable.name)
        for variable in (formula.outcome, formula.treatment)
    )
    numbers = cells.numbers(outcome, formula.outcome.name)
    finite = np.isfinite(numbers)
    return Rows(
        frame=frame,
        keys=Keys(frame[keys[0]], frame[keys[1]]),
        outcome=numbers,
        observed=None if finite.all() else finite,
        treatment=treatment,
        values={
            variable: regressors.classify(bound[variable](frame), variable.code)
            for variable in variables_of(formula.covariates + formula.baseline)
        },
    )


def _survey(most_periods: int, rows: Rows) -> tuple[Any, ...]:
    times, kind = rows.keys.times(), rows.keys.time.dtype
    limits.check_periods(len(times), rows.keys.time.name, most_periods)
    ordered = isinstance(kind, pd.CategoricalDtype) and kind.ordered
    return (
        set(times),
        set(times if rows.observed is None else rows.keys.times(rows.observed)),
        {tuple(kind.categories) if ordered else ()},
        regressors.found_levels(rows.values),
    )

"""A frame's variables on a units × periods grid, on which a shift is a step in time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, Notice
from ..panel import limits
from ..reading import cells, regressors, timing
from ..reading.calendar import Calendar
from ..reading.expressions import bind
from ..reading.formula import Formula, variables_of
from ..reading.frames import Table
from ..reading.layout import Layout
from ..reading.rows import read_long, single_column
from ..reading.shifts import Timeline
from ..tools.linalg import Array
from ..tools.messages import listing
from .policy import imputed, require_staggered

#: Nothing here grows with the square of the periods, so long daily panels are fine.
MOST_PERIODS = 100_000


@dataclass(frozen=True)
class Columns:
    """The options that name columns."""

    unit: Any
    time: Any
    cluster: Any
    weights: Any
    absorb: tuple[tuple[Any, ...], ...]
    subset: Any
    instruments: tuple[str, ...]
    impute: str | None


@dataclass(frozen=True)
class Grid:
    """Units × periods arrays, NaN or -1 where missing. Absent periods are empty columns."""

    units: pd.Index
    #: Each column's label, or None for a period that no unit has.
    periods: pd.Index
    #: The cells that have a row and are in the subset.
    wanted: Array
    policy: Array
    outcome: dict[str, Array]
    controls: dict[str, Array]
    proxies: dict[str, Array]
    instruments: dict[str, Array]
    weights: Array | None
    #: Codes and labels of the cluster and the absorbed columns, by name.
    groups: dict[Any, tuple[Array, pd.Index]]
    n_unlabelled: int
    calendar: Calendar
    notices: tuple[Notice, ...]


def read_grid(
    formula: Formula, table: Table, columns: Columns, namespace: Mapping[str, Any]
) -> Grid:
    """Read one frame through the input path that all estimators share."""
    if table.is_dask:
        raise InputError("proxy_event_study works in memory. Pass data.compute().")
    if any(variable.period is not None for variable in formula.variables()):
        raise InputError("A proxy varies over time, so at() does not apply to it.")
    keys = table.keys(columns.unit, columns.time)
    grouping = [table.require("absorb", name) for term in columns.absorb for name in term]
    grouping += [] if columns.cluster is None else [table.require("cluster", columns.cluster)]
    named = grouping + (
        [] if columns.weights is None else [table.require("weights", columns.weights)]
    )
    named += [table.require("instruments", name) for name in columns.instruments]
    subset = (
        bind(columns.subset, table.names, namespace) if isinstance(columns.subset, str) else None
    )
    long = read_long(
        formula,
        table,
        keys,
        named + list(subset.columns if subset else ()),
        namespace,
        MOST_PERIODS,
    )
    (rows,), calendar = long.rows.items, long.calendar
    limits.check_width(
        1, regressors.width(formula.covariates + formula.baseline, long.levels), "controls"
    )

    layout, steps = rows.keys.layout(calendar), calendar.grid()
    notices = [*long.notices, *calendar.notices]
    if (steps != calendar.steps()).any():
        notices += calendar.spacing_notices()
    periods = calendar.labels
    if steps[-1] >= len(steps):
        limits.check_density(len(layout.units), steps[-1] + 1, len(rows.frame), *keys)
        spread = np.full((len(layout.units), steps[-1] + 1), -1)
        spread[:, steps] = layout.wide(np.arange(len(rows.frame)), -1)
        layout = Layout(layout.units, spread.shape[1], spread, balanced=False)
        periods = pd.Index(
            pd.Series(list(periods), steps, dtype=object).reindex(range(steps[-1] + 1))
        )

    if subset and (subset.shifts or subset.may_read_order):
        chosen = Timeline(rows.frame, rows.keys, calendar).evaluate(subset)
    else:
        chosen = subset(rows.frame) if subset else _aligned(columns.subset, table.index)
    wanted = layout.wide(_subset(chosen, len(rows.frame)), False)
    weights = None
    if columns.weights is not None:
        weights = layout.wide(cells.numbers(rows.frame[columns.weights], columns.weights))
        if (weights < 0).any():
            raise InputError(
                f"The weights {columns.weights!r} are negative in units "
                f"{listing(layout.units[(weights < 0).any(axis=1)])}. Weights must be zero or more."
            )

    def expanded(terms: Any) -> dict[str, Array]:
        found = regressors.expand(terms, rows.values, long.levels)
        return {name: layout.wide(values) for name, values in found.items()}

    if any(variable in long.levels for variable in variables_of(formula.baseline)):
        raise InputError("A proxy after '|' must be numeric. For fixed effects, use absorb=.")
    groups = {name: cells.labels(rows.frame[name]) for name in grouping}
    policy = _policy(formula, rows.treatment, layout, calendar, steps)
    return Grid(
        units=layout.units.rename(keys[0]),
        periods=periods,
        wanted=wanted,
        policy=imputed(policy, columns.impute) if columns.impute else policy,
        instruments={
            name: layout.wide(cells.numbers(rows.frame[name], name)) for name in columns.instruments
        },
        outcome={formula.outcome.name: layout.wide(rows.outcome)},
        controls=expanded(formula.covariates),
        proxies=expanded(formula.baseline),
        weights=weights,
        groups={name: (layout.wide(codes, -1), labels) for name, (codes, labels) in groups.items()},
        n_unlabelled=len(rows.keys.unplaced(calendar)),
        calendar=calendar,
        notices=tuple(notices),
    )


def widest_window(grid: Grid, kind: str) -> tuple[int, int]:
    """The event times that any adopter has ("max") or that all have, less one for each end bin."""
    require_staggered(grid.policy, f"window={kind!r}")
    starts = np.diff(grid.policy, axis=1, prepend=np.nan) == 1
    present = grid.wanted & np.isfinite(
        [*grid.outcome.values(), *grid.controls.values(), *grid.proxies.values()]
    ).all(axis=0)
    adopters = starts.any(axis=1) & present.any(axis=1)
    event = np.where(present, np.arange(present.shape[1]) - starts.argmax(axis=1)[:, None], np.nan)[
        adopters
    ]
    if not len(event):
        raise InputError(f"window={kind!r} needs units that are seen to adopt the policy.")
    first, last = np.nanmin(event, axis=1), np.nanmax(event, axis=1)
    ends = (first.min(), last.max()) if kind == "max" else (first.max(), last.min())
    if ends[0] > -2 or ends[1] < 1:
        raise InputError(
            f"window={kind!r} leaves only the event times {ends[0]:.0f} to {ends[1]:.0f}, too few "
            "for a window and its end bins. Leave out the earliest or latest adopters, or give a "
            "window."
        )
    return int(ends[0]) + 1, int(ends[1]) - 1


def _policy(
    formula: Formula, column: pd.Series, layout: Layout, calendar: Calendar, steps: Array
) -> Array:
    name = formula.treatment.name
    if not formula.dated:
        return layout.wide(cells.status(column, name).astype(float))
    codes, dates = timing.dates_in(column)
    if (steps == calendar.steps()).all():  # A date in a gap keeps its place on the grid.
        first = np.minimum(calendar.first_step(list(dates), name), layout.n_periods)
    else:
        first = calendar.first_treated(list(dates), name)
    wide = layout.wide(codes, -2)
    start = timing.from_dates(wide, first, name, layout.units, layout.n_periods).cohort
    return (np.arange(layout.n_periods) >= start[:, None]).astype(float)


def _aligned(chosen: Any, index: pd.Index | None) -> Any:
    """Flags are matched to rows by position, so a Series must be in the data's order."""
    indexed = isinstance(chosen, pd.Series) and index is not None
    if indexed and not chosen.index.equals(index):
        raise InputError(
            "subset has a different index from the data. Add it as a column, and name it."
        )
    return chosen


def _subset(chosen: Any, n_rows: int) -> Array:
    if chosen is None:
        return np.ones(n_rows, dtype=bool)
    if np.ndim(chosen) != 1 or len(chosen) != n_rows:
        raise InputError("subset must be a column name, an expression, or one flag for each row.")
    flags = cells.status(single_column(pd.Series(chosen), "subset"), "subset")
    if not np.isin(flags, (0, 1)).all():
        raise InputError("subset must be true or false in every row, as 'year >= 1990' is.")
    return flags == 1

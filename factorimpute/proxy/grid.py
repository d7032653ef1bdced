"""A frame's variables on a units × periods grid, on which a shift is a step in time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..exceptions import InputError, InputWarning, Notice
from ..panel import limits
from ..reading.columns import cells
from ..reading.columns.frames import Table
from ..reading.columns.layout import Keys, Layout
from ..reading.columns.rows import Long, Rows, read_long
from ..reading.individuals.collapse import mixed_treatment, split_group, treatment_codes
from ..reading.individuals.people import distinct_rows
from ..reading.periods.calendar import Calendar
from ..reading.terms import regressors
from ..reading.terms.expressions import bind, compares, shifts
from ..reading.terms.formula import Formula, variables_of
from ..reading.terms.shifts import Timeline, evaluate
from ..reading.units import timing
from ..reading.units.weights import named_cells, negative_weights
from ..tools.linalg import Array
from ..tools.messages import count
from .terms import held

#: Nothing here grows with the square of the periods, so long daily panels are fine.
MOST_PERIODS = 100_000


class RowPositions(NamedTuple):
    """Each array has an entry for each row that has a unit and a period."""

    rows: Array
    unit: Array
    period: Array
    units: pd.Index
    periods: pd.Index

    @classmethod
    def of(cls, keys: Keys, calendar: Calendar, periods: pd.Index) -> Self:
        """The grid's `periods` include those that no unit has."""
        unit, units, period = keys.positions(calendar)
        steps = calendar.grid()
        limits.check_density(len(units), len(periods), len(unit), keys.unit.name, keys.time.name)
        rows = np.flatnonzero((unit >= 0) & (period >= 0))
        return cls(rows, unit[rows], steps[period[rows]], units, periods)

    @property
    def cell(self) -> Array:
        """Each row's position on the flattened grid."""
        return self.unit * len(self.periods) + self.period

    def one_in_each(self, codes: Array, used: Array) -> tuple[Layout, str]:
        """A layout of one row for each cell, and words for any cells whose codes differ.

        `codes` and `used` have an entry for each of the frame's rows. A row that is not used counts
        only in a cell that has no other, and one with the code -1 is the last resort.
        """
        cell = self.cell
        codes = codes[self.rows]
        n_periods = len(self.periods)
        used = used[self.rows] & (codes >= 0)
        counts = used | (np.bincount(cell, used) == 0)[cell]
        shown = distinct_rows(cell, np.where(counts, codes, -1))
        layout = np.full(len(self.units) * n_periods, -1)
        layout[cell] = self.rows
        layout[cell[shown]] = self.rows[shown]
        mixed = np.sort(cell[shown][pd.Index(cell[shown]).duplicated()])
        unit, period = np.divmod(mixed, n_periods)
        grid = Layout(self.units, n_periods, layout.reshape(-1, n_periods), False)
        return grid, named_cells(self.units[unit], self.periods[period]) if len(mixed) else ""


@dataclass(frozen=True)
class ProxyOptions:
    """The options of `proxy_event_study` that turn a frame into regression rows."""

    unit: Any
    time: Any
    cluster: tuple[Any, ...]
    weights: Any
    absorb: tuple[tuple[Any, ...], ...]
    subset: Any
    instruments: tuple[str, ...]
    impute: str | None
    #: Whether a unit may have many rows in a period.
    individuals: bool
    effects: str
    difference: bool
    hold_policy: bool | str
    cov_type: str
    missing: str

    @property
    def own_effects(self) -> list[str]:
        """Which of "unit" and "period" have fixed effects. Differencing removes the units'."""
        in_levels = {"twoway": ["unit", "period"], "unit": ["unit"], "time": ["period"], "none": []}
        return [name for name in in_levels[self.effects] if name == "period" or not self.difference]


@dataclass(frozen=True)
class Grid:
    """Units × periods arrays, NaN or -1 where missing. Absent periods are empty columns.

    With `places`, the rows are individuals. Every array but `policy` then has one entry for each.
    """

    units: pd.Index
    #: Each column's label, or None for a period that no unit has.
    periods: pd.Index
    #: The cells that have a row and are in the subset.
    wanted: Array
    policy: Array
    #: Under cohort(), each unit's first treated column. It may lie off the grid, and never is inf.
    adoption: Array | None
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
    places: RowPositions | None
    #: Flags the individuals whose own row lacks the policy.
    without_policy: Any

    def spread(self, by_cell: Array) -> Array:
        """Units × periods values, in the shape of the variables."""
        return by_cell if self.places is None else by_cell[self.places.unit, self.places.period]

    def cells_of(self, flags: Array) -> tuple[Array, ...]:
        """The unit and the period of each flagged entry of the variables."""
        if self.places is None:
            return np.nonzero(flags)
        return self.places.unit[flags], self.places.period[flags]

    def count(self, flags: Array) -> Array:
        """Units × periods: the number of flagged rows."""
        if self.places is None:
            return flags
        counts = np.bincount(self.places.cell[flags], minlength=self.policy.size)
        return counts.reshape(self.policy.shape)


def read_grid(
    formula: Formula, table: Table, options: ProxyOptions, namespace: Mapping[str, Any]
) -> Grid:
    """Read one frame through the input path that all estimators share."""
    if table.is_dask:
        raise InputError("proxy_event_study works in memory. Pass data.compute().")
    if any(variable.period is not None for variable in formula.variables()):
        raise InputError("A proxy varies over time, so at() does not apply to it.")
    keys = table.keys(options.unit, options.time)
    grouping = [table.require("absorb", name) for term in options.absorb for name in term]
    grouping += [table.require("cluster", name) for name in options.cluster]
    named = list(grouping)
    named += [] if options.weights is None else [table.require("weights", options.weights)]
    named += [table.require("instruments", name) for name in options.instruments]
    subset = None
    if isinstance(options.subset, str):
        subset = bind(options.subset, table.names, namespace, keys[1])
    named += list(subset.columns if subset else ())
    individuals = options.individuals and _has_repeats(table, keys)
    long = read_long(
        formula, table, keys, named, namespace, MOST_PERIODS, individuals=individuals, batched=False
    )
    (rows,), calendar = long.rows.items, long.calendar
    _require_no_lagged_outcome(formula, long)
    limits.check_width(
        1, regressors.width(formula.covariates + formula.baseline, long.levels), "controls"
    )

    steps = calendar.grid()
    notices = [*calendar.notices]
    if (steps != calendar.steps()).any():
        notices += calendar.spacing_notices()
    periods = calendar.labels
    if steps[-1] >= len(steps):
        every = pd.Series(list(periods), steps, dtype=object).reindex(range(steps[-1] + 1))
        periods = pd.Index(every)
    groups = {name: cells.labels(rows.frame[name]) for name in grouping}
    places = RowPositions.of(rows.keys, calendar, periods) if individuals else None
    if subset:
        timed = (subset.shifts or subset.may_read_order) and not individuals
        timeline = Timeline(rows.frame, rows.keys, calendar) if timed else None
        chosen = evaluate(subset, rows.frame, timeline)
        if not subset.bare and isinstance(chosen, pd.Series) and chosen.dtype == "boolean":
            if n_null := int(chosen.isna().sum()):
                finding = f"subset is null in {count(n_null, 'row')}, which it does not choose."
                advice = "Say what is meant for them with notna() or isna()."
                notices.append(Notice(InputWarning, "missing value filled", finding, advice))
            chosen = chosen.fillna(False)
    else:
        chosen = _aligned(options.subset, table.index)
    if subset.row_arrays(len(rows.frame)) if subset else chosen is not None:
        table.require_fixed_order("An array in subset", rows.frame)
    chosen = _subset(chosen, len(rows.frame))
    weights = None
    if options.weights is not None:
        weights = cells.numbers(rows.frame[options.weights], options.weights)
    if places is None:
        layout = _layout(rows, calendar)
    else:
        used = chosen & np.isfinite(rows.outcome) & (True if weights is None else weights > 0)
        # A row shows each cell's policy, which its individuals must share, as they must a cluster.
        layout, mixed = places.one_in_each(treatment_codes(formula, rows.treatment), used)
        if mixed:
            raise mixed_treatment(formula, mixed)
        for cluster in options.cluster:
            if split := places.one_in_each(groups[cluster][0], used)[1]:
                raise split_group(cluster, split)

    def place(values: Array, absent: Any = np.nan) -> Array:
        return layout.wide(values, absent) if places is None else values[places.rows]

    wanted = place(chosen, False)
    weights = None if weights is None else place(weights)

    def expanded(terms: Any) -> dict[str, Array]:
        by_name = regressors.expand(terms, rows.values, long.levels)
        return {name: place(values) for name, values in by_name.items()}

    if any(variable in long.levels for variable in variables_of(formula.baseline)):
        raise InputError("A proxy after '|' must be numeric. For fixed effects, use absorb=.")
    name = formula.treatment.name
    adoption = None
    if formula.dated:
        adoption = _adoption(name, rows.treatment, layout, calendar)
        policy = 1.0 * (np.arange(layout.n_periods) >= adoption[:, None])
    else:
        policy = layout.wide(cells.status(rows.treatment, name).astype(float))
    never = _never_by_comparison(formula, policy, long.null_means_never)
    policy = np.where(never[:, None], 0.0, policy)
    if options.impute in ("stag", "instag"):
        _require_staggered(policy, f"impute={options.impute!r}")
    grid = Grid(
        units=layout.units.rename(keys[0]),
        periods=periods,
        wanted=wanted,
        policy=held(policy, options.impute) if options.impute else policy,
        adoption=adoption,
        instruments={
            name: place(cells.numbers(rows.frame[name], name)) for name in options.instruments
        },
        outcome={formula.outcome.name: place(rows.outcome)},
        controls=expanded(formula.covariates),
        proxies=expanded(formula.baseline),
        weights=weights,
        groups={name: (place(codes, -1), labels) for name, (codes, labels) in groups.items()},
        n_unlabelled=len(rows.keys.unplaced(calendar)),
        calendar=calendar,
        notices=tuple(notices),
        places=places,
        without_policy=places is not None
        and not options.impute
        and (place(treatment_codes(formula, rows.treatment)) < 0) & ~never[places.unit],
    )
    if weights is not None and (weights < 0).any():
        unit, period = np.nonzero(grid.count(weights < 0))
        raise negative_weights(options.weights, grid.units[unit], periods[period])
    return grid


def _require_no_lagged_outcome(formula: Formula, long: Long) -> None:
    """The policy moves such a term, so its coefficient would take over part of the effect."""
    outcome = long.sources[formula.outcome]
    for term in variables_of(formula.covariates + formula.baseline):
        if outcome <= long.sources[term] and shifts(term.code, outcome):
            raise InputError(
                f"The term {term.name!r} is made from the outcome in other periods. The policy "
                "moves it, so it would take over part of the effect. Leave it out: the "
                "coefficients by event time already show how the effect builds up."
            )


def _never_by_comparison(formula: Formula, policy: Array, of_times: bool) -> Array:
    """Flag the units that lack a policy such as I(event_time >= 0) because they never adopt.

    As in `fimp`, that is so if the policy is a comparison `of_times`, or no other unit is never
    treated.
    """
    blank = np.isnan(policy).all(axis=1)
    has_controls = (~blank & ~np.nan_to_num(policy).any(axis=1)).any()
    return np.asarray(blank & (of_times or compares(formula.treatment.code) and not has_controls))


def _has_repeats(table: Table, keys: tuple[Any, Any]) -> bool:
    """Cross-sections with one row in each cell are a panel."""
    return bool(table.read(keys, keys[0]).items[0].dropna().duplicated().any())


def _layout(rows: Rows, calendar: Calendar) -> Layout:
    """With an empty column for each period that no unit has."""
    layout = rows.keys.layout(calendar)
    steps = calendar.grid()
    n_rows = len(rows.frame)
    if steps[-1] < len(steps):
        return layout
    names = rows.keys.unit.name, rows.keys.time.name
    limits.check_density(len(layout.units), steps[-1] + 1, n_rows, *names)
    spread = np.full((len(layout.units), steps[-1] + 1), -1)
    spread[:, steps] = layout.wide(np.arange(n_rows), -1)
    return Layout(layout.units, spread.shape[1], spread, balanced=False)


def widest_window(grid: Grid, kind: str) -> tuple[int, int]:
    """The event times that any adopter has ("max") or that all have, less one for each end bin."""
    _require_staggered(grid.policy, f"window={kind!r}")
    starts = np.diff(grid.policy, axis=1, prepend=np.nan) == 1
    present = grid.wanted & np.isfinite(
        [*grid.outcome.values(), *grid.controls.values(), *grid.proxies.values()]
    ).all(axis=0)
    present = grid.count(present) > 0
    adopters = starts.any(axis=1) & present.any(axis=1)
    event = np.arange(present.shape[1]) - starts.argmax(axis=1)[:, None]
    event = np.where(present, event, np.nan)[adopters]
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


def _adoption(name: str, column: pd.Series, layout: Layout, calendar: Calendar) -> Array:
    codes, found = timing.dates_in(column)
    first = calendar.first_step(list(found), name)
    steps = calendar.steps()
    if (calendar.grid() != steps).any():  # Within the sample, event time counts observed periods.
        inside = calendar.first_treated(list(found), name)
        after = np.where(inside == len(steps), np.maximum(np.floor(first - steps[-1]) - 1, 0), 0)
        first = np.where(first < 0, first, inside + after)
    starts, order = np.unique(np.append(first, np.inf), return_inverse=True)
    wide = layout.wide(codes, -2)
    return starts[timing.from_dates(wide, order[:-1], name, layout.units, order[-1])]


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
    flags = cells.status(pd.Series(chosen), "subset")
    if not np.isin(flags, (0, 1)).all():
        raise InputError("subset must be true or false in every row, as 'year >= 1990' is.")
    return flags == 1


def _require_staggered(policy: Array, option: str) -> None:
    """Refuse units × periods values unless they are binary and never fall."""
    binary = np.isin(policy[np.isfinite(policy)], (0, 1)).all()
    if not binary or (policy < np.fmax.accumulate(policy, axis=1)).any():
        raise InputError(
            f"{option} needs a 0/1 policy that stays on. For any other, use impute='nuchange' and "
            "a window of your own."
        )

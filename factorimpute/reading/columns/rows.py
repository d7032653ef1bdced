"""The first step of every estimator: named columns, evaluated, with their calendar."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...panel import limits
from ...panel.partitions import Batches, Partitions
from ...tools.linalg import Array
from ...tools.messages import listing
from ..periods.calendar import Calendar, marks_never
from ..terms import regressors
from ..terms.expressions import Categories, Expression, bind, compares, missing_rows
from ..terms.formula import Formula, Variable, variables_of
from ..terms.shifts import Timeline, evaluate, no_history, take
from . import cells
from .frames import Table
from .layout import DuplicateRows, Keys

#: Individuals are read this many at a time, so that their columns stay in the processor's cache.
_BATCH_ROWS = 2**17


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
    #: For the outcome and each covariate, the periods in which some unit has a value.
    seen: dict[str, Array]
    levels: regressors.Levels
    #: The columns of the data that each variable is made from.
    sources: dict[Variable, set[str]]
    #: Whether the treatment has nulls and compares times, so that a null is a date that never came.
    null_means_never: bool

    @property
    def usable(self) -> Array:
        """The periods in which no variable is missing for everyone."""
        return reduce(np.intersect1d, self.seen.values())


def read_long(
    formula: Formula,
    table: Table,
    keys: tuple[Any, Any],
    other_columns: list[Any],
    namespace: Mapping[str, Any],
    most_periods: int = limits.PERIODS,
    needs_status: bool = False,
    individuals: bool = False,
    batched: bool = True,
) -> Long:
    """Read and evaluate what the formula and the options name.

    With `needs_status`, a period in which no unit has a treatment status is not usable. With
    `individuals`, a unit may have many rows in a period, which come in batches if `batched`.
    """
    unit, time = keys
    bound = {
        v: bind(v.code, table.names, namespace, time if v == formula.treatment else None)
        for v in formula.variables()
    }
    used = [column for expression in bound.values() for column in expression.columns]
    table.outside_names |= {k: v for e in bound.values() for k, v in e.names.items()}
    frames = table.read([unit, time, *used, *other_columns], unit)
    if not frames.in_memory:
        from .distributed import require_row_wise

        require_row_wise(frames, bound.values())
    elif any(e.row_arrays(len(frames.items[0])) for e in bound.values()):
        table.require_fixed_order("An array in the formula", frames.items[0])
    for name in bound[formula.treatment].dates:
        _require_a_date(frames if individuals else frames.with_whole_units(), unit, name)
    timed = None
    if any(
        e.shifts or (e.may_read_order and frames.in_memory and not individuals)
        for e in bound.values()
    ):
        frames = frames.with_whole_units()
        times, declared = frames.sum(lambda f: _times(most_periods, Keys(f[unit], f[time])))
        timed = _calendar(time, times, declared, most_periods)
    try:
        evaluated = frames.map(partial(_evaluate, bound, keys, timed))
        if individuals and frames.in_memory and batched:
            evaluated = _in_batches(*evaluated.items[0])
        coded = _coded(formula, bound, table, frames) if len(evaluated.items) > 1 else set()
        rows = evaluated.map(partial(_classify, formula, bound, coded))
        survey: _Survey = rows.sum(partial(_survey, formula, most_periods, needs_status))
    except DuplicateRows as error:
        if not individuals:
            raise
        raise no_history() from error
    calendar = timed or _calendar(time, survey.times, survey.declared, most_periods)
    seen = {
        name: np.setdiff1d(calendar.periods_of(list(times)), [-1])
        for name, times in survey.observed.items()
    }
    for name, periods in seen.items():
        if not len(periods):
            roles = {formula.outcome.name: "outcome", formula.treatment.name: "treatment"}
            what = roles.get(name, "covariate")
            raise InputError(f"The {what} {name!r} is missing or infinite in every row.")
    calendar = replace(calendar, never_marked=bool(survey.never_marked))
    sources = {variable: set(expression.columns) for variable, expression in bound.items()}
    levels = regressors.settle_levels(survey.levels)
    open_ended = bool(survey.null_statuses) and compares(formula.treatment.code)
    never = open_ended and _are_times(bound[formula.treatment].columns, calendar, rows)
    return Long(rows, unit, calendar, seen, levels, sources, never)


def _require_a_date(frames: Partitions[pd.DataFrame], unit: Any, name: str) -> None:
    """Refuse a column whose nulls would mean never, if it may be no date of adoption."""
    if changed := frames.sum(partial(_first_values, unit, name), _changed_beside_nulls):
        column = name if name.isidentifier() else f"Q({name!r})"
        raise InputError(
            f"The treatment compares {name!r} with the time. That column has missing values, "
            f"and changes within some units ({listing(changed)}), so a missing one may mean "
            f"'not treated' or 'unknown'. For the first, write {column}.fillna(value), with a "
            "value that makes the comparison false, such as a date after the sample. For the "
            f"second, write np.where({column}.notna(), the comparison, np.nan)."
        )


def _first_values(unit: Any, name: str, frame: pd.DataFrame) -> tuple[int, list[pd.DataFrame]]:
    """A column's number of nulls, and up to two of its values for each unit."""
    missing = missing_rows(frame[name])
    pairs = pd.DataFrame({"unit": frame[unit], "value": frame[name]})[~missing].dropna()
    return int(missing.sum()), [pairs.drop_duplicates().groupby("unit", observed=True).head(2)]


def _changed_beside_nulls(sums: tuple[int, list[pd.DataFrame]]) -> list[Any]:
    """The units in which the column changes, as a wage does but no date of adoption."""
    n_missing, parts = sums
    units = pd.concat(parts).drop_duplicates()["unit"]
    return units[units.duplicated()].unique().tolist() if n_missing else []


def is_status(
    formula: Formula, table: Table, keys: tuple[Any, Any], namespace: Mapping[str, Any], term: str
) -> bool:
    """Whether a term is 0 or 1, and differs both within some unit and within some period."""
    alone = replace(formula, treatment=Variable(term, term), covariates=(), baseline=())
    expression = bind(term, table.names, namespace)
    try:
        long = read_long(alone, table, keys, [], namespace, individuals=not expression.shifts)
        by_value = long.rows.sum(partial(_keys_by_status, term))
    except InputError:
        return False
    return by_value.keys() == {0, 1} and all(map(set.intersection, by_value[0], by_value[1]))


def _keys_by_status(term: str, rows: Rows) -> dict[float, tuple[set[Any], set[Any]]]:
    """For 0, for 1 and under -1 for any other value: the units and the periods that have it."""
    status = cells.status(rows.treatment, term).astype(float)
    status[~(np.isin(status, [0, 1]) | np.isnan(status))] = -1
    return {
        value: (set(rows.keys.unit[status == value]), set(rows.keys.time[status == value]))
        for value in (-1, 0, 1)
        if value in status
    }


def _are_times(columns: tuple[str, ...], calendar: Calendar, rows: Partitions[Rows]) -> bool:
    """Whether some columns move alike in all units, as years, event times and adoption dates do.

    A dose moves in some units only, and a flag for the later periods moves only once.
    """
    steps = pd.concat(rows.sum(partial(_extreme_steps, columns, calendar))).groupby(level=0)
    least, most = steps.min(), steps.max()
    alike = np.allclose(least, most, rtol=1e-3, atol=0, equal_nan=True)
    return alike and bool((most.abs() > 0).any(axis=1).sum() > 1)


def _extreme_steps(columns: tuple[str, ...], calendar: Calendar, rows: Rows) -> list[pd.DataFrame]:
    """By period: each column's least change within a unit since the period before, and its most."""
    unit, _, period = rows.keys.positions(calendar)
    order = np.lexsort((period, unit))
    order = order[(unit[order] >= 0) & (period[order] >= 0)]
    follows = (np.diff(unit[order]) == 0) & (np.diff(period[order]) == 1)
    steps = {}
    for name in columns:
        numbers = cells.numbers(pd.to_numeric(rows.frame[name], errors="coerce"), name)
        steps[name] = np.diff(numbers[order])[follows]
    by_period = pd.DataFrame(steps).groupby(period[order][1:][follows])
    return [by_period.min(), by_period.max()]


def _calendar(name: Any, times: set[Any], declared: set[Any], most_periods: int) -> Calendar:
    limits.check_periods(len(times), name, most_periods)
    if not times:
        raise InputError(f"The data have no rows with a period in {name!r}.")
    return Calendar.read(name, cells.in_order(times), max(declared, key=len))


def _evaluate(
    bound: dict[Variable, Expression],
    names: tuple[Any, Any],
    calendar: Calendar | None,
    frame: pd.DataFrame,
) -> tuple[pd.DataFrame, Keys, dict[Variable, Any]]:
    keys = Keys(frame[names[0]], frame[names[1]])
    timeline = Timeline(frame, keys, calendar) if calendar and len(frame) else None
    return frame, keys, {v: evaluate(e, frame, timeline) for v, e in bound.items()}


def _in_batches(frame: pd.DataFrame, keys: Keys, values: dict[Variable, Any]) -> Partitions[Any]:
    """Terms such as splines need every row, so the rows are cut up only after evaluation."""

    def batch(start: int) -> tuple[pd.DataFrame, Keys, dict[Variable, Any]]:
        rows = slice(start, start + _BATCH_ROWS)
        own = Keys(take(keys.unit, rows), take(keys.time, rows))
        taken = {variable: take(value, rows) for variable, value in values.items()}
        return take(frame, rows), own, taken

    return Batches[int](list(range(0, max(len(frame), 1), _BATCH_ROWS))).map(batch)


def _coded(
    formula: Formula, bound: dict[Variable, Expression], table: Table, frames: Partitions[Any]
) -> set[Variable]:
    """The variables that hold codes such as "01", which some pieces of the data may not show."""
    bare = [v for v in variables_of(formula.covariates + formula.baseline) if bound[v].bare]
    texts = {v: bound[v].columns[0] for v in bare if table.may_hold_text(bound[v].columns[0])}
    if not texts:
        return set()
    return frames.sum(lambda f: {v for v, name in texts.items() if cells.holds_codes(f[name])})


def _classify(
    formula: Formula,
    bound: dict[Variable, Expression],
    coded: set[Variable],
    evaluated: tuple[pd.DataFrame, Keys, dict[Variable, Any]],
) -> Rows:
    frame, keys, by_variable = evaluated
    for variable in (formula.outcome, formula.treatment):
        if not isinstance(by_variable[variable], pd.Series):
            raise InputError(
                f"{variable.name!r} must be a single column here, without C() or a basis."
            )
    outcome, treatment = by_variable[formula.outcome], by_variable[formula.treatment]
    numbers = cells.numbers(outcome, formula.outcome.name)
    finite = np.isfinite(numbers)
    by_variable = by_variable | {v: Categories(by_variable[v]) for v in coded}
    # A flag that stands alone is its own dummy, and so keeps its name.
    terms = formula.covariates + formula.baseline
    interacted = variables_of(tuple(term for term in terms if len(term) > 1))
    values = {
        v: regressors.classify(by_variable[v], bound[v], flags_as_levels=v in interacted)
        for v in variables_of(terms)
    }
    return Rows(frame, keys, numbers, None if finite.all() else finite, treatment, values)


class _Survey(NamedTuple):
    """Addable facts about the rows."""

    times: set[Any]
    declared: set[tuple[Any, ...]]
    #: The times at which the outcome, and each covariate, has a value.
    observed: dict[str, set[Any]]
    levels: dict[Variable, set[Any]]
    never_marked: int
    null_statuses: int


def _times(most_periods: int, keys: Keys) -> tuple[set[Any], set[tuple[Any, ...]]]:
    times, kind = keys.times(), keys.time.dtype
    limits.check_periods(len(times), keys.time.name, most_periods)
    ordered = isinstance(kind, pd.CategoricalDtype) and kind.ordered
    return set(times), {tuple(kind.categories) if ordered else ()}


def _survey(formula: Formula, most_periods: int, needs_status: bool, rows: Rows) -> _Survey:
    times, declared = _times(most_periods, rows.keys)
    present = {formula.outcome.name: rows.observed} | {
        v.name: regressors.present(rows.values[v]) for v in variables_of(formula.covariates)
    }
    if needs_status:
        name = formula.treatment.name
        present[name] = ~np.isnan(cells.status(rows.treatment, name))
    observed = {
        name: times if flags is None or flags.all() else set(rows.keys.times(flags))
        for name, flags in present.items()
    }
    marked = False
    if formula.dated:
        used = rows.treatment if rows.observed is None else rows.treatment[rows.observed]
        marked = used.hasnans or any(map(marks_never, cells.distinct(used)[1]))
    levels = regressors.found_levels(rows.values)
    return _Survey(times, declared, observed, levels, int(marked), int(rows.treatment.hasnans))

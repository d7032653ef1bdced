"""One partition of long rows as unit-level arrays, with each unit's first fault."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..tools.linalg import Array
from ..tools.messages import count, listing
from . import cells, regressors, timing
from .calendar import Calendar
from .formula import Formula, Variable, variables_of
from .layout import Layout, changes_within_rows
from .regions import Regions
from .regressors import Coded
from .rows import Rows


@dataclass(frozen=True)
class Recipe:
    """What every partition needs to know to widen its rows in the same way."""

    formula: Formula
    calendar: Calendar
    #: The periods of `calendar` that have outcomes.
    kept: Array
    levels: regressors.Levels
    #: The period of `calendar` at which each baseline variable is read.
    read_at: dict[Variable, int]
    cluster: Any
    weights: Any
    anticipation: int
    #: Whether a faulty cell costs only itself, and whether treatment may switch off.
    keep: bool
    reversible: bool
    regions: Regions | None


class Census(NamedTuple):
    """Addable facts about the units, from which the sample is chosen."""

    #: The number of units by (cohort, first faulty period).
    units: dict[tuple[int, int], int]
    switches: int
    #: The number of treated units whose status is missing somewhere.
    blanks: int
    #: For each period, the number of units that lack a row or a value in it.
    lacking: Array
    #: The units in which treatment switches off, and those whose adoption date lies in a gap.
    reversing: int
    hidden: int
    empty_rows: int
    unlabelled_rows: int
    #: Baseline variables that vary over time.
    varying: set[str]
    #: Never-treated units that adopt so soon after the sample that they anticipate within it.
    anticipating: int
    #: The names of the covariate and baseline columns.
    names: set[tuple[tuple[str, ...], tuple[str, ...]]]


class Faults:
    """The first period in which each unit cannot be used, and why."""

    def __init__(self, n_units: int, n_periods: int, keep: bool) -> None:
        self.keep = keep
        self.period = np.full(n_units, n_periods, dtype=np.int16)
        self.code = np.zeros(n_units, dtype=np.int16)
        self.reasons = [""]
        #: Units × periods flags of the faulty cells, if there are any.
        self.cells: Array | None = None

    def record(self, bad: Any, reason: str) -> None:
        """Note units × periods flags, or unit flags, which count against the first period."""
        if bad is None or not bad.any():
            return
        if bad.ndim == 2:
            self.cells = bad if self.cells is None else self.cells | bad
            if self.keep:
                return
        first = timing.first_true(bad) if bad.ndim == 2 else np.where(bad, 0, self.period)
        earlier = first < self.period
        self.period[earlier], self.code[earlier] = first[earlier], len(self.reasons)
        self.reasons.append(reason)

    def record_for_unit(self, bad: Array, reason: str) -> None:
        """Note the missing cells of a column for which one value a unit is enough, under `keep`."""
        self.record(bad.all(axis=1) if self.keep else bad, reason)

    def record_missing(self, values: Array, name: Any) -> None:
        """Note the cells that are not finite."""
        self.record(~np.isfinite(values), f"missing or infinite {name}")


@dataclass(frozen=True)
class Wide:
    """The units of one partition, complete or not."""

    units: pd.Index
    cohort: Array
    outcome: Array
    covariates: list[Array]
    baseline: list[Array]
    weights: Array | None
    clusters: Array | None
    #: Units × periods flags of treatment, if it may switch off.
    status: Array | None
    regions: Array | None
    faults: Faults
    census: Census


ZERO_WEIGHT = "zero weight"


def widen(recipe: Recipe, rows: Rows) -> Wide | None:
    """Reshape one partition, and find each unit's cohort and faults."""
    if not len(rows.frame):
        return None
    formula, full = recipe.formula, rows.keys.layout(recipe.calendar)
    layout = _restrict(full, recipe.kept)
    faults = Faults(len(layout.units), layout.n_periods, recipe.keep)
    weights = None if recipe.weights is None else _weights(recipe, rows, layout, faults)
    if not layout.balanced and layout.rows is not None:
        faults.record(layout.rows < 0, "no row for the period")
    outcome = layout.wide(rows.outcome)
    if rows.observed is not None:
        faults.record_missing(outcome, formula.outcome.name)
    adoption, anticipating = _timing(recipe, rows, layout)
    faults.record(adoption.unknown, f"missing {formula.treatment.name}")

    covariates = regressors.expand(formula.covariates, rows.values, recipe.levels)
    covariates = {name: layout.wide(column) for name, column in covariates.items()}
    baseline, varying = _baseline(recipe, rows, full, layout)
    for name, values in [*covariates.items(), *baseline.items()]:
        faults.record_missing(values, name)
    clusters = None if recipe.cluster is None else _clusters(recipe, rows, layout, faults)
    regions = None if recipe.regions is None else _regions(recipe.regions, rows, layout, faults)
    if recipe.keep and faults.cells is not None:
        faults.record(faults.cells.all(axis=1), "no complete row")

    unplaced = rows.keys.unplaced(recipe.calendar)
    n_empty = (
        int(rows.frame.iloc[unplaced].map(cells.is_missing).all(axis=1).sum())
        if len(unplaced)
        else 0
    )
    side = layout.n_periods + 1
    tally = np.bincount(adoption.cohort * side + faults.period)
    census = Census(
        units={divmod(int(cell), side): int(tally[cell]) for cell in np.flatnonzero(tally)},
        switches=int(adoption.switches),
        blanks=0
        if adoption.unknown is None
        else int(adoption.unknown[adoption.cohort < layout.n_periods].any(axis=1).sum()),
        lacking=np.zeros(layout.n_periods, int)
        if faults.cells is None
        else faults.cells.sum(axis=0),
        reversing=adoption.reversing,
        hidden=adoption.hidden,
        empty_rows=n_empty,
        unlabelled_rows=len(unplaced) - n_empty,
        varying=varying,
        anticipating=anticipating,
        names={(tuple(covariates), tuple(baseline))},
    )
    return Wide(
        units=layout.units,
        cohort=adoption.cohort.astype(np.int16),
        outcome=outcome,
        covariates=list(covariates.values()),
        baseline=list(baseline.values()),
        weights=weights,
        clusters=clusters,
        status=adoption.status,
        regions=regions,
        faults=faults,
        census=census,
    )


def _restrict(layout: Layout, kept: Array) -> Layout:
    if len(kept) == layout.n_periods:
        return layout
    rows = (
        layout.wide(np.arange(len(layout.units) * layout.n_periods))
        if layout.rows is None
        else layout.rows
    )
    rows = rows[:, kept]
    return Layout(layout.units, len(kept), rows, bool((rows >= 0).all()))


def _timing(recipe: Recipe, rows: Rows, layout: Layout) -> tuple[timing.Timing, int]:
    name = recipe.formula.treatment.name
    if not recipe.formula.dated:
        status = layout.wide(cells.status(rows.treatment, name))
        return timing.from_status(status, name, layout.units, recipe.reversible), 0
    calendar = recipe.calendar.select(recipe.kept)
    codes, dates = timing.dates_in(rows.treatment)
    codes = layout.wide(codes, -2)
    anticipating = 0
    if recipe.anticipation:
        soon = np.flatnonzero(calendar.just_after(list(dates), name, recipe.anticipation))
        anticipating = int(np.isin(codes.max(axis=1), soon).sum())
    first = calendar.first_treated(list(dates), name)
    return timing.from_dates(codes, first, name, layout.units, len(calendar)), anticipating


def _baseline(
    recipe: Recipe, rows: Rows, full: Layout, layout: Layout
) -> tuple[dict[str, Array], set[str]]:
    """The baseline columns, one value a unit, and the variables that vary over time."""
    picked: dict[Variable, regressors.Values] = {}
    varying = set()
    for variable in variables_of(recipe.formula.baseline):
        values, period = rows.values[variable], recipe.read_at[variable]
        at = full
        if recipe.keep and variable.period is None:  # Each unit's first row with a value.
            first = layout.wide(regressors.present(values), False).argmax(axis=1)[:, None]
            every = (
                layout.wide(np.arange(len(rows.frame)), -1) if layout.rows is None else layout.rows
            )
            at, period = Layout(layout.units, 1, np.take_along_axis(every, first, 1), False), 0
        if isinstance(values, Coded):
            picked[variable] = values._replace(codes=at.at(values.codes, period, -1))
            column = np.where(values.codes < 0, np.nan, values.codes)
        else:
            picked[variable] = np.array(at.at(values, period))
            column = values if values.ndim == 1 else values.sum(axis=1)
        if variable.period is None and _varies(layout.wide(column)):
            varying.add(variable.name)
    return regressors.expand(recipe.formula.baseline, picked, recipe.levels), varying


def _varies(wide: Array) -> bool:
    if not changes_within_rows(wide):
        return False
    return bool((np.fmax.reduce(wide, axis=1) > np.fmin.reduce(wide, axis=1)).any())


def _weights(recipe: Recipe, rows: Rows, layout: Layout, faults: Faults) -> Array:
    wide = layout.wide(cells.numbers(rows.frame[recipe.weights], recipe.weights))
    negative = (wide < 0).any(axis=1)
    if negative.any():
        raise InputError(
            f"The weights {recipe.weights!r} are negative in {count(negative.sum(), 'unit')} "
            f"({listing(layout.units[negative])}). Weights must be zero or more."
        )
    advice = "Use one period's value, such as data.groupby(unit)[weights].transform('first')."
    weights = timing.per_unit(wide, layout.units, f"The weight {recipe.weights!r}", advice)
    faults.record(weights == 0, ZERO_WEIGHT)
    present = True if layout.rows is None else layout.rows >= 0
    faults.record_for_unit(
        ~np.isfinite(wide) & (present | recipe.keep), f"missing or infinite {recipe.weights}"
    )
    return weights


def _clusters(recipe: Recipe, rows: Rows, layout: Layout, faults: Faults) -> Array:
    codes, labels = cells.labels(rows.frame[recipe.cluster])
    wide = layout.wide(codes, -1)
    advice = "Cluster on a grouping that units never leave."
    code = timing.per_unit(wide, layout.units, f"The cluster {recipe.cluster!r}", advice)
    faults.record_for_unit(wide < 0, f"missing {recipe.cluster}")
    return labels.to_numpy()[code] if len(labels) else code


def _regions(regions: Regions, rows: Rows, layout: Layout, faults: Faults) -> Array:
    wide, name = layout.wide(regions.codes(rows.frame), -1), regions.labels.name
    advice = "absorb= takes a characteristic that units never change."
    faults.record_for_unit(wide < 0, f"missing {name}")
    return timing.per_unit(wide, layout.units, repr(name), advice)

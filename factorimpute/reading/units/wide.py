"""One partition of long rows as unit-level arrays, with a mask of what cannot be used."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...tools.linalg import Array
from ...tools.messages import quoted
from ..columns import cells
from ..columns.layout import Layout, changes_within_rows
from ..columns.rows import Rows
from ..options import WideSettings
from ..terms import regressors
from ..terms.formula import Variable, variables_of
from ..terms.regressors import Coded, Values
from .findings import History, UnitCounts
from .regions import Regions
from .timing import Treatment, first_true, per_unit, read_dates, read_status
from .weights import ZERO_WEIGHT, mean_and_relative, negative_weights

#: So many units and periods show whether two columns are the same, at no cost to a large panel.
_GLANCE = np.s_[:200, :100]
#: A year of monthly data.
_LONGEST_LAG = 12
#: Two columns that move together at so many steps do not do so by chance.
_LEAST_MOVES = 15
#: A rounded copy that keeps so many steps is no dummy that happens to precede a large change.
_LEAST_STEPS = 5
TOO_LATE = "first treated after the last period used, but anticipating within it"


class Mask:
    """The units and the cells that cannot be used, and why. Marking them drops nothing."""

    def __init__(self, n_units: int, n_periods: int, keeps_gaps: bool) -> None:
        self._keeps_gaps = keeps_gaps
        #: The first period from which each unit is of no use, or the number of periods.
        self.period = np.full(n_units, n_periods, dtype=np.int16)
        #: The reason for that, as a position among the `reasons`.
        self.code = np.zeros(n_units, dtype=np.int16)
        self.reasons = [""]
        #: Units × periods flags of the faulty cells, if there are any.
        self.cells: Array | None = None

    def mark_units(self, flags: Any, reason: str, start: Array | int = 0) -> None:
        """From some period on. A unit keeps the reason for its earliest fault."""
        if flags.any():
            earlier = flags & (start < self.period)
            np.copyto(self.period, start, where=earlier, casting="unsafe")
            self.code[earlier] = len(self.reasons)
            self.reasons.append(reason)

    def mark_cells(self, flags: Array | None, reason: str) -> None:
        """Unless gaps are kept, a faulty cell costs its unit."""
        if flags is None or not flags.any():
            return
        self.cells = flags if self.cells is None else self.cells | flags
        if not self._keeps_gaps:
            self.mark_units(flags.any(axis=1), reason, first_true(flags))

    def mark_trait(self, missing: Array, reason: str) -> None:
        """The missing cells of a unit's fixed value. If gaps are kept, one cell of it is enough."""
        if self._keeps_gaps:
            self.mark_units(missing.all(axis=1), reason)
        else:
            self.mark_cells(missing, reason)

    def mark_missing(self, values: Array, name: Any) -> None:
        """The units, or the units × periods cells, whose values are not finite."""
        mark = self.mark_units if values.ndim == 1 else self.mark_cells
        mark(~np.isfinite(values), f"missing or infinite {name}")

    def tally(self, cohort: Array) -> dict[tuple[int, int], int]:
        """The number of units by (cohort, first faulty period)."""
        side = int(self.period.max(initial=0)) + 1
        counts = np.bincount(cohort.astype(np.intp) * side + self.period)
        return {divmod(int(cell), side): int(counts[cell]) for cell in np.flatnonzero(counts)}


@dataclass(frozen=True)
class Wide:
    """The units of one partition, complete or not."""

    units: pd.Index
    #: As in `Treatment`.
    cohort: Array
    onset: Array
    #: Units × periods flags, unless every cell has a row.
    has_row: Array | None
    outcome: Array
    covariates: list[Array]
    baseline: list[Array]
    #: One for each unit, or units × periods.
    weights: Array | None
    exposure: Array | None
    #: The units' labels in each grouping.
    clusters: list[Array]
    #: Units × periods flags of treatment, if it may switch off.
    status: Array | None
    undated: Array | None
    dose: Array | None
    regions: Array | None
    mask: Mask
    #: Units × periods flags of the cells that are not used though their units are, if any.
    unseen: Array | None
    counts: UnitCounts


def widen(settings: WideSettings, rows: Rows) -> Wide | None:
    """Reshape one partition, and find each unit's cohort and what it lacks."""
    if not len(rows.frame):
        return None
    formula, options = settings.formula, settings.options
    full = rows.keys.layout(settings.calendar)
    layout = _restrict(full, settings.kept)
    mask = Mask(len(layout.units), layout.n_periods, options.keeps_gaps)
    if options.individuals and rows.observed is not None:
        mask.mark_cells(layout.wide(~rows.observed, False), "no complete row in the period")
    weights, reweighted = _weights(settings, rows.frame, layout, mask)
    if not layout.balanced and layout.rows is not None:
        mask.mark_cells(layout.rows < 0, "no row for the period")
    outcome = layout.wide(rows.outcome)
    if rows.observed is not None:
        mask.mark_missing(outcome, formula.outcome.name)
    exposure = _exposure(settings, rows.frame, layout, mask)
    read_treatment = read_dates if formula.dated else read_status
    treatment = read_treatment(settings, rows.treatment, full, layout)
    mask.mark_cells(treatment.unknown, f"missing {formula.treatment.name}")

    covariates = regressors.expand(formula.covariates, rows.values, settings.levels)
    covariates = {name: layout.wide(column) for name, column in covariates.items()}
    for name, values in covariates.items():
        mask.mark_missing(values, name)
    baseline, histories = _baseline(settings, rows.values, full, layout, treatment.onset, mask)
    clusters = [_clusters(rows.frame[name], layout, mask) for name in options.cluster]
    regions = None
    if settings.regions is not None:
        regions = _regions(settings.regions, options.unit, rows, layout, mask)
    if mask.cells is not None:
        _refuse_split_units(layout, np.asarray(mask.cells.any(axis=1)))
        mask.mark_units(mask.cells.all(axis=1), "no complete row")
    unseen = mask.cells if options.keeps_gaps else None
    exposed = treatment.exposed
    if exposed is not None and (options.keeps_gaps or options.reversible):
        unseen = exposed if unseen is None else unseen | exposed
    elif exposed is not None:  # The other units have every cell, and so must these.
        mask.mark_units(exposed.any(axis=1), TOO_LATE, first_true(exposed))
        exposed = None

    unplaced = rows.keys.unplaced(settings.calendar)
    n_empty = 0
    if len(unplaced):
        n_empty = int(rows.frame.iloc[unplaced].map(cells.is_missing).all(axis=1).sum())
    lacking = np.zeros(layout.n_periods, int) if mask.cells is None else mask.cells.sum(axis=0)
    counts = UnitCounts(
        units=mask.tally(treatment.cohort),
        lacking=lacking,
        exposed=0 if exposed is None else int(exposed.sum()),
        reweighted=reweighted,
        empty_rows=n_empty,
        unlabelled_rows=len(unplaced) - n_empty,
        baseline=histories,
        lagged_outcomes={(name, k) for name, x in covariates.items() for k in _lags(x, outcome)},
        longest_responses={_longest_response(settings, treatment, unseen)},
        names={(tuple(covariates), tuple(baseline))},
        singles=0 if full.balanced else int(np.sum(np.sum(full.rows >= 0, axis=1) == 1)),  # type: ignore[operator]
        infinite=0 if rows.observed is None else int(np.isinf(outcome).sum()),
        **treatment.counts,
    )
    return Wide(
        units=layout.units,
        cohort=treatment.cohort.astype(np.int16),
        onset=treatment.onset,
        has_row=None if layout.balanced else np.asarray(layout.rows) >= 0,
        outcome=outcome,
        covariates=list(covariates.values()),
        baseline=list(baseline.values()),
        weights=weights,
        exposure=exposure,
        clusters=clusters,
        status=treatment.status,
        undated=treatment.undated,
        dose=treatment.dose,
        regions=regions,
        mask=mask,
        unseen=unseen,
        counts=counts,
    )


def _refuse_split_units(layout: Layout, incomplete: Array) -> None:
    """One unit under two spellings would otherwise pass as two units with gaps."""
    if layout.units.dtype.kind in "biufmM" or layout.rows is None:
        return
    units, has_row = layout.units[incomplete], pd.DataFrame(layout.rows[incomplete] >= 0)
    plain = pd.Index(
        ["".join(str(unit).casefold().split()).lstrip("0").removesuffix(".0") for unit in units]
    )
    alike = plain.duplicated(keep=False)
    n_labels = has_row[alike].groupby(plain[alike]).transform("sum").to_numpy()
    # Labels that have rows in many of the same periods belong to different units.
    apart = np.sum(n_labels > 1, axis=1) < np.sum(n_labels > 0, axis=1) / 3
    if apart.any():
        twins = units[alike][apart][plain[alike][apart].argsort()]
        raise InputError(
            f"The incomplete units {quoted(twins, most=4)} look like one unit spelled in several "
            "ways. Make the ids consistent, for example with .astype(str).str.strip()."
        )


def _longest_response(settings: WideSettings, treatment: Treatment, unseen: Array | None) -> int:
    """The most periods by which a cell that is used follows its unit's first response, or 0."""
    if not settings.formula.covariates:
        return 0
    grid = settings.calendar.grid()
    used = (treatment.onset < len(grid)) & (settings.options.reversible | (treatment.cohort > 0))
    last = -1 if unseen is None else -1 - unseen[used, ::-1].argmin(axis=1)
    spans = grid[settings.kept[last]] - grid[np.maximum(treatment.onset[used], 0)]
    return int(spans.max(initial=0))


def _lags(covariate: Array, outcome: Array) -> list[int]:
    """The lag at which a covariate is the outcome, on any scale, in the first units, if any.

    A lead is negative.
    """
    covariate, outcome = covariate[_GLANCE], outcome[_GLANCE]
    for lag in range(1, min(_LONGEST_LAG + 1, outcome.shape[1])):
        lagged = _same_order(covariate[:, lag:], outcome[:, :-lag])
        if lagged or _same_order(covariate[:, :-lag], outcome[:, lag:]):
            return [] if _same_order(covariate, outcome) else [lag if lagged else -lag]
    return []


def _same_order(one: Array, other: Array) -> bool:
    """Whether two arrays rank their cells alike, apart from the ties that rounding makes."""
    both = np.isfinite(one) & np.isfinite(other)
    one, other = one[both], other[both]
    together = np.sign(np.diff(one)) * np.sign(np.diff(other))
    if (together < 0).any() or together.sum() < _LEAST_MOVES:
        return False
    order = np.lexsort((one, other))
    steps, moves = np.diff(one[order]), np.diff(other[order]) > 0
    same_ties = np.array_equal(steps > 0, moves)
    return bool((steps >= 0).all() and (same_ties or np.sum(steps[moves] > 0) >= _LEAST_STEPS))


def _restrict(layout: Layout, kept: Array) -> Layout:
    if len(kept) == layout.n_periods:
        return layout
    rows = layout.rows
    if rows is None:
        rows = layout.wide(np.arange(len(layout.units) * layout.n_periods))
    rows = rows[:, kept]
    return Layout(layout.units, len(kept), rows, bool((rows >= 0).all()))


def _clusters(column: pd.Series, layout: Layout, mask: Mask) -> Array:
    codes, labels = cells.labels(column)
    wide = layout.wide(codes, -1)
    advice = (
        "Cluster on a grouping that units never leave. A period's common shock needs no cluster, "
        "since its effect is estimated."
    )
    code = per_unit(wide, layout.units, f"The cluster {column.name!r}", advice)
    mask.mark_trait(wide < 0, f"missing {column.name}")
    return labels.to_numpy()[code] if len(labels) else code


def _regions(regions: Regions, unit: Any, rows: Rows, layout: Layout, mask: Mask) -> Array:
    wide, name = layout.wide(regions.codes(rows.frame), -1), regions.labels.name
    mask.mark_trait(wide < 0, f"missing {name}")
    if changes_within_rows(wide):
        for column in regions.columns:
            parts = [*(unit if isinstance(unit, list) else [rows.keys.unit.name]), column]
            advice = (
                "absorb= takes a characteristic that units never change. To follow each unit "
                f"apart under each of its values, pass unit={parts!r}."
            )
            codes = layout.wide(cells.labels(rows.frame[column])[0], -1)
            per_unit(np.where(wide < 0, -1, codes), layout.units, repr(column), advice)
    return wide.max(axis=1)


def _weights(
    settings: WideSettings, frame: pd.DataFrame, layout: Layout, mask: Mask
) -> tuple[Array | None, int]:
    """The weights, and the number of units in which they change."""
    if settings.weights is None:
        return None, 0
    wide = layout.wide(cells.numbers(frame[settings.weights], settings.weights))
    if (wide < 0).any():
        unit, period = np.nonzero(wide < 0)
        periods = settings.calendar.labels[settings.kept]
        raise negative_weights(settings.weights, layout.units[unit], periods[period])
    largest, n_changing = wide[:, 0], 0
    if changes_within_rows(wide):
        largest = np.fmax.reduce(wide, axis=1)
        n_changing = int((largest > np.fmin.reduce(wide, axis=1)).sum())
    mask.mark_units(largest == 0, ZERO_WEIGHT)
    present = True if layout.rows is None else layout.rows >= 0
    missing = ~np.isfinite(wide) & (present | settings.options.keeps_gaps)
    reason = f"missing or infinite {settings.weights}"
    if not settings.changing_weights:
        mask.mark_trait(missing, reason)
        return largest, n_changing
    mask.mark_cells(missing, reason)
    mask.mark_cells(wide == 0, "zero weight in the period")
    return wide, n_changing


def _exposure(
    settings: WideSettings, frame: pd.DataFrame, layout: Layout, mask: Mask
) -> Array | None:
    """Units × periods. A cell without one is not used, and holds its unit's mean."""
    if settings.options.exposure is None:
        return None
    wide = layout.wide(cells.numbers(frame[settings.options.exposure], settings.options.exposure))
    mask.mark_missing(wide, settings.options.exposure)
    mask.mark_cells(wide == 0, "zero exposure in the period")
    means, relative = mean_and_relative(wide, ~(np.isfinite(wide) & (wide > 0)))
    return means[:, None] * relative


def _baseline(
    settings: WideSettings,
    values: Mapping[Variable, Values],
    full: Layout,
    layout: Layout,
    onset: Array,
    mask: Mask,
) -> tuple[dict[str, Array], dict[Variable, History]]:
    """One value for each unit, by the name of the model's column, and each variable's history.

    `onset` is each unit's first period of response to treatment, among all periods.
    """
    picked, histories = {}, {}
    entry = settings.kept[0 if layout.rows is None else (layout.rows >= 0).argmax(axis=1)]
    seen_untreated = entry < onset
    # Without carryover=, a unit that responds from its first row on is left out in any case.
    stays = settings.options.reversible | seen_untreated
    too_late = {}
    for variable in variables_of(settings.formula.baseline):
        column, first = values[variable], settings.read_at[variable]
        wide = (layout if variable.period is None else full).wide(_as_numbers(column))
        period: int | Array = first
        if settings.options.keeps_gaps and variable.period is None:
            period = settings.kept[np.isfinite(wide).argmax(axis=1)]  # Each unit's first value.
        picked[variable] = _pick(column, full, period)
        late = stays & (period >= onset) & regressors.present(picked[variable])
        too_late[variable] = late & (period > first) & seen_untreated
        counts = map(np.count_nonzero, (period > first, late, too_late[variable]))
        histories[variable] = History(*_changes(wide), *map(int, counts))
    columns = regressors.expand(settings.formula.baseline, picked, settings.levels)
    for name, numbers in columns.items():
        mask.mark_missing(numbers, name)
    for variable in settings.needed_early:
        mask.mark_units(too_late[variable], f"no {variable.name} before treatment")
    return columns, histories


def _as_numbers(values: Values) -> Array:
    """One number for each row, which changes when the variable does."""
    if isinstance(values, Coded):
        return np.where(values.codes < 0, np.nan, values.codes)
    return values if values.ndim == 1 else values.sum(axis=1)


def _pick(values: Values, layout: Layout, period: int | Array) -> Values:
    if isinstance(values, Coded):
        return values._replace(codes=layout.at(values.codes, period, -1))
    return layout.at(values, period)


def _changes(wide: Array) -> tuple[int, int]:
    """The number of units that have different values, and of those that have several."""
    if not changes_within_rows(wide):
        return 0, len(wide) if wide.shape[1] > 1 else 0
    varying = np.fmax.reduce(wide, axis=1) > np.fmin.reduce(wide, axis=1)
    return int(varying.sum()), int((np.isfinite(wide).sum(axis=1) > 1).sum())

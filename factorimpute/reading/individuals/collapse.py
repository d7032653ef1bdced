"""From individuals to long data with one row for each cell, which is then read as a panel.

Once that panel is settled, `finish` adjusts its cells for their mix of individuals.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InferenceWarning, InputError, Notice
from ...panel import limits
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.partitions import Partitions
from ...tools.linalg import Array
from ...tools.messages import count, listing, quoted
from ..columns import cells
from ..columns.layout import Keys, Layout
from ..columns.rows import Long, Rows
from ..log import Log, drop
from ..terms import regressors
from ..terms.formula import Formula, Term, Variable, variables_of
from ..units import timing
from ..units.weights import ZERO_WEIGHT, named_cells, negative_weights
from .people import Dummies, People, RowSettings, distinct_rows
from .within import Individuals, SurveyCells, adjusted, identified_cells

#: The name of the cells' total weights, which no column of the user's can have.
TOTAL_WEIGHT = ("total weight",)
#: The weight of a row that has none, which then counts only in a cell that has no other.
_LAST_RESORT = 1e-100
_TREATMENT = ("treatment",)
#: The share of the variance of the cells' changes that errors in the slopes may make up. With k
#: covariates that do vary among n individuals, it is of the order of k / n.
_MOST_SLOPE_NOISE = 0.05


class Means(NamedTuple):
    """One variable's mean in each cell, or NaN, and the weight behind it."""

    values: Array
    weights: Array


def cell_means(cell: Array, n_cells: int, values: Array, weights: Array) -> Means:
    """Over the rows that have a value and a positive weight.

    It is measured from one of the cell's own values, so that a constant comes out exactly.
    """
    if not (usable := np.isfinite(values) & (weights > 0)).all():
        cell, values, weights = cell[usable], values[usable], weights[usable]
    origin = np.full(n_cells, np.nan)
    origin[cell] = values
    totals = np.bincount(cell, weights, n_cells)
    deviations = np.bincount(cell, weights * (values - origin[cell]), n_cells)
    return Means(origin + deviations / np.where(totals > 0, totals, 1), totals)


class Batch(NamedTuple):
    """One batch's entries. A cell has one for its complete rows, and one for any others."""

    #: Columns unit, period, complete, n_rows, and the numbers of negative and zero weights.
    entries: pd.DataFrame
    outcome: Means
    covariates: dict[Variable, Means]
    baseline: dict[Variable, Means]
    #: For the treatment and each trait, values that occur, indexed by entry.
    labels: dict[Any, pd.Series]


class Collapsed(NamedTuple):
    """The cells as long data, with a formula whose terms are their plain columns."""

    formula: Formula
    long: Long
    #: The column of weights, or None if every cell is one unweighted row.
    weights: Any
    #: Each cell's number of complete rows.
    n_rows: Array
    #: The rows that are left out, by reason, and the number of rows in all.
    dropped: dict[str, int]
    n_read: int
    #: The baseline variables that differ among a cell's individuals.
    averaged: set[str]


def collapse(settings: RowSettings, long: Long) -> Collapsed:
    """One pass over the rows."""
    batches, dropped, n_read, averaged = long.rows.sum(partial(_batch, settings, long.unit))
    if not batches:
        raise InputError(f"The unit column {long.unit!r} is empty in every row with a period.")
    entries = pd.concat([batch.entries for batch in batches], ignore_index=True)
    if not entries["complete"].any():
        reasons = "; ".join(f"{reason}: {n:,}" for reason, n in dropped.items())
        raise InputError(f"No row is complete ({reasons}). Leave out the variables that they lack.")
    unit, units = cells.distinct(entries["unit"])
    keys, cell = np.unique(unit * len(long.calendar) + entries["period"], return_inverse=True)
    unit, period = np.divmod(keys, len(long.calendar))
    if len(keys) == len(units) and len(long.calendar) > 1:
        raise InputError(
            f"No value of {long.unit!r} appears in two periods. Where rows are individuals, the "
            "unit must be the group that the policy applies to, such as the state."
        )
    table = _Table(entries, cell, units[unit], long.calendar.labels[period])
    if (negative := np.bincount(cell, entries["negative"]) > 0).any():
        raise negative_weights(settings.weights, table.units[negative], table.periods[negative])

    outcome = table.pooled([batch.outcome for batch in batches])
    covariates, baseline = (
        {v: table.pooled([part[v] for part in parts]).values for v in parts[0]}
        for parts in ([b.covariates for b in batches], [b.baseline for b in batches])
    )
    averaged |= {v.name for v in baseline if table.differs([b.baseline[v] for b in batches])}
    columns = {name: table.label(name, batches, settings.formula) for name in batches[0].labels}
    weightless = np.bincount(cell, entries["n_rows"] - entries["zero"]) == 0
    usable = (table.n_rows > 0) | (weightless & np.isfinite(outcome.values))
    frame = pd.DataFrame(
        columns
        | {long.unit: table.units.array, long.calendar.name: table.periods.array}
        | {TOTAL_WEIGHT: np.where(usable, outcome.weights * ~weightless, np.nan)}
    )
    rows = Rows(
        frame=frame,
        keys=Keys(frame[long.unit], frame[long.calendar.name]),
        outcome=np.where(usable, outcome.values, np.nan),
        observed=None if usable.all() else usable,
        treatment=columns[_TREATMENT].rename(settings.formula.treatment.name),
        values={**covariates, **baseline},
    )
    formula = replace(
        settings.formula,
        covariates=tuple((v,) for v in covariates),
        baseline=tuple((v,) for v in baseline),
    )
    seen = long.seen | {"complete row": np.unique(period[table.n_rows > 0])}
    weighted = settings.weights is not None or table.n_rows.max() > 1
    return Collapsed(
        formula,
        long._replace(rows=Partitions([rows]), levels={}, seen=seen),
        TOTAL_WEIGHT if weighted else None,
        table.n_rows,
        dropped,
        n_read,
        averaged,
    )


def _batch(settings: RowSettings, unit: Any, rows: Rows) -> tuple | None:
    if not len(rows.frame):
        return None
    people, n_periods = People(settings, rows), len(settings.calendar)
    complete, dropped = people.complete, people.dropped
    at: Any = slice(None)
    if not people.placed.all():
        at = np.flatnonzero(people.placed)
        reason = f"no {unit} or {settings.calendar.name}"
        dropped = dropped | {reason: len(complete) - len(at)}
    entry, keys = pd.factorize((2 * (people.unit * n_periods + people.period) + complete)[at])
    if not len(keys):
        return [], dropped, len(complete), set()
    weights = np.nan_to_num(people.weights[at], posinf=0, neginf=-1)
    entries = {
        "unit": people.units[keys // 2 // n_periods].array,
        "period": keys // 2 % n_periods,
        "complete": keys % 2 == 1,
        "n_rows": np.bincount(entry),
        "negative": np.bincount(entry, weights < 0),
        "zero": np.bincount(entry, people.weights[at] == 0),
    }
    weights = np.maximum(weights, _LAST_RESORT)

    def mean(values: Array) -> Means:
        return cell_means(entry, len(keys), values[at], weights)

    def occurring(codes: Array, column: pd.Series) -> pd.Series:
        shown = distinct_rows(entry, codes[at])
        return column.iloc[np.arange(len(column))[at][shown]].set_axis(entry[shown])

    columns = _baseline_columns(settings, rows)
    baseline = {variable: mean(values) for variable, values in columns.items()}
    averaged = {
        variable.name
        for variable, values in columns.items()
        if (np.abs(values[at] - baseline[variable].values[entry]) > 0).any()
    }
    treatment = people.treatment
    labels = {_TREATMENT: occurring(treatment_codes(settings.formula, treatment), treatment)}
    labels |= {k: occurring(codes, rows.frame[k]) for k, (codes, _) in people.traits.items()}
    covariates = {Variable(name, name): mean(x) for name, x in people.covariates.items()}
    batch = Batch(pd.DataFrame(entries), mean(rows.outcome), covariates, baseline, labels)
    return [batch], dropped, len(complete), averaged


def treatment_codes(formula: Formula, column: pd.Series) -> Array:
    """A code for each value, or -1. An empty date has one too, since it means never."""
    if formula.dated:
        return timing.dates_in(column)[0] + 1
    return cells.distinct(pd.Series(cells.status(column, formula.treatment.name), copy=False))[0]


def _baseline_columns(settings: RowSettings, rows: Rows) -> dict[Variable, Array]:
    """Dummies and products are formed for each individual, and only then averaged."""
    by_period: dict[Any, tuple[Term, ...]] = {}
    for term in settings.formula.baseline:
        if len({variable.period for variable in term}) > 1:
            raise InputError(
                f"{':'.join(v.name for v in term)!r} joins values from different periods, which "
                "no individual has. Add the groups' values to the data as a column."
            )
        by_period[term[0].period] = (*by_period.get(term[0].period, ()), term)
    plain = {v.name: v for v in variables_of(settings.formula.baseline)}
    return {
        plain.get(name, Variable(name, name, period)): values
        for period, terms in by_period.items()
        for name, values in regressors.expand(terms, rows.values, settings.levels).items()
    }


class _Table:
    """All the batches' entries, and the cell that each belongs to."""

    def __init__(
        self, entries: pd.DataFrame, cell: Array, units: pd.Index, periods: pd.Index
    ) -> None:
        self.cell, self.units, self.periods = cell, units, periods
        complete = entries["complete"].to_numpy()
        self.n_rows = np.bincount(cell, entries["n_rows"] * complete).astype(int)
        #: A cell without a complete row may still show its baseline variables and its treatment.
        self._counts = complete | (self.n_rows == 0)[cell]

    def pooled(self, parts: list[Means]) -> Means:
        """The means of the batches' means."""
        values, weights = map(np.concatenate, zip(*parts, strict=True))
        return cell_means(self.cell, len(self.units), values, weights * self._counts)

    def differs(self, parts: list[Means]) -> bool:
        """Whether some cell has different means in two batches."""
        values = np.concatenate([part.values for part in parts])
        return bool(
            (np.abs(values - self.pooled(parts).values[self.cell]) * self._counts > 0).any()
        )

    def label(self, name: Any, batches: list[Batch], formula: Formula) -> pd.Series:
        """Each cell's one value of the treatment or of a trait, or a missing one."""
        starts = np.cumsum([0, *(len(batch.entries) for batch in batches)])
        parts = [batch.labels[name] for batch in batches]
        entry = np.concatenate([s + part.index for s, part in zip(starts, parts, strict=False)])
        values = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
        dated = name == _TREATMENT and formula.dated
        codes = cells.distinct(values)[0] + 1 if dated else cells.labels(values)[0]
        rows = distinct_rows(self.cell[entry], np.where(self._counts[entry], codes, -1))
        cell = pd.Index(self.cell[entry][rows])
        if len(split := cell[cell.duplicated()].sort_values()):
            where = named_cells(self.units[split], self.periods[split])
            raise (
                mixed_treatment(formula, where) if name == _TREATMENT else split_group(name, where)
            )
        return values.iloc[rows].set_axis(cell).reindex(range(len(self.units)))


def mixed_treatment(formula: Formula, where: str) -> InputError:
    """The error for a treatment that differs within some cells."""
    return InputError(
        f"The treatment {formula.treatment.name!r} differs among the individuals in {where}. It "
        "must apply to a whole group in a period. If it covers only some people, make each group's "
        "eligible and ineligible people two units, as with unit=['state', 'eligible'], and cluster "
        "on the original group."
    )


def split_group(name: Any, where: str) -> InputError:
    """The error for a cluster or an absorbed characteristic that differs within some cells."""
    return InputError(
        f"{name!r} differs among the individuals in {where}, so it splits their groups. Name the "
        "group itself, or a wider grouping that holds whole groups."
    )


def without_rows(log: Log, collapsed: Collapsed) -> Log:
    """Report the individuals that are left out, or refuse them under missing='raise'."""
    counts = sorted(collapsed.dropped.items())
    faulty = [(reason, n) for reason, n in counts if reason != ZERO_WEIGHT]
    if faulty and log.options.missing == "raise":
        raise InputError(
            f"Some rows are incomplete ({rows_by_reason(faulty)}). Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    if not counts:
        return log
    finding = f"Dropped {count(sum(n for _, n in counts), 'row')} ({rows_by_reason(counts)})."
    reasons = [rows_by_reason([pair]) for pair in counts]
    return log.leaving_out("rows dropped", finding, [None] * len(counts), reasons)


def finish(
    collapsed: Collapsed, settings: RowSettings, long: Long, panel: Panel, log: Log
) -> tuple[Panel, Log]:
    """Count each cell's rows, and adjust for the covariates. `long` holds the individuals."""
    periods = collapsed.long.usable[: panel.design.n_periods]
    layout = collapsed.long.rows.items[0].keys.layout(long.calendar)
    n_rows = layout.wide(collapsed.n_rows, 0)[:, periods]
    panel, slopes, effects = panel.map(partial(_with_counts, layout, n_rows)), None, None
    if panel.names.covariates or settings.personal:
        table = SurveyCells.of(panel, periods, settings, long.rows)
        panel, log, table = _identified(panel, log, periods, settings, table)
        panel, slopes, effects = adjusted(panel, periods, settings, long.rows, table)
    limits.check_width(len(periods), len(panel.names.covariates) + len(panel.names.baseline))
    notes = list(log.notes)
    within = [*(slopes.names if slopes else ()), *panel.names.individual_terms]
    if within:
        notes.append(
            "The cell means are adjusted for their mix of individuals, with slopes from the "
            f"variation within untreated cells: {listing(within, most=10)}."
        )
    if collapsed.averaged:
        notes.append(
            "Varying among individuals, so entered at the group's mean over the complete rows "
            f"that have a value, when they are read: {listing(sorted(collapsed.averaged), 10)}."
        )
    individuals = Individuals(slopes, settings.traits, collapsed.n_read, settings.personal, effects)
    log = log._replace(notes=tuple(notes), individuals=individuals)
    return panel, log.adding(*_noisy_slopes(panel, within))


def _identified(
    panel: Panel, log: Log, periods: Array, settings: RowSettings, table: SurveyCells
) -> tuple[Panel, Log, SurveyCells]:
    """Leave out the cells that hold someone whose absorbed effect no untreated cell can give."""
    if not settings.personal:
        return panel, log, table
    dummies = Dummies(settings.personal, len(settings.calendar))
    kept, units = np.zeros(table.used.shape, dtype=bool), pd.Index(table.units)
    kept[:, periods] = identified_cells(panel, dummies, table.shares_in(periods))
    terms = " or ".join(term.name for term in settings.personal)
    reason = f"it holds a level of {terms} that no untreated cell compares with the others"
    panel, log = drop(panel, log, lambda b: kept[units.get_indexer(b.units)][:, periods], reason)
    return panel, log, table._replace(used=table.used & kept)


def _noisy_slopes(panel: Panel, names: list[str]) -> list[Notice]:
    """Warn if the slopes' errors move the cells from one period to the next as the outcome does."""
    if not names:
        return []

    def sums(block: Block) -> Array:
        cells = panel.design.untreated(block)
        both = (cells[:, 1:] & cells[:, :-1])[:, :, None]
        series = np.dstack([block.outcome, np.asarray(block.adjustment_noise)])
        changes = np.diff(series, axis=1) * both
        return np.sum(np.broadcast_arrays(both, changes, changes**2), axis=1)

    counts, totals, squares = panel.sum(sums)
    outcome, *errors = (squares - totals**2 / np.maximum(counts, 1)).sum(axis=0)
    if not sum(errors) > _MOST_SLOPE_NOISE * outcome:
        return []
    message = (
        f"The slopes of {quoted(names, most=10)} rest on too little variation within cells, "
        "so adjusting for them adds much noise."
    )
    advice = (
        "If one of these describes whole groups, give it the same value in all of a cell's rows."
    )
    return [Notice(InferenceWarning, "noisy slopes", message, advice)]


def _with_counts(layout: Layout, n_rows: Array, block: Block) -> list[Block]:
    return [replace(block, n_rows=n_rows[layout.units.get_indexer(block.units)])]


def rows_by_reason(counts: Iterable[tuple[str, int]]) -> str:
    """Pairs of a reason and a number of rows, in words."""
    return "; ".join(f"{reason}: {count(n, 'row')}" for reason, n in counts)

"""One batch of individuals: each row's cell, weight and regressors, and whether it can be used.

The effects of absorbed terms that vary among individuals are slopes on sparse dummies.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...panel import limits
from ...tools.linalg import Array
from ..columns import cells
from ..columns.rows import Long, Rows
from ..periods.calendar import Calendar
from ..terms import regressors
from ..terms.expressions import compares
from ..terms.formula import Formula, variables_of
from ..units.regions import Regions
from ..units.weights import ZERO_WEIGHT


class Personal(NamedTuple):
    """An absorbed term that varies among individuals, such as race by period."""

    name: str
    #: Its columns other than the time, and the combinations of their labels, in order.
    columns: list[Any]
    levels: list[tuple[Any, ...]]
    by_period: bool


@dataclass(frozen=True)
class RowSettings:
    """What every batch needs to know to read its rows in the same way."""

    formula: Formula
    calendar: Calendar
    levels: regressors.Levels
    weights: Any
    #: The columns that describe a group: its cluster, and any characteristic that is absorbed.
    traits: tuple[Any, ...]
    personal: tuple[Personal, ...] = ()


class People:
    """The rows of one batch."""

    def __init__(self, settings: RowSettings, rows: Rows) -> None:
        self.settings, self.rows = settings, rows
        #: Each row's position among `units` and among the periods, or -1.
        self.unit, self.units, self.period = rows.keys.positions(settings.calendar)
        self.placed = (self.unit >= 0) & (self.period >= 0)
        name, frame = settings.weights, rows.frame
        self.weights = np.ones(len(frame)) if name is None else cells.numbers(frame[name], name)
        #: Flags the rows that have every value and a positive weight.
        self.complete = self.placed.copy()
        #: The number of the other placed rows, by their first fault.
        self.dropped: dict[str, int] = {}
        for reason, faulty in self._faults().items():
            if n_rows := int(np.count_nonzero(faulty & self.complete)):
                self.dropped[reason] = n_rows
                self.complete &= ~faulty

    @cached_property
    def covariates(self) -> dict[str, Array]:
        """The numeric columns of the terms after '~'."""
        formula, levels = self.settings.formula, self.settings.levels
        return regressors.expand(formula.covariates, self.rows.values, levels)

    @cached_property
    def treatment(self) -> pd.Series:
        """The status as numbers, or the adoption dates as they are."""
        formula, column = self.settings.formula, self.rows.treatment
        if formula.dated:
            return column
        return pd.Series(cells.status(column, formula.treatment.name), copy=False)

    @cached_property
    def traits(self) -> dict[Any, tuple[Array, pd.Index]]:
        """Each one's codes and labels."""
        return {name: cells.labels(self.rows.frame[name]) for name in self.settings.traits}

    @cached_property
    def personal(self) -> list[Array]:
        """For each such term, each row's position among its `levels`, or -1."""
        return [
            Regions.of(term.columns, set(term.levels)).codes(self.rows.frame)
            for term in self.settings.personal
        ]

    def _faults(self) -> dict[str, Array]:
        formula, weights = self.settings.formula, self.settings.weights
        values: dict[Any, regressors.Values] = {formula.outcome.name: self.rows.outcome}
        values |= {v.name: self.rows.values[v] for v in variables_of(formula.covariates)}
        values |= {} if weights is None else {weights: self.weights}
        faults = {ZERO_WEIGHT: self.weights == 0}
        faults |= {f"missing or infinite {k}": ~regressors.present(v) for k, v in values.items()}
        # A null date means never, and so may the null of a status such as I(event_time >= 0).
        if not (formula.dated or compares(formula.treatment.code)):
            faults[f"missing {formula.treatment.name}"] = self.treatment.isna().to_numpy()
        for term, codes in zip(self.settings.personal, self.personal, strict=True):
            faults[f"missing {':'.join(map(str, term.columns))}"] = codes < 0
        return faults | {f"missing {name}": codes < 0 for name, (codes, _) in self.traits.items()}


def distinct_rows(cell: Array, codes: Array) -> Array:
    """For each cell, a row with each of its distinct codes, up to two. A code of -1 is skipped."""
    rows = np.flatnonzero(codes >= 0)
    one = np.full(cell.max(initial=-1) + 1, -1)
    one[cell[rows]] = rows
    others = rows[codes[rows] != codes[one[cell[rows]]]]
    return np.append(one[one >= 0], others[~pd.Index(cell[others]).duplicated()])


def personal_terms(
    terms: list[tuple[Any, ...]], long: Long, unit_parts: tuple[Any, ...]
) -> tuple[list[tuple[Any, ...]], tuple[Personal, ...]]:
    """The terms that describe whole units, and the others.

    A term such as race by state by period holds the period effects of each state, so it adds those.
    """
    time, of_units, personal = long.calendar.name, [], []
    unknown = {name for term in terms for name in term} - {time, long.unit, *unit_parts}
    seen = long.rows.sum(partial(_labels_by_unit, unknown)) if unknown else {}
    varying = {name for name, pairs in (seen or {}).items() if len(dict(pairs)) < len(pairs)}
    for term in terms:
        columns = [name for name in term if name != time]
        if not varying & {*columns}:
            of_units.append(term)
            continue
        whole = [name for name in columns if name not in varying]
        if whole and time in term:
            of_units.append((*whole, time))
        levels = Regions.read(columns, long)
        name = ":".join(map(str, term))
        n_periods = len(long.calendar) if time in term else 1
        limits.check_width(n_periods, len(levels.labels), f"levels of {name!r}")
        personal.append(Personal(name, columns, list(levels.position), time in term))
    return of_units, tuple(personal)


def _labels_by_unit(names: set[Any], rows: Rows) -> dict[Any, set[tuple[Any, Any]]] | None:
    """For each column, pairs of a unit and up to two of its labels."""
    if not len(rows.frame):
        return None
    unit, units = cells.distinct(rows.keys.unit)
    pairs = {}
    for name in names:
        codes, labels = cells.labels(rows.frame[name])
        at = distinct_rows(unit + 1, np.where(unit >= 0, codes, -1))
        pairs[name] = set(zip(units[unit[at]], labels[codes[at]], strict=True))
    return pairs


class Dummies(NamedTuple):
    """One column for each term's level, and for each period if the term has the time."""

    terms: tuple[Personal, ...]
    n_periods: int

    @property
    def sizes(self) -> list[int]:
        """The number of each term's columns."""
        return [len(t.levels) * (self.n_periods if t.by_period else 1) for t in self.terms]

    def of(self, people: People, at: Array) -> sparse.csr_array:
        """Some complete rows × columns."""
        starts = np.cumsum([0, *self.sizes])
        columns = np.zeros((len(at), len(self.terms)), int)
        for j, (term, codes) in enumerate(zip(self.terms, people.personal, strict=True)):
            columns[:, j] = starts[j] + codes[at]
            if term.by_period:
                columns[:, j] += len(term.levels) * people.period[at]
        rows = np.arange(len(at) + 1) * len(self.terms)
        return sparse.csr_array(
            (np.ones(columns.size), columns.ravel(), rows), (len(at), starts[-1])
        )

    def pieces(self, shares: sparse.csr_array) -> Array:
        """For each column, a number. Two of a term's levels have the same if cells link them.

        `shares` is untreated cells × columns. Individuals show effects only within a piece.
        """
        starts = np.cumsum([0, *self.sizes])
        terms = (shares[:, start:stop] for start, stop in pairwise(starts))
        found = (connected_components(own.T @ own)[1] for own in terms)
        return np.concatenate([starts[:0], *map(np.add, found, starts)])

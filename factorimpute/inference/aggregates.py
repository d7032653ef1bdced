"""The aggregates that users ask for by name, as assignments of cells to averages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..reading.periods.calendar import elapsed
from ..tools.checks import choice, event_window, flag
from ..tools.linalg import Array
from ..tools.messages import listing, text
from .cells import Cells
from .targets import Component, Target, series

KINDS = ("overall", "event", "cohort", "time", "cohort_time", "exit")


@dataclass(frozen=True)
class Aggregate:
    """A checked request for averages."""

    kind: str
    window: Any = None
    binned: bool = True
    balanced: bool = False
    weights: Any = None

    def __post_init__(self) -> None:
        choice("kind", self.kind, KINDS)
        flag("binned", self.binned)
        if flag("balanced", self.balanced) and self.window is None:
            raise InputError("balanced=True needs the window= over which cohorts must be observed.")
        if not self.binned and (self.window is None or self.kind != "event"):
            raise InputError("binned=False applies only to aggregate('event', window=...).")
        if self.window is not None:
            first, last = event_window(self.window)
            if self._bins and not first <= 0 <= last + 1:
                raise InputError(
                    f"With window={self.window!r} an end bin would mix periods before and after "
                    "treatment. Use a window around 0, or pass binned=False."
                )

    @property
    def has_placebos(self) -> bool:
        """Whether this kind of average includes the periods before treatment."""
        return self.kind in ("event", "cohort_time")

    @property
    def _bins(self) -> bool:
        return (
            self.kind == "event" and self.window is not None and self.binned and not self.balanced
        )

    @property
    def span(self) -> tuple[float, float]:
        """The first event time that is used, and the last that is shown by itself."""
        if self.window is None:
            return -np.inf, np.inf
        return -np.inf if self._bins else self.window[0], self.window[1]

    def bins(self, cells: Cells) -> tuple[int | None, int | None]:
        """The event times that pool all earlier ones and all later ones, if any do."""
        if not self._bins:
            return None, None
        early, late = self.window[0] - 1, self.window[1] + 1
        event = cells.event_time[cells.cell_weights > 0]
        return (
            early if event.min() < early else None,
            late if event.max() > late else None,
        )

    def assign(
        self,
        cells: Cells,
        periods: pd.Index,
        subgroups: pd.Index | None,
        present: Array,
    ) -> tuple[pd.Index, Array, Array | None]:
        """The averages' index in the user's labels, each cell's row, and any fixed weights."""
        event = cells.event_time
        used = self._used(event, present)
        fixed = None if self.weights is None else _cell_weights(self.weights, cells, periods, used)
        used = used if fixed is None else used & (fixed > 0)
        if not used.any() and self.window and self.window[1] < 0 and not self.has_placebos:
            raise InputError(
                f"window={self.window!r} holds only placebos, which aggregate({self.kind!r}) "
                "leaves out. To average them, use aggregate('event', window=..., "
                "binned=False).average(window)."
            )
        if not used.any():
            raise InputError(
                f"No effects are left to average. Event times run from {event.min()} to "
                f"{event.max()}; widen or shorten the window, or check the weights."
            )
        if self._bins:
            event = np.clip(event, self.window[0] - 1, self.window[1] + 1)
        cohort = (cells.cohorts[:, None], periods.rename("cohort"))
        period = (np.arange(len(periods)), periods.rename("time"))
        kinds: dict[str, list[tuple[Any, pd.Index]]] = {
            "overall": [(0, pd.Index(["ATT"]))] if subgroups is None else [],
            "exit": [(np.maximum(event, 0), pd.RangeIndex(event.max() + 1, name="since_exit"))],
            "event": [
                (
                    event - event.min(),
                    pd.RangeIndex(event.min(), event.max() + 1, name="event_time"),
                )
            ],
            "cohort": [cohort],
            "time": [period],
            "cohort_time": [cohort, period],
        }
        levels = kinds[self.kind]
        if subgroups is not None:
            levels = [(cells.subgroups[:, None], subgroups), *levels]
        sizes = [len(labels) for _, labels in levels]
        key = np.ravel_multi_index(
            [np.broadcast_to(codes, used.shape)[used] for codes, _ in levels], sizes
        )
        row = np.full(used.shape, -1)
        keys, row[used] = np.unique(key, return_inverse=True)
        parts = [
            labels[at]
            for (_, labels), at in zip(levels, np.unravel_index(keys, sizes), strict=True)
        ]
        index = parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
        return index, row, fixed

    def spanning(self, event: Array, seen: Array) -> Array:
        """Groups × 1 flags of those that are `seen` over the whole window."""
        inside = seen & (event >= self.window[0]) & (event <= self.window[1])
        return inside.sum(axis=1, keepdims=True) > self.window[1] - self.window[0]

    def _used(self, event: Array, present: Array) -> Array:
        used = present & (self.has_placebos | (event >= 0))
        if self.window is not None and not self._bins:
            used &= (event >= self.window[0]) & (event <= self.window[1])
        return used


def _cell_weights(weights: Any, cells: Cells, periods: pd.Index, used: Array) -> Array:
    """Groups × periods, from weights by cohort or by (cohort, period)."""
    if not isinstance(weights, pd.Series | Mapping):
        raise InputError(
            "weights must be 'units', or a Series or dict by cohort or by (cohort, period)."
        )
    position = {name: t for t, label in enumerate(periods) for name in (text(label), label)}
    table = np.full((len(periods), len(periods)), np.nan)
    by_cell = False
    for key, value in weights.items():
        by_cell = isinstance(key, tuple)
        where = tuple(position.get(label) for label in (key if by_cell else [key]))
        if None in where or len(where) > 2 or where[0] not in cells.cohorts:
            cohorts = listing(periods[np.unique(cells.cohorts)], most=10)
            raise InputError(
                f"weights names {key!r}, which is not in the fit. The cohorts are {cohorts}."
            )
        if not (np.isfinite(value) and value >= 0):
            raise InputError(
                f"The weight for {key!r} is {value}. For contrasts, use t_test or transform."
            )
        table[where] = value
    table = table[cells.cohorts]
    absent = (np.isnan(table) & used).any(axis=1)
    if absent.any() and not by_cell:
        cohorts = listing(periods[np.unique(cells.cohorts[absent])])
        raise InputError(
            f"weights has no entry for the cohorts {cohorts}. Give 0 to leave one out."
        )
    return np.nan_to_num(table)


def event_clock(cells: Cells, periods: pd.Index, chosen: Array | None = None) -> pd.Series:
    """Each event time's place in calendar time, in units of the shortest period.

    A step from the event time before is its `chosen` cells' mean distance from the period before.
    """
    if not np.array_equal(cells.event_time, cells.since_start):  # It is on the calendar already.
        times = np.unique(cells.event_time)
        return pd.Series(1.0 * times, times)
    weights = cells.cell_weights * (True if chosen is None else chosen)
    weights, row = (
        weights[:, 1:].ravel(),
        (cells.event_time - cells.event_time.min())[:, 1:],
    )
    lengths = np.broadcast_to(np.diff(elapsed(periods)), row.shape).ravel()
    totals, sizes = (np.bincount(row.ravel(), part) for part in (weights * lengths, weights))
    steps = np.divide(totals, sizes, out=np.ones(len(sizes)), where=sizes > 0)
    return pd.Series(np.cumsum(steps), cells.event_time.min() + np.arange(len(steps)))


def units_behind(panel: Panel, target: Target) -> Array:
    """The number of treated units that have a cell in each row."""

    def counts(block: Block) -> Array | None:
        if (own := target.leverage(block)) is None:
            return None
        return np.bincount(own.columns, np.count_nonzero(own.rows, axis=0), len(target.values))

    return panel.sum(counts).astype(int)


def component_of(cells: Cells, names: Names, component: str, covariate: Any) -> Component:
    """The effect that `component` and `covariate` select."""
    choice("component", component, ("total", "direct", "indirect"))
    if component == "total" and covariate is None:
        return series(cells)
    if cells.imputation.n_series == 1:
        raise InputError(
            "Direct and indirect effects, and effects on covariates, need method='cce' with a "
            "covariate. Other methods assume that treatment leaves the covariates unchanged."
        )
    if covariate is None:
        return series(cells).minus(indirect(cells)) if component == "direct" else indirect(cells)
    if cells.imputation.design.multiplicative:
        raise InputError(
            "Under effects='multiplicative' only the outcome has sizes, so there is no effect on a "
            "covariate. Fit that covariate as the outcome."
        )
    if component != "total":
        raise InputError("Give component= or covariate=, not both.")
    return series(
        cells, 1 + names.covariates.index(choice("covariate", covariate, names.covariates))
    )


def indirect(cells: Cells) -> Component:
    """Σ β τ̄ over the covariates, for their slopes β and the mean effects τ̄ on them."""
    imputation, n_covariates = cells.imputation, cells.imputation.n_series - 1
    # A forecast has its origin's slopes. A cell without one counts in no average.
    first_slopes = n_covariates * cells.origins * (cells.cell_weights > 0)
    values, gradient, slopes = 0.0, 0.0, imputation.slopes
    for j in range(n_covariates):
        own: Any = [
            slopes.get((g, first + j), slopes.get((None, first + j)))
            for g, firsts in zip(cells.cohorts.tolist(), first_slopes.tolist(), strict=True)
            for first in firsts
        ]
        effect = series(cells, j + 1)
        slope = Component.at(cells, cells.n_entries + np.array(own), imputation.params[own])
        values += slope.values * effect.values
        gradient += effect.times(slope.values).gradient + slope.times(effect.values).gradient
    return Component(np.asarray(values), gradient)

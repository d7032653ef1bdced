"""The units or clusters that could be treated: their paths, their sizes and their prospects."""

import math
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.terms.formula import logarithm
from ..reading.units.amounts import is_an_amount
from ..reading.units.openings import openings_and_closures
from ..tools.linalg import Array, sum_by
from .backtests import Past

#: This share of the history, at its end, gives a candidate's present level. One that has no row
#: in as many periods at the start is new, since the first backtests could learn little of it.
_EDGE = 0.25
#: Rounds of scaling units and periods in turn, which settle in a few unless most cells are gaps.
_ROUNDS = 10


class Candidates(NamedTuple):
    """Candidates × periods sums over the cells that are seen, each cell times its weight."""

    outcome: Array
    #: Of the exposures, or of ones.
    exposure: Array
    #: Of ones.
    cells: Array
    #: These two count the gaps too, as `_filled` has them. The first is of ones, and the second of
    #: the outcome itself if the formula takes its logarithm. That is NaN if it is no amount.
    all_cells: Array
    volume: Array
    multiplicative: bool

    @classmethod
    def of(cls, history: Past, length: int) -> Self:
        """A unit that is not seen in the last `length` periods has closed, and keeps its gaps."""
        panel, rows = history.panel, []
        logged = logarithm(panel.names.outcome)
        for block in (blocks := panel.blocks()):
            weights = block.weigh(block.weigh_cells(1.0 * block.seen_cells))
            volume = np.exp(logged[0] * block.outcome) if logged else block.observed
            known = 1 if block.exposure is None else block.exposure
            parts = block.outcome, known, 1, volume if logged or is_an_amount(panel) else np.nan
            rows.append([weights * part for part in parts])
        outcome, exposure, cells, volume = np.concatenate(rows, axis=1)
        filled = (_filled(own, cells > 0, length) for own in (cells, volume))
        clusters = np.concatenate([block.clusters for block in blocks])
        sums = sum_by(clusters, len(history.labels), np.hstack([outcome, exposure, cells, *filled]))
        outcome, exposure, cells, all_cells, volume = np.split(sums, 5, axis=1)
        return cls(outcome, exposure, cells, all_cells, volume, panel.design.multiplicative)

    def shares(self, end: int | None = None) -> Array:
        """Each candidate's share of the outcome before `end`."""
        totals = self.volume[:, :end].sum(axis=1)
        return totals / (totals.sum() or np.nan)

    def stopped(self, length: int, end: int | None = None) -> Array:
        """Flag those that are not seen in the last `length` periods before `end`."""
        return self.exposure[:, :end][:, -length:].sum(axis=1) == 0

    def new_and_closed(self, panel: Panel, length: int) -> tuple[Array, Array]:
        """Flag those that start late, and those that end early, in zeros or in missing rows."""
        n_candidates, n_periods = self.outcome.shape
        none = np.zeros((n_candidates, 0))
        paths = Block(n_periods, self.outcome, (), none, pd.RangeIndex(n_candidates))
        opens, closes = openings_and_closures(panel.holding([paths]))(paths)[0]
        late = ~self.cells[:, : math.ceil(_EDGE * n_periods)].any(axis=1)
        return opens | late, closes | self.stopped(length)

    def expected(self, length: int, end: int) -> tuple[Array, Array]:
        """Each candidate's sums of the outcome and of the weights, in a study that starts at `end`.

        They go on at the mean of its recent periods, or of all earlier ones if those show nothing.
        """
        outcome, cells = self.volume[:, :end], self.all_cells[:, :end]
        n_recent, periods = max(length, int(_EDGE * end)), cells > 0
        periods[outcome[:, -n_recent:].any(axis=1), :-n_recent] = False
        weights = length * ratio(periods, periods.sum(axis=1, keepdims=True))
        return (weights * outcome).sum(axis=1), (weights * cells).sum(axis=1)

    def chance_of_nothing(self, length: int) -> Array:
        """That a candidate has only zeros for so long, if its periods are independent."""
        busy = ratio(np.count_nonzero(self.outcome, axis=1), np.count_nonzero(self.cells, axis=1))
        return (1 - busy) ** length

    def residuals(self, end: int) -> tuple[Array, Array]:
        """Each candidate's size, and its path before `end` net of unit and period effects.

        Under multiplicative effects the path is a share of the size. A gap holds zero, and the
        other periods are scaled up to match, so that gaps do not make a candidate look quiet.
        """
        outcome, weights = self.outcome[:, :end], self.exposure[:, :end]
        if self.multiplicative:
            weights = weights * ratio(outcome.sum(axis=0), weights.sum(axis=0))
            weights = weights * ratio(outcome.sum(axis=1), weights.sum(axis=1))[:, None]
        paths = ratio(outcome, weights)
        for axis in (1, 0, 1):
            means = ratio(*(x.sum(axis=axis, keepdims=True) for x in (weights * paths, weights)))
            paths = paths - means
        seen = (self.cells[:, :end] > 0).mean(axis=1)
        paths = ratio(paths * (weights > 0), np.sqrt(seen)[:, None])
        return ratio(weights.mean(axis=1), seen), paths


def _filled(values: Array, seen: Array, length: int) -> Array:
    """Units × periods, with a unit's level times a period's in each gap of a unit that is open."""
    by_period = np.ones(values.shape[1])
    for _ in range(_ROUNDS):
        by_unit = ratio(values.sum(axis=1), seen @ by_period)
        by_period = ratio(values.sum(axis=0), by_unit @ seen)
    is_open = seen[:, -length:].any(axis=1, keepdims=True)
    return np.where(~seen & is_open, np.outer(by_unit, by_period), values)


def ratio(top: Array, bottom: Array) -> Array:
    """Zero where the denominator is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)

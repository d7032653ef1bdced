"""Both stages again on a changed sample, measured from a fit's own estimates."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ...exceptions import EstimationError
from ...factors.base import FirstStage
from ...factors.registry import configure
from ...imputation.effects import Imputation
from ...imputation.origins import with_forecasts
from ...imputation.solution import FAILURES, solve
from ...panel.blocks import Block
from ...panel.core import Panel
from ...reading.columns.cells import in_order
from ...tools.linalg import Array
from ..cells import Cells
from ..fitted import Fitted
from ..second_stage import SecondStage


class Refit(NamedTuple):
    """A first stage with its choices fixed, and what its refits are measured from.

    That is the whole table of cells, which serves all its averages, or else one regression.
    """

    stage: FirstStage
    cells: Cells
    regression: SecondStage | None
    #: Whether a regression is solved anew, as the jackknife needs, or only to first order.
    exact: bool = False

    @classmethod
    def of(cls, fitted: Fitted, regression: SecondStage | None, reselect: bool = False) -> Self:
        """It holds no data, since it is sent to other processes."""
        stage = fitted.stage if reselect else configure(fitted.stage, **fitted.description.choices)
        return cls(stage, fitted.cells, regression)

    def attempt(self, sample: Panel) -> tuple[Array, int] | str:
        """A draw for `Target.changes` and its factor count, or why there is none."""
        own = self.cells.imputation
        try:
            _, fit, panel = solution = solve(self.stage, replace(sample, estimates_only=True))
            imputation = with_forecasts(self.stage, solution, own.leads)
            if lost := imputation.failures.keys() - own.failures.keys():
                return imputation.failures[min(lost)]
            fewer = len(panel.names.covariates) < len(own.origins[0].names.covariates)
            slopes = self._slopes(imputation, fewer)
            if self.regression is None:
                deviation = np.append(self._entries(panel, imputation, fewer), slopes)
            else:
                deviation = self.regression.deviation(panel, imputation, self.exact)
            return deviation, fit.factors(fit.params).shape[1]
        except FAILURES as error:
            return str(error)

    def _entries(self, panel: Panel, imputation: Imputation, fewer: bool) -> Array:
        """The table's entries, as `Averages.changes` takes them. NaN marks what is missing.

        Weighting by a cell's weight in the draw lets a cohort, or the last periods, go missing.
        """
        before, grouping = self.cells, self.cells.grouping
        now = Cells.of(grouping.split(panel), imputation, grouping)
        pairs = [
            (before.position[key], g) for key, g in now.position.items() if key in before.position
        ]
        old, new = np.reshape(pairs, (-1, 2)).astype(int).T
        n_series = 1 if fewer and imputation.imputer.fit.imputes_covariates else now.means.shape[1]
        n_groups, width, n_periods = before.means.shape
        entries, kept = np.zeros((n_groups, width + 1, n_periods)), slice(now.means.shape[2])
        weights = before.cell_weights[old, kept]
        ratio = entries[old, -1, kept] = now.cell_weights[new] / np.where(weights > 0, weights, 1)
        change = now.means[new, :n_series] - before.means[old, :n_series, kept]
        entries[old, :n_series, kept] = ratio[:, None] * change
        entries[:, n_series:-1] = np.nan
        return entries

    def _slopes(self, imputation: Imputation, fewer: bool) -> Array:
        """The change in the first stage's slopes, or NaN if the sample has `fewer` covariates."""
        own = self.cells.imputation
        change = np.zeros(len(own.params))
        for slope, position in own.slopes.items():
            if not fewer and slope not in imputation.slopes:
                raise EstimationError("The draw lacks a cohort that has its own slopes.")
            refitted = np.nan if fewer else imputation.params[imputation.slopes[slope]]
            change[position] = refitted - own.params[position]
        return change


class Draws(NamedTuple):
    """The refits' deviations from a table, apart from the layout of its first stage."""

    #: Draws × groups × series × periods, draws × slopes, and draws × groups × periods.
    effects: Array
    slopes: Array
    cell_weights: Array

    @classmethod
    def of(cls, cells: Cells, rows: Array) -> Self:
        """From draws × entries."""
        entries, stage = np.hsplit(rows, [cells.n_entries])
        entries = entries.reshape(len(rows), len(cells.cohorts), -1, cells.means.shape[2])
        slopes = stage[:, list(cells.imputation.slopes.values())]
        return cls(entries[:, :, :-1], slopes, entries[:, :, -1])

    def rows(self, cells: Cells) -> Array:
        """Draws × entries, for a table of the same effects."""
        entries = np.concatenate([self.effects, self.cell_weights[:, :, None]], axis=2)
        stage = np.zeros((len(entries), len(cells.imputation.params)))
        stage[:, list(cells.imputation.slopes.values())] = self.slopes
        return np.hstack([entries.reshape(len(entries), -1), stage])


def ordered_clusters(panel: Panel) -> pd.Index:
    """The clusters in the order of their labels, so that the rows' order does not matter."""
    clusters = pd.unique(np.concatenate(panel.sum(lambda block: [block.cluster_labels])))
    return pd.Index(in_order(clusters), dtype=clusters.dtype, tupleize_cols=False)


def numbered(panel: Panel) -> tuple[Panel, int]:
    """The panel with its clusters numbered in that order, and their number."""
    order = ordered_clusters(panel)

    def number(block: Block) -> list[Block]:
        # An array of labels is quicker to resample than an index.
        numbers = cluster_codes(order, block)
        return [replace(block, clusters=numbers, units=np.asarray(block.units))]

    return panel.map(number), len(order)


def cluster_codes(order: pd.Index, block: Block) -> Array:
    """Where each unit's cluster stands among the `ordered_clusters`."""
    return order.get_indexer(pd.Index(block.cluster_labels, dtype=order.dtype, tupleize_cols=False))

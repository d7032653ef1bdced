"""Both stages again on a changed sample, laid out like the estimates' covariance."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ...exceptions import EstimationError
from ...factors.base import FirstStage
from ...factors.fit import FirstStageFit
from ...factors.registry import configure
from ...imputation.forecasts import StackedFit
from ...imputation.masked import paths_for
from ...imputation.origins import with_forecasts
from ...imputation.solution import FAILURES, solve
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.covariance import Covariance
from ...reading.columns.cells import in_order
from ...tools.linalg import Array
from ..estimates import Estimates, Sandwich
from ..fitted import Fitted


class Refit(NamedTuple):
    """A first stage with its choices fixed, and the estimates that refits are measured from."""

    stage: FirstStage
    estimates: Estimates
    n_covariates: int
    #: Whether a second stage is solved anew, as the jackknife needs, or only to first order.
    exact: bool = False
    #: Under forecast placebos, the leads of the origins, and those that the fit itself lacks.
    leads: range | None = None
    lacking: frozenset[int] = frozenset()

    @classmethod
    def of(cls, fitted: Fitted, reselect: bool = False) -> Self:
        """Keep only what is needed, since this is sent to other processes."""
        estimates, fit = fitted.estimates, fitted.fit
        light = replace(
            estimates,
            covariance=Covariance(0, ()),
            link=None,
            allowance=None,
            unspanned=None,
            composition=None,
            rule=Sandwich(),
        )
        stage = fitted.stage if reselect else configure(fitted.stage, **fitted.description.choices)
        refit = cls(stage, light, len(fitted.panel.names.covariates))
        if isinstance(fit, StackedFit):
            return refit._replace(leads=fit.leads, lacking=frozenset(fit.failures))
        return refit

    def deviation(self, panel: Panel, fit: FirstStageFit) -> Array:
        """The distance from the estimates, and the sizes over theirs. NaN marks what is missing."""
        estimates, n_periods = self.estimates, panel.design.n_periods
        fewer = len(panel.names.covariates) < self.n_covariates
        cells, sizes = np.zeros_like(estimates.cells), np.zeros(estimates.support.overlap.size)
        if (second := estimates.second_stage) is not None:
            change, identified = second.change(panel, paths_for(fit, panel.design), self.exact)
            cells[0, :, 0], sizes[-len(change) :] = change, identified
            return np.concatenate([cells.ravel(), self._slopes(fit, fewer), sizes])
        keys = list(zip(estimates.cohorts.tolist(), estimates.subgroups.tolist(), strict=True))
        present = {group.mean.group: group for group in panel.treated}
        at = [g for g, key in enumerate(keys) if key in present]
        groups = [present[keys[g]] for g in at]
        means = paths_for(fit, panel.design).means(panel, groups).reshape(len(at), -1, n_periods)
        n_series = 1 if fewer and fit.imputes_covariates else means.shape[1]
        # Weighting by a cell's size in the draw lets a cohort, or the last periods, go missing.
        ratio, kept = (
            np.zeros(estimates.cell_weights.shape),
            (at, slice(n_series), slice(n_periods)),
        )
        ratio[at, :n_periods] = [group.cell_weights for group in groups]
        ratio /= np.where(estimates.cell_weights > 0, estimates.cell_weights, 1)
        cells[kept] = ratio[at, None, :n_periods] * (means[:, :n_series] - estimates.cells[kept])
        cells[:, n_series:], sizes[estimates.size_of] = np.nan, ratio.ravel()
        return np.concatenate([cells.ravel(), self._slopes(fit, fewer), sizes])

    def _slopes(self, fit: FirstStageFit, fewer: bool) -> Array:
        """The change in the first stage's slopes, or NaN if the sample has `fewer` covariates."""
        estimates, stage = self.estimates, np.zeros(len(self.estimates.stage))
        for slope, position in estimates.slopes.items():
            if not fewer and slope not in fit.slopes:
                raise EstimationError("The draw lacks a cohort that has its own slopes.")
            refitted = np.nan if fewer else fit.params[fit.slopes[slope]]
            stage[position] = refitted - estimates.stage[position]
        return stage

    def attempt(self, panel: Panel) -> tuple[Array, int] | str:
        """The deviation and the factor count, or why there are none."""
        try:
            _, fit, panel = solution = solve(self.stage, replace(panel, estimates_only=True))
            if self.leads is not None:
                _, fit, panel = with_forecasts(self.stage, solution, self.leads)
                assert isinstance(fit, StackedFit)
                if lost := fit.failures.keys() - self.lacking:
                    return fit.failures[min(lost)]
            return self.deviation(panel, fit), fit.factors(fit.params).shape[1]
        except FAILURES as error:
            return str(error)


def nuisance(estimates: Estimates) -> Array:
    """Apart from the slopes, a refitted first stage has its own parametrisation."""
    others = np.setdiff1d(np.arange(len(estimates.stage)), list(estimates.slopes.values()))
    return estimates.cells.size + others


def from_refits(estimates: Estimates, rows: Array) -> Estimates:
    """The estimates, with Σ r r' over refits × entries `rows` as their covariance."""
    covariance = Covariance.whole(rows)
    return replace(estimates, covariance=covariance, link=None, unknown=nuisance(estimates))


class Draws(NamedTuple):
    """The `rows` of `from_refits`, apart from the layout of any one fit. Draws come first."""

    #: Draws × groups × series × periods, draws × slopes, and draws × groups × periods.
    effects: Array
    slopes: Array
    cell_weights: Array

    @classmethod
    def of(cls, estimates: Estimates) -> Self | None:
        """None unless the covariance is that of refits."""
        piece = estimates.covariance.pieces[0]
        if estimates.link is not None or piece.is_gram:
            return None
        cells, stage, sizes = np.split(
            piece.values, [estimates.cells.size, estimates.first_size], 1
        )
        return cls(
            cells.reshape(-1, *estimates.cells.shape),
            stage[:, list(estimates.slopes.values())],
            sizes[:, estimates.size_of].reshape(-1, *estimates.cell_weights.shape),
        )

    def rows(self, estimates: Estimates) -> Array:
        """Draws × entries, in the layout of some `estimates` of the same effects."""
        rows, n_cells = np.zeros((len(self.effects), estimates.width)), estimates.cells.size
        rows[:, :n_cells] = self.effects.reshape(len(rows), -1)
        rows[:, [n_cells + position for position in estimates.slopes.values()]] = self.slopes
        rows[:, estimates.first_size + estimates.size_of] = self.cell_weights.reshape(len(rows), -1)
        return rows


def numbered(panel: Panel) -> tuple[Panel, int]:
    """Number the clusters in the order of their labels, so that row order does not matter."""
    labels = panel.sum(lambda block: [block.cluster_labels])
    codes, clusters = pd.factorize(np.concatenate(labels))
    order = pd.Index(in_order(clusters), dtype=clusters.dtype)
    rank = order.get_indexer(pd.Index(clusters, dtype=clusters.dtype))
    numbers = iter(np.split(rank[codes], np.cumsum([len(part) for part in labels])))

    def number(block: Block) -> list[Block]:
        # An array of labels is quicker to resample than an index.
        return [replace(block, clusters=next(numbers), units=np.asarray(block.units))]

    return panel.map(number), len(clusters)

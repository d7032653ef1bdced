"""Tests of the factor count, for any pattern of untreated cells."""

from functools import cached_property

import numpy as np

from ...exceptions import EstimationError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools.linalg import Array, complement, whitener
from ..masked.control_sample import control_sample
from ..masked.further_moments import further_moments
from ..masked.projection import ProjectionFit, cells_needed
from ..masked.solving import with_factors
from .rank import RankTest, RankTests, rank_statistic

#: An automatic count must leave at least this share of the treated cells to be imputed.
LEAST_KEPT = 0.5


def most_factors(panel: Panel) -> int:
    """The most factors that the thinnest period, and most of the treated cells, can afford."""

    def by_cells(block: Block) -> Array | None:
        if block.never_treated:
            return None
        untreated = panel.design.untreated(block).sum(axis=1)
        seen = panel.design.n_periods if block.seen is None else block.seen.sum(axis=1)
        return np.bincount(untreated, seen - untreated, panel.design.n_periods + 1)

    cells, counts = panel.sum(by_cells), control_sample(panel).counts.sum(axis=0)
    kept = np.cumsum(cells[::-1])[::-1] >= LEAST_KEPT * cells.sum()
    by_treated = np.flatnonzero(kept).max() - (cells_needed(panel.design.n_known, 1) - 1)
    return int(max(min(by_treated, counts[counts > 0].min() - 2), 0))


class MaskedRankTests(RankTests):
    """Whether the instruments that a fit leaves unused are related to its residuals."""

    def __init__(self, panel: Panel) -> None:
        self._controls = controls = control_sample(panel)
        n_free = int((controls.counts.sum(axis=0) > 0).sum()) - panel.design.n_known
        n_clusters = panel.n_clusters[not panel.design.pooled]
        n_instruments = controls.baseline_map.shape[1]
        self._begin(panel, n_free, n_instruments, controls.n_units, n_clusters, most_factors(panel))

    def fitted(self, n_factors: int) -> ProjectionFit:
        """The fit with one count, which the test and the estimate share."""
        return with_factors(self.panel, n_factors, instrumented=True)

    def _correlations(self, fit: ProjectionFit, directions: Array) -> Array:
        """Canonical correlations of a fit's residuals with some combinations of the instruments."""

        def gram(block: Block) -> Array | None:
            if not self.panel.design.informs(block):
                return None
            terms = fit.terms(fit.params, block)
            left = terms.patterns.apply(terms.operators, terms.residuals)
            left = fit.coordinates.basis.coordinates(left)
            return block.gram([left, self._controls.instruments(block) @ directions])

        products, cut = self.panel.sum(gram), fit.coordinates.basis.size
        cross = (
            whitener(products[:cut, :cut]).T @ products[:cut, cut:] @ whitener(products[cut:, cut:])
        )
        return np.minimum(np.linalg.svd(cross, compute_uv=False), 1)

    @cached_property
    def _two_way_correlations(self) -> Array:
        return self._correlations(self.fitted(0), np.eye(self.n_instruments))

    def correlations(self, n_factors: int) -> Array:
        """Those of the two-way residuals, which gaps weaken a little."""
        return self._two_way_correlations

    def test(self, n_factors: int) -> RankTest | None:
        """A count that leaves nothing to test may still fail to be fitted."""
        try:
            self.fitted(n_factors)
        except EstimationError as error:
            self.failures[n_factors] = str(error)
            return None
        return super().test(n_factors)

    def _compute(self, n_factors: int) -> RankTest | None:
        fit = self.fitted(n_factors)
        mix = fit.state.mix if n_factors else None
        unused = np.eye(self.n_instruments) if mix is None else complement(mix)
        df = fit.coordinates.basis.size * unused.shape[1]

        def instruments(block: Block) -> Array | None:
            informs = self.panel.design.informs(block)
            return self._controls.instruments(block) @ unused if informs else None

        if self._robust:
            total, covariance = further_moments(
                self.panel, fit, fit.coordinates.basis.dense, instruments, self._clustered
            )
            if (statistic := rank_statistic(total, covariance)) is not None:
                return RankTest.of(statistic, df)
        return self._bartlett(self._correlations(fit, unused), df)

"""The first stage's noise, as every estimate of one fit shares it.

To first order, the error in the first stage's parameters is B Σ m, where m is a unit's moments and
B is the bread.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..factors.fit import Bias, Bread, FirstStageFit, moment_response
from ..imputation.effects import Imputation
from ..panel import limits
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.scores import Covariance, Scores
from ..tools.linalg import Array


class TreatedClusters(NamedTuple):
    """The clusters that hold a treated unit. Called on a block, it flags their units."""

    labels: Array | None

    @classmethod
    def of(cls, panel: Panel) -> "TreatedClusters":
        """One pass, if there are clusters."""
        if panel.names.cluster is None:
            return cls(None)
        labels = panel.sum(
            lambda block: None if block.never_treated else [pd.unique(block.clusters)]
        )
        return cls(pd.unique(np.concatenate(labels)))

    def __call__(self, block: Block) -> Array:
        """A flag for each unit."""
        if self.labels is None or not block.never_treated:
            return np.full(len(block), not block.never_treated)
        return pd.Index(block.clusters).isin(self.labels)

    def among(self, inside: bool, scores: Callable[[Block], Any], block: Block) -> Scores | None:
        """The `scores` of a block's units `inside` these clusters or outside, and 0 for others."""
        flags = self(block) == inside
        if not flags.any() or (own := scores(block)) is None:
            return None
        return own if flags.all() else Scores(own.columns, own.rows * flags[:, None])


def moments(imputation: Imputation, block: Block) -> Scores | None:
    """Units × moments: m, as the sandwich should square it."""
    return imputation.moments(lambda fit, view: fit.scores(view), block)


@dataclass(frozen=True, eq=False)
class FirstStageNoise:
    """With forecasts, the origins' first stages stand side by side."""

    panel: Panel
    imputation: Imputation
    #: For what the rule for thin samples works out about them.
    memo: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def bread(self) -> Bread:
        """B. No first stage involves another's parameters."""
        stages = self.imputation.stages
        return Bread.beside([own.imputer.fit.bread_on(own.panel(self.panel)) for own in stages])

    @cached_property
    def treated(self) -> TreatedClusters:
        """The clusters that have direct scores."""
        return TreatedClusters.of(self.panel)

    @cached_property
    def controls(self) -> Covariance:
        """Σ mm' over the other clusters, which is the same for every estimate."""
        own = partial(_within_limit, self.imputation, self.panel.n_units)
        return self.panel.cross_product(
            partial(self.treated.among, False, own), self.bread.shape[1]
        )

    @cached_property
    def bias(self) -> Bias | None:
        """What the intervals allow for beside the sampling noise."""
        return self.imputation.bias()

    @cached_property
    def slope_errors(self) -> Array:
        """Directions × parameters: how they move with each of the errors in `error_in_slopes`."""
        kernel = partial(_summed_response, self.imputation, self.bread.shape[1])
        directions = range(self.panel.names.n_slope_errors)
        summed = np.array([self.panel.sum(partial(kernel, j)) for j in directions])
        return self.bread.before(summed * self.bread.scale)


def _within_limit(imputation: Imputation, n_units: int, block: Block) -> Scores | None:
    if (own := moments(imputation, block)) is not None:
        limits.check_dense(min(len(own.columns), n_units))
    return own


def error_in_slopes(block: Block) -> Array:
    """Units × periods × directions: how far a survey's cells move with errors in some slopes β.

    β belongs to the individuals' covariates: see "Repeated cross-sections" in docs/maths.md. With
    CC' = Var(β), an error of one column c of C lowers each cell's outcome by x̄'c.
    """
    return -np.asarray(block.adjustment_noise)


def _summed_response(imputation: Imputation, size: int, direction: int, block: Block) -> Array:
    def response(fit: FirstStageFit, view: Block) -> Scores | None:
        rise = error_in_slopes(block)[:, : view.outcome.shape[1], direction]
        return moment_response(fit, view, rise / block.size_ratio(view))

    own = imputation.moments(response, block)
    return np.zeros(size) if own is None else np.bincount(own.columns, own.rows.sum(axis=0), size)

"""The stacked GMM problem: the first stage's moments, then every cohort's imputation moments.

The parameters are the cohort-by-period effects, then the first stage's.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..factors.base import FirstStageFit, mean_moments
from ..panel.blocks import Block
from ..panel.core import Panel
from ..tools.linalg import Array
from ..tools.messages import text
from .operators import Imputer


@dataclass(frozen=True)
class StackedMoments:
    """The moments of one panel and one first stage, at any value of the parameters."""

    panel: Panel
    fit: FirstStageFit

    def _split(self, params: Array) -> tuple[Array, Imputer]:
        params = np.asarray(params, dtype=float)
        cut = len(params) - len(self.fit.params)
        cells = params[:cut].reshape(len(self.panel.treated), -1)
        return cells, Imputer(self.fit, params[cut:], self.panel.design)

    def solution(self) -> Array:
        """The first stage's solution, and the effects that set their own moments to zero."""
        imputer = Imputer(self.fit, self.fit.params, self.panel.design)
        return np.append(
            [imputer.values(group.mean) for group in self.panel.treated], self.fit.params
        )

    def rows(self, params: Array) -> Array:
        """Units × moments, scaled so that the column means are `mean`."""
        panel, (cells, imputer) = self.panel, self._split(params)
        n_first = len(mean_moments(self.fit, imputer.params, panel))
        position = {group.mean.group: g for g, group in enumerate(panel.treated)}

        def kernel(block: Block) -> list[Array]:
            rows = np.zeros((len(block), n_first + cells.size))
            first = self.fit.moments(imputer.params, block)
            if first is not None:
                rows[:, :n_first] = first / panel.controls.weight
            if not block.never_treated:
                g, width = position[block.group], cells.shape[1]
                own = slice(n_first + g * width, n_first + (g + 1) * width)
                rows[:, own] = (imputer.values(block) - cells[g]) / panel.groups[block.group].weight
            return [panel.n_units * block.weigh(rows)]

        return np.vstack(panel.sum(kernel))

    def mean(self, params: Array) -> Array:
        """The mean moments, without forming `rows`."""
        cells, imputer = self._split(params)
        effects = np.vstack([imputer.values(group.mean) for group in self.panel.treated])
        return np.append(mean_moments(self.fit, imputer.params, self.panel), effects - cells)

    def jacobian(self, params: Array) -> Array:
        """The derivative of `mean`."""
        cells, imputer = self._split(params)
        first = self.fit.jacobian(imputer.params, self.panel)
        effects = np.vstack([imputer.jacobian(group.mean) for group in self.panel.treated])
        return np.block(
            [[np.zeros((len(first), cells.size)), first], [-np.eye(cells.size), effects]]
        )

    def weights(self) -> Array:
        """The block-diagonal weight matrix that `solution` minimises."""
        first = self.fit.weight_matrix
        if first is None:
            first = np.eye(len(mean_moments(self.fit, self.fit.params, self.panel)))
        return block_diag(first, np.eye(len(self.solution()) - len(self.fit.params)))

    def names(self) -> list[str]:
        """A name for each parameter, which `t_test` and `wald_test` accept."""
        design, periods = self.panel.design, [text(label) for label in self.panel.names.periods]
        covariates = self.panel.names.covariates if self.fit.imputes_covariates else ()
        cells = [
            f"{prefix}{'ATT' if t >= design.pre_periods(g) else 'placebo'}({periods[g]}, {period})"
            for g in design.cohorts
            for prefix in ["", *(f"{name}:" for name in covariates)]
            for t, period in enumerate(periods)
        ]
        return cells + self.fit.names(self.panel)

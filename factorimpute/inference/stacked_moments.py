"""The stacked GMM problem: the first stage's moments, then every cohort's imputation moments.

The parameters are the cohort-by-period effects, then the first stage's.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..exceptions import InputError
from ..factors.fit import FirstStageFit, mean_moments
from ..imputation.effects import Imputation
from ..panel import limits
from ..panel.blocks import Block
from ..panel.core import Panel
from ..tools.linalg import Array
from ..tools.messages import text
from .cells import Cells
from .estimates import derivative
from .targets import parameters


@dataclass(frozen=True)
class StackedMoments:
    """The moments of one panel and one first stage, at any value of the parameters."""

    panel: Panel
    fit: FirstStageFit

    @cached_property
    def _solved(self) -> Cells:
        return Cells.of(self.panel, Imputation.of(self.fit, self.panel))

    @cached_property
    def _present(self) -> Array:
        """Flags the table's means that some unit has a cell in, which alone are parameters."""
        return np.broadcast_to(self._solved.cell_weights[:, None] > 0, self._solved.means.shape)

    def cells(self, params: Array) -> Cells:
        """The table whose means are the effects among the parameters."""
        params, cut = np.asarray(params, dtype=float), self._present.sum()
        if params.shape != (cut + len(self.fit.params),):
            raise InputError(
                f"params must hold {cut + len(self.fit.params)} numbers, as fitstart() does."
            )
        means = np.zeros(self._present.shape)
        means[self._present] = params[:cut]
        return replace(self._solved, means=means)

    def _split(self, params: Array) -> tuple[Array, Cells]:
        """The effects among the parameters, and the table that the others give."""
        effects, stage = self.cells(params).means, np.asarray(params, float)[self._present.sum() :]
        return effects, Cells.of(self.panel, Imputation.of(self.fit, self.panel, stage))

    def solution(self) -> Array:
        """The first stage's solution, and the effects that set their own moments to zero."""
        return np.append(self._solved.means[self._present], self.fit.params)

    def rows(self, params: Array) -> Array:
        """Units × moments, scaled so that the column means are `mean`."""
        panel, (effects, cells) = self.panel, self._split(params)
        stage = cells.imputation.params
        n_first = len(mean_moments(self.fit, stage, panel))

        def kernel(block: Block) -> list[Array]:
            first = self.fit.moments(stage, block)
            first = np.zeros((len(block), n_first)) if first is None else block.weigh(first)
            own = np.zeros((len(block), *effects.shape))
            for g, flags in cells.spells(block).items():
                shares = block.cell_weights(flags) / np.maximum(cells.cell_weights[g], 1e-300)
                values = cells.imputation.effects(block).reshape(len(block), *effects[g].shape)
                own[:, g] = (values - effects[g]) * shares[:, None]
            return [np.hstack([first / panel.controls.weight, own[:, self._present]])]

        return panel.n_units * np.vstack(panel.sum(kernel))

    def mean(self, params: Array) -> Array:
        """The mean moments, without forming `rows`."""
        effects, cells = self._split(params)
        first = mean_moments(self.fit, cells.imputation.params, self.panel)
        return np.append(first, (cells.means - effects)[self._present])

    def jacobian(self, params: Array) -> Array:
        """The derivative of `mean`."""
        cells, size = self._split(params)[1], self._present.sum()
        limits.check_dense(size + len(self.fit.params))
        first = self.fit.jacobian(cells.imputation.params, self.panel)
        effects = derivative(self.panel, parameters(cells)).whole[:size]
        return np.block([[np.zeros((len(first), size)), first], [-np.eye(size), effects]])

    def weights(self) -> Array:
        """The block-diagonal weight matrix that `solution` minimises."""
        limits.check_dense(len(self.solution()))
        first = self.fit.weight_matrix
        if first is None:
            first = np.eye(len(mean_moments(self.fit, self.fit.params, self.panel)))
        return block_diag(first, np.eye(self._present.sum()))

    def names(self) -> list[str]:
        """A name for each parameter."""
        return parameter_names(self.panel, self._solved)


def parameter_names(panel: Panel, cells: Cells) -> list[str]:
    """The names that `t_test` and `wald_test` accept, in the order of `targets.parameters`."""
    design, periods = panel.design, [text(label) for label in panel.names.periods]
    covariates = panel.names.covariates[: cells.imputation.n_series - 1]
    effects = [
        f"{prefix}{'ATT' if t >= design.pre_periods(g) else 'placebo'}({periods[g]}, {periods[t]})"
        for g, weights in zip(cells.cohorts.tolist(), cells.cell_weights, strict=True)
        for prefix in ["", *(f"{name}:" for name in covariates)]
        for t in np.flatnonzero(weights > 0).tolist()
    ]
    return effects + cells.imputation.imputer.fit.names(panel)

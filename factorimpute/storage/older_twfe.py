"""TWFE on complete units, as files of formats 1 to 5 hold it.

Its estimates are today's, but not its parameters, nor its standard errors in thin samples.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..factors.complete.second_moments import SecondMoments, control_moments, loadings_map, residual
from ..factors.fit import FirstStageFit
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..panel.operators import Operators, Product
from ..tools.linalg import Array, kron, row_kron, side_by_side, solve, times


@dataclass(frozen=True)
class TwoWayRegression:
    """Period effects, baseline variables' period slopes and covariates, net of unit effects."""

    design: Design
    controls: SecondMoments

    @cached_property
    def makers(self) -> dict[int, Operators]:
        """By cohort: the residual maker I - K K⁺ of the known factors K on its pre-periods."""
        design, makers = self.design, {}
        for cohort in (*design.cohorts, design.n_periods):
            cells = 1.0 * (np.arange(design.n_periods)[None] < design.pre_periods(cohort))
            fit = Product(
                design.known.T[None], loadings_map(design.known * cells.T)[None], -cells, cells
            )
            makers[cohort] = Operators(cells, (fit,))
        return makers

    def within(self, cohort: int) -> Array:
        """Q'WQ, for a cohort's residual maker W and the free paths Q."""
        in_free = self.design.free.coordinates
        return in_free(in_free(self.makers[cohort].dense[0]).T)

    def regressors(self, block: Block) -> Array:
        """A constant and the baseline variables, each of which gets a slope for every period."""
        return side_by_side([np.ones((len(block), 1)), self.controls.instruments(block)])

    def centred(self, block: Block) -> list[Array]:
        """The series less the control means, which the period effects would absorb anyway."""
        return [
            values - mean for values, mean in zip(block.series, self.controls.centre, strict=True)
        ]

    def products(self, block: Block, values: Array) -> Array:
        """Each unit's products of `values` with the regressors, over its untreated periods."""
        within = self.makers[block.cohort].apply(values, slice(None))
        paths = row_kron(self.design.free.coordinates(within), self.regressors(block))
        return side_by_side(
            [paths, *((within * x).sum(axis=1, keepdims=True) for x in self.centred(block)[1:])]
        )

    def sums(self, block: Block) -> tuple[dict[int, Array], Array]:
        """The `regressors`' cross-products by cohort, and each series' `products`."""
        products = [block.total(self.products(block, values)) for values in self.centred(block)]
        return {block.cohort: block.gram([self.regressors(block)])}, np.array(products)


@dataclass(eq=False)
class TWFEFit(FirstStageFit):
    """Period paths for the constant and each baseline variable, then the covariates' slopes."""

    regression: TwoWayRegression
    normal: Array
    params: Array

    period_effects = False

    @classmethod
    def of(cls, panel: Panel) -> "TWFEFit":
        """Solve the normal equations, which are X'X and X'y over the controls' weight."""
        regression = TwoWayRegression(panel.design, control_moments(panel).whiten_instruments())
        grams, products = panel.sum(regression.sums)
        paths = sum(kron(regression.within(cohort), gram) for cohort, gram in grams.items())
        cut = products.shape[1] - len(panel.names.covariates)
        normal = np.hstack([np.vstack([paths, products[1:, :cut]]), products[1:].T])
        return cls(regression, normal / panel.controls.weight, solve(normal, products[0]))

    def __post_init__(self) -> None:
        self._cut = len(self.params) - (len(self.regression.controls.centre) - 1)
        self.slopes = {(None, j - self._cut): j for j in range(self._cut, len(self.params))}

    @property
    def n_fitted_paths(self) -> float:
        """One for each baseline variable."""
        return self.regression.controls.baseline_map.shape[1]

    def _residuals(self, params: Array, block: Block) -> Array:
        free = self.regression.design.free
        paths = free.paths(params[: self._cut].reshape(free.size, -1).T)
        adjusted = residual(self.regression.centred(block), params[self._cut :])
        return adjusted - times(self.regression.regressors(block), paths)

    def moments(self, params: Array, block: Block) -> Array:
        """The normal equations."""
        return self.regression.products(block, self._residuals(params, block))

    def jacobian(self, params: Array, panel: Panel) -> Array:
        """The moments are linear."""
        return -self.normal

    def factors(self, params: Array) -> Array:
        """There are none."""
        return np.zeros((self.regression.design.n_periods, 0))

    def factors_jacobian(self, params: Array) -> Array:
        """There are no factors to differentiate."""
        return np.zeros((self.regression.design.n_periods, 0, len(params)))

    def offset(self, params: Array, block: Block) -> Array:
        """Everything but the unit's own effects."""
        return block.outcome - self._residuals(params, block)

    def offset_jacobian(self, params: Array, block: Block) -> Array:
        """The regressors."""
        paths = kron(self.regression.design.free.dense, self.regression.regressors(block))
        return np.hstack([paths, *(x.T for x in self.regression.centred(block)[1:])])

"""Two-way fixed effects, fitted on all untreated cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..exceptions import InputError
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..panel.operators import Operators, Product
from ..tools.linalg import Array, inverse, kron, row_kron, side_by_side, solve, times
from .base import FirstStage
from .complete.second_moments import SecondMoments, control_moments, residual
from .complete.slopes import loadings_map
from .fit import FirstStageFit
from .masked.solving import two_way


@dataclass(frozen=True)
class TWFE(FirstStage):
    """The imputation estimator of Borusyak, Jaravel and Spiess, and of Gardner."""

    n_factors = 0
    uses_covariates = uses_baseline = uses_treated = weights_cells = needs_twoway = True
    fits_period_slopes = usually_without_baseline = True
    short_name = "TWFE"

    @property
    def name(self) -> str:
        """The method's name in summaries."""
        return "Two-way fixed effects"

    def check_design(self, twoway: bool) -> None:
        """Both effects are needed."""
        if not twoway:
            raise InputError(
                "method='twfe' has unit and period effects by definition. For observed factors "
                "without them, use n_factors=0 with the default method."
            )

    def covariate_variation(self, panel: Panel) -> tuple[Array, str]:
        """A covariate needs variation in some untreated cell, not only among the controls."""
        if panel.design.masked:
            return super().covariate_variation(panel)
        normal, cut = _normal_equations(panel)[0], -len(panel.names.covariates)
        absorbed = normal[cut:, :cut] @ solve(normal[:cut, :cut], normal[:cut, cut:])
        return normal[cut:, cut:] - absorbed, "in the untreated cells"

    def fit(self, panel: Panel) -> FirstStageFit:
        """Solve the normal equations."""
        normal, right = _normal_equations(panel)
        return TWFEFit(TwoWayRegression.of(panel), normal, solve(normal, right))

    def fit_masked(self, panel: Panel) -> FirstStageFit:
        """The same regression, with each unit's own cells."""
        return two_way(panel, with_paths=True)


@dataclass(frozen=True)
class TwoWayRegression:
    """Period effects, baseline variables' period slopes and covariates, net of unit effects."""

    design: Design
    controls: SecondMoments

    @classmethod
    def of(cls, panel: Panel) -> "TwoWayRegression":
        """For complete units."""
        return panel.remember(
            "two-way regression",
            lambda: cls(panel.design, control_moments(panel).whiten_instruments()),
        )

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


def _normal_equations(panel: Panel) -> tuple[Array, Array]:
    """X'X and X'y, over the controls' weight."""

    def compute() -> tuple[Array, Array]:
        regression, weight = TwoWayRegression.of(panel), panel.controls.weight
        grams, products = panel.sum(regression.sums)
        paths = sum(kron(regression.within(cohort), gram) for cohort, gram in grams.items())
        products = products.T / weight
        cut = len(products) - len(panel.names.covariates)
        left = np.vstack([paths / weight, products[:cut, 1:].T])
        return np.hstack([left, products[:, 1:]]), products[:, 0]

    return panel.remember("two-way normal equations", compute)


@dataclass(eq=False)
class TWFEFit(FirstStageFit):
    """Period paths for the constant and each baseline variable, then the covariates' slopes."""

    regression: TwoWayRegression
    normal: Array
    params: Array

    period_effects = False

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

    def bread(self, jacobian: Array) -> Array:
        """The normal equations are symmetric, which halves the cost of their inverse."""
        precision = inverse(-jacobian)
        return super().bread(jacobian) if precision is None else -precision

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

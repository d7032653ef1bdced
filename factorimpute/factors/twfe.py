"""Two-way fixed effects, fitted on all untreated cells."""

from dataclasses import dataclass

import numpy as np

from ..exceptions import InputError, Notice
from ..panel.blocks import Block
from ..panel.core import Panel
from ..sample.screening import screen_baseline, screen_covariates, screen_with_paths
from ..tools.linalg import Array, kron, row_kron, side_by_side, solve, times
from .base import FirstStage
from .complete.second_moments import control_moments, residual
from .complete.slopes import residual_maker
from .fit import FirstStageFit
from .masked.solving import two_way


@dataclass(frozen=True)
class TWFE(FirstStage):
    """The imputation estimator of Borusyak, Jaravel and Spiess, and of Gardner."""

    n_factors = 0
    uses_covariates = uses_baseline = uses_treated = weights_cells = needs_twoway = True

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

    def screen(self, panel: Panel) -> tuple[Panel, list[Notice]]:
        """A covariate needs variation in some untreated cell, not only among the controls."""
        if panel.design.masked:
            return screen_with_paths(panel)
        panel, notices = screen_baseline(panel)
        if not panel.names.covariates:
            return panel, notices
        normal, cut = _regression(panel).normal, -len(panel.names.covariates)
        gram = normal[cut:, cut:] - normal[cut:, :cut] @ solve(
            normal[:cut, :cut], normal[:cut, cut:]
        )
        panel, more = screen_covariates(panel, gram, "in the untreated cells")
        return panel, notices + more

    def fit(self, panel: Panel) -> FirstStageFit:
        """Solve the normal equations."""
        return TWFEFit(_regression(panel))

    def fit_masked(self, panel: Panel) -> FirstStageFit:
        """The same regression, with each unit's own cells."""
        return two_way(panel, with_paths=True)


def _regression(panel: Panel) -> "_Regression":
    return panel.remember("two-way regression", lambda: _Regression(panel))


class _Regression:
    """Period effects, baseline variables' period slopes and covariates, net of unit effects."""

    def __init__(self, panel: Panel) -> None:
        self.design = design = panel.design
        self.controls = control_moments(panel).whiten_instruments()
        self._makers = {}
        for cohort, _ in panel.groups:
            n_pre = design.pre_periods(cohort)
            maker = residual_maker(design.known[:n_pre])[0]
            self._makers[cohort] = np.pad(maker, (0, design.n_periods - n_pre))
        grams, products = panel.sum(self._sums)
        paths = sum(
            kron(design.free.T @ self._makers[g] @ design.free, gram) for g, gram in grams.items()
        )
        products = products.T / panel.controls.weight
        cut = len(products) - len(panel.names.covariates)
        self.right = products[:, 0]
        self.normal = np.hstack(
            [np.vstack([paths / panel.controls.weight, products[:cut, 1:].T]), products[:, 1:]]
        )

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
        within = times(values, self._makers[block.cohort])
        paths = row_kron(times(within, self.design.free), self.regressors(block))
        return side_by_side(
            [paths, *((within * x).sum(axis=1, keepdims=True) for x in self.centred(block)[1:])]
        )

    def _sums(self, block: Block) -> tuple[dict[int, Array], Array]:
        products = [block.total(self.products(block, values)) for values in self.centred(block)]
        return {block.cohort: block.gram([self.regressors(block)])}, np.array(products)


class TWFEFit(FirstStageFit):
    """Period paths for the constant and each baseline variable, then the covariates' slopes."""

    period_effects = False

    def __init__(self, regression: _Regression) -> None:
        self._regression = regression
        self.params = solve(regression.normal, regression.right)
        self._cut = len(self.params) - (len(regression.controls.centre) - 1)
        self.slopes = {(None, j - self._cut): j for j in range(self._cut, len(self.params))}

    @property
    def n_fitted_paths(self) -> float:
        """One for each baseline variable."""
        return self._regression.controls.baseline_map.shape[1]

    def _residuals(self, params: Array, block: Block) -> Array:
        free = self._regression.design.free
        paths = free @ params[: self._cut].reshape(free.shape[1], -1)
        adjusted = residual(self._regression.centred(block), params[self._cut :])
        return adjusted - times(self._regression.regressors(block), paths.T)

    def moments(self, params: Array, block: Block) -> Array:
        """The normal equations."""
        return self._regression.products(block, self._residuals(params, block))

    def jacobian(self, params: Array, panel: Panel) -> Array:
        """The moments are linear."""
        return -self._regression.normal

    def factors(self, params: Array) -> Array:
        """There are none."""
        return np.zeros((self._regression.design.n_periods, 0))

    def factors_jacobian(self, params: Array) -> Array:
        """There are no factors to differentiate."""
        return np.zeros((self._regression.design.n_periods, 0, len(params)))

    def offset(self, params: Array, block: Block) -> Array:
        """Everything but the unit's own effects."""
        return block.outcome - self._residuals(params, block)

    def offset_jacobian(self, params: Array, block: Block) -> Array:
        """The regressors."""
        paths = kron(self._regression.design.free, self._regression.regressors(block))
        return np.hstack([paths, *(x.T for x in self._regression.centred(block)[1:])])

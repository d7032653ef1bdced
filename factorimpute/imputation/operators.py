"""Imputation: from a unit's path to its effects, and the derivative of that map."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..exceptions import EstimationError
from ..factors.base import FirstStageFit
from ..panel.blocks import Block
from ..panel.design import Design
from ..tools.linalg import Array, side_by_side, times


class Residuals:
    """Each unit's outcome less the first stage's offset."""

    def __init__(self, fit: FirstStageFit, params: Array) -> None:
        self.fit, self.params = fit, params

    def values(self, block: Block) -> Array:
        """Units × periods."""
        return block.outcome - self.fit.offset(self.params, block)

    def jacobian(self, mean: Block) -> Array:
        """Periods × parameters, for a block that holds one group's means."""
        return -self.fit.offset_jacobian(self.params, mean)


class Projection(NamedTuple):
    """The linear maps for one cohort. Each acts on a path over all periods."""

    #: Removes the known factors.
    within: Array
    #: The estimated factors after `within`.
    factors: Array
    #: Gives the loadings of a path that has been through `within`.
    loadings: Array
    #: R: gives effects after treatment, and placebo residuals before it.
    operator: Array
    n_fitted: int


class Imputer(Residuals):
    """Each unit's effects on the outcome, then on any covariates that the first stage imputes."""

    def __init__(self, fit: FirstStageFit, params: Array, design: Design) -> None:
        super().__init__(fit, params)
        factors = np.asarray(fit.factors(params), dtype=float)
        if factors.ndim != 2 or len(factors) != design.n_periods or not np.isfinite(factors).all():
            raise EstimationError(
                f"The first stage must return finite factors with shape ({design.n_periods}, p), "
                f"not {factors.shape}."
            )
        self.projections = {g: _project(fit, factors, design, g) for g in design.cohorts}

    @cached_property
    def _factors_jacobian(self) -> Array:
        return self.fit.factors_jacobian(self.params)

    def _series(self, block: Block) -> list[Array]:
        covariates = block.covariates if self.fit.imputes_covariates else ()
        return [super().values(block), *covariates]

    def values(self, block: Block) -> Array:
        """Units × (series × periods)."""
        operator = self.projections[block.cohort].operator
        return side_by_side([times(series, operator.T) for series in self._series(block)])

    def jacobian(self, mean: Block) -> Array:
        """(Series × periods) × parameters, for a block that holds one group's means."""
        within, factors, loadings, operator, n_fitted = self.projections[mean.cohort]
        moved = self._factors_jacobian
        parts = []
        for (path,) in self._series(mean):
            # With e = R r and loadings c: de = -R dF c - F (F'F)^-1 dF' e, on the fitted periods.
            placebos = (operator @ path)[:n_fitted] @ within[:n_fitted]
            direct = operator @ np.einsum("tpd,p->td", moved, loadings @ (within @ path))
            parts.append(
                -direct - factors @ (loadings @ loadings.T) @ np.tensordot(placebos, moved, 1)
            )
        parts[0] += operator @ super().jacobian(mean)
        return np.vstack([part * operator.any(axis=1, keepdims=True) for part in parts])


def _project(fit: FirstStageFit, factors: Array, design: Design, cohort: int) -> Projection:
    own, common = design.pre_periods(cohort), design.common_pre_periods
    n_fitted = common if fit.common_loadings else own
    within = design.within(common if fit.common_known or fit.common_loadings else own)
    size = np.linalg.norm(factors, axis=0)
    size, factors = np.where(size > 0, size, 1), within @ factors
    scaled = factors[:n_fitted] / size
    if len(size) > n_fitted or (np.linalg.svd(scaled, compute_uv=False) < 1e-10).any():
        raise EstimationError(
            f"The {len(size)} factors are constant or collinear in the {n_fitted} periods before a "
            "cohort is treated, so its loadings cannot be estimated. Use fewer factors, or leave "
            "out the earliest cohorts."
        )
    loadings = np.zeros((len(size), design.n_periods))
    loadings[:, :n_fitted] = np.linalg.pinv(scaled) / size[:, None]
    operator = within - factors @ (loadings @ within)
    operator[np.abs(operator).max(axis=1) < 1e-9] = 0  # Placebos that are zero by construction.
    return Projection(within, factors, loadings, operator, n_fitted)

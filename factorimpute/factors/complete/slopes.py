"""Covariate slopes given the factors: one moment a covariate, X'M(y - Xb).

M is the residual maker of the factors. Everything here is in the K coordinates of a
`SecondMoments`.
"""

import numpy as np

from ...exceptions import EstimationError
from ...tools.linalg import COLLINEAR, Array, independent, solve, times
from .second_moments import SecondMoments, residual


def loadings_map(factors: Array) -> Array:
    """(F'F)⁻¹F' for K × p `factors` F, whatever their units."""
    size = np.linalg.norm(factors, axis=0)
    return np.linalg.pinv(factors / size) / size[:, None]


def residual_maker(factors: Array) -> tuple[Array, Array]:
    """M = I - F(F'F)⁻¹F', which is K × K, and `loadings_map`."""
    pseudo = loadings_map(factors)
    return np.eye(len(factors)) - factors @ pseudo, pseudo


def _defactored(moments: SecondMoments, maker: Array) -> Array:
    return np.einsum("ij,aibj->ab", maker, moments.series)


def fit_slopes(
    moments: SecondMoments, factors: Array, who: str = "the never-treated units"
) -> Array:
    """β = (Σ X'MX)⁻¹ Σ X'My: least squares after removing the K × p factors."""
    gram = _defactored(moments, residual_maker(factors)[0])
    before = np.einsum("aiai->a", moments.series)[1:]
    if not independent(gram[1:, 1:], COLLINEAR * before).all():
        raise EstimationError(
            f"The covariates' slopes are not identified for {who}: once the factors are removed, "
            "a covariate has no variation of its own. Use fewer covariates or factors"
            + (", or pooled slopes." if who.startswith("cohort") else ".")
        )
    return solve(gram[1:, 1:], gram[1:, 0])


def slope_moments(coordinates: list[Array], slopes: Array, factors: Array) -> Array:
    """X'M(y - Xβ) for each unit, which is units × covariates.

    `coordinates` holds y and then each covariate, as units × K. `residual` gives y - Xβ.
    """
    defactored = times(residual(coordinates, slopes), residual_maker(factors)[0])
    return np.array([np.einsum("ik,ik->i", defactored, x) for x in coordinates[1:]]).T


def slope_derivatives(moments: SecondMoments, slopes: Array, factors: Array) -> tuple[Array, Array]:
    """The mean moments' derivatives in the slopes, and in the K × p factors."""
    maker, pseudo = residual_maker(factors)
    products = moments.residual_by_covariate(slopes)
    in_factors = -maker @ (products + products.transpose(0, 2, 1)) @ pseudo.T
    return -_defactored(moments, maker)[1:, 1:], in_factors

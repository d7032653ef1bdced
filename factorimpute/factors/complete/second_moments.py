"""Second moments of one group's variables, and the covariates' slopes that they give.

Given the factors, each covariate has one moment, X'M(y - Xb), where M is their residual maker.
Everything here is in the K coordinates of a `SecondMoments`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ...exceptions import EstimationError
from ...panel import limits
from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools.linalg import COLLINEAR, Array, independent, solve, times, whitener


@dataclass(frozen=True)
class SecondMoments:
    """Mean cross-products of centred paths, in K coordinates that the known factors leave free.

    Series 0 is the outcome and the rest are the covariates. With slopes b, the residual is
    the outcome less the covariates times b.
    """

    #: Series × periods, removed before anything else.
    centre: Array
    #: Periods × K, from a centred path to its coordinates.
    projection: Array
    baseline_centre: Array
    #: From centred baseline variables to the instruments that `cross` refers to.
    baseline_map: Array
    #: Series × K × series × K.
    series: Array
    #: Series × K × instruments.
    cross: Array
    instrument_gram: Array

    def coordinates(self, block: Block) -> list[Array]:
        """Units × K for each series."""
        return _coordinates(self.centre, self.projection, block)

    def instruments(self, block: Block) -> Array:
        """Units × instruments."""
        return times(block.baseline - self.baseline_centre, self.baseline_map)

    def residual_covariance(self, slopes: Array) -> Array:
        """K × K."""
        mix = np.append(1.0, -slopes)
        return np.einsum("a,aibj,b->ij", mix, self.series, mix)

    def residual_cross(self, slopes: Array) -> Array:
        """K × instruments."""
        return np.einsum("a,ail->il", np.append(1.0, -slopes), self.cross)

    def residual_by_covariate(self, slopes: Array) -> Array:
        """Covariates × K × K: the mean of residual times covariate transposed."""
        return np.einsum("a,aibj->bij", np.append(1.0, -slopes), self.series[:, :, 1:])

    def rotate(self, rotation: Array) -> Self:
        """The same moments for the coordinates times a matrix."""
        return replace(
            self,
            projection=self.projection @ rotation,
            series=(rotation.T @ (self.series.swapaxes(1, 2) @ rotation)).swapaxes(1, 2),
            cross=rotation.T @ self.cross,
        )

    def whiten_instruments(self) -> Self:
        """The same moments for uncorrelated instruments with unit variance."""
        root = whitener(self.instrument_gram)
        return replace(
            self,
            baseline_map=self.baseline_map @ root,
            cross=self.cross @ root,
            instrument_gram=np.eye(root.shape[1]),
        )


def residual(coordinates: list[Array], slopes: Array) -> Array:
    """The outcome less the covariates times their slopes."""
    values, *covariates = coordinates
    for slope, covariate in zip(slopes, covariates, strict=True):
        values = values - slope * covariate
    return values


def _coordinates(centre: Array, projection: Array, block: Block) -> list[Array]:
    pairs = zip(block.series, centre, strict=True)
    return [times(values - mean, projection) for values, mean in pairs]


Centres = dict[int, tuple[Array, Array]]


def means_of(block: Block) -> tuple[Array, Array]:
    """A one-unit block's series and baseline variables, as centres."""
    return np.concatenate(block.series), block.baseline[0]


def second_moments(panel: Panel, projection: Array, centres: Centres) -> dict[int, SecondMoments]:
    """The moments of each cohort that `centres` lists."""
    n_variables = len(panel.names.covariates) + len(panel.names.baseline)
    advice = "Use fewer of them or coarser periods, or method='ridge' or 'twfe'."
    limits.check_width(panel.design.n_periods, n_variables, advice=advice)
    n_series, n_free = 1 + len(panel.names.covariates), projection.shape[1]
    cut = n_series * n_free
    by_cohort = {}
    for cohort, gram in panel.sum(partial(_gram, projection, centres)).items():
        gram = gram / panel.groups[cohort].weight
        n_baseline = len(gram) - cut
        by_cohort[cohort] = SecondMoments(
            centre=centres[cohort][0],
            projection=projection,
            baseline_centre=centres[cohort][1],
            baseline_map=np.eye(n_baseline),
            series=gram[:cut, :cut].reshape(n_series, n_free, n_series, n_free),
            cross=gram[:cut, cut:].reshape(n_series, n_free, n_baseline),
            instrument_gram=gram[cut:, cut:],
        )
    return dict(sorted(by_cohort.items()))


def _gram(projection: Array, centres: Centres, block: Block) -> dict[int, Array] | None:
    if block.cohort not in centres:
        return None
    series, baseline = centres[block.cohort]
    parts = [*_coordinates(series, projection, block), block.baseline - baseline]
    return {block.cohort: block.gram(parts)}


def control_moments(panel: Panel) -> SecondMoments:
    """The never-treated moments, centred if the model has period effects."""

    def compute() -> SecondMoments:
        series, baseline = means_of(panel.controls.mean)
        never, twoway = panel.design.n_periods, panel.design.twoway
        centres = {never: (series * twoway, baseline * twoway)}
        return second_moments(panel, panel.design.free.dense, centres)[never]

    return panel.remember("control moments", compute)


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

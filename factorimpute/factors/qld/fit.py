"""A solved quasi-long-differencing first stage, and its efficient step."""

from dataclasses import dataclass, replace

import numpy as np

from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools.linalg import Array, inverse, times
from ..complete.one_step import alternate
from ..complete.second_moments import residual
from ..complete.subspace import SubspaceFit
from ..fit import FirstStageFit


@dataclass(eq=False)
class QLDFit(SubspaceFit):
    """A subspace fit whose unit effects come from the periods before the first cohort."""

    published_weights: bool = False
    uncentred: bool = False
    common_known = True

    def as_published(self) -> tuple[FirstStageFit, bool]:
        """The paper has no finite-sample factor, and its recipe leaves instruments uncentred."""
        return replace(self, theta_scale=1.0, uncentred=self.published_weights), False

    def instruments(self, block: Block) -> Array:
        """Centred, except in the paper's weight matrix and its standard errors."""
        if self.uncentred:
            return times(block.baseline, self.space.moments.baseline_map)
        return super().instruments(block)


def efficient_step(panel: Panel, first: QLDFit) -> QLDFit | None:
    """Weight by the inverse covariance of the one-step moments; None if that is singular."""
    moments, normalisation = first.space.moments, first.normalisation
    covariance, n_controls = moment_covariance(panel, first), panel.controls.n_units
    size = np.trace(moments.residual_covariance(first.control_slopes))
    weights = None if np.trace(covariance) < 1e-18 * size else inverse(covariance)
    if weights is None or len(weights) >= n_controls - 1:
        return None

    def theta_at(slopes: Array) -> Array:
        return normalisation.gmm_step(moments.residual_cross(slopes), weights)

    slopes = alternate(
        moments, lambda at: normalisation.factors(theta_at(at)), first.control_slopes
    )
    theta = theta_at(slopes)
    mean = (normalisation.annihilator(theta) @ moments.residual_cross(slopes)).ravel()
    scale = estimated_weights_factor(mean, weights, theta.size, n_controls)
    return replace(
        first, theta=theta, control_slopes=slopes, factor_weights=weights, theta_scale=scale
    )


def moment_covariance(panel: Panel, first: QLDFit) -> Array:
    """The controls' mean of m m', for their moments m at the one-step estimate."""
    moments = first.space.moments

    def products(block: Block) -> Array | None:
        if not block.never_treated:
            return None
        paths = residual(moments.coordinates(block), first.control_slopes)
        return block.gram([first.factor_moments(first.theta, paths, block)])

    return panel.sum(products) / panel.controls.weight


def estimated_weights_factor(mean: Array, weights: Array, n_params: int, n_controls: int) -> float:
    """√(n / (n - q) / (1 - m'Wm)), by which the influence of Θ allows for estimated weights.

    `mean` is the vector m of mean moments at the estimate, and `weights` is W. There are q more
    moments than parameters, and n controls.
    """
    n_overidentifying, criterion = len(mean) - n_params, mean @ weights @ mean
    return float(np.sqrt(n_controls / (n_controls - n_overidentifying) / (1 - criterion)))

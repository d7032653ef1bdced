"""A solved quasi-long-differencing first stage."""

import copy
from dataclasses import replace

import numpy as np

from ..linalg import Array
from ..panel.blocks import Block
from .base import FirstStageFit
from .subspace import SubspaceFit


class QLDFit(SubspaceFit):
    """A subspace fit whose unit effects come from the periods before the first cohort."""

    common_known = True
    #: The finite-sample factor on the influence of Theta.
    theta_scale = 1.0
    uses_published_weights = _uncentred = False

    @property
    def influence_scale(self) -> Array:  # type: ignore[override]
        """The factor applies to Theta, not to the slopes."""
        return np.where(
            np.arange(len(self.params)) < np.prod(self.chart.shape), self.theta_scale, 1
        )

    def as_published(self) -> FirstStageFit:
        """The paper has no finite-sample factor, and its recipe leaves instruments uncentred."""
        fit = copy.copy(self)
        fit.theta_scale = 1.0
        fit._uncentred = self.uses_published_weights
        return fit

    def moments(self, params: Array, block: Block) -> Array | None:
        """The subspace moments, or the paper's own for its standard errors."""
        if self._uncentred and block.never_treated:
            return uncentred_moments(self, self.split(params)[0], block)
        return super().moments(params, block)


def uncentred_moments(fit: SubspaceFit, theta: Array, block: Block) -> Array:
    """The factor moments with the instruments left uncentred."""
    moments = fit.space.moments
    instruments = replace(moments, baseline_centre=0 * moments.baseline_centre).instruments(block)
    return fit.factor_moments(theta, moments.coordinates(block)[0], instruments)

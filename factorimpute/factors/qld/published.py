"""Quasi-long differencing as Brown and Butts compute it, for reproducing their numbers.

They normalise the factors to minus the identity in the last p periods and use pseudo-inverses,
because the within transformation leaves their moments linearly dependent. Working in the
dimensions that remain gives the same numbers with ordinary inverses.
"""

import numpy as np

from ...exceptions import EstimationError, InputError
from ...panel.core import Panel
from ...tools.linalg import complement, inverse
from ..complete.normalisation import Normalisation
from ..complete.subspace import Space
from ..counting.rank import RankTest, RankTests
from .fit import QLDFit, moment_covariance


def two_steps(panel: Panel, space: Space, n_factors: int) -> tuple[QLDFit, float]:
    """Two-step GMM with the published normalisation and weights, and its J statistic."""
    if panel.names.covariates:
        raise InputError("The published recipe has no covariates. Use weighting='auto' with them.")
    pivot = space.basis[len(space.basis) - n_factors :]
    normalisation = Normalisation(np.linalg.pinv(pivot), complement(pivot.T), pivot)
    cross, no_slopes = space.moments.cross[0], np.zeros(0)
    # Step one weights the instruments equally in the units in which they were given.
    unwhiten = np.linalg.inv(space.moments.baseline_map)
    first = normalisation.gmm_step(
        cross, np.kron(np.eye(normalisation.shape[0]), unwhiten @ unwhiten.T)
    )
    start = QLDFit(space, normalisation, first, no_slopes, uncentred=True)
    weights = inverse(moment_covariance(panel, start))
    if weights is None:
        raise EstimationError(
            "The published recipe's weight matrix is singular: it needs more never-treated units "
            "than periods × instruments. Use weighting='auto'."
        )
    theta = normalisation.gmm_step(cross, weights)
    solved = QLDFit(
        space, normalisation, theta, no_slopes, factor_weights=weights, published_weights=True
    )
    mean = (normalisation.annihilator(theta) @ cross).ravel()
    return solved, panel.controls.effective_units * float(mean @ weights @ mean)


class JTests(RankTests):
    """The published J tests, with the published degrees of freedom."""

    @property
    def name(self) -> str:
        """The statistic in use."""
        return "published J test"

    @property
    def note(self) -> str:
        """What the reader should know about the statistic."""
        if not self.available:
            return super().note
        return (
            "The published J test takes units as independent, and counts degrees of freedom that "
            "the within transformation removes."
        )

    def _compute(self, n_factors: int) -> RankTest:
        df = (self.panel.design.n_periods - n_factors) * (self.n_instruments - n_factors)
        return RankTest.of(two_steps(self.panel, self.space, n_factors)[1], df)

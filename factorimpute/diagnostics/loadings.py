"""The test that cohorts and controls have the same mean loadings (Theorem 4.2)."""

import numpy as np

from ..imputation.operators import Imputer, Residuals
from ..inference.hypotheses import HypothesisTest
from ..inference.influence import Influence
from ..inference.small_sample import Support
from ..panel.core import Panel
from .placebos import large_enough


def equal_loadings(test: HypothesisTest, panel: Panel, imputer: Imputer) -> HypothesisTest:
    """Compare each cohort's mean path with the controls', in the directions of the factors.

    Under the null the difference is zero in every direction, so the factors' own sampling error
    does not matter.
    """
    design, groups = panel.design, list(panel.groups.values())
    influence = Influence(panel, Residuals(imputer.fit, imputer.params), groups)
    covariance = influence.propagate(panel.covariance(influence.scores, influence.size))
    sizes = slice(influence.stage.stop, None)
    support = Support(covariance[sizes, sizes], panel.n_clusters[0])

    maps = [imputer.projections[g].loadings @ imputer.projections[g].within for g in design.cohorts]
    if imputer.fit.imputes_covariates:
        # A redundant average is the controls' own noise, which would bias the test towards
        # rejecting. Comparing the whole pre-treatment path avoids choosing directions with it.
        maps = [design.free_before_treatment.T] * len(maps)
        test = test.noting("The whole path before the first cohort is compared.")
    own = support.treated
    df = np.where(support.alone(own), 0, support.df(own))
    usable, note = large_enough(panel, np.array([len(rows) for rows in maps]), df)
    if not usable.any():
        return test.undefined("every cohort has too few units or clusters for its restrictions.")

    contrasts = []
    for g in np.flatnonzero(usable):
        sign = np.zeros(len(groups))
        sign[g], sign[-1] = 1, -1
        contrasts.append(np.kron(sign, maps[g]))
    contrast, n_cells = np.vstack(contrasts), influence.means.size
    scale = np.repeat(np.sqrt(support.factor(own[usable])), len(maps[0]))
    return test.wald(
        contrast @ influence.means.ravel(),
        contrast @ covariance[:n_cells, :n_cells] @ contrast.T * np.outer(scale, scale),
        [(len(maps[0]), group_df) for group_df in df[usable]],
        support.n_clusters - 1,
    ).noting(note)

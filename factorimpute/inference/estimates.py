"""The estimates that are kept: cohort-by-period effects, the first stage and their covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..exceptions import InputError
from ..factors.base import FirstStageFit
from ..imputation.operators import Imputer
from ..panel.core import Panel
from ..tools.linalg import Array
from .influence import Influence
from .small_sample import Support, is_one_cluster

ANALYTIC = ("robust", "published", "naive")


@dataclass(frozen=True)
class Estimates:
    """Every aggregate, band and Wald test is a map of these numbers."""

    #: Groups × series × periods. Series 0 is the outcome; under CCE the covariates follow.
    cells: Array
    stage: Array
    #: Of the cells, the first stage, and the log sizes of all groups, before finite-sample factors.
    covariance: Array
    cov_type: str
    support: Support
    #: For each treated group.
    cohorts: Array
    subgroups: Array
    weights: Array
    n_units: Array
    slopes: Mapping[tuple[int | None, int], int]

    @property
    def params(self) -> Array:
        """The cells, then the first stage."""
        return np.append(self.cells, self.stage)

    @cached_property
    def event_time(self) -> Array:
        """Groups × periods."""
        return np.arange(self.cells.shape[2]) - self.cohorts[:, None]

    def adjustment(self, concentration: Array) -> tuple[Array, Array]:
        """Each standard error's factor, NaN if there can be none, and its degrees of freedom."""
        if self.cov_type in ("published", "naive"):
            alone = is_one_cluster(concentration)
            return np.where(alone, np.nan, 1.0), np.full(len(concentration), np.inf)
        return np.sqrt(self.support.factor(concentration)), self.support.df(concentration)

    def param_adjustment(self) -> tuple[Array, Array]:
        """`adjustment` for each entry of `params`."""
        own = self.support.treated
        stage = np.zeros(len(self.stage))
        for (cohort, _), position in self.slopes.items():
            stage[position] = own[self.cohorts == cohort].sum()
        return self.adjustment(np.append(np.repeat(own, self.cells[0].size), stage))


def estimate(panel: Panel, fit: FirstStageFit, cov_type: str) -> Estimates:
    """Find the joint covariance in one pass over the blocks."""
    known: Array | bool = False
    if cov_type == "published":
        published = fit.as_published()
        if published is None:
            raise InputError(
                "cov_type='published' exists for method='qld' and 'cce' only. Use 'robust' or "
                "'naive'."
            )
        fit, known = published
    groups = panel.treated
    influence = Influence(panel, Imputer(fit, fit.params, panel.design), groups)
    covariance = panel.covariance(influence.scores, influence.size)
    n_cells, sizes = influence.means.size, slice(influence.stage.stop, None)
    support = Support(covariance[sizes, sizes].copy(), panel.n_clusters[0])
    if cov_type != "robust":  # Both alternatives take the cohort shares as known.
        covariance[sizes] = covariance[:, sizes] = 0
    if cov_type == "naive" or (cov_type == "published" and np.all(known)):
        covariance[:n_cells, n_cells:] = covariance[n_cells:, :n_cells] = 0
        shown = np.maximum(1 - support.treated, 1e-9)  # Divide by N - 1, not N.
        scale = np.repeat(shown**-0.5, influence.means.shape[1])
        covariance[:n_cells, :n_cells] *= np.outer(scale, scale)
    else:
        covariance = influence.propagate(covariance, known)
    return Estimates(
        cells=influence.means.reshape(len(groups), -1, panel.design.n_periods),
        stage=fit.params,
        covariance=covariance,
        cov_type=cov_type,
        support=support,
        cohorts=np.array([group.mean.cohort for group in groups]),
        subgroups=np.array([group.mean.subgroup for group in groups]),
        weights=np.array([group.weight for group in groups]),
        n_units=np.array([group.n_units for group in groups]),
        slopes=dict(fit.slopes),
    )

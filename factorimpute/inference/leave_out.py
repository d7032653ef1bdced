"""Leaving each control cluster out, and imputing it as if it had been treated."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from ..factors.fit import FirstStageFit
from ..imputation.masked import imputable, imputer_for
from ..imputation.solution import FAILURES, solve
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.scores import ClusterSums
from ..tools.linalg import Array
from .refits import Refit

#: The most clusters that are left out in turn. Beyond it, one of them moves the fit too little.
MOST_REFITS = 60


class Errors(NamedTuple):
    """The control clusters' mean prediction errors under one cohort's timing."""

    labels: Array
    #: Clusters × (series × periods), and NaN where a cluster has no cell.
    errors: Array
    sizes: Array
    #: The share of an average cluster's variance that falls in proportion to its size.
    sampling: float

    def variance(self, sizes: Any) -> Array:
        """Ferman and Pinto's A + B / size, as a multiple of the controls' average."""
        return 1 - self.sampling + self.sampling / (sizes * np.mean(1 / self.sizes))

    @property
    def standardised(self) -> Array:
        """The errors that clusters of the average variance would have had."""
        return self.errors / np.sqrt(self.variance(self.sizes))[:, None]

    def covariance(self) -> Array:
        """Their mean outer product."""
        rows = np.nan_to_num(self.standardised) / np.sqrt(
            np.maximum(np.isfinite(self.errors).sum(axis=0), 1)
        )
        return rows.T @ rows


def cluster_weights(panel: Panel, treated: bool) -> pd.DataFrame:
    """The total weight of each (cluster, cohort) pair on one side."""

    def kernel(block: Block) -> list[pd.DataFrame] | None:
        if block.never_treated == treated:
            return None
        weight = 1.0 if block.weights is None else block.weights
        frame = pd.DataFrame(
            {"cluster": block.cluster_labels, "cohort": block.cohort, "weight": weight}
        )
        return [frame.groupby(["cluster", "cohort"], sort=False).sum()]

    return pd.concat(panel.sum(kernel)).groupby(level=[0, 1], sort=False).sum().reset_index()


def position(labels: Any, block: Block) -> Array:
    """Where each unit's cluster stands among some labels, or -1."""
    return pd.Index(list(labels)).get_indexer(pd.Index(block.cluster_labels))


class LeaveOut:
    """The refits, made when first needed."""

    def __init__(self, panel: Panel, fit: FirstStageFit, refit: Refit) -> None:
        self._panel, self._fit, self._refit = panel, fit, refit
        self._errors: dict[int, Errors] = {}

    @cached_property
    def refits(self) -> dict[Any, tuple[FirstStageFit, Any, Array]] | str:
        """By cluster: the first stage without it, its variables and the deviation. Or why not.

        Among many clusters of unequal weight, only the heaviest are left out.
        """
        panel, found = self._panel, {}
        if panel.names.regions is not None:
            return "A region may have no other controls."
        table = cluster_weights(panel, treated=False)
        if len(table) > MOST_REFITS:
            table = table[table["weight"] > table["weight"].nlargest(MOST_REFITS + 1).iloc[-1]]
        for label in table["cluster"]:
            try:
                others = panel.map(partial(_without_controls, label), quiet=True)
                _, fit, rest = solve(self._refit.stage, others)
                found[label] = fit, rest.names, self._refit.deviation(rest, fit)
            except FAILURES as error:
                return str(error)
        return found

    def errors(self, cohort: int) -> Errors:
        """Out of sample among few controls, and in sample among many."""
        if cohort not in self._errors:
            panel = self._panel
            refits = (
                self.refits if panel.n_clusters[1] <= MOST_REFITS and panel.n_never_treated else {}
            )
            kernel = partial(
                _imputed, panel, self._fit, {} if isinstance(refits, str) else refits, cohort
            )
            self._errors[cohort] = _summarised(cohort, panel.design.n_periods, panel.sum(kernel))
        return self._errors[cohort]

    def __call__(self, group: int) -> Array:
        """The covariance of a group's cells, if it were as noisy as controls of its size."""
        estimates = self._refit.estimates
        errors, support = self.errors(int(estimates.cohorts[group])), estimates.support
        n_series, n_periods = estimates.cells.shape[1:]
        sizes = np.zeros((n_periods, support.overlap.size))
        sizes[np.arange(n_periods), estimates.size_of.reshape(-1, n_periods)[group]] = 1
        overlap = np.tile(support.overlap.of(sizes), (n_series, n_series))
        typical = estimates.weights[group] * support.treated[group]
        return errors.covariance() * overlap * errors.variance(typical)


def without(label: Any, block: Block) -> list[Block]:
    """What is left of a block once one cluster is taken out."""
    labels = block.cluster_labels
    rows = np.flatnonzero(
        position([label], block) < 0 if labels.dtype.kind in "mM" else labels != label
    )
    return [block] if len(rows) == len(block) else [block.take(rows)] if len(rows) else []


def _without_controls(label: Any, block: Block) -> list[Block]:
    return without(label, block) if block.never_treated else [block]


def _imputed(
    panel: Panel, fit: FirstStageFit, refits: dict, cohort: int, block: Block
) -> ClusterSums | None:
    """Each cluster's summed errors, and their weights."""
    design = panel.design
    if not (block.never_treated or (design.pooled and not panel.n_never_treated)):
        return None
    seen = design.untreated(block) if design.masked else None
    block = replace(block, cohort=cohort, status=None, seen=seen)
    place, pieces, fits = position(refits, block), [], list(refits.values())
    for j in np.unique(place):
        part, (own, names, _) = (
            block.take(np.flatnonzero(place == j)),
            fits[j] if j >= 0 else (fit, panel.names, None),
        )
        kept = [name in names.covariates for name in panel.names.covariates]
        baseline = part.baseline[:, np.isin(panel.names.baseline, names.baseline)]
        part = replace(
            part,
            covariates=tuple(x for x, k in zip(part.covariates, kept, strict=True) if k),
            baseline=baseline,
        )
        values = imputer_for(own, design).values(part)
        if own.imputes_covariates and not all(kept):
            continue
        counted = (
            np.ones(part.outcome.shape)
            if part.seen is None
            else part.seen * imputable(own)(part)[:, None]
        )
        counted = np.tile(counted, values.shape[1] // design.n_periods)
        pieces.append((part.cluster_labels, part.weigh(np.hstack([values * counted, counted]))))
    return ClusterSums(pieces).merge() if pieces else None


def _summarised(cohort: int, n_periods: int, sums: ClusterSums) -> Errors:
    labels, rows = sums.merge().pieces[0]
    totals, weights = np.split(rows, 2, axis=1)
    used = weights.any(axis=1)
    errors, sizes = (
        (totals / np.where(weights > 0, weights, np.nan))[used],
        weights[used].max(axis=1),
    )
    found = Errors(labels[used], errors, sizes, 0.0)
    late = errors[:, cohort:n_periods]
    seen = np.isfinite(late).any(axis=1)
    if not seen.any() or np.ptp(sizes) <= 1e-9 * sizes.max():
        return found
    # The posterior mean under a flat prior, since a few controls cannot fix the share.
    squares, shares = np.nanmean(late[seen] ** 2, axis=1) + 1e-300, np.linspace(0.01, 0.99, 50)
    fits = []
    for share in shares:
        variance = found._replace(sampling=share).variance(sizes[seen])
        fits.append(-np.log(variance).sum() - len(squares) * np.log(np.mean(squares / variance)))
    return found._replace(sampling=float(softmax(np.array(fits) / 2) @ shares))

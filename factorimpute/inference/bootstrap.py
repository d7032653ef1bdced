"""The multiplier and nonparametric bootstraps, by cluster."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from .. import parallel
from ..exceptions import EstimationError, InferenceWarning, InputError, Notice
from ..factors.base import FirstStage, FirstStageFit
from ..factors.registry import fit_stage
from ..factors.screening import keep_variables
from ..imputation import Imputer
from ..linalg import Array
from ..panel.blocks import Block
from ..panel.cells import in_order
from ..panel.core import Panel
from .estimates import Estimates
from .influence import Influence


@dataclass(frozen=True)
class Bootstrap:
    """How a bootstrap was run, and how its draws went.

    Attributes
    ----------
    kind : str
        "nonparametric" or "multiplier".
    draws, seed : int
        As requested.
    reselect : bool
        Whether each draw chose its own factor count.
    failures : dict
        The number of failed draws for each cause.
    factor_counts : dict
        The number of draws with each factor count.
    """

    kind: str
    draws: int
    seed: int
    reselect: bool
    failures: dict[str, int] = field(default_factory=dict)
    factor_counts: dict[int, int] = field(default_factory=dict)

    @property
    def n_failed(self) -> int:
        """The number of draws that could not be fitted."""
        return sum(self.failures.values())

    def note(self) -> str:
        """One sentence for a summary."""
        counts = ", ".join(f"{p} in {n}" for p, n in self.factor_counts.items())
        chosen = f" Factor counts chosen: {counts}." if self.reselect else ""
        return (
            f"Standard errors: {self.kind} bootstrap, {self.draws} draws, seed {self.seed}.{chosen}"
        )

    def notices(self) -> list[Notice]:
        """A warning if any draw failed."""
        if not self.failures:
            return []
        message = (
            f"{self.n_failed} of {self.draws} bootstrap draws failed and were left out, most often "
            f"with: {max(self.failures, key=self.failures.__getitem__)} See res.bootstrap_report."
        )
        return [Notice(InferenceWarning, message)]


def _numbered(panel: Panel) -> tuple[Panel, int]:
    """Number the clusters in the order of their labels, so that row order does not matter."""
    blocks = panel.sum(lambda block: [block])
    labels = [block.units if block.clusters is None else block.clusters for block in blocks]
    codes, found = pd.factorize(np.concatenate(labels))
    rank = pd.Index(in_order(found), dtype=found.dtype).get_indexer(
        pd.Index(found, dtype=found.dtype)
    )
    numbers = iter(np.split(rank[codes], np.cumsum([len(part) for part in labels])))
    return panel.map(lambda block: [replace(block, clusters=next(numbers))]), len(found)


def multiplier(
    panel: Panel,
    fit: FirstStageFit,
    estimates: Estimates,
    plan: Bootstrap,
    n_jobs: int,
    progress: bool,
) -> tuple[Estimates, Bootstrap]:
    """Flip the sign of each cluster's influence at random."""
    panel, n_clusters = _numbered(panel)
    influence = Influence(panel, Imputer(fit, fit.params, panel.design), panel.treated)
    batch = partial(_flipped, panel, influence, n_clusters, plan.seed)
    draws = np.array(parallel.run(batch, plan.draws, "Bootstrap", n_jobs, progress))
    covariance = influence.propagate(draws.T @ draws / len(draws))
    return replace(estimates, covariance=covariance, cov_type="bootstrap"), plan


def _flipped(
    panel: Panel, influence: Influence, n_clusters: int, seed: int, draws: range
) -> list[Array]:
    flips = np.array(
        [
            parallel.generator(seed, draw).integers(2, size=n_clusters, dtype=np.int8)
            for draw in draws
        ]
    )

    def kernel(block: Block) -> Array:
        columns, rows = influence.scores(block)
        summed = np.zeros((len(draws), influence.size))
        summed[:, columns] = (2.0 * flips[:, block.clusters] - 1) @ block.weigh(rows)
        return summed

    return list(panel.sum(kernel))


def nonparametric(
    panel: Panel,
    refit: FirstStage,
    estimates: Estimates,
    plan: Bootstrap,
    n_jobs: int,
    progress: bool,
) -> tuple[Estimates, Bootstrap]:
    """Resample clusters and fit both stages again."""
    panel, n_clusters = _numbered(panel)
    batch = partial(
        _resampled, panel, refit, replace(estimates, covariance=np.zeros(0)), n_clusters, plan.seed
    )
    results = parallel.run(batch, plan.draws, "Bootstrap", n_jobs, progress)
    failures = Counter(result for result in results if isinstance(result, str))
    fitted = [result for result in results if not isinstance(result, str)]
    if len(fitted) < max(plan.draws / 2, 2):
        raise EstimationError(
            f"{failures.total()} of {plan.draws} bootstrap draws failed, most often with: "
            f"{failures.most_common(1)[0][0]} The multiplier bootstrap does not refit."
        )
    # An estimate that some draws lack takes its spread from the others.
    deviations = np.ma.masked_invalid([deviation for deviation, _ in fitted])
    deviations = (deviations - deviations.mean(axis=0)) / np.ma.sqrt(deviations.count(axis=0) - 1)
    covariance = deviations.filled(0).T @ deviations.filled(0)
    # Apart from the slopes, a refitted first stage has its own parametrisation.
    nuisance = estimates.cells.size + np.setdiff1d(
        np.arange(len(estimates.stage)), list(estimates.slopes.values())
    )
    covariance[nuisance] = covariance[:, nuisance] = np.nan
    counts = dict(sorted(Counter(n_factors for _, n_factors in fitted).items()))
    report = replace(plan, failures=dict(failures), factor_counts=counts)
    return replace(estimates, covariance=covariance, cov_type="bootstrap"), report


def _resampled(
    panel: Panel,
    refit: FirstStage,
    estimates: Estimates,
    n_clusters: int,
    seed: int,
    draws: range,
) -> list[tuple[Array, int] | str]:
    results: list[tuple[Array, int] | str] = []
    for draw in draws:
        copies = np.bincount(
            parallel.generator(seed, draw).integers(n_clusters, size=n_clusters),
            minlength=n_clusters,
        )
        try:
            results.append(_deviation(panel.map(partial(_repeat, copies)), refit, estimates))
        except (EstimationError, InputError, np.linalg.LinAlgError) as error:
            results.append(str(error))
    return results


def _repeat(copies: Array, block: Block) -> list[Block]:
    """Repeat each unit as often as its cluster was drawn. Each copy is a cluster of its own."""
    times = copies[block.clusters]
    rows = np.repeat(np.arange(len(block)), times)
    copy = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
    first = (np.cumsum(copies) - copies)[block.clusters]
    return [block.take(rows, clusters=first[rows] + copy)] if len(rows) else []


def _deviation(panel: Panel, refit: FirstStage, estimates: Estimates) -> tuple[Array, int]:
    """A draw's distance from the estimates, laid out like their covariance."""
    if not panel.treated or len(panel.treated) == len(panel.groups):
        raise EstimationError("The draw has no treated or no never-treated units.")
    divided = any(subgroup for _, subgroup in panel.groups)  # A first stage sees whole cohorts.
    whole = panel.map(lambda block: [replace(block, subgroup=0)]) if divided else panel
    # A covariate that the draw cannot use, such as a rare level, is left out as in the fit.
    screened = refit.screen(whole)[0] if panel.names.covariates else whole
    fewer = screened.names.covariates != panel.names.covariates
    fit = fit_stage(refit, screened)
    if screened is not whole:
        panel = keep_variables(panel, screened.names) if divided else screened
    imputer = Imputer(fit, fit.params, panel.design)
    cells, sizes = np.zeros_like(estimates.cells), np.zeros(len(estimates.cohorts) + 1)
    for g, key in enumerate(zip(estimates.cohorts, estimates.subgroups, strict=True)):
        if key in panel.groups:
            # Weighting by the group's size in the draw lets a small cohort go missing from it.
            group = panel.groups[key]
            sizes[g] = group.weight / estimates.weights[g]
            values = imputer.values(group.mean).reshape(-1, cells.shape[2])[: 1 if fewer else None]
            cells[g] = np.nan
            cells[g, : len(values)] = sizes[g] * (values - estimates.cells[g, : len(values)])
    stage = np.zeros(len(estimates.stage))
    for slope, position in estimates.slopes.items():
        if fewer:
            stage[position] = np.nan
            continue
        if slope not in fit.slopes:
            raise EstimationError("The draw lacks a cohort that has its own slopes.")
        stage[position] = fit.params[fit.slopes[slope]] - estimates.stage[position]
    return np.concatenate([cells.ravel(), stage, sizes]), fit.factors(fit.params).shape[1]

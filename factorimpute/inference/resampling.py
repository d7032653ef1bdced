"""The multiplier and nonparametric bootstraps, by cluster."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..exceptions import EstimationError, InputError
from ..factors.base import FirstStage
from ..factors.registry import configure, fit_stage
from ..factors.screening import keep_variables
from ..imputation.operators import Imputer
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.cells import in_order
from ..tools import parallel
from ..tools.linalg import Array
from .bootstrap import Bootstrap
from .estimates import Estimates
from .fitted import Fitted
from .influence import Influence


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


def bootstrap(fitted: Fitted, plan: Bootstrap, n_jobs: int = 1, progress: bool = False) -> Fitted:
    """The same fit with a bootstrap covariance."""
    fitted.panel.require_in_memory("The bootstrap")
    automatic = "n_factors" in fitted.description.choices and fitted.stage.n_factors == "auto"
    if plan.reselect and not (automatic and plan.kind == "nonparametric"):
        raise InputError(
            "reselect=True needs the nonparametric bootstrap of a fit with n_factors='auto'."
        )
    method = _multiplier if plan.kind == "multiplier" else _nonparametric
    covariance, report = method(fitted, plan, n_jobs, progress)
    estimates = replace(fitted.estimates, covariance=covariance, cov_type="bootstrap")
    return replace(fitted, estimates=estimates, resampling=report)


def _multiplier(
    fitted: Fitted, plan: Bootstrap, n_jobs: int, progress: bool
) -> tuple[Array, Bootstrap]:
    """Flip the sign of each cluster's influence at random."""
    panel, n_clusters = _numbered(fitted.panel)
    influence = Influence(panel, fitted.imputer, panel.treated)
    batch = partial(_flipped, panel, influence, n_clusters, plan.seed)
    draws = np.array(parallel.run(batch, plan.draws, "Bootstrap", n_jobs, progress))
    return influence.propagate(draws.T @ draws / len(draws)), plan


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


def _nonparametric(
    fitted: Fitted, plan: Bootstrap, n_jobs: int, progress: bool
) -> tuple[Array, Bootstrap]:
    """Resample clusters and fit both stages again."""
    (panel, n_clusters), estimates = _numbered(fitted.panel), fitted.estimates
    refit = configure(fitted.stage, **{} if plan.reselect else fitted.description.choices)
    batch = partial(
        _resampled, panel, refit, replace(estimates, covariance=np.zeros(0)), n_clusters, plan.seed
    )
    results = parallel.run(batch, plan.draws, "Bootstrap", n_jobs, progress)
    failures = Counter(result for result in results if isinstance(result, str))
    done = [result for result in results if not isinstance(result, str)]
    if len(done) < max(plan.draws / 2, 2):
        raise EstimationError(
            f"{failures.total()} of {plan.draws} bootstrap draws failed, most often with: "
            f"{failures.most_common(1)[0][0]} The multiplier bootstrap does not refit."
        )
    # An estimate that some draws lack takes its spread from the others.
    deviations = np.ma.masked_invalid([deviation for deviation, _ in done])
    deviations = (deviations - deviations.mean(axis=0)) / np.ma.sqrt(deviations.count(axis=0) - 1)
    covariance = deviations.filled(0).T @ deviations.filled(0)
    # Apart from the slopes, a refitted first stage has its own parametrisation.
    nuisance = estimates.cells.size + np.setdiff1d(
        np.arange(len(estimates.stage)), list(estimates.slopes.values())
    )
    covariance[nuisance] = covariance[:, nuisance] = np.nan
    counts = dict(sorted(Counter(n_factors for _, n_factors in done).items()))
    return covariance, replace(plan, failures=dict(failures), factor_counts=counts)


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

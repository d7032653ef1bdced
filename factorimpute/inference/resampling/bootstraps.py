"""A fit with a bootstrap covariance in place of its sandwich."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...exceptions import EstimationError, InputError
from ...imputation.masked import paths_for
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.covariance import Covariance
from ...tools import parallel
from ...tools.linalg import Array
from ..bootstrap import Bootstrap
from ..estimates import Estimates
from ..estimation import estimate, influence_for
from ..fitted import Fitted
from ..influence import Influence
from .refits import Refit, from_refits, numbered


def bootstrap(fitted: Fitted, plan: Bootstrap, n_jobs: int = 1, progress: bool = False) -> Fitted:
    """The same fit with a bootstrap covariance."""
    fitted = fitted.for_resampling("The bootstrap")
    chooses = fitted.automatic or fitted.stage.adapts
    if plan.reselect and not (chooses and plan.kind == "nonparametric"):
        raise InputError(
            "reselect=True needs the nonparametric bootstrap, under ridge or n_factors='auto'."
        )
    method = multiplier if plan.kind == "multiplier" else nonparametric
    return with_bootstrap(fitted, *method(fitted, plan, n_jobs, progress))


def with_bootstrap(fitted: Fitted, estimates: Estimates, report: Bootstrap) -> Fitted:
    """The fit with `estimates` whose covariance is the draws'."""
    # Like the sandwich, a bootstrap sees no noise that the residuals do not show.
    estimates = replace(estimates, cov_type="bootstrap", rule=fitted.thin_rule)
    return replace(fitted, estimates=estimates, resampling=report)


def nonparametric(
    fitted: Fitted, plan: Bootstrap, n_jobs: int, progress: bool
) -> tuple[Estimates, Bootstrap]:
    """Resample clusters and fit both stages again."""
    (panel, n_clusters), estimates = numbered(fitted.grouped_sample()), fitted.estimates
    refit = Refit.of(fitted, plan.reselect)
    design = panel.design
    plain = fitted.counts_factors and not (
        plan.reselect or estimates.subgroups.any() or estimates.slopes
    )
    plain &= not (design.by_cell or design.second_stage or panel.names.individuals)
    only_means = plain and fitted.fit.moments(fitted.fit.params, panel.treated[0].mean) is None
    batch = partial(_resampled, panel, refit, n_clusters, plan.seed, only_means)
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
    counts = dict(sorted(Counter(n_factors for _, n_factors in done).items()))
    report = replace(plan, failures=dict(failures), factor_counts=counts)
    return from_refits(estimates, deviations.filled(0)), report


def _resampled(
    panel: Panel, refit: Refit, n_clusters: int, seed: int, only_means: bool, draws: range
) -> list[tuple[Array, int] | str]:
    drawn = (parallel.generator(seed, draw).integers(n_clusters, size=n_clusters) for draw in draws)
    copies = [np.bincount(clusters, minlength=n_clusters) for clusters in drawn]
    return [refit.attempt(draw) for draw in _drawn_panels(panel, copies, only_means)]


def _drawn_panels(panel: Panel, copies: list[Array], only_means: bool) -> Iterator[Panel]:
    """With `only_means`, the treated units are not copied, since their groups' means will do."""
    totals = panel.sum(partial(_drawn_totals, np.array(copies, dtype=float))) if only_means else {}
    source = panel.map(lambda block: [block] * block.never_treated) if only_means else panel
    for j, times in enumerate(copies):
        draw = source.map(partial(_repeat, times, np.cumsum(times) - times), quiet=True)
        means = [
            replace(
                panel.groups[key].mean,
                outcome=sums[j : j + 1] / weights[j],
                weights=weights[j : j + 1],
                clusters=np.array([len(times)]),
            )
            for key, (weights, sums) in sorted(totals.items())
            if weights[j]
        ]
        yield draw.holding(means + draw.blocks()) if only_means else draw


def _drawn_totals(copies: Array, block: Block) -> dict[Any, tuple[Array, Array]] | None:
    if block.never_treated:
        return None
    weights = block.weigh(copies[:, block.clusters].T).T
    return {block.group: (weights.sum(axis=1), weights @ block.outcome)}


def _repeat(copies: Array, first: Array, block: Block) -> list[Block]:
    """Repeat each unit as often as its cluster was drawn. Each copy is a cluster of its own."""
    times = copies[block.clusters]
    rows = np.repeat(np.arange(len(block)), times)
    copy = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
    return [block.take(rows, clusters=first[block.clusters][rows] + copy)] if len(rows) else []


def multiplier(
    fitted: Fitted, plan: Bootstrap, n_jobs: int, progress: bool
) -> tuple[Estimates, Bootstrap]:
    """Flip the sign of each cluster's influence at random."""
    panel, n_clusters = numbered(fitted.panel)
    estimates = estimate(fitted.panel, fitted.fit, "robust")
    assert estimates.link is not None
    paths, n_moments = paths_for(fitted.fit, panel.design), estimates.link.bread.shape[1]
    influence = influence_for(panel, paths, panel.treated, n_moments)
    batch = partial(_flipped, panel, influence, n_clusters, plan.seed)
    draws = np.array(parallel.run(batch, plan.draws, "Bootstrap", n_jobs, progress))
    covariance = Covariance.whole(draws / np.sqrt(len(draws))).compact()
    return replace(estimates, covariance=covariance), plan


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

"""The bootstraps and the jackknife, by cluster: their refits, and the covariances they give."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..exceptions import EstimationError, InputError
from ..factors.base import FirstStage
from ..factors.registry import configure
from ..imputation.effects import Imputation
from ..imputation.solution import FAILURES, solve, with_forecasts
from ..panel.blocks import Block
from ..panel.core import Panel
from ..reading.columns.cells import in_order
from ..tools import parallel
from ..tools.linalg import Array
from ..tools.messages import count
from .bootstrap import Bootstrap
from .cells import Cells
from .estimates import Estimate, Sandwich, Uncertainty, moments, scores
from .fitted import Fitted
from .second_stage import SecondStage
from .targets import Averages, Target
from .thin.rule import ThinRule


class Refit(NamedTuple):
    """A first stage with its choices fixed, and what its refits are measured from.

    That is the whole table of cells, which serves all its averages, or else one regression.
    """

    stage: FirstStage
    cells: Cells
    regression: SecondStage | None
    #: Whether a regression is solved anew, as the jackknife needs, or only to first order.
    exact: bool = False

    @classmethod
    def of(cls, fitted: Fitted, regression: SecondStage | None, reselect: bool = False) -> Self:
        """It holds no data, since it is sent to other processes."""
        stage = fitted.stage if reselect else configure(fitted.stage, **fitted.description.choices)
        return cls(stage, fitted.cells, regression)

    def attempt(self, sample: Panel) -> tuple[Array, int] | str:
        """A draw for `Target.changes` and its factor count, or why there is none."""
        own = self.cells.imputation
        try:
            _, fit, panel = solution = solve(self.stage, replace(sample, estimates_only=True))
            imputation = with_forecasts(self.stage, solution, own.leads)
            if lost := imputation.failures.keys() - own.failures.keys():
                return imputation.failures[min(lost)]
            fewer = len(panel.names.covariates) < len(own.origins[0].names.covariates)
            slopes = self._slopes(imputation, fewer)
            if self.regression is None:
                deviation = np.append(self._entries(panel, imputation, fewer), slopes)
            else:
                deviation = self.regression.deviation(panel, imputation, self.exact)
            return deviation, fit.factors(fit.params).shape[1]
        except FAILURES as error:
            return str(error)

    def _entries(self, panel: Panel, imputation: Imputation, fewer: bool) -> Array:
        """The table's entries, as `Averages.changes` takes them. NaN marks what is missing.

        Weighting by a cell's weight in the draw lets a cohort, or the last periods, go missing.
        """
        before, grouping = self.cells, self.cells.grouping
        now = Cells.of(grouping.split(panel), imputation, grouping)
        pairs = [
            (before.position[key], g) for key, g in now.position.items() if key in before.position
        ]
        old, new = np.reshape(pairs, (-1, 2)).astype(int).T
        n_series = 1 if fewer and imputation.imputer.fit.imputes_covariates else now.means.shape[1]
        n_groups, width, n_periods = before.means.shape
        entries, kept = np.zeros((n_groups, width + 1, n_periods)), slice(now.means.shape[2])
        weights = before.cell_weights[old, kept]
        ratio = entries[old, -1, kept] = now.cell_weights[new] / np.where(weights > 0, weights, 1)
        change = now.means[new, :n_series] - before.means[old, :n_series, kept]
        entries[old, :n_series, kept] = ratio[:, None] * change
        entries[:, n_series:-1] = np.nan
        return entries

    def _slopes(self, imputation: Imputation, fewer: bool) -> Array:
        """The change in the first stage's slopes, or NaN if the sample has `fewer` covariates."""
        own = self.cells.imputation
        change = np.zeros(len(own.params))
        for slope, position in own.slopes.items():
            if not fewer and slope not in imputation.slopes:
                raise EstimationError("The draw lacks a cohort that has its own slopes.")
            refitted = np.nan if fewer else imputation.params[imputation.slopes[slope]]
            change[position] = refitted - own.params[position]
        return change


class Draws(NamedTuple):
    """The refits' deviations from a table, apart from the layout of its first stage."""

    #: Draws × groups × series × periods, draws × slopes, and draws × groups × periods.
    effects: Array
    slopes: Array
    cell_weights: Array

    @classmethod
    def of(cls, cells: Cells, rows: Array) -> Self:
        """From draws × entries."""
        entries, stage = np.hsplit(rows, [cells.n_entries])
        entries = entries.reshape(len(rows), len(cells.cohorts), -1, cells.means.shape[2])
        slopes = stage[:, list(cells.imputation.slopes.values())]
        return cls(entries[:, :, :-1], slopes, entries[:, :, -1])

    def rows(self, cells: Cells) -> Array:
        """Draws × entries, for a table of the same effects."""
        entries = np.concatenate([self.effects, self.cell_weights[:, :, None]], axis=2)
        stage = np.zeros((len(entries), len(cells.imputation.params)))
        stage[:, list(cells.imputation.slopes.values())] = self.slopes
        return np.hstack([entries.reshape(len(entries), -1), stage])


def ordered_clusters(panel: Panel) -> pd.Index:
    """The clusters in the order of their labels, so that the rows' order does not matter."""
    clusters = pd.unique(np.concatenate(panel.sum(lambda block: [block.cluster_labels])))
    return pd.Index(in_order(clusters), dtype=clusters.dtype, tupleize_cols=False)


def numbered(panel: Panel) -> tuple[Panel, int]:
    """The panel with its clusters numbered in that order, and their number."""
    order = ordered_clusters(panel)

    def number(block: Block) -> list[Block]:
        # An array of labels is quicker to resample than an index.
        numbers = cluster_codes(order, block)
        return [replace(block, clusters=numbers, units=np.asarray(block.units))]

    return panel.map(number), len(order)


def cluster_codes(order: pd.Index, block: Block) -> Array:
    """Where each unit's cluster stands among the `ordered_clusters`."""
    return order.get_indexer(pd.Index(block.cluster_labels, dtype=order.dtype, tupleize_cols=False))


@dataclass(frozen=True, eq=False)
class Nonparametric(ThinRule):
    """Like the sandwich, a bootstrap sees no noise that the residuals do not show."""

    #: The refits' deviations around their mean, over the root of their number less one.
    draws: Array = field(kw_only=True)

    cov_type = "bootstrap"

    def spread(self, estimate: Estimate, on_direct: Any = 1.0, on_stage: Any = 1.0) -> Array:
        """The draws' covariance."""
        changes = estimate.target.changes(self.draws, False)[0] * np.reshape(on_direct, (-1, 1))
        return changes @ changes.T

    def unknown(self, target: Target) -> Array:
        """See `_on_nuisance`."""
        return _on_nuisance(target)


def _on_nuisance(target: Target) -> Array:
    """Apart from the slopes, a refitted first stage has its own parametrisation."""
    nuisance = np.ones(target.on_params.shape[1])
    nuisance[list(target.cells.imputation.slopes.values())] = 0
    return abs(target.on_params) @ nuisance > 0


@dataclass(frozen=True, eq=False)
class Multiplier(ThinRule):
    """Each draw flips the sign of each cluster's score at random."""

    #: The clusters, and draws × clusters flags of the signs, with eight draws to a byte.
    clusters: pd.Index = field(kw_only=True)
    flips: Array = field(kw_only=True)
    n_draws: int = field(kw_only=True)

    cov_type = "bootstrap"

    def spread(self, estimate: Estimate, on_direct: Any = 1.0, on_stage: Any = 1.0) -> Array:
        """The mean square of the draws' Σ ±ψ."""
        on_moments = self.stage.bread.on_moments(estimate.slopes) * np.reshape(on_stage, (-1, 1))
        on_scores = np.hstack([np.eye(len(on_moments)) * on_direct, on_moments])

        def summed(block: Block) -> Array | None:
            if (own := scores(estimate.target, self.stage.imputation, block)) is None:
                return None
            flips = self.flips[:, cluster_codes(self.clusters, block)]
            signs = 2.0 * np.unpackbits(flips, axis=0, count=self.n_draws) - 1
            return np.linalg.multi_dot([signs, own.rows, on_scores[:, own.columns].T])

        draws = self.panel.sum(summed)
        return draws.T @ draws / self.n_draws


@dataclass(frozen=True, eq=False)
class Jackknife(Sandwich):
    """The spread of refits that each leave out one cluster."""

    #: Each refit's deviation, and flags of the cells that rest on a period's only control.
    draws: Array = field(kw_only=True)
    lone: Array = field(kw_only=True)

    cov_type = "jackknife"

    def errors(self, estimate: Estimate, n_restrictions: int) -> Uncertainty:
        """NaN for a row that some refit lacks, since the others show none of that noise."""
        changes, lost = estimate.target.changes(self.draws, True)
        lost = lost | self.support.alone(estimate.concentration) | self.unknown(estimate.target)
        factor = np.where(lost, np.nan, 1)
        covariance = jackknife_spread(changes) * np.outer(factor, factor) + self.added(estimate)
        return Uncertainty(covariance, self.adjustment(estimate.concentration)[1])

    def spread(self, estimate: Estimate, on_direct: Any = 1.0, on_stage: Any = 1.0) -> Array:
        """That of the refits' changes to first order."""
        changes = estimate.target.changes(self.draws, False)[0]
        return changes @ changes.T

    def unknown(self, target: Target) -> Array:
        """Without its only control a cell is lost, so no refit shows that control's noise."""
        on_lone = target.reach @ self.lone.ravel() > 0
        if isinstance(target, Averages):  # A held-out placebo draws on other cells than its own.
            on_lone |= abs(target.gradient[:, self.cells.entries(0)[self.lone]]).sum(axis=1) > 0
        return on_lone | _on_nuisance(target)


def jackknife_spread(changes: Array) -> Array:
    """(C - 1) / C times the summed outer products of rows × C changes around their mean."""
    changes = changes - changes.mean(axis=1, keepdims=True)
    return changes @ changes.T * (1 - 1 / changes.shape[1])


def resampled(
    fitted: Fitted,
    plan: Bootstrap,
    regression: SecondStage | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> Fitted:
    """The same fit with a resampled covariance: for its averages, or else for one `regression`.

    The treated units are resampled too, so the intervals are for a population's mean effect.
    """
    name = "The jackknife" if plan.kind == "jackknife" else "The bootstrap"
    fitted.panel.require_in_memory(name)
    fitted.panel.require_one_way(name)
    chooses = fitted.automatic or fitted.stage.adapts
    if plan.reselect and not (chooses and plan.kind == "nonparametric"):
        raise InputError(
            "reselect=True needs the nonparametric bootstrap, under ridge or n_factors='auto'."
        )
    run = partial(parallel.run, n_jobs=n_jobs, progress=progress)
    if plan.kind == "multiplier":
        clusters = ordered_clusters(fitted.panel)
        flips = run(partial(_flips, len(clusters), plan.seed), plan.draws, "Bootstrap")
        signs = {"clusters": clusters, "flips": np.packbits(flips, axis=0), "n_draws": plan.draws}
        return _with_variance(fitted, plan, Multiplier, learner=fitted.learner, **signs)
    refit = Refit.of(fitted, regression, plan.reselect)
    if plan.kind == "jackknife":
        return with_draws(fitted, *_jackknife(fitted, refit._replace(exact=True), run))
    return with_draws(fitted, *_nonparametric(fitted, refit, plan, run))


def with_draws(fitted: Fitted, draws: Array, report: Bootstrap) -> Fitted:
    """The fit with the covariance of some refits' deviations."""
    if report.kind == "jackknife":
        lone = fitted.thin_rule.on_one_control
        return _with_variance(fitted, report, Jackknife, draws=draws, lone=lone)
    return _with_variance(fitted, report, Nonparametric, learner=fitted.learner, draws=draws)


def _with_variance(fitted: Fitted, report: Bootstrap, kind: type[Sandwich], **own: Any) -> Fitted:
    variance = kind(fitted.panel, fitted.cells, fitted.thin_rule.stage, **own)
    return replace(fitted, variance=variance, resampling=report)


def _flips(n_clusters: int, seed: int, draws: range) -> list[Array]:
    return [parallel.generator(seed, d).integers(2, size=n_clusters, dtype=np.int8) for d in draws]


def _jackknife(fitted: Fitted, refit: Refit, run: Any) -> tuple[Array, Bootstrap]:
    panel, n_clusters = numbered(fitted.sample)
    results = run(partial(_deleted, panel, refit), n_clusters, "Jackknife")
    if failures := [result for result in results if isinstance(result, str)]:
        raise EstimationError(
            f"The jackknife cannot refit without {count(len(failures), 'cluster')}, so the others "
            f"alone would understate the noise. {failures[0]}"
        )
    draws = np.nan_to_num([deviation for deviation, _ in results])
    return draws, Bootstrap("jackknife", n_clusters, 0, False)


def _deleted(panel: Panel, refit: Refit, clusters: range) -> list[tuple[Array, int] | str]:
    return [
        refit.attempt(panel.map(partial(_without, cluster), quiet=True)) for cluster in clusters
    ]


def _without(cluster: int, block: Block) -> list[Block]:
    return block.keep(block.cluster_labels != cluster)


def _nonparametric(
    fitted: Fitted, refit: Refit, plan: Bootstrap, run: Any
) -> tuple[Array, Bootstrap]:
    """Resample clusters and fit both stages again."""
    (panel, n_clusters), cells = numbered(fitted.sample), fitted.cells
    by_unit = plan.reselect or refit.regression or cells.grouping.subgroups or fitted.fit.slopes
    only_means = (
        fitted.counts_factors
        and not (by_unit or panel.design.by_cell or panel.names.individuals)
        and moments(cells.imputation, panel.treated[0].mean) is None
    )
    batch = partial(_resampled, panel, refit, n_clusters, plan.seed, only_means)
    results = run(batch, plan.draws, "Bootstrap")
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
    return deviations.filled(0), replace(plan, failures=dict(failures), factor_counts=counts)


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
    return {block.cohort: (weights.sum(axis=1), weights @ block.outcome)}


def _repeat(copies: Array, first: Array, block: Block) -> list[Block]:
    """Repeat each unit as often as its cluster was drawn. Each copy is a cluster of its own."""
    times = copies[block.clusters]
    rows = np.repeat(np.arange(len(block)), times)
    copy = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
    return [block.take(rows, clusters=first[block.clusters][rows] + copy)] if len(rows) else []

"""Tests on the periods before treatment: pre-trends, anticipation and equivalence."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import block_diag

from ...exceptions import InputError
from ...inference.estimates import Estimate, reference_df
from ...inference.fitted import Fitted
from ...inference.hypotheses import HypothesisTest
from ...inference.placebos import Placebos, placebo_component
from ...inference.targets import average, by_event_time, series
from ...inference.thin.rule import ThinRule
from ...panel import limits
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...tools.checks import event_window
from ...tools.linalg import Array
from ...tools.messages import listing


def placebos_by_event_time(fitted: Fitted, chosen: Array) -> Estimate:
    """The flagged cells' averages. The latest are kept, since a test may ask for them again."""
    if fitted.memo.get("placebos", [None])[0] != chosen.tobytes():
        pooled = fitted.estimate(by_event_time(fitted.cells, chosen))
        fitted.memo["placebos"] = chosen.tobytes(), pooled
    return fitted.memo["placebos"][1]


def _left_by_the_fit(fitted: Fitted, cohort: int, rows: Array) -> Array:
    """Combinations of a cohort's placebos, times R. Cells after an exit leave them all free."""
    panel, design = fitted.panel, fitted.panel.design
    after_exits = partial(panel.sum, partial(_n_after_exit, design))
    if fitted.switches_off and panel.remember("cells after exits", after_exits):
        return rows
    early = np.arange(design.n_periods)[None] < design.pre_periods(cohort)
    return fitted.imputer.error_weights(cohort, early, rows[None])[0]


def _n_after_exit(design: Design, block: Block) -> int:
    return int(np.sum(design.untreated(block)[:, block.cohort :]))


def zero_effects(test: HypothesisTest, fitted: Fitted, chosen: Array, by: str) -> HypothesisTest:
    """The Wald statistic d' Var(d)⁻¹ d for d = U'τ, where τ holds the `chosen` cells' effects.

    `chosen` is cohorts × periods, and `by` keeps cohorts apart or pools them by event time.
    Imputation's operator R makes some combinations of τ zero by construction. U spans the others.
    """
    cells = fitted.cells
    chosen = chosen & (cells.cell_weights > 0)
    if not chosen.any():
        return test.undefined("there is no such period to test.")

    if by == "event" and _far_too_many(fitted, chosen):
        return test.too_few(f"{len(np.unique(cells.event_time[chosen]))} placebos")

    @cache
    def rows_of(g: Any) -> Array:
        picked = 1.0 * (np.flatnonzero(chosen[g])[:, None] == np.arange(chosen.shape[1]))
        return _left_by_the_fit(fitted, cells.cohorts[g], picked)

    def rank(g: int) -> int:
        # A cohort's rows of R have singular values near 1 or exactly 0, so their rank is known.
        return np.linalg.matrix_rank(rows_of(g), tol=1e-8) if chosen[g].any() else 0

    ranks, counts = np.zeros(len(chosen), dtype=int), chosen.sum(axis=1)
    for g in np.argsort(-counts):
        if by == "cohort" or counts[g] > ranks.max():  # Pooling needs only the largest rank.
            ranks[g] = rank(g)
    if not max(ranks):
        return test.undefined(
            "the pre-treatment periods are all used to fit the loadings, so every placebo is zero "
            "by construction."
        )
    if by == "cohort":
        return _by_cohort(test, fitted, chosen, rows_of, ranks)
    pooled = placebos_by_event_time(fitted, chosen)
    known = np.isfinite(np.diag(pooled.covariance))
    if not known.any():
        return test.undefined("the placebos have no standard errors.")
    # Pooling turns exact dependences into near ones, so keep only as many directions as the
    # longest cohort has, after scaling each event time by its noise under equal variances.
    row = np.searchsorted(np.unique(cells.event_time[chosen]), cells.event_time)
    weight, noise = (
        pooled.target.reach.sum(axis=0).reshape(chosen.shape),
        np.zeros((len(known),) * 2),
    )
    for g in np.flatnonzero(counts):
        part, at = rows_of(g) * weight[g, chosen[g], None], row[g, chosen[g]]
        noise[np.ix_(at, at)] += part @ part.T / cells.n_units[g]
    noise = noise[np.ix_(known, known)]
    size = np.sqrt(np.where(np.diag(noise) > 0, np.diag(noise), 1))[:, None]
    values, vectors = np.linalg.eigh(noise / size / size.T)
    directions = (vectors / size)[:, ::-1][:, : min(max(ranks), int((values > 1e-13).sum()))].T
    covariance, df = pooled.joint(len(directions))
    covariance = directions @ covariance[np.ix_(known, known)] @ directions.T
    restrictions = [(len(directions), np.median(df[known]))]
    test = test.wald(directions @ pooled.values[known], covariance, restrictions)
    skipped = "" if known.all() else "Event times without a standard error are left out."
    return test.noting("Cohorts are pooled by event time.", skipped)


def _far_too_many(fitted: Fitted, chosen: Array) -> bool:
    """Whether a joint test is hopeless, so that the placebos' covariance need not be formed.

    Its degrees of freedom are fewer than the clusters. The test's restrictions are the placebos
    that the loadings leave free, as long as the rule for thin samples gives each a standard error.
    """
    names, rule = fitted.panel.names, fitted.variance
    used = fitted.panel.design.n_known + fitted.n_factors + len(names.baseline)
    return (
        2 <= rule.support.n_clusters <= (chosen.sum(axis=1).max() - used) / 2
        and isinstance(rule, ThinRule)
        and rule.sees_noise
        and not rule.uses_up_controls
    )


def no_drift(test: HypothesisTest, fitted: Fitted, chosen: Array) -> HypothesisTest:
    """The squared t statistic of Σ a z τ, over the `chosen` cells with the weights a and effects τ.

    z is a cell's event time, less its cohort's mean. So this tests the placebos' slope over time.
    With one restriction, it finds a steady drift far more often than `zero_effects` does.
    """
    cells = fitted.cells
    weights = cells.cell_weights * chosen
    sizes = weights.sum(axis=1, keepdims=True)
    centre = (weights * cells.event_time).sum(axis=1, keepdims=True) / np.where(sizes, sizes, 1)
    times = (cells.event_time - centre) * (weights > 0)
    longest = int(np.count_nonzero(weights, axis=1).argmax())
    left = _left_by_the_fit(fitted, cells.cohorts[longest], times[[longest]])
    if not np.linalg.norm(left) > 1e-8 * np.linalg.norm(times[longest]):
        return test.undefined("the fit leaves the placebos no room for a slope.")
    products = series(cells).times(times.ravel())
    slope = fitted.estimate(average(cells, np.where(weights > 0, 0, -1), products))
    if not (variance := slope.covariance[0, 0]) > 0:
        return test.undefined("the placebos have no standard errors.")
    statistic = slope.values[0] ** 2 / variance
    pvalue = 2 * stats.t.sf(np.sqrt(statistic), reference_df(slope.df[0]))
    return test.with_result(statistic, 1, pvalue)


def _by_cohort(
    test: HypothesisTest,
    fitted: Fitted,
    chosen: Array,
    rows_of: Callable[[Any], Array],
    ranks: Array,
) -> HypothesisTest:
    scale, df = fitted.variance.adjustment(fitted.variance.support.treated)
    usable, note = large_enough(fitted.panel, np.array(ranks), np.where(np.isnan(scale), 0, df))
    if not usable.any():
        return test.undefined("every cohort has too few units or clusters for its restrictions.")
    usable &= ranks > 0
    limits.check_dense(chosen[usable].sum())
    chosen = chosen & usable[:, None]
    row = np.where(chosen, np.cumsum(chosen).reshape(chosen.shape) - 1, -1)
    cells = fitted.estimate(average(fitted.cells, row))
    kept = np.flatnonzero(usable)
    directions = block_diag(*(np.linalg.svd(rows_of(g))[0][:, : ranks[g]].T for g in kept))
    test = test.wald(
        directions @ cells.values,
        directions @ cells.covariance @ directions.T,
        [(ranks[g], df[g]) for g in kept],
        fitted.variance.most_df,
    )
    return test.noting("Each cohort is tested separately.", note)


def large_enough(panel: Panel, n_restrictions: Array, df: Array) -> tuple[Array, str]:
    """Flag the cohorts with enough clusters for their restrictions, and name the others."""
    usable = df > n_restrictions + 2
    small = panel.names.periods[np.array([group.mean.cohort for group in panel.treated])[~usable]]
    return usable, f"Left out as too small: cohorts {listing(small)}." if len(small) else ""


def equivalence(fitted: Fitted, margin: float, window: Any, kind: str) -> HypothesisTest:
    """Two one-sided tests for each placebo. All must reject, so no correction is needed."""
    if not (np.isfinite(margin) and margin > 0):
        raise InputError(f"margin must be positive, in the outcome's units, not {margin!r}.")
    test = HypothesisTest(
        "Equivalence test for the placebos",
        f"Some placebo effect is at least {margin:g} in size.",
        f"every placebo effect lies within ±{margin:g}.",
    )
    cells, event = fitted.cells, fitted.cells.event_time
    first, last = (event.min(), event.max()) if window is None else event_window(window)
    chosen = cells.since_start < -fitted.panel.design.anticipation
    chosen &= (event >= first) & (event <= last)
    component, present = placebo_component(fitted, series(cells), kind)
    chosen &= present
    if not chosen.any():
        return test.undefined("the window holds no placebo.")
    pooled = fitted.estimate(by_event_time(cells, chosen, component))
    errors = np.sqrt(np.diag(pooled.covariance))
    if np.isnan(errors).any():
        return test.undefined("some placebos have no standard error. Leave them out with window=.")
    free = errors > 0
    if not free.any():
        return test.undefined("every placebo is zero by construction.")
    size, errors, df = np.abs(pooled.values[free]), errors[free], reference_df(pooled.df[free])
    statistics = (margin - size) / errors
    smallest = (size + stats.t.isf(0.05, df) * errors).max()
    test = test.with_result(statistics.min(), len(size), stats.t.sf(statistics, df).max())
    placebos = Placebos.of(kind, fitted)
    test = test.noting(
        f"The smallest margin that rejects at 5% is {smallest:.4g}.", placebos.note.message
    )
    if kind == "forecast":
        return replace(test, if_rejected=f"{test.if_rejected} {placebos.lacking}".strip())
    # A forecast's error is an effect's under the same drift. These placebos' errors are smaller.
    caveat = " That does not rule out a drift that would bias the effects by more."
    return replace(test, if_rejected=test.if_rejected + caveat)

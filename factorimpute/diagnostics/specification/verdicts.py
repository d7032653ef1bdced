"""Which specification test applies to which fit, and what each one's verdict means."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import EstimationError, InputError
from ...factors.masked.fit import MaskedFit
from ...factors.masked.projection import ProjectionFit
from ...imputation.solution import earlier_start
from ...inference.cells import Cells
from ...inference.fitted import Fitted
from ...inference.hypotheses import HypothesisTest, NotedFrame
from ...inference.targets import Component, by_event_time, each_of
from ...panel.blocks import Block
from ...panel.scores import Scores
from ...tools.checks import choice, event_window, whole_number
from ...tools.linalg import Array, any_by_row
from ...tools.messages import count, listing
from ..alternatives import alternative
from .factor_tests import common_factors, equal_loadings, masked_common_factors
from .placebos import large_enough, no_drift, placebos_by_event_time, zero_effects

_NO_INSTRUMENTS = "it needs instruments after '|', under method='qld', 'ridge' or 'pca'."
_UNSEEN = (
    "Inconclusive: the instruments reveal no factor, but weak ones would not either. This is no "
    "evidence that trends are parallel; see test_pretrends()."
)
#: At most the nearest so many placebos are tested, with so many degrees of freedom for each.
#: Distant ones say little of the effects' bias, and would leave the test no power.
_NEAREST, _DF_EACH = 5, 5


def factor_counts(fitted: Fitted) -> NotedFrame:
    """The test of every factor count that the data allow."""
    tests = fitted.rank_tests
    by_count = {p: test for p in range(tests.most + 1) if (test := tests.test(p))} if tests else {}
    frame = pd.DataFrame(list(by_count.values()), columns=["statistic", "df", "pvalue"])
    frame = NotedFrame(frame.set_index(pd.Index(list(by_count), dtype=int, name="p")))
    if tests is None:
        frame.note = f"The test of the factor count is not applicable: {_NO_INSTRUMENTS}"
    else:
        null = f"Null: at most p factors ({tests.name}). " if by_count else ""
        failed = f" No fit was found for p = {listing(sorted(tests.failures))}." * bool(
            tests.failures
        )
        frame.note = f"{null}{tests.note}{failed}".strip()
    return frame


def _by_the_paper(
    run: Callable[[Fitted], HypothesisTest], test: HypothesisTest, fitted: Fitted
) -> HypothesisTest:
    """A method that imposes no factor count takes the paper's test, at the paper's count."""
    if isinstance(paper := alternative(fitted, "qld"), str):
        return test.undefined(paper)
    factors = count(paper.n_factors, "factor")
    same = paper.panel.design.pooled == fitted.panel.design.pooled
    sample = "on the same sample" if same else "with only the never-treated units as controls"
    return run(paper).noting(f"It is for QLD {sample}, whose test chooses {factors}.")


def overidentification(fitted: Fitted) -> HypothesisTest:
    """The test of the fitted factor count."""
    tests, factors = fitted.rank_tests, count(fitted.n_factors, "factor")
    test = HypothesisTest(
        "Overidentification test",
        f"With {factors}, the controls' residuals are unrelated to the instruments.",
        "there are more factors, or an instrument is invalid.",
    )
    if tests is None:
        return test.undefined(_NO_INSTRUMENTS)
    if not fitted.counts_factors:
        return _by_the_paper(overidentification, test, fitted)
    rank_test = tests.test(fitted.n_factors)
    if rank_test is None:
        exact = f"the model is exactly identified with {factors}. Add an instrument to test it."
        return test.undefined(exact if tests.available else tests.note)
    return test.with_result(*rank_test).noting(f"Statistic: {tests.name}.", tests.note)


def twfe(fitted: Fitted) -> HypothesisTest:
    """Whether two-way fixed effects would do."""
    test = HypothesisTest(
        "Test that two-way fixed effects suffice",
        "Every cohort has the same mean loadings as the never-treated units.",
        "trends are not parallel, so two-way fixed effects are biased.",
    )
    has_loadings = fitted.n_factors if fitted.counts_factors else fitted.stage.n_factors != 0
    if has_loadings and isinstance(fitted.fit, MaskedFit):
        return _two_way_placebos(test, fitted)
    if fitted.n_factors:
        if fitted.cov_type != "robust":
            test = test.noting("This test always uses the robust covariance.")
        return equal_loadings(test, fitted)
    if fitted.rank_tests is None:
        return test.undefined(
            "the fit has no estimated factors, so no loadings to compare, and no instruments "
            "to look for any. Use test_pretrends(), or fit method='qld'."
        )
    of_zero_factors = overidentification(fitted)
    test = HypothesisTest(
        test.name,
        "The instruments see no factor.",
        "there is at least one factor.",
        if_not_rejected=_UNSEEN,
    )
    test = test.undefined(of_zero_factors.reason).with_result(
        of_zero_factors.statistic, of_zero_factors.df, of_zero_factors.pvalue
    )
    return test.noting(
        "With no factors there are no loadings to compare, so this is the overidentification "
        "test of zero factors.",
        of_zero_factors.note,
    )


def _two_way_placebos(test: HypothesisTest, fitted: Fitted) -> HypothesisTest:
    """Where cohorts have no mean loadings to compare, equal ones still imply zero placebos."""
    if isinstance(plain := alternative(fitted, "twfe"), str):
        return test.undefined(plain)
    placebos = plain.cells.since_start < -plain.panel.design.anticipation
    return _nearest(test, plain, placebos).noting(
        "It tests the placebos of TWFE imputation on the same sample."
    )


def _nearest(test: HypothesisTest, fitted: Fitted, placebos: Array) -> HypothesisTest:
    """Test the placebos at the last few event times, or at fewer if the sample is small."""
    event, placebos = fitted.cells.event_time, placebos & (fitted.cells.cell_weights > 0)
    if not len(times := np.unique(event[placebos])):
        return zero_effects(test, fitted, placebos, "event")
    df = placebos_by_event_time(fitted, placebos & (event >= times[-_NEAREST:][0])).df
    most = int(np.clip(np.median(np.nan_to_num(df, posinf=1e6)) / _DF_EACH, 2, _NEAREST))
    for first in times[-most:]:
        tested = zero_effects(test, fitted, placebos & (event >= first), "event")
        if not tested.reason:
            break
    if tested.reason or first == times[0]:
        return tested
    span = f"{first} to {times[-1]}" if first < times[-1] else f"{first} only"
    return replace(tested, name=f"{test.name}, {span}").noting(f"It tests the nearest, {span}.")


def carryover(fitted: Fitted, periods: int) -> HypothesisTest:
    """Whether effects last longer after an exit than the fit allows."""
    periods, design = whole_number("periods", periods, 1), fitted.sample.design
    allowed = 0 if design.lasting else design.carryover
    test = HypothesisTest(
        "Test of no carryover",
        f"There is no effect in the {count(periods, 'period')} after "
        + (f"the {allowed} that the fit allows." if allowed else "an exit."),
        "effects outlast treatment, or the model misfits.",
    )
    if not fitted.switches_off:
        return test.undefined("treatment never switches off.")
    design = replace(design, carryover=design.carryover + periods, min_pre=0)  # The same units.
    try:
        refitted = fitted.refit(replace(fitted.sample, design=design), **fitted.same_count)
    except (EstimationError, InputError) as error:
        return test.undefined(f"the model cannot be fitted without those periods. {error}")
    try:
        by_exit = refitted.by_exit()
    except InputError as error:
        return test.undefined(f"it needs the effects after exit. {error}")
    since = by_exit.cells.since_start - allowed
    if not (chosen := (since >= 0) & (since < periods) & by_exit.cells.treated).any():
        return test.undefined("no unit is seen that long after an exit.")
    after_exit = by_exit.estimate(by_event_time(by_exit.cells, chosen))
    covariance, df = after_exit.joint(len(after_exit.values))
    return test.wald(after_exit.values, covariance, [(len(after_exit.values), np.median(df))])


def pretrends(fitted: Fitted, by: str, window: Any = None) -> HypothesisTest:
    """Whether the placebo effects are zero, or at least have no slope."""
    choice("by", by, ("event", "cohort", "drift"))
    key = "pretrends", by, None if window is None else event_window(window)
    if key not in fitted.memo:
        fitted.memo[key] = _pretrends(fitted, by, window)
    return fitted.memo[key]


def _pretrends(fitted: Fitted, by: str, window: Any) -> HypothesisTest:
    test = HypothesisTest(
        "Test of pre-trends",
        "The placebo effects before treatment are all zero.",
        "the model does not fit the treated units before treatment.",
    )
    placebos = fitted.cells.since_start < -fitted.panel.design.anticipation
    if window is not None:
        first, last = event_window(window)
        placebos &= (fitted.cells.event_time >= first) & (fitted.cells.event_time <= last)
        test = test.noting(f"Event times {first} to {min(last, -1)}.")
    if by == "drift":
        drift = "the treated units were already moving away from their imputed outcomes."
        test = replace(test, name="Test of no drift", if_rejected=drift)
        return no_drift(replace(test, null="The placebos have no slope."), fitted, placebos)
    if by == "event" and window is None:
        tested = _nearest(test, fitted, placebos)
    else:
        tested = zero_effects(test, fitted, placebos, by)
    if by == "event" and tested.df > 1:
        tested = tested.noting("A slow drift can pass this test: see by='drift'.")
    if "too few independent" in tested.reason and (by != "event" or window is not None):
        return tested.undefined(f"{tested.reason} Test fewer, with a shorter window=.")
    return tested


def anticipation(fitted: Fitted, periods: int, by: str) -> HypothesisTest:
    """Whether effects begin earlier than the fit allows."""
    choice("by", by, ("event", "cohort"))
    periods, allowed = whole_number("periods", periods, 1), fitted.panel.design.anticipation
    span = "period" if periods == 1 else f"{periods} periods"
    test = HypothesisTest(
        "Test of no anticipation",
        f"There is no effect in the {span} before "
        + (f"event time {-allowed}." if allowed else "treatment."),
        f"units respond early, or the model misfits. Try anticipation={allowed + periods}.",
    )
    panel, note = earlier_start(fitted.sample, periods, fitted.periods_needed)
    if panel is None:
        return test.undefined(note)
    if fitted.resampling:
        note = f"{note} This test uses the robust covariance.".strip()
    try:
        earlier = fitted.refit(panel, **fitted.same_count).taking_the_model_as_true()
    except (EstimationError, InputError) as error:
        return test.undefined(f"the model cannot be fitted with an earlier start. {error}")
    event = earlier.cells.since_start
    return zero_effects(
        test, earlier, (event < -allowed) & (event >= -allowed - periods), by
    ).noting(note)


def shared_factors(fitted: Fitted) -> HypothesisTest:
    """Whether treated and never-treated units share their factors."""
    test = HypothesisTest(
        "Test of common factors",
        "Before the first cohort, treated and never-treated units have the same factors.",
        "the controls' factors do not describe the treated units.",
    )
    if fitted.rank_tests is None:
        return test.undefined(_NO_INSTRUMENTS)
    if not fitted.counts_factors:
        return _by_the_paper(shared_factors, test, fitted)
    if not fitted.n_factors:
        return test.undefined("the fit has no estimated factors.")
    if any(cohort is not None for cohort, _ in fitted.fit.slopes):
        return test.undefined("it pools the treated units, so it needs slopes='pooled'.")
    treated = fitted.panel.concentration(partial(_spells_weights, fitted.cells), 1)
    df = fitted.variance.support.df(treated)[0]
    if isinstance(fitted.fit, ProjectionFit):
        return masked_common_factors(test, fitted.panel, fitted.fit, df)
    return common_factors(test, fitted.panel, fitted.fit, df)


def _spells_weights(cells: Cells, block: Block) -> Scores | None:
    spells = [block.weigh(any_by_row(flags)) for flags in cells.spells(block).values()]
    return Scores(np.arange(1), np.sum(spells, axis=0)) if spells else None


def equal_slopes(fitted: Fitted) -> HypothesisTest:
    """Whether every cohort has the never-treated units' slopes."""
    test = HypothesisTest(
        "Test of equal slopes",
        "Every cohort has the same covariate slopes as the never-treated units.",
        "slopes differ, so keep slopes='cohort'.",
    )
    cells, slopes, never = fitted.cells, fitted.fit.slopes, fitted.panel.design.n_periods
    if (never, 0) not in slopes:
        return test.undefined("it needs covariates and slopes='cohort'.")
    if fitted.panel.other_groupings:
        return test.undefined("it takes one grouping of clusters.")
    if fitted.cov_type == "conditional":  # Slopes are a population's.
        fitted = Fitted.of(fitted.solution, fitted.log, fitted.stage, "robust", cells)
    n_slopes, variance = len(fitted.panel.names.covariates), fitted.variance
    scale, df = variance.adjustment(variance.support.treated)
    usable, note = large_enough(fitted.panel, np.array(n_slopes), np.where(np.isnan(scale), 0, df))
    if not usable.any():
        return test.undefined("there is nothing to test.").noting(note)
    own, controls = (
        np.array([slopes[g, j] for g in cohorts for j in range(n_slopes)])
        for cohorts in (cells.cohorts[usable], [never] * usable.sum())
    )
    first, second = (
        Component.at(cells, cells.n_entries + at, fitted.fit.params[at]) for at in (own, controls)
    )
    gaps = fitted.estimate(each_of(cells, first.minus(second)))
    scale = np.repeat(scale[usable], n_slopes)
    return test.wald(
        gaps.values,
        variance.spread(gaps) * np.outer(scale, scale),
        [(n_slopes, group_df) for group_df in df[usable]],
        variance.most_df,
    ).noting(note)

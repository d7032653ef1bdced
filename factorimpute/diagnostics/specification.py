"""Which specification test applies to which fit, and what each one's verdict means."""

import numpy as np
import pandas as pd

from ..exceptions import EstimationError, InputError
from ..inference.fitted import Fitted
from ..inference.hypotheses import FactorCountTests, HypothesisTest
from ..tools.checks import choice, whole_number
from ..tools.messages import count
from .common_factors import common_factors
from .loadings import equal_loadings
from .placebos import cluster_df, earlier_start, large_enough, zero_effects

_NO_INSTRUMENTS = "it needs instruments after '|', under method='qld' or 'pca'."
_UNSEEN = (
    "Inconclusive: the instruments reveal no factor, but weak ones would not either. This is no "
    "evidence that trends are parallel; see test_pretrends()."
)


def factor_counts(fitted: Fitted) -> FactorCountTests:
    """The test of every factor count that the data allow."""
    tests = fitted.rank_tests
    found = {p: test for p in range(tests.most + 1) if (test := tests.test(p))} if tests else {}
    frame = pd.DataFrame(list(found.values()), columns=["statistic", "df", "pvalue"])
    frame = FactorCountTests(frame.set_index(pd.Index(list(found), dtype=int, name="p")))
    if tests is None:
        frame.note = f"The test of the factor count is not applicable: {_NO_INSTRUMENTS}"
    else:
        null = f"Null: at most p factors ({tests.name}). " if found else ""
        frame.note = f"{null}{tests.note}".strip()
    return frame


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
    found = tests.test(fitted.n_factors)
    if found is None:
        exact = f"the model is exactly identified with {factors}. Add an instrument to test it."
        return test.undefined(exact if tests.available else tests.note)
    return test.with_result(*found).noting(f"Statistic: {tests.name}.", tests.note)


def twfe(fitted: Fitted) -> HypothesisTest:
    """Whether two-way fixed effects would do."""
    test = HypothesisTest(
        "Test that two-way fixed effects suffice",
        "Every cohort has the same mean loadings as the never-treated units.",
        "trends are not parallel, so two-way fixed effects are biased.",
    )
    if fitted.n_factors:
        if fitted.estimates.cov_type != "robust":
            test = test.noting("This test always uses the robust covariance.")
        return equal_loadings(test, fitted.panel, fitted.imputer)
    if fitted.rank_tests is None:
        return test.undefined(
            "the fit has no estimated factors, so no loadings to compare, and no instruments "
            "to look for any. Use test_pretrends(), or fit method='qld'."
        )
    found = overidentification(fitted)
    test = HypothesisTest(
        test.name,
        "The instruments see no factor.",
        "there is at least one factor.",
        if_not_rejected=_UNSEEN,
    )
    test = test.undefined(found.reason).with_result(found.statistic, found.df, found.pvalue)
    return test.noting(
        "With no factors there are no loadings to compare, so this is the overidentification "
        "test of zero factors.",
        found.note,
    )


def pretrends(fitted: Fitted, by: str) -> HypothesisTest:
    """Whether the placebo effects are zero."""
    choice("by", by, ("event", "cohort"))
    test = HypothesisTest(
        "Test of pre-trends",
        "The placebo effects before treatment are all zero.",
        "the model does not fit the treated units before treatment.",
    )
    placebos = fitted.estimates.event_time < -fitted.panel.design.anticipation
    return zero_effects(test, fitted, placebos, by)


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
    for_slopes = fitted.fit.imputes_covariates and bool(fitted.fit.slopes)
    needed = fitted.panel.design.n_known + fitted.n_factors + for_slopes
    panel, note = earlier_start(fitted.panel, periods, needed)
    if panel is None:
        return test.undefined(note)
    if fitted.resampling:
        note = f"{note} This test uses the robust covariance.".strip()
    try:
        earlier = fitted.refit(panel, n_factors=fitted.description.choices.get("n_factors", "auto"))
    except (EstimationError, InputError) as error:
        return test.undefined(f"the model cannot be fitted with an earlier start. {error}")
    event = earlier.estimates.event_time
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
    if not fitted.n_factors:
        return test.undefined("the fit has no estimated factors.")
    if any(cohort is not None for cohort, _ in fitted.fit.slopes):
        return test.undefined("it pools the treated units, so it needs slopes='pooled'.")
    support, weights = fitted.estimates.support, fitted.estimates.weights
    df = support.df(support.concentration(weights[None] / weights.sum()))[0]
    return common_factors(test, fitted.panel, fitted.fit, df)


def equal_slopes(fitted: Fitted) -> HypothesisTest:
    """Whether every cohort has the never-treated units' slopes."""
    test = HypothesisTest(
        "Test of equal slopes",
        "Every cohort has the same covariate slopes as the never-treated units.",
        "slopes differ, so keep slopes='cohort'.",
    )
    estimates, never = fitted.estimates, fitted.panel.design.n_periods
    if (never, 0) not in estimates.slopes:
        return test.undefined("it needs covariates and slopes='cohort'.")
    n_slopes = len(fitted.panel.names.covariates)
    scale, df = estimates.adjustment(estimates.support.treated)
    usable, note = large_enough(fitted.panel, np.array(n_slopes), np.where(np.isnan(scale), 0, df))
    own, controls = (
        estimates.cells.size
        + np.array([estimates.slopes[g, j] for g in cohorts for j in range(n_slopes)], dtype=int)
        for cohorts in (estimates.cohorts[usable], [never] * usable.sum())
    )
    rows = estimates.covariance[own] - estimates.covariance[controls]
    scale = np.repeat(scale[usable], n_slopes)
    return test.wald(
        estimates.params[own] - estimates.params[controls],
        (rows[:, own] - rows[:, controls]) * np.outer(scale, scale),
        [(n_slopes, group_df) for group_df in df[usable]],
        cluster_df(estimates),
    ).noting(note)

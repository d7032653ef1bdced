"""Which specification test applies to which fit, and what each one's verdict means."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..checks import choice, whole_number
from ..exceptions import EstimationError, InputError
from ..factors.base import FirstStage, FirstStageFit
from ..factors.counting import CountedStage
from ..factors.rank import RankTests
from ..factors.registry import configure, fit_stage
from ..imputation import Imputer
from ..messages import count
from ..panel.core import Panel
from .common_factors import common_factors
from .estimates import ANALYTIC, Estimates, estimate
from .hypotheses import FactorCountTests, HypothesisTest
from .loadings import equal_loadings
from .placebos import cluster_df, earlier_start, large_enough, zero_effects

_NO_INSTRUMENTS = "it needs instruments after '|', under method='qld' or 'pca'."
_UNSEEN = (
    "Inconclusive: the instruments reveal no factor, but weak ones would not either. This is no "
    "evidence that trends are parallel; see test_pretrends()."
)


@dataclass(frozen=True)
class Specification:
    """The tests of one fitted model."""

    panel: Panel
    stage: FirstStage
    fit: FirstStageFit
    estimates: Estimates

    @cached_property
    def imputer(self) -> Imputer:
        """The fitted imputation."""
        return Imputer(self.fit, self.fit.params, self.panel.design)

    @cached_property
    def n_factors(self) -> int:
        """The number of estimated factors."""
        return self.fit.factors(self.fit.params).shape[1]

    @property
    def rank_tests(self) -> RankTests | None:
        """The tests of the factor count, if the method has them."""
        return self.stage.rank_tests(self.panel) if isinstance(self.stage, CountedStage) else None

    @property
    def found_no_factor(self) -> bool:
        """Whether instruments chose zero factors, as useless ones do whatever the truth."""
        tests, automatic = self.rank_tests, self.stage.n_factors == "auto"
        return automatic and not self.n_factors and tests is not None and tests.most > 0

    def factor_counts(self) -> FactorCountTests:
        """The test of every factor count that the data allow."""
        tests = self.rank_tests
        found = {p: test for p in range(tests.most + 1) if (test := tests.test(p))} if tests else {}
        frame = pd.DataFrame(list(found.values()), columns=["statistic", "df", "pvalue"])
        frame = FactorCountTests(frame.set_index(pd.Index(list(found), dtype=int, name="p")))
        if tests is None:
            frame.note = f"The test of the factor count is not applicable: {_NO_INSTRUMENTS}"
        else:
            null = f"Null: at most p factors ({tests.name}). " if found else ""
            frame.note = f"{null}{tests.note}".strip()
        return frame

    def overidentification(self) -> HypothesisTest:
        """The test of the fitted factor count."""
        tests, factors = self.rank_tests, count(self.n_factors, "factor")
        test = HypothesisTest(
            "Overidentification test",
            f"With {factors}, the controls' residuals are unrelated to the instruments.",
            "there are more factors, or an instrument is invalid.",
        )
        if tests is None:
            return test.undefined(_NO_INSTRUMENTS)
        found = tests.test(self.n_factors)
        if found is None:
            exact = f"the model is exactly identified with {factors}. Add an instrument to test it."
            return test.undefined(exact if tests.available else tests.note)
        return test.with_result(*found).noting(f"Statistic: {tests.name}.", tests.note)

    def twfe(self) -> HypothesisTest:
        """Whether two-way fixed effects would do."""
        test = HypothesisTest(
            "Test that two-way fixed effects suffice",
            "Every cohort has the same mean loadings as the never-treated units.",
            "trends are not parallel, so two-way fixed effects are biased.",
        )
        if self.n_factors:
            if self.estimates.cov_type != "robust":
                test = test.noting("This test always uses the robust covariance.")
            return equal_loadings(test, self.panel, self.imputer)
        if self.rank_tests is None:
            return test.undefined(
                "the fit has no estimated factors, so no loadings to compare, and no instruments "
                "to look for any. Use test_pretrends(), or fit method='qld'."
            )
        found = self.overidentification()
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

    def pretrends(self, by: str) -> HypothesisTest:
        """Whether the placebo effects are zero."""
        choice("by", by, ("event", "cohort"))
        test = HypothesisTest(
            "Test of pre-trends",
            "The placebo effects before treatment are all zero.",
            "the model does not fit the treated units before treatment.",
        )
        placebos = self.estimates.event_time < -self.panel.design.anticipation
        return zero_effects(test, self.panel, self.estimates, self.imputer, placebos, by)

    def anticipation(self, periods: int, by: str) -> HypothesisTest:
        """Whether effects begin earlier than the fit allows."""
        choice("by", by, ("event", "cohort"))
        periods, allowed = whole_number("periods", periods, 1), self.panel.design.anticipation
        span = "period" if periods == 1 else f"{periods} periods"
        test = HypothesisTest(
            "Test of no anticipation",
            f"There is no effect in the {span} before "
            + (f"event time {-allowed}." if allowed else "treatment."),
            f"units respond early, or the model misfits. Try anticipation={allowed + periods}.",
        )
        for_slopes = self.fit.imputes_covariates and bool(self.fit.slopes)
        needed = self.panel.design.n_known + self.n_factors + for_slopes
        panel, note = earlier_start(self.panel, periods, needed)
        if panel is None:
            return test.undefined(note)
        cov_type = self.estimates.cov_type
        if cov_type not in ANALYTIC:
            cov_type, note = "robust", f"{note} This test uses the robust covariance.".strip()
        try:
            same_count = configure(self.stage, n_factors=self.fit.choices.get("n_factors", "auto"))
            fit = fit_stage(same_count, panel)
            estimates = estimate(panel, fit, cov_type)
        except (EstimationError, InputError) as error:
            return test.undefined(f"the model cannot be fitted with an earlier start. {error}")
        early = (estimates.event_time < -allowed) & (estimates.event_time >= -allowed - periods)
        imputer = Imputer(fit, fit.params, panel.design)
        return zero_effects(test, panel, estimates, imputer, early, by).noting(note)

    def common_factors(self) -> HypothesisTest:
        """Whether treated and never-treated units share their factors."""
        test = HypothesisTest(
            "Test of common factors",
            "Before the first cohort, treated and never-treated units have the same factors.",
            "the controls' factors do not describe the treated units.",
        )
        if self.rank_tests is None:
            return test.undefined(_NO_INSTRUMENTS)
        if not self.n_factors:
            return test.undefined("the fit has no estimated factors.")
        if any(cohort is not None for cohort, _ in self.fit.slopes):
            return test.undefined("it pools the treated units, so it needs slopes='pooled'.")
        support, weights = self.estimates.support, self.estimates.weights
        df = support.df(support.concentration(weights[None] / weights.sum()))[0]
        return common_factors(test, self.panel, self.fit, df)

    def equal_slopes(self) -> HypothesisTest:
        """Whether every cohort has the never-treated units' slopes."""
        test = HypothesisTest(
            "Test of equal slopes",
            "Every cohort has the same covariate slopes as the never-treated units.",
            "slopes differ, so keep slopes='cohort'.",
        )
        estimates, never = self.estimates, self.panel.design.n_periods
        if (never, 0) not in estimates.slopes:
            return test.undefined("it needs covariates and slopes='cohort'.")
        n_slopes = len(self.panel.names.covariates)
        scale, df = estimates.adjustment(estimates.support.treated)
        usable, note = large_enough(
            self.panel, np.array(n_slopes), np.where(np.isnan(scale), 0, df)
        )
        own, controls = (
            estimates.cells.size
            + np.array(
                [estimates.slopes[g, j] for g in cohorts for j in range(n_slopes)], dtype=int
            )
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

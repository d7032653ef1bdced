"""Published and independently computed figures on real data."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.applications import WALMART_INSTRUMENTS
from factorimpute import DroppedDataWarning, IdentificationWarning, InputError

from ..helpers import plain_sandwich, quiet
from ..plain import fimp

SHARES = " + ".join(WALMART_INSTRUMENTS)
FACTORS = {"log_retail_emp": 2, "log_wholesale_emp": 1}
PUBLISHED = {"weighting": "published", "cov_type": "published"}
both_outcomes = pytest.mark.parametrize("outcome", FACTORS)


@pytest.fixture(scope="module")
def walmart(reference):
    data = reference("walmart")

    def fit(outcome, rest=f"| {SHARES}", **options):
        with quiet():
            return fimp(f"{outcome} ~ treat {rest}", data, unit="fips", **options)

    return fit


@pytest.fixture(scope="module")
def expected(reference):
    return reference("walmart_expected").set_index(["outcome", "case", "event_time"]).sort_index()


@both_outcomes
def test_walmart_published(walmart, expected, outcome):
    theirs = expected.loc[outcome, "qld_published"]
    ours = walmart(outcome, n_factors=FACTORS[outcome], **PUBLISHED).aggregate("event")
    assert list(ours.params.index) == list(theirs.index)
    assert_allclose(ours.params, theirs["estimate"], rtol=0, atol=1e-5)
    assert_allclose(ours.bse, theirs["se"], rtol=1e-3)
    naive = walmart(outcome, n_factors=FACTORS[outcome], weighting="published", cov_type="naive")
    assert_allclose(naive.aggregate("event").bse, theirs["naive_se"], rtol=0.03)


@both_outcomes
def test_walmart_default(walmart, expected, outcome):
    theirs = expected.loc[outcome, "qld_default"]
    fit = walmart(outcome, n_factors=FACTORS[outcome])
    ours, plain = fit.aggregate("event"), plain_sandwich(fit).aggregate("event")
    assert_allclose(ours.params, theirs["estimate"], rtol=0, atol=1e-6)
    assert_allclose(plain.bse, theirs["se"], rtol=0.03)
    # The earliest event time rests on fewer than thirty counties.
    assert_allclose(ours.bse.iloc[1:], theirs["se"].iloc[1:], rtol=0.03)


@both_outcomes
def test_walmart_twfe(walmart, expected, outcome):
    plain = walmart(outcome, "", method="twfe").aggregate("event")
    assert_allclose(
        plain.params, expected.loc[outcome, "twfe_imputation"]["estimate"], rtol=0, atol=1e-6
    )
    trends = walmart(outcome, method="twfe").aggregate("event")
    theirs = expected.loc[outcome, "twfe_imputation_baseline_trends"]
    assert_allclose(trends.params, theirs["estimate"], rtol=0, atol=1e-5)


def test_walmart_j_tests(walmart):
    retail = walmart("log_retail_emp", **PUBLISHED)
    assert_allclose(retail.test_n_factors()["pvalue"][[1, 2]], [0.0010, 0.1331], atol=5e-5)
    assert (retail.n_factors, round(retail.att, 4)) == (2, 0.0565)
    statistic, pvalue, df = walmart("log_wholesale_emp", n_factors=1, **PUBLISHED).jtest()
    assert (round(pvalue, 3), df) == (0.394, 22 * 6)


def test_walmart_rank_tests(walmart):
    retail = walmart("log_retail_emp")
    tests = retail.test_n_factors().loc[:5]
    assert_allclose(tests["statistic"], [252.66, 173.79, 126.24, 101.65, 72.34, 44.20], atol=0.005)
    assert list(tests["df"]) == [154, 126, 100, 76, 54, 34]
    assert (retail.n_factors, round(retail.att, 4), round(retail.att_se, 4)) == (5, 0.0619, 0.0157)
    assert walmart("log_wholesale_emp").n_factors == 1
    lines = retail.summary().as_text().splitlines()
    assert len(lines) <= 70
    assert max(map(len, lines)) <= 80


def test_trade(reference):
    with pytest.warns(DroppedDataWarning) as caught:
        fit = fimp(
            "ln_theil ~ treat + ln_theil_tfp",
            reference("trade"),
            unit="industry",
            method="cce",
            cov_type="naive",
        )
    assert len(caught) == 1  # For both the empty year and the incomplete industries.
    assert (fit.n_units, fit.dropped["period"][0]) == (147, 1997)
    total = [0.005297, -0.009575, 0.003556, 0.000721, -0.028059, -0.187345, -0.079376, -0.074862]
    errors = [0.005939, 0.010736, 0.003987, 0.000809, 0.015569, 0.145892, 0.018199, 0.022908]
    indirect = [
        -0.002186,
        0.003950,
        -0.001467,
        -0.000298,
        -0.013884,
        0.062799,
        -0.049363,
        -0.058060,
    ]
    assert_allclose(fit.aggregate().params, total, rtol=0, atol=1e-6)
    assert_allclose(fit.aggregate().bse, errors, rtol=0, atol=1e-6)
    assert_allclose(fit.aggregate(component="indirect").params, indirect, rtol=0, atol=1e-6)
    assert_allclose(fit.slopes.params, 0.238719, rtol=0, atol=1e-6)


def test_turnout(reference):
    with quiet():
        fit = fimp(
            "turnout ~ policy_edr", reference("turnout"), unit="abb", method="pca", n_factors=2
        )
    assert_allclose(
        fit.sensitivity()["estimate"][:4], [1.261389, 3.560779, 5.130493, 2.355871], atol=1e-6
    )


def test_medicaid_fits_as_it_stands(reference):
    data = reference("medicaid")
    formula = (
        "crude_rate_20_64 ~ cohort(yaca) | perc_female + perc_white + perc_hispanic + unemp_rate"
    )
    with quiet():
        fit = fimp(formula, data, unit="county_code", cluster="state")
    counties = data.groupby("county_code")
    complete = counties["crude_rate_20_64"].count() == 11
    first = data[data["year"] == 2009].set_index("county_code")
    complete &= (
        first[["perc_female", "perc_white", "perc_hispanic", "unemp_rate"]].notna().all(axis=1)
    )
    assert set(fit.dropped["unit"]) == set(complete.index[~complete])
    assert list(fit.aggregate("cohort").params.index) == [2014, 2015, 2016, 2019]
    assert fit.n_units == complete.sum()
    assert np.isfinite(fit.att_se)
    assert "first period's value" in " ".join(str(fit.summary()).split())


def test_following_the_advice_on_mpdta_leads_to_a_fit(reference):
    data = reference("mpdta")
    with pytest.raises(InputError, match="constant within every unit") as refusal:
        fimp("lemp ~ treat | lpop", data, unit="countyreal")
    advice = re.search(r"as in '(.*)'", str(refusal.value))[1]
    with pytest.warns(IdentificationWarning, match="Cohort 2004"):
        assert fimp(advice, data, unit="countyreal").n_units == 500

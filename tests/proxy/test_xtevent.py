"""The options for users of xtevent, against regressions built by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from factorimpute import InputError, datasets, proxy_event_study

from ..helpers import quiet

DATA = datasets.simulate_proxy(80, seed=0)
DATA["outside"] = DATA["confound"] + np.random.default_rng(0).normal(size=len(DATA))
DATA["change"] = DATA.groupby("id")["policy"].shift(-3) - DATA.groupby("id")["policy"].shift(-2)


def run(formula, data=DATA, **options):
    with quiet():
        return proxy_event_study(formula, data, **options)


@pytest.mark.parametrize(
    ("cov_type", "theirs"), [("robust", "robust"), ("classical", "unadjusted")]
)
@pytest.mark.parametrize(
    ("options", "instruments"),
    [
        ({"leads": [3], "leads_of": "change"}, "change"),
        ({"instruments": "outside"}, "outside"),
        (
            {
                "instruments": ["outside"],
                "leads": [3],
                "leads_of": "change",
                "weighting": "onestep",
            },
            "outside + change",
        ),
    ],
)
def test_instruments_and_classical_errors(options, instruments, cov_type, theirs):
    rows = DATA.dropna() if "change" in instruments else DATA
    model = IV2SLS.from_formula(f"y ~ 1 + policy + C(id) + C(time) + [proxy ~ {instruments}]", rows)
    expected, fit = (
        model.fit(cov_type=theirs, debiased=True),
        run("y ~ policy | proxy", cov_type=cov_type, **options),
    )
    assert_allclose(fit.params, expected.params[["policy", "proxy"]])
    assert_allclose(fit.bse, expected.std_errors[["policy", "proxy"]], rtol=1e-6)


def test_classical_least_squares():
    expected = smf.ols("y ~ policy + C(id) + C(time)", DATA).fit().bse["policy"]
    assert run("y ~ policy", cov_type="classical").att_se == pytest.approx(expected)


@pytest.mark.parametrize("rule", ["nuchange", "stag", "instag"])
def test_imputing_the_policy(rule):
    blank = DATA["time"].isin([1, 2, 9, 20]) & (DATA["id"] % 2 == 0)
    frame = DATA.assign(policy=DATA["policy"].mask(blank))
    by_unit = frame.groupby("id")["policy"]
    down, up = by_unit.ffill(), by_unit.bfill()
    fill = down.isna() | up.isna() | ((down == up) & (rule == "instag"))
    filled = frame.assign(policy=frame["policy"].mask(fill, down.fillna(up)))
    fit, expected = (
        run("y ~ policy", frame, window=(-2, 2), impute=rule),
        run("y ~ policy", filled, window=(-2, 2), hold_policy=True),
    )
    assert (
        fit.nobs == expected.nobs > run("y ~ policy", frame, window=(-2, 2), hold_policy=True).nobs
    )
    assert_allclose(fit.params, expected.params)


def test_staggered_rules_refuse_a_reversal():
    with pytest.raises(InputError, match="stays on"):
        run("y ~ policy", DATA.assign(policy=DATA["policy"] * (DATA["time"] < 18)), impute="stag")


@pytest.mark.parametrize(("kind", "window"), [("max", (-7, 3)), ("balanced", (-4, 0))])
def test_widest_windows(kind, window):
    data = datasets.simulate_panel(100, seed=0)  # Cohorts 6, 8 and 9 of 10 periods.
    fit = run("y ~ treat", data, window=kind, impute="stag")
    pd.testing.assert_series_equal(
        fit.params, run("y ~ treat", data, window=window, hold_policy=True).params
    )


def test_a_trend_by_minimum_distance():
    free, fit = (
        run("y ~ policy", window=(-5, 2), **more)
        for more in ({}, {"trend": 4, "trend_method": "gmm"})
    )
    event, times, distance = free.aggregate(), [-4, -3, -2], np.array([-3, -2, -1])
    weights = np.linalg.solve(event.cov_params().loc[times, times], distance)
    expected = event.transform(
        lambda b: (b - weights @ b[times] / (weights @ distance) * (b.index + 1)).loc[-5:2]
    )
    assert_allclose(fit.aggregate().params, expected.params, atol=1e-10)
    assert_allclose(fit.aggregate().bse, expected.bse, atol=1e-7)
    assert fit.test_pretrends().df == 3


def test_cumulative_and_linear_pretrend_tests():
    fit = run("y ~ policy", window=(-4, 2))
    event = fit.aggregate()
    total = event.transform(lambda b: b.loc[:-1].sum())
    assert fit.test_pretrends(cumulative=True).statistic == pytest.approx(
        total.tvalues.iloc[0] ** 2
    )
    times, distance = [-4, -3, -2], np.array([-3, -2, -1])
    precision, values = (
        np.linalg.inv(event.cov_params().loc[times, times]),
        event.params[times].to_numpy(),
    )
    left = values - distance * (distance @ precision @ values) / (distance @ precision @ distance)
    assert fit.test_linear_pretrend()[::2] == pytest.approx((left @ precision @ left, 2))

"""Callaway and Sant'Anna's estimator, against its definition and R's did."""

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from factorimpute import compare, fimp

from ..helpers import assert_same, counts, reopened, wide

DATA = counts(80)
GAPS = DATA.drop(index=range(5, 600, 13))


@pytest.mark.parametrize("anticipation", [0, 1])
def test_each_effect_is_a_regression_adjusted_long_difference(anticipation):
    options = {"method": "cs", "weights": "weight", "anticipation": anticipation}
    res = fimp("y ~ treat | w1 + w2", DATA, **options)
    y, on, units = wide(DATA, "y"), wide(DATA, "treat"), DATA[DATA["time"] == 0]
    w, weights = sm.add_constant(units[["w1", "w2"]].to_numpy()), units["weight"].to_numpy()
    never, expected = ~on.any(axis=1), []
    for g in (4, 6):
        own = ~never & (on.argmax(axis=1) == g)
        for t in range(g, 8):
            change = y[:, t] - y[:, g - 1 - anticipation]
            trend = sm.WLS(change[never], w[never], weights[never]).fit().predict(w)
            expected.append(np.average((change - trend)[own], weights=weights[own]))
    cells = res.aggregate("cohort_time", window=(0, 9))
    assert_allclose(cells.params, expected)
    assert cells.context.facts["Method"] == "Callaway-Sant'Anna"


def test_later_adopters_chain_the_changes_from_period_to_period():
    res = fimp("y ~ treat", DATA, method="cs", control="notyet")
    steps, on = np.diff(wide(DATA, "y")), wide(DATA, "treat")[:, 1:] > 0
    effects = ((steps - steps.mean(axis=0, where=~on)) * on).cumsum(axis=1)
    assert res.att == pytest.approx(effects[on].mean())


@pytest.mark.parametrize(
    ("formula", "data", "options", "word"),
    [
        ("y ~ treat", GAPS, {}, "chained"),
        ("y ~ treat", DATA, {"control": "notyet"}, "chained"),
        ("y ~ treat + x", DATA, {}, "modified"),
        ("y ~ treat", DATA, {"effects": "multiplicative"}, "modified"),
        ("y ~ treat", DATA, {"weights": "population"}, "modified"),
        ("y ~ treat", DATA, {"observed_factors": "trend"}, "modified"),
    ],
)
def test_another_estimator_than_that_of_did_says_so(formula, data, options, word):
    res, label = fimp(formula, data, method="cs", **options), f"Callaway-Sant'Anna ({word})"
    assert f"\n{label} " in str(res.summary())
    assert label in str(compare(reopened(res)))


def test_it_stands_among_the_alternatives_and_runs_on_dask():
    fits = fimp("y ~ treat | w1", GAPS, effects="twoway").alternatives()
    alone = fimp("y ~ treat | w1", dd.from_pandas(GAPS, 2), method="cs")
    assert_same(fits["Callaway-Sant'Anna (chained)"], alone)
    assert "TWFE imputation" in str(compare(fits)).splitlines()[1]


def test_r_did_on_minimum_wages(reference):
    data, call = reference("mpdta"), {"unit": "countyreal", "method": "cs"}
    plain, adjusted = (
        fimp(f"lemp ~ cohort(Q('first.treat')){terms}", data, **call) for terms in ("", " | lpop")
    )
    assert_allclose([plain.att, adjusted.att], [-0.0399513, -0.0419686], atol=1e-6)
    assert_allclose([plain.att_se, adjusted.att_se], [0.0120340, 0.0114448], rtol=0.03)
    event = adjusted.aggregate().params.loc[0:]
    assert_allclose(event, [-0.0211467, -0.0533559, -0.1410801, -0.1075443], atol=1e-6)

"""Sums over the treated cells, and their running totals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError

from ..helpers import counts, quiet
from ..plain import fimp


def fit(data, formula="y ~ treat", **options):
    with quiet():
        return fimp(formula, data, method="twfe", **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"missing": "keep", "weights": "weight", "cluster": "state"},
        {"effects": "multiplicative", "cov_type": "conditional"},
        {"panel": False},
    ],
    ids=str,
)
def test_a_total_is_the_sum_of_the_treated_rows_effects(options):
    data = counts().sample(frac=0.9 if "missing" in options else 1, random_state=0)
    if "panel" in options:
        data = data.loc[data.index.repeat(data["weight"])].reset_index(drop=True)
    res, treated = fit(data, **options), data["treat"] == 1
    effects = (res.resid * (data["weight"] if "weights" in options else 1))[treated]
    total = res.aggregate("overall", scale="total")
    assert_allclose(total.params, effects.sum())
    assert_allclose(total.pvalues, res.aggregate("overall").pvalues)
    assert_allclose(total.df, res.aggregate("overall").df)
    running = res.aggregate("time", scale="total", by="region").cumulative()
    by_period = effects.groupby([data["region"], data["time"]]).sum()
    assert_allclose(running.params, by_period.groupby("region").cumsum())
    if "missing" not in options:  # Gaps hide some dates, and the event study leaves those out.
        assert_allclose(res.aggregate(scale="total").cumulative().params.iloc[-1], effects.sum())


def test_the_running_total_ends_at_the_total_with_its_error():
    res = fit(counts(200), effects="multiplicative", cov_type="conditional")
    running = res.aggregate("time", scale="total").cumulative()
    total = res.aggregate("overall", scale="total")
    assert_allclose(running.to_frame().iloc[-1, :2], total.to_frame().iloc[0, :2])
    assert running.plot().get_ylabel() == "Running total effect on y"
    assert "scale='total'" in str(res.aggregate().cumulative())


def test_the_jackknife_scales_with_the_total():
    res = fit(counts(16)).jackknife(progress=False)
    assert_allclose(res.aggregate("overall", scale="total").bse, 24 * res.att_se)


def test_a_sum_without_a_meaning_is_refused():
    data = counts(mean=500)
    with pytest.raises(InputError, match="no total of y"):
        fit(data, "np.log(y) ~ treat").aggregate("overall", scale="total")
    with pytest.raises(InputError, match="every treated cell once"):
        fit(data).aggregate(
            "overall", scale="total", weights=dict(zip([4, 6], np.ones(2), strict=True))
        )

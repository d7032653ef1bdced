"""A treatment with several values."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

from factorimpute import InputError, compare, fimp, proxy_event_study

from ..helpers import assert_same, counts, reopened

DATA = counts(80).eval("dose = treat * (0.5 + id % 5 + time / 4)").eval("y = y + 2 * dose")
START = DATA["time"].where(DATA["treat"] > 0).groupby(DATA["id"]).transform("min")
PER_DOSE = {"kind": "overall", "scale": "dose"}
CALLS = {
    "bare": ({}, DATA),
    "gaps": ({"method": "twfe"}, DATA.drop(index=range(5, 600, 13))),
    "blanks": ({"method": "twfe"}, DATA.assign(dose=DATA["dose"].mask(DATA.index % 17 == 5))),
    "weights": ({"method": "twfe", "weights": "population"}, DATA),
    "multiplicative": ({"effects": "multiplicative"}, DATA),
    "exits": ({"effects": "twoway"}, DATA.eval("dose = dose * (time < 7 | id > 40)")),
    "cce": ({"method": "cce"}, DATA),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_effect_for_each_unit_of_dose_is_a_ratio_of_sums(name):
    options, data = CALLS[name]
    res = fimp("y ~ dose", data, **options)
    assert_same(res, fimp("y ~ I(dose > 0)", data, **options))
    cells = data.assign(effect=res.resid).query("dose > 0").dropna()
    weights = cells[options["weights"]] if "weights" in options else 1
    sums = cells[["effect", "dose"]].mul(weights, axis=0).groupby(cells["time"]).sum()
    assert_allclose(res.aggregate("time", scale="dose").params, sums["effect"] / sums["dose"])
    assert_allclose(res.aggregate(**PER_DOSE).params, sums["effect"].sum() / sums["dose"].sum())


def test_its_error_is_that_of_instrumenting_the_dose_by_a_constant():
    """The controls have no noise, so only the treated units' clustered residuals count."""
    data = DATA.assign(y=DATA["treat"] * DATA["y"])
    cells = data.query("dose > 0")
    iv = IV2SLS(cells["y"], cells[["dose"]], np.ones((len(cells), 1))).fit()
    scores = iv.resid.groupby(cells["id"]).sum() / cells["dose"].sum()
    ours = fimp("y ~ dose", data, method="twfe", cov_type="naive").aggregate(**PER_DOSE)
    assert_allclose(ours.params, iv.params)
    assert_allclose(ours.bse, np.sqrt(scores @ scores), rtol=0.05)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1e6).filter(lambda size: size != 1))
def test_one_dose_for_all_only_rescales_the_effects_and_the_placebos(size):
    res = fimp("y ~ dose", DATA.assign(dose=size * DATA["treat"]), method="twfe")
    level, per_dose = (res.aggregate(scale=scale).to_frame() for scale in ("level", "dose"))
    columns = ["estimate", "lower", "upper"]
    assert_allclose(per_dose[columns] * size, level[columns], atol=1e-9)


def test_saved_and_on_dask_where_a_partition_has_only_ones():
    data = DATA.assign(dose=DATA["dose"].mask(DATA["id"] < 40, DATA["treat"]))
    res = fimp("y ~ dose", data, method="twfe")
    assert "each unit of dose" in str(res.summary())
    for other in (reopened(res), fimp("y ~ dose", dd.from_pandas(data, 2), method="twfe")):
        for kind in ("overall", "event"):
            ours, theirs = (fit.aggregate(kind, scale="dose").to_frame() for fit in (res, other))
            assert_allclose(ours, theirs)


def test_the_bootstrap_agrees():
    res = fimp("y ~ dose", DATA, method="twfe")
    again = res.bootstrap("multiplier", draws=2000, progress=False)
    assert_allclose(again.aggregate(**PER_DOSE).bse, res.aggregate(**PER_DOSE).bse, rtol=0.1)


def test_the_response_has_a_point_for_each_level_and_a_slope_has_its_caveat():
    data = DATA.assign(dose=DATA["treat"] * np.select([DATA["id"] < 4, DATA["id"] < 8], [4, 2], 1))
    res = fimp("y ~ dose", data, method="twfe")
    means = res.resid[data["dose"] > 0].groupby(data["dose"]).mean()
    points = [line.get_xydata() for line in res.plot_heterogeneity("dose").lines]
    assert any(own.shape == (3, 2) and np.allclose(own, means.reset_index()) for own in points)
    assert "compares units that got different doses" in str(res.project("dose"))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (START.fillna(0), r"constant within every unit.*cohort\(d\)"),
        (3, "constant within every unit"),
        (START.fillna(0) * DATA["treat"], r"holds dates.*I\(d > 0\)"),
        (pd.to_datetime(START, unit="D"), r"cohort\(d\)"),
        (DATA["time"] - START, "holds -6, -5.*a dose is zero or"),
        (DATA["dose"].mask(DATA.index == 9, np.inf), "holds inf, in units 1"),
        (DATA["treat"].mask(DATA.index == 20, 99), "apart from 99.*replace it with NaN"),
        (DATA["treat"] + 1, "recode that as 0"),
    ],
    ids=["dates", "constant", "dates later", "stamps", "event time", "inf", "code", "1 or 2"],
)
def test_what_is_no_dose_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        fimp("y ~ d", DATA.assign(d=values))


def test_years_are_no_dose_and_rounding_is_no_treatment():
    with pytest.raises(InputError, match="holds dates"):
        fimp("y ~ I(time * treat)", DATA.eval("time = time + 2000"))
    nearly = DATA.assign(treat=DATA["treat"] + (DATA.index % 7 == 0) * (0.1 + 0.2 - 0.3))
    assert_same(*(fimp("y ~ treat", data, method="twfe") for data in (nearly, DATA)))


def test_a_few_large_doses_have_the_error_of_the_jackknife():
    sizes = np.exp(np.linspace(-2, 2, 80))[DATA["id"]] ** 2
    data = DATA.assign(dose=sizes * DATA["treat"]).eval("y = dose * (1 + id % 3) + x / 1000")
    sums = data.query("treat == 1").groupby("id")[["y", "dose"]].sum()
    left = sums.sum() - sums
    changes = left["y"] / left["dose"] - sums["y"].sum() / sums["dose"].sum()
    ours = fimp("y ~ dose", data, method="twfe").aggregate(**PER_DOSE)
    assert_allclose(ours.bse**2, changes @ changes * 39 / 40, rtol=0.01)
    assert ours.df.item() < 15


def test_a_running_sum_of_ratios_is_refused_and_a_regression_stands_beside_the_ratio():
    res = fimp("y ~ dose", DATA, method="twfe")
    with pytest.raises(InputError, match="Ratios do not add up"):
        res.aggregate(scale="dose").cumulative()
    table = compare(res, proxy_event_study("y ~ dose", DATA), kind="overall").to_frame()
    assert table["estimate"].iloc[0] == res.aggregate(**PER_DOSE).params.item()


def test_without_zeros_the_refusal_offers_the_regression():
    with pytest.raises(InputError, match=r"proxy_event_study\('y ~ population', data\)"):
        fimp("y ~ population | w1", DATA)
    assert proxy_event_study("y ~ population", DATA).att > 0


def test_branching_deregulation(reference):
    options = {"unit": "county", "cluster": "state_n", "method": "twfe"}
    res = fimp("Dl_vloans_b ~ inter_bra", reference("credit"), **options)
    figures = res.att, res.aggregate(**PER_DOSE).params.item()
    assert_allclose(figures, [0.0761792, 0.0328327], atol=1e-6)

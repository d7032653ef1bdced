"""Real counts: cells that are certainly zero, refunds, and units that open or close."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import DroppedDataWarning, EstimationError, InputError, fimp, plan_study

from ..helpers import counts, reopened

IN_PROPORTION = {"effects": "multiplicative"}
METHODS = [{"method": "twfe"}, {"method": "ridge"}, {"method": "pca", "n_factors": 0}]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda own: own["method"])
STORES = counts(24, 30, mean=400, growth=0).eval("treat = id < 6 & time >= 24")


def zeroed(data, *conditions):
    return data.assign(y=data["y"].mask(data.eval(" | ".join(conditions)), 0))


def total(res):
    effects = res.aggregate("overall", scale="total")
    return effects.params.item(), effects.bse.item()


@pytest.mark.parametrize("options", [{}, {"method": "twfe"}, {"method": "cce"} | IN_PROPORTION])
@pytest.mark.parametrize(
    ("opens", "closes"), [(9, 2), (2, 9), (9, 10)], ids=["treated closes", "opens", "controls"]
)
def test_stores_that_open_or_close_are_left_out_and_named(options, opens, closes):
    data = zeroed(STORES, f"(id == {opens} & time < 25)", f"(id == {closes} & time > 25)")
    with pytest.warns(DroppedDataWarning, match="opens or closes"):
        res = fimp("y ~ treat", data, **options)
    without = fimp("y ~ treat", data[~data["id"].isin([opens, closes])], **options)
    assert set(res.dropped["unit"]) == {opens, closes}
    assert_allclose([res.att, res.att_se], [without.att, without.att_se], rtol=1e-7)


def test_the_rule_holds_in_any_units_with_gaps_on_dask_and_in_a_plan():
    data = zeroed(STORES, "id == 9 & time < 12", "time == 29").drop(index=[275, 290])
    data["y"] /= 1e6
    res = fimp("y ~ treat", dd.from_pandas(data, npartitions=2), method="twfe")
    assert list(res.dropped["unit"]) == [9]
    assert "lack a row" not in str(res.summary())
    with pytest.warns(DroppedDataWarning, match=r"\(9\): opens or closes"):
        plan_study("y", data.query("time < 29"), n_treated=2, periods=2, progress=False)


@pytest.mark.parametrize(
    "data",
    [
        zeroed(STORES, "id < 5 & time > 24"),
        zeroed(STORES, "id < 6 & time < 24", "id > 20"),
        zeroed(STORES, "id % 2 == 0 & time > 15 + id // 4"),
        zeroed(STORES, "id == 9 & time % 10 < 5"),
        zeroed(STORES, "time < 4"),
        counts(200, 30, mean=1, growth=0.15),
        STORES.assign(y=1 * ((STORES["id"] != 9) | (STORES["time"] > 20))),
    ],
    ids=["closed by treatment", "launch", "common", "seasonal", "holiday", "small", "binary"],
)
def test_other_runs_of_zeros_are_outcomes(data):
    assert fimp("y ~ treat", data, method="twfe").dropped.empty


@pytest.mark.parametrize("stray", [-60.0, 1.0])
def test_a_refund_or_a_test_sale_does_not_hide_a_closure(stray):
    data = zeroed(STORES, "id == 9 & time > 20")
    data.loc[9 * 30 + 27, "y"] = stray
    assert list(fimp("y ~ treat", data, method="twfe").dropped["unit"]) == [9]


def test_closures_on_their_own_dates_are_effects_even_if_all_adopt():
    data = STORES.eval("treat = time >= 10 + id")
    data = zeroed(data, "treat & id % 6 == 0")
    res = fimp("y ~ treat", data, method="twfe")
    assert res.att == pytest.approx(fimp("I(y + 1) ~ treat", data, method="twfe").att)
    assert "3 long runs" in str(res.summary())  # The fourth has two periods.


def test_treatment_cannot_have_caused_an_earlier_opening():
    data = zeroed(STORES, "id < 4 & time < 12")
    assert set(fimp("y ~ treat", data, method="twfe").dropped["unit"]) == {0, 1, 2, 3}


@pytest.mark.parametrize("zeros", ["id == 0 & time > 23", "id < 2 & time < 24"])
def test_half_the_treated_stores_opening_or_closing_under_treatment_is_refused(zeros):
    with pytest.raises(InputError, match="may be an opening or a closure"):
        fimp("y ~ treat", zeroed(STORES, zeros).eval("treat = treat & id < 2"))


def test_spells_without_work_are_outcomes():
    rng, works = np.random.default_rng(0), np.ones((300, 24), dtype=bool)
    for t in range(1, 24):
        works[:, t] = rng.random(300) < np.where(works[:, t - 1], 0.97, 0.17)
    unit, time = np.divmod(np.arange(works.size), 24)
    wages = works.ravel() * rng.lognormal(8, 0.2, works.size)
    data = pd.DataFrame({"id": unit, "time": time, "y": wages, "treat": (unit < 99) & (time > 11)})
    assert len(fimp("y ~ treat", data, method="twfe").dropped) <= 0.02 * 300


def test_a_lone_treated_store_that_opens_is_refused():
    data = zeroed(STORES, "id == 0 & time < 24").eval("treat = treat & id == 0")
    with pytest.raises(InputError, match=r"1 treated unit \(0\).*add 1 to the outcome"):
        fimp("y ~ treat", data)
    means = data.groupby([data["id"] == 0, data["time"] >= 24])["y"].mean()
    assert_allclose(fimp("I(y + 1) ~ treat", data, method="twfe").att, means @ [1, -1, -1, 1])


@pytest.mark.parametrize("method", [*METHODS, {"method": "cce"}], ids=lambda own: own["method"])
def test_a_closed_day_is_imputed_as_zero(method):
    data = zeroed(STORES, "time == 26", "time == 10")
    res = fimp("y ~ treat + x", data, **method, **IN_PROPORTION)
    without = fimp("y ~ treat + x", data.query("time not in (10, 26)"), **method, **IN_PROPORTION)
    assert res.fittedvalues[data.eval("treat & time == 26")].abs().max() < 0.01
    assert abs(total(res)[0] - total(without)[0]) < total(without)[1]


@every_method
@pytest.mark.parametrize("term", ["closed", "I(1 - closed)", "I(closed * population)"])
def test_cells_that_a_covariate_makes_zero_are_as_good_as_absent(method, term):
    data = STORES.assign(closed=1 * (STORES["x"] > 1.8))
    data = zeroed(data, "closed == 1")
    options = method | IN_PROPORTION | {"cov_type": "conditional"}
    res = fimp(f"y ~ treat + {term}", data, **options)
    (ours, error), right = total(res), total(fimp("y ~ treat", data[data["x"] <= 1.8], **options))
    assert res.fittedvalues[data["closed"] == 1].abs().max() < 0.01
    assert abs(ours - right[0]) < (1e-4 if method["method"] == "twfe" else 0.3) * right[1]
    assert 0.8 < error / right[1] < 1.25


def test_a_group_without_events_in_a_period_whichever_term_comes_first():
    data = counts(36, 5).eval("a = id // 6").eval("b = id % 6")
    data = zeroed(data.eval("treat = (a + b) % 3 == 0 & time > 2"), "b == 4 & time == 1")
    one, other = (
        fimp("y ~ treat", data, method="twfe", absorb=absorb, **IN_PROPORTION).att
        for absorb in ("a:time + b:time", "b:time + a:time")
    )
    fitted, untreated = pd.Series(1.0, data.index), ~data["treat"]
    for keys in [["id"], ["a", "time"], ["b", "time"]] * 40:
        sums = data.assign(y=data["y"] * untreated, m=fitted * untreated).groupby(keys)
        fitted *= (sums["y"].transform("sum") / sums["m"].transform("sum")).fillna(0)
    assert_allclose([one, other], (data["y"] - fitted)[data["treat"]].mean(), rtol=1e-4)


@every_method
@pytest.mark.parametrize("formula", ["y ~ treat", "y ~ treat + x"])
def test_refunds_move_the_effect_by_no_more_than_their_amount(method, formula):
    returns_only = STORES.query("id == 23").assign(id=24, y=lambda own: -1.0 * (own["time"] == 3))
    data = pd.concat([STORES, returns_only], ignore_index=True)
    data.loc[[5, 400], "y"] = -20
    res = fimp(formula, data, **method, **IN_PROPORTION)
    as_zeros = fimp(formula, data.assign(y=data["y"].clip(0)), **method, **IN_PROPORTION)
    assert abs(total(res)[0] - total(as_zeros)[0]) < 41
    assert_allclose((res.fittedvalues + res.resid)[data["treat"]], data["y"][data["treat"]])


def test_a_refund_does_not_change_the_default_and_is_saved():
    data = counts(60, 30, mean=400, growth=0)
    data["y"] *= np.exp(0.1 * data["x"])
    data.loc[70, "y"] = -5
    res = fimp("y ~ treat", data)
    assert res.options["effects"] == "multiplicative"
    assert_allclose(reopened(res).project("1").params, res.att)


def test_a_cell_without_exposure_or_events_is_a_gap():
    data = counts()
    data.loc[[11, 7], ["y", "population"]] = 0
    one, other = (
        fimp("y ~ treat", frame, method="twfe", exposure="population")
        for frame in (data, data.drop(index=[11, 7]))
    )
    assert_allclose([one.att, one.att_se], [other.att, other.att_se])


def test_an_exposure_in_logarithms_is_refused():
    data = counts().assign(people=lambda own: np.log(1e4 * own["population"]))
    with pytest.raises(InputError, match="'people' seems to be a logarithm"):
        fimp("y ~ treat", data, exposure="people")


def test_trends_in_sparse_counts_are_refused():
    options = {"method": "twfe", "observed_factors": "trend"} | IN_PROPORTION
    with pytest.raises(EstimationError, match="of what those would impute is bias"):
        fimp("y ~ treat", counts(80, 10, mean=0.5), **options)


def test_the_conditional_error_of_small_counts_among_large_ones():
    data = counts(30, 10).eval("treat = id < 4 & time >= 6")
    means, variances = np.where(data["id"] < 4, 10, 1000), []
    for seed in range(15):
        data["y"] = np.random.default_rng(seed).poisson(means)
        variances.append(fimp("y ~ treat", data, method="twfe", **IN_PROPORTION).att_se ** 2)
    assert 0.75 < np.mean(variances) / (10 / 16 + 10 / 24) < 1.3

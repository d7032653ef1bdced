"""Multiplicative effects, against Poisson regressions and against refits by hand."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from factorimpute import EstimationError, InputError

from ..helpers import allowed, assert_same, counts, quiet, reopened, spread
from ..plain import fimp

METHODS = {
    "twfe": ("y ~ treat", {"method": "twfe"}),
    "ridge": ("y ~ treat | w1", {"method": "ridge"}),
    "qld": ("y ~ treat + x | w1 + w2", {"n_factors": 1}),
    "pca": ("y ~ treat", {"method": "pca", "n_factors": 1}),
    "cce": ("y ~ treat + x", {"method": "cce"}),
}
every_method = pytest.mark.parametrize("method", METHODS)


def fit(method, data, **more):
    formula, options = METHODS[method]
    with quiet():
        return fimp(formula, data, effects="multiplicative", **options | more)


def poisson_imputation(data, untreated, exposure=None, weights=None, absorb=None, **_):
    periods = data["time"] + 100 * data["region"] * bool(absorb)
    dummies = pd.get_dummies(pd.DataFrame({"i": data["id"], "t": periods}).astype(str)) * 1.0
    dummies = dummies.drop(columns=["t_0", "t_100"], errors="ignore")
    offset = np.log(data[exposure]) if exposure else 0 * data["y"]
    model = sm.GLM(
        data["y"][untreated],
        dummies[untreated],
        sm.families.Poisson(),
        offset=offset[untreated],
        var_weights=data[weights][untreated] if weights else None,
    )
    return np.exp(dummies @ model.fit(tol=1e-12).params + offset)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"missing": "keep"},
        {"missing": "keep", "exposure": "population", "weights": "weight"},
        {"weights": "population", "absorb": "region:time"},
        {"carryover": 1, "anticipation": 1},
    ],
    ids=str,
)
def test_twfe_is_poisson_imputation(options):
    data = counts(32)
    if "missing" in options:
        data = data.sample(frac=0.9, random_state=0).sort_index()
    if "carryover" in options:
        data["treat"] *= (data["id"] % 4 != 0) | (data["time"] < 5)
    near = (data.groupby("id")["treat"].shift(k, fill_value=0) for k in (-1, 0, 1))
    untreated = (sum(near) if "carryover" in options else data["treat"]) == 0
    imputed, res = poisson_imputation(data, untreated, **options), fit("twfe", data, **options)
    assert_allclose(res.fittedvalues, imputed, rtol=1e-8)
    treated = data[data["treat"] == 1].assign(imputed=imputed, effect=data["y"] - imputed)
    weights = treated[options["weights"]] if "weights" in options else np.ones(len(treated))
    effect, base = np.average(treated[["effect", "imputed"]], axis=0, weights=weights)
    assert_allclose(res.att, effect, rtol=1e-8)
    assert_allclose(res.aggregate("overall", scale="percent").params, 100 * effect / base)
    line = sm.WLS(treated["effect"], sm.add_constant(treated["x"]), weights=weights).fit()
    assert_allclose(res.project("x").params, line.params, rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "terms"),
    [
        ("y ~ treat + x", {}, "x"),
        ("y ~ treat", {"season": 2}, "C(id):C(time % 2)"),
        ("y ~ treat + x | w1", {"observed_factors": "trend"}, "x + C(id):time + C(time):w1"),
    ],
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_covariates_trends_and_seasons_are_poissons_too(formula, options, terms):
    data = counts(16, 10, mean=200)
    data["x"] += 2 * data["treat"]
    data["y"] = np.round(data["y"] * np.exp(-0.5 * data["x"] + data["id"] * (data["time"] % 2) / 9))
    design = patsy.dmatrix(f"C(id) + C(time) + {terms}", data, return_type="dataframe")
    untreated = data["treat"] == 0
    model = sm.GLM(data["y"][untreated], design[untreated], sm.families.Poisson())
    poisson = model.fit(tol=1e-12, wls_method="pinv")
    with quiet():
        res = fimp(formula, data, method="twfe", effects="multiplicative", **options)
        ridge = fimp(formula, data, method="ridge", effects="multiplicative", **options)
    assert_allclose(res.fittedvalues, poisson.predict(design), rtol=1e-6)
    if "x" in formula:
        assert_allclose(res.slopes.params, poisson.params["x"], rtol=1e-6)
        assert abs(ridge.slopes.params["x"] + 0.5) < 3 * ridge.slopes.bse["x"]
    assert_allclose(res.counterfactual()["observed"].sum(), data["y"][data["id"] % 4 < 2].sum())


@pytest.mark.parametrize("more", [{}, {"cov_type": "conditional", "cluster": "id"}], ids=str)
@pytest.mark.parametrize("method", ["twfe", "ridge"])
def test_one_event_in_a_unit_that_had_none_is_no_surprise(method, more):
    data = counts(40, 12, mean=0.5, growth=0).query("id == 0 or id % 4 > 1")
    data["y"] = data["y"].where(data["id"] != 0, data["time"] == 8).astype(float)
    res = fit(method, data, **more)
    assert res.att == pytest.approx(1 / 6, rel=1e-5)
    # One event expected in six periods gives the change a variance of 2 / 36.
    assert 0.5 < res.att_se / np.sqrt(2 / 36) < 2
    assert "only zeros" in res.test_permutation().reason


@pytest.mark.parametrize("method", ["twfe", "ridge"])
def test_a_region_whose_controls_are_all_zero_is_named(method):
    data = counts()
    data["y"] *= (data["region"] == 0) | (data["id"] % 4 < 2)
    with pytest.raises(EstimationError, match="The controls of 4, .* have only zeros"):
        fit(method, data, absorb="region:time")


@pytest.mark.parametrize(
    ("outcome", "exposure", "effect", "percent"),
    [
        ("murder", None, 21.534859, 6.546066),
        ("murder", "popstate", -5.638756, -1.583263),
        ("vio", None, None, 33.591266),
        ("vio", "popstate", None, 22.174502),
    ],
)
def test_right_to_carry(reference, outcome, exposure, effect, percent):
    options = {"unit": "state", "method": "twfe", "effects": "multiplicative"}
    with quiet():
        res = fimp(f"{outcome} ~ shalll", reference("right_to_carry"), exposure=exposure, **options)
    assert_allclose(res.aggregate("overall", scale="percent").params, percent, rtol=0, atol=1e-6)
    assert effect is None or abs(res.att - effect) < 1e-6


@pytest.mark.parametrize("exposure", [None, "population"])
def test_the_sandwich_counts_the_noise_in_the_sizes(exposure):
    """Counts grow twentyfold, so an error in a unit's size grows too."""
    data = counts(24, 6, growth=0.6).assign(w=1.0)

    def estimates(frame):
        res = fit("twfe", frame, weights="w", exposure=exposure)
        return res, np.array([res.att, res.project("x").params["x"]])

    res, before = estimates(data)
    influence = [
        (estimates(data.assign(w=1 + 1e-6 * (data["id"] == i)))[1] - before) / 1e-6
        for i in range(24)
    ]
    variances = [spread(own)[-1, -1] for own in (res.aggregate("overall"), res.project("x"))]
    assert_allclose(variances, np.square(influence).sum(axis=0), rtol=1e-4)


@every_method
def test_a_regression_on_a_constant_is_the_overall_effect(method):
    res = fit(method, counts(), exposure="population", weights="weight")
    assert_allclose(res.project("1").to_frame(), res.aggregate("overall").to_frame(), rtol=1e-7)
    treated = res.counterfactual().query("event_time >= 0")
    weights = 1 + treated.index.get_level_values("id") % 3
    assert_allclose(res.att, np.average(treated["effect"], weights=weights))
    assert_allclose(res.model.momcond(res.params).mean(axis=0)[-5:], 0, atol=1e-8)


@settings(max_examples=5)
@given(st.sampled_from(list(METHODS)), st.floats(-6, 6), st.integers(0, 99))
def test_the_units_of_the_outcome_and_the_exposure_do_not_matter(method, power, seed):
    data, options = counts(seed=seed), {"exposure": "population"}
    other = data.assign(y=data["y"] * 10**power, population=data["population"] * (1 + data["id"]))
    other = fit(method, other.sample(frac=1, random_state=seed), **options)
    assert_same(other, fit(method, data, **options), 10**power, 1e-6)


@every_method
def test_a_treated_unit_of_zeros_is_imputed_as_zero_and_counts(method):
    data = counts(mean=3)
    data["y"] *= ~data["id"].isin([0, 2]) | (data["treat"] == 1)
    data["y"] += 5 * data["treat"]
    res = fit(method, data)
    assert res.n_units == 60
    assert_allclose(res.fittedvalues[data["id"].isin([0, 2])], 0, atol=1e-5)
    assert_allclose(res.att, res.resid[data["treat"] == 1].mean())
    usual = fit(method, data[~data["id"].isin([0, 2])])
    assert 0.7 < res.att_se / usual.att_se < 1.4


@pytest.mark.parametrize("method", ["twfe", "ridge", "pca"])
@pytest.mark.parametrize("day", [2, 7])
def test_a_day_on_which_nearly_all_are_closed_does_no_harm(method, day):
    data = counts(mean=200)
    closed = data.assign(y=data["y"].where(data["time"] != day, 1.0 * (data["id"] == 0)))
    early = {"kind": "overall", "window": (0, 0)}
    options = {"n_factors": 0} if method == "pca" else {}
    one, other = (fit(method, frame, **options).aggregate(**early) for frame in (closed, data))
    assert abs(one.params - other.params).item() < 2 * other.bse.item()
    assert (one.bse / other.bse).item() < 1.5


@pytest.mark.parametrize("control", ["never", "notyet"])
@pytest.mark.parametrize("method", ["twfe", "pca"])
def test_forecasts_learn_their_own_sizes(method, control):
    data, options = counts(40, 10, mean=200), {"control": control, "exposure": "population"}
    data["y"] *= np.exp(0.2 * data["w2"] * np.sin(data["time"]))
    forecasts = fit(method, data, **options).aggregate(placebos="forecast", horizon=2)
    earlier = fit(method, data, anticipation=2, **options).aggregate()
    assert_allclose(forecasts.params.loc[-2:-1], earlier.params.loc[-2:-1], rtol=1e-6)
    sandwiches = (pd.Series(np.diag(spread(e)), e.params.index) for e in (forecasts, earlier))
    assert_allclose(*(variances.loc[-2:-1] for variances in sandwiches), rtol=1e-5)
    assert_allclose(forecasts.bse.loc[-2:-1], earlier.bse.loc[-2:-1], rtol=0.1)


@pytest.mark.parametrize("method", ["twfe", "ridge"])
def test_the_jackknife_is_that_of_whole_refits(method):
    data = counts(20, 6)
    left_out = np.array([fit(method, data[data["id"] != i]).att for i in range(20)])
    res = fit(method, data).jackknife(progress=False)
    allowance = allowed(res)
    assert_allclose(res.att_se**2 - allowance, 19 * left_out.var())


def test_a_controls_weight_is_for_a_rise_of_one_in_levels():
    data = counts(20, 6).query("id % 4 != 1")
    res, rise = fit("twfe", data), 1e-4 * ((data["id"] == 2) & (data["time"] >= 3))
    fall = (res.att - fit("twfe", data.assign(y=data["y"] + rise)).att) / 1e-4
    assert_allclose(res.control_weights()[2], fall, rtol=1e-3)


def test_a_held_out_placebo_is_the_effect_of_a_fit_without_its_period():
    data = counts().query("id == 0 or id % 4 > 1")
    held_out = fit("twfe", data).aggregate(placebos="held_out").params[-2]
    untreated = (data["treat"] == 0) & ((data["id"] != 0) | (data["time"] != 2))
    assert_allclose(held_out, (data["y"] - poisson_imputation(data, untreated))[2], rtol=0.02)


def test_saved_results_and_dask_and_individuals_agree():
    data, options = counts(), {"exposure": "population", "cluster": "state"}
    res = fit("ridge", data, **options)
    assert_same(reopened(res), res)
    forecasts = [r.aggregate(placebos="forecast").to_frame() for r in (res, reopened(res))]
    assert_allclose(*forecasts)
    assert_same(fit("ridge", dd.from_pandas(data, npartitions=3), **options), res)
    people = data.loc[data.index.repeat(data["weight"])]
    assert_same(fit("twfe", people, panel=False), fit("twfe", data, weights="weight"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"population": 0}, {"exposure": "population"}, r"outcome is not, in 1 cell \(1 in 3\)"),
        ({}, {"exposure": "people"}, "exposure"),
        ({}, {"exposure": "population", "panel": False}, "does not apply to individuals"),
        ({}, {"exposure": "population", "effects": "twoway"}, "leave out effects="),
    ],
)
def test_refusals(change, options, message):
    data = counts()
    data.loc[11, list(change)] = list(change.values())
    with pytest.raises(InputError, match=message):
        fimp("y ~ treat", data, method="twfe", **{"effects": "multiplicative"} | options)


def test_an_outcome_that_is_often_negative_is_refused():
    with pytest.raises(InputError, match="too many for refunds"):
        fimp("I(y - 10) ~ treat", counts(), method="twfe", effects="multiplicative")


def test_controls_that_show_no_size_are_refused():
    data = counts()
    data["y"] *= (data["time"] >= 4) | (data["id"] % 4 == 0)
    with pytest.raises(EstimationError, match="The controls of 0, 4"):
        fit("ridge", data)


@pytest.mark.parametrize("method", ["twfe", "ridge"])
def test_a_resampled_regression_on_a_constant_is_the_overall_effect(method):
    res = fit(method, counts(20, 6), weights="weight")
    for again in (res.jackknife(progress=False), res.bootstrap(draws=8, progress=False)):
        assert_allclose(again.project("1").bse, again.att_se, rtol=1e-8)

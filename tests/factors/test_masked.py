"""Gaps, not-yet-treated controls, reversals and regions."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from factorimpute import (
    DroppedDataWarning,
    EstimationError,
    IdentificationWarning,
    InputError,
    datasets,
)
from factorimpute.factors.masked import solving

from ..helpers import assert_same, every_model, fit_model, quiet, reopened
from ..plain import fimp

BASE = datasets.simulate_panel(240, 8, slope=0.5, seed=2)
BASE = BASE.assign(region=BASE["id"] % 3, size=1 + BASE["id"] % 4, state=BASE["id"] % 120)
GAPS = BASE.sample(frac=0.85, random_state=0)
EVENT = BASE["time"] - BASE["first_treated"]
SPELLS = BASE.assign(treat=1 * ((EVENT == 0) | (EVENT == 3)))
CASES = {
    "keep": (GAPS, {"missing": "keep"}),
    "notyet": (BASE, {"control": "notyet"}),
    "carryover": (SPELLS, {"carryover": 1}),
    "absorb": (BASE, {"absorb": "region:time"}),
    "all four": (
        SPELLS.loc[GAPS.index],
        {"missing": "keep", "control": "notyet", "carryover": 0, "absorb": "region:time"},
    ),
}
METHODS = ["qld covariate", "pca covariate", "ridge", "twfe everything"]
every_case, every_method = (
    pytest.mark.parametrize("case", CASES),
    pytest.mark.parametrize("model", METHODS),
)


def run(model, case, frame=None, **more):
    data, options = CASES[case]
    return fit_model(model, data if frame is None else frame(data), **options | more)


@every_case
def test_twfe_is_a_dummy_regression_on_the_untreated_cells(case):
    data, options = CASES[case]
    data = data.sort_values(["id", "time"])
    lagged = data.groupby("id")["treat"].shift(fill_value=0) * options.get("carryover", 0)
    untreated = data[(data["treat"] == 0) & (lagged == 0)]
    periods = "C(region):C(time)" if "absorb" in options else "C(time)"
    ols = smf.wls(f"y ~ x + C(id) + {periods}", untreated, weights=untreated["size"]).fit()
    treated = data[(data["treat"] == 1) & data["id"].isin(untreated["id"])]
    with quiet():
        fit = fimp("y ~ treat + x", data, method="twfe", weights="size", **options)
    assert fit.att == pytest.approx(
        np.average(treated["y"] - ols.predict(treated), weights=treated["size"])
    )
    assert fit.slopes.params["x"] == pytest.approx(ols.params["x"])
    assert_allclose(fit.fittedvalues[untreated.index], ols.fittedvalues)
    assert fit.aggregate("overall").n_units.iloc[0] == treated["id"].nunique()


def test_pca_minimises_the_squared_residuals():
    with quiet():
        fit = fimp("y ~ treat", GAPS, method="pca", n_factors=1, missing="keep", control="notyet")
    y = (
        GAPS["y"]
        .where(GAPS["treat"] == 0)
        .set_axis(pd.MultiIndex.from_frame(GAPS[["id", "time"]]))
        .unstack()
    )
    filled = y.fillna(y.mean()).to_numpy()
    for _ in range(3000):  # fect's EM algorithm.
        additive = filled.mean(axis=0) + filled.mean(axis=1, keepdims=True) - filled.mean()
        left, values, right = np.linalg.svd(filled - additive, full_matrices=False)
        filled = np.where(y.isna(), additive + values[0] * np.outer(left[:, 0], right[0]), y)
    imputed = fit.counterfactual().query("event_time >= 0")["imputed"]
    expected = pd.DataFrame(filled, y.index, y.columns).stack()[imputed.index]
    assert np.median(np.abs(imputed - expected)) < 1e-4


@pytest.mark.parametrize("model", ["pca projected", "pca covariate", "twfe everything", "ridge"])
def test_one_region_is_the_complete_estimator(model):
    data = BASE.assign(everywhere=1)
    masked, complete = fit_model(model, data, absorb="everywhere:time"), fit_model(model, data)
    assert masked.att == pytest.approx(complete.att, abs=1e-7)
    assert masked.att_se == pytest.approx(complete.att_se, rel=0.02)


@every_model
def test_keep_changes_nothing_on_a_complete_panel(model, data):
    assert_same(fit_model(model, data, missing="keep"), fit_model(model, data), tolerance=0)


@pytest.mark.parametrize("case", ["keep", "all four"])
@pytest.mark.parametrize("model", [*METHODS, "ridge everything"])
@pytest.mark.many_cases
def test_analytic_jacobian(model, case):
    fit = run(model, case, weights="size")
    params = fit.params.to_numpy()
    numerical = approx_fprime(params, fit.model.momcond_mean, epsilon=1e-6, centered=True)
    assert_allclose(fit.model.gradient_momcond(params), numerical, rtol=1e-4, atol=1e-5)
    assert_allclose(fit.model.momcond(params).mean(axis=0), 0, atol=1e-6)


@pytest.mark.parametrize("case", ["keep", "carryover"])
@pytest.mark.many_cases
def test_standard_errors_are_the_jackknifes(case):
    fit = run("twfe", case)
    ratios = fit.jackknife(progress=False).aggregate().bse / fit.aggregate().bse
    assert_allclose(ratios[fit.aggregate().n_units >= 30], 1, rtol=0.03)


@every_case
@every_method
@pytest.mark.smoke
def test_order_and_scale_change_nothing_and_the_multipliers_agree(model, case):
    fit = run(model, case, cluster="state", weights="size")
    assert_same(
        run(
            model,
            case,
            lambda d: d.iloc[::-1].assign(y=d["y"] * 1e3 + 1e6),
            cluster="state",
            weights="size",
        ),
        fit,
        scale=1e3,
        tolerance=1e-6,
    )
    with quiet():
        quick = fit.bootstrap("multiplier", draws=400, progress=False)
    assert quick.att_se == pytest.approx(fit.att_se, rel=0.15)
    assert reopened(fit).att_se == pytest.approx(fit.att_se, rel=1e-12)


@pytest.mark.smoke
@every_case
@every_method
def test_everything_works_afterwards(model, case):
    fit = run(model, case, cluster="state", weights="size")
    with quiet():
        assert str(reopened(fit).summary()) == str(fit.summary())
        assert 0 < fit.bootstrap(draws=5, progress=False).att_se < 5 * fit.att_se
        assert (
            fit.aggregate("overall", by="size").n_units.sum()
            == fit.aggregate("overall").n_units.sum()
        )
    legend = [text.get_text() for text in fit.plot_timing().get_legend().get_texts()]
    assert ("Missing" in legend) == ("missing" in CASES[case][1])


@pytest.mark.parametrize("model", ["qld", "ridge"])
def test_dask(model):
    lazy = run(model, "all four", lambda d: dd.from_pandas(d.reset_index(drop=True), npartitions=2))
    assert_same(lazy, run(model, "all four"), tolerance=1e-7)


def test_spells_exits_and_carryover():
    data = datasets.simulate_panel(900, 14, cohorts=[4, 5], n_factors=0, effect=0, seed=0)
    event = data["time"] - data["first_treated"]
    since = event.where(event >= 0) % 6  # On for two periods, then off for four.
    data = data.assign(
        treat=1 * (since < 2),
        y=data["y"] - data["true_effect"] + since.map({0: 1, 1: 2, 2: 0.7}).fillna(0),
    )
    with quiet():
        short, fit = (fimp("y ~ treat", data, method="twfe", carryover=k) for k in (0, 1))
    assert_allclose(fit.aggregate().params.loc[0:], [1, 2], atol=0.15)
    assert_allclose(fit.aggregate("exit").params.loc[:1], [0.7, 0], atol=0.15)
    assert short.test_carryover().pvalue < 0.001 < fit.test_carryover().pvalue


def test_without_never_treated_units():
    data = BASE.dropna()
    with pytest.warns(DroppedDataWarning, match="2 periods with no controls: 7, 8"):
        fit = fimp("y ~ treat", data, method="twfe", control="notyet")
    assert_same(fit, fit_model("twfe", data, control="last"), errors=False)


def test_what_cannot_be_estimated_is_reported():
    with pytest.warns(DroppedDataWarning, match=r"no controls in its level of region \(new\)"):
        fit = fimp(
            "y ~ treat | w1",
            BASE.assign(region=np.where(BASE["first_treated"] == 5, "new", "old")),
            absorb="region:time",
        )
    assert set(fit.dropped["unit"]) == set(BASE["id"][BASE["first_treated"] == 5])
    undated = fimp("y ~ treat", GAPS, method="twfe", missing="keep")
    assert "A gap hides when treatment starts" in str(undated.aggregate())
    with pytest.warns(DroppedDataWarning, match="% of all"):
        fimp("y ~ treat", GAPS, method="twfe")
    with pytest.raises(InputError, match="links the periods 1, 2, 3, 4 to the periods 5, 6, 7, 8"):
        fimp(
            "y ~ treat",
            BASE[(BASE["time"] < 5) == (BASE["id"] % 2 == 0)],
            method="twfe",
            missing="keep",
        )


def test_an_iteration_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr("factorimpute.factors.masked.solving.MOST_ROUNDS", 2)
    with pytest.raises(EstimationError, match="did not converge"):
        run("qld", "keep")


@every_case
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("cce", {}),
        ("qld", {"weighting": "published"}),
        ("qld", {"cov_type": "published"}),
        ("qld cohort slopes", {}),
    ],
)
def test_the_rest_refuse(model, options, case):
    with pytest.raises(InputError, match="complete units"):
        run(model, case, **options)


def test_reference_figures(reference):
    women, options = reference("nlswork"), {"method": "twfe", "missing": "keep"}
    with quiet():
        ever = fimp("ln_wage ~ union_ever", women, unit="idcode", **options)
        spells = fimp("ln_wage ~ union", women, unit="idcode", carryover=0, **options)
        counties = fimp(
            "crude_rate_20_64 ~ cohort(yaca)", reference("medicaid"), unit="county_code", **options
        )
        switching = fimp(
            "Y ~ D + X1 + X2", reference("switching"), method="pca", control="notyet", carryover=0
        )
        wages = fimp(
            "lemp ~ cohort(G) | lpop + lavg_pay + C(region)",
            reference("county_minwage"),
            control="notyet",
        )
    assert_allclose(
        [ever.att, spells.att, counties.att], [0.1498149, 0.1424204, -0.4142400], atol=1e-7
    )
    assert [(fit.counterfactual()["event_time"] >= 0).sum() for fit in (ever, spells)] == [
        6088,
        3011,
    ]
    assert_allclose([ever.att_se, counties.att_se], [0.01338, 1.761], rtol=0.05)
    assert switching.n_factors == wages.n_factors == 2
    assert abs(switching.att - 2.476) < 2 * switching.att_se


def test_a_masked_fit_may_have_nothing_to_estimate():
    data = datasets.simulate_panel(40, 12, seed=0).sample(frac=0.9, random_state=0)
    with quiet():
        fit = fimp("y ~ treat | w1 + w2", data, effects="none", missing="keep", n_factors=0)
    assert fit.att == pytest.approx(data["y"][fit.resid.notna() & (data["treat"] == 1)].mean())
    assert fit.att_se > 0


def test_an_automatic_count_steps_down_to_one_that_converges(monkeypatch):
    """The data have two factors, but only a fit with one gets enough rounds."""
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(60 * 12), 12)
    paths = rng.normal(size=(60, 2)) * [30, 1] @ rng.normal(size=(2, 12))
    data = pd.DataFrame({"id": unit, "time": time, "treat": (unit < 12) & (time > 9)})
    data = data.assign(y=paths.ravel() + rng.normal(0, 0.3, 720))[rng.random(720) > 0.1]
    solve = solving._iterate

    def one_at_most(panel, n_factors, instrumented):
        with monkeypatch.context() as patch:
            patch.setattr(solving, "MOST_ROUNDS", 300 if n_factors == 1 else 2)
            return solve(panel, n_factors, instrumented)

    monkeypatch.setattr(solving, "_iterate", one_at_most)
    options = {"method": "pca", "missing": "keep"}
    with quiet(), pytest.warns(IdentificationWarning, match="can fix only 1"):
        automatic = fimp("y ~ treat", data, n_factors="auto", **options)
    with quiet():
        assert automatic.att == pytest.approx(fimp("y ~ treat", data, n_factors=1, **options).att)

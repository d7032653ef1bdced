"""One treated unit, few controls, the jackknife and the permutation test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorimpute import IdentificationWarning, InferenceWarning, datasets, fimp

from ..helpers import every_method, fit_model, quiet, reopened


def states(n_treated, n_controls, seed=0):
    data = datasets.simulate_panel(n_treated + n_controls, 12, selection=0, effect=0, seed=seed)
    data["y"] -= data["true_effect"]
    return data.assign(treat=1 * ((data["id"] <= n_treated) & (data["time"] > 9)))


def placebo_effects(model, data):
    """Each control, treated in turn among the other controls."""
    controls = data[data["id"] > 1]
    return np.array(
        [
            fit_model(
                model,
                controls.assign(treat=1 * ((controls["id"] == j) & (controls["time"] > 9))),
                cov_type="naive",
            ).att
            for j in controls["id"].unique()
        ]
    )


@pytest.mark.parametrize("model", ["qld onestep", "pca covariate", "cce"])
def test_one_treated_unit_by_hand(model):
    data = states(1, 12)
    fit, placebos = fit_model(model, data), placebo_effects(model, data)
    without = [fit_model(model, data[data["id"] != j], cov_type="naive").att for j in range(2, 14)]
    variance = np.mean(placebos**2) + 11 * np.var(without)
    assert fit.att_se == pytest.approx(np.sqrt(variance))
    assert fit.aggregate("overall").df.iloc[0] == pytest.approx(11)
    assert fit.test_permutation().pvalue == (1 + np.sum(np.abs(placebos) >= abs(fit.att))) / 13
    text = " ".join(str(fit.summary()).split())
    assert "as noisy as controls" in text
    assert "refitting without each" in text
    assert str(reopened(fit).summary()) == str(fit.summary())
    assert len(fit.plot_placebo_gaps().lines) >= 13


@pytest.mark.parametrize(("n_treated", "n_controls"), [(1, 8), (10, 5)])
def test_size(n_treated, n_controls):
    fits = [fit_model("pca", states(n_treated, n_controls, seed)) for seed in range(100)]
    assert np.mean([fit.aggregate("overall").pvalues.iloc[0] < 0.05 for fit in fits]) <= 0.08


def test_noise_follows_the_units_size():
    data = states(1, 200)
    size = 10.0 ** (data["id"] % 3)
    data["y"] = np.random.default_rng(0).normal(size=len(data)) / np.sqrt(size)
    errors = [
        fit_model("twfe", data.assign(size=size.mask(data["id"] == 1, own)), weights="size").att_se
        for own in (1, 10)
    ]
    assert_allclose(errors, np.sqrt((1 / 3 + 1 / 9) / np.array([1, 10])), rtol=0.25)


def test_factors_that_use_up_the_controls():
    with pytest.warns(InferenceWarning, match="nothing to estimate the noise from"):
        fit = fimp("y ~ treat", states(10, 5), method="pca", n_factors=4)
    assert np.isnan(fit.att_se)
    assert np.isfinite(fit.att)


def test_only_thin_estimates_change(data):
    data["first_treated"] = data["first_treated"].mask(data["id"] == 1, 8)
    fit = fimp("y ~ cohort(first_treated) | w1 + w2", data, n_factors=1)
    cohorts = fit.aggregate("cohort")
    assert cohorts.bse[8] > 3 * cohorts.bse[7]
    assert fit.t_test("ATT(8, 8)").sd == pytest.approx(cohorts.bse[8])
    assert fit.aggregate("overall", weights={8: 1, 5: 0, 6: 0, 7: 0}).bse.iloc[0] == pytest.approx(
        cohorts.bse[8]
    )
    assert fit.att_se == pytest.approx(fit.bootstrap("multiplier", progress=False).att_se, rel=0.1)


@every_method
def test_jackknife_leaves_out_each_cluster(model, data):
    data["state"] %= 15
    fit = fit_model(model, data, cluster="state", **({"n_factors": 1} if model == "pca" else {}))
    count = {"n_factors": 1} if model == "pca" else {}
    refits = [
        fit_model(model, data[data["state"] != j], cluster="state", cov_type="naive", **count)
        for j in range(15)
    ]
    jackknifed = fit.jackknife(progress=False)
    assert (jackknifed.att, jackknifed.cov_type) == (fit.att, "jackknife")
    expected = np.sqrt(14 * np.var([refit.att for refit in refits]))
    if model == "ridge":  # It adds its allowance for bias.
        assert expected < jackknifed.att_se < 1.5 * expected
    else:
        assert jackknifed.att_se == pytest.approx(expected)
    assert reopened(jackknifed).att_se == pytest.approx(jackknifed.att_se)


def test_a_window_makes_a_long_panel_testable():
    data = datasets.simulate_panel(n_periods=30, cohorts=[25], n_clusters=16, seed=0)
    fit = fit_model("qld onestep", data, cluster="cluster")
    assert "window=" in fit.test_pretrends().reason
    assert fit.test_pretrends(window=(-3, -1)).df == 3


@pytest.mark.parametrize("method", ["twfe", "pca", "ridge"])
def test_smoking(reference, method):
    with quiet():
        fit = fimp("PacksPerCapita ~ treated", reference("smoking"), unit="State", method=method)
    assert "nan" not in str(fit.summary())
    assert 0 < fit.test_permutation().pvalue <= 1


def test_smoking_swings_with_the_count(reference):
    with pytest.warns(IdentificationWarning, match="swings with the factor count"):
        fimp("PacksPerCapita ~ treated", reference("smoking"), unit="State", method="pca")


def test_medicaid_cohorts_of_few_states(reference):
    with quiet():
        fit = fimp(
            "crude_rate_20_64 ~ cohort(yaca)",
            reference("medicaid"),
            unit="county_code",
            method="twfe",
            cluster="state",
        )
    assert fit.aggregate("cohort").df.min() > 5

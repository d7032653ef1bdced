"""The rule for thin samples: few treated clusters, or few controls in some period or region."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.sweep import design_of
from factorimpute import (
    EstimationError,
    IdentificationWarning,
    InferenceWarning,
    InputError,
    datasets,
)

from ..helpers import (
    assert_same,
    every_model,
    fit_model,
    plain_sandwich,
    quiet,
    reopened,
    spread,
    states,
)
from ..plain import fimp


def noise(rng, starts, n_periods=16, scale=1.0):
    """Standard normal outcomes, with a unit for each start."""
    unit, time = np.divmod(np.arange(len(starts) * n_periods), n_periods)
    y = (rng.normal(size=(n_periods, len(starts))) * scale).T.ravel()
    return pd.DataFrame({"id": unit, "time": time, "y": y, "start": np.array(starts)[unit]})


def twfe(data, **options):
    with quiet():
        return fimp("y ~ cohort(start)", data, method="twfe", **options)


def last_adopter_alone(rng):
    data = noise(rng, [13] * 40 + [15])
    return data, {"control": "notyet"}, (1 + 1 / 40) * (1 / 13 + 1 / 2)


def controls_thin_out(rng):
    data = noise(rng, [14] * 40 + [np.nan] * 40)
    data = data[(data["id"] <= 40) | (data["time"] < 14)]
    return data, {"missing": "keep"}, (1 + 1 / 40) * (1 / 14 + 1 / 2)


def region_with_one_control(rng):
    data = noise(rng, [14] * 40 + [np.nan] * 40)
    data["region"] = data["id"] <= 40
    return data, {"absorb": "region:time"}, (1 + 1 / 40) * (1 / 14 + 1 / 2)


def late_entry(rng):
    data = noise(rng, [14] + [np.nan] * 40)
    data = data[(data["id"] > 0) | (data["time"] >= 13)]
    return data, {"missing": "keep"}, (1 + 1 / 40) * (1 + 1 / 2)


LONE_CONTROLS = [last_adopter_alone, controls_thin_out, region_with_one_control]


@pytest.mark.parametrize("design", [*LONE_CONTROLS, late_entry])
def test_the_variance_is_the_known_one(design):
    """The plain sandwich shows a fortieth of it."""
    draws = [design(np.random.default_rng(seed)) for seed in range(30)]
    variances = [twfe(data, **options).att_se ** 2 for data, options, _ in draws]
    assert np.mean(variances) == pytest.approx(draws[0][2], rel=0.2)


def test_lags_that_no_unit_shows_are_guessed_on_the_long_side():
    """Four periods cannot rule out errors that drift apart over nine."""
    draws = (noise(np.random.default_rng(seed), [4] * 40 + [9], 10) for seed in range(30))
    variances = [twfe(data, control="notyet").att_se ** 2 for data in draws]
    assert 1 < np.mean(variances) / (1 / 4 + 1 / 5) < 2.5


@pytest.mark.parametrize("kind", ["multiplier", "nonparametric"])
@pytest.mark.parametrize("design", [controls_thin_out, region_with_one_control, late_entry])
def test_bootstraps_add_the_same_noise(design, kind):
    data, options, _ = design(np.random.default_rng(0))
    fit = twfe(data, **options)
    with quiet():
        resampled = fit.bootstrap(kind, draws=60, progress=False)
    added = [f.att_se**2 - spread(f._overall) for f in (fit, resampled)]
    assert_allclose(*added, rtol=0.01)  # Many controls keep their factor of C / (C - 1).
    assert added[1] > 0.8 * resampled.att_se**2
    assert reopened(resampled).att_se == pytest.approx(resampled.att_se)


@pytest.mark.parametrize(
    ("design", "place"),
    [
        (last_adopter_alone, "in 13, 14"),
        (controls_thin_out, "in 14, 15"),
        (region_with_one_control, "in region True in 14, 15"),
    ],
)
def test_lone_controls_are_named(design, place):
    data, options, _ = design(np.random.default_rng(0))
    with quiet(), pytest.warns(InferenceWarning, match=f"one or two control units.* {place}[.]"):
        fimp("y ~ cohort(start)", data, method="twfe", **options)


def test_regions_that_are_clusters_are_not_thin(recwarn):
    data = noise(np.random.default_rng(0), [14] * 80 + [np.nan] * 80).assign(
        state=lambda d: d["id"] % 40
    )
    fit = fimp("y ~ cohort(start)", data, method="twfe", absorb="state:time", cluster="state")
    assert not [each for each in recwarn if each.category is InferenceWarning]
    assert_same(fit, plain_sandwich(fit), tolerance=1e-14)


def test_thin_periods_that_no_estimate_uses_do_not_count(recwarn):
    """In one region all the treated units leave, and so do all the controls but one."""
    data = noise(np.random.default_rng(0), [12] * 80 + [np.nan] * 80).assign(
        region=lambda d: d["id"] % 2
    )
    data = data[(data["region"] == 1) | (data["time"] < 14) | (data["id"] == 158)]
    fit = fimp("y ~ cohort(start)", data, method="twfe", absorb="region:time", missing="keep")
    assert not [each for each in recwarn if each.category is InferenceWarning]
    assert_same(fit, plain_sandwich(fit), tolerance=1e-14)


def test_a_small_cluster_is_noisier_than_large_ones():
    def fit(seed):
        data = noise(np.random.default_rng(seed), [14] + [np.nan] * 120)
        return twfe(data.assign(state=(data["id"] + 7) // 8), cluster="state")

    fits = [fit(seed) for seed in range(20)]
    assert np.mean([each.att_se**2 for each in fits]) == pytest.approx(1 / 14 + 1 / 2, rel=0.25)
    assert np.mean([each.test_permutation().pvalue for each in fits]) > 0.35


def test_one_control_is_all_that_its_average_fits():
    assert np.isnan(fit_model("cce outcome alone", states(20, 1)).att_se)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_placebos_that_are_zero_by_construction():
    fit = twfe(noise(np.random.default_rng(0), [1, 1, 4, np.nan], 8), control="notyet")
    assert fit.aggregate("cohort_time").df.notna().all()


def test_a_joint_test_counts_independent_restrictions():
    fit = fit_model("twfe", states(3, 30))
    once = fit.wald_test("ATT(10, 10) = 0").pvalue
    with pytest.warns(UserWarning, match="full rank"):
        assert fit.wald_test("ATT(10, 10) = 0, ATT(10, 10) = 0").pvalue == pytest.approx(once)
    given = fit.wald_test("ATT(10, 10) = 0, ATT(10, 11) = 0", cov_p=fit.cov_params())
    assert given.df_denom == pytest.approx(fit.aggregate("time").df.iloc[:2].min())


def test_a_noisy_unit_has_a_longer_interval():
    def mean_error(own):
        scale, starts = np.append(own, np.ones(40)), [20] + [np.nan] * 40
        draws = (noise(np.random.default_rng(seed), starts, 24, scale) for seed in range(10))
        return np.mean([twfe(data).att_se for data in draws])

    assert 1.8 < mean_error(3) / mean_error(1) < 3


def test_the_treated_units_effect_is_not_noise():
    data = states(1, 20)
    raised = data.assign(y=data["y"] + 50 * data["treat"] * data["time"])
    for model in ("twfe", "qld", "ridge", "cce"):
        assert fit_model(model, raised).att_se == pytest.approx(fit_model(model, data).att_se)


def test_nothing_shows_the_noise():
    data = noise(np.random.default_rng(0), [1, np.nan], 2)
    with quiet(), pytest.warns(InferenceWarning, match="leaves no untreated cell a residual"):
        fit = fimp("y ~ cohort(start)", data, method="twfe")
    assert np.isnan(fit.att_se)


@every_model
def test_large_samples_keep_the_sandwich(model):
    fit = fit_model(model, datasets.simulate_panel(400, 8, slope=0.5, seed=1))
    assert_same(fit, plain_sandwich(fit), tolerance=1e-14)


@settings(max_examples=4)
@given(st.integers(0, 999))
def test_labels_order_units_and_storage_do_not_matter(number):
    design, rng = design_of(1, number), np.random.default_rng(number)
    (formula, options), data = design.call(), design.sample(rng)
    shuffled = data.sample(frac=1, random_state=0).assign(
        id=lambda d: -d["id"], cluster=lambda d: -d["cluster"], weight=lambda d: 7 * d["weight"]
    )
    shuffled["y"] = 100 * (shuffled["y"] + shuffled["id"] % 5)
    with quiet():
        try:
            fit = fimp(formula, data, **options)
        except (EstimationError, InputError):
            reject()
        other = fimp(formula, shuffled, **options)
    for same in (reopened(fit), pickle.loads(pickle.dumps(fit))):
        assert_same(fit, same)
    assert_same(other, fit, scale=100, tolerance=1e-4)


@pytest.mark.parametrize("options", [{}, {"cluster": "state", "weights": "size"}])
@pytest.mark.parametrize("model", ["qld covariate", "cce", "twfe"])
def test_dask(model, options):
    data = states(3, 15).assign(state=lambda d: d["id"] // 2, size=lambda d: 1 + d["id"] % 3)
    data["x"] = np.random.default_rng(0).normal(size=len(data))
    lazy = dd.from_pandas(data, npartitions=3)
    assert_same(fit_model(model, lazy, **options), fit_model(model, data, **options))


@pytest.mark.parametrize(("n_treated", "n_controls"), [(1, 8), (10, 5)])
@pytest.mark.smoke
def test_size(n_treated, n_controls):
    fits = [fit_model("pca", states(n_treated, n_controls, seed)) for seed in range(100)]
    assert np.mean([fit.aggregate("overall").pvalues.iloc[0] < 0.05 for fit in fits]) <= 0.08


@pytest.mark.parametrize("own", [1, 10])
def test_noise_follows_the_units_size(own):
    size = np.append(own, 10.0 ** (np.arange(200) % 3))
    variances = []
    for seed in range(20):
        data = noise(np.random.default_rng(seed), [9] + [np.nan] * 200, 12, size**-0.5)
        variances.append(twfe(data.assign(size=size[data["id"]]), weights="size").att_se ** 2)
    assert np.mean(variances) == pytest.approx((1 / 3 + 1 / 9) / own, rel=0.25)


def test_factors_that_use_up_the_controls():
    with quiet(), pytest.warns(InferenceWarning, match="nothing to estimate the noise from"):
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


def test_a_long_panel_tests_its_nearest_placebos():
    data = datasets.simulate_panel(n_periods=30, cohorts=[25], n_clusters=16, seed=0)
    fit = fit_model("qld onestep", data, cluster="cluster")
    assert [*fit.test_pretrends()] == [*fit.test_pretrends(window=(-2, -1))]
    assert "the nearest, -2 to -1" in fit.test_pretrends().note
    summary = str(fit.summary())
    assert "No pre-trends, -2 to -1" in summary
    assert "window=" in fit.test_pretrends(window=(-20, -1)).reason
    assert fit.test_pretrends(window=(-3, -1)).df == 3


def test_fewer_clusters_test_fewer_placebos_or_say_that_they_cannot():
    data = datasets.simulate_panel(n_periods=30, cohorts=[25], n_clusters=6, seed=0)
    fit = fit_model("twfe", data, cluster="cluster")
    assert [*fit.test_pretrends()] == [*fit.test_pretrends(window=(-2, -1))]
    fit = fit_model("twfe", data.assign(cluster=data["cluster"] % 2), cluster="cluster")
    assert "Pre-trends are not tested: there are too few" in str(fit.summary())


def test_right_to_carry_has_a_test_of_pretrends(reference):
    data = reference("right_to_carry")
    options = {"unit": "state", "time": "year", "weights": "popstate", "method": "twfe"}
    with quiet():
        test = fimp("np.log(vio / popstate) ~ shalll", data, **options).test_pretrends()
    assert (test.df, test.pvalue) == (2, pytest.approx(0.2706, abs=1e-4))


@pytest.mark.parametrize("method", ["twfe", "pca", "ridge"])
def test_smoking(reference, method):
    with quiet():
        fit = fimp("PacksPerCapita ~ treated", reference("smoking"), unit="State", method=method)
    assert "nan" not in str(fit.summary())
    assert 0 < fit.test_permutation().pvalue <= 1


def test_smoking_swings_with_the_count(reference):
    with quiet(), pytest.warns(IdentificationWarning, match="swings with the factor count"):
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
    ours, plain = (each.aggregate("cohort") for each in (fit, plain_sandwich(fit)))
    assert ours.bse.notna().all()
    # The later cohorts have one to three states, which alone would leave almost none.
    assert (ours.df.loc[2015:] > 2 * plain.df.loc[2015:]).all()


def test_twfe_has_the_same_errors_under_either_control():
    """Its estimates are the same. The treated unit outweighs all the controls together."""
    unit, time = np.divmod(np.arange(30 * 9), 9)
    size = np.where(unit == 0, 120, 1 + unit % 4)
    noise = np.random.default_rng(1).normal(size=len(unit)) / np.sqrt(size)
    data = pd.DataFrame({"id": unit, "time": time, "size": size, "y": noise})
    data["treat"] = (unit == 0) & (time >= 6)
    with quiet():
        never, notyet = (
            fimp("y ~ treat", data, method="twfe", weights="size", control=control).aggregate()
            for control in ("never", "notyet")
        )
    assert_allclose(never.bse, notyet.bse, rtol=1e-9)

"""Every refit is the user's fit again: the same checks, sample and weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorimpute import datasets

from ..helpers import allowed, quiet, reopened
from ..plain import fimp


@pytest.fixture(params=["ridge", "qld"])
def trimmed(request):
    """A call that drops treated units after they have informed its first stage."""
    data = datasets.simulate_panel(45, 9, cohorts=[2, 5, 6, 7, 8], seed=0)
    data = data[(np.random.default_rng(0).random(len(data)) > 0.05) | (data["time"] == 1)]
    options = {"method": request.param, "missing": "keep", "control": "notyet"}
    if request.param == "qld":
        data["first_treated"] = data["first_treated"].replace(2, 3)
        options["n_factors"] = 1

    def call(frame=data, **more):
        with quiet():
            return fimp("y ~ cohort(first_treated) | w1 + w2", frame, **options | more)

    assert (call().dropped["reason"] == "too few untreated periods").any()
    return data, call


def test_a_loaded_fit_has_the_same_first_stage(trimmed):
    fit = trimmed[1]()
    loaded = reopened(reopened(fit))
    assert_allclose(loaded.counterfactual()["imputed"], fit.counterfactual()["imputed"])
    assert_allclose(loaded.test_anticipation().statistic, fit.test_anticipation().statistic)
    assert loaded.model.fit().att == pytest.approx(fit.att)
    assert len(loaded.model.fit().dropped) == len(fit.dropped)


def test_sensitivity_passes_through_the_fit(trimmed):
    fit = trimmed[1]()
    with quiet():
        assert_allclose(fit.sensitivity().loc[1].iloc[:2], [fit.att, fit.att_se])


@pytest.mark.smoke
def test_the_jackknife_leaves_out_dropped_units_too(trimmed):
    data, call = trimmed
    refits = [call(data[data["id"] != i], cov_type="naive").att for i in data["id"].unique()]
    fit = call().jackknife(progress=False)
    allowance = allowed(fit)
    assert fit.att_se**2 - allowance == pytest.approx(44 * np.var(refits))


def test_a_refit_without_the_first_cohort_has_more_common_periods():
    data = datasets.simulate_panel(30, 8, cohorts=[6, 7], seed=1)
    data["first_treated"] = data["first_treated"].mask(data["id"] == 1, 3)

    def call(frame, **more):
        with quiet():
            return fimp("y ~ cohort(first_treated)", frame, n_factors=0, **more)

    refits = [call(data[data["id"] != i], cov_type="naive").att for i in range(1, 31)]
    assert call(data).jackknife(progress=False).att_se == pytest.approx(
        np.sqrt(29 * np.var(refits))
    )


@pytest.mark.parametrize("method", ["twfe", "ridge"])
def test_a_placebo_study_gives_two_way_methods_their_effects(method):
    data = datasets.simulate_panel(200, 8, seed=0)
    with quiet():
        studies = [
            fimp("y ~ treat | w1 + w2", data, effects=effects, n_factors=2).placebo_study(
                method, draws=3, progress=False
            )
            for effects in ("twoway", "none")
        ]
    assert_allclose(*(study.to_frame() for study in studies))


def test_a_placebo_study_drops_cohorts_that_are_too_early_for_a_count():
    data = datasets.simulate_panel(200, 8, cohorts=[3, 7], seed=0)
    with quiet():
        fit = fimp("y ~ treat", data, method="twfe")
    study = fit.placebo_study({"three": {"method": "pca", "n_factors": 3}}, 3, progress=False)
    assert study.to_frame().loc["three", "failed"] == 0


@pytest.mark.parametrize("absorb", [None, "region:time"])
@pytest.mark.parametrize("seed", range(8, 12))
@pytest.mark.many_cases
def test_the_held_out_count_ignores_period_effects_and_labels(seed, absorb):
    data = datasets.simulate_panel(
        40, 28, never_treated=0.65, n_factors=2, instrument_noise=4, seed=seed
    )
    never = data["id"][data["first_treated"].isna()]
    data["region"] = 1 * (data["id"] == never.iloc[0])
    trend = data["time"] * (1 + 50 * data["region"] * bool(absorb))
    moved = data.assign(y=data["y"] - trend, id=-data["id"]).iloc[::-1]
    with quiet():
        one, other = (fimp("y ~ treat | w1 + w2 + w3", d, absorb=absorb) for d in (data, moved))
    assert one.n_factors == other.n_factors
    assert one.att == pytest.approx(other.att)


def test_a_draw_without_treated_cells_is_counted_as_a_failure():
    data = datasets.simulate_panel(30, 8, cohorts=[6], seed=0)
    stays = data["id"][data["treat"] == 1].min()
    data = data[(data["treat"] == 0) | (data["id"] == stays)]
    with quiet():
        fit = fimp("y ~ cohort(first_treated)", data, method="ridge", missing="keep")
        report = fit.bootstrap(draws=30, progress=False).bootstrap_report
    assert "No treated unit is seen after its treatment starts." in report.failures


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_draw_in_which_a_cohort_loses_its_only_control():
    data = datasets.simulate_panel(30, 8, cohorts=[6], seed=0)
    treated, control = (data["id"][data["first_treated"].isna() == side].min() for side in (0, 1))
    data["first_treated"] = data["first_treated"].mask(data["id"] == treated, 5)
    data["region"] = data["id"].isin([treated, control])
    with quiet():
        fit = fimp("y ~ cohort(first_treated)", data, n_factors=0, absorb="region:time")
        assert fit.bootstrap(draws=30, progress=False).aggregate("cohort").bse.notna().all()


def test_a_draw_may_lose_an_instrument():
    data = datasets.simulate_panel(200, 8, seed=0)
    data["rare"] = 1.0 * (data["id"] == data["id"][data["first_treated"].isna()].min())
    with quiet():
        fit = fimp("y ~ treat | w1 + w2 + rare", data, n_factors=1)
        resampled = fit.bootstrap(draws=30, progress=False)
    assert not resampled.bootstrap_report.failures
    assert resampled.att_se == pytest.approx(fit.att_se, rel=0.5)

"""Ridge QLD against plain calculations and known truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError, datasets, fimp

from ..helpers import by_cohort, quiet, starts, wide

FORMULA = "y ~ treat | w1 + w2"


def by_hand(data, columns, kappa):
    """Each treated unit's effects, in first differences, one unit at a time."""
    y, start = np.diff(wide(data, "y")), starts(data)
    n_periods = y.shape[1] + 1
    controls = start == n_periods
    w = np.array([wide(data, name)[:, 0] for name in columns]).reshape(-1, len(y)).T
    w = w - w[controls].mean(axis=0)
    if columns:
        w = w @ np.linalg.inv(np.linalg.cholesky(w[controls].T @ w[controls] / controls.sum())).T
    regressors = np.column_stack([np.ones(len(y)), w])
    slopes = np.linalg.lstsq(regressors[controls], y[controls], rcond=None)[0]
    left = y - regressors @ slopes
    noise = left[controls].T @ left[controls] / (controls.sum() - regressors.shape[1])
    spread = np.sqrt(np.diag(noise))
    rho = np.clip(np.mean(np.diag(noise, 1) / spread[1:] / spread[:-1]), -0.5, 0.5)
    apart = np.abs(np.subtract.outer(*[np.arange(len(noise))] * 2))
    share = 2 * n_periods / (2 * n_periods + controls.sum())
    prior = (1 - share) * noise + share * np.outer(spread, spread) * (
        (apart == 0) + rho * (apart == 1)
    )
    prior += kappa * slopes[1:].T @ slopes[1:]
    effects = np.full((len(y), n_periods), np.nan)
    for i in np.flatnonzero(~controls):
        k = start[i] - 1
        errors = left[i, k:] - prior[k:, :k] @ np.linalg.solve(prior[:k, :k], left[i, :k])
        effects[i, k + 1 :] = errors.cumsum()
    return by_cohort(data, effects)


@pytest.mark.parametrize("columns", [[], ["w1", "w2"]])
def test_effects_are_best_linear_predictions(data, columns):
    fit = fimp(f"y ~ treat | {' + '.join(columns) or 1}", data, method="ridge")
    expected = by_hand(data, columns, fit._fitted.fit.second.kappa)
    found = fit.aggregate("cohort_time").params.to_numpy()
    assert_allclose(found[np.isfinite(expected)], expected[np.isfinite(expected)], atol=1e-10)


def test_the_penalty_runs_from_no_factor_model_to_qld(data):
    data = datasets.simulate_panel(20_000, cohorts=[7], n_instruments=1, seed=0)
    with quiet():
        fit, qld = fimp("y ~ treat | w1", data, method="ridge"), fimp("y ~ treat | w1", data)
    path, truth = fit.sensitivity()["estimate"], data.attrs["att"]
    assert path[1.0] == pytest.approx(fit.att)
    assert path[np.inf] == pytest.approx(np.nanmean(by_hand(data, ["w1"], 0)))
    assert abs(fit.att - truth) < 3 * fit.att_se < abs(path[np.inf] - truth)
    assert abs(fit.att - qld.att) < qld.att_se


@pytest.mark.parametrize("noise", [1, 1e4])
def test_coverage_with_strong_and_useless_instruments(noise):
    errors = []
    for seed in range(100):
        data = datasets.simulate_panel(instrument_noise=noise, seed=seed)
        with quiet():
            fit = fimp(FORMULA, data, method="ridge")
        errors.append((fit.att - data.attrs["att"]) / fit.att_se)
    assert np.mean(np.abs(errors) < 1.96) >= 0.9


def test_period_weights_reproduce_the_effect(data):
    fit = fimp("y ~ treat", data, method="ridge")
    weights, y, start = fit.period_weights(), wide(data, "y"), starts(data)
    assert_allclose(weights.sum(axis=1), 1)
    gap = y[start == 5].mean(axis=0) - y[start == 8].mean(axis=0)
    assert fit.aggregate("cohort").params[6] == pytest.approx(
        gap[5:].mean() - weights.loc[6].dropna() @ gap[:5]
    )


def test_summary_tests_and_refusals(data):
    with quiet():
        fit = fimp(FORMULA, data, method="ridge")
    text = " ".join(str(fit.summary()).split())
    assert all(
        part in text for part in ("Leans on factors", "Bias allowance", "no published proof")
    )
    assert (
        fit.test_twfe().pvalue
        < 0.01
        < min(fit.test_pretrends().pvalue, fit.test_anticipation().pvalue)
    )
    assert fit.test_n_factors()["pvalue"][0] < 0.01
    assert "no factor count" in fit.jtest().reason
    for options in ({"n_factors": 1}, {"effects": "none"}, {"weighting": "onestep"}):
        with pytest.raises(InputError):
            fimp(FORMULA, data, method="ridge", **options)


def test_a_unit_whose_one_untreated_cell_shows_no_loading_is_reported():
    data = datasets.simulate_panel(seed=0)
    lone = (data["first_treated"] == 6) & (data["id"] % 2 == 0)
    gappy = data[~(lone & (data["time"] < 5))]
    with pytest.warns(UserWarning, match="too few untreated periods for the loadings"):
        fit = fimp("y ~ treat | w1 + w2", gappy, method="ridge", missing="keep")
    assert set(fit.dropped["unit"]) == set(data.loc[lone, "id"])
    assert (
        abs(fit.att - fit.counterfactual()["event_time"].loc[lambda e: e >= 0].mean() / 2 - 1) < 0.2
    )

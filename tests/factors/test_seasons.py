"""season=: ridge's model of repeating noise, and the other methods' effects by place in a cycle."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.optimize import minimize

from factorimpute import InputError, InputWarning
from factorimpute.factors import stationary
from factorimpute.panel.design import Design

from ..helpers import assert_same, daily, quiet, reopened
from ..plain import fimp


def fit(data, method="ridge", **options):
    with quiet():
        return fimp("y ~ treat", data, time="time", method=method, **{"season": 7} | options)


def design(n_periods, season=7):
    return Design(np.ones((n_periods, 1)), True, (), 0, season=season)


def test_the_parts_are_the_covariances_that_they_name():
    lags, step = np.arange(30), np.diff(np.eye(30), axis=0)
    level, difference = (
        lambda part: step @ toeplitz(part) @ step.T,
        lambda r: toeplitz(r ** lags[:-1]),
    )
    expected = [level(0**lags), difference(0), level(0.5**lags), difference(0.6)]
    expected += [level(0.8**lags), level(0.93**lags), difference(0.9), difference(1)]
    expected += [level(np.where(lags % 7, 0, r ** (lags / 7))) for r in (0.7, 1)]
    expected.append(level(np.exp(-2 * np.sin(np.pi * lags / 7) ** 2)))
    variograms = stationary.variograms(30, 30, 7)
    assert_allclose(stationary.of_differences(variograms, lags), expected, atol=1e-10)
    assert_allclose([stationary.of_differences(v, lags) for v in variograms], expected, atol=1e-10)
    assert [len(stationary.variograms(n, n, 0)) for n in (2, 4, 9, 30)] == [2, 3, 8, 8]


def test_the_mix_nearly_maximises_the_likelihood():
    parts = stationary.of_differences(stationary.variograms(30, 30, 7), np.arange(30))
    truth = np.tensordot([1, 0.2, 2, 0, 0, 0, 0, 0, 0, 3, 0], parts, 1)
    paths = np.random.default_rng(0).multivariate_normal(np.zeros(29), truth, 40)
    sample = paths.T @ paths / 40

    def deviance(covariance):
        return np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, sample))

    best = minimize(
        lambda m: deviance(np.tensordot(m, parts, 1)), [1] * 11, bounds=[(1e-6, 9)] * 11
    )
    fitted = stationary.Mix.of(sample, design(30)).variogram
    assert deviance(stationary.of_differences(fitted, np.arange(30))) < best.fun + 1e-3


@pytest.mark.parametrize("mix", [[1, 0, 0, 0.01, 2, 0, 0, 0, 0.5, 3, 1], [1] + [0] * 10])
def test_a_long_panel_recovers_its_mix_from_runs(mix):
    variogram = np.array(mix) @ stationary.variograms(260, 260, 7)
    fitted = stationary.Mix.of(stationary.of_differences(variogram, np.arange(260)), design(260))
    assert_allclose(fitted.variogram[:80], variogram[:80], rtol=1e-3)
    assert fitted.trend < 1e-8


@pytest.mark.parametrize("absent", [[], [10, 11, 40]])
@pytest.mark.parametrize("missing", ["drop", "keep"])
def test_ridge_compares_a_weekend_with_weekends(absent, missing):
    """The policy covers a weekend alone. Days that no unit has must not shift the cycle."""
    data = daily(after=2).query("day not in @absent")
    data = data.sample(frac=0.98 if missing == "keep" else 1, random_state=0)
    res = fit(data, missing=missing, cov_type="conditional")
    assert abs(res.att) < 0.02
    assert 0.02 / np.sqrt(6) * 0.7 < res.att_se < 0.02 / np.sqrt(6) * 1.6
    weights = res.period_weights().iloc[0]
    assert weights[weights.index.day_of_week >= 5].sum() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("options", [{}, {"missing": "keep", "observed_factors": "trend"}], ids=str)
def test_other_methods_give_each_unit_an_effect_for_each_weekday(options):
    data = daily(8, 35).query("day != 9").sample(frac=0.97 if options else 1, random_state=0)
    terms = "C(id):C(day % 7) + C(day)" + " + C(id):day" * bool(options)
    with warnings.catch_warnings(action="ignore"):  # The dummies are collinear.
        dummies = smf.ols(f"y ~ {terms}", data.query("treat == 0")).fit()
    assert_allclose(fit(data, "twfe", **options).fittedvalues, dummies.predict(data), atol=1e-9)


def test_the_thin_rule_takes_its_shape_from_ridge():
    res = fit(daily())
    root = res._fitted.thin_rule.model.units.levels.stationary.lower
    shape = np.diff(np.diff(root @ root.T), axis=0)
    target = stationary.of_differences(res._fitted.fit.variogram, np.arange(70))
    assert np.corrcoef(shape.ravel(), target.ravel())[0, 1] > 0.999


def test_each_method_in_a_placebo_study_takes_the_season_its_own_way():
    studies = [
        fit(daily(12, 35), method).placebo_study(["ridge", "twfe"], 3, progress=False).to_frame()
        for method in ("ridge", "twfe")
    ]
    assert_allclose(*(study[["bias", "rmse"]] for study in studies))
    assert studies[0]["rmse"].max() < 0.03


@pytest.mark.parametrize("method", ["ridge", "twfe"])
def test_saved_results_keep_the_season(method):
    res = fit(daily(12, 35), method, effects="multiplicative", cov_type="conditional")
    assert_same(reopened(res), res)
    assert_allclose(*(r.aggregate(placebos="forecast").bse for r in (res, reopened(res))))


def test_a_short_panel_or_uneven_periods_are_named():
    with pytest.warns(InputWarning, match="shorter than 1.3 cycles"):
        fimp("y ~ treat", daily(60, 35, 30), time="time", method="ridge", season=30)
    with pytest.raises(InputError, match="Each place in the cycle takes one"):
        fit(daily(12, 35), "twfe", season=30)
    with pytest.raises(InputError, match="even grid"):
        fit(daily(12, 35).assign(time=lambda d: d["day"] ** 1.1))
    with pytest.raises(InputError, match="season must be an integer of 2 or more"):
        fit(daily(12, 35), season="weekly")

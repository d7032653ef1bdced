"""The factors that ridge finds among the controls, and its limit on the baseline variables."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

from benchmarks.own_factors import VARIANTS, factor_panel
from factorimpute import datasets
from factorimpute.datasets import long_frame

from ..helpers import quiet
from ..plain import fimp


def ridge(formula, data, **options):
    with quiet():
        return fimp(formula, data, method="ridge", **options)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.many_cases
def test_factors_that_no_baseline_variable_shows_are_removed(variant):
    """The true effect is zero, and parallel trends would give about three."""
    formula, errors, covers = "y ~ treat" + " + x" * ("covariate" in variant), [], []
    for seed in range(8):
        data = factor_panel((120, 60, 15, 2, 1.0), variant, np.random.default_rng(seed))
        effect = ridge(formula, data, **VARIANTS[variant]).aggregate("overall")
        errors.append(
            effect.params.item() / (data["y"].mean() * 0.03 if variant == "counts" else 1)
        )
        covers.append(effect.pvalues.item() > 0.05)
    assert np.sqrt(np.mean(np.square(errors))) < 0.5
    assert sum(covers) >= 7


def test_a_few_of_many_units_suffice_to_carry_a_factor_into_the_last_periods():
    """One unit in thirty is never treated, so plain EM would need a hundred rounds."""
    rng, time = np.random.default_rng(0), np.arange(10)
    loadings, start = rng.normal(size=(6000, 1)), np.where(np.arange(6000) < 200, 10, 7)[:, None]
    y = (loadings + (start < 10)) * (time + 2 * np.sin(time)) + rng.normal(size=(6000, 10))
    fit = ridge(
        "y ~ treat", long_frame(y.shape, {"y": y, "treat": time >= start}), control="notyet"
    )
    assert abs(fit.att) < 2 * fit.att_se < 0.5


@pytest.mark.parametrize("formula", ["y ~ treat", "y ~ treat | w1 + w2"])
@pytest.mark.parametrize("n_factors", [0, 1, 2])
def test_the_count_is_the_true_one(formula, n_factors):
    data = datasets.simulate_panel(600, 14, n_factors=n_factors, serial_correlation=0, seed=0)
    fit = ridge(formula, data)
    assert fit.n_factors == fit.factors.shape[1] == fit.loadings.shape[1] == n_factors


@pytest.mark.parametrize("missing", [0, 0.1])
def test_factors_and_loadings_are_the_true_ones_strongest_first(missing):
    rng, time = np.random.default_rng(0), np.arange(24)
    factors = np.column_stack([np.sin(time), np.cos(time / 2)])
    factors -= factors.mean(axis=0)
    loadings = rng.normal(size=(300, 2)) * [4, 1.5]
    y = loadings @ factors.T + rng.normal(size=(300, 24))
    data = long_frame(y.shape, {"y": y, "treat": (np.arange(300) < 80)[:, None] & (time > 17)})
    fit = ridge("y ~ treat", data[rng.random(len(data)) >= missing], missing="keep")
    assert subspace_angles(fit.factors, factors).max() < 0.1
    assert (np.abs(np.corrcoef(fit.loadings.T, loadings.T)[[0, 1], [2, 3]]) > 0.95).all()
    assert_allclose((fit.factors**2).mean(), 1)
    assert fit.plot_factors().lines
    assert fit.plot_loadings().collections


def test_one_wild_unit_makes_no_factor():
    data = datasets.simulate_panel(200, 20, n_factors=0, serial_correlation=0, seed=0)
    wild = data["id"] == data.loc[data["first_treated"].isna(), "id"].iloc[0]
    data["y"] += wild * 10 * np.random.default_rng(0).normal(size=len(data))
    assert ridge("y ~ treat", data).n_factors == 0


def test_the_tests_of_the_factors_are_the_papers():
    data = datasets.simulate_panel(600, 12, cohorts=[8], seed=0)
    ours, paper = (
        ridge("y ~ treat | w1 + w2", data),
        fimp("y ~ treat | w1 + w2", data, method="qld"),
    )
    for name in ("jtest", "test_common_factors"):
        assert np.isfinite(getattr(paper, name)().pvalue)
        assert tuple(getattr(ours, name)()) == tuple(getattr(paper, name)())
    assert "needs instruments" in ridge("y ~ treat", data).jtest().reason


def test_the_first_stage_is_qlds_with_a_factor_for_each_baseline_variable():
    data = datasets.simulate_panel(500, 10, n_factors=2, seed=0)
    with quiet():
        paper = fimp("y ~ treat | w1 + w2", data, method="qld", n_factors=2)
    slopes = ridge("y ~ treat | w1 + w2", data)._fitted.fit.state.paths
    assert subspace_angles(slopes, paper.factors - paper.factors.mean()).max() < 1e-8


@pytest.mark.parametrize("options", [{}, {"control": "notyet"}])
def test_statsmodels_optimiser_reaches_the_estimates(options):
    fit = ridge("y ~ treat + x | w1", datasets.simulate_panel(120, 7, slope=0.5, seed=0), **options)
    start, settings = np.zeros(len(fit.params)), {"gtol": 1e-10, "disp": False}
    assert_allclose(fit.model.fitgmm(start, fit.weights, "bfgs", settings), fit.params, atol=1e-5)


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from(["none", "gaps", "later adopters", "weights"]))
def test_units_scales_and_fixed_effects_change_nothing(seed, variant):
    data = factor_panel((40, 12, 12, 2, 1.0), variant, np.random.default_rng(seed))
    other = data.assign(y=1e3 * data["y"] + 7 * data["id"] + data["time"] ** 2, id=-data["id"])
    one, two = (ridge("y ~ treat", frame, **VARIANTS[variant]) for frame in (data, other))
    assert_allclose([two.att, two.att_se], [1e3 * one.att, 1e3 * one.att_se], rtol=1e-5)


@pytest.mark.parametrize("n_never", [2, 3, 12])
@pytest.mark.many_cases
def test_a_handful_of_controls_gives_no_slopes_of_its_own(n_never):
    for seed in range(6):
        data = datasets.simulate_panel(260, never_treated=0.2, cohorts=[5, 7, 9, 10], seed=seed)
        never = data.loc[data["first_treated"].isna(), "id"].unique()
        data = data[~data["id"].isin(never[n_never:])]
        fit = ridge("y ~ treat | w1 + w2", data, control="notyet")
        assert abs(fit.att - data.loc[data["treat"] == 1, "true_effect"].mean()) < 2
    assert "the slopes of the nearest other period" in " ".join(fit.summary().notes)


def trend_in_w(n_controls, seed):
    """The last three of seven periods are treated, and in those the outcome rises with w."""
    rng, unit = np.random.default_rng(seed), np.arange(n_controls + 60)[:, None]
    w, late = rng.normal(size=unit.shape) + (unit >= n_controls), np.arange(7) > 3
    y = 0.3 * rng.normal(size=(len(unit), 7)) + w * late
    return long_frame(y.shape, {"y": y, "treat": (unit >= n_controls) & late, "w": w + 0 * y})


@pytest.mark.parametrize("thin", [0, 6])
def test_one_thin_period_leaves_the_others_their_slopes(thin):
    """Without the slopes the bias would be one."""
    errors = []
    for data in (trend_in_w(300, seed) for seed in range(6)):
        period = data["time"] - data["time"].min()
        kept = (period != thin) | (data["id"] < 7) | (data["treat"] == 1)
        errors.append(ridge("y ~ treat | w", data[kept], missing="keep").att)
    assert abs(np.mean(errors)) < 0.25


def test_refits_keep_the_slopes_that_one_control_fewer_would_lose():
    fit = ridge("y ~ treat | w", trend_in_w(8, 0))
    assert fit.jackknife().att_se < 1.5 * fit.att_se
    fewer = ridge("y ~ treat | w", trend_in_w(7, 0))
    assert "uses none of the baseline variables" in " ".join(fewer.summary().notes)


@pytest.mark.parametrize("share", [0.005, 0.02])
def test_rare_events_give_an_effect_near_twfes(share):
    treated = (np.arange(150) < 50)[:, None] & (np.arange(10) > 6)
    for seed in range(10):
        y = 1.0 * (np.random.default_rng(seed).random(treated.shape) < share)
        assert abs(ridge("y ~ treat", long_frame(y.shape, {"y": y, "treat": treated})).att) < 0.06


def test_switching(reference):
    """The mean of the true effects over the treated cells is 2.476."""
    fit = ridge("Y ~ D + X1 + X2", reference("switching"), carryover=0, control="notyet")
    lower, upper = fit.aggregate("overall").conf_int().iloc[0]
    assert lower < 2.476 < upper < lower + 1.5

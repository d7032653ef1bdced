"""Weights that change over time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError, datasets

from ..helpers import (
    assert_same,
    every_method,
    every_model,
    fit_model,
    no_own_factors,
    quiet,
    reopened,
    spread,
    states,
)
from ..plain import fimp


@pytest.fixture
def data():
    frame = datasets.simulate_panel(120, 8, slope=0.5, seed=1)
    size = (1 + frame["id"] % 3) * np.random.default_rng(0).uniform(0.3, 3, len(frame))
    return frame.assign(state=frame["id"] % 40, region=frame["id"] % 3, size=size)


def dummy_regression(data, terms, untreated, without=None):
    """The outcome less a weighted fit on the untreated rows, `without` one set of dummies."""
    design = pd.get_dummies(data[terms].astype({t: str for t in terms if t != "x"}), dtype=float)
    design = design.drop(columns=f"{without}_0.0", errors="ignore")
    root = np.sqrt(data["size"] * untreated).to_numpy()
    slopes = np.linalg.lstsq(design * root[:, None], data["y"] * root, rcond=None)[0]
    return data["y"] - design @ (slopes * ~design.columns.str.startswith(str(without)))


@pytest.mark.parametrize("gaps", [False, True])
def test_twfe_is_a_weighted_dummy_regression(data, gaps):
    options = {"missing": "keep", "absorb": "region:time"} if gaps else {}
    data = data.drop(index=[5, 14, 100, 303] * gaps)
    data["cell"] = data["time"] + 100 * data["region"] * gaps
    fit = fimp("y ~ cohort(first_treated) + x", data, method="twfe", weights="size", **options)
    errors = dummy_regression(data, ["id", "cell", "x"], data["treat"] == 0)
    assert_allclose(fit.resid, errors, atol=1e-8)
    treated = data["treat"] == 1
    assert fit.att == pytest.approx(np.average(errors[treated], weights=data["size"][treated]))
    early = data["time"] - data["first_treated"] == -2
    data["own"] = data["first_treated"].where(early, 0)
    free = dummy_regression(data, ["id", "cell", "x", "own"], ~treated, without="own")
    held_out = fit.aggregate("event", placebos="held_out").params[-2]
    assert held_out == pytest.approx(np.average(free[early], weights=data["size"][early]))


@every_model
def test_each_treated_cell_has_its_own_weight(model, data):
    fit, treated = fit_model(model, data, weights="size"), data["treat"] == 1
    by_period = (fit.resid * data["size"])[treated].groupby(data["time"]).sum()
    by_period /= data["size"][treated].groupby(data["time"]).sum()
    assert_allclose(fit.aggregate("time").params, by_period, atol=1e-9)
    if "twfe" not in model:
        means = data.assign(size=data.groupby("id")["size"].transform("mean"))
        assert_allclose(fit.resid, fit_model(model, means, weights="size").resid, atol=1e-7)


@every_model
@pytest.mark.many_cases
def test_a_tiny_change_in_the_weights_changes_little(model, data):
    fixed = data.assign(size=1 + data["id"] % 3)
    moving = fixed.assign(size=fixed["size"] + 1e-9 * data["size"])
    options = {"weights": "size", "cluster": "state"} | (
        {"control": "notyet"} if "twfe" in model else {}
    )
    one, other = (fit_model(model, frame, **options) for frame in (moving, fixed))
    assert_same(one, other, tolerance=1e-6)
    assert_allclose(*(f.aggregate(placebos="held_out").params for f in (one, other)), atol=1e-6)


@every_method
def test_the_jacobian_is_the_moments_derivative(model, data):
    model = fit_model(model, data, weights="size").model
    at = model.fitstart()
    assert_allclose(model.momcond(at).mean(axis=0), model.momcond_mean(at), atol=1e-9)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(at))
    change = (model.momcond_mean(at + step) - model.momcond_mean(at - step)) / 2
    assert_allclose(model.gradient_momcond(at) @ step, change, atol=1e-11)


@pytest.mark.parametrize(
    ("terms", "options"),
    [("| w1", {"n_factors": 1}), ("+ x", {"method": "cce"}), ("+ x", {"method": "twfe"})],
)
def test_the_sandwich_is_the_spread_of_each_units_influence(terms, options):
    """A unit's influence is the derivative of the estimate in its log weight."""
    data = datasets.simulate_panel(40, 8, slope=0.5, never_treated=0.5, seed=2)
    data["size"] = np.random.default_rng(0).uniform(0.5, 1.5, len(data))
    with quiet():
        fit = fimp(f"y ~ treat {terms}", data, weights="size", **options)
    sample, influence = fit._fitted.sample, []
    for unit in data["id"].unique():

        def raised(block, unit=unit):
            weights = block.weights * (1 + 1e-6 * (block.units == unit))
            return [block.take(np.arange(len(block)), weights=weights)]

        cells = fit._fitted.refit(sample.map(raised)).cells
        weights = cells.cell_weights * (cells.event_time >= 0)
        influence.append((np.average(cells.means[:, 0], weights=weights) - fit.att) / 1e-6)
    sandwich = spread(fit._overall).item()
    assert np.sqrt(sandwich) == pytest.approx(np.linalg.norm(influence), rel=1e-4)


def test_a_cell_without_weight_is_a_gap(data):
    absent = fit_model("twfe", data.drop(index=[3, 12]), weights="size", missing="keep")
    data.loc[[3, 12], "size"] = [0, np.nan]
    assert_same(fit_model("twfe", data, weights="size", missing="keep"), absent)
    reasons = fit_model("twfe", data, weights="size").dropped["reason"]
    assert list(reasons) == ["zero weight in the period", "missing or infinite size"]
    data.loc[9, "size"] = -1
    with pytest.raises(InputError, match=r"negative in 1 cell \(2 in 2\)"):
        fit_model("twfe", data, weights="size")


def test_saving_and_resampling(data):
    fit = fit_model("qld", data, weights="size")
    assert_same(reopened(fit), fit)
    with quiet():
        again = fit.jackknife(progress=False), fit.bootstrap(draws=200, progress=False)
    assert_allclose([other.att_se for other in again], fit.att_se, rtol=0.2)


@no_own_factors
@pytest.mark.parametrize("method", ["twfe", "ridge"])
def test_period_weights_follow_the_cells_weights(method):
    data = states(2, 30)
    data["size"] = np.exp(np.random.default_rng(0).normal(size=len(data)))
    treated = data["id"] <= 2

    def effect(rise):
        with quiet():
            return fimp("y ~ treat", data.assign(y=data["y"] + rise), method=method, weights="size")

    fit = effect(0)
    real = [fit.att - effect(1 * (treated & (data["time"] == t))).att for t in range(1, 10)]
    # Under TWFE the treated units also move the period effects, by their small share.
    assert_allclose(
        fit.period_weights().to_numpy()[0], real, atol=0.01 if method == "twfe" else 1e-9
    )


def test_the_permutation_test_follows_the_cells_weights():
    """A heavy last pre-period makes TWFE a difference from that one period, which is noisier."""
    data = states(1, 9)
    data["size"] = np.where((data["id"] == 1) & (data["time"] >= 9), 50, 1)
    pvalues = []
    for seed in range(60):
        y = np.random.default_rng(seed).normal(size=len(data))
        with quiet():
            fit = fimp("y ~ treat", data.assign(y=y), method="twfe", weights="size")
        pvalues.append(fit.test_permutation().pvalue)
    assert np.mean(np.array(pvalues) < 0.25) < 0.33  # The level is 0.2, and its error 0.05.

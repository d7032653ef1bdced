"""Standard errors where the same model is written otherwise, or the noise is absent."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import InferenceWarning, datasets, fimp

from ..helpers import quiet


@pytest.mark.parametrize("formula", ["y ~ treat + age", "y ~ treat + age | w1"])
def test_a_shift_that_regions_absorb_leaves_a_surveys_errors_alone(formula):
    rng, cells = np.random.default_rng(1), datasets.simulate_panel(60, 6, seed=3)
    rows = cells.loc[cells.index.repeat(4)].reset_index(drop=True)
    rows = rows.assign(age=rng.normal(size=len(rows)), zone=rows["id"] % 2)
    rows["y"] += rng.normal(0, 5, len(rows))
    shifted = rows.assign(age=rows["age"] + rows["time"] ** 2 * (1 + rows["zone"]))
    with quiet():
        plain, other = (
            fimp(formula, data, panel=False, method="twfe", absorb="zone:time")
            for data in (rows, shifted)
        )
    assert other.att_se == pytest.approx(plain.att_se, rel=1e-8)


def grid(n_units, n_treated):
    unit, time = np.divmod(np.arange(n_units * 9), 9)
    return pd.DataFrame({"id": unit, "time": time, "treat": (unit < n_treated) & (time >= 5)})


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ treat", {}),
        ("y ~ treat", {"method": "twfe", "cov_type": "naive"}),
        ("I(y + w * cycle) ~ treat | w", {"n_factors": 1}),
    ],
)
def test_an_exact_fit_has_no_standard_errors(formula, options):
    data = grid(90, 40).eval("w = sin(id)").eval("cycle = cos(time)")
    data["y"] = np.sqrt(data["id"]) + np.log1p(data["time"]) + 0.7 * data["treat"]
    with pytest.warns(InferenceWarning, match="leaves no untreated cell a residual") as caught:
        fit = fimp(formula, data, **options)
    assert len(caught) == 1
    assert fit.att == pytest.approx(0.7)
    assert np.isnan(fit.att_se)
    assert fit.aggregate(placebos="fitted").pvalues.isna().all()


def test_an_exact_fit_still_shows_how_effects_differ():
    data, effects = grid(90, 40), np.cos(np.arange(90))
    data["y"] = data["id"] / 7 + data["time"] / 3 + effects[data["id"]] * data["treat"]
    with quiet():
        fit = fimp("y ~ treat", data, method="twfe")
    assert fit.att_se == pytest.approx(effects[:40].std(ddof=1) / np.sqrt(40), rel=0.01)


@pytest.mark.parametrize("cluster", [None, "pair"])
def test_constant_controls_do_not_quieten_the_treated_units(cluster):
    """The truth is a difference of means of white noise, in 8 treated units and 60 controls."""
    data, ratios = grid(400, 8).eval("pair = id // 2"), []
    truth = np.sqrt((1 / 5 + 1 / 4) * (1 / 8 + 60 / 392**2))
    for rng in map(np.random.default_rng, range(8)):
        data["y"] = data["id"] % 5 + rng.normal(size=len(data)) * (data["id"] < 68)
        with quiet():
            ratios.append(fimp("y ~ treat", data, method="twfe", cluster=cluster).att_se / truth)
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def counts_of_two_sizes(ratio, seed):
    """Eight treated units whose counts are `ratio` times the controls', and four pre-periods."""
    unit, time = np.divmod(np.arange(40 * 8), 8)
    counts = np.random.default_rng(seed).poisson(np.where(unit < 8, 5 * ratio, 5))
    return pd.DataFrame({"id": unit, "time": time, "y": counts, "treat": (unit < 8) & (time > 3)})


@pytest.mark.parametrize("ratio", [1, 10, 200])
@pytest.mark.parametrize("options", [{}, {"cluster": "id"}], ids=["units", "clusters"])
def test_an_additive_interval_follows_treated_units_that_are_far_noisier(ratio, options):
    fits = (
        fimp(
            "y ~ treat",
            counts_of_two_sizes(ratio, seed),
            method="twfe",
            cov_type="conditional",
            **options,
        )
        for seed in range(15)
    )
    true = (5 * ratio / 8 + 5 / 32) * (1 / 4 + 1 / 4)
    assert np.mean([fit.att_se**2 for fit in fits]) == pytest.approx(true, rel=0.3)


def noise_by_unit(scales, starts, seed):
    """Eight periods of white noise around a common path that rises in steps."""
    noise = np.random.default_rng(seed).normal(size=(len(scales), 8)) * np.c_[scales]
    unit, time = np.indices(noise.shape).reshape(2, -1)
    columns = {"y": noise.ravel() + 5.15 + 0.7 * (time // 3), "treat": time >= np.r_[starts][unit]}
    return pd.DataFrame({"id": unit, "time": time, **columns})


def test_one_loud_treated_unit_does_not_lend_its_noise_to_a_quiet_one():
    errors = [
        fimp("y ~ treat", data, method="cs", cov_type="conditional").aggregate("cohort").bse
        for data in (noise_by_unit([100] + [1] * 31, [5, 6] + [8] * 30, seed) for seed in range(20))
    ]
    # Each effect is the mean of three or two periods, less the one before them.
    true = np.sqrt([100**2 * (1 + 1 / 3), (1 + 1 / 30) * (1 + 1 / 2)])
    assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), true, rtol=0.25)


@pytest.mark.parametrize("method", ["twfe", "ridge"])
def test_controls_that_follow_one_exact_path_do_not_hide_the_treated_units_noise(method):
    fits = [
        fimp("y ~ treat", data, method=method, cov_type="conditional")
        for data in (noise_by_unit([1] * 3 + [0] * 30, [5] * 3 + [8] * 30, s) for s in range(20))
    ]
    errors, estimates = np.transpose([(fit.att_se, fit.att) for fit in fits])
    assert np.mean(errors**2) > 0.7 * np.mean(estimates**2)


def test_tiny_treated_units_do_not_blur_the_controls_noise():
    unit, time = np.divmod(np.arange(40 * 8), 8)
    data = pd.DataFrame({"id": unit, "time": time, "treat": (unit < 8) & (time > 3)})
    ratios = []
    for rng in map(np.random.default_rng, range(30)):
        means = np.where(unit < 8, 5, 1000) * rng.lognormal(0, 0.5, 40)[unit]
        data["y"] = rng.poisson(means)
        fit = fimp(
            "y ~ treat", data, method="twfe", effects="multiplicative", cov_type="conditional"
        )
        ratios.append(fit.att_se / np.sqrt(means[unit < 8].mean() / 16))
    assert np.quantile(ratios, 0.2) > 0.8
    assert np.median(ratios) < 1.2

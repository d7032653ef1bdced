"""Standard errors where the same model is written otherwise, or the noise is absent."""

import numpy as np
import pandas as pd
import pytest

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

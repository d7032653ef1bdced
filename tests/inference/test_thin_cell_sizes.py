"""Thin samples in which a cell's noise falls with its size, and sizes change over time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute.inference.thin.paths import on_standardised, rotated

from ..helpers import fit_model, quiet
from ..plain import fimp

UNIT, TIME = np.divmod(np.arange(400), 10)
ONE_CONTROL = np.where(UNIT, 5 + 2 * (UNIT % 2), 10) <= TIME
ONE_TREATED = (UNIT == 0) & (TIME >= 7)
#: The treated cells, and what multiplies the cells' sizes.
DESIGNS = {
    "small lone control": (ONE_CONTROL, np.where(UNIT, 1, 0.1)),
    "lone control shrinks": (ONE_CONTROL, np.where((UNIT == 0) & (TIME == 9), 0.01, 1)),
    "treated unit shrinks": (ONE_TREATED, np.where(ONE_TREATED, 0.1, 1)),
    "survey grows": (ONE_TREATED, np.where(TIME >= 7, 10, 1)),
    "survey shrinks": (ONE_TREATED, np.where(TIME >= 7, 0.1, 1)),
    "one tiny control cell": (ONE_TREATED, np.where((UNIT == 7) & (TIME == 9), 0.001, 1)),
    "shrinks beside a tiny cell": (
        ONE_TREATED,
        0.1**ONE_TREATED * np.where((UNIT == 7) & (TIME == 3), 1e-6, 1),
    ),
}


def sample(design, seed):
    """No effect, and each cell's variance is one over its size."""
    (treat, multiple), rng = DESIGNS[design], np.random.default_rng(seed)
    size = np.exp(rng.normal(size=40)[UNIT] * (UNIT > 0) + 0.5 * rng.normal(size=400)) * multiple
    y = rng.normal(size=400) / np.sqrt(size)
    columns = {"id": UNIT, "time": TIME, "region": UNIT // 10, "treat": treat}
    return pd.DataFrame(columns | {"size": size, "y": y})


def over_true_error(data, **options):
    """The last period's standard error over the truth. The estimate is linear in the outcomes."""
    treat, size = data["treat"].to_numpy(), data["size"].to_numpy()
    period = TIME + 10 * data["region"] * ("absorb" in options)
    dummies, last = np.hstack([np.eye(40)[UNIT], np.eye(40)[period]]), treat & (TIME == 9)
    shares, weighted = size * last / (size @ last), dummies.T * size * ~treat
    on_outcomes = shares - shares @ dummies @ np.linalg.pinv(weighted @ dummies, 1e-12) @ weighted
    with quiet():
        effects = fimp("y ~ treat", data, method="twfe", weights="size", **options).aggregate(
            "time"
        )
    assert_allclose(effects.params[9], on_outcomes @ data["y"], rtol=1e-6)
    return effects.bse[9] / np.sqrt(on_outcomes**2 @ (1 / size))


@pytest.mark.parametrize(
    ("design", "options"),
    [
        *((design, {}) for design in DESIGNS),
        ("small lone control", {"cluster": "id"}),
        ("survey grows", {"cluster": "id"}),
        ("treated unit shrinks", {"cluster": "region", "absorb": "region:time"}),
    ],
)
@pytest.mark.many_cases
def test_the_standard_error_is_near_the_true_one(design, options):
    ratios = [over_true_error(sample(design, seed), **options) for seed in range(20)]
    assert min(ratios) > 0.5
    assert_allclose(np.mean(ratios), 1, atol=0.15)


def test_the_permutation_test_allows_for_cells_that_shrink():
    """A valid p-value is uniform, so its mean over 30 draws is 0.5 with an error of 0.05."""
    samples = (sample("treated unit shrinks", seed) for seed in range(30))
    fits = (fit_model("twfe", data, weights="size") for data in samples)
    assert_allclose(np.mean([fit.test_permutation().pvalue for fit in fits]), 0.5, atol=0.12)


def test_clusters_of_one_unit_change_nothing():
    data = sample("treated unit shrinks", 0)
    plain, clustered = (fit_model("twfe", data, weights="size", cluster=c) for c in (None, "id"))
    assert_allclose(plain.att_se, clustered.att_se)
    assert plain.test_permutation().pvalue == clustered.test_permutation().pvalue


@pytest.mark.parametrize("n_regressors", [0, 1, 3])
def test_standardising_keeps_the_variance_of_white_noise(n_regressors):
    rng = np.random.default_rng(0)
    regressors, scales = rng.normal(size=(9, n_regressors)), np.exp(rng.normal(size=(1, 9)))
    cells = np.arange(9)[None] != 4
    own = regressors * cells.T
    weights = rng.normal(size=(1, 2, 9)) * cells @ (np.eye(9) - own @ np.linalg.pinv(own))
    (sized,) = on_standardised(weights, cells, regressors, scales)
    assert_allclose(sized @ sized.T, weights[0] * scales**2 @ weights[0].T)
    assert_allclose(sized @ regressors, 0, atol=1e-12)
    anything = rng.normal(size=(1, 2, 9))
    assert_allclose(rotated(anything, cells, regressors, np.ones((1, 9))), anything)


def sampled_states(seed, sizes):
    """One of thirty states is treated in the last three periods. Noise falls with a cell's size."""
    rng, unit, time = np.random.default_rng(seed), *np.divmod(np.arange(240), 8)
    data = pd.DataFrame({"id": unit, "time": time, "treat": (unit == 0) & (time > 4)})
    data["size"] = np.exp(rng.normal(size=30))[unit] * sizes(data)
    return data.assign(y=rng.normal(size=240) / np.sqrt(data["size"]))


@pytest.mark.parametrize("cluster", [None, "id"])
def test_a_lone_units_interval_allows_for_cells_that_shrink(cluster):
    data = sampled_states(0, lambda data: 1 - 0.8 * data["treat"])
    full = data.assign(size=data["size"].mask(data["treat"], data["size"][0]))
    small, usual = (fit_model("twfe", d, weights="size", cluster=cluster) for d in (data, full))
    # The truth is the root of (5/3 + 1/5) / (1/3 + 1/5), or 1.87.
    assert 1.5 < small.att_se / usual.att_se < 2.2


def test_a_census_year_does_not_make_the_treated_unit_look_precise():
    data = sampled_states(0, lambda data: 1.0)
    census = data.assign(size=data["size"] * (1 + 9 * (data["time"] == 0)))
    fits = (fit_model("ridge alone", frame, weights="size") for frame in (data, census))
    assert_allclose(*(fit.test_permutation().pvalue for fit in fits))

"""The working model beside a far size, periods that repeat, and a barely identified stage."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from benchmarks.sweep import design_of
from factorimpute import EstimationError

from ..helpers import quiet, reopened
from ..plain import fimp


def lone_unit(rng, size, sampling, peer):
    """A `sampling` share of the variance at size 1 falls with size."""
    unit, time = np.divmod(np.arange(400), 10)
    sizes = np.append(size, np.exp(0.5 * rng.normal(size=39)))[unit]
    sizes[unit == 1] = size * 1.03 if peer else sizes[10]
    y = rng.normal(size=400) * np.sqrt(1 - sampling + sampling / sizes)
    return pd.DataFrame(
        {"id": unit, "time": time, "y": y, "w": sizes, "treat": (unit == 0) & (time >= 6)}
    )


@pytest.mark.parametrize("size", [30, 1 / 30])
@pytest.mark.parametrize("sampling", [0, 0.5, 1])
@pytest.mark.parametrize("peer", [False, True])
@pytest.mark.many_cases
def test_a_unit_far_from_the_controls_in_size_has_about_its_true_error(size, sampling, peer):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(25):
        data = lone_unit(rng, size, sampling, peer)
        with quiet():
            fit = fimp("y ~ treat", data, method="twfe", weights="w")
        sizes = data["w"].to_numpy()[::10]
        weights = np.append(1, sizes[1:] / sizes[1:].sum())
        variance = weights**2 @ (1 - sampling + sampling / sizes) * (1 / 6 + 1 / 4)
        ratios.append(fit.att_se / np.sqrt(variance))
    assert 0.85 < np.mean(ratios) < 1.5
    assert reopened(fit).att_se == pytest.approx(fit.att_se)


def carried_forward(y):
    y[:, 5] = y[:, 4]


def nearly_carried_forward(y):
    y[:, 5] = y[:, 4] + 0.01 * y[:, 5]


def zero_at_first(y):
    y[:, :3] = 0


@pytest.mark.parametrize("change", [carried_forward, nearly_carried_forward, zero_at_first])
@pytest.mark.parametrize(
    ("n_units", "options"),
    [
        (50, {}),
        (14, {}),
        (50, {"cluster": "pair"}),
        (30, {"weights": "w"}),
        (30, {"missing": "keep"}),
    ],
)
@pytest.mark.many_cases
def test_a_repeated_period_leaves_ridges_error_near_twfes(change, n_units, options):
    """With white noise, both have about the same variance."""
    rng, ratios = np.random.default_rng(0), []
    unit, time = np.divmod(np.arange(n_units * 10), 10)
    for _ in range(5):
        change(y := rng.normal(size=(n_units, 10)))
        columns = {"y": y.ravel(), "treat": (unit < 4) & (time >= 6), "pair": unit // 2}
        data = pd.DataFrame({"id": unit, "time": time, "w": rng.uniform(1, 2, y.size), **columns})
        if "missing" in options:
            data = data[rng.random(len(data)) > 0.05]
        with quiet():
            ridge, twfe = (fimp("y ~ treat", data, method=m, **options) for m in ("ridge", "twfe"))
        ratios.append(ridge.att_se / twfe.att_se)
    assert 0.7 < np.median(ratios) < 1.7
    assert reopened(ridge).att_se == pytest.approx(ridge.att_se)


@pytest.mark.parametrize(
    ("number", "draw", "wild"), [(253, 71, True), (52, 14, False), (224, 3, False), (133, 0, False)]
)
def test_a_barely_identified_first_stage_is_refused(number, draw, wild):
    """Draws from the sweep, in which outcomes move by ten or so beside a common trend."""
    design = design_of(0, number)
    formula, options = design.call()
    data = design.sample(np.random.default_rng([0, number, 1 + draw]))
    refusal = pytest.raises(EstimationError, match="barely identified") if wild else nullcontext()
    with quiet(), refusal:
        assert fimp(formula, data.assign(y=data["y"] + 10 * data["time"]), **options).att_se < 100


@pytest.mark.parametrize("options", [{}, {"effects": "multiplicative"}, {"missing": "keep"}])
@pytest.mark.parametrize("treated_event", [False, True])
def test_ridge_stays_sane_where_only_the_controls_stand_still(options, treated_event):
    """Two periods have no event, except perhaps in one treated unit."""
    rng, (unit, time) = np.random.default_rng(0), np.divmod(np.arange(600), 10)
    y = (rng.random(600) < 0.2) & ~np.isin(time, (3, 4))
    y[4] = treated_event
    data = pd.DataFrame({"id": unit, "time": time, "y": 1.0 * y, "treat": (unit < 12) & (time > 6)})
    data = data.drop(index=[201, 308] if "missing" in options else [])
    with quiet():
        ridge, twfe = (fimp("y ~ treat", data, method=m, **options) for m in ("ridge", "twfe"))
    assert abs(ridge.att - twfe.att) < twfe.att_se

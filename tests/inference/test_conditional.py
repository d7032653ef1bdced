"""Intervals for the treated units' own effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorimpute import datasets

from ..helpers import assert_same, counts, every_method, fit_model, quiet, reopened
from ..plain import fimp

CONDITIONAL = {"cov_type": "conditional"}


@every_method
def test_differences_between_the_effects_are_no_noise(model, data):
    """Each treated cell gets an effect of its own, which only the robust errors see."""
    spread = data["treat"] * np.random.default_rng(0).normal(0, 100, len(data))
    one, other = (
        fit_model(model, d, **CONDITIONAL) for d in (data, data.assign(y=data.y + spread))
    )
    for call in (
        lambda res: res.aggregate(),
        lambda res: res.aggregate("overall", by="size"),
        lambda res: res.aggregate(
            "overall", weights=dict.fromkeys(data["first_treated"][data.treat > 0], 1)
        ),
        lambda res: res.project("size"),
    ):
        assert_allclose(call(one).bse, call(other).bse, rtol=1e-6)
    assert fit_model(model, data.assign(y=data["y"] + spread)).att_se > 2 * other.att_se


@pytest.mark.parametrize("more", [{}, {"cluster": "state"}, {"control": "notyet"}], ids=str)
@pytest.mark.parametrize("model", ["twfe", "ridge alone"])
def test_with_equal_effects_both_covariances_agree(model, more):
    """Every cluster has treated units and controls, which share its shocks.

    The working model centres each unit on its own untreated cells. So a little of those shocks
    passes for the units' own noise, which can only lengthen the interval.
    """
    rng, (unit, time) = np.random.default_rng(0), np.divmod(np.arange(6000), 5)
    data = datasets.simulate_panel(1200, 5).assign(state=unit // 4)
    shocks = rng.normal(size=(300, 5))[data["state"], time] * ("cluster" in more)
    data["y"] = rng.normal(size=(1200, 5)).cumsum(axis=1).ravel() + 2 * shocks
    data["treat"] = time >= np.array([2, 4, 5, 5])[unit % 4]
    robust, conditional = (fit_model(model, data, **more | kind) for kind in ({}, CONDITIONAL))
    assert conditional.att == robust.att
    ratios = conditional.aggregate().bse / robust.aggregate().bse
    assert ratios.between(0.9, 1.2 if "cluster" in more else 1.1).all()


def test_sales_that_double_in_three_unequal_cities_are_found():
    data = counts(40, 20, mean=1e4, lift=0).assign(treat=lambda d: (d.id < 3) & (d.time >= 15))
    data["y"] *= (1 + data["treat"]) * np.where(data["id"] == 0, 10, 1)
    options = {"effects": "multiplicative", "exposure": "population"} | CONDITIONAL
    with quiet():
        res = fimp("y ~ treat", data, method="ridge", **options)
    lower, upper = res.aggregate("overall", scale="percent").conf_int().iloc[0]
    assert 95 < lower < 100 < upper < 105
    assert "these treated units' own effects" in " ".join(str(res.summary()).split())


def test_saved_results_keep_their_errors(data):
    res = fit_model("ridge", data, cluster="state", **CONDITIONAL)
    assert_same(reopened(res), res)
    assert reopened(res).cov_type == "conditional"


@pytest.mark.parametrize("resample", ["bootstrap", "jackknife"])
def test_resampling_gives_the_populations_interval(resample, data):
    data, draws = data[data["id"] < 40], {"draws": 9} if resample == "bootstrap" else {}
    own, population = (
        getattr(fit_model("twfe", data, cov_type=kind), resample)(progress=False, **draws)
        for kind in ("conditional", "robust")
    )
    assert own.att_se == pytest.approx(population.att_se)

"""Intervals for functions of estimates."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorimpute import datasets

from ..helpers import fit_model

DATA = datasets.simulate_panel(40, 8, seed=2)
FIT = fit_model("twfe", DATA.assign(y=DATA["y"] + 30))
OVERALL = FIT.aggregate("overall")


@pytest.mark.parametrize("scale", ["level", "percent"])
def test_a_falling_function_swaps_the_limits(scale):
    effects = FIT.aggregate("cohort", scale=scale)
    falling = effects.transform(lambda b: 5 / (b + 9))
    assert_allclose(falling.conf_int(), 5 / (effects.conf_int()[[1, 0]] + 9))


@pytest.mark.parametrize("options", [{"alpha": 0.17}, {"uniform": True}])
def test_a_reciprocal_is_exact_at_any_level(options):
    effects = FIT.aggregate("cohort")
    falling = effects.transform(lambda b: 5 / (b + 9))
    assert_allclose(falling.conf_int(**options), 5 / (effects.conf_int(**options)[[1, 0]] + 9))


def test_tests_agree_with_the_interval():
    growth = OVERALL.transform(lambda b: {"growth": np.expm1(b.iloc[0] / 3)})
    assert_allclose(growth.conf_int(), np.expm1(OVERALL.conf_int() / 3))
    assert_allclose(growth.tvalues, OVERALL.tvalues)
    for limit in growth.conf_int().iloc[0]:
        assert growth.t_test(f"growth = {limit}").pvalue == pytest.approx(0.05)


def test_a_pole_or_an_edge_within_the_interval_leaves_it_unbounded():
    small = OVERALL.transform(lambda b: b - FIT.att + FIT.att_se)
    cost = small.transform(lambda b: 1 / b)
    assert cost.conf_int().iloc[0].tolist() == [-np.inf, np.inf]
    assert_allclose(cost.pvalues, small.pvalues, rtol=1e-6)
    logarithm = small.transform(lambda b: math.log(b.iloc[0]))
    assert_allclose(logarithm.conf_int().iloc[0], [-np.inf, np.log(small.conf_int().iloc[0, 1])])


def test_the_result_does_not_keep_the_function():
    spend = [10]
    cost = OVERALL.transform(lambda b: spend[0] / b)
    spend[0] = 99
    assert_allclose(cost.conf_int(), 10 / OVERALL.conf_int()[[1, 0]])


def test_a_maximum_has_the_interval_of_the_estimate_that_it_picks():
    effects = FIT.aggregate()
    peak = effects.transform(lambda b: b.max())
    assert_allclose(peak.conf_int().iloc[0], effects.conf_int().loc[effects.params.idxmax()])


def test_one_row_s_domain_costs_no_other_row_its_interval():
    effects = FIT.aggregate()
    floor = effects.params[0] - effects.bse[0]
    both = effects.transform(lambda b: [np.exp(b[1]), math.sqrt(b[0] - floor)]).conf_int()
    assert_allclose(both.iloc[0], np.exp(effects.conf_int().loc[1]))
    assert_allclose(both.iloc[1], [-np.inf, np.sqrt(effects.conf_int().loc[0].iloc[1] - floor)])

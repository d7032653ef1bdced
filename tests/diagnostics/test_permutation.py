"""The permutation test for a few treated units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorimpute import fimp

from ..helpers import fit_model, quiet, states


def placebo_effects(model, data):
    """Each control, treated in turn among the other controls."""
    controls = data[data["id"] > 1]
    laws = ((controls["id"] == j) & (controls["time"] > 9) for j in controls["id"].unique())
    return np.array([fit_model(model, controls.assign(treat=1 * law)).att for law in laws])


@pytest.mark.parametrize("model", ["twfe", "qld onestep", "pca covariate", "cce"])
def test_one_treated_unit_by_hand(model):
    data = states(1, 12)
    fit, placebos = fit_model(model, data), placebo_effects(model, data)
    # A placebo is compared with eleven controls, and the treated unit with twelve.
    larger = np.abs(placebos) / np.sqrt(1 + 1 / 11) >= abs(fit.att) / np.sqrt(1 + 1 / 12)
    assert fit.test_permutation().pvalue == (1 + larger.sum()) / 13
    lines = [line.get_ydata() for line in fit.plot_placebo_gaps().lines]
    drawn = sorted(np.mean(line[9:]) for line in lines if len(line) == 12)
    assert_allclose(drawn, sorted([fit.att, *placebos]))


def late_entry(data):
    return data[(data["id"] > 1) | (data["time"] >= 9)], {"missing": "keep"}


def small_region(data):
    return data.assign(region=data["id"] <= 2), {"absorb": "region:time"}


@pytest.mark.parametrize("design", [late_entry, small_region])
def test_the_pvalue_is_uniform(design):
    """A treated unit with fewer cells or fewer controls is noisier, but no more surprising."""
    data, options = design(states(1, 11))
    pvalues = []
    for seed in range(40):
        y = np.random.default_rng(seed).normal(size=len(data))
        with quiet():
            fit = fimp("y ~ treat", data.assign(y=y), method="twfe", **options)
        pvalues.append(fit.test_permutation().pvalue)
    # The mean of 40 uniform ranks among 12 is 0.54, with a standard deviation of 0.045.
    assert np.mean(pvalues) == pytest.approx(0.54, abs=0.11)


def test_a_large_effect_has_the_smallest_pvalue():
    data = states(2, 10)
    data["y"] += 100 * data["treat"]
    assert fit_model("twfe", data).test_permutation().pvalue == pytest.approx(1 / 66)

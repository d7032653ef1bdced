"""A placebo study with so few units that every assignment is fitted."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute.diagnostics.fake_policies import Adoption
from factorimpute.report.placebo_study import mean_and_error, quantile

from ..helpers import fit_model, quiet, states
from ..plain import fimp


def test_each_control_is_treated_once():
    data = states(1, 9)
    study = fit_model("twfe", data).placebo_study("twfe", progress=False)
    controls = data[data["id"] > 1]
    laws = ((controls["id"] == j) & (controls["time"] > 9) for j in range(2, 11))
    fits = [fit_model("twfe", controls.assign(treat=law)).aggregate("overall") for law in laws]
    expected = pd.concat([fit.to_frame() for fit in fits])[["estimate", "lower", "upper"]]
    assert_allclose(study.draws[list(expected)], expected)
    assert study.to_frame()["rmse"].item() == pytest.approx(
        (expected["estimate"] ** 2).mean() ** 0.5
    )
    assert "the 9 possible assignments" in str(study)
    assert "-0.0000" not in str(study)


def test_fewer_draws_than_assignments_are_drawn():
    study = fit_model("twfe", states(1, 9)).placebo_study("twfe", draws=4, progress=False)
    assert study.draws["weight"].tolist() == [0.25] * 4


def test_selection_weights_the_assignments():
    data = states(1, 9).assign(rank=lambda frame: frame["id"])
    study = fit_model("twfe", data).placebo_study("twfe", select_on="rank", progress=False)
    draws = study.draws
    assert draws["weight"].is_monotonic_increasing
    assert draws["weight"].sum() == pytest.approx(1)
    assert study.to_frame()["bias"].item() == pytest.approx(draws["weight"] @ draws["estimate"])


def test_the_listed_probabilities_are_those_of_the_draws():
    adoption = Adoption(4, 2, np.array([3, 5, 3]), np.array([0.5, 0.2, 0.3]), never=9)
    lean, rng, n = np.array([-1.5, 0, 0.5, 1]), np.random.default_rng(0), 20_000
    listed = {tuple(start): chance for _, start, chance in adoption.every(lean)}
    drawn = Counter(tuple(adoption.draw(lean, rng)) for _ in range(n))
    assert set(listed) == set(drawn)
    assert len(listed) == adoption.n_assignments
    assert sum(listed.values()) == pytest.approx(1)
    assert all(abs(drawn[key] - n * p) < 4 * np.sqrt(n * p) for key, p in listed.items())


def test_equal_weights_give_the_usual_statistics():
    values, weights = pd.Series(np.random.default_rng(0).normal(size=13)), pd.Series([0.3] * 13)
    fits = pd.DataFrame({"weight": weights, "case": values.index})
    assert mean_and_error(values, fits) == pytest.approx((values.mean(), values.sem()))
    assert quantile(values, weights, 0.8) == pytest.approx(values.quantile(0.8))


def test_fitting_the_same_assignments_again_adds_no_precision():
    with quiet():
        fit = fimp("y ~ treat", states(1, 8), method="twfe")
    once, thrice = (
        fit.placebo_study("twfe", select_on=["random"] * k, progress=False).to_frame()
        for k in (1, 3)
    )
    assert_allclose(thrice.filter(like="_se"), once.filter(like="_se"), atol=1e-12)

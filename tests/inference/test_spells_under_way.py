"""A spell that is under way in the first period has no event time."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorimpute import FactorImputationResults, datasets

from ..helpers import fit_model, quiet, reopened
from ..plain import fimp


def spells(later=True):
    """Without noise. The spells under way have the effect 10, and the others 1."""
    data = datasets.simulate_panel(200, seed=0)
    early = (data["id"] <= 40) & (data["time"] <= 3)
    late = data["id"].between(21, 100) & data["time"].between(7, 8) & later
    return data.assign(treat=early | late, y=np.sin(data["id"]) + data["time"] + 10 * early + late)


def test_it_counts_overall_but_not_by_event_time():
    fit = fit_model("twfe", spells(), carryover=0)
    for res in (fit, reopened(fit)):
        assert res.att == pytest.approx((120 * 10 + 160) / 280)
        assert_allclose(res.aggregate("cohort").params, [10, 1])
        assert_allclose(res.aggregate().params.loc[0:], [1, 1])
        assert_allclose(res.aggregate(window=(0, 1), balanced=True).params, [1, 1])
        assert_allclose(res.aggregate("overall", window=(0, 1)).params, [1])
        assert_allclose(res.project("0 + C(event_time)").params, [1, 1])
        assert_allclose(res.project("1", window=(0, 1)).params, [1])
        assert_allclose(res.project("1").params, [res.att])
    assert "are left out" in str(fit.aggregate().summary())
    observed, imputed = (line.get_ydata() for line in fit.plot_counterfactual().lines[:2])
    assert_allclose((observed - imputed)[-2:], [1, 1])


def test_spells_that_are_all_under_way_keep_their_event_study():
    event = fit_model("twfe", spells(later=False), carryover=0).aggregate()
    assert_allclose(event.params, [10, 10, 10])
    assert "dated from it" in str(event.summary())


def test_an_older_file_keeps_its_numbers():
    """This file of format 5 lacks a key, as those written before spells were left undated do."""
    loaded = FactorImputationResults.load(Path(__file__).parents[1] / "fixtures/format5-spells.zip")
    for res in (loaded, reopened(loaded)):
        assert_allclose(res.aggregate().params.loc[0:], [4, 4, 10])


def test_fects_event_study(reference):
    options = {"unit": "district_final", "time": "cycle", "missing": "keep", "carryover": 0}
    with quiet():
        formula = "general_sharetotal_A_all ~ cand_A_all"
        fit = fimp(formula, reference("reversals"), method="twfe", **options)
    assert fit.att == pytest.approx(0.127134458)
    assert_allclose(fit.aggregate().params.loc[1:2], [0.138196, 0.330920], atol=1e-6)


def test_bounds_bins_and_slopes_leave_it_out_and_say_so():
    data = spells()
    data["y"] += np.random.default_rng(0).normal(0, 0.01, len(data))
    fit = fit_model("twfe", data, carryover=0)
    for event_time in (0, None):
        bounds = fit.bounds(0, event_time=event_time, periods=2)
        assert "under way" in " ".join(str(bounds).split())
        assert_allclose(bounds.to_frame()[["lower", "upper"]], 1, atol=0.05)
    ax = fit.plot_heterogeneity("event_time", bins=2)
    assert_allclose(ax.dataLim.intervaly.max(), 1, atol=0.05)
    assert "are left out" in " ".join(str(fit.project("event_time")).split())
    assert "are left out" not in " ".join(str(fit.project("1")).split())
    chosen = fit.aggregate("overall", window=(0, 1), weights={1: 1, 7: 1})
    assert_allclose(chosen.params, 5.5, atol=0.05)

"""Held-out placebos, bounds and placebo studies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from factorimpute import InputError, datasets, proxy_event_study
from factorimpute.diagnostics.bounds import Path, relative, smooth

from ..helpers import MODELS, fit_model, quiet
from ..plain import fimp

FORMULA = "y ~ treat | w1 + w2"


def held_out(fit):
    return fit.aggregate("event", placebos="held_out")


@pytest.mark.parametrize(
    ("model", "options"),
    [(name, {}) for name in MODELS if "anticipation" not in MODELS[name][1] and name != "qld auto"]
    + [(name, {"control": "notyet", "missing": "keep"}) for name in ("qld", "ridge", "twfe")],
)
def test_a_dip_appears_at_its_full_size(model, options):
    data = datasets.simulate_panel(600, 10, slope=0.5, seed=0)
    data = data[(data.index % 7 > 0) | (data["time"] == data["first_treated"]) | (not options)]
    dipped = data.assign(y=data["y"] - 0.3 * (data["time"] == data["first_treated"] - 1))
    before, after = (
        held_out(fit_model(model, frame, **options)).params for frame in (data, dipped)
    )
    # Ridge learns its weights from the pre-periods, and a pooled factor is not linear in them.
    slack = 0.03 if "ridge" in model or (options and model == "qld") else 1e-8
    assert after[-1] - before[-1] == pytest.approx(-0.3, abs=slack)


def test_twfe_matches_a_regression_with_dummies_for_those_cells(data):
    fit, event = fit_model("twfe", data), data["time"] - data["first_treated"]
    rows = data.assign(cell=data["first_treated"].where(event == -2, 0))[data["treat"] == 0]
    dummies = smf.ols("y ~ C(id) + C(time) + C(cell)", rows).fit().params.filter(like="cell")
    sizes = rows["cell"].value_counts().sort_index().iloc[1:]
    assert held_out(fit).params[-2] == pytest.approx(np.average(dummies, weights=sizes))
    assert_allclose(held_out(fit).params.loc[0:], fit.aggregate().params.loc[0:])


def test_every_table_and_plot_names_its_placebos(fit):
    assert "fitted residuals" in str(fit.aggregate())
    assert "held out" in str(held_out(fit))
    assert "held out" in str(fit.summary(placebos="held_out"))
    assert "Held-out placebo" in held_out(fit).plot().get_legend_handles_labels()[1]
    margins = [
        fit.test_equivalence(0.5, placebos=kind).statistic for kind in ("fitted", "held_out")
    ]
    assert margins[0] > margins[1]


VALUES = np.array([0.1, -0.05, 0.0, 0.5, 0.8])
COVARIANCE = 0.01 * (np.eye(5) + 1) * np.outer(VALUES != 0, VALUES != 0)
WEIGHTS = np.array([0.5, 0.5])


def test_smoothness_bounds_match_diff_diff():
    """The figures are diff-diff 3.13's optimal fixed-length intervals."""
    path = Path.of(VALUES, COVARIANCE, WEIGHTS)
    assert_allclose(
        [smooth(path, m, 0.05) for m in (0, 0.02, 0.2)],
        [[0.3684, 1.1483], [0.3486, 1.1606], [-0.202, 1.5329]],
        atol=2e-3,
    )


def test_relative_bounds_match_statspai():
    """The figures are StatsPAI 1.40's hybrid intervals, whose critical value is simulated."""
    path = Path.of(VALUES, COVARIANCE, WEIGHTS)
    assert_allclose(
        [relative(path, m, 0.05) for m in (0.5, 1, 2)],
        [[0.272, 1.027], [0.017, 1.282], [-0.532, 1.832]],
        atol=0.015,
    )


@pytest.mark.parametrize(
    ("method", "m", "bias"),
    [(smooth, 0.1, [0.1, 0, 0, 0.1, 0.3]), (relative, 1, [-0.4, -0.3, 0, 0.3, 0.6])],
)
@pytest.mark.smoke
def test_bounds_cover_when_the_restriction_binds(method, m, bias):
    draws = stats.multivariate_normal(bias, COVARIANCE, allow_singular=True, seed=0).rvs(600)
    ends = np.array([method(Path.of(draw, COVARIANCE, WEIGHTS), m, 0.05) for draw in draws])
    assert np.mean((ends[:, 0] <= 0) & (ends[:, 1] >= 0)) >= 0.92


def test_bounds_of_a_fit():
    data = datasets.simulate_panel(cohorts=[8], seed=0)
    with quiet():
        fit, early = (fimp(FORMULA, data, n_factors=1, anticipation=k) for k in (0, 3))
    bounds, path = fit.bounds([0, 1, 2], event_time=1), early.aggregate().params
    assert bounds.estimate == pytest.approx(path[1] - path[-1])
    assert bounds.to_frame()["lower"].is_monotonic_decreasing
    around = fit.bounds(bounds.breakdown * np.array([0.98, 1.02]), event_time=1).to_frame()
    assert around["lower"].iloc[0] > 0 > around["lower"].iloc[1]
    assert "Breakdown" in str(bounds)
    assert bounds.plot().collections
    for options in ({"periods": 7}, {"event_time": 9}, {"restriction": "none"}, {"m": -1}):
        with pytest.raises(InputError):
            fit.bounds(**{"m": 1} | options)


def test_bounds_of_a_proxy_study():
    fit = proxy_event_study("y ~ policy | proxy", datasets.simulate_proxy(seed=0), window=(-4, 2))
    assert_allclose(
        fit.bounds(0).to_frame().iloc[0], fit.aggregate("overall").conf_int().iloc[0], atol=0.01
    )


def study(data, methods=("qld", "twfe"), **options):
    with quiet():
        fit = fimp(FORMULA, data, n_factors=1)
    return fit.placebo_study(methods, **{"draws": 40, "progress": False} | options)


def test_a_placebo_study_ranks_the_methods():
    factors = study(datasets.simulate_panel(seed=0)).to_frame()
    assert factors["rmse"]["qld"] < factors["rmse"]["twfe"] / 3
    assert factors["coverage"]["twfe"] < 0.5 < 0.85 < factors["coverage"]["qld"]
    parallel = study(
        datasets.simulate_panel(n_factors=0, seed=0), {"one": {"n_factors": 1}, "twfe": "twfe"}
    )
    assert parallel.to_frame()["rmse"].idxmin() == "twfe"
    assert parallel.plot().get_yticklabels()


@pytest.mark.parametrize("never_treated", [0.4, 0.03])
def test_a_placebo_study_never_reads_a_treated_outcome(never_treated):
    data = datasets.simulate_panel(300, 12, never_treated=never_treated, seed=0)
    other = data.assign(y=data["y"] + 9 * data["treat"] * data["w1"]).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(study(data, draws=6).to_frame(), study(other, draws=6).to_frame())


def test_a_placebo_study_counts_failures_and_refuses_small_panels(data):
    found = study(data, {"two": {"n_factors": 2}}, draws=4)
    assert found.to_frame()["failed"].tolist() == [4]
    assert "needs as many usable instruments" in " ".join(str(found).split())
    assert study(data, "ridge", draws=4, select_on="size").to_frame()["failed"].tolist() == [0]
    with pytest.raises(InputError, match="Too few untreated units"):
        study(data[data["id"] < 6])


def test_bounds_when_holding_out_leaves_an_early_cohort_nothing():
    data = datasets.simulate_panel(600, 12, cohorts=[3, 4, 8, 10], seed=0)
    with quiet():
        fit = fimp(FORMULA, data, method="ridge", control="notyet")
        late = fimp(FORMULA, data.query("~(first_treated < 5)"), method="ridge", control="notyet")
    assert fit.bounds(1).estimate == pytest.approx(late.bounds(1).estimate, abs=0.02)

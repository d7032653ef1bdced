"""A refit on some of the units is `fimp` on those units."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.sweep import design_of
from factorimpute import DroppedDataWarning, EstimationError, InputError, datasets
from factorimpute.inference.resampling import Refit

from ..helpers import quiet, unscaled
from ..plain import fimp


def refitted(fit, units):
    fitted = fit._fitted
    return fitted.refit(fitted.sample.map(lambda block: block.keep(block.units.isin(units))))


def assert_same_fit(refit, fit):
    ours, theirs = refit, fit._fitted
    assert ours.panel.names.periods.equals(theirs.panel.names.periods)
    assert ours.panel.names.baseline == theirs.panel.names.baseline
    assert (ours.panel.n_units, ours.panel.n_cells) == (fit.n_units, theirs.panel.n_cells)
    assert_allclose(ours.overall.values, fit.att, rtol=1e-5, atol=1e-7)
    assert_allclose(np.sqrt(ours.overall.covariance), fit.att_se, rtol=1e-4)


@settings(max_examples=30)
@given(st.integers(0, 299), st.sampled_from([0.3, 0.6, 0.9]), st.sampled_from([0, 0, 7]))
def test_a_refit_on_a_subset_is_the_fit_on_that_subset(number, share, min_pre):
    design, rng = design_of(0, number), np.random.default_rng(number)
    data, (formula, options) = design.sample(rng), design.call()
    # A refit keeps the slopes of individuals' covariates, whose noise is counted apart.
    formula, options = formula.replace(" + age", ""), options | {"min_pre": min_pre}
    units = np.flatnonzero(rng.random(len(design.start)) < share)
    subset = data[data["id"].isin(units)]
    assume(subset["time"].nunique() == data["time"].nunique())
    try:
        with quiet():
            whole, part = (fimp(formula, frame, **options) for frame in (data, subset))
    except (EstimationError, InputError):
        assume(False)
    # A refit keeps the fit's estimator, though its own units may have no gaps. And it cannot bring
    # back what the fit has left out.
    one, other = whole._fitted.sample, part._fitted.sample
    assume(one.design.masked == other.design.masked and one.switches_off == other.switches_off)
    assume(set(other.names.baseline) <= set(one.names.baseline))
    assume(other.design.n_periods <= one.design.n_periods)
    assert_same_fit(refitted(whole, units), part)


@pytest.fixture
def three_controls():
    data = datasets.simulate_panel(200, seed=0)
    never = data.loc[data["first_treated"].isna(), "id"].unique()
    return data[~data["id"].isin(never[3:])], never[0]


def test_periods_with_too_few_controls_go_and_the_variables_stay(three_controls):
    (data, first), options = three_controls, {"method": "twfe", "control": "notyet"}
    with quiet():
        whole = fimp("y ~ treat | w1 + w2", data, **options)
        part = fimp("y ~ treat | w1 + w2", data[data["id"] != first], **options)
    assert len(part._fitted.panel.names.periods) == 8
    assert_same_fit(refitted(whole, data["id"][data["id"] != first]), part)

    # The jackknife's refit, laid out as the whole fit's cells.
    fitted = whole._fitted
    rest = fitted.sample.map(lambda block: block.keep(block.units != first))
    deviation, _ = Refit.of(fitted, None).attempt(rest)
    change, _ = fitted.overall.target.changes(deviation[None], exact=True)
    assert whole.att + change.item() == pytest.approx(part.att)


def test_min_pre_chooses_the_units_and_asks_nothing_more_of_their_checks():
    data, options = datasets.simulate_panel(300, seed=0), {"method": "twfe", "min_pre": 5}
    with quiet():
        fit, earlier = (fimp("y ~ treat", data, anticipation=k, **options) for k in (0, 1))
    assert earlier.n_units < fit.n_units
    with quiet():
        same_units = fimp("y ~ treat", data, method="twfe", anticipation=1).aggregate()
    assert fit.test_anticipation().statistic == pytest.approx(same_units.tvalues[-1] ** 2)
    # The finite-sample factor counts the whole fit's controls, so the errors are taken without it.
    forecasts = fit.aggregate(placebos="forecast", horizon=1)
    pd.testing.assert_series_equal(*(unscaled(own).loc[-1] for own in (forecasts, same_units)))


def test_a_resample_that_loses_a_levels_only_control_is_refused_as_the_fit_would_be():
    data = datasets.simulate_panel(60, seed=0)
    never = data.loc[data["first_treated"].isna(), "id"].min()
    treated = data.loc[data["first_treated"].notna(), "id"].unique()[:5]
    data["kind"] = np.where(
        data["id"].isin([never, *treated]), "rare", np.where(data["id"] % 2, "a", "b")
    )
    with quiet():
        fit = fimp("y ~ treat | C(kind)", data, method="twfe")
        with pytest.raises(EstimationError, match="has a level"):
            fit.jackknife(progress=False)


def test_a_placebo_study_after_periods_were_cut():
    data = datasets.simulate_panel(200, seed=0)
    data = data[data["first_treated"].notna() | (data["time"] < 9)]
    with quiet():
        study = fimp("y ~ treat", data, method="twfe", missing="keep").placebo_study("twfe", 4)
    assert not study.to_frame()["failed"].any()


@pytest.mark.parametrize("method", ["twfe", "ridge"])
def test_a_covariate_that_the_baseline_slopes_absorb_is_left_out(method):
    data = datasets.simulate_panel(80, 8, seed=1).eval("trend = w1 * time")
    with pytest.warns(DroppedDataWarning, match="Left out 'trend' from the covariates"):
        res = fimp("y ~ treat + trend | w1", data, method=method)
    with quiet():
        assert_allclose(res.att, fimp("y ~ treat | w1", data, method=method).att)

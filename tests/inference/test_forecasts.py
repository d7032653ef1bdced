"""Forecast placebos, against fits that take treatment to start earlier."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from factorimpute import IdentificationWarning, InferenceWarning, InputError, compare, datasets
from factorimpute.factors.ridge.variance import RidgeFit

from ..helpers import (
    MODELS,
    fit_model,
    no_own_factors,
    quiet,
    reopened,
    results_of,
    states,
    unscaled,
    wide,
)
from ..plain import fimp

#: Ridge learns another penalty from fewer periods, so with instruments it is tested by itself.
EXACT = [name for name in MODELS if name not in ("ridge", "ridge everything", "qld auto")]


def panel(n_units=240, seed=1):
    data = datasets.simulate_panel(n_units, 14, cohorts=[5, 9, 12], slope=0.5, seed=seed)
    ids = data["id"]
    return data.assign(y=data["y"] + 40, state=ids % 60, size=1 + ids % 3, odd=ids % 2)


def with_gaps(data):
    return data[np.random.default_rng(0).random(len(data)) > 0.15]


def with_spells(data):
    since = data["time"] - data["first_treated"]
    return data.assign(treat=data["treat"] * ((since < 1) | (since > 6)))


def with_cell_weights(data):
    return data.assign(size=np.exp(np.random.default_rng(0).normal(size=len(data)) / 2))


DESIGNS = {
    "gaps": (with_gaps, {"missing": "keep"}),
    "later adopters": (lambda data: data, {"control": "notyet"}),
    "regions": (lambda data: data, {"absorb": "odd:time", "cluster": "state", "weights": "size"}),
    "spells": (with_spells, {"carryover": 1}),
    "cell weights": (with_cell_weights, {"weights": "size", "anticipation": 1}),
}


def block_of(effects, last, horizon):
    frame = effects.to_frame()
    if getattr(effects, "levels", effects)._source.variance.panel.design.pooled:
        # The finite-sample factor counts the whole fit's controls, and an earlier start has fewer.
        frame["unscaled"] = unscaled(effects)["std_error"]
    times = frame.index.get_level_values("event_time")
    return frame[(times > last - horizon) & (times <= last)]


def assert_as_earlier_fits(model, data, options, blocks=(1, 2), errors=1e-6, **shown):
    fit, onset = (
        fit_model(model, data, **options),
        (MODELS[model][1] | options).get("anticipation", 0),
    )
    with quiet():
        ours = fit.aggregate(placebos="forecast", horizon=3, **shown)
    pairs = [(block_of(ours, 99, 100 + onset), block_of(fit.aggregate(**shown), 99, 100 + onset))]
    for block in blocks:
        earlier = fit_model(model, data, **options | {"anticipation": onset + 3 * block})
        # Placebos test for the gap that ridge's effects allow for.
        earlier = results_of(
            earlier._fitted.grouped(
                dated=earlier._fitted.leaves_out_undated
            ).taking_the_model_as_true(),
            fit,
        )
        last = -1 - onset - 3 * (block - 1)
        pairs.append((block_of(ours, last, 3), block_of(earlier.aggregate(**shown), last, 3)))
    for one, other in pairs:
        assert len(one)
        assert one.index.equals(other.index)
        assert_allclose(one["estimate"], other["estimate"], atol=1e-7)
        exact = "unscaled" if "unscaled" in one and errors < 1e-3 else "std_error"
        assert_allclose(one[exact], other[exact], rtol=errors)
        assert_allclose(one["std_error"], other["std_error"], rtol=max(errors, 1e-3))


@no_own_factors
@pytest.mark.parametrize("model", EXACT)
def test_each_block_is_the_fit_with_an_earlier_start(model):
    data = panel(600)
    if model.startswith("cce"):  # A fit refuses the cohort that is too early for its averages.
        data = data[data["first_treated"] != 5].query("first_treated != 9")
    # Ridge keeps the controls' leverage of the whole fit, which is a little higher.
    assert_as_earlier_fits(model, data, {}, errors=0.01 if "ridge" in model else 1e-6)


@no_own_factors
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("model", ["twfe", "qld covariate", "pca projected", "ridge alone"])
@pytest.mark.many_cases
def test_with_any_design(model, design):
    change, options = DESIGNS[design]
    # Thin estimates learn their noise from all the untreated cells, and not only the earlier ones.
    assert_as_earlier_fits(model, change(panel(480)), options, (1,), errors=0.1)


@pytest.mark.parametrize(
    ("model", "options", "shown"),
    [
        ("cce", {}, {"component": "indirect"}),
        ("cce cohort slopes", {}, {"component": "direct"}),
        ("cce", {"cov_type": "published"}, {"covariate": "x"}),
        ("qld", {"cov_type": "published", "weighting": "published"}, {}),
        ("qld", {"cov_type": "naive"}, {"by": "odd"}),
        ("twfe", {}, {"scale": "percent"}),
    ],
)
def test_with_other_averages(model, options, shown):
    data = panel(900).query("first_treated != 5")
    assert_as_earlier_fits(model, data, options, (1,), **shown)


@pytest.mark.parametrize("model", ["twfe", "ridge alone"])
def test_without_never_treated_units(model):
    """An earlier start leaves the last periods without controls, so they have no forecast."""
    data = datasets.simulate_panel(300, 14, cohorts=[6, 8, 14], seed=0).dropna()
    ours = fit_model(model, data, control="notyet").aggregate(
        "cohort_time", placebos="forecast", horizon=3, window=(-3, -1)
    )
    earlier = fit_model(model, data, control="notyet", anticipation=3)
    theirs = earlier.aggregate("cohort_time", window=(-3, -1))
    assert_allclose(ours.params, theirs.params, atol=0.05 if "ridge" in model else 1e-9)
    assert ours.params.index.equals(theirs.params.index)


def test_in_a_survey():
    rng, cells = np.random.default_rng(0), panel(200)
    people = cells.loc[cells.index.repeat(rng.integers(2, 6, len(cells)))]
    people = people.assign(y=people["y"] + rng.normal(size=len(people)))
    assert_as_earlier_fits("twfe", people, {"panel": False}, errors=0.02)


@pytest.mark.parametrize("design", [None, "gaps", "later adopters"])
def test_ridge_keeps_its_penalty(design):
    change, options = DESIGNS.get(design, (lambda data: data, {}))
    data = change(panel())
    fit, earlier = (fit_model("ridge", data, **options, anticipation=k) for k in (0, 3))
    stage = fit._fitted.stage.with_penalty_of(fit._fitted.fit)
    same = fit_model("ridge", data, **options, anticipation=3, method=stage)
    ours = fit.aggregate(placebos="forecast", horizon=3).params.loc[-3:-1]
    assert_allclose(ours, same.aggregate().params.loc[-3:-1], atol=1e-9)
    assert not np.allclose(ours, earlier.aggregate().params.loc[-3:-1], atol=1e-6)


@no_own_factors
@settings(max_examples=8)
@given(st.sampled_from(["twfe", "qld", "pca", "cce", "ridge alone"]), st.integers(1, 4), st.data())
def test_a_forecast_has_not_seen_its_own_period_or_any_later(model, horizon, draw):
    data = datasets.simulate_panel(80, 14, cohorts=[13], slope=0.5, seed=0)
    event = draw.draw(st.integers(-2 * horizon, -1))
    bump = data["first_treated"].notna() & (data["time"] == 13 + event)
    options = {} if model == "cce" else {"control": "notyet"}
    before, after = (
        fit_model(model, frame, **options).aggregate(placebos="forecast", horizon=horizon).params
        for frame in (data, data.assign(y=data["y"] + bump))
    )
    end_of_block = event + (-1 - event) % horizon
    change = (after - before).loc[:end_of_block]
    assert_allclose(change, change.index == event, atol=1e-6)


def test_the_joint_covariance_by_hand():
    """With one cohort, TWFE's estimates are differences of two independent samples' means."""
    data = datasets.simulate_panel(300, 12, cohorts=[10], selection=0, seed=0)
    ours = fit_model("twfe", data).aggregate(placebos="forecast")
    y, treated = wide(data, "y"), wide(data, "treat")[:, -1] > 0
    errors = np.column_stack([y[:, t] - y[:, : t // 3 * 3].mean(axis=1) for t in range(3, 12)])
    sides = errors[treated], errors[~treated]
    assert list(ours.params.index) == list(range(-6, 3))
    assert_allclose(ours.params, sides[0].mean(axis=0) - sides[1].mean(axis=0))
    assert_allclose(ours.cov_params(), sum(np.cov(e.T) / len(e) for e in sides), atol=2e-4)


@pytest.mark.parametrize("n_controls", [8, 60])
def test_a_lone_units_covariance_by_hand(n_controls):
    """The thin rule gives a'Ωa for the weights a of any forecasts, whatever their origins."""
    fit = fit_model("twfe", states(1, n_controls))
    ours, noise = fit.aggregate(placebos="forecast"), fit._fitted.thin_rule.model
    weights = np.array(
        [np.eye(12)[t] - (np.arange(12) < t // 3 * 3) / (t // 3 * 3) for t in range(3, 12)]
    )
    treated, *controls = (noise.variances(block) for block in fit._fitted.panel.blocks())
    size = treated.sum() + np.concatenate(controls).sum() / n_controls**2
    expected = size * weights @ noise.covariance @ weights.T
    assert_allclose(ours.cov_params(), expected, atol=0.05 * expected.max())


@no_own_factors
@pytest.mark.parametrize("model", ["twfe", "ridge alone"])
@pytest.mark.many_cases
def test_the_jackknife_refits_every_origin(model):
    data = with_gaps(panel(24))
    options, shown = {"missing": "keep"}, {"placebos": "forecast", "horizon": 3, "window": (-3, 1)}
    refits = [
        fit_model(model, data[data["id"] != unit], **options).aggregate(**shown).params
        for unit in data["id"].unique()
    ]
    ours = fit_model(model, data, **options).jackknife(progress=False).aggregate(**shown)
    expected = pd.DataFrame(refits).std(ddof=0) * np.sqrt(23)
    last = -1 if "ridge" in model else 2  # Ridge's effects have an allowance for bias too.
    assert_allclose(ours.bse.loc[:last], expected.loc[:last], rtol=1e-6)


@pytest.mark.parametrize("kind", ["nonparametric", "multiplier"])
@pytest.mark.parametrize("model", ["qld", "twfe"])
def test_bootstraps(model, kind):
    fit, shown = (
        fit_model(model, panel().query("first_treated != 5")),
        {"placebos": "forecast", "horizon": 4},
    )
    resampled = fit.bootstrap(kind, draws=100 if kind == "nonparametric" else 1000, progress=False)
    ours = resampled.aggregate(**shown)
    assert_allclose(ours.bse.loc[0:], resampled.aggregate().bse.loc[0:])
    assert ours.cov_type == "bootstrap"
    assert_allclose(ours.params, fit.aggregate(**shown).params)
    assert_allclose(ours.bse.loc[-4:], fit.aggregate(**shown).bse.loc[-4:], rtol=0.25)


def test_a_balanced_windows_forecasts_are_of_the_units_seen_throughout():
    data, shown = with_gaps(panel()), {"window": (-3, 0), "balanced": True}
    ours = fit_model("twfe", data, missing="keep").aggregate(
        placebos="forecast", horizon=3, **shown
    )
    theirs = fit_model("twfe", data, missing="keep", anticipation=3).aggregate(**shown)
    assert ours.n_units.loc[:-1].nunique() == 1
    assert_allclose(ours.params.loc[:-1], theirs.params.loc[:-1])


def test_the_default_horizon():
    fit = fit_model("ridge", datasets.simulate_panel(60, 30, cohorts=[26], seed=0))
    for window, horizon in {None: 5, (-9, 2): 3, (-8, 11): 5}.items():
        ours = fit.aggregate(placebos="forecast", window=window)
        assert f"up to {horizon} periods ahead" in " ".join(str(ours).split())
        assert ours.params.equals(
            fit.aggregate(placebos="forecast", window=window, horizon=horizon).params
        )
    early = fit_model("ridge", datasets.simulate_panel(60, 30, cohorts=[8], seed=0))
    assert (
        early.aggregate(placebos="forecast").params.index[0] == -6
    )  # Half of seven periods, twice.


def test_a_window_changes_no_forecast():
    fit = fit_model("qld", panel())
    whole = fit.aggregate(placebos="forecast", horizon=2).to_frame()
    part = fit.aggregate(placebos="forecast", horizon=2, window=(-6, -4), binned=False).to_frame()
    assert_allclose(part, whole.loc[-6:-4])
    assert_allclose(reopened(fit).aggregate(placebos="forecast", horizon=2).to_frame(), whole)


def test_refusals_and_warnings():
    fit = fit_model("qld", panel())
    with pytest.raises(InputError, match="needs placebos='forecast'"):
        fit.aggregate(placebos="fitted", horizon=3)
    with pytest.raises(InputError, match="horizon must be an integer of 1 or more"):
        fit.aggregate(placebos="forecast", horizon=0)
    with pytest.raises(InputError, match="applies to aggregate"):
        fit.aggregate("overall", placebos="forecast")
    with pytest.raises(InputError, match="no smooth path"):
        fit.aggregate(placebos="forecast").transform(lambda b: b).smoothest_path()
    with pytest.warns(InferenceWarning, match="no forecast placebos.*shorter horizon"):
        assert fit.aggregate(placebos="forecast", horizon=10).params.index[0] == 0


def drifting(n_treated=200, n_controls=200, drift=0.1):
    rng, n_units = np.random.default_rng(0), n_treated + n_controls
    ever, time = (np.arange(n_units) < n_treated)[:, None], np.arange(24)
    y = np.cumsum(rng.normal(0, 0.3, (n_units, 24)), axis=1) + drift * ever * time
    index = pd.MultiIndex.from_product([range(n_units), time], names=["id", "time"])
    return pd.DataFrame({"y": y.ravel(), "treat": (ever & (time >= 18)).ravel()}, index)


@pytest.mark.defaults
def test_a_drift_shows_in_forecasts_and_ridges_plots():
    with quiet():
        fit = fimp("y ~ treat", drifting(), method="ridge")
    event = fit.aggregate(placebos="forecast")
    assert_allclose(event.params.loc[-12:], 0.1 * np.tile(np.arange(1, 7), 3), atol=0.2)
    assert fit.aggregate(placebos="held_out").params.loc[-12:-2].abs().max() < 0.1
    for ax in (fit.plot_outcomes(), fit.plot_counterfactual()):
        observed, imputed = (line.get_ydata() for line in ax.lines[:2])
        assert_allclose(observed[6:] - imputed[np.isfinite(imputed)], event.params)
        assert "forecasts run up to 6 periods" in ax.get_xlabel()
    gaps = fit.plot_placebo_gaps()
    (treated,) = (line.get_ydata() for line in gaps.lines if line.get_label().startswith("Treated"))
    assert_allclose(treated[np.isfinite(treated)], event.params)
    for ax, shift in ((event.plot(), 0), (fit.plot_outcomes(), 18), (gaps, 18)):
        (rules,) = (c for c in ax.collections if c.get_label() == "A forecast starts")
        assert sorted(s[0, 0] - shift for s in rules.get_segments()) == [-12.5, -6.5]
    (line,) = (own for own in event.plot(pretrend=True).lines if own.get_label() == "Pre-trend")
    assert np.diff(line.get_ydata()).mean() == pytest.approx(0.1, abs=0.03)


def test_the_other_checks_see_a_drift_or_say_that_they_cannot():
    with quiet():
        many, one = (fimp("y ~ treat", drifting(*n), method="ridge") for n in [(), (1, 39, 0.5)])
    flattered, fair = (
        many.test_equivalence(0.25, (-6, -2), kind) for kind in ("held_out", "forecast")
    )
    assert flattered.pvalue < 0.05 < fair.pvalue
    assert "does not rule out a drift" in flattered.verdict
    flattered, fair = (
        one.test_permutation("ratio", placebos=kind) for kind in ("held_out", "forecast")
    )
    assert flattered.pvalue < 0.05 < fair.pvalue
    assert "a drift can pass for an effect" in flattered.note
    with pytest.raises(InputError, match="denominator"):
        one.test_permutation(placebos="forecast")


def staggered(n_early, n_late):
    """Only the early cohort drifts. It has 10 pre-periods, and the late one 22."""
    data = drifting(n_early, n_late + 100).reset_index()
    start = np.select([data["id"] < n_early, data["id"] < n_early + n_late], [10, 22], 99)
    with quiet():
        return fimp("y ~ treat", data.assign(treat=data["time"] >= start), method="ridge")


def test_a_late_cohort_does_not_hide_the_others_drift():
    fit = staggered(200, 40)
    event = fit.aggregate(placebos="forecast")
    assert event.n_units[-1] == 240
    assert event.params[-1] > 0.5
    assert fit.test_equivalence(0.2, placebos="forecast").pvalue > 0.5
    with pytest.warns(InferenceWarning, match="nothing of 200 treated units.* 83%.*shorter"):
        test = fit.test_equivalence(0.5, (-11, -1), "forecast", horizon=11)
    assert "nothing of 200 treated units" in test.verdict


@pytest.mark.defaults
def test_units_without_a_forecast_are_counted_and_not_drawn():
    fit = staggered(20, 100)
    assert "nothing of 20 treated units" in " ".join(
        str(fit.aggregate(placebos="forecast")).split()
    )
    ax = fit.plot_outcomes()
    assert "20 units without any" in ax.get_xlabel()
    assert list(np.isfinite(ax.lines[1].get_ydata())) == [False] * 11 + [True] * 13
    # A cohort's own plot has a horizon that it can afford.
    ax = fit.plot_outcomes(cohort=10)
    assert "up to 5 periods" in ax.get_xlabel()
    assert np.isfinite(ax.lines[1].get_ydata()[5:]).all()
    assert (
        "MSPE" in fit.plot_placebo_gaps(cohort=10, mspe_limit=5).get_legend_handles_labels()[1][0]
    )


def test_the_ratio_needs_every_treated_units_forecast():
    fit = staggered(1, 1)
    assert "too few earlier" in fit.test_permutation("ratio", horizon=11).reason
    assert "effects reach 14 ahead" in fit.test_permutation("ratio", placebos="forecast").note


def test_a_baseline_from_a_forecast_period_is_named():
    with quiet():
        fit = fimp("y ~ treat | at(x, 15)", drifting(40, 40).eval("x = y"), method="twfe")
    shown = {"placebos": "forecast", "window": (-2, -1), "binned": False}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.aggregate(horizon=2, **shown)
    with pytest.warns(IdentificationWarning, match="forecast has seen that period"):
        fit.aggregate(horizon=3, **shown)


def test_the_test_of_no_drift_by_hand():
    """With one cohort, it compares the two sides' mean slopes before treatment."""
    data = drifting(drift=0.01).reset_index()
    slopes = np.polyfit(np.arange(18), wide(data, "y")[:, :18].T, 1)[0]
    expected = stats.ttest_ind(slopes[:200], slopes[200:], equal_var=False)
    ours = fit_model("pca", data, n_factors=0).test_pretrends("drift")
    assert ours.statistic == pytest.approx(expected.statistic**2, rel=1e-6)
    assert (
        "no room"
        in fit_model("twfe", data, observed_factors="trend").test_pretrends("drift").reason
    )


@pytest.mark.parametrize("method", ["ridge", "twfe"])
def test_every_method_warns_of_a_drift(method):
    with pytest.warns(IdentificationWarning, match="placebos (drift|reject)"):
        fit = fimp("y ~ treat", drifting(15, 15, 0.2), method=method)
    assert "No drift" in str(fit.summary())


@pytest.mark.parametrize("model", ["qld onestep", "pca", "ridge alone"])
@pytest.mark.parametrize("kind", ["forecast", "held_out", "fitted"])
def test_a_controls_gaps_are_those_of_a_fit_that_treats_it(model, kind):
    data = states(1, 7)
    controls = data[data["id"] > 1]
    fake = controls.assign(treat=1 * ((controls["id"] == 2) & (controls["time"] > 9)))
    expected = fit_model(model, fake).aggregate(placebos=kind).params.to_numpy()
    lines = [
        line.get_ydata() for line in fit_model(model, data).plot_placebo_gaps(placebos=kind).lines
    ]
    drawn = [own[np.isfinite(own)] for own in lines if len(own) > 2]
    assert any(np.allclose(own, expected) for own in drawn)


def test_tables_name_the_forecasts():
    fits = [fit_model(model, panel()) for model in ("twfe", "ridge")]
    for table in (
        fits[1].summary(placebos="forecast", horizon=2),
        compare(fits, placebos="forecast", horizon=2),
    ):
        assert "forecasts up to 2 periods ahead" in " ".join(str(table).split())


def test_the_average_over_a_window():
    event = fit_model("qld", panel()).aggregate(placebos="forecast", horizon=3, by="odd")
    ours = event.average((-3, -1))
    theirs = event.transform(lambda b: b.unstack().loc[:, -3:-1].mean(axis=1))
    assert list(ours.params.index) == [0, 1]
    assert_allclose(ours.to_frame(), theirs.to_frame(), rtol=1e-6)
    assert event.average((0, 2)).test_equal().df == 1
    binned = fit_model("qld", panel()).aggregate(window=(-2, 2))
    assert binned.average((0, 2)).params.item() == pytest.approx(binned.params.loc[0:2].mean())
    with pytest.raises(InputError, match="outside the end bins. Choose a window among -2, -1, 0"):
        binned.average((-3, -1))
    with pytest.raises(InputError, match=r"needs aggregate\('event'\)"):
        binned.average((0, 1)).average((0, 1))


@pytest.mark.parametrize(
    ("options", "estimate", "error"),
    [
        ({"method": "twfe"}, -3.33931513, 2.20858132),
        ({"method": "pca", "n_factors": 2}, 0.780686504, 0.950712778),
    ],
)
def test_fects_placebo_effect(reference, options, estimate, error):
    """fect 2.4.5, with placebo.period=c(-2, 0) and its jackknife."""
    with quiet():
        fit = fimp("turnout ~ policy_edr", reference("turnout"), unit="abb", time="year", **options)
        shown = {"placebos": "forecast", "horizon": 3, "window": (-3, -1), "binned": False}
        mean = fit.jackknife(progress=False).aggregate(**shown).average((-3, -1))
    assert mean.params.item() == pytest.approx(estimate, abs=1e-7)
    assert mean.bse.item() == pytest.approx(error, rel=1e-6)


def test_a_cohort_of_second_spells_has_its_own_plot():
    data = datasets.simulate_panel(80, 12, seed=0)
    data["treat"] = (data["id"] <= 30) & data["time"].isin([5, 10, 11])
    with quiet():
        ax = fimp("y ~ treat", data, method="ridge", carryover=0).plot_outcomes(cohort=10)
    assert "without any" not in ax.get_xlabel()
    assert np.isfinite(ax.lines[1].get_ydata()).sum() >= 3


def test_the_covariance_across_origins_has_no_arbitrary_sign(monkeypatch):
    def covariance():
        with quiet():
            res = fimp("y ~ treat | w1 + w2", panel(60), method="ridge", control="notyet")
            return res.aggregate(placebos="forecast").cov_params()

    def turned(fit, own=RidgeFit.bias):
        bias = own(fit)
        turn = np.linalg.svd(rng.normal(size=2 * bias.paths.shape[1:]))[0]
        return bias._replace(
            common=bias.common @ turn, own=bias.own @ turn, paths=bias.paths @ turn
        )

    plain, rng = covariance(), np.random.default_rng(0)
    monkeypatch.setattr(RidgeFit, "bias", turned)
    assert_allclose(covariance(), plain, atol=1e-10)

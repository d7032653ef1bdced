"""The call as users type it: what the fit decides, and what it then shows."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from factorimpute import FactorImputation, InputError, compare, datasets, fimp, plan_study

from .helpers import counts, daily, quiet, reopened, states

pytestmark = [pytest.mark.defaults, pytest.mark.filterwarnings("ignore::UserWarning")]

PANEL, FORMULA = datasets.simulate_panel(200, seed=0), "y ~ treat | w1 + w2"
SINCE = PANEL["time"] - PANEL["first_treated"]
DECIDED = ("method", "missing", "control", "carryover", "effects", "season", "cov_type")
USUAL = dict(zip(DECIDED, ("ridge", "keep", "never", None, "twoway", False, "robust"), strict=True))
#: Some data, and the decisions that differ from the usual ones.
STUDIES = {
    "plain": (PANEL, {}),
    "gaps": (PANEL.sample(frac=0.85, random_state=0), {}),
    "everyone adopts": (PANEL.dropna(subset="first_treated"), {"control": "notyet"}),
    "few never treated": (PANEL[SINCE.notna() | (PANEL["id"] < 30)], {"control": "notyet"}),
    "it ends": (PANEL.assign(treat=SINCE.between(0, 1)), {"carryover": 10}),
    "counts": (counts(80), {"effects": "multiplicative"}),
    "binary": (counts(80, mean=0.3).assign(y=lambda d: 1.0 * (d["y"] > 0)), {}),
    "one state": (states(1, 20), {"cov_type": "conditional"}),
    "days": (daily(20, 35), {"season": 7, "cov_type": "conditional"}),
}


def decisions(fit):
    return {name: fit.options[name] for name in DECIDED}


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.many_cases
def test_the_decisions_are_recorded_and_give_the_same_fit(study):
    data, expected = STUDIES[study]
    fit = fimp("y ~ treat", data)
    assert decisions(fit) == USUAL | expected
    again, loaded = fimp("y ~ treat", data, **fit.options), reopened(fit)
    assert again.options == loaded.options == fit.options
    assert str(again.summary()) == str(fit.summary())
    for other in (again, loaded):
        assert_allclose(other.aggregate().to_frame(), fit.aggregate().to_frame())
    assert len(str(fit.summary()).splitlines()) < 60
    above, below = fit.plot().axes
    assert fit.aggregate().params.loc[0:].between(*below.get_ylim()).all()
    assert "95% interval" in above.get_legend_handles_labels()[1]


@given(st.sampled_from(list(STUDIES)), st.floats(-50, 50), st.floats(0, 100))
def test_treated_outcomes_sway_no_decision(study, shift, noise):
    data, expected = STUDIES[study]
    moved = shift + noise * np.random.default_rng(0).normal(size=len(data))
    after_a_start = data.sort_values("time").groupby("id")["treat"].cummax()
    data = data.assign(y=data["y"] + moved * after_a_start)
    fit = fimp("y ~ treat", data)
    assert decisions(fit) == USUAL | expected
    assert fimp("y ~ treat", data, **fit.options).att == pytest.approx(fit.att)


@pytest.mark.parametrize(
    "option",
    [
        {"n_factors": "auto"},
        {"n_factors": 1},
        {"weighting": "published"},
        {"effects": "none"},
        {"cov_type": "published"},
        {"cov_type": "naive"},
    ],
    ids=str,
)
def test_an_option_of_qld_gives_qld(option):
    data = PANEL.iloc[1:]
    fit, named = (fimp(FORMULA, data, **option, **more) for more in ({}, {"method": "qld"}))
    assert (fit.options["method"], fit.att) == ("qld", named.att)
    assert fit.n_units == 200 - ("published" in option.values())
    assert fimp(FORMULA, data, **fit.options).att == pytest.approx(fit.att)
    if option.keys() <= {"weighting", "cov_type"}:
        assert FactorImputation.from_formula(FORMULA, data).fit(**option).att == fit.att


@pytest.mark.parametrize("study", ["plain", "few never treated", "everyone adopts", "it ends"])
def test_the_alternatives_are_the_direct_fits_and_stand_in_the_summary(study):
    data = STUDIES[study][0]
    fit = fimp(FORMULA, data)
    direct = {
        "QLD": fimp(FORMULA, data, method="qld"),
        "TWFE": fimp("y ~ treat", data, method="twfe"),
    }
    fits = fit.alternatives()
    direct[list(fits)[-1]] = fimp(FORMULA, data, method="cs")
    assert list(fits) == ["Ridge", *direct]
    for name, other in direct.items():
        assert_allclose(fits[name].aggregate().to_frame(), other.aggregate().to_frame())
        assert f"{other.att:.4f}" in str(fit.summary())
        assert f"{other.att:.4f}" in str(compare(fits, kind="overall", digits=4))


def test_a_percentage_is_shown_only_where_its_meaning_is_known():
    data = counts(80, mean=200)
    for formula, shown in (("y", True), ("np.log(y)", True), ("earnings", False)):
        fit = fimp(f"{formula} ~ treat", data.assign(earnings=np.log(data["y"])))
        assert ("in percent" in str(fit.summary())) == shown


@pytest.mark.parametrize("season", [2, 4, 7, 12])
def test_the_controls_show_a_cycle_that_the_calendar_does_not(season):
    data, rng = daily(40, 84), np.random.default_rng(0)
    data["y"] = rng.normal(size=(40, season))[data["id"], data["day"] % season]
    data["y"] += rng.normal(size=(40, 84)).cumsum(axis=1).ravel() / 2
    assert fimp("y ~ treat", data, time="day").options["season"] == season


def test_persistent_errors_and_one_strong_factor_are_no_cycle():
    data, rng = daily(30, 60), np.random.default_rng(0)
    for _ in range(12):
        common = rng.normal(0, 3, 30)[data["id"]] * rng.normal(size=60)[data["day"]]
        trends = rng.normal(size=(30, 60)).cumsum(axis=1).cumsum(axis=1).ravel() * rng.random()
        assert not fimp("y ~ treat", data.assign(y=common + trends), time="day").options["season"]


MONTHS = pd.date_range("2020-01-01", periods=36, freq="MS")


@pytest.mark.parametrize(
    ("periods", "season"),
    [
        (MONTHS, 12),
        (MONTHS.strftime("%b %Y"), 12),
        (100 * MONTHS.year + MONTHS.month, 12),
        (pd.period_range("2000Q1", periods=36, freq="Q"), 4),
        (pd.bdate_range("2024-01-01", periods=36), 5),
        (pd.date_range("2024-01-01", periods=36, freq="h"), 24),
        (pd.date_range("2024-01-01", periods=36, freq="W"), False),
        (np.arange(1980, 2016), False),
    ],
)
def test_the_calendars_cycle(periods, season):
    data = daily(12, 36).assign(y=np.random.default_rng(0).normal(size=12 * 36))
    assert fimp("y ~ treat", data.assign(time=periods[data["day"]])).options["season"] == season


def test_a_hidden_date_counts_in_the_overall_effect_alone():
    data = PANEL[(SINCE != 0) | (PANEL["id"] % 3 > 0)]
    fit = fimp("y ~ treat", data, method="twfe")
    dated = data[data["id"] % 3 > 0]
    by_hand = fit.resid[dated.index].groupby(SINCE).mean().loc[0:]
    assert_allclose(fit.aggregate().params.loc[0:], by_hand)
    assert_allclose(fit.project("0 + C(event_time)").params, by_hand)
    assert fit.att == pytest.approx(fit.resid[data["treat"] == 1].mean())


def test_effects_after_an_exit_are_out_of_sample():
    data = PANEL.assign(treat=SINCE.between(0, 1))
    lasting, ending = (fimp("y ~ treat", data, method="twfe", carryover=k) for k in (None, 0))
    stays_on = fimp("y ~ treat", PANEL, method="twfe").aggregate().params.loc[2:]
    for fit in (lasting, ending):
        assert_allclose(fit.aggregate("exit").params, stays_on)


def test_the_counterfactual_has_the_event_studys_forecasts():
    fit = fimp(FORMULA, PANEL)
    means = fit.counterfactual().groupby("event_time")["effect"].mean().dropna()
    assert_allclose(means, fit.aggregate().params)


def test_a_long_panel_has_the_nearest_forecasts_and_those_in_a_window():
    fit = fimp("y ~ treat", daily(12, 140))
    assert fit.aggregate().params.index[0] == -14
    assert fit.aggregate(window=(-40, 6), binned=False).params.index[0] == -40
    assert len(fit.plot_outcomes().lines[0].get_xdata()) == 21


def test_the_band_is_the_effects_interval():
    fit = fimp("y ~ treat", states(3, 20))
    ax, event = fit.plot_outcomes(), fit.aggregate().conf_int()
    (band,) = (own for own in ax.collections if own.get_label() == "95% interval")
    points = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    assert_allclose(points.max() - points.min(), event[1] - event[0])


def test_absent_zeros_are_refused_but_other_gaps_are_not():
    rng, data = np.random.default_rng(0), counts(80, 20, mean=2)
    amounts = data.assign(y=data["y"] * rng.lognormal(3, 0.5, len(data)))
    for frame in (data, amounts):
        with pytest.raises(InputError, match="lack the rows in which 'y' was zero"):
            fimp("y ~ treat", frame[frame["y"] > 0])
    with pytest.raises(InputError, match="was zero"):
        fimp("np.log(y) ~ treat", data[data["y"] > 0])
    households = data.assign(y=1 + rng.poisson(1, len(data))).sample(frac=0.95, random_state=0)
    assert fimp("y ~ treat", households).n_units == 80
    ratings = rng.integers(1, 6, len(data))
    for y in (data["y"], ratings, rng.lognormal(0, 1, len(data))):
        assert fimp("y ~ treat", data.assign(y=y).sample(frac=0.8, random_state=0)).n_units == 80
    with pytest.warns(UserWarning, match="logarithms of zero"), np.errstate(divide="ignore"):
        fimp("np.log(y) ~ treat", data)


def test_two_spellings_are_refused_unless_they_share_many_periods():
    data = PANEL.assign(id="u" + PANEL["id"].astype(str))
    split = data["id"].mask((data["id"] == "u1") & (data["time"] > 5), "U1")
    with pytest.raises(InputError, match="spelled in several ways"):
        fimp("y ~ treat", data.assign(id=split))
    distinct = data.assign(id=data["id"].replace("u2", "U1")).drop(index=[2, 13])
    assert fimp("y ~ treat", distinct).n_units == 200


def test_all_that_is_left_out_makes_one_warning():
    data = PANEL.assign(
        y=PANEL["y"].mask(PANEL["id"] == 1), treat=PANEL["treat"].mask(PANEL["id"] == 2, 1)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert fimp(FORMULA, data).n_units == 198
    assert len(caught) == 1


def test_a_plan_keeps_its_decisions_but_stays_in_levels():
    history = datasets.simulate_sales(14, 35, lift=0)
    call = {"treated": [1, 2], "periods": 7, "unit": "city", "time": "date", "progress": False}
    with quiet():
        plan = plan_study("sales", history, **call)
        in_percent = plan_study("sales", history, effects="multiplicative", **call)
    assert "effects='multiplicative', season=7" in " ".join(plan.notes)
    typical = history.loc[history["city"].isin([1, 2]), "sales"].mean()
    errors = [own.to_frame()["rmse"].item() for own in (plan, in_percent)]
    assert 100 * errors[0] / typical == pytest.approx(errors[1], rel=0.2)


def test_a_pickled_model_holds_no_unused_column():
    model = FactorImputation.from_formula(FORMULA, PANEL.assign(note="private"))
    assert b"private" not in pickle.dumps(model)


@pytest.mark.parametrize("study", ["plain", "gaps"])
@pytest.mark.parametrize("window", [(-1, 2), (-5, 1)])
def test_balancing_goes_by_the_cells_that_are_seen(study, window):
    fit = fimp("y ~ cohort(first_treated)", STUDIES[study][0])
    forecast, fitted = (
        fit.aggregate(window=window, balanced=True, placebos=kind).to_frame().loc[0:]
        for kind in (None, "fitted")
    )
    assert_allclose(forecast["estimate"], fitted["estimate"])


def test_a_model_keeps_the_data_that_it_read():
    data = PANEL.copy()
    model = FactorImputation.from_formula(FORMULA, data)
    data["y"] *= 100
    assert model.fit(weighting="efficient").att == fimp(FORMULA, PANEL, weighting="efficient").att


@pytest.mark.parametrize(("n_never", "control"), [(6, "notyet"), (20, "never")])
def test_the_papers_tests_say_which_controls_they_use(n_never, control):
    never = PANEL["id"][SINCE.isna()].unique()[:n_never]
    data = PANEL[SINCE.notna() | PANEL["id"].isin(never)]
    test = fimp(FORMULA, data).jtest()
    own = fimp(FORMULA, data, method="qld", control=control).jtest()
    assert_allclose(tuple(test), tuple(own))
    assert ("only the never-treated" if control == "never" else "same sample") in test.note

"""Plans, against the fits that they stand for, a textbook formula and a search by brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from factorimpute import (
    FactorImputeWarning,
    InferenceWarning,
    InputError,
    InputWarning,
    datasets,
    fimp,
    plan_study,
)
from factorimpute.datasets import long_frame
from factorimpute.planning.search import Constraints, SetErrors, best_set, rolling_errors

from ..helpers import counts, quiet

SALES = {"unit": "city", "time": "date", "effects": "multiplicative", "season": 7}


def plan(formula, data, **options):
    with quiet():
        return plan_study(formula, data, progress=False, **options)


def noise(n_units, n_periods, scales=1.0, seed=0):
    y = np.random.default_rng(seed).normal(size=(n_units, n_periods)) * np.reshape(scales, (-1, 1))
    return long_frame(y.shape, {"y": 20 + y})


def test_twfe_detects_what_the_textbook_says():
    frame = plan("y", noise(80, 40), n_treated=[2, 10], periods=4, method="twfe").to_frame()
    sizes = frame.index.get_level_values("n_treated").to_numpy()
    deviation = np.sqrt((1 / sizes + 1 / (80 - sizes)) * (1 / 4 + 1 / 40))
    assert_allclose(frame["mde"], stats.norm.ppf([0.975, 0.8]).sum() * deviation, rtol=0.1)
    assert (frame["mde_lower"] < frame["mde"]).all()
    assert (frame["mde"] < frame["mde_upper"]).all()
    assert_allclose(frame["share"], sizes / 80)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | w1", {"weights": "weight", "absorb": "region:time"}),
        ("y", {"effects": "multiplicative", "exposure": "population", "season": 3}),
        ("y | w1", {"effects": "multiplicative", "cov_type": "robust", "method": "twfe"}),
        ("np.log(y)", {"cluster": "state", "method": "pca", "n_factors": 0, "anticipation": 1}),
    ],
)
def test_a_backtest_finds_just_the_effects_that_fimp_would(formula, options):
    data = counts(24, 12, mean=500, lift=0).drop(columns="treat")
    if options.get("cov_type") == "robust":  # Unequal gains count as noise, so sizes must be close.
        data["y"] *= 500 / data.groupby("id")["y"].transform("mean") * (1 + data["id"] / 50)
    backtest = plan(formula, data, treated=[1, 4, 6], periods=2, **options).backtests.iloc[-2]
    data = data[data["time"] < backtest["start"] + 2]
    chosen = data[options.get("cluster", "id")].isin([1, 4, 6])
    data = data.assign(treat=chosen & (data["time"] >= backtest["start"]))
    effect = -backtest["lower"] * data["treat"]
    assert np.isfinite(effect).all()
    outcome, _, rest = formula.partition(" ")
    data["y"] = data.eval("y" if outcome == "y" else "log(y)")
    data["y"] += effect * (data["y"] / 100 if "effects" in options else 1)
    options = {"method": "ridge", "cov_type": "conditional"} | options
    with quiet():
        res = fimp(f"y ~ treat {rest.replace('~', '+')}", data, **options)
    assert res.aggregate("overall").pvalues.item() == pytest.approx(0.05, rel=1e-5)


def test_a_longer_history_harms_twfe_if_the_noise_is_a_random_walk():
    data = noise(200, 24)
    data["y"] = data.groupby("id")["y"].cumsum()
    first = plan("y", data, treated=[1], periods=3, method="twfe").backtests.query("start == 12")

    def variance(start):  # Of the mean after less the mean before, in each step's weight.
        return np.sum((np.arange(start + 1) / start) ** 2) + np.sum((np.arange(3) / 3) ** 2)

    assert_allclose(first["scale"], np.sqrt(variance(24) / variance(12)), rtol=0.03)


def test_the_printed_call_runs_and_the_power_agrees_with_the_table():
    data = datasets.simulate_sales(12, 35)
    made = plan("sales", data.query("date < '2025-02-02'"), treated=[1, 2], periods=7, **SALES)
    call = next(note for note in made.notes if "fimp(" in note).partition("and run ")[2][:-1]
    with quiet():
        res = eval(call, {"fimp": fimp, "data": data.assign(treat=data["ads"])})
    assert res.cov_type == "conditional"
    assert made.power(made.to_frame()["mde"].item()).item() == pytest.approx(0.8)
    assert made.power(1000).item() == 16 / 17
    assert made.plot().get_ylabel() == "Detectable effect on sales, in percent"
    assert (
        len(made.plot_backtests().lines[0].get_ydata()) == (made.backtests["sets"] == "given").sum()
    )


def test_a_search_finds_quiet_units_and_is_scored_on_what_it_has_not_seen():
    """Units 1 to 3 are quiet until the last window, in which they are the noisiest."""
    data, options = noise(15, 30, [0.1] * 3 + [1] * 12), {"n_treated": 3, "periods": 3}
    quiet_ones = plan("y", data, choose="best", method="twfe", **options)
    assert quiet_ones.to_frame()["units"].item() == [1, 2, 3]
    # What is left is mostly the noise of the twelve controls, over three periods.
    assert quiet_ones.to_frame()["rmse"].item() < 1.5 * np.sqrt((1 / 3 + 1 / 30) / 12)
    data["y"] += 30 * ((data["id"] <= 3) & (data["time"] > 27))
    later = plan("y", data, choose="best", method="twfe", **options)
    last = later.backtests.query("sets == 'best'").iloc[-1]
    assert last["units"] == [1, 2, 3]
    assert last["error"] == pytest.approx(30, abs=1)
    assert later.to_frame()["units"].item() != [1, 2, 3]


def test_constraints_hold_and_neither_row_order_nor_workers_matter():
    data = datasets.simulate_sales(14, 21, lift=0)
    options = SALES | {"n_treated": 3, "periods": 2, "choose": "best", "season": None}
    options |= {"include": [5], "exclude": [1, 2], "share": (0.25, 0.3)}
    frame = plan("sales", data, **options).to_frame()
    units = frame["units"].item()
    assert 5 in units
    assert not {1, 2} & set(units)
    share = data["sales"][data["city"].isin(units)].sum() / data["sales"].sum()
    assert 0.25 <= share <= 0.3
    assert frame["share"].item() == pytest.approx(share)
    with pytest.importorskip("joblib").parallel_config(backend="threading"):
        again = plan("sales", data.sample(frac=1, random_state=0), n_jobs=2, **options)
    pd.testing.assert_frame_equal(again.to_frame(), frame)


def test_swaps_reach_the_best_of_all_sets():
    rng = np.random.default_rng(0)
    errors = SetErrors(rng.uniform(1, 3, 10), rng.normal(size=(10, 6)))
    covariance = errors.root @ errors.root.T
    covariance = (covariance + np.diag(np.diag(covariance))) / 2

    def variance(chosen):
        size = errors.sizes[list(chosen)].sum()
        return (
            covariance[np.ix_(chosen, chosen)].sum()
            * (1 / size + 1 / (errors.sizes.sum() - size)) ** 2
        )

    found = best_set(
        errors, np.ones(10), Constraints(np.zeros(0, int), np.arange(10), None), 3, rng
    )
    assert tuple(found) == min(itertools.combinations(range(10), 3), key=variance)


def test_rolling_errors_by_hand():
    paths = np.arange(8.0)[None] ** 2
    errors = rolling_errors(paths, np.array([0.75, 0.25]), 2)
    by_hand = [
        paths[0, t : t + 2].mean() - paths[0, [t - 1, t - 2]] @ [0.75, 0.25] for t in range(2, 7)
    ]
    assert_allclose(errors[0], by_hand)


def test_few_windows_and_false_alarms_are_named():
    data = noise(20, 40)
    data["y"] += (data["id"] == 1) * data["time"] / 2
    options = {"treated": [1], "method": "twfe", "progress": False}
    with pytest.warns(InferenceWarning, match="found an effect where there was none in 100%"):
        plan_study("y", data, periods=2, **options)
    with pytest.warns(InferenceWarning, match="span only 1.3 independent windows"):
        plan_study("y", noise(20, 40), periods=15, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": 10}, "history of at least 23, or a study of at most 8 periods"),
        ({"n_treated": 8}, "From 1 to 7 would work"),
        ({"n_treated": None, "treated": [1, 99]}, "treated names 99"),
        ({"treated": [1]}, "either n_treated"),
        ({"choose": "best", "include": [1, 2, 3]}, "3 must be"),
        ({"choose": "best", "include": [1], "exclude": [1]}, "in both"),
        ({"choose": "best", "share": (0.5, 0.9)}, "hold from 1.% to 1.% of the outcome"),
        ({"choose": "best", "share": 0.2}, "a lower and an upper limit"),
        ({"power": 80}, "as 0.8 does"),
        ({"periods": [2.5]}, "must be an integer"),
        ({"control": "last"}, "single cohort"),
    ],
)
def test_refusals_say_what_would_work(options, message):
    with pytest.raises(InputError, match=message):
        plan("y", noise(12, 20), **{"n_treated": 2, "periods": 2} | options)


def test_an_unknown_keyword_is_a_type_error():
    with pytest.raises(TypeError, match="seasons"):
        plan("y", noise(12, 20), n_treated=2, periods=2, seasons=7)


def test_the_default_factor_count_runs_with_few_controls():
    data = datasets.simulate_panel(24, 14, effect=0, seed=0)
    assert plan("y | w1 + w2", data, method="qld", treated=[1], periods=4).backtests["error"].any()


def test_units_that_have_stopped_or_hold_only_zeros_are_not_chosen():
    data = noise(12, 20, scales=[1, 1, 0.01, *[1] * 9]).query("id != 3 or time <= 14")
    data["y"] *= data["id"] != 4
    call = {"periods": 4, "missing": "keep", "method": "twfe", "progress": False}
    with quiet(), pytest.warns(InputWarning, match="no row for 3"):
        chosen = plan_study("y", data, n_treated=2, choose="best", **call).to_frame()["units"]
    assert not {3, 4} & {*chosen.iloc[0]}
    with pytest.raises(InputError, match="no row for 3"):
        plan_study("y", data, treated=[2, 3], **call)


def test_a_history_must_not_know_the_treatment_or_the_future():
    data = noise(12, 20).eval("ads = 1 * (id == 1) * (time > 17)")
    call = {"treated": [2], "periods": 5, "method": "twfe", "power": 0.99, "progress": False}
    with pytest.warns(FactorImputeWarning) as said:
        assert plan_study("y ~ ads", data, **call).power(1e6).item() == 12 / 13
    assert {"'ads' is", "So few b"} <= {str(warning.message)[:8] for warning in said}
    with pytest.raises(InputError, match="would know their own outcomes"):
        plan_study("y | at(x, 20)", data.eval("x = y"), **call)


def test_a_backtest_takes_the_mean_weights_of_its_own_periods():
    data = noise(12, 12).eval("v = 1 + id % 3 * time ** 2")
    first = (
        plan("y", data, treated=[2], periods=3, weights="v")
        .backtests.query("sets == 'given'")
        .iloc[0]
    )
    early = data.query("time <= 9").eval("treat = (id == 2) & (time > 6)")
    with quiet():
        assert first["error"] == pytest.approx(
            fimp("y ~ treat", early, method="ridge", weights="v").att
        )

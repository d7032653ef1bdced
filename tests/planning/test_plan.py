"""Plans, against the fits that they stand for, a textbook formula and a search by brute force."""

import itertools
from functools import partial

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
from factorimpute.planning import api
from factorimpute.planning.constraints import Constraints
from factorimpute.planning.power import PowerCurve
from factorimpute.planning.search import SetErrors, best_sets, random_sets, rolling_errors

from ..helpers import counts, quiet

SALES = {"unit": "city", "time": "date", "effects": "multiplicative", "season": 7}


@pytest.fixture
def brief(monkeypatch):
    """Three windows and one fit of random sets, for tests that are not about their number."""
    monkeypatch.setattr(api, "_WINDOWS", dict.fromkeys(api._WINDOWS, 3))
    monkeypatch.setattr(api, "_MOST_FITS", dict.fromkeys(api._WINDOWS, 1))


def plan(formula, data, **options):
    with quiet():
        return plan_study(formula, data, progress=False, **options)


def noise(n_units, n_periods, scales=1.0, seed=0):
    y = np.random.default_rng(seed).normal(size=(n_units, n_periods)) * np.reshape(scales, (-1, 1))
    return long_frame(y.shape, {"y": 20 + y})


def test_twfe_detects_what_the_textbook_says():
    options = {"method": "twfe", "cov_type": "conditional"}  # The textbook knows the variance.
    frame = plan("y", noise(80, 40), n_treated=[2, 10], periods=4, **options).to_frame()
    sizes = frame.index.get_level_values("n_treated").to_numpy()
    deviation = np.sqrt((1 / sizes + 1 / (80 - sizes)) * (1 / 4 + 1 / 40))
    # The second half of the history holds five windows.
    assert_allclose(
        frame["mde"], (stats.norm.ppf(0.975) + stats.t.ppf(0.8, 4)) * deviation, rtol=0.1
    )
    assert_allclose(frame["total"], frame["mde"] * sizes * 4)
    assert (frame["mde_lower"] < frame["mde"]).all()
    assert (frame["mde"] < frame["mde_upper"]).all()
    assert_allclose(frame["share"], sizes / 80)


@pytest.mark.parametrize("n_windows", [3, 5, 12])
def test_the_promise_holds_on_average_over_histories(n_windows):
    """Each window is tried three times over, as overlapping ones are. The true power is known."""
    errors = np.random.default_rng(0).normal(size=(400, n_windows)).repeat(3, axis=1)
    curves = [PowerCurve(1.96 + np.outer(own, [-1, 1]), n_windows - 1, 1) for own in errors]
    powers = stats.norm.cdf([curve.detectable(0.8) - 1.96 for curve in curves])
    # The rule errs towards caution here, since a real interval's length is uncertain too.
    assert 0.8 <= powers.mean() <= 0.88


@pytest.mark.parametrize(("latest", "factor"), [(3, 1.5), (1, 1), (np.inf, 1)])
def test_the_promise_heeds_noise_that_has_lately_grown(latest, factor):
    reaches = np.array([2.0] * 6 + [latest] * 2)
    backtests = pd.DataFrame({"needed": reaches - 1, "mirrored": reaches + 1, "start": range(8)})
    curve = PowerCurve.of(backtests.assign(periods=2, chance_of_nothing=0))
    assert_allclose(curve.thresholds[0], [factor, 3 * factor])
    assert_allclose(curve.thresholds[-1], [latest - 1, latest + 1])  # Its noise counts once.
    assert curve.df == 3.5


def test_no_window_is_scaled_past_the_latest_noise():
    reaches = np.array([1.0, 1, 1, 2, 4, 6, 4, 4])
    backtests = pd.DataFrame({"needed": reaches, "mirrored": reaches, "start": range(8)})
    curve = PowerCurve.of(backtests.assign(periods=2, chance_of_nothing=0))
    assert_allclose(curve.thresholds[:, 0], [4, 4, 4, 4, 4, 6, 4, 4])


def test_power_rises_with_the_effect_and_inverts_the_detectable_one():
    rng = np.random.default_rng(0)
    for _ in range(30):
        thresholds = rng.lognormal(size=(rng.integers(3, 30), 2))
        curve, power = PowerCurve(thresholds, rng.uniform(1, 9), 1), rng.uniform(0.5, 0.99)
        assert curve.power(curve.detectable(power), power) == pytest.approx(power)
        assert (np.diff([curve.power(effect, power) for effect in range(9)]) >= 0).all()
        thresholds[: len(thresholds) // 3 + 1] = np.inf
        assert curve.detectable(0.8) == np.inf


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | w1", {"weights": "weight", "absorb": "region:time"}),
        ("y", {"effects": "multiplicative", "exposure": "population", "season": 3}),
        ("y | w1", {"effects": "multiplicative", "cov_type": "robust", "method": "twfe"}),
        ("np.log(y)", {"cluster": "state", "method": "pca", "n_factors": 0, "anticipation": 1}),
        ("y", {"effects": "multiplicative", "alternative": "less"}),
        ("y", {"method": "twfe", "alternative": "greater", "treated": [*range(1, 11)]}),
    ],
)
def test_a_backtest_is_the_study_that_fimp_runs(formula, options, brief):
    """It has fimp's estimate and interval, and the effect that it needs is just significant."""
    data, options = counts(24, 12, mean=500, lift=0).drop(columns="treat"), dict(options)
    if options.get("cov_type") == "robust":  # Unequal gains count as noise, so sizes must be close.
        data["y"] *= 500 / data.groupby("id")["y"].transform("mean") * (1 + data["id"] / 50)
    treated, side = options.pop("treated", [1, 4, 6]), options.pop("alternative", "two-sided")
    made = plan(formula, data, treated=treated, periods=2, alternative=side, **options)
    backtest = made.backtests.iloc[-2]
    data = data[data["time"] < backtest["start"] + 2]
    chosen = data[options.get("cluster", "id")].isin(treated)
    data = data.assign(treat=chosen & (data["time"] >= backtest["start"]))
    outcome, _, rest = formula.partition(" ")
    y = data.eval("y" if outcome == "y" else "log(y)")
    refit = partial(fimp, f"y ~ treat {rest.replace('~', '+')}", **options)
    tails, in_percent = 0.05 if side == "two-sided" else 0.1, "effects" in options
    effect = backtest["needed"] * data["treat"] * (-1 if side == "less" else 1)
    with quiet():
        null = refit(data.assign(y=y))
        found = null.aggregate("overall", scale="percent" if in_percent else "level").to_frame(
            tails
        )
        if null.options["effects"] == "multiplicative":  # The effect is a lift, on either scale.
            imputed = null.aggregate("overall", scale="percent").imputed.item()
            effect *= y / (100 if in_percent else imputed)
        res = refit(data.assign(y=y + effect))
    ours = backtest[["error", "lower", "upper"]].to_numpy(float)
    assert_allclose(ours, found[["estimate", "lower", "upper"]].iloc[0], rtol=1e-5)
    assert res.aggregate("overall").pvalues.item() == pytest.approx(tails, rel=1e-5)


@pytest.mark.parametrize("options", [{"effects": "multiplicative"}, {"method": "twfe"}])
def test_cells_and_their_difference_are_what_the_readout_finds(options, brief):
    data = counts(16, 12, mean=500, lift=0).drop(columns="treat")
    made = plan("y", data, treated=[[5, 6], [1, 2]], cells=2, periods=2, cost=3, **options)
    frame = made.to_frame()
    assert frame["units"].to_dict() == {(2, 2, 1): [5, 6], (2, 2, 2): [1, 2]}
    assert_allclose(made.differences["budget"], 3 * made.differences["total"])
    assert made.plot().get_legend_handles_labels()[1][:2] == ["2 units, cell 1", "2 units, cell 2"]
    assert "in cell 1" in made.plot_backtests(cell=1).get_xlabel()
    last = made.backtests.query("sets == 'given' and start == 10").set_index(["cell", "difference"])
    data["cell"] = 1 + (data["id"] < 5)
    data["treat"] = data["id"].isin([1, 2, 5, 6]) & (data["time"] >= 10)
    step = data["treat"] * (data["cell"] == 2) * (data["y"] / 100 if "effects" in options else 1)
    measure = "lift" if "effects" in options else "effect"
    for label, is_difference in ((2, False), ("2 - 1", True)):
        lifted = data.assign(y=data["y"] + last.loc[(2, is_difference), "needed"] * step)
        with quiet():
            read = fimp("y ~ treat", lifted, **options).readout(by="cell").to_frame()
        assert read.loc[(label, measure), "lower"] == pytest.approx(0, abs=1e-5)


def test_totals_and_budgets_agree_on_either_scale(brief):
    """The search's earlier winners are of other sizes than its last one."""
    data = datasets.simulate_sales(14, 35, lift=0)
    call = {"n_treated": 2, "periods": 7, "choose": "best", "unit": "city", "time": "date"}
    made = plan("sales", data, cost=0.4, **call)
    in_levels, in_percent = made.to_frame(), plan("sales", data, **call | SALES).to_frame()
    assert made.backtests.query("sets == 'best'")["units"].map(tuple).nunique() > 1
    recent = data[data["city"].isin(in_percent["units"].item())].groupby("date")["sales"].sum()[-8:]
    assert_allclose(in_percent["total"], in_percent["mde"] / 100 * 7 * recent.mean())
    assert_allclose(in_levels["total"], in_percent["total"], rtol=0.1)  # The level is in doubt too.
    assert_allclose(in_levels["budget"], 0.4 * 14 * in_levels["mde"])
    assert "budget" not in in_percent


def test_a_logarithm_has_no_total(brief):
    call = {"treated": [1], "periods": 2, "method": "twfe"}
    made = plan("np.log(y)", noise(12, 20), **call)
    assert made.to_frame()["total"].isna().all()
    assert "Total" not in made.parts[0].header
    with pytest.raises(InputError, match="A budget needs a total"):
        plan("np.log(y)", noise(12, 20), cost=1, **call)


def test_no_lift_is_promised_where_studies_would_often_see_no_event(brief):
    y = 1.0 * np.random.default_rng(0).poisson(5, (12, 40))
    y[0] = np.isin(np.arange(40), [22, 28, 37])
    call = {"treated": [1], "periods": 8, "method": "twfe", "effects": "multiplicative"}
    with quiet(), pytest.warns(InferenceWarning, match="no effect would be found in 80%"):
        made = plan_study("y", long_frame(y.shape, {"y": y}), cost=1, progress=False, **call)
    assert np.isinf(made.to_frame()[["mde", "total", "budget"]]).all(axis=None)
    assert made.power(1e6).item() == pytest.approx(1 - (37 / 40) ** 8)


def test_a_longer_history_harms_twfe_if_the_noise_is_a_random_walk(brief):
    data = noise(200, 24)
    data["y"] = data.groupby("id")["y"].cumsum()
    first = plan("y", data, treated=[1], periods=3, method="twfe").backtests.query("start == 12")

    def variance(start):  # Of the mean after less the mean before, in each step's weight.
        return np.sum((np.arange(start + 1) / start) ** 2) + np.sum((np.arange(3) / 3) ** 2)

    assert_allclose(first["scale"], np.sqrt(variance(24) / variance(12)), rtol=0.03)


def test_the_printed_call_runs_and_the_power_agrees_with_the_table(brief):
    data = datasets.simulate_sales(12, 35)
    made = plan("sales", data.query("date < '2025-02-02'"), treated=[1, 2], periods=7, **SALES)
    call = next(note for note in made.notes if "fimp(" in note).partition("and run ")[2][:-1]
    with quiet():
        res = eval(call, {"fimp": fimp, "data": data.assign(treat=data["ads"])})
    reading = next(note for note in made.notes if ".readout(" in note).partition("with ")[2][:-1]
    assert "lift" in eval(f"res{reading}").verdict
    assert res.cov_type == "conditional"
    assert made.power(made.to_frame()["mde"].item()).item() == pytest.approx(0.8)
    assert made.power(1000).item() < 0.85  # Three backtests can show no more.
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


def test_constraints_hold_and_neither_row_order_nor_workers_matter(brief):
    data = datasets.simulate_sales(14, 21, lift=0)
    options = SALES | {"n_treated": 3, "periods": 2, "choose": "best", "season": None}
    options |= {"include": [5], "exclude": [1, 2], "share": (0.25, 0.3)}
    made = plan("sales", data, **options)
    frame = made.to_frame()
    for units in [*made.backtests.query("sets == 'random'")["units"], frame["units"].item()]:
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

    anyone = Constraints(np.zeros(0, int), np.arange(10), None)
    found = best_sets(errors.with_each, np.ones(10), anyone, (1, 3), rng)[0]
    assert tuple(found) == min(itertools.combinations(range(10), 3), key=variance)


def test_cells_are_disjoint_and_obey_the_constraints():
    rng = np.random.default_rng(0)
    for _ in range(20):
        n_cells, size, n_included = rng.integers([1, 2, 0], [4, 5, 3])
        errors = SetErrors(rng.uniform(1, 3, 40), rng.normal(size=(40, 6)))
        shares, order = errors.sizes / errors.sizes.sum(), rng.permutation(40)
        limits = (size / 45, size / 35) if rng.random() < 0.5 else None
        allowed = Constraints(order[:n_included], order[5:], limits)
        for sets in (
            best_sets(errors.with_each, shares, allowed, (n_cells, size), rng),
            random_sets(shares, allowed, (n_cells, size), rng),
        ):
            assert len(np.unique(sets)) == n_cells * size
            assert {*allowed.included} <= {*sets.ravel()} <= {*allowed.included, *allowed.free}
            assert size == 2 or not allowed.missed_by(shares[sets].sum(axis=1)).any()


def test_random_cells_have_one_figure_and_a_harder_difference(brief, monkeypatch):
    monkeypatch.setitem(api._MOST_FITS, "random", 6)
    made = plan("y", noise(90, 20), n_treated=2, cells=3, periods=2, method="twfe")
    assert made.to_frame()["mde"].nunique() == 1
    assert made.differences.index.get_level_values("cell").tolist() == [2, 3]
    assert_allclose(made.differences["mde"] / made.to_frame()["mde"].iloc[0], np.sqrt(2), rtol=0.25)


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
        ({"choose": "best", "share": (0.5, 0.9)}, "nearest set holds 1.% of the outcome"),
        ({"choose": "best", "share": 0.2}, "a lower and an upper limit"),
        ({"cells": 4}, "No 4 cells of 2 each .* From 1 to 1 would work"),
        ({"cells": 0}, "cells must be an integer of 1 or more"),
        ({"n_treated": None, "treated": [1, 2, 3], "cells": 2}, "must hold 2 lists"),
        ({"n_treated": None, "treated": [[1, 2], [2, 3]], "cells": 2}, "has 2 in several cells"),
        ({"n_treated": None, "treated": np.arange(12) > 9}, "not True or False"),
        ({"exclude": [True, False]}, "not True or False"),
        ({"cost": -1}, "cost must be a number above 0"),
        ({"cost": np.inf}, "and finite"),
        ({"n_treated": None, "treated": {1: [7, 8], 2: [3, 4]}, "cells": 2}, "not a dict"),
        ({"alternative": "larger"}, "'greater'"),
        ({"alternative": "less", "alpha": 0.6}, "alpha below 0.5"),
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


def test_the_default_factor_count_runs_with_few_controls(brief):
    data = datasets.simulate_panel(24, 14, effect=0, seed=0)
    assert plan("y | w1 + w2", data, method="qld", treated=[1], periods=4).backtests["error"].any()


def test_units_that_have_stopped_or_hold_only_zeros_are_not_chosen(brief):
    data = noise(12, 20, scales=[1, 1, 0.01, *[1] * 9]).query("id != 3 or time <= 14")
    data["y"] *= data["id"] != 4
    call = {"periods": 4, "missing": "keep", "method": "twfe", "progress": False}
    with quiet(), pytest.warns(InputWarning, match="no row for 3"):
        chosen = plan_study("y", data, n_treated=2, choose="best", **call).to_frame()["units"]
    assert not {3, 4} & {*chosen.iloc[0]}
    with pytest.raises(InputError, match="no row for 3"):
        plan_study("y", data, treated=[2, 3], **call)


@pytest.mark.parametrize("absent", [0, np.nan])
def test_stores_that_open_or_close_are_named_and_never_treated(absent, brief):
    """So many do that a fit keeps them, and they are the quietest while they are open."""
    data = noise(14, 40, scales=[0.05] * 8 + [1] * 6)
    opens, closes = data.eval("id <= 4 and time <= 6"), data.eval("4 < id <= 8 and time > 36")
    data["y"] = data["y"].mask(opens | closes, absent)
    made = plan("y", data, n_treated=2, periods=6, choose="best", method="twfe")
    assert made.eligible == [*range(9, 15)]
    assert min(made.backtests["units"].sum() + made.to_frame()["units"].item()) >= 9
    assert "no row for 5, 6, 7, 8, which" in " ".join(made.notes)
    assert "no row for 1, 2, 3, 4, which" in " ".join(made.notes)
    with pytest.raises(InputError, match="no row for 5, which a study could not measure"):
        plan("y", data, treated=[5, 9], periods=6)


def test_an_earlier_campaign_can_be_given_as_missing(brief):
    data = noise(12, 60, scales=[1.2] * 2 + [1] * 10)
    data["y"] = data["y"].mask(data.eval("id <= 2 and 28 < time <= 48"))
    named = plan("y", data, treated=[1, 2], periods=4, method="twfe").backtests
    assert named["start"].min() == 48
    assert (named["failure"] == "").all()
    paths = api.Candidates.of(api._read("y", data, {"method": "twfe"})[0], 4)
    sizes, residuals = paths.residuals(60)
    assert_allclose(sizes, 1)
    assert residuals[:2].std() / residuals[2:].std() == pytest.approx(1.2, rel=0.15)


@pytest.mark.parametrize(("cluster", "treated"), [(None, [1, 2]), ("pair", [0])])
def test_gaps_leave_the_share_and_the_baseline_as_they_were(cluster, treated, brief):
    """The gap ends just before the last weekend, and takes only part of a cluster."""
    data = noise(16, 28, scales=0.01).eval("pair = (id - 1) // 2")
    data["y"] *= (20 - data["id"]) * np.where((data["time"] - 1) % 7 >= 5, 2, 1)
    ours = data.query("id <= 2")
    share, baseline = ours["y"].sum() / data["y"].sum(), ours.query("time > 21")["y"].sum() * 2 / 7
    data["y"] = data["y"].mask(data.eval("id == 1 and 15 < time <= 26"))
    options = {"method": "twfe", "effects": "multiplicative", "cluster": cluster}
    row = plan("y", data, treated=treated, periods=2, **options).to_frame().iloc[0]
    assert_allclose([row["share"], 100 * row["total"] / row["mde"]], [share, baseline], rtol=0.002)


def test_a_weighted_total_says_so_and_has_no_budget(brief):
    data, call = noise(12, 12).assign(w=10), {"treated": [1], "periods": 2, "method": "twfe"}
    assert "each row times its w" in " ".join(plan("y", data, weights="w", **call).notes)
    with pytest.raises(InputError, match="Leave out weights= or cost="):
        plan("y", data, weights="w", cost=1, **call)


def test_a_plan_without_power_blames_the_interval_for_a_population_if_that_is_the_cause(brief):
    data = noise(24, 12, scales=0.1)
    data["y"] *= np.where(data["id"] == 1, 100, 1)
    call = {"treated": [*range(1, 11)], "periods": 2, "method": "twfe", "effects": "multiplicative"}
    made = plan("y", data, **call)
    assert np.isinf(made.to_frame()["mde"].item())
    warning = next(note for note in made.notes if "no effect would be found" in note)
    assert "unequal gains" in warning
    assert "Pass cov_type='conditional'" in warning
    assert plan("y", data, cov_type="conditional", **call).to_frame()["mde"].item() < 5


def test_a_warning_of_dropped_units_does_not_point_to_a_fit(brief):
    data = noise(12, 12)
    data["y"] = data["y"].mask(data["id"] == 5)
    with pytest.warns(FactorImputeWarning) as said:
        plan_study("y", data, treated=[1], periods=2, method="twfe", progress=False)
    messages = " ".join(str(warning.message) for warning in said)
    assert "Dropped 1 incomplete unit" in messages
    assert "res.dropped" not in messages


def test_a_few_refunds_leave_the_shares_known(brief):
    data = noise(12, 20)
    data.loc[5, "y"] = -3
    share = plan("y", data, treated=[2], periods=2, method="twfe").to_frame()["share"].item()
    assert share == pytest.approx(data.query("id == 2")["y"].sum() / data["y"].sum())


def test_a_history_must_not_know_the_treatment_or_the_future(brief):
    data = noise(12, 20).eval("ads = 1 * (id == 1) * (time > 17)")
    call = {"treated": [2], "periods": 5, "method": "twfe", "power": 0.99, "progress": False}
    with pytest.warns(FactorImputeWarning) as said:
        assert plan_study("y ~ ads", data, **call).power(1e6).item() <= 0.99
    assert {"'ads' is", "So few b"} <= {str(warning.message)[:8] for warning in said}
    with pytest.raises(InputError, match="would know their own outcomes"):
        plan_study("y | at(x, 20)", data.eval("x = y"), **call)


def test_a_backtest_takes_the_mean_weights_of_its_own_periods(brief):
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

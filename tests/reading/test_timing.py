"""Who is treated when, and what was known beforehand, is settled before any period is left out."""

import warnings

import numpy as np
import pandas as pd
import pytest

from factorimpute import (
    DroppedDataWarning,
    IdentificationWarning,
    InputError,
    datasets,
)

from ..helpers import assert_same, quiet
from ..plain import fimp

GRID = pd.DataFrame([(i, t) for i in range(90) for t in range(12)], columns=["id", "time"])
RNG = np.random.default_rng(0)
GRID["x"], GRID["y"] = RNG.normal(size=len(GRID)), 0.01 * RNG.normal(size=len(GRID))
TIME, SOME = GRID["time"], GRID["id"] < 45
PANEL = datasets.simulate_panel(400, seed=0)


def spells(periods, echoes=()):
    """An effect of 1 in some periods, and of 3 in others that are not treated."""
    treat = SOME & TIME.isin(periods)
    return GRID.assign(treat=treat, y=GRID["y"] + treat + 3 * (SOME & TIME.isin(echoes)))


def without_outcomes(data, period):
    return data.assign(y=data["y"].where(data["time"] != period))


def messages(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fimp(*arguments, **options)
    return fit, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", ["twfe", "ridge"])
@pytest.mark.parametrize("missing", ["drop", "keep"])
@pytest.mark.parametrize(
    ("periods", "echoes", "lost", "options"),
    [
        ([3, 7], [4, 8], 7, {"carryover": 1}),
        ([0, 7], [1, 8], 0, {"carryover": 1}),
        ([4, 9], [3, 8], 9, {"carryover": 0, "anticipation": 1}),
        ([4, 11], [3, 10], 11, {"carryover": 0, "anticipation": 1}),
    ],
)
def test_a_spell_in_a_period_that_is_left_out(periods, echoes, lost, options, missing, method):
    data = without_outcomes(spells(periods, echoes), lost)
    fit, said = messages("y ~ treat", data, method=method, missing=missing, **options)
    assert fit.att == pytest.approx(1, abs=0.01)
    assert "45 cells count as neither treated nor untreated" in said
    assert fit.n_units == 90


def test_a_spell_in_a_period_without_controls():
    data = spells([4, 11], [3, 10])
    data = data[SOME | (TIME < 11)]
    with quiet():
        fit = fimp("y ~ treat", data, method="twfe", missing="keep", carryover=0, anticipation=1)
    assert fit.att == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("term", ["treat", "cohort(start)"])
@pytest.mark.parametrize(("missing", "n_units"), [("drop", 60), ("keep", 90)])
def test_anticipating_an_adoption_in_a_period_that_is_left_out(term, missing, n_units):
    start = pd.Series(np.select([GRID["id"] < 30, GRID["id"] < 60], [5, 11], np.inf))
    treat, early = start <= TIME, start - 1 == TIME
    data = GRID.assign(start=start, treat=treat, y=GRID["y"] + treat + 3 * early)
    fit, said = messages(
        f"y ~ {term} + lag(x, -1)", data, method="twfe", anticipation=1, missing=missing
    )
    assert fit.att == pytest.approx(1, abs=0.01)
    assert fit.n_units == n_units
    assert "anticipat" in said


def test_a_reversal_out_of_a_period_that_is_left_out_is_refused():
    data = spells(range(7, 12))
    data.loc[(data["id"] == 80) & (TIME == 0), "treat"] = True
    with pytest.raises(InputError, match=r"switches off again in 1 unit \(80\)"):
        fimp("y ~ treat + lag(x)", data, method="cce")


@pytest.mark.parametrize("filling", [0, -9, np.nan])
def test_the_filling_of_an_empty_period_is_no_status(filling):
    data = without_outcomes(spells(range(5, 12)).astype({"treat": float}), 8)
    with quiet():
        fit = fimp(
            "y ~ treat", data.assign(treat=data["treat"].mask(TIME == 8, filling)), method="twfe"
        )
        assert_same(fit, fimp("y ~ treat", data[TIME != 8], method="twfe"))


def test_zero_still_means_never_when_period_zero_is_left_out():
    data = spells(range(5, 12)).assign(start=5 * SOME)
    with quiet():
        fits = [fimp(f"y ~ {d} + lag(x)", data, method="twfe") for d in ("treat", "cohort(start)")]
    assert_same(*fits)


@pytest.mark.parametrize("term", ["lag(treat)", "late"])
def test_a_lagged_treatment_costs_only_the_first_period(term):
    data = PANEL.assign(late=PANEL.groupby("id")["treat"].shift())
    with pytest.warns(DroppedDataWarning, match="Left out 1 period with no la"):
        fit = fimp(f"y ~ {term} | w1 + w2", data, n_factors=1)
    assert_same(fit, fimp("y ~ late | w1 + w2", data.query("time > 1"), n_factors=1))


@pytest.mark.parametrize(
    ("gap", "phrase"),
    [([8], "hides when treatment starts in 20 units"), ([5], "run on through a gap")],
)
def test_a_gap_that_hides_part_of_a_spell_is_named(gap, phrase):
    data = spells([3, 4, 8, 9, 10])[~(TIME.isin(gap) & (GRID["id"] < 20))]
    fit = fimp("y ~ treat", data, method="twfe", missing="keep", carryover=0)
    assert phrase in " ".join(fit.summary().notes)


def test_a_gap_that_hides_nothing_is_not_named():
    data = spells([3, 4, 8, 9, 10])[~((TIME == 1) & (GRID["id"] < 20))]
    assert "spell" not in messages("y ~ treat", data, method="twfe", missing="keep", carryover=0)[1]


def reported_late(values):
    """A third of the units report a variable only from period 9, when all cohorts are treated."""
    return PANEL.assign(size=values.where((PANEL["id"] % 3 > 0) | (PANEL["time"] >= 9)))


def test_a_baseline_value_from_after_treatment_costs_its_unit():
    data = reported_late(PANEL["w1"] + PANEL["true_effect"])
    fit, said = messages("y ~ treat | size", data, method="twfe", missing="keep")
    lost = (data["id"] % 3 == 0) & data["first_treated"].notna()
    with quiet():
        assert_same(fit, fimp("y ~ treat | w1", data[~lost], method="twfe"))
    assert set(fit.dropped["unit"]) == set(data["id"][lost])
    assert "no size before treatment" in said
    assert "each unit's first value" in " ".join(str(fit.summary()).split())


def test_a_fixed_trait_can_be_read_at_any_time():
    fit, said = messages(
        "y ~ treat | size", reported_late(PANEL["w1"]), method="twfe", missing="keep"
    )
    with quiet():
        assert_same(fit, fimp("y ~ treat | w1", PANEL, method="twfe"))
    assert "size" not in said


@pytest.mark.parametrize(
    ("term", "options"),
    [("at(size, 10)", {}), ("last", {"missing": "keep"}), ("size", {"carryover": 0})],
)
def test_a_baseline_value_that_treatment_may_have_moved_is_named(term, options):
    data = PANEL.assign(size=PANEL["w1"] + PANEL["true_effect"])
    data["last"] = data["size"].where(data["time"] == 10)
    if "carryover" in options:
        data.loc[(data["id"] <= 10) & (data["time"] == 1), "treat"] = 1
    with pytest.warns(IdentificationWarning, match=r"is read when \d+ units already respond"):
        fimp(f"y ~ treat | {term}", data, method="ridge", **options)


@pytest.mark.parametrize(
    "term", ["lag(y)", "diff(y)", "np.tanh(lag(y, 2))", "before", "np.exp(before)", "after"]
)
def test_a_covariate_made_from_the_outcome_is_refused(term):
    outcome = PANEL.groupby("id")["y"]
    data = PANEL.assign(before=outcome.shift(2).astype("float32"), after=outcome.shift(-1))
    with pytest.raises(InputError, match="is made from the outcome"):
        fimp(f"y ~ treat + {term}", data, method="twfe")


@pytest.mark.parametrize("rounded", ["before", "y"])
def test_a_rounded_lag_is_refused(rounded):
    data = PANEL.assign(before=PANEL.groupby("id")["y"].shift()).round({rounded: 1})
    with pytest.raises(InputError, match="is made from the outcome"):
        fimp("y ~ treat + before", data, method="twfe")


@pytest.mark.parametrize(
    "term", ["lag(y, {0})", "lag(diff(y), k={0})", "lag(lag(y), {1})", "old{0}"]
)
def test_a_lag_is_refused_only_if_it_holds_a_treated_outcome(term):
    unit, time = np.divmod(np.arange(200 * 16), 16)
    data = pd.DataFrame({"id": unit, "time": time, "treat": (unit < 99) & (time >= 12)})
    data["y"] = 2 * data["treat"] + np.random.default_rng(0).normal(0, 0.01, len(data))
    data = data.assign(**{f"old{k}": data.groupby("id")["y"].shift(k) for k in (3, 4)})
    short, long = (f"y ~ treat + {term.format(k, k - 1)}" for k in (3, 4))
    with pytest.raises(InputError, match="is made from the outcome"):
        fimp(short, data, method="twfe")
    with quiet():
        assert fimp(long, data, method="twfe").att == pytest.approx(2, abs=0.01)


def test_a_covariate_may_be_the_outcome_s_denominator():
    data = spells(range(5, 12)).assign(people=np.exp(GRID["x"]))
    assert "made from" not in messages("I(y / people) ~ treat + people", data, method="twfe")[1]


def test_a_period_without_any_status_may_hide_a_start():
    data = spells(range(5, 12)).astype({"treat": float})
    data.loc[TIME == 5, "treat"] = np.nan
    assert "hides the adoption date of 45 units" in messages("y ~ treat", data, method="twfe")[1]

"""The warning for a few units that carry the variance, and min_pre, which leaves them out."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from factorimpute import DroppedDataWarning, InferenceWarning, InputError, compare, datasets

from ..helpers import MODELS, assert_same, every_model, quiet
from ..plain import fimp

PHRASE = "Most of the overall effect's variance"


def late_shock(early):
    """The factor is flat until period 11, so the earlier periods show no unit's loading."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame([(i, t) for i in range(300) for t in range(19)], columns=["id", "time"])
    data["y"] = 3 * rng.normal(size=300)[data["id"]] * (data["time"] >= 11) + rng.normal(
        size=len(data)
    )
    data["treat"] = data["time"] >= np.select([data["id"] < 5, data["id"] < 150], [early, 15], 99)
    return data


def said(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fimp(*arguments, **options)
    return fit, [str(w.message) for w in caught if PHRASE in str(w.message)]


@pytest.mark.parametrize("options", [{}, {"control": "notyet"}])
def test_an_early_cohort_is_named_with_the_call_that_leaves_it_out(options):
    data, options = late_shock(3), options | {"method": "pca", "n_factors": 1}
    with pytest.warns(InferenceWarning, match="5 units first treated in 3.*min_pre=4"):
        fimp("y ~ treat", data, **options)
    fit, warned = said("y ~ treat", data, min_pre=4, **options)
    assert not warned
    assert abs(fit.att) < 2 * fit.att_se < 0.3


@pytest.mark.parametrize("options", [{}, {"carryover": 0}])
def test_histories_that_gaps_shorten_are_named_too(options):
    data = late_shock(15)
    data = data[(data["id"] >= 40) | ~data["time"].between(3, 14)]
    exits = bool(options) & (data["id"] == 99) & (data["time"] == 18)
    data = data.assign(treat=data["treat"] & ~exits)
    options = options | {"method": "pca", "n_factors": 1, "missing": "keep"}
    (message,) = said("y ~ treat", data, **options)[1]
    assert re.search("40 units first treated in 15.*min_pre=4", message)
    fit = said("y ~ treat", data, min_pre=4, **options)[0]
    assert f"{fit.att:.4g} ({fit.att_se:.3g}) among the other" in message


@pytest.mark.parametrize("name", ["id", "unit id"])
def test_a_few_units_are_named_with_the_rows_to_fit(name, data):
    wild = data["id"].isin(data.loc[data["treat"] == 1, "id"].unique()[:2])
    data = data.assign(y=data["y"] + 500 * wild * data["treat"], id="St. " + data["id"].astype(str))
    data = data.rename(columns={"id": name}).set_index([name, "time"])
    fit, (message,) = said("y ~ treat", data, method="twfe")
    rest = eval(re.search(r"fit (data.*)\.$", message)[1], {"data": data})
    assert rest.equals(data[~wild.to_numpy()])
    latex = " ".join(compare([fit]).as_latex().split())
    assert "variance comes from 2 treated units." in latex
    assert "St." not in latex
    assert "drop their rows" not in latex


def test_adopters_that_are_never_seen_treated_do_not_count():
    data = datasets.simulate_panel(200, seed=0)
    seen = data["id"].isin(data.loc[data["treat"] == 1, "id"].unique()[:5])
    data = data[seen | (data["treat"] == 0)]
    assert not said("y ~ cohort(first_treated)", data, method="twfe", missing="keep")[1]


@every_model
def test_an_ordinary_panel_gets_no_such_warning(model, data):
    """Beside a unit trend, though, this factor is flat before the first cohort: it is a line."""
    formula, options = MODELS[model]
    assert bool(said(formula, data, **options)[1]) == (model == "qld trend")


@pytest.mark.parametrize("anticipation", [0, 1])
@pytest.mark.parametrize(
    "options", [{}, {"method": "ridge", "missing": "keep"}, {"control": "notyet"}]
)
def test_min_pre_counts_each_unit_s_untreated_periods(options, anticipation):
    data = datasets.simulate_panel(300, seed=0)
    data = data.sample(frac=0.9, random_state=0) if "missing" in options else data
    formula, options = (
        "y ~ cohort(first_treated) | w1 + w2",
        options | {"anticipation": anticipation},
    )
    untreated = (
        (data["time"] < data["first_treated"] - anticipation).groupby(data["id"]).transform("sum")
    )
    with pytest.warns(DroppedDataWarning, match="at least 6 were asked for"):
        fit = fimp(formula, data, min_pre=6, **options)
    with quiet():
        assert_same(
            fit, fimp(formula, data[data["first_treated"].isna() | (untreated >= 6)], **options)
        )


@pytest.mark.parametrize("options", [{}, {"control": "notyet"}, {"control": "last"}])
def test_a_min_pre_that_no_unit_meets(options, data):
    with pytest.raises(InputError, match="Lower min_pre"):
        fimp("y ~ treat | w1", data, min_pre=20, **options)


@pytest.mark.parametrize("n_never", [1, 2])
def test_a_few_never_treated_units_cost_periods_and_not_instruments(n_never):
    data = datasets.simulate_panel(400, seed=0)
    never = data.loc[data["first_treated"].isna(), "id"].unique()
    data, options = data[~data["id"].isin(never[n_never:])], {"method": "twfe", "control": "notyet"}
    with pytest.warns(DroppedDataWarning, match="too few controls for 2 baseline variables: 9, 10"):
        fit = fimp("y ~ treat | w1 + w2", data, **options)
    with quiet():
        assert_same(fit, fimp("y ~ treat | w1 + w2", data.query("time < 9"), **options))


def test_units_that_exit_inform_the_last_period_s_slopes():
    data = datasets.simulate_panel(400, seed=0)
    data = data[
        data["first_treated"].notna()
        | (data["id"] == data["id"][data["first_treated"].isna()].min())
    ]
    data = data.assign(treat=data["time"] == data["first_treated"])
    with quiet():
        fit = fimp("y ~ treat | w1 + w2", data, method="ridge", control="notyet", carryover=0)
    assert fit.model.instrument.shape[1] == 2


def test_redundant_variables_need_no_controls():
    data = datasets.simulate_panel(400, seed=0)
    never = data.loc[data["first_treated"].isna(), "id"].unique()
    data, options = data[~data["id"].isin(never[2:])], {"method": "twfe", "control": "notyet"}
    with pytest.warns(InferenceWarning, match="In 9, 10 there are just enough controls"):
        fit = fimp("y ~ treat | w1 + I(2 * w1) + I(0 * w2)", data, **options)
    with quiet():
        assert_same(fit, fimp("y ~ treat | w1", data, **options))


def counts():
    data = pd.DataFrame([(i, t) for i in range(600) for t in range(12)], columns=["id", "time"])
    first = np.array([4, 7, 9, np.nan, np.nan, np.nan])[data["id"] % 6]
    return data.assign(first=first, y=np.random.default_rng(0).poisson(0.3, len(data)))


@pytest.mark.parametrize("options", [{"method": "twfe"}, {"n_factors": 0}])
def test_an_outlier_in_an_early_cohort_is_named_and_no_factor_is_blamed(options):
    data = counts()
    data.loc[(data["id"] == 432) & (data["time"] == 10), "y"] = 300
    (message,) = said("y ~ cohort(first)", data, **options)[1]
    assert "1 treated unit (432)" in message
    assert "factor" not in message


def test_a_noisy_early_cohort_is_named_and_no_factor_is_blamed():
    data = counts()
    data["y"] += 20 * np.sin(data["id"]) * (data["first"] == 4) * (data["time"] >= 4)
    (message,) = said("y ~ cohort(first)", data, method="twfe")[1]
    assert "100 units first treated in 4" in message
    assert "factor" not in message

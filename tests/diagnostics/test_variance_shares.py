"""The warning for a few units that carry the variance, and min_pre, which leaves them out."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from factorimpute import DroppedDataWarning, InferenceWarning, InputError, datasets, fimp

from ..helpers import MODELS, assert_same, every_model, quiet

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
def test_a_few_units_with_gaps_are_named_with_the_rows_to_fit(options):
    data = late_shock(15)
    data = data[(data["id"] >= 5) | ~data["time"].between(3, 14)]
    data = data.assign(
        treat=data["treat"] & (data["time"] < 18 + ((data["id"] < 99) | (not options)))
    )
    options = options | {"method": "pca", "n_factors": 1, "missing": "keep"}
    fit, (message,) = said("y ~ treat", data, **options)
    rest = eval(re.search(r"fit (data\[.*\])\.$", message)[1], {"data": data})
    assert set(data["id"]) - set(rest["id"]) <= set(range(5))
    assert said("y ~ treat", rest, **options)[0].att_se < fit.att_se / 2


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


@pytest.mark.parametrize("method", ["ridge", "twfe"])
@pytest.mark.parametrize("n_never", [1, 2])
def test_a_few_never_treated_units_cost_periods_and_not_instruments(method, n_never):
    data = datasets.simulate_panel(400, seed=0)
    never = data.loc[data["first_treated"].isna(), "id"].unique()
    data, options = data[~data["id"].isin(never[n_never:])], {"method": method, "control": "notyet"}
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

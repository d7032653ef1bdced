"""Several absorbed terms, terms that vary among individuals, and units of several columns."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from factorimpute import DroppedDataWarning, EstimationError, InputError, compare, datasets

from ..helpers import assert_same, quiet, reopened
from ..plain import fimp

TWFE = {"method": "twfe", "missing": "keep"}
PEOPLE = TWFE | {"unit": ["state", "eligible"], "cluster": "state", "panel": False}


def dummies(data, terms):
    columns = [data.groupby(term.split(":")).ngroup() for term in terms]
    return np.hstack([pd.get_dummies(column).to_numpy(float) for column in columns])


def by_dummies(data, terms, more=()):
    """Each treated row's effect from weighted least squares, or NaN if it is not estimable."""
    x = np.hstack([dummies(data, terms), data[[*more]]])
    untreated, root = data["treat"] == 0, np.sqrt(data[["v"]].to_numpy())
    inverse = np.linalg.pinv((root * x)[untreated], 1e-10)
    effects = data["y"] - x @ inverse @ (root[:, 0] * data["y"])[untreated]
    estimable = np.abs(x - x @ inverse @ (root * x)[untreated]).max(axis=1) < 1e-7
    return effects.where(estimable)[~untreated]


def crossed(seed, n_units=40, gaps=0.2):
    rng = np.random.default_rng(seed)
    data = datasets.simulate_panel(n_units, 7, cohorts=[4, 6], slope=0.5, seed=seed)
    for name, n_levels in {"a": 4, "b": 3, "c": 2}.items():
        data[name] = rng.integers(n_levels, size=n_units + 1)[data["id"]]
        data["y"] += 3 * rng.normal(size=(n_levels, 8))[data[name], data["time"]]
    return data.assign(v=rng.uniform(1, 3, len(data)))[rng.random(len(data)) >= gaps]


def survey(n_states=8, n_rows=3000, seed=0):
    rng, levels = np.random.default_rng(seed), {"state": n_states, "eligible": 2, "time": 5}
    data = pd.DataFrame({name: rng.integers(n, size=n_rows) for name, n in levels.items()})
    data["treat"] = data["eligible"] * (data["time"] >= 2 + data["state"] % 4)
    data["race"] = rng.integers(3 + data["treat"]).clip(0, 2)
    data["age"], data["v"] = rng.normal(data["race"]), rng.uniform(1, 3, n_rows)
    shocks = rng.normal(size=(n_states, 2, 5))[data["state"], data["eligible"], data["time"]]
    y = data["treat"] + data["race"] * data["time"] + data["age"] + shocks
    return data.assign(y=y + rng.normal(size=n_rows), state="s" + data["state"].astype(str))


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.sampled_from([0, 0.2, 0.4]))
def test_twfe_is_the_dummy_regression_on_the_cells_that_it_can_give(seed, n_terms, gaps):
    data, terms = crossed(seed, gaps=gaps), ["a:time", "b:time", "c:time"][:n_terms]
    fit = fimp("y ~ treat + x", data, absorb=terms, weights="v", **TWFE)
    expected = by_dummies(data, ["id", *terms], ["x"])
    assert_allclose(fit.resid[expected.index], expected, atol=1e-8)
    known = expected.dropna()
    assert fit.att == pytest.approx(np.average(known, weights=data["v"][known.index]), abs=1e-8)


@pytest.mark.parametrize("method", ["ridge", "qld", "pca"])
@pytest.mark.smoke
def test_a_factor_method_ignores_the_absorbed_shocks_and_the_labels(method):
    data, call = crossed(1, 120, 0), {"method": method, "absorb": "a:time + b:time + c:time"}
    call |= {} if method == "ridge" else {"n_factors": 1}
    fit = fimp("y ~ treat | w1 + w2", data, **call)
    shocked = data.assign(y=data["y"] + 9 * np.sin(data["time"] * (1 + data["b"])))
    shocked = shocked.assign(w1=data["w1"] + data["c"], a=-data["a"], b=(data["b"] + 1) % 3)
    assert_same(fimp("y ~ treat | w1 + w2", shocked, **call), fit, tolerance=1e-6)
    assert_same(reopened(fit), fit)
    assert "unit, a:period, b:period and c:period" in " ".join(str(fit.summary()).split())


def test_a_region_whose_periods_are_not_linked_loses_only_its_own_cells():
    data = datasets.simulate_panel(60, 8, cohorts=[5], seed=0).assign(v=1.0)
    treated = data["id"][data["treat"] == 1].iloc[0]
    early, late = data["id"][data["first_treated"].isna()].unique()[:2]
    data["region"] = data["id"].isin([treated, early, late])
    data = data[~data.eval("id == @early and time > 4 or id == @late and time <= 4")]
    with pytest.warns(DroppedDataWarning, match=f"4 cells .{treated} in 5, .* 4 of them treated"):
        fit = fimp("y ~ treat", data, absorb="region:time", **TWFE)
    assert fit.att == pytest.approx(by_dummies(data, ["id", "region:time"]).mean())
    assert set(fit.dropped["unit"]) == {treated}


@pytest.mark.parametrize("method", ["ridge", "pca"])
def test_a_factor_method_with_one_control_in_each_level_blames_the_absorbed_effects(method):
    data = survey().query("state not in ['s3', 's7']")
    with pytest.raises(EstimationError, match="for each state fit the controls exactly.*'twfe'"):
        fimp("y ~ treat", data, absorb="state:time", **PEOPLE | {"method": method})


def test_a_term_among_individuals_is_its_dummies_in_the_formula():
    data, call = survey(), PEOPLE | {"weights": "v"}
    fit = fimp("y ~ treat + age", data, absorb="state:time + eligible:time + race:time", **call)
    columns = {
        f"d{r}{t}": 1 * data.eval(f"race == {r} and time == {t}") for r in (1, 2) for t in range(5)
    }
    formula = "y ~ treat + age + " + " + ".join(columns)
    by_hand = fimp(formula, data.assign(**columns), absorb="state:time + eligible:time", **call)
    assert_same(fit, by_hand, errors=False)
    assert fit.slopes.bse["age"] == pytest.approx(by_hand.slopes.bse["age"])
    alone = fimp("y ~ treat + age", data, absorb="race:time", **call)
    assert_same(alone, fimp(formula, data.assign(**columns), **call))
    assert_allclose(fit.fittedvalues, by_hand.fittedvalues)
    assert_same(reopened(fit), fit)
    nested = "race + state:time + eligible:time + race:time"
    assert_same(fimp("y ~ treat + age", data, absorb=nested, **call), fit, errors=False)


def test_a_cell_with_a_level_that_only_the_treated_have_is_dropped_and_named():
    data = survey()
    cell = data.eval("state == 's0' and eligible == 1 and time == 4")
    data.loc[cell.idxmax(), "race"] = 7
    with pytest.warns(DroppedDataWarning, match=r"1 cell .s0:1 in 4., 1 of them treated"):
        fit = fimp("y ~ treat", data, absorb="race:time", **PEOPLE)
    assert fit.dropped[["unit", "period"]].to_numpy().tolist() == [[("s0", 1), 4]]
    assert_same(fit, fimp("y ~ treat", data[~cell], absorb="race:time", **PEOPLE))


def test_terms_whose_overlap_hides_an_effect_are_refused():
    data = survey()
    data["other"] = data["race"] + data.eval("state == 's1' and time == 1 and eligible == 0")
    with pytest.raises(InputError, match="'race', 'other' overlap"):
        fimp("y ~ treat", data, absorb="race + other", **PEOPLE)
    with pytest.raises(InputError, match="Every treated cell holds a level of 'race:time'"):
        fimp("y ~ treat", data.eval("race = race + 9 * treat"), absorb="race:time", **PEOPLE)


def test_one_miscoded_row_is_named():
    data = survey().eval("region = 1 * (state > 's3')")
    data.loc[data.eval("state == 's1' and eligible == 0 and time == 2").idxmax(), "region"] = 1
    with pytest.raises(InputError, match=r"differs among the individuals in 1 cell .s1:0 in 2"):
        fimp("y ~ treat", data, absorb="region:time", **PEOPLE)


@pytest.mark.parametrize(
    ("absorb", "formula", "same"),
    [
        ("local", "y ~ treat", "state:race"),
        ("local:time + state:time", "y ~ treat", "state:race:time"),
        ("asked", "y ~ treat + C(asked)", None),
    ],
)
def test_levels_may_lie_within_units_or_periods(absorb, formula, same):
    data = survey()
    data["local"] = data["state"] + data["race"].astype(str)
    data["asked"] = data["race"].where(data["time"] > 0, 9)
    fit = fimp("y ~ treat", data, absorb=absorb, **PEOPLE)
    assert fit.dropped.empty
    assert_same(fit, fimp(formula, data, absorb=same, **PEOPLE), errors=False)


def test_a_unit_of_two_columns_keeps_both_in_every_output():
    data = survey()
    fit = fimp("y ~ treat", data, **PEOPLE | {"method": "pca", "n_factors": 0})
    numbered = data.assign(id=data.groupby(["state", "eligible"]).ngroup())
    assert_same(
        fit, fimp("y ~ treat", numbered, **PEOPLE | {"unit": "id", "method": "pca", "n_factors": 0})
    )
    side = data.groupby(["state", "eligible"])["state"].first() > "s1"
    for res in (fit, reopened(fit)):
        assert res.counterfactual().index[0] == ("s0", 1, 0)
        assert res.counterfactual().index.names == ["state", "eligible", "time"]
        assert res.loadings.index.names == res.control_weights().index.names == PEOPLE["unit"]
        assert len(res.aggregate("overall", by="state").params) == 6
        assert len(res.project("C(state)").params) == 6
        by_side = res.aggregate("overall", by=side.swaplevel().rename("side"))
        assert by_side.n_units.tolist() == [2, 4]
    assert fit.aggregate("overall", by="state:eligible").params.index[0] == "s0:1"
    assert fit.plot_heterogeneity("event_time").has_data()
    assert reopened(fit).resid.index.names == ["state", "eligible", "time"]


@pytest.mark.parametrize("form", ["polars", "dask.dataframe"])
def test_other_tables_give_the_same(form):
    library, data, call = pytest.importorskip(form), survey(), PEOPLE | {"absorb": "race:time"}
    table = library.from_pandas(data, **{} if form == "polars" else {"npartitions": 2})
    assert_same(fimp("y ~ treat", table, **call), fimp("y ~ treat", data, **call))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": []}, "unit must be the name"),
        ({"unit": ["state", "eligble"]}, "Did you mean 'eligible'"),
        ({"unit": ["state", "time"], "time": "time"}, "unit and time both name 'time'"),
        ({"absorb": "state:time + eligible"}, "'eligible' must be a term that joins"),
        ({"absorb": "state:time +"}, "must be a term"),
        ({"absorb": "phase:time"}, "changes within units, but never among the individuals"),
    ],
)
def test_bad_terms_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fimp(
            "y ~ treat",
            survey().eval("phase = (state > 's3') & (time > 1) | (time == 0) & (eligible == 1)"),
            **PEOPLE | options,
        )


def test_tables_name_terms_and_not_dummies():
    fit = fimp("y ~ treat + C(race) + age", survey(), absorb="state:time", **PEOPLE)
    assert "C(race), age" in str(compare([fit]))


@pytest.mark.parametrize(
    ("absorb", "expected", "tolerance"),
    [("state:year", 0.0513881, 1e-6), ("state:year + race:year", 0.0276041, 5e-4)],
)
@pytest.mark.many_cases
def test_daca(reference, absorb, expected, tolerance):
    call = PEOPLE | {"unit": ["state", "elig"], "weights": "perwt"}
    with quiet():
        fit = fimp("hs ~ treat", reference("daca"), absorb=absorb, **call)
    assert fit.att == pytest.approx(expected, abs=tolerance)


def test_terms_that_fit_every_untreated_cell_leave_no_standard_error():
    data = survey(3).groupby(["state", "eligible", "time"], as_index=False).first()
    data["id"] = data.groupby(["state", "eligible"]).ngroup()
    data["y"] = np.sin(data["time"] * (1 + data["id"] // 2)) + data["eligible"] * data["time"] / 3
    fit = fimp("y ~ treat", data, absorb="state:time + eligible:time", **TWFE)
    assert np.isnan(fit.aggregate().bse.iloc[-1])

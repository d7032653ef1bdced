"""Repeated cross-sections: individuals within groups."""

import io
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from factorimpute import (
    IdentificationWarning,
    InferenceWarning,
    InputError,
    datasets,
    proxy_event_study,
)
from factorimpute.reading.columns import rows

from ..helpers import assert_same, every_model, fit_model, quiet, reopened, spread
from ..plain import fimp


def survey(cells, seed=0):
    """Three to twelve people in each row of a panel. Their age drifts with the treatment."""
    rng = np.random.default_rng(seed)
    data = cells.loc[cells.index.repeat(rng.integers(3, 13, len(cells)))].reset_index(drop=True)
    noise = rng.normal(size=(3, len(data)))
    age = noise[0] + data.get("treat", 0)
    return data.assign(
        age=age,
        race=rng.choice(["a", "b", "c"], len(data)),
        y=data["y"] + age + noise[1],
        size=np.exp(noise[2] / 2),
        state=data["id"] // 2,
    )


CELLS = datasets.simulate_panel(40, 8, slope=0.5, seed=3)
PEOPLE = survey(CELLS)
FORMULA = "y ~ treat + age + race + x | w1"


def run(data=PEOPLE, formula=FORMULA, **options):
    with quiet():
        return fimp(formula, data, **{"method": "twfe", "panel": False} | options)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(rows, "_BATCH_ROWS", 1000)


def test_merit(reference):
    """The standard error is pyfixest's did2s, before the allowance for ten treated states."""
    options = {"unit": "state", "time": "year"}
    fit = run(reference("merit"), "coll ~ merit", **options)
    assert fit.att == pytest.approx(0.0414665, abs=1e-7)
    assert spread(fit._overall).item() ** 0.5 == pytest.approx(0.01168, abs=1e-5)
    fit = run(reference("merit"), "coll ~ merit + male + black + asian", **options)
    assert fit.att == pytest.approx(0.0406428, abs=1e-7)
    assert_allclose(fit.slopes.params, [-0.0743167, -0.1537591, 0.1649278], atol=1e-7)
    summary = " ".join(str(fit.summary()).split())
    for fact in ("51 groups", "42,161 rows, at least 15 a cell"):
        assert fact in summary


def test_twfe_is_two_regressions_on_the_individuals():
    fit, data = run(formula="y ~ treat + age + race + x", weights="size"), PEOPLE.copy()
    untreated = data[data["treat"] == 0]
    within = smf.wls(
        "y ~ age + race + C(100 * id + time)", untreated, weights=untreated["size"]
    ).fit()
    slopes = within.params[["race[T.b]", "race[T.c]", "age"]]
    assert_allclose(fit.slopes.params[slopes.index], slopes)
    data["y"] -= np.column_stack([data["race"] == "b", data["race"] == "c", data["age"]]) @ slopes
    untreated = data[data["treat"] == 0]
    between = smf.wls("y ~ x + C(id) + C(time)", untreated, weights=untreated["size"]).fit()
    assert_allclose(fit.resid, data["y"] - between.predict(data), atol=1e-8)
    assert_allclose(fit.fittedvalues + fit.resid, PEOPLE["y"])
    treated = data["treat"] == 1
    assert fit.att == pytest.approx(np.average(fit.resid[treated], weights=data["size"][treated]))
    observed = (PEOPLE["y"] * data["size"]).groupby([data["id"], data["time"]]).sum()
    observed /= data.groupby(["id", "time"])["size"].sum()
    frame = fit.counterfactual()
    assert_allclose(frame["observed"], observed[frame.index])


@every_model
@pytest.mark.many_cases
def test_one_row_in_each_cell_changes_nothing(model, data):
    data = data.drop(index=[3]).assign(y=lambda d: d["y"].mask(d.index == 20))
    one, other = (fit_model(model, data, panel=panel, cluster="state") for panel in (False, True))
    assert_same(one, other)
    assert_allclose(one.resid, other.resid, atol=1e-9)


@pytest.mark.parametrize("method", ["qld", "ridge", "pca", "cce"])
def test_every_method_fits_the_weighted_cell_means(method):
    data = PEOPLE.assign(w1=PEOPLE["w1"] + PEOPLE["age"] / 9)
    formula = "y ~ treat + x" + " | w1 + w2" * (method != "cce")
    columns = data[["y", "x", "w1", "w2"]].mul(data["size"], axis=0).assign(size=data["size"])
    means = columns.groupby([data["id"], data["time"], data["treat"]]).sum()
    means = means.div(means["size"], axis=0).assign(size=means["size"]).reset_index()
    fit = run(data, formula, method=method, weights="size")
    assert_same(fit, run(means, formula, method=method, weights="size", panel=True))
    assert ("group's mean" in " ".join(str(fit.summary()).split())) == (method != "cce")


@pytest.mark.parametrize("options", [{}, {"method": "qld", "n_factors": 1}])
def test_the_slopes_noise_reaches_the_effect(options):
    """Against a refit with the slope moved by a hundredth of its standard error."""
    fit = run(formula="y ~ treat + age | w1", **options)
    slope, error = fit.slopes.params["age"], fit.slopes.bse["age"]
    moved = PEOPLE.assign(y=PEOPLE["y"] - (slope + error / 100) * PEOPLE["age"])
    change = 100 * (run(moved, "y ~ treat | w1", **options).att - fit.att)
    plain = run(PEOPLE.assign(y=PEOPLE["y"] - slope * PEOPLE["age"]), "y ~ treat | w1", **options)
    assert fit.att_se**2 - plain.att_se**2 == pytest.approx(change**2, rel=1e-3)


def test_a_covariate_that_varies_in_one_group_has_noise():
    data = PEOPLE.assign(age=PEOPLE["age"] * (PEOPLE["id"] == 1))
    untreated = data[data["treat"] == 0]
    expected = smf.ols("y ~ age + C(100 * id + time)", untreated).fit().bse["age"]
    assert run(data, "y ~ treat + age").slopes.bse["age"] == pytest.approx(expected)


def test_a_group_variable_that_barely_varies_within_cells():
    data = PEOPLE.assign(x=PEOPLE["x"] + 0.05 * (PEOPLE.index == 0))
    with pytest.warns(InferenceWarning, match="slopes of 'x' rest on too little"):
        fimp("y ~ treat + x", data, method="twfe", panel=False)
    with pytest.raises(InputError, match="too few rows share a cell"):
        run(pd.concat([CELLS, CELLS[:1].assign(x=9)]), "y ~ treat + x")


def test_cce_says_that_individuals_covariates_are_held_fixed():
    with pytest.warns(IdentificationWarning, match="'age' vary among individuals"):
        fimp("y ~ treat + age", PEOPLE, method="cce", panel=False)


def test_rows_without_weight():
    """A baseline variable outlives its period's weights, and a weightless group is no gap."""
    early = PEOPLE["time"] == 1
    data = PEOPLE.assign(y=PEOPLE["y"].mask(early), size=(PEOPLE["size"] * (PEOPLE["id"] != 2)))
    fit = run(data.assign(size=data["size"].mask(early)), "y ~ treat | at(w1, 1)", weights="size")
    assert_same(fit, run(data[~early], "y ~ treat | w1", weights="size", missing="raise"))


def test_the_proxy_study_ignores_the_policy_of_unused_rows():
    data = PEOPLE.assign(covered=PEOPLE["treat"] * (PEOPLE["race"] != "a"))
    fit = proxy_event_study("y ~ covered", data, subset="race != 'a'", panel=False)
    assert fit.att == pytest.approx(
        proxy_event_study("y ~ treat", data.query("race != 'a'"), panel=False).att
    )


def test_covariates_that_are_collinear_within_cells():
    data = PEOPLE.assign(both=PEOPLE["x"] - 2 * PEOPLE["age"])
    assert_same(run(data, "y ~ treat + age + both"), run(data, "y ~ treat + age + x"))


@given(st.integers(0, 99), st.floats(-1e6, 1e6), st.floats(1e-3, 1e3))
def test_order_and_scale_do_not_matter(seed, shift, scale):
    data = PEOPLE.sample(frac=1, random_state=seed)
    data = data.assign(age=scale * (data["age"] + shift), size=scale * data["size"])
    assert run(data, weights="size").att == pytest.approx(WEIGHTED.att, abs=1e-7)


WEIGHTED = run(weights="size")


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda d: dd.from_pandas(d.sample(frac=1, random_state=0), 3, sort=False),
    ],
)
def test_other_tables(convert):
    formula = FORMULA.replace("treat", "cohort(first_treated)")
    assert_same(run(convert(PEOPLE), formula, weights="size"), WEIGHTED)


def test_incomplete_rows_are_dropped_and_counted():
    data = PEOPLE.astype({"treat": float, "state": float, "id": float})
    for row, column in enumerate(["y", "y", "age", "race", "treat", "state", "size", "id"]):
        data.loc[40 * row, column] = np.nan
    data.loc[7, "size"] = 0
    options = {"weights": "size", "cluster": "state"}
    fit = run(data, **options)
    complete = data.drop(columns="first_treated").dropna().drop(index=7)
    assert_same(fit, run(complete, **options))
    assert fit.resid.dropna().index.equals(complete.index)
    assert "missing or infinite y: 2 rows" in list(fit.dropped["reason"])
    assert len(fit.dropped) == 8
    with pytest.raises(InputError, match="incomplete.*missing state: 1 row"):
        run(data, missing="raise", **options)


def test_an_empty_cell_is_a_gap():
    empty = (PEOPLE["id"] == 2) & (PEOPLE["time"] == 3)
    data = PEOPLE.assign(age=PEOPLE["age"].mask(empty))
    assert_same(run(data, missing="keep"), run(PEOPLE[~empty], missing="keep"))
    assert "no complete row in the period" in list(run(data).dropped["reason"])


@pytest.mark.parametrize("estimator", [run, proxy_event_study])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("treat", 1, r"differs among the individuals in 1 cell \(1 in 1\).*eligible"),
        ("state", 99, r"'state' differs among the individuals in 1 cell \(1 in 1\)"),
        ("size", -1, r"negative in 1 cell \(1 in 1\)"),
    ],
)
def test_refusals_name_the_cells(estimator, column, value, message):
    data = PEOPLE.copy()
    data.loc[0, column] = value
    with pytest.raises(InputError, match=message):
        estimator(formula="y ~ treat", data=data, weights="size", cluster="state", panel=False)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ treat", {"panel": True}, "pass panel=False"),
        ("y ~ treat", {"unit": "size"}, "must be the group"),
        ("y ~ treat + lag(x)", {}, "rows are individuals"),
        ("y ~ treat + age.cumsum()", {}, "individuals have no order"),
        ("y ~ treat + age | w1", {"method": "qld", "slopes": "cohort"}, "one slope for all"),
        ("y ~ treat | at(age, 2):w1", {}, "different periods"),
    ],
)
def test_terms_that_individuals_cannot_have(formula, options, message):
    with pytest.raises(InputError, match=message):
        run(formula=formula, **options)


def test_a_saved_file_holds_cells_and_no_rows():
    loaded = reopened(WEIGHTED)
    assert str(loaded.summary()) == str(WEIGHTED.summary())
    assert_allclose(*(f.aggregate(placebos="held_out").bse for f in (loaded, WEIGHTED)))
    assert len(loaded.resid) == len(CELLS)
    WEIGHTED.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        arrays = [np.load(archive.open(name)) for name in archive.namelist() if ".npy" in name]
    assert not np.isin(PEOPLE["y"], np.concatenate([array.ravel() for array in arrays])).any()


def test_the_proxy_study_is_the_regression_on_individuals():
    from linearmodels.iv import IV2SLS

    cells = datasets.simulate_proxy(30, seed=0)
    data = survey(cells.assign(lead=cells.groupby("id")["policy"].shift(-1)))
    data["proxy"] += data["age"]
    data.loc[[0, 1], "y"] = np.nan
    with quiet():
        fit = proxy_event_study("y ~ policy + age | proxy", data, weights="size", panel=False)
    used = data.dropna(subset=["lead", "y"])
    formula = "y ~ 1 + policy + age + C(id) + C(time) + [proxy ~ lead]"
    expected = IV2SLS.from_formula(formula, used, weights=used["size"])
    expected = expected.fit(cov_type="clustered", clusters=used["id"])
    names = fit.params.index
    assert_allclose(fit.params, expected.params[names], rtol=1e-7)
    factor = 30 / 29 * (len(used) - 1) / (len(used) - 3 - used["time"].nunique())
    assert_allclose(fit.bse, expected.std_errors[names] * factor**0.5, rtol=1e-6)
    assert fit.nobs == len(used)
    assert fit.dropped["reason"][0] == "missing or infinite y: 2 rows"
    pd.testing.assert_frame_equal(reopened(fit).dropped, fit.dropped)
    with pytest.raises(InputError, match="difference=True"):
        proxy_event_study("y ~ policy", data, difference=True, panel=False)
    one, other = (
        proxy_event_study("y ~ policy", cells, difference=True, panel=p) for p in (False, True)
    )
    assert_allclose(one.bse, other.bse)

"""Whatever joins a fit to the user's data later is right, or is refused."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError, datasets, proxy_event_study

from ..helpers import quiet, reopened
from ..plain import fimp

DOSES = np.random.default_rng(0).uniform(size=41)


def panel():
    """Without noise, so that each cell's effect is 1 + 10 × dose."""
    data = datasets.simulate_panel(40, seed=0)
    data["dose"], data["state"] = DOSES[data["id"]], 41 - data["id"]
    data["effect"] = (1 + 10 * data["dose"]) * data["treat"]
    data["y"] = np.sin(data["id"]) + data["time"] ** 0.5 + data["effect"]
    return data


def people():
    cells = panel()
    data = pd.concat([cells] * 3, ignore_index=True)
    data["age"] = np.random.default_rng(1).normal(size=len(data))
    return data.assign(y=data["y"] + 2 * data["age"], size=1.0)


def run(data, formula="y ~ treat", **options):
    return fimp(formula, data, method="twfe", **options)


DATA = panel()
FLAGS = (DATA["id"] > 5).to_numpy()
FITS = {
    "subset": lambda: run(DATA[DATA["time"] > 1]),
    "fewer units": lambda: run(DATA[DATA["id"] <= 30]),
    "sorted": lambda: run(DATA.sort_values("time")),
    "indexed": lambda: run(DATA.set_index(["id", "time"])),
    "Polars": lambda: run(pl.from_pandas(DATA)),
    "loaded": lambda: reopened(run(DATA)),
    "pickled": lambda: pickle.loads(pickle.dumps(run(DATA))),
}
USES = {
    "project": lambda fit, values: fit.project(values),
    "variable": lambda fit, values: fit.project("values"),
    "weights": lambda fit, values: fit.project("1", weights=values),
    "by": lambda fit, values: fit.aggregate("overall", by=values > 0.5),
    "select_on": lambda fit, values: fit.placebo_study("twfe", 2, values, progress=False),
    "bins": lambda fit, values: fit.plot_heterogeneity(values),
}


@pytest.mark.parametrize("form", FITS)
def test_a_series_on_other_labels_is_refused(form):
    fit = FITS[form]()
    for values in (DATA["dose"], DATA["dose"].rename(None), DATA.set_index("time")["dose"]):
        for use in USES.values():
            with pytest.raises(InputError, match="indexed by (the data's rows|'time')"):
                use(fit, values)


@pytest.mark.parametrize("form", ["subset", "fewer units", "Polars"])
def test_one_row_for_each_unit_is_not_an_index_of_units(form):
    firsts = DATA.groupby("id", as_index=False).first()
    for values in (firsts["dose"], firsts.set_index("state")["dose"]):
        with pytest.raises(InputError, match="indexed by"):
            FITS[form]().project(values)


@pytest.mark.parametrize("form", FITS)
def test_a_series_by_unit_is_read(form):
    fit = FITS[form]()
    for values in (
        DATA.groupby("id")["dose"].first(),
        pd.Series(DOSES).rename_axis("id"),
        pd.Series(DOSES, name="dose").iloc[1:],
        pd.Series(dict(enumerate(DOSES))).iloc[:0:-1],
        DATA.set_index(["time", "id"])["dose"],
    ):
        assert_allclose(fit.project(values).params, [1, 10])
    high = DATA.set_index(["id", "time"])["dose"] > 0.5
    on = DATA[(DATA["treat"] == 1) & (DATA["id"] <= fit.n_units)]
    expected = on.groupby(on["dose"] > 0.5)["effect"].mean()
    assert_allclose(fit.aggregate("overall", by=high).params, expected)


@pytest.mark.parametrize(("make", "options"), [(panel, {}), (people, {"panel": False})])
def test_a_frame_that_is_sorted_and_added_to(make, options):
    data = make()
    fit = run(data, "y ~ treat + age" if options else "y ~ treat", **options)
    data.sort_values("y", inplace=True, ignore_index=True)
    data["half"], data["high"] = data["dose"] / 2, data["dose"] > 0.5
    assert_allclose(fit.project("half", weights="half").params, [1, 20])
    expected = data[data["treat"] == 1].groupby("high")["effect"].mean()
    assert_allclose(fit.aggregate("overall", by="high").params, expected)
    assert_allclose(fit.resid, data["effect"], atol=1e-9)
    del data["half"]
    for call in (lambda: fit.project("half"), lambda: fit.aggregate(by="half")):
        with pytest.raises(InputError, match="no column 'half'.*fit again"):
            call()


@pytest.mark.parametrize("column", ["id", "time"])
def test_a_frame_with_new_labels_is_refused(column):
    data = panel()
    fit = run(data)
    data[column] = data[column].astype(float)
    assert_allclose(fit.resid, data["effect"], atol=1e-9)
    data[column] = data[column].max() + 1 - data[column]
    for call in (lambda: fit.resid, lambda: fit.project("dose")):
        with pytest.raises(InputError, match=f"'{column}' has other labels"):
            call()


def test_rows_that_are_added():
    data = panel()
    fit, row = run(data), data[data["treat"] == 1].iloc[0]
    data.loc[1000] = row.mask(row.index == "id", 99)
    assert fit.resid.isna().tolist() == [False] * 400 + [True]
    data.loc[1001] = row.mask(row.index == "dose", 7)
    with pytest.raises(InputError, match="repeated some"):
        fit.resid  # noqa: B018
    with pytest.raises(InputError, match="'dose' differs among the rows"):
        fit.project("dose")


def test_individuals_that_have_changed():
    data = people()
    age = data["age"].to_numpy().copy()  # noqa: F841
    by_array = fimp(
        "y ~ treat + I(size * age)", data.drop(columns="age"), panel=False, method="twfe"
    )
    assert_allclose(by_array.resid, data["effect"], atol=1e-9)
    fit = run(data, "y ~ treat + age", panel=False)
    data.drop(index=data.index[data["treat"] == 1][0], inplace=True)
    assert_allclose(fit.resid, data["effect"], atol=1e-9)
    with pytest.raises(InputError, match="gained or lost individuals"):
        fit.project("dose", weights="size")
    data["y"] += 1
    with pytest.raises(InputError, match="has other values"):
        fit.resid  # noqa: B018


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_rows(duplicate):
    data = DATA.sample(frac=1, random_state=0)
    fit = run(data)
    for other in (duplicate(fit), duplicate(fit.model).fit()):
        pd.testing.assert_series_equal(other.resid, data["effect"], check_names=False, atol=1e-9)
        assert_allclose(other.project("dose").params, [1, 10])


def test_a_pickle_does_not_swap_the_users_column_for_the_fits():
    fit = run(DATA.assign(cohort=DATA["dose"], secret="not for sharing"))
    assert b"not for sharing" not in (pickled := pickle.dumps(fit))
    with pytest.raises(InputError, match="'cohort' is not one"):
        pickle.loads(pickled).project("cohort")


def test_a_lazy_query():
    steady = pl.from_pandas(DATA).lazy()
    assert_allclose(run(steady).resid, DATA["effect"], atol=1e-9)
    rng = np.random.default_rng(0)
    shuffled = steady.map_batches(lambda rows: rows[rng.permutation(len(rows))])
    fit = run(shuffled)
    assert_allclose(fit.project("dose").params, [1, 10])
    for call in (
        lambda: fit.resid,
        lambda: proxy_event_study("y ~ treat", shuffled, subset=FLAGS),
        lambda: fimp("y ~ treat + I(x * FLAGS)", shuffled, method="twfe"),
    ):
        with pytest.raises(InputError, match=r"fixed order.*collect\(\)"):
            call()


def test_row_numbers_are_not_periods():
    with pytest.raises(InputError, match="observed_factors is indexed by the data's rows"):
        run(DATA[DATA["id"] > 1], observed_factors=DATA["time"] ** 2)


def test_an_index_without_names():
    data = DATA.set_index(["id", "time"]).rename_axis([None, None])
    fit = run(data)
    assert_allclose(fit.resid, data["effect"], atol=1e-9)
    assert_allclose(fit.project("dose").params, [1, 10])
    assert_allclose(fit.project(data["dose"]).params, [1, 10])


def _zero_based():
    data = datasets.simulate_panel(60, seed=0)
    data["id"] -= 1
    data["dose"] = np.random.default_rng(0).uniform(size=60)[data["id"]]
    with quiet():
        return data, fimp("y ~ treat", data, method="twfe")


def test_row_numbers_that_match_the_units_are_refused():
    data, fit = _zero_based()
    doses = data.drop_duplicates("id", ignore_index=True)["dose"].rename("size")
    for values in (doses, doses.sort_values()):
        with pytest.raises(InputError, match="rename_axis"):
            fit.project(values)
    assert_allclose(fit.project(doses.rename_axis("id")).params, fit.project("dose").params)


def test_new_labels_are_noticed_after_sorting_or_dropping_too():
    data, fit = _zero_based()
    before = fit.project("dose").params
    data.sort_values("y", inplace=True)
    data.drop(data.index[data["time"] == 1], inplace=True)
    assert fit.project("dose").params.tolist() == pytest.approx(before.tolist())
    data["id"] = 59 - data["id"]
    with pytest.raises(InputError, match="'id' has other labels"):
        fit.project("dose")


def test_a_column_of_lists_is_refused_as_a_subgroup():
    data, fit = _zero_based()
    data["tags"] = [[unit] for unit in data["id"]]
    with pytest.raises(InputError, match="'tags' holds lists"):
        fit.aggregate("overall", by="tags")


def test_statistics_in_a_second_stage_say_whose_they_are():
    _, fit = _zero_based()
    with pytest.raises(InputError, match="Add it to the data as a column"):
        fit.project("y.groupby(id).transform('mean')")
    assert "treated cells alone" in " ".join(str(fit.project("I(dose > dose.median())")).split())


@pytest.mark.parametrize("binary", [False, True])
def test_an_edited_outcome_does_not_hide_new_labels(binary):
    data = _zero_based()[0].assign(y=lambda frame: 1 * (frame["y"] > 2) if binary else frame["y"])
    with quiet():
        fit = fimp("y ~ treat", data, method="twfe")
    before = fit.fittedvalues
    data.loc[500, "y"] = 1 - data.loc[500, "y"]
    assert_allclose(fit.fittedvalues, before)
    data["id"] = 59 - data["id"]
    with pytest.raises(InputError, match="'id' has other labels"):
        fit.project("dose")


def test_a_sorted_frame_may_have_another_outcome_and_other_types():
    data = datasets.simulate_panel(40, 8, seed=1)
    res = fimp("y ~ treat", data, method="twfe")
    before = res.project("w1").params
    data.sort_values("w2", inplace=True)
    data["y"] *= 100
    data["id"] = data["id"].astype("int32")
    assert_allclose(res.project("w1").params, before)


def test_other_labels_are_refused_when_no_outcome_is_left_to_compare():
    data = datasets.simulate_panel(40, 8, seed=1)
    res = fimp("y ~ treat", data, method="twfe")
    data["id"] = 41 - data["id"]
    data.rename(columns={"y": "wage"}, inplace=True)
    with pytest.raises(InputError, match="'id' has other labels"):
        res.project("w1")

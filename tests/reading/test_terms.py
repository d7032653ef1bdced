"""An expression means the same in the formula, in project() and in subset=."""

import warnings

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError, InputWarning, datasets, proxy_event_study

from ..helpers import reopened
from ..plain import fimp

DATA = datasets.simulate_panel(90, seed=0)
RNG = np.random.default_rng(0)
DATA = DATA.assign(
    size=RNG.choice(["low", "mid", "high"], len(DATA)),
    code=RNG.choice(["01", "02", "11"], len(DATA)),
    answer=RNG.integers(1, 5, len(DATA)),
    flag=RNG.random(len(DATA)) < 0.5,
    dose=RNG.uniform(size=len(DATA)),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(0, 90, len(DATA)), "D"),
)
HOLED = DATA.assign(
    **{k: DATA[k].mask(DATA.index % 50 == 9) for k in ("answer", "size", "code", "flag")}
)
TREATED = DATA["treat"] == 1
SCORES, WANTED = np.array([0, 3, 1, 4, 9.0]), "01"


def run(data=DATA, terms="1", **options):
    return fimp(f"y ~ treat + {terms}", data, **{"method": "twfe"} | options)


FIT = run()
FLAGS = [
    "~flag",
    "flag & (answer > 1)",
    "~answer.isin([1, 2])",
    "answer.between(2, 3)",
    "answer.astype(str) == '2'",
    "code.ne('01')",
    "code == WANTED",
    "np.isin(code, ['01'])",
    "code.str.startswith('0')",
    "size > 'low'",
    "size.map({'low': True, 'mid': False, 'high': False})",
    "day.dt.month == 2",
]


@pytest.mark.parametrize(
    "term",
    [
        *(f"I({flag})" for flag in FLAGS),
        "size.map({'low': 1, 'mid': 2, 'high': 5})",
        "size.str.len()",
        "answer.astype(str)",
        "code.str[0]",
        "code.astype(int)",
        "I(SCORES[answer])",
        "np.where(size == 'low', dose, 0)",
        "C(size, Treatment('mid')):dose",
        "C(answer, Sum)",
        "pd.cut(dose, [0, 0.3, 0.6, 1])",
    ],
)
def test_a_term_is_patsys(term):
    columns = patsy.dmatrix(term, DATA, return_type="dataframe")
    slopes = np.linalg.lstsq(columns[TREATED], FIT.resid[TREATED], rcond=None)[0]
    projected = FIT.project(term).params
    assert list(projected.index) == list(columns)
    assert_allclose(projected, slopes)
    plain = columns.iloc[:, 1:].set_axis([f"c{k}" for k in range(1, len(slopes))], axis=1)
    assert run(terms=term).att == pytest.approx(run(DATA.join(plain), "+".join(plain)).att)


@pytest.mark.parametrize("flag", FLAGS)
def test_a_subset_is_pandas(flag):
    rows = DATA[np.asarray(eval(flag, globals(), dict(DATA.items())))]
    fit = proxy_event_study("y ~ treat", DATA, subset=f" {flag}\n")
    assert_allclose(fit.params, proxy_event_study("y ~ treat", rows).params)


FILLING = [
    "answer.isin([1, 2])",
    "~answer.between(1, 2)",
    "np.isin(answer, [1, 2])",
    "answer.astype(bool) & (dose > 0.5)",
    "answer.where(answer > 2, 0) > 0",
    "np.where(dose > 0.2, answer > 2, False)",
    "np.digitize(answer, [2.5]) == 1",
    "size == 'low'",
    "size.isin(['low'])",
    "code.str[0] == '0'",
    "flag == True",
    "np.log(dose - 0.1) > -1",
]


@pytest.mark.parametrize("term", FILLING)
def test_a_missing_value_stays_missing(term):
    fit = run(HOLED, f"I({term})", missing="keep")
    lost = fit.resid.isna()
    assert lost.any()
    assert "log" in term or not lost[HOLED["answer"].notna()].any()
    with np.errstate(invalid="ignore"):
        by_hand = HOLED.assign(known=(1.0 * pd.Series(eval(term, {"np": np, **HOLED}))).mask(lost))
    assert fit.att == pytest.approx(run(by_hand, "known", missing="keep").att)
    with pytest.warns(InputWarning, match="subset is null"):
        proxy_event_study("y ~ treat", HOLED, subset=term)
    with pytest.raises(InputError, match="is missing or infinite for the treated"):
        run(HOLED).project(f"I({term})")


def test_a_comparison_is_missing_only_where_its_answer_matters():
    data = DATA.assign(wage=DATA["dose"].where(DATA["flag"]))
    expected = run(data, "I(flag & (dose > 0.5))").att
    for term in ("I(flag & (wage > 0.5))", "np.where(flag, (wage > 0.5).astype(int), 0)"):
        assert run(data, term).att == pytest.approx(expected)
    band = run(HOLED, "I((answer > 1) & ~(answer > 3))", missing="keep")
    assert band.resid.isna().equals(HOLED["answer"].isna())


def test_a_missing_lag_stays_missing():
    assert run(terms="I(lag(x) > 0)").resid[DATA["time"] == 1].isna().all()
    holed = DATA.assign(answer=DATA["answer"].mask(DATA.index == 3))
    assert np.isnan(run(holed, "lag(answer > 2)", missing="keep").resid[4])


def test_a_term_that_makes_up_a_value_is_refused():
    with pytest.raises(InputError, match=r"np.where\(answer.notna\(\), ..., np.nan\)"):
        run(HOLED, "np.digitize(answer, [2.5])")
    assert run(HOLED, "np.where(answer.notna(), np.digitize(answer, [2.5]), np.nan)").n_units == 72
    assert run(HOLED, "np.digitize(answer.fillna(0), [2.5])").n_units == 90


@pytest.mark.parametrize(
    "term", ["answer.between(1, 2)", "I(~answer.isin([3, 4]))", "np.isin(answer, [1, 2])"]
)
def test_a_null_stays_missing(term):
    data = HOLED[["id", "time", "y", "treat", "answer"]]
    expected = run(data.assign(low=data["answer"].map({1: 1, 2: 1, 3: 0, 4: 0})), "low")
    assert run(pl.from_pandas(data), term).att == pytest.approx(expected.att)


@pytest.mark.parametrize(
    "term",
    ["answer.fillna(0)", "I(answer.notna() & (answer > 2))", "np.where(answer.isna(), 0, answer)"],
)
def test_missing_values_can_be_filled_by_name(term):
    data = HOLED.assign(known=1.0 * eval(term, {"I": lambda x: x, "np": np, **HOLED}))
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        assert run(data, term).att == pytest.approx(run(data, "known").att)
    assert_allclose(run(data).project(term).params, run(data).project("known").params)


@pytest.mark.parametrize(
    "term",
    [
        "dose.shift().fillna(0)",
        "dose.cumsum()",
        "np.cumsum(dose)",
        "dose.groupby(id).cumsum()",
        "dose.rolling(3, center=True, min_periods=1).mean()",
        "answer.rank(method='first')",
    ],
)
def test_rows_without_an_order(term):
    with pytest.raises(InputError, match="other periods or other rows"):
        FIT.project(term)
    with pytest.raises(InputError, match="other rows in their order"):
        run(pd.concat([DATA, DATA]), term, panel=False)


def test_an_array_has_no_place_among_the_cells():
    values = DATA["dose"][TREATED].to_numpy()  # noqa: F841
    with pytest.raises(InputError, match="uses the array 'values'"):
        FIT.project("I(answer * values)")


METHODS = {
    "twfe": ("", {}),
    "twfe gaps": ("", {"control": "notyet"}),
    "qld": (" | w1 + w2", {"method": "qld", "n_factors": 1}),
    "ridge": (" | w1 + w2", {"method": "ridge"}),
    "pca": ("", {"method": "pca", "n_factors": 1}),
    "cce": ("", {"method": "cce"}),
    "individuals": ("", {"panel": False}),
}
ADOPTS = DATA["first_treated"].notna()


@pytest.mark.parametrize("label", ["a first", "z last"])
@pytest.mark.parametrize("method", METHODS)
def test_a_level_that_only_the_treated_have(method, label):
    rest, options = METHODS[method]
    data = DATA.assign(home=np.where(DATA["flag"], "own", "rent"))
    if method == "individuals":
        data = pd.concat([data, data.assign(home=data["home"][::-1].to_numpy())], ignore_index=True)
    moved = data.assign(home=data["home"].mask((data["treat"] == 1) & (data["dose"] < 0.3), label))
    with pytest.raises(InputError, match="'home' has a level that the treated units have"):
        run(moved, "home" + rest, **options)
    # A unit that always has the level has it in its own effect.
    always = (data["id"] % 4 == 0) & data["first_treated"].notna()
    fit = run(data.assign(home=data["home"].mask(always, label)), "home" + rest, **options)
    expected = run(data.assign(rent=(data["home"] == "rent") & ~always), "rent" + rest, **options)
    assert fit.att == pytest.approx(expected.att)


@pytest.mark.parametrize("label", ["a first", "z last"])
def test_a_baseline_level_that_only_the_treated_have(label):
    region = pd.Series(np.array(["north", "south"])[DATA["id"] % 2])
    data = DATA.assign(region=region.mask(ADOPTS & (DATA["id"] % 3 == 0), label))
    with pytest.raises(InputError, match="'region' has a level"):
        run(data, "1 | region + w1", method="twfe")
    without = run(data, "1 | region + w1", method="ridge")
    assert without.att == pytest.approx(run(data, "1 | w1", method="ridge").att)
    assert "Left out 'region' from the baseline" in without.summary().notes[0]
    with pytest.raises(InputError, match="'region:time' has a level"):
        run(data, "region:time | w1", method="qld", n_factors=1)
    fit, expected = (
        run(frame, "1 | region + w1", method="qld", n_factors=1)
        for frame in (data, DATA.assign(region=region))
    )
    assert fit.att == pytest.approx(expected.att)


@pytest.mark.parametrize("terms", ["{} | w1 + w2", "1 | w1 + {}"])
def test_without_a_constant_the_reference_level_is_named(terms):
    options = {"method": "qld", "n_factors": 1, "effects": "none"}
    with pytest.raises(InputError, match=r"C\(size, Treatment\('high'\)\)"):
        run(terms=terms.format("size"), **options)
    named = run(terms=terms.format("C(size, Treatment('mid'))"), **options)
    dummies = run(terms=terms.format("I(size == 'high') + I(size == 'low')"), **options)
    assert named.att == pytest.approx(dummies.att)


def test_the_reference_level_does_not_follow_the_rows():
    for rows in (DATA.sort_values("size"), DATA.sort_values("size", ascending=False)):
        frame = pl.from_pandas(rows).with_columns(pl.col("size").cast(pl.Categorical))
        pd.testing.assert_series_equal(
            run(frame).project("size").params, FIT.project("size").params
        )
    padded = pd.Categorical(DATA["size"] + " ", ["low ", "mid ", "high "])
    names = run(DATA.assign(size=padded)).project("size").params.index
    assert list(names) == ["Intercept", "size[T.mid]", "size[T.high]"]


def test_too_many_levels_are_refused_at_once():
    with pytest.raises(InputError, match="too many for .* treated units"):
        run(datasets.simulate_panel(3000, seed=0)).project("0 + C(id)")


def test_a_changing_dose_is_binned_by_cell():
    data = DATA.assign(dose=DATA["dose"] * DATA["treat"])
    fit, dose = run(data), data["dose"][TREATED]
    bins = pd.qcut(dose, 4)
    for results, by in (
        (fit, "dose"),
        (reopened(FIT), data.set_index(["id", "time"])["dose"]),
    ):
        x, y = results.plot_heterogeneity(by, bins=4).lines[0].get_data()
        assert_allclose(x, dose.groupby(bins, observed=True).median())
        assert_allclose(y, fit.resid[TREATED].groupby(bins, observed=True).mean())
    assert len(reopened(fit).plot_heterogeneity("dose", bins=3).lines[0].get_xdata()) == 3
    assert len(fit.plot_heterogeneity("event_time", bins=2).lines[0].get_xdata()) == 2


def test_a_null_in_a_subset_is_not_chosen():
    data = DATA.assign(k=(DATA["id"] % 3).astype("Int64").mask(DATA["id"] < 5))
    with pytest.warns(InputWarning, match="subset is null in"):
        fit = proxy_event_study("y ~ treat", data, subset="k.isin([1, 2])")
    assert_allclose(fit.params, proxy_event_study("y ~ treat", data[data["k"].isin([1, 2])]).params)


def test_a_comparison_that_needs_brackets_is_refused():
    with pytest.raises(InputError, match="in brackets"):
        proxy_event_study("y ~ treat", DATA, subset="time > 3 & flag")

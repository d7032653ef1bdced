"""Labels and rows keep their identity, their order and their missing values."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError, InputWarning, datasets

from ..helpers import assert_same, quiet
from ..plain import fimp

DATA = datasets.simulate_panel(300, slope=0.5, seed=0)
FORMULA = "y ~ treat | w1 + w2"


def run(data, formula=FORMULA, **options):
    with quiet():
        return fimp(formula, data, n_factors=1, **options)


EXPECTED = run(DATA)


def test_an_ordered_arrow_dictionary_keeps_its_order():
    time = pd.Categorical.from_codes(DATA["time"] - 1, list("jihgfedcba"), ordered=True)
    table = pa.Table.from_pandas(DATA.assign(time=time))
    assert_same(run(table), EXPECTED)
    assert_same(run(pa.concat_tables([table[:7], table[7:]])), EXPECTED)


def with_unknown_doses():
    first = DATA[DATA["treat"] == 1].groupby("id").head(1).index[:20]
    return DATA.assign(dose=(2.0 * DATA["treat"]).mask(DATA.index.isin(first)))


NULLABLE = {
    "Float64": lambda data: data.astype({"dose": "Float64"}),
    "Int64": lambda data: data.astype({"dose": "Int64"}),
    "Arrow-backed": lambda data: data.astype({"dose": "double[pyarrow]"}),
    "Polars": pl.from_pandas,
    "Arrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("form", NULLABLE)
def test_a_comparison_with_a_null_is_missing(form):
    data = with_unknown_doses()
    fit = run(NULLABLE[form](data), "y ~ I(dose > 0) | w1 + w2")
    assert fit.n_units == 280
    assert_same(fit, run(data.assign(treat=data["dose"] / 2)))


def test_a_null_can_be_ruled_out_by_hand():
    data = NULLABLE["Float64"](with_unknown_doses())
    assert run(data, "y ~ I(dose.notna() & (dose > 0)) | w1 + w2").n_units == 300


@pytest.mark.parametrize(
    ("kind", "term"), [(float, "I(dose > 0)"), ("Float64", "np.where(dose > 0, 1, 0)")]
)
def test_a_comparison_does_not_fill_the_treatment(kind, term):
    data = with_unknown_doses().astype({"dose": kind})
    assert run(data, f"y ~ {term} | w1 + w2").n_units == 280


@pytest.mark.parametrize("kind", [float, "Int64"])
def test_a_missing_date_in_a_comparison_means_never(kind):
    data = DATA.astype({"first_treated": kind})
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        fit = fimp(
            "y ~ I((first_treated > 0) & (time >= first_treated)) | w1 + w2", data, n_factors=1
        )
    assert_same(fit, EXPECTED)


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.sort_values("time", inplace=True),
        lambda frame: frame.sort_values("x", inplace=True, ignore_index=True),
        lambda frame: frame.drop(index=frame.index[:15], inplace=True),
        lambda frame: frame.drop(index=frame.index[frame["time"] < 3], inplace=True),
        lambda frame: frame.set_index(["id", "time"], inplace=True),
    ],
)
def test_residuals_stay_with_their_rows(change):
    data = DATA.copy()
    fit = run(data)
    change(data)
    assert_allclose((fit.fittedvalues + fit.resid).loc[data.index], data["y"])


def test_stata_s_missing_values():
    file = io.BytesIO()
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 3))
    data.to_stata(file, write_index=False)
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    assert_same(run(read, "y ~ cohort(first_treated) | w1 + w2"), run(data))


def test_the_typographic_minus_sign():
    data = DATA.assign(time=DATA["time"] - 20)
    typed = {c: data[c].map(repr).str.replace("-", "\u2212") for c in ("y", "w1", "time")}
    assert_same(run(data.assign(**typed)), EXPECTED)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda time: time + 1990.0,
        lambda time: (time + 1990).astype("float32"),
        lambda time: pd.to_datetime((time + 1990).astype(str)),
    ],
)
def test_periods_print_without_decimals_or_clock_times(relabel):
    data = DATA.assign(region=DATA["id"] % 2, varying=DATA["w1"] + DATA["x"])
    data.loc[data["id"] <= 2, "treat"] = 1 * (data["time"] >= 2)
    bare = (data["region"] == 1) & (data["time"] == 9) & (data["treat"] == 0)
    data["time"] = relabel(data["time"])
    calls = [
        ("y ~ treat | varying + w2", data, {}),
        (FORMULA, data, {"control": "last", "n_factors": 1}),
        ("y ~ treat", data[~bare], {"method": "ridge", "missing": "keep", "absorb": "region:time"}),
        ("y ~ treat | at(w1, 1800)", data, {}),
        (FORMULA, pd.concat([data, data[:1]]), {}),
    ]
    for formula, frame, options in calls:
        try:
            with quiet():
                fit = fimp(formula, frame, **options)
            said = f"{fit.summary()} {fit.aggregate('cohort_time').summary()}"
        except InputError as error:
            said = str(error)
        assert "199" in said
        assert not re.search(r"\b(199\d|2000)\.0\b|00:00:00", said)


def test_a_period_is_accepted_as_it_is_printed():
    fit = run(DATA.assign(time=pd.to_datetime((DATA["time"] + 1990).astype(str))))
    cohorts = EXPECTED.aggregate("cohort").params
    printed = {f"{g + 1990}-01-01": 1 for g in cohorts.index}
    expected = EXPECTED.aggregate("overall", weights=dict.fromkeys(cohorts.index, 1)).params
    assert_allclose(fit.aggregate("overall", weights=printed).params, expected)
    assert np.isfinite(fit.control_weights(next(iter(printed)))).all()


def test_a_null_event_time_means_never():
    data = pl.from_pandas(DATA.assign(event=DATA["time"] - DATA["first_treated"]))
    assert_same(run(data, "y ~ I(event >= 0) | w1 + w2"), EXPECTED)


@pytest.mark.parametrize("term", ["dose.gt(0)", "I(status == 'on')"])
def test_other_comparisons_with_a_null(term):
    data = with_unknown_doses()
    data = pl.from_pandas(data.assign(status=data["dose"].map({0: "off", 2: "on"})))
    assert run(data, f"y ~ {term} | w1 + w2").n_units == 280


def test_residuals_after_the_index_is_reset():
    data = DATA.set_index(["id", "time"])
    fit = run(data)
    data.reset_index(inplace=True)
    assert_allclose(fit.resid, EXPECTED.resid)

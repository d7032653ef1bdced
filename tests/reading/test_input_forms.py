"""Input that must give the clean result, without a warning."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from factorimpute import FactorImputeWarning, InputError

from ..forms import (
    CLEAN,
    DATED,
    EXPECTED,
    FORMULA,
    FRAMES,
    LIBRARIES,
    NUMBERS,
    PERIODS,
    STATUSES,
    TERMS,
    UNITS,
    relabel,
    run,
)
from ..helpers import assert_same, reopened
from ..plain import fimp

pytestmark = pytest.mark.filterwarnings("error::factorimpute.FactorImputeWarning")
both_formulas = pytest.mark.parametrize("formula", [FORMULA, DATED])


@pytest.mark.parametrize("form", FRAMES)
def test_frames(form):
    frame = FRAMES[form](CLEAN)
    before = frame.copy()
    assert_same(run(frame), EXPECTED)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("form", UNITS)
def test_units(form):
    frame = CLEAN.assign(id=UNITS[form](CLEAN["id"]))
    fit = run(frame)
    assert_same(fit, EXPECTED)
    assert set(fit.counterfactual().index.unique("id")) == set(frame["id"][frame["treat"] == 1])


@both_formulas
@pytest.mark.parametrize("form", PERIODS)
@pytest.mark.many_cases
def test_periods(form, formula):
    fit = run(relabel(CLEAN, form).sample(frac=1, random_state=0), formula)
    assert_same(fit, EXPECTED)
    assert list(fit.factors.index) == PERIODS[form][:10]
    assert fit.aggregate("cohort_time").params.index[0] == (PERIODS[form][5], PERIODS[form][0])
    assert fit.t_test(fit.params.index[9]).effect == fit.params.iloc[9]


@pytest.mark.parametrize("form", [form for form in PERIODS if form != "around zero"])
def test_a_date_after_the_sample_is_never(form):
    assert_same(run(relabel(CLEAN.fillna(11), form), DATED), EXPECTED)


@pytest.mark.parametrize("form", STATUSES)
def test_treatment(form):
    assert_same(run(CLEAN.assign(treat=STATUSES[form](CLEAN["treat"]))), EXPECTED)


@pytest.mark.parametrize("form", NUMBERS)
def test_numbers(form):
    frame = CLEAN.assign(**{name: NUMBERS[form](CLEAN[name]) for name in ("y", "w1", "w2")})
    assert_same(run(frame), EXPECTED)
    assert_same(run(frame, "np.log(np.exp(y)) ~ treat | I(2 * w1) + w2"), EXPECTED)


@both_formulas
@pytest.mark.parametrize("periods", ["integers", "datetimes", "dates", "t1"])
@pytest.mark.parametrize("form", LIBRARIES)
def test_libraries(form, periods, formula):
    frame = relabel(CLEAN, periods).assign(id=UNITS["strings"](CLEAN["id"]))
    assert_same(run(LIBRARIES[form](frame), formula), EXPECTED)


@pytest.mark.parametrize(
    "never", [np.nan, None, pd.NA, pd.NaT, np.inf, 0, 9999, "", ".", "NA", "0", "Inf"]
)
def test_never_treated_codes(never):
    dates = pd.Series([never if np.isnan(g) else g for g in CLEAN["first_treated"]], dtype=object)
    assert_same(run(CLEAN.assign(first_treated=dates), DATED), EXPECTED)


def test_a_date_between_periods_starts_the_next():
    assert_same(run(CLEAN.assign(first_treated=CLEAN["first_treated"] - 0.5), DATED), EXPECTED)
    months = relabel(CLEAN, "datetimes")
    assert_same(
        run(months.assign(first_treated=months["first_treated"] - pd.Timedelta(days=9)), DATED),
        EXPECTED,
    )


def test_dates_in_another_form_than_the_periods():
    floats = relabel(CLEAN, "floats")
    assert_same(run(floats.astype({"first_treated": "float32"}), DATED), EXPECTED)
    inside = relabel(CLEAN, "datetimes")["first_treated"] + pd.Timedelta(days=9)
    assert_same(run(relabel(CLEAN, "2001-07").assign(first_treated=inside), DATED), EXPECTED)
    years = CLEAN.assign(time=pd.to_datetime((CLEAN["time"] + 2000).astype(str) + "-07-01"))
    assert_same(run(years.assign(first_treated=CLEAN["first_treated"] + 2000), DATED), EXPECTED)


def test_formula_features():
    def double(values):
        return 2 * values

    frame = CLEAN.rename(columns={"first_treated": "first.treat", "y": "log y"})
    assert_same(
        fimp('Q("log y") ~ cohort(Q("first.treat")) | double(w1) + center(w2)', frame, n_factors=1),
        EXPECTED,
    )
    assert_same(run(CLEAN, "y ~ I((time >= first_treated) | (time < 0)) | w1 + w2"), EXPECTED)
    region = CLEAN.assign(
        region=np.where(CLEAN["w2"] > 0, "north", "NA"), dummy=1.0 * (CLEAN["w2"] > 0)
    )
    by_hand = run(region, "y ~ treat | w1 + dummy")
    for term in ("region", "C(region)", "C(dummy)", "I(region == 'NA')"):
        assert_same(run(region, f"y ~ treat | w1 + {term}"), by_hand)
    product = run(CLEAN.assign(both=CLEAN["w1"] * CLEAN["w2"]), "y ~ treat | w1 + w2 + both")
    assert_same(run(CLEAN, "y ~ treat | w1 * w2"), product)


def test_baseline_periods():
    first = run(CLEAN.assign(w1=CLEAN["w1"] + (CLEAN["time"] > 1) * CLEAN["y"]))
    assert_same(first, EXPECTED)
    assert "first period's value (1): w1" in " ".join(str(first.summary()).split())
    census = relabel(CLEAN.assign(w1=CLEAN["w1"].where(CLEAN["time"] == 3)), "2001Q3")
    assert_same(run(census, "y ~ treat | at(w1, '2002Q1') + w2"), EXPECTED)


def test_later_changes_to_the_frame_do_not_reach_the_fit():
    frame = CLEAN.copy()
    fit = run(frame)
    frame.loc[:, ["y", "w1"]] = 0.0
    assert fit.test_anticipation().statistic == EXPECTED.test_anticipation().statistic


def one_of(forms):
    return st.sampled_from(list(forms))


@settings(max_examples=75)
@given(
    one_of(UNITS),
    one_of(PERIODS),
    one_of(STATUSES),
    one_of(NUMBERS),
    one_of(NUMBERS),
    one_of(FRAMES),
    st.booleans(),
)
def test_any_mix_of_forms(units, periods, status, outcome, instrument, layout, dated):
    frame = relabel(CLEAN, periods).assign(
        id=UNITS[units](CLEAN["id"]),
        treat=STATUSES[status](CLEAN["treat"]),
        y=NUMBERS[outcome](CLEAN["y"]),
        w1=NUMBERS[instrument](CLEAN["w1"]),
    )
    assert_same(run(FRAMES[layout](frame), DATED if dated else FORMULA), EXPECTED)


def through_every_step(frame, formula):
    fit = run(frame, formula, cluster="state")
    boot = fit.bootstrap("multiplier", draws=20, progress=False)
    by = boot.aggregate("overall", by="kind")
    loaded = reopened(boot)
    pd.testing.assert_frame_equal(loaded.aggregate("overall", by="kind").to_frame(), by.to_frame())
    assert list(loaded.counterfactual().index) == list(fit.counterfactual().index)
    assert list(by.params.index) == sorted(set(frame["kind"]))
    return [fit.att, fit.att_se, boot.att_se, *by.params, *by.bse]


PLAIN = CLEAN.assign(state=100 + CLEAN["id"] % 80, kind=1 + CLEAN["id"] % 2)
with_plain_labels = functools.cache(lambda: through_every_step(PLAIN, DATED))
IN_ORDER = st.sampled_from([form for form in UNITS if form != "unused levels"])


@settings(max_examples=6)
@given(one_of(UNITS), IN_ORDER, IN_ORDER, one_of(PERIODS), one_of(TERMS))
def test_labels_through_bootstrap_subgroups_and_saving(units, clusters, kinds, periods, term):
    frame = relabel(PLAIN, periods).assign(
        id=UNITS[units](PLAIN["id"]),
        state=UNITS[clusters](PLAIN["state"]),
        kind=UNITS[kinds](PLAIN["kind"]),
    )
    found = through_every_step(frame.sample(frac=1, random_state=0), DATED.replace("w1", term))
    assert found == pytest.approx(with_plain_labels())


def csv(frame=CLEAN, edit=lambda text: text, encoding="utf-8", **options):
    return pd.read_csv(
        io.BytesIO(edit(frame.to_csv(**{"index": False} | options)).encode(encoding))
    )


def excel(frame=CLEAN, **options):
    buffer = io.BytesIO()
    frame.to_excel(buffer, **options)
    return pd.read_excel(buffer)


#: How a file was saved, and the cause that a refusal or a warning must name.
FILES = {
    "plain": (csv, None),
    "with its index": (lambda: csv(index=True), None),
    "byte order mark": (lambda: csv(encoding="utf-8-sig", lineterminator="\r\n"), None),
    "all quoted": (lambda: csv(quoting=1), None),
    "Stata missing": (lambda: csv(na_rep="."), None),
    "scientific": (lambda: csv(float_format="%.12E"), None),
    "ISO dates": (lambda: csv(relabel(CLEAN, "datetimes")), None),
    "US month ends": (lambda: csv(relabel(CLEAN, "month ends"), date_format="%m/%d/%Y"), None),
    "Excel": (lambda: excel(index=False), None),
    "Excel dates": (lambda: excel(relabel(CLEAN, "datetimes")), None),
    "semicolons": (lambda: csv(sep=";"), "sep="),
    "tabs": (lambda: csv(sep="\t"), "sep="),
    "decimal commas": (lambda: csv(decimal=","), "decimal="),
    "thousands": (
        lambda: csv(CLEAN.assign(w1=(CLEAN["w1"] * 640).map("{:,.0f}".format))),
        "thousands=",
    ),
    "percentages": (
        lambda: csv(CLEAN.assign(w1=CLEAN["w1"].map("{:.4%}".format))),
        "'w1' must hold numbers",
    ),
    "spaces after commas": (
        lambda: csv(edit=lambda text: text.replace(",", ", ")),
        "Did you mean ' y'",
    ),
    "repeated header": (
        lambda: csv(edit=lambda text: text + text.split("\n")[0]),
        "'y' must hold numbers",
    ),
    "total row": (lambda: csv(edit=lambda text: text + "Total,,12.5,,,,"), "1 row without"),
    "trailing empty rows": (
        lambda: csv(edit=lambda text: text + ",,,,,,\n" * 3),
        "3 rows with every cell empty",
    ),
    "day first": (lambda: csv(relabel(CLEAN, "datetimes"), date_format="%d/%m/%Y"), "ambiguous"),
    "two-digit years": (
        lambda: csv(relabel(CLEAN, "datetimes"), date_format="%b-%y"),
        "order in time",
    ),
    "Excel merged cells": (lambda: excel(CLEAN.set_index(["id", "time"])), "rows have no unit"),
}


@both_formulas
@pytest.mark.parametrize("form", FILES)
def test_saved_files(form, formula):
    read, cause = FILES[form]
    if cause is None:
        assert_same(run(read(), formula), EXPECTED)
    else:
        with pytest.raises((InputError, FactorImputeWarning), match=cause):
            run(read(), formula)

"""Input that is fitted with a warning."""

import numpy as np
import pandas as pd
import pytest

from factorimpute import (
    DroppedDataWarning,
    IdentificationWarning,
    InferenceWarning,
    InputError,
    InputWarning,
)

from ..forms import CLEAN, DATED, EXPECTED, FORMULA, relabel, run
from ..helpers import assert_same, quiet
from ..plain import fimp


def warned(category, match, frame, formula=FORMULA, **options):
    """Fit, expecting exactly one warning beside any on the placebos. It points at the caller."""
    with pytest.warns(category, match=match) as caught:
        fit = fimp(formula, frame, **{"n_factors": 1} | options)
    caught = [warning for warning in caught if "The placebos reject" not in str(warning.message)]
    assert [warning.filename for warning in caught] == [__file__]
    return fit


def cell(unit, time):
    return (CLEAN["id"] == unit) & (CLEAN["time"] == time)


def test_incomplete_units():
    frame = CLEAN.assign(
        y=CLEAN["y"]
        .astype(object)
        .mask(cell(1, 2), ".")
        .mask(cell(2, 3), "NA")
        .mask(cell(3, 4), -np.inf),
        treat=CLEAN["treat"].mask(cell(4, 5)),
        w1=CLEAN["w1"].mask(cell(5, 1)),
    )[~cell(6, 6)]
    fit = warned(DroppedDataWarning, "Dropped 6 incomplete units", frame)
    assert_same(fit, run(CLEAN[CLEAN["id"] > 6]))
    assert fit.dropped[["unit", "period"]].to_numpy().tolist() == [
        [1, 2],
        [2, 3],
        [3, 4],
        [4, 5],
        [5, 1],
        [6, 6],
    ]
    assert list(fit.dropped["reason"].str.split().str[-1]) == [
        "y",
        "y",
        "y",
        "treat",
        "w1",
        "period",
    ]
    with pytest.raises(InputError, match="6 incomplete units.*missing='drop'"):
        run(frame, missing="raise")
    assert EXPECTED.dropped.empty


def test_log_of_zero():
    frame = CLEAN.assign(y=np.exp(CLEAN["y"]).mask(cell(7, 2), 0))
    assert list(
        warned(DroppedDataWarning, r"np.log\(y\)", frame, "np.log(y) ~ treat | w1 + w2").dropped[
            "unit"
        ]
    ) == [7]


@pytest.mark.parametrize(
    ("option", "value", "reason"),
    [("weights", 0, "zero weight"), ("weights", np.nan, "missing"), ("cluster", np.nan, "missing")],
)
def test_missing_weights_and_clusters(option, value, reason):
    frame = CLEAN.assign(extra=CLEAN["id"].mask(CLEAN["id"] == 9, value))
    fit = warned(DroppedDataWarning, reason, frame, **{option: "extra"})
    assert_same(fit, run(frame[frame["id"] != 9], **{option: "extra"}))


def test_an_empty_period_costs_no_unit():
    extra = CLEAN[CLEAN["time"] == 1].assign(time=0, y=np.nan, treat=np.nan, w1=np.nan)
    fit = warned(
        DroppedDataWarning,
        "1 period with no outcome: 0",
        pd.concat([extra.iloc[5:], CLEAN]),
        missing="raise",
    )
    assert_same(fit, EXPECTED)
    assert fit.dropped.to_numpy().tolist() == [[None, 0, "no outcome for any unit"]]


def test_a_baseline_period_may_have_no_outcome():
    census = CLEAN[CLEAN["time"] == 1].assign(time=0, y=np.nan)
    frame = pd.concat([census, CLEAN.assign(w1=np.nan)])
    assert_same(
        warned(DroppedDataWarning, "no outcome", frame, "y ~ treat | at(w1, 0) + w2"), EXPECTED
    )


def test_empty_rows():
    assert_same(
        warned(DroppedDataWarning, "2 rows with every cell empty", CLEAN.reindex(range(1202))),
        EXPECTED,
    )


@pytest.mark.parametrize(
    ("date", "reason"),
    [(-3, "in or before the first"), (1, "in or before the first"), (2, "too few pre-treatment")],
)
def test_units_treated_too_early_are_not_controls(date, reason):
    frame = CLEAN.assign(first_treated=CLEAN["first_treated"].mask(CLEAN["id"] <= 4, date))
    frame["treat"] = frame["time"] >= frame["first_treated"]
    for formula in (FORMULA, DATED):
        fit = warned(DroppedDataWarning, f"4 units.*{reason}.*See res.dropped", frame, formula)
        assert_same(fit, run(CLEAN[CLEAN["id"] > 4]))
        assert list(fit.dropped["unit"]) == [1, 2, 3, 4]


def test_an_early_cohort_that_blocks_selection():
    frame = CLEAN.assign(first_treated=CLEAN["first_treated"].mask(CLEAN["id"] <= 4, 2))
    fit = warned(
        IdentificationWarning, "Cohort 2 .* Leave that cohort out", frame, DATED, n_factors="auto"
    )
    assert fit.n_factors == 0


def test_uneven_periods():
    frame = CLEAN.assign(time=CLEAN["time"] + 0.4 * (CLEAN["time"] > 4))
    assert_same(warned(InputWarning, r"unevenly spaced \(4 to 5.4\)", frame), EXPECTED)


def test_a_declared_order_that_looks_alphabetical():
    labels = relabel(CLEAN, "t1")["time"]
    order = pd.Categorical(
        labels.map(dict(zip(labels[:10], sorted(labels[:10]), strict=True))), ordered=True
    )
    assert_same(warned(InputWarning, "declared order is used", CLEAN.assign(time=order)), EXPECTED)


def test_redundant_instruments():
    frame = CLEAN.assign(one=0.1, both=(CLEAN["w1"] / 3 - CLEAN["w2"]).astype("float32"))
    fit = warned(DroppedDataWarning, "'one', 'both'", frame, "y ~ treat | one + w1 + w2 + both")
    assert_same(fit, EXPECTED)
    assert fit.jtest().df == EXPECTED.jtest().df


@pytest.mark.parametrize("method", ["qld", "cce", "twfe"])
def test_absorbed_covariates(method):
    frame = CLEAN.assign(age=CLEAN["time"] + CLEAN["id"] / 7, x=np.sin(CLEAN["id"] * CLEAN["time"]))
    options = {"method": method, "n_factors": 0 if method == "qld" else "auto"}
    fit = warned(
        DroppedDataWarning,
        r"'w1', 'age', 'I\(2 \* x\)'",
        frame,
        "y ~ treat + w1 + age + x + I(2 * x)",
        **options,
    )
    assert_same(fit, fimp("y ~ treat + x", frame, **options))


def test_few_clusters():
    warned(
        InferenceWarning, "only 20 clusters", CLEAN.assign(state=CLEAN["id"] % 20), cluster="state"
    )


def test_controls_that_anticipate_within_the_sample():
    with pytest.raises(InputError, match="no never-treated units .* anticipating within it"):
        run(CLEAN.fillna(11), DATED, anticipation=1)
    assert_same(run(CLEAN.fillna(12), DATED, anticipation=1), run(anticipation=1))


@pytest.mark.parametrize("anticipation", [0, 1])
def test_the_last_cohort_as_controls(anticipation):
    frame = CLEAN[CLEAN["first_treated"].isin([6, 9])]
    with pytest.raises(InputError, match="no never-treated units.*control='last'"):
        run(frame)
    with quiet():
        # A gap in a period that is not used costs no unit.
        fit = run(frame.iloc[:-1], control="last", anticipation=anticipation)
        assert_same(fit, run(frame[frame["time"] < 9 - anticipation], anticipation=anticipation))
    assert list(fit.dropped["period"]) == list(range(9 - anticipation, 11))

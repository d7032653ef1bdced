"""Input that is refused, with the cause and the way out."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from factorimpute import InputError, datasets

from ..forms import CLEAN, DATED, FORMULA, relabel, run
from ..plain import fimp

NEVER, ROW = CLEAN["first_treated"].isna(), CLEAN.index == 13
FRAMES = {
    "ever-treated flag": (
        CLEAN.assign(treat=~NEVER),
        r"constant within every unit.*cohort\(first_treated\)",
    ),
    "unknown word": (CLEAN.assign(treat=CLEAN["treat"].map({0: "no", 1: "maybe"})), "'maybe'"),
    "repeated rows": (pd.concat([CLEAN, CLEAN[ROW]]), r"duplicate rows.*\(2, 4\)"),
    "every row twice": (pd.concat([CLEAN, CLEAN]), "duplicate rows for 1,200 pairs"),
    "text outcome": (
        CLEAN.assign(y=CLEAN["y"].astype(object).mask(ROW, "n.a.")),
        "'y' must hold numbers.*'n.a.'",
    ),
    "text instrument": (
        CLEAN.assign(w1=CLEAN["w1"].astype(object).mask(ROW, "<5")),
        "'w1' must hold numbers.*'<5'",
    ),
    "dates as outcome": (CLEAN.assign(y=pd.Timestamp("2001")), "'y' must hold numbers"),
    "no outcome": (CLEAN.assign(y=np.nan), "in every row"),
    "no rows": (CLEAN.iloc[:0], "no rows"),
    "no treated": (CLEAN[NEVER], "no treated units"),
    "no controls": (CLEAN[~NEVER], "no never-treated units.*control='last'"),
    "no controls, one cohort": (
        CLEAN[CLEAN["first_treated"] == 6],
        "no never-treated units.*proxy_event_study",
    ),
    "no controls after dropping": (
        CLEAN.assign(w1=CLEAN["w1"].mask(NEVER)),
        "never-treated units after dropping.*w1",
    ),
    "no treated after dropping": (
        CLEAN.assign(w1=CLEAN["w1"].where(NEVER)),
        "no treated units after dropping",
    ),
    "nothing complete": (CLEAN.assign(w1=np.nan), "No complete unit"),
    "ambiguous dates": (
        CLEAN.assign(time=CLEAN["time"].map("01/{:02d}/2001".format)),
        "ambiguous.*format=",
    ),
    "words as periods": (
        relabel(CLEAN, "ordered").astype({"time": str}),
        "order in time.*ordered categorical",
    ),
    "one stray period": (
        CLEAN.assign(time=CLEAN["time"].astype(object).mask(ROW, "4*")),
        r"of '4\*' in 'time'",
    ),
    "two unit columns": (CLEAN.assign(unit=1), "'id', 'unit' could be the unit"),
    "two time columns": (CLEAN.assign(Year=1), "'time', 'Year' could be the time"),
    "no unit column": (CLEAN.rename(columns={"id": "fips"}), "Name it with unit="),
    "twin columns": (pd.concat([CLEAN, CLEAN["y"]], axis=1), "several columns named 'y'"),
    "a unit spelled twice": (CLEAN.assign(id=CLEAN["id"].astype(str).mask(ROW, "2 ")), "'2', '2 '"),
    "a non-breaking space": (
        CLEAN.assign(id=CLEAN["id"].map("a {}".format).mask(ROW, "a\xa02")),
        "spelled in several ways",
    ),
    "not a table": (CLEAN.to_numpy(), "pandas, Polars, Arrow or Dask"),
}


@pytest.mark.parametrize("case", FRAMES)
def test_frames(case):
    frame, message = FRAMES[case]
    with pytest.raises(InputError, match=message):
        run(frame)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (CLEAN.assign(time=CLEAN["time"] - 1).fillna(0), "could mean 'never treated' or period 0"),
        (
            CLEAN.assign(first_treated=CLEAN["first_treated"].where(CLEAN["treat"] == 1)),
            "varies within",
        ),
        (
            CLEAN.assign(first_treated=CLEAN["first_treated"].astype(object).fillna("never")),
            "'never'",
        ),
        (
            relabel(CLEAN, "datetimes").assign(first_treated=CLEAN["first_treated"]),
            "cannot be compared",
        ),
        (CLEAN.fillna(-1), "no never-treated units.*NaN, 0 or inf"),
        (CLEAN.assign(first_treated=~NEVER), "leave out cohort"),
    ],
)
def test_adoption_dates(frame, message):
    with pytest.raises(InputError, match=message):
        run(frame, DATED)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ traet | w1", "no column 'traet'. Did you mean 'treat'"),
        ("log(y) ~ treat | w1", "np.log"),
        ("y ~ treat | np.log(w3)", "no column 'w3'"),
        ("y ~ treat | w1 | w2", "more than one"),
        ("y ~ treat | id + time", "not fixed effects"),
        ("y ~ treat |", "empty part"),
        ("treat | w1", "one outcome"),
        ("y ~ treat - 1 | w1", "effects='none'"),
        ("y ~ treat + treat:w1 | w2", "res.project"),
        ("y ~ treat:w1 | w2", "treatment alone"),
        ("y ~ treat + y | w1", "both sides"),
        ("y ~ w1 + cohort(first_treated) | w2", "whole first term"),
        ("y ~ treat + at(w1, 2) | w2", "after '|'"),
        ("y ~ treat | at(w1, 1980)", "not in the data.*from 1 to 10"),
        ("y ~ treat | at(w1)", r"at\(column, period\)"),
        ("y ~ C(treat) | w1", "single column"),
        ("y ~ treat | I(w1 * NEVER)", "Add it to the data"),
        ("y ~ (treat | w1", "Cannot read"),
    ],
)
def test_formulas(formula, message):
    with pytest.raises(InputError, match=message):
        fimp(formula, CLEAN)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"method": "qdl"}, "Did you mean 'qld'"),
        (FORMULA, {"cov_type": "robsut"}, "Did you mean 'robust'"),
        (FORMULA, {"unit": "idd"}, "Did you mean 'id'"),
        (FORMULA, {"unit": "id", "time": "id"}, "must differ"),
        (FORMULA, {"cluster": ["id", "time"]}, "varies within"),
        (FORMULA, {"cluster": "time"}, "cluster 'time' varies within"),
        (FORMULA, {"weights": "w1"}, "negative"),
        (FORMULA, {"n_factors": 3}, "At most 2"),
        (FORMULA, {"n_factors": 9}, "At most 2"),
        ("y ~ treat", {"n_factors": 9, "method": "pca"}, "At most 7"),
        (FORMULA, {"n_factors": 1.5}, "integer"),
        (FORMULA, {"n_factors": True}, "integer"),
        (FORMULA, {"anticipation": 12}, "no treated units.*too few pre-treatment"),
        (FORMULA, {"anticipation": 7, "control": "last"}, "two or more treated cohorts"),
        (FORMULA, {"anticipation": -1}, "0 or more"),
        (FORMULA, {"slopes": "cohort"}, "needs a covariate"),
        (FORMULA, {"averages": "covariates"}, "does not apply"),
        (FORMULA, {"method": "cce"}, r"no terms after '\|'"),
        (FORMULA, {"method": "pca", "weighting": "efficient"}, "does not apply"),
        (FORMULA, {"method": "twfe", "n_factors": 1}, "does not apply"),
        (FORMULA, {"method": "twfe", "effects": "none"}, "by definition"),
        (FORMULA, {"method": "twfe", "cov_type": "published"}, "'qld' and 'cce' only"),
        (FORMULA, {"method": object()}, "FirstStage subclass"),
        ("y ~ treat + I(w1 * time) | w2", {"weighting": "published"}, "no covariates"),
        ("y ~ treat", {}, "needs instruments"),
    ],
)
def test_options(formula, options, message):
    with pytest.raises(InputError, match=message):
        fimp(formula, CLEAN, **options)


def test_an_unknown_keyword():
    with pytest.raises(TypeError, match="n_factor"):
        fimp(FORMULA, CLEAN, n_factor=1)


CAPPED = """
import resource, numpy as np, pandas as pd
from factorimpute import InputError, datasets
from tests.plain import fimp

def panel(n_units, n_periods):
    unit, time = np.divmod(np.arange(n_units * n_periods), n_periods)
    return pd.DataFrame({"id": unit, "time": time, "y": 1.0, "treat": time > unit + 2, "w": unit})

sparse = panel(500_000, 2).assign(time=lambda f: (f["id"] + f["time"]) % 900, treat=0)
cases = [(panel(300, 3100), "w"), (panel(600, 900), "w"), (panel(3000, 100), "C(w)"), (sparse, "w")]
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 200 * 2**20,) * 2)
for data, instruments in cases:
    try:
        fimp(f"y ~ treat | {instruments}", data)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
@pytest.mark.smoke
def test_size_limits_are_refused_under_a_memory_cap():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True
    )
    limits = [
        line.split("limit of ")[1].split()[0].rstrip(".") for line in done.stdout.splitlines()
    ]
    assert limits == ["3,000", "500,000", "5,000", "50,000,000"]


@pytest.mark.parametrize("formula", ["y ~ treat", "y ~ cohort(first_treated)"])
@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, "pass panel=False and give unit="),
        ({"missing": "keep"}, "pass panel=False and give unit="),
    ],
)
def test_people_as_units_are_sent_to_repeated_cross_sections(formula, options, advice):
    people = datasets.simulate_panel(30, seed=0).assign(id=lambda data: np.arange(len(data)))
    with pytest.raises(InputError, match=f"300 of the 300 values of 'id'.*{advice}"):
        fimp(formula, people, method="twfe", **options)


def test_a_few_reused_ids_do_not_make_a_panel():
    people = datasets.simulate_panel(30, seed=0)
    people["id"] = np.maximum(np.arange(len(people)), 1)
    with pytest.raises(InputError, match="298 of the 299 values.*panel=False"):
        fimp("y ~ treat", people, method="twfe")

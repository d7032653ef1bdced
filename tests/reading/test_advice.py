"""A refusal names the real cause, and its advice works when followed."""

import io

import numpy as np
import pandas as pd
import pytest

from factorimpute import DroppedDataWarning, InputError, datasets, proxy_event_study

from ..forms import CLEAN, DATED, EXPECTED, run
from ..helpers import assert_same
from ..plain import fimp


def test_a_status_that_is_blank_before_adoption():
    blank = CLEAN["first_treated"].notna() & (CLEAN["treat"] == 0)
    frame = CLEAN.assign(treat=CLEAN["treat"].mask(blank))
    with pytest.raises(InputError, match=r"missing in some.*treat.fillna\(0\)"):
        run(frame)
    assert_same(run(frame, "y ~ treat.fillna(0) | w1 + w2"), EXPECTED)


@pytest.mark.parametrize("name", ["PM2.5", "log y", "class", "y%"])
def test_a_column_that_needs_quoting(name):
    frame = CLEAN.rename(columns={"y": name})
    for fit in (run, lambda frame, formula: proxy_event_study(formula, frame)):
        with pytest.raises(InputError) as caught:
            fit(frame, f"I({name}) ~ treat | w1 + w2")
        assert f"Q({name!r})" in str(caught.value)
    assert_same(run(frame, f"I(Q({name!r})) ~ treat | w1 + w2"), EXPECTED)


def test_the_micro_sign():
    frame = CLEAN.assign(**{"\u00b5g": np.exp(CLEAN["y"])})
    assert_same(run(frame, "np.log(\u00b5g) ~ treat | w1 + w2"), EXPECTED)


@pytest.mark.parametrize("term", ["treated*post", "treated:post"])
def test_treated_times_post(term):
    frame = CLEAN.assign(treated=1 * CLEAN["first_treated"].notna(), post=1 * (CLEAN["time"] > 5))
    with pytest.raises(InputError, match=r"I\(treated \* post\)"):
        run(frame, f"y ~ {term} | w1 + w2")


def test_a_window_of_placebos():
    with pytest.raises(InputError, match="only placebos"):
        EXPECTED.aggregate("overall", window=(-3, -1))
    mean = EXPECTED.aggregate("event", window=(-3, -1), binned=False).transform(lambda b: b.mean())
    assert mean.params.iloc[0] == pytest.approx(EXPECTED.aggregate().params.loc[-3:-1].mean())


def test_a_period_that_costs_every_unit_is_named():
    with pytest.raises(InputError, match="Most units lack 0"):
        run(pd.concat([CLEAN, CLEAN.iloc[:1].assign(time=0)]))
    frame = CLEAN.assign(x=np.sin(CLEAN.index.to_series()).where(CLEAN["time"] > 1))
    with pytest.warns(DroppedDataWarning, match="1 period with no x: 1"):
        fit = run(frame, "y ~ treat + x | w1 + w2")
    assert_same(fit, run(frame.query("time > 1"), "y ~ treat + x | w1 + w2"))


def test_rows_of_individuals():
    people = pd.concat([CLEAN.assign(y=CLEAN["y"] + k) for k in (-1, 1)])
    with pytest.raises(InputError, match="pass panel=False"):
        run(people)
    assert_same(run(people, panel=False), EXPECTED)


def test_a_stata_label_for_the_never_treated():
    file, frame = io.BytesIO(), CLEAN.fillna(0).astype({"first_treated": "int16"})
    frame.to_stata(file, write_index=False, value_labels={"first_treated": {0: "Never"}})
    frame = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.raises(InputError, match="'Never'.*NaN"):
        run(frame, DATED)
    frame["first_treated"] = frame["first_treated"].mask(frame["first_treated"] == "Never")
    assert_same(run(frame, DATED), EXPECTED)


def test_dummies_for_regions_by_periods_point_to_absorb():
    data = datasets.simulate_panel(300, 20, seed=0).assign(region=lambda frame: frame["id"] % 50)
    with pytest.raises(InputError, match="absorb='region:time'"):
        fimp("y ~ treat + C(region):C(time)", data, method="twfe")

"""cohort() gives the policy at every date, inside the sample or not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from factorimpute import InputError, proxy_event_study

RNG = np.random.default_rng(0)
#: The sample is periods 20 to 27. The other rows hold the policy for a fit on its status.
LONG = pd.MultiIndex.from_product([range(120), range(10, 38)], names=["id", "time"])
LONG = LONG.to_frame(index=False)
LONG["first"] = RNG.choice([3, 17, 18, 19, 20, 22, 25, 28, 29, 30, 99, np.nan], 120)[LONG["id"]]
SINCE = LONG["time"] - LONG["first"]
LONG["policy"] = 1.0 * (SINCE >= 0)
LONG["proxy"] = (SINCE + 4).clip(0, 4).fillna(0) + RNG.normal(size=len(LONG))
LONG["y"] = (SINCE + 1).clip(0, 4).fillna(0) + RNG.normal(0, 0.1, len(LONG))
DATA = LONG[LONG["time"].between(20, 27)]


@pytest.mark.parametrize("filling", [{}, {"hold_policy": True}, {"impute": "instag"}])
@pytest.mark.parametrize(
    ("proxy", "options"),
    [
        ("", {"window": (-2, 2)}),
        ("", {"window": (-3, 1), "trend": 3}),
        ("", {"anticipation": 2}),
        ("| proxy", {"leads": [1, 2]}),
        ("| proxy", {"window": (-3, 2), "leads": "bic"}),
        ("", {"window": (-2, 2), "difference": True}),
    ],
)
def test_dates_equal_a_longer_policy(proxy, options, filling):
    fit = proxy_event_study(f"y ~ cohort(first) {proxy}", DATA, **options, **filling)
    subset = f"time.between({20 + ('difference' in options)}, 27)"
    expected = proxy_event_study(f"y ~ policy {proxy}", LONG, subset=subset, **options)
    assert fit.nobs == expected.nobs
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.bse, expected.bse)


def months(values):
    return (pd.Period("2000-01") + int(v) if v == v else None for v in values)


CLOCKS = {
    "even steps": lambda values: 1900 + 4 * values,
    "Periods": lambda values: list(months(values)),
    "datetimes": lambda values: pd.PeriodIndex(list(months(values)), freq="M").to_timestamp(),
    "YYYYMM": lambda values: 200001 + 100 * (values // 12) + values % 12,
    "text": lambda values: [month and str(month) for month in months(values)],
    "ordered": lambda values: pd.Categorical(
        values.map(lambda v: chr(900 - int(v)), na_action="ignore"),
        [chr(900 - v) for v in range(100)],
        ordered=True,
    ),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_every_clock(clock):
    data = DATA.assign(time=CLOCKS[clock](DATA["time"]), first=CLOCKS[clock](DATA["first"]))
    fit = proxy_event_study("y ~ cohort(first)", data, window=(-2, 2))
    assert_allclose(fit.aggregate("event").params, [0, 0, 0, 1, 2, 3, 4], atol=0.06)


def test_gaps_individuals_and_the_widest_window():
    rows = DATA[DATA["time"] != 23].sample(frac=0.9, random_state=0)
    for data, options in ((rows, {}), (pd.concat([rows, rows]), {"panel": False})):
        fit = proxy_event_study("y ~ cohort(first)", data, window=(-2, 2), **options)
        assert fit.nobs == len(data)
        assert_allclose(fit.aggregate("event").params, [0, 0, 0, 1, 2, 3, 4], atol=0.06)
    fit = proxy_event_study("y ~ cohort(first)", DATA, window="max")
    assert_allclose(fit.aggregate("event").params.loc[0:], [1, 2, 3, 4, 4, 4], atol=0.1)
    assert "held flat" not in str(fit.summary())


def test_zero_among_earlier_dates_is_refused():
    data = DATA.assign(time=DATA["time"] - 19, first=DATA["first"] - 19)
    with pytest.raises(InputError, match="holds 0 beside negative dates"):
        proxy_event_study("y ~ cohort(first)", data.fillna({"first": 0}), window=(-2, 2))

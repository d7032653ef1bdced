"""Order, spacing and meaning come from the calendar."""

import numpy as np
import pandas as pd
import pytest

from factorimpute import DroppedDataWarning, InputError, InputWarning, proxy_event_study
from factorimpute.reading.periods.calendar import Calendar

from ..forms import CLEAN, DATED, EXPECTED, PERIODS, relabel, run
from ..helpers import assert_same, quiet
from ..plain import fimp


def with_labels(periods, dates=None):
    periods = list(periods)
    dates = dict(enumerate(periods if dates is None else dates, 1))
    return CLEAN.assign(
        time=[periods[t - 1] for t in CLEAN["time"]],
        first_treated=CLEAN["first_treated"].map(dates),
    )


@pytest.mark.parametrize("estimator", [fimp, proxy_event_study])
@pytest.mark.parametrize(
    "periods",
    [
        [f"FY{k % 100:02d}" for k in range(96, 106)],
        [k % 100 for k in range(95, 105)],
        [int(m.strftime("%y%m")) for m in pd.period_range("1999-08", periods=10, freq="M")],
        [int(m.strftime("%m%Y")) for m in pd.period_range("1999-08", periods=10, freq="M")],
    ],
)
def test_numbers_out_of_time_order_are_refused(estimator, periods):
    with pytest.raises(InputError, match="order in time is not clear"):
        estimator("y ~ treat | w1", with_labels(periods))


MONTHS = pd.period_range("2005-01", periods=10, freq="M")
FISCAL = pd.period_range("2001Q3", periods=10, freq="Q-MAR")


@pytest.mark.parametrize(
    ("periods", "dates"),
    [
        (MONTHS, MONTHS.astype(str)),
        (MONTHS.to_timestamp(), MONTHS.astype(str)),
        (range(200501, 200511), MONTHS.astype(str)),
        (FISCAL, FISCAL.strftime("Q%q %F")),
        (range(2000, 2010), [f"{year}-{year % 100 + 1:02d}" for year in range(2000, 2010)]),
    ],
)
def test_text_is_read_in_the_time_columns_terms(periods, dates):
    assert_same(run(with_labels(periods, dates), DATED), EXPECTED)


@pytest.mark.parametrize("form", PERIODS)
def test_a_trend_follows_the_calendar(form):
    options = {"method": "twfe", "n_factors": 0, "observed_factors": "trend"}
    assert_same(run(relabel(CLEAN, form), **options), run(**options))


@pytest.mark.parametrize("form", ["integers", "month ends", "Periods", "YYYYMM", "YYYYWW", "t1"])
def test_adoption_in_a_shared_gap_keeps_its_event_time(form):
    frame, gap = relabel(CLEAN, form), CLEAN["time"].isin([6, 7])
    with quiet():
        found = proxy_event_study("y ~ cohort(first_treated)", frame[~gap], window=(-1, 1))
        right = proxy_event_study("y ~ cohort(first_treated)", frame, window=(-1, 1), subset=~gap)
    assert list(found.params) == pytest.approx(list(right.params))


def test_a_shared_gap_that_costs_rows_is_named():
    with pytest.warns(DroppedDataWarning, match="gaps from 3 to 5"):
        proxy_event_study("y ~ treat", CLEAN[CLEAN["time"] != 4], difference=True)


def test_survey_gaps_are_named_as_the_cause(reference):
    with pytest.raises(ValueError, match="gaps from 73 to 75"):
        proxy_event_study("ln_wage ~ union", reference("nlswork"), unit="idcode", window=(-1, 1))


def test_adoption_in_the_new_year_is_just_after_december():
    frame = with_labels(range(200503, 200513))
    frame["first_treated"] = np.where(frame["id"] == 1, 200601, frame["first_treated"])
    with pytest.warns(DroppedDataWarning, match="Dropped 1 unit .* anticipating"):
        run(frame, DATED, anticipation=1)


def parts_of_years(year, base, parts, skipped=0):
    return [(year + k) * base + part for k in range(5) for part in parts][skipped : skipped + 10]


@pytest.mark.parametrize(
    ("periods", "cycle"),
    [
        (parts_of_years(21, 100, range(1, 13), 5), 12),
        (parts_of_years(19, 100, range(1, 53), 46), 52),
        (parts_of_years(2001, 100, range(1, 14), 6), 13),
        (parts_of_years(2001, 100, [1, 2, 3, 4]), 4),
        (parts_of_years(2001, 100, [3, 6, 9, 12]), 4),
        (parts_of_years(2001, 100, [10, 20, 30]), 3),
        (parts_of_years(2001, 100, [10, 20, 30, 40, 50]), 5),
        (parts_of_years(11, 100, [10, 40, 70]), 3),
        (parts_of_years(2001, 10, [1, 2, 3]), 3),
    ],
)
def test_the_new_year_is_one_step_in_any_code(periods, cycle):
    found = run(with_labels(periods), DATED).aggregate().params
    pd.testing.assert_series_equal(found, EXPECTED.aggregate().params)
    assert Calendar.read("time", periods).cycle() == cycle


@pytest.mark.parametrize(
    ("periods", "steps"),
    [
        ([1998, 1999, 2001, 2002], [0, 1, 3, 4]),
        ([1991, 1992, 2001, 2002], [0, 1, 10, 11]),
        ([1940, 1950, 2010, 2020], [0, 1, 7, 8]),
        ([200110, 200111, 200201, 200202], [0, 1, 3, 4]),
        ([2111, 2112, 2201, 2203], [0, 1, 2, 4]),
        ([200120, 200130, 200210, 200230, 200310], [0, 1, 2, 4, 5]),
    ],
)
def test_absent_periods_count_in_plain_and_coded_numbers(periods, steps):
    assert list(Calendar.read("time", periods).grid()) == steps


def test_numbers_that_fill_little_of_their_grid_are_counted_as_they_come():
    with pytest.warns(InputWarning, match="unevenly spaced"):
        fit = run(with_labels([*range(1, 8), 91, 92, 93]), DATED)
    assert list(fit.aggregate().params.index) == list(EXPECTED.aggregate().params.index)

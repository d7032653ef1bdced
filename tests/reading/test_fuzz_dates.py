"""Any labels give a calendar or an InputError. FUZZ_EXAMPLES asks for a longer, unseeded run."""

import datetime
import os
from contextlib import suppress

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from factorimpute import InputError
from factorimpute.reading.periods.calendar import Calendar

from ..forms import PERIODS

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 0))
FUZZ = settings(
    max_examples=EXAMPLES or 300,
    derandomize=not EXAMPLES,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

_years = st.sampled_from(["0000", "0001", "1677", "1999", "2000", "2001", "2263", "9999", "٢٠٠١"])
_parts = st.sampled_from(["0", "1", "01", "2", "4", "12", "13", "31", "53", "99", "²", "9" * 400])
_months = st.sampled_from(["jan", "Sept", "december", "foo", "now", "utc", "sat"])
_clocks = st.sampled_from(["", " 0:00", "T23:59:60", " 1:00+99", " 01:00z", " 1:00:00.1234567891"])
_FORMS = (
    "{y}|{y}q{p}|q{p}-{y}|{y}-{p}|{p}/{y}|{y}m{p}|{m}{y}|{y}{m}|{y}w{p}|{y}-{z}|t{p}|t-{p}|{y}{p}|"
    "{y}-{p}-{q}{c}|{p}/{q}/{y}|{p}{m}{y}{c}|{m} {p}, {y}{c}|{y}{p}{q}|{y}.{p}|{p}e{q}"
)
_ticks = st.integers(-(2**63) + 1, 2**63 - 1) | st.integers(-(10**6), 10**6)
_units = st.sampled_from(["s", "ms", "us", "ns"])
_KINDS = [
    *(
        st.builds(form.format, y=_years, z=_years, p=_parts, q=_parts, m=_months, c=_clocks)
        for form in _FORMS.split("|")
    ),
    *map(st.sampled_from, PERIODS.values()),
    st.text(max_size=6),
    st.integers() | st.sampled_from([10**400, 0, 99999999, 9999999, 20011301]),
    st.integers(19_000_000, 21_000_000),
    st.floats(),
    st.decimals(),
    st.fractions(),
    st.dates(),
    st.datetimes(timezones=st.none() | st.timezones()),
    st.timedeltas(),
    st.builds(pd.Timestamp, st.builds(np.datetime64, _ticks, _units)),
    st.builds(pd.Timedelta, st.builds(np.timedelta64, _ticks, _units)),
    st.builds(np.datetime64, _ticks, st.sampled_from(["Y", "D", "ns"])),
    st.builds(pd.Period, ordinal=st.integers(-(10**5), 10**5), freq=st.sampled_from([*"YQMWD"])),
    st.one_of(st.none(), st.booleans(), st.binary(), st.times(), st.just(pd.NaT), st.just(pd.NA)),
]


@st.composite
def columns(draw):
    """Periods and adoption dates, mostly of one kind, so that the reader gets far."""
    kind, other = (draw(st.sampled_from(_KINDS)) for _ in range(2))
    periods = draw(st.lists(kind, min_size=1, max_size=5))
    strays = draw(st.lists(other, min_size=1, max_size=2))
    dates = draw(st.lists(kind, min_size=1, max_size=3))
    where = draw(st.sampled_from(["nowhere", "dates", "only dates", "periods"]))
    dates = {"dates": dates + strays, "only dates": strays}.get(where, dates)
    return periods + strays * (where == "periods"), dates


def read_everything(periods, dates, ordered):
    if any(getattr(cell, "is_snan", bool)() for cell in periods + dates):
        return  # No column can be hashed with a signalling NaN in it.
    with suppress(InputError):
        declared = [cell for cell in periods if ordered and not pd.isna(cell)]
        calendar = Calendar.read("time", periods, declared)
        assert (np.diff(calendar.steps()) > 0).all()
        calendar.spacing_notices()
        assert len(calendar.grid()) == len(calendar)
        first = calendar.first_treated(dates, "start")
        assert ((first >= 0) & (first <= len(calendar))).all()
        assert not np.isnan(calendar.first_step(dates, "start")).any()
        calendar.find(dates[:1], "at")


@FUZZ
@given(columns(), st.sampled_from([False, False, False, True]))
def test_any_labels_are_read_or_refused(cells, ordered):
    read_everything(*cells, ordered)


def test_the_end_of_time_in_another_zone_means_never():
    periods = list(pd.date_range("2001-01-01", periods=3, tz="Asia/Tokyo"))
    never = datetime.datetime.max.replace(tzinfo=datetime.UTC)
    assert Calendar.read("time", periods).first_treated([never], "start").tolist() == [3]

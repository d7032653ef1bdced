"""Reading period labels, of any type, as spans on one time axis."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...tools.linalg import Array
from ...tools.messages import quoted
from ..columns.cells import with_plain_minus

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {
    name[:size]: number + 1 for number, name in enumerate(_MONTHS.split()) for size in (3, 4, 9)
}
_SPANS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/:. ]?q(?P<quarter>[1-4])",
        r"q(?P<quarter>[1-4])[-/:. ]?(?P<year>\d{4})",
        r"(?P<year>\d{4})(?:[-/]|[- ]?m)(?P<month>0?[1-9]|1[0-2])",
        r"(?P<month>0?[1-9]|1[0-2])[-/](?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})[-/., ]*(?P<year>\d{4})",
        r"(?P<year>\d{4})[-/ ]?(?P<month>[a-z]{3,9})",
    )
]
_CLOCK = r"(?:[t ]\d{1,2}:\d\d[\d:.+z-]*)?"
_CLEAR_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[- ]?[a-z]{{3,9}}[- ]?\d{{4}}"
    rf"|[a-z]{{3,9}} \d\d?,? \d{{4}}){_CLOCK}"
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})(?: 0?0:00(?::00)?)?")
_SCHOOL_YEAR = re.compile(r"(\d{4})[-/](\d\d|\d{4})")
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)")
_COUNTER = re.compile(r"([^\d-]*)(-?\d+)(\D*)")


class Spans(NamedTuple):
    """Where each label starts and ends. Only spans of one `kind` can be compared."""

    kind: str
    start: Array
    end: Array


def read(values: Sequence[Any], name: str) -> Spans:
    """Place non-missing labels on a time axis; dates are in days since 1970."""
    cells = [cell.strip().lower() if isinstance(cell, str) else cell for cell in values]
    numeric = [as_number(cell) for cell in cells]
    if None not in numeric:
        return _points("number", numeric)
    if all(isinstance(cell, datetime.timedelta) for cell in cells):
        return _points("duration", [cell.total_seconds() for cell in values])
    if all(isinstance(cell, str) for cell in cells):
        years = [school_year(cell) for cell in cells]
        if None not in years and len(years) > 1:
            return _points("number", years)
        if all(weeks := [_WEEK.fullmatch(cell) for cell in cells]):
            return _points("number", [100 * int(m[1]) + int(m[2]) for m in weeks if m])
        if all(_DAY_AND_MONTH.fullmatch(cell) for cell in cells):
            cells = _settle_day_and_month(cells, name)
    spans = [_date_span(cell) for cell in cells]
    if None not in spans:
        start, end = np.array(spans, dtype=float).T
        return Spans("date", start, end)
    counters = _counters(cells)
    if counters is not None:
        return counters
    # Blame the labels that differ from the majority's form.
    by_form = [
        [v for v, ok in zip(values, form, strict=True) if ok is None] for form in (numeric, spans)
    ]
    odd = min(by_form, key=len)
    raise InputError(
        f"Cannot tell the order in time of {quoted(odd)} in {name!r}. Correct "
        "those cells, or convert the column to numbers, to dates (pd.to_datetime with format=) or "
        "to an ordered categorical. In cohort(), replace a label such as 'never' with NaN."
    )


def read_periods(values: Sequence[Any], name: str) -> Spans:
    """`read`, but refuse numbers out of time's order: 98, 99, 00, or a month before its year."""
    spans = read(values, name)
    numbers = np.unique(spans.start)
    whole = np.isfinite(numbers) & (numbers >= 0) & (numbers == numbers.round())
    if spans.kind in ("date", "duration") or not whole.all():
        return spans
    cause = ""
    for per_year in (1, 10, 100, 10_000):  # YY, YYQ, YYMM and YYMMDD
        years = np.unique(numbers // per_year)
        if len(years) > 1 and 50 < years[-1] < 100:
            *others, widest = np.sort(np.diff(years))
            # Text is seldom a count from 0 to 99, so a looser fit across the century will do.
            allowed = max([*others, 1 if spans.kind == "number" else 20])
            if widest > 50 and years[0] + 100 - years[-1] <= allowed:
                cause = "two-digit years on both sides of a century"
    front, year = np.divmod(numbers, 10_000)
    if (front >= 1).all() and (abs(year - 2000) <= 100).all() and np.ptp(year) and np.ptp(front):
        cause = "dates with the year last"
    if cause:
        ends = [values[int(i)] for i in (spans.start.argmin(), spans.start.argmax())]
        raise InputError(
            f"{name!r} seems to hold {cause} ({quoted(ends)}), so its order in time is not clear. "
            "Write four-digit years first, or convert it to dates or to an ordered categorical."
        )
    return spans


def as_number(cell: Any) -> float | None:
    """The cell as a number, or None if it is not one."""
    if isinstance(cell, bool) or not isinstance(cell, Number | str):
        return None
    try:
        return float(with_plain_minus(cell))
    except (TypeError, ValueError, OverflowError):
        return None


def _points(kind: str, values: Sequence[Any]) -> Spans:
    points = np.array(values, dtype=float)
    return Spans(kind, points, points)


def school_year(text: str) -> int | None:
    """The first year of a label such as 2008-09."""
    match = _SCHOOL_YEAR.fullmatch(text)
    follows = match and (int(match[1]) + 1) % 100 == int(match[2]) % 100
    return int(match[1]) if match and follows else None


def _settle_day_and_month(cells: list[str], name: str) -> list[Any]:
    """Read 31/01/2001 or 01/31/2001, provided that the whole column admits one reading."""
    parts = [[int(part) for part in re.findall(r"\d+", cell)[:3]] for cell in cells]
    readings = []
    for month, day in ((0, 1), (1, 0)):
        try:
            readings.append([datetime.date(p[2], p[month], p[day]) for p in parts])
        except ValueError:
            continue
    if not readings or readings[0] != readings[-1]:
        raise InputError(
            f"The dates in {name!r} ({quoted(cells, 3)}) are ambiguous: the day or the month could "
            "come first. Convert them with pd.to_datetime(..., format='%d/%m/%Y') or '%m/%d/%Y'."
        )
    return readings[0]


def _date_span(cell: Any) -> tuple[float, float] | None:
    if isinstance(cell, str):
        cell = from_text(cell)
    if isinstance(cell, pd.Period):
        # Seconds reach far-off codes for "never", such as the year 9999.
        start, end = (cell.asfreq("s", how).ordinal / 86400 for how in ("start", "end"))
        return start, end
    if isinstance(cell, datetime.date | np.datetime64):
        with suppress(ValueError, OverflowError):  # Microseconds reach 292,000 years.
            moment = pd.Timestamp(cell).tz_localize(None).as_unit("us").to_datetime64()
            days = moment.astype(float) / 86400e6
            return days, days
    return None


def from_text(text: str) -> Any:
    """The quarter, month or moment that lower-case text names, or None."""
    for pattern in _SPANS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            if "quarter" in parts:
                return pd.Period(year=int(parts["year"]), quarter=int(parts["quarter"]), freq="Q")
            month = int(parts["month"]) if parts["month"].isdigit() else _MONTH.get(parts["month"])
            return month and pd.Period(year=int(parts["year"]), month=month, freq="M")
    try:
        return pd.Timestamp(text.upper()) if _CLEAR_DATE.fullmatch(text) else None
    except ValueError:
        return None


def _counters(cells: list[Any]) -> Spans | None:
    """Read labels such as t1 ... t10, which differ in one integer."""
    matches = [m for cell in cells if isinstance(cell, str) and (m := _COUNTER.fullmatch(cell))]
    forms = {(match[1], match[3]) for match in matches}
    if len(matches) < len(cells) or len(forms) != 1:
        return None
    values = np.array([float(match[2]) for match in matches])
    if all(match[2].startswith("-") for match in matches):
        values = -values  # In wave-1, wave-2 the dash is a hyphen.
    return _points("label like " + "1".join(forms.pop()), values.tolist())

"""The panel's periods: their true order, their spacing, and where other dates fall.

A clock is a way to measure time, under which the periods may be evenly spaced.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from ...exceptions import InputError, InputWarning, Notice
from ...tools.linalg import Array
from ...tools.messages import listing, quoted, text
from ..columns.cells import is_missing
from . import dates

#: Periods that fill less than one step in this many are no regular series with some absent.
#: Plain numbers must fill more than dates, since their gaps may come from a code that is not known.
_SPARSEST_DATES, _SPARSEST_NUMBERS = 10, 5
#: Periods that start from this number on are years or codes of dates, and count from no near 0.
_LEAST_YEAR = 1000
#: Cycles that can only be meant in calendar days. 21 is also a month of working days.
_WEEKS_IN_DAYS = (7, 14, 28, 364)
#: Turns labels' places on their own axis, such as 200112 and 200201, into elapsed time.
Clock = Callable[[Array], Array]

#: Codes such as YYYYMM and YYYY.Q: what makes them whole, the year's place, and its parts.
_YEAR_AND_WEEK = (1, 100, 53)
_YEAR_AND_PART = (
    (1, 100, 12),
    (1, 100, 13),
    (1, 100, 4),
    (1, 10, 4),
    (1, 10, 2),
    (100, 100, 12),
    (10, 10, 4),
    (10, 10, 2),
    _YEAR_AND_WEEK,
)


def marks_never(value: Any) -> bool:
    """Whether an adoption date is missing or infinite."""
    return is_missing(value) or dates.as_number(value) == np.inf


@dataclass(frozen=True)
class Calendar:
    """Periods in time order, under the user's own labels."""

    name: str
    labels: pd.Index
    spans: dates.Spans
    #: The period of each distinct cell of the time column.
    lookup: dict[Any, int]
    #: The declared order of an ordered categorical whose labels are not read as dates.
    declared: tuple[Any, ...] = ()
    notices: tuple[Notice, ...] = ()
    #: Whether adoption dates mark never-treated units otherwise than by 0.
    never_marked: bool = False

    @classmethod
    def read(cls, name: str, cells: Sequence[Any], declared: Sequence[Any] = ()) -> Self:
        """Order the distinct cells of a time column."""
        cells = [cell for cell in cells if not is_missing(cell)]
        if not cells:
            raise InputError(f"The time column {name!r} is empty.")
        notices: tuple[Notice, ...] = ()
        if len(declared):
            spans, notices = _declared_spans(name, cells, list(declared))
        else:
            spans = dates.read_periods(cells, name)
        if not np.isfinite(spans.start).all():
            raise InputError(f"The time column {name!r} holds infinite values. Remove those rows.")
        start, first, period = np.unique(spans.start, return_index=True, return_inverse=True)
        _require_countable(start, [cells[i] for i in first], name)
        return cls(
            name=name,
            labels=_index([cells[i] for i in first], name),
            spans=dates.Spans(spans.kind, spans.start[first], spans.end[first]),
            lookup=dict(zip(cells, period.tolist(), strict=True)),
            declared=tuple(declared) if spans.kind == "category" else (),
            notices=notices,
        )

    def __len__(self) -> int:
        return len(self.labels)

    def select(self, keep: Array) -> Self:
        """The calendar of some periods only. Cells of the others are no longer looked up."""
        renumber = dict(zip(keep.tolist(), range(len(keep)), strict=True))
        return replace(
            self,
            labels=self.labels[keep],
            spans=dates.Spans(self.spans.kind, self.spans.start[keep], self.spans.end[keep]),
            lookup={cell: renumber[t] for cell, t in self.lookup.items() if t in renumber},
        )

    def periods_of(self, cells: Sequence[Any]) -> Array:
        """The period of each cell of the time column, or -1."""
        return np.array([self.lookup.get(cell, -1) for cell in cells], dtype=np.intp)

    def positions_in(self, periods: pd.Index) -> Array:
        """Each period's position among a fit's, or -1. A last -1 serves the rows without one."""
        positions = np.full(len(self) + 1, -1)
        positions[self.periods_of(list(periods))] = np.arange(len(periods))
        positions[-1] = -1
        return positions

    def find(self, values: Sequence[Any], name: str) -> Array:
        """The period that each value names, or -1 if it names none."""
        if all(value in self.lookup for value in values):
            return self.periods_of(values)
        spans = self._spans_of(values, name)
        period = np.minimum(self._first_from(spans), len(self) - 1)
        begun = self.spans.start[period] <= spans.end + self._slack()
        return np.where(begun & (self._first_from(spans) < len(self)), period, -1)

    def first_treated(self, values: Sequence[Any], name: str) -> Array:
        """The first treated period for each adoption date; `len(self)` stands for never."""
        period = np.full(len(values), len(self))
        dated = self.dated(values, name)
        known = list(compress(values, dated))
        if all(value in self.lookup for value in known):
            period[dated] = self.periods_of(known)
        else:
            period[dated] = self._first_from(self._spans_of(known, name))
        return period

    def first_step(self, values: Sequence[Any], name: str) -> Array:
        """Like `first_treated`, in `steps`: periods that no unit has count, and never is inf."""
        period, steps = self.first_treated(values, name), self.steps()
        first = np.append(steps, np.inf)[period]
        between = self.dated(values, name)
        between &= np.array([value not in self.lookup for value in values], dtype=bool)
        if between.any() and len(self) > 1:
            start = self._spans_of(list(compress(values, between)), name).start
            distance = _distances(self.spans.kind, self.spans.start, start)
            # A date within a span is treated from that span; one between points, from the next.
            spanned = (self.spans.end > self.spans.start).any()
            step = np.floor(distance + 0.02) if spanned else np.ceil(distance - 0.02)
            earliest = np.append(-np.inf, steps + 1)[period[between]]
            first[between] = np.clip(step, earliest, first[between])
        return first

    def dated(self, values: Sequence[Any], name: str) -> Array:
        """Flag the values that are dates, and not marks for never-treated units."""
        zero = np.array([dates.as_number(value) == 0 for value in values], dtype=bool)
        dated = np.array([not marks_never(value) for value in values], dtype=bool)
        if not zero.any() or (self.never_marked and self._zero_is_near()):
            return dated
        if self._zero_is_a_period():
            raise InputError(
                f"{name!r} holds 0, which could mean 'never treated' or period 0, since "
                f"{self.name!r} runs from {text(self.labels[0])} to {text(self.labels[-1])}. Mark "
                "never-treated units with NaN, and 0 is read as period 0. If there are none, add "
                "the same constant to both columns."
            )
        if any(-np.inf < (dates.as_number(value) or 0) < 0 for value in values):
            raise InputError(
                f"{name!r} holds 0 beside negative dates, so 0 could mean 'never treated' or a "
                "date. Mark never-treated units with NaN, and 0 is read as a date."
            )
        return dated & ~zero

    def steps(self) -> Array:
        """Each period's distance from the first, in units of the shortest step."""
        if len(self) < 2:
            return np.zeros(len(self))
        return _distances(self.spans.kind, self.spans.start)

    def cycle(self) -> int | None:
        """The periods in the calendar's own cycle, or 0. None if they lie on no even grid."""
        if not self.is_regular():
            return None
        return _cycle(self.spans.kind, self.spans.start, self.steps()[-1])

    def season(self, given: int) -> int:
        """A cycle in `steps`, from one that counts a week's days in another way.

        A week takes five steps among working days and otherwise seven, whichever days it lacks.
        """
        if (week := self.cycle()) not in (5, 7):
            return given
        if given == len(np.unique(self.steps() % week)):
            return week
        return given // 7 * week if given in _WEEKS_IN_DAYS else given

    def is_regular(self) -> bool:
        """Whether the periods are an even series, of which some may be absent."""
        steps = self.steps()
        sparsest = _SPARSEST_NUMBERS if self.spans.kind == "number" else _SPARSEST_DATES
        return bool((steps == steps.round()).all() and steps[-1] <= sparsest * len(steps))

    def grid(self) -> Array:
        """Each period's place on an even grid with room for absent ones, if they fit one."""
        steps = self.steps()
        return steps.astype(int) if (steps == steps.round()).all() else np.arange(len(steps))

    def gaps(self, after: Array | None = None) -> str:
        """Name the steps that are wider than the shortest, or those after some periods."""
        wide = np.flatnonzero(np.diff(self.steps()) != 1) if after is None else after
        return listing([f"{text(self.labels[t])} to {text(self.labels[t + 1])}" for t in wide], 3)

    def spacing_notices(self) -> list[Notice]:
        """A warning if the periods lie on no even grid."""
        if self.is_regular():
            return []
        return [
            Notice(
                InputWarning,
                "uneven periods",
                f"The periods in {self.name!r} are unevenly spaced ({self.gaps()}). Event time "
                "counts observed periods, not calendar time.",
            )
        ]

    def _zero_is_a_period(self) -> bool:
        if self.declared:
            return 0 in self.declared
        return self.spans.kind == "number" and self.spans.start[0] <= 0 <= self.spans.start[-1]

    def _zero_is_near(self) -> bool:
        """Whether 0 could be a date, as it could not beside calendar years."""
        counted = self.spans.kind == "number" and self.spans.start[0] < _LEAST_YEAR
        return counted or self._zero_is_a_period()

    def _slack(self) -> float:
        """Fractional periods may have been stored in single precision in one column only."""
        start = self.spans.start
        if self.spans.kind != "number" or len(self) < 2 or (start == start.round()).all():
            return 0.0
        return float(min(1e-6 * np.abs(start).max(), 0.05 * np.diff(start).min()))

    def _first_from(self, spans: dates.Spans) -> Array:
        return np.searchsorted(self.spans.end, spans.start - self._slack())

    def _spans_of(self, values: Sequence[Any], name: str) -> dates.Spans:
        if self.declared:
            return _category_spans(values, list(self.declared), name)
        if self.spans.kind != "category" and all(
            isinstance(v, str) for v in [*values, *self.labels]
        ):
            # The periods' own labels settle whether the day or the month comes first.
            kind, start, end = dates.read_periods([*values, *self.labels], name)
            spans = dates.Spans(kind, start[: len(values)], end[: len(values)])
        else:
            spans = dates.read([self._in_own_terms(value) for value in values], name)
        if spans.kind == self.spans.kind:
            return spans
        if (spans.kind, self.spans.kind) == ("number", "date") and self._yearly(spans.start):
            years = [pd.Period(year=int(year), freq="Y") for year in spans.start]
            return dates.read(years, name)
        raise InputError(
            f"{name!r} ({quoted(values, 3)}) cannot be compared with the periods in {self.name!r} "
            f"({quoted(self.labels, 3)}). Write both in the same form, with NaN for never-treated "
            "units."
        )

    def _in_own_terms(self, value: Any) -> Any:
        """A date as the time column would read it: 2005-06 may be a month or a school year."""
        first, start = self.labels[0], self.spans.start
        if isinstance(value, str) and self.spans.kind == "date":
            own = {str(label): label for label in self.labels}
            value = own.get(value) or dates.from_text(value.strip().lower()) or value
            quarterly = [isinstance(p, pd.Period) and p.freqstr[0] == "Q" for p in (first, value)]
            if all(quarterly):  # Fiscal quarters.
                value = pd.Period(year=value.qyear, quarter=value.quarter, freq=first.freq)
        elif isinstance(value, str) and self.spans.kind == "number":
            span = dates.from_text(value.strip().lower())
            unit = span.freqstr[0] if isinstance(span, pd.Period) else None
            if unit == "M" and _is_coded(start, 100, 12) and start[0] > 100 * _LEAST_YEAR:
                return 100 * span.year + span.month
            if unit == "Q" and _is_coded(start, 10, 4):
                return 10 * span.year + span.quarter
            years = (start == start.round()).all() and (abs(start - 2000) < 999).all()
            return (years and dates.school_year(value.strip())) or span or value
        zone = getattr(first, "tzinfo", None)
        if zone and getattr(value, "tzinfo", None):
            with suppress(OverflowError, ValueError):  # The last day of 9999 has no day after it.
                return value.astimezone(zone)
        return value

    def _yearly(self, years: Array) -> bool:
        calendar_years = bool(((years == years.round()) & (years >= 1000) & (years <= 9999)).all())
        return calendar_years and np.diff(self.spans.start).min(initial=365) >= 360


def elapsed(periods: pd.Index) -> Array:
    """A fit's `Calendar.steps`. Labels that are not times in that order are evenly spaced."""
    with suppress(InputError):
        calendar = Calendar.read(str(periods.name), list(periods))
        if list(calendar.labels) == list(periods):
            return calendar.steps()
    return np.arange(len(periods), dtype=float)


def _require_countable(start: Array, labels: list[Any], name: str) -> None:
    """Floats count whole steps only up to 2⁵³."""
    with np.errstate(over="ignore"):
        gaps = np.diff(start)
        if len(gaps) and gaps.sum() / 2**53 >= gaps.min():
            closest = int(gaps.argmin())
            raise InputError(
                f"The periods in {name!r} run from {text(labels[0])} to {text(labels[-1])}, yet "
                f"{quoted(labels[closest : closest + 2])} are only {gaps.min():g} apart. Round the "
                "column, or remove any code that is no period."
            )


def _category_spans(values: Sequence[Any], order: list[Any], name: str) -> dates.Spans:
    places = {label: place for place, label in enumerate(order)}
    unknown = [value for value in values if value not in places]
    if unknown:
        raise InputError(
            f"{name!r} holds {quoted(unknown)}, which the time column's categories do not list. "
            "Use its categories, and NaN for never-treated units."
        )
    position = np.array([places[value] for value in values], dtype=float)
    return dates.Spans("category", position, position)


def _declared_spans(
    name: str, cells: list[Any], order: list[Any]
) -> tuple[dates.Spans, tuple[Notice, ...]]:
    """Follow a declared order, but read the labels as dates where the two agree."""
    declared = _category_spans(cells, order, name)
    try:
        spans = dates.read_periods(cells, name)
    except InputError:
        return declared, ()
    start = spans.start[np.argsort(declared.start)]
    if (start[1:] > start[:-1]).all():
        return spans, ()
    message = (
        f"The categories of {name!r} are ordered {quoted(order)}, which is not the order that "
        "their labels suggest. The declared order is used."
    )
    advice = "If it is wrong, pass plain labels."
    return declared, (Notice(InputWarning, "declared order", message, advice),)


def _index(labels: list[Any], name: str) -> pd.Index:
    try:
        return pd.Index(labels, name=name)
    except OverflowError:  # Older pandas tries a huge integer as a float.
        return pd.Index(labels, name=name, dtype=object)


def _distances(kind: str, start: Array, dates: Array | None = None) -> Array:
    """The distance of the periods, or of other dates, from the first period, in shortest steps.

    It uses the clock that puts the periods on the tightest grid of whole steps.
    """
    if dates is None and np.ptp(np.diff(start)) == 0:  # No clock can do better.
        return np.arange(float(len(start)))
    readings = []
    for clock in _clocks(kind, start):
        times = clock(start)
        if (step := np.diff(times).min()) > 0:
            gaps = np.diff(times) / step
            whole = np.allclose(gaps, gaps.round(), rtol=0.025, atol=0)
            steps = np.append(0, (gaps.round() if whole else gaps).cumsum())
            readings.append((steps[-1] if whole else np.inf, steps, clock, step))
    best = min(readings, key=lambda reading: reading[0])
    _, steps, clock, step = best if np.isfinite(best[0]) else readings[-1]
    if dates is None:
        return steps
    before = np.maximum(np.searchsorted(start, dates, side="right") - 1, 0)
    return steps[before] + (clock(dates) - clock(start)[before]) / step


def _cycle(kind: str, start: Array, n_steps: float) -> int:
    """The periods in a day, a week or a year, whichever is the shortest cycle. 0 if unknown.

    `n_steps` is the distance of the last period from the first.
    """
    if kind == "number":
        if codes := _codes(start):
            scale, base, _ = codes[0]
            if len(np.unique(start * scale // base)) == 1:
                return 0
            (in_a_year,) = _distances(kind, start, start[:1] + base / scale).round(2)
            return min(int(in_a_year), 52) if in_a_year > 1 and in_a_year % 1 == 0 else 0
        if (abs(start - 2e7) < 1e7).all():
            kind, start = "date", _days("%Y%m%d", start)
    if kind != "date" or not n_steps or not np.isfinite(start).all():
        return 0
    days = (start[-1] - start[0]) / n_steps
    if 1 < days < 2 and np.is_busday(_stamps(start)).all():
        return 5
    for length in (1, 7, 365.25):
        if (n_periods := length / days) > 1.5:
            return round(n_periods) if abs(n_periods / round(n_periods) - 1) < 0.02 else 0
    return 0


def _clocks(kind: str, start: Array) -> Iterator[Clock]:
    if kind == "date":
        yield from _date_clocks(start)
        return
    if kind == "number":
        for code in _codes(start):
            if code == _YEAR_AND_WEEK:
                yield partial(_weeks, start[start % 100 == 53] // 100)
            else:
                yield partial(_year_and_part, *code)
        for form, size in (("%Y%m%d", 1e7), ("%Y%j", 1e6)):
            in_range = (abs(start - 2 * size) < size).all()
            if in_range and np.isfinite(days := _days(form, start)).all():
                yield from (partial(_through_days, form, clock) for clock in _date_clocks(days))
                return
    yield np.asarray


def _codes(start: Array) -> list[tuple[int, int, int]]:
    """The codes of a year and its part that the numbers could be: the usual ones, and their own.

    A year of their own, such as the terms 10, 20 and 30, rolls over from its last part to its first
    in one step. That must recur, or else it may be absent periods, unless the parts count in tens.
    """
    codes = [code for code in _YEAR_AND_PART if _is_coded(start, code[1], code[2], code[0])]
    for base in (100, 10):
        part = start % base
        n_rollovers = np.sum((part[:-1] == part.max()) & (part[1:] == part.min()))
        enough = 1 if start[0] > base * _LEAST_YEAR and not (part % 10).any() else 2
        if n_rollovers >= enough and _is_coded(start, base, int(part.max())):
            codes.append((1, base, int(np.ptp(part) + np.diff(start).min())))
    return codes


def _is_coded(start: Array, base: int, parts: int, scale: int = 1) -> bool:
    """Whether numbers are all a year followed by one of its `parts`.

    A year of two digits is told from plain numbers by rolling over after its last part.
    """
    year, part = np.divmod(np.round(start * scale, 2), base)
    is_part = (part == part.round()) & (part >= 1) & (part <= parts)
    rolls_over = (np.diff(year) == 1) & (part[:-1] >= min(parts, 52)) & (part[1:] == part.min())
    is_short = (scale, base) == (1, 100) and rolls_over.any() and 0 <= year[0] < year[-1] < 100
    return bool(is_part.all() and (is_short or (abs(year - 2000) < 999).all()))


def _year_and_part(scale: int, base: int, parts: int, values: Array) -> Array:
    year, part = np.divmod(np.round(values * scale, 2), base)
    return year * parts + part


def _weeks(long_years: Array, values: Array) -> Array:
    """Conventions differ on which years have a week 53, so the data say."""
    year, week = np.divmod(values, 100)
    return year * 52 + week + np.searchsorted(long_years, year)


def _days(form: str, values: Array) -> Array:
    dates = pd.to_datetime(values.astype(int).astype(str), format=form, errors="coerce")
    return np.where(dates.isna(), np.inf, dates.to_numpy().astype("datetime64[D]").astype(float))


def _through_days(form: str, clock: Clock, values: Array) -> Array:
    return clock(np.minimum(_days(form, values), 1e7))


def _stamps(days: Array) -> Array:
    return np.floor(days).astype("datetime64[D]")


def _month_and_day(days: Array) -> tuple[Array, Array]:
    month = _stamps(days).astype("datetime64[M]")
    return month.astype(float), (_stamps(days) - month).astype(float)


def _months(usual_day: float, days: Array) -> Array:
    """A date later in its month than the periods' own falls between two of them."""
    month, day = _month_and_day(days)
    return month + 0.5 * (day > usual_day)


def _date_clocks(days: Array) -> Iterator[Clock]:
    if np.diff(days).min() >= 27:
        yield partial(_months, _month_and_day(days)[1].max())
    elif np.is_busday(_stamps(days)).all():
        yield lambda values: np.busday_count(_stamps(days[0]), _stamps(values)).astype(float)
    yield np.asarray

"""Ways to measure time, under one of which a panel's periods may be evenly spaced."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from ...tools.linalg import Array

#: Turns labels' places on their own axis, such as 200112 and 200201, into elapsed time.
Clock = Callable[[Array], Array]

#: Codes such as YYYYMM and YYYY.Q: what makes them whole, the year's place, and its parts.
_YEAR_AND_PART = ((1, 100, 12), (1, 10, 4), (1, 10, 2), (100, 100, 12), (10, 10, 4), (10, 10, 2))


def elapsed(kind: str, start: Array, dates: Array | None = None) -> Array:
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


def calendar_cycle(kind: str, start: Array, n_steps: float) -> int:
    """The periods in a day, a week or a year, whichever is the shortest cycle. 0 if unknown.

    `n_steps` is the distance of the last period from the first.
    """
    if kind == "number":
        for scale, base, parts in (*_YEAR_AND_PART, (1, 100, 53)):
            if is_coded(start, base, parts, scale):
                return min(parts, 52) if len(np.unique(start * scale // base)) > 1 else 0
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
        for scale, base, parts in _YEAR_AND_PART:
            if is_coded(start, base, parts, scale):
                yield partial(_year_and_part, scale, base, parts)
        if is_coded(start, 100, 53):
            yield partial(_weeks, start[start % 100 == 53] // 100)
        for form, size in (("%Y%m%d", 1e7), ("%Y%j", 1e6)):
            in_range = (abs(start - 2 * size) < size).all()
            if in_range and np.isfinite(days := _days(form, start)).all():
                yield from (partial(_through_days, form, clock) for clock in _date_clocks(days))
                return
    yield np.asarray


def is_coded(start: Array, base: int, parts: int, scale: int = 1) -> bool:
    """Whether numbers are all a year followed by one of its `parts`."""
    year, part = np.divmod(np.round(start * scale, 2), base)
    return bool(np.isin(part, np.arange(1, parts + 1)).all() and (abs(year - 2000) < 999).all())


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

"""The panel's periods: their true order, their spacing, and where other dates fall."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..exceptions import InputError, InputWarning, Notice
from ..linalg import Array
from ..messages import listing, quoted
from . import dates
from .cells import is_missing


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
            spans = dates.read(cells, name)
        if not np.isfinite(spans.start).all():
            raise InputError(f"The time column {name!r} holds infinite values. Remove those rows.")
        _, first, period = np.unique(spans.start, return_index=True, return_inverse=True)
        return cls(
            name=name,
            labels=pd.Index([cells[i] for i in first], name=name),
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
        numeric = [dates.as_number(value) for value in values]
        if 0 in numeric and self._zero_is_a_period():
            raise InputError(
                f"{name!r} holds 0, which could mean 'never treated' or period 0, since "
                f"{self.name!r} runs from {self.labels[0]} to {self.labels[-1]}. Mark "
                "never-treated units with NaN, and leave out units first treated in period 0."
            )
        period = np.full(len(values), len(self))
        dated = [
            i for i, v in enumerate(values) if not is_missing(v) and numeric[i] not in (0, np.inf)
        ]
        if dated:
            known = [values[i] for i in dated]
            exact = all(value in self.lookup for value in known)
            period[dated] = self.periods_of(known) if exact else self._place(known, name)
        return period

    def just_after(self, values: Sequence[Any], name: str, periods: int) -> Array:
        """Flag adoption dates that come at most `periods` steps after the last period."""
        flags = np.zeros(len(values), dtype=bool)
        late = self.first_treated(values, name) == len(self)
        late &= np.array(
            [not is_missing(v) and dates.as_number(v) not in (0, np.inf) for v in values],
            dtype=bool,
        )
        if late.any() and len(self) > 1:
            spans = self._spans_of([values[i] for i in np.flatnonzero(late).tolist()], name)
            step = np.median(np.diff(self.spans.start))
            flags[late] = spans.start <= self.spans.start[-1] + (periods + 0.2) * step
        return flags

    def steps(self) -> Array:
        """Each period's distance from the first, in units of the shortest step."""
        if len(self) < 2:
            return np.zeros(len(self))
        scaled = [(t - t[0]) / np.diff(t).min() for t in self._clocks() if np.diff(t).min() > 0]
        on_grid = []
        for steps in scaled:
            gaps = np.diff(steps)
            if np.allclose(gaps, gaps.round(), rtol=0.025, atol=0):
                on_grid.append(np.append(0, gaps.round().cumsum()))
        return min(on_grid, key=lambda steps: steps[-1]) if on_grid else scaled[-1]

    def spacing_notices(self) -> list[Notice]:
        """A warning if the periods are unevenly spaced."""
        wide = np.flatnonzero(np.diff(self.steps()) != 1)
        if not len(wide):
            return []
        gaps = listing([f"{self.labels[t]} to {self.labels[t + 1]}" for t in wide], most=3)
        return [
            Notice(
                InputWarning,
                f"The periods in {self.name!r} are unevenly spaced ({gaps}). Event time counts "
                "observed periods, not calendar time.",
            )
        ]

    def _clocks(self) -> Iterator[Array]:
        """Ways to measure time, under one of which the periods may be evenly spaced."""
        start = self.spans.start
        if self.spans.kind == "date":
            yield from _date_clocks(start)
        elif self.spans.kind == "number":
            for scale, base, parts in ((1, 100, 12), (1, 10, 4), (100, 100, 12), (10, 10, 4)):
                year, part = np.divmod(np.round(start * scale, 2), base)  # YYYYMM, YYYY.Q, ...
                if np.isin(part, np.arange(1, parts + 1)).all() and (abs(year - 2000) < 999).all():
                    yield year * parts + part
            if (abs(start - 2e7) < 1e7).all():
                days = pd.to_datetime(
                    start.astype(int).astype(str), format="%Y%m%d", errors="coerce"
                )
                if days.notna().all():
                    yield from _date_clocks(days.to_numpy().astype("datetime64[D]").astype(float))
                    return
        yield start

    def _zero_is_a_period(self) -> bool:
        if self.declared:
            return 0 in self.declared
        return self.spans.kind == "number" and self.spans.start[0] <= 0 <= self.spans.start[-1]

    def _slack(self) -> float:
        """Fractional periods may have been stored in single precision in one column only."""
        start = self.spans.start
        if self.spans.kind != "number" or len(self) < 2 or (start == start.round()).all():
            return 0.0
        return float(min(1e-6 * np.abs(start).max(), 0.05 * np.diff(start).min()))

    def _first_from(self, spans: dates.Spans) -> Array:
        return np.searchsorted(self.spans.end, spans.start - self._slack())

    def _place(self, values: Sequence[Any], name: str) -> Array:
        return self._first_from(self._spans_of(values, name))

    def _spans_of(self, values: Sequence[Any], name: str) -> dates.Spans:
        if self.declared:
            return _category_spans(values, list(self.declared), name)
        zone = getattr(self.labels[0], "tzinfo", None)
        if zone is not None:
            values = [v.astimezone(zone) if getattr(v, "tzinfo", None) else v for v in values]
        if self.spans.kind != "category" and all(
            isinstance(v, str) for v in [*values, *self.labels]
        ):
            # The periods' own labels settle whether the day or the month comes first.
            kind, start, end = dates.read([*values, *self.labels], name)
            spans = dates.Spans(kind, start[: len(values)], end[: len(values)])
        else:
            spans = dates.read(values, name)
        if spans.kind == self.spans.kind:
            return spans
        if (spans.kind, self.spans.kind) == ("number", "date") and self._yearly(spans.start):
            years = [pd.Period(year=int(year), freq="Y") for year in spans.start]
            return dates.read(years, name)
        raise InputError(
            f"{name!r} ({quoted(values, 3)}) cannot be compared with the periods in {self.name!r} "
            f"({quoted(self.labels, 3)}). Write both in the same form."
        )

    def _yearly(self, years: Array) -> bool:
        calendar_years = bool(((years == years.round()) & (years >= 1000) & (years <= 9999)).all())
        return calendar_years and np.diff(self.spans.start).min(initial=365) >= 360


def _date_clocks(days: Array) -> Iterator[Array]:
    stamps = np.floor(days).astype("datetime64[D]")
    if np.diff(days).min() >= 27:
        yield stamps.astype("datetime64[M]").astype(float)
    elif np.is_busday(stamps).all():
        yield np.busday_count(stamps[0], stamps).astype(float)
    yield days


def _category_spans(values: Sequence[Any], order: list[Any], name: str) -> dates.Spans:
    unknown = [value for value in values if value not in order]
    if unknown:
        raise InputError(
            f"{name!r} holds {quoted(unknown)}, which the time column's categories do not list. "
            "Use its categories, and NaN for never-treated units."
        )
    position = np.array([order.index(value) for value in values], dtype=float)
    return dates.Spans("category", position, position)


def _declared_spans(
    name: str, cells: list[Any], order: list[Any]
) -> tuple[dates.Spans, tuple[Notice, ...]]:
    """Follow a declared order, but read the labels as dates where the two agree."""
    declared = _category_spans(cells, order, name)
    try:
        spans = dates.read(cells, name)
    except InputError:
        return declared, ()
    if (np.diff(spans.start[np.argsort(declared.start)]) > 0).all():
        return spans, ()
    message = (
        f"The categories of {name!r} are ordered {quoted(order)}, which is not the order that "
        "their labels suggest. The declared order is used; if it is wrong, pass plain labels."
    )
    return declared, (Notice(InputWarning, message),)

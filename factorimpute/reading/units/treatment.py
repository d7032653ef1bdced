"""Each unit's treatment, read from every period before any is left out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...panel.design import near
from ...tools.linalg import Array
from ..columns import cells
from ..columns.layout import Layout
from ..terms.expressions import compared
from . import timing
from .settings import WideSettings


class Treatment(NamedTuple):
    """The treatment of one partition's units."""

    #: Each unit's first treated period among those that are kept, or their number if there is none.
    cohort: Array
    #: Each unit's first period of any response, anticipation included, among all periods.
    onset: Array
    #: The fields of `UnitCounts` that concern the treatment, by name.
    counts: dict[str, int]
    #: Units × kept periods: flags of an unknown status, if there is any.
    unknown: Array | None = None
    #: Flags of treatment, carried through gaps, if it may switch off.
    status: Array | None = None
    #: The cells that anticipate, or carry over from, treatment in a period that is left out, and
    #: would otherwise pass as untreated. None if there are none.
    exposed: Array | None = None
    #: The cells that are the first of a spell to be seen treated, where a gap hides its start.
    undated: Array | None = None


def read_treatment(
    settings: WideSettings, column: pd.Series, full: Layout, layout: Layout
) -> Treatment:
    """`full` places the rows in all periods, and `layout` in those that are kept."""
    return (_from_dates if settings.formula.dated else _from_status)(settings, column, full, layout)


def _in_kept_periods(settings: WideSettings, status: Array, units: pd.Index) -> Treatment:
    """Read a units × periods status as if no period were left out."""
    name, on = settings.formula.treatment.name, status == 1
    n_on, n_periods = int(np.count_nonzero(on)), status.shape[1]
    unknown = timing.unknown_cells(status, n_on, name, units)
    cohort = timing.first_true(on)
    reverses = np.zeros(0, dtype=bool)
    if n_on < status.size - cohort.sum():
        reverses = ((status == 0) & (np.arange(n_periods) > cohort[:, None])).any(axis=1)
        if not settings.options.reversible:
            timing.refuse_reversals(name, units[reverses], settings.options)
    late = (cohort > 0) & (cohort < n_periods)
    switches = late.any() if unknown is None else (status[late] == 0).any()
    counts = {"switches": int(switches or reverses.any()), "reversing": int(reverses.sum())}
    undated = None
    if unknown is not None:
        on = timing.carried(on, unknown)
        undated = np.pad(unknown[:, :-1] & (on[:, 1:] > on[:, :-1]), ((0, 0), (1, 0)))
        hidden_exits = unknown[:, :-1] & (on[:, 1:] < on[:, :-1])
        if settings.options.keeps_gaps:
            counts["hidden_exits"] = int(hidden_exits.any(axis=1).sum())
    onset = _onset(settings, cohort)
    return Treatment(
        cohort, onset, counts, unknown, on if settings.options.reversible else None, None, undated
    )


def _from_status(
    settings: WideSettings, column: pd.Series, full: Layout, layout: Layout
) -> Treatment:
    """In a period that is left out, a 0 may be mere filling, so it never counts as a reversal."""
    name = settings.formula.treatment.name
    values = cells.status(column, name)
    status, undated = layout.wide(values), 0
    if column.hasnans and compared(settings.formula.treatment.code):
        null = np.isnan(status).all(axis=1, keepdims=True)
        undated = int(null.sum())
        status = np.where(null & settings.null_means_never, 0, status)
    kept = _in_kept_periods(settings, status, layout.units)
    kept.counts["undated"] = undated
    if full is layout and kept.unknown is None:
        return kept
    every = full.wide(values)
    on, unknown = every == 1, np.isnan(every)
    first = timing.first_true(on)
    if settings.options.reversible:
        kept.counts["joined"] = _joined(settings, on, unknown)
    else:
        off_again = (status == 0) & (settings.kept > first[:, None])
        timing.refuse_reversals(name, layout.units[off_again.any(axis=1)], settings.options)
        kept.counts["reversing"] = int(off_again.any(axis=1).sum())
    kept.counts["blanks"] = int((on.any(axis=1) & unknown.any(axis=1)).sum())
    kept.counts["hidden"] = _hidden(settings, first, unknown)
    return kept._replace(onset=_onset(settings, first), exposed=_exposed(settings, on, kept))


def _from_dates(
    settings: WideSettings, column: pd.Series, full: Layout, layout: Layout
) -> Treatment:
    name, calendar = settings.formula.treatment.name, settings.calendar
    codes, dates = timing.dates_in(column)
    codes, known = layout.wide(codes, -2), list(dates)
    shown = calendar.select(settings.kept)
    starts = shown.first_treated(known, name)
    cohort = timing.from_dates(codes, starts, name, layout.units, len(shown))
    kept = Treatment(cohort, cohort, {"switches": 1})
    if full is layout and not settings.options.anticipation:
        return kept
    # Whether 0 is a period or means never is judged by the periods that are kept.
    known = [
        date if flag else np.nan for date, flag in zip(known, shown.dated(known, name), strict=True)
    ]
    own = np.maximum(codes.max(axis=1), -1)
    first = cells.spread(calendar.first_treated(known, name), own, len(calendar))
    n_trailing = len(calendar) - 1 - int(settings.kept[-1])  # The periods left out at the end.
    soon = calendar.just_after(known, name, settings.options.anticipation - n_trailing)
    kept.counts["anticipating"] = int(cells.spread(soon, own, False).sum())
    on = np.arange(len(calendar)) >= first[:, None]
    return kept._replace(onset=_onset(settings, first), exposed=_exposed(settings, on, kept))


def _onset(settings: WideSettings, first: Array) -> Array:
    """The first treated period less the anticipation, of which the never-treated have none."""
    return first - settings.options.anticipation * (first < len(settings.calendar))


def _exposed(settings: WideSettings, on: Array, kept: Treatment) -> Array | None:
    """`on` flags treatment in all periods."""
    if len(settings.kept) == on.shape[1]:
        return None
    reach = settings.options.anticipation, settings.options.carryover or 0
    lasting = np.arange(len(settings.kept)) >= kept.cohort[:, None]
    allowed_for = near(lasting if kept.status is None else kept.status, *reach)
    exposed = near(on, *reach)[:, settings.kept] & ~allowed_for
    return exposed if exposed.any() else None


def _hidden(settings: WideSettings, first: Array, unknown: Array) -> int:
    """The number of units whose start follows a period that is left out, with no status in it."""
    at = np.flatnonzero((first > settings.kept[0]) & (first < unknown.shape[1]))
    return int((unknown[at, first[at] - 1] & ~np.isin(first[at] - 1, settings.kept)).sum())


def _joined(settings: WideSettings, on: Array, unknown: Array) -> int:
    left_out = ~np.isin(np.arange(on.shape[1]), settings.kept)
    stays = settings.options.keeps_gaps | ~unknown[:, settings.kept].any(axis=1)
    return int((timing.joins_spells(on, unknown | (left_out & ~on)) & stays).sum())

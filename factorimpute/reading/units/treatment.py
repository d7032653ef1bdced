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

    #: In the periods that are kept.
    timing: timing.Adoptions
    #: Each unit's first period of any response, anticipation included, among all periods.
    onset: Array
    #: Units × kept periods: the cells that anticipate, or carry over from, treatment in a period
    #: that is left out, and would otherwise pass as untreated. None if there are none.
    exposed: Array | None
    #: The number of treated units whose status is missing somewhere.
    blanks: int = 0
    #: The number of units in which cells that are not used may hide the end of a spell.
    joined: int = 0
    #: The number of controls that adopt so soon after the data that they anticipate within them.
    anticipating: int = 0
    #: The number of units whose start follows a period that is left out, with no status in it.
    hidden: int = 0
    #: The number of units whose status is a comparison, and null in every row.
    undated: int = 0


def read_treatment(
    settings: WideSettings, column: pd.Series, full: Layout, layout: Layout
) -> Treatment:
    """`full` places the rows in all periods, and `layout` in those that are kept."""
    return (_from_dates if settings.formula.dated else _from_status)(settings, column, full, layout)


def _from_status(
    settings: WideSettings, column: pd.Series, full: Layout, layout: Layout
) -> Treatment:
    """In a period that is left out, a 0 may be mere filling, so it never counts as a reversal."""
    name, values = (
        settings.formula.treatment.name,
        cells.status(column, settings.formula.treatment.name),
    )
    status, undated = layout.wide(values), 0
    if column.hasnans and compared(settings.formula.treatment.code):
        null = np.isnan(status).all(axis=1, keepdims=True)
        undated = int(null.sum())
        status = np.where(null & settings.null_means_never, 0, status)
    kept = timing.from_status(
        status, name, layout.units, settings.reversible, settings.reversal_advice
    )
    if full is layout and kept.unknown is None:
        return Treatment(kept, kept.cohort - _early(settings, kept.cohort), None, undated=undated)
    every = full.wide(values)
    on = every == 1
    first = timing.first_true(on)
    if not settings.reversible:
        off_again = (status == 0) & (settings.kept > first[:, None])
        timing.refuse_reversals(name, layout.units[off_again.any(axis=1)], settings.reversal_advice)
    unknown = np.isnan(every)
    return Treatment(
        kept,
        first - _early(settings, first),
        _exposed(settings, on, kept),
        blanks=int((on.any(axis=1) & unknown.any(axis=1)).sum()),
        joined=_joined(settings, on, unknown) if settings.reversible else 0,
        hidden=_hidden(settings, first, unknown),
        undated=undated,
    )


def _from_dates(
    settings: WideSettings, column: pd.Series, full: Layout, layout: Layout
) -> Treatment:
    name, calendar = settings.formula.treatment.name, settings.calendar
    codes, dates = timing.dates_in(column)
    codes, known = layout.wide(codes, -2), list(dates)
    shown = calendar.select(settings.kept)
    kept = timing.from_dates(
        codes, shown.first_treated(known, name), name, layout.units, len(shown)
    )
    if full is layout and not settings.anticipation:
        return Treatment(kept, kept.cohort, None)
    # Whether 0 is a period or means never is judged by the periods that are kept.
    known = [
        date if flag else np.nan for date, flag in zip(known, shown.dated(known, name), strict=True)
    ]
    own = np.maximum(codes.max(axis=1), -1)
    first = cells.spread(calendar.first_treated(known, name), own, len(calendar))
    soon = calendar.just_after(known, name, settings.anticipation - _n_trailing(settings))
    return Treatment(
        kept,
        first - _early(settings, first),
        _exposed(settings, np.arange(len(calendar)) >= first[:, None], kept),
        anticipating=int(cells.spread(soon, own, False).sum()),
    )


def _n_trailing(settings: WideSettings) -> int:
    """The number of periods that are left out at the end."""
    return len(settings.calendar) - 1 - int(settings.kept[-1])


def _early(settings: WideSettings, first: Array) -> Array:
    """The periods of anticipation of each unit, of which the never-treated have none."""
    return settings.anticipation * (first < len(settings.calendar))


def _exposed(settings: WideSettings, on: Array, kept: timing.Adoptions) -> Array | None:
    """`on` flags treatment in all periods."""
    if len(settings.kept) == on.shape[1]:
        return None
    reach = settings.anticipation, settings.carryover or 0
    lasting = np.arange(len(settings.kept)) >= kept.cohort[:, None]
    allowed_for = near(lasting if kept.status is None else kept.status, *reach)
    exposed = near(on, *reach)[:, settings.kept] & ~allowed_for
    return exposed if exposed.any() else None


def _hidden(settings: WideSettings, first: Array, unknown: Array) -> int:
    at = np.flatnonzero((first > settings.kept[0]) & (first < unknown.shape[1]))
    return int((unknown[at, first[at] - 1] & ~np.isin(first[at] - 1, settings.kept)).sum())


def _joined(settings: WideSettings, on: Array, unknown: Array) -> int:
    left_out = ~np.isin(np.arange(on.shape[1]), settings.kept)
    stays = settings.keep | ~unknown[:, settings.kept].any(axis=1)
    return int((timing.joins_spells(on, unknown | (left_out & ~on)) & stays).sum())

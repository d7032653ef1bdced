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
    recipe: WideSettings, column: pd.Series, full: Layout, layout: Layout
) -> Treatment:
    """`full` places the rows in all periods, and `layout` in those that are kept."""
    return (_from_dates if recipe.formula.dated else _from_status)(recipe, column, full, layout)


def _from_status(
    recipe: WideSettings, column: pd.Series, full: Layout, layout: Layout
) -> Treatment:
    """In a period that is left out, a 0 may be mere filling, so it never counts as a reversal."""
    name, values = (
        recipe.formula.treatment.name,
        cells.status(column, recipe.formula.treatment.name),
    )
    status, undated = layout.wide(values), 0
    if column.hasnans and compared(recipe.formula.treatment.code):
        null = np.isnan(status).all(axis=1, keepdims=True)
        undated = int(null.sum())
        status = np.where(null & recipe.null_means_never, 0, status)
    kept = timing.from_status(status, name, layout.units, recipe.reversible, recipe.reversal_advice)
    if full is layout and kept.unknown is None:
        return Treatment(kept, kept.cohort - _early(recipe, kept.cohort), None, undated=undated)
    every = full.wide(values)
    on = every == 1
    first = timing.first_true(on)
    if not recipe.reversible:
        off_again = (status == 0) & (recipe.kept > first[:, None])
        timing.refuse_reversals(name, layout.units[off_again.any(axis=1)], recipe.reversal_advice)
    unknown = np.isnan(every)
    return Treatment(
        kept,
        first - _early(recipe, first),
        _exposed(recipe, on, kept),
        blanks=int((on.any(axis=1) & unknown.any(axis=1)).sum()),
        joined=_joined(recipe, on, unknown) if recipe.reversible else 0,
        hidden=_hidden(recipe, first, unknown),
        undated=undated,
    )


def _from_dates(recipe: WideSettings, column: pd.Series, full: Layout, layout: Layout) -> Treatment:
    name, calendar = recipe.formula.treatment.name, recipe.calendar
    codes, dates = timing.dates_in(column)
    codes, known = layout.wide(codes, -2), list(dates)
    shown = calendar.select(recipe.kept)
    kept = timing.from_dates(
        codes, shown.first_treated(known, name), name, layout.units, len(shown)
    )
    if full is layout and not recipe.anticipation:
        return Treatment(kept, kept.cohort, None)
    # Whether 0 is a period or means never is judged by the periods that are kept.
    known = [
        date if flag else np.nan for date, flag in zip(known, shown.dated(known, name), strict=True)
    ]
    own = np.maximum(codes.max(axis=1), -1)
    first = cells.spread(calendar.first_treated(known, name), own, len(calendar))
    soon = calendar.just_after(known, name, recipe.anticipation - _n_trailing(recipe))
    return Treatment(
        kept,
        first - _early(recipe, first),
        _exposed(recipe, np.arange(len(calendar)) >= first[:, None], kept),
        anticipating=int(cells.spread(soon, own, False).sum()),
    )


def _n_trailing(recipe: WideSettings) -> int:
    """The number of periods that are left out at the end."""
    return len(recipe.calendar) - 1 - int(recipe.kept[-1])


def _early(recipe: WideSettings, first: Array) -> Array:
    """The periods of anticipation of each unit, of which the never-treated have none."""
    return recipe.anticipation * (first < len(recipe.calendar))


def _exposed(recipe: WideSettings, on: Array, kept: timing.Adoptions) -> Array | None:
    """`on` flags treatment in all periods."""
    if len(recipe.kept) == on.shape[1]:
        return None
    reach = recipe.anticipation, recipe.carryover or 0
    lasting = np.arange(len(recipe.kept)) >= kept.cohort[:, None]
    allowed_for = near(lasting if kept.status is None else kept.status, *reach)
    exposed = near(on, *reach)[:, recipe.kept] & ~allowed_for
    return exposed if exposed.any() else None


def _hidden(recipe: WideSettings, first: Array, unknown: Array) -> int:
    at = np.flatnonzero((first > recipe.kept[0]) & (first < unknown.shape[1]))
    return int((unknown[at, first[at] - 1] & ~np.isin(first[at] - 1, recipe.kept)).sum())


def _joined(recipe: WideSettings, on: Array, unknown: Array) -> int:
    left_out = ~np.isin(np.arange(on.shape[1]), recipe.kept)
    stays = recipe.keep | ~unknown[:, recipe.kept].any(axis=1)
    return int((timing.joins_spells(on, unknown | (left_out & ~on)) & stays).sum())

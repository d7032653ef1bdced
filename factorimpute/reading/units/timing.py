"""Each unit's treatment, from a 0/1 status, a dose or an adoption date.

It is read from every period, before any is left out.
"""

from collections import Counter
from collections.abc import Set
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...panel.core import Panel
from ...panel.design import near
from ...tools.linalg import Array
from ...tools.messages import count, listing, quoted
from ..columns import cells
from ..columns.layout import Layout, changes_within_rows
from ..options import Options, WideSettings
from ..terms.expressions import compares
from .doses import Doses, without_residue


class Treatment(NamedTuple):
    """The treatment of one partition's units."""

    #: Each unit's first treated period among those that are kept, or their number if there is none.
    cohort: Array
    #: Each unit's first period of any response, anticipation included, among all periods.
    onset: Array
    #: The fields of `UnitCounts` that concern the treatment, by name.
    counts: dict[str, Any]
    #: Units × kept periods: flags of an unknown status, if there is any.
    unknown: Array | None = None
    #: Flags of treatment, carried through gaps, if it may switch off.
    status: Array | None = None
    #: The cells that anticipate, or carry over from, treatment in a period that is left out, and
    #: would otherwise pass as untreated. None if there are none.
    exposed: Array | None = None
    #: The cells that are the first of a spell to be seen treated, where a gap hides its start.
    undated: Array | None = None
    #: The treatment's values, and 0 where it has none, unless they are all 0 or 1.
    dose: Array | None = None


def _in_kept_periods(settings: WideSettings, status: Array, units: pd.Index) -> Treatment:
    """Read a units × periods status as if no period were left out."""
    name, on = settings.formula.treatment.name, status == 1
    n_on, n_periods = int(np.count_nonzero(on)), status.shape[1]
    counts: dict[str, Any] = {"ones": n_on}
    unknown, dose = None, None
    if n_odd := status.size - n_on - np.count_nonzero(status == 0):
        unknown = np.isnan(status)
        if n_odd > unknown.sum():
            dose, on = np.nan_to_num(1.0 * status), status > 0
            n_on, unknown = int(on.sum()), unknown if unknown.any() else None
            periods = settings.calendar.labels[settings.kept]
            counts["doses"] = Doses.of(status, periods, name, units)
    cohort = first_true(on)
    reverses = np.zeros(0, dtype=bool)
    if n_on < status.size - cohort.sum():
        reverses = ((status == 0) & (np.arange(n_periods) > cohort[:, None])).any(axis=1)
        if not settings.options.reversible:
            _refuse_reversals(name, units[reverses], settings.options)
    late = (cohort > 0) & (cohort < n_periods)
    switches = late.any() if unknown is None else (status[late] == 0).any()
    counts |= {"switches": int(switches or reverses.any()), "reversing": int(reverses.sum())}
    undated = None
    if unknown is not None:
        on = carried(on, unknown)
        undated = np.pad(unknown[:, :-1] & (on[:, 1:] > on[:, :-1]), ((0, 0), (1, 0)))
        hidden_exits = unknown[:, :-1] & (on[:, 1:] < on[:, :-1])
        if settings.options.keeps_gaps:
            counts["hidden_exits"] = int(hidden_exits.any(axis=1).sum())
    onset = _onset(settings, cohort)
    spells = on if settings.options.reversible else None
    return Treatment(cohort, onset, counts, unknown, spells, undated=undated, dose=dose)


def read_status(
    settings: WideSettings, column: pd.Series, full: Layout, layout: Layout
) -> Treatment:
    """`full` places the rows in all periods, and `layout` in those that are kept.

    In a period that is left out, a 0 may be mere filling, so it never counts as a reversal.
    """
    name = settings.formula.treatment.name
    values = without_residue(cells.status(column, name))
    status, undated = layout.wide(values), 0
    if column.hasnans and compares(settings.formula.treatment.code):
        null = np.isnan(status).all(axis=1, keepdims=True)
        undated = int(null.sum())
        status = np.where(null & settings.null_means_never, 0, status)
    kept = _in_kept_periods(settings, status, layout.units)
    kept.counts["undated"] = undated
    if full is layout and kept.unknown is None and not settings.calendar.gaps():
        return kept
    every = full.wide(values)
    on, unknown = every > 0, np.isnan(every)
    first = first_true(on)
    if settings.options.reversible:
        kept.counts["joined"] = _joined(settings, on, unknown)
    else:
        off_again = (status == 0) & (settings.kept > first[:, None])
        _refuse_reversals(name, layout.units[off_again.any(axis=1)], settings.options)
        kept.counts["reversing"] = int(off_again.any(axis=1).sum())
    kept.counts["blanks"] = int((on.any(axis=1) & unknown.any(axis=1)).sum())
    kept.counts["hidden"] = _hidden(settings, first, unknown)
    return kept._replace(onset=_onset(settings, first), exposed=_exposed(settings, on, kept))


def read_dates(
    settings: WideSettings, column: pd.Series, full: Layout, layout: Layout
) -> Treatment:
    """Like `read_status`, for a column of adoption dates."""
    name, calendar = settings.formula.treatment.name, settings.calendar
    codes, dates = dates_in(column)
    codes, known = layout.wide(codes, -2), list(dates)
    shown = calendar.select(settings.kept)
    starts = shown.first_treated(known, name)
    cohort = from_dates(codes, starts, name, layout.units, len(shown))
    kept = Treatment(cohort, cohort, {"switches": 1})
    if full is layout and not (settings.options.anticipation or calendar.gaps()):
        return kept
    # Whether 0 is a period or means never is judged by the periods that are kept.
    known = [
        date if flag else np.nan for date, flag in zip(known, shown.dated(known, name), strict=True)
    ]
    own = np.maximum(codes.max(axis=1), -1)
    first = cells.spread(calendar.first_treated(known, name), own, len(calendar))
    step = cells.spread(calendar.first_step(known, name), own, np.inf)[:, None]
    steps, periods = calendar.steps()[settings.kept], np.arange(len(shown))
    on = np.arange(len(calendar)) >= first[:, None]
    exposed = _exposed(settings, on, kept)
    # A unit that adopts just after the sample is a control only until it anticipates.
    early = (first == len(calendar))[:, None] & (steps >= step - settings.options.anticipation)
    if early.any():
        exposed = early if exposed is None else exposed | early
    # Event time counts from a cohort's first period, which is late for a date in an absent one.
    undated = (periods == cohort[:, None]) & (periods > 0) & (step < steps) & shown.is_regular()
    dated = (cohort > 0) & (cohort < len(shown))
    delays = shown.steps()[cohort[dated]] - shown.first_step(known, name)[own[dated]]
    kept.counts["delays"] = set(zip(cohort[dated].tolist(), delays.tolist(), strict=True))
    return kept._replace(
        onset=_onset(settings, first), exposed=exposed, undated=undated if undated.any() else None
    )


def with_delays(panel: Panel, found: Set[tuple[int, float]]) -> Panel:
    """Count event time from the date of each cohort that has one date, in an absent period."""
    n_dates = Counter(cohort for cohort, _ in found)
    late = {cohort: delay for cohort, delay in found if delay and n_dates[cohort] == 1}
    if not late or panel.design.grid is None:
        return panel
    delays = np.array([late.get(t, 0) for t in range(panel.design.n_periods + 1)], dtype=int)
    return panel.map(
        lambda block: [replace(block, undated=None) if block.cohort in late else block],
        design=replace(panel.design, delays=delays),
    )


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
    """The units whose start follows an absent period, or one that is left out and has no status."""
    at = np.flatnonzero((first > settings.kept[0]) & (first < unknown.shape[1]))
    before = first[at] - 1
    left_out = unknown[at, before] & ~np.isin(before, settings.kept)
    absent = (np.diff(settings.calendar.steps())[before] > 1) & settings.calendar.is_regular()
    return int((left_out | absent).sum())


def _joined(settings: WideSettings, on: Array, unknown: Array) -> int:
    """The units that are treated on both sides of unused cells, which may hide an exit."""
    left_out = ~np.isin(np.arange(on.shape[1]), settings.kept)
    stays = settings.options.keeps_gaps | ~unknown[:, settings.kept].any(axis=1)
    skipped = unknown | (left_out & ~on)
    bridged = skipped & carried(on, skipped)
    return int(((on[:, 1:] & bridged[:, :-1]).any(axis=1) & stays).sum())


def first_true(flags: Array) -> Array:
    """The first flagged column of each row, or the number of columns."""
    first = flags.argmax(axis=1)
    first[(first == 0) & ~flags[:, 0]] = flags.shape[1]
    return first


def _refuse_reversals(name: str, units: pd.Index, options: Options) -> None:
    """Refuse any units whose treatment switches off, unless the call can allow for that."""
    if not len(units) or options.may_end:
        return
    advice = "Use method='ridge' without the options of other methods"
    if options.control == "last":
        advice = f"Leave out control='last'{options.other_method}"
    raise InputError(
        f"The treatment {name!r} switches off again in {count(len(units), 'unit')} "
        f"({listing(units)}), which this call cannot allow for. {advice}, or leave those units "
        "out if they are errors."
    )


def carried(values: Array, unknown: Array) -> Array:
    """Units × periods values, with the last known one in each `unknown` cell."""
    latest = np.maximum.accumulate(np.where(unknown, 0, np.arange(values.shape[1])), axis=1)
    return np.take_along_axis(values, latest, axis=1)


def spell_starts(on: Array) -> set[int]:
    """The periods in which treatment starts for some unit, from units × periods flags."""
    starts = np.append(on[:, 0].any(), (on[:, 1:] > on[:, :-1]).any(axis=0))
    return set(np.flatnonzero(starts).tolist())


def from_dates(codes: Array, first: Array, name: str, units: pd.Index, n_periods: int) -> Array:
    """Each unit's cohort, from units × periods codes of adoption dates.

    -1 is empty and -2 an absent row. `first` holds the first treated period for each other code.
    """
    period = np.append(first, [-1, n_periods])
    cohort = per_unit(
        period.astype(np.int32)[codes],
        units,
        f"The adoption date {name!r}",
        "Give each unit one date in all its rows, or none if it is never treated.",
    )
    return np.where(cohort < 0, n_periods, cohort).astype(np.intp)


def per_unit(wide: Array, units: pd.Index, subject: str, advice: str) -> Array:
    """Each unit's one value, refusing variation. Negative and NaN entries are skipped."""
    if not changes_within_rows(wide):
        return wide[:, 0]
    value = np.fmax.reduce(wide, axis=1)
    varies = ((wide >= 0) & (wide != value[:, None])).any(axis=1)
    if varies.any():
        raise InputError(
            f"{subject} varies within {count(varies.sum(), 'unit')} ({listing(units[varies])}), "
            f"but must be constant within each. {advice}"
        )
    return value


def flag_error(formula: str, name: str, columns: list[Any], n_blank: int) -> InputError:
    """The error for a status that never turns from 0 to 1, with the way out."""
    if n_blank:
        return InputError(
            f"The treatment {name!r} is never seen to turn from 0 to 1, and it is missing in some "
            f"periods of {count(n_blank, 'treated unit')}. If a blank means untreated, fill it "
            f"in, as with {name}.fillna(0). Or give the first treated period to cohort()."
        )
    hints = ("first", "cohort", "adopt", "start", "onset", "treat_year")
    likely = [c for c in map(str, columns) if c != name and any(h in c.lower() for h in hints)]
    column = likely[0] if len(likely) == 1 else "first_treated_period"
    term = f"cohort({column})" if column.isidentifier() else f'cohort(Q("{column}"))'
    left, _, right = formula.partition("~")
    example = f"{left}~{right.replace(name, term, 1)}"
    return InputError(
        f"The treatment {name!r} is constant within every unit, so it says who is treated but not "
        "when. Use a status that turns from 0 to 1, or give the column with each unit's first "
        f"treated period to cohort(), as in {quoted([example])}."
    )


def dates_in(column: pd.Series) -> tuple[Array, pd.Index]:
    """The distinct adoption dates of a column, and each row's code."""
    if column.dtype.kind == "b":
        raise InputError(
            f"cohort() needs the period of first treatment, but {column.name!r} is true or false. "
            "For a treatment status, leave out cohort()."
        )
    return cells.distinct(column)

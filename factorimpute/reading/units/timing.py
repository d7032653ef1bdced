"""When each unit is first treated, from a 0/1 status or from an adoption date."""

from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...tools.linalg import Array
from ...tools.messages import count, listing, quoted
from ..columns import cells
from ..columns.layout import changes_within_rows
from ..options import Options


def first_true(flags: Array) -> Array:
    """The first flagged column of each row, or the number of columns."""
    first = flags.argmax(axis=1)
    first[(first == 0) & ~flags[:, 0]] = flags.shape[1]
    return first


def unknown_cells(status: Array, n_on: int, name: str, units: pd.Index) -> Array | None:
    """Flag any gaps in a units × periods status with `n_on` ones, which must be binary."""
    if n_on + np.count_nonzero(status == 0) == status.size:
        return None
    unknown = np.isnan(status)
    odd = ~(unknown | (status == 0) | (status == 1))
    if odd.any():
        raise InputError(
            f"The treatment {name!r} must be binary (0 or 1), but it holds "
            f"{listing(f'{value:g}' for value in np.unique(status[odd]))}, in units "
            f"{listing(units[odd.any(axis=1)][:3])}. If it is the date of first treatment, "
            f"write cohort({name}). For a continuous policy, use proxy_event_study."
        )
    return unknown


def refuse_reversals(name: str, units: pd.Index, options: Options) -> None:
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


def joins_spells(on: Array, skipped: Array) -> Array:
    """Flag the units that are treated on both sides of `skipped` cells, which may hide an exit."""
    bridged = skipped & carried(on, skipped)
    return np.asarray((on[:, 1:] & bridged[:, :-1]).any(axis=1))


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

"""Finding a fit's cells again in the rows of the user's table, as it is now."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import InputError, Unavailable
from ..panel.core import Names
from ..panel.partitions import Partitions
from ..reading.columns.frames import Table
from ..reading.columns.layout import Keys
from ..reading.columns.rows import read_long
from ..reading.individuals.people import Dummies, People, RowSettings
from ..reading.individuals.within import Individuals
from ..reading.periods.calendar import Calendar
from ..reading.terms.expressions import bind
from ..reading.terms.formula import parse
from ..tools.linalg import Array


class Matched(NamedTuple):
    """Some rows, and the cell of each."""

    frame: pd.DataFrame
    #: Positions among the units and the periods. Both are -1 for a row that the fit did not use.
    unit: Array
    period: Array
    people: People | None


def match_rows(
    table: Table, names: Names, individuals: Individuals | None, units: pd.Index, more: list[Any]
) -> Partitions[Matched]:
    """The rows with `more` columns, matched by their labels and never by their position."""
    keys = (names.unit, names.periods.name)
    labels = units.array
    require_same_labels(table, names, keys)

    def matched(frame: pd.DataFrame, people: People | None = None) -> Matched:
        unit, period = _positions(Keys(frame[keys[0]], frame[keys[1]]), labels, names.periods)
        used = (unit >= 0) & (period >= 0) & (True if people is None else people.complete)
        return Matched(frame, np.where(used, unit, -1), np.where(used, period, -1), people)

    if individuals is None:
        return table.read([*keys, *more], names.unit).map(matched)
    personal = [name for term in individuals.personal for name in term.columns]
    others = [*individuals.traits, *personal, *more]
    if names.weights is not None:
        others.append(names.weights)
    try:
        formula = table.parse(names.formula)
        long = read_long(formula, table, keys, others, table.outside_names, individuals=True)
    except (KeyError, InputError) as error:
        raise Unavailable(f"The frame has changed since the fit: {error}") from error
    settings = RowSettings(
        formula, long.calendar, long.levels, names.weights, individuals.traits, individuals.personal
    )
    return long.rows.map(lambda rows: matched(rows.frame, People(settings, rows)))


def _positions(keys: Keys, units: Any, periods: pd.Index) -> tuple[Array, Array]:
    kind = keys.time.dtype
    declared = [*kind.categories, *periods] if getattr(kind, "ordered", False) else []
    times = list(dict.fromkeys([*periods, *keys.times()]))
    calendar = Calendar.read(str(periods.name), times, list(dict.fromkeys(declared)))
    return keys.unit_among(units), calendar.positions_in(periods)[keys.periods(calendar)]


def require_same_labels(table: Table, names: Names, keys: tuple[Any, ...]) -> None:
    """Refuse a frame that has lost a key, or that holds the fit's outcomes under other labels.

    If the keys no longer follow the frame's index, the outcomes alone can show that each row has
    kept its labels.
    """
    table.refresh()
    if lost := [key for key in keys if key not in table.names]:
        raise Unavailable(f"The frame has lost its column {lost[0]!r} since the fit.")
    if table.original is None:
        return
    before = table.as_given()

    def both(columns: list[Any]) -> list[pd.DataFrame]:
        return [t.read(columns, names.unit).items[0] for t in (before, table)]

    known, rows = [key for key in keys if key in before.names], _earlier_rows(before, table)
    if not (changed := [key for key in known if not _same_values(rows, *both([key]))]):
        return
    outcome = bind(parse(names.formula).outcome.code, before.names, table.outside_names).columns
    outcome = tuple(name for name in outcome if name in table.names)

    def as_before(labels: list[Any]) -> bool:
        old, new = (pd.MultiIndex.from_frame(rows.dropna()) for rows in both([*labels, *outcome]))
        if not outcome or new.empty:
            return False
        return bool(new.isin(old).all() or old.isin(new).all())  # Rows may be dropped or added.

    if not as_before(known):
        moved = next((key for key in changed if not as_before([key])), changed[0])
        raise Unavailable(
            f"The frame's {moved!r} has other labels than at the fit, or its outcome has other "
            "values, so its rows cannot be matched. Fit it again."
        )


def _earlier_rows(before: Table, now: Table) -> Array | None:
    """Where each row stood at the fit, if the frame's index shows that."""
    old, new = before.row_labels, now.row_labels
    if old is None or new is None or not old.is_unique:
        return None
    rows = old.get_indexer(new)
    return rows if (rows >= 0).all() else None


def _same_values(rows: Array | None, old: pd.DataFrame, new: pd.DataFrame) -> bool:
    """Whether the rows are as they were, or those that are left have their values in any type."""
    if old.equals(new):
        return True
    return rows is not None and np.array_equal(old.to_numpy(object)[rows], new.to_numpy(object))


def adjustment(individuals: Individuals, people: People) -> Array:
    """Each row's absorbed effects and (x - x̄)'β, where x̄ is the mean in the untreated cells."""
    slopes = individuals.slopes
    total = np.zeros(len(people.placed))
    if individuals.effects is not None:
        dummies = Dummies(individuals.personal, len(people.settings.calendar))
        if sum(dummies.sizes) != len(individuals.effects):
            raise Unavailable("The frame has gained or lost periods since the fit. Fit it again.")
        at = np.flatnonzero(people.complete)
        total[at] = dummies.of(people, at) @ individuals.effects
    if slopes is None:
        return total
    for name, slope, centre in zip(slopes.names, slopes.values, slopes.centre, strict=True):
        if name not in people.covariates:
            raise Unavailable(f"The frame no longer gives the covariate {name!r}. Fit it again.")
        total += slope * (people.covariates[name] - centre)
    return total

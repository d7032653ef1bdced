"""Each unit's value of the terms after '|', and whether it is known before treatment."""

from collections.abc import Mapping

import numpy as np

from ...tools.linalg import Array
from ..columns.layout import Layout, changes_within_rows
from ..terms import regressors
from ..terms.formula import Variable, variables_of
from ..terms.regressors import Coded, Values
from .findings import History
from .settings import Mask, WideSettings


def read_baseline(
    settings: WideSettings,
    values: Mapping[Variable, Values],
    full: Layout,
    layout: Layout,
    onset: Array,
    mask: Mask,
) -> tuple[dict[str, Array], dict[Variable, History]]:
    """One value for each unit, by the name of the model's column, and each variable's history.

    `onset` is each unit's first period of response to treatment, among all periods.
    """
    picked, histories = {}, {}
    entry = settings.kept[0 if layout.rows is None else (layout.rows >= 0).argmax(axis=1)]
    seen_untreated = entry < onset
    # Without carryover=, a unit that responds from its first row on is left out in any case.
    stays = settings.options.reversible | seen_untreated
    too_late = {}
    for variable in variables_of(settings.formula.baseline):
        column, first = values[variable], settings.read_at[variable]
        wide = (layout if variable.period is None else full).wide(_as_numbers(column))
        period: int | Array = first
        if settings.options.keeps_gaps and variable.period is None:
            period = settings.kept[np.isfinite(wide).argmax(axis=1)]  # Each unit's first value.
        picked[variable] = _pick(column, full, period)
        late = stays & (period >= onset) & regressors.present(picked[variable])
        too_late[variable] = late & (period > first) & seen_untreated
        counts = map(np.count_nonzero, (period > first, late, too_late[variable]))
        histories[variable] = History(*_changes(wide), *map(int, counts))
    columns = regressors.expand(settings.formula.baseline, picked, settings.levels)
    for name, numbers in columns.items():
        mask.mark_missing(numbers, name)
    for variable in settings.needed_early:
        mask.mark_units(too_late[variable], f"no {variable.name} before treatment")
    return columns, histories


def _as_numbers(values: Values) -> Array:
    """One number for each row, which changes when the variable does."""
    if isinstance(values, Coded):
        return np.where(values.codes < 0, np.nan, values.codes)
    return values if values.ndim == 1 else values.sum(axis=1)


def _pick(values: Values, layout: Layout, period: int | Array) -> Values:
    if isinstance(values, Coded):
        return values._replace(codes=layout.at(values.codes, period, -1))
    return layout.at(values, period)


def _changes(wide: Array) -> tuple[int, int]:
    """The number of units that have different values, and of those that have several."""
    if not changes_within_rows(wide):
        return 0, len(wide) * (wide.shape[1] > 1)
    varying = np.fmax.reduce(wide, axis=1) > np.fmin.reduce(wide, axis=1)
    return int(varying.sum()), int((np.isfinite(wide).sum(axis=1) > 1).sum())

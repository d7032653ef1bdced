"""Each unit's value of the terms after '|', and whether it is known before treatment."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...tools.linalg import Array
from ..columns.layout import Layout, changes_within_rows
from ..terms import regressors
from ..terms.formula import Variable, variables_of
from ..terms.regressors import Coded, Values
from .settings import WideSettings


class History(NamedTuple):
    """Addable counts of units, for one baseline variable."""

    #: Those in which it varies over time, and those that have it in several periods.
    varying: int
    repeated: int
    #: Those that lack it in the first period, and have it later.
    delayed: int
    #: Those that already respond to treatment when it is read, and those of them that were seen
    #: untreated without it.
    late: int
    too_late: int

    @property
    def dropped(self) -> int:
        """The units to leave out: the variable moves, and they lack its value before treatment."""
        return self.too_late if self.varying else 0

    @property
    def doubtful(self) -> int:
        """The other units whose value treatment may have moved. A fixed trait has none."""
        return 0 if self.repeated and not self.varying else self.late - self.dropped


class Baseline(NamedTuple):
    """The baseline variables of one partition."""

    #: One value for each unit, by the name of the model's column.
    columns: dict[str, Array]
    histories: dict[Variable, History]
    #: Flags of the units that are seen without a variable until they respond to treatment.
    too_late: dict[Variable, Array]


def read_baseline(
    settings: WideSettings,
    values: Mapping[Variable, Values],
    full: Layout,
    layout: Layout,
    onset: Array,
) -> Baseline:
    """`onset` is each unit's first period of response to treatment, among all periods."""
    picked, histories, too_late = {}, {}, {}
    entry = settings.kept[0 if layout.rows is None else (layout.rows >= 0).argmax(axis=1)]
    # Without carryover=, a unit that responds from its first row on is left out in any case.
    stays = settings.reversible | (entry < onset)
    for variable in variables_of(settings.formula.baseline):
        column, first = values[variable], settings.read_at[variable]
        wide = (layout if variable.period is None else full).wide(_as_numbers(column))
        period: int | Array = first
        if settings.keep and variable.period is None:  # Each unit's first row with a value.
            period = settings.kept[np.isfinite(wide).argmax(axis=1)]
        picked[variable] = _pick(column, full, period)
        late = stays & (period >= onset) & regressors.present(picked[variable])
        too_late[variable] = late & (period > first) & (entry < onset)
        counts = map(np.count_nonzero, (period > first, late, too_late[variable]))
        histories[variable] = History(*_changes(wide), *map(int, counts))
    columns = regressors.expand(settings.formula.baseline, picked, settings.levels)
    return Baseline(columns, histories, too_late)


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

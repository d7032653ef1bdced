"""Where the rows of repeated cross-sections lie on the units × periods grid."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..panel import limits
from ..reading.columns.layout import Keys, Layout
from ..reading.individuals.people import distinct_rows
from ..reading.periods.calendar import Calendar
from ..tools.linalg import Array


class RowPositions(NamedTuple):
    """Each array has an entry for each row that has a unit and a period."""

    rows: Array
    unit: Array
    period: Array
    units: pd.Index
    n_periods: int

    @classmethod
    def of(cls, keys: Keys, calendar: Calendar) -> Self:
        """The grid has room for the periods that no unit has."""
        (unit, units, period), steps = keys.positions(calendar), calendar.grid()
        limits.check_density(len(units), steps[-1] + 1, len(unit), keys.unit.name, keys.time.name)
        rows = np.flatnonzero((unit >= 0) & (period >= 0))
        return cls(rows, unit[rows], steps[period[rows]], units, int(steps[-1]) + 1)

    @property
    def cell(self) -> Array:
        """Each row's position on the flattened grid."""
        return self.unit * self.n_periods + self.period

    def one_in_each(self, codes: Array, used: Array) -> tuple[Layout, Array, Array]:
        """A layout of one row for each cell, and the units and periods of cells whose codes differ.

        `codes` and `used` have an entry for each of the frame's rows. A row that is not used counts
        only in a cell that has no other, and one with the code -1 is the last resort.
        """
        cell, layout = self.cell, np.full(len(self.units) * self.n_periods, -1)
        codes = codes[self.rows]
        used = used[self.rows] & (codes >= 0)
        counts = used | (np.bincount(cell, used) == 0)[cell]
        shown = distinct_rows(cell, np.where(counts, codes, -1))
        layout[cell] = self.rows
        layout[cell[shown]] = self.rows[shown]
        mixed = np.sort(cell[shown][pd.Index(cell[shown]).duplicated()])
        grid = Layout(self.units, self.n_periods, layout.reshape(-1, self.n_periods), False)
        return grid, *np.divmod(mixed, self.n_periods)

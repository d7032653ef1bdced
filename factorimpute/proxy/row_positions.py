"""Where the rows of repeated cross-sections lie on the units × periods grid."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ..panel import limits
from ..reading.columns.layout import Keys, Layout
from ..reading.individuals.people import distinct_rows
from ..reading.periods.calendar import Calendar
from ..reading.units.weights import named_cells
from ..tools.linalg import Array


class RowPositions(NamedTuple):
    """Each array has an entry for each row that has a unit and a period."""

    rows: Array
    unit: Array
    period: Array
    units: pd.Index
    periods: pd.Index

    @classmethod
    def of(cls, keys: Keys, calendar: Calendar, periods: pd.Index) -> Self:
        """The grid's `periods` include those that no unit has."""
        (unit, units, period), steps = keys.positions(calendar), calendar.grid()
        limits.check_density(len(units), len(periods), len(unit), keys.unit.name, keys.time.name)
        rows = np.flatnonzero((unit >= 0) & (period >= 0))
        return cls(rows, unit[rows], steps[period[rows]], units, periods)

    @property
    def cell(self) -> Array:
        """Each row's position on the flattened grid."""
        return self.unit * len(self.periods) + self.period

    def one_in_each(self, codes: Array, used: Array) -> tuple[Layout, str]:
        """A layout of one row for each cell, and words for any cells whose codes differ.

        `codes` and `used` have an entry for each of the frame's rows. A row that is not used counts
        only in a cell that has no other, and one with the code -1 is the last resort.
        """
        cell, codes, n_periods = self.cell, codes[self.rows], len(self.periods)
        used = used[self.rows] & (codes >= 0)
        counts = used | (np.bincount(cell, used) == 0)[cell]
        shown = distinct_rows(cell, np.where(counts, codes, -1))
        layout = np.full(len(self.units) * n_periods, -1)
        layout[cell] = self.rows
        layout[cell[shown]] = self.rows[shown]
        mixed = np.sort(cell[shown][pd.Index(cell[shown]).duplicated()])
        unit, period = np.divmod(mixed, n_periods)
        grid = Layout(self.units, n_periods, layout.reshape(-1, n_periods), False)
        return grid, named_cells(self.units[unit], self.periods[period]) if len(mixed) else ""

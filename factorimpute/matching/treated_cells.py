"""The treated cells of a fit, and the user's columns in them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ..exceptions import InputError, Unavailable
from ..inference.fitted import Fitted
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..panel.design import Design
from ..reading.columns import cells
from ..reading.columns.frames import Table
from ..reading.individuals.people import distinct_rows
from ..reading.individuals.within import Individuals
from ..reading.units.weights import named_cells
from ..tools.linalg import Array
from .rows import Matched, match_rows


@dataclass(frozen=True)
class TreatedCells:
    """They come in the order of the blocks, their units, and the periods."""

    names: Names
    individuals: Individuals | None
    #: The treated units, and units × periods flags of their treated cells.
    units: pd.Index
    flags: Array
    #: For each cell: its position among the units and the periods, and the start of its spell.
    unit: Array
    period: Array
    start: Array
    event_time: Array
    #: The number of rows in each cell.
    n_rows: Array

    @classmethod
    def of(cls, panel: Panel, individuals: Individuals | None) -> Self:
        """One pass."""
        labels, starts, sizes = zip(*panel.sum(partial(_starts, panel.design)), strict=True)
        start = np.vstack(starts)
        unit, period = np.nonzero(flags := start >= 0)
        units, n_rows = labels[0].append(list(labels[1:])), np.concatenate(sizes)
        start = start[flags].astype(int)
        event_time = panel.design.event_time(period, start)
        return cls(panel.names, individuals, units, flags, unit, period, start, event_time, n_rows)

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def index(self) -> pd.MultiIndex:
        """Each cell's unit and period."""
        units = self.units[self.unit].rename(self.names.unit)
        return pd.MultiIndex.from_arrays([units, self.names.periods[self.period]])

    def weights(self, panel: Panel) -> Array:
        """Each cell's weight in the fit."""

        def own(block: Block) -> list[Array]:
            cells = block.weigh(block.over_size(block.weigh_cells(np.ones(block.outcome.shape))))
            return [cells] * (not block.never_treated)

        return np.vstack(panel.sum(own))[self.flags]

    def _undated(self, panel: Panel) -> Array:
        """Flag the cells in spells whose start a gap hides."""

        def own(block: Block) -> list[Array]:
            flags = np.zeros(block.outcome.shape, bool) if block.undated is None else block.undated
            return [flags] * (not block.never_treated)

        return np.vstack(panel.sum(own))[self.unit, self.start]

    def dated(self, fitted: Fitted) -> Array:
        """Flag the cells that count by event time."""
        dated = self.start >= fitted.first_dated
        return dated & ~self._undated(fitted.panel) if fitted.leaves_out_undated else dated

    def named(self, at: Array) -> str:
        """Count some cells, and name the first few."""
        return named_cells(self.units[self.unit[at]], self.names.periods[self.period[at]])

    def own_column(self, name: Any) -> pd.Series | None:
        """The columns that a fit knows without its data."""
        names = self.names
        if name in (names.periods.name, "cohort"):
            return pd.Series(
                names.periods.array.take(self.start if name == "cohort" else self.period)
            )
        if name == names.unit:
            return pd.Series(self.units.array.take(self.unit))
        if name in names.unit_parts:
            return pd.Series(names.keys(self.units)[name].array.take(self.unit))
        return pd.Series(self.event_time) if name == "event_time" else None

    def looked_up(self, values: pd.Series) -> pd.Series:
        """From a Series that is indexed by unit, or by unit and period."""
        keys = self.index if values.index.nlevels == 2 else self.units[self.unit]
        if not values.index.is_unique:
            raise InputError(
                f"The Series {values.name!r} must have one value for each unit, or for each unit "
                "and period, with those as its index."
            )
        return pd.Series(values.array.take(values.index.get_indexer(keys), allow_fill=True))

    def read(self, table: Table, names: list[Any]) -> Any:
        """Some columns by name. A cell's rows must agree, and one that has lost them is missing."""

        def on_rows(cell: Array, rows: pd.DataFrame) -> dict[Any, list[pd.Series]]:
            return {name: [_occurring(column.set_axis(cell))] for name, column in rows.items()}

        found = self._sum(table, names, on_rows)
        columns = {name: _occurring(pd.concat(parts)) for name, parts in found.items()}
        for name, values in columns.items():
            if np.bincount(values.index).max() > 1:
                rows = "individuals" if self.individuals else "rows"
                raise InputError(
                    f"{name!r} differs among the {rows} in "
                    f"{self.named(np.sort(values.index[values.index.duplicated()]))}, but effects "
                    "are estimated for whole cells. Use its mean in each cell, or fit again with a "
                    "unit for each group and value."
                )
        return {name: _in_order(values, len(self)) for name, values in columns.items()}

    def read_total(self, table: Table, name: Any) -> pd.Series:
        """The sum of individuals' weights in each cell, or -1 if one is negative."""

        def totals(cell: Array, rows: pd.DataFrame) -> Array:
            values = cells.numbers(rows[name], name)
            return np.array([np.bincount(cell, v, len(self)) for v in (values, values < 0, None)])

        total, negative, n_rows = self._sum(table, [name], totals)
        if len(changed := np.flatnonzero(n_rows != self.n_rows)):
            raise Unavailable(
                f"The frame has gained or lost individuals since the fit, in {self.named(changed)}"
                ". Fit it again."
            )
        return pd.Series(np.where(negative > 0, -1, total))

    def _sum(self, table: Table, names: list[Any], kernel: Any) -> Any:
        position = np.full(np.add(self.flags.shape, 1), -1)
        position[self.unit, self.period] = np.arange(len(self))

        def on_rows(rows: Matched) -> Any:
            cell = position[rows.unit, rows.period]
            at = np.flatnonzero(cell >= 0)
            return kernel(cell[at], rows.frame[names].iloc[at]) if len(at) else None

        total = match_rows(table, self.names, self.individuals, self.units, names).sum(on_rows)
        if total is None:
            raise Unavailable("The frame has lost its treated rows since the fit. Fit it again.")
        return total


def _in_order(values: pd.Series, n_cells: int) -> pd.Series:
    """`reindex` on the cells' numbers, without its hash table."""
    position = np.full(n_cells, -1)
    position[values.index] = np.arange(len(values))
    return pd.Series(values.array.take(position, allow_fill=True), name=values.name)


def _occurring(values: pd.Series) -> pd.Series:
    """Up to two distinct values for each cell, from a Series that is indexed by cell."""
    cell = values.index.to_numpy()
    if np.bincount(cell).max(initial=0) < 2:
        return values
    return values.iloc[distinct_rows(cell, cells.labels(values)[0])]


def _starts(design: Design, block: Block) -> list[tuple[pd.Index, Array, Array]] | None:
    if block.never_treated:
        return None
    start, treated = np.full(block.outcome.shape, -1, dtype=np.int16), design.treated(block)
    for cohort, counted in design.spells(block).items():
        np.copyto(start, cohort, where=counted & treated)
    n_rows = np.ones(start.shape, dtype=np.int8) if block.n_rows is None else block.n_rows
    return [(block.units, start, n_rows[start >= 0])]

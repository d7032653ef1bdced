"""The user's further columns, and fitted values and residuals on the rows of the user's table."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, Unavailable
from ..inference.cells import ByUnit
from ..inference.fitted import Fitted
from ..inference.unit_level import gathered
from ..panel import limits
from ..panel.blocks import Block
from ..panel.core import Names, Panel
from ..reading.columns import cells
from ..reading.columns.frames import Table
from ..reading.terms.formula import parse
from ..tools.labels import combined
from ..tools.linalg import Array
from ..tools.messages import count, listing, quoted, text
from .rows import Matched, adjustment, match_rows, require_same_labels
from .treated_cells import TreatedCells

#: The columns that a fit supplies, unless the data have their own.
_SUPPLIED = ("event_time", "cohort")
_ADDED = "If you have added it to a copy of the frame, fit again on that."
_WHAT = "A value for every row"


class UserColumns:
    """Columns that are read from the user's table, and remembered so that they can be saved."""

    def __init__(
        self,
        table: Table | None,
        used: dict[Any, pd.Series] | None = None,
        by_cell: dict[Any, pd.Series] | None = None,
    ) -> None:
        #: Those that were read by unit, and those that were read in the `TreatedCells`.
        self.table = table
        self.used = used or {}
        self.by_cell = by_cell or {}
        #: A lazy query's rows as they first came, which every value for each row must follow.
        self.first_rows: pd.DataFrame | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"by_cell": self.for_saving(), "first_rows": None}

    def get(self, panel: Panel, name: Any, option: str = "by") -> pd.Series:
        """A column's values in each unit, as a Series indexed by unit."""
        if isinstance(name, pd.Series):
            values = self.by_label(panel, name)
            return _distinct(values.droplevel(1)) if values.index.nlevels == 2 else values
        if self.table is not None:
            self.used[name] = _by_unit(self.table, panel, self._require(option, name))
        elif name in panel.names.unit_parts:
            units = pd.Index(np.concatenate([block.units for block in panel.blocks()]))
            return pd.Series(panel.names.keys(units)[name].array, units, name=name)
        elif name not in list(self.used):
            raise _not_saved(name)
        return self.used[name]

    def _require(self, option: str, name: Any) -> Any:
        assert self.table is not None
        self.table.refresh()
        try:
            return self.table.require(option, name)
        except InputError as error:
            raise InputError(f"{error} {_ADDED}" if isinstance(name, str) else str(error)) from None

    def by_label(self, panel: Panel, values: pd.Series) -> pd.Series:
        """A Series indexed by unit, or by unit and period. Other labels could pass for those."""
        keys = [panel.names.unit, panel.names.periods.name]
        table = self.table
        values = _by_combination(panel.names, values)
        if values.index.names == keys[::-1]:
            return values.swaplevel()
        columns = keys if table is None else table.names
        for level, key in zip(values.index.names, keys, strict=False):
            if level != key and level in columns:
                raise InputError(
                    f"The Series {values.name!r} is indexed by {level!r}, and not by {key!r}. Add "
                    "it to the data as a column, and give that column's name."
                )
        if values.index.nlevels > 2 or self._numbers_rows(panel, values):
            raise InputError(
                f"The Series {values.name!r} seems to be indexed by the data's rows, and not by "
                "unit. Give the name of its column instead. If its index does hold the units, say "
                f"so with .rename_axis({keys[0]!r})."
            )
        return values

    def _numbers_rows(self, panel: Panel, values: pd.Series) -> bool:
        """Whether an index of integers, which is not named as the unit, may count rows."""
        index, table, unit = values.index, self.table, panel.names.unit
        if index.nlevels > 1 or index.name == unit:
            return False
        if table is not None and index.name is None and index.equals(table.index):
            return True
        if index.dtype.kind not in "iu":
            return False
        first, *rest = panel.sum(lambda block: [block.units])
        fitted = first.append(rest)
        known = fitted if table is None else _by_unit(table, panel, unit).index
        strangers = not index.isin(known).all()
        counts_from_zero = index.sort_values().equals(pd.RangeIndex(len(index)))
        if table is not None and values.name in table.names and index.is_unique:
            # It is a column of the data by name, so the data show whether it is read rightly.
            column = _by_unit(table, panel, values.name)
            column = column[column.index.isin(index)]
            if len(column) and values.loc[column.index].tolist() == column.tolist():
                return False
            return strangers or counts_from_zero
        if counts_from_zero:
            return True
        # Every unit has two rows or more, so row numbers run to twice the units or beyond.
        return strangers and (len(index) >= 2 * len(known) or not fitted.isin(index).all())

    def for_saving(self) -> dict[Any, pd.Series | None]:
        """`by_cell`, with None for an unused column that has the name of one of a fit's own."""
        if self.table is not None:
            self.table.refresh()
        hiding = [] if self.table is None else [n for n in _SUPPLIED if n in self.table.names]
        return {**dict.fromkeys(name for name in hiding if name not in self.used), **self.by_cell}

    def names(self, treated: TreatedCells) -> list[Any]:
        """The columns that `in_cells` can give."""
        if self.table is not None:
            self.table.refresh()
        held = [*self.by_cell, *self.used] if self.table is None else self.table.names
        own = treated.names
        return [*held, own.unit, *own.unit_parts, own.periods.name, *_SUPPLIED]

    @contextmanager
    def explaining_absent_columns(self) -> Iterator[None]:
        """A column may be absent only because it was not saved, or went into another frame."""
        try:
            yield
        except InputError as error:
            if "column" not in vars(error):
                raise
            if self.table is None:
                raise _not_saved(vars(error)["column"]) from error
            raise InputError(f"{error} {_ADDED}") from None

    def in_cells(self, treated: TreatedCells, names: list[Any]) -> pd.DataFrame:
        """Some columns, with a row for each treated cell. The user's own come before the fit's."""
        keys = treated.names.unit, treated.names.periods.name
        if (table := self.table) is not None:
            wanted = [name for name in names if name in table.names and name not in keys]
            self.by_cell |= treated.read(table, wanted) if wanted else {}
        columns = {name: self._in_cells(treated, name) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(treated)), copy=False)

    def _in_cells(self, treated: TreatedCells, name: Any) -> pd.Series:
        if name in self.by_cell:
            if self.by_cell[name] is None:
                raise _not_saved(name)
            return self.by_cell[name]
        if name in self.used:
            return treated.looked_up(require_constant(self.used[name]))
        if (column := treated.own_column(name)) is None:
            raise _not_saved(name)
        return column

    def for_bins(self, panel: Panel, treated: TreatedCells, by: Any) -> pd.Series:
        """By treated unit, or by unit and period in the treated cells if it changes over time."""
        known = self.names(treated)
        by_unit = list(self.used) if self.table is None else self.table.names
        if not isinstance(by, str) or by in by_unit or by not in known:
            values = _distinct(self.get(panel, by))
            if values.index.is_unique:
                return values.reindex(treated.units.rename(panel.names.unit))
        if isinstance(by, pd.Series):
            values = treated.looked_up(self.by_label(panel, by)).rename(by.name)
        else:
            values = self.in_cells(treated, [by])[by]
        return values.set_axis(treated.index)

    def weights_in_cells(self, panel: Panel, treated: TreatedCells, weights: Any) -> pd.Series:
        """From a column or a Series. Individuals' weights are added up."""
        if isinstance(weights, pd.Series):
            return treated.looked_up(self.by_label(panel, weights))
        if self.table is not None:
            self._require("weights", weights)
        if treated.individuals is None:
            return self.in_cells(treated, [weights])[weights]
        if self.table is not None:
            self.by_cell["total", weights] = treated.read_total(self.table, weights)
        if ("total", weights) not in self.by_cell:
            raise _not_saved(weights)
        return self.by_cell["total", weights]


def _by_combination(names: Names, values: pd.Series) -> pd.Series:
    """If the index holds the unit's parts, by name or in their order, join them into one level."""
    parts = [*names.unit_parts]
    index = values.index
    if not parts or index.names[0] == names.unit:
        return values
    if index.nlevels == 1 and len(index) and isinstance(index[0], tuple):
        index = pd.MultiIndex.from_tuples(index)
    keys = [*parts, names.periods.name][: index.nlevels]
    named = {*index.names} == {*keys} or not any(index.names)
    if not (named and index.nlevels >= len(parts)):
        raise InputError(
            f"The Series {values.name!r} must be indexed by {quoted(parts)}, which give the unit. "
            "Or add it to the data as a column, and give that column's name."
        )
    frame = index.to_frame(index=False, name=index.names if any(index.names) else keys)
    units = pd.Index(combined(frame[parts].itertuples(index=False, name=None)), name=names.unit)
    by_cell = len(keys) > len(parts)
    return values.set_axis(
        pd.MultiIndex.from_arrays([units, frame[keys[-1]]]) if by_cell else units
    )


def _by_unit(table: Table, panel: Panel, name: Any) -> pd.Series:
    unit = panel.names.unit
    require_same_labels(table, panel.names, (unit,))
    frames = table.read([unit, name], unit)
    pairs = pd.concat(frames.sum(partial(_pairs, name))).drop_duplicates()
    values = [*map(text, pairs[name])] if name in table.parts else pairs[name].array
    return pd.Series(values, index=cells.plain_index(pairs[unit]), name=name)


def _pairs(name: Any, frame: pd.DataFrame) -> list[pd.DataFrame]:
    cells.distinct(frame[name])  # It refuses lists and the like by name.
    return [frame.dropna().drop_duplicates()]


def _distinct(values: pd.Series) -> pd.Series:
    """Each unit's distinct values."""
    codes = cells.labels(values)[0]
    repeated = pd.DataFrame({"unit": values.index, "code": codes}).duplicated().to_numpy()
    return values[(codes >= 0) & ~repeated]


def _not_saved(name: Any) -> InputError:
    return InputError(
        f"Saved results hold only the columns used in this way before saving, and {name!r} is not "
        "one. Pass it as a Series indexed by unit. Among terms, write the name of the variable "
        "that holds it."
    )


def require_constant(values: pd.Series) -> pd.Series:
    """One value for each unit that has any."""
    values = _distinct(values)
    if len(varying := values.index[values.index.duplicated()].unique()):
        raise InputError(
            f"{values.name!r} varies within {count(len(varying), 'unit')} ({listing(varying)}). "
            "It needs one value for each unit, such as its value before treatment."
        )
    return values


def subgroups(panel: Panel, values: pd.Series) -> tuple[ByUnit, pd.Index]:
    """Each treated unit's subgroup, and the subgroups' labels."""
    values = require_constant(values)
    codes, labels = cells.labels(values)
    declared = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else []
    listed = labels.isin(declared).all()
    order = [v for v in declared if v in labels] if listed else cells.in_order(labels)
    levels = pd.Index(order, name=values.name)
    limits.check_cells(len(levels), panel.design.n_periods, "subgroups")
    by_unit = ByUnit(values.index.array, levels.get_indexer(labels)[codes])
    if lacking := panel.sum(lambda b: None if b.never_treated else [*b.units[by_unit(b) < 0]]):
        raise InputError(
            f"The subgroup is missing for the treated units {listing(lacking)}. "
            "Give them a value, such as 'unknown'. A Series must be indexed by unit."
        )
    return by_unit, levels


def by_row(fitted: Fitted, columns: UserColumns, column: str) -> pd.Series:
    """The "imputed" outcome or the "effect", for each row of the user's table."""
    names, individuals, table = fitted.panel.names, fitted.log.individuals, columns.table
    if table is not None and table.is_dask:
        raise Unavailable(f"{_WHAT} is not available for Dask input. See counterfactual().")
    units, values = gathered(fitted, _WHAT, partial(_cells, fitted, column))
    if table is None:
        unit, period = np.nonzero(~np.isnan(values))
        return pd.Series(values[unit, period], names.index(units[unit], names.periods[period]))
    parts = match_rows(table, names, individuals, units, []).sum(lambda rows: [rows])
    if table.is_lazy:
        frame = pd.concat([rows.frame for rows in parts], ignore_index=True)
        columns.first_rows = frame if columns.first_rows is None else columns.first_rows
        table.require_fixed_order(_WHAT, frame, columns.first_rows)
    if individuals is not None:
        return pd.Series(_by_individual(fitted, parts, column), table.index)
    (rows,) = parts
    found = _at(values, rows)
    counts = np.bincount((rows.unit * len(names.periods) + rows.period)[np.isfinite(found)])
    if counts.max(initial=0) != 1:
        raise _changed("has lost all its rows, or repeated some,")
    return pd.Series(found, table.index)


def _cells(fitted: Fitted, column: str, block: Block) -> Array:
    effects = fitted.imputer.outcome_effects(block)
    outcome = block.outcome if column == "adjusted" and block.size is None else block.observed
    return block.where_seen(block.in_levels(effects if column == "effect" else outcome - effects))


def _at(values: Array, rows: Matched) -> Array:
    """Units × periods values by row, and NaN for a row that is not used."""
    return np.pad(values, (0, 1), constant_values=np.nan)[rows.unit, rows.period]


def _by_individual(fitted: Fitted, parts: list[Matched], column: str) -> Array:
    """A row's imputed outcome is its cell's at the mean covariates, plus its own adjustment."""
    individuals = fitted.log.individuals
    assert individuals is not None
    adjusted, effects = (
        gathered(fitted, _WHAT, partial(_cells, fitted, name))[1] for name in ("adjusted", "effect")
    )
    values = []
    n_rows, gap, size = np.zeros((3, effects.size))
    for rows in parts:
        assert rows.people is not None
        outcome = rows.people.rows.outcome
        imputed = _at(adjusted, rows) + adjustment(individuals, rows.people)
        values.append(outcome - imputed if column == "effect" else imputed)
        at = np.flatnonzero(np.isfinite(imputed))
        cell, weights = (rows.unit * effects.shape[1] + rows.period)[at], rows.people.weights[at]
        n_rows += np.bincount(cell, minlength=effects.size)
        gap += np.bincount(cell, weights * (outcome - imputed - _at(effects, rows))[at], len(gap))
        size += np.bincount(cell, weights * (abs(outcome) + abs(imputed))[at], len(gap))
    # In a cell that still has its rows, their residuals must average to the cell's effect.
    whole = n_rows == gathered(fitted, _WHAT, lambda block: block.n_rows)[1].ravel()
    if (abs(gap) > 1e-8 * size.max())[whole].any() or not n_rows.any():
        raise _changed("has other values")
    variables = parse(fitted.panel.names.formula).variables()
    computed = any(variable.code not in parts[0].frame for variable in variables)
    if sum(map(len, values)) != individuals.n_read and computed and individuals.slopes:
        raise _changed("has gained or lost rows, which may change its computed terms,")
    return np.concatenate(values)


def _changed(how: str) -> Unavailable:
    return Unavailable(f"The frame {how} since the fit. Fit it again.")

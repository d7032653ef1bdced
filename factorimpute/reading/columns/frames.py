"""Opening pandas, Polars, Arrow and Dask tables, and finding the unit and time columns."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import itemgetter
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from ...exceptions import InputError, Unavailable
from ...panel.partitions import Partitions
from ...tools.caller import caller_namespace
from ...tools.messages import quoted
from ..terms.expressions import bind, missing_column, quoting_advice, same_values
from ..terms.formula import Formula, parse
from . import cells
from .layout import has_unit, no_units

USUAL_NAMES = {
    "unit": ("id", "unit", "unit_id", "entity", "entity_id", "panel_id", "individual"),
    "time": ("time", "period", "year", "date", "t", "quarter", "month", "week", "wave"),
}


class Table:
    """A user's data, of which only named columns are ever read."""

    def __init__(self, data: Any, formula: Any = "") -> None:
        if not isinstance(formula, str):
            parse(formula)  # Swapped arguments are the formula's error, not the table's.
        self._data = data
        #: A pandas frame as it was given. The copy shares its columns, so it takes no memory.
        self.original = data.copy(deep=False) if isinstance(data, pd.DataFrame) else None
        self._levels: list[Any] = []
        #: The caller's variables that terms have used, so that they can be evaluated again.
        self.outside_names: dict[str, Any] = {}
        #: If the unit is a combination of columns: its name, and theirs.
        self.parts: dict[Any, tuple[Any, ...]] = {}
        #: Within `reading_once`: the further columns to read, and the frames that have been read.
        self._ahead: list[Any] | None = None
        self._held: Partitions[pd.DataFrame] | None = None
        self.is_dask = type(data).__module__.startswith("dask") and hasattr(data, "columns")
        if isinstance(data, pd.DataFrame):
            self._columns = [name for name in data.columns if name is not pd.NA]
            self._levels = list(data.index.names)
        elif self.is_dask:
            from .distributed import index_levels

            self._columns = list(data.columns)
            self._levels = index_levels(data)
        else:
            data = _arrow_table(data)
            # Arrow allows a name twice, which matters only if that column is read.
            stored = data.column_names if _is_arrow(data) and hasattr(data, "select") else []
            if len(set(stored)) < len(stored):
                data = data.select([stored.index(name) for name in dict.fromkeys(stored)])
            try:
                self._data = nw.from_native(data)
            except TypeError as error:
                raise InputError(
                    "The data must be a pandas, Polars, Arrow or Dask table with one row for each "
                    f"unit and period, not {type(data).__name__}."
                ) from error
            self._columns = stored or self._data.collect_schema().names()
        if self._levels and isinstance(data.columns, pd.MultiIndex):
            raise InputError(
                f"The data's columns have several levels, as in {self._columns[-1:]}. Give each "
                "one name: data.columns = ['_'.join(filter(None, c)) for c in data.columns]."
            )
        if len(self._columns) == 1 and any(mark in str(self._columns[0]) for mark in ";\t,|"):
            raise InputError(
                f"The data's only column is {self._columns[0]!r}. Read the file again with the "
                "right sep=."
            )
        named = [name for name in self._levels if name is not None and name not in self._columns]
        #: The columns and the named index levels.
        self.names: list[Any] = self._columns + named

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # A pickle leaves the user's other columns with the user.

    def __deepcopy__(self, memo: Any) -> "Table":
        return self

    def refresh(self) -> None:
        """Take note of the columns that the user has added or removed in place."""
        if not self.is_lazy:
            self._columns = list(self._data.columns)
            now = self._levels if self.index is None else self.index.names
            levels = self._levels if now == [None, None] else now
            self.names = list(dict.fromkeys(self._columns + [n for n in levels if n is not None]))
            self.names += [name for name, own in self.parts.items() if {*own} <= {*self.names}]

    def as_given(self) -> "Table":
        """A pandas frame as it was at the fit."""
        table = Table(self.original)
        table.parts = self.parts
        table.refresh()
        return table

    @property
    def is_lazy(self) -> bool:
        """Whether it is a query that runs again at each read."""
        return isinstance(self._data, nw.LazyFrame)

    def may_hold_text(self, name: Any) -> bool:
        """False if Dask knows, without reading a column, that it holds none."""
        if not (self.is_dask and name in self._columns):
            return True
        return self._data.dtypes[name].kind in "OU"

    def require_fixed_order(self, subject: str, *frames: pd.DataFrame) -> None:
        """Refuse a lazy query that does not give the rows of earlier reads again, in order."""
        if self.is_lazy:
            again = self.read(frames[0].columns, None).items[0]
            if not all(same_values(again, frame).all() for frame in frames):
                raise Unavailable(
                    f"{subject} needs the rows in a fixed order, but the lazy query gives another "
                    "each time it runs. Fit again on data.collect()."
                )

    @property
    def index(self) -> pd.Index | None:
        """A pandas frame's index as it is now, since the user may have sorted or cut the frame."""
        return self._data.index if isinstance(self._data, pd.DataFrame) else None

    def parse(self, formula: Any) -> Formula:
        """Parse a formula about this table, naming any column that needs quoting in it."""
        advice = quoting_advice(formula, self.names)
        try:
            parsed = parse(formula)
            for variable in parsed.variables() if advice else ():
                bind(variable.code, self.names, caller_namespace())
        except InputError as error:
            if advice:
                raise InputError(f"Cannot read {formula!r}. {advice}") from error
            raise
        return parsed

    def require(self, option: str, name: Any) -> Any:
        """Return `name` if it names a column."""
        if not isinstance(name, str | int):
            raise InputError(f"{option} must be the name of one column, not {type(name).__name__}.")
        if name not in self.names:
            raise InputError(f"{option}: {missing_column(name, self.names)}")
        return name

    def keys(self, unit: Any, time: Any) -> tuple[Any, Any]:
        """The names of the unit and time columns."""
        given = {"unit": self._joined(unit) if isinstance(unit, list) else unit, "time": time}
        by_role = {
            role: self.require(role, name) for role, name in given.items() if name is not None
        }
        if len(by_role) < 2 and len(self._levels) == 2:
            by_role = self._keys_from_index(by_role)
        for role in given:
            if by_role.get(role) is None:
                by_role[role] = self._by_usual_name(role, by_role.values())
        if by_role["time"] in (by_role["unit"], *self.parts.get(by_role["unit"], ())):
            raise InputError(f"unit and time both name {by_role['time']!r}. They must differ.")
        return by_role["unit"], by_role["time"]

    def _joined(self, unit: list[Any]) -> Any:
        """The name under which `read` gives the combinations of some columns."""
        parts = tuple(dict.fromkeys(self.require("unit", name) for name in unit))
        if len(parts) < 2:
            return self.require("unit", parts[0] if parts else unit)
        name = ":".join(map(str, parts))
        while name in self.names and name not in self.parts:
            name += "_"
        if name not in self.parts:
            self.names.append(name)
        self.parts = {name: parts}
        return name

    def _keys_from_index(self, by_role: dict[str, Any]) -> dict[str, Any]:
        if None in self._levels:
            # Stacking and grouping leave meaningless unnamed levels, so columns come first.
            if by_role or any(map(self._candidates, USUAL_NAMES)) or self._levels != [None, None]:
                return by_role
            self._levels = ["unit", "time"]
            self.names += self._levels
        first, second = self._levels
        if by_role:
            ((role, name),) = by_role.items()
            other = {first: second, second: first}.get(name)
            return by_role | {("time" if role == "unit" else "unit"): other}
        if _is_usual(first, "time") and _is_usual(second, "time"):
            return by_role
        if _is_usual(first, "time") or _is_usual(second, "unit"):
            first, second = second, first
        return {"unit": first, "time": second}

    def _candidates(self, role: str) -> list[Any]:
        return [name for name in dict.fromkeys(self.names) if _is_usual(name, role)]

    def _by_usual_name(self, role: str, taken: Iterable[Any]) -> Any:
        candidates = [name for name in self._candidates(role) if name not in taken]
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            raise InputError(
                f"Any of {quoted(candidates)} could be the {role} column. Say which with {role}=."
            )
        raise InputError(
            f"Cannot tell which column is the {role}. Name it with {role}=; the columns are "
            f"{quoted(self.names, most=12)}."
        )

    @property
    def row_labels(self) -> pd.Index | None:
        """A pandas index that follows each row when the frame is sorted, and is no key itself."""
        if isinstance(self._data, pd.DataFrame) and self._data.index.names == [None]:
            return self._data.index
        return None

    @contextmanager
    def reading_once(self, names: list[Any]) -> Iterator[None]:
        """The first read by unit takes these columns too, and serves the later ones."""
        self._ahead = names
        try:
            yield
        finally:
            self._ahead = self._held = None

    def read(self, names: Iterable[Any], unit: Any) -> Partitions[pd.DataFrame]:
        """The named columns, as pandas frames with a plain row index."""
        names = list(dict.fromkeys(names))
        if self._ahead is None or unit is None:
            return self._read(names, unit)
        if self._held is None:
            self._held = self._read([*names, *self._ahead], unit).with_whole_units().keep()
        return self._held.map(itemgetter(names))

    def _read(self, names: list[Any], unit: Any) -> Partitions[pd.DataFrame]:
        names = list(dict.fromkeys(names))
        for name in {*names} & {*self.parts}:
            # A unit's rows share its first part, so partitions that hold those whole hold it whole.
            parts, others = self.parts[name], [other for other in names if other != name]
            frames = self._read([*others, *parts], parts[0])
            return frames.map(partial(cells.with_combination, name, parts)).map(itemgetter(names))
        repeated = [name for name in names if self.names.count(name) > 1]
        if repeated:
            raise InputError(f"The data have several columns named {quoted(repeated)}. Keep one.")
        if self.is_dask:
            from .distributed import open_frame

            return open_frame(self._data, names, unit)
        if isinstance(self._data, pd.DataFrame):
            columns = {name: self._pandas_column(name) for name in names}
        else:
            chosen = self._data
            if self.is_lazy:  # By name, Polars would read * or ^a$ as a pattern.
                chosen = chosen.select(nw.nth(*map(self._columns.index, names))).collect()
            columns = {name: _to_pandas(chosen.get_column(name)) for name in names}
        frame = pd.DataFrame({n: cells.plain(c, n) for n, c in columns.items()}, copy=False)
        if len(frame) and unit in columns and not has_unit(frame[unit]):
            raise no_units(unit)
        return Partitions([frame])

    def _pandas_column(self, name: Any) -> Any:
        index = self._data.index  # Since the fit, a column may have become a level, or the reverse.
        if name in self._data.columns:
            source = self._data[name]
        else:
            unnamed = index.names == [None, None] and name in self._levels
            source = index.get_level_values(self._levels.index(name) if unnamed else name)
        if isinstance(source.dtype, np.dtype):
            return pd.Series(source.to_numpy(), dtype=source.dtype, copy=False)
        return pd.Series(source.array, dtype=source.dtype, copy=False)


def _is_arrow(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow") and hasattr(data, "schema")


def _arrow_table(data: Any) -> Any:
    """Arrow's batches and streams as a table; anything else as it is."""
    if _is_arrow(data):
        import pyarrow

        if hasattr(data, "read_all"):
            return data.read_all()
        if isinstance(data, pyarrow.RecordBatch):
            return pyarrow.Table.from_batches([data])
    return data


def _is_usual(name: Any, role: str) -> bool:
    return str(name).strip().lower() in USUAL_NAMES[role]


def _to_pandas(column: Any) -> pd.Series:
    if str(column.dtype) in ("Int128", "UInt128"):  # NumPy has neither.
        if max(-(column.min() or 0), column.max() or 0) >= 2**63:
            return pd.Series(column.to_list(), dtype=object)
        column = column.cast(nw.Int64)
    elif str(column.dtype) == "Float16":
        column = column.cast(nw.Float32)
    if column.dtype.is_numeric() and not column.null_count():
        return pd.Series(column.to_numpy(), copy=False)
    if column.dtype.is_integer() or column.dtype in (nw.Float32, nw.Float64):
        # As NaN, a null would be false in comparisons, and large identifiers would merge.
        values = column.fill_null(0).to_numpy()
        blank = column.is_null().to_numpy()
        if column.dtype.is_integer():
            return pd.Series(pd.arrays.IntegerArray(values, blank))
        return pd.Series(pd.arrays.FloatingArray(values, blank | np.isnan(values)))
    if column.dtype == nw.String and column.null_count():
        return pd.Series(column.to_list(), dtype="string")
    if column.dtype == nw.Categorical and column.implementation.is_pyarrow():
        return column.to_native().to_pandas()  # This keeps an ordered dictionary's order.
    if column.dtype == nw.Categorical:  # Polars lists the categories as its rows first show them.
        return _to_pandas(column.cast(nw.String)).astype("category")
    try:
        return column.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which is optional.
        ordered = column.dtype == nw.Enum
        kind = pd.CategoricalDtype(column.cat.get_categories().to_list(), True) if ordered else None
        return pd.Series(column.to_list(), dtype=kind)

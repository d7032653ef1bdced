"""Reading one column's cells as numbers, as a 0/1 status or as labels."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from ...exceptions import InputError
from ...tools.labels import Combination, combined
from ...tools.linalg import Array
from ...tools.messages import quoted

MISSING_TEXT = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>"})
_STATUS_TEXT = {
    **dict.fromkeys(["yes", "y", "true", "t", "treated", "on"], 1.0),
    **dict.fromkeys(["no", "n", "false", "f", "untreated", "not treated", "control", "off"], 0.0),
}
_FLAG_TEXT = ("True", "False")
_CODE = re.compile(r"\s*0\d+\s*")
_LOOKS_NUMERIC = re.compile(r"[-+−(<>$€£'\s]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[%)$€£\s]*")


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or holds a usual mark for a missing number or date."""
    if isinstance(cell, str):
        return cell.strip().lower() in MISSING_TEXT
    return pd.isna(cell) is True


def plain(column: pd.Series, name: Any) -> pd.Series:
    """The same cells, in a type that pandas can hash, sort and make an index of."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = _plain_arrow(column)
    if isinstance(column.dtype, pd.SparseDtype):
        column = pd.Series(column.to_numpy(), column.index)
    kind = column.dtype
    if kind.kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers. Give their real parts.")
    if not isinstance(kind, np.dtype):
        return column
    if kind.kind == "O" and pd.api.types.infer_dtype(column).startswith("mixed"):
        return column.mask([isinstance(cell, StataMissingValue) for cell in column])
    if kind.kind in "SU":
        return column.astype(object)
    if kind.kind == "f" and kind.itemsize not in (4, 8):
        return column.astype(float)
    return column if kind.isnative else column.astype(kind.newbyteorder("="))


def _plain_arrow(column: pd.Series) -> pd.Series:
    """Arrow has few operations for its encodings and its rarer types."""
    import pyarrow as pa

    kind, types = column.dtype.pyarrow_dtype, pa.types
    if types.is_float16(kind):
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, "Float64")
    if (
        column.dtype.kind in "biufmM"
        or types.is_decimal(kind)
        or kind in ("string", "large_string")
    ):
        return column
    values = column.array.__arrow_array__()
    if types.is_dictionary(kind):
        decoded = pd.arrays.ArrowExtensionArray(values.cast(kind.value_type))
        decoded = _plain_arrow(pd.Series(decoded, column.index))
        declared = kind.ordered and not holds_numbers(decoded)
        return values.to_pandas().set_axis(column.index) if declared else decoded
    if types.is_nested(kind) and not types.is_run_end_encoded(kind):
        return column  # Only the .list and .struct accessors can use it.
    return pd.Series(values.to_pylist(), column.index, object).convert_dtypes()


def distinct(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each cell's position among the column's distinct values, or -1 for an empty cell."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < len(values):  # Dense integers need no hash table.
            offsets = np.subtract(values, low, dtype=np.intp)
            seen = np.zeros(high - low + 1, dtype=bool)
            seen[offsets] = True
            codes = offsets if seen.all() else (np.cumsum(seen) - 1)[offsets]
            return codes, pd.Index(np.flatnonzero(seen) + low)
    try:
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"Column {column.name!r} holds lists or other containers. Give one value in each cell."
        ) from error
    return codes, plain_index(uniques)


def plain_index(values: Any) -> pd.Index:
    """An index of the values themselves, without a categorical wrapper."""
    index = pd.Index(values)
    if isinstance(index.dtype, pd.CategoricalDtype):
        return pd.Index(np.asarray(index.astype(object)).tolist())
    return index


def uncategorised(column: pd.Series) -> pd.Series:
    """A categorical of numbers as numbers, as which Parquet returns a column that partitions it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.cat.categories)
        if levels.dtype.kind in "mM":
            return column.astype(levels.dtype)
        if None not in map(_number, levels):
            return pd.Series(numbers(column, column.name), column.index, name=column.name)
    return column


def as_flags(column: pd.Series) -> pd.Series:
    """Text that is all "True" or "False" as booleans, since Dask makes that of an object column."""
    if column.dtype.kind not in "OU" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    known = column.dropna()
    if not (len(known) and isinstance(known.iloc[0], str) and known.iloc[0] in _FLAG_TEXT):
        return column
    if not known.isin(_FLAG_TEXT).all():
        return column
    flags = column.isin(["True"]).astype(bool)
    return flags.astype("boolean").mask(column.isna()) if column.hasnans else flags


def holds_codes(column: pd.Series) -> bool:
    """Whether some cell is text with a leading zero, such as "01", which no number is given."""
    if column.dtype.kind not in "OU":
        return False
    return any(isinstance(cell, str) and _CODE.fullmatch(cell) for cell in distinct(column)[1])


def spread(values: Any, codes: Array, missing: Any) -> Array:
    """Expand one value for each distinct cell back to the whole column."""
    return np.append(values, missing)[codes]


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is numeric, or is text in which some cell is written like a number."""
    if column.dtype.kind in "biuf":
        return True
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return False
    cells = [cell for cell in distinct(column)[1][:1000] if not is_missing(cell)]
    return not cells or any(
        _LOOKS_NUMERIC.fullmatch(cell) if isinstance(cell, str) else _number(cell) is not None
        for cell in cells
    )


def with_plain_minus(cell: Any) -> Any:
    """Spreadsheets and journals write the minus sign U+2212, which Python does not read."""
    return cell.replace("\u2212", "-") if isinstance(cell, str) else cell


def _number(cell: Any) -> float | None:
    if is_missing(cell):
        return np.nan
    try:
        return None if isinstance(cell, complex) else float(with_plain_minus(cell))
    except (TypeError, ValueError, OverflowError):
        return None


def numbers(column: pd.Series, name: str, advice: str = "") -> Array:
    """The column as float64, with NaN for missing cells."""
    if column.dtype.kind in "biuf":
        if isinstance(column.dtype, np.dtype):
            return column.to_numpy(dtype=float)
        return column.to_numpy(dtype=float, na_value=np.nan)
    fix = "Correct those cells, or read the file with the right decimal=, thousands= or na_values=."
    return _parse(column, _number, f"{name!r} must hold numbers, but it", fix + advice)


def _parse(
    column: pd.Series, read: Callable[[Any], float | None], subject: str, advice: str
) -> Array:
    """Read each distinct cell once, and name those that `read` rejects."""
    codes, cells = distinct(column)
    values = [read(cell) for cell in cells]
    bad = [cell for cell, value in zip(cells, values, strict=True) if value is None]
    if bad:
        raise InputError(f"{subject} holds {quoted(bad)}. {advice}")
    return spread(np.array(values, dtype=float), codes, np.nan)


def status(column: pd.Series, name: str) -> Array:
    """A treatment column as numbers, with yes/no and true/false read as 1/0."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    if column.dtype.kind in "biuf":
        return numbers(column, name)
    return _parse(
        column,
        lambda cell: _STATUS_TEXT.get(str(cell).strip().lower(), _number(cell)),
        f"The treatment {name!r}",
        "Code it as 0/1, yes/no or true/false. If it is the date of first treatment, write "
        f"cohort({name}).",
    )


def labels(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes and labels of a grouping column. Blank text is missing; padding does not count."""
    codes, uniques = distinct(column)
    if uniques.dtype.kind in "biufmM" or isinstance(uniques, pd.PeriodIndex):
        return codes, uniques
    cells = pd.Series([cell.strip() if isinstance(cell, str) else cell for cell in uniques])
    blank = cells.isin(["", "."])
    if pd.api.types.infer_dtype(cells).startswith("mixed"):
        cells = cells.map(_as_text)  # Large CSV files come back with both 7 and "7".
    merged, kept = pd.factorize(cells.mask(blank))
    return spread(merged, codes, -1), pd.Index(kept)


def combinations(columns: Any, frame: pd.DataFrame) -> tuple[Array, list[tuple[Any, ...]]]:
    """Each row's position among the combinations of labels, or -1 if one is missing."""
    codes, levels = zip(*(labels(frame[name]) for name in columns), strict=True)
    sizes = [len(own) + 1 for own in levels]
    row, joint = distinct(pd.Series(np.ravel_multi_index([part + 1 for part in codes], sizes)))
    parts = np.array(np.unravel_index(joint, sizes))
    whole = parts.all(axis=0)
    tuples = zip(*(own[k - 1] for own, k in zip(levels, parts[:, whole], strict=True)), strict=True)
    return np.where(whole, np.cumsum(whole) - 1, -1)[row], list(tuples)


def with_combination(name: Any, columns: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a further column, which joins some others."""
    codes, levels = combinations(columns, frame)
    joined = pd.Categorical.from_codes(codes, pd.Index(combined(levels), dtype=object))
    return pd.DataFrame({**frame, name: joined}, copy=False)


def _as_text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def in_order(values: Any) -> list[Any]:
    """Sort labels, by their text if they are of mixed types."""
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=str)


def label_order(labels: pd.Index) -> Array:
    """The positions that sort an index, by its text if it may be of mixed types."""
    if len(labels) and isinstance(labels[0], Combination):
        return labels.get_indexer(in_order(labels))
    try:
        return labels.argsort() if labels.dtype != object else labels.astype(str).argsort()
    except UnicodeDecodeError:  # Binary keys, such as hashes.
        return labels.map(repr).argsort()

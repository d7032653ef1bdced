"""Evaluating expressions on a frame, for the formula, for project() and for subset=."""

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ...exceptions import InputError
from ...tools.linalg import Array
from ...tools.messages import suggestion
from ..columns import cells
from .formula import UNREADABLE, called, syntax_tree

#: Functions whose values do not depend on the order of the rows, beside NumPy's ufuncs.
_ORDERLESS = {*patsy.builtins.__all__, "lag", "diff", "abs", "np.where", "np.clip"}
_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne", "between", "isin"}
_COMPARISONS |= {"greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "isclose"}
_COMPARISONS |= {"contains", "startswith", "endswith", "match", "fullmatch"}
#: pandas' methods that count rows, and then all that read other periods.
BY_POSITION = {"shift", "diff", "pct_change", "rolling", "ewm"}
_SHIFTS = {*BY_POSITION, "lag", "cumsum"}
#: A term is evaluated for each way in which its open comparisons could fall. Beyond so many of
#: them, it is missing wherever one is open.
_MOST_OPEN = 6
#: An expression that calls one of these says itself what a column's missing values mean.
_NULL_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
#: These give a value in a row that lacks one by design: they fill it in, or read other rows.
_FILLERS = {"fillna", "nan_to_num", "combine_first", "fmax", "fmin", "lag", "diff", "transform"}
_FILLERS |= {"ffill", "bfill", "interpolate", "shift", "mean", "median", "std", "min", "max"}
_FILLERS |= {"sum", "quantile", "len", "nanmean", "nanmedian", "nanstd", "nanmin", "nanmax"}


class Categories(NamedTuple):
    """What ``C(...)`` evaluates to. Levels are settled later, across all partitions."""

    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Expression:
    """An expression bound to the columns and the outside names that it uses."""

    code: str
    columns: tuple[str, ...]
    #: Columns used as labels, whose text must not be turned into numbers.
    verbatim: frozenset[str]
    names: dict[str, Any]
    #: Whether the expression is just one column.
    bare: bool
    #: Whether it calls lag() or diff().
    shifts: bool = False
    #: Whether it calls anything that is not known to ignore the order of the rows.
    may_read_order: bool = False
    #: The code with each comparison passed through `_decided`, if it has any.
    guarded: str = ""
    #: The columns without which it should have no value, apart from those that it compares.
    inputs: tuple["Expression", ...] = ()
    #: The columns that it takes for dates which never come if they are missing.
    dates: tuple[str, ...] = ()

    def __call__(
        self, frame: pd.DataFrame, state: dict[str, Any] | None = None, /, **functions: Any
    ) -> Any:
        """Evaluate to a Series, a matrix or `Categories`, with one row for each row of `frame`.

        An empty `state` receives what splines and the like learn, for a later call on other rows.
        """
        if self.bare:
            return cells.as_flags(frame[self.columns[0]])
        if not len(frame):  # Splines and the like fail on no rows.
            return pd.Series(dtype=float)
        data = {name: self._prepare(frame[name]) for name in self.columns}
        state = {} if state is None else state
        open_rows: dict[int, Array] = {}

        def assuming(holds: dict[int, bool]) -> Any:
            decided = partial(_decided, len(frame), holds, open_rows)
            return self._evaluate(data, frame, state, functions, decided)

        # A comparison with a missing value is open. The term is missing where its answer matters,
        # so ``(employed == 1) & (wage > 10)`` is false for the unemployed, who have no wage.
        value = assuming({})
        numbers, unknown = list[int](), np.zeros(len(frame), dtype=bool)
        while len(numbers) < len(open_rows):  # One comparison's answer can open another.
            numbers = list(open_rows)
            if len(numbers) > _MOST_OPEN:
                return _without(value, np.any([*open_rows.values()], axis=0))
            for answers in islice(product([False, True], repeat=len(numbers)), 1, None):
                other = assuming(dict(zip(numbers, answers, strict=True)))
                unknown |= ~same_values(value, other)
        return _without(value, unknown) if numbers else value

    def _evaluate(
        self,
        columns: dict[str, pd.Series],
        frame: pd.DataFrame,
        state: dict[str, Any],
        functions: dict[str, Any],
        decided: Callable[..., Any],
    ) -> Any:
        data = {_as_python(name): values for name, values in columns.items()}
        data |= {name: data[_as_python(name)] for name in self.columns}
        data["_decided"] = decided
        learned = dict(state)
        environment = patsy.EvalEnvironment([{"C": Categories, **functions, **self.names}])
        try:
            with np.errstate(all="ignore"):  # log(0) is reported later, with its unit.
                # Without brackets, patsy would indent a leading ~.
                factor = patsy.EvalFactor(f"({self.guarded or self.code.strip()})")
                passes = 0 if learned else factor.memorize_passes_needed(learned, environment)
                for step in range(passes):
                    factor.memorize_chunk(learned, step, data)
                    factor.memorize_finish(learned, step)
                value = factor.eval(learned, data)
        except patsy.PatsyError as error:
            if isinstance(error.__cause__, InputError):
                raise error.__cause__ from None
            plain = {name: cells.uncategorised(column) for name, column in columns.items()}
            if any(plain[name] is not columns[name] for name in columns):
                return self._evaluate(plain, frame, state, functions, decided)
            raise InputError(f"Cannot evaluate {self.code!r}. {error.message}") from error
        except (TypeError, *UNREADABLE) as error:  # patsy lets a transform's own errors through.
            raise InputError(f"Cannot evaluate {self.code!r}. {error}") from error
        state |= learned
        if isinstance(value, Categories):
            return value._replace(data=self._rows(value.data, frame))
        return self._rows(value, frame)

    def row_arrays(self, n_rows: int) -> list[str]:
        """The outside arrays that have a value for each row, and so are matched by position."""
        arrays = {k: v for k, v in self.names.items() if isinstance(v, np.ndarray | list)}
        return [k for k, v in arrays.items() if getattr(v, "ndim", 1) and len(v) == n_rows]

    def on_rows(self, frame: pd.DataFrame, rows: Array, **functions: Any) -> Any:
        """Evaluate on some rows alone, with those of any outside array that has one for each."""
        moved = {name: np.asarray(self.names[name])[rows] for name in self.row_arrays(len(frame))}
        part = frame[list(self.columns)].iloc[rows].reset_index(drop=True)
        return replace(self, names=self.names | moved)(part, **functions)

    def _prepare(self, column: pd.Series) -> pd.Series:
        if not re.search(r"""['"](True|False)['"]|\.str\b""", self.code):
            column = cells.as_flags(column)
        if column.name in self.verbatim:
            return _as_label(column)
        if not cells.holds_numbers(column):
            return column
        if column.dtype.kind == "b":
            return column if column.hasnans else column.astype(bool)
        if column.dtype.kind in "iu" and column.count() and column.abs().max() > 2**53:
            return column  # Identifiers that floats would merge.
        return pd.Series(cells.numbers(column, column.name), index=column.index, copy=False)

    def _rows(self, value: Any, frame: pd.DataFrame) -> Any:
        if np.ndim(value) not in (1, 2) or len(value) != len(frame):
            raise InputError(f"{self.code!r} must give one value for each row of the data.")
        if isinstance(value, pd.Series | pd.DataFrame):
            value = value.reindex(frame.index)
        return np.asarray(value, dtype=float) if np.ndim(value) == 2 else pd.Series(value)


class _Guard(ast.NodeTransformer):
    """Writes a comparison as ``_decided(its number, the comparison, *what it needs)``."""

    def __init__(self, columns: Collection[str], time: Any) -> None:
        self._columns, self._time = columns, time
        self.n_guarded = 0
        #: The columns that are compared with the time, and whose missing values then mean never.
        self.dates: set[str] = set()

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Lambda) or _function(node) in ("fillna", "nan_to_num"):
            return node
        if not _is_comparison(node) or self._expects_missing(node):
            return self.generic_visit(node)
        n_sides = 1 if _function(node) == "isin" else None
        needed = [name for side in _operands(node)[:n_sides] for name in _needed(side)]
        names = [name for name in needed if _column_name(name) in self._columns]
        self.generic_visit(node)
        parts = {ast.unparse(part): part for part in [*_operands(node)[:n_sides], *names]}
        self.n_guarded += 1
        arguments: list[Any] = [ast.Constant(self.n_guarded), node, *parts.values()]
        return ast.Call(ast.Name("_decided"), arguments, [])

    def _expects_missing(self, node: ast.AST) -> bool:
        """As ``code == ""`` does, or ``year >= first_treated``, where no date means never."""
        named = {_column_name(part) for part in ast.walk(node)} & {*self._columns}
        if self._time in named and len(named) > 1:
            needed = (_column_name(name) for side in _operands(node) for name in _needed(side))
            self.dates |= {name for name in needed if name and name in named} - {self._time}
            return True
        if any(keyword.arg == "na" for keyword in getattr(node, "keywords", ())):
            return True
        if _function(node) == "isin" and re.search(r"\b(np\.nan|pd\.NA)\b", ast.unparse(node)):
            return True
        constants = _constants(_operands(node), {})
        return any(value is None or value in ("", ".") for value in constants)


def _decided(
    n_rows: int,
    holds: dict[int, bool],
    open_rows: dict[int, Array],
    number: int,
    answer: Any,
    *parts: Any,
) -> Any:
    """A comparison's `answer`, with the one that `holds` assumes in the rows that lack a part.

    Those rows are noted in `open_rows`.
    """
    if np.shape(answer) != (n_rows,):
        return answer
    columns = [pd.Series(part) for part in parts if np.shape(part) == (n_rows,)]
    lacking = np.any([missing_rows(column) for column in columns], axis=0)
    if not lacking.any():
        return answer
    open_rows[number] = lacking | open_rows.get(number, False)
    index = columns[0].index
    given = pd.Series(answer, index).astype("boolean").to_numpy(dtype=bool, na_value=False)
    return pd.Series(np.where(lacking, holds.get(number, False), given), index)


def _without(value: Any, rows: Array) -> Any:
    """An evaluated expression, made missing in the flagged rows."""
    if isinstance(value, Categories):
        return value._replace(data=_without(value.data, rows))
    if isinstance(value, np.ndarray):
        return np.where(rows[:, None], np.nan, value)
    return (value.astype("boolean") if value.dtype == bool else value).mask(rows)


def _as_label(column: pd.Series) -> pd.Series:
    """As it is, but in a type on which ~ negates and arithmetic does not overflow."""
    if column.dtype == object and pd.api.types.infer_dtype(column) == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if column.dtype.kind in "iu" and not column.hasnans and column.max() < 2**63:
        return column.astype(np.int64)
    return column


def missing_rows(value: Any) -> Array:
    """Flag the rows in which a column or an evaluated expression has no value."""
    value = value.data if isinstance(value, Categories) else value
    if isinstance(value, np.ndarray):
        return np.asarray(np.isnan(value).any(axis=1))
    if value.dtype.kind in "biuf":
        return np.isnan(cells.numbers(value, ""))
    codes, labels = cells.labels(value)
    if cells.holds_numbers(value):  # Among names, "NA" may be Namibia.
        return cells.spread([cells.is_missing(label) for label in labels], codes, True) > 0
    return codes < 0


def bind(
    code: str, columns: Sequence[Any], namespace: Mapping[str, Any], time: Any = None
) -> Expression:
    """Find what an expression refers to, or refuse it.

    A column that is compared with the one that `time` names is a date, and is never if missing.
    """
    if code in set(columns):
        return Expression(code, (code,), frozenset(), {}, bare=True)
    try:
        whole = _bind(code, tree := syntax_tree(code), columns, namespace)
        if whole.bare:
            return whole
        guard = _Guard(whole.columns, time)
        guarded = ast.unparse(guard.visit(syntax_tree(code)))
        return replace(
            whole,
            inputs=_inputs(tree, whole),
            guarded=guarded if guard.n_guarded else "",
            dates=tuple(sorted(guard.dates - _tested(tree))),
        )
    except RecursionError:
        raise InputError(
            f"{code!r} is nested too deeply. Add it to the data as a column."
        ) from None


def _bind(
    code: str, tree: ast.expr, columns: Sequence[Any], namespace: Mapping[str, Any]
) -> Expression:
    available = set(columns)
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    parameters = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    spelled = {_as_python(name): name for name in columns if isinstance(name, str)}
    used: dict[str, None] = {}
    names: dict[str, Any] = {}
    for node in ast.walk(tree):
        name = _column_name(node)
        if name is None:
            continue
        name = name if name in available else spelled.get(name, name)
        if name in available and id(node) not in functions:
            used[name] = None
        elif name in parameters:
            continue
        elif isinstance(node, ast.Name) and node is not tree:
            names.update(_outside_name(name, code, columns, namespace, id(node) in functions))
        else:
            raise missing_column(name, columns)
    if not used:
        raise InputError(f"{code!r} uses no column of the data. {suggestion(code, columns)}")
    for node in ast.walk(tree):
        match node:  # As in x > 3 & y, which Python reads as x > (3 & y).
            case ast.Compare(_, _, [ast.BinOp(ast.Constant(), ast.BitAnd() | ast.BitOr()), *_]):
                raise InputError(
                    f"In {code!r}, & and | bind before the comparison. Put each comparison in "
                    "brackets, as in (x > 3) & y."
                )
    verbatim = frozenset(filter(None, map(_column_name, _used_as_labels(tree, names))))
    calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    plain = {call for call in calls if _is_orderless(call, names)}
    return Expression(
        code,
        tuple(used),
        verbatim,
        names,
        bare=_column_name(tree) is not None,
        shifts=bool(plain & {"lag", "diff"}),
        may_read_order=plain != calls or any(isinstance(n, ast.Subscript) for n in ast.walk(tree)),
    )


def _is_orderless(call: str, names: Mapping[str, Any]) -> bool:
    owner, _, member = call.partition(".")
    if names.get(owner) is np:
        return f"np.{member}" in _ORDERLESS or isinstance(getattr(np, member, None), np.ufunc)
    return isinstance(names[call], np.ufunc) if call in names else call in _ORDERLESS


def _as_python(name: str) -> str:
    """Python reads look-alike characters, such as the micro sign and mu, as one."""
    return unicodedata.normalize("NFKC", name)


def same_values(left: Any, right: Any) -> Array:
    """Flag the rows in which two evaluations agree, up to rounding."""
    one, other = (
        pd.DataFrame(getattr(v, "data", v) if isinstance(v, tuple) else v) for v in (left, right)
    )
    if one.shape != other.shape:
        return np.zeros(len(one), dtype=bool)
    try:
        a, b = (frame.to_numpy(dtype=float, na_value=np.nan) for frame in (one, other))
    except (TypeError, ValueError):
        return (
            one.astype(str).fillna("").to_numpy() == other.astype(str).fillna("").to_numpy()
        ).all(axis=1)
    spread = a[np.isfinite(a)].std() if np.isfinite(a).any() else 0
    return np.isclose(a, b, rtol=1e-11, atol=1e-9 * spread, equal_nan=True).all(axis=1)


def quoting_advice(formula: Any, columns: Sequence[Any]) -> str:
    """How to write a column that the formula holds unquoted, though it is no Python name."""
    unquoted = re.sub(r"""'[^']*'|"[^"]*\"""", "", str(formula))
    for name in sorted((c for c in columns if isinstance(c, str)), key=len, reverse=True):
        plain = name.isidentifier() and not keyword.iskeyword(name)
        if plain or not name or name != name.strip():
            continue
        if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", unquoted):
            return f"In a formula, write the column {name!r} as Q({name!r})."
    return ""


def missing_column(name: Any, columns: Sequence[Any]) -> InputError:
    """The error for a name that is not in the data, which it keeps as `column`."""
    error = InputError(f"The data have no column {name!r}. {suggestion(name, columns)}")
    vars(error)["column"] = name
    return error


def _column_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and called(node) == "Q" and node.args:
        return name if isinstance(name := getattr(node.args[0], "value", None), str) else None
    return None


def _outside_name(
    name: str, code: str, columns: Sequence[Any], namespace: Mapping[str, Any], is_called: bool
) -> dict[str, Any]:
    """As in patsy, the caller's names come first. A variable does not hide a function, though."""
    value = namespace.get(name)
    supplied = name in (*patsy.builtins.__all__, *(("lag", "diff") if is_called else ()))
    stock = value is getattr(patsy.builtins, name, None) or value is np.diff
    if supplied and (stock or name not in namespace or (is_called and not callable(value))):
        return {}
    if name in namespace:
        if isinstance(value, pd.Series | pd.DataFrame):
            raise InputError(
                f"{code!r} uses {name!r}, which is not a column of the data, so its rows cannot be "
                "matched safely. Add it to the data as a column."
            )
        return {name: value}
    if name == "np":
        return {"np": np}
    if hasattr(builtins, name):
        return {}
    if hasattr(np, name):
        raise InputError(f"{code!r} uses the unknown name {name!r}. Did you mean np.{name}?")
    raise missing_column(name, columns)


def _function(node: ast.AST) -> str | None:
    """The name of the function or the method that a node calls."""
    return getattr(node.func, "attr", called(node)) if isinstance(node, ast.Call) else None


def _is_comparison(node: ast.AST) -> bool:
    if _function(node) == "astype":
        return ast.unparse(node).endswith(".astype(bool)")
    return isinstance(node, ast.Compare) or _function(node) in _COMPARISONS


def _operands(node: Any) -> list[ast.expr]:
    """The sides of a comparison, or a call's arguments after the object whose method it is."""
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    owner: Any = getattr(node.func, "value", None)
    if getattr(owner, "attr", None) == "str":
        return [owner.value]
    return ([] if owner is None or ast.unparse(owner) == "np" else [owner]) + node.args


def _tested(tree: ast.expr) -> set[Any]:
    """The columns whose missing values an expression looks for."""
    tests = [node for node in ast.walk(tree) if _function(node) in _NULL_TESTS]
    return {_column_name(part) for node in tests for part in ast.walk(node)}


def _inputs(tree: ast.expr, whole: Expression) -> tuple[Expression, ...]:
    inputs, tested = [], _tested(tree)
    for code, node in {ast.unparse(node): node for node in _needed(tree)}.items():
        with suppress(InputError):  # A constant, or a function's name.
            inputs.append(_bind(code, node, whole.columns, whole.names))
    return tuple(part for part in inputs if not tested & {*part.columns})


def _needed(node: Any) -> list[ast.expr]:
    """The names whose value in a row goes into that row's result."""
    function = _function(node)
    parts = list[Any](ast.iter_child_nodes(node))
    if _column_name(node):
        return [node]
    if function in _FILLERS | _NULL_TESTS or _is_comparison(node):
        return []
    if function == "replace" and re.search(r"\(\{?(np\.nan|pd\.NA|None)[,:]", ast.unparse(node)):
        return []
    if isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr):
        parts = [part for part in parts if not _column_name(part)]  # pandas keeps a flag's nulls.
    if function in ("where", "mask", "select"):  # The branch that is not taken may be missing.
        is_method = not ast.unparse(node.func).startswith("np.")
        parts = _operands(node)[: 1 + is_method][-1:]
    return [name for part in parts for name in _needed(part)]


def compares(code: str) -> bool:
    """Whether an expression holds a comparison, and does not say itself what a null means."""
    tree = syntax_tree(code)
    return any(map(_is_comparison, ast.walk(tree))) and not _tested(tree)


def shifts(code: str, columns: Collection[str]) -> bool:
    """Whether an expression takes any of some columns from other periods."""
    calls = (node for node in ast.walk(syntax_tree(code)) if _function(node) in _SHIFTS)
    return any(shortest_lag(call, columns) < np.inf for call in calls)


def shortest_lag(node: ast.AST, columns: Collection[str]) -> float:
    """The fewest periods by which an expression lags some columns, as far as its text shows."""
    if name := _column_name(node):
        return 0 if _as_python(name) in map(_as_python, columns) else np.inf
    lag = min((shortest_lag(part, columns) for part in ast.iter_child_nodes(node)), default=np.inf)
    if isinstance(node, ast.Call) and called(node) in ("lag", "diff") and lag < np.inf:
        given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        periods = _constants(given, {}) if given else [1]
        if not periods:
            return -np.inf
        return float(lag + (periods[0] if called(node) == "lag" else min(periods[0], 0)))
    return lag


def _used_as_labels(tree: ast.AST, names: Mapping[str, Any]) -> Iterable[ast.AST]:
    """The parts that would change their meaning if text or integers were read as floats."""
    for node in ast.walk(tree):
        function = _function(node)
        if isinstance(node, ast.Call) and called(node) == "C":
            yield from node.args[:1]
        elif isinstance(node, ast.Attribute) and node.attr == "str":
            yield node.value
        elif isinstance(node, ast.Subscript) and ast.unparse(node.value) in names:
            yield node.slice
        elif isinstance(getattr(node, "op", None), ast.Invert | ast.BitAnd | ast.BitOr):
            yield from ast.iter_child_nodes(node)
        elif function == "astype" and re.search(r"\(.?str[^(]*$", ast.unparse(node)):
            yield from ast.walk(node)
        elif _is_comparison(node) or function in ("map", "replace"):
            constants = _constants(sides := _operands(node), names)
            unknown = function in ("map", "isin", "eq") and not constants
            if unknown or any(isinstance(value, str) for value in constants):
                yield from sides


def _constants(sides: list[ast.expr], names: Mapping[str, Any]) -> list[Any]:
    """What a column is compared with or looked up in, as far as that is known beforehand."""
    values: list[Any] = []
    for side in sides:
        with suppress(ValueError, TypeError):
            value = names[code] if (code := ast.unparse(side)) in names else ast.literal_eval(side)
            if pd.api.types.is_list_like(value) and isinstance(value, Collection):
                values += islice(value, 100)
            elif not callable(value):
                values.append(value)
    return values

"""Evaluating the formula's expressions on a frame, through patsy."""

import ast
import builtins
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..exceptions import InputError
from ..messages import suggestion
from . import cells
from .formula import called, syntax_tree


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

    def __call__(self, frame: pd.DataFrame) -> Any:
        """Evaluate to a Series, a matrix or `Categories`, with one row for each row of `frame`."""
        if self.bare:
            return frame[self.columns[0]]
        data = {name: self._prepare(frame[name]) for name in self.columns}
        factor, state = patsy.EvalFactor(self.code), dict[str, Any]()
        environment = patsy.EvalEnvironment([{"C": Categories, **self.names}])
        try:
            with np.errstate(all="ignore"):  # log(0) is reported later, with its unit.
                for step in range(factor.memorize_passes_needed(state, environment)):
                    factor.memorize_chunk(state, step, data)
                    factor.memorize_finish(state, step)
                value = factor.eval(state, data)
        except patsy.PatsyError as error:
            raise InputError(f"Cannot evaluate {self.code!r}. {error.message}") from error
        if isinstance(value, Categories):
            return value._replace(data=self._rows(value.data, frame))
        return self._rows(value, frame)

    def _prepare(self, column: pd.Series) -> pd.Series:
        if column.name in self.verbatim or column.dtype == bool or not cells.holds_numbers(column):
            return column
        return pd.Series(cells.numbers(column, column.name), index=column.index, copy=False)

    def _rows(self, value: Any, frame: pd.DataFrame) -> Any:
        if np.ndim(value) not in (1, 2) or len(value) != len(frame):
            raise InputError(f"{self.code!r} must give one value for each row of the data.")
        if isinstance(value, pd.Series | pd.DataFrame):
            value = value.reindex(frame.index)
        return np.asarray(value, dtype=float) if np.ndim(value) == 2 else pd.Series(value)


def bind(code: str, columns: Sequence[Any], namespace: Mapping[str, Any]) -> Expression:
    """Find what an expression refers to, or refuse it."""
    available = set(columns)
    if code in available:
        return Expression(code, (code,), frozenset(), {}, bare=True)
    tree = syntax_tree(code)
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    used: dict[str, None] = {}
    names: dict[str, Any] = {}
    for node in ast.walk(tree):
        name = _column_name(node)
        if name is None:
            continue
        if name in available and id(node) not in functions:
            used[name] = None
        elif isinstance(node, ast.Name) and node is not tree:
            names.update(_outside_name(name, code, columns, namespace))
        else:
            raise missing_column(name, columns)
    if not used:
        raise InputError(f"{code!r} uses no column of the data. {suggestion(code, columns)}")
    verbatim = frozenset(filter(None, map(_column_name, _used_as_labels(tree))))
    return Expression(code, tuple(used), verbatim, names, bare=_column_name(tree) is not None)


def missing_column(name: Any, columns: Sequence[Any]) -> InputError:
    """The error for a name that is not in the data."""
    return InputError(f"The data have no column {name!r}. {suggestion(name, columns)}")


def _column_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and called(node) == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return None


def _outside_name(
    name: str, code: str, columns: Sequence[Any], namespace: Mapping[str, Any]
) -> dict[str, Any]:
    if name in patsy.builtins.__all__:
        return {}
    if name in namespace:
        value = namespace[name]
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


def _used_as_labels(tree: ast.AST) -> Iterable[ast.AST]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and called(node) == "C":
            yield from node.args[:1]
        elif isinstance(node, ast.Attribute) and node.attr in ("str", "isin", "map", "eq"):
            yield node.value
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            if any(isinstance(s, ast.Constant) and isinstance(s.value, str) for s in sides):
                yield from sides

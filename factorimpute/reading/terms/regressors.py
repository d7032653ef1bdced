"""Turning evaluated variables into numeric columns: dummies, interactions and bases.

A categorical term is refused if its reference level, and so its spelling, would move the effect.
"""

import ast
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ...exceptions import InputError
from ...tools.linalg import Array
from ...tools.messages import quoted
from ..columns import cells
from .expressions import Categories, Expression
from .formula import Formula, Term, Variable, called, syntax_tree, variables_of

#: How patsy marks a level that is measured from a reference, and any level in an interaction.
_CONTRAST = r"\[[TSHD]\..*?\]|\.(Linear|Quadratic|Cubic)|\^\d+"
_LEVEL = r"\[[^\[]*\]"


class Coded(NamedTuple):
    """A categorical variable: each row's position in `labels`, or -1 if it is missing."""

    codes: Array
    labels: pd.Index
    contrast: Any
    #: The order of the levels, if the user gave one.
    declared: tuple[Any, ...]


Values = Array | Coded
Levels = Mapping[Variable, list[Any]]


def classify(value: Any, expression: Expression, flags_as_levels: bool = True) -> Values:
    """Read an evaluated expression as numbers or as categories. As in patsy, a flag has levels."""
    name = expression.code
    if isinstance(value, np.ndarray):
        return value
    if not isinstance(value, Categories):
        kind = pd.api.types.infer_dtype(value)
        # A column may hold numbers as text, but text that a term makes is meant as text.
        made_text = kind == "string" and not expression.bare and value.count() > 0
        has_levels = made_text or (kind == "boolean" and flags_as_levels)
        if not has_levels and cells.holds_numbers(value) and not cells.holds_codes(value):
            return cells.numbers(value, name, f" If it is categorical, write C({name}).")
        if value.dtype.kind in "mM":
            raise InputError(f"{name!r} holds dates. Convert it to numbers, or write C({name}).")
        value = Categories(value)
    codes, labels = cells.labels(value.data)
    declared = value.levels
    if declared is None and isinstance(value.data.dtype, pd.CategoricalDtype):
        listed = (c.strip() if isinstance(c, str) else c for c in value.data.cat.categories)
        declared = [level for level in dict.fromkeys(listed) if level in labels]
        declared = declared if len(declared) == len(labels) else None
    if declared is not None and not labels.isin(declared).all():
        raise InputError(
            f"{name!r} holds {quoted(labels.difference(declared))}, not in its levels."
        )
    return Coded(codes, labels, value.contrast, () if declared is None else tuple(declared))


def present(values: Values) -> Array:
    """Flag the rows in which a variable has a value."""
    if isinstance(values, Coded):
        return values.codes >= 0
    return np.isfinite(values if values.ndim == 1 else values.sum(axis=1))


def found_levels(values: Mapping[Variable, Values]) -> dict[Variable, set[Any]]:
    """Each categorical variable's levels, as a set of (declared order, label) for merging."""
    return {
        variable: {(value.declared, label) for label in value.labels}
        for variable, value in values.items()
        if isinstance(value, Coded)
    }


def settle_levels(seen: Mapping[Variable, set[Any]]) -> Levels:
    """Put the levels seen in all partitions in their declared order, or else sort them."""
    levels = {}
    for variable, pairs in seen.items():
        labels = {label for _, label in pairs}
        declared = max((order for order, _ in pairs), key=len, default=())
        listed = labels <= set(declared)
        levels[variable] = (
            [v for v in declared if v in labels] if listed else cells.in_order(labels)
        )
    return levels


def width(terms: tuple[Term, ...], levels: Levels) -> int:
    """About how many columns the terms expand to, found without expanding them."""
    return sum(
        max(math.prod(len(levels[v]) if v in levels else 1 for v in term) - 1, 1) for term in terms
    )


def expand(
    terms: tuple[Term, ...], values: Mapping[Variable, Values], levels: Levels
) -> dict[str, Array]:
    """The terms' numeric columns by name, NaN where any ingredient is missing."""
    variables = variables_of(terms)
    plain = {v: x for v in variables if isinstance(x := values[v], np.ndarray) and x.ndim == 1}
    if len(plain) == len(variables) and not any(variable in levels for variable in variables):
        return {
            ":".join(v.name for v in term): (
                plain[term[0]] if len(term) == 1 else np.prod([plain[v] for v in term], axis=0)
            )
            for term in terms
        }
    matrix = design_matrix(((), *terms), values, levels)
    return dict(list(zip(matrix.design_info.column_names, np.asarray(matrix).T, strict=True))[1:])


def design_matrix(
    terms: tuple[Term, ...], values: Mapping[Variable, Values], levels: Levels, n_rows: int = 0
) -> patsy.DesignMatrix:
    """patsy's columns and their names. The empty term is the intercept, which needs `n_rows`."""
    data: dict[str, Any] = {}
    missing: Any = False
    for variable in variables_of(terms):
        data[variable.name], absent = _for_patsy(variable, values[variable], levels)
        missing = missing | absent
    lookups = [patsy.Term([patsy.LookupFactor(v.name) for v in term]) for term in terms]
    try:
        with np.errstate(invalid="ignore"):
            matrix = patsy.dmatrix(
                patsy.ModelDesc([], lookups),
                data or pd.DataFrame(index=range(n_rows)),
                NA_action=patsy.NAAction(NA_types=[]),
            )
    except (patsy.PatsyError, ValueError) as error:
        cause = getattr(error, "message", error)
        raise InputError(f"Cannot build the terms' columns: {cause}") from error
    np.asarray(matrix)[missing] = np.nan
    return matrix


def _for_patsy(variable: Variable, value: Values, levels: Levels) -> tuple[Any, Any]:
    if variable not in levels:
        return value, False
    if not isinstance(value, Coded):
        if np.isfinite(value).any():
            raise InputError(
                f"{variable.name!r} holds both numbers and text such as "
                f"{quoted(levels[variable])}. Correct those cells, or write C({variable.name})."
            )
        value = Coded(np.full(len(value), -1), pd.Index([]), None, ())
    known = pd.Index(levels[variable] or ["missing"])
    codes = cells.spread(known.get_indexer(value.labels), value.codes, -1)
    column = pd.Categorical.from_codes(np.maximum(codes, 0), categories=known)
    return patsy.builtins.C(column, value.contrast), codes < 0


def require_reference(formula: Formula, levels: Levels) -> None:
    """Without unit and period effects, no constant stands in for the level that is left out."""
    for variable, *others in formula.covariates + formula.baseline:
        labels = levels.get(variable, [])
        node = syntax_tree(variable.code)
        coded = isinstance(node, ast.Call) and called(node) == "C"
        arguments = [*node.args, *node.keywords] if isinstance(node, ast.Call) and coded else [node]
        if not others and len(labels) > 1 and isinstance(labels[0], str) and len(arguments) == 1:
            raise InputError(
                f"With effects='none' the model has no constant, so the estimate depends on which "
                f"level of {variable.name!r} is the reference. Name it, as in "
                f"C({ast.unparse(arguments[0])}, Treatment({labels[0]!r})), or keep the effects."
            )


def term_of(column: str) -> str:
    """A column's name without its levels."""
    marks = f"{_CONTRAST}|{_LEVEL}" if ":" in column else _CONTRAST
    return re.sub(f"({marks})(?=:|$)", "", column)

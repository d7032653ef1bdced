"""Turning evaluated variables into numeric columns: dummies, interactions and bases."""

import math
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
from .formula import Term, Variable, variables_of


class Coded(NamedTuple):
    """A categorical variable: each row's position in `labels`, or -1 if it is missing."""

    codes: Array
    labels: pd.Index
    contrast: Any
    #: The order of the levels, if the user gave one.
    declared: tuple[Any, ...]


Values = Array | Coded
Levels = Mapping[Variable, list[Any]]


def classify(value: Any, expression: Expression) -> Values:
    """Read an evaluated expression as numbers or as categories."""
    name = expression.code
    if isinstance(value, np.ndarray):
        return value
    if not isinstance(value, Categories):
        # A column may hold numbers as text, but text that a term makes is meant as text.
        made_text = not expression.bare and pd.api.types.infer_dtype(value) == "string"
        if not (made_text and value.count()) and cells.holds_numbers(value):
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

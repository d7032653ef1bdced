"""Fitted values and residuals, on the rows of the user's table."""

from functools import partial

import numpy as np
import pandas as pd

from ..exceptions import Unavailable
from ..inference.fitted import Fitted
from ..inference.unit_level import gathered
from ..panel.blocks import Block
from ..reading.terms.formula import parse
from ..tools.linalg import Array
from .columns import UserColumns
from .rows import Matched, adjustment, match_rows

_WHAT = "A value for every row"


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

"""The terms of a regression on the treated cells' effects, and a panel that carries them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..exceptions import InputError
from ..inference.cells import ByUnit
from ..inference.fitted import Fitted
from ..inference.second_stage import Terms
from ..panel.core import Panel
from ..reading.columns import cells
from ..reading.terms import regressors
from ..reading.terms.expressions import Expression, bind, missing_rows
from ..reading.terms.formula import Variable, describe
from ..reading.terms.shifts import reads_order
from ..tools.caller import caller_namespace
from ..tools.checks import event_window
from ..tools.linalg import Array, independent
from ..tools.messages import quoted
from .columns import UserColumns
from .treated_cells import TreatedCells

#: So few terms take memory in proportion to the data. More are held to this many numbers.
_FEW_TERMS, _MOST_ENTRIES = 100, 150_000_000
#: With more units than this for each term, the rule for thin samples has little to add.
_THIN_UNITS = 30


def parse_terms(terms: Any) -> patsy.ModelDesc:
    """The right-hand side of a formula."""
    if not isinstance(terms, str):
        raise InputError(f"terms must be text such as 'dose', not {type(terms).__name__}.")
    description = describe(terms, f"the terms {terms!r}")
    if description.lhs_termlist or not description.rhs_termlist or not terms.strip():
        raise InputError(
            f"{terms!r} must be the right-hand side of a formula, such as 'dose + C(region)'. The "
            "left-hand side is the effect."
        )
    return description


def bound_terms(
    description: patsy.ModelDesc, columns: list[Any], namespace: Mapping[str, Any]
) -> list[Expression]:
    """What each of the terms' expressions refers to."""
    codes = dict.fromkeys(f.code for term in description.rhs_termlist for f in term.factors)
    expressions = [bind(code, columns, namespace) for code in codes]
    if shifted := [e.code for e in expressions if e.shifts or ".groupby(" in e.code]:
        raise _reads_other_periods(shifted)
    return expressions


def _reads_other_periods(codes: list[str]) -> InputError:
    return InputError(
        f"{quoted(codes)} reads other periods or other rows, but the regression "
        "sees the treated cells alone. Add it to the data as a column."
    )


def chosen_cells(treated: TreatedCells, weights: Array | None, window: Any, among: Any) -> Array:
    """Flag the cells in the window that have a positive weight, `among` some flagged ones."""
    event = treated.event_time
    first, last = (0, event.max()) if window is None else event_window(window)
    if first < 0:
        raise InputError(
            f"window={window!r} starts before treatment, but the regression is on the treated "
            "cells. Start it at 0 or later."
        )
    chosen = (event >= first) & (event <= last) & among
    if weights is not None:
        if (bad := chosen & ~(np.isfinite(weights) & (weights >= 0))).any():
            raise InputError(
                f"The weights are missing or negative in {treated.named(np.flatnonzero(bad))}. "
                "Give a cell the weight 0 to leave it out."
            )
        chosen &= weights > 0
    if not chosen.any():
        raise InputError(
            f"No treated cell is left. Event times run from 0 to {event.max()}; widen the window, "
            "or check the weights."
        )
    return chosen


class EffectTerms:
    """The terms' columns on the chosen cells."""

    def __init__(
        self,
        description: patsy.ModelDesc,
        expressions: list[Expression],
        frame: pd.DataFrame,
        name_cells: Callable[[Array], str],
        shape: tuple[int, ...],
    ) -> None:
        """`shape` is that of the treated units × periods, on which each column will be held."""
        self.frame = frame
        self._terms = tuple(
            tuple(Variable(factor.code, factor.code) for factor in term.factors)
            for term in description.rhs_termlist
        )
        #: Each variable's expression, and what its splines and the like learn from these cells.
        self._bound = {Variable(e.code, e.code): (e, dict[str, Any]()) for e in expressions}
        values = {v: _in_cells(*bound, frame, name_cells) for v, bound in self._bound.items()}
        self._levels = regressors.settle_levels(regressors.found_levels(values))
        _require_room(regressors.width(self._terms, self._levels), *shape)
        matrix = regressors.design_matrix(self._terms, values, self._levels, len(frame))
        #: Cells × terms, and the terms' names.
        self.values, self.names = np.asarray(matrix), list(matrix.design_info.column_names)
        for name, column in zip(self.names, self.values.T, strict=True):
            _require_known(~np.isfinite(column), name, name_cells)
        _require_independent(self.values, matrix.design_info, frame)

    def at(self, name: Any, grid: Array, weights: Array) -> Array:
        """Grid × terms: their weighted means over the cells, with one column set to each value."""
        others = [column for column in self.frame if column != name]
        kind = np.zeros(len(weights), dtype=int)
        if others:
            kinds = self.frame.groupby(others, observed=True, sort=False, dropna=False)
            kind = kinds.ngroup().to_numpy()
        column = cells.numbers(self.frame[name], name)
        # Some cells come along unchanged. If their terms move, those depend on the other rows.
        unchanged = column.argsort()[[0, len(kind) // 2, -1]]
        frame = self.frame.iloc[np.append(unchanged, np.unique(kind, return_index=True)[1])]
        frame, weights = frame.reset_index(drop=True), np.bincount(kind, weights)
        own, means = column[unchanged], []
        for value in grid:
            moved = frame.copy(deep=False)
            moved[name] = np.append(own, np.full(len(weights), value))
            values = {
                variable: regressors.classify(expression(moved, state), expression)
                for variable, (expression, state) in self._bound.items()
            }
            matrix = np.asarray(regressors.design_matrix(self._terms, values, self._levels))
            if not np.isfinite(matrix).all():
                raise InputError(f"A term has no value at {name} = {value:g}, so it has no curve.")
            if not np.allclose(matrix[: len(own)], self.values[unchanged], atol=0):
                raise InputError(
                    "A term uses a statistic of its column, such as its mean, so it has no value "
                    "along a curve. Write center(x) or standardize(x), or add it to the data."
                )
            means.append(np.average(matrix[len(own) :], 0, weights))
        return np.array(means)


def _in_cells(
    expression: Expression,
    state: dict[str, Any],
    frame: pd.DataFrame,
    name_cells: Callable[[Array], str],
) -> regressors.Values:
    for part in expression.inputs:
        _require_known(missing_rows(part(frame)), part.code, name_cells)
    for name in expression.row_arrays(len(frame)):
        if isinstance(expression.names[name], np.ndarray):
            raise InputError(
                f"{expression.code!r} uses the array {name!r}, whose rows cannot be matched to the "
                "treated cells. Add it to the data as a column."
            )
    if reads_order(expression, frame, value := expression(frame, state)):
        raise _reads_other_periods([expression.code])
    _require_known(missing_rows(value), expression.code, name_cells)
    return regressors.classify(value, expression)


def _require_room(n_terms: int, n_units: int, n_periods: int) -> None:
    """Each treated unit holds the terms in every period, and in a thin sample their products."""
    entries = n_terms * max(n_units * n_periods, min(n_units, _THIN_UNITS * n_terms) * n_terms)
    if n_terms > _FEW_TERMS and entries > _MOST_ENTRIES:
        raise InputError(
            f"The terms have about {n_terms:,} columns, too many for {n_units:,} treated units × "
            f"{n_periods:,} periods. Use fewer levels. For an effect at each level, call "
            "aggregate('overall', by=column); for each unit's, see counterfactual()."
        )


def _require_known(missing: Array, name: str, name_cells: Callable[[Array], str]) -> None:
    if missing.any():
        raise InputError(
            f"{name!r} is missing or infinite for the treated in "
            f"{name_cells(np.flatnonzero(missing))}. Fill it in. Or, in project(), give those "
            "cells a weight of 0."
        )


def _require_independent(values: Array, info: patsy.DesignInfo, frame: pd.DataFrame) -> None:
    names, redundant = info.column_names, ~independent(values.T @ values, np.zeros(values.shape[1]))
    # A categorical with one level adds no column, so patsy would drop it without a word.
    constant = [name for name, at in info.term_name_slices.items() if at.start == at.stop]
    if redundant.any():
        constant += [name for name, column in frame.items() if (column == column.iloc[0]).all()]
    if constant:
        raise InputError(
            f"{quoted(constant)} is constant among the treated cells, so the effects cannot show "
            "what it does. Leave it out."
        )
    if redundant.any():
        raise InputError(
            f"{quoted(np.array(names)[redundant].tolist())} is collinear with the other terms "
            "among the treated cells. Leave it out. If it is a large number that varies little, "
            "such as a year, centre it."
        )


def on_cells(treated: TreatedCells, chosen: Array, values: Array, weights: Array | None) -> Terms:
    """The chosen cells × terms `values`, laid out by unit and period."""
    # Units lie side by side in memory, as in the blocks' arrays.
    n_units, n_periods, n_terms = len(treated.units) + 1, treated.flags.shape[1], values.shape[1]
    at = (treated.period * n_units + treated.unit)[chosen]
    terms, given = np.zeros((n_terms, n_periods * n_units)), np.zeros(n_periods * n_units)
    terms[:, at], given[at] = values.T, 1 if weights is None else weights[chosen]
    return Terms(
        ByUnit(treated.units.array, np.arange(n_units - 1)),
        terms.reshape(n_terms, n_periods, -1).swapaxes(1, 2),
        given.reshape(n_periods, -1).T,
        own_weights=weights is None,
    )


class EffectRegression(NamedTuple):
    """The terms as they were read, and by unit and period in a fit's panel."""

    terms: EffectTerms
    on_cells: Terms
    panel: Panel

    def cell_weights(self) -> Array:
        """The weight of each of the terms' cells."""
        terms = self.on_cells
        weights = self.panel.sum(lambda b: None if b.never_treated else [terms.of(b)[1].ravel()])
        return np.concatenate([part[part > 0] for part in weights])

    def units_behind(self) -> Array:
        """The number of treated units in which each term is not zero."""
        return self.on_cells.values.any(axis=2).sum(axis=1)


def read_projection(
    fitted: Fitted,
    columns: UserColumns,
    terms: Any,
    weights: Any = None,
    window: Any = None,
    overriding: dict[Any, pd.Series] | None = None,
) -> EffectRegression:
    """Find the terms' columns in the treated cells, and evaluate them.

    A name stands for one of the `overriding` Series, a column, or a Series of the caller's.
    """
    if fitted.cov_type in ("published", "naive"):
        raise InputError(
            f"cov_type={fitted.cov_type!r} has no formula for a regression on the "
            "effects. Fit again with the default covariance."
        )
    given = {k: v for k, v in caller_namespace().items() if isinstance(v, pd.Series)}
    overriding = overriding or {}
    if isinstance(terms, pd.Series):
        name = terms.name if isinstance(terms.name, str) else "x"
        overriding, terms = {name: terms}, name if name.isidentifier() else f"Q({name!r})"
    treated = TreatedCells.of(fitted.panel, fitted.log.individuals)
    description, known = parse_terms(terms), columns.names(treated)
    with columns.explaining_absent_columns():
        expressions = bound_terms(description, [*known, *given, *overriding], caller_namespace())
    used = list(dict.fromkeys(name for e in expressions for name in e.columns))
    series = {name: given[name] for name in used if name not in known and name in given}
    series |= overriding
    frame = columns.in_cells(treated, [name for name in used if name not in series])
    for name, values in series.items():
        frame[name] = treated.looked_up(columns.by_label(fitted.panel, values))
    if weights is not None:
        in_cells = columns.weights_in_cells(fitted.panel, treated, weights)
        weights = cells.numbers(in_cells, "weights")
    own_clock = "event_time" in used and known.count("event_time") == 1  # And not the data's.
    among = treated.dated(fitted) if own_clock or window is not None else True
    chosen = chosen_cells(treated, weights, window, among)
    at = np.flatnonzero(chosen)
    frame = frame if chosen.all() else frame.iloc[at].reset_index(drop=True)
    evaluated = EffectTerms(
        description, expressions, frame, lambda rows: treated.named(at[rows]), treated.flags.shape
    )
    by_cell = on_cells(treated, chosen, evaluated.values, weights)
    return EffectRegression(evaluated, by_cell, fitted.panel)

"""Weighted averages of cells, with their covariance by the delta method."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..panel.covariance import Covariance, Piece
from ..tools.linalg import Array
from .estimates import Estimates
from .small_sample import BORROW_BELOW, is_thin

#: A gradient with up to this many entries is quicker dense.
_DENSE_GRADIENT = 50_000


@dataclass(frozen=True)
class Averages:
    """Linear combinations of the estimates. Their covariance is formed only for rows asked for."""

    estimates: Estimates
    values: Array
    #: Rows × (cells, first stage, sizes).
    gradient: sparse.csr_array
    #: Rows × (groups × periods): the weight of each cell.
    weights: sparse.csr_array
    #: Rows × sizes: the same weights, by the size that each cell has.
    shares: sparse.csr_array
    #: Each row's factor on its standard error, and its degrees of freedom.
    scale: Array
    df: Array
    #: Flags the rows whose thin groups borrow the controls' noise.
    thin: Array

    def __call__(self, rows: Any = slice(None)) -> Array:
        """The covariance of some rows."""
        estimates, gradient, scale = self.estimates, self.gradient[rows], self.scale[rows]
        if np.prod(gradient.shape) <= _DENSE_GRADIENT:
            gradient = gradient.toarray()
        if estimates.cov_type == "jackknife":
            found = self._jackknife(gradient, rows)
        elif self.thin[rows].any():
            found = self._borrowing(sparse.csr_array(gradient), rows)
        else:
            found = estimates.spread(gradient)
        if estimates.unknown is not None:
            scale = np.where(abs(gradient[:, estimates.unknown]).sum(axis=1) > 0, np.nan, scale)
        found *= np.outer(scale, scale)
        return found + estimates.allowance.of(gradient) if estimates.allowance else found

    @cached_property
    def covariance(self) -> Array:
        """The covariance of all rows."""
        return self()

    def _borrowing(self, gradient: sparse.csr_array, rows: Any) -> Array:
        """The treated clusters' own variance and the controls' are pooled by degrees of freedom."""
        estimates, support, thin = self.estimates, self.estimates.support, self.thin[rows]
        n_treated = 1 / np.clip(support.concentration(self.shares[rows]), 1 / BORROW_BELOW, 1)
        n_treated = np.where(self.shares[rows].sum(axis=1) > 0, n_treated, 1)[:, None]
        df = n_treated + 1 / support.controls - 2
        own, borrowed = (
            np.sqrt((n_treated > 1 + 1e-9) * n_treated / df),
            np.sqrt(1 - (n_treated - 1) / df),
        )
        assert estimates.borrowed is not None
        n_groups, width = len(estimates.cells), estimates.cells[0].size
        size_of = estimates.size_of.reshape(n_groups, -1)
        small = is_thin(support.each[size_of]).any(axis=1)
        columns = np.zeros(estimates.width)
        columns[: estimates.cells.size] = np.repeat(small, width)
        columns[estimates.first_size + size_of[small]] = 1
        lent = sparse.csr_array(gradient.multiply(thin[:, None]).multiply(columns))
        lent.eliminate_zeros()
        groups = np.unique(lent.indices[lent.indices < estimates.cells.size] // width)
        pieces = [Piece(g * width + np.arange(width), estimates.borrowed(g), True) for g in groups]
        noise = Covariance(estimates.width, tuple(pieces)).of(lent.multiply(borrowed))
        return estimates.spread(gradient, gradient - lent.multiply(1 - own)) + noise

    def _jackknife(self, gradient: Any, rows: Any) -> Array:
        """A refit's exact change in an average is the linear one over the weight that is left."""
        refits = self.estimates.covariance.pieces[0].values
        left = self.shares[rows] @ refits[:, self.estimates.first_size :].T
        changes = (gradient @ refits.T) / np.where(left > 1e-9, left, 1)
        changes -= changes.mean(axis=1, keepdims=True)
        return changes @ changes.T * (1 - 1 / len(refits))


class Component(NamedTuple):
    """One effect for each group and period, flattened, and its derivative in the estimates."""

    values: Array
    gradient: sparse.csr_array


def series(estimates: Estimates, which: int = 0) -> Component:
    """The effect on the outcome, or on a covariate."""
    position = np.arange(estimates.cells.size).reshape(estimates.cells.shape)[:, which].ravel()
    return Component(
        estimates.cells[:, which].ravel(), _rows(estimates, position, np.ones(len(position)))
    )


def indirect(estimates: Estimates) -> Component:
    """The effects on the covariates times their slopes."""
    _, n_series, n_periods = estimates.cells.shape
    values, gradient = 0.0, 0.0
    for j in range(n_series - 1):
        own = [
            estimates.slopes.get((g, j), estimates.slopes.get((None, j))) for g in estimates.cohorts
        ]
        position, effect = np.repeat(np.array(own), n_periods), series(estimates, j + 1)
        slope = estimates.stage[position]
        values += slope * effect.values
        gradient += effect.gradient.multiply(slope[:, None])
        gradient += _rows(estimates, estimates.cells.size + position, effect.values)
    return Component(np.asarray(values), sparse.csr_array(gradient))


def direct(estimates: Estimates) -> Component:
    """The total effect less the indirect one."""
    total, through = series(estimates), indirect(estimates)
    return Component(total.values - through.values, total.gradient - through.gradient)


def _rows(estimates: Estimates, columns: Array, entries: Array) -> sparse.csr_array:
    shape = len(columns), estimates.width
    return sparse.csr_array((entries, columns, np.arange(len(columns) + 1)), shape=shape)


def average(
    estimates: Estimates, row: Array, component: Component, fixed: Array | None = None
) -> Averages:
    """Average the cells that share a `row` (groups × periods; -1 leaves a cell out).

    Cells are weighted by their group's size, which is estimated, or by `fixed` weights.
    """
    cell = np.flatnonzero(row >= 0)
    row, size = row.ravel()[cell], estimates.size_of[cell]
    weight = (estimates.cell_weights if fixed is None else fixed).ravel()[cell]
    weight = weight / np.bincount(row, weight)[row]
    values = np.bincount(row, weight * component.values[cell])

    def matrix(entries: Array, columns: Array, width: int) -> sparse.csr_array:
        return sparse.csr_array((entries, (row, columns)), shape=(len(values), width))

    weights = matrix(weight, cell, len(estimates.size_of))
    shares = matrix(weight, size, estimates.support.overlap.size)
    scale, df, thin = _adjustment(estimates, estimates.support.concentration(shares))
    gradient = weights @ component.gradient
    if fixed is not None:
        # Without a term for the sizes, each group's own sample must show its variance.
        own = estimates.adjustment(estimates.support.each)[0][size]
        if estimates.borrowed is not None:
            lone = np.isnan(own) & ~estimates.support.alone(np.zeros(1))
            thin |= np.bincount(row, lone) > 0
            own = np.where(
                thin[row] & is_thin(estimates.support.each[size]) | lone,
                estimates.adjustment(np.zeros(1))[0],
                own,
            )
        scale = np.where(np.bincount(row, np.isnan(own)) > 0, np.nan, 1.0)
        gradient = matrix(weight * np.nan_to_num(own), cell, weights.shape[1]) @ component.gradient
        shares = 0 * shares
    elif estimates.cov_type not in ("published", "naive"):  # Those take the shares as known.
        # A larger group pulls the average towards its own effect.
        pull = weight * (component.values[cell] - values[row])
        gradient += matrix(pull, estimates.first_size + size, estimates.width)
    return Averages(estimates, values, gradient, weights, shares, scale, df, thin)


def _adjustment(estimates: Estimates, concentration: Array) -> tuple[Array, Array, Array]:
    """Factors and degrees of freedom. A row that borrows its noise has the controls' alone."""
    thin = is_thin(concentration) & (estimates.borrowed is not None)
    scale, df = estimates.adjustment(np.where(thin, 0, concentration))
    return scale * 0 + 1 if estimates.cov_type == "jackknife" else scale, df, thin


def parameters(estimates: Estimates) -> Averages:
    """Every cell that some unit has, and then the first stage's parameters."""
    n_groups, n_series, n_periods = estimates.cells.shape
    cell = np.tile(
        np.arange(n_groups * n_periods).reshape(n_groups, 1, -1), (1, n_series, 1)
    ).ravel()
    present = np.flatnonzero(estimates.cell_weights.ravel()[cell] > 0)
    at = np.append(present, estimates.cells.size + np.arange(len(estimates.stage)))
    size, stage = estimates.size_of[cell[present]], np.zeros(len(estimates.stage))
    for (cohort, _), position in estimates.slopes.items():
        stage[position] = estimates.support.treated[estimates.cohorts == cohort].sum()
    on_cells, on_stage = (
        _adjustment(estimates, estimates.support.each[size]),
        estimates.adjustment(stage),
    )
    if estimates.cov_type == "jackknife":
        on_stage = on_stage[0] * 0 + 1, on_stage[1]
    scale, df, thin = map(np.append, on_cells, (*on_stage, np.zeros(len(stage), dtype=bool)))
    rows, ones = np.arange(len(present)), np.ones(len(present))
    weights = sparse.csr_array((ones, (rows, cell[present])), shape=(len(at), n_groups * n_periods))
    shares = sparse.csr_array((ones, (rows, size)), shape=(len(at), estimates.support.overlap.size))
    values = np.append(estimates.cells, estimates.stage)[at]
    return Averages(
        estimates, values, _rows(estimates, at, np.ones(len(at))), weights, shares, scale, df, thin
    )


def overall(estimates: Estimates) -> Averages:
    """The mean effect over all treated cells."""
    return average(
        estimates,
        np.where((estimates.event_time >= 0) & (estimates.cell_weights > 0), 0, -1),
        series(estimates),
    )

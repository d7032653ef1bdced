"""Weighted averages of cells, with their covariance by the delta method."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..tools.linalg import Array
from .estimates import Estimates


class Averages(NamedTuple):
    """Some averages of cells."""

    values: Array
    covariance: Array
    df: Array
    #: Averages × (groups × periods): the weight of each cell.
    weights: sparse.csr_array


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
    shape = len(columns), len(estimates.covariance)
    return sparse.csr_array((entries, columns, np.arange(len(columns) + 1)), shape=shape)


def average(
    estimates: Estimates, row: Array, component: Component, fixed: Array | None = None
) -> Averages:
    """Average the cells that share a `row` (groups × periods; -1 leaves a cell out).

    Cells are weighted by their group's size, which is estimated, or by `fixed` weights.
    """
    n_groups, n_periods = row.shape
    cell = np.flatnonzero(row >= 0)
    row, group = row.ravel()[cell], cell // n_periods
    n_rows = row.max() + 1
    weight = estimates.weights[group] if fixed is None else fixed.ravel()[cell]
    weight = weight / np.bincount(row, weight)[row]

    def by_group(entries: Array) -> Array:
        return np.bincount(row * n_groups + group, entries, n_rows * n_groups).reshape(
            n_rows, n_groups
        )

    def by_cell(entries: Array) -> sparse.csr_array:
        return sparse.csr_array((entries, (row, cell)), shape=(n_rows, n_groups * n_periods))

    values = np.bincount(row, weight * component.values[cell])
    shares, weights = by_group(weight), by_cell(weight)
    scale, df = estimates.adjustment(estimates.support.concentration(shares))
    if fixed is None:
        # A larger group pulls the average towards its own effect.
        pull = by_group(weight * (component.values[cell] - values[row]))
        at_row, at_group = np.nonzero(pull)
        first_size = estimates.cells.size + len(estimates.stage)
        gradient = weights @ component.gradient + sparse.csr_array(
            (pull[at_row, at_group], (at_row, first_size + at_group)),
            shape=(n_rows, len(estimates.covariance)),
        )
    else:
        # Without that term, each group's own sample must show its variance.
        own = estimates.adjustment(estimates.support.treated)[0]
        gradient = by_cell(weight * np.nan_to_num(own)[group]) @ component.gradient
        scale = np.where(shares @ np.isnan(own) > 0, np.nan, 1.0)
    covariance = gradient @ (gradient @ estimates.covariance).T * np.outer(scale, scale)
    return Averages(values, covariance, df, weights)


def overall(estimates: Estimates) -> Averages:
    """The mean effect over all treated cells."""
    return average(estimates, np.where(estimates.event_time >= 0, 0, -1), series(estimates))

"""Targets: what is estimated, as weights on the cells' effects.

A target has cell weights a and terms z. With τ a cell's effect, the estimate is

    θ = H⁻¹ Σ a z τ,  where H = Σ a zz'.

So θ = Σ c τ for c = H⁻¹ a z, and a unit's *direct score*, how far it moves θ with the first stage
held fixed, is Σₜ c (τ - z'θ). In `Averages` the terms are dummies, which are held as a row number
for each cell. `SecondStage` takes any terms. `estimates.py` does the rest for both.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.scores import Scores, join
from ..tools.linalg import Array, as_index, side_by_side, times, used_rows
from .cells import Cells


class Share(NamedTuple):
    """What one block's spells of one start add to some `rows` of c: cₖᵢₜ = aᵢₜ mₖₜ."""

    start: int
    rows: Array
    #: a, which is units × periods, and m, which is rows × path.
    weights: Array
    on_paths: Array


class Target(ABC):
    """Some estimates θ, each of which is a row. It is sent to Dask's workers."""

    cells: Cells
    values: Array
    #: Rows × (groups × periods): positive for the table's cells that each row rests on.
    reach: sparse.csc_array
    #: Rows × parameters: any derivative in the first stage that does not pass through the effects.
    on_params: sparse.csc_array
    #: Whether the cells' weights are the user's own, and so are not estimated.
    fixed: bool = False
    #: Whether each row is a sum of effects over a sum of doses.
    is_ratio = False

    @abstractmethod
    def shares(self, block: Block) -> Iterator[Share]:
        """A block's c."""

    @abstractmethod
    def scores(self, block: Block) -> Scores | None:
        """Units × rows: the direct scores."""

    @abstractmethod
    def leverage(self, block: Block) -> Scores | None:
        """Units × rows: Σₜ c² / a, which for a mean is the unit's share of the weight."""

    @abstractmethod
    def centring(self, block: Block, rows: Array) -> Array:
        """Σₜ c z', how far some rows' scores fall as θ rises. Units × rows, if it is diagonal."""

    @abstractmethod
    def changes(self, draws: Array, exact: bool) -> tuple[Array, Array]:
        """Rows × draws: how far each refit moves θ, and flags of the rows that some refit lacks.

        Unless they are `exact`, H stays as it was, so that a rare cell may go missing from a draw.
        """

    def take(self, rows: Array) -> "Target | None":
        """Some distinct rows, or None if a row's scores depend on the other rows."""
        return None

    def jackknife(self, panel: Panel) -> Array | None:
        """Rows × rows: the direct scores' jackknife, where a few clusters can steer the fit."""
        return None

    def concentration(self, panel: Panel) -> Array:
        """One over each row's effective number of treated clusters."""
        return panel.concentration(self.leverage, len(self.values))

    def on_effects(self, block: Block) -> tuple[Array, Array]:
        """The rows that a block adds to, and c written out as units × those rows × path."""
        shares, n_series = [*self.shares(block)], self.cells.imputation.n_series
        rows = np.unique(np.concatenate([np.zeros(0, dtype=int), *(own.rows for own in shares)]))
        weights = np.zeros((len(block), len(rows), n_series * block.outcome.shape[1]))
        for share in shares:
            at = as_index(np.searchsorted(rows, share.rows))
            weights[:, at] += np.tile(share.weights, n_series)[:, None] * share.on_paths
        return rows, weights


class Component(NamedTuple):
    """An effect in each of some cells, and its derivative in the table's entries."""

    values: Array
    #: Cells × (entries, and then the first stage's parameters).
    gradient: sparse.csr_array

    @classmethod
    def at(cls, cells: Cells, positions: Array, values: Array) -> "Component":
        """Some `values` that are themselves entries or parameters."""
        shape = len(positions), cells.n_entries + len(cells.imputation.params)
        arrays = np.ones(len(positions)), positions, np.arange(len(positions) + 1)
        return cls(values, sparse.csr_array(arrays, shape=shape))

    def take(self, at: Array) -> "Component":
        """Those at some positions."""
        return Component(self.values[at], self.gradient[at])

    def times(self, factors: Array) -> "Component":
        """With each cell multiplied by its own factor."""
        gradient = self.gradient.copy()
        gradient.data *= factors.repeat(np.diff(gradient.indptr))
        return Component(factors * self.values, gradient)

    def minus(self, other: "Component") -> "Component":
        """Their difference, cell by cell."""
        return Component(self.values - other.values, self.gradient - other.gradient)


def series(cells: Cells, which: int = 0) -> Component:
    """In every cell of the table: the effect on the outcome, or another of its series."""
    which %= cells.means.shape[1]
    return Component.at(cells, cells.entries(which).ravel(), cells.means[:, which].ravel())


@dataclass(frozen=True, eq=False)
class Averages(Target):
    """θ = Σ w τ̄, over some of the table's cells with the mean effects τ̄ and weights that sum to 1.

    The weights are in proportion to the cells' own, N, unless they are `fixed`. N is estimated, so
    dθ = Σ w dτ̄ + Σ w (τ̄ - θ) d log N. A unit with the weight a in a cell moves τ̄ by a (τ - τ̄) / N
    and log N by a / N, which adds up to the direct score.
    """

    cells: Cells
    n_rows: int
    #: For each term of the sums: its row, its place in the flattened table, its w and its τ̄. The
    #: place is -1 for a parameter of the first stage.
    row: Array
    cell: Array
    weight: Array
    effect: Component
    fixed: bool = False
    #: For rows that are such parameters: the concentration of the treated clusters behind them.
    given_concentration: Array | float = 0.0

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        """θ."""
        return np.bincount(self.row, self.weight * self.effect.values, self.n_rows)

    @cached_property
    def gradient(self) -> sparse.csc_array:
        """Rows × (entries, and then the first stage's parameters): θ's derivative."""
        own = self.effect.gradient
        term = np.arange(len(self.row)).repeat(np.diff(own.indptr))
        parts = [(self.weight[term] * own.data, self.row[term], own.indices)]
        if not self.fixed:
            at = self.cell >= 0
            pull = self.weight * (self.effect.values - self.values[self.row])
            parts.append((pull[at], self.row[at], self.cells.entries(-1).ravel()[self.cell[at]]))
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csc_array((entries, (rows, columns)), (self.n_rows, own.shape[1]))

    @cached_property
    def reach(self) -> sparse.csc_array:  # type: ignore[override]
        """w."""
        at, shape = self.cell >= 0, (self.n_rows, self.cells.cell_weights.size)
        return sparse.csc_array((self.weight[at], (self.row[at], self.cell[at])), shape)

    @cached_property
    def on_params(self) -> sparse.csc_array:  # type: ignore[override]
        """The last columns of `gradient`."""
        return self.gradient[:, self.cells.n_entries :]

    def _in_groups(self, matrix: sparse.csc_array, n_series: int, block: Block) -> Iterator[tuple]:
        """For each group with cells in the block: a, the rows that use it, and `matrix` over N.

        That is rows × `n_series` × periods, as many columns as each group has.
        """
        totals = self.cells.cell_weights
        width = n_series * totals.shape[1]
        for g, flags in self.cells.spells(block).items():
            rows, entries = used_rows(matrix, g * width + np.arange(width))
            if len(rows):
                entries = entries.reshape(len(rows), n_series, -1)
                entries /= np.where(totals[g] > 0, totals[g], 1)
                yield g, block.cell_weights(flags), rows, entries

    def shares(self, block: Block) -> Iterator[Share]:
        """c = a w / N."""
        cells = self.cells
        groups = self._in_groups(self.gradient, cells.means.shape[1] + 1, block)
        for g, weights, rows, gradient in groups:
            on_paths = gradient[:, : cells.imputation.n_series].reshape(len(rows), -1)
            if (used := on_paths.any(axis=1)).any():
                yield Share(int(cells.cohorts[g]), rows[used], weights, on_paths[used])

    def scores(self, block: Block) -> Scores | None:
        """Each unit's pull on τ̄ and on log N, times θ's derivative in those."""
        cells, parts = self.cells, []
        n_series = cells.means.shape[1]
        for g, weights, rows, gradient in self._in_groups(self.gradient, n_series + 1, block):
            deviations = cells.grouping.values(cells.imputation, block) - cells.means[g].ravel()
            deviations *= side_by_side([weights] * n_series)
            scores = times(deviations, gradient[:, :-1].reshape(len(rows), -1).T)
            parts.append(Scores(rows, scores + times(weights, gradient[:, -1].T)))
        return join(parts)

    def leverage(self, block: Block) -> Scores | None:
        """Under multiplicative effects an average counts cells, but their sizes set its noise."""
        groups = self._in_groups(self.reach, 1, block)
        return join(
            [Scores(rows, times(block.in_levels(a), w[:, 0].T)) for _, a, rows, w in groups]
        )

    def concentration(self, panel: Panel) -> Array:
        """With any that are given."""
        return super().concentration(panel) + self.given_concentration

    def centring(self, block: Block, rows: Array) -> Array:
        """Σₜ a w / N."""
        shares = np.zeros((len(block), self.n_rows))
        for _, weights, own, reach in self._in_groups(self.reach, 1, block):
            shares[:, own] += weights @ reach[:, 0].T
        return shares[:, rows]

    def changes(self, draws: Array, exact: bool) -> tuple[Array, Array]:
        """`draws` are laid out as `gradient`'s columns, and hold n (τ̄* - τ̄) and n = N* / N.

        So the exact change in an average is the linear one over the share of its weight that is
        left.
        """
        if not exact:
            return self.gradient @ draws.T, np.zeros(self.n_rows, dtype=bool)
        left = draws[:, self.cells.entries(-1)]
        if self.fixed:
            means = draws[:, : self.cells.n_entries].reshape(*left.shape[:2], -1, left.shape[2])
            means = means / np.where(left > 0, left, 1)[:, :, None]
            draws = np.hstack([means.reshape(len(draws), -1), draws[:, self.cells.n_entries :]])
            return self.gradient @ draws.T, self.reach @ (left <= 0).any(axis=0).ravel() > 0
        left = self.reach @ left.reshape(len(draws), -1).T
        lost = (left <= 1e-9).any(axis=1) & (self.reach.sum(axis=1) > 0)
        return self.gradient @ draws.T / np.where(left > 1e-9, left, 1), lost

    def take(self, rows: Array) -> Self:
        """Some distinct rows."""
        place = np.full(self.n_rows, -1)
        place[rows] = np.arange(len(rows))
        at = np.flatnonzero(place[self.row] >= 0)
        terms = place[self.row[at]], self.cell[at], self.weight[at], self.effect.take(at)
        given = np.broadcast_to(self.given_concentration, self.n_rows)[rows]
        return type(self)(self.cells, len(rows), *terms, self.fixed, given)

    def beside(self, other: "Averages") -> Self:
        """These rows, and then those of other averages of the same table."""
        pairs = zip(self.effect, other.effect, strict=True)
        effect = Component(np.concatenate(next(pairs)), sparse.vstack(next(pairs), "csr"))
        return replace(
            self,
            n_rows=self.n_rows + other.n_rows,
            row=np.append(self.row, self.n_rows + other.row),
            cell=np.append(self.cell, other.cell),
            weight=np.append(self.weight, other.weight),
            effect=effect,
        )

    def times(self, factors: Array) -> Self:
        """With each term multiplied by its own factor."""
        return replace(self, effect=self.effect.times(factors))


def weighted_averages(
    cells: Cells, row: Array, cell: Array, effect: Component, fixed: Array | None = None
) -> Averages:
    """From pairs of a `row` and a `cell` of the flattened table. A cell may be in several rows."""
    weight = (cells.cell_weights if fixed is None else fixed).ravel()[cell]
    totals = np.bincount(row, weight)
    terms = row, cell, weight / totals[row], effect.take(cell)
    return Averages(cells, len(totals), *terms, fixed is not None)


def average(
    cells: Cells, row: Array, effect: Component | None = None, fixed: Array | None = None
) -> Averages:
    """The mean effect over the cells that share a `row`. That is groups × periods, and -1 for none.

    `fixed` holds any weights to use in place of the cells' own.
    """
    cell = np.flatnonzero(row >= 0)
    return weighted_averages(cells, row.ravel()[cell], cell, effect or series(cells), fixed)


def by_event_time(cells: Cells, chosen: Array, effect: Component | None = None) -> Averages:
    """Average the flagged cells within each event time."""
    row = np.full(chosen.shape, -1)
    row[chosen] = np.unique(cells.event_time[chosen], return_inverse=True)[1]
    return average(cells, row, effect)


def overall(cells: Cells) -> Averages:
    """The mean effect over all treated cells."""
    return average(cells, np.where(cells.treated, 0, -1))


def each_of(cells: Cells, effect: Component, cell: Array | int = -1) -> Averages:
    """A row for each entry of an `effect`, which lies in a `cell` of the table or in none."""
    rows = np.arange(len(effect.values))
    return Averages(
        cells, len(rows), rows, np.broadcast_to(cell, len(rows)), np.ones(len(rows)), effect
    )


def parameters(cells: Cells, concentration: Array | float = 0.0) -> Averages:
    """Every mean that some unit has a cell in, and then the first stage's parameters.

    Each of the latter has its `concentration`.
    """
    (_, n_series, n_periods), params = cells.means.shape, cells.imputation.params
    present = np.broadcast_to(cells.cell_weights[:, None] > 0, cells.means.shape)
    group, which, period = np.nonzero(present)
    entries = (group * (n_series + 1) + which) * n_periods + period
    at = np.append(entries, cells.n_entries + np.arange(len(params)))
    effect = Component.at(cells, at, np.append(cells.means[present], params))
    cell = np.append(group * n_periods + period, np.full(len(params), -1))
    given = np.append(np.zeros(len(group)), np.broadcast_to(concentration, len(params)))
    return replace(each_of(cells, effect, cell), given_concentration=given)

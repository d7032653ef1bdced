"""What the model takes as known: the additive effects, observed factors and timing."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..tools.linalg import Array, Labels, complement, independent
from .blocks import Block
from .operators import Patterns


@dataclass(frozen=True)
class FreePaths:
    """An orthonormal Q = E - VC, which is periods × directions. E picks out the `kept` periods.

    Q is the last columns of a product of k Householder reflections, and V holds their vectors. So
    Q costs periods × k for each path that it is applied to, and not periods².
    """

    kept: Array | slice
    #: V, periods × k, and C, k × directions.
    reflections: Array
    mix: Array

    @classmethod
    def beside(cls, columns: Array, seen: Array | None = None) -> Self:
        """The paths that are orthogonal to some independent columns, and zero where not `seen`.

        `columns` has a row for each period that is seen.
        """
        seen = np.ones(len(columns), dtype=bool) if seen is None else seen
        at, k = np.flatnonzero(seen), columns.shape[1]
        vectors, mix = np.zeros((len(seen), k)), np.zeros((0, len(at)))
        if k:
            packed, scales = np.linalg.qr(columns, mode="raw")
            vectors[at] = np.tril(packed.T, -1) + np.eye(len(at), k)
            # The product of the reflections I - τvv' is I - VTV', for the triangular T = A⁻¹τ.
            coupling = np.eye(k) + scales[:, None] * np.triu(vectors.T @ vectors, 1)
            mix = np.linalg.solve(coupling, scales[:, None] * vectors[at[k:]].T)
        return cls(slice(k, None) if seen.all() else at[k:], vectors, mix)

    @property
    def n_periods(self) -> int:
        """The length of a path."""
        return len(self.reflections)

    @property
    def size(self) -> int:
        """The number of directions."""
        return self.mix.shape[1]

    @cached_property
    def dense(self) -> Array:
        """Q written out."""
        return self.coordinates(np.eye(self.n_periods))

    def coordinates(self, paths: Array) -> Array:
        """Q'x for each path x, along the last axis."""
        reflected = _along_last(_along_last(paths, self.reflections), self.mix)
        return np.subtract(paths[..., self.kept], reflected, out=reflected)

    def paths(self, coordinates: Array) -> Array:
        """Qc for each vector of coordinates c, along the last axis."""
        paths = _along_last(_along_last(coordinates, -self.mix.T), self.reflections.T)
        paths[..., self.kept] += coordinates
        return paths


def _along_last(values: Array, matrix: Array) -> Array:
    """`values @ matrix` as one call to BLAS, which keeps a matrix's columns contiguous."""
    if values.ndim == 2 and values.flags.f_contiguous:
        return np.dot(matrix.T, values.T).T
    rows = values.reshape(math.prod(values.shape[:-1]), len(matrix))
    return np.dot(rows, matrix).reshape(*values.shape[:-1], matrix.shape[1])


class CommonSizes(NamedTuple):
    """Under multiplicative effects, the parts of a cell's size that all units share."""

    #: Strata × periods: the period effects λ, and what takes their place in the divisor.
    levels: Array
    divisors: Array
    #: In the logarithm of the size: the covariates' slopes β, and baseline variables × periods π.
    slopes: Array
    paths: Array
    #: The smallest outcome above zero among the controls, which stands for one event.
    one_event: float


@dataclass(frozen=True)
class Design:
    """The small facts about a panel that travel with every kernel.

    Attributes
    ----------
    known : ndarray
        Periods × known factors: a constant under two-way effects, then the observed factors.
    twoway : bool
        Whether the model has unit and period effects.
    cohorts : tuple of int
        The position of each treated cohort's first treated period.
    anticipation : int
        The number of periods before treatment in which units may already respond.
    """

    known: Array
    twoway: bool
    cohorts: tuple[int, ...]
    anticipation: int
    #: Whether units have their own patterns of untreated cells, so that cohort means do not
    #: suffice, and whether the treated units' untreated cells then inform the first stage too.
    #: `sample.settle` decides both.
    masked: bool = False
    pooled: bool = False
    #: True asks for those cells to inform it, False forbids that, and None leaves it to the method.
    notyet: bool | None = None
    #: The fewest untreated periods that each treated unit must have, if the model needs fewer.
    min_pre: int = 0
    #: The periods after an exit that count as neither treated nor untreated.
    carryover: int = 0
    #: Whether a unit's weight may change over time.
    changing_weights: bool = False
    #: Whether units and periods act in proportion. `sample.settle` then learns the `sizes`.
    multiplicative: bool = False
    sizes: CommonSizes | None = None
    #: The periods in a cycle or 0, and if some are absent, each period's distance from the first.
    season: int = 0
    grid: Array | None = None
    #: Whether event time counts the absent periods too.
    counts_absent: bool = True
    #: For each period, by how many absent periods it follows the date of the cohort that it starts.
    delays: Array | None = None
    #: How many of the known factors, at their end, are places in the cycle.
    n_places: int = 0
    #: With several absorbed terms, strata × terms: their levels, numbered on from the regions.
    strata: Array | None = None

    @property
    def by_cell(self) -> bool:
        """Whether each period has its own mix of a cohort's units."""
        return self.masked or self.changing_weights

    @property
    def lasting(self) -> bool:
        """Whether no cell after an exit counts as untreated."""
        return self.carryover >= self.n_periods - 1 > 0

    def with_twoway(self) -> "Design":
        """The same design with unit and period effects."""
        if self.twoway:
            return self
        known = np.hstack([np.ones((self.n_periods, 1)), self.with_places(False).known])
        return replace(self, twoway=True, known=_distinct(known), n_places=0)

    @property
    def times(self) -> Array:
        """`grid` for the periods that are left."""
        return np.arange(self.n_periods) if self.grid is None else self.grid[: self.n_periods]

    def event_time(self, period: Array, start: Array | int) -> Array:
        """The time on the calendar from a `start` to a `period`, which are both positions."""
        if self.grid is None or not self.counts_absent:
            return period - start
        delay = 0 if self.delays is None else self.delays[start]
        return self.grid[period] - self.grid[start] + delay

    def with_places(self, wanted: bool) -> "Design":
        """The same design with a known factor for each place in the cycle, or without them."""
        others = known = self.known[:, : self.n_known - self.n_places]
        if wanted and self.season:
            place = self.times % self.season
            places = _distinct(np.hstack([others, place[:, None] == np.unique(place)]))
            known = np.hstack([others, places[:, _distinct(others).shape[1] :]])
        if np.array_equal(known, self.known):
            return self
        return replace(self, known=known, n_places=known.shape[1] - others.shape[1])

    def levels(self, block: Block) -> list[Labels]:
        """The units' levels in each absorbed term, numbered as in `strata`."""
        return [block.region] if self.strata is None else [*self.strata[block.stratum].T]

    def informs(self, block: Block) -> bool:
        """Whether a block's untreated cells enter the first stage."""
        return self.pooled or block.never_treated

    def untreated(self, block: Block) -> Array:
        """Units × periods flags of the cells whose untreated outcome is seen."""
        if (key := ("untreated", self.anticipation, self.carryover)) not in block.memo:
            if block.status is None:
                free = np.arange(self.n_periods) < self.pre_periods(block.cohort)
            else:
                free = ~near(block.status, self.anticipation, self.carryover)
            free = free if block.seen is None else free & block.seen
            block.memo[key] = np.broadcast_to(free, block.outcome.shape)  # Which is read-only.
        return block.memo[key]

    def patterns(self, block: Block) -> Patterns:
        """The distinct rows of `untreated`."""
        key = self.anticipation, self.carryover
        if key not in block.memo:
            block.memo[key] = Patterns.of(self.untreated(block))
        return block.memo[key]

    def spells(self, block: Block) -> dict[int, Array]:
        """For each cohort that a block adds to, units × periods flags of the cells that count.

        A treated cell belongs to its spell's start, and a placebo to the next start.
        """
        if block.status is None:
            return {block.cohort: block.seen_cells}
        return by_start(self.spell_starts(block))

    def spell_starts(self, block: Block) -> Array:
        """Units × periods: the start that each cell belongs to, or -1, if treatment may end."""
        on = np.asarray(block.status)
        coming = _next_treated(on)
        placebo = ~near(on, 0, self.carryover) & (coming < self.n_periods)
        start = np.where(placebo, coming, np.where(on, latest_change(on), -1))
        return np.where(block.seen_cells, start, -1)

    def treated(self, block: Block) -> Array:
        """Units × periods flags of the treated cells that are seen."""
        on = np.arange(self.n_periods) >= block.cohort if block.status is None else block.status
        return np.broadcast_to(on, block.outcome.shape) if block.seen is None else on & block.seen

    def periods_ahead(self, block: Block) -> Array:
        """How many periods each cell lies before its unit next responds: 0 or less if it does.

        It has a row for each unit, or one for all.
        """
        start = block.cohort if block.status is None else _next_treated(block.status)
        return np.atleast_2d(start - self.anticipation - np.arange(self.n_periods))

    @property
    def n_periods(self) -> int:
        """The number of periods."""
        return len(self.known)

    @property
    def n_known(self) -> int:
        """The number of known factors, the constant included."""
        return self.known.shape[1]

    @property
    def common_pre_periods(self) -> int:
        """The number of periods before any unit responds to treatment."""
        return self.pre_periods(self.cohorts[0])

    def pre_periods(self, cohort: int) -> int:
        """The number of periods before a cohort responds; all of them for the never-treated."""
        return cohort if cohort == self.n_periods else cohort - self.anticipation

    def untreated_until(self, block: Block) -> int:
        """The number of first periods beyond which none of a block's units is untreated."""
        if block.status is not None and not self.lasting:
            return self.n_periods
        return max(self.pre_periods(block.cohort), 0)

    @cached_property
    def free(self) -> FreePaths:
        """An orthonormal basis of the paths that the known factors do not span."""
        return FreePaths.beside(self.known)

    @cached_property
    def _known_basis(self) -> Array:
        return np.linalg.qr(self.known)[0]

    def net_of_known(self, paths: Array) -> Array:
        """Rows × periods `paths`, less their least-squares fit on the known factors."""
        fit = np.dot(self._known_basis, (paths @ self._known_basis).T).T
        return np.subtract(paths, fit, out=fit)

    def without_known(self, covariance: Array) -> Array:
        """M C M, where M takes the known factors out of a path."""
        return self.net_of_known(self.net_of_known(covariance).T).T

    @cached_property
    def free_before_treatment(self) -> Array:
        """Like `free`, for paths that are zero after the common pre-periods."""
        n_pre = self.common_pre_periods
        return np.pad(complement(self.known[:n_pre]), ((0, self.n_periods - n_pre), (0, 0)))

    @cached_property
    def within_coordinates(self) -> tuple[Array, Array]:
        """A basis for paths less their fit on the first periods, and the map from `free` to it."""
        n_pre = self.common_pre_periods
        basis = complement(self.known * (np.arange(self.n_periods)[:, None] < n_pre))
        return basis, self.free.dense.T @ self.within(n_pre).T @ basis

    def known_loadings(self, n_pre: Array) -> Array:
        """For each number of first periods, known factors × periods: the fit on those periods."""
        fitted = np.arange(self.n_periods) < n_pre[:, None]
        if self.twoway and self.n_known == 1:
            return (fitted / n_pre[:, None])[:, None]
        return np.linalg.pinv(self.known * fitted[:, :, None])

    def within(self, n_pre: int) -> Array:
        """The matrix that removes the known factors, fitted on the first `n_pre` periods."""
        return np.eye(self.n_periods) - self.known @ self.known_loadings(np.array([n_pre]))[0]


def _distinct(columns: Array) -> Array:
    return columns[:, independent(columns.T @ columns, np.zeros(columns.shape[1]))]


def _next_treated(status: Array) -> Array:
    """Units × periods: the first treated period from each on, or the number of periods."""
    treated = np.where(status, np.arange(status.shape[1]), status.shape[1])
    return np.minimum.accumulate(treated[:, ::-1], axis=1)[:, ::-1]


def latest_change(status: Array) -> Array:
    """Units × periods: the last period so far in which treatment began or ended, or -1."""
    changes = status != np.pad(status, ((0, 0), (1, 0)))[:, :-1]
    return np.maximum.accumulate(np.where(changes, np.arange(status.shape[1]), -1), axis=1)


def by_start(starts: Array) -> dict[int, Array]:
    """From each cell's start, or -1, to flags of the cells that belong to each start."""
    return {int(g): starts == g for g in np.unique(starts) if g >= 0}


def near(status: Array, before: int, after: int) -> Array:
    """Flag the treated cells, and so many periods before and after each."""
    running = np.cumsum(np.pad(status, ((0, 0), (after + 1, before))), axis=1)
    return running[:, after + 1 + before :] > running[:, : status.shape[1]]

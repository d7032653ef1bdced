"""What the model takes as known: the additive effects, observed factors and timing."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..tools.linalg import Array, complement, independent
from .blocks import Block
from .free_paths import FreePaths
from .patterns import Patterns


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
    #: Whether cells are grouped by the end of the spell before them, and not by a spell's start.
    exits: bool = False
    #: Whether the cells after a spell that are no later spell's placebos stay in its group.
    past_exits: bool = False
    #: If given, only the spells that are seen at all these event times count in their groups.
    window: tuple[int, int] | None = None
    #: Whether only the spells whose start no gap hides count in their groups.
    dated: bool = False
    #: Whether a unit's weight may change over time.
    changing_weights: bool = False
    #: What is estimated in place of the cohorts' mean effects: a regression on the blocks' terms,
    #: or the means of the observed outcome as well.
    second_stage: bool = False
    with_outcome: bool = False
    #: Whether units and periods act in proportion. `sample.settle` then learns the `sizes`.
    multiplicative: bool = False
    sizes: CommonSizes | None = None
    #: The periods in a cycle or 0, and if some are absent, each period's distance from the first.
    season: int = 0
    grid: Array | None = None
    #: How many of the known factors, at their end, are places in the cycle.
    n_places: int = 0
    #: With several absorbed terms, strata × terms: their levels, numbered on from the regions.
    strata: Array | None = None

    @property
    def by_cell(self) -> bool:
        """Whether each period has its own mix of a cohort's units."""
        return self.masked or self.changing_weights

    @property
    def regrouped(self) -> bool:
        """Whether the cells are grouped for one aggregate, and not as they were for the fit."""
        return self.exits or self.dated or self.window is not None

    def grouped_as(self, other: "Design | None") -> "Design":
        """The same design with another's grouping of the cells, or with the fit's."""
        if other is None:
            return replace(self, exits=False, dated=False, window=None)
        return replace(self, exits=other.exits, dated=other.dated, window=other.window)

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

    def levels(self, block: Block) -> list[int]:
        """The level that a block's units have in each absorbed term, numbered as in `strata`."""
        return [block.region] if self.strata is None else self.strata[block.stratum].tolist()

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

    def spells(self, block: Block) -> dict[tuple[int, int], Array]:
        """For each group that a block adds to, units × periods flags of the cells that count.

        A treated cell belongs to its spell's start, and a placebo to the next start.
        """
        spells = self._every_spell(block)
        if block.never_treated:
            return spells
        if self.dated and block.undated is not None:
            spells = {key: cells & ~block.undated[:, key[:1]] for key, cells in spells.items()}
        if self.window is not None:
            first, last = self.window
            for key, cells in spells.items():
                inside = cells[:, max(key[0] + first, 0) : max(key[0] + last + 1, 0)]
                spells[key] = cells & (inside.sum(axis=1, keepdims=True) > last - first)
        if block.imputed is not None:
            spells = {key: cells & block.imputed for key, cells in spells.items()}
        if block.imputed is None and not self.regrouped:
            return spells
        return {key: cells for key, cells in spells.items() if cells.any()}

    def spell_weights(self, block: Block) -> dict[tuple[int, int], Array]:
        """Like `spells`, with each cell's weight relative to its unit's in place of its flag."""
        return {key: block.weigh_cells(flags) for key, flags in self.spells(block).items()}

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

    def _every_spell(self, block: Block) -> dict[tuple[int, int], Array]:
        seen = block.seen_cells
        if block.status is None:
            return {} if self.exits and not block.never_treated else {block.group: seen}
        on, period = block.status, np.arange(self.n_periods)
        changes = on != np.pad(on, ((0, 0), (1, 0)))[:, :-1]
        latest = np.maximum.accumulate(np.where(changes, period, -1), axis=1)
        if self.exits:
            start = np.where(near(on, self.anticipation, 0), -1, latest)
        else:
            coming = _next_treated(on)
            placebo = ~near(on, 0, self.carryover) & (coming < self.n_periods)
            begun = np.maximum.accumulate(np.where(on, latest, -1), axis=1)
            start = np.where(placebo, coming, np.where(on | self.past_exits, begun, -1))
        start = np.where(seen, start, -1)
        return {(int(g), block.subgroup): start == g for g in np.unique(start) if g >= 0}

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


def near(status: Array, before: int, after: int) -> Array:
    """Flag the treated cells, and so many periods before and after each."""
    running = np.cumsum(np.pad(status, ((0, 0), (after + 1, before))), axis=1)
    return running[:, after + 1 + before :] > running[:, : status.shape[1]]

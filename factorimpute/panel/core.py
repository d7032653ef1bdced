"""The Panel: units in blocks, and the sums that estimators take over them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..exceptions import Unavailable
from ..tools.labels import part
from ..tools.linalg import Array, any_by_row, count_by_column
from .blocks import Block
from .design import Design
from .partitions import Partitions, total
from .scores import Covariance, Scores, concentration, outer_products, share_sums
from .two_way import never_below_either


@dataclass(frozen=True)
class Names:
    """The user's own labels for the parts of a panel."""

    formula: str
    outcome: str
    unit: Any
    periods: pd.Index
    covariates: tuple[str, ...]
    baseline: tuple[str, ...]
    observed_factors: tuple[str, ...]
    cluster: Any
    weights: Any
    #: The levels of the characteristic that has its own period effects, under its name.
    regions: pd.Index | None = None
    #: Whether the data's rows are individuals, and how many directions their slopes may err in.
    individuals: bool = False
    n_slope_errors: int = 0
    exposure: Any = None
    #: Like `regions`, for each further absorbed term, and the names of those among individuals.
    further_terms: tuple[pd.Index, ...] = ()
    individual_terms: tuple[str, ...] = ()
    #: If the unit is a combination of several columns, their names.
    unit_parts: tuple[Any, ...] = ()
    #: The treatment, if it has other values than 0 and 1.
    dose: str | None = None
    #: Under two-way clusters, the grouping with more of them. `cluster` is the one with fewer.
    finer_cluster: Any = None

    @property
    def clusters(self) -> Any:
        """`cluster=` as a call would give it."""
        return self.cluster if self.finer_cluster is None else [self.cluster, self.finer_cluster]

    @property
    def absorbed(self) -> list[pd.Index]:
        """The levels of each characteristic that has its own period effects."""
        return [] if self.regions is None else [self.regions, *self.further_terms]

    @property
    def absorbed_text(self) -> str:
        """Those characteristics as a message names them, such as "state and industry"."""
        return " and ".join(str(levels.name) for levels in self.absorbed)

    @property
    def n_regions(self) -> int:
        """The number of regions. Without absorbed terms, all units share one."""
        return 1 if self.regions is None else len(self.regions)

    def keys(self, units: pd.Index) -> dict[Any, pd.Index]:
        """The columns of the data that give some units."""
        parts = {name: part(units, j) for j, name in enumerate(self.unit_parts)}
        return parts or {self.unit: units}

    def index(self, units: pd.Index, periods: pd.Index | None = None) -> pd.Index:
        """The index that a user sees for some units, or for pairs of a unit and a period."""
        levels = [labels.rename(name) for name, labels in self.keys(units).items()]
        levels += [] if periods is None else [periods]
        return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]

    @property
    def weighted(self) -> bool:
        """Whether the units may differ in weight."""
        return self.individuals or self.weights is not None


class Group(NamedTuple):
    """The size and the weighted means of one cohort."""

    n_units: int
    weight: float
    #: The number of equally weighted units that would be as informative (Kish's formula).
    effective_units: float
    #: A block of one unit that holds the means, under the units' own weights.
    mean: Block
    #: For each period, the weight and the number of the units that count in it.
    cell_weights: Array
    cell_units: Array
    #: For each period, the mean size of those units' cells. `cell_weights` leaves sizes out.
    mean_sizes: Array


@dataclass(frozen=True)
class Panel:
    """A panel, reached only through sums over its blocks.

    The same code therefore runs on data in memory and on a Dask cluster.

    Attributes
    ----------
    design : Design
        The known factors and the treatment timing.
    """

    partitions: Partitions[list[Block]]
    design: Design
    names: Names
    #: Whether this is one of many resamples, whose warnings nobody will read.
    quiet: bool = False
    #: Whether a refit needs no standard errors, so that a first stage may skip what serves them.
    estimates_only: bool = False
    _memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def sum(self, kernel: Callable[[Block], Any]) -> Any:
        """Add a function's values over all blocks.

        The function returns an array, a tuple or dict of arrays, or None to skip the block.
        """
        return self.partitions.sum(partial(_over_blocks, kernel))

    def control_mean(self, rows: Callable[[Block], Array]) -> Array:
        """The weighted mean, over never-treated units, of a function with one row for each unit."""
        summed = self.sum(lambda block: block.total(rows(block)) if block.never_treated else None)
        return summed / self.controls.weight

    def cross_product(
        self, scores: Callable[[Block], Scores | None], size: int, clustered: bool = True
    ) -> Covariance:
        """Σ ss' over units or clusters, for the sums s of their scores."""
        kernel = partial(_over_blocks, partial(outer_products, scores, clustered))
        return self.partitions.sum(kernel, partial(Covariance.assembled, size))

    def covariance(
        self, scores: Callable[[Block], Scores | None], size: int, clustered: bool = True
    ) -> Array:
        """`cross_product` over all groupings, for scores that still lack the units' weights."""
        one_way = [
            panel.cross_product(partial(_weighted, scores), size, clustered).dense()
            for panel in (self, *(self.other_groupings if clustered else ()))
        ]
        return never_below_either(*one_way) if len(one_way) > 1 else one_way[0]

    @property
    def other_groupings(self) -> tuple[Self, ...]:
        """Under two-way clusters, this panel by the finer grouping alone, and by their pairs."""
        if self.names.finer_cluster is None:
            return ()
        return self.remember("groupings", lambda: (self.clustered(_finer), self.clustered(_pairs)))

    def clustered(self, labels: Callable[[Block], Array]) -> Self:
        """This panel with one-way clusters."""
        return self.map(
            lambda block: [replace(block, clusters=labels(block), finer_clusters=None)],
            names=replace(self.names, finer_cluster=None),
        ).held()

    def concentration(self, shares: Callable[[Block], Scores | None], size: int) -> Array:
        """One over the effective number of clusters, for each entry that units have shares of."""
        kernel = partial(_over_blocks, partial(share_sums, size, shares))
        return self.partitions.sum(kernel, partial(concentration, size))

    @property
    def has_treated_cells(self) -> bool:
        """Whether any unit is seen while treated."""
        return any(group.cell_units[group.mean.cohort :].any() for group in self.treated)

    @cached_property
    def switches_off(self) -> bool:
        """Whether any unit's treatment ends."""
        return bool(self.sum(lambda block: int(block.status is not None)))

    def require_in_memory(self, what: str) -> None:
        """Refuse an operation that would bring every unit from Dask's workers to the client."""
        if not self.partitions.in_memory:
            raise Unavailable(
                f"{what} needs all units in one process, so it is not available for Dask input. "
                "Fit data.compute(), or a sample of units, to use it."
            )

    def require_one_way(self, what: str) -> None:
        """Refuse an operation that needs one partition of the units, under two-way clusters."""
        if self.names.finer_cluster is not None:
            raise Unavailable(
                f"{what} takes one grouping of clusters, and would miss the shocks by "
                f"{self.names.finer_cluster!r}. The default standard errors allow for both. If "
                f"those shocks do not matter, fit with {self.names.cluster!r} alone."
            )

    def remember(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Compute a sum once, however many steps of a fit need it."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def detached(self) -> Self:
        """This panel without its remembered sums, for one of those sums to hold.

        A reference cycle would keep the blocks in memory until the next full collection.
        """
        twin = replace(self)
        vars(twin).update({name: v for name, v in vars(self).items() if name != "_memo"})
        return twin

    def map(self, change: Callable[[Block], list[Block]], **changes: Any) -> Self:
        """A panel in which each block is replaced by any number of others."""
        partitions = self.partitions.map(lambda blocks: [new for b in blocks for new in change(b)])
        return replace(self, partitions=partitions, **changes)

    def until(self, end: int) -> Self:
        """The first `end` periods, in which every unit counts as never treated."""
        return self.map(
            lambda block: [replace(block.until(end), cohort=end, status=None)],
            design=replace(self.design, known=self.design.known[:end]),
            names=replace(self.names, periods=self.names.periods[:end]),
        )

    def held(self) -> Self:
        """This panel, with its blocks kept for the passes to come."""
        if self.partitions.in_memory:
            return self
        return replace(self, partitions=self.partitions.keep())

    def blocks(self) -> list[Block]:
        """Every block, brought into this process."""
        return self.sum(lambda block: [block]) or []

    def holding(self, blocks: list[Block]) -> Self:
        """A panel of other blocks, with the same design and names."""
        return replace(self, partitions=Partitions([blocks]))

    def keep(self, flags: Callable[[Block], Array]) -> Self:
        """The flagged units. If that is all of them, this very panel."""
        if not self.sum(lambda block: np.count_nonzero(~flags(block))):
            return self
        return self.map(lambda block: block.keep(flags(block))).recounted()

    def recounted(self) -> Self:
        """This panel with the cohorts that its blocks now hold."""
        cohorts = tuple(group.mean.cohort for group in self.treated)
        return replace(self, design=replace(self.design, cohorts=cohorts)).with_groups(self.groups)

    def with_groups(self, groups: dict[int, Group]) -> Self:
        """This panel, for a caller that has its `groups` already."""
        vars(self)["groups"] = groups
        return self

    @cached_property
    def groups(self) -> dict[int, Group]:
        """Every cohort in order. The never-treated come last."""
        groups = {}
        totals = self.sum(partial(_cell_totals, self.design) if self.design.by_cell else _totals)
        for key, (n_units, weight, squares, series, baseline, *cells) in sorted(
            (totals or {}).items()
        ):
            seen, weights, units, *sized = cells or [
                np.full(self.design.n_periods, size) for size in (weight, weight, n_units)
            ]
            sizes = np.ones(len(weights))
            np.divide(sized[0] if sized else weights, weights, out=sizes, where=weights > 0)
            outcome, *covariates = series[:, None] / np.where(seen > 0, seen, 1)
            mean = Block(key, outcome, tuple(covariates), baseline[None] / weight, _ONE)
            groups[key] = Group(n_units, weight, weight**2 / squares, mean, weights, units, sizes)
        return groups

    @property
    def treated(self) -> list[Group]:
        """The treated groups, in order."""
        return [group for group in self.groups.values() if not group.mean.never_treated]

    @property
    def controls(self) -> Group:
        """The never-treated group. If every unit is treated at some time, the largest group."""
        never = self.groups.get(self.design.n_periods)
        return never or max(self.groups.values(), key=lambda group: group.weight)

    @property
    def n_never_treated(self) -> int:
        """The number of never-treated units."""
        return self.controls.n_units if self.controls.mean.never_treated else 0

    @cached_property
    def n_units(self) -> int:
        """The number of units."""
        if self.design.masked:  # A unit with several spells is in several groups.
            return self.sum(len)
        return sum(group.n_units for group in self.groups.values())

    @cached_property
    def n_cells(self) -> int:
        """The number of unit-period observations."""
        if not self.design.masked:
            return self.n_units * self.design.n_periods
        return self.sum(lambda b: b.outcome.size if b.seen is None else int(b.seen.sum()))

    @cached_property
    def cell_sizes(self) -> Array:
        """The number of individuals in each cell of repeated cross-sections."""
        sizes = np.concatenate(
            self.sum(lambda block: [block.where_seen(np.asarray(block.n_rows)).ravel()])
        )
        return sizes[sizes > 0].astype(int)

    @property
    def n_rows(self) -> int:
        """The number of the data's rows that are used."""
        return int(self.cell_sizes.sum()) if self.names.individuals else self.n_cells

    @cached_property
    def n_clusters(self) -> tuple[int, int]:
        """The number of clusters in all, and the number with never-treated units."""
        if self.names.cluster is None:
            return self.n_units, self.n_never_treated
        return self.partitions.sum(_cluster_labels, lambda labels: tuple(map(len, labels)))


_ONE = pd.RangeIndex(1)


def _finer(block: Block) -> Array:
    return np.asarray(block.finer_clusters)


def _pairs(block: Block) -> Array:
    return pd.MultiIndex.from_arrays([block.clusters, block.finer_clusters]).to_numpy()


def _over_blocks(kernel: Callable[[Block], Any], blocks: list[Block]) -> Any:
    return total(map(kernel, blocks))


def _weighted(scores: Callable[[Block], Scores | None], block: Block) -> Scores | None:
    own = scores(block)
    return None if own is None else Scores(own.columns, block.weigh(own.rows))


def _totals(block: Block) -> dict[int, tuple[Any, ...]]:
    weights = block.weights
    sizes = (len(block),) * 2 if weights is None else (weights.sum(), weights @ weights)
    series = np.array([block.total(values) for values in block.series])
    return {block.cohort: (len(block), *map(float, sizes), series, block.total(block.baseline))}


def _cell_totals(design: Design, block: Block) -> dict[int, tuple[Any, ...]]:
    by_group = {}
    for key, counted in design.spells(block).items():
        inside = any_by_row(counted)
        weights = block.weigh(inside)[:, 0]
        series = np.array([block.total(values * counted) for values in block.series])
        sizes = int(inside.sum()), weights.sum(), weights @ weights
        seen = block.total(1.0 * counted)
        sized = np.asfortranarray(block.weigh_cells(counted), dtype=float)
        cells = block.total(block.over_size(sized)), count_by_column(counted), block.total(sized)
        by_group[key] = *sizes, series, weights @ block.baseline, seen, *cells
    return by_group


def _cluster_labels(blocks: list[Block]) -> tuple[set[Any], set[Any]]:
    everyone: set[Any] = set()
    controls: set[Any] = set()
    for block in blocks:
        labels = pd.unique(block.clusters).tolist()
        everyone.update(labels)
        controls.update(labels if block.never_treated else ())
    return everyone, controls

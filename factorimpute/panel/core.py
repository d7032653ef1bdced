"""The Panel: complete units in blocks, and the sums that estimators take over them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..tools.linalg import Array
from .blocks import Block
from .design import Design
from .partitions import Partitions, total
from .scores import Scores, assemble_covariance, partial_covariance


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


class Group(NamedTuple):
    """The size and the weighted means of one cohort, or of one subgroup of it."""

    n_units: int
    weight: float
    #: The number of equally weighted units that would be as informative (Kish's formula).
    effective_units: float
    #: A block of one unit that holds the means.
    mean: Block


@dataclass(frozen=True)
class Panel:
    """A balanced panel, reached only through sums over its blocks.

    The same code therefore runs on data in memory and on a Dask cluster.

    Attributes
    ----------
    design : Design
        The known factors and the treatment timing.
    """

    partitions: Partitions[list[Block]]
    design: Design
    names: Names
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

    def covariance(
        self, scores: Callable[[Block], Scores | None], size: int, clustered: bool = True
    ) -> Array:
        """The covariance of the weighted sum of mean-zero scores, over units or clusters."""
        kernel = partial(_over_blocks, partial(partial_covariance, scores, clustered))
        return self.partitions.sum(kernel, partial(assemble_covariance, size))

    def require_in_memory(self, what: str) -> None:
        """Refuse an operation that would bring every unit from Dask's workers to the client."""
        if not self.partitions.in_memory:
            raise InputError(
                f"{what} needs all units in one process, so it is not available for Dask input. "
                "Fit data.compute(), or a sample of units, to use it."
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

    @cached_property
    def groups(self) -> dict[tuple[int, int], Group]:
        """Every (cohort, subgroup) in order. The never-treated come last."""
        groups = {}
        for key, (n_units, weight, squares, series, baseline) in sorted(self.sum(_totals).items()):
            outcome, *covariates = series[:, None] / weight
            mean = Block(
                key[0], outcome, tuple(covariates), baseline[None] / weight, _ONE, subgroup=key[1]
            )
            groups[key] = Group(n_units, weight, weight**2 / squares, mean)
        return groups

    @property
    def treated(self) -> list[Group]:
        """The treated groups, in order."""
        return [group for group in self.groups.values() if not group.mean.never_treated]

    @property
    def controls(self) -> Group:
        """The never-treated group."""
        return self.groups[self.design.n_periods, 0]

    @property
    def n_units(self) -> int:
        """The number of units."""
        return sum(group.n_units for group in self.groups.values())

    @cached_property
    def n_clusters(self) -> tuple[int, int]:
        """The number of clusters in all, and the number with never-treated units."""
        if self.names.cluster is None:
            return self.n_units, self.controls.n_units
        return self.partitions.sum(_cluster_labels, lambda found: tuple(map(len, found)))


_ONE = pd.RangeIndex(1)


def _over_blocks(kernel: Callable[[Block], Any], blocks: list[Block]) -> Any:
    return total(map(kernel, blocks))


def _totals(block: Block) -> dict[tuple[int, int], tuple[Any, ...]]:
    weights = block.weights
    sizes = (len(block),) * 2 if weights is None else (weights.sum(), weights @ weights)
    series = np.array([block.total(values) for values in block.series])
    return {block.group: (len(block), *map(float, sizes), series, block.total(block.baseline))}


def _cluster_labels(blocks: list[Block]) -> tuple[set[Any], set[Any]]:
    everyone: set[Any] = set()
    controls: set[Any] = set()
    for block in blocks:
        labels = pd.unique(block.clusters).tolist()
        everyone.update(labels)
        controls.update(labels if block.never_treated else ())
    return everyone, controls

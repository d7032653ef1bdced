"""Blocks: the arrays of some units of one cohort, on which every kernel runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..tools.linalg import Array, Labels, side_by_side

#: The optional fields whose first two axes are units and periods.
_BY_CELL = (
    "seen",
    "status",
    "undated",
    "dose",
    "relative_weights",
    "n_rows",
    "adjustment",
    "adjustment_noise",
    "exposure",
    "size",
)
#: The fields that may have an entry for each unit, besides the outcome and the variables.
_BY_UNIT = ("units", "weights", "clusters", "finer_clusters", "region", "combination", *_BY_CELL)
#: Small regions share a block while its units × regions × periods² are below this. Beyond it, the
#: zeros in the units' moments for each other's period effects cost more than further blocks would.
_SHARED_ENTRIES = 2**20


@dataclass(frozen=True)
class Block:
    """Units that share a cohort. A first stage sees the data only as blocks.

    Attributes
    ----------
    cohort : int
        The position of the first treated period, counted from 0. For never-treated units it is
        the number of periods.
    outcome : ndarray
        Units × periods.
    covariates : tuple of ndarray
        One units × periods array for each time-varying covariate.
    baseline : ndarray
        Units × baseline variables, the terms after ``|``.
    """

    cohort: int
    outcome: Array
    covariates: tuple[Array, ...]
    baseline: Array
    units: pd.Index
    weights: Array | None = None
    clusters: Array | None = None
    #: Under two-way clusters, the grouping that has more of them.
    finer_clusters: Array | None = None
    #: Units × periods flags of the cells that have values; the rest hold 0. None flags them all.
    seen: Array | None = None
    #: Units × periods flags of treatment, if it switches off. `cohort` is then the first start.
    status: Array | None = None
    #: Units × periods flags of the starts of treatment that follow a gap, and so may be too late.
    undated: Array | None = None
    #: Units × periods: the amount of treatment. None stands for 1 in every treated cell.
    dose: Array | None = None
    #: The level of the characteristic that has its own period effects: one for all the units, or
    #: one for each. So `values[region]` broadcasts against the block's rows either way.
    region: Labels = 0
    #: Likewise, if there are several such characteristics, the combination of their levels.
    combination: Labels | None = None
    #: The regions that share this block and the other cohorts', whether or not it has their units.
    regions: range = range(1)
    #: Units × periods: each cell's weight over its unit's, if weights change over time. `weights`
    #: is then the unit's mean weight.
    relative_weights: Array | None = None
    #: Units × periods: the number of individuals in each cell of repeated cross-sections.
    n_rows: Array | None = None
    #: Units × periods: what was taken out of `outcome`, for a cell's mix of individuals or with a
    #: `size`. For the first, units × periods × directions: errors of one standard deviation in it.
    adjustment: Array | None = None
    adjustment_noise: Array | None = None
    #: Under multiplicative effects, units × periods: the known part of each cell's size, and the
    #: whole size. `outcome` has been divided by that, and the weights multiplied.
    exposure: Array | None = None
    size: Array | None = None

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """What passes over the data would otherwise work out again and again."""
        return {}

    @cached_property
    def _remembered(self) -> WeakKeyDictionary[Any, dict[str, Any]]:
        return WeakKeyDictionary()

    def remember(self, name: str, owner: Any, compute: Callable[[], Any]) -> Any:
        """A value that depends on some `owner`, such as a fit, and is kept as long as that is."""
        held = self._remembered.setdefault(owner, {})
        if name not in held:
            held[name] = compute()
        return held[name]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_remembered"}

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def never_treated(self) -> bool:
        """Whether these units are controls."""
        return self.cohort == self.outcome.shape[1]

    @property
    def stratum(self) -> Labels:
        """Units with the same number have the same period effects."""
        return self.region if self.combination is None else self.combination

    @property
    def series(self) -> tuple[Array, ...]:
        """The outcome, then the covariates."""
        return self.outcome, *self.covariates

    @property
    def observed(self) -> Array:
        """The outcome before any adjustment."""
        return self.outcome if self.adjustment is None else self.outcome + self.adjustment

    @property
    def seen_cells(self) -> Array:
        """Units × periods flags: `seen`, or all the cells of a block without gaps."""
        return np.broadcast_to(True, self.outcome.shape) if self.seen is None else self.seen

    def total(self, rows: Array) -> Array:
        """The weighted sum of an array with one row for each unit."""
        return rows.sum(axis=0) if self.weights is None else self.weights @ rows

    def weigh(self, rows: Array) -> Array:
        """Multiply each unit's row by its weight."""
        return rows if self.weights is None else rows * self.weights[:, None]

    def weigh_cells(self, values: Array) -> Array:
        """Multiply units × periods values by `relative_weights`, but not by the units' own."""
        return values if self.relative_weights is None else values * self.relative_weights

    def cell_weights(self, flags: Array) -> Array:
        """Units × periods: the weight that the user gave each flagged cell, and 0 elsewhere."""
        weights = np.zeros(self.outcome.shape, order="F")
        weights += flags
        return self.weigh(self.over_size(self.weigh_cells(weights)))

    def in_levels(self, values: Array) -> Array:
        """Units × periods values times `size`, which takes them to the outcome's units."""
        return values if self.size is None else values * self.size

    def over_size(self, values: Array) -> Array:
        """The inverse of `in_levels`. It also takes a cell's weight back to the user's own."""
        return values if self.size is None else values / self.size

    def size_ratio(self, other: "Block") -> Array | float:
        """Units × periods: the sizes in a refit's view of these units, over their sizes here."""
        if self.size is None or other.size is None:
            return 1.0
        return other.size / self.size[:, : other.size.shape[1]]

    def where_seen(self, values: Array) -> Array:
        """Units × periods values, with NaN in the cells that are not seen."""
        return values if self.seen is None else np.where(self.seen, values, np.nan)

    def gram(self, parts: list[Array]) -> Array:
        """The weighted sum of the outer products of each unit's rows, joined side by side."""
        rows = side_by_side(parts)
        return self.weigh(rows).T @ rows

    def take(self, rows: Array, **changes: Any) -> Self:
        """Some of the units, with repeats if `rows` has them."""
        taken = {name: v[rows] for name in _BY_UNIT if np.ndim(v := getattr(self, name))}
        return replace(
            self,
            outcome=take_rows(self.outcome, rows),
            covariates=tuple(take_rows(covariate, rows) for covariate in self.covariates),
            baseline=take_rows(self.baseline, rows),
            **taken | changes,
        )

    def raised(self, rise: Array, series: int = 0) -> Self:
        """With a rise in the outcome, or in a later one of `series`. Its cells stay the same."""
        outcome, *covariates = (x + rise if j == series else x for j, x in enumerate(self.series))
        moved = replace(self, outcome=outcome, covariates=tuple(covariates))
        moved.memo.update(self.memo)
        return moved

    def until(self, end: int) -> Self:
        """The first `end` periods. Units that are first treated later become controls."""
        cut = {name: v[:, :end] for name in _BY_CELL if (v := getattr(self, name)) is not None}
        outcome, *covariates = (values[:, :end] for values in self.series)
        cut |= {"status": None} if self.cohort >= end else {}
        cohort = min(self.cohort, end)
        return replace(self, cohort=cohort, outcome=outcome, covariates=tuple(covariates), **cut)

    def keep(self, flags: Array) -> list[Self]:
        """The flagged units as a list of one block, or an empty list if there are none."""
        return [self] if flags.all() else [self.take(np.flatnonzero(flags))] if flags.any() else []

    @property
    def cluster_labels(self) -> Array:
        """Each unit's cluster, which is the unit itself if the fit has none."""
        return np.asarray(self.units) if self.clusters is None else self.clusters


def take_rows(values: Array, rows: Array) -> Array:
    """Copy rows into column-major order, where sums and products over units run fastest."""
    return np.asfortranarray(
        values.take(rows, axis=0) if values.flags.c_contiguous else values[rows]
    )


class RegionSets(NamedTuple):
    """Which regions share their blocks: each `size` consecutive ones.

    A pass costs much the same for any small block, so regions with few units are taken together.
    """

    #: Each unit's level of the first absorbed term, and with several terms its stratum.
    region: Array
    combination: Array | None
    n_regions: int
    size: int

    @classmethod
    def of(cls, strata: Array | None, codes: Array, n_cohorts: int, n_periods: int) -> Self:
        """`codes` holds each unit's row of the strata × terms levels, or else its region."""
        region = codes if strata is None else strata[codes, 0]
        combination = codes if strata is not None and strata.shape[1] > 1 else None
        n_regions = int(region.max()) + 1
        entries = len(codes) / (n_cohorts * n_regions) * n_periods**2
        return cls(region, combination, n_regions, max(int(np.sqrt(_SHARED_ENTRIES / entries)), 1))

    @property
    def numbers(self) -> Array:
        """Each unit's set."""
        return self.region // self.size

    def fields(self, rows: Array) -> dict[str, Any]:
        """Those of a block of some units of one set."""
        first = int(self.region[rows[0]]) // self.size * self.size
        fields: dict[str, Any] = {"regions": range(first, min(first + self.size, self.n_regions))}
        for name, labels in (("region", self.region), ("combination", self.combination)):
            if labels is not None:
                fields[name] = labels[rows] if np.ptp(labels[rows]) else int(labels[rows[0]])
        return fields


def block_size(n_periods: int, n_variables: int, n_lacking: int | None = None) -> int:
    """Units in a block: few enough that a block's moments stay in the processor's cache.

    If each unit has an operator of its own, `n_lacking` is the most cells that one lacks. The
    operator then holds that many paths, and a block costs periods³ however few its units.
    """
    if n_lacking is None:
        return max(256, 2**19 // (n_periods * (n_variables + 1)))
    n_paths = max(n_lacking, n_periods // 32, 1)  # More cells may go when the sample is settled.
    return max(8, 2**21 // n_periods**2, min(2**22 // (n_periods * n_paths), 256))

"""The treated units' cells in a table of groups × periods, with their mean effects.

A *group* holds the spells of treatment that start in one period, among the units of one subgroup.
Most estimates are averages of this table's entries.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from threading import Lock
from typing import Any, Self

import numpy as np

from ..imputation.effects import Imputation
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design, by_start, latest_change, near
from ..panel.scores import Scores, join
from ..reading.columns.cells import plain_index
from ..tools.linalg import Array, any_by_row, count_by_column, distinct_part, side_by_side

#: From this many effective clusters on, a side shows its own noise, and the sandwich stands.
FEW_CLUSTERS = 30
#: pandas builds an index's hash table on first use, in a way that threads cannot share.
_LOOKING_UP = Lock()


class ByUnit:
    """From a block to a whole number for each of its units, or -1 for those that have none."""

    def __init__(self, units: Any, numbers: Array) -> None:
        self._units, self._numbers = plain_index(units), np.append(numbers, -1)

    def __call__(self, block: Block) -> Array:
        """An entry for each unit."""
        return block.remember("by unit", self, partial(self._looked_up, block))

    def _looked_up(self, block: Block) -> Array:
        with _LOOKING_UP:
            return self._numbers[self._units.get_indexer(block.units)]


@dataclass(frozen=True)
class Grouping:
    """Which group each cell counts in. By default, its spell's start, as `Design.spells` has it."""

    #: From a block to each unit's subgroup, or -1 to leave it out.
    subgroups: Callable[[Block], Array] | None = None
    #: Whether cells are grouped by the end of the spell before them, and not by a spell's start.
    exits: bool = False
    #: Whether the cells after a spell that are no later spell's placebos stay in its group.
    past_exits: bool = False
    #: Whether only the spells whose start no gap hides count.
    dated: bool = False
    #: If given, only the spells that are seen at all these event times count.
    window: tuple[int, int] | None = None
    #: Gives a last series for the table, such as the `outcomes` or the `doses`.
    beside: Callable[[Block], Array] | None = None

    def split(self, panel: Panel) -> Panel:
        """The panel with one subgroup in each treated block, as the other methods need it."""
        return panel if self.subgroups is None else panel.map(self._split).held()

    def _split(self, block: Block) -> list[Block]:
        if block.never_treated or self.subgroups is None:
            return [block]
        codes = self.subgroups(block)
        return [part for code in np.unique(codes) for part in block.keep(codes == code)]

    def spells(self, imputation: Imputation, block: Block) -> dict[tuple[int, int], Array]:
        """For each (start, subgroup) that a block adds to, units × periods flags of its cells."""
        if block.never_treated:
            return {}
        subgroup = 0 if self.subgroups is None else int(self.subgroups(block)[0])
        spells = {}
        for start, cells in self._by_start(imputation.design, block).items():
            if self.dated and block.undated is not None:
                cells = cells & ~block.undated[:, [start]]
            if self.window is not None:
                first, last = self.window
                event = imputation.design.event_time(np.arange(cells.shape[1]), start)
                inside = cells[:, (event >= first) & (event <= last)]
                cells = cells & (inside.sum(axis=1, keepdims=True) > last - first)
            if imputation.leads is not None:
                cells = cells & imputation.imputed(block)
            if subgroup >= 0 and cells.any():
                spells[start, subgroup] = np.broadcast_to(cells, block.outcome.shape)
        return spells

    def _by_start(self, design: Design, block: Block) -> dict[int, Array]:
        if (on := block.status) is None:
            return {} if self.exits else {block.cohort: distinct_part(block.seen_cells)}
        if self.exits:
            starts = np.where(near(on, design.anticipation, 0), -1, latest_change(on))
        else:
            starts = design.spell_starts(block)
        if self.past_exits:
            begun = np.maximum.accumulate(np.where(on, latest_change(on), -1), axis=1)
            starts = np.where(starts < 0, begun, starts)
        return by_start(np.where(block.seen_cells, starts, -1))

    def values(self, imputation: Imputation, block: Block) -> Array:
        """Units × (series × periods): what the table averages."""
        effects = imputation.effects(block)
        return effects if self.beside is None else side_by_side([effects, self.beside(block)])


def outcomes(block: Block) -> Array:
    """Units × periods: the observed outcomes, in levels."""
    return block.in_levels(block.observed)


def doses(block: Block) -> Array:
    """Units × periods: a treated cell's dose. Any other cell has the mean of its unit's doses."""
    if block.dose is None:
        return np.ones(block.outcome.shape)
    on = block.dose > 0
    means = block.dose.sum(axis=1, keepdims=True) / np.maximum(on.sum(axis=1, keepdims=True), 1)
    return np.where(on, block.dose, means)


@dataclass(frozen=True, eq=False)
class Cells:
    """The table. It holds no data, so it can be sent to Dask's workers."""

    imputation: Imputation
    grouping: Grouping
    #: For each group: its start, its subgroup, and its units' number and total weight.
    cohorts: Array
    subgroups: Array
    n_units: Array
    weights: Array
    #: Groups × periods: the number of the units that count in each cell, and their weight.
    cell_units: Array
    cell_weights: Array
    #: Groups × series × periods. Series 0 is the effect on the outcome. Under CCE those on the
    #: covariates follow.
    means: Array

    @classmethod
    def of(cls, panel: Panel, imputation: Imputation, grouping: Grouping | None = None) -> Self:
        """One pass over a panel that the grouping has `split`."""
        grouping, n_periods = grouping or Grouping(), panel.design.n_periods
        by_group = panel.sum(partial(_sums, imputation, grouping)) or {}
        keys = sorted(by_group)
        cohorts, subgroups = np.array(keys, dtype=int).reshape(-1, 2).T
        n_units, weights, cell_units, cell_weights, sums = (
            np.array([by_group[key][j] for key in keys]) for j in range(5)
        )
        shape = len(keys), n_periods
        cell_units, cell_weights = cell_units.reshape(shape), cell_weights.reshape(shape)
        n_series = imputation.n_series + (grouping.beside is not None)
        sums = sums.reshape(len(keys), n_series, n_periods)
        means = sums / np.where(cell_weights > 0, cell_weights, 1)[:, None]
        table = cohorts, subgroups, n_units, weights, cell_units, cell_weights, means
        return cls(imputation, grouping, *table)

    @cached_property
    def position(self) -> dict[tuple[int, int], int]:
        """Each (start, subgroup)'s place among the groups."""
        keys = zip(self.cohorts.tolist(), self.subgroups.tolist(), strict=True)
        return {key: g for g, key in enumerate(keys)}

    def spells(self, block: Block) -> dict[int, Array]:
        """By group: units × periods flags of a block's cells that count in it."""
        spells = self.grouping.spells(self.imputation, block)
        return {self.position[key]: flags for key, flags in spells.items()}

    @cached_property
    def event_time(self) -> Array:
        """Groups × periods, on the calendar."""
        periods = np.arange(self.means.shape[2])
        return self.imputation.design.event_time(periods, self.cohorts[:, None])

    @cached_property
    def since_start(self) -> Array:
        """Like `event_time`, in the sample's own periods, by which cells are held out of a fit."""
        return np.arange(self.means.shape[2]) - self.cohorts[:, None]

    @property
    def treated(self) -> Array:
        """Groups × periods flags of the cells that some unit has from its start on."""
        return (self.event_time >= 0) & (self.cell_weights > 0)

    @property
    def origins(self) -> Array:
        """Groups × periods: the number of the origin that each cell is imputed from."""
        return self.imputation.numbers(-self.since_start - self.imputation.design.anticipation)

    @property
    def n_entries(self) -> int:
        """Each group has its means and then its log weights, and the first stage follows those."""
        return self.means.size + self.cell_weights.size

    def entries(self, series: int) -> Array:
        """Groups × periods: the positions of a series' means, or with -1 of the log weights."""
        n_groups, _, n_periods = self.means.shape
        return np.arange(self.n_entries).reshape(n_groups, -1, n_periods)[:, series]

    def mean_of(self, panel: Panel, values: Callable[[Block], Array]) -> Array:
        """Groups × periods: the mean of any units × periods `values`, or 0 without a cell."""

        def sums(block: Block) -> dict[int, Array]:
            spells = self.spells(block)
            own = values(block) if spells else 0.0
            return {g: (block.cell_weights(flags) * own).sum(axis=0) for g, flags in spells.items()}

        means = np.zeros(self.cell_weights.shape)
        for g, total in panel.sum(sums).items():
            means[g] = total / np.where(self.cell_weights[g] > 0, self.cell_weights[g], 1)
        return means


def _sums(imputation: Imputation, grouping: Grouping, block: Block) -> dict[Any, tuple]:
    by_group = {}
    for key, flags in grouping.spells(imputation, block).items():
        inside, weights = any_by_row(flags), block.cell_weights(flags)
        series = np.hsplit(values := grouping.values(imputation, block), values.size // flags.size)
        by_group[key] = (
            int(inside.sum()),
            float(block.total(inside)[0]),
            count_by_column(flags),
            weights.sum(axis=0),
            np.array([np.einsum("it,it->t", weights, own) for own in series]),
        )
    return by_group


@dataclass(frozen=True)
class Support:
    """How concentrated the weight is in few clusters. For C equal clusters each entry is 1/C."""

    #: For each group, and for groups × periods.
    treated: Array
    cells: Array
    controls: float
    n_clusters: int

    @classmethod
    def of(cls, panel: Panel, cells: Cells) -> Self:
        """One pass."""
        n_groups, shape = len(cells.cohorts), cells.cell_weights.shape
        every = panel.concentration(partial(_shares, cells), 1 + n_groups + cells.cell_weights.size)
        treated, by_cell = np.split(every[1:], [n_groups])
        return cls(treated, by_cell.reshape(shape), float(every[0]), panel.n_clusters[0])

    def alone(self, treated: Array) -> Array:
        """Flag estimates whose treated or control side is one cluster, which shows no variance."""
        return is_one_cluster(np.maximum(treated, self.controls))

    def factor(self, treated: Array) -> Array:
        """(s₁ + s₀) / (s₁(1 - s₁) + s₀(1 - s₀)), or NaN if a side is a lone cluster.

        `treated` holds each estimate's s₁, and `controls` is s₀. Each is one over an effective
        number of clusters. With C clusters on both sides, this is C / (C - 1).
        """
        retained = treated * (1 - treated) + self.controls * (1 - self.controls)
        return (treated + self.controls) / np.where(self.alone(treated), np.nan, retained)

    def df(self, treated: Array) -> Array:
        """(s₁ + s₀)² / (s₁³/(1 - s₁) + s₀³/(1 - s₀)), but no more than the clusters less one.

        These are Welch's, for a difference of means with equally noisy clusters.
        """
        noise = sum(side**3 / np.maximum(1 - side, 1e-12) for side in (treated, self.controls))
        return np.clip((treated + self.controls) ** 2 / noise, 1, max(self.n_clusters - 1, 1))


def _shares(cells: Cells, block: Block) -> Scores | None:
    """Each unit's weight among the controls, in each group, and in each cell.

    A unit counts as a control by its untreated cells once others are treated. Under multiplicative
    effects an average counts the cells, but their sizes set its noise.
    """
    design, n_groups, parts = cells.imputation.design, len(cells.cohorts), []
    if design.informs(block):
        later = distinct_part(design.untreated(block))[:, design.cohorts[0] :]
        as_control = later.sum(axis=1, keepdims=True) * np.ones((len(block), 1))
        parts.append(Scores(np.arange(1), block.weigh(as_control)))
    for g, flags in cells.spells(block).items():
        parts.append(Scores(np.array([1 + g]), block.weigh(any_by_row(flags))))
        periods = np.flatnonzero(distinct_part(flags).any(axis=0))
        sized = block.in_levels(block.cell_weights(flags))[:, periods]
        parts.append(Scores(1 + n_groups + g * design.n_periods + periods, sized))
    return join(parts)


def is_one_cluster(concentration: Array | float) -> Array:
    """Flag the concentrations at which all the weight lies in a single cluster."""
    return np.greater(concentration, 1 - 1e-9)


def is_few(concentration: Array) -> Array:
    """Flag the concentrations at which the clusters are too few to show all their noise."""
    return concentration > 1 / FEW_CLUSTERS + 1e-9

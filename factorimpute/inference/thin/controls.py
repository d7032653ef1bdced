"""How many controls stand behind each period, region and estimate."""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...factors.masked.control_sample import informing
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.partitions import total
from ...panel.scores import ClusterSums
from ...tools.linalg import Array, count_by_column, distinct_part, rows_by, totals_by
from ..cells import Cells


class Controls(NamedTuple):
    """The untreated cells that inform the first stage."""

    #: Regions × periods: their number.
    n_units: Array
    #: The sum of the clusters' squared shares: one over their effective number, or 0 without any.
    #: Here the levels of any further absorbed terms follow the regions.
    concentration: Array

    @classmethod
    def of(cls, panel: Panel) -> "Controls":
        """One pass, which the panel remembers."""
        return panel.remember("controls by period", partial(cls._of, panel))

    @classmethod
    def _of(cls, panel: Panel) -> "Controls":
        design, n_regions = panel.design, panel.names.n_regions
        if not design.masked and panel.names.cluster is None:
            ones = np.ones((1, design.n_periods))
            return cls(ones * panel.n_never_treated, ones / panel.controls.effective_units)
        sums, clusters = panel.sum(partial(_sums, design))
        n_levels = n_regions + sum(map(len, panel.names.further_terms))
        n_units, concentration = np.zeros((2, n_levels, design.n_periods))
        # A region inside one cluster shares that cluster's shocks with its treated units. The
        # sandwich then sees its controls' noise, from the differences between the clusters.
        nested = [r for r in sums if n_regions > 1 and len(clusters.get(r, ())) == 1]
        everywhere = _concentration(
            *(total(sums[r][j] for r in sums if r < n_regions) for j in (1, 2))
        )
        for region, (count, *weights) in sums.items():
            n_units[region] = count
            own = everywhere * (count > 0) if region in nested else _concentration(*weights)
            concentration[region] = own
        return cls(n_units[:n_regions], concentration)


def cells_used(panel: Panel, cells: Cells) -> dict[tuple[int, int], Array]:
    """By group and level of an absorbed term, two rows of counts by period.

    They count the cells that are in the group, and those that its units are fitted on.
    """
    design = panel.design

    def counts(block: Block) -> dict[tuple[int, int], Array]:
        used: dict[tuple[int, int], Array] = {}
        for g, flags in cells.spells(block).items():
            own, untreated = flags, design.untreated(block)
            if not np.ndim(block.stratum):
                own, untreated = distinct_part(own), distinct_part(untreated)
            fitted_on = untreated & own.any(axis=1, keepdims=True)
            both = np.stack(np.broadcast_arrays(1.0 * own, fitted_on), axis=1)
            for levels in design.levels(block):
                used |= {(g, level): sums for level, sums in totals_by(levels, both).items()}
        return used

    return panel.sum(counts)


def behind(panel: Panel, cells: Cells) -> Array:
    """Groups × periods: the highest concentration of the controls that each cell rests on.

    Those are the controls in its own period, and in the periods that its units are fitted on.
    """
    concentration, highest = Controls.of(panel).concentration, np.zeros(cells.cell_weights.shape)
    for (g, level), counts in cells_used(panel, cells).items():
        own, fitted_on = (counts > 0) * concentration[level]
        highest[g] = np.maximum(highest[g], np.maximum(own, fitted_on.max()))
    return highest


def _concentration(weight: Array, squares: Array | ClusterSums) -> Array:
    if isinstance(squares, ClusterSums):
        squares = (squares.merge().pieces[0][1] ** 2).sum(axis=0)
    return squares / np.where(weight > 0, weight, 1) ** 2


def _sums(design: Design, block: Block) -> tuple[dict[int, tuple], dict]:
    """By region: its controls, and up to two of its clusters."""
    levels = [*chain.from_iterable(map(rows_by, design.levels(block)))]
    clusters = {}
    if block.clusters is not None:
        clusters = {level: set(pd.unique(block.clusters[at])[:2]) for level, at in levels}
    if not design.informs(block):
        return {}, clusters
    informs, sums = informing(design, block), {}
    weights = block.weigh(np.asfortranarray(informs, dtype=float))
    for level, at in levels:
        squares = (
            (weights[at] ** 2).sum(axis=0)
            if block.clusters is None
            else ClusterSums([(block.clusters[at], weights[at])]).merge()
        )
        sums[level] = count_by_column(informs[at]), weights[at].sum(axis=0), squares
    return sums, clusters

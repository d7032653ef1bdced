"""How many controls stand behind each period, region and estimate."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...factors.masked.control_sample import informing
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.partitions import total
from ...panel.scores import ClusterSums
from ...tools.linalg import Array, count_by_column, distinct_part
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
            own = distinct_part(flags)
            fitted_on = distinct_part(design.untreated(block)) & own.any(axis=1, keepdims=True)
            both = np.array([own.sum(axis=0), fitted_on.sum(axis=0)])
            used |= {(g, level): both for level in design.levels(block)}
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
    levels = design.levels(block)
    clusters = {}
    if block.clusters is not None:
        clusters = dict.fromkeys(levels, set(pd.unique(block.clusters)[:2]))
    if not design.informs(block):
        return {}, clusters
    informs = informing(design, block)
    weights = block.weigh(np.asfortranarray(informs, dtype=float))
    squares = (
        (weights**2).sum(axis=0)
        if block.clusters is None
        else ClusterSums([(block.clusters, weights)]).merge()
    )
    sums = count_by_column(informs), weights.sum(axis=0), squares
    return dict.fromkeys(levels, sums), clusters

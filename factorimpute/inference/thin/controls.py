"""How many controls stand behind each period, region and estimate."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ...factors.masked.setting import informing
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.scores import ClusterSums
from ...tools.linalg import Array


class Controls(NamedTuple):
    """The untreated cells that inform the first stage. The arrays are regions × periods."""

    n_units: Array
    #: The sum of the clusters' squared shares: one over their effective number, or 0 without any.
    concentration: Array
    #: Treated groups × regions: whether the group has units there.
    regions: Array

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """One pass, unless every period has the same independent controls."""
        design, groups = panel.design, [group.mean.group for group in panel.treated]
        if not design.masked and panel.names.cluster is None:
            ones, regions = np.ones((1, design.n_periods)), np.ones((len(groups), 1), dtype=bool)
            return cls(ones * panel.n_never_treated, ones / panel.controls.effective_units, regions)
        sums, pairs = panel.sum(partial(_sums, design))
        n_regions = 1 if panel.names.regions is None else len(panel.names.regions)
        n_units, concentration = np.zeros((2, n_regions, design.n_periods))
        for region, (count, total, squares) in sums.items():
            if isinstance(squares, ClusterSums):
                squares = (squares.merge().pieces[0][1] ** 2).sum(axis=0)
            n_units[region] = count
            concentration[region] = squares / np.where(total > 0, total, 1) ** 2
        regions = np.array([[(key, r) in pairs for r in range(n_regions)] for key in groups])
        return cls(n_units, concentration, regions)

    def behind(self, panel: Panel) -> Array:
        """Groups × periods: the highest concentration behind each cell.

        A cell rests on the controls in its own period, and in those that its unit is fitted on.
        """
        periods, highest = np.arange(panel.design.n_periods), []
        for group, regions in zip(panel.treated, self.regions, strict=True):
            by_period = self.concentration[regions].max(axis=0)
            fitted_on = fitted_periods(panel, group.mean.cohort)
            highest.append(np.maximum(by_period, by_period[periods < fitted_on].max(initial=0)))
        return np.array(highest)


def fitted_periods(panel: Panel, cohort: int) -> int:
    """The number of first periods that may hold a cohort's untreated cells."""
    return panel.design.n_periods if panel.switches_off else panel.design.pre_periods(cohort)


def _sums(design: Design, block: Block) -> tuple[dict[int, tuple], set[Any]]:
    pairs = {(key, block.region) for key in design.spells(block)}
    if not design.informs(block):
        return {}, pairs
    cells = informing(design, block)
    weights = block.weigh(1.0 * cells)
    squares = (
        (weights**2).sum(axis=0)
        if block.clusters is None
        else ClusterSums([(block.clusters, weights)]).merge()
    )
    return {block.region: (cells.sum(axis=0), weights.sum(axis=0), squares)}, pairs

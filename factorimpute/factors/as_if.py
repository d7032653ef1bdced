"""Imputing a control as if it had a treated unit's cells, by a fit that has not seen it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.scores import ClusterSums
from ..tools.linalg import Array
from .masked.control_sample import control_sample

#: From a block to units × periods effects, under some solved first stage.
Impute = Callable[[Block], Array]


class Timing(NamedTuple):
    """A treated unit's cells: when its treatment starts, and flags of the periods it is seen in."""

    cohort: int
    seen: Array | None = None


def as_if(block: Block, timing: Timing, covered: Array | None = None) -> Block:
    """The block with another unit's timing, and only the cells that both have.

    `covered` flags the regions × periods in which the fit has controls.
    """
    limits = block.seen, timing.seen, None if covered is None else covered[block.region]
    seen = np.ones(block.outcome.shape, dtype=bool)
    for flags in limits:
        seen = seen if flags is None else seen & flags
    return replace(block, cohort=timing.cohort, status=None, seen=None if seen.all() else seen)


def as_if_errors(impute: Impute, covered: Array | None, timing: Timing, block: Block) -> Array:
    """Units × periods: the effects found under that timing, and NaN where there is no cell."""
    block = as_if(block, timing, covered)
    return block.where_seen(impute(block))


def covered_cells(panel: Panel) -> Array | None:
    """Regions × periods flags of the cells that some control informs. None flags them all."""
    return control_sample(panel).counts > 0 if panel.design.masked else None


def periods_used(panel: Panel) -> Array:
    """Flag the periods that have controls. The others keep their place, but have no cells."""
    covered = covered_cells(panel)
    return (
        np.ones(panel.design.n_periods, dtype=bool) if covered is None else covered.sum(axis=0) > 0
    )


def median_timing(panel: Panel) -> Timing:
    """That of a complete unit in the middle of the treated units' weight."""
    weights = np.cumsum([group.weight for group in panel.treated])
    return Timing(panel.treated[np.searchsorted(weights, weights[-1] / 2)].mean.cohort)


def folds(
    panel: Panel, impute: Impute, timing: Timing, n_folds: int
) -> Iterator[tuple[Panel, Panel]]:
    """For each fold of never-treated clusters, the panel without it, and the fold.

    With no more clusters than folds, each is its own. Otherwise they are dealt out by region, and
    then by how well `impute` predicts them. So the folds depend on no label and no row order, and
    a region keeps some controls.
    """
    sums = panel.sum(partial(_misfit, impute, timing))
    labels, totals = sums.merge().pieces[0]
    n_units, region, misfit = totals.T
    dealt = labels[np.lexsort([misfit, region / n_units])]
    for first in range(min(n_folds, len(labels))):
        own = dealt[first::n_folds]
        yield (
            panel.map(partial(_part, own, False), quiet=True, estimates_only=True),
            panel.map(partial(_part, own, True), quiet=True),
        )


def _misfit(impute: Impute, timing: Timing, block: Block) -> ClusterSums | None:
    if not block.never_treated:
        return None
    squares = np.nansum(as_if_errors(impute, None, timing, block) ** 2, axis=1)
    rows = np.column_stack([np.ones(len(block)), np.full(len(block), block.region), squares])
    return ClusterSums([(block.cluster_labels, rows)])


def _part(labels: Array, inside: bool, block: Block) -> list[Block]:
    in_fold = block.never_treated & pd.Index(block.cluster_labels).isin(labels)
    return block.keep(in_fold == inside)

"""Which pre-treatment periods an estimate rests on."""

from functools import partial

import numpy as np
import pandas as pd

from ..factors.as_if import periods_used
from ..inference.fitted import Fitted
from ..panel.blocks import Block
from ..panel.design import Design
from ..panel.patterns import Patterns
from ..tools.linalg import Array


def _histories(fitted: Fitted) -> dict[int, tuple[Array, Array]]:
    """By cohort: patterns × periods untreated flags or weights, and the treated cells' weights.

    Where treatment lasts and weights do not change, a complete unit stands for its cohort.
    """
    design, period = fitted.panel.design, np.arange(fitted.panel.design.n_periods)
    if _differ(fitted):
        parts = fitted.panel.sum(partial(_own_histories, design))
        stacked = {g: [*map(np.vstack, zip(*own, strict=True))] for g, own in sorted(parts.items())}
        return {g: (masks, cells) for g, (masks, cells) in stacked.items() if cells.any()}
    used = periods_used(fitted.sample)
    weights = fitted.cells.cell_weights * (fitted.cells.event_time >= 0)
    return {
        int(g): (used & (period[None] < design.pre_periods(g)), cells[None])
        for g, cells in zip(fitted.cells.cohorts, weights, strict=True)
    }


def _differ(fitted: Fitted) -> bool:
    return fitted.switches_off or fitted.panel.design.changing_weights


def _own_histories(design: Design, block: Block) -> dict[int, list[tuple[Array, Array]]] | None:
    if block.never_treated:
        return None
    patterns, treated = design.patterns(block), design.treated(block)
    if block.relative_weights is not None:
        patterns = Patterns(block.weigh_cells(design.untreated(block)), np.arange(len(block)))
    return {
        start: [
            (patterns.masks, patterns.total(block.weigh(block.weigh_cells(1.0 * flags * treated))))
        ]
        for start, flags in design.spells(block).items()
    }


def period_weights(fitted: Fitted) -> pd.DataFrame:
    """Cohorts × periods: each untreated period's weight in the mean imputed outcome, -R'a."""
    periods, rows = fitted.panel.names.periods, {}
    for cohort, (masks, cells) in _histories(fitted).items():
        if not _differ(fitted):
            cells = periods_used(fitted.sample) & (np.arange(len(periods)) >= cohort)[None]
        on_errors = fitted.imputer.error_weights(cohort, masks, cells / cells.sum())
        used = masks[cells.any(axis=1)].any(axis=0)
        rows[cohort] = np.where(used, -(on_errors * (masks > 0)).sum(axis=0), np.nan)
    frame = pd.DataFrame(list(rows.values()), periods[list(rows)].rename("cohort"), periods.copy())
    return frame.dropna(axis=1, how="all")

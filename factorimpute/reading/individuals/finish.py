"""From the panel of cell means to the one that is fitted, with the record of the rows."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ...exceptions import InferenceWarning, InputError, Notice
from ...panel import limits
from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools.linalg import Array
from ...tools.messages import count, listing, quoted
from ..columns.layout import Layout
from ..columns.rows import Long
from ..log import Log, drop
from ..units.weights import ZERO_WEIGHT
from .absorbed import Dummies, identified_cells
from .collapse import Collapsed
from .people import RowSettings
from .within import Cells, Individuals, adjusted

#: The share of the variance of the cells' changes that errors in the slopes may make up. With k
#: covariates that do vary among n individuals, it is of the order of k / n.
_MOST_SLOPE_NOISE = 0.05


def without_rows(log: Log, collapsed: Collapsed) -> Log:
    """Report the individuals that are left out, or refuse them under missing='raise'."""
    counts = sorted(collapsed.dropped.items())
    faulty = [(reason, n) for reason, n in counts if reason != ZERO_WEIGHT]
    if faulty and log.options.missing == "raise":
        raise InputError(
            f"Some rows are incomplete ({rows_by_reason(faulty)}). Fill them in, or pass "
            "missing='drop' to leave those rows out."
        )
    if not counts:
        return log
    finding = f"Dropped {count(sum(n for _, n in counts), 'row')} ({rows_by_reason(counts)})."
    reasons = [rows_by_reason([pair]) for pair in counts]
    return log.leaving_out("rows dropped", finding, [None] * len(counts), reasons)


def finish(
    collapsed: Collapsed, settings: RowSettings, long: Long, panel: Panel, log: Log
) -> tuple[Panel, Log]:
    """Count each cell's rows, and adjust for the covariates. `long` holds the individuals."""
    periods = collapsed.long.usable[: panel.design.n_periods]
    layout = collapsed.long.rows.items[0].keys.layout(long.calendar)
    n_rows = layout.wide(collapsed.n_rows, 0)[:, periods]
    panel, slopes, effects = panel.map(partial(_with_counts, layout, n_rows)), None, None
    if panel.names.covariates or settings.personal:
        table = Cells.of(panel, periods, settings, long.rows)
        panel, log, table = _identified(panel, log, periods, settings, table)
        panel, slopes, effects = adjusted(panel, periods, settings, long.rows, table)
    limits.check_width(len(periods), len(panel.names.covariates) + len(panel.names.baseline))
    notes, within = (
        list(log.notes),
        [*(slopes.names if slopes else ()), *panel.names.individual_terms],
    )
    if within:
        notes.append(
            "The cell means are adjusted for their mix of individuals, with slopes from the "
            f"variation within untreated cells: {listing(within, most=10)}."
        )
    if collapsed.averaged:
        notes.append(
            "Varying among individuals, so entered at the group's mean over the complete rows "
            f"that have a value, when they are read: {listing(sorted(collapsed.averaged), 10)}."
        )
    individuals = Individuals(slopes, settings.traits, collapsed.n_read, settings.personal, effects)
    log = log._replace(notes=tuple(notes), individuals=individuals)
    return panel, log.adding(*_noisy_slopes(panel, within))


def _identified(
    panel: Panel, log: Log, periods: Array, settings: RowSettings, table: Cells
) -> tuple[Panel, Log, Cells]:
    """Leave out the cells that hold someone whose absorbed effect no untreated cell can give."""
    if not settings.personal:
        return panel, log, table
    dummies = Dummies(settings.personal, len(settings.calendar))
    kept, units = np.zeros(table.used.shape, dtype=bool), pd.Index(table.units)
    kept[:, periods] = identified_cells(panel, dummies, table.shares_in(periods))
    terms = " or ".join(term.name for term in settings.personal)
    reason = f"it holds a level of {terms} that no untreated cell compares with the others"
    panel, log = drop(panel, log, lambda b: kept[units.get_indexer(b.units)][:, periods], reason)
    return panel, log, table._replace(used=table.used & kept)


def _noisy_slopes(panel: Panel, names: list[str]) -> list[Notice]:
    """Warn if the slopes' errors move the cells from one period to the next as the outcome does."""
    if not names:
        return []

    def sums(block: Block) -> Array:
        cells = panel.design.untreated(block)
        both = (cells[:, 1:] & cells[:, :-1])[:, :, None]
        series = np.dstack([block.outcome, np.asarray(block.adjustment_noise)])
        changes = np.diff(series, axis=1) * both
        return np.sum(np.broadcast_arrays(both, changes, changes**2), axis=1)

    counts, totals, squares = panel.sum(sums)
    outcome, *errors = (squares - totals**2 / np.maximum(counts, 1)).sum(axis=0)
    if not sum(errors) > _MOST_SLOPE_NOISE * outcome:
        return []
    message = (
        f"The slopes of {quoted(names, most=10)} rest on too little variation within cells, "
        "so adjusting for them adds much noise."
    )
    advice = (
        "If one of these describes whole groups, give it the same value in all of a cell's rows."
    )
    return [Notice(InferenceWarning, "noisy slopes", message, advice)]


def _with_counts(layout: Layout, n_rows: Array, block: Block) -> list[Block]:
    return [replace(block, n_rows=n_rows[layout.units.get_indexer(block.units)])]


def rows_by_reason(counts: Iterable[tuple[str, int]]) -> str:
    """Pairs of a reason and a number of rows, in words."""
    return "; ".join(f"{reason}: {count(n, 'row')}" for reason, n in counts)

"""In a masked panel, what the untreated cells can and cannot estimate."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..exceptions import DroppedDataWarning, InferenceWarning, InputError, Notice
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design, near
from ..panel.partitions import Partitions
from ..reading.log import Log
from ..reading.options import too_demanding
from ..reading.units import selection
from ..tools.linalg import Array
from ..tools.messages import count, listing, percent, text

TOO_FEW_CELLS = "too few untreated periods"


def settle(panel: Panel, log: Log, min_pre: int, n_slopes: int) -> tuple[Panel, Log]:
    """Leave out the regions, periods, cells and units that nothing can be estimated for.

    Each period's controls must determine its period effects and `n_slopes` slopes.
    """
    covered, periods, regions = _covered(panel), panel.names.periods, panel.names.regions
    if regions is not None:
        bare = np.logical_not(covered.any(axis=1))
        reason = f"no controls in its level of {regions.name}"
        panel, log = drop_units(
            panel,
            log,
            lambda b: np.full(len(b), not bare[b.region]),
            reason,
            f" ({listing(regions[bare])})",
        )
    empty = np.logical_not(covered.any(axis=0))
    thin = _too_few_controls(panel, n_slopes) & ~empty
    if n_slopes and (exact := _too_few_controls(panel, n_slopes + 1) & ~thin & ~empty).any():
        message = (
            f"In {listing(periods[exact])} there are just enough controls to fit the baseline "
            "variables' slopes exactly, so the effects there can be far off. Leave out those "
            "periods."
        )
        log = log._replace(notices=(*log.notices, Notice(InferenceWarning, message)))
    covered, entries, messages = covered & ~thin, [], []
    somewhere = np.flatnonzero(covered.any(axis=0))
    too_few = f"too few controls for {count(n_slopes, 'baseline variable')}"
    for flags, lack in ((empty, "no controls"), (thin, too_few)):
        entries += [(period, f"{lack} in the period") for period in periods[flags]]
        if flags.any():
            n_periods = count(int(flags.sum()), "period")
            messages.append(f"Left out {n_periods} with {lack}: {listing(periods[flags])}.")
    lost = panel.sum(partial(_lost_cells, ~covered & covered.any(axis=0))) or {}
    if lost and regions is not None:
        entries += [
            (periods[t], f"no controls in {regions.name} {regions[r]}: {count(n, 'cell')}")
            for (r, t), n in sorted(lost.items())
        ]
        places = listing(f"{regions[r]} in {text(periods[t])}" for r, t in sorted(lost))
        messages.append(
            f"Left out {count(sum(lost.values()), 'cell')} with no controls in the same "
            f"{regions.name} and period ({places})."
        )
    if entries:
        end, design = somewhere[-1] + 1, panel.design
        panel = panel.map(
            partial(_restrict, design, covered, end),
            design=replace(design, known=design.known[:end]),
            names=replace(panel.names, periods=periods[:end]),
        )
        records: Partitions[Any] = Partitions(
            [selection.record([None] * len(entries), *zip(*entries, strict=True))]
        )
        notices = [
            Notice(DroppedDataWarning, f"{message} See res.dropped.") for message in messages
        ]
        log = log._replace(left_out=(*log.left_out, records), notices=(*log.notices, *notices))
    needed, need = selection.periods_needed(max(panel.design.n_known, 1), min_pre)
    has_treated_cells, enough = (
        panel.has_treated_cells,
        partial(has_untreated_cells, panel.design, needed),
    )
    panel, log = drop_units(panel, log, enough, TOO_FEW_CELLS, need)
    panel = replace(panel, partitions=panel.partitions.keep()).recounted()
    if panel.has_treated_cells:
        return panel, log
    if has_treated_cells and needed == min_pre:
        raise too_demanding(min_pre)
    if regions is not None and not has_treated_cells:
        raise InputError(
            f"No treated unit has a control in the same {regions.name} and period, so the period "
            f"effects for each {regions.name} absorb the treatment. Leave out absorb=, or absorb a "
            "wider grouping that holds both treated units and controls."
        )
    raise InputError(
        "No treated cell has both controls in its period and untreated periods of its own "
        "unit. Add untreated units, or use proxy_event_study, which needs none."
    )


def _too_few_controls(panel: Panel, n_slopes: int) -> Array:
    """Flag the periods whose controls cannot determine the slopes, if that leaves any effect."""
    design = panel.design
    if not n_slopes:
        return np.zeros(design.n_periods, dtype=bool)
    by_region = panel.sum(lambda block: {block.region: design.untreated(block).sum(axis=0)})
    thin = np.maximum(np.array([*by_region.values()]) - 1, 0).sum(axis=0) < n_slopes
    leaves_effects = any((g.cell_units * ~thin)[g.mean.cohort :].any() for g in panel.treated)
    return thin & leaves_effects


def estimable(panel: Panel) -> Panel:
    """For a refit on fewer untreated cells: the panel with any that lost their controls masked."""
    if not panel.design.masked or (covered := _covered(panel)).all():
        return panel
    panel = panel.map(partial(_restrict, panel.design, covered, panel.design.n_periods))
    return panel.keep(_is_seen)


def _is_seen(block: Block) -> Array:
    return np.ones(len(block), dtype=bool) if block.seen is None else block.seen.sum(axis=1) > 0


def _links(design: Design, block: Block) -> dict[int, Array] | None:
    if not design.informs(block):
        return None
    masks = design.patterns(block).masks
    masks = 1.0 * masks[masks.sum(axis=1) > design.n_known]
    return {block.region: masks.T @ masks}


def _covered(panel: Panel) -> Array:
    """Regions × periods flags of the period effects that can be estimated. They must be linked."""
    names = panel.names
    covered = np.zeros(
        (1 if names.regions is None else len(names.regions), len(names.periods)), dtype=bool
    )
    for region, links in (panel.sum(partial(_links, panel.design)) or {}).items():
        covered[region] = seen = np.diag(links) > 0
        n_sets, member = connected_components(links[np.ix_(seen, seen)] > 0)
        if n_sets > 1 and panel.design.twoway:
            where = (
                ""
                if names.regions is None
                else f" with {names.regions.name} {names.regions[region]}"
            )
            one, other = (listing(names.periods[seen][at]) for at in (member == 0, member > 0))
            raise InputError(
                f"No control unit{where} links the periods {one} to the periods {other}, so their "
                "period effects cannot be compared. Fit each set of periods by itself."
            )
    if not covered.any():
        raise InputError(
            "No control unit has enough untreated periods to compare any two. Check that unit= "
            "names a column that follows units over time."
        )
    return covered


def _lost_cells(uncovered: Array, block: Block) -> dict[tuple[int, int], int]:
    seen = np.full(uncovered.shape[1], len(block)) if block.seen is None else block.seen.sum(axis=0)
    return {
        (block.region, t): int(seen[t])
        for t in np.flatnonzero(seen * uncovered[block.region]).tolist()
    }


def _restrict(design: Design, covered: Array, end: int, block: Block) -> list[Block]:
    """Mask the uncovered cells. Units first treated after `end` become controls."""
    early = block.until(end)
    seen = np.broadcast_to(covered[block.region], block.outcome.shape)
    seen = (seen if block.seen is None else seen & block.seen)[:, :end]
    if block.cohort >= end:
        seen = seen & design.untreated(block)[:, :end]
    elif early.status is not None:  # A cell may anticipate a spell that starts after the end.
        allowed_for = near(early.status, design.anticipation, design.carryover)
        seen = seen & (design.untreated(block)[:, :end] | allowed_for)
    return [replace(early, seen=None if seen.all() else seen)]


def has_untreated_cells(design: Design, needed: int, block: Block) -> Array:
    """Flag the treated units that have so many, and the controls that have any."""
    return design.untreated(block).sum(axis=1) >= (1 if block.never_treated else needed)


def _records(
    periods: pd.Index, flags: Callable[[Block], Array], reason: str, blocks: list[Block]
) -> pd.DataFrame | None:
    starts = [*periods, None]
    lost = [(unit, starts[b.cohort], reason) for b in blocks for unit in b.units[~flags(b)]]
    return selection.record(*zip(*lost, strict=True)) if lost else None


def drop_units(
    panel: Panel, log: Log, flags: Callable[[Block], Array], reason: str, detail: str
) -> tuple[Panel, Log]:
    """Keep the flagged units, and report the others."""
    records = panel.partitions.map(partial(_records, panel.names.periods, flags, reason)).keep()
    if not (tally := records.sum(selection.tally)):
        return panel, log
    n_units, units = tally[reason]
    message = (
        f"Dropped {count(n_units, 'unit')}, {percent(n_units / panel.n_units)} of those left "
        f"({listing(units, total=n_units)}): {reason}{detail}. See res.dropped."
    )
    notices = (*log.notices, Notice(DroppedDataWarning, message))
    return panel.keep(flags), log._replace(
        left_out=(*log.left_out, records), n_dropped=log.n_dropped + n_units, notices=notices
    )

"""What an effect rests on: each control's weight, and each pre-treatment period's.

A control's is how far the effect falls when that control's outcome rises by one. See "The controls'
weights" in docs/maths.md.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ..exceptions import InferenceWarning, InputError, Notice
from ..factors.as_if import periods_used
from ..factors.fit import moment_response
from ..factors.registry import configure
from ..imputation.effects import Imputation
from ..imputation.solution import solve
from ..inference.cells import Cells
from ..inference.estimates import derivative
from ..inference.fitted import Fitted
from ..inference.targets import average
from ..inference.unit_level import by_unit
from ..panel.blocks import Block
from ..panel.core import Group, Panel
from ..panel.design import Design
from ..panel.operators import Patterns
from ..panel.partitions import total
from ..tools.caller import issue
from ..tools.linalg import Array, stacked, totals_by
from ..tools.linalg import solve as solve_linear

#: Up to this many controls, as with the states of a country, refits are cheap, and always made.
FEW_CONTROLS = 60
#: The most refits that are made where the first-order weights cannot be trusted.
MOST_REFITS = 10_000
#: The rise, over the outcome's spread: small beside the noise, and large beside a solver's error.
_STEP = 1e-4


class Cohort(NamedTuple):
    """One cohort's effect, as an average of its cells."""

    group: Group
    #: For each period, its share of that average.
    on_periods: Array


def control_weights(fitted: Fitted, group: int | None, progress: bool) -> pd.Series:
    """One cohort's weights, or the cohorts' average by their shares of the overall effect."""
    sample = fitted.sample
    sample.require_in_memory("control_weights()")
    cells = fitted.cells.cell_weights * fitted.cells.treated
    sizes = cells.sum(axis=1) * (True if group is None else np.arange(len(cells)) == group)
    if not sizes.any():
        raise InputError("No unit of that cohort is seen while treated. Choose another cohort.")
    cohorts = [
        Cohort(fitted.panel.treated[g], cells[g] / cells[g].sum()) for g in np.flatnonzero(sizes)
    ]
    if not fitted.stage.uses_control_outcomes:
        raise InputError(
            "With averages='covariates' the controls' outcomes do not enter the imputation, so "
            "they have no weights. Use averages='all'."
        )
    blocks = sample.blocks()
    flags = np.array(
        [np.hstack([_raised(fitted, c, b).any(axis=1) for b in blocks]) for c in cohorts]
    )
    is_control = flags.any(axis=0)
    if _refits(fitted, flags):
        by_cohort = refitted_weights(fitted, cohorts, progress)
    else:
        by_cohort = first_order_weights(fitted, cohorts)
        by_cohort += [through_period_weights(fitted, cohort) for cohort in cohorts]
    weights = sizes[sizes > 0] / sizes.sum() @ by_cohort
    units = blocks[0].units.append([block.units for block in blocks[1:]])
    index, weights = by_unit(fitted, units[is_control], weights[is_control])
    return pd.Series(weights, fitted.panel.names.index(index), name="weight")


def _refits(fitted: Fitted, flags: Array) -> bool:
    """Whether to refit for each of the cohorts × units `flags`.

    A first stage with more instruments than factors learns how to combine them, and the first-order
    weights hold that fixed. On real panels it can matter more than all the rest.
    """
    combines = 0 < fitted.n_factors < len(fitted.sample.names.baseline)
    if fitted.stage.short_name and not combines:
        return flags.any(axis=0).sum() <= FEW_CONTROLS and not fitted.fit.interpolates
    if flags.sum() > MOST_REFITS:
        message = (
            f"Exact weights would take {flags.sum():,} refits, so these are approximate, to first "
            "order: they ignore a control's part in how the first stage weights its moments. Up to "
            f"{MOST_REFITS:,} refits are made, one for each control and cohort."
        )
        issue([Notice(InferenceWarning, "first-order weights", message)])
    return bool(flags.sum() <= MOST_REFITS)


def _raised(fitted: Fitted, cohort: Cohort, block: Block) -> Array:
    """Units × periods flags of the cells that serve as controls in the cohort's treated periods."""
    design = fitted.sample.design
    cells = design.untreated(block) & (cohort.on_periods > 0) & design.informs(block)
    own = design.spells(block).get(cohort.group.mean.cohort)
    return cells if own is None else cells & ~own.any(axis=1, keepdims=True)


def _step(sample: Panel) -> float:
    """From the spread of the untreated cells' changes, which no unit or period effect moves."""

    def sums(block: Block) -> Array:
        cells = sample.design.untreated(block)
        both = cells[:, 1:] & cells[:, :-1]
        changes = (
            np.diff(block.outcome if block.size is None else block.in_levels(block.observed)) * both
        )
        return np.array([both, changes, changes**2]).sum(axis=1)

    counts, totals, squares = sample.sum(sums)
    variation = np.sum(squares - totals**2 / np.maximum(counts, 1))
    return _STEP * (np.sqrt(variation / counts.sum()) if variation > 0 else 1.0)


def refitted_weights(fitted: Fitted, cohorts: list[Cohort], progress: bool) -> Array:
    """Cohorts × units: (effect - effect after a rise of h) / h, with the factor count fixed."""
    sample, blocks, step = fitted.sample, fitted.sample.blocks(), _step(fitted.sample)
    stage = configure(fitted.stage, **fitted.description.choices)

    def effect(cohort: Cohort, changed: list[Block]) -> float:
        _, fit, panel = solve(
            stage, replace(sample.holding(changed), quiet=True, estimates_only=True)
        )
        cells = Cells.of(panel, Imputation.of(fit, panel))
        return float(
            cells.means[cells.position[cohort.group.mean.cohort, 0], 0] @ cohort.on_periods
        )

    starts, before = np.cumsum([0, *map(len, blocks)]), [effect(c, blocks) for c in cohorts]
    rises = [
        (g, b, i, cells[i])
        for g, cohort in enumerate(cohorts)
        for b, cells in enumerate(_raised(fitted, cohort, block) for block in blocks)
        for i in np.flatnonzero(cells.any(axis=1))
    ]
    weights = np.zeros((len(cohorts), starts[-1]))
    bar = tqdm(rises, "Control weights", unit="refit", leave=False, delay=3, disable=not progress)
    for g, b, i, periods in bar:
        rise = step * np.outer(np.arange(len(blocks[b])) == i, periods)
        raised = blocks[b].raised(blocks[b].over_size(rise))
        after = effect(cohorts[g], [*blocks[:b], raised, *blocks[b + 1 :]])
        weights[g, starts[b] + i] = (before[g] - after) / step
    return weights


def first_order_weights(fitted: Fitted, cohorts: list[Cohort]) -> Array:
    """Cohorts × units: J (BD)⁻¹B times the rise in the unit's share of the mean moments.

    J is the effect's derivative in the first stage's parameters, D is the moments', and B is the
    bread. Dividing by BD takes out the bread's finite-sample factors.
    """
    fit, cells, step = fitted.fit, fitted.cells, _step(fitted.sample)
    jacobian = fit.jacobian(fit.params, fitted.sample)
    bread = fit.bread(jacobian)
    bread = solve_linear(bread @ jacobian, bread) / fitted.sample.controls.weight
    row = np.full(cells.cell_weights.shape, -1)
    for j, cohort in enumerate(cohorts):
        row[cells.position[cohort.group.mean.cohort, 0], cohort.on_periods > 0] = j
    slopes, rows = derivative(fitted.panel, average(cells, row)).whole, []
    for cohort, on_moments in zip(cohorts, slopes @ bread, strict=True):
        parts = [
            _through_moments(fitted, on_moments, step, block, _rise(fitted, cohort, block))
            for block in fitted.sample.blocks()
        ]
        rows.append(np.concatenate(parts))
    return np.array(rows)


def through_period_weights(fitted: Fitted, cohort: Cohort) -> Array:
    """By unit: what a control adds by its part in a method's weights on the pre-periods.

    `FirstStageFit.resemblance` gives that in each period. Each is taken from its mean over the
    region's controls there, since a rise in all of them is a period effect.
    """
    blocks, fit = fitted.sample.blocks(), fitted.fit
    if (resemblance := fit.resemblance(fitted.panel, cohort.group)) is None:
        return np.zeros(sum(map(len, blocks)))
    values = [resemblance(block) for block in blocks]
    weights = [block.weigh(1.0 * _raised(fitted, cohort, block)) for block in blocks]
    sums = total(
        totals_by(block.stratum, np.stack([w * x, w], axis=1))
        for block, w, x in zip(blocks, weights, values, strict=True)
    )
    own, sizes = stacked(sums, max(sums) + 1).swapaxes(0, 1)
    means = own / np.where(sizes > 0, sizes, 1)
    on_periods = cohort.on_periods * cohort.group.mean_sizes
    return np.concatenate(
        [
            block.over_size(w * (x - means[block.stratum])) @ on_periods
            for block, w, x in zip(blocks, weights, values, strict=True)
        ]
    )


def _rise(fitted: Fitted, cohort: Cohort, block: Block) -> Array:
    """A rise of one in the `_raised` cells, on the scale of the block's outcome."""
    return block.over_size(_raised(fitted, cohort, block))


def _through_moments(
    fitted: Fitted, on_moments: Array, step: float, block: Block, cells: Array
) -> Array:
    if not cells.any() or (response := moment_response(fitted.fit, block, step * cells)) is None:
        return np.zeros(len(block))
    return block.weigh(response.rows) @ on_moments[response.columns] / step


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

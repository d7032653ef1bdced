"""Solving a fit again for earlier starts of treatment, which give its forecast placebos."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..factors.base import FirstStage
from ..factors.fit import FirstStageFit, count_moments
from ..factors.masked.projection import cells_needed
from ..factors.registry import configure
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..reading.log import Log
from ..sample.screening import screen
from ..sample.settle import as_settled, settle_cells
from ..sample.sizes import with_sizes
from ..tools.linalg import Array
from ..tools.messages import count, listing
from .forecasts import ForecastImputer, Origin, StackedFit
from .masked import imputer_for
from .solution import FAILURES, Solution, in_whole_cohorts, solve_settled


def periods_needed(fit: FirstStageFit, design: Design) -> int:
    """The fewest untreated periods from which this model can impute a unit."""
    n_factors = fit.factors(fit.params).shape[1]
    if design.masked:
        return cells_needed(design.n_known, n_factors) + getattr(fit, "extra_cells", 0)
    for_slopes = fit.imputes_covariates and bool(fit.slopes)
    return max(design.n_known + n_factors + for_slopes, 1)


def earlier_start(panel: Panel, periods: int, needed: int) -> tuple[Panel | None, str]:
    """The panel with treatment taken to start earlier, and which cohorts cannot afford that.

    None if no unit can. Settling leaves out the others. The fit's own `min_pre` has chosen the
    units that are tested, and asks nothing more of them.
    """
    design = replace(panel.design, anticipation=panel.design.anticipation + periods, min_pre=0)
    if design.masked:
        if not panel.sum(partial(_n_imputable, design, needed)):
            return None, f"no treated unit has {count(needed, 'other untreated period')}."
        return replace(panel, design=design), ""
    while (
        design.n_known and np.linalg.matrix_rank(design.known[:needed], tol=1e-9) < design.n_known
    ):
        needed += 1  # An observed factor may be flat at first.
    early = [g for g in design.cohorts if design.pre_periods(g) < needed]
    if len(early) == len(design.cohorts):
        return None, f"no cohort has {count(needed + periods, 'pre-treatment period')}."
    cohorts = listing(panel.names.periods[early])
    note = f"Left out for want of pre-treatment periods: cohorts {cohorts}."
    shifted = replace(panel, design=replace(design, min_pre=needed))
    return shifted.with_groups(panel.groups), note * bool(early)


def _n_imputable(design: Design, needed: int, block: Block) -> int:
    enough = design.untreated(block).sum(axis=1) >= needed
    return 0 if block.never_treated else int(enough.sum())


def longest_horizon(panel: Panel, needed: int, share: float, cohort: int | None) -> int:
    """The longest that leaves a `share` of the treated units' weight the periods that they need."""
    weights = panel.sum(partial(_by_spare_periods, panel.design, needed, cohort))
    if weights is None:
        return 1
    afford = np.cumsum(weights[::-1])[::-1]
    return int(np.flatnonzero(afford >= (share - 1e-9) * afford[0]).max())


def _by_spare_periods(
    design: Design, needed: int, cohort: int | None, block: Block
) -> Array | None:
    """The units' weight, by the longest lead that leaves them enough untreated cells."""
    if block.never_treated or cohort not in (None, block.cohort):
        return None
    ahead, n_periods = design.periods_ahead(block), design.n_periods
    before_a_spell = ahead + design.anticipation + np.arange(n_periods) < n_periods
    ahead = np.where(before_a_spell, ahead, n_periods) * design.untreated(block)
    spare = np.sort(ahead, axis=1)[:, -min(needed, n_periods)] - 1
    return np.bincount(np.maximum(spare, 0), block.weights, n_periods)


def with_forecasts(stage: FirstStage, solution: Solution, leads: range) -> Solution:
    """The solution with an origin at each lead. Its fit is a `StackedFit`.

    The factor count and the penalty stay as they were chosen. The origins end where no unit has
    enough earlier periods.
    """
    sample, own, panel = solution
    whole, needed = in_whole_cohorts(sample), periods_needed(own, sample.design)
    stage = configure(stage, **own.description.choices).with_penalty_of(own)
    design, n_moments = whole.design, count_moments(own, whole)
    origins = [Origin(0, imputer_for(own, design), design, whole.names, None, 0, n_moments)]
    fits, failures = [own], {}
    whole = replace(whole, quiet=True).with_groups(whole.groups)
    for lead in leads:
        if (early := earlier_start(whole, lead, needed)[0]) is None:
            break
        try:
            settled = settle_cells(stage, early, Log())[0]
            if design.multiplicative:
                settled = with_sizes(stage, screen(stage, settled)[0])
            if (fit := stage.retimed(own, settled)) is None:
                settled = settled if design.multiplicative else screen(stage, settled)[0]
                settled, fit, _ = solve_settled(stage, settled)
                place = len(fits), count_moments(fit, settled)
            else:
                place = 0, n_moments
            imputer, view = imputer_for(fit, settled.design), as_settled(early, settled)
        except FAILURES as error:
            failures[lead] = str(error)
            continue
        origins.append(Origin(lead, imputer, settled.design, settled.names, view, *place))
        fits += [fit] * (place[0] > 0)
    stacked = StackedFit(origins, leads, fits, failures)
    flagged = panel.map(partial(_flagged, ForecastImputer(stacked, stacked.params)))
    return Solution(sample, stacked, flagged.held())


def _flagged(imputer: ForecastImputer, block: Block) -> list[Block]:
    if block.never_treated:
        return [block]
    flagged = replace(block, imputed=imputer.imputed(block))
    flagged.memo.update(block.memo)
    return [flagged]

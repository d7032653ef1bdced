"""Solving a fit again for earlier starts of treatment, which give its forecast placebos."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..factors.as_if import covered_cells
from ..factors.base import FirstStage
from ..factors.fit import FirstStageFit, count_moments
from ..factors.masked.projection import cells_needed
from ..factors.registry import configure
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..sample.screening import selecting
from ..tools.messages import count, listing
from .forecasts import ForecastImputer, Origin, StackedFit
from .masked import imputer_for
from .solution import FAILURES, Solution, in_whole_cohorts, solve


def periods_needed(fit: FirstStageFit, design: Design) -> int:
    """The fewest untreated periods from which this model can impute a unit."""
    n_factors = fit.factors(fit.params).shape[1]
    if design.masked:
        return cells_needed(design.n_known, n_factors) + getattr(fit, "extra_cells", 0)
    for_slopes = fit.imputes_covariates and bool(fit.slopes)
    return max(design.n_known + n_factors + for_slopes, 1)


def earlier_start(panel: Panel, periods: int, needed: int) -> tuple[Panel | None, str]:
    """The panel with treatment taken to start earlier, less cohorts that cannot afford it."""
    design = replace(panel.design, anticipation=panel.design.anticipation + periods)
    if design.masked:  # The refit leaves out the units that then have too few untreated cells.
        return replace(panel, design=design), ""
    cohorts = tuple(g for g in design.cohorts if _affords(design, needed, g))
    if not cohorts:
        return None, f"no cohort has {count(needed + periods, 'pre-treatment period')}."
    early = panel.names.periods[[g for g in design.cohorts if g not in cohorts]]
    note = f"Left out for want of pre-treatment periods: cohorts {listing(early)}."
    first = cohorts[0]
    shifted = panel.map(
        lambda block: [block] * (block.cohort >= first), design=replace(design, cohorts=cohorts)
    )
    groups = {key: group for key, group in panel.groups.items() if key[0] >= first}
    return shifted.with_groups(groups), note * (len(early) > 0)


def _affords(design: Design, needed: int, cohort: int) -> bool:
    """Whether a cohort has enough pre-periods, over which the known factors differ."""
    if (n_pre := design.pre_periods(cohort)) < needed:
        return False
    observed = design.n_known > design.twoway
    return not observed or np.linalg.matrix_rank(design.known[:n_pre], tol=1e-9) == design.n_known


def _n_imputable(design: Design, needed: int, block: Block) -> int:
    enough = design.untreated(block).sum(axis=1) >= needed
    return 0 if block.never_treated else int(enough.sum())


def with_forecasts(stage: FirstStage, solution: Solution, leads: range) -> Solution:
    """The solution with an origin at each lead. Its fit is a `StackedFit`.

    The factor count and the penalty stay as they were chosen. The origins end where no unit has
    enough earlier periods.
    """
    sample, own, panel = solution
    whole, needed = in_whole_cohorts(sample), periods_needed(own, sample.design)
    stage = configure(stage, **own.description.choices).with_penalty_of(own)
    design, n_moments = whole.design, count_moments(own, whole)
    imputer = imputer_for(own, design)
    origins, fits = [Origin(0, imputer, design, whole.names, None, None, 0, n_moments)], [own]
    failures = {}
    for lead in leads:
        early = earlier_start(replace(whole, quiet=True).with_groups(whole.groups), lead, needed)[0]
        if early is None or not early.sum(partial(_n_imputable, early.design, needed)):
            break
        try:
            if (fit := stage.retimed(own, early)) is not None:
                imputer = imputer_for(fit, early.design)
                origins.append(replace(origins[0], lead=lead, imputer=imputer, design=early.design))
            else:
                origins.append(_refitted(stage, early, lead, len(fits)))
                fits.append(origins[-1].imputer.fit)
        except FAILURES as error:
            failures[lead] = str(error)
    stacked = StackedFit(origins, leads, fits, failures)
    flagged = panel.map(partial(_flagged, ForecastImputer(stacked, stacked.params)))
    return Solution(sample, stacked, replace(flagged, partitions=flagged.partitions.keep()))


def _refitted(stage: FirstStage, early: Panel, lead: int, position: int) -> Origin:
    """An origin with a first stage of its own, which may have lost cells and variables."""
    sample, fit, _ = solve(stage, early)
    covered = covered_cells(sample)
    return Origin(
        lead,
        imputer_for(fit, sample.design),
        sample.design,
        sample.names,
        None if covered is None or covered.all() else covered,
        None if sample.names is early.names else selecting(early.names, sample.names),
        position,
        count_moments(fit, sample),
    )


def _flagged(imputer: ForecastImputer, block: Block) -> list[Block]:
    if block.never_treated:
        return [block]
    flagged = replace(block, imputed=imputer.imputed(block))
    flagged.memo.update(block.memo)
    return [flagged]

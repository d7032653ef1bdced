"""From a sample to a solved first stage. The user's fit and every refit take these same steps.

So does each earlier start of treatment, which gives the forecast placebos.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..exceptions import EstimationError, InputError
from ..factors.base import FirstStage
from ..factors.fit import FirstStageFit, count_moments
from ..factors.masked.control_sample import control_sample
from ..factors.masked.projection import cells_needed
from ..factors.registry import configure, fit_stage
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..reading.log import Keeps, Log, drop
from ..sample.settle import TOO_FEW_CELLS, as_settled, settle, settle_cells, settle_variables
from ..sample.sizes import with_sizes
from ..tools.linalg import Array
from ..tools.messages import count, listing
from .effects import Imputation, Origin
from .imputer import imputable, imputer_for

#: What `solve` raises for a sample that cannot be fitted.
FAILURES = EstimationError, InputError, np.linalg.LinAlgError


class Solution(NamedTuple):
    """A solved first stage, with the units that it was solved on and those that it can impute."""

    #: Refits start from this, since a unit that cannot be imputed may still inform the first stage.
    sample: Panel
    fit: FirstStageFit
    #: The sample without the treated units that have too few untreated cells.
    panel: Panel


def solve(stage: FirstStage, sample: Panel) -> Solution:
    """Settle the sample and solve the first stage on it, as `fimp` would on the same data."""
    settled = settle(stage, sample)[0]
    if sample.names.baseline and not (settled.names.baseline or stage.short_name):
        raise EstimationError(f"No term after '|' varies among the controls, for {stage.name}.")
    return solve_settled(stage, settled)


def solve_settled(stage: FirstStage, sample: Panel) -> Solution:
    """Fit the first stage, and then trim the treated units that it cannot impute."""
    try:
        fit = fit_stage(stage, sample)
    except FAILURES as error:
        if stage.n_factors == 0 or not stage.takes_gaps:
            raise
        absorbed = _absorbed_periods(sample)
        if not absorbed.any():
            raise
        terms = sample.names.absorbed_text
        when = "" if absorbed.all() else f" in {listing(sample.names.periods[absorbed])}"
        raise EstimationError(
            f"The period effects for each {terms} fit the controls exactly{when}, which leaves no "
            "factor to be learned. Keep absorb= and pass method='twfe', or absorb a wider "
            "grouping that has several controls in each level." + f" {error}" * bool(when)
        ) from error
    return Solution(sample, fit, _trimmed(sample, fit))


def with_trimmed_units(log: Log, solution: Solution) -> Log:
    """Report the treated units that cannot be imputed, which depends on the factor count."""
    sample, fit, panel = solution
    if panel is sample:
        return log
    n_factors = fit.factors(fit.params).shape[1]
    factors = count(n_factors, "factor") if n_factors else "the loadings"
    return drop(sample, log, imputable(fit), TOO_FEW_CELLS, f" for {factors}")[1]


def _absorbed_periods(sample: Panel) -> Array:
    """Flag the periods that have several controls, but no more than they have absorbed effects."""
    if sample.names.regions is None:
        return np.zeros(1, dtype=bool)
    controls = control_sample(sample)
    n_controls, n_regions = controls.counts.sum(axis=0), (controls.counts > 0).sum(axis=0)
    return (n_controls > 1) & (n_controls <= n_regions + controls.n_further)


def _trimmed(sample: Panel, fit: FirstStageFit) -> Panel:
    if not sample.design.masked:
        return sample
    panel = sample.keep(imputable(fit))
    if not panel.has_treated_cells:
        raise EstimationError(
            "No treated unit has enough untreated periods for this many factors. Use fewer."
        )
    return panel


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


def with_forecasts(stage: FirstStage, solution: Solution, leads: range | None) -> Imputation:
    """The solution's effects, with an origin at each of any `leads`.

    The factor count and the penalty stay as they were chosen. The origins end where no unit has
    enough earlier periods.
    """
    sample, own, _ = solution
    if leads is None:
        return Imputation.of(own, solution.panel)
    needed = periods_needed(own, sample.design)
    stage = configure(stage, **own.description.choices).with_penalty_of(own)
    origins, failures = [Origin(0, imputer_for(own, sample.design), sample.names)], {}
    n_params, n_moments = len(own.params), count_moments(own, sample)
    sample = replace(sample, quiet=True).with_groups(sample.groups)
    for lead in leads:
        if (early := earlier_start(sample, lead, needed)[0]) is None:
            break
        try:
            settled, keeps, fit, shared = _solved_earlier(stage, own, early)
            imputer = imputer_for(fit, settled.design).checked()
            origin = Origin(lead, imputer, settled.names, as_settled(early, settled, keeps))
        except FAILURES as error:
            failures[lead] = str(error)
            continue
        if shared:
            origins.append(origin._replace(has_own_stage=False))
        else:
            origins.append(origin._replace(first_param=n_params, first_moment=n_moments))
            n_params += len(fit.params)
            n_moments += count_moments(fit, settled)
    return Imputation(tuple(origins), leads, failures)


def _solved_earlier(
    stage: FirstStage, own: FirstStageFit, early: Panel
) -> tuple[Panel, Keeps | None, FirstStageFit, bool]:
    """An earlier start's sample, rule for cells and first stage, and whether that is the `own`."""
    settled, keeps = settle_cells(stage, early, Log())[0], None
    with_variables = partial(settle_variables, spares_treated=True, refuses=True)
    if multiplicative := early.design.multiplicative:
        settled, _, keeps = with_variables(stage, settled, Log())
        settled = with_sizes(stage, settled)
    if (fit := stage.retimed(own, settled)) is not None:
        return settled, keeps, fit, True
    if not multiplicative:
        settled, _, keeps = with_variables(stage, settled, Log())
    settled, fit, _ = solve_settled(stage, settled)
    return settled, keeps, fit, False

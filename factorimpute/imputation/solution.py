"""From a sample to a solved first stage. The user's fit and every refit take these same steps."""

from typing import NamedTuple

import numpy as np

from ..exceptions import EstimationError, InputError
from ..factors.base import FirstStage
from ..factors.fit import FirstStageFit
from ..factors.masked.control_sample import control_sample
from ..factors.registry import fit_stage
from ..panel.core import Panel
from ..reading.log import Log, drop
from ..sample.settle import TOO_FEW_CELLS, settle
from ..tools.linalg import Array
from ..tools.messages import count, listing
from .imputer import imputable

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

"""From a sample to a solved first stage. The user's fit and every refit take these same steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..exceptions import EstimationError, InputError
from ..factors.base import FirstStage
from ..factors.fit import FirstStageFit
from ..factors.registry import fit_stage, method_name
from ..panel.core import Panel
from ..sample.screening import keep_variables
from ..sample.settle import estimable
from .masked import imputable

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
    """Check the sample, screen its variables, fit the first stage, and trim the treated units."""
    if stage.weights_cells and sample.design.changing_weights and not sample.design.masked:
        sample = replace(sample, design=replace(sample.design, masked=True, pooled=True))
    sample = _checked(stage, sample)
    whole = in_whole_cohorts(sample)
    screened = stage.screen(whole)[0]
    if whole.names.baseline and not (screened.names.baseline or method_name(stage)):
        raise EstimationError(f"No term after '|' varies among the controls, for {stage.name}.")
    fit = fit_stage(stage, screened)
    if screened is not whole:
        sample = keep_variables(sample, screened.names) if whole is not sample else screened
    return Solution(sample, fit, _trimmed(sample, fit))


def in_whole_cohorts(sample: Panel) -> Panel:
    """A first stage must not depend on how the effects will be grouped."""
    if not (sample.design.regrouped or any(subgroup for _, subgroup in sample.groups)):
        return sample
    design = replace(sample.design, exits=False, window=None)
    return sample.map(lambda block: [replace(block, subgroup=0)], design=design).recounted()


def _checked(stage: FirstStage, sample: Panel) -> Panel:
    """The sample without the cells and cohorts that the reader would have left out."""
    design = sample.design
    stage.check_design(design.twoway)
    if not (sample.treated and (sample.n_never_treated or design.pooled)):
        raise EstimationError("The sample has no treated or no never-treated units.")
    if design.masked:
        if not (sample := estimable(sample)).has_treated_cells:
            raise EstimationError("No treated unit is seen after its treatment starts.")
        return sample
    n_loadings = design.n_known + (0 if isinstance(stage.n_factors, str) else stage.n_factors)
    earliest = max(n_loadings, 1) + design.anticipation
    cohorts = tuple(dict.fromkeys(group.mean.cohort for group in sample.treated))
    if cohorts[0] >= earliest:
        return sample if cohorts == design.cohorts else sample.recounted()
    if cohorts[-1] < earliest:
        raise EstimationError(
            f"No cohort has the {n_loadings} pre-treatment periods that this model needs."
        )
    return sample.map(lambda block: [block] * (block.cohort >= earliest)).recounted()


def _trimmed(sample: Panel, fit: FirstStageFit) -> Panel:
    if not sample.design.masked:
        return sample
    panel = sample.keep(imputable(fit))
    if not panel.has_treated_cells:
        raise EstimationError(
            "No treated unit has enough untreated periods for this many factors. Use fewer."
        )
    return panel

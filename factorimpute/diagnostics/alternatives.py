"""Other methods on a fit's own sample, to stand beside it."""

from dataclasses import replace

from ..factors.base import FirstStage
from ..factors.registry import make_stage, other_methods
from ..imputation.solution import FAILURES, solve_settled, with_trimmed_units
from ..inference.estimates import COMPLETE
from ..inference.fitted import Fitted
from ..reading.terms.formula import without_baseline
from ..sample.defaults import has_few_never_treated
from ..sample.screening import keep_variables
from ..sample.settle import settle
from .extrapolation import require_within_reach

#: Brown and Butts's own controls are the never-treated. Where those are few and ridge adds later
#: adopters, their estimator keeps to its own, as long as there are so many. TWFE uses all anyway.
_FEWEST_NEVER_TREATED = 10


def alternative(fitted: Fitted, method: str) -> Fitted | str:
    """A method's fit with the same cells and kind of effects, or why there is none."""
    if (key := ("alternative", method)) not in fitted.memo:
        stage = make_stage(method)
        try:
            fitted.memo[key] = _fit(fitted, stage)
        except FAILURES as error:
            fitted.memo[key] = f"{stage.name} cannot be fitted. {error}"
    return fitted.memo[key]


def alternatives(fitted: Fitted) -> list[Fitted | str]:
    """The fits of the other methods that a paper would show."""
    methods = other_methods(fitted.stage, bool(fitted.sample.names.baseline))
    return [alternative(fitted, method) for method in methods]


def _fit(fitted: Fitted, stage: FirstStage) -> Fitted:
    sample, design = fitted.sample, fitted.sample.design.with_twoway()
    if stage.usually_without_baseline and sample.names.baseline:
        names = replace(sample.names, baseline=(), formula=without_baseline(sample.names.formula))
        sample = keep_variables(sample, names)
    design = replace(design, masked=False, pooled=False)
    enough = sample.n_never_treated >= _FEWEST_NEVER_TREATED
    if fitted.stage.adapts and enough and has_few_never_treated(sample):
        design = replace(design, notyet=None)
    if not stage.learns_seasons and design.common_pre_periods <= design.season:
        # An effect for each place in the cycle would cost the units that have seen no whole one.
        design = replace(design.with_places(False), season=0)
    sample, log = settle(stage, replace(sample, design=design), fitted.log)
    solution, cov_type = solve_settled(stage, sample), fitted.analytic_cov_type
    log = with_trimmed_units(log, solution)
    other = Fitted.of(solution, log, stage, cov_type if cov_type in COMPLETE else "robust")
    require_within_reach(other)
    return other

"""Which pre-treatment periods an estimate rests on, and how far ridge leans on the factor model."""

import numpy as np
import pandas as pd

from ..factors.ridge.fit import RidgeFit
from ..inference.averages import overall
from ..inference.fitted import Fitted
from ..tools.messages import percent


def period_weights(fitted: Fitted) -> pd.DataFrame:
    """Cohorts × periods: each pre-period's weight in a complete unit's mean imputed outcome."""
    design, periods, rows = fitted.panel.design, fitted.panel.names.periods, {}
    for cohort in design.cohorts:
        if (n_pre := design.pre_periods(cohort)) > 0:
            weights = -fitted.imputer.operator(cohort)[cohort:].mean(axis=0)
            rows[cohort] = np.where(np.arange(design.n_periods) < n_pre, weights, np.nan)
    frame = pd.DataFrame(list(rows.values()), periods[list(rows)].rename("cohort"), periods.copy())
    return frame.dropna(axis=1, how="all")


def ridge_details(fitted: Fitted) -> tuple[dict[str, str], list[str]]:
    """Lines for the top of the summary, and a note that explains them."""
    fit, estimates = fitted.fit, fitted.estimates
    if not isinstance(fit, RidgeFit):
        return {}, []
    details: dict[str, str] = {}
    if not fit.state.paths.size:
        notes = [
            "Without terms after '|' it is a difference-in-differences with efficient weights on "
            "the pre-periods."
        ]
    else:
        details["Leans on factors"] = lean = percent(_lean(fitted, fit))
        notes = [
            f"Leans on factors: the weights on the pre-periods remove {lean} of the bias that a "
            "gap in loadings would cause, where QLD removes all and a regression on the baseline "
            "variables none."
        ]
    effect = overall(estimates)
    allowed, variance = estimates.allowed(effect.gradient).item(), effect.covariance[0, 0]
    if allowed > 0 and variance > 0:
        share = percent(1 - np.sqrt(max(1 - allowed / variance, 0)))
        details["Bias allowance"] = f"{share} of std err"
        notes.append(
            f"The allowance for the bias that may remain is {share} of the overall standard error. "
            "It grows with the treated units' gap from the controls before treatment."
        )
    return details, [" ".join(notes)]


def _lean(fitted: Fitted, fit: RidgeFit) -> float:
    """1 - |Π'b| / |Π'b₀|, where b₀ is the overall effect's b without the factor model."""
    design, left = fitted.panel.design, np.zeros((2, fit.state.paths.shape[1]))
    by_cohort = overall(fitted.estimates).weights.toarray().reshape(-1, design.n_periods)
    for cohort, weights in zip(fitted.estimates.cohorts, by_cohort, strict=True):
        mask = np.arange(design.n_periods) < max(design.pre_periods(cohort), design.n_known)
        errors = (prior.solve(mask[None])[1][0] for prior in (fit.second, fit.plain))
        left += [weights @ operator @ fit.state.paths for operator in errors]
    return float(max(1 - np.linalg.norm(left[0]) / np.linalg.norm(left[1]), 0))

"""Which pre-treatment periods an estimate rests on, and how far ridge leans on the factor model."""

from dataclasses import replace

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
    fit, estimates, design = fitted.fit, fitted.estimates, fitted.panel.design
    if not isinstance(fit, RidgeFit):
        return {}, []
    if estimates.allowance is None or not fit.state.paths.size:
        unused = (
            "Without terms after '|' it is a difference-in-differences with efficient weights on "
            "the pre-periods."
        )
        return {}, [unused] * (not fit.state.paths.size)
    found, left = overall(estimates), np.zeros((2, fit.state.paths.shape[1]))
    priors = fit.second, replace(fit.second, kappa=0.0)
    for cohort, weights in zip(
        estimates.cohorts, found.weights.toarray().reshape(-1, design.n_periods), strict=True
    ):
        mask = np.arange(design.n_periods) < max(design.pre_periods(cohort), design.n_known)
        left += [weights @ prior.solve(mask[None])[1][0] @ fit.state.paths for prior in priors]
    lean = max(1 - np.linalg.norm(left[0]) / np.linalg.norm(left[1]), 0)
    variance, bias = found.covariance[0, 0], estimates.allowance.of(found.gradient)[0, 0]
    share = 1 - np.sqrt(max(1 - bias / variance, 0)) if np.isfinite(variance) else np.nan
    note = (
        f"Leans on factors: the weights on the pre-periods remove {percent(lean)} of the bias "
        "that a gap in loadings would cause, where QLD removes all and a regression on the "
        f"baseline variables none. The allowance for the rest is {percent(share)} of the overall "
        "interval's length."
    )
    return {"Leans on factors": percent(lean), "Bias allowance": f"{percent(share)} of interval"}, [
        note
    ]

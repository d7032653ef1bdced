"""Which pre-treatment periods an estimate rests on, and how far ridge leans on the factor model."""

from functools import partial

import numpy as np
import pandas as pd

from ..factors.as_if import periods_used
from ..factors.ridge.prediction import RidgeFit
from ..inference.fitted import Fitted
from ..panel.blocks import Block
from ..panel.design import Design
from ..tools.linalg import Array
from ..tools.messages import percent


def _histories(fitted: Fitted) -> dict[int, tuple[Array, Array]]:
    """By cohort: patterns × periods flags of untreated cells, and weights of treated ones.

    Where treatment lasts, a complete unit stands for its cohort.
    """
    design, period = fitted.panel.design, np.arange(fitted.panel.design.n_periods)
    if fitted.switches_off:
        parts = fitted.panel.sum(partial(_spell_histories, design))
        stacked = {g: [*map(np.vstack, zip(*own, strict=True))] for g, own in sorted(parts.items())}
        return {g: (masks, cells) for g, (masks, cells) in stacked.items() if cells.any()}
    used = periods_used(fitted.sample)
    weights = fitted.estimates.cell_weights * (fitted.estimates.event_time >= 0)
    return {
        int(g): (used & (period[None] < design.pre_periods(g)), cells[None])
        for g, cells in zip(fitted.estimates.cohorts, weights, strict=True)
    }


def _spell_histories(design: Design, block: Block) -> dict[int, list[tuple[Array, Array]]] | None:
    if block.never_treated:
        return None
    patterns, treated = design.patterns(block), design.treated(block)
    return {
        start: [(patterns.masks, patterns.total(block.weigh(1.0 * weights * treated)))]
        for (start, _), weights in design.spell_weights(block).items()
    }


def period_weights(fitted: Fitted) -> pd.DataFrame:
    """Cohorts × periods: each untreated period's weight in the mean imputed outcome."""
    periods, rows = fitted.panel.names.periods, {}
    for cohort, (masks, cells) in _histories(fitted).items():
        if not fitted.switches_off:
            cells = periods_used(fitted.sample) & (np.arange(len(periods)) >= cohort)[None]
        on_errors = fitted.imputer.error_weights(cohort, masks, cells / cells.sum())
        used = masks[cells.any(axis=1)].any(axis=0)
        rows[cohort] = np.where(used, -(on_errors * masks).sum(axis=0), np.nan)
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
    effect = fitted.overall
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
    biases = np.zeros((2, fit.state.paths.shape[1]))
    for masks, cells in _histories(fitted).values():
        errors = (prior.predictor(masks).errors for prior in (fit.prior, fit.plain))
        biases += [np.einsum("pt,pjt->j", cells, own.on(fit.state.paths.T)) for own in errors]
    return float(max(1 - np.linalg.norm(biases[0]) / np.linalg.norm(biases[1]), 0))

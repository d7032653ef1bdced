"""Comparing a few treated units with controls that are imputed as if they were treated."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..inference.averages import overall
from ..inference.fitted import Fitted
from ..inference.hypotheses import HypothesisTest
from ..inference.leave_out import LeaveOut, cluster_weights
from ..inference.refits import Refit
from ..inference.small_sample import is_one_cluster
from ..tools.messages import count

MOST_TREATED = 10
_DRAWS = 9_999


def _leave_out(fitted: Fitted) -> LeaveOut:
    if isinstance(fitted.estimates.borrowed, LeaveOut):
        return fitted.estimates.borrowed
    return LeaveOut(
        fitted.panel, fitted.fit, Refit.of(fitted.stage, fitted.description, fitted.estimates)
    )


def permutation_test(fitted: Fitted) -> HypothesisTest:
    """Rank the overall effect among those found with controls in the treated clusters' places."""
    panel, estimates = fitted.panel, fitted.estimates
    noun = "unit" if panel.names.cluster is None else "cluster"
    test = HypothesisTest(
        "Permutation test",
        f"There is no effect, and the treated {noun}s are exchangeable with the controls.",
        "the effect is larger than nearly all of the controls' placebo effects.",
    )
    if fitted.switches_off or estimates.support.jackknifed == 0 or panel.n_clusters[1] < 2:
        return test.undefined("it needs a treatment that stays on, and controls to spare.")
    table = cluster_weights(panel, treated=True)
    slot, labels = pd.factorize(table["cluster"])
    if len(labels) > min(MOST_TREATED, panel.n_clusters[1] - 1):
        return test.undefined(
            f"it is for up to {MOST_TREATED} treated {noun}s, and more controls than those."
        )
    found, leave_out, n_periods = overall(estimates), _leave_out(fitted), panel.design.n_periods
    weights, parts = found.weights.toarray().reshape(-1, n_periods), []
    for own, cohort, size in zip(slot, table["cohort"], table["weight"], strict=True):
        errors, g = leave_out.errors(cohort), np.flatnonzero(estimates.cohorts == cohort)[0]
        paths = np.nan_to_num(errors.standardised[:, :n_periods]) * np.sqrt(errors.variance(size))
        parts.append(
            pd.Series(paths @ weights[g] * size / estimates.weights[g], errors.labels, name=own)
        )
    # Controls × treated clusters, in an order that depends on no label.
    placebos = pd.concat(parts, axis=1).dropna().T.groupby(level=0).sum().to_numpy().T
    placebos = placebos[np.argsort(placebos.sum(axis=1))]
    placebos = placebos[:, np.argsort(np.abs(placebos).sum(axis=0))]
    n_controls, n_treated = placebos.shape
    if n_treated == 1 or math.perm(n_controls, n_treated) <= _DRAWS:
        chosen = np.array(list(itertools.permutations(range(n_controls), n_treated)))
    else:
        rng = np.random.default_rng(0)
        chosen = np.array([rng.choice(n_controls, n_treated, replace=False) for _ in range(_DRAWS)])
    effects = placebos[chosen, np.arange(n_treated)].sum(axis=1)
    if n_treated > 1:  # Sampling without replacement from few controls understates the spread.
        effects = effects * np.sqrt((n_controls - 1) / (n_controls - n_treated))
    pvalue = (1 + np.sum(np.abs(effects) >= abs(found.values[0]))) / (1 + len(effects))
    pvalue = max(pvalue, 1 / math.comb(n_controls + n_treated, n_treated))
    return test.with_result(found.values[0], len(effects), pvalue).noting(
        "The statistic is the overall effect, and df the number of placebo assignments among "
        f"{count(n_controls, f'control {noun}')}."
    )


class Gaps(NamedTuple):
    """One cohort's effects by period, and each control's under that cohort's timing."""

    cohort: int
    treated: pd.Series
    controls: pd.DataFrame
    #: Whether the cohort is one unit or cluster.
    alone: bool


def placebo_gaps(fitted: Fitted, group: int) -> Gaps:
    """The controls' gaps are scaled to the noise in a mean of the cohort's size."""
    estimates, periods = fitted.estimates, fitted.panel.names.periods
    if fitted.switches_off or fitted.panel.n_clusters[1] < 2:
        raise InputError("Placebo gaps need a treatment that stays on, and never-treated controls.")
    errors = _leave_out(fitted).errors(cohort := int(estimates.cohorts[group]))
    size = estimates.weights[group] * estimates.support.treated[group]
    gaps = errors.standardised[:, : len(periods)] * np.sqrt(
        errors.variance(size) * estimates.support.treated[group]
    )
    own = np.where(estimates.cell_weights[group] > 0, estimates.cells[group, 0], np.nan)
    return Gaps(
        cohort,
        pd.Series(own, periods),
        pd.DataFrame(gaps.T, periods, errors.labels),
        bool(is_one_cluster(estimates.support.treated[group])),
    )

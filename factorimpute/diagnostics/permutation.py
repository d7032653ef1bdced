"""Comparing a few treated units with controls that are imputed as if they were treated."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..factors.as_if import Timing
from ..factors.masked.fit import MaskedFit
from ..inference.averages import overall
from ..inference.fitted import Fitted
from ..inference.held_out import own_predictions
from ..inference.hypotheses import HypothesisTest
from ..inference.small_sample import is_one_cluster
from ..panel.patterns import Patterns
from ..tools.linalg import Array, sum_by
from ..tools.messages import count
from .placebo_errors import Errors, control_errors, joined, treated_errors, treated_weights

#: The cost grows with the square of the treated clusters, and more of them need no such test.
MOST_TREATED = 10
_DRAWS = 9_999


class Placebos(NamedTuple):
    """What each cluster would add to the overall effect in each treated cluster's place."""

    #: Clusters × places, and NaN where a cluster lacks the cells.
    effects: Array
    #: Clusters × places: the noise of the controls that it is compared with, over its own.
    control_noise: Array
    #: Places × places: the covariance of what one cluster's errors would add in each.
    covariance: Array
    treated: Array
    regions: Array
    #: The cluster that really holds each place.
    holders: Array


def permutation_test(fitted: Fitted) -> HypothesisTest:
    """Rank the overall effect among those found with other clusters in the treated ones' places."""
    panel = fitted.panel
    noun = "unit" if panel.names.cluster is None else "cluster"
    test = HypothesisTest(
        "Permutation test",
        f"There is no effect, and the treated {noun}s are exchangeable with the controls.",
        "the effect is larger than nearly all of the controls' placebo effects.",
    )
    no_spare = test.undefined("it needs a treatment that stays on, and controls to spare.")
    if fitted.switches_off or panel.n_clusters[1] < 2:
        return no_spare
    weights = treated_weights(panel)
    n_treated = weights.index.get_level_values("cluster").nunique()
    if n_treated > min(MOST_TREATED, panel.n_clusters[1] - 1):
        return test.undefined(
            f"it is for up to {MOST_TREATED} treated {noun}s, and more controls than those."
        )
    if (placebos := _placebos(fitted, weights)) is None:
        return no_spare
    chosen = _assignments(placebos)
    ratios = placebos.effects[chosen, np.arange(n_treated)].sum(axis=1) / _spread(placebos, chosen)
    ratios = np.abs(ratios[np.isfinite(ratios)])
    n_controls = int(np.isfinite(placebos.effects[~placebos.treated]).any(axis=1).sum())
    if not (len(ratios) and n_controls):
        return test.undefined(f"no control has the cells to stand in for a treated {noun}.")
    effect = overall(fitted.estimates).values[0]
    observed = abs(effect) / _spread(placebos, placebos.holders[None])[0]
    pvalue = (1 + np.sum(ratios >= observed * (1 - 1e-9))) / (1 + len(ratios))
    pvalue = max(pvalue, 1 / math.comb(n_controls + n_treated, n_treated))
    return test.with_result(effect, len(ratios), pvalue).noting(
        "The statistic is the overall effect, and df the number of placebo assignments among "
        f"{count(n_controls, f'control {noun}')}."
    )


def _placebos(fitted: Fitted, weights: pd.DataFrame) -> Placebos | None:
    """`weights` is `treated_weights`. A treated cluster's place is the sum of its cohorts'."""
    cohorts, seen = weights.index.get_level_values("cohort").to_numpy(), weights.to_numpy() > 0
    timings = [
        Timing(int(g), None if own.all() else own) for g, own in zip(cohorts, seen, strict=True)
    ]
    if (controls := control_errors(fitted, timings)) is None:
        return None
    errors = joined([treated_errors(fitted, timings), controls])
    total = (weights.to_numpy() * (np.arange(seen.shape[1]) >= cohorts[:, None])).sum()
    parts = [
        _in_place(fitted, errors, j, cohort, own, total)
        for j, (cohort, own) in enumerate(zip(cohorts, weights.to_numpy(), strict=True))
    ]
    place, labels = pd.factorize(weights.index.get_level_values("cluster"))
    effects, concentration, contrasts = (
        sum_by(place, len(labels), np.array(part)) for part in zip(*parts, strict=True)
    )
    return Placebos(
        effects.T,
        concentration.T / np.bincount(place),
        contrasts @ _noise(fitted) @ contrasts.T,
        errors.treated,
        errors.regions,
        holders=pd.Index(errors.labels[errors.treated]).get_indexer(labels),
    )


def _in_place(
    fitted: Fitted, errors: Errors, timing: int, cohort: int, weights: Array, total: float
) -> tuple[Array, Array, Array]:
    """Every cluster's effect in one place, its controls' concentration, and the place's contrast.

    The place has `weights` by period, out of a `total` over all treated cells. A cluster may lack
    some of its cells, or differ in size. So its mean error is scaled by √(a'Ωa / b'Ωb), where a and
    b are the weights that the place and the cluster put on their errors, times their noise levels.
    """
    on_periods = weights * (np.arange(len(weights)) >= cohort) / total
    cells = np.isfinite(errors.errors[:, timing])
    shared = on_periods * cells
    shared /= np.where(shared.any(axis=1), shared.sum(axis=1), np.nan)[:, None]
    noise, by_size = _noise(fitted), errors.by_size(fitted, timing, cohort)
    own = _contrasts(fitted, cohort, weights[None] > 0, on_periods[None])[0]
    own = own * np.sqrt(by_size(weights.max()))
    theirs = _contrasts(fitted, cohort, cells, shared)
    variance = np.einsum("it,it->i", theirs @ noise, theirs) * by_size(errors.sizes)
    effects = (shared * np.nan_to_num(errors.errors[:, timing])).sum(axis=1)
    effects *= np.sqrt(own @ noise @ own / np.where(variance > 0, variance, np.nan))
    return effects, (shared * errors.concentration).sum(axis=1), own


def _noise(fitted: Fitted) -> Array:
    """Periods × periods: the working covariance of a cluster's mean errors."""
    model, n_periods = fitted.thin_rule.model, fitted.panel.design.n_periods
    if model.clusters is not None and model.clusters.covariance.any():
        return model.clusters.covariance[:n_periods, :n_periods]
    return model.covariance[:n_periods, :n_periods]


def _contrasts(fitted: Fitted, cohort: int, cells: Array, on_periods: Array) -> Array:
    """Rows × periods: the weights on a path's errors, for some cells and weights on its effects."""
    design, fit = fitted.panel.design, fitted.fit
    if not design.masked:
        return on_periods @ fitted.imputer.operator(cohort)
    assert isinstance(fit, MaskedFit)
    patterns = Patterns.of(cells & (np.arange(design.n_periods) < design.pre_periods(cohort)))
    return patterns.apply(fit.operators(fit.params, patterns.masks).swapaxes(1, 2), on_periods)


def _assignments(placebos: Placebos) -> Array:
    """Assignments × places: all but the real one, or a sample in an order that no label sets."""
    effects = np.nan_to_num(placebos.effects)
    n_clusters, n_places = effects.shape
    if n_places == 1 or math.perm(n_clusters, n_places) <= _DRAWS:
        chosen = np.array(list(itertools.permutations(range(n_clusters), n_places)))
        return chosen[(chosen != placebos.holders).any(axis=1)]
    clusters = np.argsort(effects.sum(axis=1))
    places = np.argsort(np.argsort(effects[placebos.holders, np.arange(n_places)]))
    rng = np.random.default_rng(0)
    drawn = [rng.choice(n_clusters, n_places, replace=False) for _ in range(_DRAWS)]
    return clusters[np.array(drawn)][:, places]


def _spread(placebos: Placebos, chosen: Array) -> Array:
    """Each assignment's standard deviation, with the noise of the controls behind it.

    Let that noise be s times a cluster's own, so that its error has the variance 1 + s. Two treated
    clusters of one region share s. Two of its controls are each compared with the other, which
    gives them the covariance -s (1 + s).
    """
    n_places = chosen.shape[1]
    root = np.sqrt(placebos.control_noise[chosen, np.arange(n_places)])
    shared = root[:, :, None] * root[:, None]
    treated, region = placebos.treated[chosen], placebos.regions[chosen]
    alike = (region[:, :, None] == region[:, None]) & (treated[:, :, None] == treated[:, None])
    between = alike * np.where(treated[:, None], shared, -shared * (1 + shared))
    variance = np.tensordot(np.where(np.eye(n_places), 1 + shared, between), placebos.covariance, 2)
    return np.sqrt(np.where(variance > 1e-6 * np.trace(placebos.covariance), variance, np.nan))


class Gaps(NamedTuple):
    """One cohort's effects by period, and each control's under that cohort's timing."""

    cohort: int
    treated: pd.Series
    controls: pd.DataFrame
    #: Whether the cohort is one unit or cluster.
    alone: bool
    #: Whether the gaps before treatment are held out.
    held_out: bool


def placebo_gaps(fitted: Fitted, group: int) -> Gaps:
    """The controls' gaps are scaled to the noise in a mean of the cohort's size."""
    estimates, periods = fitted.estimates, fitted.panel.names.periods
    cohort, seen = int(estimates.cohorts[group]), estimates.cell_weights[group] > 0
    usable = not fitted.switches_off and fitted.panel.n_clusters[1] > 1
    errors: Errors | None = control_errors(fitted, [Timing(cohort, seen)]) if usable else None
    if errors is None or np.isnan(errors.errors[:, 0, cohort:]).all():
        raise InputError(
            "Placebo gaps need a treatment that stays on, and never-treated controls to spare."
        )
    by_size, concentration = errors.by_size(fitted, 0, cohort), estimates.support.treated[group]
    variance = by_size(estimates.weights[group] * concentration) * concentration
    gaps = errors.errors[:, 0] * np.sqrt(variance / by_size(errors.sizes))[:, None]
    shown = np.isfinite(gaps[:, cohort:]).any(axis=1)
    effects, present, held_out = own_predictions(fitted)
    return Gaps(
        cohort,
        pd.Series(np.where(present[group], effects[group], np.nan), periods),
        pd.DataFrame(gaps[shown].T, periods, errors.labels[shown]),
        bool(is_one_cluster(concentration)),
        held_out,
    )

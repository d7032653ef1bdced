"""The permutation test's two statistics, with any clusters in the treated clusters' roles."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...factors.as_if import Timing
from ...inference.fitted import Fitted
from ...inference.thin.paths import geometric_mean, on_standardised
from ...tools.linalg import Array, sum_by
from .placebo_errors import (
    Errors,
    control_errors,
    is_rounding,
    joined,
    treated_errors,
    treated_weights,
)

#: Beyond this many assignments, a sample of them stands for all.
_DRAWS = 9_999


class Roles(NamedTuple):
    """A place is one treated cluster's cells. It has a timing for each cohort in that cluster."""

    #: Every cluster's, under each timing.
    errors: Errors
    #: For each timing: its cohort, its weight in each period, and its place.
    cohorts: Array
    weights: Array
    place: Array
    #: The cluster that really holds each place.
    holders: Array


class Statistic(NamedTuple):
    """A test statistic, in the form in which larger values speak against the null."""

    #: From assignments × places to a value for each assignment, or NaN.
    of: Callable[[Array], Array]
    #: Its real value, and the number that is reported for it.
    observed: float
    reported: float
    #: Clusters × places: each one's part in the overall effect, and NaN where it lacks the cells.
    effects: Array


def roles_of(fitted: Fitted, kind: str, leads: range | None) -> Roles | None:
    """With one `kind` of placebo before treatment. None if no refit without a control succeeds."""
    weights = treated_weights(fitted.panel)
    cohorts, seen = weights.index.get_level_values("cohort").to_numpy(), weights.to_numpy() > 0
    timings = [
        Timing(int(g), None if own.all() else own) for g, own in zip(cohorts, seen, strict=True)
    ]
    if (controls := control_errors(fitted, timings, kind, leads)) is None:
        return None
    errors = joined([treated_errors(fitted, timings, kind, leads), controls])
    place, labels = pd.factorize(weights.index.get_level_values("cluster"))
    holders = pd.Index(errors.labels[errors.treated]).get_indexer(labels)
    return Roles(errors, cohorts, weights.to_numpy(), place, holders)


def assignments(effects: Array, holders: Array) -> Array:
    """Assignments × places: all but the real one, or a sample in an order that no label sets."""
    effects = np.nan_to_num(effects)
    n_clusters, n_places = effects.shape
    if n_places == 1 or math.perm(n_clusters, n_places) <= _DRAWS:
        chosen = np.array(list(itertools.permutations(range(n_clusters), n_places)))
        return chosen[(chosen != holders).any(axis=1)]
    clusters = np.argsort(effects.sum(axis=1))
    places = np.argsort(np.argsort(effects[holders, np.arange(n_places)]))
    rng = np.random.default_rng(0)
    drawn = [rng.choice(n_clusters, n_places, replace=False) for _ in range(_DRAWS)]
    return clusters[np.array(drawn)][:, places]


def towards(alternative: str, values: Array) -> Array:
    """The values, signed so that large ones favour the alternative."""
    return {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative](values)


class PlaceboEffects(NamedTuple):
    """What each cluster would add to the overall effect in each treated cluster's place."""

    #: Clusters × places, and NaN where a cluster lacks the cells.
    effects: Array
    #: Clusters × places: the noise of the controls that it is compared with, over its own.
    control_noise: Array
    #: Roles × places: the covariance of what one cluster's errors would add in each.
    covariance: Array
    treated: Array
    regions: Array


def standardised_effect(fitted: Fitted, places: Roles, alternative: str) -> Statistic:
    """An assignment's overall effect over its standard deviation. The real one is the fit's."""
    placebos, effect = _placebos(fitted, places), fitted.overall.values

    def of(chosen: Array) -> Array:
        effects = placebos.effects[chosen, np.arange(chosen.shape[1])].sum(axis=1)
        return towards(alternative, effects / _standard_deviations(placebos, chosen))

    observed = towards(alternative, effect / _standard_deviations(placebos, places.holders[None]))
    return Statistic(of, observed[0], effect[0], placebos.effects)


def _placebos(fitted: Fitted, places: Roles) -> PlaceboEffects:
    errors, cohorts, weights, place, holders = places
    total = (weights * (np.arange(weights.shape[1]) >= cohorts[:, None])).sum()
    if fitted.panel.design.multiplicative:  # The weights hold the sizes, so the mean is in levels.
        total = fitted.cells.cell_weights[fitted.cells.event_time >= 0].sum()
    parts = [
        _in_place(fitted, errors, j, cohort, own, total)
        for j, (cohort, own) in enumerate(zip(cohorts, weights, strict=True))
    ]
    effects, concentration, contrasts = (
        sum_by(place, len(holders), np.array(part)) for part in zip(*parts, strict=True)
    )
    return PlaceboEffects(
        effects.T,
        concentration.T / np.bincount(place),
        contrasts @ _cluster_noise(fitted) @ contrasts.T,
        errors.treated,
        errors.regions,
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
    noise, by_size = _cluster_noise(fitted), errors.by_size(fitted, timing, cohort)
    own = _contrasts(fitted, cohort, weights[None], on_periods[None])[0]
    theirs = _contrasts(fitted, cohort, errors.cell_sizes[:, timing], shared)
    size, sizes = weights.max(keepdims=True), errors.sizes
    if fitted.panel.design.changing_weights:
        standardise = partial(_for_cell_sizes, fitted, cohort)
        (own,), size = standardise(own[None], weights[None] > 0, weights[None])
        theirs, sizes = standardise(theirs, cells, errors.cell_sizes[:, timing])
    own = own * np.sqrt(by_size(size))
    variance = np.einsum("it,it->i", theirs @ noise, theirs) * by_size(sizes)
    effects = (shared * np.nan_to_num(errors.errors[:, timing])).sum(axis=1)
    effects *= np.sqrt(own @ noise @ own / np.where(variance > 0, variance, np.nan))
    return effects, (shared * errors.concentration).sum(axis=1), own


def _for_cell_sizes(
    fitted: Fitted, cohort: int, contrasts: Array, cells: Array, cell_sizes: Array
) -> tuple[Array, Array]:
    """The rows × periods contrasts on standardised errors, and each row's size before `cohort`."""
    paths, cell_sizes = fitted.thin_rule.model.unit_paths, np.where(cells, cell_sizes, 1)
    sizes = geometric_mean(cell_sizes, cells & (np.arange(cells.shape[1]) < cohort))
    assert paths.by_cell is not None
    # That rule is learned from units' cells, so a cluster's size is taken for each of its units.
    per_cluster = fitted.panel.n_units / fitted.panel.n_clusters[0]
    scales = paths.by_cell.scales(cell_sizes / per_cluster, sizes / per_cluster)
    return on_standardised(contrasts[:, None], cells, paths.regressors, scales)[:, 0], sizes


def _cluster_noise(fitted: Fitted) -> Array:
    """Periods × periods: the working covariance of a cluster's mean errors."""
    model, n_periods = fitted.thin_rule.model, fitted.panel.design.n_periods
    if model.clusters is not None and model.clusters.covariance.any():
        return model.clusters.covariance[:n_periods, :n_periods]
    return model.covariance[:n_periods, :n_periods]


def _contrasts(fitted: Fitted, cohort: int, sizes: Array, on_periods: Array) -> Array:
    """Rows × periods: the weights on a path's errors, from its cells' sizes and its effects'."""
    design = fitted.panel.design
    sizes = sizes * (np.arange(design.n_periods) < design.pre_periods(cohort))
    cells = sizes if design.changing_weights else sizes > 0
    return fitted.imputer.error_weights(cohort, cells, on_periods)


def _standard_deviations(placebos: PlaceboEffects, chosen: Array) -> Array:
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


def on_never_treated(fitted: Fitted) -> Fitted:
    """The fit on never-treated controls alone.

    A placebo's first stage has not seen it. If the treated units' own had seen their pre-periods,
    their error before treatment would be the smaller for it, and their ratio too large.
    """
    sample = fitted.sample
    if not sample.design.pooled:
        return fitted
    sample = replace(sample, design=replace(sample.design, notyet=False))
    return fitted.refit(sample, **fitted.description.choices)


def error_ratio(fitted: Fitted, places: Roles, alternative: str) -> Statistic:
    """√(mean of g² after treatment / mean of g² before), with g the mean gap at each event time.

    Each mean weights the event times by their cells. Under a one-sided alternative, a gap after
    treatment counts as zero if it has the other sign.
    """
    totals, weights, event_time = _by_event_time(places)
    before, after = event_time < -fitted.panel.design.anticipation, event_time >= 0
    has_cells = weights[:, :, after].sum(axis=2) > 0

    def of(chosen: Array) -> Array:
        total, weight = (
            sum(array[clusters, j] for j, clusters in enumerate(chosen.T))
            for array in (totals, weights)
        )
        gaps = total / np.where(weight > 0, weight, 1)
        late = _mean_square(np.maximum(towards(alternative, gaps), 0), weight * after)
        early = _mean_square(gaps, weight * before)
        filled = has_cells[chosen, np.arange(chosen.shape[1])].all(axis=1)
        return np.sqrt(late / np.where(filled & ~is_rounding(fitted, early), early, np.nan))

    observed = of(places.holders[None])[0]
    effects = np.where(has_cells, totals[:, :, after].sum(axis=2), np.nan)
    return Statistic(of, observed, observed, effects)


def _by_event_time(places: Roles) -> tuple[Array, Array, Array]:
    """Clusters × places × event times: the weighted errors and their weights. Then those times."""
    errors, cohorts = places.errors.errors, places.cohorts
    n_clusters, n_timings, n_periods = errors.shape
    event_time = np.arange(-cohorts.max(), n_periods - cohorts.min())
    sums = np.zeros((n_timings, 2, n_clusters, len(event_time)))
    for j, first in enumerate(cohorts.max() - cohorts):
        parts = np.nan_to_num(errors[:, j]), np.isfinite(errors[:, j])
        sums[j, :, :, first : first + n_periods] = np.array(parts) * places.weights[j]
    by_place = sum_by(places.place, len(places.holders), sums.reshape(n_timings, -1))
    totals, weights = by_place.reshape(-1, *sums.shape[1:]).transpose(1, 2, 0, 3)
    return totals, weights, event_time


def _mean_square(gaps: Array, weights: Array) -> Array:
    total = weights.sum(axis=1)
    return (weights * gaps**2).sum(axis=1) / np.where(total > 0, total, np.nan)

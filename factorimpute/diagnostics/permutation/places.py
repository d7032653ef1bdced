"""The treated clusters' places, and the ways to fill them with any clusters."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...factors.sample.as_if import Timing
from ...inference.fitted import Fitted
from ...tools.linalg import Array
from .placebo_errors import Errors, control_errors, joined, treated_errors, treated_weights

#: Beyond this many assignments, a sample of them stands for all.
_DRAWS = 9_999


class Places(NamedTuple):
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


def places_of(fitted: Fitted, kind: str, leads: range | None) -> Places | None:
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
    return Places(errors, cohorts, weights.to_numpy(), place, holders)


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

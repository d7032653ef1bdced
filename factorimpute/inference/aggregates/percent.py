"""Effects as a percentage of the mean imputed outcome."""

from dataclasses import replace

import numpy as np

from ...tools.linalg import Array
from ..estimates import Estimates
from .averages import Averages, Component, average, series


def mean_imputed(
    estimates: Estimates, row: Array, effect: Component, fixed: Array | None
) -> Averages:
    """m = ȳ - τ̄, for estimates whose last series is the observed outcome y."""
    imputed = series(estimates, -1).plus(effect.times(-np.ones(row.size)))
    return average(estimates, row, imputed, fixed)


def percentages(
    effects: Averages, imputed: Array, row: Array, effect: Component, fixed: Array | None
) -> Averages:
    """p = 100 τ̄ / m for each row, where m = ȳ - τ̄ is the `imputed` mean, with an entry for each.

    By the delta method, dp = 100 (ȳ dτ̄ - τ̄ dȳ) / m².
    """
    estimates, at = effects.estimates, row.ravel()
    on_effect = 100 * (imputed + effects.values) / imputed**2
    on_outcome = -100 * effects.values / imputed**2
    linear = effect.times(on_effect[at]).plus(series(estimates, -1).times(on_outcome[at]))
    return replace(average(estimates, row, linear, fixed), values=100 * effects.values / imputed)

"""How a thin estimate's variance mixes its sandwich with the working model's variance, V."""

from typing import NamedTuple

import numpy as np

from ...tools.linalg import Array
from .expectation import Expectation
from .working_model import WorkingModel

#: A floor for divisors that are squared shares of V.
_NEARLY_ZERO = 1e-30


class Blend(NamedTuple):
    """Each row's variance is `on_sandwich` times its sandwich, plus `on_model` times V."""

    on_sandwich: Array
    on_model: Array
    df: Array


def blend(
    expected: Expectation, model: WorkingModel, n_restrictions: int, beside: Array, controls: float
) -> Blend:
    """The weights, and Satterthwaite's degrees of freedom, (Σ v)² / Σ (v² / df), for its terms v.

    V rests on the same residuals as the controls' part of the sandwich, so those two errors add up
    before they are squared. Many controls are left out of both. `beside` is then their variance
    over V, and `controls` is their concentration.
    """
    variance = np.diag(expected.covariance)
    # A row that is zero by construction has nothing but rounding in V and E.
    rounding = np.sqrt(np.finfo(float).eps * np.abs(expected.scatter))
    variance = np.where(variance > rounding, variance, np.inf)
    shown = np.maximum(expected.shown, 0) / variance
    scatter = np.maximum(expected.scatter, 0) / variance / variance
    from_controls = np.clip(expected.from_controls / variance / variance, 0, scatter)
    on_sandwich, on_model = (
        _topped_up(shown, scatter, n_restrictions) if model.measured else _scaled_up(shown)
    )
    added = np.nan_to_num(on_model)
    shared = on_sandwich * np.sqrt(from_controls) + added / np.sqrt(model.df)
    noise = on_sandwich**2 * (scatter - from_controls) + shared**2 + beside**2 * controls
    df = (on_sandwich * shown + added + beside) ** 2 / np.maximum(noise, _NEARLY_ZERO)
    return Blend(on_sandwich, on_model, df)


def _topped_up(shown: Array, scatter: Array, n_restrictions: int) -> tuple[Array, Array]:
    """sandwich + max(0, V - E), where E is `shown` times V.

    A joint test pools that with V, which counts for one degree of freedom for each further
    restriction. Otherwise a few clusters would leave the rows' covariance nearly singular.
    """
    own_df = shown**2 / np.maximum(scatter, _NEARLY_ZERO)
    own = own_df / (own_df + n_restrictions - 1) if n_restrictions > 1 else np.ones(len(shown))
    return own, own * np.maximum(1 - shown, 0) + 1 - own


def _scaled_up(shown: Array) -> tuple[Array, Array]:
    """sandwich × V / E, for a model that has a shape but no size.

    That is the factor C / (C - 1). It is 2 for two clusters, and fewer have no standard error.
    """
    return 1 / np.clip(shown, 0.5, 1), np.where(shown > 0.5 - 1e-9, 0.0, np.nan)

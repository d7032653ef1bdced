"""The simulation designs of the two factor-imputation papers."""

from typing import Any

import numpy as np
import pandas as pd

from ..tools.checks import choice, flag, whole_number
from .common import autoregress, long_frame


def simulate_brown_butts(
    design: str = "C", n_units: int = 200, *, instrument_noise: float = 1.0, seed: Any = None
) -> pd.DataFrame:
    """Simulate Table 1 of Brown and Butts (2023): 8 periods, with treatment from the sixth.

    Parameters
    ----------
    design : {"A", "B", "C"}
        A has no factor. B has a trend factor and random treatment. In C, units with low loadings
        are more often treated, so trends are not parallel.
    n_units : int
        The number of units.
    instrument_noise : float
        The standard deviation of the noise in w, which measures the loading. Their Figure 1
        varies it.
    seed : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    DataFrame
        Columns id, time, y, treat, w and true_effect. ``attrs["event"]`` holds the effects on
        the treated, which are 1, 2 and 3, and ``attrs["att"]`` their mean.
    """
    choice("design", design, ("A", "B", "C"))
    rng, shape = np.random.default_rng(seed), (whole_number("n_units", n_units, 2), 8)
    time = np.arange(1, 9)
    level = rng.normal(0, 2, n_units)
    loading = rng.normal(level, 1)
    chance = 0.5 + loading / np.ptp(loading) if design == "C" else np.full(n_units, 0.5)
    # The published biases are negative, so the treated are the units that are not drawn.
    treated = rng.random(n_units) >= chance * 0.5 / chance.mean()
    treat = treated[:, None] & (time >= 6)
    # The paper ties each effect to the unit effect. Independent draws with the same variance
    # keep the effect on the treated at 1, 2 and 3 under selection too.
    effect = treat * (time - 5 + rng.normal(size=(n_units, 1)))
    y = level[:, None] + autoregress(rng.normal(size=8), 0.75, stationary=False) + effect
    y += (design != "A") * np.outer(loading, time) + autoregress(rng.normal(size=shape), 0.75)
    w = loading + instrument_noise * rng.normal(size=n_units)
    frame = long_frame(shape, {"y": y, "treat": treat.astype(int), "w": w, "true_effect": effect})
    frame.attrs = {"att": 2.0, "event": {e: float(max(e + 1, 0)) for e in range(-5, 3)}}
    return frame


def simulate_cce(
    n_units: int = 164, *, loading_gap: float = 0.0, indirect: bool = False, seed: Any = None
) -> pd.DataFrame:
    """Simulate the design of Brown, Butts and Westerlund (2023).

    There are 9 periods, with treatment from the seventh. The factors are a constant and a trend.
    Two covariates load on them, and both have slope 1.

    Parameters
    ----------
    n_units : int
        The number of units, half of them treated.
    loading_gap : float
        The treated units' extra loading on the trend: 0 in their Table 1 and 1 in Table 2.
    indirect : bool
        Whether treatment also raises x2 by 1, on top of its direct effect of 1.
    seed : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    DataFrame
        Columns id, time, y, treat, x1 and x2. ``attrs`` holds the total effect "att", and its
        parts "direct" and "indirect".
    """
    rng, shape = np.random.default_rng(seed), (whole_number("n_units", n_units, 2), 9)
    factors = np.array([np.ones(9), np.arange(1, 10)])
    treated = np.arange(n_units) < n_units // 2
    treat = treated[:, None] & (factors[1] >= 7)
    x_loadings = np.eye(2)[:, None] + rng.normal(size=(2, n_units, 2))
    x = x_loadings @ factors + rng.normal(size=(2, *shape))
    x[1] += flag("indirect", indirect) * treat
    loadings = np.column_stack([x_loadings[0, :, 0], x_loadings[1, :, 1] + loading_gap * treated])
    loadings += rng.normal(size=(n_units, 2))
    errors = autoregress(rng.normal(size=shape), 0.75, stationary=False)
    y = treat + x.sum(axis=0) + loadings @ factors + errors
    frame = long_frame(shape, {"y": y, "treat": treat.astype(int), "x1": x[0], "x2": x[1]})
    frame.attrs = {"att": 1.0 + indirect, "direct": 1.0, "indirect": float(indirect)}
    return frame

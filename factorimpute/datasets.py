"""Simulated panels with known effects, among them the papers' own designs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .exceptions import InputError
from .tools.checks import choice, flag, whole_number
from .tools.linalg import Array

__all__ = [
    "simulate_brown_butts",
    "simulate_cce",
    "simulate_panel",
    "simulate_proxy",
    "simulate_sales",
]


def simulate_panel(
    n_units: int = 1000,
    n_periods: int = 10,
    *,
    cohorts: Sequence[int] | None = None,
    never_treated: float = 0.4,
    n_factors: int = 1,
    n_instruments: int | None = None,
    instrument_noise: float = 1.0,
    selection: float = 1.0,
    effect: float = 1.0,
    slope: float = 0.0,
    serial_correlation: float = 0.3,
    n_clusters: int | None = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate staggered adoption by units with high factor loadings.

    The outcome has unit and period effects, factors (a trend, then waves), an effect that grows
    with event time, and AR(1) errors with unit variance.

    Parameters
    ----------
    n_units, n_periods : int
        The panel's size. Units and periods are counted from 1.
    cohorts : list of int, optional
        The first treated periods; by default three in the second half of the panel.
    never_treated : float
        The chance that a unit is never treated. Cohorts share the rest equally.
    n_factors : int
        The number of factors.
    n_instruments : int, optional
        Each is one loading plus noise. By default one more than the factors, and at least two.
    instrument_noise : float
        The standard deviation of that noise. Loadings have unit variance within a cohort.
    selection : float
        How far the first cohort's mean loadings exceed the controls'. The last cohort's gap is
        half that. With 0, trends are parallel.
    effect : float
        The mean effect at event time e is ``effect * (1 + e / 2)``.
    slope : float
        The outcome's slope on the covariate x, which loads on the factors.
    serial_correlation : float
        The errors' AR(1) coefficient.
    n_clusters : int, optional
        If given, adoption is decided by cluster, and half the error variance is shared within it.
    seed : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    DataFrame
        Columns id, time, y, treat, w1, w2, ..., x, first_treated (NaN if never), true_effect (each
        unit's own) and, if asked for, cluster. ``attrs["att"]`` and ``attrs["event"]`` hold the
        population's overall effect and its effects by event time.

    Examples
    --------
    >>> from factorimpute import datasets
    >>> len(datasets.simulate_panel(100, 10, seed=0))
    1000
    """
    shape = whole_number("n_units", n_units, 2), whole_number("n_periods", n_periods, 2)
    whole_number("n_factors", n_factors)
    n_instruments = whole_number(
        "n_instruments", max(n_factors + 1, 2) if n_instruments is None else n_instruments
    )
    if cohorts is None:
        middle = n_periods // 2 + 1
        cohorts = np.linspace(middle, max(n_periods - 1, middle), 3).round().astype(int).tolist()
    starts = np.unique([whole_number("Each cohort", cohort, 2) for cohort in cohorts])
    if not (
        len(starts)
        and starts[-1] <= n_periods
        and 0 <= never_treated < 1
        and abs(serial_correlation) < 1
    ):
        raise InputError(
            "Give cohorts between 2 and n_periods, never_treated in [0, 1) and "
            "serial_correlation in (-1, 1)."
        )
    rng = np.random.default_rng(seed)
    time = np.arange(1, n_periods + 1)
    n_deciders = n_units if n_clusters is None else whole_number("n_clusters", n_clusters, 2)
    cluster = np.arange(n_units) % n_deciders
    chances = np.append(np.full(len(starts), (1 - never_treated) / len(starts)), never_treated)
    group = rng.choice(len(chances), n_deciders, p=chances)[cluster]
    first = np.append(starts, np.nan)[group]
    gap = selection * np.append(np.linspace(1, 0.5, len(starts)), 0)[group]

    waves = [1.5 * np.cos(2.9 * j / n_factors * time + j) for j in range(1, n_factors)]
    factors = np.array([5 * time / n_periods, *waves])[:n_factors]
    loadings = rng.normal(size=(n_units, n_factors)) + gap[:, None]
    instruments = instrument_noise * rng.normal(size=(n_instruments, n_units))
    if n_factors:
        instruments += loadings.T[np.arange(n_instruments) % n_factors]
    x_loadings = 1 + 0.5 * loadings + 0.5 * rng.normal(size=loadings.shape)
    x = x_loadings @ factors + rng.normal(size=shape)
    shocks = rng.normal(size=shape)
    if n_clusters is not None:
        shocks = (shocks + rng.normal(size=(n_clusters, n_periods))[cluster]) / np.sqrt(2)

    event = time - first[:, None]
    own = np.where(event >= 0, effect * (1 + event / 2) + 0.5 * rng.normal(size=(n_units, 1)), 0)
    additive = (rng.normal(size=n_units) + gap)[:, None] + rng.normal(size=n_periods)
    y = additive + loadings @ factors + slope * x + own + autoregress(shocks, serial_correlation)
    columns = {"y": y, "treat": (event >= 0).astype(int)}
    columns |= {f"w{j + 1}": values for j, values in enumerate(instruments)}
    columns |= {"x": x, "first_treated": first, "true_effect": own}
    frame = long_frame(shape, columns | ({} if n_clusters is None else {"cluster": cluster + 1}))
    events = (time - starts[:, None]).ravel()
    path = {int(e): float(effect * (1 + e / 2) * (e >= 0)) for e in np.unique(events)}
    frame.attrs = {"att": float(np.mean([path[e] for e in events if e >= 0])), "event": path}
    return frame


def simulate_sales(
    n_cities: int = 40, n_days: int = 112, *, lift: float = 0.08, seed: int = 0
) -> pd.DataFrame:
    """Sales that grow, dip at weekends by each city's own share, and have persistent noise.

    Parameters
    ----------
    n_cities, n_days : int
        The size of the panel. Its first day is a Monday.
    lift : float
        The share that advertising adds to sales, in cities 1 to 3 in the last quarter of the days.
    seed : int
        For the random numbers.

    Returns
    -------
    DataFrame
        With the columns city, date, sales and ads.

    Examples
    --------
    >>> from factorimpute import datasets
    >>> datasets.simulate_sales(10, 28).shape
    (280, 4)
    """
    rng = np.random.default_rng(seed)
    day = np.arange(n_days)
    size = rng.lognormal(8, 0.7, (n_cities, 1))
    weekend = rng.uniform(0.5, 1.1, (n_cities, 1))
    noise = rng.lognormal(-3.2, 0.5, (n_cities, 1)) * rng.normal(size=(n_cities, n_days))
    noise = autoregress(noise, 0.5)
    ads = (np.arange(n_cities) < 3)[:, None] & (day >= 0.75 * n_days)
    sales = size * np.where(day % 7 < 5, 1, weekend) * np.exp(day / 400 + noise) * (1 + lift * ads)
    keys = [np.arange(1, n_cities + 1), pd.date_range("2025-01-06", periods=n_days)]
    index = pd.MultiIndex.from_product(keys, names=["city", "date"])
    return pd.DataFrame({"sales": sales.ravel(), "ads": 1 * ads.ravel()}, index).reset_index()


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
    rng = np.random.default_rng(seed)
    shape = (whole_number("n_units", n_units, 2), 8)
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
    trends = 0 if design == "A" else np.outer(loading, time)
    y += trends + autoregress(rng.normal(size=shape), 0.75)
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
    rng = np.random.default_rng(seed)
    shape = (whole_number("n_units", n_units, 2), 9)
    factors = np.array([np.ones(9), np.arange(1, 10)])
    treated = np.arange(n_units) < n_units // 2
    treat = treated[:, None] & (factors[1] >= 7)
    x_loadings = np.eye(2)[:, None] + rng.normal(size=(2, n_units, 2))
    x = x_loadings @ factors + rng.normal(size=(2, *shape))
    if flag("indirect", indirect):
        x[1] += treat
    loadings = np.column_stack([x_loadings[0, :, 0], x_loadings[1, :, 1] + loading_gap * treated])
    loadings += rng.normal(size=(n_units, 2))
    errors = autoregress(rng.normal(size=shape), 0.75, stationary=False)
    y = treat + x.sum(axis=0) + loadings @ factors + errors
    frame = long_frame(shape, {"y": y, "treat": treat.astype(int), "x1": x[0], "x2": x[1]})
    frame.attrs = {"att": 1.0 + indirect, "direct": 1.0, "indirect": float(indirect)}
    return frame


def simulate_proxy(
    n_units: int = 1000,
    *,
    persistence: float = 1.0,
    r_squared: float | None = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate a policy that starts when an unobserved confound first crosses a threshold.

    The policy's effect is 1. The defaults give the benchmark of Freyaldenhoven, Hansen and Shapiro
    (2019), in which the confound is a random walk. Their stationary designs have `persistence`
    below 1.

    Parameters
    ----------
    n_units : int
        The number of units, each observed for 20 periods.
    persistence : float
        The confound's AR(1) coefficient: 1, or from 0 to 0.9.
    r_squared : float, optional
        In a stationary design, the share of the proxy's variance that the confound explains,
        net of the fixed effects. The default is 0.5.
    seed : optional
        Anything that ``numpy.random.default_rng`` accepts.

    Returns
    -------
    DataFrame
        Columns id, time, y, policy, proxy, confound and in_sample, which marks periods 6 to 15,
        where the paper estimates. ``attrs["att"]`` holds the effect.
    """
    rng = np.random.default_rng(seed)
    shape = (whole_number("n_units", n_units, 2), 20)
    time = np.arange(1, 21)
    used = (time >= 6) & (time <= 15)
    if persistence == 1 and r_squared is None:
        confound = np.cumsum(rng.normal(size=shape) * (time > 1), axis=1)
        proxy = confound + rng.normal(0, 2, shape)
        threshold = 4.0
    else:
        r_squared = 0.5 if r_squared is None else r_squared
        if not (0 <= persistence <= 0.9 and 0 <= r_squared <= 1):
            raise InputError(
                "Give persistence=1 without r_squared, or persistence from 0 to 0.9 with "
                "r_squared from 0 to 1."
            )
        # Net of unit effects over the ten periods used, the confound has variance 1, the proxy 2.
        within = 1 - np.mean(persistence ** np.abs(np.subtract.outer(time[used], time[used])))
        confound = autoregress(rng.normal(size=shape), persistence) / np.sqrt(within)
        noise = rng.normal(0, np.sqrt(2 * (1 - r_squared) / 0.9), shape)
        proxy = np.sqrt(2 * r_squared) * confound + noise
        threshold = 1.96 + 0.2 * persistence if persistence <= 0.8 else 1.85
    policy = np.maximum.accumulate(confound > threshold, axis=1).astype(int)
    unit_effect, error = rng.normal(size=(n_units, 1)), rng.normal(size=shape)
    y = policy + 0.25 * confound + 0.2 * time + unit_effect + error
    columns = {
        "y": y,
        "policy": policy,
        "proxy": proxy,
        "confound": confound,
        "in_sample": used[None],
    }
    frame = long_frame(shape, columns)
    frame.attrs = {"att": 1.0}
    return frame


def autoregress(shocks: Array, persistence: float, stationary: bool = True) -> Array:
    """An AR(1) along the last axis: with the shocks' own variance, or started from zero."""
    values = shocks.astype(float)
    weight = np.sqrt(1 - persistence**2) if stationary else 1.0
    for t in range(1, values.shape[-1] if persistence else 0):
        values[..., t] = persistence * values[..., t - 1] + weight * shocks[..., t]
    return values


def long_frame(shape: tuple[int, int], columns: dict[str, Array]) -> pd.DataFrame:
    """Stack arrays of units, or of units × periods, under id and time, both counted from 1."""
    keys = {"id": np.arange(1, shape[0] + 1), "time": np.arange(1, shape[1] + 1)[None]}
    wide = {name: v[:, None] if v.ndim == 1 else v for name, v in (keys | columns).items()}
    return pd.DataFrame(
        {name: np.broadcast_to(v, shape).flatten() for name, v in wide.items()}, copy=False
    )

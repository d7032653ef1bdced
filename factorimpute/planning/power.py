"""From backtests to the effect that a study would detect. See "Planning" in docs/maths.md."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from ..factors.stationary import Mix
from ..panel.design import Design
from ..tools.linalg import Array

#: Resamples of the windows behind the detectable effect's interval.
_DRAWS = 200
#: What stands in for an effect that is never detected, so that it can be interpolated.
_NEVER = 1e100


def power_curve(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Effects, and the chance that each is detected, from the backtests' intervals.

    A backtest would have found a rise beyond -`lower`, and a fall beyond `upper`. Both signs count
    alike. A new study's threshold lies below the j-th of these n with the chance j / (n + 1).
    """
    thresholds = np.sort(np.minimum(np.append(-lower, upper), _NEVER))
    finite = thresholds[thresholds < _NEVER]
    step = np.ptp(finite) / len(finite) if len(finite) else 0
    thresholds = np.concatenate([thresholds[:1] - step, thresholds, thresholds[-1:] + step])
    return thresholds, np.linspace(0, 1, len(thresholds))


def highest_power(n_backtests: int) -> float:
    """The chance at the last of their thresholds. Beyond that, they show nothing."""
    return 2 * n_backtests / (2 * n_backtests + 1)


def detectable(lower: Array, upper: Array, power: float) -> float:
    """The smallest effect that is detected with the chance `power`."""
    effects, chances = power_curve(lower, upper)
    effect = float(np.interp(power, chances, effects))
    return max(effect, 0.0) if effect < np.sqrt(_NEVER) else np.inf


def history_factors(residuals: Array, design: Design, length: int) -> Array:
    """By first treated period: the real study's standard deviation over that of a backtest.

    It is for a method that weights all earlier periods alike. More of them then help if the noise
    is white, and harm if it persists. With a the weights on a path, the variance is -a'Γa, where Γ
    holds the variogram that is fitted to the units × periods `residuals`.
    """
    n_periods = design.n_periods
    steps = np.diff(residuals)
    longer = replace(design, known=np.ones((n_periods + length, 1)), grid=None)
    variogram = Mix.of(steps.T @ steps / len(steps), longer).variogram

    def variance(start: int) -> float:
        weights = np.append(np.full(start, -1 / start), np.full(length, 1 / length))
        by_lag = np.correlate(weights, weights, "full")[len(weights) - 1 :]
        return float(-2 * by_lag @ variogram[: len(weights)])

    return np.sqrt(variance(n_periods) / np.array([np.nan, *map(variance, range(1, n_periods))]))


def independent_windows(starts: pd.Series, length: int) -> float:
    """How many windows would fit end to end in the periods that these cover."""
    return 1 + float(np.minimum(np.diff(np.unique(starts)), length).sum()) / length


def performance(
    backtests: pd.DataFrame, length: int, power: float, rng: np.random.Generator
) -> dict[str, float]:
    """The figures for one number of units and one length.

    The detectable effect's 95% interval is Student's, on a log scale. Its standard error comes from
    resampling whole windows, and is scaled up to the number of independent ones.
    """
    error, lower, upper = backtests[["error", "lower", "upper"]].to_numpy(float).T
    windows = list(backtests.groupby("start").indices.values())
    effect = detectable(lower, upper, power)
    reach = np.inf
    drawn = (
        np.concatenate([windows[j] for j in js])
        for js in rng.integers(len(windows), size=(_DRAWS, len(windows)))
    )
    effects = np.array([detectable(lower[at], upper[at], power) for at in drawn])
    if len(windows) > 1 and 0 < effects.min() <= effects.max() < np.inf:
        df = max(independent_windows(backtests["start"], length) - 1, 1)
        reach = stats.t.isf(0.025, df) * np.log(effects).std() * np.sqrt(len(windows) / df)
    return {
        "mde": effect,
        "mde_lower": effect * np.exp(-reach) if reach < np.inf else 0.0,
        "mde_upper": effect * np.exp(reach) if reach < np.inf else np.inf,
        "rmse": np.sqrt(np.mean(error**2)),
        "bias": error.mean(),
        "false_positives": np.mean((lower > 0) | (upper < 0)),
    }

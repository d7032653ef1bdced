"""Backtests: the study as `fimp` would run it, on a past window in which nothing happened.

They give the effect that a study would detect. See "Planning" in docs/maths.md.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats

from ..diagnostics.fake_policies import Method
from ..diagnostics.weights import period_weights
from ..factors.stationary import Mix
from ..imputation.solution import FAILURES
from ..inference.cells import ByUnit
from ..inference.estimates import reference_df
from ..inference.fitted import Fitted
from ..inference.resampling import numbered
from ..inference.targets import average, series
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..percentages import fieller_limits
from ..reading.units.weights import with_mean_weights
from ..tools.labels import as_given
from ..tools.linalg import Array

RESULTS = ["error", "lower", "upper", "failure"]
#: Resamples of the windows behind the detectable effect's interval.
_DRAWS = 200
#: What stands in for an effect that is never detected, so that it can be interpolated.
_NEVER = 1e100


class Backtest(NamedTuple):
    """One fit, in which some sets of units are treated for `length` periods from `start`."""

    start: int
    length: int
    #: Sets × their size: positions among the history's `labels`. No two sets share a unit.
    sets: Array


@dataclass(frozen=True)
class Past:
    """A panel in which nothing is treated, and the estimator that the study will use."""

    #: Its clusters are numbered in the order of `labels`. Without any, each unit is one.
    panel: Panel
    labels: pd.Index
    method: Method
    in_percent: bool

    @classmethod
    def of(cls, panel: Panel, method: Method, in_percent: bool) -> Self:
        """Number the clusters."""
        by_number = numbered(panel)[0]
        pairs = zip(by_number.blocks(), panel.blocks(), strict=True)
        labels = {k: v for a, b in pairs for k, v in zip(_labels(a), _labels(b), strict=True)}
        return cls(
            by_number,
            pd.Index([as_given(labels[k]) for k in sorted(labels)], tupleize_cols=False),
            method,
            in_percent,
        )

    def fitted(self, backtest: Backtest) -> Fitted:
        """The fit on all periods up to the window's end, with each set as a subgroup."""
        member, start = np.full(len(self.labels), -1), int(backtest.start)
        panel = self.panel.until(start + backtest.length)
        member[backtest.sets] = np.arange(len(backtest.sets))[:, None]
        design = replace(panel.design, cohorts=(start,))
        assign = partial(_assign, member, start, panel.names.cluster is not None)
        fitted = self.method.fitted(panel.map(assign, design=design, quiet=True))
        blocks = panel.blocks()
        units = np.concatenate([block.units for block in blocks])
        sets = ByUnit(units, member[np.concatenate([block.clusters for block in blocks])])
        return fitted.grouped(subgroups=sets, with_outcome=self.in_percent)

    def run(self, backtest: Backtest, alpha: float) -> list[tuple]:
        """For each set, its `RESULTS`: the estimate and its interval, or why there are none."""
        try:
            fitted, rows = self.fitted(backtest), np.full((len(backtest.sets), 3), np.nan)
            seen = fitted.cells.treated.any(axis=1)
            rows[fitted.cells.subgroups[seen]] = _intervals(fitted, alpha)
        except FAILURES as error:
            return [(np.nan, np.nan, np.nan, str(error))] * len(backtest.sets)
        return [(*row, "The set has no interval." if np.isnan(row).any() else "") for row in rows]

    def weights_on_past(self, backtest: Backtest) -> Array:
        """b: the weight that the imputation puts on each earlier period, the latest first."""
        weights = period_weights(self.fitted(backtest)).reindex(columns=self.panel.names.periods)
        return np.nan_to_num(weights.to_numpy()[0, : backtest.start][::-1])


def _labels(block: Block) -> Any:
    return block.units if block.clusters is None else block.clusters


def _assign(member: Array, start: int, clustered: bool, block: Block) -> list[Block]:
    own, blocks, block = member[block.clusters], [], with_mean_weights(block)
    for number in np.unique(own).tolist():
        treated = {"cohort": start} if number >= 0 else {}
        part = block.take(np.flatnonzero(own == number), **treated)
        blocks.append(part if clustered else replace(part, clusters=None))
    return blocks


def _intervals(fitted: Fitted, alpha: float) -> Array:
    """Sets × (estimate, lower, upper), in percent if the fit has the outcome's means too.

    A lift of δ would add δȳ to the estimate τ. The study finds it if τ + δȳ is significant, so
    if -δ lies outside Fieller's interval for τ / ȳ. Likewise for an added δ and τ's own interval.
    """
    cells = fitted.cells
    row = np.where(cells.treated, np.cumsum(cells.treated.any(axis=1))[:, None] - 1, -1)
    effects = fitted.estimate(target := average(cells, row))
    critical = stats.t.isf(alpha / 2, reference_df(effects.df))
    if not cells.grouping.with_outcome:
        reach = critical * np.sqrt(np.diag(effects.covariance))
        return np.column_stack([effects.values, effects.values - reach, effects.values + reach])
    outcomes, n_sets = average(cells, row, series(cells, -1)), len(effects.values)
    joint = fitted.estimate(target.beside(outcomes)).covariance.reshape(2, n_sets, 2, n_sets)
    moments = np.einsum("aibi->abi", joint)[[0, 0, 1], [0, 1, 1]]
    limits = fieller_limits(effects.values, outcomes.values, moments, critical)
    observed = np.where(outcomes.values > 0, outcomes.values, np.nan)
    return np.column_stack([100 * effects.values / observed, *limits])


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

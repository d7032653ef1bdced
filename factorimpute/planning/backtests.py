"""Backtests: the study as `fimp` would run it, on a past window in which nothing happened."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats

from ..diagnostics.fake_policies import Method
from ..diagnostics.weights import period_weights
from ..factors.stationary import Mix
from ..imputation.solution import FAILURES
from ..inference.cells import ByUnit, outcomes
from ..inference.estimates import reference_df
from ..inference.fitted import Fitted
from ..inference.resampling import numbered, ordered_clusters
from ..inference.targets import average, series
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.design import Design
from ..percentages import fieller_limits, fieller_moments
from ..reading.units.weights import with_mean_weights
from ..sample.defaults import FEW_TREATED
from ..tools.checks import two_sided_level
from ..tools.labels import as_given
from ..tools.linalg import Array

#: What a backtest gives for a set. `needed` is the least effect that it would have found, and
#: `mirrored` is that had its error gone the other way.
RESULTS = ["error", "lower", "upper", "needed", "mirrored", "imputed"]
#: An observed mean that is this small beside the effect is a zero, but for rounding.
_ROUNDING = 1e-9


class Backtest(NamedTuple):
    """One fit, in which some sets of units are treated for `length` periods from `start`."""

    start: int
    length: int
    #: Positions among the history's `labels`. No two sets share a unit.
    sets: Sequence[Array] | Array
    #: So many sets in a row are the cells of one study.
    n_cells: int = 1

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The sets that are a study's later cells, and the first cell beside each."""
        later = np.flatnonzero(np.arange(len(self.sets)) % self.n_cells)
        return later, later - later % self.n_cells


class Estimates(NamedTuple):
    """Some mean effects τ, and under multiplicative effects the mean imputed outcomes m."""

    effects: Array
    imputed: Array
    #: Of the τ's and then the m's.
    covariance: Array
    df: Array

    @classmethod
    def of(cls, fitted: Fitted) -> Self:
        """One for each subgroup that has treated cells. With additive effects, m is set to one."""
        cells = fitted.cells
        row = np.where(cells.treated, np.cumsum(cells.treated.any(axis=1))[:, None] - 1, -1)
        target = average(cells, row)
        if cells.grouping.beside is None:
            own, n_sets = fitted.estimate(target), len(target.values)
            return cls(own.values, np.ones(n_sets), np.pad(own.covariance, (0, n_sets)), own.df)
        imputed = average(cells, row, series(cells, -1).minus(series(cells)))
        both = fitted.estimate(target.beside(imputed))
        return cls(target.values, imputed.values, both.covariance, np.split(both.df, 2)[0])

    def differences(self, later: Array, first: Array) -> "Estimates":
        """With the lifts r = τ / m: each `later` r less a `first` one, whose 1 + r takes m's place.

        The covariance is the delta method's, from dr = (dτ - r dm) / m.
        """
        imputed = np.where(self.imputed > 0, self.imputed, np.inf)
        lifts = self.effects / imputed
        slopes = np.hstack([np.diag(1 / imputed), np.diag(-lifts / imputed)])
        slopes = np.vstack([slopes[later] - slopes[first], slopes[first]])
        covariance = slopes @ self.covariance @ slopes.T
        df = np.minimum(self.df[later], self.df[first])
        return Estimates(lifts[later] - lifts[first], 1 + lifts[first], covariance, df)


def in_levels(estimates: Estimates, critical: Array, falls: bool) -> Array:
    """5 × estimates: τ, its interval, and the effects that would have been found.

    An added δ is found if it takes the interval's nearer end past zero. Had the error been -τ,
    that would take 2τ more.
    """
    reach = critical * np.sqrt(np.maximum(fieller_moments(estimates.covariance)[0], 0))
    error, helps = estimates.effects, -estimates.effects if falls else estimates.effects
    return np.array([error, error - reach, error + reach, reach - helps, reach + helps])


def in_proportion(estimates: Estimates, critical: Array, falls: bool) -> Array:
    """The same in percent: 100 τ / m with Fieller's interval, as `aggregate` gives them.

    A lift of δ would add δȳ to τ, where ȳ = τ + m is the observed mean. So it is found if -δ lies
    outside Fieller's interval for τ / ȳ. Had ȳ / m been its own reciprocal, 1 + δ would have to be
    (ȳ / m)² times as large. No lift shows where ȳ or m is zero.
    """
    effect, imputed = estimates.effects, estimates.imputed
    observed, moments = effect + imputed, fieller_moments(estimates.covariance)
    with_observed = np.array([[1, 0, 0], [1, 1, 0], [1, 2, 1]]) @ moments
    lower, upper = fieller_limits(effect, observed, with_observed, critical)
    shows = np.minimum(observed, imputed) > _ROUNDING * np.abs(effect)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.where(imputed > 0, 100 * effect / imputed, np.nan)
        factors = np.array([np.ones(len(effect)), (observed / imputed) ** 2])
        needed = 100 - (100 - upper) * factors if falls else (100 - lower) * factors - 100
    possible = shows & ((needed < 100) | (not falls))
    limits = fieller_limits(effect, imputed, moments, critical)
    return np.array([error, *limits, *np.where(possible, needed, np.inf)])


@dataclass(frozen=True)
class Past:
    """A panel in which nothing is treated, and the estimator that the study will use."""

    #: Its clusters are numbered in the order of `labels`. Without any, each unit is one.
    panel: Panel
    labels: pd.Index
    method: Method
    in_percent: bool
    #: Whether the call names the kind of covariance. Otherwise each study's size decides it.
    fixed_covariance: bool

    @classmethod
    def of(cls, panel: Panel, method: Method, in_percent: bool, fixed_covariance: bool) -> Self:
        """Number the clusters."""
        labels = pd.Index([*map(as_given, ordered_clusters(panel))], tupleize_cols=False)
        return cls(numbered(panel)[0], labels, method, in_percent, fixed_covariance)

    def cov_type(self, backtest: Backtest) -> str:
        """The kind of covariance that `fimp` would give one of the backtest's studies."""
        many = sum(map(len, backtest.sets[: backtest.n_cells])) >= FEW_TREATED
        return "robust" if many and not self.fixed_covariance else self.method.cov_type

    def fitted(self, backtest: Backtest) -> Fitted:
        """The fit on all periods up to the window's end, with each set as a subgroup."""
        member, start = np.full(len(self.labels), -1), int(backtest.start)
        panel = self.panel.until(start + backtest.length)
        for number, own in enumerate(backtest.sets):
            member[own] = number
        design = replace(panel.design, cohorts=(start,))
        assign = partial(_assign, member, start, panel.names.cluster is not None)
        method = replace(self.method, cov_type=self.cov_type(backtest))
        fitted = method.fitted(panel.map(assign, design=design, quiet=True))
        blocks = panel.blocks()
        units = np.concatenate([block.units for block in blocks])
        sets = ByUnit(units, member[np.concatenate([block.clusters for block in blocks])])
        return fitted.grouped(subgroups=sets, beside=outcomes if design.multiplicative else None)

    def run(self, backtest: Backtest, alpha: float, alternative: str) -> tuple[Array, str]:
        """The `RESULTS` of each set and then each of the `pairs`, and why any are missing."""
        n_sets, (later, first) = len(backtest.sets), backtest.pairs
        rows = np.full((n_sets + len(later), len(RESULTS)), np.nan)
        figures, interval, needed, imputed = rows[:, :-1], rows[:, :3], rows[:, 3:-1], rows[:, -1]
        try:
            estimates = Estimates.of(fitted := self.fitted(backtest))
        except FAILURES as error:
            return rows, str(error)
        seen = fitted.cells.subgroups[fitted.cells.treated.any(axis=1)]
        tails = two_sided_level(alpha, alternative)
        figures[seen] = self._results(estimates, tails, alternative == "less", self.in_percent)
        imputed[seen] = estimates.imputed
        imputed[n_sets:] = imputed[later]
        if (both := (imputed[later] > 0) & (imputed[first] > 0)).any():
            pairs = (pd.Index(seen).get_indexer(own[both]) for own in (later, first))
            at = n_sets + np.flatnonzero(both)
            figures[at] = self._results(estimates.differences(*pairs), alpha, False, False)
            interval[at] *= 100 if self.in_percent else imputed[at, None]
        if self.panel.design.multiplicative and not self.in_percent:
            needed *= np.where(imputed > 0, imputed / 100, 1)[:, None]
        return rows, "The set has no interval, or no outcomes in the window."

    def _results(self, estimates: Estimates, tails: float, falls: bool, in_percent: bool) -> Array:
        """The first five `RESULTS`. Under multiplicative effects, the last two are always lifts."""
        critical = stats.t.isf(tails / 2, reference_df(estimates.df))
        results = (in_proportion if in_percent else in_levels)(estimates, critical, falls)
        if self.panel.design.multiplicative:
            results[3:] = in_proportion(estimates, critical, falls)[3:]
        return results.T

    def weights_on_past(self, backtest: Backtest) -> Array:
        """b: the weight that the imputation puts on each earlier period, the latest first."""
        weights = period_weights(self.fitted(backtest)).reindex(columns=self.panel.names.periods)
        return np.nan_to_num(weights.to_numpy()[0, : backtest.start][::-1])


def _assign(member: Array, start: int, clustered: bool, block: Block) -> list[Block]:
    own, blocks, block = member[block.clusters], [], with_mean_weights(block)
    for number in np.unique(own).tolist():
        treated = {"cohort": start} if number >= 0 else {}
        part = block.take(np.flatnonzero(own == number), **treated)
        blocks.append(part if clustered else replace(part, clusters=None))
    return blocks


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

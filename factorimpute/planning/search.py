"""Choosing the units whose imputation errors are smallest. See "Planning" in docs/maths.md."""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..reading.terms.formula import logarithm
from ..tools.linalg import Array, sum_by
from .backtests import Past

#: A search swaps one unit at a time, from this many random sets.
_STARTS = 5
#: The covariance of two units' errors rests on few windows, so only this share of it is believed.
_BELIEVED = 0.5


class Candidates(NamedTuple):
    """Candidates × periods sums over the cells that are seen, each cell times its weight."""

    outcome: Array
    #: Of the exposures, or of ones.
    exposure: Array
    #: Of the outcome itself if the formula takes its logarithm. NaN if it can be negative.
    volume: Array
    multiplicative: bool

    @classmethod
    def of(cls, history: Past) -> Self:
        """One pass."""
        panel = history.panel
        sums = np.zeros(())
        logged = logarithm(panel.names.outcome)
        for block in panel.blocks():
            weights = block.weigh(block.weigh_cells(1.0 * block.seen_cells))
            volume = np.exp(logged[0] * block.outcome) if logged else block.observed
            known = 1 if block.exposure is None else block.exposure
            parts = block.outcome, known, np.where(volume < 0, np.nan, volume)
            rows = np.hstack([weights * part for part in parts])
            sums = sums + sum_by(np.asarray(block.clusters), len(history.labels), rows)
        outcome, exposure, volume = np.split(sums, 3, axis=1)
        return cls(outcome, exposure, volume, panel.design.multiplicative)

    def shares(self, end: int | None = None) -> Array:
        """Each candidate's share of the outcome before `end`."""
        totals = self.volume[:, :end].sum(axis=1)
        return totals / (totals.sum() or np.nan)

    def stopped(self, length: int, end: int | None = None) -> Array:
        """Flag those that are not seen in the last `length` periods before `end`."""
        return self.exposure[:, :end][:, -length:].sum(axis=1) == 0

    def residuals(self, end: int) -> tuple[Array, Array]:
        """Each candidate's size, and its path before `end` net of unit and period effects.

        Under multiplicative effects the path is a share of the size. A gap holds zero.
        """
        outcome, weights = self.outcome[:, :end], self.exposure[:, :end]
        if self.multiplicative:
            weights = weights * _ratio(outcome.sum(axis=0), weights.sum(axis=0))
            weights = weights * _ratio(outcome.sum(axis=1), weights.sum(axis=1))[:, None]
        paths = _ratio(outcome, weights)
        for axis in (1, 0, 1):
            means = _ratio(*(x.sum(axis=axis, keepdims=True) for x in (weights * paths, weights)))
            paths = paths - means
        return weights.mean(axis=1), paths * (weights > 0)


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.inf)


def rolling_errors(paths: Array, on_past: Array, length: int) -> Array:
    """Candidates × origins: the mean of the next `length` periods, less b' times the earlier ones.

    b is `on_past`, with the latest period first. The weight that an early origin has no periods for
    is spread over those that it has.
    """
    n_periods = paths.shape[1]
    origins = np.arange(
        min(max(length, n_periods // 4), n_periods - length), n_periods - length + 1
    )
    lags = origins - 1 - np.arange(n_periods)[:, None]
    weights = np.where(lags >= 0, np.pad(on_past, (0, n_periods))[lags], 0)
    weights += (lags >= 0) * (1 - weights.sum(axis=0)) / origins
    return sliding_window_view(paths, length, axis=1).mean(axis=2)[:, origins] - paths @ weights


class SetErrors(NamedTuple):
    """The covariance of the candidates' errors, times their `sizes`, is RR' for the `root` R."""

    sizes: Array
    root: Array

    @classmethod
    def of(cls, paths: Candidates, end: int, on_past: Array, length: int) -> Self:
        """The mean of two estimates that are scaled alike, from windows and from single periods."""
        sizes, residuals = paths.residuals(end)
        parts = [sizes[:, None] * rolling_errors(residuals, on_past, n) for n in (length, 1)]
        return cls(sizes, np.hstack([part / (np.linalg.norm(part) or 1) for part in parts]))

    def with_each(self, others: Array) -> Array:
        """The variance of the set that each candidate would make with some `others`.

        With S the set's size and S₀ the rest's, its error is (1/S + 1/S₀) Σ size × error.
        """
        own = np.einsum("ij,ij->i", self.root, self.root)
        summed = self.root[others].sum(axis=0)
        whole = summed @ summed + 2 * self.root @ summed + own
        variance = _BELIEVED * whole + (1 - _BELIEVED) * (own[others].sum() + own)
        size = self.sizes[others].sum() + self.sizes
        sides = size * (self.sizes.sum() - size)
        return np.where(sides > 0, _ratio(variance, sides**2), np.inf)


class Constraints(NamedTuple):
    """The positions of the units that must be treated, of the others that may be, and the share."""

    included: Array
    free: Array
    share: tuple[float, float] | None

    def missed_by(self, shares: Array) -> Array:
        """How far some sets' shares of the outcome lie outside the limits."""
        return (
            np.abs(shares - np.clip(shares, *self.share)) if self.share else np.zeros(len(shares))
        )


def best_set(
    errors: SetErrors, shares: Array, constraints: Constraints, size: int, rng: np.random.Generator
) -> Array:
    """The set with the least variance among those that come nearest to the limits on the share."""
    included, free, _ = constraints
    if size == len(included):
        return included

    def improved(chosen: Array) -> tuple[tuple[float, float], Array]:
        """Put the best candidate in each place in turn, until a whole round changes nothing."""
        best = (np.inf, np.inf)
        place = 0
        n_kept = 0
        while n_kept < len(chosen):
            others = np.append(included, np.delete(chosen, place))
            open_ = np.setdiff1d(free, others)
            missed = constraints.missed_by(shares[others].sum() + shares[open_]).round(12)
            variances = errors.with_each(others)[open_]
            first = np.lexsort([variances, missed])[0]
            n_kept += 1
            if (missed[first], variances[first] * (1 + 1e-9)) < best:
                best = (missed[first], variances[first])
                chosen[place] = open_[first]
                n_kept = 1
            place = (place + 1) % len(chosen)
        return best, np.append(included, chosen)

    starts = (rng.choice(free, size - len(included), replace=False) for _ in range(_STARTS))
    return np.sort(min(map(improved, starts), key=lambda result: result[0])[1])

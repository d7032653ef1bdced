"""Choosing the units whose imputation errors are smallest. See "Planning" in docs/maths.md."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..tools.linalg import Array
from .candidates import Candidates, ratio
from .constraints import Constraints

#: A search swaps one unit at a time, from this many random sets.
_STARTS = 5
#: The covariance of two units' errors rests on few windows, so only this share of it is believed.
_BELIEVED = 0.5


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


@dataclass(frozen=True)
class SetErrors:
    """The covariance of the candidates' errors, times their `sizes`, is RR' for the `root` R."""

    sizes: Array
    root: Array

    @classmethod
    def of(cls, paths: Candidates, end: int, on_past: Array, length: int) -> Self:
        """The mean of two estimates that are scaled alike, from windows and from single periods."""
        sizes, residuals = paths.residuals(end)
        parts = [sizes[:, None] * rolling_errors(residuals, on_past, n) for n in (length, 1)]
        return cls(sizes, np.hstack([part / (np.linalg.norm(part) or 1) for part in parts]))

    @cached_property
    def _variances(self) -> Array:
        return np.einsum("ij,ij->i", self.root, self.root)

    def with_each(self, others: Array) -> Array:
        """The variance of the set that each candidate would make with some `others`.

        With S the set's size and S₀ the rest's, its error is (1/S + 1/S₀) Σ size × error.
        """
        own, summed = self._variances, self.root[others].sum(axis=0)
        whole = summed @ summed + 2 * (self.root @ summed) + own
        variance = _BELIEVED * whole + (1 - _BELIEVED) * (own[others].sum() + own)
        size = self.sizes[others].sum() + self.sizes
        sides = size * (self.sizes.sum() - size)
        return np.where(sides > 0, ratio(variance, sides**2), np.inf)


def best_sets(
    variance: Callable[[Array], Array],
    shares: Array,
    constraints: Constraints,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Array:
    """Cells × size: the sets of least variance among those nearest to the limits on the share.

    `variance` gives that of the set which each candidate would make with some others. The cells
    take turns to swap a unit, so that none gets all the best ones.
    """
    n_cells, size = shape
    places = [divmod(j, n_cells)[::-1] for j in range(len(constraints.included), n_cells * size)]

    def improved(sets: Array) -> tuple[tuple[float, float], Array]:
        """Put the best candidate in each place in turn, until a whole round changes nothing."""
        best: dict[int, tuple[float, float]] = {}
        n_kept = 0
        for cell, place in itertools.cycle(places):
            others = np.delete(sets[cell], place)
            taken = np.bincount(np.delete(sets, cell * size + place), minlength=len(shares))
            open_ = constraints.free[taken[constraints.free] == 0]
            missed = constraints.missed_by(shares[others].sum() + shares[open_]).round(12)
            variances = variance(others)[open_]
            first = np.lexsort([variances, missed])[0]
            n_kept += 1
            if (missed[first], variances[first] * (1 + 1e-9)) < best.get(cell, (np.inf, np.inf)):
                best[cell] = (missed[first], variances[first])
                sets[cell, place] = open_[first]
                n_kept = 1
            if n_kept == len(places):
                break
        return (sum(own[0] for own in best.values()), sum(own[1] for own in best.values())), sets

    starts = (constraints.dealt(shape, rng) for _ in range(_STARTS))
    return np.sort(min(map(improved, starts), key=lambda result: result[0])[1])


def random_sets(
    shares: Array, constraints: Constraints, shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    """Disjoint sets that obey the constraints. With limits on the share, lots replace variances."""
    if constraints.share is None:
        return constraints.dealt(shape, rng)
    lots = rng.random(len(shares))
    return best_sets(lambda others: lots + lots[others].sum(), shares, constraints, shape, rng)

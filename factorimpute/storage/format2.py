"""The standard errors of thin fits that were saved in format 2, from the arrays in those files.

Such a file holds the controls' noise for each group of fewer than five clusters, and the refits of
a jackknife over fewer than thirty controls. Nothing but a loaded file comes here.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..inference.aggregates.averages import Averages
from ..inference.estimates import Estimates, Sandwich, Support, jackknife_spread, with_cell_factors
from ..panel.covariance import Covariance, Piece
from ..tools.linalg import Array

_BORROW_BELOW = 5


def _borrows(concentration: Array) -> Array:
    return concentration > 1 / _BORROW_BELOW + 1e-9


@dataclass(frozen=True)
class Format2Support(Support):
    """`jackknifed` is the jackknife's degrees of freedom, or 0 if it failed."""

    jackknifed: float | None = None

    def alone(self, treated: Array) -> Array:
        """A failed jackknife left no standard errors."""
        return super().alone(treated) | (self.jackknifed == 0)

    def factor(self, treated: Array) -> Array:
        """The jackknife takes the place of the controls' factor."""
        shown = treated * (1 - treated) + self.controls * (
            1 - self.controls * (not self.jackknifed)
        )
        return (treated + self.controls) / np.where(self.alone(treated), np.nan, shown)

    def df(self, treated: Array) -> Array:
        """The jackknife caps them."""
        return np.minimum(super().df(treated), self.jackknifed or np.inf)


@dataclass(frozen=True)
class Format2Estimates(Estimates):
    """`left_out` is control clusters × (cells, parameters). Their indicators follow the moments."""

    left_out: Array | None = None

    def on_moments(self, gradient: Any) -> Array:
        """With the indicators' columns."""
        moments = super().on_moments(gradient)
        if self.left_out is None:
            return moments
        return np.hstack([moments, gradient[:, : self.first_size] @ self.left_out.T])


@dataclass(frozen=True)
class Format2Rule(Sandwich):
    """`borrowed` holds, by a group's position, its cells' covariance under the controls' noise."""

    borrowed: Mapping[int, Array] | None

    def _thin(self, averages: Averages, rows: Array) -> Array:
        has_cells = averages.weights[rows].sum(axis=1) > 0
        return _borrows(averages.concentration[rows]) & has_cells & (self.borrowed is not None)

    def df(self, averages: Averages, rows: Array) -> Array:
        """A row that borrows its noise has the controls' alone."""
        concentration = np.where(self._thin(averages, rows), 0, averages.concentration[rows])
        return averages.estimates.adjustment(concentration)[1]

    def joint(self, averages: Averages) -> tuple[Array, Array]:
        """A joint test is not capped by the jackknife."""
        support, df = averages.estimates.support, averages.df
        if getattr(support, "jackknifed", None) and averages.n_restrictions > 1:
            uncapped = Support.df(support, averages.concentration)
            df = np.where(_borrows(averages.concentration), df, uncapped)
        return averages.covariance, df

    def covariance(self, averages: Averages, rows: Array) -> Array:
        """Rows × rows."""
        estimates, thin = averages.estimates, self._thin(averages, rows)
        concentration = np.where(thin, 0, averages.concentration[rows])
        gradient, scale = averages.gradient[rows], estimates.adjustment(concentration)[0]
        if averages.fixed:
            gradient, scale, thin = self._fixed(averages, rows, thin)
        if estimates.cov_type == "jackknife":
            refits = estimates.covariance.pieces[0].values
            left = (
                averages.shares[rows] @ refits[:, estimates.first_size :].T * (not averages.fixed)
            )
            spread = jackknife_spread((gradient @ refits.T) / np.where(left > 1e-9, left, 1))
            return self.finished(averages, gradient, spread, np.ones(len(rows)))
        if not thin.any():
            return self.finished(averages, gradient, estimates.sandwich(gradient), scale)
        return self.finished(
            averages, gradient, self._pooled(averages, rows, gradient, thin), scale
        )

    def _fixed(self, averages: Averages, rows: Array, thin: Array) -> tuple[Any, Array, Array]:
        estimates = averages.estimates
        each = estimates.support.each[estimates.size_of]
        own, plain = estimates.adjustment(each)[0], estimates.adjustment(np.zeros(1))[0]
        if self.borrowed is not None:
            lone = np.isnan(own) & np.isfinite(plain)
            thin = thin | (averages.weights[rows] @ lone > 0)
            in_thin_row = averages.weights[rows[thin]].sum(axis=0) > 0
            own = np.where(in_thin_row & _borrows(each) | lone, plain, own)
        return *with_cell_factors(averages, rows, own), thin

    def _pooled(self, averages: Averages, rows: Array, gradient: Any, thin: Array) -> Array:
        """The treated clusters' own variance and the controls' are pooled by degrees of freedom."""
        estimates, support = averages.estimates, averages.estimates.support
        assert self.borrowed is not None
        n_treated = 1 / np.clip(averages.concentration[rows], 1 / _BORROW_BELOW, 1)[:, None]
        n_treated = np.ones_like(n_treated) if averages.fixed else n_treated
        df = n_treated + 1 / support.controls - 2
        own = np.sqrt((n_treated > 1 + 1e-9) * n_treated / df)
        width, size_of = (
            estimates.cells[0].size,
            estimates.size_of.reshape(len(estimates.cells), -1),
        )
        small = _borrows(support.each[size_of]).any(axis=1)
        columns = np.zeros(estimates.width)
        columns[: estimates.cells.size] = np.repeat(small, width)
        columns[estimates.first_size + size_of[small]] = 1
        gradient = sparse.csr_array(gradient)
        on_small_groups = sparse.csr_array(gradient.multiply(thin[:, None]).multiply(columns))
        pieces = [Piece(g * width + np.arange(width), v, True) for g, v in self.borrowed.items()]
        weighted = on_small_groups.multiply(np.sqrt(1 - (n_treated - 1) / df))
        noise = Covariance(estimates.width, tuple(pieces)).of(weighted)
        return estimates.sandwich(gradient, gradient - on_small_groups.multiply(1 - own)) + noise

"""The standard errors in files of formats 1 to 5, which hold one covariance for all the cells.

It is that of a vector with four parts: the table's means, the first stage's parameters, some log
sizes, and the first stage's summed moments. The sizes are those of the treated groups, of the
controls, and of every cell if the cells of a group differ in their units.

A thin fit in format 2 holds the controls' noise for each group of fewer than five clusters, and the
refits of a jackknife over fewer than thirty controls. Format 1 made no allowance for those.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..inference.cells import Support
from ..inference.estimates import Estimate, Naive, Sandwich, Uncertainty
from ..inference.resampling import Jackknife, jackknife_spread
from ..inference.targets import Target
from ..inference.thin.rule import ThinRule
from ..panel.scores import Covariance, Piece
from ..tools.linalg import Array

_BORROW_BELOW = 5


class Link(NamedTuple):
    """The means' derivative in the parameters, the bread, and flags of those that count."""

    slopes: Array
    bread: Array
    counted: Any = True


class SavedSupport(NamedTuple):
    """`overlap` sums, over clusters, the products of their shares of the sizes."""

    overlap: Covariance
    n_groups: int
    n_clusters: int
    #: In format 2, the degrees of freedom of the controls' jackknife, or 0 if it failed.
    jackknifed: float | None = None


@dataclass(frozen=True)
class SavedEstimates:
    """The record, under the field names of its time."""

    cells: Array
    stage: Array
    covariance: Covariance
    #: None if `covariance` is already that of the estimates, as after refitting.
    link: Link | None
    cov_type: str
    support: SavedSupport
    cohorts: Array
    subgroups: Array
    weights: Array
    n_units: Array
    cell_weights: Array
    slopes: Mapping[tuple[int | None, int], int]
    allowance: Covariance | None = None
    unspanned: Covariance | None = None
    unspanned_df: float | None = None
    composition: Covariance | None = None
    #: The entries that have no standard error.
    unknown: Array | None = None
    mean_sizes: Array | None = None
    #: In format 2, control clusters × (means, parameters). Their indicators follow the moments.
    left_out: Array | None = None

    @property
    def first_size(self) -> int:
        """The position of the first size in the vector."""
        return self.cells.size + len(self.stage)

    @property
    def width(self) -> int:
        """The vector's length without the moments."""
        return self.first_size + self.support.overlap.size

    @cached_property
    def size_of(self) -> Array:
        """For each group and period, flattened, the position of its size among the sizes."""
        n_groups, n_periods = self.cell_weights.shape
        if self.support.overlap.size == n_groups + 1:
            return np.repeat(np.arange(n_groups), n_periods)
        return n_groups + 1 + np.arange(n_groups * n_periods)

    @cached_property
    def positions(self) -> Array:
        """Where each column of `Averages.gradient` stands in the vector."""
        means = np.arange(self.cells.size).reshape(self.cells.shape)
        sizes = self.first_size + self.size_of.reshape(len(means), 1, -1)
        return np.append(np.hstack([means, sizes]), np.arange(means.size, self.first_size))

    def gradient(self, target: Any) -> sparse.csr_array:
        """Some averages' gradient in the vector. Three kinds of covariance take sizes as known."""
        varies = self.cov_type not in ("conditional", "published", "naive")
        return target.gradient @ _picking(
            self.positions, self.width, varies | (self.positions < self.first_size)
        )

    def shares(self, target: Target) -> sparse.csr_array:
        """Rows × sizes: each row's weights, times any mean sizes, which sum to one."""
        sizes = 1.0 if self.mean_sizes is None else self.mean_sizes.ravel()
        shares = target.reach @ _picking(self.size_of, self.support.overlap.size, sizes)
        totals = shares.sum(axis=1)
        return _times(1 / np.where(totals > 0, totals, 1), shares)

    def draws(self) -> Array | None:
        """If the covariance is that of refits: their deviations, for `Averages.changes`."""
        piece = self.covariance.pieces[0]
        return None if self.link is not None or piece.is_gram else piece.values[:, self.positions]


def _picking(positions: Array, width: int, factors: Any) -> sparse.csr_array:
    """The matrix that moves each column to its position, times its factor."""
    entries = np.ones(len(positions)) * factors
    return sparse.csr_array(
        (entries, positions, np.arange(len(positions) + 1)), (len(positions), width)
    )


def _times(factors: Any, matrix: Any) -> sparse.csr_array:
    """Each row times its factor."""
    return sparse.csr_array(matrix.multiply(np.reshape(factors, (-1, 1))))


def _variances(covariance: Covariance) -> Array:
    """The diagonal."""
    variances, shared = np.zeros(covariance.size), []
    for columns, values, is_gram, clusters in covariance.pieces:
        if clusters is None:
            variances[columns] += np.diag(values) if is_gram else (values**2).sum(axis=0)
        else:
            at = np.repeat(clusters, len(columns)), np.tile(columns, len(clusters))
            shared.append((values.ravel(), *at))
    if not shared:
        return variances
    entries, clusters, columns = map(np.concatenate, zip(*shared, strict=True))
    totals = sparse.csr_array((entries, (clusters, columns)))
    return variances + np.bincount(totals.indices, totals.data**2, covariance.size)


@dataclass(frozen=True, eq=False)
class SavedSandwich(Sandwich):
    """It takes from the file whatever the file holds, and serves only averages of its table."""

    saved: SavedEstimates = field(kw_only=True)
    draws: Any = field(kw_only=True)

    is_exact = False

    @property
    def cov_type(self) -> str:  # type: ignore[override]
        """As saved."""
        return self.saved.cov_type

    @property
    def _is_naive(self) -> bool:
        return self.cov_type in ("published", "naive")

    @cached_property
    def support(self) -> Support:
        """As saved."""
        overlap, n_groups, n_clusters, jackknifed = self.saved.support
        each = _variances(overlap)
        by_cell = each[self.saved.size_of].reshape(n_groups, -1)
        return _Format2Support(each[:n_groups], by_cell, each[n_groups], n_clusters, jackknifed)

    def concentration(self, target: Any) -> Array:
        """As saved."""
        overlap = self.saved.support.overlap.of(self.saved.shares(target))
        return np.diag(overlap) + target.given_concentration

    def adjustment(self, concentration: Array) -> tuple[Array, Array]:
        """That of its kind."""
        kind: Any = Naive if self._is_naive else Sandwich
        return kind.adjustment(self, concentration)

    @property
    def most_df(self) -> float:
        """That of its kind."""
        return np.inf if self._is_naive else super().most_df

    def spread(self, estimate: Estimate, on_direct: Any = 1.0, on_stage: Any = 1.0) -> Array:
        """From the saved covariance."""
        gradient = self.saved.gradient(estimate.target)
        return self._spread(_times(on_direct, gradient), _times(on_stage, gradient))

    def _spread(self, direct: sparse.csr_array, through_stage: sparse.csr_array) -> Array:
        """Σ ψψ', from a gradient for each of the two terms of ψ."""
        saved, n_means = self.saved, self.saved.cells.size
        if (link := saved.link) is None:
            return saved.covariance.of(direct)
        slopes = through_stage[:, :n_means] @ link.slopes * link.counted
        moments = (slopes + through_stage[:, n_means : saved.first_size]) @ link.bread
        if saved.left_out is not None:
            moments = np.hstack([moments, through_stage[:, : saved.first_size] @ saved.left_out.T])

        def covariance(on_vector: Any, on_moments: Array) -> Array:
            return saved.covariance.of(sparse.csc_array(sparse.hstack([on_vector, on_moments])))

        if np.any(link.counted):
            return covariance(direct, moments)
        # With the first stage taken as known, each group's variance divides by N - 1, not N.
        scale = np.zeros(saved.width)
        retained = np.maximum(1 - self.support.treated, 1e-9)
        scale[:n_means] = np.repeat(retained**-0.5, saved.cells[0].size)
        return covariance(direct.multiply(scale), 0 * moments) + covariance(0 * direct, moments)

    def _of(self, part: Covariance | None, estimate: Estimate) -> Array:
        if part is None:
            return np.zeros((len(estimate.values),) * 2)
        return part.of(self.saved.gradient(estimate.target))

    def added(self, estimate: Estimate) -> Array:
        """As saved."""
        return self.allowance(estimate) + self._of(self.saved.composition, estimate)

    def allowance(self, estimate: Estimate) -> Array:
        """As saved."""
        return self._of(self.saved.allowance, estimate) + self.unspanned(estimate)[0]

    def unspanned(self, estimate: Estimate) -> tuple[Array, float | None]:
        """As saved."""
        return self._of(self.saved.unspanned, estimate), self.saved.unspanned_df

    def unknown(self, target: Target) -> Array:
        """As saved."""
        if self.saved.unknown is None:
            return np.zeros(len(target.values), dtype=bool)
        return abs(self.saved.gradient(target)[:, self.saved.unknown]).sum(axis=1) > 0


@dataclass(frozen=True, eq=False)
class SavedThinRule(SavedSandwich, ThinRule):
    """The file holds no addition for thin samples, so that is worked out again."""

    @property
    def conditional(self) -> bool:  # type: ignore[override]
        """As saved."""
        return self.cov_type == "conditional"


@dataclass(frozen=True, eq=False)
class SavedJackknife(SavedSandwich, Jackknife):  # type: ignore[override]
    """With the saved refits."""

    lone: Any = None


def _borrows(concentration: Array) -> Array:
    return concentration > 1 / _BORROW_BELOW + 1e-9


@dataclass(frozen=True)
class _Format2Support(Support):
    """Without `jackknifed` it is today's."""

    jackknifed: float | None = None

    def alone(self, treated: Array) -> Array:
        """A failed jackknife left no standard errors."""
        return super().alone(treated) | (self.jackknifed == 0)

    def factor(self, treated: Array) -> Array:
        """The jackknife takes the place of the controls' factor."""
        from_controls = self.controls * (1 if self.jackknifed else 1 - self.controls)
        shown = treated * (1 - treated) + from_controls
        return (treated + self.controls) / np.where(self.alone(treated), np.nan, shown)

    def df(self, treated: Array) -> Array:
        """The jackknife caps them."""
        return np.minimum(super().df(treated), self.jackknifed or np.inf)


@dataclass(frozen=True, eq=False)
class Format2Rule(SavedSandwich):
    """`borrowed` holds, by a group's position, its cells' covariance under the controls' noise."""

    borrowed: Mapping[int, Array] | None = field(kw_only=True)

    @property
    def allows_one_cluster(self) -> bool:  # type: ignore[override]
        """It does if it holds the controls' noise."""
        return bool(self.borrowed)

    def joint(self, estimate: Estimate, n_restrictions: int) -> Uncertainty:
        """A joint test is not capped by the jackknife."""
        covariance, df = estimate.errors()
        if self.saved.support.jackknifed and n_restrictions > 1:
            uncapped = Support.df(self.support, estimate.concentration)
            df = np.where(_borrows(estimate.concentration), df, uncapped)
        return Uncertainty(covariance, df)

    def errors(self, estimate: Estimate, n_restrictions: int) -> Uncertainty:
        """A row that borrows its noise has the controls' degrees of freedom alone."""
        saved, target, scaled = self.saved, estimate.target, estimate
        has_cells = target.reach.sum(axis=1) > 0
        thin = _borrows(estimate.concentration) & has_cells & (self.borrowed is not None)
        factor, df = self.adjustment(np.where(thin, 0, estimate.concentration))
        if target.fixed:
            scaled, factor, thin = self._fixed(target, thin)
        gradient = saved.gradient(scaled.target)
        if self.cov_type == "jackknife":
            refits, factor = saved.covariance.pieces[0].values, np.ones(len(df))
            left = saved.shares(target) @ refits[:, saved.first_size :].T * (not target.fixed)
            spread = jackknife_spread((gradient @ refits.T) / np.where(left > 1e-9, left, 1))
        elif thin.any():
            spread = self._pooled(estimate, gradient, thin)
        else:
            spread = self._spread(gradient, gradient)
        factor = np.where(self.unknown(scaled.target), np.nan, factor)
        return Uncertainty(spread * np.outer(factor, factor) + self.added(scaled), df)

    def _fixed(self, target: Any, thin: Array) -> tuple[Estimate, Array, Array]:
        each = self.support.cells.ravel()
        own, plain = self.adjustment(each)[0], self.adjustment(np.zeros(1))[0]
        if self.borrowed is not None:
            lone = np.isnan(own) & np.isfinite(plain)
            thin = thin | (target.reach @ lone > 0)
            own = np.where((thin @ target.reach > 0) & _borrows(each) | lone, plain, own)
        scaled = Estimate(target.times(np.nan_to_num(own)[target.cell]), self)
        return scaled, np.where(target.reach @ np.isnan(own) > 0, np.nan, 1.0), thin

    def _pooled(self, estimate: Estimate, gradient: Any, thin: Array) -> Array:
        """The treated clusters' own variance and the controls' are pooled by degrees of freedom."""
        saved, support = self.saved, self.support
        assert self.borrowed is not None
        n_treated = 1 / np.clip(estimate.concentration, 1 / _BORROW_BELOW, 1)
        n_treated = np.ones_like(n_treated) if estimate.target.fixed else n_treated
        df = n_treated + 1 / support.controls - 2
        own = np.sqrt((n_treated > 1 + 1e-9) * n_treated / df)
        width, small = saved.cells[0].size, _borrows(support.cells).any(axis=1)
        columns = np.zeros(saved.width)
        columns[: saved.cells.size] = np.repeat(small, width)
        columns[saved.first_size + saved.size_of.reshape(support.cells.shape)[small]] = 1
        on_small_groups = _times(thin, gradient.multiply(columns))
        pieces = [Piece(g * width + np.arange(width), v, True) for g, v in self.borrowed.items()]
        weighted = _times(np.sqrt(1 - (n_treated - 1) / df), on_small_groups)
        noise = Covariance(saved.width, tuple(pieces)).of(weighted)
        return self._spread(gradient - _times(1 - own, on_small_groups), gradient) + noise

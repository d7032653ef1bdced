"""The estimates that are kept, and the covariance of any average of them.

`Sandwich.covariance` puts that together. See "Standard errors" in docs/maths.md.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..panel.covariance import Covariance
from ..tools.linalg import Array, as_dense
from .influence import SecondStage

#: Intervals use the normal distribution from this many degrees of freedom on.
NORMAL_FROM = 60
#: From this many effective clusters on, a side shows its own noise, and the sandwich stands.
FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Support:
    """How concentrated each group's weight is in few clusters.

    Entry (g, h) of `overlap` sums, over clusters, the product of the cluster's shares of groups
    g and h. For C equal clusters a diagonal entry is 1/C. The controls follow the treated
    groups, and in a masked panel every cell follows them.
    """

    overlap: Covariance
    n_groups: int
    n_clusters: int

    def concentration(self, shares: Any) -> Array:
        """One over the effective number of treated clusters, for rows of shares of the sizes."""
        if shares.shape[1] < self.overlap.size:
            shares = np.pad(shares, ((0, 0), (0, self.overlap.size - shares.shape[1])))
        return self.overlap.variances_of(shares)

    @cached_property
    def each(self) -> Array:
        """The concentration of every size."""
        return self.overlap.variances()

    @property
    def treated(self) -> Array:
        """One over the effective number of clusters in each treated group."""
        return self.each[: self.n_groups]

    @property
    def controls(self) -> float:
        """One over the effective number of control clusters."""
        return float(self.each[self.n_groups])

    def alone(self, treated: Array) -> Array:
        """Flag estimates whose treated or control side is one cluster, which shows no variance."""
        return is_one_cluster(np.maximum(treated, self.controls))

    def factor(self, treated: Array) -> Array:
        """(s₁ + s₀) / (s₁(1 - s₁) + s₀(1 - s₀)), or NaN if a side is a lone cluster.

        `treated` holds each estimate's s₁, and `controls` is s₀. Each is one over an effective
        number of clusters. With C clusters on both sides, this is C / (C - 1).
        """
        retained = treated * (1 - treated) + self.controls * (1 - self.controls)
        return (treated + self.controls) / np.where(self.alone(treated), np.nan, retained)

    def df(self, treated: Array) -> Array:
        """(s₁ + s₀)² / (s₁³/(1 - s₁) + s₀³/(1 - s₀)), but no more than the clusters less one.

        These are Welch's, for a difference of means with equally noisy clusters.
        """
        noise = sum(side**3 / np.maximum(1 - side, 1e-12) for side in (treated, self.controls))
        return np.clip((treated + self.controls) ** 2 / noise, 1, max(self.n_clusters - 1, 1))


def is_one_cluster(concentration: Array | float) -> Array:
    """Flag the concentrations at which all the weight lies in a single cluster."""
    return np.greater(concentration, 1 - 1e-9)


def is_few(concentration: Array) -> Array:
    """Flag the concentrations at which the clusters are too few to show all their noise."""
    return concentration > 1 / FEW_CLUSTERS + 1e-9


def satterthwaite(df: Array, other_df: float, share: Array) -> Array:
    """The degrees of freedom of a variance, of which a `share` has `other_df` and the rest `df`."""
    return 1 / ((1 - share) ** 2 / df + share**2 / other_df)


def reference_df(df: Array) -> Array:
    """The degrees of freedom for intervals, infinite where the normal is close enough."""
    return np.where(df < NORMAL_FROM, df, np.inf)


#: A gradient with up to this many entries is quicker dense.
DENSE_GRADIENT = 50_000


class Sandwich:
    """The stored covariance times C / (C - 1), with Welch's degrees of freedom.

    Each method takes some `Averages`, and positions among them. Subclasses are the other rules.
    """

    #: Whether an estimate that rests on a single treated cluster has a standard error.
    allows_one_cluster = False

    def covariance(self, averages: Any, rows: Array) -> Array:
        """Rows × rows: c Σ ψψ' + the allowance for bias + the noise of individuals' slopes.

        `Estimates.sandwich` gives Σ ψψ', `Support.factor` gives c, and `Estimates.added` the rest.
        """
        gradient, scale = self.scaled(averages, rows)
        return self.finished(averages, gradient, averages.estimates.sandwich(gradient), scale)

    def df(self, averages: Any, rows: Array) -> Array:
        """Each row's degrees of freedom."""
        return averages.estimates.adjustment(averages.concentration[rows])[1]

    def joint(self, averages: Any) -> tuple[Array, Array]:
        """The covariance and the degrees of freedom for a joint test on all the rows."""
        return averages.covariance, self.df(averages, np.arange(len(averages.values)))

    def scaled(self, averages: Any, rows: Array) -> tuple[Any, Array]:
        """The rows' gradient, and the factor on each one's standard error.

        Fixed weights have no term for the groups' sizes, so each group's own sample must show its
        variance, and has its own factor.
        """
        estimates = averages.estimates
        if not averages.fixed:
            scale = estimates.adjustment(averages.concentration[rows])[0]
            return quickest(averages.gradient[rows]), scale
        own = estimates.adjustment(estimates.support.each[estimates.size_of])[0]
        return with_cell_factors(averages, rows, own)

    def finished(self, averages: Any, gradient: Any, spread: Array, scale: Array) -> Array:
        """Apply the factors, and add any allowance for bias."""
        estimates = averages.estimates
        if estimates.unknown is not None:
            scale = np.where(abs(gradient[:, estimates.unknown]).sum(axis=1) > 0, np.nan, scale)
        return spread * np.outer(scale, scale) + estimates.added(gradient)


class Jackknife(Sandwich):
    """The spread of refits that each leave out one cluster."""

    def covariance(self, averages: Any, rows: Array) -> Array:
        """NaN for an average that some refit lacks, since the others show none of that noise.

        A refit's cells are stored times their weight over the original one, so the exact change in
        an average is the linear one over the weight that is left.
        """
        estimates, gradient = averages.estimates, quickest(averages.gradient[rows])
        refits = estimates.covariance.pieces[0].values
        sizes = refits[:, estimates.first_size :]
        if averages.fixed:
            remaining = sizes[:, estimates.size_of]
            lost = averages.weights[rows] @ (remaining <= 0).any(axis=0) > 0
            remaining = np.tile(
                remaining.reshape(len(remaining), len(estimates.cells), -1),
                estimates.cells.shape[1],
            )
            divisors = np.ones(refits.shape)
            divisors[:, : estimates.cells.size] = np.where(remaining > 0, remaining, 1).reshape(
                len(remaining), -1
            )
            changes = gradient @ (refits / divisors).T
        else:
            remaining = averages.shares[rows] @ sizes.T
            if estimates.mean_sizes is not None and estimates.second_stage is None:
                remaining = averages.weights[rows] @ sizes[:, estimates.size_of].T
            lost = (remaining <= 1e-9).any(axis=1) & (averages.shares[rows].sum(axis=1) > 0)
            changes = (gradient @ refits.T) / np.where(remaining > 1e-9, remaining, 1)
        lost |= estimates.support.alone(averages.concentration[rows])
        return self.finished(
            averages, gradient, jackknife_spread(changes), np.where(lost, np.nan, 1)
        )


def jackknife_spread(changes: Array) -> Array:
    """(C - 1) / C times the summed outer products of rows × C changes around their mean."""
    changes = changes - changes.mean(axis=1, keepdims=True)
    return changes @ changes.T * (1 - 1 / changes.shape[1])


def with_cell_factors(averages: Any, rows: Array, factors: Array) -> tuple[Any, Array]:
    """The gradient with a factor on each cell, and 1 for each row, or NaN if a factor is."""
    weights = sparse.csr_array(averages.weights[rows])
    gradient = averages.gradient_under(weights.multiply(np.nan_to_num(factors)), rows)
    return quickest(gradient), np.where(weights @ np.isnan(factors) > 0, np.nan, 1.0)


def quickest(gradient: Any) -> Any:
    """A small gradient as a dense array."""
    small = gradient.shape[0] * gradient.shape[1] <= DENSE_GRADIENT
    return as_dense(gradient) if small else gradient


ANALYTIC = ("robust", "conditional", "published", "naive")
#: Those that count the first stage's noise, any bias, and what a thin sample cannot show.
COMPLETE = ANALYTIC[:2]


class Link(NamedTuple):
    """How the first stage's moments reach the estimates."""

    #: The cells' derivative in the parameters, or a function that gives one group's.
    slopes: Array | Callable[[int], Array]
    #: Parameters × moments.
    bread: Array
    #: Flags the parameters whose sampling error counts in the cells.
    counted: Any = True


@dataclass(frozen=True)
class Estimates:
    """Every aggregate, band and Wald test is a map of these numbers."""

    #: Groups × series × periods. Series 0 is the outcome; under CCE the covariates follow.
    cells: Array
    stage: Array
    #: Of the direct influences, laid out as in `Influence`, before finite-sample factors.
    covariance: Covariance
    #: None if `covariance` is already that of the estimates, as after refitting.
    link: Link | None
    cov_type: str
    support: Support
    #: For each treated group.
    cohorts: Array
    subgroups: Array
    weights: Array
    n_units: Array
    #: Groups × periods: the weight of the units that count in each cell.
    cell_weights: Array
    slopes: Mapping[tuple[int | None, int], int]
    #: The cells' allowance for a bias, if the method makes one.
    allowance: Covariance | None = None
    #: A further one for the effects alone, and the degrees of freedom that its size rests on.
    unspanned: Covariance | None = None
    unspanned_df: float | None = None
    #: The noise from the slopes of individuals' covariates, in repeated cross-sections.
    composition: Covariance | None = None
    #: The entries that have no standard error.
    unknown: Array | None = None
    #: Under forecast placebos, groups × periods: the number of each cell's origin.
    origins: Array | None = None
    #: If given, the cells are groups × terms × 1, and add up to its coefficients.
    second_stage: SecondStage | None = None
    #: Under multiplicative effects, groups × periods: the mean size of each cell's units.
    mean_sizes: Array | None = None
    #: What turns the covariance into that of some averages.
    rule: Sandwich = Sandwich()

    @property
    def width(self) -> int:
        """The length of the vector of cells, first-stage parameters and sizes."""
        return self.first_size + self.support.overlap.size

    @property
    def first_size(self) -> int:
        """The position of the first size in that vector."""
        return self.cells.size + len(self.stage)

    @cached_property
    def event_time(self) -> Array:
        """Groups × periods."""
        return np.arange(self.cells.shape[2]) - self.cohorts[:, None]

    @cached_property
    def size_of(self) -> Array:
        """For each group and period, flattened, the position of its size among the sizes."""
        n_groups, n_periods = self.cell_weights.shape
        if self.support.overlap.size == n_groups + 1:
            return np.repeat(np.arange(n_groups), n_periods)
        return n_groups + 1 + np.arange(n_groups * n_periods)

    def adjustment(self, concentration: Array) -> tuple[Array, Array]:
        """Each standard error's factor, NaN if there can be none, and its degrees of freedom."""
        if self.cov_type in ("published", "naive"):
            alone = is_one_cluster(concentration)
            return np.where(alone, np.nan, 1.0), np.full(len(concentration), np.inf)
        return np.sqrt(self.support.factor(concentration)), self.support.df(concentration)

    def allowed(self, gradient: Any) -> Array:
        """Rows × rows: the whole allowance for bias in some linear combinations."""
        parts = (part.of(gradient) for part in (self.allowance, self.unspanned) if part)
        return sum(parts, np.zeros((gradient.shape[0],) * 2))

    def added(self, gradient: Any) -> Array:
        """Rows × rows: all that the covariance holds beside the spread over units."""
        allowed = self.allowed(gradient)
        return allowed if self.composition is None else allowed + self.composition.of(gradient)

    def slope(self, group: int) -> Array:
        """The derivative of one group's cells in the first stage's parameters."""
        assert self.link is not None
        slopes, width = self.link.slopes, self.cells[0].size
        return slopes(group) if callable(slopes) else slopes[group * width : (group + 1) * width]

    def through_stage(self, gradient: Any) -> Array:
        """Rows × parameters: how combinations of the cells move with the first stage."""
        assert self.link is not None
        if not callable(self.link.slopes):
            return gradient[:, : self.cells.size] @ self.link.slopes
        gradient, width = sparse.csc_array(gradient), self.cells[0].size
        in_params = np.zeros((gradient.shape[0], len(self.stage)))
        for g in range(len(self.cells)):
            if (part := gradient[:, g * width : (g + 1) * width]).nnz:
                in_params += part @ self.slope(g)
        return in_params

    def on_moments(self, gradient: Any) -> Array:
        """G J B, rows × moments: how combinations move with the first stage's summed moments."""
        assert self.link is not None
        direct = gradient[:, self.cells.size : self.first_size]
        slopes = np.asarray(direct + self.through_stage(gradient) * self.link.counted)
        return slopes @ self.link.bread

    def sandwich(self, gradient: Any, own: Any = None) -> Array:
        """Σ ψψ' over clusters for ψ = G d + G J B m: rows × rows, before finite-sample factors.

        G is the `gradient` of some linear combinations. `covariance` is that of the pair (d, m), a
        cluster's direct influence and its first-stage moments. J is the cells' derivative in the
        first stage's parameters and B the bread, so `on_moments` gives G J B. `own` takes the place
        of G in the first term.
        """
        own = gradient if own is None else own
        if self.link is None:
            return self.covariance.of(own)
        moments = self.on_moments(gradient)
        if np.any(self.link.counted):
            return self.covariance.of(own, moments)
        # With the first stage taken as known, each group's variance divides by N - 1, not N.
        scale = np.zeros(self.width)
        retained = np.maximum(1 - self.support.treated, 1e-9)
        scale[: self.cells.size] = np.repeat(retained**-0.5, self.cells[0].size)
        from_cells = self.covariance.of(own * scale, np.zeros_like(moments))
        return from_cells + self.covariance.of(sparse.csr_array(own.shape), moments)

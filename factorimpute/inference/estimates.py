"""The estimates that are kept: cohort-by-period effects, the first stage and their covariance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..panel.covariance import Covariance
from ..tools.linalg import Array
from .variance.sandwich import Sandwich
from .variance.second_stage import SecondStage
from .variance.small_sample import Support, is_one_cluster

ANALYTIC = ("robust", "published", "naive")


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

"""From a target to its standard errors. See "Standard errors" in docs/maths.md.

A cluster's score for the estimates θ = Σ c τ is

    ψ = d + J B m.

d is its direct score, from `targets.py`. J is θ's derivative in the first stage's parameters, m is
the cluster's moments, and B is the bread. `Estimate` holds these parts, and `Sandwich` turns Σ ψψ'
into a covariance and degrees of freedom. Its subclasses are the other kinds of covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..factors.fit import Bias, Bread, FirstStageFit, moment_response
from ..imputation.effects import Imputation
from ..panel import limits
from ..panel.blocks import Block
from ..panel.core import Panel
from ..panel.partitions import add
from ..panel.scores import Covariance, Scores, join
from ..panel.two_way import never_below_either, with_largest_variances
from ..tools.linalg import Array, BlockMatrix
from .cells import Cells, Support, is_one_cluster
from .targets import Averages, Component, Target
from .thin.paths import fits_exactly

ANALYTIC = ("robust", "conditional", "published", "naive")
#: Those that count the first stage's noise, any bias, and what a thin sample cannot show.
COMPLETE = ANALYTIC[:2]
#: Intervals use the normal distribution from this many degrees of freedom on.
NORMAL_FROM = 60
#: A variance is a difference of products, so its root keeps only half of the digits.
_ROUNDING_ERROR = 1e-7


class TreatedClusters(NamedTuple):
    """The clusters that hold a treated unit. Called on a block, it flags their units."""

    labels: Array | None

    @classmethod
    def of(cls, panel: Panel) -> "TreatedClusters":
        """One pass, if there are clusters."""
        if panel.names.cluster is None:
            return cls(None)
        labels = panel.sum(
            lambda block: None if block.never_treated else [pd.unique(block.clusters)]
        )
        return cls(pd.unique(np.concatenate(labels)))

    def __call__(self, block: Block) -> Array:
        """A flag for each unit."""
        if self.labels is None or not block.never_treated:
            return np.full(len(block), not block.never_treated)
        return pd.Index(block.clusters).isin(self.labels)

    def among(self, inside: bool, scores: Callable[[Block], Any], block: Block) -> Scores | None:
        """The `scores` of a block's units `inside` these clusters or outside, and 0 for others."""
        flags = self(block) == inside
        if not flags.any() or (own := scores(block)) is None:
            return None
        return own if flags.all() else Scores(own.columns, own.rows * flags[:, None])


def moments(imputation: Imputation, block: Block) -> Scores | None:
    """Units × moments: m, as the sandwich should square it."""
    return imputation.moments(lambda fit, view: fit.scores(view), block)


@dataclass(frozen=True, eq=False)
class FirstStageNoise:
    """With forecasts, the origins' first stages stand side by side."""

    panel: Panel
    imputation: Imputation
    #: For what the rule for thin samples works out about them.
    memo: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def other_groupings(self) -> list["FirstStageNoise"]:
        """See `Panel.other_groupings`."""
        return [FirstStageNoise(panel, self.imputation) for panel in self.panel.other_groupings]

    @cached_property
    def bread(self) -> Bread:
        """B. No first stage involves another's parameters."""
        stages = self.imputation.stages
        return Bread.beside([own.imputer.fit.bread_on(own.panel(self.panel)) for own in stages])

    @cached_property
    def treated(self) -> TreatedClusters:
        """The clusters that have direct scores."""
        return TreatedClusters.of(self.panel)

    @cached_property
    def controls(self) -> Covariance:
        """Σ mm' over the other clusters, which is the same for every estimate."""
        own = partial(_within_limit, self.imputation, self.panel.n_units)
        return self.panel.cross_product(
            partial(self.treated.among, False, own), self.bread.shape[1]
        )

    @cached_property
    def bias(self) -> Bias | None:
        """What the intervals allow for beside the sampling noise."""
        return self.imputation.bias()

    @cached_property
    def is_exact(self) -> bool:
        """Whether the fit leaves no untreated cell a residual."""
        return fits_exactly(self.panel, self.imputation.imputer.fit)

    @cached_property
    def slope_errors(self) -> Array:
        """Directions × parameters: how they move with each of the errors in `error_in_slopes`."""
        kernel = partial(_summed_response, self.imputation, self.bread.shape[1])
        directions = range(self.panel.names.n_slope_errors)
        summed = np.array([self.panel.sum(partial(kernel, j)) for j in directions])
        return self.bread.before(summed)


def _within_limit(imputation: Imputation, n_units: int, block: Block) -> Scores | None:
    if (own := moments(imputation, block)) is not None:
        limits.check_dense(min(len(own.columns), n_units))
    return own


def error_in_slopes(block: Block) -> Array:
    """Units × periods × directions: how far a survey's cells move with errors in some slopes β.

    β belongs to the individuals' covariates: see "Repeated cross-sections" in docs/maths.md. With
    CC' = Var(β), an error of one column c of C lowers each cell's outcome by x̄'c.
    """
    return -np.asarray(block.adjustment_noise)


def _summed_response(imputation: Imputation, size: int, direction: int, block: Block) -> Array:
    def response(fit: FirstStageFit, view: Block) -> Scores | None:
        rise = error_in_slopes(block)[:, : view.outcome.shape[1], direction]
        return moment_response(fit, view, rise / block.size_ratio(view))

    own = imputation.moments(response, block)
    return np.zeros(size) if own is None else np.bincount(own.columns, own.rows.sum(axis=0), size)


class Uncertainty(NamedTuple):
    """Some estimates' covariance, and each one's degrees of freedom."""

    covariance: Array
    df: Array


def two_way(n_restrictions: int, *one_way: Uncertainty) -> Uncertainty:
    """From the errors by each of two groupings, and by their pairs, with the fewest df."""
    factor = np.where(np.isnan(sum(np.diag(own.covariance) for own in one_way)), np.nan, 1)
    rule = with_largest_variances if n_restrictions == 1 else never_below_either
    covariance = rule(*(np.nan_to_num(own.covariance) for own in one_way))
    return Uncertainty(covariance * np.outer(factor, factor), np.fmin(one_way[0].df, one_way[1].df))


class Derivative(NamedTuple):
    """Rows × parameters: the derivative of Σ c τ."""

    whole: Array
    #: For a method with an allowance for bias: the part from the cells that are not placebos, and
    #: by start, rows × directions, how far that start's own bias moves the estimates.
    of_effects: Array
    own_bias: dict[int, Array]


def derivative(panel: Panel, target: Target, own_bias: Array | None = None) -> Derivative:
    """One pass over the treated units. `own_bias` is as in `Bias`."""
    n_rows, n_params = target.on_params.shape
    sums = panel.sum(partial(_derivative, target, own_bias))
    of_effects, of_placebos, by_start = sums or (None, None, {})
    whole = np.zeros((n_rows, n_params)) if of_effects is None else of_effects.dense()
    if of_placebos is None:
        return Derivative(whole, whole, by_start)
    return Derivative(whole + of_placebos.dense(), whole, by_start)


def _derivative(target: Target, own_bias: Array | None, block: Block) -> tuple | None:
    if block.never_treated:
        return None
    imputation, shape = target.cells.imputation, target.on_params.shape
    of_block, period = imputation.derivative(block), np.arange(block.outcome.shape[1])
    sides: list[BlockMatrix | None] = [None, None]
    by_start: dict[int, Array] = {}
    for start, rows, weights, on_paths in target.shares(block):
        split = [on_paths]
        if own_bias is not None:
            late = np.tile(period >= start - imputation.design.anticipation, imputation.n_series)
            split = [on_paths * late, on_paths * ~late]
        for side, on_side in enumerate(split):
            for at, columns, entries in of_block(weights, on_side):
                sides[side] = add(sides[side], BlockMatrix.of(shape, (rows[at], columns, entries)))
                if own_bias is not None:
                    moved = by_start.setdefault(start, np.zeros((shape[0], own_bias.shape[1])))
                    moved[rows[at]] += entries @ own_bias[columns]
    return *sides, by_start


def scores(target: Target, first_stage: Imputation, block: Block) -> Scores | None:
    """Units × (rows, and then moments): d and m."""
    direct = target.scores(block)
    own = block.remember("moments", first_stage, partial(moments, first_stage, block))
    return join([*filter(None, [direct, own and own.shifted(len(target.values))])])


class Estimate:
    """A target's values and errors. Each part takes a pass over the data when it is first needed.

    Called with some positions, it gives their covariance, as `Effects` asks for it.
    """

    def __init__(self, target: Target, variance: "Sandwich") -> None:
        self.target, self.variance, self.values = target, variance, target.values
        #: For what the `variance` would otherwise work out twice.
        self.memo: dict[Any, Any] = {}
        self._latest: tuple[bytes, Estimate | None] = b"", None

    @cached_property
    def concentration(self) -> Array:
        """One over each row's effective number of treated clusters."""
        return self.variance.concentration(self.target)

    @cached_property
    def derivative(self) -> Derivative:
        """How θ moves with the first stage, through the effects."""
        bias = self.variance.stage.bias
        return derivative(self.variance.panel, self.target, bias and bias.own)

    @cached_property
    def slopes(self) -> Array:
        """Rows × parameters: J."""
        return self.derivative.whole + self.target.on_params.toarray()

    @cached_property
    def treated_scores(self) -> Covariance:
        """The cross-product of (d, m) over the clusters that hold a treated unit."""
        stage = self.variance.stage
        kernel = partial(stage.treated.among, True, partial(scores, self.target, stage.imputation))
        return self.variance.panel.cross_product(kernel, len(self.values) + stage.bread.shape[1])

    def joint(self, n_restrictions: int) -> Uncertainty:
        """The errors of all the rows, for a test of so many restrictions."""
        errors = self.variance.without_rounding(
            self.target, self.variance.joint(self, n_restrictions)
        )
        others = [other.joint(n_restrictions) for other in self._by_other_groupings]
        return two_way(n_restrictions, errors, *others) if others else errors

    @cached_property
    def _by_other_groupings(self) -> list["Estimate"]:
        return [Estimate(self.target, other) for other in self.variance.other_groupings]

    def errors(self, rows: Any = slice(None), n_restrictions: int = 1) -> Uncertainty:
        """Those of some rows. The others' are not worked out, where that can be helped."""
        rows = np.arange(len(self.values))[rows]
        distinct, at = np.unique(rows, return_inverse=True)
        if len(distinct) < len(self.values) and n_restrictions not in self.memo:
            if self._latest[0] != distinct.tobytes():
                target = self.target.take(distinct)
                self._latest = (
                    distinct.tobytes(),
                    Estimate(target, self.variance) if target else None,
                )
            if (some := self._latest[1]) is not None:
                return some.errors(at, n_restrictions)
        if n_restrictions not in self.memo:
            errors = self.variance.with_bias_df(self, self.variance.errors(self, n_restrictions))
            errors = self.variance.without_rounding(self.target, errors)
            others = [own.errors(slice(None), n_restrictions) for own in self._by_other_groupings]
            self.memo[n_restrictions] = (
                two_way(n_restrictions, errors, *others) if others else errors
            )
        covariance, df = self.memo[n_restrictions]
        return Uncertainty(covariance[np.ix_(rows, rows)], df[rows])

    def __call__(self, rows: Any = slice(None)) -> Array:
        """The covariance of some rows."""
        return self.errors(rows).covariance

    def df_of(self, rows: Any = slice(None)) -> Array:
        """The degrees of freedom of some rows."""
        return self.errors(rows).df

    covariance, df = property(__call__), property(df_of)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The covariance of any target on one table of cells: Σ ψψ' times C / (C - 1)."""

    panel: Panel
    cells: Cells
    stage: FirstStageNoise
    #: Whether to leave out the allowance for a gap that the model rules out, to check for one.
    model_is_true: bool = False

    cov_type: ClassVar[str] = "robust"
    #: Whether an estimate that rests on a single treated cluster has a standard error.
    allows_one_cluster: ClassVar[bool] = False

    @property
    def other_groupings(self) -> list["Sandwich"]:
        """Under two-way clusters, the same rule by the finer grouping and by the two's pairs."""
        return []

    def errors(self, estimate: Estimate, n_restrictions: int) -> Uncertainty:
        """f² Σ ψψ' + `added`, with f and Welch's degrees of freedom from `adjustment`."""
        scaled, factor = self.with_factors(estimate, np.ones(len(estimate.values), dtype=bool))
        covariance = self.spread(scaled) * np.outer(factor, factor) + self.added(scaled)
        return Uncertainty(covariance, self.adjustment(estimate.concentration)[1])

    def joint(self, estimate: Estimate, n_restrictions: int) -> Uncertainty:
        """Those for a joint test."""
        return self.errors(estimate, n_restrictions)

    def spread(self, estimate: Estimate, on_direct: Any = 1.0, on_stage: Any = 1.0) -> Array:
        """Rows × rows: Σ ψψ', with any factors by row on the two terms of ψ."""
        on_moments = self.stage.bread.on_moments(estimate.slopes) * np.reshape(on_stage, (-1, 1))
        from_treated = estimate.treated_scores.of_sum(on_direct, on_moments)
        return from_treated + self.stage.controls.of(on_moments)

    @cached_property
    def support(self) -> Support:
        """The concentration of the clusters in each group, in each cell and among the controls."""
        return Support.of(self.panel, self.cells)

    def concentration(self, target: Target) -> Array:
        """One over each row's effective number of treated clusters."""
        return target.concentration(self.panel)

    def adjustment(self, concentration: Array) -> tuple[Array, Array]:
        """Each standard error's factor, NaN if there can be none, and its degrees of freedom."""
        return np.sqrt(self.support.factor(concentration)), self.support.df(concentration)

    def with_factors(self, estimate: Estimate, rows: Array) -> tuple[Estimate, Array]:
        """The estimate to take the spread of, and the factors on the flagged `rows`' errors.

        Under fixed weights each cell's own sample must show its variance, so each has its own
        factor. A row's is then 1, or NaN if a cell's is.
        """
        target = estimate.target
        if not (target.fixed and isinstance(target, Averages)):
            factor = self.adjustment(estimate.concentration)[0]
            return estimate, np.where(self.unknown(target), np.nan, np.where(rows, factor, 1))
        own = self.adjustment(self.support.cells.ravel()[target.cell])[0]
        own = np.where(rows[target.row], own, 1)
        lacking = np.bincount(target.row, np.isnan(own), len(rows)) > 0
        scaled = Estimate(target.times(np.nan_to_num(own)), self)
        return scaled, np.where(lacking | self.unknown(target), np.nan, 1)

    def unknown(self, target: Target) -> Array:
        """Flag the rows for which this kind of covariance has nothing to offer."""
        return np.zeros(len(target.values), dtype=bool)

    def added(self, estimate: Estimate) -> Array:
        """Rows × rows: the allowance for bias, and the noise of individuals' slopes."""
        added = self.allowance(estimate)
        if self.panel.names.n_slope_errors:
            direct = self.panel.sum(partial(_slope_response, estimate.target))
            moved = estimate.slopes @ self.stage.slope_errors.T + (0 if direct is None else direct)
            added += moved @ moved.T
        return added

    def allowance(self, estimate: Estimate) -> Array:
        """Rows × rows. Each bias moves the estimates through their derivative in the parameters."""
        allowed = self.unspanned(estimate)[0]
        if (bias := self.stage.bias) is not None:
            whole, _, by_start = estimate.derivative
            moved = np.hstack([whole @ bias.common, *by_start.values()])
            allowed = allowed + moved @ moved.T
        return allowed

    def unspanned(self, estimate: Estimate) -> tuple[Array, float | None]:
        """The allowance's part that only the effects have, and any degrees of freedom of that."""
        if (bias := self.stage.bias) is None or self.model_is_true:
            return np.zeros((len(estimate.values),) * 2), None
        moved = estimate.derivative.of_effects @ bias.unspanned
        return moved @ moved.T, bias.df

    def with_bias_df(self, estimate: Estimate, errors: Uncertainty) -> Uncertainty:
        """With Satterthwaite's degrees of freedom for the sum of `unspanned` and the rest."""
        unspanned, its_df = self.unspanned(estimate)
        if its_df is None:
            return errors
        whole = np.diag(errors.covariance)
        share = np.diag(unspanned) / np.where(whole > 0, whole, np.inf)
        df = 1 / ((1 - share) ** 2 / errors.df + share**2 / its_df)
        return errors._replace(df=np.minimum(df, max(self.support.n_clusters - 1, 1)))

    @property
    def is_exact(self) -> bool:
        """Whether a standard error may be nothing but rounding."""
        return self.stage.is_exact

    def without_rounding(self, target: Target, errors: Uncertainty) -> Uncertainty:
        """In an exact fit, NaN for the rows that show no differences between effects either."""
        if not self.is_exact:
            return errors
        largest = max(self.panel.sum(_largest_outcome))
        weight = target.reach.sum(axis=1)
        floor = np.where(weight > 0, _ROUNDING_ERROR * largest * weight, np.inf)
        factor = np.where(np.diag(errors.covariance) > floor**2, 1, np.nan)
        return errors._replace(covariance=errors.covariance * np.outer(factor, factor))

    @property
    def most_df(self) -> float:
        """The most degrees of freedom that a joint test can have."""
        return self.support.n_clusters - 1


def _largest_outcome(block: Block) -> list[float]:
    return [float(np.abs(block.in_levels(block.outcome)).max())]


def _slope_response(target: Target, block: Block) -> Array | None:
    """Rows × directions: Σ c'R times each of `error_in_slopes`, at a fixed first stage."""
    rows, on_effects = target.on_effects(block)
    if not len(rows):
        return None
    on_errors = sum(target.cells.imputation.error_weights(block, on_effects))
    rises = error_in_slopes(block)
    moved = np.zeros((len(target.values), rises.shape[2]))
    moved[rows] = np.tensordot(
        np.asarray(on_errors)[..., : rises.shape[1]], rises, ((0, 2), (0, 1))
    )
    return moved


@dataclass(frozen=True, eq=False)
class Naive(Sandwich):
    """It takes the first stage and the groups' sizes as known, and has no finite-sample factor."""

    #: Flags the parameters whose sampling error does count in the effects.
    counted: Any = False

    cov_type = "naive"
    most_df = np.inf

    def spread(self, estimate: Estimate, on_direct: Any = 1.0, on_stage: Any = 1.0) -> Array:
        """If no parameter is `counted`, each group's variance divides by N - 1, and not by N."""
        target = estimate.target
        assert isinstance(target, Averages)
        slopes = target.on_params.toarray() + estimate.derivative.whole * self.counted
        on_moments = self.stage.bread.on_moments(slopes)
        covariance = self.stage.controls.of(on_moments)
        if np.any(self.counted):
            treated = Estimate(replace(target, fixed=True), self).treated_scores
            return covariance + treated.of_sum(1, on_moments)
        scale = np.ones(target.gradient.shape[1])
        by_group = np.maximum(1 - self.support.treated, 1e-9) ** -0.5
        scale[: self.cells.n_entries] = by_group.repeat(self.cells.n_entries // len(by_group))
        effect = Component(target.effect.values, target.effect.gradient.multiply(scale).tocsr())
        treated = Estimate(replace(target, effect=effect, fixed=True), self).treated_scores
        return covariance + treated.of_sum(1, 0 * on_moments) + treated.of_sum(0, on_moments)

    def adjustment(self, concentration: Array) -> tuple[Array, Array]:
        """None, but a single cluster shows no variance."""
        factor = np.where(is_one_cluster(concentration), np.nan, 1.0)
        return factor, np.full(len(concentration), np.inf)

    def added(self, estimate: Estimate) -> Array:
        """Nothing."""
        return np.zeros((len(estimate.values),) * 2)

    allowance = added

    def unspanned(self, estimate: Estimate) -> tuple[Array, float | None]:
        """Nothing."""
        return self.added(estimate), None


class Published(Naive):
    """The covariance of the method's own paper."""

    cov_type = "published"

    @classmethod
    def of(cls, panel: Panel, cells: Cells) -> "Published":
        """Each first stage as its paper has it."""
        origins, counted = [], []
        for origin in cells.imputation.origins:
            if (published := origin.imputer.fit.as_published()) is None:
                raise InputError(
                    "cov_type='published' exists for method='qld' and 'cce' only, on complete "
                    "units with never-treated controls. Use 'robust' or 'naive'."
                )
            fit, known = published
            origins.append(origin._replace(imputer=replace(origin.imputer, fit=fit)))
            counted.append(~np.broadcast_to(known, len(fit.params)))
        stage = FirstStageNoise(panel, replace(cells.imputation, origins=tuple(origins)))
        return cls(panel, cells, stage, counted=np.concatenate(counted))


def reference_df(df: Array) -> Array:
    """The degrees of freedom for intervals, infinite where the normal is close enough."""
    return np.where(df < NORMAL_FROM, df, np.inf)

"""Ridge QLD's variance. See "Ridge QLD: the variance" in docs/maths.md.

    variance = Σ ψψ' × a finite-sample factor + allowance,

which `inference.estimates.Sandwich.errors` adds up. A treated unit's ψ is its effect less their
mean, over their number. A control's is ω ẽ / √(1 - g), from `leave_one_out_scores`. The allowance
for bias comes from `allowance`, and `with_variance` supplies both to a fit.

There are n controls and L instruments. With weights, n is their total, and each control's leverage
is multiplied by its own weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...panel.blocks import Block
from ...panel.core import Group, Panel
from ...panel.operators import Patterns
from ...panel.scores import Scores
from ...tools.linalg import Array, any_by_row, root_rows
from ..fit import Bias
from ..masked.coordinates import Coordinates
from ..masked.prediction import Predictor
from ..stationary import Mix
from .noise import above_noise, shrinkage_share
from .penalty import Evidence, GapVariances, MeanResiduals
from .prediction import Prior, RidgePrediction
from .regression import ControlRegression

#: The controls' own factors take no leverage above this, as they would for a unit that makes one.
_MOST_WITH_FACTORS = 0.95
#: The allowance has this multiple of τ. With τ itself, intervals on large real panels covered 92%
#: under adoption by a hidden variable, and with twice τ they covered 94%.
_TAU_MULTIPLE = 2
#: The fewest degrees of freedom that τ counts for. Student's t on fewer would double the interval.
_LEAST_DF = 4


class Leverage(NamedTuple):
    """What `leverage_on_noise` needs from the whole sample, and its mean over the controls."""

    #: The number of pre-periods of the median cohort.
    n_pre: int = 0
    #: The value of `weight_in_noise`.
    per_weight: float = 0.0
    mean: float = 0.0


def weight_in_noise(shrinkage: float, residual_df: float) -> float:
    """m = (1 - a) / (n - L - 1): the weight of one control's ee' in S, which is shrunk by a."""
    return (1 - shrinkage) / residual_df


def leverage_on_noise(squares: Array, per_weight: float) -> Array:
    """h = m e'M⁻¹e for each control, from its `squares` e'M⁻¹e on the pre-periods.

    m is `per_weight`.
    """
    return per_weight * squares


def leverage_on_slopes(instruments: Array, n_controls: float) -> Array:
    """g = |w|² / n for each control, from its whitened `instruments` w, which are units × L."""
    return (instruments**2).sum(axis=1) / n_controls


def leave_one_out_scores(scores: Array, on_noise: Array, on_slopes: Array) -> Array:
    """Each control's scores with e / ((1 - h) √(1 - g)) in place of its residual path e.

    `scores` is units × moments, and is linear in e. `on_noise` is h and `on_slopes` is g. So the
    sandwich squares ω ẽ / √(1 - g), where ẽ = b'e / (1 - h) is the leave-one-out error.
    """
    return scores / ((1 - on_noise) * np.sqrt(1 - on_slopes))[:, None]


@dataclass(eq=False)
class RidgeFit(RidgePrediction):
    """The prediction, with what its variance needs."""

    leverage: Leverage = field(default_factory=Leverage)
    allowance: Bias | None = None
    n_own: int = 0
    #: The stationary part of the noise, and λ̄, the treated cells' mean loading gap on G.
    mix: Mix | None = None
    own_gap: Array | None = None
    #: The never-treated units' mean residual path, from which that gap is measured.
    origin: Array | float = 0.0

    @property
    def own_factors(self) -> Array:
        """G, periods × factors. It leaves out a linear trend, whose shape no control moves."""
        return self.prior.paths[:, self.coordinates.n_paths :][:, : self.n_own]

    def own_scores(self, block: Block, residuals: Array) -> Array:
        """G'S⁻¹e for each unit, on its untreated cells. They act as its baseline variables do."""
        if not self.own_factors.size:
            return residuals[:, :0]
        patterns = self.controls.design.patterns(block)
        on_periods = self.plain.predictor(patterns.masks).weights.on(self.own_factors.T)
        return patterns.apply(on_periods, residuals - self.origin)

    def resemblance(self, panel: Panel, group: Group) -> Callable[[Block], Array]:
        """λ'G'S⁻¹e / n + m e'M⁻¹r, with the target, G and the penalty held fixed.

        r is the group's mean residual path, and λ its loading gap on G. A period with fewer
        controls has its own n and m, since they alone link it to the earlier ones.
        """
        design, controls = panel.design, self.controls

        def sums(block: Block) -> tuple[Array, Array] | None:
            if (cells := design.spells(block).get(group.mean.cohort)) is None:
                return None
            patterns, inside = design.patterns(block), any_by_row(cells)
            weights = self.prior.predictor(patterns.masks).weights
            weighted = patterns.apply(weights, self.regression(block)[0] - self.origin)
            return block.total(weighted * inside), block.total(inside)

        weighted = np.divide(*panel.sum(sums))
        gap = self.prior.kappa * weighted @ self.own_factors
        counts = controls.counts.sum(axis=0)
        share = np.maximum(counts, 1) / counts.max()
        kept = 1 - shrinkage_share(controls.n_units * np.append(share, 1), design)
        per_weight = self.leverage.per_weight * kept[:-1] / kept[-1]

        def of_block(block: Block) -> Array:
            residuals = self.regression(block)[0]
            on_factors = self.own_scores(block, residuals) @ gap / controls.weights.sum()
            on_noise = np.outer(self.filled(block, residuals) @ weighted, per_weight)
            return (on_factors[:, None] + on_noise) / share

        return of_block

    def shown_factors(self) -> Array:
        """The directions of [Π, G] that stand above their noise."""
        controls, paths = self.controls, self.prior.paths
        if self.mix is None or not paths.size:
            return paths[:, :0]
        factors = above_noise(paths, self.mix, controls.n_units, controls.design)
        return factors * (controls.counts.sum(axis=0) > 0)[:, None]

    def loadings(self, params: Array, block: Block) -> Array:
        """By least squares on each unit's untreated cells. NaN where those cannot give them."""
        factors, design = self.shown_factors(), self.controls.design
        residuals, instruments, _ = self.regression(block)
        patterns = design.patterns(block)
        predictor = Predictor(patterns.masks, np.hstack([factors, design.known]))
        paths = residuals + instruments @ self.state.paths.T
        loadings = patterns.apply(predictor.loadings[:, : factors.shape[1]], paths)
        return np.where(predictor.identified[patterns.codes, None], loadings, np.nan)

    def early_squares(self, block: Block, residuals: Array, prior: Prior) -> Array:
        """Each unit's e'M⁻¹e, on its untreated cells among a typical cohort's pre-periods.

        M⁻¹ leaves the known factors' loadings free.
        """
        masks, codes = self.controls.design.patterns(block)
        early = Patterns.of(masks & (np.arange(masks.shape[1]) < self.leverage.n_pre))
        weighted = prior.predictor(early.masks).weights.apply(residuals, early.codes[codes])
        return np.maximum(np.einsum("it,it->i", residuals, weighted), 0)

    @cached_property
    def _most_leverage(self) -> float:
        """1 - 1/n, for the most controls in any period."""
        return 1 - 1 / self.controls.counts.sum(axis=0).max()

    def _weighted_leverage(self, block: Block, leverage: Array) -> Array:
        """Times each unit's weight. Only rounding could take it above 1 - 1/n."""
        return np.minimum(block.weigh(leverage[:, None])[:, 0], self._most_leverage)

    def on_noise(self, block: Block, squares: Array, own_scores: Array) -> Array:
        """h, a control's leverage on S and G, from its `early_squares` under M and its scores."""
        on_noise = leverage_on_noise(squares, self.leverage.per_weight)
        on_noise = self._weighted_leverage(block, on_noise)
        on_factors = leverage_on_slopes(own_scores, self.controls.weights.sum())
        both = on_noise + self._weighted_leverage(block, on_factors)
        return np.maximum(on_noise, np.minimum(both, _MOST_WITH_FACTORS))

    def scores(self, block: Block) -> Scores | None:
        """The moments, made as noisy as a new unit's would be.

        G is no parameter. A control's part in it adds λ̄'G'S⁻¹e to its weight in the period effects.
        """
        if not self.controls.design.informs(block):
            return None
        columns, rows = self.moments_of(block, terms := self.terms(self.params, block))
        own_scores = self.own_scores(block, terms.residuals)
        if self.own_gap is not None:
            rows[:, columns >= self.coordinates.slopes.stop] *= (
                1 + own_scores @ self.own_gap[:, None]
            )
        squares = self.early_squares(block, terms.residuals, self.prior)
        on_slopes = leverage_on_slopes(terms.instruments, self.controls.weights.sum())
        on_slopes = self._weighted_leverage(block, on_slopes)
        on_noise = self.on_noise(block, squares, own_scores)
        return Scores(columns, leave_one_out_scores(rows, on_noise, on_slopes))

    @property
    def score_scale(self) -> float:
        """1 / √(1 - g), at the mean leverage L/n."""
        n_slopes = self.coordinates.n_paths
        return (1 - n_slopes / max(self.controls.n_units, n_slopes + 1)) ** -0.5

    @property
    def optimism(self) -> float:
        """1 / (1 - h)², at the mean leverage on S."""
        return (1 - self.leverage.mean) ** -2

    def bias(self) -> Bias | None:
        """The allowance."""
        return self.allowance and self.allowance._replace(paths=self.prior.paths)


def with_variance(
    panel: Panel,
    fit: RidgeFit,
    form: ControlRegression,
    evidence: Evidence,
    allowed: Callable[["LeaveOneOut"], "Allowance"],
) -> RidgeFit:
    """Add the controls' leverage, their part in G, and the allowance."""
    per_weight = weight_in_noise(form.share, fit.controls.weights.sum() * form.retained)
    leverage = Leverage(evidence.means.median_n_pre, per_weight)
    fit = replace(fit, leverage=leverage, origin=evidence.means.origin)
    errors = left_out(panel, fit, form)
    return replace(
        fit,
        leverage=leverage._replace(mean=errors.leverage),
        own_gap=mean_own_gap(fit, evidence.means) if fit.own_factors.size else None,
        allowance=as_bias(fit, errors, allowed(errors)),
    )


def mean_own_gap(fit: RidgeFit, means: MeanResiduals) -> Array:
    """λ̄: the cohorts' loading gaps on G, averaged by their shares of the treated cells."""
    early = np.arange(len(means.origin)) < means.n_pre[:, None]
    weighted = [
        fit.prior.predictor(cells[None]).weights.apply(path[None], slice(None))[0]
        for cells, path in zip(early, means.paths, strict=True)
    ]
    return fit.prior.kappa * means.shares @ weighted @ fit.own_factors


class LeaveOneOut(NamedTuple):
    """Means over the controls, in which e is a residual path and h its leverage on S."""

    #: Periods × periods: of ee' / (1 - h)².
    covariance: Array
    #: c: of e'S⁻¹e / (1 - h) for each pre-period, and at least 1.
    inflation: float
    #: Of h.
    leverage: float


def left_out(panel: Panel, fit: RidgeFit, form: ControlRegression) -> LeaveOneOut:
    """The controls' means of ee' / (1 - h)², of e'S⁻¹e / (1 - h) for each pre-period, and of h.

    The first two have the divisor n - L - 1, which is n times `form.retained`. `form` holds the
    mean of ee' already, with the cells that some units lack filled in.
    """
    added, misfit, n_cells, leverage = panel.sum(partial(_sums, fit))
    total = fit.controls.weights.sum()
    return LeaveOneOut(
        form.covariance + panel.design.without_known(added) / (total * form.retained),
        max(misfit / (n_cells * form.retained), 1) if n_cells else 1,
        leverage / total,
    )


def _sums(fit: RidgeFit, block: Block) -> tuple | None:
    design = fit.controls.design
    if not design.informs(block):
        return None
    residuals = fit.regression(block)[0]
    weights = block.weigh(np.ones((len(block), 1)))[:, 0]
    squares = under_prior = fit.early_squares(block, residuals, fit.plain)
    if fit.prior.kappa:
        under_prior = fit.early_squares(block, residuals, fit.prior)
    own_scores = fit.own_scores(block, residuals)
    leverage = fit.on_noise(block, under_prior, own_scores)
    filled = fit.filled(block, residuals) * np.sqrt((1 - leverage) ** -2 - 1)[:, None]
    misfit = squares / (1 - fit.on_noise(block, under_prior, own_scores[:, :0]))
    masks, codes = design.patterns(block)
    n_cells = (masks[:, : fit.leverage.n_pre].sum(axis=1) - design.n_known)[codes]
    return (
        block.gram([filled]),
        weights @ misfit,
        weights @ np.maximum(n_cells, 0),
        weights @ leverage,
    )


def unspanned_variance(evidence: Evidence, kappa: float, inflation: float) -> float:
    """τ, which solves r'(κ(ΠΠ' + SL/2n) + c(s + τ)S)⁻¹r = k, or 0 if no positive one does.

    c is the `inflation`. This is Paule and Mandel's estimator of the variance between studies.
    """
    misfit, dimensions = partial(evidence.misfit, kappa, inflation), evidence.dimensions
    if not misfit(0) > dimensions > 0:
        return 0.0
    most = 2 * evidence.misfit(0, 1, 1) * (1 + max(evidence.noises)) / dimensions
    return brentq(lambda tau: misfit(tau) - dimensions, 0, most, xtol=1e-300, rtol=1e-12)


def as_period_effects(coordinates: Coordinates, paths: Array) -> Array:
    """Parameters × rows: the change that adds each of some `paths` to every region's effects."""
    change = np.zeros((coordinates.size, len(paths)))
    for start, basis in zip(coordinates.starts, coordinates.region_bases, strict=False):
        change[start : start + basis.size] = basis.coordinates(paths).T
    return change


class Allowance(NamedTuple):
    """κ|Π'b|² + `unspanned` mean(ẽ²), and a term like the first for each cohort's own gap."""

    gaps: GapVariances
    unspanned: float
    #: The degrees of freedom of the second term.
    df: float


def allowance(evidence: Evidence, gaps: GapVariances, left_out: LeaveOneOut) -> Allowance:
    """κ|Π'b|² + (2τ(1 - 1/n₁) + κL/2n) mean(ẽ²), where Π stands for [Π, G].

    A lone treated unit's gap cannot be told from its own noise, which the rule for thin samples
    counts, so τ has the factor 1 - 1/n₁.
    """
    tau = unspanned_variance(evidence, gaps.shared, left_out.inflation)
    tau *= _TAU_MULTIPLE * max(1 - evidence.means.treated_noise, 0)
    df = max(evidence.dimensions, _LEAST_DF)
    return Allowance(gaps, tau + gaps.shared * evidence.slope_noise, df)


def as_bias(fit: RidgeFit, left_out: LeaveOneOut, allowed: Allowance) -> Bias:
    """Each term of the allowance is b'RR'b, for a periods × directions root R.

    A gap moves the estimate as a change in every region's period effects would, so each root is
    returned as such a change.
    """
    in_params = partial(as_period_effects, fit.coordinates)
    paths = in_params(fit.prior.paths.T)
    noise = in_params(root_rows(left_out.covariance))
    return Bias(
        common=np.sqrt(allowed.gaps.shared) * paths,
        own=np.sqrt(allowed.gaps.by_cohort) * paths,
        unspanned=np.sqrt(allowed.unspanned) * noise,
        df=allowed.df,
    )

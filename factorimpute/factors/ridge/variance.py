"""Ridge QLD's variance. See "Ridge QLD: the variance" in docs/maths.md.

    variance = Σ ψψ' × a finite-sample factor + allowance,

which `inference.estimates.Sandwich.covariance` adds up. A treated unit's ψ is its effect less their
mean, over their number. A control's is ω ẽ / √(1 - g), from `leave_one_out_scores`. The allowance
for bias comes from `allowance`, and `with_variance` supplies both to a fit.

There are n controls and L instruments. With weights, n is their total, and each control's leverage
is multiplied by its own weight.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.patterns import Patterns
from ...panel.scores import Scores
from ...tools.linalg import Array, root_rows
from ..fit import Bias
from ..masked.coordinates import Coordinates
from .penalty import LOG_PRIOR, ROOTS, Evidence, geometric_mean
from .prediction import Prior, RidgePrediction
from .regression import ControlRegression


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

    def on_noise(self, block: Block, squares: Array) -> Array:
        """h, each control's leverage on S, from its `early_squares` under M."""
        return self._weighted_leverage(block, leverage_on_noise(squares, self.leverage.per_weight))

    def scores(self, block: Block) -> Scores | None:
        """The moments, made as noisy as a new unit's would be."""
        if not self.controls.design.informs(block):
            return None
        moments = self.moments_of(block, terms := self.terms(self.params, block))
        on_noise = self.on_noise(block, self.early_squares(block, terms.residuals, self.prior))
        on_slopes = leverage_on_slopes(terms.instruments, self.controls.weights.sum())
        on_slopes = self._weighted_leverage(block, on_slopes)
        return moments._replace(rows=leave_one_out_scores(moments.rows, on_noise, on_slopes))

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
        return self.allowance


def with_variance(
    panel: Panel, fit: RidgeFit, form: ControlRegression, evidence: Evidence, by_cohort: float
) -> RidgeFit:
    """Add the controls' leverage and the allowance. `by_cohort` is κ for a cohort's own gap."""
    per_weight = weight_in_noise(form.share, fit.controls.weights.sum() * form.retained)
    leverage = Leverage(evidence.means.median_n_pre, per_weight)
    fit = replace(fit, leverage=leverage)
    errors = left_out(panel, fit, form)
    bias = allowance(fit, evidence, errors, by_cohort)
    return replace(fit, leverage=leverage._replace(mean=errors.leverage), allowance=bias)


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
        form.squares.matrix() + panel.design.without_known(added) / (total * form.retained),
        max(misfit / (n_cells * form.retained), 1) if n_cells else 1,
        leverage / total,
    )


def _sums(fit: RidgeFit, block: Block) -> tuple | None:
    design = fit.controls.design
    if not design.informs(block):
        return None
    residuals, weights = fit.regression(block)[0], block.weigh(np.ones((len(block), 1)))[:, 0]
    squares = under_prior = fit.early_squares(block, residuals, fit.plain)
    if fit.prior.kappa:
        under_prior = fit.early_squares(block, residuals, fit.prior)
    leverage = fit.on_noise(block, under_prior)
    filled = fit.filled(block, residuals) * np.sqrt((1 - leverage) ** -2 - 1)[:, None]
    misfit = squares / (1 - leverage)
    masks, codes = design.patterns(block)
    n_cells = (masks[:, : fit.leverage.n_pre].sum(axis=1) - design.n_known)[codes]
    return (
        block.gram([filled]),
        weights @ misfit,
        weights @ np.maximum(n_cells, 0),
        weights @ leverage,
    )


#: τ is at most this multiple of the mean squared gap that is seen. From about five pre-periods on,
#: the posterior stays below that. With fewer, the prior's long tail would set the interval.
_MOST_OVER_SEEN = 2


def gap_variances(evidence: Evidence, inflation: float) -> tuple[float, float]:
    """κ and τ, learned together from r ~ N(0, κ(ΠΠ' + SL/2n) + c(s + τ)S), with c the `inflation`.

    Each is exp E[log] under the posterior, on a grid with a row for each κ and a column for each τ.
    """
    likelihood = evidence.pooled(ROOTS[:, None] ** 2, ROOTS**2, inflation)
    posterior = softmax(likelihood + LOG_PRIOR[:, None] + LOG_PRIOR)
    return geometric_mean(posterior.sum(axis=1)), geometric_mean(posterior.sum(axis=0))


def limited_tau(tau: float, squares: float, dimensions: float, treated_noise: float) -> float:
    """min(τ, 2 r'S⁻¹r / k) × (1 - 1/n₁), from `squares` r'S⁻¹r, `dimensions` k and `treated_noise`.

    The last is 1/n₁. A lone treated unit's gap cannot be told from its own noise, which the rule
    for thin samples counts.
    """
    most = _MOST_OVER_SEEN * squares / max(dimensions, 1)
    return min(tau, most) * max(1 - treated_noise, 0)


def as_period_effects(coordinates: Coordinates, paths: Array) -> Array:
    """Parameters × rows: the change that adds each of some `paths` to every region's effects."""
    change = np.zeros((coordinates.size, len(paths)))
    for start, basis in zip(coordinates.starts, coordinates.region_bases, strict=False):
        change[start : start + basis.size] = basis.coordinates(paths).T
    return change


def allowance(fit: RidgeFit, evidence: Evidence, left_out: LeaveOneOut, by_cohort: float) -> Bias:
    """κ|Π'b|² + (τ + κL/2n) mean(ẽ²), and `by_cohort` times |Π'b|² for each cohort's own gap.

    Each term is b'GG'b for a periods × directions root G. For the first, G is √κ Π. For the second,
    it is √(τ + κL/2n) times a root of the controls' mean of ee' / (1 - h)². A gap moves the
    estimate as a change in every region's period effects would, so each root is returned as such a
    change.
    """
    kappa, tau = gap_variances(evidence, left_out.inflation)
    (squares, dimensions), everyone = evidence.seen(), evidence.means.pools[0]
    tau = limited_tau(tau, squares, dimensions, everyone @ evidence.means.noise @ everyone)
    in_params = partial(as_period_effects, fit.coordinates)
    paths, noise = in_params(fit.state.paths.T), in_params(root_rows(left_out.covariance))
    return Bias(
        common=np.sqrt(kappa) * paths,
        own=np.sqrt(by_cohort) * paths,
        unspanned=np.sqrt(tau + kappa * evidence.slope_noise) * noise,
        df=max(dimensions, 1),
    )

"""The derivative of a ridge effect in every outcome, from one pass back through the fit's steps.

Each step takes the effect's derivative in what it produced, and adds to that in what it used. A
name `on_x` holds the derivative in x, and has x's shape. Two rules do most of the work. If P holds
a unit's generalised least-squares weights under a covariance S, and R its prediction errors, then
dP = -P dS P and dR = -R dS P. The steps themselves are under "Ridge QLD" and "Any pattern of
untreated cells" in docs/maths.md.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...panel.blocks import Block
from ...panel.core import Group, Panel
from ...tools.linalg import Array, any_by_row, solve
from ..masked.control_sample import informing
from ..masked.solving import linear_sums
from .noise import LEAST_VARIANCE, MOST_CORRELATED, shrinkage_target
from .penalty import ROOTS, Evidence, cohort_variance, geometric_mean, shared_posterior
from .prediction import Prior, RidgePrediction
from .regression import Round, rounds
from .treated_gap import Pooled, row_key


class Gradient:
    """The effect's derivative at one step: in S, in Π, and in each block's residual paths e."""

    def __init__(self, fit: RidgePrediction, blocks: list[Block]) -> None:
        self.fit, self.blocks = fit, blocks
        self.noise, self.paths = np.zeros(fit.prior.matrix.shape), np.zeros(fit.state.paths.shape)
        self.residuals = [np.zeros(block.outcome.shape) for block in blocks]

    def without_residuals(self, blocks: list[Block]) -> "Gradient":
        """For the round before, whose residuals matter only through its S."""
        earlier = Gradient(self.fit, blocks)
        earlier.noise, earlier.paths = self.noise, self.paths
        return earlier

    def weighted(self, block: Block, paths: Array, prior: Prior | None = None) -> Array:
        """Each unit's Px, by default under S. There may be one path x for all."""
        patterns = self.fit.controls.design.patterns(block)
        weights = (prior or self.fit.plain).predictor(patterns.masks).weights
        return patterns.apply(weights, np.broadcast_to(paths, block.outcome.shape))

    def contrasts(self, block: Block, on_errors: Array, prior: Prior | None = None) -> Array:
        """Each unit's R'a: from weights a on its prediction errors to those on its path."""
        patterns = self.fit.controls.design.patterns(block)
        errors = (prior or self.fit.plain).predictor(patterns.masks).errors
        return patterns.apply(errors.transposed(), on_errors)

    def through_filling(self, b: int, on_filled: Array) -> None:
        """From the derivative g in block b's filled paths e - Re: g - R'g, and R'g (Pe)' in S."""
        block = self.blocks[b]
        contrasts = self.contrasts(block, on_filled)
        self.residuals[b] += on_filled - contrasts
        self.noise += contrasts.T @ self.weighted(block, self.fit.regression(block)[0])

    def through_sum(self, b: int, on_sum: Array, x: Array) -> None:
        """From the derivative l in block b's Σ P(e - x): Pl, and -Pl (P(e - x))' in S."""
        block = self.blocks[b]
        moved = block.weigh(self.weighted(block, on_sum))
        self.residuals[b] += moved
        self.noise -= moved.T @ self.weighted(block, self.fit.regression(block)[0] - x)

    def through_prior(self, on_prior: Array, prior: Prior) -> float:
        """From the derivative in M = S + κ̃ΠΠ'. It returns that in log κ̃."""
        on_paths = prior.kappa * (on_prior + on_prior.T) @ prior.paths
        self.noise += on_prior
        self.paths += on_paths
        return float(np.vdot(on_paths, prior.paths)) / 2


class Backwards:
    """The steps of one fit, in reverse."""

    def __init__(
        self, sample: Panel, fit: RidgePrediction, sums: Pooled | None, evidence: Evidence
    ) -> None:
        self._sample, self._fit, self._sums, self._evidence = sample, fit, sums, evidence
        self._design, self._blocks = sample.design, sample.blocks()

    @cached_property
    def _rounds(self) -> list[tuple[Round, Array]]:
        """Each with (Σ Z'WZ)⁻¹ for its regression."""
        steps = []
        for step in rounds(self._sample, with_paths=True):
            sums = self._sample.sum(partial(linear_sums, step.weighting))
            normal = step.weighting.coordinates.assemble({s: own[0] for s, own in sums.items()})
            steps.append((step, solve(normal, np.eye(len(normal)))))
        return steps

    def derivative(self, panel: Panel, group: Group, on_periods: Array) -> list[Array]:
        """See `base.Derivative`."""
        own = [block for block in panel.blocks() if group.mean.group in self._design.spells(block)]
        gradient = Gradient(self._fit, self._blocks + own)
        on_kappa, on_shared = through_effects(gradient, len(self._blocks), group, on_periods)
        if self._fit.gap is not None:
            on_kappa += self._through_gap(gradient, on_shared)
        if self._fit.prior.kappa:
            self._through_means(gradient, through_penalty(gradient, self._evidence, on_kappa))
        outcomes = [np.zeros(block.outcome.shape) for block in self._blocks]
        for step, bread in reversed(self._rounds):
            earlier = through_noise(gradient, step, len(self._blocks))
            for outcome, directly in zip(outcomes, earlier.residuals, strict=False):
                outcome += directly
            multipliers = bread @ in_regression(earlier, gradient.paths, step)
            through_regression(earlier, step, multipliers, outcomes)
            gradient = earlier.without_residuals(self._blocks)
        return outcomes

    def _through_gap(self, gradient: Gradient, on_shared: Array) -> float:
        """From the derivative in Πδ, where (Π'AΠ + I/κ̃)δ = Π'g. It returns that in log κ̃."""
        assert self._sums is not None
        assert self._fit.gap is not None
        prior, gap, weight = self._fit.prior, self._fit.gap, self._evidence.means.weights.sum()
        information, score = (part.sum(axis=0) / weight for part in self._sums)
        precision = prior.paths.T @ information @ prior.paths + np.eye(len(gap)) / prior.kappa
        multipliers = np.linalg.solve(precision, prior.paths.T @ on_shared)
        shared, moved = prior.paths @ gap, prior.paths @ multipliers
        gradient.paths += np.outer(on_shared - information @ moved, gap)
        gradient.paths += np.outer(score - information @ shared, multipliers)
        for b, block in enumerate(self._blocks):
            if row_key(self._design, block) in self._evidence.means.keys:
                gradient.through_sum(b, moved / weight, shared)
        return float(multipliers @ gap) / prior.kappa

    def _through_means(self, gradient: Gradient, on_means: Array) -> None:
        """From the derivative ρ in each cohort's mean path, back through `with_gls_paths`.

        That path is r + Sz, where r is the mean filled path and (AS + sI)z = g - Ar. With
        l = (SA + sI)⁻¹Sρ, the sum g gets l, r gets ρ - Al, and S gets (ρ - Al)z'.
        """
        on_means = on_means.copy()
        means, noise = self._evidence.means, self._fit.prior.matrix
        paths, on_origin = means.paths + means.origin, -on_means.sum(axis=0)
        on_sums = np.zeros(on_means.shape)
        for row, (information, score) in enumerate(zip(*self._sums or ([], []), strict=True)):
            damping = means.weights[row] * means.noise[row, row]
            system = noise @ information + damping * np.eye(len(noise))
            on_sums[row] = np.linalg.solve(system, noise @ on_means[row])
            on_means[row] -= information @ on_sums[row]
            gradient.noise += np.outer(on_means[row], score - information @ paths[row]) / damping
        on_filled = dict(zip(means.keys, on_means / means.weights[:, None], strict=True))
        if self._design.pooled and self._sample.n_never_treated:
            on_filled[-1] = on_origin / self._sample.controls.weight
        for b, block in enumerate(self._blocks):
            if (key := row_key(self._design, block)) in on_filled:
                counted = block.weigh(any_by_row(self._design.untreated(block)))
                gradient.through_filling(b, counted * on_filled[key])
                if self._sums and key >= 0:
                    gradient.through_sum(
                        b, on_sums[means.keys.index(key)], paths[means.keys.index(key)]
                    )


def through_effects(
    gradient: Gradient, first: int, group: Group, on_periods: Array
) -> tuple[float, Array]:
    """From Σ a'R(e - Πδ) + a'R̄Πδ, over the blocks from the `first` on.

    It returns the derivatives in log κ̃ and in Πδ.
    """
    fit, per_weight = (
        gradient.fit,
        on_periods / np.where(group.cell_weights > 0, group.cell_weights, 1),
    )
    weighted = partial(gradient.weighted, prior=fit.prior)
    contrasts_of = partial(gradient.contrasts, prior=fit.prior)
    on_prior, on_shared = np.zeros(gradient.noise.shape), np.zeros(len(on_periods))
    for b, block in enumerate(gradient.blocks[first:], first):
        on_effects = block.weigh(
            fit.controls.design.spell_weights(block)[group.mean.group] * per_weight
        )
        contrasts, residuals = contrasts_of(block, on_effects), fit.regression(block)[0]
        gradient.residuals[b] += contrasts
        if fit.gap is not None and block.seen is not None:
            shared, complete = fit.state.paths @ fit.gap, replace(block, seen=None)
            kept, residuals = contrasts_of(complete, on_effects), residuals - shared
            on_shared += (kept - contrasts).sum(axis=0)
            on_prior -= kept.T @ weighted(complete, shared)
        on_prior -= contrasts.T @ weighted(block, residuals)
    return gradient.through_prior(on_prior, fit.prior), on_shared


def through_penalty(gradient: Gradient, evidence: Evidence, on_log_penalty: float) -> Array:
    """From the derivative in log κ̃ to that in the cohorts' mean paths, which it returns.

    d E[log κ] is the posterior covariance of log κ with the change in the log likelihood. That sees
    the data through Z'PZ, for Z = [r, Π] on the pre-periods. With H = Π'PΠ, c = s + κL/2n and
    m = κ(cI + κH)⁻¹Π'Pr, its derivative in Z'PZ is -((1, -m)(1, -m)'/c + κ(cI + κH)⁻¹) / 2.
    """
    means, fit, posterior = evidence.means, gradient.fit, shared_posterior(evidence)
    on_means, kappa, grid = np.zeros(means.paths.shape), geometric_mean(posterior), ROOTS**2
    if kappa < cohort_variance(evidence):  # A median on the grid, which a small change leaves.
        return on_means
    noise = means.noise_of(means.pools[0])
    on_log_kappa = on_log_penalty * noise / (noise + kappa * evidence.slope_noise)
    on_likelihood = on_log_kappa * posterior * np.log(grid / kappa)
    for share, pool, n_pre in zip(means.shares, means.pools, means.n_pre, strict=True):
        paths = np.vstack([pool @ means.paths, fit.state.paths.T])
        before = np.arange(paths.shape[1])[None] < n_pre
        weighted = fit.plain.predictor(before).weights.on(paths)[0]
        gram, across = weighted @ paths.T, means.noise_of(pool) + grid * evidence.slope_noise
        spread = np.linalg.inv(
            gram[1:, 1:] + np.multiply.outer(across / grid, np.eye(len(gram) - 1))
        )
        contrasts = np.column_stack([np.ones(len(grid)), -spread @ gram[0, 1:]])
        on_gram = contrasts.T * (on_likelihood / across) @ contrasts
        on_gram[1:, 1:] += np.tensordot(on_likelihood, spread, 1)
        on_paths = -share * on_gram @ weighted
        on_means += np.outer(pool, on_paths[0])
        gradient.paths += on_paths[1:].T
        gradient.noise -= weighted.T @ on_paths / 2
    return on_means


def through_shrinkage(on_noise: Array, raw: Array, share: float, with_target: bool) -> Array:
    """From the derivative in S, in levels, to that in the `raw` covariance that was shrunk."""
    on_shrunk = (on_noise + on_noise.T)[:0:-1, :0:-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1] / 2
    on_sample, sample = (1 - share) * on_shrunk, np.diff(np.diff(raw, axis=0))
    if with_target:
        on_sample += share * through_target(on_shrunk, np.diag(sample), np.diag(sample, 1))
    return np.diff(np.diff(np.pad(on_sample, 1), axis=0))


def through_target(on_target: Array, variances: Array, neighbours: Array) -> Array:
    """From the derivative in S₀ to that in Ŝ. Beside its diagonal v, S₀ holds ρ √(v v₊)."""
    floored, beside = shrinkage_target(variances, neighbours)
    products, on_beside = np.sqrt(floored[1:] * floored[:-1]), 2 * np.diag(on_target, 1)
    on_neighbours = np.zeros(len(products))
    if len(products) and abs(np.mean(neighbours / products)) < MOST_CORRELATED:
        on_neighbours = on_beside @ products / (len(products) * products)
    on_log_products = np.pad(on_beside * beside[:-1] - on_neighbours * neighbours, 1)
    on_floored = np.diag(on_target) + (on_log_products[1:] + on_log_products[:-1]) / (2 * floored)
    raised = floored > variances
    on_variances = on_floored * ~raised + LEAST_VARIANCE * np.mean(on_floored * raised)
    return np.diag(on_variances) + np.diag(on_neighbours / 2, 1) + np.diag(on_neighbours / 2, -1)


def through_noise(later: Gradient, step: Round, n_blocks: int) -> Gradient:
    """From the derivative in a round's S to those in its residuals and in the S before.

    The first `n_blocks` of the gradient's blocks are the sample's.
    """
    fit, form, design = step.filling, step.result, step.filling.controls.design
    on_raw = through_shrinkage(later.noise, form.squares.matrix(), form.share, not design.season)
    on_squares = design.without_known(on_raw) / (fit.controls.weights.sum() * form.retained)
    gradient = Gradient(fit, later.blocks)
    gradient.residuals = later.residuals
    for b, block in enumerate(later.blocks[:n_blocks]):
        if design.informs(block):
            through_squares(gradient, b, step, on_squares)
    return gradient


def through_squares(gradient: Gradient, b: int, step: Round, on_squares: Array) -> None:
    """From the derivative G in block b's Σ ff' + c Σ RSR', for its filled paths f.

    c is the mean of e'Pe. Since R minimises RSR', that term's derivative in S is c Σ R'GR.
    """
    fit, block = step.filling, gradient.blocks[b]
    weights = block.weigh(any_by_row(informing(fit.controls.design, block)))
    gradient.through_filling(b, 2 * weights * fit.filled(block) @ on_squares)
    weighted = gradient.weighted(block, fit.regression(block)[0])
    on_misfit = np.vdot(on_squares, step.unpredicted) / step.n_cells
    gradient.residuals[b] += 2 * on_misfit * weights * weighted
    gradient.noise -= on_misfit * (weights * weighted).T @ weighted
    patterns = fit.controls.design.patterns(block)
    # Only R's rows for the cells outside a pattern are not zero.
    outside = np.argsort(patterns.masks, axis=1)[:, : (~patterns.masks).sum(axis=1).max()]
    errors = fit.plain.predictor(patterns.masks).errors.transposed()
    rows = errors.apply(np.eye(len(on_squares))[outside], slice(None))
    corners = on_squares[outside[:, :, None], outside[:, None]] * patterns.total(weights)[:, None]
    gradient.noise += step.misfit * np.tensordot(rows, corners @ rows, ((0, 1), (0, 1)))


def in_regression(gradient: Gradient, on_paths: Array, step: Round) -> Array:
    """The derivative in a round's coefficients β, from those in e = y - Zβ and in Π."""
    fit, coordinates = step.filling, step.weighting.coordinates
    on_params = np.zeros(coordinates.size)
    on_params[: coordinates.slopes.start] = coordinates.basis.coordinates(on_paths.T).ravel()
    for block, own in zip(gradient.blocks, gradient.residuals, strict=True):
        if own.any():
            _, instruments, covariates = fit.regression(block)
            paths = fit.controls.with_constant(instruments).T @ own
            sums = np.append(paths, [np.vdot(own, x) for x in covariates])
            on_params -= coordinates.in_params(block.stratum, sums)
    return on_params


def through_regression(
    gradient: Gradient, step: Round, multipliers: Array, outcomes: list[Array]
) -> None:
    """Back through β = (Σ Z'WZ)⁻¹ Σ Z'Wy, where λ is that inverse times the derivative in β.

    λ is `multipliers`. A unit's outcome gets WZλ, and the covariance behind W gets -Σ WZλ (We)'.
    """
    fit, weighting = step.filling, step.weighting
    paths, slopes, periods = weighting.coordinates.split(multipliers)
    on_prior = np.zeros(gradient.noise.shape)
    for block, outcome in zip(gradient.blocks, outcomes, strict=False):
        if fit.controls.design.informs(block):
            terms = weighting.terms(weighting.params, block)
            weigh = partial(terms.patterns.apply, terms.operators)
            fitted = terms.instruments @ paths.T + periods[block.stratum]
            moved = block.weigh(weigh(sum(map(np.multiply, slopes, terms.covariates), fitted)))
            outcome += moved
            on_prior -= moved.T @ weigh(fit.regression(block)[0])
    gradient.through_prior(on_prior, step.result.prior)

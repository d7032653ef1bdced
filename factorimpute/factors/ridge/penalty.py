"""How far each cohort lies from the controls before treatment, and the penalty that follows.

The penalty is learned from the likelihood of the treated units' mean path in those periods.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import softmax

from ...exceptions import EstimationError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.scores import Scores
from ...tools.linalg import Array, side_by_side
from .noise import Shrunk, whitened
from .prediction import RidgePrediction

#: Below this mean size, clusters hold too few pairs of units to show what those share.
_GROUPED = 1.001
#: What stands in for zero in a divisor.
_ROUNDING = 1e-9
#: A grid for the standard deviation of a gap, in units of the controls' own spread. Its ends are
#: far beyond any gap that matters, and its points are 12% apart.
ROOTS = np.geomspace(1e-4, 1e3, 141)
#: The log of a standard half-Cauchy's mass around each, the usual weak prior for a scale.
LOG_PRIOR = np.log(softmax(np.log(ROOTS / (1 + ROOTS**2))))
#: The L estimated slopes have the noise S L/n in all. Part of that is in the estimated ΠΠ' already,
#: so only this share is added.
_SLOPE_NOISE = 0.5


class MeanResiduals(NamedTuple):
    """One row for each length of the pre-treatment period, shortest first."""

    keys: list[int]
    weights: Array
    #: The weight of the treated cells.
    cells: Array
    #: Mean residual paths and mean instruments, less the controls'.
    paths: Array
    instruments: Array
    #: The covariance of the rows' means, and the variance of the controls', over one unit's.
    noise: Array
    control_noise: float
    #: The controls' mean residual path, which is zero unless later adopters are controls too.
    origin: Array

    @property
    def n_pre(self) -> Array:
        """Holding periods out can leave an early cohort with none."""
        return np.maximum(self.keys, 1)

    @property
    def shares(self) -> Array:
        """Each row's share of the treated cells."""
        return self.cells / self.cells.sum()

    @property
    def median_n_pre(self) -> int:
        """The number of pre-periods behind the middle treated cell."""
        return int(self.n_pre[np.searchsorted(self.shares.cumsum(), 0.5)])

    @property
    def pools(self) -> Array:
        """Rows × rows: the weights that average each row with all later ones."""
        later = np.triu(np.broadcast_to(self.weights, self.noise.shape))
        return later / later.sum(axis=1, keepdims=True)

    @property
    def treated_noise(self) -> float:
        """1/n₁: the variance of all the treated units' mean, over one unit's."""
        return float(self.pools[0] @ self.noise @ self.pools[0])

    def noise_of(self, mix: Array) -> float:
        """s = 1/n₁ + (1 + |w̄₁|²)/n: the variance of the treated units' mean residual, over S.

        `mix` holds a weight for each row. For weights c that do not sum to one, the 1 is (Σ c)².
        """
        controls = mix.sum() ** 2 + np.sum((mix @ self.instruments) ** 2)
        return float(mix @ self.noise @ mix + controls * self.control_noise)


def row_key(design: Design, block: Block) -> int:
    """A treated block's number of pre-periods, or -1 for controls.

    Units whose cells after an exit count as untreated share one row.
    """
    return -1 if block.never_treated else design.untreated_until(block)


def _row_sums(fit: RidgePrediction, block: Block) -> dict[int, tuple]:
    design = fit.controls.design
    key = row_key(design, block)
    untreated = design.untreated(block).sum(axis=1)
    span = design.n_periods if key < 0 else key
    weights = block.weigh(np.ones((len(block), 1)))[:, 0] * (untreated > 0)
    n_treated = design.treated(block).sum(axis=1)
    # A unit with gaps says as much as a part of a complete one.
    squares = weights**2 @ (max(span - 1, 1) / np.maximum(untreated - 1, 1))
    residuals, instruments, _ = fit.regression(block)
    sums = weights @ fit.filled(block, residuals), weights @ instruments
    return {key: (weights.sum(), weights @ n_treated, squares, *sums)}


def mean_residuals(panel: Panel, fit: RidgePrediction) -> MeanResiduals:
    """`fit` holds the regression, and predicts gaps from the noise alone."""
    design = panel.design
    if design.masked:
        by_row = panel.sum(partial(_row_sums, fit))
    else:
        by_row = {}
        for group in panel.groups.values():
            residuals, instruments, _ = fit.regression(group.mean)
            weight = group.weight
            sizes = (
                weight,
                weight * (design.n_periods - group.mean.cohort),
                weight**2 / group.effective_units,
            )
            by_row[row_key(design, group.mean)] = (
                *sizes,
                weight * residuals[0],
                weight * instruments[0],
            )
    controls = by_row.pop(-1, None)
    keys = sorted(key for key, (weight, *_) in by_row.items() if weight > 0)
    if not any(by_row[key][1] for key in keys):
        raise EstimationError("No treated unit has both an untreated and a treated period.")
    weights, cells, squares, paths, instruments = map(
        np.array, zip(*(by_row[key] for key in keys), strict=True)
    )
    paths, instruments = paths / weights[:, None], instruments / weights[:, None]
    noise = np.diag(squares / weights**2)
    control_noise = 1 / fit.controls.n_units
    origin = np.zeros(design.n_periods)
    if controls is not None and design.pooled:
        origin = controls[3] / controls[0]
        control_noise = controls[2] / controls[0] ** 2
    if panel.names.cluster is not None:
        intraclass, overlap = _clustering(panel, fit, dict(zip(keys, weights, strict=True)))
        noise = noise + intraclass * (overlap[:-1, :-1] - np.minimum(noise, overlap[:-1, :-1]))
        control_noise += intraclass * max(overlap[-1, -1] - control_noise, 0)
    return MeanResiduals(
        keys, weights, cells, paths - origin, instruments, noise, control_noise, origin
    )


def _clustering(
    panel: Panel, fit: RidgePrediction, weights: dict[int, float]
) -> tuple[float, Array]:
    """The share of the noise that a cluster's units have in common, and the groups' overlap."""
    design, total = panel.design, fit.controls.weights.sum()
    free = design.free.dense
    root = np.linalg.inv(np.linalg.cholesky(free.T @ fit.prior.matrix @ free)) @ free.T
    place, n_groups = {key: g for g, key in enumerate(weights)}, len(weights)

    def scores(block: Block) -> Scores:
        columns, parts, key = [], [], row_key(design, block)
        if key in place:
            columns, parts = [place[key]], [np.full((len(block), 1), 1 / weights[key])]
        if design.informs(block):
            columns += range(n_groups, n_groups + 1 + len(root))
            parts += [np.full((len(block), 1), 1 / total), fit.filled(block) @ root.T / total]
        return Scores(np.array(columns), side_by_side(parts))

    by_cluster, by_unit = (
        panel.covariance(scores, n_groups + 1 + len(root), clustered) for clustered in (True, False)
    )
    (size, *variances), (unit_size, *unit_variances) = (
        np.diag(covariance)[n_groups:] for covariance in (by_cluster, by_unit)
    )
    # Moulton's design effect is 1 + share × (cluster size - 1).
    design_effect = (
        sum(variances) / sum(unit_variances) / max(1 - size, _ROUNDING) * (1 - unit_size)
    )
    intraclass = (
        (design_effect - 1) / (size / unit_size - 1) if size > _GROUPED * unit_size else 0.0
    )
    return float(np.clip(intraclass, 0, 1)), by_cluster[: n_groups + 1, : n_groups + 1]


class Pooled(NamedTuple):
    """For each row of `MeanResiduals`, sums over its units. W is a unit's GLS weights under S."""

    #: Rows × periods × periods, of W, and rows × periods, of We.
    information: Array
    score: Array


def pooled(panel: Panel, fit: RidgePrediction, means: MeanResiduals) -> Pooled | None:
    """None if no treated unit lacks an untreated cell."""

    def n_lacking(block: Block) -> int:
        if (
            block.never_treated
            or block.seen is None
            or row_key(panel.design, block) not in means.keys
        ):
            return 0
        return int(np.sum(panel.design.untreated(replace(block, seen=None)) & ~block.seen))

    if not panel.sum(n_lacking):
        return None
    sums = panel.sum(partial(_pooled_sums, fit))
    return Pooled(*map(np.array, zip(*(sums[key] for key in means.keys), strict=True)))


def _pooled_sums(fit: RidgePrediction, block: Block) -> dict[int, tuple] | None:
    if block.never_treated:
        return None
    design, patterns = fit.controls.design, fit.controls.design.patterns(block)
    weights = fit.plain.predictor(patterns.masks).weights
    sizes = patterns.total(block.weigh(np.ones((len(block), 1))))
    score = block.total(patterns.apply(weights, fit.regression(block)[0]))
    return {row_key(design, block): (weights.total(sizes)[0], score)}


def with_gls_paths(means: MeanResiduals, sums: Pooled, noise: Array) -> MeanResiduals:
    """Filling each unit's cells from its own others pulls a mean path r towards the controls'.

    With A and g the means of W and We, the step S(AS + sI)⁻¹(g - Ar) takes r to its GLS estimate,
    except in periods that hardly any unit shows.
    """
    paths = means.paths.copy()
    for row, (information, score) in enumerate(zip(*sums, strict=True)):
        damping = means.weights[row] * means.noise[row, row] * np.eye(len(noise))
        unexplained = score - information @ (paths[row] + means.origin)
        paths[row] += noise @ np.linalg.solve(information @ noise + damping, unexplained)
    return means._replace(paths=paths)


def loading_gap(means: MeanResiduals, sums: Pooled, paths: Array, kappa: float) -> Array:
    """δ = (Π'AΠ + I/κ̃)⁻¹ Π'g, with A and g the means of W and We over all the treated units.

    `paths` is Π, periods × L, and W is a unit's generalised least-squares weights under S.
    """
    information, score = (part.sum(axis=0) / means.weights.sum() for part in sums)
    precision = paths.T @ information @ paths + np.eye(paths.shape[1]) / kappa
    return np.linalg.solve(precision, paths.T @ score)


class Spectrum(NamedTuple):
    """A mean path r before treatment, whitened by S, in the singular vectors of [Π, G]."""

    #: In each of those directions, and last in all the others together: the sum of r's squares,
    #: the number of dimensions, and the variance that a κ of one gives each.
    squares: Array
    dimensions: Array
    strengths: Array

    def variances(self, kappa: Any, noise: float) -> Array:
        """Those of Σ = κ([Π, G][Π, G]' + SL/2n) + sS, in a row for each κ. s is the `noise`."""
        return np.multiply.outer(kappa, self.strengths) + noise

    def log_likelihood(self, kappa: Array, noise: float) -> Array:
        """-(log det Σ + r'Σ⁻¹r) / 2, for each κ."""
        variances = self.variances(kappa, noise)
        return -(np.log(variances) @ self.dimensions + 1 / variances @ self.squares) / 2


class Evidence:
    """A mean path r has the covariance κ([Π, G][Π, G]' + SL/2n) + sS, where s is its noise.

    The term in L/2n stands for the noise in the L estimated `paths` [Π, G].
    """

    def __init__(self, means: MeanResiduals, noise: Shrunk, paths: Array, known: Array) -> None:
        """`known` lacks the constant."""
        self.means, n_rows = means, len(means.paths)
        # The first rows of a whitened path depend on its first periods alone.
        columns = whitened(noise.root, np.diff(np.hstack([means.paths.T, paths, known]), axis=0))
        self._means, self._paths, self._known = np.split(
            columns, [n_rows, n_rows + paths.shape[1]], axis=1
        )
        #: L/2n.
        self.slope_noise = paths.shape[1] * means.control_noise * _SLOPE_NOISE
        #: Each cohort pooled with all later ones, on its own pre-periods, and that mean's s.
        self.pools = [*map(self.spectrum, means.pools, means.n_pre)]
        self.noises = [*map(means.noise_of, means.pools)]

    def spectrum(self, mix: Array, n_pre: int) -> Spectrum:
        """Of a `mix` of the rows' mean paths over `n_pre` periods, less the known factors."""
        both = np.column_stack([self._means @ mix, self._paths])
        known = self._known[: n_pre - 1]
        known = orth(known) if known.size else known[:, :0]
        both = both[: n_pre - 1] - known @ (known.T @ both[: n_pre - 1])
        mean = both[:, 0]
        directions, values, _ = np.linalg.svd(both[:, 1:], full_matrices=False)
        n_free = n_pre - 1 - known.shape[1]
        along, values = (mean @ directions[:, :n_free]) ** 2, values[:n_free]
        return Spectrum(
            np.append(along, max(mean @ mean - along.sum(), 0)),
            np.append(np.ones(len(along)), n_free - len(along)),
            np.append(values**2, 0) + self.slope_noise,
        )

    @property
    def dimensions(self) -> float:
        """k, the pre-periods less the known factors, as a mean over the treated cells."""
        return float(self.means.shares @ [pool.dimensions.sum() for pool in self.pools])

    def pooled(self, kappa: Array) -> Array:
        """The log likelihood of a gap that all cohorts share.

        Each of the `pools` counts by its cohort's share of the treated cells.
        """
        pairs = zip(self.pools, self.noises, strict=True)
        return self.means.shares @ [pool.log_likelihood(kappa, noise) for pool, noise in pairs]

    def misfit(self, kappa: float, inflation: float, tau: float) -> float:
        """r'Σ⁻¹r where s becomes c(s + τ), with c the `inflation`, as a mean like `pooled`."""
        pairs = zip(self.pools, self.noises, strict=True)
        sums = [
            pool.squares @ (1 / pool.variances(kappa, inflation * (s + tau))) for pool, s in pairs
        ]
        return float(self.means.shares @ sums)

    def apart(self, kappa: Array) -> Array:
        """The log likelihood of each cohort's own gap, from its contrast with all later ones."""
        means, total = self.means, np.zeros(len(kappa))
        contrasts = np.eye(len(means.n_pre))[:-1] - means.pools[1:]
        for mix, n_pre in zip(contrasts, means.n_pre, strict=False):
            spectrum = self.spectrum(mix, n_pre)
            total += spectrum.log_likelihood(kappa * (mix @ mix), means.noise_of(mix))
        return total


#: The prior chance that cohorts differ in their gaps at all. It is small, since with many small
#: cohorts a chance difference would otherwise set the penalty.
DIFFER = 0.1


def cohort_variance(evidence: Evidence) -> float:
    """The posterior median of the variance of a cohort's own gap: 0 unless they clearly differ."""
    variances = np.append(0, ROOTS**2)
    prior = np.append(np.log(1 - DIFFER), np.log(DIFFER) + LOG_PRIOR)
    posterior = softmax(evidence.apart(variances) + prior)
    return float(variances[np.searchsorted(posterior.cumsum(), 0.5)])


def shared_variance(evidence: Evidence) -> float:
    """exp E[log κ] under the posterior, for the gap that all cohorts share."""
    posterior = softmax(evidence.pooled(ROOTS**2) + LOG_PRIOR)
    return float(np.exp(posterior @ np.log(ROOTS**2)))


def relative_kappa(kappa: float, noise: float, slope_noise: float) -> float:
    """κ̃ = κ / (s + κL/2n), where s is `noise` and L/2n is `slope_noise`.

    The mean residual has the covariance κΠΠ' + (s + κL/2n)S, which is a multiple of M = S + κ̃ΠΠ'.
    The weights on the pre-periods do not depend on that multiple.
    """
    return kappa / (noise + kappa * slope_noise)


class GapVariances(NamedTuple):
    """κ for the loading gap that all cohorts share, and for each cohort's own."""

    shared: float = 0.0
    by_cohort: float = 0.0


def learned_penalty(evidence: Evidence, gaps: GapVariances) -> float:
    """κ̃, for the larger of the two variances."""
    return relative_kappa(max(gaps), evidence.noises[0], evidence.slope_noise)

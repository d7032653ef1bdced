"""How far each cohort lies from the controls before treatment, and how noisy that distance is."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...exceptions import EstimationError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.scores import Scores
from ...tools.linalg import Array, side_by_side
from .prediction import RidgePrediction

#: Below this mean size, clusters hold too few pairs of units to show what those share.
_GROUPED = 1.001
#: What stands in for zero in a divisor.
_ROUNDING = 1e-9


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
    key, untreated = row_key(design, block), design.untreated(block).sum(axis=1)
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
            (residuals, instruments, _), weight = fit.regression(group.mean), group.weight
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
    noise, control_noise = np.diag(squares / weights**2), 1 / fit.controls.n_units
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
        panel.covariance(scores, n_groups + 1 + len(root), clustered).dense()
        for clustered in (True, False)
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
    sums = panel.sum(partial(_pooled_sums, fit))
    information, score, lacking = map(
        np.array, zip(*(sums[key] for key in means.keys), strict=True)
    )
    return Pooled(information, score) if lacking.any() else None


def _pooled_sums(fit: RidgePrediction, block: Block) -> dict[int, tuple] | None:
    if block.never_treated:
        return None
    design, patterns = fit.controls.design, fit.controls.design.patterns(block)
    weights = fit.plain.predictor(patterns.masks).weights
    sizes = patterns.total(block.weigh(np.ones((len(block), 1))))
    score = block.total(patterns.apply(weights, fit.regression(block)[0]))
    lacking = design.untreated(replace(block, seen=None)) & ~design.untreated(block)
    return {row_key(design, block): (weights.total(sizes)[0], score, lacking.sum())}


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

"""How far each cohort lies from the controls before treatment, and how noisy that distance is."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.scores import Scores
from ...tools.linalg import Array, side_by_side
from .fit import RidgeFit


class Gaps(NamedTuple):
    """One row for each length of the pre-treatment period, shortest first."""

    n_pre: Array
    weights: Array
    #: The weight of the treated cells.
    cells: Array
    #: Mean residual paths and mean instruments, less the controls'.
    paths: Array
    instruments: Array
    #: The covariance of the rows' means, and the variance of the controls', over one unit's.
    noise: Array
    control_noise: float


def _key(design: Design, block: Block) -> int:
    if block.never_treated:
        return -1
    return max(design.pre_periods(block.cohort), 0) if block.status is None else design.n_periods


def _filled(fit: RidgeFit, block: Block) -> tuple[Array, Array]:
    """Residual paths with their gaps predicted, and instruments."""
    terms = fit.terms(fit.params, block)
    errors = fit.second.solve(terms.patterns.masks)[1]
    return terms.residuals - terms.patterns.apply(errors, terms.residuals), terms.instruments


def _sums(fit: RidgeFit, block: Block) -> dict[int, tuple]:
    design = fit.setting.design
    key, untreated = _key(design, block), design.untreated(block).sum(axis=1)
    span = design.n_periods if key < 0 else key
    weights = block.weigh(np.ones((len(block), 1)))[:, 0] * (untreated > 0)
    seen = design.n_periods if block.seen is None else block.seen.sum(axis=1)
    # A unit with gaps says as much as a part of a complete one.
    squares = weights**2 @ (max(span - 1, 1) / np.maximum(untreated - 1, 1))
    sums = (weights @ part for part in _filled(fit, block))
    return {key: (weights.sum(), weights @ (seen - untreated), squares, *sums)}


def gaps(panel: Panel, fit: RidgeFit) -> Gaps:
    """`fit` holds the regression, and predicts gaps from the noise alone."""
    design = panel.design
    if design.masked:
        found = panel.sum(partial(_sums, fit))
    else:
        found = {}
        for group in panel.groups.values():
            terms, weight = fit.terms(fit.params, group.mean), group.weight
            sizes = (
                weight,
                weight * (design.n_periods - group.mean.cohort),
                weight**2 / group.effective_units,
            )
            found[_key(design, group.mean)] = (
                *sizes,
                weight * terms.residuals[0],
                weight * terms.instruments[0],
            )
    controls = found.pop(-1, None)
    # Holding periods out can leave an early cohort with none before treatment.
    keys = sorted(key for key, (weight, *_) in found.items() if weight > 0)
    weights, cells, squares, paths, instruments = map(
        np.array, zip(*(found[key] for key in keys), strict=True)
    )
    paths, instruments = paths / weights[:, None], instruments / weights[:, None]
    noise, control_noise = np.diag(squares / weights**2), 1 / fit.setting.n_units
    if controls is not None and design.pooled:
        paths = paths - controls[3] / controls[0]
        control_noise = controls[2] / controls[0] ** 2
    if panel.names.cluster is not None:
        shared, overlap = _clustering(panel, fit, dict(zip(keys, weights, strict=True)))
        noise = noise + shared * (overlap[:-1, :-1] - np.minimum(noise, overlap[:-1, :-1]))
        control_noise += shared * max(overlap[-1, -1] - control_noise, 0)
    return Gaps(np.maximum(keys, 1), weights, cells, paths, instruments, noise, control_noise)


def _clustering(panel: Panel, fit: RidgeFit, weights: dict[int, float]) -> tuple[float, Array]:
    """The share of the noise that a cluster's units have in common, and the groups' overlap."""
    design, total = panel.design, fit.setting.weights.sum()
    root = (
        np.linalg.inv(np.linalg.cholesky(design.free.T @ fit.second.noise @ design.free))
        @ design.free.T
    )
    place, n_groups = {key: g for g, key in enumerate(weights)}, len(weights)

    def scores(block: Block) -> Scores:
        columns, parts, key = [], [], _key(design, block)
        if key in place:
            columns, parts = [place[key]], [np.full((len(block), 1), 1 / weights[key])]
        if design.informs(block):
            columns += range(n_groups, n_groups + 1 + len(root))
            parts += [np.full((len(block), 1), 1 / total), _filled(fit, block)[0] @ root.T / total]
        return Scores(np.array(columns), side_by_side(parts))

    by_cluster, by_unit = (
        panel.covariance(scores, n_groups + 1 + len(root), clustered).dense()
        for clustered in (True, False)
    )
    (size, *spread), (unit_size, *unit_spread) = (
        np.diag(found)[n_groups:] for found in (by_cluster, by_unit)
    )
    effect = sum(spread) / sum(unit_spread) / max(1 - size, 1e-9) * (1 - unit_size)
    shared = (effect - 1) / (size / unit_size - 1) if size > 1.001 * unit_size else 0.0
    return float(np.clip(shared, 0, 1)), by_cluster[: n_groups + 1, : n_groups + 1]

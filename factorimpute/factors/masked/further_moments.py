"""Moments that a masked fit did not use, on which its tests rest."""

from collections.abc import Callable

import numpy as np

from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.scores import Scores
from ...tools.linalg import Array, row_kron
from .fit import normal_equations
from .projection import ProjectionFit


def further_moments(
    panel: Panel,
    fit: ProjectionFit,
    basis: Array,
    instruments: Callable[[Block], Array | None],
    clustered: bool = True,
) -> tuple[Array, Array]:
    """The sum of the residuals in some directions times further instruments, and its covariance.

    The covariance allows for the first stage's having been fitted.
    """

    def rows(block: Block) -> Array | None:
        if (further := instruments(block)) is None:
            return None
        terms = fit.terms(fit.params, block)
        return row_kron(further, terms.patterns.apply(terms.operators, terms.residuals) @ basis)

    def sums(block: Block) -> tuple[Array, Array] | None:
        if (further := instruments(block)) is None or (own := rows(block)) is None:
            return None
        terms = fit.terms(fit.params, block)
        regressors = fit.controls.with_constant(terms.regressors)
        local = normal_equations(block, terms, further, regressors)[: further.shape[1] * len(basis)]
        slope = fit.coordinates.in_params(block.stratum, local)
        slope = basis.T @ slope.reshape(further.shape[1], len(basis), len(fit.params))
        return block.total(own), -slope.reshape(own.shape[1], len(fit.params))

    total, slope = panel.sum(sums)
    through = fit.influence_map(panel) @ slope.T

    def scores(block: Block) -> Scores:
        own, stage = rows(block), fit.local_moments(fit.params, block)
        direct = np.zeros((len(block), len(total))) if own is None else own
        return Scores(
            np.arange(len(total)),
            direct if stage is None else direct + stage.rows @ through[stage.columns],
        )

    return total, panel.covariance(scores, len(total), clustered).dense()

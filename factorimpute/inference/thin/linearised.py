"""How each unit's errors move the first stage, and how the first stage moves its residuals.

To first order, unit i's moments are A_i (u_i - X_i d). Here u_i holds its errors, and d is the
error in the first stage's parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...factors.fit import FirstStageFit, moment_response, step_scale
from ...factors.masked.fit import MaskedFit
from ...imputation.effects import Origin
from ...imputation.imputer import Imputer
from ...panel.blocks import Block
from ...tools.linalg import Array, derivative


class Linearised(NamedTuple):
    """One block under one first stage."""

    #: The positions of the moments and of the parameters that the block involves.
    moments: Array
    params: Array
    #: Units × moments × path: A, times each unit's weight.
    in_errors: Array
    #: From units × rows × path weights b to X'b, which is units × rows × parameters.
    on_params: Callable[[Array], Array]


def linearise(
    origin: Origin, noise_maker: Callable[[], Array], steps: Array, block: Block
) -> Linearised:
    """In closed form if the first stage is masked, and else by differences.

    `noise_maker` gives the matrix that removes the factors from a complete path, and `steps` holds
    the size of each series' errors. The errors are the block's, whatever sizes the origin has.
    """
    fit, nowhere = origin.imputer.fit, np.zeros(0, dtype=int)
    width = len(steps) * block.outcome.shape[1]
    if (view := origin.view(block)) is None:
        empty = np.zeros((len(block), 0, width))
        return Linearised(nowhere, nowhere, empty, lambda weights: weights[..., :0])
    if isinstance(fit, MaskedFit):
        moments, in_errors, on_params = _masked(fit, view)
    else:
        in_errors = _moments_in_errors(fit, noise_maker, steps, view)
        moments = np.arange(in_errors.shape[1])
        on_params = partial(_times_fitted, origin.imputer, view)
    end = in_errors.shape[2]
    ratio = np.ones((1, 1)) if block.size is None else np.tile(block.size_ratio(view), len(steps))
    in_errors *= view.weigh(1 / ratio)[:, None]
    if end < width:
        in_errors = np.pad(in_errors, ((0, 0), (0, 0), (0, width - end)))
    return Linearised(
        origin.first_moment + moments,
        origin.first_param + origin.imputer.columns(view),
        in_errors,
        lambda weights: on_params(weights[..., :end] * ratio[:, None]),
    )


def _masked(fit: MaskedFit, block: Block) -> tuple[Array, Array, Callable[[Array], Array]]:
    """A = Z'W, where Z is to the instruments what X is to the regressors."""
    terms, columns = fit.terms(fit.params, block), fit.coordinates.columns(block.stratum)

    def summed(multipliers: Array, weights: Array) -> Array:
        paths = fit.controls.with_constant(multipliers)[:, None, :, None] * weights[:, :, None]
        covariates = np.reshape(terms.covariates, (-1, *block.outcome.shape))
        return fit.in_columns(block.stratum, paths, weights @ np.moveaxis(covariates, 0, 2))

    on_params = partial(summed, terms.regressors)
    if not fit.controls.design.informs(block):
        return columns[:0], np.zeros((len(block), 0, block.outcome.shape[1])), on_params
    weights = terms.operators.dense[terms.patterns.codes]
    return columns, summed(terms.instruments, weights).swapaxes(1, 2), on_params


def _moments_in_errors(
    fit: FirstStageFit, noise_maker: Callable[[], Array], steps: Array, block: Block
) -> Array:
    """Units × moments × path, from a copy of each unit for each of its errors."""
    n_periods, slopes = block.outcome.shape[1], []
    if fit.moments(fit.params, block.take(np.arange(1))) is None:
        return np.zeros((len(block), 0, len(steps) * n_periods))
    copies = block.take(np.repeat(np.arange(len(block)), n_periods))
    rise = np.tile(noise_maker(), (len(block), 1))
    for series, step in enumerate(steps):
        response = moment_response(fit, copies, step * rise, series)
        assert response is not None
        shape = len(block), n_periods, len(response.columns)
        slopes.append(response.rows.reshape(shape) / step)
    return np.concatenate(slopes, axis=1).swapaxes(1, 2)


def _times_fitted(imputer: Imputer, block: Block, weights: Array) -> Array:
    """X'b, for the derivative X of the offset plus the factors times the unit's loadings."""
    fit, zeros = imputer.fit, np.zeros_like(block.outcome)
    if (fitted := fit.fitted_jacobian(block)) is None:
        steps, in_factors = step_scale(fit.params), fit.factors_jacobian(fit.params)
        fitted = derivative(lambda at: zeros + fit.offset(at, block), fit.params, steps)
        fitted += np.tensordot(imputer.loadings(block), in_factors, (1, 1))
    return weights[..., : fitted.shape[1]] @ fitted

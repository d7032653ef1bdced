"""The singular-vector solution for the factors, in turn with the covariates' slopes."""

from collections.abc import Callable

import numpy as np

from ...exceptions import EstimationError
from ...tools.linalg import Array
from .normalisation import Normalisation
from .second_moments import SecondMoments
from .slopes import fit_slopes, residual_maker
from .subspace import Space, SubspaceFit

#: Rounds cost only small matrices, so there is room for slow convergence.
_MOST_ROUNDS = 5000


def leading_directions(space: Space, slopes: Array, n_factors: int) -> Array:
    """A, which is K × p: the first p left singular vectors of Π, the K × L mean of zw'.

    z is a control's path less the covariates times `slopes`, and w its whitened instruments.
    Without instruments, the mean of zz' takes the place of Π, which gives principal components.
    """
    covariance = space.moments.residual_covariance(slopes)
    target = space.moments.residual_cross(slopes) if space.instrumented else covariance
    vectors, values, _ = np.linalg.svd(target, full_matrices=False)
    size = np.trace(covariance) ** (0.5 if space.instrumented else 1)
    rank = int((values > 1e-12 * size).sum())
    if rank < n_factors:
        raise EstimationError(
            f"The never-treated outcomes have room for at most {rank} factors, not {n_factors}. "
            "Ask for fewer, or add control units."
        )
    return vectors[:, :n_factors]


def alternate(
    moments: SecondMoments, factors_given: Callable[[Array], Array], slopes: Array
) -> Array:
    """Update the factors and the slopes in turn until the slopes stop moving."""
    if not len(slopes):
        return slopes
    gram, move = np.einsum("aibi->ab", moments.series), np.inf
    for _ in range(_MOST_ROUNDS):
        previous, slopes = slopes, fit_slopes(moments, factors_given(slopes))
        # The move in the fitted values, since collinear covariates' own slopes never settle.
        step = slopes - previous
        last, move = move, np.sqrt(abs(step @ gram[1:, 1:] @ step) / gram[0, 0])
        if move <= 1e-13 or last <= move <= 1e-7:  # In the second case, only rounding is left.
            return slopes
    raise EstimationError(
        f"The slopes and the factors did not converge in {_MOST_ROUNDS} rounds: the covariates are "
        "too close to the factors to tell apart. Use fewer factors or covariates."
    )


def one_step(space: Space, n_factors: int) -> SubspaceFit:
    """The singular-vector solution, which weights all moments alike."""
    moments = space.moments
    slopes = np.zeros(len(moments.series) - 1)

    def directions(at: Array) -> Array:
        return leading_directions(space, at, n_factors)

    def misfit(at: Array) -> float:
        return float(np.sum(residual_maker(directions(at))[0] * moments.residual_covariance(at)))

    if len(slopes):
        # The alternation has local solutions. One start ignores the factors, the other the
        # covariates, and the better fit wins.
        starts = fit_slopes(moments, moments.projection.T[:, :0]), slopes
        slopes = min((alternate(moments, directions, start) for start in starts), key=misfit)
    normalisation = Normalisation.around(directions(slopes))
    return SubspaceFit(space, normalisation, np.zeros(normalisation.shape), slopes)

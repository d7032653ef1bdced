"""A factor space estimated on the never-treated units, with covariate slopes beside it.

Quasi-long differencing and principal components share this. The space is written as Φ = BΘ - A, so
that the moments are linear in Θ. There are K coordinates, p factors and L instruments. See
"Quasi-long differencing" in docs/maths.md.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from ...exceptions import EstimationError
from ...panel.blocks import Block
from ...panel.core import Panel
from ...tools.linalg import Array, complement, fix_signs, kron, row_kron, side_by_side, solve, times
from ...tools.messages import text
from ..fit import Description, FirstStageFit
from .second_moments import (
    SecondMoments,
    fit_slopes,
    means_of,
    residual,
    residual_maker,
    second_moments,
    slope_derivatives,
    slope_moments,
)

#: Rounds cost only small matrices, so there is room for slow convergence.
_MOST_ROUNDS = 5000


@dataclass(frozen=True)
class Normalisation:
    """The p-dimensional subspaces near the span of A. Θ is (K - p) × p."""

    #: A, which is K × p.
    anchor: Array
    #: B, which is K × (K - p) and orthonormal.
    free: Array
    #: C, which is p × K, with CA = I and CB = 0. It is A', except in the published recipe.
    pivot: Array

    @classmethod
    def around(cls, directions: Array) -> Self:
        """The one in which Θ = 0 gives these K × p orthonormal directions."""
        anchor = fix_signs(directions)
        return cls(anchor, complement(anchor), anchor.T)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of Θ."""
        return self.free.shape[1], self.anchor.shape[1]

    def factors(self, theta: Array) -> Array:
        """Φ = BΘ - A, which is K × p."""
        return self.free @ theta - self.anchor

    def annihilator(self, theta: Array) -> Array:
        """H' = B' + ΘC, which is (K - p) × K. It removes the factors, since H'Φ = 0."""
        return self.free.T + theta @ self.pivot

    def moments(self, theta: Array, paths: Array, instruments: Array) -> Array:
        """m = (B'z + ΘCz) ⊗ w for each unit, which is units × (K - p)L.

        `paths` is z, units × K, and `instruments` is w, units × L. `times` is the matrix product,
        and `row_kron` the Kronecker product row by row.
        """
        differenced = times(paths, self.annihilator(theta).T)
        return row_kron(differenced, instruments)

    def jacobian(self, cross: Array) -> Array:
        """D = I ⊗ (CΠ)', the mean moments' derivative in Θ, with both flattened by rows.

        `cross` is Π, the K × L mean of zw'.
        """
        return kron(np.eye(self.shape[0]), (self.pivot @ cross).T)

    def gmm_step(self, cross: Array, weights: Array) -> Array:
        """vec Θ = -(D'WD)⁻¹ D'W m(0), which minimises m'Wm for the mean moments m = m(0) + D vec Θ.

        `cross` is the K × L matrix Π, so m(0) = vec(B'Π). `weights` is W.
        """
        jacobian = self.jacobian(cross)
        at_zero = (self.free.T @ cross).ravel()
        weighted = jacobian.T @ weights
        return -solve(weighted @ jacobian, weighted @ at_zero).reshape(self.shape)


class Space(NamedTuple):
    """The never-treated moments, and the periods × K basis that turns coordinates into paths."""

    moments: SecondMoments
    basis: Array
    #: Whether the baseline variables serve as instruments.
    instrumented: bool


class CohortSlopes(NamedTuple):
    """A cohort with its own slopes."""

    moments: SecondMoments
    #: Its weight over the controls'.
    share: float
    slopes: Array


@dataclass(eq=False)
class SubspaceFit(FirstStageFit):
    """Θ, the never-treated slopes, and each cohort's slopes if they differ."""

    space: Space
    normalisation: Normalisation
    theta: Array
    control_slopes: Array
    cohorts: Mapping[int, CohortSlopes] = field(default_factory=dict)
    #: Weights on the factor moments alone; None is the identity.
    factor_weights: Array | None = None
    #: A finite-sample factor on the influence of Θ.
    theta_scale: float = 1.0
    description: Description = Description()

    def __post_init__(self) -> None:
        self._n_theta, self._n_slopes = self.theta.size, len(self.control_slopes)
        self._never = len(self.space.basis)
        self._groups = {
            self._never: CohortSlopes(self.space.moments, 1.0, self.control_slopes),
            **self.cohorts,
        }
        self.params = np.append(self.theta, [slopes for *_, slopes in self._groups.values()])
        keys = product(self._groups if self.cohorts else [None], range(self._n_slopes))
        self.slopes = {key: self._n_theta + position for position, key in enumerate(keys)}
        n_free, n_factors = self.normalisation.shape
        partners = self.space.moments.cross.shape[2] if self.space.instrumented else n_factors
        self._n_factor_moments = n_free * partners if n_factors else 0

    def split(self, params: Array, cohort: int | None = None) -> tuple[Array, Array]:
        """Θ, and the slopes that apply to a cohort."""
        theta = params[: self._n_theta].reshape(self.normalisation.shape)
        return theta, params[self._slope_slice(cohort)]

    def _slope_slice(self, cohort: int | None) -> slice:
        start = self.slopes.get((cohort, 0), self._n_theta)
        return slice(start, start + self._n_slopes)

    def with_cohort_slopes(self, panel: Panel) -> Self:
        """Add each cohort's own slopes, from its variation around its own period means."""
        centres = {group.mean.cohort: means_of(group.mean) for group in panel.treated}
        factors, cohorts = self.normalisation.factors(self.theta), {}
        for g, moments in second_moments(panel, self.space.moments.projection, centres).items():
            slopes = fit_slopes(moments, factors, f"cohort {text(panel.names.periods[g])}")
            cohorts[g] = CohortSlopes(
                moments, panel.groups[g].weight / panel.controls.weight, slopes
            )
        return replace(self, cohorts=cohorts)

    def instruments(self, block: Block) -> Array:
        """Units × instruments."""
        return self.space.moments.instruments(block)

    def factor_moments(self, theta: Array, residuals: Array, block: Block) -> Array:
        """Units × moments that identify Θ. Without instruments, Φ'z takes their place."""
        if self.space.instrumented:
            instruments = self.instruments(block)
        else:
            instruments = times(residuals, self.normalisation.factors(theta))
        return self.normalisation.moments(theta, residuals, instruments)

    def moments(self, params: Array, block: Block) -> Array | None:
        """The factor moments, then each group's slope moments."""
        if block.cohort not in self._groups or not len(params):
            return None
        theta, slopes = self.split(params, block.cohort)
        coordinates = self._groups[block.cohort][0].coordinates(block)
        if block.never_treated and self._n_theta:
            first = self.factor_moments(theta, residual(coordinates, slopes), block)
        else:
            first = np.zeros((len(block), self._n_factor_moments))
        if not self._n_slopes:
            return first
        own = np.zeros((len(block), len(params)), order="F")
        own[:, self._slope_slice(block.cohort)] = slope_moments(
            coordinates, slopes, self.normalisation.factors(theta)
        )
        return side_by_side([first, own[:, self._n_theta :]])

    def jacobian(self, params: Array, panel: Panel | None = None) -> Array:
        """The analytic derivative of the mean moments."""
        theta, slopes = self.split(params)
        top = np.zeros((self._n_factor_moments, len(params)))
        if self._n_theta:
            top[:, : self._n_theta + self._n_slopes] = self._factor_jacobian(theta, slopes)
        bottom = np.zeros((len(params), len(params)))
        for cohort, (moments, share, _) in self._groups.items() if self._n_slopes else ():
            own = self._slope_slice(cohort)
            in_slopes, in_factors = slope_derivatives(
                moments, params[own], self.normalisation.factors(theta)
            )
            bottom[own, own] = share * in_slopes
            in_theta = self.normalisation.free.T @ in_factors
            bottom[own, : self._n_theta] = share * in_theta.reshape(self._n_slopes, self._n_theta)
        return np.vstack([top, bottom[self._n_theta :]])

    def _factor_jacobian(self, theta: Array, slopes: Array) -> Array:
        moments, normalisation = self.space.moments, self.normalisation
        annihilator, n_factors = normalisation.annihilator(theta), normalisation.shape[1]
        if self.space.instrumented:
            in_theta = normalisation.jacobian(moments.residual_cross(slopes))
            in_slopes = annihilator @ moments.cross[1:]
        else:
            factors, covariance = normalisation.factors(theta), moments.residual_covariance(slopes)
            in_theta = normalisation.jacobian(covariance @ factors)
            in_theta += kron(annihilator @ covariance @ normalisation.free, np.eye(n_factors))
            products = moments.residual_by_covariate(slopes)
            in_slopes = annihilator @ (products + products.transpose(0, 2, 1)) @ factors
        return np.hstack([in_theta, -in_slopes.reshape(self._n_slopes, len(in_theta)).T])

    def bread(self, jacobian: Array) -> Array:
        """Θ minimises its own moments given the slopes, and the slopes solve theirs."""
        first = jacobian[: self._n_factor_moments, : self._n_theta].T
        first = first if self.factor_weights is None else first @ self.factor_weights
        solved = block_diag(first, np.eye(len(self.params) - self._n_theta))
        bread = solve(solved @ jacobian, solved)
        bread[: self._n_theta] *= self.theta_scale
        return bread

    @property
    def weight_matrix(self) -> Array | None:  # type: ignore[override]
        """Weights whose joint minimiser is the point where the alternation stops."""
        if not self._n_slopes:
            return self.factor_weights
        bread = replace(self, theta_scale=1.0).bread(self.jacobian(self.params))
        return bread.T @ bread

    def factors(self, params: Array) -> Array:
        """Φ as paths over time."""
        return self.space.basis @ self.normalisation.factors(self.split(params)[0])

    def factors_jacobian(self, params: Array) -> Array:
        """The factors are linear in Θ."""
        n_factors = self.normalisation.shape[1]
        slope = kron(self.space.basis @ self.normalisation.free, np.eye(n_factors))
        slope = slope.reshape(self._never, n_factors, self._n_theta)
        return np.pad(slope, ((0, 0), (0, 0), (0, len(params) - self._n_theta)))

    def _covariates(self, block: Block) -> list[Array]:
        """Less their level, which the fixed effects absorb and which would cost precision."""
        levels = self.space.moments.centre[1:].mean(axis=1)
        return [values - level for values, level in zip(block.covariates, levels, strict=True)]

    def offset(self, params: Array, block: Block) -> Array | float:
        """The covariates times their slopes."""
        if not self._n_slopes:
            return 0.0
        slopes = params[self._slope_slice(block.cohort)]
        return sum(b * values for b, values in zip(slopes, self._covariates(block), strict=True))

    def offset_jacobian(self, params: Array, block: Block) -> Array:
        """The covariates, in the columns of their slopes."""
        slope = np.zeros((self._never, len(params)))
        slope[:, self._slope_slice(block.cohort)] = np.reshape(
            self._covariates(block), (-1, self._never)
        ).T
        return slope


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

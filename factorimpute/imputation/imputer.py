"""Imputation: from a unit's path to its effects τ = R r, and the derivative of that map.

r is the outcome less the first stage's offset, and R takes away what the unit's untreated cells
predict. There are T periods, k known factors K, and p estimated factors F. A *path* has the T
periods of the outcome, and then those of any covariates that the first stage imputes. See
"Imputation" in docs/maths.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from ..exceptions import EstimationError
from ..factors.fit import FirstStageFit
from ..factors.masked.fit import MaskedFit
from ..panel.blocks import Block
from ..panel.design import Design
from ..tools.linalg import Array, side_by_side, times


@dataclass(frozen=True, eq=False)
class Imputer(ABC):
    """A first stage's imputation at some value of its parameters, on the scale of the blocks."""

    fit: FirstStageFit
    design: Design
    params: Array

    def checked(self) -> "Imputer":
        """This imputer, once it is known to give every cohort its loadings."""
        return self

    @abstractmethod
    def values(self, block: Block) -> Array:
        """Units × path: τ. Cells that are not seen hold no meaningful value."""

    @abstractmethod
    def outcome_effects(self, block: Block) -> Array:
        """Units × periods: the outcome less the method's own prediction of it, in any block."""

    @abstractmethod
    def loadings(self, block: Block) -> Array:
        """Units × factors."""

    @abstractmethod
    def own_weights(self, block: Block) -> Array:
        """R's diagonal, 1 - h: the weight of each cell's outcome in its own effect."""

    @abstractmethod
    def error_weights(self, cohort: int, cells: Array, on_effects: Array) -> Array:
        """R'c: from weights c on some units' effects to those on their errors.

        Both are units × periods, or units × several × periods. `cells` flags each unit's untreated
        cells or, where weights change over time, holds their weights.
        """

    @abstractmethod
    def columns(self, block: Block) -> Array:
        """The positions of the parameters that move a block's effects."""

    @abstractmethod
    def derivative(self, block: Block) -> Callable[[Array, Array], Array]:
        """From units × periods weights a and rows × path m to the derivative of Σᵢ Σₜ aᵢₜ mₜ τᵢₜ.

        It is rows × `columns`.
        """


def imputer_for(fit: FirstStageFit, design: Design, params: Array | None = None) -> Imputer:
    """The imputation that a first stage calls for, by default at its solution."""
    params = fit.params if params is None else params
    if isinstance(fit, MaskedFit):
        return ByPattern(fit, design, params)
    return ByCohort(fit, design, params)


def imputable(fit: FirstStageFit) -> Callable[[Block], Array]:
    """Flags a block's controls, and the treated units whose cells can give their loadings."""
    assert isinstance(fit, MaskedFit)
    return lambda block: (
        np.ones(len(block), dtype=bool) if block.never_treated else fit.can_impute(block)
    )


class ByPattern(Imputer):
    """A masked first stage has an R for each pattern of untreated cells."""

    fit: MaskedFit

    def values(self, block: Block) -> Array:
        """τ."""
        return self.fit.effects(self.params, block)

    def outcome_effects(self, block: Block) -> Array:
        """With the method's held-out placebos, if it has its own."""
        fit = self.fit.held_out()
        return fit.effects(fit.params, block)

    def loadings(self, block: Block) -> Array:
        """From each unit's untreated cells."""
        return self.fit.loadings(self.params, block)

    def own_weights(self, block: Block) -> Array:
        """Units × periods."""
        masks, codes = self.fit.patterns(block)
        return self.fit.operators(self.params, masks).entries_on_diagonal()[codes]

    def error_weights(self, cohort: int, cells: Array, on_effects: Array) -> Array:
        """Each unit has its own R."""
        patterns = self.fit.patterns_of(cells)
        operators = self.fit.operators(self.params, patterns.masks)
        return patterns.apply(operators.transposed(), on_effects)

    def columns(self, block: Block) -> Array:
        """All but the other regions' period effects."""
        return self.fit.coordinates.columns(block.regions)

    def derivative(self, block: Block) -> Callable[[Array, Array], Array]:
        """The first stage's own."""
        return self.fit.effects_derivative(self.params, block)


class Projection(NamedTuple):
    """The parts of R for a cohort of complete units."""

    #: T × k: K. Then k × T: (K_pre'K_pre)⁻¹K_pre', with zeros for the later periods.
    known: Array
    known_loadings: Array
    #: T × p: F, less its fit on K. Then p × T: (F_pre'F_pre)⁻¹F_pre', likewise with zeros.
    factors: Array
    loadings: Array
    #: p × T: `loadings` times (I - K `known_loadings`), for a path that still holds its fit on K.
    on_path: Array
    #: The number of periods in F_pre.
    n_fitted: int
    #: Flags the periods whose placebos are not zero by construction.
    free: Array

    def effects(self, paths: Array) -> Array:
        """R r = r - F (F_pre'F_pre)⁻¹ F_pre' r_pre, with r and F net of the known factors.

        `paths` and the result are units × T. It holds effects after treatment, and placebos before.
        """
        loadings = times(paths, np.vstack([self.known_loadings, self.on_path]).T)
        effects = paths - times(loadings, np.hstack([self.known, self.factors]).T)
        return effects if self.free.all() else effects * self.free

    def error_weights(self, on_effects: Array) -> Array:
        """R'c, for each c along the last axis."""
        own = on_effects * self.free
        return own - own @ self.known @ self.known_loadings - own @ self.factors @ self.on_path


class ByCohort(Imputer):
    """Complete units of one cohort share their R, which is least squares on the pre-periods."""

    @cached_property
    def projections(self) -> dict[int, Projection]:
        """Each cohort's. The method says which periods fit the loadings."""
        fit, design = self.fit, self.design
        factors = np.asarray(fit.factors(self.params), dtype=float)
        if factors.ndim != 2 or len(factors) != design.n_periods or not np.isfinite(factors).all():
            raise EstimationError(
                f"The first stage must return finite factors with shape ({design.n_periods}, p), "
                f"not {factors.shape}."
            )
        own = np.array([design.pre_periods(cohort) for cohort in design.cohorts])
        common = np.full(len(own), own[0])
        n_fitted = common if fit.common_loadings else own
        known = design.known_loadings(common if fit.common_known or fit.common_loadings else own)
        size = np.linalg.norm(factors, axis=0)
        net = factors - design.known @ (known @ factors)
        loadings = loading_maps(net, n_fitted, np.where(size > 0, size, 1))
        on_path = loadings - loadings @ design.known @ known
        # A placebo that its own period's outcome cannot move is zero by construction.
        leverage = np.einsum("tk,gkt->gt", design.known, known)
        leverage += np.einsum("gtk,gkt->gt", net, on_path)
        parts = known, net, loadings, on_path, n_fitted, np.abs(1 - leverage) > 1e-9
        return {
            cohort: Projection(design.known, *(part[g] for part in parts))
            for g, cohort in enumerate(design.cohorts)
        }

    def checked(self) -> Imputer:
        """Forming the projections is the check."""
        assert self.projections
        return self

    def residuals(self, block: Block) -> Array:
        """Units × periods: r."""
        return block.outcome - self.fit.offset(self.params, block)

    def _series(self, block: Block) -> list[Array]:
        return [self.residuals(block), *(block.covariates if self.fit.imputes_covariates else ())]

    def values(self, block: Block) -> Array:
        """τ."""
        return side_by_side([*map(self.projections[block.cohort].effects, self._series(block))])

    def outcome_effects(self, block: Block) -> Array:
        """For controls, the residuals of a fit on all periods."""
        paths = self.residuals(block)
        if not block.never_treated:
            return self.projections[block.cohort].effects(paths)
        basis = orth(np.hstack([self.fit.factors(self.params), self.design.known]), 1e-15)
        return paths - paths @ basis @ basis.T

    def loadings(self, block: Block) -> Array:
        """A control's come from all periods."""
        paths = self.residuals(block)
        if not block.never_treated:
            return paths @ self.projections[block.cohort].on_path.T
        both = np.hstack([self.fit.factors(self.params), self.design.known])
        return paths @ np.linalg.pinv(both)[: both.shape[1] - self.design.n_known].T

    def own_weights(self, block: Block) -> Array:
        """One row, which the cohort's units share."""
        return np.diag(self.projections[block.cohort].effects(np.eye(self.design.n_periods)))

    def error_weights(self, cohort: int, cells: Array, on_effects: Array) -> Array:
        """With the cohort's R."""
        return self.projections[cohort].error_weights(on_effects)

    def columns(self, block: Block) -> Array:
        """All of them."""
        return np.arange(len(self.params))

    @cached_property
    def _factors_jacobian(self) -> Array:
        return self.fit.factors_jacobian(self.params)

    def derivative(self, block: Block) -> Callable[[Array, Array], Array]:
        """dτ = R dr - R dF γ - F (F'F)⁻¹ dF' e, for a unit's loadings γ and its placebos e.

        The last product runs over the periods that the loadings are fitted on.
        """
        return partial(self._derivative, block, self._series(block))

    def _derivative(
        self, block: Block, series: list[Array], weights: Array, on_paths: Array
    ) -> Array:
        projection, n_periods = self.projections[block.cohort], self.design.n_periods
        on_paths = on_paths.reshape(len(on_paths), len(series), n_periods)
        used = weights[:, on_paths.any(axis=(0, 1))]
        if (used == used[:, :1]).all():  # One sum over the units then serves every period.
            weights = used[:, :1]
        total = -self._through_offset(block, weights, on_paths[:, 0])
        to_effects = projection.factors @ (projection.loadings @ projection.loadings.T)
        to_effects = to_effects * projection.free[:, None]
        for paths, on_periods in zip(series, on_paths.swapaxes(0, 1), strict=True):
            summed = weights.T @ paths
            placebos = projection.effects(summed) * (np.arange(n_periods) < projection.n_fitted)
            placebos -= placebos @ projection.known @ projection.known_loadings
            placebos = np.broadcast_to(placebos, (n_periods, n_periods))
            in_factors = projection.error_weights(
                on_periods[:, None] * (projection.on_path @ summed.T)
            )
            in_factors += on_periods[:, None] * to_effects.T @ placebos
            total -= np.tensordot(in_factors, self._factors_jacobian, ((2, 1), (0, 1)))
        return total

    def _through_offset(self, block: Block, weights: Array, on_periods: Array) -> Array:
        """Σ a m'R dO. The offset's derivative dO is affine in a unit's data, so means will do."""

        def at_mean(shares: Array) -> Array:
            mean = shares[None] / shares.sum()
            outcome, *covariates = (mean @ values for values in block.series)
            unit = Block(
                block.cohort, outcome, tuple(covariates), mean @ block.baseline, block.units[:1]
            )
            return self.fit.offset_jacobian(self.params, unit)

        def summed(weights: Array) -> Array:
            sides = np.maximum(weights, 0), np.minimum(weights, 0)
            none = np.zeros((len(on_periods.T), len(self.params)))
            return sum((side.sum() * at_mean(side) for side in sides if side.any()), none)

        on_errors = self.projections[block.cohort].error_weights
        if weights.shape[1] == 1:
            return on_errors(on_periods) @ summed(weights[:, 0])
        # Two random mixes of the units show whether they all have the same derivative.
        one, other = map(at_mean, np.random.default_rng(0).random((2, len(block))))
        if np.array_equal(one, other):
            return on_errors(on_periods * weights.sum(axis=0)) @ one
        periods = np.flatnonzero(on_periods.any(axis=0))
        rows = on_errors(np.eye(len(one))[periods])
        by_period = [row @ summed(weights[:, t]) for row, t in zip(rows, periods, strict=True)]
        return on_periods[:, periods] @ np.reshape(by_period, (len(periods), len(self.params)))


def loading_maps(factors: Array, n_fitted: Array, size: Array) -> Array:
    """(F_pre'F_pre)⁻¹F_pre' for each cohort, where F_pre is F with zeros after `n_fitted` periods.

    `factors` is cohorts × T × p, and the result is cohorts × p × T. Each factor is first divided by
    its `size`, so that the check on the rank does not depend on its units.
    """
    fitted = np.arange(factors.shape[1]) < n_fitted[:, None]
    left, values, right = np.linalg.svd(factors * fitted[:, :, None] / size, full_matrices=False)
    if (short := (len(size) > n_fitted) | (values < 1e-10).any(axis=1)).any():
        raise EstimationError(
            f"The {len(size)} factors are constant or collinear in the {n_fitted[short][0]} "
            "periods before a cohort is treated, so its loadings cannot be estimated. Use fewer "
            "factors, or leave out the earliest cohorts."
        )
    return (left / values[:, None] @ right / size).transpose(0, 2, 1)

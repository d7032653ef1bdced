"""A solved first stage in which each unit is fitted on its own untreated cells.

With r a unit's path less the period effects and the covariates' part, and W the weights of its
pattern, the moments are W r times the unit's instruments and a constant, and X'W r.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.operators import Operators, Patterns
from ...panel.scores import Scores
from ...tools.linalg import Array, BlockMatrix, solve
from ..fit import Bread, Description, FirstStageFit
from .control_sample import ControlSample
from .coordinates import Bordered, Coordinates, SquareSums


class BlockTerms(NamedTuple):
    """One block at one value of the parameters."""

    patterns: Patterns
    #: For each pattern: W in the first stage, and R in imputation.
    operators: Operators
    #: Units × periods: r.
    residuals: Array
    #: Units × paths: what multiplies each path in the outcome, and in the moments.
    regressors: Array
    instruments: Array
    covariates: list[Array]


class Regressors(NamedTuple):
    """Each unit's periods × columns matrix Z = [m ⊗ I, X], which is never written out."""

    coordinates: Coordinates
    regions: range
    #: Units × paths: m, with the dummies for the period effects. Units × slopes × periods: X'.
    multipliers: Array
    covariates: Array

    def on(self, values: Array) -> Array:
        """Units × rows × periods: Z v, for rows × columns v that all the units share."""
        paths, slopes = self.coordinates.in_periods(self.regions, values)
        return np.tensordot(self.multipliers, paths, (1, 1)) + slopes @ self.covariates

    def transposed_on(self, paths: Array) -> Array:
        """Units × several × columns: Z'v, for units × several × periods v."""
        by_path = self.multipliers[:, None, :, None] * paths[:, :, None]
        slopes = paths @ self.covariates.swapaxes(1, 2)
        return self.coordinates.in_columns(self.regions, by_path, slopes)

    def summed(self, paths: Array, weights: Array) -> Array:
        """Several × columns: Σ Z'Wv over the units, for units × periods × path `weights` W."""
        weighted = weights @ paths.swapaxes(1, 2)
        by_path = np.tensordot(self.multipliers, weighted, (0, 0)).transpose(2, 0, 1)
        slopes = np.tensordot(self.covariates, weighted, ((0, 2), (0, 1))).T
        return self.coordinates.in_columns(self.regions, by_path, slopes)


def normal_equations(block: Block, terms: BlockTerms, left: Array, right: Array) -> Array:
    """The sum over units of [left ⊗ I, X]' W [right ⊗ I, X]."""
    paths = terms.patterns.outer(terms.operators, left, right, block.weights)
    if not terms.covariates:
        return paths
    weighted = [block.weigh(terms.patterns.apply(terms.operators, x)) for x in terms.covariates]
    upper, lower = (np.array([(side.T @ x).ravel() for x in weighted]) for side in (left, right))
    corner = np.tensordot(np.array(weighted), np.array(terms.covariates), ((1, 2), (1, 2)))
    return np.block([[paths, upper.T], [lower, corner]])


def moment_sums(block: Block, terms: BlockTerms, left: Array) -> Array:
    """The sum over units of [left ⊗ I, X]' W r."""
    weighted = block.weigh(terms.patterns.apply(terms.operators, terms.residuals))
    return np.append(left.T @ weighted, [np.vdot(weighted, x) for x in terms.covariates])


def _inverse(matrix: Array) -> Array:
    return solve(matrix, np.eye(len(matrix)))


class MaskedFit(FirstStageFit):
    """What the projections of QLD, PCA and TWFE share with ridge's weighted prediction."""

    period_effects = False

    def __init__(
        self,
        controls: ControlSample,
        coordinates: Coordinates,
        params: Array,
        description: Description,
    ) -> None:
        self.controls, self.coordinates, self.params = controls, coordinates, params
        self.description = description
        first = coordinates.slopes.start
        self.slopes = {(None, j): first + j for j in range(coordinates.n_slopes)}

    @abstractmethod
    def terms(self, params: Array, block: Block) -> BlockTerms:
        """A block as the first stage sees it."""

    @abstractmethod
    def imputation_terms(self, params: Array, block: Block) -> BlockTerms:
        """A block as imputation sees it."""

    @abstractmethod
    def operators(self, params: Array, masks: Array) -> Operators:
        """R for each pattern: placebo residuals on its cells, and effects elsewhere."""

    @abstractmethod
    def can_impute(self, block: Block) -> Array:
        """Flag the units with enough untreated cells."""

    def patterns(self, block: Block) -> Patterns:
        """The weights that the fit gives each unit's cells, beside the unit's own weight."""
        design = self.controls.design
        if (relative := block.relative_weights) is None:
            return design.patterns(block)
        if relative.strides[0]:
            return self.patterns_of(block.weigh_cells(design.untreated(block)))
        masks, codes = design.patterns(block)  # The units share their relative weights.
        weighted = self.patterns_of(masks * relative[0])
        return Patterns(weighted.masks, weighted.codes[codes])

    def patterns_of(self, cells: Array) -> Patterns:
        """Like `patterns`, from units × periods flags of the untreated cells, or their weights."""
        return Patterns.of(cells > 0)

    def loadings(self, params: Array, block: Block) -> Array:
        """Units × factors."""
        return np.zeros((len(block), 0))

    def local_moments(self, params: Array, block: Block) -> Scores | None:
        """Units × moments: a ⊗ W r, then W r for the region's period effects, and X'W r.

        a holds the unit's instruments. The first two are taken in the directions that are free.
        """
        if not self.controls.design.informs(block):
            return None
        return self.moments_of(block, self.terms(params, block))

    def moments_of(self, block: Block, terms: BlockTerms) -> Scores:
        """`local_moments`, for a block that informs the fit."""
        weighted = terms.patterns.apply(terms.operators, terms.residuals)
        moments = self.regressors(block, terms.instruments, terms).transposed_on(weighted[:, None])
        return Scores(self.coordinates.columns(block.regions), moments[:, 0])

    def regressors(self, block: Block, multipliers: Array, terms: BlockTerms) -> Regressors:
        """For units whose paths have some `multipliers`: their regressors, or their instruments."""
        covariates = np.reshape(terms.covariates, (-1, *block.outcome.shape)).swapaxes(0, 1)
        multipliers = self.coordinates.with_levels(block, multipliers)
        return Regressors(self.coordinates, block.regions, multipliers, covariates)

    def moments(self, params: Array, block: Block) -> Array | None:
        """`local_moments`, with zeros for the other regions."""
        local = self.local_moments(params, block)
        return None if local is None else local.dense(len(params))

    def local_jacobian(self, params: Array, block: Block) -> Array:
        """The derivative of a block's `moment_sums`."""
        terms, extend = self.terms(params, block), partial(self.coordinates.with_levels, block)
        return -normal_equations(block, terms, extend(terms.instruments), extend(terms.regressors))

    def _summed_jacobian(self, params: Array, panel: Panel) -> Bordered:
        def sums(block: Block) -> SquareSums | None:
            if not self.controls.design.informs(block):
                return None
            return self.coordinates.square_sums(block.regions, self.local_jacobian(params, block))

        return self.coordinates.bordered(panel.sum(sums))

    def jacobian(self, params: Array, panel: Panel) -> Array:
        """The analytic derivative of the mean moments."""
        return self._summed_jacobian(params, panel).dense() / panel.controls.weight

    def inverted_jacobian(self, panel: Panel) -> Bread:
        """The moments identify the parameters exactly, so B is minus their Jacobian's inverse.

        For [[A, B], [C, D]] with the Schur complement S, that inverse is D⁻¹ in the corner plus
        [I; -D⁻¹C] S⁻¹ [I, -BD⁻¹]. A region's residuals have lost one degree of freedom to its
        period effects, which the scale makes up for.
        """
        parts = self._summed_jacobian(self.params, panel).eliminated(_inverse)
        shared, starts, size = parts.shared, self.coordinates.starts, self.coordinates.size
        runs = [np.arange(*ends) for ends in pairwise(starts)]
        blocks = zip(runs, runs, map(np.negative, parts.diagonal), strict=True)
        regions = BlockMatrix.of((size, size), *blocks)
        left, right = np.zeros((2, len(parts.corner), size))
        left[:, ~shared], right[:, ~shared] = parts.side.T, parts.top
        left, right = regions.transposed().after(left), regions.after(right)
        left[:, shared] = right[:, shared] = np.eye(len(parts.corner))
        scale, n_controls = np.ones(size), self.controls.sizes
        if len(runs) > 1:
            by_region = np.sqrt(np.maximum(n_controls, 2) / np.maximum(n_controls - 1, 1))
            scale[~shared] = np.repeat(by_region, np.diff(starts))
        return Bread(regions, left.T, -_inverse(parts.corner) @ right, scale)

    @property
    def n_fitted_paths(self) -> float:
        """One for each factor or for each baseline variable, and any further absorbed effects."""
        return self.coordinates.n_paths + self.controls.n_further

    def effects(self, params: Array, block: Block) -> Array:
        """Units × periods."""
        terms = self.imputation_terms(params, block)
        return terms.patterns.apply(terms.operators, terms.residuals)

    def effects_derivative(self, params: Array, block: Block) -> Callable[[Array, Array], Array]:
        """`Imputer.derivative`. As τ = R r, it is Σ c'R dr, and what moves R itself."""
        terms = self.imputation_terms(params, block)
        patterns, regressors = terms.patterns, self.coordinates.with_levels(block, terms.regressors)
        in_slopes = [patterns.apply(terms.operators, x) for x in terms.covariates]

        def derivative(weights: Array, on_periods: Array) -> Array:
            totals = patterns.products(regressors, weights)
            paths = terms.operators.combined_rows(on_periods, totals.swapaxes(0, 1))
            paths[:, : self.coordinates.n_paths] += self.through_operator(
                params, terms, weights, on_periods
            )
            slopes = np.array([np.einsum("it,it->t", weights, x) for x in in_slopes])
            slopes = on_periods @ slopes.reshape(len(in_slopes), weights.shape[1]).T
            return -self.coordinates.in_columns(block.regions, paths, slopes)

        return derivative

    def through_operator(
        self, params: Array, terms: BlockTerms, weights: Array, on_periods: Array
    ) -> Array | float:
        """Rows × paths × periods: what moving the paths does to the effects through R itself."""
        return 0.0

    def names(self, panel: Panel) -> list[str]:
        """The period effects are coordinates, not values in single periods."""
        names, start = super().names(panel), self.coordinates.slopes.stop
        return names[:start] + [f"lambda{j + 1}" for j in range(len(names) - start)]

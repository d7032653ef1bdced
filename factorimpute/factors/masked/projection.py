"""Masked fits in which a unit's loadings are those of least squares: TWFE, QLD and PCA."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from ...panel.blocks import Block
from ...panel.operators import Operators, Patterns
from ...tools.linalg import Array, times
from ..complete.second_moments import residual
from ..fit import Description
from .control_sample import ControlSample
from .coordinates import Coordinates
from .fit import BlockTerms, MaskedFit
from .prediction import Predictor, PredictorCache


@dataclass(frozen=True)
class State:
    """The first stage over all periods."""

    #: Periods × factors: orthonormal, and orthogonal to the known factors.
    factors: Array
    #: Periods × instruments: their slopes in the outcome. It has no columns if there are factors.
    paths: Array
    slopes: Array
    #: Strata × periods.
    periods: Array
    #: Instruments × factors: the fit of the loadings. None if the loadings are their own
    #: instruments.
    mix: Array | None = None

    @classmethod
    def zero(cls, controls: ControlSample, n_paths: int = 0) -> Self:
        """No factors, and nothing fitted."""
        n_strata, n_periods = len(controls.baseline_centre), controls.design.n_periods
        paths, slopes = np.zeros((n_periods, n_paths)), np.zeros(len(controls.centre) - 1)
        return cls(paths[:, :0], paths, slopes, np.zeros((n_strata, n_periods)))


def cells_needed(n_known: int, n_factors: int) -> int:
    """A treated unit needs one cell for each loading, and with factors one to spare."""
    return max(n_known + n_factors + bool(n_factors), 1)


@dataclass(eq=False)
class ProjectionFit(MaskedFit):
    """W is the residual maker of the known and the estimated factors on a unit's cells."""

    controls: ControlSample
    state: State
    description: Description = field(default_factory=Description)

    def __post_init__(self) -> None:
        controls, state, self.n_factors = self.controls, self.state, self.state.factors.shape[1]
        regressors = np.hstack([state.factors, controls.design.known])
        self._predictors = PredictorCache(partial(Predictor, regressors=regressors))
        coordinates = Coordinates.of(controls, regressors, self.n_factors + state.paths.shape[1])
        paths = np.hstack([np.zeros_like(state.factors), state.paths])
        params = coordinates.join(paths, state.slopes, state.periods)
        super().__init__(controls, coordinates, params, self.description)

    def at(self, params: Array) -> State:
        """The state that some parameters stand for."""
        state = self.state
        if params is self.params:
            return state
        paths, slopes, periods = self.coordinates.split(params - self.params)
        moved = (
            {"factors": state.factors + paths} if self.n_factors else {"paths": state.paths + paths}
        )
        return replace(
            state, slopes=state.slopes + slopes, periods=state.periods + periods, **moved
        )

    def factors(self, params: Array) -> Array:
        """They are zero in a period that no unit informs."""
        return self.at(params).factors

    def _regressors(self, params: Array) -> Array:
        return np.hstack([self.factors(params), self.controls.design.known])

    def _predictor(self, params: Array, masks: Array) -> Predictor:
        if params is self.params:
            return self._predictors(masks)
        return Predictor(masks, self._regressors(params))

    def patterns_of(self, cells: Array) -> Patterns:
        """Without factors the fit is a regression, in which each cell has its own weight."""
        if self.n_factors or cells.dtype == bool:
            return super().patterns_of(cells)
        return Patterns(cells, np.arange(len(cells)))

    def predicted(self, params: Array, block: Block) -> tuple[BlockTerms, Predictor]:
        """`terms`, with the least squares behind them."""
        state, patterns = self.at(params), self.patterns(block)
        predictor = self._predictor(params, patterns.masks)
        series = self.controls.series(block)
        residuals, covariates = (
            residual(series, state.slopes) - state.periods[block.stratum],
            series[1:],
        )
        if self.n_factors:
            regressors = patterns.apply(predictor.loadings[:, : self.n_factors], residuals)
            instruments = (
                regressors if state.mix is None else self.controls.instruments(block) @ state.mix
            )
        else:
            regressors = instruments = self.controls.instruments(block)[:, : state.paths.shape[1]]
            residuals = (
                residuals - times(regressors, state.paths.T) if regressors.size else residuals
            )
        return BlockTerms(
            patterns, predictor.weights, residuals, regressors, instruments, covariates
        ), predictor

    def offset(self, params: Array, block: Block) -> Array:
        """Everything but the unit's own loadings."""
        return block.outcome - self.terms(params, block).residuals

    def terms(self, params: Array, block: Block) -> BlockTerms:
        """A block as the first stage sees it."""
        return self.predicted(params, block)[0]

    def operators(self, params: Array, masks: Array) -> Operators:
        """A path less its least-squares fit."""
        return self._predictor(params, masks).residuals

    def imputation_terms(self, params: Array, block: Block) -> BlockTerms:
        """A block as imputation sees it."""
        terms, predictor = self.predicted(params, block)
        return terms._replace(operators=predictor.residuals)

    def loadings(self, params: Array, block: Block) -> Array:
        """NaN for a unit whose cells cannot give them."""
        terms, predictor = self.predicted(params, block)
        known = predictor.identified[terms.patterns.codes, None]
        return np.where(known, terms.regressors[:, : self.n_factors], np.nan)

    def can_impute(self, block: Block) -> Array:
        """Flag the units with enough untreated cells, on which the factors differ."""
        masks, codes = self.controls.design.patterns(block)
        enough = masks.sum(axis=1) >= cells_needed(self.controls.design.n_known, self.n_factors)
        return (enough & self._predictor(self.params, masks).identified)[codes]

    def local_jacobian(self, params: Array, block: Block) -> Array:
        """Adds what moving the factors does to W, and to loadings that serve as instruments."""
        jacobian = super().local_jacobian(params, block)
        if not (p := self.n_factors):
            return jacobian
        terms, predictor = self.predicted(params, block)
        patterns, n_periods = terms.patterns, self.controls.design.n_periods
        residuals = patterns.apply(terms.operators, terms.residuals)
        weighted, cut = block.weigh(residuals), p * n_periods
        to_loadings = predictor.loadings[:, :p]
        in_covariates = [patterns.apply(to_loadings, x) for x in terms.covariates]

        def crossed(columns: Array) -> Array:
            """The sum of columns[j] to_loadings[k, t] weighted[s], indexed [j, k, t, s]."""
            totals = patterns.products(columns, weighted)
            return np.einsum("pjs,pkt->jkts", totals, to_loadings, optimize=True)

        instruments = self.coordinates.with_levels(block, terms.instruments)
        end = instruments.shape[1] * n_periods
        jacobian[:end, :cut] -= crossed(instruments).transpose(0, 2, 1, 3).reshape(end, cut)
        for row, loadings in enumerate(in_covariates, end):
            jacobian[row, :cut] -= (loadings.T @ weighted).ravel()
        if self.state.mix is None:
            # The instruments are then the loadings, which are the mirror image of the terms above.
            jacobian[:cut, :end] -= crossed(instruments).transpose(1, 3, 0, 2).reshape(cut, end)
            for column, loadings in enumerate(in_covariates, end):
                jacobian[:cut, column] -= (loadings.T @ weighted).ravel()
            precision = predictor.precision[patterns.codes, :p, :p]
            for j, k in np.ndindex(p, p):
                rows, columns = (slice(i * n_periods, (i + 1) * n_periods) for i in (j, k))
                jacobian[rows, columns] += (weighted * precision[:, j, k, None]).T @ residuals
        return jacobian

    def through_operator(
        self, params: Array, terms: BlockTerms, weights: Array, on_periods: Array
    ) -> Array | float:
        """Moving the factors changes each unit's loadings through its residuals."""
        if not self.n_factors:
            return 0.0
        patterns, regressors = terms.patterns, self._regressors(params)
        predictor = self._predictor(params, patterns.masks)
        residuals = patterns.apply(predictor.weights, terms.residuals)
        in_loadings = (regressors @ predictor.precision[:, :, : self.n_factors])[patterns.codes]
        return np.tensordot(on_periods @ (in_loadings * weights[:, :, None]), residuals, (0, 0))

"""Ridge QLD's prediction, as a masked first stage."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...panel.blocks import Block
from ...tools.linalg import Array, times
from ..fit import Description
from ..masked.fit import MaskedFit, Terms
from ..masked.prediction import KEPT_UP_TO, Predictor, predictor
from ..masked.projection import State
from ..masked.setting import Coordinates, Setting


@dataclass(frozen=True)
class Prior:
    """The covariance that residual paths are predicted under: noise + kappa paths paths'."""

    known: Array
    noise: Array
    paths: Array
    kappa: float
    _kept: dict = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def signal(self) -> Array:
        """The part that the factor model gives."""
        return self.kappa * self.paths @ self.paths.T

    def _remembered(self, compute: Callable[[Array], Any], masks: Array) -> Any:
        """Blocks of complete units ask again and again for one pattern."""
        if len(masks) > 1 or len(self.noise) > KEPT_UP_TO:
            return compute(masks)
        key = compute.__name__, masks.tobytes()
        if key not in self._kept:
            self._kept[key] = compute(masks)
        return self._kept[key]

    def solve(self, masks: Array) -> tuple[Array, Array]:
        """For each pattern: W, and the map from a path to its prediction errors elsewhere."""
        return self._remembered(self._solve, masks)

    def operators(self, masks: Array) -> Array:
        """R. The noise would fit the pattern's own cells exactly, so the placebos keep it."""
        return self._remembered(self._operators, masks)

    def _solve(self, masks: Array) -> tuple[Array, Array]:
        covariance = self.noise + self.signal
        found: Predictor = predictor(masks, self.known, covariance)
        errors = np.eye(len(covariance)) - self.known @ found.loadings - covariance @ found.weights
        return found.weights, errors * ~masks[:, :, None]

    def _operators(self, masks: Array) -> Array:
        weights, errors = self.solve(masks)
        within = predictor(masks, self.known).weights
        return errors + within - within @ self.paths * self.kappa @ (self.paths.T @ weights)


class Allowance(NamedTuple):
    """What the sandwich does not see."""

    #: The variance of each loading gap that the cohorts share, and of each cohort's own.
    common: float = 0.0
    own: float = 0.0
    #: The variance factor for what the first stage has fitted.
    fitted: float = 1.0
    #: The trace of the gaps' posterior covariance.
    doubt: float = 0.0
    #: The variance of a gap outside the slopes' span, over one unit's noise.
    unspanned: float = 0.0
    #: Akaike's (n + k) / (n - k), for k weights on the pre-periods.
    optimism: float = 1.0


class RidgeFit(MaskedFit):
    """The regression of the controls' paths on the instruments, and each cohort's prediction.

    A predicted path moves with the instruments' slopes through the loading gap that they leave.
    The moments and effects are linear in the parameters, with that gap held at its estimate.
    """

    def __init__(
        self,
        setting: Setting,
        state: State,
        first: Prior,
        second: Prior,
        allowance: Allowance,
        description: Description,
        spare_cells: int = 0,
    ) -> None:
        self._spare_cells = spare_cells
        self.state, self.first, self.second, self.allowance = state, first, second, allowance
        coordinates = Coordinates.of(setting, setting.design.known, state.paths.shape[1])
        params = coordinates.join(state.paths, state.slopes, state.periods)
        super().__init__(setting, coordinates, params, description)

    def factors(self, params: Array) -> Array:
        """No count is chosen, so there are none."""
        return np.zeros((self.setting.design.n_periods, 0))

    @property
    def optimism(self) -> float:
        """The weights on the pre-periods are fitted to the controls, and are not parameters."""
        return self.allowance.optimism

    def _regression(self, block: Block) -> tuple[Array, Array, list[Array]]:
        """The residual paths, the instruments and the covariates."""
        state = self.state
        instruments = self.setting.instruments(block)[:, : state.paths.shape[1]]
        residuals, covariates = self.residuals(block, state.slopes, state.periods)
        residuals -= times(instruments, state.paths.T)
        return residuals, instruments, covariates

    def _terms(self, params: Array, block: Block, prior: Prior) -> Terms:
        patterns = self.setting.design.patterns(block)
        residuals, instruments, covariates = self._regression(block)
        weights, regressors = prior.solve(patterns.masks)[0], instruments
        if prior.kappa:
            regressors = instruments + patterns.apply(
                prior.kappa * prior.paths.T @ weights, residuals
            )
        if params is not self.params:
            paths, slopes, periods = self.coordinates.split(params - self.params)
            moved = regressors @ paths.T + periods[block.region]
            residuals = (
                residuals - moved - sum(b * x for b, x in zip(slopes, covariates, strict=True))
            )
        return Terms(patterns, weights, residuals, regressors, instruments, covariates)

    def terms(self, params: Array, block: Block) -> Terms:
        """A block as the first stage sees it."""
        return self._terms(params, block, self.first)

    def operators(self, params: Array, masks: Array) -> Array:
        """The best linear prediction under the learned prior."""
        return self.second.operators(masks)

    def imputation_terms(self, params: Array, block: Block) -> Terms:
        """A block as imputation sees it."""
        terms = self._terms(params, block, self.second)
        return terms._replace(operators=self.operators(params, terms.patterns.masks))

    def effects(self, params: Array, block: Block) -> Array:
        """At the estimate, the loading gaps are not needed."""
        if params is not self.params:
            return super().effects(params, block)
        patterns, residuals = self.setting.design.patterns(block), self._regression(block)[0]
        return patterns.apply(self.operators(params, patterns.masks), residuals)

    def can_impute(self, block: Block) -> Array:
        """Flag the units whose cells give the known factors' loadings, with enough to spare."""
        design = self.setting.design
        masks, codes = design.patterns(block)
        enough = masks.sum(axis=1) >= design.n_known + self._spare_cells
        return (enough & predictor(masks, design.known).identified)[codes]

    def bread(self, jacobian: Array) -> Array:
        """Scaled for finite samples. Doubt about the gap acts as noise in the period effects."""
        bread = super().bread(jacobian) * np.sqrt(self.allowance.fitted)
        bread[:, self.coordinates.slopes.stop :] *= np.sqrt(1 + self.allowance.doubt)
        return bread

    def bias(self) -> tuple[Array, Array] | None:
        """A loading gap acts as a change in the period effects along the slopes."""
        state = self.state
        if not state.paths.size:
            return None
        noise = np.linalg.cholesky(self.second.noise) * np.sqrt(self.allowance.unspanned)
        common = np.hstack(
            [np.sqrt(self.allowance.common) * state.paths, noise[:, noise.any(axis=0)]]
        )
        coordinates = self.coordinates
        shift = np.vstack(
            [
                np.zeros((coordinates.slopes.stop, len(noise))),
                *(b.T for b in coordinates.region_bases),
            ]
        )
        return shift @ common, np.sqrt(self.allowance.own) * shift @ state.paths

"""Ridge QLD's prediction of a residual path, as a masked first stage.

See "Ridge QLD" in docs/maths.md.
"""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.operators import Operators, Product
from ...tools.linalg import Array, times
from ..complete.second_moments import residual
from ..fit import Bread, Description
from ..masked.control_sample import ControlSample
from ..masked.coordinates import Coordinates
from ..masked.fit import BlockTerms, MaskedFit
from ..masked.prediction import Predictor, PredictorCache, Root
from ..masked.projection import State


class RidgePredictor(Predictor):
    """Generalised least squares under M. `signal` is √κ̃ times the prior's paths."""

    def __init__(self, masks: Array, known: Array, root: Root | None, signal: Array) -> None:
        super().__init__(masks, known, root)
        self._known, self._signal = known, signal

    @cached_property
    def operators(self) -> Operators:
        """R: prediction errors outside each pattern, and on it e - κ̃ΠΠ'We less the known factors.

        The noise would fit the pattern's own cells exactly, so the placebos keep it.
        """
        within, cells = Predictor(self.masks, self._known).weights, 1.0 * self.masks
        if not self._signal.any():
            return self.errors + within
        gap = Product(within.on(self._signal.T), self.weights.on(self._signal.T), -cells, cells)
        return self.errors + within + Operators.of(gap)

    @property
    def held_out_operators(self) -> Operators:
        """R, with each of the pattern's own cells predicted from the others: (We)_t / W_tt."""
        diagonal = self.weights.entries_on_diagonal()
        return self.errors + self.weights.scale_rows(1 / np.where(diagonal > 0, diagonal, np.inf))


@dataclass(frozen=True)
class Prior:
    """M = S + κ̃ΠΠ', where S is `noise`. The `known` factors have free loadings.

    Here Π stands for all the `paths`: the instruments' slopes, and then the controls' own factors.
    """

    known: Array
    #: None stands for the identity.
    noise: Array | None
    paths: Array
    kappa: float

    def with_kappa(self, kappa: float) -> Self:
        """With another κ̃. If M stays the same, this very prior, which has its predictors."""
        if kappa == self.kappa or not self.paths.size:
            return self
        other = replace(self, kappa=kappa)
        vars(other)["_plain"] = self.plain
        return other

    @property
    def plain(self) -> Self:
        """S alone."""
        return self._plain if self.kappa else self

    @cached_property
    def _plain(self) -> Self:
        return replace(self, kappa=0.0)

    @property
    def matrix(self) -> Array:
        """S."""
        return np.asarray(self.noise)

    @cached_property
    def predictor(self) -> PredictorCache[RidgePredictor]:
        """From patterns × periods flags of the untreated cells to the prediction from them."""
        signal = np.sqrt(self.kappa) * self.paths
        # The constant has a free loading, so a level in the signal would only cost precision.
        more = signal - signal[0] if self.kappa else signal[:, :0]
        root = None if self.noise is None else Root.of(self.noise, more)
        return PredictorCache(partial(RidgePredictor, known=self.known, root=root, signal=signal))


def has_closed_form(controls: ControlSample) -> bool:
    """With complete units and no covariates, every S gives the least-squares regression."""
    return not controls.design.masked and len(controls.centre) == 1


def predicted_loadings(instruments: Array, weighted: Array, paths: Array, kappa: float) -> Array:
    """w + κ̃ Π'M⁻¹e for each unit: how its imputed path moves with the slopes Π.

    `instruments` is w, units × L. `weighted` is M⁻¹e on the untreated cells, units × periods, and
    `paths` is Π, periods × L. The second term is the posterior mean of the unit's loading gap.
    """
    return instruments + times(weighted, kappa * paths)


@dataclass(eq=False)
class RidgePrediction(MaskedFit):
    """The regression of the controls' paths on the instruments, and each cohort's prediction.

    A predicted path moves with the instruments' slopes through the loading gap that they leave.
    The moments and effects are linear in the parameters, with that gap held at its estimate.
    """

    controls: ControlSample
    state: State
    #: What weights the regression, and what treated cells are predicted under.
    regression_prior: Prior
    prior: Prior
    description: Description = field(default_factory=Description)
    #: The untreated cells that a treated unit needs beyond one for each known factor.
    extra_cells: int = 0
    #: δ, if any unit has gaps.
    gap: Array | None = None
    #: Whether the operators predict each untreated cell from the others.
    predicts: bool = False
    variogram: Array | None = None

    interpolates = True

    def __post_init__(self) -> None:
        state = self.state
        coordinates = Coordinates.of(self.controls, self.prior.known, state.paths.shape[1])
        params = coordinates.join(state.paths, state.slopes, state.periods)
        super().__init__(self.controls, coordinates, params, self.description)

    @property
    def plain(self) -> Prior:
        """S alone."""
        return self.prior.plain

    def factors(self, params: Array) -> Array:
        """None has free loadings. See `shown_factors`."""
        return np.zeros((self.controls.design.n_periods, 0))

    def held_out(self) -> Self:
        """Least squares would give TWFE's placebos, so these use ridge's own weights."""
        return self if self.predicts else replace(self, predicts=True)

    def with_design(self, design: Design) -> Self:
        """The same parameters, for other starts of treatment."""
        twin = copy(self)
        twin.controls = replace(self.controls, design=design)
        return twin

    def regression(self, block: Block) -> tuple[Array, Array, list[Array]]:
        """The residual paths e, the instruments and the covariates.

        A path is measured from its first cell, since a large unit effect would cost precision.
        """
        state, controls = self.state, self.controls
        instruments = controls.instruments(block)[:, : state.paths.shape[1]]
        fitted = times(instruments, state.paths.T)
        fitted += controls.centre[0] + state.periods[block.stratum]
        residuals = np.subtract(block.outcome, fitted, out=fitted)
        covariates = controls.covariates(block)
        residuals = residual([residuals, *covariates], state.slopes)
        if block.seen is None:
            residuals -= residuals[:, :1].copy()
        else:
            residuals -= np.take_along_axis(residuals, block.seen.argmax(axis=1)[:, None], axis=1)
        return residuals, instruments, covariates

    def filled(self, block: Block, residuals: Array | None = None) -> Array:
        """The residual paths, with the cells that are missing or treated predicted under S."""
        patterns = self.controls.design.patterns(block)
        residuals = self.regression(block)[0] if residuals is None else residuals
        if patterns.masks.all():
            return residuals
        return residuals - patterns.apply(self.plain.predictor(patterns.masks).errors, residuals)

    def _terms(self, params: Array, block: Block, prior: Prior) -> BlockTerms:
        patterns = self.controls.design.patterns(block)
        residuals, instruments, covariates = self.regression(block)
        weights, regressors = prior.predictor(patterns.masks).weights, instruments
        if prior.kappa and instruments.size:
            weighted = patterns.apply(weights, residuals)
            slopes = prior.paths[:, : instruments.shape[1]]
            regressors = predicted_loadings(instruments, weighted, slopes, prior.kappa)
        if params is not self.params:
            paths, slopes, periods = self.coordinates.split(params - self.params)
            moved = regressors @ paths.T + periods[block.stratum]
            residuals = (
                residuals - moved - sum(b * x for b, x in zip(slopes, covariates, strict=True))
            )
        return BlockTerms(patterns, weights, residuals, regressors, instruments, covariates)

    def _paths(self, params: Array, block: Block) -> Array:
        """e at some parameters. At the solution, the loading gaps are not needed for that."""
        if params is self.params:
            return self.regression(block)[0]
        return self._terms(params, block, self.prior).residuals

    def offset(self, params: Array, block: Block) -> Array:
        """The outcome less e."""
        return block.outcome - self._paths(params, block)

    def inverted_jacobian(self, panel: Panel) -> Bread:
        """Least squares on whitened instruments and complete units has the Jacobian -I."""
        if not has_closed_form(self.controls):
            return super().inverted_jacobian(panel)
        path = Bread.whole(np.eye(self.coordinates.basis.size) / panel.controls.weight)
        return Bread.beside([path] * (self.coordinates.n_paths + 1))

    def terms(self, params: Array, block: Block) -> BlockTerms:
        """A block as the first stage sees it."""
        return self._terms(params, block, self._weighting)

    @cached_property
    def _weighting(self) -> Prior:
        """`regression_prior`, or least squares where that gives the same at less cost."""
        prior = self.regression_prior
        return replace(prior, noise=None) if has_closed_form(self.controls) else prior

    def operators(self, params: Array, masks: Array) -> Operators:
        """The best linear prediction under the learned prior."""
        predictor = self.prior.predictor(masks)
        return predictor.held_out_operators if self.predicts else predictor.operators

    def imputation_terms(self, params: Array, block: Block) -> BlockTerms:
        """A block as imputation sees it."""
        terms = self._terms(params, block, self.prior)
        return terms._replace(operators=self.operators(params, terms.patterns.masks))

    def effects(self, params: Array, block: Block) -> Array:
        """R e, which is units × periods. A treated unit with gaps gets R(e - Πδ) + R̄Πδ.

        R̄ is the unit's R without the gaps. So it keeps no more of the pooled loading gap δ than a
        complete unit would.
        """
        design, patterns = self.controls.design, self.controls.design.patterns(block)
        residuals, operators = self._paths(params, block), self.operators(params, patterns.masks)
        if self.gap is None or block.seen is None or block.never_treated:
            return patterns.apply(operators, residuals)
        shared = self.prior.paths @ self.gap
        complete = design.patterns(replace(block, seen=None))
        kept = self.operators(params, complete.masks).on(shared[None])[complete.codes, 0]
        return patterns.apply(operators, residuals - shared) + kept

    def can_impute(self, block: Block) -> Array:
        """Flag the units whose cells give the known factors' loadings, with enough to spare."""
        design = self.controls.design
        masks, codes = design.patterns(block)
        enough = masks.sum(axis=1) >= design.n_known + self.extra_cells
        return (enough & Predictor(masks, design.known).identified)[codes]

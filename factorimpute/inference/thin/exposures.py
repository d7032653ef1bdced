"""B: each unit's weights on its errors, in the vector z that `expectation.py` defines.

To first order, unit i's moments are A_i (u_i - X_i d). Here u_i holds its errors, and d is the
error in the first stage's parameters.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...factors.fit import FirstStageFit, moment_response, step_scale
from ...factors.masked.fit import MaskedFit, Regressors
from ...imputation.effects import Imputation, Origin
from ...imputation.imputer import Imputer
from ...panel.blocks import Block
from ...tools.linalg import Array, BlockMatrix, derivative, rectangle
from ..estimates import TreatedClusters, moments
from ..targets import Target
from .paths import bases
from .working_model import WorkingModel

#: Units and clusters are taken in batches whose arrays have about this many entries.
BATCH_ENTRIES = 2**19
_NONE = np.zeros(0, dtype=int)


class AsGiven:
    """Z = I, for moments that are not formed from a path."""

    def on(self, values: Array) -> Array:
        """Z v, which all the units share."""
        return values

    transposed_on = on

    def summed(self, paths: Array, weights: Array) -> Array:
        """As in `Regressors`."""
        return np.tensordot(paths, weights, ((0, 2), (0, 2)))


class Linearised(NamedTuple):
    """One block under one first stage. Its A is Z'W, and the two factors are kept apart."""

    #: The positions of the moments and of the parameters that the block involves.
    moments: Array
    params: Array
    instruments: Regressors | AsGiven
    #: Units × several × path: W, times each unit's weight.
    in_errors: Array
    #: From units × rows × path weights b to X'b, which is units × rows × parameters.
    on_params: Callable[[Array], Array]

    def combined(self, on_moments: Array) -> Array:
        """Units × rows × path: m'A, for rows × `moments` m."""
        return self.instruments.on(on_moments) @ self.in_errors


def linearise(
    origin: Origin, noise_maker: Callable[[], Array], steps: Array, block: Block
) -> Linearised:
    """In closed form if the first stage is masked, and else by differences.

    `noise_maker` gives the matrix that removes the factors from a complete path, and `steps` holds
    the size of each series' errors. The errors are the block's, whatever sizes the origin has.
    """
    fit, width = origin.imputer.fit, len(steps) * block.outcome.shape[1]
    if (view := origin.view(block)) is None:
        empty = np.zeros((len(block), 0, width))
        return Linearised(_NONE, _NONE, AsGiven(), empty, lambda weights: weights[..., :0])
    if isinstance(fit, MaskedFit):
        own = _masked(fit, view)
    else:
        in_errors = _moments_in_errors(fit, noise_maker, steps, view)
        on_params = partial(_times_fitted, origin.imputer, view)
        moments, params = np.arange(in_errors.shape[1]), origin.imputer.columns(view)
        own = Linearised(moments, params, AsGiven(), in_errors, on_params)
    end = own.in_errors.shape[2]
    ratio = np.ones((1, 1)) if block.size is None else np.tile(block.size_ratio(view), len(steps))
    in_errors = own.in_errors * view.weigh(1 / ratio)[:, None]
    if end < width:
        in_errors = np.pad(in_errors, ((0, 0), (0, 0), (0, width - end)))
    return Linearised(
        origin.first_moment + own.moments,
        origin.first_param + own.params,
        own.instruments,
        in_errors,
        lambda weights: own.on_params(weights[..., :end] * ratio[:, None]),
    )


def _masked(fit: MaskedFit, block: Block) -> Linearised:
    """Z is to the instruments what X is to the regressors."""
    terms, columns = fit.terms(fit.params, block), fit.coordinates.columns(block.regions)
    on_params = fit.regressors(block, terms.regressors, terms).transposed_on
    if not fit.controls.design.informs(block):
        empty = np.zeros((len(block), 0, block.outcome.shape[1]))
        return Linearised(_NONE, columns, AsGiven(), empty, on_params)
    weights = terms.operators.dense[terms.patterns.codes].swapaxes(1, 2)
    instruments = fit.regressors(block, terms.instruments, terms)
    return Linearised(columns, columns, instruments, weights, on_params)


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


class Conditional(NamedTuple):
    """For a sandwich that leaves out the treated clusters, so that they count in V but not in E."""

    treated: TreatedClusters
    #: Estimates × moments, for the estimates that have many controls. z has no moments for those,
    #: so what a treated cluster adds through the first stage goes into their parts.
    on_moments: Array


class Positions(NamedTuple):
    """The estimates, the entries of z and the fitted values that a batch involves."""

    rows: Array
    columns: Array
    fitted: Array


class Exposure(NamedTuple):
    """A batch of units."""

    block: Block
    at: Positions
    #: B, on errors whose covariance is s²Ω. Its rows are Z'W for the parts, and then by stage.
    factors: list[tuple[Regressors | AsGiven, Array]]
    #: Units × rows × path: the combinations a of B's rows that give the scores.
    on_errors: Array
    #: Units × 1 × 1: s².
    variances: Array
    #: Units × rows × fitted: how far its scores fall when the fitted values rise.
    hat: Array
    #: Its parts × its parameters: how its treated residuals move with the first stage.
    slopes: Array

    @property
    def direct(self) -> Array:
        """Units × parts × path: the first rows of B."""
        return self.factors[0][1]

    def times(self, paths: Array) -> Array:
        """Units × several × columns: B v, for units × several × path v."""
        parts = [z.transposed_on(paths @ w.swapaxes(1, 2)) for z, w in self.factors]
        return np.concatenate(parts, axis=2)

    def summed(self, paths: Array) -> Array:
        """The sum of `times` over the units."""
        return np.hstack([z.summed(paths, w) for z, w in self.factors])

    def written_out(self) -> Array:
        """Units × columns × path: B."""
        parts = [z.transposed_on(w.swapaxes(1, 2)) for z, w in self.factors]
        return np.concatenate(parts, axis=2).swapaxes(1, 2)


@dataclass(frozen=True)
class Exposures:
    """From a block to its units' exposures. This is sent to Dask's workers."""

    imputation: Imputation
    model: WorkingModel
    #: The estimates' parts, and each part's estimate. With None, z is the summed moments alone.
    parts: Target | None
    row_of: Array
    #: Flags the estimates whose first stage is counted here too.
    with_stage: Array
    #: Estimates × z: from a cluster's share of z to its scores.
    scores: Array
    conditional: Conditional | None = None

    @classmethod
    def of_moments(cls, imputation: Imputation, model: WorkingModel, size: int) -> "Exposures":
        """With no estimates."""
        return cls(imputation, model, None, _NONE, _NONE > 0, np.zeros((0, size)))

    @property
    def n_parts(self) -> int:
        """The number of the first entries of z."""
        return len(self.row_of)

    @property
    def _has_moments(self) -> bool:
        return self.scores.shape[1] > self.n_parts

    def leading(self, at: Positions, weights: Array) -> Array:
        """The rows of B whose covariance with z is wanted: the parts', or else the moments'."""
        return weights if self.parts is None else weights[:, at.columns < self.n_parts]

    def on_errors(self, at: Positions, weights: Array) -> Array:
        """a: the combinations of B's rows that give the scores."""
        return self.scores[rectangle(at.rows, at.columns)] @ weights

    def share_at(self, at: Positions | None, share: Array) -> BlockMatrix:
        """A batch's share of the `leading` rows of Var(z)."""
        size, columns = self.scores.shape[1], _NONE if at is None else at.columns
        shape = size if self.parts is None else self.n_parts, size
        return BlockMatrix.of(shape, (columns[: len(share)], columns, share))

    def slopes_at(self, at: Positions | None, slopes: Array) -> BlockMatrix:
        """A batch's share of the parts' slopes in the parameters."""
        parts, params = np.split(_NONE if at is None else at.fitted, [len(slopes)])
        shape = self.n_parts, len(self.imputation.params) * self._has_moments
        return BlockMatrix.of(shape, (parts, params - self.n_parts, slopes))

    def __call__(self, block: Block) -> Iterator[Exposure]:
        """In batches, leaving out those that no estimate depends on."""
        as_controls = self._as_controls(block)
        if block.never_treated and not (as_controls or self._has_moments):
            return
        width = self.n_parts
        if as_controls or self._has_moments:
            width += sum(len(origin.imputer.columns(block)) for origin in self.imputation.stages)
        depth = len(self.scores) + len(self.model.covariance)
        size = max(BATCH_ENTRIES // (depth * max(width, 1)), 1)
        for start in range(0, len(block), size):
            units = np.arange(start, min(start + size, len(block)))
            if (exposure := self._exposure(block, units, as_controls)) is not None:
                yield exposure

    def _as_controls(self, block: Block) -> bool:
        """Whether `conditional` applies: the moments have some of a block's treated clusters."""
        conditional = self.conditional
        if not (conditional and conditional.on_moments.any() and conditional.treated(block).any()):
            return False
        return moments(self.imputation, block.take(np.arange(1))) is not None

    def _exposure(self, whole: Block, units: Array, as_controls: bool) -> Exposure | None:
        block, n_parts = whole if len(units) == len(whole) else whole.take(units), self.n_parts
        parts, directs, centring = self._direct(block, as_controls)
        stages = self._linearised(block) if as_controls or self._has_moments else []
        if as_controls and self.conditional:
            flags = self.conditional.treated(block)[:, None, None]
            for stage in stages:
                directs[0] += flags * stage.combined(self.conditional.on_moments[:, stage.moments])
        stages = stages if self._has_moments else []
        at = Positions(
            np.union1d(self.row_of[parts], np.flatnonzero(self.with_stage)),
            np.concatenate([parts, *(n_parts + stage.moments for stage in stages)]),
            np.concatenate([parts, *(n_parts + stage.params for stage in stages)]),
        )
        if not len(at.columns):
            return None
        on_parts = self.scores[rectangle(at.rows, parts)]
        hat = [on_parts * centring[:, None] if centring.ndim == 2 else on_parts @ centring]
        slopes = [np.zeros((len(parts), 0))]
        direct = np.sum(directs, axis=0)
        on_errors = on_parts @ direct
        # A first stage's parameters move only the residuals that it has fitted.
        for own, stage in zip(directs, stages, strict=False):
            on_moments = self.scores[rectangle(at.rows, n_parts + stage.moments)]
            through_moments = stage.combined(on_moments)
            on_errors += through_moments
            on_params = np.zeros((len(block), 0, len(stage.params)))
            if self.parts is not None:
                scores = on_parts @ own + through_moments
                on_params = stage.on_params(np.concatenate([scores, own], axis=1))
            hat.append(on_params[:, : len(at.rows)] * self.with_stage[at.rows, None])
            slopes.append(-on_params[:, len(at.rows) :].sum(axis=0))
        weights = [on_errors, direct, *(stage.in_errors for stage in stages)]
        sized = self.model.for_cell_sizes(block, np.concatenate(weights, axis=1))
        ends = np.cumsum([own.shape[1] for own in weights])
        on_errors, *weights = np.split(sized, ends[:-1], axis=1)
        instruments = [AsGiven(), *(stage.instruments for stage in stages)]
        return Exposure(
            block,
            at,
            [*zip(instruments, weights, strict=True)],
            on_errors,
            self.model.variances(whole)[units, None, None],
            np.concatenate(hat, axis=2),
            np.hstack(slopes) * self.with_stage[self.row_of[parts], None],
        )

    def _direct(self, block: Block, in_every_part: bool) -> tuple[Array, list[Array], Array]:
        """The parts that a block is in, its weights on its errors by stage, and its centring."""
        parts, on_effects = _NONE, np.zeros((len(block), 0, len(self.model.covariance)))
        if self.parts is not None:
            parts, on_effects = self.parts.on_effects(block)
        if in_every_part:
            every = np.zeros((len(block), self.n_parts, on_effects.shape[2]))
            every[:, parts] = on_effects
            parts, on_effects = np.arange(self.n_parts), every
        if self.parts is None or block.never_treated or not len(parts):
            directs = [on_effects.copy() for _ in self.imputation.stages]
            return parts, directs, np.zeros(on_effects.shape[:2])
        directs = self.imputation.error_weights(block, on_effects)
        return parts, directs, self.parts.centring(block, parts)

    def _linearised(self, block: Block) -> list[Linearised]:
        stages = self.imputation.stages
        return [linearise(own, self._noise_maker, self.model.steps, block) for own in stages]

    def _noise_maker(self) -> Array:
        regressors = self.model.unit_paths.regressors
        basis = bases(np.ones((1, len(regressors))), regressors)[0]
        return np.eye(len(basis)) - basis @ basis.T

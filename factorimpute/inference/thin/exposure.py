"""How some estimates depend on each unit's errors, and how its scores depend on the fit.

An estimate is the sum of its parts, which are the averages that the sandwich centres its treated
units on. To first order, everything is linear in the vector z, which holds the error that each
part takes directly from its treated units, and then the first stage's summed moments. Unit i adds
B_i u_i to z. The fitted values are the parts, and then the first stage's parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...imputation.linearised import Linearised, linearise, on_errors
from ...imputation.operators import Residuals
from ...panel.blocks import Block
from ...panel.design import Design
from ...tools.linalg import Array
from ..variance.second_stage import SecondStage
from .standardising import bases
from .working_model import WorkingModel

#: Units and clusters are taken in batches whose arrays have about this many entries.
BATCH_ENTRIES = 2**20


class Targets(NamedTuple):
    """The estimates, as the sandwich forms them."""

    #: Each part's estimate.
    row_of: Array
    #: Parts × (groups × series × periods): the derivative in the cells.
    gradient: sparse.csc_array
    #: Parts × (groups × periods): the weights of the mean that it is centred on.
    shares: sparse.csc_array
    #: Flags the estimates whose first stage is counted here too.
    with_stage: Array
    #: Estimates × z: from a cluster's share of z to its scores.
    scores: Array
    #: If given, the parts are its coefficients, and it supplies their weights.
    second_stage: SecondStage | None


class Positions(NamedTuple):
    """The estimates, the entries of z and the fitted values that a batch involves."""

    rows: Array
    columns: Array
    fitted: Array


class Exposure(NamedTuple):
    """A batch of units."""

    block: Block
    at: Positions
    #: Units × columns × path: B, and σ² B Ω, which is the covariance of B u with u.
    weights: Array
    with_errors: Array
    #: Units × rows × fitted: how far its scores fall when the fitted values rise.
    hat: Array
    #: Its parts × its parameters: how its treated residuals move with the first stage.
    slopes: Array


@dataclass(frozen=True)
class Exposures:
    """From a block to its units' exposures. This is sent to Dask's workers."""

    imputer: Residuals
    design: Design
    #: For each treated group: its position, and its weight in each period.
    groups: dict[Any, tuple[int, Array]]
    model: WorkingModel
    targets: Targets

    def __call__(self, block: Block) -> Iterator[Exposure]:
        """In batches, leaving out those that no estimate depends on."""
        targets = self.targets
        depth = len(targets.scores) + len(self.model.covariance)
        width = targets.scores.shape[1] if targets.with_stage.any() else len(targets.row_of)
        size = max(BATCH_ENTRIES // (depth * width), 1)
        for start in range(0, len(block), size):
            units = np.arange(start, min(start + size, len(block)))
            exposure = self._exposure(block if len(units) == len(block) else block.take(units))
            if exposure is not None:
                yield exposure

    def _exposure(self, block: Block) -> Exposure | None:
        targets, n_parts = self.targets, len(self.targets.row_of)
        (parts, directs, shares), stages = self._direct(block), self._through_stage(block)
        at = Positions(
            np.union1d(targets.row_of[parts], np.flatnonzero(targets.with_stage)),
            np.concatenate([parts, *(n_parts + stage.moments for stage in stages)]),
            np.concatenate([parts, *(n_parts + stage.params for stage in stages)]),
        )
        if not len(at.columns):
            return None
        unit_weights = block.weigh(np.ones((len(block), 1)))[:, :, None]
        moments = [unit_weights * stage.in_errors for stage in stages]
        weights = np.concatenate([sum(directs), *moments], axis=1)
        sized = self.model.for_cell_sizes(block, weights)
        with_errors = self.model.variances(block)[:, None, None] * sized @ self.model.covariance

        on_parts = targets.scores[np.ix_(at.rows, parts)]
        hat = [on_parts * shares[:, None] if shares.ndim == 2 else on_parts @ shares]
        slopes = [np.zeros((len(parts), 0))]
        # A first stage's parameters move only the residuals that it has fitted.
        for direct, stage, own in zip(directs, stages, moments, strict=False):
            scores = targets.scores[np.ix_(at.rows, np.append(parts, n_parts + stage.moments))]
            on_params = scores @ np.concatenate([direct, own], axis=1) @ stage.fitted
            hat.append(on_params * targets.with_stage[at.rows, None])
            slopes.append(-np.tensordot(direct, stage.fitted, ((0, 2), (0, 1))))
        counted = targets.with_stage[targets.row_of[parts], None]
        return Exposure(
            block, at, sized, with_errors, np.concatenate(hat, axis=2), np.hstack(slopes) * counted
        )

    def _direct(self, block: Block) -> tuple[Array, list[Array], Array]:
        """The parts that a block is in, its units' weights on their errors, and their shares.

        A share is how far a unit's score falls when its part rises. For a regression, every part
        moves every score, so each unit has a matrix of them.
        """
        second, n_periods = self.targets.second_stage, self.design.n_periods
        if second is None or block.terms is None:
            parts, on_effects, shares = self._in_averages(block)
        else:
            on_effects, shares = second.exposure(block)
            parts, others = np.arange(shares.shape[1]), len(self.model.covariance) - n_periods
            on_effects = np.pad(on_effects, ((0, 0), (0, 0), (0, others)))
        if not len(parts):
            return parts, [on_effects] * len(getattr(self.imputer.fit, "fits", [None])), shares
        weights = on_errors(self.imputer, block, on_effects.reshape(len(block), -1, n_periods))
        return parts, [own.reshape(on_effects.shape) for own in weights], shares

    def _in_averages(self, block: Block) -> tuple[Array, Array, Array]:
        """Like `_direct`, with the weights on the effects."""
        targets, width, n_periods = self.targets, len(self.model.covariance), self.design.n_periods
        spells, parts = [], np.zeros(0, dtype=int)
        for key, counted in {} if block.never_treated else self.design.spell_weights(block).items():
            g, cell_weights = self.groups[key]
            if np.ptp(targets.gradient.indptr[[g * width, (g + 1) * width]]):
                gradient = targets.gradient[:, g * width : (g + 1) * width]
                share = block.weigh(counted / np.where(cell_weights > 0, cell_weights, 1))
                centre = targets.shares[:, g * n_periods : (g + 1) * n_periods]
                spells.append((share, gradient, centre))
                parts = np.union1d(parts, gradient.indices)
        on_effects = np.zeros((len(block), len(parts), width))
        shares = np.zeros((len(block), len(parts)))
        for share, gradient, centre in spells:
            on_effects += np.tile(share, width // n_periods)[:, None] * gradient.toarray()[parts]
            shares += share @ centre.toarray()[parts].T
        return parts, on_effects, shares

    def _through_stage(self, block: Block) -> list[Linearised]:
        if not self.targets.with_stage.any():
            return []
        n_periods = self.design.n_periods
        basis = bases(np.ones((1, n_periods)), self.model.unit_paths.regressors)[0]
        return linearise(self.imputer, np.eye(n_periods) - basis @ basis.T, self.model.steps, block)

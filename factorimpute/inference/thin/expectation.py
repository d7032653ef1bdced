"""V, some estimates' variance under the working model, and E, what the sandwich should show of it.

An estimate is a sum of *parts*, the averages that the sandwich centres its treated units on. The
*fitted values* are those parts and then the first stage's parameters. To first order, their errors
are linear in one vector z = Σ B u, where unit i has the errors u and the weights B. Its first
entries are the errors that the parts take directly from their treated units, and the rest are the
first stage's summed moments. So Var(z) = Σ B Ω B'. `Exposures` gives B, and `expectation` the rest.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...imputation.linearised import Linearised, linearise, on_errors
from ...imputation.operators import Residuals
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.design import Design
from ...panel.partitions import add, total
from ...tools.linalg import Array, sum_by, used_rows
from ..estimation import TreatedClusters
from ..influence import SecondStage
from .paths import bases
from .working_model import Clusters, WorkingModel, cluster_codes

#: Units and clusters are taken in batches whose arrays have about this many entries.
BATCH_ENTRIES = 2**18
#: The most entries that the units' `ClusterScores` may have for them to be kept between passes.
_KEPT_ENTRIES = 2**20


class Conditional(NamedTuple):
    """For a sandwich that leaves out the treated clusters, so that they count in V but not in E."""

    treated: TreatedClusters
    #: Estimates × moments, for the estimates that have many controls. z has no moments for those,
    #: so what a treated cluster adds through the first stage goes into their parts.
    on_moments: Array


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
    conditional: Conditional | None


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
        if (conditional := self._as_controls(block)) is not None:
            width = max(width, conditional.on_moments.shape[1])
        size = max(BATCH_ENTRIES // (depth * width), 1)
        for start in range(0, len(block), size):
            units = np.arange(start, min(start + size, len(block)))
            if (exposure := self._exposure(block, units, conditional)) is not None:
                yield exposure

    def _as_controls(self, block: Block) -> Conditional | None:
        """`Targets.conditional`, if the moments have some of a block's treated clusters."""
        conditional, fit = self.targets.conditional, self.imputer.fit
        if not (conditional and conditional.on_moments.any() and conditional.treated(block).any()):
            return None
        return None if fit.scores(block.take(np.arange(1))) is None else conditional

    def _with_moments(
        self, conditional: Conditional, block: Block, parts: Array, directs: list[Array]
    ) -> tuple[Array, list[Array], Array]:
        """Like `_direct`, with the weights that treated clusters have through their moments."""
        on_moments = conditional.on_moments
        every = np.zeros((len(directs), len(block), len(on_moments), directs[0].shape[2]))
        every[:, :, parts] = directs
        weights = block.weigh(conditional.treated(block)[:, None])[:, :, None]
        for stage in self._linearised(block):
            every[0] += weights * (on_moments[:, stage.moments] @ stage.in_errors)
        return np.arange(len(on_moments)), list(every), np.zeros(every.shape[1:3])

    def _exposure(
        self, whole: Block, units: Array, conditional: Conditional | None
    ) -> Exposure | None:
        block = whole if len(units) == len(whole) else whole.take(units)
        targets, n_parts = self.targets, len(self.targets.row_of)
        parts, directs, shares = self._direct(block)
        if conditional is not None:
            parts, directs, shares = self._with_moments(conditional, block, parts, directs)
        stages = self._linearised(block) if targets.with_stage.any() else []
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
        with_errors = np.tensordot(sized, self.model.covariance, 1)
        with_errors *= self.model.variances(whole)[units, None, None]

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
        weights = on_errors(
            self.imputer, self.design, block, on_effects.reshape(len(block), -1, n_periods)
        )
        return parts, [own.reshape(on_effects.shape) for own in weights], shares

    def _in_averages(self, block: Block) -> tuple[Array, Array, Array]:
        """Like `_direct`, with the weights on the effects."""
        targets, width, n_periods = self.targets, len(self.model.covariance), self.design.n_periods
        spells, parts = [], np.zeros(0, dtype=int)
        for key, counted in {} if block.never_treated else self.design.spell_weights(block).items():
            g, cell_weights = self.groups[key]
            used, gradient = used_rows(targets.gradient, g * width + np.arange(width))
            if len(used):
                share = block.weigh(counted / np.where(cell_weights > 0, cell_weights, 1))
                spells.append((g, share, used, gradient))
                parts = np.union1d(parts, used)
        on_effects = np.zeros((len(block), len(parts), width))
        shares = np.zeros((len(block), len(targets.row_of)))
        for g, share, used, gradient in spells:
            at = np.searchsorted(parts, used)
            on_effects[:, at] += np.tile(share, width // n_periods)[:, None] * gradient
            centred, centre = used_rows(targets.shares, g * n_periods + np.arange(n_periods))
            shares[:, centred] += block.over_size(share) @ centre.T
        return parts, on_effects, shares[:, parts]

    def _linearised(self, block: Block) -> list[Linearised]:
        n_periods = self.design.n_periods
        basis = bases(np.ones((1, n_periods)), self.model.unit_paths.regressors)[0]
        return linearise(self.imputer, np.eye(n_periods) - basis @ basis.T, self.model.steps, block)


class ClusterExposure(NamedTuple):
    """Sums over the units of some clusters. Each array has an entry for each of `codes`.

    A unit's errors are its cluster's mean errors m, plus its own errors v less their weighted mean
    v̄ = Σ ω_j v_j. So with B = Σ B_i and G = Σ ω_i s_i² B_i Ω, a cluster's share of z has the
    covariance

        Σ s_i² B_i Ω B_i'  +  B (Var(m) + Var(v̄)) B'  -  G B'  -  B G'.
    """

    codes: Array
    at: Positions
    #: As in `ClusterScores`, for the first term above.
    cross: Array
    hat: Array
    #: Columns × path: B and G.
    weights: Array
    with_mean: Array

    @classmethod
    def of(cls, clusters: Clusters, units: Exposure, cross: Array) -> "ClusterExposure":
        """One batch's share. `cross` has an entry for each unit."""
        codes, own = np.unique(cluster_codes(clusters.labels, units.block), return_inverse=True)
        with_mean = clusters.shares(units.block)[:, None, None] * units.with_errors
        sums = (
            sum_by(own, len(codes), array.reshape(len(own), -1)).reshape(-1, *array.shape[1:])
            for array in (cross, units.hat, units.weights, with_mean)
        )
        return cls(codes, units.at, *sums)

    def other_terms(self, model: WorkingModel) -> tuple[Array, Array]:
        """L and R such that L R' is the other three terms."""
        assert model.clusters is not None
        between = model.clusters.variances[self.codes, None, None] * self.weights
        within = model.clusters.of_mean[self.codes, None, None] * self.weights
        common = between @ model.clusters.covariance + within @ model.covariance
        return (
            np.concatenate([self.weights, -self.with_mean], axis=2),
            np.concatenate([common - self.with_mean, self.weights], axis=2),
        )


def whole_clusters(
    shares: list[ClusterExposure], model: WorkingModel, targets: Targets
) -> Iterator[ClusterExposure]:
    """Add up the shares that lie in different batches. Clusters of one region stay together."""
    assert model.clusters is not None
    codes = np.unique(np.concatenate([share.codes for share in shares]))
    codes = codes[np.argsort(model.clusters.regions[codes], kind="stable")]
    depth, width = len(targets.scores) + len(model.covariance), targets.scores.shape[1]
    size = max(BATCH_ENTRIES // (depth * width), 1)
    for start in range(0, len(codes), size):
        own = np.sort(codes[start : start + size])
        yield _added(own, [share for share in shares if np.isin(share.codes, own).any()])


def _added(codes: Array, shares: list[ClusterExposure]) -> ClusterExposure:
    every = zip(*(share.at for share in shares), strict=True)
    at = Positions(*(np.unique(np.concatenate(positions)) for positions in every))
    cross = np.zeros((len(codes), len(at.rows), len(at.columns)))
    hat = np.zeros((len(codes), len(at.rows), len(at.fitted)))
    weights, with_mean = np.zeros((2, len(codes), len(at.columns), shares[0].weights.shape[2]))
    for share in shares:
        inside = np.isin(share.codes, codes)
        own = np.searchsorted(codes, share.codes[inside])
        rows, columns, fitted = map(np.searchsorted, at, share.at)
        cross[np.ix_(own, rows, columns)] += share.cross[inside]
        hat[np.ix_(own, rows, fitted)] += share.hat[inside]
        weights[np.ix_(own, columns)] += share.weights[inside]
        with_mean[np.ix_(own, columns)] += share.with_mean[inside]
    return ClusterExposure(codes, at, cross, hat, weights, with_mean)


class Expectation(NamedTuple):
    """All under the working model."""

    #: Estimates × estimates: their covariance, V.
    covariance: Array
    #: The mean of each one's sandwich variance, E, and half its variance.
    shown: Array
    scatter: Array
    #: The part of `scatter` that comes from clusters with no treated cell in the estimate.
    from_controls: Array


class ClusterScores(NamedTuple):
    """A batch of independent clusters. Each array has an entry for each."""

    at: Positions
    #: Rows × columns: the covariance of its scores with its own share of z, were the fit exact.
    cross: Array
    #: Rows × fitted: how far its scores fall when the fitted values rise.
    hat: Array


#: By the entries of z and the fitted values that some batches involve: their share of the
#: covariance of z, and of the parts' slopes in the parameters.
Shares = dict[tuple[bytes, bytes], tuple[Array, Array]]


class FittedErrors(NamedTuple):
    """The errors in the fitted values are N z."""

    #: Var(z), N and Var(N z).
    covariance: Array
    to_fitted: Array
    of_fitted: Array


def expectation(panel: Panel, exposures: Exposures, slopes: Array, bread: Array) -> Expectation:
    """V = Σ a'Ωa, which is estimates × estimates, and E.

    The estimates' errors are G z, so a' = G B and V = G Var(z) G'. G adds up each estimate's parts,
    and then its `slopes` (estimates × parameters) times the `bread` (parameters × moments), which
    takes the summed moments to the parameters' errors.
    """
    over = _over_units if exposures.model.clusters is None else _over_clusters
    fit, sums = over(panel, exposures, bread)
    targets = exposures.targets
    to_errors = np.hstack([targets.scores[:, : len(targets.row_of)], slopes @ bread])
    return Expectation(to_errors @ fit.covariance @ to_errors.T, *sums)


def expected_squares(targets: Targets, fit: FittedErrors, batch: ClusterScores) -> Array:
    """A batch of clusters' share of the last three entries of `Expectation`.

    A cluster's score is a'u - h'N z, where N z is the errors in the fitted values, and h is
    `batch.hat`. So its mean square, whose three terms are clusters × estimates, is

        E = Var(a'u) - 2 h'N Cov(z, a'u) + h' Var(N z) h.

    The sandwich is the sum of these squares. Half its variance is about the sum of E Var(a'u),
    which is exact for a mean of equal clusters.
    """
    (rows, columns, fitted), cross, hat = batch
    exact = (cross * targets.scores[np.ix_(rows, columns)]).sum(axis=2)
    own = (hat @ fit.to_fitted[np.ix_(fitted, columns)] * cross).sum(axis=2)
    from_fit = (hat @ fit.of_fitted[np.ix_(fitted, fitted)] * hat).sum(axis=2)
    squares = exact - 2 * own + from_fit
    scatter = squares * np.maximum(exact, squares)
    treated = hat[:, :, fitted < len(targets.row_of)].any(axis=2)
    sums = np.zeros((3, len(targets.scores)))
    sums[:, rows] = np.sum([squares, scatter, scatter * ~treated], axis=1)
    return sums


def _fit(targets: Targets, bread: Array, shares: Shares | None) -> FittedErrors:
    """A part's error is its own entry of z, plus its slopes times the parameters' errors."""
    n_parts, size = len(targets.row_of), targets.scores.shape[1]
    covariance, slopes = np.zeros((size, size)), np.zeros((n_parts, len(bread)))
    for positions, (own_covariance, own_slopes) in (shares or {}).items():
        columns, fitted = (np.frombuffer(at, dtype=int) for at in positions)
        covariance[np.ix_(columns, columns)] += own_covariance
        parts, params = np.split(fitted, [np.searchsorted(fitted >= n_parts, True)])
        slopes[np.ix_(parts, params - n_parts)] += own_slopes
    to_fitted = np.block(
        [[np.eye(n_parts), slopes @ bread], [np.zeros((len(bread), n_parts)), bread]]
    )
    return FittedErrors(covariance, to_fitted, to_fitted @ covariance @ to_fitted.T)


def _summed_products(left: Array, right: Array) -> Array:
    """Σ L R' over a batch."""
    return np.tensordot(left, right, ((0, 2), (0, 2)))


def _cross(targets: Targets, at: Positions, left: Array, right: Array) -> Array:
    """`ClusterScores.cross`, for shares of z whose covariances are L R'."""
    return targets.scores[np.ix_(at.rows, at.columns)] @ left @ right.swapaxes(1, 2)


def _share_at(at: Positions, covariance: Array, slopes: Array) -> Shares:
    return {
        (at.columns.astype(int).tobytes(), at.fitted.astype(int).tobytes()): (covariance, slopes)
    }


def _share(units: Exposure) -> Shares:
    return _share_at(units.at, _summed_products(units.weights, units.with_errors), units.slopes)


def _scores(targets: Targets, units: Exposure) -> ClusterScores:
    return ClusterScores(
        units.at, _cross(targets, units.at, units.weights, units.with_errors), units.hat
    )


def _over_units(panel: Panel, exposures: Exposures, bread: Array) -> tuple[FittedErrors, Array]:
    """Two passes, so that nothing is kept for each unit. A small panel keeps it, and takes one."""
    targets = exposures.targets
    keep = panel.n_units * targets.scores.size <= _KEPT_ENTRIES

    def shown(block: Block, units: Iterable[Exposure]) -> Iterator[ClusterScores]:
        counts = block.never_treated or not targets.conditional
        return map(partial(_scores, targets), units if counts else ())

    def first(block: Block) -> tuple[Shares | None, list[ClusterScores]]:
        shares, kept = None, list[ClusterScores]()
        for units in exposures(block):
            shares = add(shares, _share(units))
            kept += shown(block, [units] * keep)
        return shares, kept

    def squares(batches: Iterable[ClusterScores]) -> Array | None:
        return total(expected_squares(targets, fit, batch) for batch in batches)

    shares, kept = panel.sum(first)
    fit = _fit(targets, bread, shares)
    sums = squares(kept) if keep else panel.sum(lambda b: squares(shown(b, exposures(b))))
    return fit, np.zeros((3, len(targets.scores))) if sums is None else sums


def _over_clusters(panel: Panel, exposures: Exposures, bread: Array) -> tuple[FittedErrors, Array]:
    """One pass, which keeps sums for each cluster."""
    targets, model, batches = exposures.targets, exposures.model, []
    shares, by_cluster = panel.sum(partial(_cluster_sums, exposures))
    for clusters in whole_clusters(by_cluster, model, targets):
        at, (left, right) = clusters.at, clusters.other_terms(model)
        shares = add(shares, _share_at(at, _summed_products(left, right), np.zeros(())))
        cross, shown = clusters.cross + _cross(targets, at, left, right), np.s_[:]
        if targets.conditional and model.clusters:
            labels = pd.Index(model.clusters.labels[clusters.codes])
            shown = ~labels.isin(targets.conditional.treated.labels)
        batches.append(ClusterScores(at, cross[shown], clusters.hat[shown]))
    fit = _fit(targets, bread, shares)
    return fit, total(expected_squares(targets, fit, batch) for batch in batches)


def _cluster_sums(exposures: Exposures, block: Block) -> tuple[Shares | None, list]:
    clusters = exposures.model.clusters
    assert clusters is not None
    shares, by_cluster = None, []
    for units in exposures(block):
        shares = add(shares, _share(units))
        cross = _scores(exposures.targets, units).cross
        by_cluster.append(ClusterExposure.of(clusters, units, cross))
    return shares, by_cluster

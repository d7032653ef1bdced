"""V, some estimates' variance under the working model, and E, what the sandwich should show of it.

An estimate is a sum of *parts*, the averages that the sandwich centres its treated units on. The
*fitted values* are those parts and then the first stage's parameters. To first order, their errors
are linear in one vector z = Σ B u, where unit i has the errors u and the weights B. Its first
entries are the errors that the parts take directly from their treated units, and the rest are the
first stage's summed moments. So Var(z) = Σ B Ω B'. `exposures.py` gives B, and this file the rest.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...factors.fit import Bread
from ...panel import limits
from ...panel.blocks import Block
from ...panel.core import Panel
from ...panel.partitions import add, total
from ...tools.linalg import Array, BlockMatrix, as_index, rectangle, sum_by
from .exposures import BATCH_ENTRIES, Exposure, Exposures, Positions
from .working_model import WorkingModel, cluster_codes

#: The most entries that the units' `ClusterScores` may have for them to be kept between passes.
_KEPT_ENTRIES = 2**21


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


class StageErrors:
    """The errors in the first stage's parameters, which are the bread times the summed moments."""

    def __init__(self, bread: Bread, of_moments: BlockMatrix) -> None:
        self.bread, self.of_moments = bread, of_moments
        self._latest: tuple[Any, Any] = None, None

    @classmethod
    def of(cls, panel: Panel, exposures: Exposures, bread: Bread) -> "StageErrors":
        """`exposures` has no estimates, so that z is the summed moments alone."""
        return cls(bread, _first_pass(panel, exposures, False)[0])

    @cached_property
    def _with_shared(self) -> Array:
        return self.of_moments.after(self.bread.right)

    def near(self, params: Array, moments: Array) -> tuple[Array, Array]:
        """B for some parameters and moments, and those parameters' covariance."""
        key, latest = (params.tobytes(), moments.tobytes()), self._latest
        if latest[0] != key:
            both = self.bread.part(params, moments), self._covariance(params)
            latest = self._latest = key, both
        return latest[1]

    def _covariance(self, params: Array) -> Array:
        """B Var(moments) B', with B = D + U V as in `Bread`."""
        blocks, shared = self.bread.blocks, self.bread.left[params]
        moments = blocks.columns_of(params)
        own = blocks.part(params, moments)
        mixed = shared @ self._with_shared[:, moments] @ own.T
        covariance = own @ self.of_moments.part(moments, moments) @ own.T + mixed + mixed.T
        return covariance + shared @ (self._with_shared @ self.bread.right.T) @ shared.T


class FittedErrors:
    """The errors in the fitted values are N z.

    A part's error is its own entry of z, plus its `slopes` times the parameters' errors.
    """

    def __init__(self, of_parts: Array, slopes: Array, stage: StageErrors) -> None:
        """`of_parts` is the parts' rows of Var(z)."""
        self._of_parts, self._stage, self.n_parts = of_parts, stage, len(of_parts)
        self._to_parts = np.hstack([np.eye(self.n_parts), stage.bread.after(slopes)])
        with_z = self.with_z(self._to_parts)
        self._latest: tuple[Any, Any] = None, None
        self._among_parts = with_z @ self._to_parts.T
        self._with_params = stage.bread.before(with_z[:, self.n_parts :])

    def with_z(self, combinations: Array) -> Array:
        """The covariance of some combinations of z with z."""
        on_parts, on_moments = np.hsplit(combinations, [self.n_parts])
        with_z = on_parts @ self._of_parts
        with_z[:, : self.n_parts] += on_moments @ self._of_parts[:, self.n_parts :].T
        with_z[:, self.n_parts :] += self._stage.of_moments.after(on_moments)
        return with_z

    def near(self, at: Positions) -> tuple[Array, Array]:
        """N and Var(N z), for the fitted values and the entries of z that a batch involves."""
        key, latest = (at.fitted.tobytes(), at.columns.tobytes()), self._latest
        if latest[0] != key:  # A block's batches follow one another.
            latest = self._latest = key, self._near(at)
        return latest[1]

    def _near(self, at: Positions) -> tuple[Array, Array]:
        parts, params = at.fitted[at.fitted < self.n_parts], at.fitted[at.fitted >= self.n_parts]
        params, is_moment = params - self.n_parts, at.columns >= self.n_parts
        to_params = np.zeros((len(params), len(at.columns)))
        bread, among_params = self._stage.near(params, at.columns[is_moment] - self.n_parts)
        to_params[:, as_index(np.flatnonzero(is_moment))] = bread
        with_params = self._with_params[rectangle(parts, params)]
        among_parts = self._among_parts[rectangle(parts, parts)]
        return (
            np.vstack([self._to_parts[rectangle(parts, at.columns)], to_params]),
            np.block([[among_parts, with_params], [with_params.T, among_params]]),
        )


def expectation(
    panel: Panel, exposures: Exposures, on_moments: Array, stage: StageErrors
) -> Expectation:
    """V = G Var(z) G', which is estimates × estimates, and E.

    The estimates' errors are G z. G adds up each estimate's parts, and then has `on_moments`.
    """
    n_parts, n_rows = exposures.n_parts, len(exposures.scores)
    keep = panel.n_units * exposures.scores.size <= _KEPT_ENTRIES
    of_parts, slopes, batches = _first_pass(panel, exposures, keep)
    fit = FittedErrors(of_parts.dense(), slopes.dense(), stage)
    squares = partial(_summed_squares, exposures.scores, fit)
    if batches is None:
        sums = panel.sum(lambda block: squares(_shown(exposures, block, exposures(block))))
    else:
        sums = squares(batches)
    to_errors = np.hstack([exposures.scores[:, :n_parts], on_moments])
    covariance = fit.with_z(to_errors) @ to_errors.T
    return Expectation(covariance, *(np.zeros((3, n_rows)) if sums is None else sums))


def _summed_squares(
    scores: Array, fit: FittedErrors, batches: Iterable[ClusterScores]
) -> Array | None:
    return total(expected_squares(scores, fit, batch) for batch in batches)


def expected_squares(scores: Array, fit: FittedErrors, batch: ClusterScores) -> Array:
    """A batch of clusters' share of the last three entries of `Expectation`.

    A cluster's score is a'u - h'N z, where N z is the errors in the fitted values, and h is
    `batch.hat`. So its mean square, whose three terms are clusters × estimates, is

        E = Var(a'u) - 2 h'N Cov(z, a'u) + h' Var(N z) h.

    The sandwich is the sum of these squares. Half its variance is about the sum of E Var(a'u),
    which is exact for a mean of equal clusters.
    """
    at, cross, hat = batch
    to_fitted, of_fitted = fit.near(at)
    exact = (cross * scores[rectangle(at.rows, at.columns)]).sum(axis=2)
    own = (_times(hat, to_fitted) * cross).sum(axis=2)
    from_fit = (_times(hat, of_fitted) * hat).sum(axis=2)
    squares = exact - 2 * own + from_fit
    scatter = squares * np.maximum(exact, squares)
    treated = hat[:, :, at.fitted < fit.n_parts].any(axis=2)
    sums = np.zeros((3, len(scores)))
    sums[:, at.rows] = np.sum([squares, scatter, scatter * ~treated], axis=1)
    return sums


def _times(stack: Array, matrix: Array) -> Array:
    """Each of a stack of matrices times one other, as a single product."""
    return np.tensordot(stack, matrix, 1)


def _first_pass(
    panel: Panel, exposures: Exposures, keep: bool
) -> tuple[BlockMatrix, BlockMatrix, list[ClusterScores] | None]:
    """The leading rows of Var(z), the parts' slopes in the parameters, and any `ClusterScores`.

    Independent units' are kept only if asked for, since a second pass can form them again.
    """
    model, empty = exposures.model, np.zeros((0, 0))
    covariance, slopes, kept = add(
        panel.sum(partial(_block_sums, exposures, keep)),
        (exposures.share_at(None, empty), exposures.slopes_at(None, empty), []),
    )
    if model.clusters is None:
        return covariance, slopes, kept if keep else None
    batches = []
    for clusters in whole_clusters(kept, model):
        covariance += clusters.share(exposures)
        shown: Array | slice = np.s_[:]
        if exposures.conditional:
            labels = pd.Index(model.clusters.labels[clusters.codes])
            shown = ~labels.isin(exposures.conditional.treated.labels)
        batches.append(
            ClusterScores(clusters.at, clusters.whole_cross(exposures)[shown], clusters.hat[shown])
        )
    return covariance, slopes, batches


def _block_sums(exposures: Exposures, keep: bool, block: Block) -> tuple:
    covariance, slopes, kept = None, None, list[tuple]()
    for units in exposures(block):
        leading = units.written_out() if exposures.parts is None else units.direct
        share = units.summed(_times(leading, exposures.model.covariance) * units.variances)
        covariance = add(covariance, exposures.share_at(units.at, share))
        slopes = add(slopes, exposures.slopes_at(units.at, units.slopes))
        if exposures.model.clusters is not None:
            kept.append(ClusterExposure.of(exposures, units))
        elif keep:
            kept += _shown(exposures, block, [units])
    return covariance, slopes, kept


def _shown(
    exposures: Exposures, block: Block, batches: Iterable[Exposure]
) -> Iterator[ClusterScores]:
    """Those of independent units, unless the sandwich leaves them out."""
    for units in batches if block.never_treated or not exposures.conditional else ():
        yield ClusterScores(units.at, _cross(exposures, units), units.hat)


def _cross(exposures: Exposures, units: Exposure) -> Array:
    """`ClusterScores.cross`, for each unit's own errors: s² a'Ω B'."""
    return units.times(_times(units.on_errors, exposures.model.covariance) * units.variances)


class ClusterExposure(NamedTuple):
    """Sums over the units of some clusters. Each array has an entry for each of `codes`.

    A unit's errors are its cluster's mean errors m, plus its own errors v less their weighted mean
    v̄ = Σ ω_j v_j. So with B = Σ B_i and G = Σ ω_i s_i² B_i, a cluster's share of z has the
    covariance

        Σ s_i² B_i Ω B_i'  +  B (Var(m) + Var(v̄)) B'  -  G Ω B'  -  B Ω G'.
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
    def of(cls, exposures: Exposures, units: Exposure) -> "ClusterExposure":
        """One batch's share."""
        clusters = exposures.model.clusters
        assert clusters is not None
        codes, own = np.unique(cluster_codes(clusters.labels, units.block), return_inverse=True)
        weights = units.written_out()
        with_mean = clusters.shares(units.block)[:, None, None] * units.variances * weights
        sums = (
            sum_by(own, len(codes), array.reshape(len(own), -1)).reshape(
                len(codes), *array.shape[1:]
            )
            for array in (_cross(exposures, units), units.hat, weights, with_mean)
        )
        return cls(codes, units.at, *sums)

    def _other_terms(self, model: WorkingModel, weights: Array, with_mean: Array) -> Array:
        """For some combinations of B's and G's rows: the other three terms are this × [B, G]'."""
        assert model.clusters is not None
        within = _times(weights, model.covariance)
        between = _times(weights, model.clusters.covariance)
        common = between * model.clusters.variances[self.codes, None, None]
        common += within * model.clusters.of_mean[self.codes, None, None]
        return np.concatenate([common - _times(with_mean, model.covariance), -within], axis=2)

    @property
    def _both(self) -> Array:
        return np.concatenate([self.weights, self.with_mean], axis=2)

    def share(self, exposures: Exposures) -> BlockMatrix:
        """What those terms add to the leading rows of Var(z)."""
        rows = (exposures.leading(self.at, own) for own in (self.weights, self.with_mean))
        left = self._other_terms(exposures.model, *rows)
        return exposures.share_at(self.at, np.tensordot(left, self._both, ((0, 2), (0, 2))))

    def whole_cross(self, exposures: Exposures) -> Array:
        """`cross`, with those terms."""
        rows = (exposures.on_errors(self.at, own) for own in (self.weights, self.with_mean))
        return self.cross + self._other_terms(exposures.model, *rows) @ self._both.swapaxes(1, 2)


def whole_clusters(shares: list[ClusterExposure], model: WorkingModel) -> Iterator[ClusterExposure]:
    """Add up the shares that lie in different batches, for the clusters of one region at a time."""
    assert model.clusters is not None
    if not shares:
        return
    every = np.concatenate([share.codes for share in shares])
    holder = np.repeat(np.arange(len(shares)), [len(share.codes) for share in shares])
    size = max(BATCH_ENTRIES // max(own.weights[0].size + own.cross[0].size for own in shares), 1)
    regions = model.clusters.regions[every]
    for region in np.unique(regions):
        codes = np.unique(every[regions == region])
        for own in np.split(codes, range(size, len(codes), size)):
            yield _added(own, [shares[j] for j in np.unique(holder[np.isin(every, own)])])


def _added(codes: Array, shares: list[ClusterExposure]) -> ClusterExposure:
    every = zip(*(share.at for share in shares), strict=True)
    at = Positions(*(np.unique(np.concatenate(positions)) for positions in every))
    limits.check_dense(len(at.columns))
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

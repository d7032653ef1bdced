"""Predicting a path from some of its cells, for each pattern of cells.

A path is y = Xγ + u, with free loadings γ on the periods × regressors X, and Var(u) = M.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from ...panel.operators import Downdate, Operators, Product
from ...tools.linalg import Array

#: A predictor's operators have about this many patterns × periods scales and diagonals.
_ARRAYS_BY_CELL = 8


class Root(NamedTuple):
    """The lower-triangular L with M = LL', and its inverse.

    Their leading blocks do the same for the first periods alone, so one root serves every cohort.
    """

    lower: Array
    inverse: Array

    @classmethod
    def of(cls, covariance: Array, more: Array | None = None) -> Self:
        """Of `covariance` + `more` `more`'. That sum is not formed, since it may lose digits."""
        lower = np.linalg.cholesky(covariance)
        if more is not None:
            lower = np.asarray(np.linalg.qr(np.hstack([lower, more]).T, mode="r")).T
        return cls(lower, lapack.dtrtri(lower, lower=True)[0])


class _MissingCells(NamedTuple):
    """Each pattern is the first few periods, less at most k cells. E picks out those cells.

    With B the inverse of M on the first periods, its inverse on the pattern is B - BE(E'BE)⁻¹E'B.
    That is a correction of rank k.
    """

    #: Patterns × k: the cells, padded with the number of periods.
    cells: Array
    #: B with a last row of zeros, and patterns × k × k: (E'BE)⁻¹.
    inverse: Array
    corners: Array

    @classmethod
    def of(cls, masks: Array, end: int, root: Root) -> Self | None:
        """None if no pattern lacks any of the first `end` periods."""
        n_periods, n_lacking = masks.shape[1], end - masks.sum(axis=1)
        if not (k := int(n_lacking.max())):
            return None
        cells = np.argsort(masks[:, :end], axis=1, kind="stable")[:, :k]
        padding = np.arange(k) >= n_lacking[:, None]
        cells[padding] = n_periods
        inverse = np.zeros((n_periods + 1,) * 2)
        inverse[:end, :end] = root.inverse[:end, :end].T @ root.inverse[:end, :end]
        corners = inverse.take(len(inverse) * cells[:, :, None] + cells[:, None])
        corners[:, np.arange(k), np.arange(k)] += padding
        return cls(cells, inverse[:, :-1], np.linalg.inv(corners))


class Predictor:
    """Generalised least squares on each pattern's cells. Without a `root`, M is the identity.

    `masks` is patterns × periods. Without a root, it may hold weights in place of flags.
    """

    def __init__(self, masks: Array, regressors: Array, root: Root | None = None) -> None:
        self.masks, self._cells, self._root = masks, 1.0 * (masks > 0), root
        self._regressors = regressors.T[None]
        #: No pattern has a cell from this period on.
        self._end = int(np.flatnonzero(masks.any(axis=0)).max(initial=-1)) + 1
        self._missing = None if root is None else _MissingCells.of(masks, self._end, root)
        #: Patterns × regressors × periods: X'M⁻¹.
        self._weighted = self._inverse(1.0 * masks).on(regressors.T)
        #: (X'M⁻¹X)⁻¹, which is a pseudo-inverse where the regressors cannot be told apart.
        self.precision, rank = _pseudo_inverses(self._weighted @ regressors)
        #: Flags the patterns on which they can.
        self.identified = rank == regressors.shape[1]
        #: The number of cells that the loadings leave free.
        self.dimensions = np.maximum(np.count_nonzero(masks, axis=1) - rank, 0)
        #: Patterns × regressors × periods: G = (X'M⁻¹X)⁻¹X'M⁻¹, from a path to its loadings.
        self.loadings = self.precision @ self._weighted

    @property
    def n_entries(self) -> int:
        """Roughly how many numbers it holds once its operators are formed."""
        by_cell = self.masks.size * (_ARRAYS_BY_CELL + 2 * self.loadings.shape[1])
        if self._missing is None:
            return by_cell
        return by_cell + 2 * self._missing.inverse.size + self._missing.corners.size

    def _inverse(self, cells: Array) -> Operators:
        """M⁻¹ on each pattern's cells, and zero elsewhere."""
        if self._root is None:
            return Operators(cells)
        if self._missing is None:
            first = self._root.inverse[None, : self._end]
            return Operators.of(Product(first, first, cells, cells))
        lacking, inverse, corners = self._missing
        downdate = Downdate(inverse[:-1], inverse, inverse, lacking, corners, cells, cells, True)
        return Operators.of(downdate)

    @cached_property
    def weights(self) -> Operators:
        """W = M⁻¹(I - XG), from a path to its weighted residuals. An exact fit has none."""
        free = (self.dimensions > 0)[:, None]
        cells, weights = self._cells * free, 1.0 * self.masks * free
        if self._root is None:
            return Operators(weights, (Product(self._regressors, self.loadings, -weights, cells),))
        fitted = Product(self._weighted, self.loadings, -cells, cells)
        return self._inverse(cells) + Operators.of(fitted)

    @cached_property
    def residuals(self) -> Operators:
        """I - XG: a path less its fit, in every period."""
        rows = 1 - self._cells * (self.dimensions == 0)[:, None]
        return Operators(rows, (Product(self._regressors, self.loadings, -rows, self._cells),))

    @cached_property
    def _unpredicted(self) -> Operators:
        """A = I - M M⁻¹ outside each pattern: what the other cells' errors do not predict."""
        assert self._root is not None
        (lower, inverse), end, outside = self._root, self._end, 1 - self._cells
        if self._missing is None:
            factors = lower.T[None, :end], inverse[None, :end]
            return Operators(outside, (Product(*factors, -outside, self._cells),))
        (lacking, inverse, corners), reach = self._missing, self._reach
        parts = reach[:-1].T, reach, inverse, lacking, corners
        return Operators(outside, (Downdate(*parts, -outside, self._cells, False),))

    @cached_property
    def _reach(self) -> Array:
        """BM with a last row of zeros: each cell's weights in a prediction without gaps."""
        assert self._root is not None
        (lower, inverse), end = self._root, self._end
        reach = np.zeros((len(lower) + 1, len(lower)))
        reach[:end] = inverse[:end, :end].T @ lower.T[:end]
        return reach

    @cached_property
    def _unpredicted_regressors(self) -> Array:
        return self._unpredicted.on(self._regressors[0])

    @cached_property
    def errors(self) -> Operators:
        """The weights b that minimise b'Mb: a periods × periods matrix for each pattern.

        Row t predicts a cell t outside the pattern, among the b that are 1 on that cell and have
        X'b = 0. With o the pattern's cells and γ = Gy their generalised least-squares `loadings`,
        b'y is entry t of y - Xγ - M[:, o] M[o, o]⁻¹ (y - Xγ)[o]. That is A(I - XG)y, where A is
        `_unpredicted`.
        """
        outside = 1 - self._cells
        fitted = Product(self._unpredicted_regressors, self.loadings, -outside, self._cells)
        return self._unpredicted + Operators.of(fitted)

    def error_covariance(self) -> Operators:
        """Of `errors`: from the periods after the last cell, the gaps and the loadings."""
        assert self._root is not None
        outside, left = 1 - self._cells, self._unpredicted_regressors
        later = self._root.lower.T[None, self._end :]
        parts: list[Product | Downdate] = [Product(left, self.precision @ left, outside, outside)]
        if self._missing is None:
            parts.append(Product(later, later, outside, outside))
        else:
            factors = self._reach, self._reach, self._missing.cells, -self._missing.corners
            parts.append(Downdate(later[0].T @ later[0], *factors, outside, outside, True))
        return Operators.of(*parts)


def _pseudo_inverses(grams: Array) -> tuple[Array, Array]:
    """Of patterns × regressors × regressors, whatever the regressors' units, with their ranks."""
    size = np.sqrt(np.einsum("pkk->pk", grams).max(axis=0, initial=1e-300))
    values, vectors = np.linalg.eigh(grams / np.outer(size, size))
    clear = values > 1e-12 * values.max(axis=1, keepdims=True, initial=1e-300)
    vectors, reciprocals = vectors / size[:, None], clear / np.where(clear, values, 1)
    return vectors * reciprocals[:, None] @ vectors.swapaxes(1, 2), clear.sum(axis=1)


Kept = TypeVar("Kept", bound=Predictor)

#: Predictors are kept until they hold about this many numbers, which is 8 MB.
_BUDGET = 2**20


class PredictorCache(Generic[Kept]):
    """From patterns × periods to their predictor.

    The first ones are kept, since every pass takes the blocks in the same order. Beyond the budget
    only the latest is, which serves the rest of the work on its block.
    """

    def __init__(self, function: Callable[[Array], Kept]) -> None:
        self._function, self._n_entries = function, 0
        self._kept: dict[tuple[str, bytes], Kept] = {}
        self._latest: dict[tuple[str, bytes], Kept] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}, "_latest": {}, "_n_entries": 0}

    def __call__(self, masks: Array) -> Kept:
        """The function's value."""
        key = masks.dtype.char, masks.tobytes()
        if (predictor := self._kept.get(key) or self._latest.get(key)) is not None:
            return predictor
        self._latest = {}
        predictor = self._function(masks)
        if self._n_entries + predictor.n_entries > _BUDGET:
            self._latest = {key: predictor}
        else:
            self._kept[key] = predictor
            self._n_entries += predictor.n_entries
        return predictor

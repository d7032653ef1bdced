"""Predicting a path from some of its cells, for each pattern of cells.

A path is y = Xγ + u, with free loadings γ on the periods × regressors X, and Var(u) = M.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy.linalg import cholesky, lapack

from ...panel.operators import Downdate, Operators, Product, Term
from ...tools.linalg import Array, triangle_squared

#: A predictor's operators have about this many patterns × periods scales and diagonals.
_ARRAYS_BY_CELL = 8
#: Up to this many patterns, the calls to NumPy cost more than their arithmetic.
_FEW_PATTERNS = 32


@dataclass(frozen=True)
class Root:
    """The lower-triangular L with M = LL', and its inverse.

    Their leading blocks do the same for the first periods alone, so one root serves every cohort.
    """

    lower: Array
    inverse: Array

    @classmethod
    def of(cls, covariance: Array, more: Array | None = None) -> "Root":
        """Of `covariance` + `more` `more`'. That sum is not formed, since it may lose digits."""
        upper = cholesky(covariance.T, check_finite=False)
        if more is not None and more.size:  # The QR of a triangle over a few rows costs periods².
            upper = lapack.dtpqrt(0, min(len(upper), 32), upper, more.T, overwrite_a=True)[0]
        return cls(upper.T, lapack.dtrtri(upper)[0].T)

    def until(self, end: int) -> "FirstPeriods":
        """The last answer is kept, since blocks and batches come in the order of their cohorts."""
        latest = vars(self).get("latest")
        if latest is None or latest.end != end:
            latest = vars(self)["latest"] = FirstPeriods(self.lower, self.inverse, end)
        return latest


@dataclass(frozen=True)
class FirstPeriods:
    """Prediction from the first `end` periods. B is the inverse of M there, and zero elsewhere."""

    lower: Array
    inverse: Array
    end: int

    @cached_property
    def precision(self) -> Array:
        """B."""
        first = self.inverse.copy()
        first[self.end :] = 0
        return triangle_squared(first.T)

    def precision_on(self, cells: Array) -> Term:
        """B for each of some patterns that have all those periods, or none."""
        first = self.inverse[None, : self.end]
        return Product(first, first, cells, cells)

    @cached_property
    def forecast(self) -> Array:
        """The rows of MB for the later periods: their weights on the first ones."""
        return self.lower[self.end :, : self.end] @ self.inverse[: self.end]

    @cached_property
    def reach(self) -> Array | None:
        """BM: each cell's weights in a prediction without gaps. None stands for the identity."""
        if not len(self.forecast):
            return None
        return np.vstack([np.eye(self.end, len(self.lower)), self.forecast]).T


class _MissingCells(NamedTuple):
    """Each pattern is the first few periods, less at most k cells. E picks out those cells.

    With B the inverse of M on the first periods, its inverse on the pattern is B - BE(E'BE)⁻¹E'B.
    That is a correction of rank k.
    """

    #: B, patterns × k cells, and patterns × k × k: (E'BE)⁻¹, padded with zeros.
    precision: Array
    cells: Array
    corners: Array

    @classmethod
    def of(cls, masks: Array, first: FirstPeriods) -> Self | None:
        """None if no pattern lacks any of the `first` periods."""
        n_lacking = first.end - masks.sum(axis=1)
        if not (most := int(n_lacking.max())):
            return None
        cells, precision = np.zeros((len(masks), most), dtype=np.intp), first.precision
        cells[np.arange(most) < n_lacking[:, None]] = np.nonzero(~masks[:, : first.end])[1]
        corners = np.zeros((len(masks), most, most))
        # Most patterns lack far fewer cells than the worst, so many are inverted in two sizes.
        middle = np.sort(n_lacking)[3 * len(masks) // 4] if len(masks) > _FEW_PATTERNS else most
        for k in {middle, most}:
            at = (n_lacking <= middle) == (k == middle)
            own, real = cells[at, :k], np.arange(k) < n_lacking[at, None]
            real = real[:, :, None] & real[:, None]
            block = precision.take(len(precision) * own[:, :, None] + own[:, None])
            corners[at, :k, :k] = np.linalg.inv(np.where(real, block, np.eye(k))) * real
        return cls(precision, cells, corners)


class Predictor:
    """Generalised least squares on each pattern's cells. Without a `root`, M is the identity.

    `masks` is patterns × periods. Without a root, it may hold weights in place of flags.
    """

    def __init__(self, masks: Array, regressors: Array, root: Root | None = None) -> None:
        self.masks, self._cells, self._regressors = masks, 1.0 * (masks > 0), regressors.T[None]
        self._first, self._missing = None, None
        if root is not None:  # No pattern has a cell after the first periods.
            self._first = root.until(int(np.flatnonzero(masks.any(axis=0)).max(initial=-1)) + 1)
            self._missing = _MissingCells.of(masks, self._first)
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
        if self._first is None:
            return by_cell
        corners = 0 if self._missing is None else self._missing.corners.size
        return by_cell + corners + 2 * self.masks.shape[1] ** 2

    def _inverse(self, cells: Array) -> Operators:
        """M⁻¹ on each pattern's cells, and zero elsewhere."""
        if self._first is None:
            return Operators(cells)
        if self._missing is None:
            return Operators.of(self._first.precision_on(cells))
        precision = self._missing.precision
        return Operators.of(Downdate(precision, precision, *self._missing, cells, cells, True))

    @cached_property
    def weights(self) -> Operators:
        """W = M⁻¹(I - XG), from a path to its weighted residuals. An exact fit has none."""
        free = (self.dimensions > 0)[:, None]
        cells = self._cells * free
        weights = 1.0 * self.masks * free
        if self._first is None:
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
        assert self._first is not None
        first, outside = self._first, 1 - self._cells
        later, negative = np.eye(len(first.forecast), outside.shape[1], first.end), -outside
        parts: list[Term] = [Product(later[None], first.forecast[None], negative, self._cells)]
        if self._missing is not None:
            parts.append(Downdate(None, first.reach, *self._missing, negative, self._cells, False))
        return Operators(outside, tuple(parts))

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

    def _covariance_with(self, paths: Array, rows: Array) -> Operators:
        """M - M M⁻¹ M, from the later periods and the gaps, plus Var(`paths` γ) in some `rows`."""
        assert self._first is not None
        first = self._first
        outside, later = 1 - self._cells, first.lower.T[None, first.end :]
        parts: list[Term] = [
            Product(later, later, outside, outside),
            Product(paths, self.precision @ paths, rows, rows),
        ]
        if self._missing is not None:
            factors = first.reach, first.reach, self._missing.cells, -self._missing.corners
            parts.append(Downdate(None, *factors, outside, outside, True))
        return Operators.of(*parts)

    def error_covariance(self) -> Operators:
        """Of `errors`."""
        return self._covariance_with(self._unpredicted_regressors, 1 - self._cells)

    def posterior_covariance(self) -> Operators:
        """M - MWM: that of the errors u, given the residuals on a pattern's cells."""
        predicted = self._regressors - self._unpredicted_regressors
        return self._covariance_with(predicted, np.ones(self.masks.shape))


def _pseudo_inverses(grams: Array) -> tuple[Array, Array]:
    """Of patterns × regressors × regressors, whatever the regressors' units, with their ranks."""
    size = np.sqrt(np.einsum("pkk->pk", grams).max(axis=0, initial=1e-300))
    values, vectors = np.linalg.eigh(grams / np.outer(size, size))
    clear = values > 1e-12 * values.max(axis=1, keepdims=True, initial=1e-300)
    vectors = vectors / size[:, None]
    reciprocals = clear / np.where(clear, values, 1)
    return vectors * reciprocals[:, None] @ vectors.swapaxes(1, 2), clear.sum(axis=1)


Kept = TypeVar("Kept", bound=Predictor)

#: Predictors are kept until they hold about this many numbers, which is 16 MB.
_BUDGET = 2**21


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

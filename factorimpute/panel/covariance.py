"""A covariance matrix kept in pieces, since most pairs of its entries share no unit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..tools.linalg import Array, used_rows

#: Up to this many entries, one dense matrix is quicker than its pieces.
DENSE_UP_TO = 600
_CHUNK_CELLS = 2**22


class Piece(NamedTuple):
    """What some units add to the covariance of some entries."""

    columns: Array
    #: Their Gram matrix, or else rows whose outer products are summed.
    values: Array
    is_gram: bool = False
    #: Each row's cluster, if rows in other pieces are to be added to it before squaring.
    clusters: Array | None = None


@dataclass(frozen=True)
class Covariance:
    """The sum of some pieces. Only linear maps of it are ever formed."""

    size: int
    pieces: tuple[Piece, ...]

    @classmethod
    def whole(cls, values: Array, is_gram: bool = False) -> "Covariance":
        """From one matrix, or from rows that span every entry."""
        return cls(values.shape[1], (Piece(np.arange(values.shape[1]), values, is_gram),))

    def _factors(
        self, gradient: Any, last: Array | None = None
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Some rows of the gradient, and A and B such that A'B adds to those rows' covariance."""
        n_rows = gradient.shape[0]
        if not isinstance(gradient, np.ndarray):
            gradient = sparse.csc_array(gradient)
            gradient.sum_duplicates()
        shared = []
        for columns, values, is_gram, clusters in self.pieces:
            part = _Columns.of(gradient, last, columns)
            if clusters is not None:
                shared.append((clusters, values, part))
            elif len(part.rows):
                right = part.times(values)
                yield part.rows, part.transposed(len(columns)) if is_gram else right, right
        n_clusters = max((clusters.max() + 1 for clusters, *_ in shared), default=0)
        step = max(_CHUNK_CELLS // max(n_rows, 1), 1)
        for start in range(0, n_clusters, step):
            totals = np.zeros((min(step, n_clusters - start), n_rows))
            for clusters, values, part in shared:
                inside = (clusters >= start) & (clusters < start + step)
                totals[np.ix_(clusters[inside] - start, part.rows)] += part.times(values[inside])
            yield np.arange(n_rows), totals, totals

    def of(self, gradient: Any, last: Array | None = None) -> Array:
        """The covariance of a sparse or dense matrix times the vector.

        `last` holds any further columns of the matrix, which are dense.
        """
        covariance = np.zeros((gradient.shape[0],) * 2)
        for used, left, right in self._factors(gradient, last):
            covariance[_square(used)] += left.T @ right
        return covariance

    def variances_of(self, gradient: Any) -> Array:
        """The diagonal of `of`."""
        variances = np.zeros(gradient.shape[0])
        for used, left, right in self._factors(gradient):
            variances[used] += np.einsum("ir,ir->r", left, right)
        return variances

    def variances(self) -> Array:
        """Those of the entries themselves."""
        variances, shared = np.zeros(self.size), []
        for columns, values, is_gram, clusters in self.pieces:
            if clusters is None:
                variances[columns] += np.diag(values) if is_gram else (values**2).sum(axis=0)
            else:
                at = np.repeat(clusters, len(columns)), np.tile(columns, len(clusters))
                shared.append((values.ravel(), *at))
        if not shared:
            return variances
        entries, clusters, columns = map(np.concatenate, zip(*shared, strict=True))
        totals = sparse.csr_array((entries, (clusters, columns)))
        return variances + np.bincount(totals.indices, totals.data**2, self.size)

    def dense(self) -> Array:
        """The whole matrix."""
        matrix = np.zeros((self.size, self.size))
        shared = tuple(piece for piece in self.pieces if piece.clusters is not None)
        for columns, values, is_gram, clusters in self.pieces:
            if clusters is None:
                matrix[columns[:, None], columns] += values if is_gram else values.T @ values
        return matrix + Covariance(self.size, shared).of(np.eye(self.size)) if shared else matrix

    def compact(self) -> "Covariance":
        """The same covariance as one matrix, if that is small, or smaller than the pieces."""
        held = sum(piece.values.size for piece in self.pieces)
        small = self.size <= DENSE_UP_TO or self.size**2 < held
        return Covariance.whole(self.dense(), is_gram=True) if small else self

    def select(self, start: int, stop: int) -> "Covariance":
        """The covariance of a run of entries."""
        pieces = []
        for columns, values, is_gram, clusters in self.pieces:
            if len(at := np.flatnonzero((columns >= start) & (columns < stop))):
                values = values[np.ix_(at, at)] if is_gram else values[:, at]
                pieces.append(Piece(columns[at] - start, values, is_gram, clusters))
        return Covariance(stop - start, tuple(pieces)).compact()


class _Columns(NamedTuple):
    """Some columns of a gradient G, in the `rows` where they are not zero."""

    rows: Array
    #: For its sparse part and any dense one: the positions among those columns and among `rows`,
    #: and the entries.
    parts: list[tuple[Any, Any, Array]]

    @classmethod
    def of(cls, gradient: Any, last: Array | None, columns: Array) -> "_Columns":
        """`last` holds any further columns of G."""
        inside = columns < gradient.shape[1]
        used, entries = used_rows(gradient, columns[inside])
        if last is None or inside.all():
            return cls(used, [(_run(np.flatnonzero(inside)), slice(None), entries)])
        further = last[:, _run(columns[~inside] - gradient.shape[1])]
        parts = [(_run(np.flatnonzero(~inside)), slice(None), further)]
        return cls(
            np.arange(len(last)), [*parts, (_run(np.flatnonzero(inside)), _run(used), entries)]
        )

    def transposed(self, n_columns: int) -> Array:
        """G' written out."""
        whole = np.zeros((n_columns, len(self.rows)))
        for columns, rows, entries in self.parts:
            whole[np.ix_(np.arange(n_columns)[columns], np.arange(len(self.rows))[rows])] = (
                entries.T
            )
        return whole

    def times(self, values: Array) -> Array:
        """`values` G', for `values` that have the same columns."""
        (columns, _, entries), *others = self.parts
        product = values[:, columns] @ entries.T
        for columns, rows, entries in others:
            product[:, rows] += values[:, columns] @ entries.T
        return product


def _run(positions: Array) -> Any:
    """An index for some positions. A run is a slice, which is far quicker."""
    if len(positions) and (positions[1:] - positions[:-1] == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions


def _square(rows: Array) -> tuple[Any, Any]:
    """An index for some rows and the same columns."""
    return (run, run) if isinstance(run := _run(rows), slice) else (rows[:, None], rows)

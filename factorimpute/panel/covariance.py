"""A covariance matrix kept in pieces, since most pairs of its entries share no unit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..tools.linalg import Array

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

    def of(self, gradient: Any) -> Array:
        """The covariance of a sparse or dense matrix times the vector."""
        n_rows, dense = gradient.shape[0], isinstance(gradient, np.ndarray)
        gradient = gradient if dense else sparse.csc_array(gradient)
        found, shared = np.zeros((n_rows, n_rows)), []
        for columns, values, is_gram, clusters in self.pieces:
            part = gradient[:, columns] if dense else gradient[:, columns].toarray()
            used = np.flatnonzero(part.any(axis=1))
            part = part[used]
            if clusters is not None:
                shared.append((clusters, values, used, part))
            elif is_gram:
                found[np.ix_(used, used)] += part @ values @ part.T
            elif len(used):
                rows = values @ part.T
                found[np.ix_(used, used)] += rows.T @ rows
        n_clusters = max((clusters.max() + 1 for clusters, *_ in shared), default=0)
        step = max(_CHUNK_CELLS // max(n_rows, 1), 1)
        for start in range(0, n_clusters, step):
            totals = np.zeros((min(step, n_clusters - start), n_rows))
            for clusters, values, used, part in shared:
                inside = (clusters >= start) & (clusters < start + step)
                totals[np.ix_(clusters[inside] - start, used)] += values[inside] @ part.T
            found += totals.T @ totals
        return found

    def dense(self) -> Array:
        """The whole matrix."""
        found = np.zeros((self.size, self.size))
        shared = tuple(piece for piece in self.pieces if piece.clusters is not None)
        for columns, values, is_gram, clusters in self.pieces:
            if clusters is None:
                found[np.ix_(columns, columns)] += values if is_gram else values.T @ values
        return found + Covariance(self.size, shared).of(np.eye(self.size)) if shared else found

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
